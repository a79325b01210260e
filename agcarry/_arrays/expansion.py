"""A timeline as (start, stop] rows on the study's clock, cut wherever a term changes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from agcarry._arrays.builder import Intervals
from agcarry._arrays.calendar import CELL, Calendar
from agcarry._arrays.causes import OtherWindows, other_counts
from agcarry._arrays.pieces import Pieces
from agcarry._arrays.terms import ON_REQUEST, PriorEvents, Term, with_values
from agcarry._arrays.window_limits import check_fit, check_table
from agcarry._arrays.windows import Windows, outcome_counts, outcome_events, without_events
from agcarry._core.problem import RiskRows, joined
from agcarry._errors import DataError
from agcarry._history.assemble import take_rows
from agcarry._history.ordering import firsts, lasts
from agcarry._history.subset import timeline_with_types
from agcarry._history.timeline import Segments, Timeline
from agcarry._stored import Record
from agcarry._typing import Bools, Floats, Ints

T = TypeVar("T", bound=Term)


@dataclass(frozen=True)
class Expansion(Record):
    """Which terms to work out, and which events to count."""

    terms: tuple[Term, ...] = ()
    outcome: Any = None
    types: tuple[str, ...] | None = None  # as seen in fitting; None for each timeline's own
    watched: Term | None = None  # it is left out, and the rows carry its facts for a score test
    step: float = 0.0  # a row that ends in an event ends half of this early
    index_events: bool = False  # an episode before a subject's time at risk tells of their frailty
    cases_only: bool = False  # rows are for subjects with an event, and their eventless courses too
    most_events: int | None = None  # a subject's rows end at this event, as no later one was kept
    causes: bool = False  # the rows carry the events that the outcome leaves out
    other_windows: OtherWindows | None = None  # and the indicators of these

    def term(self, kind: type[T]) -> T | None:
        return next((term for term in self.terms if isinstance(term, kind)), None)

    @property
    def windows(self) -> Windows | None:
        return self.term(Windows)

    @property
    def names(self) -> list[str]:
        """Name the columns that it can work out."""
        return [name for term in self.needing(PriorEvents.names).terms for name in term.names]

    def needing(self, wanted: Sequence[Any], covariates: Any = ()) -> Self:
        """Add the terms that come on request, if they are wanted and no covariate has the name."""
        asked = (t for t in ON_REQUEST if t.names[0] in wanted and t.names[0] not in covariates)
        return replace(self, terms=(*self.terms, *(t for t in asked if not self.term(type(t)))))

    def own_columns(self, types: tuple[str, ...]) -> list[str]:
        """Name the columns of ``table`` that come before the covariates."""
        typed = ["event_type"] if types else []
        return ["id", "start", "stop", "event", "at_risk", *self.names, *typed]

    def prepared(self, timeline: Timeline) -> Timeline:
        """Return the timeline as the terms should see it."""
        return timeline if self.types is None else timeline_with_types(timeline, self.types)

    def followed(self, timeline: Timeline) -> Bools:
        """Flag the segments that make rows."""
        if self.most_events is None:
            return timeline.segments.at_risk
        return timeline.segments.at_risk & (timeline.prior_events() < self.most_events)

    def unselected(self) -> Self:
        """Return it for subjects who were not recorded as the fitted ones were."""
        return replace(self, cases_only=False, most_events=None)

    def _endings(self, timeline: Timeline) -> tuple[Bools, Ints | None]:
        """Flag the segments that end in an event, and count those if any has several."""
        return outcome_events(timeline, self.outcome), outcome_counts(timeline, self.outcome)

    def pieces(
        self, timeline: Timeline, kept: Bools | None = None
    ) -> tuple[Pieces, dict[str, Any], Ints | None]:
        """Cut all segments, or the ``kept`` ones. Also return the terms' columns and any counts."""
        segments, (event, counts) = timeline.segments, self._endings(timeline)
        times = _to_midpoints(segments, self.step) if self.step else (segments.start, segments.stop)
        whole = Pieces(np.arange(len(event)), *times, event)
        whole = whole if kept is None or kept.all() else whole.take(np.flatnonzero(kept))
        pieces, columns = with_values(self.terms, timeline, whole)
        counts = None if counts is None else counts[pieces.row] * pieces.event
        return pieces, {name: x for own in columns for name, x in own.items()}, counts

    def rough_rows(self, timeline: Timeline) -> Floats:
        """Guess each subject's number of rows, without making them."""
        subjects, steps = timeline.subjects, [term.usual_step for term in self.terms]
        segments = np.bincount(timeline.segments.subject, minlength=len(subjects.ids))
        rows = segments + (subjects.exit - subjects.entry) / min(steps, default=np.inf)
        return rows * (1 + self.cases_only)

    def count_rows(self, timeline: Timeline) -> int:
        timeline = self.prepared(timeline)
        return len(self.pieces(timeline, self.followed(timeline))[0].row)

    def intervals(self, timeline: Timeline, wanted: Sequence[Any]) -> tuple[Intervals, Ints]:
        """Return the time at risk with the wanted columns, and the segment of each row."""
        timeline = self.prepared(timeline)
        check_fit(timeline, self.windows)
        if not self.cases_only:
            return self._intervals(timeline, wanted, self.followed(timeline))
        subject = timeline.segments.subject
        cases = (np.bincount(subject, outcome_events(timeline, self.outcome)) > 0)[subject]
        (first, one), (second, other) = (
            self._intervals(course, wanted, self.followed(course) & cases)
            for course in (without_events(timeline, self.outcome), timeline)
        )
        if second.rows.count is not None:
            first = replace(first, rows=replace(first.rows, count=np.zeros(len(one), np.intp)))
        rows, table = joined([first.rows, second.rows]), pd.concat([first.table, second.table])
        rows = replace(rows, eventless=np.arange(len(table)) < len(one))
        order = np.argsort(rows.subject, kind="stable")
        both = replace(first, rows=rows.take(order), table=take_rows(table, order))
        return both, np.append(one, other)[order]

    def _intervals(
        self, timeline: Timeline, wanted: Sequence[Any], kept: Bools
    ) -> tuple[Intervals, Ints]:
        full = self.needing(wanted, timeline.covariates)
        if self.other_windows:
            full = replace(full, terms=(*full.terms, self.other_windows))
        pieces, columns, count = full.pieces(timeline, kept)
        segment, subject = pieces.row, timeline.segments.subject[pieces.row]
        rows = RiskRows(subject, pieces.start, pieces.stop, pieces.event, count=count)
        rows = replace(rows, slot=columns.pop(CELL, None))
        if self.causes:
            ends = other_counts(timeline, self.outcome)[segment] * lasts(segment)
            names = self.other_windows.names if self.other_windows else ()
            rows = replace(rows, others=np.column_stack([1.0 * ends, *map(columns.pop, names)]))
        if self.watched is not None:
            facts = self.watched.facts(timeline)
            rows = replace(rows, facts=np.stack([fact[segment] for fact in facts], axis=1))
        if (calendar := self.term(Calendar)) and rows.slot is None:  # to look for waves
            rows = replace(rows, origin=-calendar.facts(timeline)[0][segment])
        if self.index_events:
            first = firsts(subject)
            by_event = timeline.segments.episode[segment[first]] >= 0
            rows = replace(rows, index_event=by_event[np.cumsum(first) - 1])

        timeline.refuse_dropped(name for name in wanted if name not in columns)
        # With a name that is not there, all are kept, so that the error can suggest one.
        known = all(name in timeline.covariates or name in columns for name in wanted)
        for name, values in timeline.covariates.items():
            if name not in columns and (name in wanted or not known):
                columns[name] = _gather(values, segment)
        table = pd.DataFrame(columns, pd.RangeIndex(len(segment)), copy=False)
        return Intervals(rows, table, timeline.subjects.ids, timeline.tolerance), segment

    def table(self, timeline: Timeline, at_risk_only: bool = False) -> pd.DataFrame:
        """Return the rows as the transformer gives them to users."""
        timeline = self.prepared(timeline)
        check_table(timeline, self.windows)
        own, segments = self.own_columns(timeline.types), timeline.segments
        if clash := [name for name in own if name in timeline.covariates]:
            raise DataError(
                f"The covariates {clash} have the names of columns that the rows need. "
                "Rename or drop them."
            )
        kept = segments.at_risk if at_risk_only else None
        pieces, columns, count = self.needing(own).pieces(timeline, kept)
        columns = dict.fromkeys(own) | columns
        columns |= {name: _gather(x, pieces.row) for name, x in timeline.covariates.items()}
        columns.update(
            id=_gather(timeline.subjects.ids, segments.subject[pieces.row]),
            start=pieces.start,
            stop=pieces.stop,
            event=(pieces.event if count is None else count).astype(np.int64),
            at_risk=segments.at_risk[pieces.row].astype(np.int64),
        )
        if timeline.types:
            columns["event_type"] = _event_types(timeline, pieces)
        return pd.DataFrame(columns, copy=False)


