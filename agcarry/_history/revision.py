"""A Timeline that was made from rows, laid out again under the user's own rules."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from agcarry._errors import DataError, option
from agcarry._history import inputs
from agcarry._history.assemble import Periods, periods_of
from agcarry._history.audit import Ledger
from agcarry._history.ordering import firsts, lasts, latest
from agcarry._history.plan import Plan, first_discharges, window
from agcarry._history.reading import Times, no_times
from agcarry._history.records import SortedRecords, lay_out
from agcarry._history.spans import Spans
from agcarry._history.status import Marks
from agcarry._history.subset import select_subjects
from agcarry._history.timeline import Timeline
from agcarry._history.untimed import lasting
from agcarry._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Placed:
    """Where each row of a table lies in its Timeline."""

    subject: Ints  # -1 for a row that is not used
    start: Floats
    stop: Floats
    marks: Marks

    @classmethod
    def of(cls, marks: Marks, kept: Ints, *spans: Spans) -> Self:
        """Place the rows that have a span. ``kept`` lists the subjects that the Timeline has."""
        subject, (start, stop) = np.full(len(marks.counts), -1), np.zeros((2, len(marks.counts)))
        for some in spans:
            subject[some.row] = pd.Index(kept).get_indexer(some.subject)
            start[some.row], stop[some.row] = some.start, some.stop
        return cls(subject, start, stop, marks)


def revised(
    timeline: Timeline,
    ledger: Ledger,
    placed: Placed,
    plan: Plan,
    bounds: dict[str, Times],
    unwanted: Sequence[tuple[Bools, str]],
    own_origin: bool,
) -> Timeline:
    """Apply the plan, the subjects' ``bounds`` and the time out of risk, and revise the audit.

    ``unwanted`` flags rows whose events do not count, and says why.
    """
    used, marks = placed.subject >= 0, placed.marks
    wanted = marks.begins_episode & used
    for rows, reason in unwanted:
        ledger.revise(rows & wanted, "kept", f"no event: {reason}")
        wanted = wanted & ~rows
    row, records, levels, idle = _records(timeline, placed, wanted)
    entry, exit, beyond = _follow_up(timeline, records, plan, bounds)
    followed = exit > entry + timeline.tolerance
    lacking = np.append(~followed, False)[placed.subject]
    reason = "no discharge to follow from" if plan.horizon else "not observed in the window"
    ledger.revise(lacking, "excluded", reason)
    if not followed.any():
        raise inputs.nobody_left(ledger)
    left = np.append(exit, np.inf)[placed.subject] - timeline.tolerance <= placed.start
    left |= placed.stop <= np.append(entry, -np.inf)[placed.subject] + timeline.tolerance
    ledger.revise(used & ~lacking & left & ~wanted, "excluded", "outside follow-up")
    ledger.revise(used & ~lacking & ~left & marks.out & ~wanted, "kept", "out of risk")

    late = records.onset > np.minimum(exit + timeline.tolerance, beyond)[records.subject]
    own = Ledger(ledger.table, pd.Series(records.subject, name=timeline.id_name), "event")
    own.mark(~followed[records.subject], "excluded", reason)
    own.mark(late, "excluded", "begins after follow-up ended")
    kept = np.flatnonzero(own.open)
    cut = select_subjects(timeline, followed)
    entry, exit, code = entry[followed], exit[followed], np.cumsum(followed) - 1
    died = cut.subjects.died & (exit >= cut.subjects.exit - timeline.tolerance)
    subjects = replace(cut.subjects, entry=entry, exit=exit, died=died)
    columns = code[records.subject], records.onset, records.resolved, records.type
    laid = lay_out(
        own,
        SortedRecords.of(kept, *columns, idle),
        levels,
        subjects,
        _within(periods_of(cut, ~cut.segments.at_risk), entry, exit, timeline.tolerance),
        tolerance=timeline.tolerance,
        plan=plan,
        same_time=timeline.same_time,
    )
    ledger.adopt(own, np.where(idle, -1, row))
    segments = replace(laid.segments, gap=_stated_gaps(cut, laid))
    laid = replace(laid, segments=segments, unit=timeline.unit, dropped=timeline.dropped)
    if plan.horizon or plan.has_window:
        ledger.remarks += (f"follow-up: {plan.describe(True, timeline.unit)}",)
    return laid if own_origin or subjects.origin_days() is None else _from_entry(laid)


def _records(
    timeline: Timeline, placed: Placed, wanted: Bools
) -> tuple[Ints, SortedRecords, list[str], Bools]:
    """List the events, the stays, and the episodes that the reader found with no row of their own.

    Returns their rows or -1, the records in no order, their types' names, and which are no event.
    """
    episodes, marks, tolerance = timeline.episodes, placed.marks, timeline.tolerance
    events, kind, levels = marks.listed(wanted)
    stays = np.flatnonzero(marks.out & ~wanted & (placed.subject >= 0))
    row = np.append(events, stays)
    subject, out = placed.subject[row], marks.out[row]
    onset = np.where(out, placed.start[row], placed.stop[row])
    # An event lasts as long as the reader made its episode last.
    found = latest(episodes.subject, episodes.onset, subject, onset + tolerance)
    ended = np.fmax(np.append(episodes.resolved, np.nan)[found], onset)
    resolved = np.where(out, placed.stop[row], ended)
    others = episodes.take(_unlisted(timeline, placed))
    levels = list(dict.fromkeys([*levels, *timeline.types]))
    codes = np.array([*map(levels.index, timeline.types), -1])
    parts = (
        (subject, others.subject),
        (onset, others.onset),
        (resolved, others.resolved),
        (np.append(kind, np.full(len(stays), -1)), codes[others.type]),
    )
    idle = np.zeros(len(row) + len(others.onset), dtype=bool)
    # A stay at the subject's own entry opens a window, wherever the plan lets follow-up begin.
    later = placed.start[stays] > timeline.subjects.entry[placed.subject[stays]] + tolerance
    idle[len(events) : len(row)] = later
    row = np.append(row, np.full(len(others.onset), -1))
    return row, SortedRecords(row, *map(np.concatenate, parts)), levels, idle


def _unlisted(timeline: Timeline, placed: Placed) -> Bools:
    """Flag the episodes that were restored from the windows of expanded rows."""
    episodes = timeline.episodes
    if episodes.counted.all():
        return ~episodes.counted
    rows = np.flatnonzero((placed.marks.counts > 0) & (placed.subject >= 0))
    when = placed.stop[rows] + timeline.tolerance
    listed = latest(episodes.subject, episodes.onset, placed.subject[rows], when)
    return ~episodes.counted & ~np.isin(np.arange(len(episodes.onset)), listed)


def _follow_up(
    timeline: Timeline, records: SortedRecords, plan: Plan, bounds: dict[str, Times]
) -> tuple[Floats, Floats, Floats]:
    """Return each subject's entry and exit, and the last time at which an event can count."""
    subjects, segments, tolerance = timeline.subjects, timeline.segments, timeline.tolerance
    n, dated = len(subjects.ids), subjects.origin_days() is not None
    like = no_times(n, subjects.origin.dtype if subjects.origin is not None else np.dtype(float))
    for role, times in bounds.items():
        if inputs.is_dated(times) != dated and not np.isnan(times).all():
            raise DataError(option(role) + f" must hold {'dates' if dated else 'numbers'} here.")

    def on_clock(times: Times) -> Floats:
        absent = np.isnan(times).all()
        return np.full(n, np.nan) if absent else inputs.since(times, subjects.origin, np.arange(n))

    opens, closes = map(on_clock, window(plan, like))
    low = np.fmax(np.fmax(subjects.entry, opens), on_clock(bounds.get("entry_col", like)))
    high = np.fmin(np.fmin(subjects.exit, closes), on_clock(bounds.get("exit_col", like)))
    if plan.horizon:

        def observed(subject: Ints, time: Floats) -> Bools:
            at = latest(segments.subject, segments.start, subject, time + tolerance)
            inside = (time >= low[subject] - tolerance) & (time < high[subject] - tolerance)
            return np.asarray(inside & np.append(segments.observed, False)[at])

        low = first_discharges(n, records.subject, records.onset, records.resolved, plan, observed)
        high = np.minimum(high, low + plan.horizon)
    # Follow-up begins and ends under observation.
    start, stop = np.maximum(segments.start, low[segments.subject]), segments.stop
    stop = np.minimum(stop, high[segments.subject])
    seen = np.flatnonzero(segments.observed & (stop > start + tolerance))
    entry, exit, owner = np.zeros(n), np.zeros(n), segments.subject[seen]
    entry[owner[firsts(owner)]] = start[seen[firsts(owner)]]
    exit[owner[lasts(owner)]] = stop[seen[lasts(owner)]]
    # A window of dates closes just before the midnight that follows its last day.
    return (
        entry,
        exit,
        np.nan_to_num(closes - 2 * tolerance, nan=np.inf) if dated else exit + np.inf,
    )


