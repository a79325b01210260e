"""Follow-up that runs on over dates for which the data hold no events at all."""

import numpy as np

from agcarry._history.checks.flaw import Flaw, Gather, described, total
from agcarry._history.plan import END, START
from agcarry._history.timeline import Timeline
from agcarry._tables.dates import Stamps
from agcarry._typing import Floats

_BINS = 400
_UNCOVERED = 0.05  # the share of follow-up from which it matters
_MISSING = 20  # events that as much follow-up on the nearest dates holds
_ENOUGH = 50  # records, to say which dates the data cover
_DAY = np.timedelta64(1, "D")
_CHECK = "dates with no events"


def _origins(timeline: Timeline) -> Floats | None:
    """Return each subject's time 0 on the clock that they all share, if that is known."""
    origin = timeline.subjects.origin
    if origin is None:
        return np.zeros(len(timeline.subjects.ids))
    return timeline.entry_days() if origin.dtype.kind == "M" else np.asarray(origin, dtype=float)


def _extent(timeline: Timeline) -> Floats:
    if (origin := _origins(timeline)) is None:
        return np.full(3, np.nan)
    first, last = origin + timeline.subjects.entry, origin + timeline.subjects.exit
    return np.array([first.min(), -first.max(), -last.max()])


def _tally(timeline: Timeline, first: float, width: float) -> Floats:
    """Give the events, and the time observed, in each stretch of the shared clock."""
    segments, origin = timeline.segments, _origins(timeline)
    assert origin is not None
    shift = origin[segments.subject] - first

    def up_to_each_edge(times: Floats) -> Floats:
        place = ((times + shift) / width)[segments.observed]
        whole = np.clip(place.astype(np.intp), 0, _BINS - 1)
        n, sums = (np.bincount(whole, x, _BINS).cumsum() for x in (None, place))
        return np.asarray(n * np.arange(1, _BINS + 1) - sums)

    time = np.diff(up_to_each_edge(segments.start) - up_to_each_edge(segments.stop), prepend=0)
    onset = ((segments.stop + shift) / width)[segments.event].astype(np.intp)
    return np.stack([np.bincount(np.clip(onset, 0, _BINS - 1), minlength=_BINS), time])


def coverage_flaws(gather: Gather) -> list[Flaw]:
    first, last_entry, last = np.min(list(gather(_extent)), axis=0) * [1, -1, -1]
    dated, staggered = described(gather, "from_dates"), last_entry > first
    if not (last > first and (dated or staggered)):
        return []
    events, time = total(gather, _tally, first, width := (last - first) / _BINS)
    so_far, seen = np.append(0, np.cumsum(time)), np.append(0, np.cumsum(events))
    low, high = np.flatnonzero(np.diff(events == 0, prepend=False, append=False)).reshape(-1, 2).T
    length = so_far[high] - so_far[low]
    # Events may die away with time, so a quiet stretch is set against the dates next to it.
    before, after = (
        np.abs(np.interp(so_far[edge] + sign * length, so_far, seen) - seen[edge])
        for edge, sign in ((low, -1), (high, 1))
    )
    share = length / so_far[-1] * (np.maximum(before, after) >= _MISSING)
    # Many quiet stretches of one length are the steps of the clock, or the weekends.
    for spans in (high - low)[share > 0], high - low:
        if len(spans) >= 3:
            share *= high - low > 3 * np.median(spans)
    if share.sum() <= _UNCOVERED:
        return []
    worst = share.argmax()
    ends = first + width * np.array([low[worst], high[worst]])
    shown = [str(np.datetime64(int(x), "D")) if dated else f"{x:,.4g}" for x in ends]
    remedy = "Let each subject's follow-up cover only the times that the data cover."
    if not 0 < low[worst] < high[worst] < _BINS:
        times = "dates" if dated else "times"
        remedy = "Give " + START + " and " + END + f" inside the {times} that the data cover."
    cause = (
        f"{share.sum():.0%} of follow-up lies where the data hold no event at all, as from "
        f"{shown[0]} to {shown[1]}, and counts as time with no event"
    )
    # If all enter together, a free baseline takes that up.
    return [Flaw(_CHECK, cause, remedy, events=np.inf if staggered else 0.0)]


def uncovered(onset: Stamps, start: Stamps, stop: Stamps, records: str) -> list[Flaw]:
    """Check spans of follow-up against the onsets of all records, be they events or not."""
    onset = onset[~np.isnat(onset)]
    if len(onset) < _ENOUGH:
        return []
    first, last = onset.min(), onset.max()
    margin = (last - first) // len(onset) * 20 + _DAY  # a quiet spell at either end is chance
    covered = (np.minimum(stop, last + margin) - np.maximum(start, first - margin)) / _DAY
    if (share := 1 - np.maximum(covered, 0).sum() / np.sum((stop - start) / _DAY)) <= _UNCOVERED:
        return []
    cause = (
        f"{share:.0%} of follow-up lies outside the export's {records}, which run from "
        f"{first.astype('datetime64[D]')} to {last.astype('datetime64[D]')}, and counts as time "
        "with no event"
    )
    return [Flaw(_CHECK, cause, "Give " + START + " and " + END + " inside the dates it covers.")]
