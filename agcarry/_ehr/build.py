"""An export and a plan of follow-up to a History whose audit covers every record."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from agcarry._ehr.cautions import check_follow_up, warn_if_recorded_again
from agcarry._ehr.classes import type_words
from agcarry._ehr.deaths import known_by_date
from agcarry._ehr.export import Export, by_person
from agcarry._ehr.follow_up import (
    Spans,
    followed,
    from_first_discharge,
    observed_spans,
    until_death,
)
from agcarry._ehr.screen import (
    Stays,
    screen_encounters,
    screen_people,
    screen_periods,
    settle_untimed_ends,
)
from agcarry._errors import DataError
from agcarry._history.audit import Ledger, flow_text, settle
from agcarry._history.checks import checked
from agcarry._history.episodes import read_episodes
from agcarry._history.history import History
from agcarry._history.inputs import earliest
from agcarry._history.layouts import EpisodeColumns
from agcarry._history.ordering import lasts
from agcarry._history.plan import Plan
from agcarry._history.reading import Reading
from agcarry._history.subjects import audit_never_at_risk
from agcarry._history.untimed import DAY, is_midnight
from agcarry._tables.dates import Stamps
from agcarry._typing import Ints

_ONSET, _CLASS = "onset", "class"
_ENTRY, _EXIT, _DIED = "entry", "exit", "died"


def build_history(
    export: Export, plan: Plan, on_invalid: str, advance: Callable[[], object]
) -> History:
    """``advance`` is called after each of three steps."""
    tables = [export.encounters.records, export.people.records, *export.others]
    tables += [] if export.diagnoses is None else [export.diagnoses]
    position = screen_people(export)
    if export.periods is not None:
        tables.insert(2, export.periods.records)
        screen_periods(export.periods, export, position, (plan.start, plan.stop))
    stays, death = screen_encounters(export, position, plan.same_time)
    ledgers = [records.ledger for records in tables]
    settle(ledgers, on_invalid)
    advance()

    observed = observed_spans(export, plan, position, stays)
    spans, stays, death = _follow(export, plan, observed, stays, death)
    if not len(spans.person):
        raise DataError(f"Nobody has any follow-up.\n{flow_text(ledgers)}")
    seen = check_follow_up(export, plan, spans, death)
    if plan.horizon is None and plan.stop is None:  # the observation periods alone end follow-up
        late = stays.onset > spans.last_moments(len(position))[stays.person]
        remedy = "Check that the observation periods cover the records."
        ledgers[0].exclude(stays.row[late], "begins after follow-up ended", remedy)
    _audit_unused(export, spans, stays, observed, death)
    entry = earliest(spans.person, len(position), spans.start)
    if (only_index := export.encounters.only_index) is not None:
        later = only_index[stays.row] & (stays.onset > entry[stays.person])
        ledgers[0].mark(stays.row[later], "excluded", "its class counts only as the index stay")
    stays = stays.select(ledgers[0].open[stays.row])
    if export.events == "conditions":
        warn_if_recorded_again(stays, plan)
    advance()

    timeline, (outcomes, _) = read_episodes(
        _episodes(export, stays),
        _subjects(export, spans, position, death, entry, stays),
        EpisodeColumns(
            id_col=export.encounters.records.id_col,
            onset_col=_ONSET,
            resolved_col=export.encounters.columns[1],
            type_col=_CLASS,
            entry_col=_ENTRY,
            exit_col=_EXIT,
            death_col=_DIED,
        ),
        Reading(same_time=plan.same_time),
        Plan(recovery=plan.recovery, refractory=plan.refractory),
        screened=True,
    )
    _copy_outcomes(outcomes, ledgers[0], stays.row)
    advance()
    shifted = export.dates_shifted or timeline.dates_shifted
    audit_never_at_risk(timeline, ledgers[1])
    words = type_words(timeline.types, export.classes) if export.events == "encounters" else ()
    timeline = checked(replace(timeline, dates_shifted=shifted, type_words=words), "export", seen)
    return History._from_timeline(timeline, ledgers)


def _follow(
    export: Export, plan: Plan, observed: Spans, stays: Stays, death: Stamps
) -> tuple[Spans, Stays, Stamps]:
    """Settle follow-up, the records' ends and the deaths, by the records that are used alone."""
    n, spans = len(export.ids), observed
    seen = stays.onset < observed.last_moments(n)[stays.person]
    used = settle_untimed_ends(export, stays.select(seen), death, plan.recovery)
    resolved = stays.resolved.copy()
    resolved[seen] = used.resolved
    if plan.horizon is not None:
        spans = from_first_discharge(export, spans, used, plan)
    spans = until_death(export, plan, spans, death)
    if (used.are_plain_dates() | ~(used.onset <= spans.last_moments(n)[used.person])).all():
        # Among plain dates, a death is one more plain date.
        death = np.where(known_by_date(export), export.death, death)
        spans = until_death(export, plan, spans, death)
    export.encounters.records.ledger.note(
        stays.row[resolved > death[stays.person]], "ends after death: cut at death"
    )
    return spans, replace(stays, resolved=resolved), death