def _within(periods: Periods, entry: Floats, exit: Floats, tolerance: float) -> Periods:
    stop = np.where(lasts(periods.subject), np.inf, np.roll(periods.start, -1))
    low, high = entry[periods.subject], exit[periods.subject]
    kept = np.flatnonzero((stop > low + tolerance) & (periods.start < high - tolerance))
    within = periods.take(kept)
    return replace(within, start=np.where(firsts(within.subject), low[kept], within.start))


def _stated_gaps(before: Timeline, after: Timeline) -> Ints | None:
    """Keep the gap numbers that a table stated, where they say more than a count of events does."""
    old, new = before.segments, after.segments
    if old.gap is None or not (extra := old.gap - 1 - before.prior_events()).any():
        return None
    at = latest(old.subject, old.start, new.subject, new.start + after.tolerance)
    return np.asarray(after.prior_events() + 1 + extra[at])


def _from_entry(timeline: Timeline) -> Timeline:
    """Count the days from each subject's new entry, as every builder does with dates."""
    subjects, episodes, segments = timeline.subjects, timeline.episodes, timeline.segments
    if not (shift := subjects.entry).any():
        return timeline
    assert subjects.origin is not None
    origin = subjects.origin + lasting(shift)
    of_episodes = {
        name: getattr(episodes, name) - shift[episodes.subject]
        for name in ("onset", "resolved", "returned")
    }
    start, stop = (times - shift[segments.subject] for times in (segments.start, segments.stop))
    return replace(
        timeline,
        subjects=replace(subjects, entry=shift * 0, exit=subjects.exit - shift, origin=origin),
        episodes=replace(episodes, **of_episodes),
        segments=replace(segments, start=start, stop=stop),
    )
