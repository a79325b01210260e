"""Data given to a fit after the fact, turned into rows as its own data were."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from agcarry._arrays.builder import Covariates, Intervals, Labels, encode
from agcarry._arrays.causes import OF_OTHERS
from agcarry._arrays.death import PARTS, stacked
from agcarry._arrays.expansion import Expansion, windowed
from agcarry._arrays.fingerprint import RowFingerprint
from agcarry._arrays.from_gaps import GapDesign, gap_intervals
from agcarry._arrays.from_rows import RowColumns, table_intervals
from agcarry._arrays.gaps import GapRows, gap_rows
from agcarry._arrays.missing import complete_rows, complete_timeline, lacking
from agcarry._arrays.over_time import cut_over_time
from agcarry._arrays.reference import (
    default_reference,
    reference_columns,
    reference_offset,
    stated_reference,
)
from agcarry._arrays.row_errors import RowErrors
from agcarry._arrays.sampling import Sampling
from agcarry._arrays.terms import PriorEvents, StudyTime, Term
from agcarry._arrays.windows import Windows
from agcarry._core.problem import RiskRows
from agcarry._errors import naming
from agcarry._history.history import History, as_history
from agcarry._history.ordering import firsts, latest, run_starts
from agcarry._history.read_back import is_expanded, window_columns
from agcarry._history.subset import select_subjects
from agcarry._history.timeline import Timeline
from agcarry._stored import Record
from agcarry._tables.columns import as_frame
from agcarry._tables.events import parse_events
from agcarry._typing import Bools, Floats, Ints

_STANDARD = RowColumns()


@dataclass(frozen=True)
class GivenRows:
    """The rows at risk, by subject and time, and where each stands in what the user gave.

    For a joint fit the rows are those of both parts, and the rest is of the part to be checked.
    """

    rows: RiskRows
    labels: Labels
    ids: pd.Index  # one a subject
    index: pd.Index  # of a result with a line for every row, at risk or not
    position: Ints  # of each row at risk in that index; pieces of one row share one
    returned: Floats  # the latest return to risk, on the rows' clock; -inf before any episode
    prior: Ints | None = None  # the subject's events so far, where the rows do not show that
    part: Bools | None = None  # flags the part's rows; None for all
    first_coef: int = 0  # the part's

    @property
    def own(self) -> Bools:
        return np.ones(len(self.position), dtype=bool) if self.part is None else self.part

    @property
    def coefs(self) -> slice:
        return slice(self.first_coef, self.first_coef + len(self.labels.design.names))

    def events_before(self) -> Ints:
        if self.prior is not None:
            return self.prior
        events = self.rows.n_events()
        before: Ints = np.cumsum(events) - events
        return before - before[run_starts(firsts(self.rows.subject))]


def _needed(labels: Labels) -> list[str]:
    return [*labels.design.variables, *labels.strata.names, *labels.sampling.columns]


def _encode_lines(labels: Labels, frame: pd.DataFrame) -> tuple[Covariates, Ints]:
    errors = RowErrors(frame.index.take)
    covariates, stratum = encode(labels.design, labels.strata, frame, None, errors)
    return covariates, np.zeros(len(frame), dtype=np.intp) if stratum is None else stratum


@dataclass(frozen=True)
class RowReader(Record):
    """For a fit to (start, stop] rows on the study's clock."""

    labels: Labels
    names: RowColumns = _STANDARD
    expansion: Expansion | None = None  # where the fit made its own rows
    fingerprint: RowFingerprint | None = None  # where the rows came as a table in memory
    counts: bool | None = None  # as in table_intervals

    @property
    def terms(self) -> tuple[Term, ...]:
        """All that the fit works out for itself."""
        own = self.expansion.terms if self.expansion else ()
        edges = self.labels.design.edges
        return own if edges is None else (*own, StudyTime(edges))

    @property
    def covariates(self) -> list[str]:
        """Name the columns of the data that the fit needs."""
        return [*_needed(self.labels), *(name for term in self.terms for name in term.reads)]

    def given_rows(self, data: Any) -> GivenRows:
        """Read the fitted data. A subject who lacks a value cannot have been in the fit."""
        if isinstance(data, History):
            absent = list(lacking(data._timeline, self.covariates).values())
            return self.of_timeline(data._timeline, self.labels.sampling, absent)
        frame = complete_rows(self._table(data), self.names.id_col, _needed(self.labels))
        return self._of_table(frame, self.labels.sampling, self._others(frame))

    def _others(self, frame: pd.DataFrame) -> Floats | None:
        """Read the events that the outcome leaves out from the transformer's rows, if need be."""
        if not (self.expansion and self.expansion.causes):
            return None
        windows = self.expansion.other_windows
        names = [name.removesuffix(OF_OTHERS) for name in (windows.names if windows else ())]
        if not {"event_type", "event", *names} <= {*frame.columns}:
            raise TypeError("This fit uses the other types of event too. Give it the History.")
        others = frame["event_type"].notna() & (frame["event"] == 0)
        return np.column_stack([others, frame[names]]).astype(float)

    def new_rows(self, data: Any) -> GivenRows:
        """Read other subjects, who need no clusters."""
        sampling = replace(self.labels.sampling, cluster_col=None)
        if isinstance(data, History):
            return self.of_timeline(data._timeline, sampling, [])
        return self._of_table(self._table(data), sampling)

    def _table(self, data: Any) -> pd.DataFrame:
        own = self.expansion or Expansion()
        in_tables = all(isinstance(term, Windows | PriorEvents) for term in own.terms)
        if own.step or own.index_events or own != own.unselected() or not in_tables:
            raise TypeError("This fit cut its own rows, which a table lacks. Give a History.")
        return as_frame(data, what="rows")

    def _of_table(
        self, frame: pd.DataFrame, sampling: Sampling, others: Floats | None = None
    ) -> GivenRows:
        intervals = table_intervals(frame, self.names, self.counts)
        intervals = replace(intervals, rows=replace(intervals.rows, others=others))
        order = np.arange(len(frame)) if intervals.order is None else intervals.order
        (rows, parent), returned = (
            self._encoded(intervals, sampling),
            _returns(frame, order, intervals),
        )
        order = order[parent]
        ids = pd.Index(frame[self.names.id_col].take(order[firsts(rows.subject)]), name="id")
        return GivenRows(rows, self.labels, ids, frame.index, order, returned[parent])

    def _encoded(self, intervals: Intervals, sampling: Sampling) -> tuple[RiskRows, Ints]:
        design, strata = self.labels.design, self.labels.strata
        pieces, parent = cut_over_time(intervals, design, [*strata.names, *sampling.columns])
        return pieces.encoded(design, strata, sampling), parent

    def rows(
        self, timeline: Timeline, expansion: Expansion, sampling: Sampling | None = None
    ) -> tuple[RiskRows, Ints]:
        """Return the rows at risk, and the segment that each lies in."""
        labels = replace(self.labels, sampling=sampling or Sampling())
        intervals, segment = expansion.intervals(timeline, _needed(labels))
        rows, parent = self._encoded(intervals, labels.sampling)
        return rows, segment[parent]

    def of_timeline(
        self, whole: Timeline, sampling: Sampling, absent: list[Bools], *, named: bool = False
    ) -> GivenRows:
        """Read a timeline without the ``absent`` subjects.

        A result's lines are the rows that a transformer with the fit's windows makes, and have its
        index. Without windows, or if they are to be ``named``, they have ids and times instead.
        """
        if (expansion := self.expansion) is None:
            raise TypeError("This model was fitted to rows, so give it rows, not a History.")
        keep = ~np.any([np.zeros(len(whole.subjects.ids), dtype=bool), *absent], axis=0)
        timeline = select_subjects(whole, keep) if absent else whole
        rows, segment = self.rows(timeline, expansion, sampling)
        shown = replace(expansion, terms=(expansion.windows,) if expansion.windows else (), step=0)
        lines = shown.pieces(shown.prepared(whole))[0]
        owner = whole.segments.subject[lines.row]
        index = pd.RangeIndex(len(owner))
        if named or not expansion.windows:
            ends = [whole.subjects.ids[owner], lines.start, lines.stop]
            index = pd.MultiIndex.from_arrays(ends, names=["id", "start", "stop"])
        if absent:
            index, lines = index[keep[owner]], lines.take(np.flatnonzero(keep[owner]))
        position = latest(np.cumsum(firsts(lines.row)) - 1, lines.start, segment, rows.start)
        episodes = expansion.prepared(timeline).episodes
        returned = np.append(episodes.returned, -np.inf)[timeline.segments.episode[segment]]
        if rows.eventless is not None:
            own = np.append(episodes.counted, False)[timeline.segments.episode[segment]]
            returned[rows.eventless & own] = -np.inf
        ids = timeline.subjects.ids[rows.subject[firsts(rows.subject)]].rename("id")
        given = GivenRows(rows, self.labels, ids, index, position, returned)
        return replace(given, prior=timeline.prior_events()[segment]) if named else given

    def profiles(self, frame: pd.DataFrame) -> tuple[Covariates, Ints]:
        """Evaluate the formula and the strata on each line."""
        return _encode_lines(self.labels, frame)

    def at_reference(self, reference: Any) -> tuple[dict[str, Any], Covariates]:
        """State every variable's value, and evaluate the formula there once for each stratum."""
        design, strata = self.labels.design, self.labels.strata
        if design.timed:
            raise ValueError(
                naming("With tt() the rate ratio at a {reference} changes with time. Leave it ")
                + "out, or use predict_cumulative_hazard."
            )
        defaults = {k: v for k, v in default_reference(design).items() if k not in strata.names}
        stated = stated_reference(design, defaults, reference)
        frame = pd.DataFrame(stated, index=range(len(strata)))
        if strata.labels is not None:
            for level, name in enumerate(strata.names):
                frame[name] = strata.labels.get_level_values(level)
        columns = reference_columns(design, frame, stated)
        return stated, Covariates(columns, reference_offset(design, frame, stated))

    def from_timeline(self, timeline: Timeline, given: Expansion | None) -> tuple[RiskRows, Ints]:
        """Return the rows at risk, and the segment that each lies in."""
        if self.expansion is not None and given is not None:
            raise ValueError("This fit knows its own windows. Leave transformer out.")
        return self.rows(timeline, (self.expansion or self._checked(given, timeline)).unselected())

    def _checked(self, given: Expansion | None, timeline: Timeline) -> Expansion:
        """Return a transformer's expansion, if it can have made the fitted rows."""
        if given is None:
            needed = (name for name in _needed(self.labels) if name not in timeline.covariates)
            if (windows := any(name.startswith("carryover") for name in needed)) or timeline.types:
                unknown = "how long its windows last" if windows else "which event types it counted"
                raise ValueError(
                    f"The fit saw only rows, so it does not know {unknown}. Pass transformer=, the "
                    "CountingProcessTransformer that made them."
                )
            return Expansion()
        types = timeline.types if given.types is None else given.types
        fingerprint = self.fingerprint
        if given.windows and fingerprint:
            column = fingerprint.contradicts(given.windows, given.outcome, types)
            if column is not None:
                raise ValueError(
                    f"That transformer cannot have made the fitted rows: it would fill {column!r} "
                    "otherwise. Pass the transformer that did, with the same delta, window_from "
                    "and outcome."
                )
        return windowed(given.windows, given.outcome, types)


