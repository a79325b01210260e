"""Warnings about follow-up that the data cannot support."""

import numpy as np

from agcarry._ehr.export import Export, latest_by_person
from agcarry._ehr.follow_up import Spans
from agcarry._ehr.screen import Stays
from agcarry._errors import StatisticalWarning, naming, warn
from agcarry._history.cautions import check_coverage
from agcarry._history.checks import Flaw
from agcarry._history.checks.ends import early_entry, late_exit
from agcarry._history.inputs import earliest
from agcarry._history.ordering import firsts, lasts
from agcarry._history.plan import Plan
from agcarry._history.untimed import DAY
from agcarry._tables.dates import Stamps

_REPEAT_DAYS = 30
_REPEAT_SHARE = 0.1


def check_follow_up(export: Export, plan: Plan, spans: Spans, death: Stamps) -> list[Flaw]:
    """Check follow-up against all the export's records, and not only those that are events."""
    encounters, n = export.encounters, len(export.ids)
    person = encounters.records.person
    last = latest_by_person(person, n, np.fmax(encounters.onset, encounters.resolved))
    final = spans.select(lasts(spans.person))
    alive = final.select(~(death[final.person] <= final.stop))
    at_last = np.abs(alive.stop - last[alive.person]) <= DAY
    flaws = late_exit(at_last.sum(), len(at_last), export.events[:-1])
    if plan.horizon is None:
        flaws += _check_entry(spans, earliest(person, n, encounters.onset))
    elif export.deaths_known_for and plan.horizon > export.deaths_known_for:
        warn(
            f"{export.name} records deaths for only {export.deaths_known_for} days after the last "
            "discharge, so a longer horizon keeps some of the dead at risk.",
            StatisticalWarning,
        )
    return flaws + check_coverage(encounters.onset, spans.start, spans.stop, plan, export.events)


def warn_if_recorded_again(stays: Stays, plan: Plan) -> None:
    """Warn if diagnoses that have no length follow each other closely."""
    if plan.recovery or plan.refractory:
        return
    wait = np.diff(stays.onset)
    again = ~firsts(stays.person)[1:] & (stays.resolved == stays.onset)[:-1]
    n = np.count_nonzero(again & (wait > np.timedelta64(0, "us")) & (wait <= _REPEAT_DAYS * DAY))
    if n > max(_REPEAT_SHARE * len(stays.row), 4):
        warn(
            f"{n:,} of {len(stays.row):,} conditions come within {_REPEAT_DAYS} days of one that "
            "has no length. One illness is often recorded again at each visit, which looks like "
            + naming("carryover. Give {recovery} the number of days that one illness can last."),
            StatisticalWarning,
        )


def _check_entry(spans: Spans, first: Stamps) -> list[Flaw]:
    opening = spans.select(firsts(spans.person))
    remedy = naming("Give {horizon} to start at the first discharge.")
    wait = (first[opening.person] - opening.start) / DAY
    found = int(np.sum((wait > 0) & (wait < 1)))
    return early_entry(found, len(wait), "on the day of the first encounter", remedy)
