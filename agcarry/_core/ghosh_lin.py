"""The regression of the mean number of events when death ends them, of Ghosh and Lin (2002).

The dead stay among those at risk. One who died at D weighs G(t) / G(D) at time t, where G is the
Kaplan-Meier chance of still being observed. That weight is a factor of the subject times a factor
of the time. The first goes into the offset of one further row, and the second into the baseline,
so the estimating equation is the score of the one likelihood, without a row for each time.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from agcarry._core.baseline import Baseline, Forms
from agcarry._core.baseline_part import Links
from agcarry._core.estimate import Estimate
from agcarry._core.event_times import EventTimes, tally_events
from agcarry._core.free_baseline import FreeBaseline
from agcarry._core.grid import link_matrix
from agcarry._core.likelihood import Likelihood
from agcarry._core.partitions import in_blocks
from agcarry._core.problem import Model, RiskRows, joined
from agcarry._core.sandwich import cluster_sums
from agcarry._core.solver import maximise
from agcarry._errors import DataError, naming
from agcarry._typing import Bools, Floats, Ints

_MOST_WEIGHTS = 20_000_000  # one for each group of censoring and event time


class Censoring:
    """The Kaplan-Meier estimate of staying under observation, in one group of subjects.

    An entry counts as a censoring with the opposite sign. G(t) is then in proportion to the number
    observed over the chance of being alive, with late entry and breaks in observation too. Deaths
    come before any censoring at the same time.
    """

    def __init__(self, rows: RiskRows, died: Bools, tolerance: float) -> None:
        weight = np.ones(len(died)) if rows.weight is None else rows.weight
        goes_on = (np.diff(rows.subject) == 0) & (rows.start[1:] == rows.stop[:-1])
        goes_on &= np.diff(weight) == 0
        first, last = np.append(True, ~goes_on), np.append(~goes_on, True)
        times = np.unique(np.r_[rows.start[first], rows.stop[last]])
        self._times = times[np.diff(times, prepend=-np.inf) > tolerance]
        self._tolerance, size = tolerance, len(self._times)
        self.last_rows, self._weight, self._left = np.flatnonzero(last), weight[last], ~died[last]
        self._enters, self._ends = self._place(rows.start[first]), self._place(rows.stop[last])

        def observed(weights: Floats) -> tuple[Floats, Floats]:
            """Weigh those who are alive at each time, before and after its entries and exits."""
            coming, going, leaving = (
                np.bincount(at, x, size)
                for at, x in (
                    (self._enters, weights),
                    (self._ends, weights),
                    (self._ends, weights * self._left),
                )
            )
            after = np.cumsum(coming - going, dtype=float)
            return after - coming + leaving, after

        before, after = observed(self._weight)
        known = np.min(observed(np.ones(len(self._weight))), axis=0) > 0
        before, after = np.where(known, [before, after], 1.0)
        self._hazard = 1 - after / before
        self._logs = np.append(0, np.cumsum(np.log(after / before)))
        # One subject's influence is divided by those who stay, and themselves.
        moves = np.bincount(np.r_[self._enters, self._ends[self._left]], minlength=size)
        self._share = known / (after + (before - after) / np.maximum(moves, 1))

    def _place(self, times: Floats) -> Ints:
        """Count the times of entry and exit that come before each time."""
        return np.searchsorted(self._times, times - self._tolerance)

    def log_chance(self, times: Floats) -> Floats:
        """Return log G just before each time."""
        return self._logs[self._place(times)]

    def influence(self, times: Floats, changes: Floats) -> Floats:
        """Return what each of ``last_rows`` adds to the score through the estimate of G.

        The ``changes`` up to a time u add up to what the subjects who died by u are expected to
        take from the score after u.
        """
        size = len(self._times)
        places = sparse.csc_array(
            (np.ones(len(times)), self._place(times), np.arange(len(times) + 1)),
            shape=(size + 1, len(times)),
        )
        each = np.cumsum(places @ changes, axis=0)[:size] * self._share[:, None]
        expected = np.cumsum(each * self._hazard[:, None], axis=0)
        seen = each[self._ends] * self._left[:, None] - each[self._enters]
        expected = expected[self._ends - ~self._left] - expected[self._enters]
        return self._weight[:, None] * (seen - expected)


class _AfterDeath(FreeBaseline):
    """A free baseline, followed on the grid by a copy for each group with jumps weighted by G.

    A row after death is linked to copy k by having k times the number of strata added to its own.
    """

    def __init__(self, times: EventTimes, n_strata: int, chances: Floats) -> None:
        super().__init__(times, "breslow")
        self._n_strata, self._length = n_strata, self.n_grid
        self.factors = np.vstack([np.ones(self._length - 1), chances])[:, :, None]
        self.n_grid *= len(self.factors)

    def link(self, stratum: Ints, start: Floats, stop: Floats, events: Ints) -> Links:
        copy, own = np.divmod(stratum, self._n_strata)
        links = super().link(own, start, stop, events)
        return replace(links, point=links.point + self._length * copy[:, None])

    def spread(self, by_parameter: Floats) -> Floats:
        sums = np.zeros((len(self.factors), self._length, by_parameter.shape[1]))
        np.cumsum(self.factors * by_parameter, axis=1, out=sums[:, 1:])
        return sums.reshape(self.n_grid, -1)

    def by_copy(self, by_grid: Floats) -> Floats:
        """Return the share of each copy in ``collect``."""
        ending = by_grid.reshape(len(self.factors), self._length, -1)[:, :0:-1]
        return self.factors * np.cumsum(ending, axis=1)[:, ::-1]

    def collect(self, by_grid: Floats) -> Floats:
        return np.asarray(self.by_copy(by_grid).sum(axis=0))

    def at_events(self, change: Floats) -> Floats:
        return np.pad(change, ((1, self.n_grid - self._length), (0, 0)))


class MeanFit(NamedTuple):
    estimate: Estimate  # its own errors take the events to be independent
    covariance: Floats  # of the coefficients
    times: EventTimes
    jumps: Floats  # of the mean at each of those, where the linear predictor is ``level``
    level: float


@dataclass(frozen=True)
class MeanRows:
    """The rows under observation, flags on those that end in death, and their censoring's group."""

    rows: RiskRows
    died: Bools
    group: Ints


