"""Lines that are taken out before anything is read from them, so that they can change nothing."""

import re
from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

from agcarry._errors import caution, quoted
from agcarry._history.audit import Ledger
from agcarry._tables.text import is_blank
from agcarry._typing import Bools

_TOTAL = re.compile(
    r"(?i)\s*((grand|sub) ?)?(totals?|totale|totaal|sum|summe|gesamt|mean|average)\s*:?\s*"
)
_LAST = 3  # lines in which totals are looked for


def set_aside(
    frame: pd.DataFrame, id_col: str, table: str, lines: Iterable[tuple[Bools, str, str]]
) -> tuple[pd.DataFrame, list[Ledger]]:
    """Take out the flagged lines, each under the first status and reason that flags it."""
    left, ledgers = np.ones(len(frame), dtype=bool), []
    for where, status, reason in lines:
        ledgers.append(Ledger(table, frame[id_col][where & left], status, reason))
        left &= ~where
    return frame if left.all() else frame[left], ledgers


def without_totals(
    frame: pd.DataFrame, id_col: str, table: str
) -> tuple[pd.DataFrame, list[Ledger]]:
    """Take out the rows of totals with which a spreadsheet's table ends."""
    labels = {}
    for back in range(1, min(_LAST, len(frame) - 2) + 1):
        cells = frame.iloc[[-back]].to_numpy(dtype=object)[0]
        words = (k for k, cell in enumerate(cells) if isinstance(cell, str) and cell.strip())
        if (first := next(words, None)) is None or not _TOTAL.fullmatch(cells[first]):
            break
        labels[back] = first
    body = frame.iloc[: len(frame) - len(labels)]
    if not isinstance(id_col, str) or id_col not in frame or not labels:
        return frame, []
    if not all(_sums_up(frame.iloc[[-back]], body, label) for back, label in labels.items()):
        return frame, []
    caution(
        f"The {table} end in a row of totals (",
        quoted(f"row {frame.index[len(body)]}"),
        "), which was left out. Delete it.",
    )
    totals = np.arange(len(frame)) >= len(body)
    _, ledgers = set_aside(frame, id_col, table, [(totals, "excluded", "a row of totals")])
    body = body.copy()
    for name in frame.columns[list(set(labels.values()))]:  # the word has made the column text
        numbers = pd.to_numeric(body[name], errors="coerce")
        if numbers.notna().all() and (numbers.astype(str) == body[name].astype(str)).all():
            body[name] = numbers
    return body, ledgers


def _sums_up(line: pd.DataFrame, body: pd.DataFrame, label: int) -> bool:
    """A subject might have such a name, so the line must also lack a value or hold a sum."""
    if body.iloc[:, label].isin(line.iloc[:, label]).any():
        return False
    for name, column in body.items():
        cell = line[name].iloc[0]
        if is_blank(line[name])[0] and not is_blank(column).any():
            return True
        adds = isinstance(cell, Real) and column.dtype.kind in "iuf" and column.nunique() > 1
        if adds and np.isclose(float(cell), [column.sum(), column.mean()], rtol=1e-3).any():
            return True
    return False
