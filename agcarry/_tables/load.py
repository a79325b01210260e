"""Any table file to an Arrow table with tidy names and cells, before types are inferred."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._choices import DECIMAL_MARKS
from agcarry._errors import DataError, caution, check_choice, counted, first_few, option, quoted
from agcarry._files import limits
from agcarry._files.encoding import Bytes, to_utf8
from agcarry._files.source import read_bytes
from agcarry._tables.binary import binary_format, data_set_files
from agcarry._tables.columns import Choose
from agcarry._tables.delimited import parse_delimited
from agcarry._tables.labelled import Labels, categories, warn_of_coded_gaps
from agcarry._tables.layout import SPACES, sniff
from agcarry._tables.missing_values import Code, without_codes
from agcarry._tables.text import as_mask, matches, plain_text, tidied

_STATISTICAL = {"R", "SAS", "SAS transport", "SPSS", "SPSS portable", "Stata"}
_APPLIES = {
    "sep": {"text"},
    "decimal": {"text", "workbook"},
    "encoding": {"text", *_STATISTICAL} - {"SPSS portable"},
    "sheet": {"workbook", "R", "SAS transport"},
    "labels": _STATISTICAL,
}


@dataclass(frozen=True)
class Dialect:
    """What the user says about a file. None leaves it to detection."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    labels: bool | None = None  # whether value labels are to replace their codes
    missing: tuple[Code, ...] = ()

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, *DECIMAL_MARKS))
        sep = self.sep
        if sep is not None and (len(sep) != 1 or not sep.isascii() or sep in '"\r\n'):
            raise ValueError(option("sep") + f" must be one character, such as ';'; got {sep!r}.")

    def refuse_idle(self, kinds: Collection[str]) -> None:
        """Refuse an option that applies to none of the kinds of file that were read."""
        for name, applies in _APPLIES.items():
            if getattr(self, name) not in (None, False) and not applies.intersection(kinds):
                given = " or ".join(sorted(kinds))
                article = "an" if given.startswith(("R", "SPSS")) else "a"
                raise ValueError(option(name) + f" does not apply to {article} {given} file.")


@dataclass(frozen=True)
class Loaded:
    table: pa.Table
    kind: str
    sep: str | None = None
    labels: dict[str, Labels] = field(default_factory=dict)  # by column, if they were asked for
    emptied: set[Code] = field(default_factory=set)  # the user's codes for missing that occurred

    @property
    def typed(self) -> bool:
        """Whether the format has column types, so that its text is meant as text."""
        return self.kind not in ("text", "workbook")


def load_table(
    path: Path, dialect: Dialect, keep: Callable[[str], bool] = lambda name: True
) -> Loaded:
    """Read the columns whose names pass ``keep``."""
    loaded = _load(path, dialect, keep)
    table, emptied = without_codes(loaded.table, dialect.missing, typed=loaded.typed)
    return replace(loaded, table=table, emptied=emptied)


def _load(path: Path, dialect: Dialect, keep: Callable[[str], bool]) -> Loaded:
    def choose(names: list[str]) -> list[int]:
        return [i for i, name in enumerate(names) if keep(_tidy_name(name))]

    # Each reader is imported when it is needed, since some libraries take long to load.
    if path.is_dir() and data_set_files(path):
        from agcarry._tables.parquet import read_data_set

        return typed_parquet(path, read_data_set(path, choose))
    data = read_bytes(path)
    kind = binary_format(path, data)
    if kind is None:
        return _load_text(path, to_utf8(path, data, dialect.encoding), dialect.sep, choose)
    if kind == "workbook":
        from agcarry._tables.workbook import read_sheet

        names, table = read_sheet(path, data, dialect.sheet)
        wanted = choose(names)
        return Loaded(_tidy(path, table.select(wanted), [names[i] for i in wanted]), kind)
    if kind == "Parquet":
        from agcarry._tables.parquet import read_parquet

        return Loaded(_typed(path, read_parquet(path, data, choose)), kind)
    return _load_labelled(path, data, kind, dialect, choose)


def _load_labelled(path: Path, data: Bytes, kind: str, dialect: Dialect, choose: Choose) -> Loaded:
    if kind == "R":
        from agcarry._tables.r_files import read_r

        table, labels = read_r(path, data, choose, dialect.encoding, dialect.sheet)
    else:
        from agcarry._tables.statistical import catalog_labels, read_statistical

        table, labels, formats = read_statistical(
            path, data, kind, choose, dialect.encoding, dialect.sheet
        )
        if dialect.labels and kind.startswith("SAS"):
            labels = catalog_labels(path, formats, dialect.encoding)
    table = _typed(path, table)
    labels = {
        name: {plain_text(k) if isinstance(k, str) else k: v for k, v in found.items()}
        for name, found in zip(map(_tidy_name, labels), labels.values(), strict=True)
        if name in table.column_names and not pa.types.is_temporal(table[name].type)
    }
    for name, found in labels.items():
        warn_of_coded_gaps(name, table[name], found)
    return Loaded(table, kind, labels=labels if dialect.labels else {})


