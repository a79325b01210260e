"""Checks on a table of (start, stop] spans: ready-made intervals, or observation periods."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from agcarry._errors import first_few
from agcarry._history.audit import Ledger
from agcarry._history.ordering import firsts, overlaps
from agcarry._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Spans:
    """Spans sorted by subject and start, with their positions in the input table."""

    row: Ints
    subject: Ints
    start: Floats
    stop: Floats

    def select(self, keep: Bools) -> "Spans":
        """Keep some of the spans."""
        if keep.all():
            return self
        return Spans(self.row[keep], self.subject[keep], self.start[keep], self.stop[keep])

    def still_open(self, ledger: Ledger) -> "Spans":
        """Keep the spans that the ledger has not settled."""
        return self.select(ledger.open[self.row])


def reject_overlaps(ledger: Ledger, spans: Spans, tolerance: float) -> Spans:
    """Reject both spans of each overlap, since nothing says which of them is right."""
    earlier, later = overlaps(spans.subject, spans.start, spans.stop, tolerance)
    if not len(later):
        return spans
    labels = ledger.ids.index

    def show(i: int) -> str:
        return f"row {labels[spans.row[i]]} ({spans.start[i]:g}, {spans.stop[i]:g}]"

    ledger.reject(
        spans.row[np.union1d(earlier, later)],
        "overlapping time for one subject",
        "A subject can be in only one interval at a time: check the ids, and that times are "
        "counted from one origin and do not restart after each event.",
        examples=first_few(
            f"id {ledger.ids.iloc[spans.row[i]]}, {show(i)} and {show(j)}"
            for i, j in zip(earlier[:6], later[:6], strict=True)
        ),
    )
    return spans.still_open(ledger)


def fill_holes(spans: Spans, tolerance: float) -> tuple[Spans, Bools]:
    """Make spans tile each subject's time. Also flags the added ones.

    An added span takes the row, and so the covariates, of the span before it.
    """
    first = firsts(spans.subject)
    previous = np.roll(spans.stop, 1)
    after_hole = ~first & (spans.start > previous + tolerance)
    start = np.where(first | after_hole, spans.start, previous)
    if not after_hole.any():
        return Spans(spans.row, spans.subject, start, spans.stop), after_hole
    source = np.repeat(np.arange(len(start)), 1 + np.roll(after_hole, -1))
    added = ~firsts(source)
    new_start, new_stop = start[source], spans.stop[source]
    new_start[added], new_stop[added] = previous[after_hole], start[after_hole]
    return Spans(spans.row[source], spans.subject[source], new_start, new_stop), added


def recode_subjects(spans: Spans, ids: pd.Index) -> tuple[Spans, Ints, pd.Index]:
    """Renumber the subjects that are left. Also returns their old codes and their ids."""
    first = firsts(spans.subject)
    old = spans.subject[first]
    if len(old) == len(ids):
        return spans, old, ids
    return Spans(spans.row, np.cumsum(first) - 1, spans.start, spans.stop), old, ids[old]