def _audit_unused(
    export: Export, spans: Spans, stays: Stays, observed: Spans, death: Stamps
) -> None:
    ledger = export.encounters.records.ledger
    present = followed(spans, len(export.ids))
    ledger.mark(stays.row[~present[stays.person]], "excluded", "the person has no follow-up")
    # Observation runs to the end of its last day, and that midnight is already the next day.
    at = np.flatnonzero(is_midnight(stays.onset))
    stop = by_person(observed.stop, observed.around(stays.person[at], stays.onset[at]))
    ledger.mark(
        stays.row[at[stays.onset[at] == stop]], "excluded", "begins after observation ended"
    )
    if export.periods is not None:
        periods, person = export.periods, export.periods.records.person
        reached = by_person(spans.stop, spans.around(person, periods.stop - DAY // 2**20))
        periods.records.ledger.mark(~(reached > periods.start), "unused", "outside follow-up")
    for records in export.others:
        records.ledger.mark(~present[records.person], "unused", "the person has no follow-up")
        ended = np.zeros(len(present), dtype=bool)
        ended[spans.person[spans.stop == death[spans.person]]] = True
        records.ledger.mark(~ended[records.person], "unused", "outside follow-up")


def _ids(export: Export, person: Ints) -> pd.Categorical:
    return pd.Categorical.from_codes(person, dtype=export.people.records.ledger.ids.dtype)


def _episodes(export: Export, stays: Stays) -> pd.DataFrame:
    encounters = export.encounters
    columns = {
        encounters.records.id_col: _ids(export, stays.person),
        _ONSET: stays.onset,
        export.encounters.columns[1]: stays.resolved,
        _CLASS: encounters.kind[stays.row],
    }
    return pd.DataFrame(columns, index=encounters.records.rows[stays.row], copy=False)


def _subjects(
    export: Export, spans: Spans, position: Ints, death: Stamps, entry: Stamps, stays: Stays
) -> pd.DataFrame:
    row, birth = position[spans.person], export.people.birth
    frame = export.people.covariates.take(row).reset_index(drop=True)
    if (of_stays := export.encounters.covariates) is not None:
        index = _index_stays(export, stays, entry)[spans.person]
        frame = frame.join(of_stays.reindex(index).reset_index(drop=True))
    for name in frame.select_dtypes("category").columns:
        frame[name] = frame[name].cat.remove_unused_categories()
    age = np.maximum((entry[spans.person] - birth[row]) / DAY / 365.25, 0)
    if export.masked_age is not None:
        age = np.where(age > 200, age - 300 + export.masked_age, age)
    frame["age"] = age.round(2)
    frame[export.encounters.records.id_col] = _ids(export, spans.person)
    frame[_ENTRY], frame[_EXIT] = spans.start, spans.stop
    frame[_DIED] = spans.stop == death[spans.person]
    return frame


def _index_stays(export: Export, stays: Stays, entry: Stamps) -> Ints:
    """Find each person's record that ended last, of those that could be the index stay by entry."""
    index, found = export.encounters.index, np.full(len(entry), -1)
    stays = stays.select((stays.onset <= entry[stays.person]) & (index is None or index[stays.row]))
    order = np.lexsort((stays.resolved, stays.person))
    last = order[lasts(stays.person[order])]
    found[stays.person[last]] = stays.row[last]
    return found


def _copy_outcomes(source: Ledger, target: Ledger, rows: Ints) -> None:
    """Record what the History made of each episode against its row in the export."""
    lines = source.frame()
    for _, status, reason, _ in source.counts():
        same = (lines["status"] == status) & (lines["reason"] == reason)
        target.mark(rows[same.to_numpy()], status, reason)
    for note in filter(None, lines["note"].cat.categories):
        target.note(rows[(lines["note"] == note).to_numpy()], note)
