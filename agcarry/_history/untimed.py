"""Records whose end has no time of day, among records that have one.

Databases write an unknown time as 00:00. Each value is judged alone, and two records are one
episode if their dates alone would make them one.
"""

import numpy as np

from agcarry._history.ordering import latest, sort_order
from agcarry._tables.dates import Stamps
from agcarry._typing import Bools, Floats, Ints

DAY = np.timedelta64(86_400_000_000, "us")
Offsets = np.ndarray | np.timedelta64  # of local time from UTC
NO_OFFSET = np.timedelta64(0, "us")


def is_midnight(dates: Stamps) -> Bools:
    return (dates.view(np.int64) % DAY.astype(np.int64) == 0) & ~np.isnat(dates)


def days(dates: Stamps) -> Floats:
    """Return days since 1970, for the array functions that take numbers."""
    return np.asarray((dates - np.datetime64(0, "us")) / DAY)


def lasting(days: Floats | float) -> np.ndarray:
    """Return days as lengths that can be added to dates, to the nearest microsecond."""
    return np.asarray(np.round(days * 86_400e6)).astype("timedelta64[us]")


def to_end_of_day(resolved: Stamps, timed_onset: Bools, untimed_end: Bools) -> Stamps:
    """Let a record that begins at a time and ends on a date last through that date.

    An event later that day could not be told from the record, so the time is not at risk.
    """
    longer = timed_onset & untimed_end
    return np.where(longer, resolved + DAY, resolved) if longer.any() else resolved


def join_by_date(
    subject: Ints,
    onset: Stamps,
    resolved: Stamps,
    timed_onset: Bools,
    untimed_end: Bools,
    recovery: float,
    offsets: tuple[Offsets, Offsets] = (NO_OFFSET, NO_OFFSET),
    extended: Bools | None = None,
) -> Stamps:
    """Move untimed ends so that records of either precision merge as their dates would.

    ``resolved`` comes from :func:`to_end_of_day`. The records are valid ones, in any order.
    ``extended`` flags the ends that were moved, where that is not all that it would move.
    """
    if (timed_onset.all() and extended is None) or not timed_onset.any() or not untimed_end.any():
        return resolved
    rows = np.flatnonzero(untimed_end)
    whole_day = (timed_onset if extended is None else extended)[rows]
    shift = np.broadcast_to(offsets[1], len(resolved))[rows]
    ends = resolved[rows]
    # The local midnight from which a record is a new event.
    free = ends + shift + (int(recovery) + ~whole_day) * DAY
    local, concerned = onset + offsets[0], np.isin(subject, subject[rows])

    def last_onset(among: Bools, at: Stamps) -> Ints:
        found = np.flatnonzero(among & concerned)
        if len(found):
            found = found[sort_order(subject[found], days(local[found]))]
        return np.append(found, -1)[
            latest(subject[found], days(local[found]), subject[rows], days(at))
        ]

    # The end of one day is the instant at which a bare date puts a record of the next.
    following = last_onset(~timed_onset, free)
    touching = whole_day & (following >= 0) & (local[following] == free)
    ends = np.where(touching, np.maximum(ends - DAY, onset[rows]), ends)
    # A bare date puts an end at 00:00, before the records that begin later that day.
    later = last_onset(timed_onset, free - np.timedelta64(1, "ms"))
    reached = onset[later] - np.timedelta64(int(recovery * 86_400e6), "us")
    resolved = resolved.copy()
    resolved[rows] = np.where(later >= 0, np.maximum(ends, reached), ends)
    return resolved
