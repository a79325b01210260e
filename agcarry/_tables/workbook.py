"""A workbook's sheet to a table of strings, spelled as clean CSV would spell them."""

import datetime
import io
import re
import zipfile
from pathlib import Path
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from agcarry._errors import DataError, caution, counted, first_few, quoted
from agcarry._files import limits
from agcarry._files.encoding import Bytes
from agcarry._files.source import DAMAGE
from agcarry._tables.error_cells import Errors, column_number, error_cells
from agcarry._tables.layout import find_header
from agcarry._tables.sheets import choose_sheet


def read_sheet(path: Path, data: Bytes, sheet: str | None) -> tuple[list[str], pa.Table]:
    """Return the column names, and the cells below them in columns named by position."""
    try:
        if data.startswith(b"PK"):
            _check_size(path, zipfile.ZipFile(io.BytesIO(data)), len(data))
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        name = _sheet_name(path, book, sheet)
        cells = _with_errors(path, _cells_of(book, name), error_cells(path, data, name))
    except (CalamineError, *DAMAGE) as error:
        raise DataError(
            f"{path} cannot be opened as a workbook ({error}). Save it again, without a password."
        ) from error
    rows = [list(map(_spelled, row)) for row in cells]
    position = find_header(path, rows[:300])
    names, body = rows[position], rows[position + 1 :]
    columns = [pa.array([row[i] or None for row in body], pa.string()) for i in range(len(names))]
    return names, pa.table(columns, names=[str(i) for i in range(len(names))])


def _check_size(path: Path, archive: zipfile.ZipFile, packed: int) -> None:
    limits.check_expansion(path, packed, sum(item.file_size for item in archive.infolist()))
    for name in archive.namelist():
        if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            # A sheet is loaded as a full rectangle, so one far-off cell could fill the memory.
            used = re.findall(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^>/]*>', archive.read(name))
            letters = max((column for column, _ in used), key=lambda c: (len(c), c), default=b"")
            height = max((int(row) for _, row in used), default=0)
            corner = f"{letters.decode()}{height}"
            _check_rectangle(path, height, column_number(letters.decode()), corner)


def _check_rectangle(path: Path, height: int, width: int, corner: str) -> None:
    if width * height > limits.SHEET_CELLS:
        raise DataError(
            f"{path} has a sheet that reaches {corner}, past the limit of "
            f"{limits.SHEET_CELLS:,} cells. Delete stray cells, or save it as CSV."
        )


def _cells_of(book: CalamineWorkbook, name: str) -> CalamineSheet:
    return book.get_sheet_by_name(name, load_merged_cells=False)


def _sheet_name(path: Path, book: CalamineWorkbook, sheet: str | None) -> str:
    names = book.sheet_names
    if sheet is None:
        shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        if len(shown) == 1:
            return shown[0]
        sheets = {name: _cells_of(book, name) for name in shown or names}
        tables = [name for name, cells in sheets.items() if min(cells.height, cells.width) > 1]
        names = tables or names[:1]
    return choose_sheet(path, sheet, names, "sheet")


def _with_errors(path: Path, sheet: CalamineSheet, errors: Errors) -> list[list[Any]]:
    """Return the cells, with the text that a spreadsheet shows for those that have no value."""
    cells = sheet.to_python()
    if not errors:
        return cells
    top, left = sheet.start if cells and sheet.start else min(errors)
    rows, columns = zip(*errors, strict=True)
    above, before = max(top - min(rows), 0), max(left - min(columns), 0)
    top, left = top - above, left - before
    height = max(above + len(cells), max(rows) - top + 1)
    width = max(before + (len(cells[0]) if cells else 0), max(columns) - left + 1)
    _check_rectangle(path, height, width, "a far-off cell")
    lines: list[list[Any]] = [[""] * width for _ in range(height)]
    for row, values in zip(lines[above:], cells, strict=False):
        row[before : before + len(values)] = values
    for (i, j), text in errors.items():
        lines[i - top][j - left] = text
    if formulas := [text for text in errors.values() if text.startswith("=")]:
        caution(
            f"{path} has {counted(len(formulas), 'formula')} with no stored value, read as text: ",
            quoted(first_few(map(repr, formulas), limit=3)),
            ". Open it in a spreadsheet program, recalculate it and save it.",
        )
    return lines


def _spelled(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
    if isinstance(cell, datetime.datetime):
        # Stored as a fraction of a day, a time can come back a millisecond off.
        rounded = (cell + datetime.timedelta(milliseconds=2)).replace(microsecond=0)
        return str(rounded if abs((cell - rounded).total_seconds()) <= 0.002 else cell)
    return str(cell).strip()
