"""One row for each event and one for the end of follow-up, to a Timeline."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import counted, naming, quoted, spelled
from agcarry._history import inputs
from agcarry._history.assemble import Periods, take_rows, tolerance_of
from agcarry._history.audit import Ledger, settle
from agcarry._history.inputs import DAY, Times
from agcarry._history.labels import code_ids, renumber
from agcarry._history.mistaken import FROM_GAPS, doubt, refuse_gaps_as_times
from agcarry._history.ordering import firsts, run_starts, sort_order
from agcarry._history.plan import START, Plan, window
from agcarry._history.reading import Reading
from agcarry._history.records import SortedRecords, lay_out
from agcarry._history.revision import Placed
from agcarry._history.rows import Read
from agcarry._history.spans import Spans
from agcarry._history.status import Status
from agcarry._history.timeline import Subjects
from agcarry._pooling import anywhere
from agcarry._roundoff import single_tolerance
from agcarry._tables.columns import simplified
from agcarry._typing import Bools, Floats, Ints

_STARTS = ("entry", "start", "tstart", "t0")


def read_event_rows(
    frame: pd.DataFrame, status: Status, reading: Reading, plan: Plan, columns: dict[str, Any]
) -> Read:
    """Check and lay out the rows. The options are those of ``History.from_events``."""
    used = inputs.require_columns(frame, "the events", **columns)
    used += status.require_columns(frame, "the events")
    ledger = Ledger("events", frame[columns["id_col"]], "event")
    subject, ids = code_ids(ledger.ids)
    inputs.reject_missing_ids(ledger, subject)
    marks = status.read(ledger, frame, columns["type_col"], counts=reading.counting)
    event, death = marks.counts > 0, marks.death
    named = {role: columns[role] for role in ("time_col", "entry_col", "origin_col")}
    given = {role: (ledger, frame[name]) for role, name in named.items() if name is not None}
    times = inputs.read_times(given, reading)
    clock = _on_the_clock(ledger, subject, len(ids), times, named, death & ~event, plan)
    time, entry, origin = clock
    tolerance = max(tolerance_of([time[ledger.open]]), single_tolerance(times.values()))
    _reject_after_death(ledger, subject, time, death, tolerance)
    settle([ledger], reading.on_invalid)

    exit = np.full(len(ids) + 1, -np.inf)
    np.maximum.at(exit, subject[ledger.open], time[ledger.open])
    followed = exit[:-1] > entry + tolerance
    remedy = "Each subject needs a row after entry: check the times."
    ledger.exclude(~np.append(followed, False)[subject], "no time between entry and exit", remedy)
    if not followed.any():
        raise inputs.nobody_left(ledger)
    rows, subject = np.flatnonzero(ledger.open), renumber(followed)[subject]
    died = np.bincount(subject[rows[death[rows]]], minlength=followed.sum()) > 0
    origin = None if origin is None else origin[followed]
    subjects = Subjects(ids[followed], entry[followed], exit[:-1][followed], died, origin)

    covariates = inputs.other_columns(frame, used)
    if columns["entry_col"] is None:
        _warn_of_unused_entry(covariates)
    if not status.out_of_risk:
        refuse_gaps_as_times(subject[rows], time[rows], event[rows], named["time_col"])
    rows = rows[sort_order(subject[rows], time[rows], ~event[rows])]
    status.check_meaning(marks.counts, rows, subject[rows])
    within = rows[time[rows] > subjects.entry[subject[rows]] + tolerance]
    closing = within[~event[within]]
    ends = time[closing] >= subjects.exit[subject[closing]] - tolerance
    ledger.mark(closing[ends], "kept", "the end of follow-up")
    ledger.mark(closing, "kept", "at risk, no event")
    ledger.mark(~event, "unused", "no event, at or before entry")
    if not status.out_of_risk:
        _check_order(ledger, covariates, within, subject, event, closing[~ends])

    events, kind, levels = marks.listed(ledger.open)
    when = time[events]
    records = SortedRecords.of(np.arange(len(events)), subject[events], when, when, kind)
    timeline = lay_out(
        ledger,
        replace(records, row=events[records.row]),
        levels,
        subjects,
        _periods(subjects, covariates, within, subject[within], time[within], tolerance),
        tolerance=tolerance,
        plan=Plan(),
        same_time=reading.same_time,
    )

    def placed() -> Placed:
        """Each row covers the time since the one before it."""
        owner, stop = subject[rows], time[rows]
        start = np.where(firsts(owner), subjects.entry[owner], np.roll(stop, 1))
        start = start[run_starts(firsts(owner) | (stop > start + tolerance))]
        spans = Spans(rows, owner, np.minimum(start, stop), stop)
        return Placed.of(marks, np.arange(len(subjects.ids)), spans)

    return Read(timeline, ledger, placed, {})


def _on_the_clock(
    ledger: Ledger,
    subject: Ints,
    n: int,
    times: dict[str, Times],
    names: dict[str, Any],
    only_death: Bools,
    plan: Plan,
) -> tuple[Floats, Floats, Times | None]:
    """Return each row's time and each subject's entry as numbers, and each subject's origin."""
    time = times["time_col"]
    inputs.reject_missing_times(ledger, time, names["time_col"])
    single = {}
    for role in ("entry_col", "origin_col"):
        if role in times:
            single[role] = inputs.per_subject(ledger, subject, n + 1, times[role], names[role])
            inputs.reject_missing_times(ledger, single[role][subject], names[role])
    entry, origin = single.get("entry_col", single.get("origin_col")), single.get("origin_col")
    if inputs.is_dated(time):
        if entry is None and plan.start is not None:
            entry = window(plan, inputs.no_times(n + 1, time.dtype))[0]
        elif entry is None and plan.horizon:
            # Follow-up begins at the first event, so any earlier time will do.
            entry = inputs.earliest(subject, n + 1, time, ledger.open) - DAY
        elif entry is None:
            raise ValueError(
                naming("With dates, give {entry_col} or {origin_col} to say when time starts, or ")
                + START
                + " if that is one day for all."
            )
        origin = entry if origin is None else origin
        if anywhere("times of day", inputs.has_clock_times(time[ledger.open])):
            time = np.where(only_death & (time == time.astype("datetime64[D]")), time + DAY, time)
    elif entry is None:
        entry = np.zeros(n + 1)
        remedy = naming("Times count from entry at 0, unless {entry_col} says otherwise.")
        ledger.reject(time < 0, f"{names['time_col']!r} is negative", remedy)
    entered = inputs.since(entry, origin, np.arange(n + 1))[:n]
    return inputs.since(time, origin, subject), entered, None if origin is None else origin[:n]


