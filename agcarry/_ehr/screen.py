"""Check an export's records before follow-up is derived from them.

Faults are rejected; oddities that the format documents are only audited.
"""

from dataclasses import dataclass

import numpy as np

from agcarry._ehr.export import DAY, Export, Periods, by_person, is_midnight, latest_by_person
from agcarry._ehr.records import Records
from agcarry._history.ends import with_untimed_ends
from agcarry._history.ordering import sort_order
from agcarry._tables.dates import Stamps
from agcarry._typing import Ints

# No place is more than this behind UTC.
_WESTMOST = DAY // 2
_NESTING = 10


@dataclass(frozen=True)
class Stays:
    """The usable encounters, sorted by person and onset."""

    row: Ints
    person: Ints
    onset: Stamps
    resolved: Stamps


def days(dates: Stamps) -> np.ndarray:
    """Return days since 1970, for the array functions that take numbers."""
    return np.asarray((dates - np.datetime64(0, "us")) / DAY)


def screen_people(export: Export) -> Ints:
    """Return each person's position in the table of people, or -1."""
    people, records = export.people, export.people.records
    ledger = records.ledger
    ledger.reject(records.person < 0, f"{records.id_col!r} is missing", "Fill in the id.")
    records.reject_unreadable()
    rows = np.flatnonzero(ledger.open)
    rows = rows[np.bincount(records.person[rows])[records.person[rows]] > 1]
    facts = people.covariates.iloc[rows].reset_index(drop=True)
    facts.columns = range(facts.shape[1])
    facts["person"] = records.person[rows]
    facts["birth"] = 0 if people.birth is None else people.birth[rows]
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


def screen_periods(periods: Periods, export: Export, position: Ints) -> None:
    ledger = periods.records.ledger
    _screen_ids(periods.records, export, position)
    undated = np.isnat(periods.start) | np.isnat(periods.stop)
    ledger.reject(undated, "a date is missing", "Fill in the period's start and end.")
    ledger.reject(periods.stop <= periods.start, "the end is before the start", "Check both dates.")


def screen_encounters(export: Export, position: Ints) -> tuple[Stays, Stamps]:
    """Return the usable encounters, and the moment of each person's death."""
    encounters = export.encounters
    ledger, person = encounters.records.ledger, encounters.records.person
    onset, resolved = encounters.onset, encounters.resolved
    begins, ends = encounters.columns
    _screen_ids(encounters.records, export, position)
    ledger.reject(np.isnat(onset), f"{begins!r} is missing", "Fill in the time.")
    death = _moment_of_death(export)
    died = by_person(death, person)
    if export.donors is not None:
        odd = (onset > died) | (resolved < onset)
        ledger.mark(export.donors & odd, "excluded", "an organ-donor account at or after death")
    resolved = with_untimed_ends(ledger, onset, resolved)
    ledger.reject(resolved < onset, f"{ends!r} is before {begins!r}", "Check both times.")
    if grace := export.days_after_death:
        soon = (onset > died) & (onset <= died + grace * DAY)
        ledger.mark(soon, "excluded", f"dated within {grace} days after death")
    ledger.reject(onset > died, f"{begins!r} is after the person's death", "Check both times.")
    if encounters.parent is not None:
        _fold_parts(export, encounters.parent, resolved)
    ledger.note((resolved > died) & ledger.open, "ends after death: cut at death")

    rows = np.flatnonzero(ledger.open)
    if len(rows):
        rows = rows[sort_order(person[rows], days(onset[rows]))]
    return Stays(rows, person[rows], onset[rows], resolved[rows]), death


def _moment_of_death(export: Export) -> Stamps:
    encounters, death = export.encounters, export.death
    times = (encounters.onset, encounters.resolved)
    if all((is_midnight(column) | np.isnat(column)).all() for column in times):
        return death
    by_date = is_midnight(death)
    death = np.where(by_date, death + DAY, death)
    if export.utc:
        # The evening of a local date of death is already the next day in UTC.
        person = encounters.records.person
        late = encounters.onset - by_person(death, person)
        rows = np.flatnonzero((late < _WESTMOST) & by_date[person] & encounters.records.ledger.open)
        death = np.fmax(death, latest_by_person(person[rows], len(death), encounters.onset[rows]))
    return death


def _fold_parts(export: Export, parent: Ints, resolved: Stamps) -> None:
    """Merge each encounter into any kept encounter that it is part of, directly or not.

    A part may belong to its whole only administratively. One that lies more than a day from it
    stands alone.
    """
    records, onset = export.encounters.records, export.encounters.onset
    kept = records.ledger.open
    parent = np.append(np.where(records.person[parent] == records.person, parent, -1), -1)
    within, above = np.zeros(len(kept), dtype=bool), parent[:-1]
    for _ in range(_NESTING):
        apart = (onset > resolved[above] + DAY) | (resolved + DAY < onset[above])
        within |= (above >= 0) & kept[above] & ~apart
        above = parent[above]
    # Whatever still has a parent is in a loop of references, and is left to merge by time.
    records.ledger.mark(within & (above < 0), "merged", "part of another encounter")
