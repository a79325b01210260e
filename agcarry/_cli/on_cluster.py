"""The input options on a cluster: each worker applies them to its own subjects' rows."""

from functools import partial
from pathlib import Path

import click
import pandas as pd
import pyarrow as pa

from agcarry._cli import loading
from agcarry._cli.guess import with_guesses
from agcarry._cli.input_options import InputOptions, flag
from agcarry._dask.data_sets import is_parquet, read_frames
from agcarry._dask.histories import DaskHistory
from agcarry._dask.shuffle import Table
from agcarry._history.history import History
from agcarry._tables.load import Dialect, Loaded

_IN_MEMORY = {
    "audit": "The counts are printed, and in Python DaskHistory.audit has every record.",
    "covariates": "Run `agcarry expand` with it first, and give its Parquet output.",
    "subset": "Run `agcarry expand` with it first, and give its Parquet output.",
    "missing_values": "Run `agcarry expand` with it first, and give its Parquet output.",
    "subjects_sheet": "Give the subjects as Parquet, with --subjects.",
}


class _Share(loading._File):
    """Some subjects' rows of a file, under the numbers that they have in the whole of it."""

    def __init__(self, frames: dict[Path, pd.DataFrame], path: Path, dialect: Dialect) -> None:
        self._rows = frames[path]
        header = pa.table({name: pa.nulls(0) for name in self._rows.columns})
        super().__init__(path, dialect, Loaded(header, "Parquet"))

    def frame(self, *as_written: str | None) -> pd.DataFrame:
        return self._rows[self.loaded.table.column_names]


def build_on_cluster(source: InputOptions) -> DaskHistory:
    """Read the Parquet files that the options name, and build the histories, on the workers."""
    for name in source.given(set(_IN_MEMORY)):
        raise click.UsageError(f"{flag(name)} cannot be used on a cluster. {_IN_MEMORY[name]}")
    paths, kind = [source.data, *dict.fromkeys(source.subjects)], source.kind_by_options()
    for path in paths:
        if kind == "folder" or not is_parquet(path):
            raise click.UsageError(
                f"--scheduler reads a Parquet file or data set, and {path} is not one. Convert it, "
                "or run `agcarry expand` first. With other input --scheduler only runs --bootstrap."
            )
    if kind is not None:
        source.check(kind)
    tables: dict[Path, Table] = {}
    for k, path in enumerate(paths):
        frames = read_frames(path, first_row=1)
        names: list[str] = next(frames.where(None).gather(list))
        file = _Share({path: pd.DataFrame(columns=names)}, path, Dialect())
        if k == 0:
            source.check(with_guesses(source, names)[0])
            id_col = own = file.find(source.id or "id", "id")
        else:
            own = file.find(source.subjects_id or id_col, "subjects_id")
        tables[path] = Table(frames, own, str(path))
    return DaskHistory._built(list(tables.values()), partial(_build, source, list(tables)))


def _build(source: InputOptions, paths: list[Path], frames: list[pd.DataFrame]) -> History:
    return loading.build(source, partial(_Share, dict(zip(paths, frames, strict=True))))
