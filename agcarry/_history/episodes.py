"""Records of episodes, and a table of subjects, to a Timeline."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import DataError, naming
from agcarry._history import inputs, stand_ins
from agcarry._history.assemble import tolerance_of
from agcarry._history.audit import Ledger, settle
from agcarry._history.codes import is_flag, read_deaths, refuse_codes_as_times
from agcarry._history.ends import LIFETIME, close_open_ends, settled_ends, warn_of_hidden_records
from agcarry._history.follow_up import FollowUp, Lines, read_follow_up
from agcarry._history.inputs import Times
from agcarry._history.labels import code_ids, match_ids
from agcarry._history.layouts import EpisodeColumns
from agcarry._history.ordering import firsts, lasts, latest
from agcarry._history.plan import Plan, after_horizon, as_numbers, first_discharges, window
from agcarry._history.reading import Reading
from agcarry._history.records import SortedRecords, lay_out
from agcarry._history.timeline import Timeline
from agcarry._history.untimed import lasting
from agcarry._pooling import everywhere
from agcarry._roundoff import single_tolerance
from agcarry._tables.dates import STAMP
from agcarry._tables.text import IF_MISSING
from agcarry._typing import Bools, Floats, Ints

_OF_SUBJECTS = ("entry", "exit", "death", "origin")


def read_episodes(
    episodes: pd.DataFrame,
    subjects: pd.DataFrame,
    named: EpisodeColumns,
    reading: Reading,
    plan: Plan,
    *,
    death_values: Any = None,
    idle: Bools | None = None,
    source: Ints | None = None,
    screened: bool = False,
) -> tuple[Timeline, tuple[Ledger, Ledger]]:
    """Check, merge and lay out the records. The options are those of ``History.from_episodes``.

    ``idle`` flags the records that are out of risk and no event. ``source`` says which table each
    subject's line came from. With ``screened``, the caller has settled all doubtful values.
    """
    id_col, on_invalid = named.id_col, reading.on_invalid
    of_episodes = {"onset_col": named.onset_col, "resolved_col": named.resolved_col}
    of_subjects = {f"{role}_col": getattr(named, f"{role}_col") for role in _OF_SUBJECTS}
    used = inputs.require_columns(subjects, "the subjects", id_col=id_col, **of_subjects)
    records = Ledger("episodes", episodes[id_col], "event")
    ledger = Ledger("subjects", subjects[id_col])
    subject, ids = code_ids(ledger.ids)
    inputs.reject_missing_ids(ledger, subject)
    died = _death_flags(ledger, subjects, of_subjects, death_values)
    if died is not None:
        of_subjects["death_col"] = None

    columns = {role: (records, episodes[c]) for role, c in of_episodes.items() if c is not None}
    columns |= {role: (ledger, subjects[c]) for role, c in of_subjects.items() if c is not None}
    names = {role: column.name for role, (_, column) in columns.items()}
    times, open_ended = reading.clock(columns), None
    if (
        plan.has_window
        and not plan.in_numbers
        and all(np.isnan(column).all() for column in times.values())
    ):
        times = {role: inputs.no_times(len(column), STAMP) for role, column in times.items()}
    if not screened:
        times, open_ended = inputs.screen_times(columns, times)
    if named.length_col is not None:
        names["resolved_col"] = named.length_col
        lengths = _read_lengths(records, episodes[named.length_col], times["onset_col"], reading)
        times["resolved_col"] = times["onset_col"] + lengths
    typed = records.open if idle is None else records.open & ~idle
    kind, levels = inputs.read_types(records, episodes, named.type_col, typed)
    listed = _screen_records(records, ids, times, names)
    covariates = inputs.other_columns(subjects, used)
    lines = Lines(ledger, subjects, covariates, subject, ids, died, open_ended, source)
    follow_up = read_follow_up(
        lines,
        times,
        names,
        _limits(lines, records, listed, times, plan),
        partial(_any_timed, records, listed, times),
        screened=screened,
    )
    if not len(follow_up.subjects.ids):
        settle([records, ledger], on_invalid)
        raise inputs.nobody_left(ledger)

    owner = follow_up.code[listed]
    onset = _exclude_outside(records, follow_up, owner, times, names, plan, screened=screened)
    if "resolved_col" in times and not screened:
        ends = times["onset_col"], times["resolved_col"]
        times["resolved_col"] = settled_ends(records.open, owner, *ends, plan.recovery)
    valid = _valid_records(records, follow_up, owner, onset, times, names, kind, idle)
    del times, onset, listed, owner
    settle([records, ledger], on_invalid)
    timeline = lay_out(
        records,
        valid,
        levels,
        follow_up.subjects,
        follow_up.periods,
        tolerance=follow_up.tolerance,
        plan=plan,
        same_time=reading.same_time,
    )
    return timeline, (records, ledger)


def _read_lengths(ledger: Ledger, column: pd.Series, onset: Times, reading: Reading) -> Times:
    """Return lengths that can be added to the onsets. Beside dates they are days."""
    lengths = reading.clock({"length_col": (ledger, column)})["length_col"]
    if inputs.is_dated(lengths):
        raise DataError(
            f"Column {column.name!r} holds dates. " + naming("Give it as {resolved_col}.")
        )
    stand_ins.warn_of_codes(ledger, lengths, column.name)
    ledger.reject(lengths < 0, f"{column.name!r} is negative", "Correct it. " + IF_MISSING)
    if not inputs.is_dated(onset):
        return lengths
    return lasting(np.minimum(lengths, 2 * LIFETIME))


def _death_flags(
    ledger: Ledger, subjects: pd.DataFrame, names: dict[str, str | None], values: Any
) -> Bools | None:
    """Return who died at exit, unless the column of deaths says when."""
    if names["death_col"] is None:
        if values is not None:
            raise ValueError(
                naming("{death_values} needs {death_col}, the column that holds them.")
            )
        return None
    column = subjects[names["death_col"]]
    exit = None if names["exit_col"] is None else subjects[names["exit_col"]]
    flag = values is not None or is_flag(column)
    if values is None:
        refuse_codes_as_times(column, exit, flag=flag)
    if flag and exit is None:
        raise DataError(
            f"Column {column.name!r} says whether a subject died, but with no exit column nothing "
            + naming("says when. Give the time of death as {death_col}.")
        )
    return read_deaths(ledger, column, values) if flag else None


def _screen_records(
    ledger: Ledger, ids: pd.Index, times: dict[str, Times], names: dict[str, str]
) -> Ints:
    """Reject the records that no follow-up could use, and find each one's id among ``ids``."""
    listed = match_ids(ledger.ids, ids)
    inputs.reject_blank_ids(ledger, listed)
    ledger.reject(
        listed < 0,
        f"{ledger.ids.name!r} has no follow-up in the subjects table",
        "Add those subjects, and check that both tables spell ids alike.",
    )
    onset = times["onset_col"]
    inputs.reject_missing_times(ledger, onset, names["onset_col"])
    if "resolved_col" not in times:
        return listed
    if not inputs.is_dated(onset):
        onset = onset - max(tolerance_of([onset[ledger.open]]), single_tolerance(times.values()))
    elif (times["resolved_col"] < onset).any():
        day = onset.astype("datetime64[D]")
        untimed = (times["resolved_col"] == day) & (day < onset)
        ledger.note(untimed & ledger.open, "ends the same day, with no time")
        onset = np.where(untimed, day, onset)
    ledger.reject(
        times["resolved_col"] < onset,
        f"{names['resolved_col']!r} is before {names['onset_col']!r}",
        "Check that the two are in the right order. "
        + naming("If it holds the lengths of the episodes, give it as {length_col}."),
    )
    return listed


