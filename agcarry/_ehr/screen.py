"""Check an export's records before follow-up is derived from them.

Faults are rejected; oddities that the format documents are only audited.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agcarry._ehr.deaths import known_by_date, screen_deaths
from agcarry._ehr.export import Encounters, Export, Periods, by_person
from agcarry._ehr.parts import fold_parts
from agcarry._ehr.records import Records
from agcarry._errors import caution, counted, quoted
from agcarry._history.ordering import sort_order
from agcarry._history.plan import END, START
from agcarry._history.untimed import DAY, NO_OFFSET, days, is_midnight, join_by_date, to_end_of_day
from agcarry._tables.dates import Stamps
from agcarry._typing import Bools, Ints


@dataclass(frozen=True)
class Stays:
    """The usable records of events, sorted by person and onset."""

    row: Ints
    person: Ints
    onset: Stamps
    resolved: Stamps
    timed_onset: Bools
    untimed_end: Bools  # it has an end, which has no time of day
    extended: Bools  # that end was moved to the end of its day

    def select(self, keep: Bools) -> "Stays":
        return self if keep.all() else Stays(*(column[keep] for column in vars(self).values()))

    def are_plain_dates(self) -> Bools:
        """Flag the records that have no time of day."""
        return ~self.timed_onset & (self.untimed_end | np.isnat(self.resolved))


def screen_people(export: Export) -> Ints:
    """Return each person's position in the table of people, or -1."""
    people, records = export.people, export.people.records
    ledger = records.ledger
    ledger.reject(records.person < 0, f"{records.id_col!r} is missing", "Fill in the id.")
    records.reject_unreadable()
    records.note_stand_ins()
    rows = np.flatnonzero(ledger.open)
    rows = rows[np.bincount(records.person[rows])[records.person[rows]] > 1]
    facts = people.covariates.iloc[rows].reset_index(drop=True)
    facts.columns = range(facts.shape[1])
    facts["person"] = records.person[rows]
    facts["birth"] = people.birth[rows]
    ledger.mark(rows[facts.duplicated().to_numpy()], "duplicate", "a copy of another record")
    disputed = facts.drop_duplicates()["person"].duplicated(keep=False)
    ledger.reject(
        rows[disputed.index[disputed]],
        "records of one person disagree",
        "Keep one record for each person.",
    )
    position = np.full(len(export.ids), -1)
    position[records.person[ledger.open]] = np.flatnonzero(ledger.open)
    return position


def _screen_ids(records: Records, export: Export, position: Ints) -> None:
    ledger, people = records.ledger, export.people.records
    ledger.reject(records.person < 0, f"{records.id_col!r} is missing", "Fill in the id.")
    listed = np.zeros(len(export.ids) + 1, dtype=bool)
    listed[people.person] = True
    ledger.reject(
        ~listed[records.person],
        f"{records.id_col!r} is not in the {people.name} table",
        "Export all the people, and check that the tables spell ids alike.",
    )
    ledger.mark(position[records.person] < 0, "excluded", "the person's own record is invalid")
    records.reject_unreadable()


def screen_periods(
    periods: Periods, export: Export, position: Ints, window: tuple[Any, Any]
) -> None:
    """A period that is open at one end is closed by the calendar ``window``, if there is one."""
    records, ledger = periods.records, periods.records.ledger
    _screen_ids(records, export, position)
    for name, dates, bound, argument, beyond in zip(
        periods.columns,
        (periods.start, periods.stop),
        window,
        (START, END),
        (np.less, np.greater),
        strict=True,
    ):
        if bound is not None and name in records.stand_ins:
            given = records.stand_ins[name]
            open_ended = beyond(given, bound)
            ledger.note(open_ended, f"{name!r} is a stand-in for a date: the window's is used")
            dates[open_ended] = given[open_ended]  # the window cuts it
        remedy = "Fill in the date, or give " + argument + " to say what the export covers."
        records.reject_stand_ins(name, np.isnat(dates), remedy)
    undated = np.isnat(periods.start) | np.isnat(periods.stop)
    ledger.reject(undated, "a date is missing", "Fill in the period's start and end.")
    ledger.reject(periods.stop <= periods.start, "the end is before the start", "Check both dates.")