def _returns(frame: pd.DataFrame, order: Ints, intervals: Intervals) -> Floats:
    """A subject returns at the start of their first row at risk after an episode."""
    rows = intervals.rows.take(order)
    ends, first = rows.event, firsts(rows.subject)
    opens = np.zeros(len(order), dtype=bool)
    if is_expanded(frame):
        if "event_type" in frame:  # an event that is not the outcome is still an episode
            ends = ends | frame["event_type"].notna().to_numpy()[order]
        for name in window_columns(frame):  # an index admission shows only in the indicators
            opens |= parse_events(frame[name].take(order))
    opens = np.where(first, opens, np.roll(ends, 1))
    since = run_starts(first | opens)
    return np.where(opens[since], rows.start[since], -np.inf)


def joint_rows(readers: tuple[RowReader, RowReader], timeline: Timeline, part: str) -> GivenRows:
    """Read the fitted data of a joint fit, given the readers of events and of death."""
    events, death = readers
    needed = [*events.covariates, *death.covariates]
    absent = list(lacking(timeline, needed, death.covariates).values())
    both = [one.of_timeline(timeline, one.labels.sampling, absent, named=True) for one in readers]
    both[0] = replace(both[0], prior=None)  # with an outcome, only those events count
    rows, order = stacked(both[0].rows, both[1].rows, len(events.labels.strata))
    chosen = both[k := PARTS.index(part)]
    own = np.repeat([k == 0, k == 1], [len(one.position) for one in both])[order]
    line = np.where(own, order - k * len(both[0].position), 0)
    return replace(
        chosen,
        rows=rows.take(order),
        ids=both[1].ids,
        position=chosen.position[line],
        returned=np.where(own, chosen.returned[line], -np.inf),
        prior=chosen.events_before()[line],
        part=own,
        first_coef=k * len(events.labels.design.names),
    )


