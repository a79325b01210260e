"""Formats that carry their own column types: Parquet, Stata and SAS."""

import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from agcarry._errors import DataError
from agcarry._files import limits
from agcarry._files.encoding import Bytes
from agcarry._files.source import read_bytes
from agcarry._tables.text import as_integers, without

_PARQUET = (".parquet", ".parq", ".pq")
_INDEXES = ("__index_level_", "__null_dask")
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
_SIGNATURES = {
    "parquet": rb"PAR1[\x00-\x1f]",
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00\x01]",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}


def binary_format(data: Bytes) -> str | None:
    """Name a file's format from its first bytes; None for text."""
    return next((name for name, magic in _SIGNATURES.items() if re.match(magic, data)), None)


def read_parquet(path: Path, data: Bytes, choose: Callable[[list[str]], list[int]]) -> pa.Table:
    """Read the columns at the positions that ``choose`` picks from their names."""
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(pa.py_buffer(data)))
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        # Runs of one value take no room in the file, so rows count as well as bytes.
        unpacked = max(sum(group.total_byte_size for group in groups), file.metadata.num_rows)
        limits.check_expansion(path, len(data), unpacked)
        names = [name for name in file.schema_arrow.names if not name.startswith(_INDEXES)]
        return file.read([names[i] for i in choose(names)]).replace_schema_metadata()
    except DataError:
        raise
    except (ValueError, OSError, pa.ArrowException) as error:
        raise DataError(f"{path} is not a readable Parquet file ({error}).") from error


def data_set_files(folder: Path) -> list[Path]:
    """List a Parquet data set's files; none if the folder holds anything else but a README."""
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file()
        and not any(p.startswith(("_", ".")) for p in path.relative_to(folder).parts)
        and path.stem.lower() != "readme"
    ]
    return files if all(path.suffix.lower() in _PARQUET for path in files) else []


def read_data_set(folder: Path, choose: Callable[[list[str]], list[int]]) -> pa.Table:
    """Read a folder of Parquet files as one table; folders named key=value give columns."""
    parts, keys = [], []
    for file in data_set_files(folder):
        parts.append(read_parquet(file, read_bytes(file), choose))
        pairs = (unquote(name).partition("=") for name in file.relative_to(folder).parts[:-1])
        keys.append({key: value for key, equals, value in pairs if equals})
    if len({frozenset((*p.column_names, *k)) for p, k in zip(parts, keys, strict=True)}) != 1:
        raise DataError(f"The files in {folder} differ in their columns. Give one table's files.")
    try:
        table = pa.concat_tables(parts, promote_options="permissive")
    except pa.ArrowException as error:
        raise DataError(
            f"The files in {folder} differ in their types ({error}). Write them with one schema."
        ) from error
    names = [name for name in keys[0] if name not in table.column_names]
    part = np.repeat(np.arange(len(parts)), [len(one) for one in parts])
    for name in (names[i] for i in choose(names)):
        text = without(pa.chunked_array([[one[name] for one in keys]]), [_NO_KEY])
        whole = as_integers(text)  # 007 and 7 are two ids
        table = table.append_column(name, (text if whole is None else whole).take(part))
    return table


def read_statistical(path: Path, data: Bytes, kind: str, encoding: str | None) -> pa.Table:
    """Read a Stata or SAS file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
            frame = _stata(data) if kind == "stata" else _sas(data, kind, encoding)
    except MemoryError:
        raise
    except Exception as error:  # these parsers fail in any way at all on a damaged file
        program = "Stata" if kind == "stata" else "SAS"
        raise DataError(
            f"{path} is not a {program} file that can be read ({error}). Export it as CSV."
        ) from error
    for name in frame.select_dtypes("float").columns:
        values = frame[name].to_numpy()
        # Both programs store whole numbers, ids among them, as floats.
        if np.all(np.isnan(values) | ((values == np.floor(values)) & (np.abs(values) <= 2**53))):
            frame[name] = frame[name].astype("Int64")
        elif values.dtype == np.float32:
            frame[name] = values.astype(str).astype(float)  # 0.1, not 0.10000000149
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()


def _stata(data: Bytes) -> pd.DataFrame:
    # Value labels stay codes: an event labelled "Relapse" must still read as 1.
    return pd.read_stata(io.BytesIO(data), convert_categoricals=False)


def _sas(data: Bytes, kind: str, encoding: str | None) -> pd.DataFrame:
    if kind == "sas7bdat":
        return pd.read_sas(io.BytesIO(data), format=kind, encoding=encoding or "infer")
    with pd.read_sas(io.BytesIO(data), format=kind, encoding=None, iterator=True) as reader:
        frame, fields = reader.read(), reader.fields
    for name, field in zip(frame.columns, fields, strict=True):
        frame[name] = _xport_column(frame[name], field["nform"].decode().upper(), encoding)
    return frame


def _xport_column(column: pd.Series, display: str, encoding: str | None) -> pd.Series:
    if column.dtype.kind != "f":
        try:
            return column.str.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            return column.str.decode(encoding or "cp1252")
    column = column.mask(column.abs() < 1e-78, 0.0)  # pandas reads IBM's zero as 5e-79
    if re.match(r"DATETIME|[EBI]S?8601D[TZ]", display):
        return pd.to_datetime(column, unit="s", origin="1960-01-01")
    if re.match(r"DATE|DDMMYY|MMDDYY|YYMMDD|[EBI]S?8601DA|WORDDAT|WEEKDAT", display):
        return pd.to_datetime(column, unit="D", origin="1960-01-01")
    return column