def _reject_after_death(
    ledger: Ledger, subject: Ints, time: Floats, death: Bools, tolerance: float
) -> None:
    """A flag on all of a subject's rows means the last."""
    live = ledger.open
    died = np.full(subject.max(initial=0) + 2, np.inf)
    np.minimum.at(died, subject[live & death], time[live & death])
    unflagged = np.bincount(subject[live & ~death], minlength=len(died)) > 0
    ledger.reject(
        (time > died[subject] + tolerance) & unflagged[subject],
        "follow-up after a death",
        "Flag death on the subject's last row, or on all of their rows.",
    )


def _periods(
    subjects: Subjects,
    covariates: pd.DataFrame,
    rows: Ints,
    subject: Ints,
    time: Floats,
    tolerance: float,
) -> Periods:
    """Let the first of the sorted rows at each time describe the stretch that ends there."""
    leads = firsts(subject) | (time > np.roll(time, 1) + tolerance)
    rows, subject, time = rows[leads], subject[leads], time[leads]
    start = np.where(firsts(subject), subjects.entry[subject], np.roll(time, 1))
    return Periods(subject, start, np.ones(len(rows), dtype=bool), take_rows(covariates, rows))


def _warn_of_unused_entry(covariates: pd.DataFrame) -> None:
    for name in covariates.columns:
        if simplified(name) in _STARTS:
            doubt(
                f"Column {name!r} is read as a covariate, and follow-up begins at time 0. If it "
                "says when each subject entered, give ",
                naming("{entry_col}; if it is the start of each row, use "),
                spelled("History.from_intervals.", "--start and --stop."),
            )


def _check_order(
    ledger: Ledger,
    covariates: pd.DataFrame,
    rows: Ints,
    subject: Ints,
    event: Bools,
    interim: Ints,
) -> None:
    """``interim`` are those of the sorted ``rows`` that hold neither an event nor the end."""
    # In a table that splits follow-up at will, such a row is never meant as the end.
    if not len(interim) or np.bincount(subject[rows[~event[rows]]]).max() > 1:
        return
    following = rows[np.flatnonzero(np.isin(rows, interim)) + 1]
    before, after = take_rows(covariates, interim), take_rows(covariates, following)
    if before.equals(after):
        doubt(
            f"Events follow the only row without one for {counted(len(interim), 'subject')}: ",
            quoted(ledger.name(interim)),
            ". Follow-up was taken to run to the last event. Correct the times; or, if they are "
            "lengths that restart at each event, use ",
            FROM_GAPS,
            ".",
        )
