"""What comes back of each partition's History, and how that adds up to the whole cohort's."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from agcarry._dask.polls import in_order
from agcarry._errors import DataError
from agcarry._history.audit import Ledger
from agcarry._history.history import History
from agcarry._history.steps import recording_step
from agcarry._history.subset import timeline_with_types
from agcarry._history.timeline import Episodes, Subjects, Timeline
from agcarry._typing import Floats

Counts = list[tuple[str, str, str, int]]


def outline_of(history: History) -> Timeline:
    """Keep what describes a timeline, and none of its arrays."""
    timeline = history._timeline
    empty = {
        name: replace(part, **dict.fromkeys(vars(part)))
        for name in ("subjects", "episodes", "segments")
        for part in [getattr(timeline, name)]
    }
    columns = {name: pd.Series(dtype=dtype) for name, dtype in timeline.covariates.dtypes.items()}
    return replace(timeline, **empty, companions=None, covariates=pd.DataFrame(columns))


def common_outline(outlines: Sequence[Timeline]) -> Timeline:
    """Describe all the partitions. A column that one of them dropped is no covariate."""
    first = outlines[0]
    if any(one.unit != first.unit for one in outlines):
        raise DataError(
            "The times are dates in some partitions and numbers in others. Store them all as "
            "dates, or all as numbers on one clock."
        )
    dropped = dict(chain(*(one.dropped for one in reversed(outlines))))
    shared = [name for name in first.covariates if all(name in o.covariates for o in outlines)]
    return replace(
        first,
        covariates=first.covariates[shared],
        dropped=tuple(dropped.items()),
        types=tuple(all_levels([one.types for one in outlines])),
        tolerance=max(one.tolerance for one in outlines),
        dates_shifted=any(one.dates_shifted for one in outlines),
    )


def conformed(history: History, outline: Timeline) -> History:
    """Give one partition the types, covariates and tolerance of them all."""
    timeline = timeline_with_types(history._timeline, outline.types)
    same = {name: getattr(outline, name) for name in ("tolerance", "dates_shifted", "dropped")}
    if len(timeline.covariates.columns) > len(outline.covariates.columns):
        same["covariates"] = timeline.covariates[outline.covariates.columns]
    return History._from_timeline(replace(timeline, **same), history._ledgers)


def all_levels(each: Sequence[Sequence[Any]]) -> list[Any]:
    """Join the partitions' levels: sorted as numbers or as text if theirs are, or as they show."""
    for key in (float, str):
        with suppress(ValueError, TypeError):
            if all(list(some) == sorted(some, key=key) for some in each):
                return sorted(dict.fromkeys(chain(*each)), key=key)
    return in_order(each)


def tallies_of(history: History) -> list[tuple[str, tuple[str, ...], Counts]]:
    return [(ledger.table, ledger.remarks, ledger.counts()) for ledger in history._ledgers]


class Tally(Ledger):
    """The counts of one table's records, without the records."""

    def __init__(self, table: str, remarks: tuple[str, ...], counts: Counts) -> None:
        self.table, self.remarks, self._counts = table, remarks, counts

    def counts(self) -> Counts:
        return self._counts


def common_tallies(each: Sequence[list[tuple[str, tuple[str, ...], Counts]]]) -> list[Tally]:
    tallies, found = [], list(chain(*each))
    for name in dict.fromkeys(table for table, _, _ in found):
        own = [(remarks, counts) for table, remarks, counts in found if table == name]
        totals = dict.fromkeys(in_order([[x[:3] for x in counts] for _, counts in own]), 0)
        for line in chain(*(counts for _, counts in own)):
            totals[line[:3]] += line[3]
        remarks = tuple(in_order([remarks for remarks, _ in own]))
        tallies.append(Tally(name, remarks, [(a, b, c, n) for (a, b, c), n in totals.items()]))
    return tallies


def recorded_times(timeline: Timeline) -> Floats | None:
    """Return a few times that fix the step in which a partition's were recorded, if any."""
    step, first = recording_step(timeline), timeline.subjects.entry.min()
    moves = timeline.episodes.counted.any() or timeline.subjects.entry.max() > first
    return None if moves and not step else np.array([first, first + step])


def common_step(each: Sequence[Floats | None], outline: Timeline) -> float:
    """Return the step in which every partition's times were recorded, or 0."""
    known = [points for points in each if points is not None]
    if len(known) < len(each):
        return 0.0
    times, none = np.concatenate(known), np.zeros(0, dtype=np.intp)
    subjects = Subjects(pd.RangeIndex(len(times)), times, times, times < times)
    episodes = Episodes(none, times[:0], times[:0], times[:0], none, none > 0)
    return recording_step(replace(outline, subjects=subjects, episodes=episodes))
