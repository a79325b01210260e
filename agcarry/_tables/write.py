"""A DataFrame to CSV, Parquet or a workbook."""

import csv
import gzip
import io
import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from agcarry._errors import caution, first_few, quoted
from agcarry._files.progress import progress_bar
from agcarry._files.write import check_table_name, write_files
from agcarry._tables.text import as_mask

_BATCH = 250_000
_FORMULA = r"^(\s*[=+@-]|[\t\r])"
_HARMLESS = r"^([-+]?\d+\.?\d*([eE][-+]?\d+)?|[-+])$"
_OWN_HEADERS = {"-log2(p)"}  # as lifelines has it


def write_table(table: Any, path: str | os.PathLike[str]) -> None:
    """Write a table for a manuscript or for other software, whole or not at all.

    Text stays text. A workbook holds it as it is, and CSV puts an apostrophe before any that a
    spreadsheet would run as a formula.

    Parameters
    ----------
    table : DataFrame, or dict of them
        Its index is written too, unless it is unnamed and only numbers the lines. A dict gives the
        sheets of a workbook, by name.
    path : str or path
        A file that ends in .xlsx, .csv, .csv.gz or .parquet.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import agcarry as ac
    >>> table = ac.describe(ac.datasets.load_synthetic_trial(), by="trt")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ac.write_table({"Table 1": table}, path := pathlib.Path(folder, "tables.xlsx"))
    ...     list(ac.read_table(path).columns)
    ['characteristic', 'level', 'All', 'trt = 0', 'trt = 1']
    """
    check_table_name(target := Path(path).expanduser())
    given = table if isinstance(table, Mapping) else {"table": table}
    if not given or not all(isinstance(one, pd.DataFrame | pd.Series) for one in given.values()):
        raise TypeError(
            f"write_table takes a DataFrame, or a dict of them; got {type(table).__name__}. Of a "
            "result, give one of its tables, such as a fit's summary."
        )
    if len(given) > 1 and target.suffix.lower() != ".xlsx":
        raise ValueError(f"Only a workbook holds several tables, and {path} is none. Use .xlsx.")
    sheets = {str(name): _flattened(pd.DataFrame(one)) for name, one in given.items()}
    write_files({target: partial(write_sheets, sheets, target)})


def _flattened(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn an index that says something into columns, and give each column one distinct name."""
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(map(str, name)).strip() for name in frame], axis=1)
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        repeated = [name for name in frame.index.names if name in frame.columns]
        same = [x for x in repeated if frame.index.get_level_values(x).equals(pd.Index(frame[x]))]
        frame = frame.drop(columns=same).reset_index(allow_duplicates=True)
    if (names := frame.columns.map(str)).has_duplicates:
        twice = first_few(map(repr, names[names.duplicated()]))
        raise ValueError(f"The table has more than one column named {twice}. Rename them.")
    return frame


def write_sheets(sheets: Mapping[str, pd.DataFrame], path: Path, stream: BinaryIO) -> None:
    """Write in the format that ``path`` names. Any but a workbook takes the first table alone."""
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        from agcarry._tables.write_workbook import write_workbook

        return write_workbook(sheets, path, stream)
    frame = next(iter(sheets.values()))
    table = pa.table({str(name): _arrow(column) for name, column in frame.items()})
    if suffix == ".parquet":
        from pyarrow import parquet

        with parquet.ParquetWriter(stream, table.schema) as writer:
            for batch in _batches(table, path, 4 * _BATCH):
                writer.write_table(batch)
    elif suffix == ".gz":
        with gzip.GzipFile("", "wb", compresslevel=4, fileobj=stream, mtime=0) as packed:
            _write_csv(table, path, packed)
    else:
        _write_csv(table, path, stream)


def _arrow(column: pd.Series) -> Any:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers and text in one column
        return pa.array(column.astype("string"), from_pandas=True)


def _batches(table: pa.Table, path: Path, size: int) -> Iterator[pa.Table]:
    with progress_bar(f"Writing {path.name}", len(table), " rows") as bar:
        bar.ticks = path.name != "-"  # a pager may be holding the output up, and the screen
        for start in range(0, len(table), size):
            yield table.slice(start, size)
            bar.update(min(size, len(table) - start))


def _write_csv(table: pa.Table, path: Path, stream: Any) -> None:
    changed: list[str] = []
    names = _inert(pa.array(table.column_names, pa.string()), changed).to_pylist()
    table = pa.table([_for_csv(column, changed) for column in table.columns], names=names)
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(names)
    stream.write(header.getvalue().encode())
    # Printing numbers is the slow part, and Arrow does it on one thread.
    threads = min(pa.cpu_count(), 8)
    with ThreadPoolExecutor(threads) as pool:
        for batch in _batches(table, path, threads * _BATCH):
            parts = [batch.slice(start, _BATCH) for start in range(0, len(batch), _BATCH)]
            for text in pool.map(_csv_lines, parts):
                stream.write(text)
    if changed := [text for text in changed if text not in _OWN_HEADERS]:
        caution(
            f"In {path}, an apostrophe was put before text that a spreadsheet would run as a "
            "formula: ",
            quoted(first_few(map(repr, dict.fromkeys(changed)), limit=3)),
            ". Excel and Parquet output keep such text unchanged.",
        )


def _csv_lines(table: pa.Table) -> pa.Buffer:
    def lines(quoting: str) -> pa.Buffer:
        sink = pa.BufferOutputStream()
        options = pyarrow.csv.WriteOptions(
            include_header=False, batch_size=16_384, quoting_style=quoting
        )
        pyarrow.csv.write_csv(table, sink, options)
        return sink.getvalue()

    try:
        return lines("none")
    except pa.ArrowInvalid:  # some text holds a comma, a quote or a line break
        return lines("needed")


def _for_csv(column: pa.ChunkedArray, changed: list[str]) -> Any:
    kind = column.type
    if pa.types.is_boolean(kind):
        return column.cast(pa.int8())
    if pa.types.is_timestamp(kind):
        for coarser in (pa.date32(), pa.timestamp("s", kind.tz)):
            if column.cast(coarser, safe=False).cast(kind).equals(column):
                return column.cast(coarser)
    if kind in (pa.string(), pa.large_string()):
        column, kind = pc.dictionary_encode(column), pa.dictionary(pa.int32(), kind)
    if pa.types.is_dictionary(kind) and kind.value_type in (pa.string(), pa.large_string()):
        whole = column.combine_chunks()
        return pa.DictionaryArray.from_arrays(whole.indices, _inert(whole.dictionary, changed))
    return column


def _inert(text: pa.Array, changed: list[str]) -> pa.Array:
    """Put an apostrophe before text that a spreadsheet would run, and add it to ``changed``."""
    risky = pc.and_not(
        pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _HARMLESS)
    )
    if not as_mask(risky).any():
        return text
    changed += text.filter(risky)[:4].to_pylist()
    return pc.if_else(risky, pc.utf8_replace_slice(text, 0, 0, "'"), text)