class WhileObserved(Expansion):
    """Rows for all the time under observation, in or out of risk."""

    def followed(self, timeline: Timeline) -> Bools:
        return timeline.segments.observed


def windowed(windows: Windows | None, outcome: Any, types: tuple[str, ...] | None) -> Expansion:
    """Return the expansion that a transformer makes."""
    return Expansion((windows.of_types(types or ()),) if windows else (), outcome, types)


def _to_midpoints(segments: Segments, step: float) -> tuple[Floats, Floats]:
    """Squeeze the step before each event into its first half, however the segments cut it."""
    begins = firsts(segments.subject) | np.roll(segments.event | ~segments.at_risk, 1)
    spell = np.cumsum(begins) - 1
    opens = np.full(len(spell), np.inf)
    opens[spell[segments.event]] = segments.stop[segments.event] - step
    opens = np.maximum(opens[spell], segments.start[begins][spell])
    start, stop = (x - np.maximum(x - opens, 0) / 2 for x in (segments.start, segments.stop))
    return start, stop


def _gather(values: pd.Series | pd.Index, positions: np.ndarray) -> Any:
    plain = isinstance(values.dtype, np.dtype)
    return (values.to_numpy() if plain else values.array).take(positions)


def _event_types(timeline: Timeline, pieces: Pieces) -> pd.Categorical:
    by_segment = np.full(len(timeline.segments.event), -1, dtype=np.int32)
    labels = timeline.episode_labels(repeats=True)
    by_segment[timeline.segments.event] = labels.codes[timeline.episodes.counted]
    ends = pieces.stop == timeline.segments.stop[pieces.row]
    return pd.Categorical.from_codes(np.where(ends, by_segment[pieces.row], -1), labels.categories)
