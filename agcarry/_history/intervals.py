"""Ready-made (start, stop] rows to a Timeline."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import DataError, naming, spelled
from agcarry._history import inputs
from agcarry._history.assemble import take_rows, tolerance_of, with_companions
from agcarry._history.audit import Ledger, settle
from agcarry._history.labels import code_ids
from agcarry._history.mistaken import FROM_EVENTS, doubt_stays_as_intervals
from agcarry._history.ordering import firsts, lasts, latest, sort_order
from agcarry._history.plan import Plan
from agcarry._history.read_back import is_expanded, restore_windows, window_columns
from agcarry._history.reading import Reading
from agcarry._history.revision import Placed
from agcarry._history.rows import Read
from agcarry._history.spans import Spans, fill_holes, recode_subjects, reject_overlaps
from agcarry._history.status import Marks, Status
from agcarry._history.timeline import Episodes, Segments, Subjects, Timeline
from agcarry._roundoff import single_tolerance
from agcarry._tables.columns import simplified
from agcarry._typing import Bools, Ints

_NO_HOST = "A row of no length must lie at the end of one that is at risk."


def read_intervals(
    frame: pd.DataFrame, status: Status, reading: Reading, plan: Plan, columns: dict[str, Any]
) -> Read:
    """Check, sort and join the intervals. The options are those of ``History.from_intervals``."""
    windows, derived = [], []
    if expanded := is_expanded(frame):
        # Windows and counts are worked out afresh, so they are no covariates.
        windows = window_columns(frame)
        derived = ["n_prior", *windows]
        if not columns["type_col"] and "event_type" in frame.columns:
            columns = columns | {"type_col": "event_type"}
    id_col, event_col, death_col = columns["id_col"], status.event_col, status.death_col
    _refuse_event_rows(frame, columns["start_col"], columns["stop_col"])
    used = inputs.require_columns(frame, "the intervals", **columns)
    used += status.require_columns(frame, "the intervals")
    ledger = Ledger("intervals", frame[id_col], "kept", "at risk, no event")
    subject, ids = code_ids(frame[id_col])
    inputs.reject_missing_ids(ledger, subject)
    roles = ("start_col", "stop_col", "origin_col", "entry_col", "exit_col")
    named = {role: columns[role] for role in roles if columns[role] is not None}
    times = inputs.read_times(
        {role: (ledger, frame[name]) for role, name in named.items()}, reading
    )
    for role in filter(named.get, roles[:3]):
        inputs.reject_missing_times(ledger, times[role], named[role])
    bounds = inputs.bounds_of(ledger, subject, len(ids), times, named)
    marks = status.read(ledger, frame, columns["type_col"], counts=reading.counting or None)
    counts, death = marks.counts, marks.death
    event = counts > 0
    at_risk = np.ones(len(frame), dtype=bool)
    if "at_risk" in frame.columns and "at_risk" not in used:
        at_risk = inputs.read_flags(ledger, frame["at_risk"])
        ledger.reject(
            event & ~at_risk,
            f"{event_col!r} marks an event while 'at_risk' is 0",
            "Only a subject at risk can have an event.",
        )

    origin = _origin(ledger, subject, len(ids), times, columns["origin_col"])
    spans, instants, tolerance = _checked_spans(
        ledger, frame, subject, times, origin, named, joining=reading.counting
    )
    inputs.reject_after_death(ledger, spans.row, spans.subject, death, death_col or event_col)
    spans = spans.still_open(ledger)
    host = _hosts(ledger, spans, instants, at_risk, tolerance, named)
    settle([ledger], reading.on_invalid)
    if not len(spans.row):
        raise inputs.nobody_left(ledger)
    ledger.mark(marks.begins_episode, "event", "")
    ledger.mark(~at_risk, "kept", "out of risk")
    ends, kind, levels = _events(host, marks)
    event, leading = np.zeros_like(event), np.full(len(frame), -1)
    leads = firsts(ends)
    event[ends], leading[ends[leads]] = True, kind[leads]
    death[host[death & (host >= 0)]] = True

    if not expanded:
        status.check_meaning(counts, spans.row, spans.subject)
        doubt_stays_as_intervals(spans, counts[spans.row] > 0)
    given = spans
    spans, old, ids = recode_subjects(spans, ids)
    spans, added = fill_holes(spans, tolerance)
    first, last = firsts(spans.subject), lasts(spans.subject)
    subjects = Subjects(
        ids,
        spans.start[first],
        spans.stop[last],
        death[spans.row[last]],
        None if origin is None else origin[old],
    )
    episodes, segments = episodes_of(
        subjects, spans, event[spans.row] & ~added, at_risk[spans.row] & ~added, added, leading
    )
    covariates = inputs.other_columns(frame, [*used, "at_risk", *derived])
    timeline = Timeline(
        subjects,
        episodes,
        segments,
        take_rows(covariates, spans.row),
        (),
        "days" if inputs.is_dated(times["start_col"]) else None,
        tolerance,
        id_col,
        subjects.look_shifted(),
    )
    same_time = "count" if counts[host >= 0].max() > 1 else reading.same_time
    episode = np.empty(len(frame), dtype=np.intp)
    episode[spans.row[segments.event]] = np.arange(len(episodes.onset))
    timeline = with_companions(timeline, levels, episode[ends[~leads]], kind[~leads], same_time)
    timeline = restore_windows(timeline, frame[windows], spans.row)
    joined = instants.select(host[instants.row] >= 0)
    placed = partial(Placed.of, marks, old, given, joined)
    return Read(timeline, ledger, placed, {role: times[old] for role, times in bounds.items()})


def _events(host: Ints, marks: Marks) -> tuple[Ints, Ints, list[str]]:
    """List each event's interval and type, sorted by both. Also returns the names of the types."""
    rows, kind, levels = marks.listed((marks.counts > 0) & (host >= 0))
    ends = host[rows]
    order = slice(None) if (ends[1:] > ends[:-1]).all() else np.lexsort((kind, ends))
    return ends[order], kind[order], levels


