"""One row per gap, such as the lifetime of a device, to a Timeline."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import DataError, caution, counted, naming, quoted, spelled
from agcarry._history import inputs
from agcarry._history.assemble import take_rows, tolerance_of, with_companions
from agcarry._history.audit import Ledger, settle
from agcarry._history.intervals import episodes_of
from agcarry._history.labels import code_ids
from agcarry._history.mistaken import warn_if_cumulative
from agcarry._history.ordering import firsts, lasts, run_starts, sort_order
from agcarry._history.plan import Plan
from agcarry._history.reading import Reading
from agcarry._history.revision import Placed
from agcarry._history.rows import Read
from agcarry._history.spans import Spans, recode_subjects
from agcarry._history.status import Status
from agcarry._history.timeline import Subjects, Timeline
from agcarry._pooling import anywhere, everywhere, pooled
from agcarry._roundoff import single_tolerance
from agcarry._typing import Bools, Floats, Ints


def read_gaps(
    frame: pd.DataFrame, status: Status, reading: Reading, plan: Plan, columns: dict[str, Any]
) -> Read:
    """Check the gaps and lay them end to end. The options are those of ``History.from_gaps``."""
    event_col, death_col = status.event_col, status.death_col
    used = inputs.require_columns(frame, "the gaps", **columns)
    used += status.require_columns(frame, "the gaps")
    id_col, gap_col, order_col = columns["id_col"], columns["gap_col"], columns["order_col"]
    ledger = Ledger("gaps", frame[id_col], "kept", "censored")
    subject, ids = code_ids(frame[id_col])
    inputs.reject_missing_ids(ledger, subject)
    length = _read_column(ledger, frame[gap_col], reading)
    if inputs.is_dated(length):
        raise DataError(
            f"Column {gap_col!r} holds dates, but a gap is a length of time. For dates, use "
            + spelled(
                "History.from_episodes or History.from_intervals.",
                "--onset, or --start and --stop.",
            )
        )
    ledger.reject(length < 0, f"{gap_col!r} is negative", "A gap is a length of time, 0 or more.")
    marks = status.read(ledger, frame, columns["type_col"], counts=reading.counting)
    event, death = marks.counts > 0, marks.death
    order = None if order_col is None else _read_column(ledger, frame[order_col], reading)
    limits = {r: (ledger, frame[columns[r]]) for r in ("entry_col", "exit_col") if columns[r]}
    times = inputs.read_times(limits, reading) if limits else {}
    bounds = inputs.bounds_of(ledger, subject, len(ids), times, columns)

    rows, number = _in_sequence(ledger, subject, order, order_col)
    # A stay out of risk, and the gap that it interrupts, need end in no event.
    follows = ~(firsts(subject[rows]) | marks.out[rows] | np.roll(marks.out[rows], 1))
    ledger.reject(
        rows[follows & np.roll(ledger.open[rows] & ~event[rows], 1)],
        f"a gap follows a censored one ({event_col!r} is 0)",
        "Only a subject's last gap can be censored; "
        + naming("check {order_col} or the order of the rows. If 0 marks an event, give ")
        + naming("{event_values=0}."),
    )
    inputs.reject_after_death(ledger, rows, subject[rows], death, death_col or event_col)
    # Once a gap is missing, nothing says when the later ones began.
    ledger.mark(
        rows[_cumulative(~ledger.open[rows], subject[rows]) > 0],
        "excluded",
        "follows an invalid gap of the same subject",
    )
    settle([ledger], reading.on_invalid)
    rows, number = rows[ledger.open[rows]], number[ledger.open[rows]]
    died = np.zeros(len(ids), dtype=bool)
    died[subject[rows[death[rows]]]] = True

    status.check_meaning(marks.counts, rows, subject[rows])
    warn_if_cumulative(subject[rows], length[rows], gap_col)
    stop = _cumulative(length[rows], subject[rows])
    tolerance = max(tolerance_of([stop]), single_tolerance([length], length))
    filled = length[rows] > tolerance
    # Each event, by its row and by the last gap with a length, at whose end it falls.
    host = np.full(len(frame), -1)
    host[rows] = np.cumsum(filled) - 1
    hosted = np.append(subject[rows[filled]], -1)[host] == subject
    holder, kind, levels = marks.listed(event & hosted & (host >= 0))
    by_time = np.lexsort((kind, length[holder] <= tolerance, host[holder]))
    holder, kind, host = holder[by_time], kind[by_time], host[holder[by_time]]
    if reading.counting:
        ledger.mark(holder, "event", "")
    _audit_empty(ledger, rows[~filled], event, gap_col)
    if not filled.any():
        raise inputs.nobody_left(ledger)
    ledger.mark(marks.begins_episode, "event", "")
    rows, stop = rows[filled], stop[filled]
    start = np.where(firsts(subject[rows]), 0.0, np.roll(stop, 1))
    given = Spans(rows, subject[rows], start, stop)
    spans, old, ids = recode_subjects(given, ids)
    unit = "days" if frame[gap_col].dtype.kind == "m" else None
    origin = _first_dates(order, spans, unit)
    subjects = Subjects(ids, np.zeros(len(ids)), stop[lasts(spans.subject)], died[old], origin)
    at_risk = np.ones(len(rows), dtype=bool)
    later, leading = ~firsts(host), np.full(len(frame), -1)
    leading[rows[host[~later]]] = kind[~later]
    episodes, segments = episodes_of(subjects, spans, event[rows], at_risk, ~at_risk, leading)
    timeline = Timeline(
        subjects,
        episodes,
        replace(segments, gap=None if status.out_of_risk else number[filled]),
        take_rows(inputs.other_columns(frame, used), rows),
        (),
        unit,
        tolerance,
        id_col,
        subjects.look_shifted(),
    )
    episode = (np.cumsum(segments.event) - 1)[host[later]]
    timeline = with_companions(timeline, levels, episode, kind[later], reading.same_time)
    instants = Spans(holder, subject[holder], stop[host], stop[host])
    placed = partial(Placed.of, marks, old, instants, given)
    return Read(timeline, ledger, placed, {role: times[old] for role, times in bounds.items()})


def _first_dates(order: inputs.Times | None, spans: Spans, unit: str | None) -> inputs.Times | None:
    """Return the date of each time 0, if the gaps are days and lead to the dates that were given.

    Gaps in another unit, or with time between them, put later events on the wrong dates.
    """
    if order is None or not inputs.is_dated(order):
        return None
    dates = order[spans.row]
    origin = dates[firsts(spans.subject)]
    agree = np.abs(inputs.since(dates, origin, spans.subject) - spans.start) <= 1
    # Numbers show that they are days only by agreeing over more than the day of slack.
    agrees, long = everywhere("days", agree.all()), anywhere("long gaps", spans.start.max() > 2)
    return origin if agrees and (unit or long) else None


def _read_column(ledger: Ledger, column: pd.Series, reading: Reading) -> inputs.Times:
    read = inputs.read_times({"": (ledger, column)}, reading)
    ledger.reject(~np.isfinite(read[""]), f"{column.name!r} is missing or infinite", "Fill it in.")
    return read[""]


def _cumulative(values: Floats | Bools, subject: Ints) -> Floats:
    """Sum within subjects. Differences of one long sum would lose digits."""
    sums = pd.Series(values, dtype=float).groupby(subject, sort=False).cumsum()
    return np.array(sums, dtype=float)


def _in_sequence(
    ledger: Ledger, subject: Ints, order: inputs.Times | None, order_col: str | None
) -> tuple[Ints, Ints]:
    """Return the rows in order within subjects, and the number of each gap."""
    rows = np.flatnonzero(subject >= 0)
    if order is None:
        key = rows.astype(float)
    else:
        # A row of unknown order may be the first, so it is put there and ends the subject.
        known = np.isfinite(order[rows])
        key = order[rows].astype(np.int64 if inputs.is_dated(order) else float).astype(float)
        key[~known] = key[known].min(initial=1) - 1
    by = sort_order(subject[rows], key)
    rows, key = rows[by], key[by]
    first = firsts(subject[rows])
    rank = np.arange(len(rows)) - run_starts(first) + 1
    if order is None:
        return rows, rank
    step = np.where(first, 1, key - np.roll(key, 1))
    repeated = step == 0
    ledger.reject(
        rows[repeated | np.roll(repeated, -1)],
        f"{order_col!r} is repeated within a subject",
        "Give each of a subject's gaps its own number.",
    )
    given = key[np.isfinite(order[rows])]
    fractions = anywhere("fractions", np.any(given != np.floor(given)))
    least = pooled("first gap", float(given.min(initial=2)), min)
    if inputs.is_dated(order) or fractions or least not in (0, 1):
        return rows, rank
    ledger.reject(
        rows[step > 1],
        f"{order_col!r} skips a number",
        "Add the missing gap: without it, nothing says when the later ones began.",
    )
    number = (key + 1 - least).astype(np.intp)
    ledger.note(rows[first & (number > 1)], "the subject's earlier gaps are not in the table")
    return rows, number


def _audit_empty(ledger: Ledger, rows: Ints, event: Bools, gap_col: str) -> None:
    failed = ledger.mark(rows[event[rows]], "uncounted", "an event after a gap of length 0")
    ledger.mark(rows, "excluded", "censored at length 0")
    if len(failed):
        caution(
            f"{gap_col!r} is 0 for {counted(len(failed), 'event')}: ",
            quoted(ledger.name(failed)),
            ". With no time at risk they are not counted; the audit lists them, and later gaps "
            "keep their numbers. To count them, give them a short length, such as half a day",
            naming(", or {same_time='count'} for those that follow another event."),
        )
