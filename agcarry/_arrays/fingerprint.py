"""A few of the fitted rows, kept to tell whether a transformer could have made them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from agcarry._arrays.builder import Intervals
from agcarry._arrays.windows import Windows, outcome_names
from agcarry._core.problem import RiskRows
from agcarry._history.ordering import firsts, run_starts
from agcarry._history.read_back import is_expanded, window_columns
from agcarry._stored import Record
from agcarry._typing import Bools, Floats

_ROWS = 20_000


@dataclass(frozen=True)
class RowFingerprint(Record):
    """The first rows at risk, by subject and time."""

    rows: RiskRows
    kinds: pd.Series | None  # the type of any event that ends a row, counted or not
    indicators: dict[str, Bools]  # the indicators that the formula uses
    tolerance: float

    @classmethod
    def of(cls, intervals: Intervals, variables: tuple[str, ...]) -> Self:
        frame, order = intervals.table, intervals.order
        some = np.arange(min(len(frame), _ROWS)) if order is None else order[:_ROWS]
        names = [name for name in window_columns(frame) if name in variables]
        indicators = {name: frame[name].take(some).to_numpy() == 1 for name in names}
        kinds = (
            frame["event_type"].take(some) if is_expanded(frame) and "event_type" in frame else None
        )
        return cls(intervals.rows.take(some), kinds, indicators, intervals.tolerance)

    def contradicts(self, windows: Windows, outcome: object, types: tuple[str, ...]) -> str | None:
        """Name a column that these windows and this outcome would have filled otherwise."""
        event = episode = self.rows.event
        kinds = np.full(len(event), "")
        if self.kinds is not None:
            episode = self.kinds.notna().to_numpy()
            kinds = np.where(episode, self.kinds.to_numpy().astype(str), "")
            if not set(kinds[episode]) <= set(types):  # respelt, as by a trip through a file
                return None
            wanted = outcome_names(outcome) or types  # an export's word for some is not known here
            if {*wanted} <= {*types} and (np.isin(kinds, wanted) != event).any():
                return "event"
        openers = [kinds == kind for kind in types] if windows.by_type else [episode]
        spans = [(opens, band) for opens in openers for band in windows.bands()]
        for name, (opens, band) in zip(windows.of_types(types).names, spans, strict=True):
            if name in self.indicators and self._against(
                self.indicators[name], opens, band, windows.window_from
            ):
                return name
        return None

    def _against(self, inside: Bools, opens: Bools, band: tuple[float, float], origin: str) -> bool:
        """Say whether more episodes contradict the band than confirm it.

        One is not enough, because rows do not show a return during a break in observation.
        """
        rows, first = self.rows, firsts(self.rows.subject)
        after = np.roll(opens, 1) & ~first
        since = run_starts(first | after)
        onset, returned = rows.stop[since - 1], rows.start[since]
        # Rows do not record the resolution, which lies between the two.
        earliest: Floats = returned if origin == "return" else onset
        latest: Floats = onset if origin == "onset" else returned
        (low, high), slack = band, 2 * self.tolerance
        before, past = rows.start - earliest < low - slack, rows.stop - latest > high + slack
        within = (rows.start - earliest < high - slack) & (rows.stop - latest > low + slack)
        wrong = np.unique(since[after[since] & np.where(inside, before | past, within)])
        return len(wrong) > len(np.setdiff1d(since[after[since] & past], wrong))