def typed_parquet(path: Path, table: pa.Table) -> Loaded:
    """Tidy what was read from a Parquet data set."""
    return Loaded(_typed(path, table), "Parquet")


def _typed(path: Path, table: pa.Table) -> pa.Table:
    return _named(path, [_tidy_typed(column) for column in table.columns], table.column_names)


def _load_text(path: Path, data: Bytes, sep: str | None, choose: Choose) -> Loaded:
    limits.check_lines(path, data)
    if data[:200].lstrip().startswith((b"{", b"[{", b"[\n", b"<?xml", b"<!DOCTYPE", b"<html")):
        raise DataError(
            f"{path} holds JSON, XML or HTML, not a table. For a FHIR export, give its folder; "
            "otherwise save it as CSV."
        )
    layout = sniff(path, data, sep)
    wanted = choose(layout.names)
    if not wanted:
        return Loaded(pa.table({}), "text", layout.sep)
    try:
        table = parse_delimited(path, data, layout, wanted)
    except DataError as error:
        if sep is not None or layout.sep != "\t":
            raise
        try:  # a file typed by hand may mix tabs and spaces
            return _load_text(path, data, SPACES, _same_names(layout.names, choose))
        except DataError:
            raise error from None
    names = [layout.names[i] for i in wanted]
    return Loaded(_tidy(path, table, names), "text", layout.sep)


def _same_names(expected: list[str], choose: Choose) -> Choose:
    def checked(names: list[str]) -> list[int]:
        if names != expected:
            raise DataError("The header does not split on spaces as it does on tabs.")
        return choose(names)

    return checked


def _tidy_typed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = column.type
    if kind in (pa.string(), pa.large_string(), pa.string_view()):
        return tidied(column.cast(pa.large_string()))
    if pa.types.is_dictionary(kind) and kind.value_type in (pa.string(), pa.large_string()):
        whole = column.combine_chunks()
        return pa.chunked_array([categories(whole.indices, whole.dictionary, kind.ordered)])
    return column


def _tidy_name(name: str) -> str:
    return " ".join(plain_text(name).split())


def _tidy(path: Path, table: pa.Table, names: list[str]) -> pa.Table:
    columns = [tidied(column) for column in table.columns]
    if columns and len(table):
        skip = _holds_no_data(path, columns, names)
        if skip.any():
            columns = [column.filter(pa.array(~skip)) for column in columns]
    return _named(path, columns, names)


def _holds_no_data(path: Path, columns: list[pa.ChunkedArray], names: list[str]) -> np.ndarray:
    """Mark empty rows, comments, rules and repeats of the header."""
    first = columns[0]
    odd = [pc.is_null(first), pc.equal(first, names[0])]
    odd += [pc.starts_with(first, "#"), pc.starts_with(first, "--")]
    skip = as_mask(reduce(pc.or_kleene, odd)).copy()
    rows = np.flatnonzero(skip)
    if not len(rows):
        return skip
    cells = [pc.fill_null(column.take(rows), "") for column in columns]
    hashed = as_mask(pc.starts_with(cells[0], "#"))
    rest_empty = np.all([matches(cell, "") for cell in cells[1:]], axis=0)
    rule = np.all([matches(cell, "(--+)?") for cell in cells], axis=0)
    header = np.all([as_mask(pc.equal(c, n)) for c, n in zip(cells, names, strict=True)], axis=0)
    skip[rows] = rule | header | (hashed & rest_empty & (len(columns) > 1))
    kept = hashed & ~skip[rows]
    if 0 < kept.sum() < (~skip).sum() / 2:
        caution(
            f"{path} has {counted(int(kept.sum()), 'full row')} starting with '#', read as data: ",
            quoted(first_few(cells[0].filter(pa.array(kept)).to_pylist())),
            ". Delete any comments.",
        )
    return skip


def _named(path: Path, columns: list[pa.ChunkedArray], names: list[str]) -> pa.Table:
    pairs = [
        (_tidy_name(name) or f"column_{i + 1}", column)
        for i, (name, column) in enumerate(zip(names, columns, strict=True))
        if name or column.null_count < len(column)
    ]
    repeated = [name for name, n in Counter(name for name, _ in pairs).items() if n > 1]
    if repeated:
        raise DataError(
            f"{path} has more than one column named {first_few(map(repr, repeated))}. "
            "Rename or delete the extra ones."
        )
    return pa.table(dict(pairs))
