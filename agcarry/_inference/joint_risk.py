"""Each subject's chance of an event, and of death, soon, under the joint model."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agcarry._arrays.builder import Intervals
from agcarry._arrays.calendar import CELL, Cells
from agcarry._arrays.death import OUT_OF_RISK, OutOfRisk
from agcarry._arrays.pieces import Pieces
from agcarry._arrays.readers import RowReader
from agcarry._arrays.terms import PriorEvents, with_values
from agcarry._arrays.windows import Windows
from agcarry._core.estimate import Estimate
from agcarry._core.frailty.nodes import OnNodes, multipliers
from agcarry._core.problem import RiskRows
from agcarry._errors import naming
from agcarry._fits.joint_estimate import JointEstimate
from agcarry._history.assemble import take_rows
from agcarry._history.timeline import Timeline
from agcarry._inference.baseline_tables import natural_times, spans
from agcarry._inference.cells import Layout, cell_of
from agcarry._inference.event_probability import (
    BEYOND,
    LATEST_VALUES,
    checked_horizon,
    extended,
    latest_episode,
    moments,
    predicted,
    standing,
)
from agcarry._inference.future_paths import Courses, Cumulative, EpisodeLengths, Future
from agcarry._inference.lines import assumptions, steady
from agcarry._inference.support import support_start
from agcarry._simulation.replicates import modelled_episodes
from agcarry._stored import Record
from agcarry._typing import Bools, Floats, Ints

_BATCH = 128  # subjects whose courses are followed at once
_POSTERIORS = 1 << 14  # subjects whose frailties are in memory at once
_ENDINGS = 16  # quantiles of the end of an episode that is still running
_FINE = 4096  # pieces in which a parametric baseline is taken as constant

Both = tuple[RowReader, RowReader]  # the readers of events and of death


@dataclass(frozen=True)
class UsualCourse(Record):
    """What the fitted data say of the events to come, besides their rate."""

    lengths: EpisodeLengths
    most_events: int  # of a fitted subject; a predicted course's n_prior rises no further

    @classmethod
    def of(cls, timeline: Timeline, outcome: Any, weights: Floats | None) -> "UsualCourse":
        codes = outcome and tuple(map(timeline.types.index, outcome))
        lengths = EpisodeLengths.of(timeline, modelled_episodes(timeline, codes), weights)
        return cls(
            lengths, int(np.bincount(timeline.segments.subject, timeline.event_counts()).max())
        )


class _Past(NamedTuple):
    """What was seen and expected so far, by cell, with a column for events and one for death."""

    cells: Layout
    n: Floats
    r: Floats

    def given(self, estimate: JointEstimate, who: Ints, cell: Ints) -> OnNodes:
        """Return the frailty of some subjects, in a cell that is no earlier than their last."""
        lowest = np.minimum(self.cells.lowest[who], cell)
        wanted = Layout(lowest, cell - lowest + 1)
        owner, number = who[wanted.owners], wanted.numbers
        position = number - self.cells.lowest[owner]
        seen = ((position >= 0) & (position < self.cells.counts[owner]))[:, None]
        place = np.where(seen[:, 0], self.cells.place(owner, number), 0)
        n, r = (np.where(seen, x[place], 0.0) for x in (self.n, self.r))
        return estimate.frailty.given(n, r, estimate.theta, wanted.counts).take(wanted.lasts)


def joint_risks(
    fitted: JointEstimate,
    readers: Both,
    usual: UsualCourse,
    timeline: Timeline,
    horizon: float,
    at: Any,
    smooth: Estimate | None = None,
) -> pd.DataFrame:
    horizon = checked_horizon(horizon)
    _refuse_unknown_futures(readers)
    starts = [support_start(fitted, part.first_time) for part in fitted.parts]
    predict = partial(_chances, readers, usual, timeline, horizon, starts)
    return predicted(predict, fitted, fitted.labels.first_time, moments(timeline, at), smooth)


def _chances(
    readers: Both,
    usual: UsualCourse,
    timeline: Timeline,
    horizon: float,
    starts: list[Floats],
    estimate: JointEstimate,
    reach: Floats,
    now: Floats,
) -> pd.DataFrame:
    ids = timeline.subjects.ids
    status, segment = standing(timeline, now)
    followed = np.isin(status, ("at risk", "out of risk"))
    so_far = extended(timeline, np.where(followed, now, np.nan), segment, 0.0)[0]
    past, unknown = _past(estimate, readers, so_far, starts)
    events = np.bincount(so_far.segments.subject, so_far.event_counts(), len(ids))
    values, who = np.full((3, len(ids)), np.nan), np.flatnonzero(followed)
    if len(who):
        table = take_rows(timeline.covariates, segment[who]).assign(n_prior=events[who])
        days = timeline.entry_days()
        ends, origin = (now[who], now[who] + horizon), None if days is None else days[who]
        future = steady(table.set_axis(ids[who]), *ends, origin, timeline.tolerance)
        outlook = _Outlook(estimate, readers, usual, future, timeline.subjects.entry[who], reach)
        unknown[who] |= outlook.beyond
        values[0, who] = outlook.mean_frailties(past, who)
        values[1:, who] = outlook.chances(timeline, who, past)
    status[unknown], values[1:, unknown] = BEYOND, np.nan
    n, r = (np.bincount(past.cells.owners, x[:, 0], len(ids)) for x in (past.n, past.r))
    found = pd.DataFrame(
        {"events": pd.array(n.astype(np.int64)), "expected": r}
        | dict(zip(("frailty", "probability", "death_probability"), values, strict=True)),
        index=ids.rename("id"),
    )
    found.loc[~followed] = np.nan
    found.insert(0, "time", now)
    found.insert(1, "status", status)
    stated = [LATEST_VALUES, "Episodes last as long as they did in the fitted data."]
    if np.isfinite(estimate.drift_time_scale):
        stated.append("Over the horizon, the frailty is taken to be what it will be half way.")
    terms = (term for reader in readers for term in reader.terms)
    found.attrs["assumptions"] = assumptions(estimate, terms, *stated)
    return found


def _refuse_unknown_futures(readers: Both) -> None:
    """Of the terms that depend on the events to come, only those that a course has can be had."""
    for reader in readers:
        for term in reader.terms:
            if strata := [name for name in term.names if name in reader.labels.strata.names]:
                raise ValueError(
                    f"The joint model cannot predict with strata by {strata[0]!r}, which changes "
                    "in the time to come. Put it in the formula instead."
                )
            if isinstance(term, Windows) and term.by_type:
                raise ValueError(
                    naming("The joint model cannot predict with {by_type=True}, since it does not ")
                    + "say of which type the next event will be. Fit one window for all types."
                )
            if not (term.known_in_advance or isinstance(term, Windows | PriorEvents | OutOfRisk)):
                raise ValueError(
                    f"The joint model cannot predict with {term.names[0]!r}, since it cannot tell "
                    "how further events would change that. Leave it out."
                )


def _past(
    estimate: JointEstimate, readers: Both, past: Timeline, starts: list[Floats]
) -> tuple[_Past, Bools]:
    """Add up what was seen and expected so far, and flag histories that begin too early."""
    size, parts = len(past.subjects.ids), {}
    for part, some in enumerate((past.segments.at_risk, past.segments.observed)):
        if some.any():
            parts[part] = readers[part].from_timeline(past, None)[0]
    whole = parts.get(1, spans(np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0)))
    cells, early = Layout.of(size, whole.subject, cell_of(whole)), np.zeros(size, dtype=bool)
    n, r = np.zeros((2, cells.size, 2))
    for part, rows in parts.items():
        place = cells.place(rows.subject, cell_of(rows))
        if part == 0:  # nobody has died yet
            n[:, 0] = rows.events_by_slot(place, cells.size)
        rows = estimate.placed(part, replace(rows, event=np.zeros_like(rows.event), count=None))
        r[:, part] = cells.total(place, estimate.expected(rows))
        early[rows.subject[rows.start < starts[part][rows.strata()]]] = True
    return _Past(cells, n, r), early


class _Outlook:
    """The ``future`` of some subjects, whose covariates stay as they are."""

    def __init__(
        self,
        estimate: JointEstimate,
        readers: Both,
        usual: UsualCourse,
        future: Timeline,
        entry: Floats,
        reach: Floats,
    ) -> None:
        self._estimate, self._usual = estimate, usual
        self._future = replace(future, subjects=replace(future.subjects, entry=entry))
        self._now, self._end = future.subjects.entry, future.subjects.exit
        self._windows = [reader.expansion and reader.expansion.windows for reader in readers]
        windows = [one for one in self._windows if one]
        self._edges = np.unique([edge for one in windows for edge in one.edges])
        self._window_from = windows[0].window_from if windows else "return"
        own = [(k, t) for k, one in enumerate(readers) for t in one.terms if t.known_in_advance]
        self._cells = next((term for _, term in own if isinstance(term, Cells)), None)
        own = [(part, term) for part, term in own if not isinstance(term, Cells)]
        self._periods, columns = with_values([t for _, t in own], future, self._until(self._end))
        self._tables = [take_rows(future.covariates, self._periods.row) for _ in readers]
        for (part, _), made in zip(own, columns, strict=True):
            self._tables[part] = self._tables[part].assign(**made)
        first = np.searchsorted(self._periods.row, np.arange(len(self._now)))
        self._strata = [self._rows(part, 0, 0, 0).strata()[first] for part in (0, 1)]
        self.beyond = self._end > np.minimum(*(reach[s] for s in self._strata))

    def _until(self, stop: Floats) -> Pieces:
        return Pieces(np.arange(len(stop)), self._now, stop, np.zeros(len(stop), dtype=bool))

    def _cell_at(self, times: Floats) -> Ints:
        """Return the cell that each subject is in just after a time."""
        if self._cells is None:
            return np.zeros(len(times), dtype=np.intp)
        instant = replace(self._until(times), start=times)
        return with_values([self._cells], self._future, instant)[1][0][CELL]

    def mean_frailties(self, past: _Past, who: Ints) -> Floats:
        cell = self._cell_at(self._now)
        parts = (slice(first, first + _POSTERIORS) for first in range(0, len(who), _POSTERIORS))
        return np.concatenate([past.given(self._estimate, who[k], cell[k]).mean() for k in parts])

    def _rows(self, part: int, state: int, out: int, count: int) -> RiskRows:
        """Return a row for each period in a band of the window, after some further events."""
        labels, table, periods = self._estimate.parts[part], self._tables[part], self._periods
        most = np.maximum(table["n_prior"], self._usual.most_events)
        columns = {
            OUT_OF_RISK: out,
            "n_prior": np.minimum(table["n_prior"] + count, most).astype(int),
        }
        if windows := self._windows[part]:
            edge = np.append(0, self._edges)[state]
            bands = zip(windows.names, windows.bands(), strict=True)
            columns |= {name: int(low < edge <= high) for name, (low, high) in bands}
        rows = RiskRows(periods.row, periods.start, periods.stop, periods.event)
        ids = self._future.subjects.ids
        lines = Intervals(rows, table.assign(**columns), ids, labels.tolerance)
        return self._estimate.placed(part, lines.encoded(labels.design, labels.strata))

    def _risks(self, count: int) -> tuple[Floats, Floats]:
        def by_state(part: int, out: int) -> Floats:
            states = range(len(self._edges) + 1)
            return np.transpose(
                [self._estimate.risk(self._rows(part, s, out, count)) for s in states]
            )

        return by_state(0, 0), np.stack([by_state(1, 0), by_state(1, 1)], axis=1)

    def _baselines(self) -> tuple[Cumulative, Floats]:
        """Return the baselines at the centre of the covariates, and each stratum's shift."""
        estimate, low, high = self._estimate, self._now.min(), self._end.max()
        likelihood, forms = estimate.likelihood, estimate.likelihood.model.baselines
        steps = forms[0] == "semiparametric"
        inside = natural_times(estimate, estimate.labels)
        if not steps:
            cuts = [cut for form in forms if not isinstance(form, str) for cut in form]
            inside = np.append(np.linspace(low, high, _FINE), cuts)
        times = np.unique(np.r_[low, inside[(inside > low) & (inside < high)], high])
        strata = np.arange(len(forms))
        rows = spans(np.repeat(strata, len(times)), np.array(low), np.tile(times, len(strata)))
        centre = tuple(np.broadcast_to(x, len(rows.stop)) for x in likelihood.centre)
        rows = replace(
            rows, columns=centre, offset=np.full(len(rows.stop), likelihood.offset_centre)
        )
        values = estimate.expected(rows).reshape(len(strata), -1)
        values = np.maximum.accumulate(
            values + (np.cumsum(values[:, -1]) - values[:, -1])[:, None], 1
        )
        shifts = 2 * (high - low) * strata
        axis = (times + shifts[:, None]).ravel()
        return Cumulative(axis, values.ravel(), steps, likelihood.model.tolerance), shifts

    def _courses(self, timeline: Timeline, who: Ints, future: Future, shifts: Floats) -> Courses:
        """Start a course for each subject, or several if their episode has yet to end."""
        episodes, tolerance = timeline.episodes, timeline.tolerance
        time = np.full(len(timeline.subjects.ids), -np.inf)
        time[who] = self._now
        latest = latest_episode(timeline, time)[0][who]
        times = (episodes.onset, episodes.resolved, episodes.returned)
        onset, resolved, back = (np.append(x, -np.inf)[latest] for x in times)
        running = resolved > self._now + tolerance
        line = np.repeat(np.arange(len(who)), np.where(running, _ENDINGS, 1))
        onset, resolved, back, running = onset[line], resolved[line], back[line], running[line]
        # Its recorded end may be the day of death, so it must not inform the prediction.
        shares = (np.arange(running.sum()) % _ENDINGS + 0.5) / _ENDINGS
        lengths = future.lengths.at(shares, (self._now[line] - onset)[running] + tolerance)
        resolved[running], back[running] = (onset[running] + x for x in lengths)
        opened = {"return": back, "resolution": resolved, "onset": onset}[self._window_from]
        ends, on_axis = (self._now[line], self._end[line]), (shifts[s[line]] for s in self._strata)
        return Courses(line, *ends, back, opened, *on_axis)

    def chances(self, timeline: Timeline, who: Ints, past: _Past) -> Floats:
        """Return the chances of an event and of death, where the baselines reach far enough."""
        estimate, (baselines, shifts), risks = self._estimate, self._baselines(), cache(self._risks)
        counts = any("n_prior" in part.design.variables for part in estimate.parts)
        future = Future(
            baselines,
            self._edges,
            self._window_from,
            self._usual.lengths,
            risks if counts else lambda count: risks(0),
            self._periods,
        )
        courses = self._courses(timeline, who, future, shifts)
        courses = courses.take(~self.beyond[courses.subject])
        found, cell = (
            np.empty((2, len(courses.subject))),
            self._cell_at((self._now + self._end) / 2),
        )
        size = max(1, _BATCH // (1 + future.changes.shape[1] // 8))
        for first in range(0, len(courses.subject), size):
            batch = courses.take(some := slice(first, first + size))
            given = past.given(estimate, who[batch.subject], cell[batch.subject])
            v, on_death = np.exp(given.logs[0]), multipliers(given.logs[1])
            found[:, some] = future.chances(batch, v, on_death, given.chances())
        each = np.maximum(np.bincount(courses.subject, minlength=len(who)), 1)
        return np.array([np.bincount(courses.subject, x, len(who)) for x in found]) / each
