"""Follow-up and episodes, as clean sorted arrays, to a Timeline."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from agcarry._history.labels import used_types
from agcarry._history.merging import merge_records
from agcarry._history.ordering import firsts, keys, latest, sort_order
from agcarry._history.timeline import Companions, Episodes, Segments, Subjects, Timeline
from agcarry._roundoff import time_tolerance
from agcarry._tables.dates import Stamps
from agcarry._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Periods:
    """Follow-up without its episodes: sorted pieces that tile each subject's (entry, exit]."""

    subject: Ints
    start: Floats
    observed: Bools
    covariates: pd.DataFrame  # one row per piece
    at_risk: Bools | None = None  # False where no episode is the reason; None if there is no such

    def take(self, rows: Ints) -> "Periods":
        at_risk = None if self.at_risk is None else self.at_risk[rows]
        columns = self.subject[rows], self.start[rows], self.observed[rows]
        return Periods(*columns, take_rows(self.covariates, rows), at_risk)

    def without(
        self, subjects: Subjects, subject: Ints, start: Floats, stop: Floats, tolerance: float
    ) -> "Periods":
        """Take some sorted spans, which do not overlap, out of risk."""
        owner, time = np.append(subject, subject), np.append(start, stop)
        inside = (time > subjects.entry[owner] + tolerance) & (
            time < subjects.exit[owner] - tolerance
        )
        owner, time = np.append(self.subject, owner[inside]), np.append(self.start, time[inside])
        order = sort_order(owner, time)
        owner, time = owner[order], time[order]
        distinct = firsts(owner) | (time > np.roll(time, 1) + tolerance)
        owner, time = owner[distinct], time[distinct]
        pieces = self.take(latest(self.subject, self.start, owner, time + tolerance))
        ends = np.append(stop, -np.inf)[latest(subject, start, owner, time + tolerance)]
        free = ends <= time + tolerance
        return replace(
            pieces, start=time, at_risk=free & (pieces.at_risk is None or pieces.at_risk)
        )


def tolerance_of(times: Iterable[Floats]) -> float:
    """Return the gap up to which any two of these finite times are equal."""
    return time_tolerance(float(max(max(t.max(initial=0), -t.min(initial=0)) for t in times)))


def take_rows(frame: pd.DataFrame, rows: Ints) -> pd.DataFrame:
    """Copy rows by position and number them from 0."""
    index = pd.RangeIndex(len(rows))
    if not len(frame.columns):
        return pd.DataFrame(index=index)
    taken = frame.take(rows)
    taken.index = index
    return taken


def build_timeline(
    entry: Floats,
    exit: Floats,
    subject: Ints,
    onset: Floats,
    resolved: Floats | None = None,
    returned: Floats | None = None,
    *,
    type: Ints | None = None,
    types: tuple[str, ...] = (),
    died: Bools | None = None,
    ids: pd.Index | None = None,
    covariates: pd.DataFrame | None = None,
    periods: Periods | None = None,
    origin: Stamps | None = None,
    unit: str | None = None,
) -> Timeline:
    """Build a Timeline from arrays that need no checking, such as simulated ones.

    ``entry < exit``, ``died``, ``origin``, ``ids`` and ``covariates`` have one entry per subject.
    The rest have one per record, sorted by subject and onset, with no onset after exit. Records
    that touch are merged. ``periods`` replaces ``covariates`` where follow-up has several pieces.
    """
    n = len(entry)
    subjects = Subjects(
        pd.RangeIndex(1, n + 1) if ids is None else ids,
        entry,
        exit,
        np.zeros(n, dtype=bool) if died is None else died,
        origin,
    )
    if periods is None:
        frame = pd.DataFrame() if covariates is None else covariates
        periods = Periods(np.arange(n), entry, np.ones(n, dtype=bool), frame)
    tolerance = tolerance_of((entry, exit))
    resolved = onset if resolved is None else resolved
    cleared = resolved if returned is None else returned
    heads, resolved, returned = merge_records(
        subject, onset, resolved, cleared, refractory=0, tolerance=tolerance
    )
    kinds = np.full(len(heads), -1) if type is None else type[heads]
    counted = np.ones(len(heads), dtype=bool)
    episodes = Episodes(subject[heads], onset[heads], resolved, returned, kinds, counted)
    return assemble(subjects, periods, episodes, types=types, unit=unit, tolerance=tolerance)


def assemble(
    subjects: Subjects,
    periods: Periods,
    episodes: Episodes,
    *,
    types: tuple[str, ...],
    unit: str | None,
    tolerance: float,
) -> Timeline:
    """Lay merged episodes over follow-up, and work out which of them are counted."""
    episodes, segments = _tile(subjects, episodes, tolerance)
    piece = segments.subject
    if len(periods.subject) > len(subjects.entry) or periods.at_risk is not None:
        segments, _ = split_segments(segments, periods.subject, periods.start, tolerance)
        piece = latest(periods.subject, periods.start, segments.subject, segments.start + tolerance)
        observed = periods.observed[piece]
        free = observed if periods.at_risk is None else observed & periods.at_risk[piece]
        counted = episodes.counted.copy()
        counted[episodes.counted] = free[segments.event]
        episodes = replace(episodes, counted=counted)
        segments = replace(
            segments,
            event=segments.event & free,
            at_risk=segments.at_risk & free,
            observed=observed,
        )
    covariates = take_rows(periods.covariates, piece)
    shifted = subjects.look_shifted()
    return Timeline(
        subjects, episodes, segments, covariates, types, unit, tolerance, dates_shifted=shifted
    )