def screen_encounters(export: Export, position: Ints, same_time: str) -> tuple[Stays, Stamps]:
    """Return the usable records, and the moment of each person's death."""
    encounters = export.encounters
    ledger, person = encounters.records.ledger, encounters.records.person
    onset, resolved = encounters.onset, encounters.resolved
    _screen_ids(encounters.records, export, position)
    if encounters.vague is not None:
        _screen_vague(encounters, *encounters.vague)
    encounters.records.reject_stand_ins(encounters.columns[0], np.isnat(onset))
    ledger.reject(np.isnat(onset), f"{encounters.columns[0]!r} is missing", "Fill in the time.")
    _reject_before_birth(export, position)
    encounters.records.note_stand_ins()
    local = (onset, resolved)
    if encounters.offsets is not None:
        local = (onset + encounters.offsets[0], resolved + encounters.offsets[1])
    timed_onset, untimed_end = ~is_midnight(local[0]), is_midnight(local[1])
    if encounters.measured is not None:
        untimed_end &= ~(encounters.measured & timed_onset)
    resolved = to_end_of_day(resolved, timed_onset, untimed_end)
    if export.events != "encounters":
        # Most diagnoses are never given an end, and that does not mean that they last.
        endless = np.isnat(resolved)
        unrecorded = endless if encounters.vague is None else endless & ~encounters.vague[1]
        ledger.note(unrecorded & ledger.open, "no end recorded: ends as it begins")
        resolved = np.where(endless, onset, resolved)
        untimed_end |= endless & ~timed_onset
    death = screen_deaths(export, resolved, timed_onset)
    extended = timed_onset & untimed_end
    ledger.note(extended & ledger.open, "ends with no time: lasts that day")
    if encounters.parent is not None:
        first, last = fold_parts(encounters, resolved, keep_types=same_time == "merge")
        onset, timed_onset = onset[first], timed_onset[first]
        resolved, untimed_end, extended = resolved[last], untimed_end[last], extended[last]

    rows = np.flatnonzero(ledger.open)
    if len(rows):
        rows = rows[sort_order(person[rows], days(onset[rows]))]
    columns: tuple[np.ndarray, ...] = (person, onset, resolved, timed_onset, untimed_end, extended)
    return Stays(rows, *(column[rows] for column in columns)), death


def _screen_vague(encounters: Encounters, onset: Bools, end: Bools) -> None:
    ledger, (begins, ends) = encounters.records.ledger, encounters.columns
    if len(rows := ledger.mark(onset, "excluded", "too vague: the day it began is not known")):
        caution(
            f"{begins!r} does not give the day in {counted(len(rows), 'record')}, which cannot be "
            "placed in time and will not count: ",
            quoted(ledger.name(rows)),
            ". Fill in the day to count them.",
        )
    if len(rows := np.flatnonzero(end & ledger.open)):
        ledger.note(rows, "the end is too vague: the first possible day is used")
        caution(
            f"{ends!r} does not give the day in {counted(len(rows), 'record')}, so the first "
            "possible day is used: ",
            quoted(ledger.name(rows)),
            ". Fill in the day if the person was out of risk for longer.",
        )


def _reject_before_birth(export: Export, position: Ints) -> None:
    """A birth may be known only by its year, so only a record over a year earlier is wrong."""
    encounters, birth = export.encounters, export.people.birth
    born = by_person(by_person(birth, position) - 366 * DAY, encounters.records.person)
    encounters.records.ledger.reject(
        encounters.onset < born,
        f"{encounters.columns[0]!r} is before the person's birth",
        "Check both dates.",
    )


def settle_untimed_ends(export: Export, stays: Stays, death: Stamps, recovery: float) -> Stays:
    """Let an end with no time of day reach the records, or the death, of that day."""
    if not stays.untimed_end.any():
        return stays
    offsets = export.encounters.offsets
    resolved = join_by_date(
        stays.person,
        stays.onset,
        stays.resolved,
        stays.timed_onset,
        stays.untimed_end,
        recovery,
        (offsets[0][stays.row], offsets[1][stays.row]) if offsets else (NO_OFFSET, NO_OFFSET),
        stays.extended,
    )
    rows = np.flatnonzero(stays.untimed_end & ~stays.extended)
    if stays.are_plain_dates().all():  # a death known by date then falls at 00:00 too
        rows = rows[~known_by_date(export)[stays.person[rows]]]
    died = death[stays.person[rows]]
    fatal = (resolved[rows] < died) & (died <= stays.resolved[rows] + DAY)
    resolved = resolved.copy()
    resolved[rows[fatal]] = died[fatal]
    return replace(stays, resolved=resolved)