@dataclass(frozen=True)
class GapReader(Record):
    """For a fit on the gap clock."""

    labels: Labels
    design: GapDesign  # that of the labels
    outcome: Any
    first_from: str
    gaps: GapRows  # the fitted ones, with any weights, for the hazard table

    def _rows(self, timeline: Timeline, sampling: Sampling) -> tuple[RiskRows, GapRows]:
        gaps = gap_rows(timeline, pool_from=None, outcome=self.outcome, first_from=self.first_from)
        intervals = gap_intervals(timeline, gaps, [*self.design.variables, *sampling.columns])
        return intervals.encoded(self.design, self.labels.strata, sampling), gaps

    @property
    def terms(self) -> tuple[Term, ...]:
        return ()

    def given_rows(self, data: Any) -> GivenRows:
        timeline = complete_timeline(as_history(data)._timeline, _needed(self.labels))
        rows, gaps = self._rows(timeline, self.labels.sampling)
        ids = timeline.subjects.ids.rename("id")
        index = pd.MultiIndex.from_arrays(
            [ids[rows.subject], gaps.number, rows.start, rows.stop],
            names=["id", "gap_number", "start", "stop"],
        )
        later = (timeline.segments.episode[gaps.segment] >= 0) | (gaps.number > 1)
        owners = ids[rows.subject[firsts(rows.subject)]]
        returned = np.where(later, 0.0, -np.inf)
        return GivenRows(rows, self.labels, owners, index, np.arange(len(index)), returned)

    def profiles(self, frame: pd.DataFrame) -> tuple[Covariates, Ints]:
        """Evaluate the formula on each line, in the gap that its ``gap_number`` names."""
        return _encode_lines(self.labels, self.design.with_gaps(frame))

    def at_reference(self, reference: Any) -> tuple[dict[str, Any], Covariates]:
        """State every variable's value, and evaluate the formula there once for each gap."""
        return self.design.at_reference(reference)

    def from_timeline(self, timeline: Timeline, given: Expansion | None) -> tuple[RiskRows, Ints]:
        """Return the rows at risk, and the segment that each lies in."""
        if given is not None:
            raise ValueError("A gap-time model has no windows. Leave transformer out.")
        rows, gaps = self._rows(timeline, Sampling())
        return rows, gaps.segment


Reader = RowReader | GapReader