def fit_mean(data: MeanRows, model: Model, threads: int) -> MeanFit:
    rows, tolerance, n_strata = data.rows, model.tolerance, len(model.baselines)
    events, dead = np.flatnonzero(rows.event), np.flatnonzero(data.died)
    tally = tally_events(rows.strata()[events], rows.stop[events], rows.weights_at(events))
    times = EventTimes([tally], tolerance)
    codes, group = np.unique(data.group[dead], return_inverse=True)
    if len(codes) * len(times.time) > _MOST_WEIGHTS:
        raise DataError(
            naming("{censoring_by} makes too many groups for so many event times. ")
            + "Name a covariate with fewer values."
        )
    bare = RiskRows(rows.subject, rows.start, rows.stop, rows.event, weight=rows.weight)
    members = [np.flatnonzero(data.group == code) for code in codes]
    censoring = [Censoring(bare.take(own), data.died[own], tolerance) for own in members]
    chances = np.exp([one.log_chance(times.time) for one in censoring]).reshape(-1, len(times.time))
    part = _AfterDeath(times, n_strata, chances)

    rows = replace(rows, stratum=rows.strata())
    rows = rows if rows.offset is not None else replace(rows, offset=np.zeros(len(rows.stop)))
    whole = joined([rows, _after_death(rows.take(dead), group, censoring, n_strata, times)])
    model = replace(model, baselines=model.baselines * len(part.factors))
    blocks = in_blocks(whole, threads, np.argsort(whole.subject, kind="stable"))
    estimate = Estimate(maximise(Likelihood.of(blocks, model, Baseline(Forms.of(model), [part]))))

    scores, of_dead, jumps, level = _scores(estimate, whole, part)
    after = scores[len(rows.stop) :]
    for k, (one, own) in enumerate(zip(censoring, members, strict=True)):
        when = np.r_[rows.stop[dead[group == k]], times.time]
        scores[own[one.last_rows]] += one.influence(when, -np.r_[after[group == k], of_dead[k]])
    sums = cluster_sums(whole.subject if whole.cluster is None else whole.cluster, scores)[1]
    bread = np.nan_to_num(estimate.covariance)
    covariance = bread @ (sums.T @ sums) @ bread + 0 * estimate.covariance
    return MeanFit(estimate, covariance, times, jumps, level)


def _after_death(
    last: RiskRows, group: Ints, censoring: list[Censoring], n_strata: int, times: EventTimes
) -> RiskRows:
    """Continue the last row of each of the dead past the last event."""
    offset = np.array(last.offset)
    for k, one in enumerate(censoring):
        offset[group == k] -= one.log_chance(last.stop[group == k])
    return replace(
        last,
        start=last.stop,
        stop=np.maximum(last.stop, times.time.max()) + 1,
        event=np.zeros_like(last.event),
        count=None if last.count is None else 0 * last.count,
        stratum=last.strata() + n_strata * (1 + group),
        offset=offset,
    )


def _scores(
    estimate: Estimate, rows: RiskRows, part: _AfterDeath
) -> tuple[Floats, Floats, Floats, float]:
    """Return the rows' score residuals, and by group and time what the dead take from the score.

    Also return the mean's jumps, and the linear predictor to which they apply.
    """
    likelihood, events = estimate.likelihood, np.flatnonzero(rows.event)
    x = np.array(rows.columns, dtype=float).reshape(-1, len(rows.stop)).T - likelihood.centre
    assert rows.offset is not None
    risk = np.exp(x @ estimate.coef + rows.offset - likelihood.offset_centre)
    risk = risk[:, None] if rows.weight is None else (risk * rows.weight)[:, None]
    links = part.link(rows.strata(), rows.start, rows.stop, events)
    exposure = link_matrix(links.point, links.value, part.n_grid)
    sums = part.by_copy(exposure.T @ np.hstack([risk, risk * x]))
    total = sums.sum(axis=0)
    mean, jumps = total[:, 1:] / total[:, :1], part.events[:, None] / total[:, :1]
    expected = exposure @ part.spread(np.hstack([jumps, jumps * mean]))
    scores = risk * (expected[:, 1:] - x * expected[:, :1])
    seen = x[events] - mean[links.event_point[:, 0] - 1]
    scores[events] += rows.weighted_events()[events, None] * seen
    of_dead = jumps * (sums[1:, :, 1:] - mean * sums[1:, :, :1])
    level = float(likelihood.centre @ estimate.coef + likelihood.offset_centre)
    return scores, of_dead, jumps[:, 0], level
