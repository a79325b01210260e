"""Where a table begins among title rows and comments, and what separates its cells."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from agcarry._errors import DataError, first_few
from agcarry._files import limits

SPACES = " "  # as a separator: any run of spaces and tabs
_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE_LINES = 300
_VALUE = re.compile(r"[-+]?[\d.,]*\d([-/:.T ]\d+)*Z?")
_WORD = re.compile(r'"(?:[^"]|"")*"|\S+')

Row = Sequence[str]


@dataclass(frozen=True)
class Layout:
    sep: str
    names: list[str]  # one per field of a data line; "" for an unnamed one
    offset: int  # the first byte after the header


def find_header(path: Path, rows: Sequence[Row]) -> int:
    """Return the position of the row of column names among a table's first rows."""
    position = _header_position(rows)
    if position is None:
        raise DataError(f"{path} is empty.")
    cells = [cell for cell in rows[position] if cell]
    if _values_in(cells) == len(cells) or _is_like_the_next(rows, position):
        raise DataError(
            f"{path} has no header: its first row is {first_few(cells)}. Add a row of column names."
        )
    if len(rows[position]) > limits.COLUMNS:
        raise DataError(f"{path} has more than {limits.COLUMNS:,} columns, which is the limit.")
    return position


def _values_in(row: Row) -> int:
    return sum(bool(_VALUE.fullmatch(cell)) for cell in row)


def _is_like_the_next(rows: Sequence[Row], position: int) -> bool:
    """A row with numbers and dates in just the places where the next row has them is data."""
    shapes = [[bool(_VALUE.fullmatch(c)) for c in row] for row in rows[position : position + 2]]
    return len(shapes) == 2 and sum(shapes[0]) >= 2 and shapes[0] == shapes[1]


def _header_position(rows: Sequence[Row]) -> int | None:
    filled = {
        i: sum(map(bool, row))
        for i, row in enumerate(rows)
        if any(row) and not _is_comment(rows, i)
    }
    if not filled:
        return None
    counts = sorted(filled.values())
    wide = counts[len(counts) * 3 // 4]
    best = None
    for i, count in filled.items():
        if best is None:
            best = i if count > wide / 2 else None
        elif _values_in(rows[i]):
            break
        elif count > filled[best] + (not rows[best][0]) or _values_in(rows[best]):
            best = i  # the row before was a wide title, or a note such as "Exported, 2024-01-31"
        elif count == filled[best]:
            break
    return best


def _is_comment(rows: Sequence[Row], i: int) -> bool:
    """A ``#`` line is a comment, unless it is the names right above the data, as NumPy writes."""
    if not rows[i][0].startswith("#"):
        return False
    below = rows[i + 1] if i + 1 < len(rows) else []
    width = len(rows[i]) - (rows[i][0] == "#")
    return not (len(below) in (width, len(rows[i])) and _values_in(below) and all(rows[i]))


def sniff(path: Path, data: bytes | bytearray, sep: str | None) -> Layout:
    """Work out the layout of delimited text from its first lines."""
    lines, ends = [], []
    for line in re.finditer(rb"[^\r\n]+", data):
        text = line[0].decode().strip(" \ufeff")
        if declared := re.fullmatch(r'"?sep=(.)"?', text, re.IGNORECASE):
            sep = sep or declared[1]
        elif text.strip():
            lines.append(text)
            ends.append(line.end())
        if len(lines) == _SAMPLE_LINES or line.end() > limits.MIB:
            break
    sep = sep or _best_separator(lines)
    rows = [_split(line, sep) for line in lines]
    position = find_header(path, rows)
    names, offset = list(rows[position]), ends[position]
    body: list[Row] = [
        row for row in rows[position + 1 :] if any(row) and not row[0].startswith("#")
    ]
    if lines[position].count('"') % 2 and sep != SPACES:  # a name with a line break in it
        names, offset, body = _wrapped_header(lines[position:], ends[position:], sep)
    elif sep == "\t" and body and len(names) < len(body[0]) == len(lines[position].split()):
        names = _split(lines[position], SPACES)  # tabs in the data, some spaces in the header
    return Layout(sep, _fitted(names, body), offset)


def _wrapped_header(
    lines: list[str], ends: list[int], sep: str
) -> tuple[list[str], int, list[Row]]:
    used = next((n for n in range(2, 40) if not "".join(lines[:n]).count('"') % 2), 1)
    return _split(" ".join(lines[:used]), sep), ends[used - 1], []


def _fitted(names: list[str], body: Sequence[Row]) -> list[str]:
    """Give the header as many fields as the data lines have, where the reason is plain."""
    if names[0].startswith("#") and names[0] != "#":
        names[0] = names[0].lstrip("# ")
    if not body:
        return names
    width = Counter(map(len, body)).most_common(1)[0][0]
    if width > len(names) and not any(any(row[len(names) :]) for row in body):
        return names + [""] * (width - len(names))  # separators at the ends of the lines
    if width == len(names) + 1 and [row[0] for row in body[:3]] == ["1", "2", "3"][: len(body)]:
        return ["", *names]  # R's row names
    if width == len(names) - 1 and names[0] == "#":
        return names[1:]
    return names if any(names[width:]) else names[:width]


def _split(line: str, sep: str) -> list[str]:
    if sep == SPACES:
        return [word.strip('"') for word in _WORD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=sep, skipinitialspace=True))
    except csv.Error:  # a cell longer than the csv module allows
        cells = line.split(sep)
    return [cell.strip() for cell in cells]


def _best_separator(lines: list[str]) -> str:
    fits = {sep: _fit([_split(line, sep) for line in lines]) for sep in _SEPARATORS}
    best = max(fits, key=lambda sep: fits[sep][:3])
    words = [_split(line, SPACES) for line in lines]
    spaced = _fit(words)
    # In a file of spaces, a comma in some cell makes a line of data look like a header.
    misled = spaced.lines > fits[best].lines and _values_in(words[fits[best].header])
    if spaced.named and (misled or not fits[best].named):
        return SPACES
    return best if fits[best].lines else ","


class _Fit(NamedTuple):
    """How well a separator explains the text, in order of importance."""

    named: bool  # it yields a row of names, and lines of one width below it
    lines: int  # how many lines have that width, the header included
    width: int
    header: int = 0


def _fit(rows: Sequence[Row]) -> _Fit:
    position = _header_position(rows)
    if position is None or len(rows[position]) < 2:
        return _Fit(False, 0, 0)
    header, body = rows[position], [row for row in rows[position + 1 :] if row[0][:1] != "#"]
    widths = Counter(len(row) for row in [*body, header] if len(row) > 1)
    width, count = widths.most_common(1)[0]
    named = _values_in(header) < len(header) / 2 and count >= min(len(body), 1.5 + len(body) / 4)
    return _Fit(named, count, width, position)
