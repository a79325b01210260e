"""The table of subjects, one line per observation period, to follow-up on a numeric clock."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from agcarry._errors import caution, first_few, naming
from agcarry._history import inputs
from agcarry._history.assemble import Periods, take_rows, tolerance_of
from agcarry._history.audit import Ledger
from agcarry._history.inputs import DAY, Times
from agcarry._history.ordering import firsts, lasts, run_starts, sort_order
from agcarry._history.plan import END
from agcarry._history.spans import Spans, fill_holes, recode_subjects, reject_overlaps
from agcarry._history.stand_ins import reject_stand_ins, without_codes_for_alive
from agcarry._history.timeline import Subjects
from agcarry._pooling import anywhere
from agcarry._roundoff import single_tolerance
from agcarry._typing import Bools, Floats, Ints

_ENTRY_AND_DEATH = {"entry_col", "origin_col", "death_col"}
_LIVING = "If they were alive, leave their time of death empty."


@dataclass(frozen=True)
class FollowUp:
    """Who was observed, and when."""

    subjects: Subjects
    periods: Periods
    death: Floats  # by subject; NaN for the living
    tolerance: float
    listed: pd.Index  # every id in the table, with follow-up or not
    code: Ints  # the subject that each listed id became, or -1


@dataclass(frozen=True)
class Lines:
    """The table of subjects as it was read. Each array has an entry for each line."""

    ledger: Ledger
    frame: pd.DataFrame
    covariates: pd.DataFrame
    subject: Ints  # position in listed, or -1
    listed: pd.Index
    died: Bools | None  # where death is a flag
    open_ended: Bools | None  # the exit is a stand-in for "still followed"
    source: Ints | None  # lines from different sources may repeat one period


def read_follow_up(
    lines: Lines,
    times: dict[str, Times],
    names: dict[str, str],
    limits: tuple[Times, Times] | None,
    timed: Callable[[Times], bool],
    *,
    screened: bool,
) -> FollowUp:
    """Check and join the periods. ``times`` holds every time column of both tables, by option.

    ``limits`` bound each line. ``timed`` says whether any episode that begins by these times, one
    for each listed subject, has a time of day.
    """
    ledger, subject, listed = lines.ledger, lines.subject, lines.listed
    entry, exit, death = _bounds(lines, times, names, limits, timed)
    origin = None
    if "origin_col" in times:
        inputs.reject_missing_times(ledger, times["origin_col"], names["origin_col"])
        origin = inputs.per_subject(
            ledger, subject, len(listed), times["origin_col"], names["origin_col"]
        )
    elif inputs.is_dated(entry):
        origin = inputs.earliest(subject, len(listed), entry, ledger.open & (entry < exit))

    rows = np.flatnonzero(ledger.open)
    subject = subject[rows]
    start, stop = (inputs.since(t[rows], origin, subject) for t in (entry, exit))
    died_at = inputs.since(death, origin, np.arange(len(listed)))
    dated = np.isfinite(start)  # false for those whose every period is empty
    tolerance = max(tolerance_of((start[dated], stop[dated])), single_tolerance(times.values()))
    empty = ~(stop > start + tolerance)
    dead = (death[subject] <= entry[rows]) | (died_at[subject] <= start + tolerance)
    for where, reason, remedy in (
        (empty & dead, "died at or before entry", _LIVING),
        (empty, "no time between entry and exit", "Check both times."),
    ):
        # A window leaves out the dead by design.
        if screened or limits is not None:
            ledger.mark(rows[where], "excluded", reason)
        else:
            ledger.exclude(rows[where], reason, remedy)
    spans = Spans(rows, subject, start, stop).still_open(ledger)
    order = sort_order(spans.subject, spans.start, spans.stop)
    spans = Spans(spans.row[order], spans.subject[order], spans.start[order], spans.stop[order])
    copies = inputs.repeats(lines.frame, spans.row, spans.subject, spans.start)
    ledger.mark(spans.row[copies], "duplicate", "an exact copy of another line")
    spans = _without_repeats(lines, spans.select(~copies), planned="exit_col" not in times)
    spans = reject_overlaps(ledger, spans, tolerance)

    spans, old, ids = recode_subjects(spans, listed)
    spans, added = fill_holes(spans, tolerance)
    leaves = spans.stop[lasts(spans.subject)]
    subjects = Subjects(
        ids,
        spans.start[firsts(spans.subject)],
        leaves,
        died_at[old] <= leaves + tolerance,
        None if origin is None else origin[old],
    )
    code = np.full(len(listed) + 1, -1)
    code[old] = np.arange(len(old))
    periods = Periods(spans.subject, spans.start, ~added, take_rows(lines.covariates, spans.row))
    return FollowUp(subjects, periods, died_at[old], tolerance, listed, code)


def _without_repeats(lines: Lines, spans: Spans, *, planned: bool) -> Spans:
    """Keep the first of the lines that give a subject one period, if their sources differ."""
    ledger = lines.ledger
    again = ~firsts(spans.subject)
    again[1:] &= (spans.start[1:] == spans.start[:-1]) & (spans.stop[1:] == spans.stop[:-1])
    if lines.source is not None and (merged := again & firsts(lines.source[spans.row])).any():
        ledger.mark(spans.row[merged], "merged", "repeats a subject and period")
        later, first = spans.row[merged], spans.row[run_starts(~again)[merged]]
        differ = [
            name
            for name, column in lines.covariates.items()
            if not np.array_equal(*pd.factorize(column)[0][[later, first]])
        ]
        if differ:
            ledger.remarks += (f"taken from each subject's first line: {first_few(differ)}",)
        again &= ~merged
    if planned:
        ledger.reject(
            np.isin(lines.subject, spans.subject[again]),
            "lines of one subject disagree",
            "Keep one line for each subject, or give yearly tables one by one.",
        )
    return spans.still_open(ledger)


def _bounds(
    lines: Lines,
    times: dict[str, Times],
    names: dict[str, str],
    limits: tuple[Times, Times] | None,
    timed: Callable[[Times], bool],
) -> tuple[Times, Times, Times]:
    """Return each line's entry and exit, cut at death and the limits, and each subject's death."""
    ledger, subject = lines.ledger, lines.subject
    exit = times.get("exit_col", inputs.no_times(len(subject), times["onset_col"].dtype))
    entry = _entry(ledger, times, names, exit, limits)
    given = exit
    if lines.open_ended is not None:
        exit = np.where(lines.open_ended, inputs.no_times(1, exit.dtype), exit)
    death = _deaths(lines, times, names, entry, exit)
    if "death_col" in times and inputs.is_dated(death):
        moved, until = _to_end_of_day(death, exit, subject)
        last = np.fmin(until, moved[subject])
        last = last if limits is None else np.fmin(last, limits[1])
        live = ledger.open & (entry < last)
        reach = inputs.no_times(len(death), death.dtype)
        np.fmax.at(reach, subject[live], last[live])
        # Records that are left out have no say in this.
        own = [exit, *(times[role] for role in times.keys() & _ENTRY_AND_DEATH)]
        clocked = any(inputs.has_clock_times(dates[live]) for dates in own) or timed(reach)
        if anywhere("times of day", clocked):
            death, exit = moved, until
    exit = np.fmin(exit, death[subject])
    if limits is not None:
        # A flag dates a death by the exit, so the limit cannot stand in for that one.
        needed = np.isnan(exit) & (False if lines.died is None else lines.died)
        outside = (limits[1] <= entry) | (exit <= limits[0]) & ~(death[subject] <= limits[0])
        ledger.mark(outside, "excluded", "not observed in the window")
        entry, exit = np.fmax(entry, limits[0]), np.where(needed, exit, np.fmin(exit, limits[1]))
    if lines.open_ended is not None:
        remedy = inputs.STILL_FOLLOWED + " Or give that day as " + END + "."
        reject_stand_ins(
            ledger, given, lines.open_ended & np.isnan(exit), names["exit_col"], remedy
        )
    inputs.reject_missing_times(ledger, exit, names.get("exit_col"))
    return entry, exit, death[:-1]


def _entry(
    ledger: Ledger,
    times: dict[str, Times],
    names: dict[str, str],
    exit: Times,
    limits: tuple[Times, Times] | None,
) -> Times:
    entry = times.get("entry_col", times.get("origin_col"))
    if entry is None and limits is not None and not np.isnan(limits[0][ledger.open]).any():
        return limits[0]
    if entry is None:
        if inputs.is_dated(exit):
            raise ValueError(
                naming("With dates, give {entry_col} or {origin_col} to say when time starts.")
            )
        entry = np.zeros(len(exit))
    inputs.reject_missing_times(ledger, entry, names.get("entry_col", names.get("origin_col")))
    slack = 0 if inputs.is_dated(exit) else tolerance_of([entry[np.isfinite(entry)]])
    ledger.reject(
        exit < entry - np.array(slack, dtype=(exit - entry).dtype),
        f"{names.get('exit_col')!r} is before entry",
        "Check that the two are in the right order.",
    )
    return entry


def _deaths(
    lines: Lines, times: dict[str, Times], names: dict[str, str], entry: Times, exit: Times
) -> Times:
    """Return each listed subject's death. The extra place is for a missing id, code -1."""
    ledger, n = lines.ledger, len(lines.listed) + 1
    if "death_col" not in times:
        death = inputs.no_times(n, exit.dtype)
        if lines.died is not None:
            flagged = lines.died & ledger.open
            np.fmax.at(death, lines.subject[flagged], exit[flagged])
        return death
    given, name = times["death_col"], names["death_col"]
    if not inputs.is_dated(given):
        if len(given) >= 20 and np.array_equal(given, exit):
            caution(
                f"{name!r} equals the exit of every subject, so all are taken to have died. If it "
                "is the time of death or of censoring, name the column that says which instead."
            )
        given = without_codes_for_alive(ledger, given, (given <= entry) & ~(exit <= entry), name)
    return inputs.per_subject(ledger, lines.subject, n, given, name)


def _to_end_of_day(death: Times, exit: Times, subject: Ints) -> tuple[Times, Times]:
    """Move a death known only by its date to the end of that day.

    An exit on that day is the same fact again: a bare date moves too, and a time of day
    dates the death.
    """
    by_date = death == death.astype("datetime64[D]")
    day = death[subject]
    exit = np.where(by_date[subject] & (exit == day), exit + DAY, exit)
    timed = by_date[subject] & (exit > day) & (exit < day + DAY)
    moved = np.where(by_date, death + DAY, death)
    left = inputs.no_times(len(death), death.dtype)
    np.fmax.at(left, subject[~np.isnat(exit)], exit[~np.isnat(exit)])
    timed &= exit == left[subject]
    moved[subject[timed]] = exit[timed]
    return moved, exit
