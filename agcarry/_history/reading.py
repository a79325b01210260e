"""The options that say how every builder reads its table, and the times that result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from agcarry._choices import ON_INVALID, PARTIAL_DATES, SAME_TIME
from agcarry._errors import DataError, check_choice
from agcarry._history.audit import Ledger
from agcarry._pooling import anywhere
from agcarry._tables.partial_dates import chosen_days, possible_days
from agcarry._tables.text import as_text, is_blank, matches
from agcarry._tables.times import parse_time_columns

Times = NDArray[Any]  # floats, or datetime64[us]
Columns = Mapping[str, tuple[Ledger, pd.Series]]  # by the option that names each
_IN_ORDER = (("onset_col", "resolved_col"), ("entry_col", "exit_col"), ("start_col", "stop_col"))


def no_times(n: int, dtype: np.dtype[Any]) -> Times:
    """Return missing times."""
    return np.full(n, "NaT" if dtype.kind == "M" else np.nan, dtype=dtype)


@dataclass(frozen=True)
class Reading:
    on_invalid: str = "raise"
    dayfirst: bool | None = None
    partial_dates: str | None = None
    same_time: str = "merge"

    def __post_init__(self) -> None:
        check_choice("on_invalid", self.on_invalid, ON_INVALID)
        check_choice("partial_dates", self.partial_dates, (None, *PARTIAL_DATES))
        check_choice("same_time", self.same_time, SAME_TIME)

    @property
    def counting(self) -> bool:
        return self.same_time == "count"

    def clock(self, columns: Columns) -> dict[str, Times]:
        """Parse columns that share a clock: all become numbers, or all dates."""
        if self.partial_dates is None:
            return self._parsed(columns)
        spans = {role: _partial(column) for role, (_, column) in columns.items()}
        completed = dict(columns)
        for role, span in spans.items():
            if span is not None and (partial := ~np.isnat(span[0])).any():
                ledger, column = columns[role]
                days = chosen_days(span[0][partial], span[1][partial], self.partial_dates)
                cells = column.to_numpy(dtype=object, copy=True)
                cells[partial] = days.astype("datetime64[D]").astype(str)
                completed[role] = ledger, pd.Series(cells, column.index, name=column.name)
                said = f"{column.name!r} has dates with no day: the {self.partial_dates} is used"
                ledger.note(partial, said)
                ledger.remarks += (said,)
        times = self._parsed(completed)
        for begins, ends in _IN_ORDER:
            # A chosen day moves within its month or year, if that puts the two in order.
            if ends in times and begins in times and times[ends].dtype.kind == "M":
                if span := spans[ends]:
                    moved = (times[ends] < times[begins]) & (times[begins] <= span[1])
                    times[ends] = np.where(moved, times[begins], times[ends])
                if span := spans[begins]:
                    moved = (times[ends] < times[begins]) & (times[ends] >= span[0])
                    times[begins] = np.where(moved, times[ends], times[begins])
        return times

    def _parsed(self, columns: Columns) -> dict[str, Times]:
        given = [column for _, column in columns.values()]
        errors = "raise" if self.on_invalid == "raise" else "coerce"
        parsed = parse_time_columns(given, dayfirst=self.dayfirst, errors=errors)
        times = {role: column.to_numpy() for role, column in zip(columns, parsed, strict=True)}
        kinds = {}
        for role, (ledger, column) in columns.items():
            missing = np.isnan(times[role])
            if not missing.all():
                kinds[times[role].dtype.kind] = (column.name, times[role].dtype)
            if errors == "coerce" and missing.any():
                unreadable = np.flatnonzero(missing)[~is_blank(column[missing])]
                ledger.reject(unreadable, f"{column.name!r} is unreadable", "Write a time there.")
        if len(kinds) > 1:
            raise DataError(
                f"Column {kinds['M'][0]!r} holds dates but column {kinds['f'][0]!r} holds numbers. "
                "Give all times as dates, or all as numbers on one clock."
            )
        dtype = next(iter(kinds.values()))[1] if kinds else np.dtype(float)
        return {
            role: t if t.dtype == dtype else no_times(len(t), dtype) for role, t in times.items()
        }


def _partial(column: pd.Series) -> tuple[Times, Times] | None:
    """A number such as 2021 is a year only in a column that has other dates."""
    if column.dtype.kind in "biufMm":
        return None
    words = ~matches(as_text(column), r"[-+]?[\d.,]+") & ~is_blank(column)
    return possible_days(column) if anywhere("written dates", words.any()) else None