def _limits(
    lines: Lines, records: Ledger, listed: Ints, times: dict[str, Times], plan: Plan
) -> tuple[Times, Times] | None:
    """Return the stretch to which the plan confines each line."""
    onset = times["onset_col"]
    if plan.horizon is None:
        like = inputs.no_times(len(lines.subject), onset.dtype)
        return window(plan, like) if plan.has_window else None
    live = records.open & ~(onset >= window(plan, onset)[1])
    resolved = onset[live]
    if "resolved_col" in times:
        resolved = settled_ends(live, listed, onset, times["resolved_col"], plan.recovery)[live]
    if everywhere("no discharges", np.isnan(resolved).all()):
        resolved = onset[live]
    n = len(lines.listed) + 1
    observed = partial(_is_observed, lines, times, plan)
    start = first_discharges(n, listed[live], onset[live], resolved, plan, observed)
    stop = np.fmin(after_horizon(start, plan), window(plan, start)[1])
    lines.ledger.mark(np.isnan(start)[lines.subject], "excluded", "no discharge to follow from")
    return start[lines.subject], stop[lines.subject]


def _is_observed(
    lines: Lines, times: dict[str, Times], plan: Plan, subject: Ints, at: Times
) -> Bools:
    """Say whether each time lies in the plan's window, and in any period that the table gives."""
    start, stop = window(plan, at)
    inside: Bools = ~(at < start) & ~(at >= stop)
    none = inputs.no_times(len(lines.subject), at.dtype)
    entry, exit = times.get("entry_col", times.get("origin_col", none)), times.get("exit_col", none)
    if entry is none and exit is none:
        return inside
    rows = np.flatnonzero(lines.ledger.open)
    begins = np.nan_to_num(as_numbers(entry[rows]), nan=-np.finfo(float).max)
    order = np.lexsort((begins, lines.subject[rows]))
    line = np.append(rows[order], -1)[
        latest(lines.subject[rows[order]], begins[order], subject, as_numbers(at))
    ]
    return inside & (line >= 0) & ~(at >= exit[line])