def _refuse_event_rows(frame: pd.DataFrame, start_col: Any, stop_col: Any) -> None:
    unnamed = start_col == "start" and "start" not in map(simplified, frame.columns)
    if start_col is None or (unnamed and stop_col == "stop" and "time" in frame.columns):
        raise DataError(
            naming("Intervals need a column for their start ({start_col}). For one time on each ")
            + "row, with a row for each event and one for the end of follow-up, use "
            + FROM_EVENTS
            + "."
        )


def _origin(
    ledger: Ledger, subject: Ints, n: int, times: dict[str, inputs.Times], origin_col: str | None
) -> inputs.Times | None:
    if origin_col is not None:
        return inputs.per_subject(ledger, subject, n, times["origin_col"], origin_col)
    start = times["start_col"]
    if not inputs.is_dated(start):
        return None
    return inputs.earliest(subject, n, start, ledger.open & (start < times["stop_col"]))


def _checked_spans(
    ledger: Ledger,
    frame: pd.DataFrame,
    subject: Ints,
    times: dict[str, inputs.Times],
    origin: inputs.Times | None,
    names: dict[str, str],
    *,
    joining: bool,
) -> tuple[Spans, Spans, float]:
    """Return the intervals, with ``joining`` the rows of no length, and the tolerance."""
    begins, ends = times["start_col"], times["stop_col"]
    ledger.reject(ends < begins if joining else ends <= begins, *_no_length(names))
    rows = np.flatnonzero(ledger.open)
    subject = subject[rows]
    start, stop = (inputs.since(t[rows], origin, subject) for t in (begins, ends))
    placed = np.isfinite(stop)  # false for a subject whose dated rows all have no length
    both = (start, stop) if placed.all() else (start[placed], stop[placed])
    length = stop - start
    tolerance = max(tolerance_of(both), single_tolerance(times.values(), length))
    long = length > tolerance
    del length
    every, instant = Spans(rows, subject, start, stop), ~long & placed & joining
    instants = every.select(instant)
    ledger.reject(rows[~long & ~instant], *_no_length(names))
    rows, subject, start, stop = vars(every.select(long)).values()
    order = sort_order(subject, start, stop)
    spans = Spans(rows[order], subject[order], start[order], stop[order])
    copies = inputs.repeats(frame, spans.row, spans.subject, spans.start)
    ledger.reject(spans.row[copies], "an exact copy of another row", "Keep one of each.")
    return reject_overlaps(ledger, spans.select(~copies), tolerance), instants, tolerance


def _no_length(names: dict[str, str]) -> tuple[str, str]:
    return (
        f"{names['stop_col']!r} is not after {names['start_col']!r}",
        "An interval needs a length; "
        + spelled("History.from_episodes", "reading them as episodes (--onset)")
        + naming(" merges events that coincide, and {same_time='count'} adds them to the row ")
        + "that ends at that time.",
    )


def _hosts(
    ledger: Ledger,
    spans: Spans,
    instants: Spans,
    at_risk: Bools,
    tolerance: float,
    names: dict[str, str],
) -> Ints:
    """Give each valid row the interval at whose end its events fall, and the other rows -1."""
    host = np.full(len(at_risk), -1)
    host[spans.row] = spans.row
    if len(instants.row):
        at = latest(spans.subject, spans.stop, instants.subject, instants.stop + tolerance)
        ends_there = np.append(spans.stop, -np.inf)[at] >= instants.stop - tolerance
        ends_there &= np.append(at_risk[spans.row], False)[at]
        ledger.reject(instants.row[~ends_there], _no_length(names)[0], _NO_HOST)
        host[instants.row[ends_there]] = spans.row[at[ends_there]]
    return host


def episodes_of(
    subjects: Subjects, spans: Spans, event: Bools, at_risk: Bools, added: Bools, kind: Ints
) -> tuple[Episodes, Segments]:
    """Let each event open an episode that lasts until the subject is next at risk.

    ``added`` flags holes between the rows, and ``kind`` is each input row's event type.
    """
    n = len(event)
    ends = np.flatnonzero(event)
    owner = spans.subject[ends]
    upcoming = np.append(np.where(at_risk, np.arange(n), n), n)
    back = np.minimum.accumulate(upcoming[::-1])[::-1][ends + 1]
    returns = np.append(spans.subject, -1)[back] == owner
    returned = np.where(returns, spans.start[np.minimum(back, n - 1)], subjects.exit[owner])
    episode = np.cumsum(event, dtype=np.intp) - event - 1
    episode[np.append(owner, -1)[episode] != spans.subject] = -1
    observed = ~added | (np.append(returned, -np.inf)[episode] >= spans.stop)
    counted = np.ones(len(ends), dtype=bool)
    return (
        Episodes(owner, spans.stop[ends], returned, returned, kind[spans.row[ends]], counted),
        Segments(spans.subject, spans.start, spans.stop, event, at_risk, observed, episode),
    )
