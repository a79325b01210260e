"""What every format is mapped onto."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from agcarry._ehr.records import Records, categories
from agcarry._tables.dates import Stamps
from agcarry._typing import Bools, Ints

CONCEPT = "concept"
CODE_SYSTEMS = ("icd9", "icd10", "snomed", CONCEPT, "source")
# SNOMED CT's code for death certification, which Synthea writes as an encounter.
DEATH_CERTIFICATE = "308646001"
CERTIFICATE_REASON = "a death certificate, not care"
_SEX = {"f": "female", "8532": "female", "m": "male", "8507": "male"}
_SEX |= {name: name for name in ("female", "male", "other")}


@dataclass(frozen=True)
class Encounters:
    """The records that are events: encounters, or else conditions or procedures."""

    records: Records
    onset: Stamps
    resolved: Stamps
    kind: pd.Categorical  # the class, or the code
    columns: tuple[str, str]  # the export's names for onset and resolved
    parent: Ints | None = None  # the position of the encounter that this is part of, or -1
    fatal: Bools | None = None  # the stay ended in death
    measured: Bools | None = None  # the end comes from a length, so 00:00 is a real time
    offsets: tuple[np.ndarray, np.ndarray] | None = None  # local time less UTC, at either end
    vague: tuple[Bools, Bools] | None = None  # the onset, or the end, is not known to the day
    index: Bools | None = None  # it can be the index stay; None if all can
    only_index: Bools | None = None  # and it cannot be an event
    covariates: pd.DataFrame | None = None  # each subject gets those of their index stay


@dataclass(frozen=True)
class Coded:
    """Codes of one system, each of which describes one of the events."""

    system: str  # one of CODE_SYSTEMS, or "" if it is not known
    code: pa.ChunkedArray
    event: Ints  # the position of that record, or -1
    primary: Bools
    row: Ints  # the position in ``table``
    table: Records | None = None  # the diagnoses, unless the events hold the codes themselves

    def select(self, keep: Bools, system: str) -> "Coded":
        """Keep some of the codes, which are of the given system."""
        code = self.code.filter(pa.array(keep))
        return Coded(system, code, self.event[keep], self.primary[keep], self.row[keep], self.table)


def own_codes(system: str, code: pa.ChunkedArray, primary: Bools | bool = False) -> Coded:
    """Describe a column that has one code for each event."""
    rows = np.arange(len(code))
    return Coded(system, code, rows, np.broadcast_to(primary, len(rows)), rows)


@dataclass(frozen=True)
class People:
    records: Records
    covariates: pd.DataFrame
    birth: Stamps  # gives the covariate "age"


@dataclass(frozen=True)
class Periods:
    """Observation periods, each to the end of its last day."""

    records: Records
    start: Stamps
    stop: Stamps
    columns: tuple[str, str]


@dataclass(frozen=True)
class Classes:
    """What a format says about its classes."""

    names: Mapping[str, str] = field(default_factory=dict)  # code -> a word for it, or ""
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # a word -> its codes
    optional: tuple[str, ...] = ()  # left out unless asked for
    routine: tuple[str, ...] = ()  # scheduled visits and check-ups, in any letter case


@dataclass(frozen=True)
class Export:
    name: str
    ids: pd.Index  # by person code
    encounters: Encounters
    people: People
    death: Stamps  # by person code; midnight stands for a bare date
    classes: Classes
    periods: Periods | None = None
    others: tuple[Records, ...] = ()  # further tables for the audit
    events: str = "encounters"  # what ``encounters`` holds
    codes: tuple[Coded, ...] = ()
    diagnoses: Records | None = None  # the table that gives encounters their codes
    death_by_date: Bools | None = None  # by person code, where midnight does not tell
    utc: bool = False  # times are UTC, while a bare date is local
    days_after_death: int = 0  # records this soon after death are documented as normal
    donors: Bools | None = None  # encounters that may be organ-donor accounts
    masked_age: float | None = None  # the true age of those made to look 300 years old
    deaths_known_for: int | None = None  # days after the last discharge
    dates_shifted: bool = False  # the format moves each person's dates


def sexes(text: pa.ChunkedArray) -> pd.DataFrame:
    """Reduce each format's codes to female, male, other and unknown."""
    given = categories(text)
    words = [_SEX.get(code.casefold(), "unknown") for code in given.categories]
    levels = ["female", "male", "other", "unknown"]
    return pd.DataFrame({"sex": pd.Categorical(words, categories=levels)[given.codes]})


def latest_by_person(person: Ints, n: int, dates: Stamps) -> Stamps:
    """Return each person's latest date, or NaT."""
    ticks = np.full(n + 1, np.iinfo(np.int64).min)  # NaT; the extra place takes code -1
    np.maximum.at(ticks, person, dates.view(np.int64))
    return ticks[:n].view(dates.dtype)


def by_person(values: Stamps, person: Ints) -> Stamps:
    """Look up a date for each record; NaT for a record with no id."""
    return np.append(values, np.datetime64("NaT", "us"))[person]


def or_else(preferred: Stamps, fallback: Stamps) -> Stamps:
    return np.where(np.isnat(preferred), fallback, preferred)
