"""The one way out for what commands write: tables, figures, text and strict JSON."""

import io
import json
import math
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import click

from agcarry._cli.signals import tidy_if_stopped
from agcarry._files.write import STDOUT, check_table_name, check_targets, write_files

__all__ = ["FILE", "STDOUT", "TABLE", "check_one_printed", "check_targets", "save", "to_json"]

_FIGURES = (".png", ".pdf", ".svg")


class _TableFile(click.Path):
    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        path: Any = super().convert(value, param, ctx)
        try:
            check_table_name(path)
        except ValueError as error:
            self.fail(str(error), param, ctx)
        return path


class _FigureFile(click.Path):
    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        path: Any = super().convert(value, param, ctx)
        if path.suffix.lower() not in _FIGURES:
            self.fail(f"{path} must end in .png, .pdf or .svg.", param, ctx)
        return path


# Option types for a file to write, and for one that takes a table. "-" is standard output.
FILE = click.Path(dir_okay=False, readable=False, allow_dash=True, path_type=Path)
TABLE = _TableFile(dir_okay=False, readable=False, allow_dash=True, path_type=Path)


class Sheets(dict[str, Any]):
    """Tables by name. A workbook takes them all, and any other file the first."""


def output_option(what: str, more: str = "") -> Any:
    """Declare ``--output``. ``more`` names the further sheets that a workbook gets."""
    text = f"Write {what} to a .csv, .xlsx or .parquet file; - prints CSV."
    return click.option(
        "--output", "-o", type=TABLE, help=text + f" A workbook also gets {more}." * bool(more)
    )


def plot_option(what: str) -> Any:
    kind = _FigureFile(dir_okay=False, readable=False, path_type=Path)
    return click.option("--plot", type=kind, help=f"Draw {what} in a .png, .pdf or .svg file.")


def figure(path: Path | None, name: str, *args: Any, **options: Any) -> bytes:
    """Draw one of ``agcarry.plots`` at its own size, in the format that ``path`` names."""
    import matplotlib

    assert path is not None
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    import agcarry.plots

    drawn, stream = getattr(agcarry.plots, name)(*args, **options).figure, io.BytesIO()
    drawn.savefig(stream, format=path.suffix[1:].lower(), dpi=300)
    plt.close(drawn)
    return stream.getvalue()


def check_one_printed(targets: list[Path | None], as_json: bool) -> None:
    if targets.count(STDOUT) + as_json > 1:
        raise click.UsageError(
            "Only one result can go to standard output; name files for the rest."
        )


@tidy_if_stopped()
def save(outputs: Mapping[Path, Any], *, inputs: Iterable[Path] = ()) -> None:
    """Write all of ``outputs`` or none, and none over one of ``inputs``.

    Tables take the format that their path names, and a dict becomes JSON. Text and bytes go as
    they are.
    """
    write_files({path: partial(_write, item, path) for path, item in outputs.items()}, inputs)


def _write(content: Any, path: Path, stream: BinaryIO) -> None:
    if isinstance(content, Mapping) and not isinstance(content, Sheets):
        content = to_json(content) + "\n"
    if isinstance(content, str | bytes):
        stream.write(content.encode() if isinstance(content, str) else content)
    else:
        from agcarry._tables.write import write_sheets

        write_sheets(content if isinstance(content, Sheets) else {"table": content}, path, stream)


def to_json(result: Mapping[str, Any]) -> str:
    """Return strict JSON with a format version: null stands for NaN and the infinities.

    >>> json.loads(to_json({"p": float("nan")}))
    {'format_version': 1, 'p': None}
    """
    return json.dumps(_plain({"format_version": 1, **result}), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "columns"):
        return _plain(value.to_dict("records"))
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if str(value) in ("<NA>", "NaT") else str(value)