def _any_timed(records: Ledger, listed: Ints, times: dict[str, Times], reach: Times) -> bool:
    used = records.open & (times["onset_col"] <= reach[listed])
    roles = times.keys() & {"onset_col", "resolved_col"}
    return any(inputs.has_clock_times(times[role][used]) for role in roles)


def _exclude_outside(
    ledger: Ledger,
    follow_up: FollowUp,
    subject: Ints,
    times: dict[str, Times],
    names: dict[str, str],
    plan: Plan,
    *,
    screened: bool,
) -> Floats:
    """Settle the records that no follow-up holds, and return all onsets on the History's clock."""
    given = times["onset_col"]
    ledger.mark(subject < 0, "excluded", "the subject has no usable follow-up")
    subjects, tolerance = follow_up.subjects, follow_up.tolerance
    onset = inputs.since(given, subjects.origin, subject)
    ledger.reject(
        onset > follow_up.death[subject] + tolerance,
        f"{names['onset_col']!r} is after the subject's death",
        "Check both times.",
    )
    late, reason = onset > subjects.exit[subject] + tolerance, "begins after follow-up ended"
    if screened or plan.has_window or plan.horizon:  # then they are left out by design
        late = late if plan.stop is None or plan.in_numbers else late | (given >= plan.stop)
        ledger.mark(late, "excluded", reason)
    else:
        remedy = "Check that onsets and exits share a unit and a time 0, or leave those out."
        # Records often run on past the end of a study.
        ledger.exclude(late, reason, remedy, share=0.5)
    return onset


def _valid_records(
    ledger: Ledger,
    follow_up: FollowUp,
    subject: Ints,
    onset: Floats,
    times: dict[str, Times],
    names: dict[str, str],
    kind: Ints,
    idle: Bools | None,
) -> SortedRecords:
    subjects, tolerance = follow_up.subjects, follow_up.tolerance
    if "resolved_col" not in times:
        return SortedRecords.of(np.flatnonzero(ledger.open), subject, onset, onset, kind, idle)

    resolved = inputs.since(times["resolved_col"], subjects.origin, subject)
    dated = inputs.is_dated(times["onset_col"])
    resolved, endless = close_open_ends(
        ledger, onset, resolved, subjects.exit[subject], names["resolved_col"], dated=dated
    )
    valid = SortedRecords.of(np.flatnonzero(ledger.open), subject, onset, resolved, kind, idle)
    if len(valid.row) and endless.any():
        last = valid.onset[lasts(valid.subject)][np.cumsum(firsts(valid.subject)) - 1]
        later = last > valid.onset + tolerance
        warn_of_hidden_records(ledger, endless, valid.row, later, names["resolved_col"])
    return valid
