"""Tables to the sheets of an Excel workbook, in which text is never a formula or a link."""

import datetime
import math
import re
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import xlsxwriter

_ROWS, _COLUMNS, _CHARACTERS = 1_048_575, 16_384, 32_767  # Excel's limits, below the header
_EXACT = 10**15  # Excel keeps 15 digits, so a longer id goes in as text
_FIRST_DATE = datetime.datetime(1900, 3, 1)  # Excel miscounts the days before it
_SHEET_NAME = re.compile(r"(?!')[^\[\]:*?/\\]{1,31}(?<!')")
_WIDEST = 60


def write_workbook(sheets: Mapping[str, pd.DataFrame], path: Path, stream: BinaryIO) -> None:
    _check(sheets, path)
    # Otherwise the records would pass through temporary files.
    book = xlsxwriter.Workbook(stream, {"in_memory": True})
    book.set_properties({"created": datetime.datetime(2000, 1, 1)})  # the same bytes each time
    head = book.add_format({"bold": True, "bottom": 1})
    day, moment = (book.add_format({"num_format": "yyyy-mm-dd" + x}) for x in ("", " hh:mm:ss"))
    for name, frame in sheets.items():
        sheet = book.add_worksheet(name)
        sheet.freeze_panes(1, 0)
        for j, (title, column) in enumerate(frame.items()):
            cells = [_cell(value, path) for value in column.tolist()]
            sheet.set_column(j, j, _width([str(title), *cells[:1000]]))
            sheet.write_string(0, j, _cell(str(title), path), head)
            for i, value in enumerate(cells, 1):
                if isinstance(value, str):
                    sheet.write_string(i, j, value)
                elif isinstance(value, datetime.datetime):
                    sheet.write_datetime(i, j, value, moment if _has_time(value) else day)
                elif value is not None:
                    sheet.write(i, j, value)
    book.close()


def _check(sheets: Mapping[str, pd.DataFrame], path: Path) -> None:
    names = [name.lower() for name in sheets]
    for name, frame in sheets.items():
        if not _SHEET_NAME.fullmatch(name) or names.count(name.lower()) > 1:
            raise ValueError(
                f"Excel cannot name a sheet {name!r}. Give each its own name of up to 31 "
                "characters, with none of [ ] : * ? / \\ and no apostrophe at either end."
            )
        if len(frame) > _ROWS or frame.shape[1] > _COLUMNS:
            raise ValueError(
                f"A sheet holds {_ROWS:,} rows and {_COLUMNS:,} columns, and the table for {path} "
                f"has {len(frame):,} and {frame.shape[1]:,}. Write it as .csv or .parquet."
            )


def _cell(value: Any, path: Path) -> Any:
    """Return a value that Excel holds exactly, or else its text. None leaves the cell empty."""
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value) if abs(int(value)) < _EXACT else str(value)
    if isinstance(value, Real) and math.isfinite(value):
        return float(value)
    if isinstance(value, datetime.date):
        stamp = pd.Timestamp(value)
        if stamp.tz is None and stamp >= _FIRST_DATE:
            return stamp.to_pydatetime(warn=False)
    if len(text := str(value)) > _CHARACTERS:
        raise ValueError(
            f"A cell holds {_CHARACTERS:,} characters, and one for {path} has {len(text):,}. "
            "Write the table as .csv or .parquet."
        )
    return text


def _has_time(value: datetime.datetime) -> bool:
    return value.time() != datetime.time()


def _width(cells: Iterable[Any]) -> int:
    lengths = (len(f"{x:.6g}" if isinstance(x, float) else str(x)) for x in cells)
    return min(max(lengths) + 2, _WIDEST)
