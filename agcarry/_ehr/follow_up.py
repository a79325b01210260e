"""When each person is followed: observation periods, a calendar window, a horizon, death."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agcarry._ehr.export import Export, Periods, latest_by_person
from agcarry._ehr.screen import Stays
from agcarry._errors import DataError, spelled
from agcarry._history.inputs import earliest
from agcarry._history.ordering import firsts, latest, run_starts, running_max, sort_order
from agcarry._history.plan import Plan, after_horizon, discharges
from agcarry._history.untimed import days
from agcarry._tables.dates import Stamps
from agcarry._typing import Bools, Ints

_BEGINNING, _END = np.datetime64("0001-01-01", "us"), np.datetime64("9999-12-31", "us")


def _discharge(export: Export) -> str:
    return "discharge" if export.events == "encounters" else "end of an episode"


@dataclass(frozen=True)
class Spans:
    """Follow-up, sorted by person and time; one person's spans do not overlap."""

    person: Ints
    start: Stamps
    stop: Stamps

    def cut(self, start: Any, stop: Any) -> "Spans":
        """Keep what lies between two moments, each given once or per span. NaT cuts nothing."""
        start, stop = np.fmax(self.start, start), np.fmin(self.stop, stop)
        return replace(self, start=start, stop=stop).select(start < stop)

    def select(self, keep: Bools) -> "Spans":
        return Spans(self.person[keep], self.start[keep], self.stop[keep])

    def last_moments(self, n: int) -> Stamps:
        """Return when each person's last span ends, or NaT."""
        return latest_by_person(self.person, n, self.stop)

    def around(self, person: Ints, moment: Stamps) -> Ints:
        """Find the person's latest span that has begun by each moment, or -1."""
        return latest(self.person, days(self.start), person, days(moment))


def require_follow_up(export: Export, plan: Plan) -> None:
    """Refuse to invent follow-up that neither the export nor the user has defined."""
    if export.periods is not None or plan.horizon or not (plan.start is None or plan.stop is None):
        return
    onset = export.encounters.onset
    onset = onset[~np.isnat(onset)].astype("datetime64[D]")
    dates = f" Its {export.events} run from {onset.min()} to {onset.max()}." if len(onset) else ""
    raise DataError(
        "This export does not say how long each person was followed, and ending "
        "at the last encounter would bias the result. Give "
        + spelled("horizon=N", "--horizon N")
        + f" to follow each person for N days from their first {_discharge(export)}, or "
        + spelled("both start and end", "--from DATE --to DATE")
        + f" for a calendar window.{dates}"
    )


def observed_spans(export: Export, plan: Plan, position: Ints, stays: Stays) -> Spans:
    """Return the time in which the export would have recorded an encounter."""
    ledger, people = export.people.records.ledger, export.people
    if export.periods is not None:
        spans = _joined(export.periods)
        _exclude_absent(export, spans, "no observation period", "Export everybody's periods.")
    else:
        person = np.flatnonzero(position >= 0)
        seen = earliest(stays.person, len(position), stays.onset)
        birth = people.birth[position[person]]
        # A birth known only roughly must not fall after the person's first encounter.
        born = np.where(np.isnat(birth), _BEGINNING, np.fmin(birth, seen[person]))
        spans = Spans(person, born, np.full(len(person), _END))
    start = _BEGINNING if plan.start is None else plan.start
    spans = spans.cut(start, _END if plan.stop is None else plan.stop)
    reason = "born after the window" if export.periods is None else "not observed in the window"
    _exclude_absent(export, spans, reason)
    described = plan.describe(export.periods is not None, end=_discharge(export))
    ledger.remarks += (f"follow-up: {described}",)
    return spans


def _joined(periods: Periods) -> Spans:
    """Join periods that overlap or touch, as the CDM says they should have been."""
    ledger, person = periods.records.ledger, periods.records.person
    rows = np.flatnonzero(ledger.open)
    if len(rows):
        rows = rows[sort_order(person[rows], days(periods.start[rows]))]
    person, start, stop = person[rows], periods.start[rows], periods.stop[rows]
    reach = running_max(person, days(stop))
    head = firsts(person) | (days(start) > np.roll(reach, 1))
    ledger.mark(rows[~head], "merged", "overlaps or touches another period")
    end = stop.copy()
    np.maximum.at(end.view(np.int64), run_starts(head), stop.view(np.int64))
    return Spans(person[head], start[head], end[head])


def _exclude_absent(export: Export, spans: Spans, reason: str, remedy: str = "") -> None:
    """A rule that nobody asked for has a remedy, and warns if it excludes a large share."""
    records = export.people.records
    absent = ~followed(spans, len(export.ids))[records.person]
    if remedy:
        records.ledger.exclude(absent, reason, remedy)
    else:
        records.ledger.mark(absent, "excluded", reason)


def followed(spans: Spans, n: int) -> Bools:
    """Flag the person codes that have follow-up; code -1 has none."""
    return np.bincount(spans.person, minlength=n + 1) > 0


def from_first_discharge(export: Export, spans: Spans, stays: Stays, plan: Plan) -> Spans:
    """Start each person at the end of their first episode that ends under observation."""
    assert plan.horizon is not None
    among = None if (index := export.encounters.index) is None else index[stays.row]
    person, ends = discharges(stays.person, stays.onset, stays.resolved, plan, among)
    span = spans.around(person, ends)
    inside = ends < np.append(spans.stop, _BEGINNING)[span]
    entry = earliest(person[inside], len(export.ids), ends[inside])
    spans = spans.select(~np.isnat(entry[spans.person]))
    lacking = _discharge(export) if index is None else "discharge in the index classes"
    _exclude_absent(export, spans, f"no {lacking} to follow from")
    entry = entry[spans.person]
    return spans.cut(entry, after_horizon(entry, plan))


def until_death(export: Export, plan: Plan, spans: Spans, death: Stamps) -> Spans:
    # Many may have died before a window that the user chose, or during the stay that begins it.
    remedy = "" if plan.horizon or plan.start is not None else "Check the dates of death."
    spans = spans.cut(_BEGINNING, death[spans.person])
    _exclude_absent(export, spans, "died at or before entry", remedy)
    return spans