def with_companions(
    timeline: Timeline, levels: list[str], episode: Ints, kind: Ints, same_time: str
) -> Timeline:
    """Add the records that begin with these episodes, and name the types that occur.

    ``kind`` and the episodes' own types are positions in ``levels``.
    """
    leading = timeline.episodes.type
    if same_time == "merge":  # then a companion matters only for its type
        other = kind != leading[episode]
        episode, kind = episode[other], kind[other]
    order = np.argsort(episode, kind="stable")
    episode, kind = episode[order], kind[order]
    codes, types = used_types(np.append(leading, kind), levels)
    return replace(
        timeline,
        episodes=replace(timeline.episodes, type=codes[: len(leading)]),
        companions=Companions(episode, codes[len(leading) :]) if len(episode) else None,
        types=types,
        same_time=same_time,
    )


def _snap(times: Floats, targets: tuple[Floats, ...], tolerance: float) -> Floats:
    for target in targets:
        distance = times - target
        near = np.abs(distance, out=distance) <= tolerance
        if distance[near].any():
            times = np.where(near, target, times)
    return times


def _tile(subjects: Subjects, episodes: Episodes, tolerance: float) -> tuple[Episodes, Segments]:
    """Cut each follow-up at entry, onset, return, onset, ..., exit, and drop empty pieces."""
    n, owner = len(subjects.entry), episodes.subject
    entry, exit = subjects.entry[owner], subjects.exit[owner]
    onset = _snap(episodes.onset, (entry, exit), tolerance)
    returned = np.maximum(_snap(episodes.returned, (entry, exit, onset), tolerance), onset)
    resolved = np.clip(episodes.resolved, onset, returned)

    pieces = 2 * np.bincount(owner, minlength=n) + 1
    last = np.cumsum(pieces) - 1
    number = np.arange(len(owner))
    before = 2 * number + owner  # the piece at risk that each onset ends
    stop = np.empty(2 * len(owner) + n)
    stop[before] = np.clip(onset, entry, exit)
    stop[before + 1] = np.clip(returned, entry, exit)
    stop[last] = subjects.exit
    del entry, exit
    start = np.roll(stop, 1)
    start[last - pieces + 1] = subjects.entry
    filled = stop > start
    keep = np.flatnonzero(filled)
    start, stop = start[keep], stop[keep]

    event, at_risk = np.zeros(len(filled), dtype=bool), np.ones(len(filled), dtype=bool)
    event[before], at_risk[before + 1] = True, False
    episode = np.full(len(filled), -1)
    episode[before + 1] = episode[before + 2] = number
    episode = episode[keep]
    subject = np.repeat(np.arange(n), pieces)[keep]
    observed = np.ones(len(keep), dtype=bool)
    return (
        Episodes(owner, onset, resolved, returned, episodes.type, filled[before]),
        Segments(subject, start, stop, event[keep], at_risk[keep], observed, episode),
    )


def split_segments(
    segments: Segments, subject: Ints, time: Floats, tolerance: float
) -> tuple[Segments, Ints]:
    """Cut segments at sorted times, leaving no sliver. Also returns each piece's source."""
    n = len(segments.stop)
    host = np.searchsorted(keys(segments.subject, segments.stop), keys(subject, time))
    np.minimum(host, n - 1, out=host)
    inside = (
        (segments.subject[host] == subject)
        & (time > segments.start[host] + tolerance)
        & (time < segments.stop[host] - tolerance)
    )
    host, time = host[inside], time[inside]
    distinct = firsts(host)
    distinct[1:] |= np.diff(time) > tolerance
    host, time = host[distinct], time[distinct]
    source = np.repeat(np.arange(n), np.bincount(host, minlength=n) + 1)
    pieces = segments.take(source)
    cut = host + np.arange(len(host))
    pieces.stop[cut] = pieces.start[cut + 1] = time
    pieces.event[cut] = False
    return pieces, source


def periods_of(timeline: Timeline, out: Bools | None = None) -> Periods:
    """Return a Timeline's follow-up and covariates, ready to carry other episodes.

    The segments that are ``out`` stay out of risk. By default those are the idle ones.
    """
    segments = timeline.segments
    begins = firsts(segments.subject) | firsts(segments.observed.view(np.int8))
    out = timeline.idle() if out is None else out
    begins |= firsts(out.view(np.int8))
    for _, column in timeline.covariates.items():
        begins |= firsts(pd.factorize(column)[0])
    rows = np.flatnonzero(begins)
    return Periods(
        segments.subject[rows],
        segments.start[rows],
        segments.observed[rows],
        take_rows(timeline.covariates, rows),
        ~out[rows] if out.any() else None,
    )
