"""One cohort's mean function, and its variance from each subject's or cluster's influence."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from agcarry._arrays.builder import Intervals
from agcarry._arrays.sampling import Sampling
from agcarry._arrays.windows import outcome_counts, outcome_events
from agcarry._core.problem import RiskRows
from agcarry._history.ordering import firsts, lasts, run_starts
from agcarry._history.timeline import Timeline
from agcarry._typing import Bools, Floats, Ints


def mean_curve(
    timeline: Timeline, at: Floats | None, outcome: object, kind: str, sampling: Sampling
) -> tuple[pd.DataFrame, int]:
    """Return the table, and the number of independent units behind it."""
    segments, (rows, death) = timeline.segments, observed_rows(timeline, outcome, sampling)
    exposed = (segments.observed if kind == "observed" else segments.at_risk)[segments.observed]
    return until_ended(rows, death, exposed, at, timeline.subjects.exit.max(), timeline.tolerance)


# A row's influence on a curve is a sum of such terms. Each is a function of the step, times a
# factor that changes at the row's start and at its stop: (the one change, the other, the function).
_Term = tuple[Any, Any, Floats]


class _Steps:
    """The rate of events among the ``exposed`` rows, and the chance of no ``death`` so far.

    Position 0 stands for the time before any step. A row covers steps low + 1 to high.
    """

    def __init__(
        self, rows: RiskRows, death: Bools, exposed: Bools, also: Floats, tolerance: float
    ) -> None:
        self._rows, self._death, self._exposed = rows, death, exposed
        self.weight = np.ones(len(rows.stop)) if rows.weight is None else rows.weight
        times = np.unique(np.r_[rows.stop[rows.event | death], also])
        self.times = times[np.diff(times, prepend=-np.inf) > tolerance]
        self.low, self.high = (
            self.times.searchsorted(t + tolerance, "right") for t in (rows.start, rows.stop)
        )
        self.size = len(self.times) + 1
        self.n_exposed, self.at_risk = self._present(exposed, self.high)
        surviving = self._present(np.ones_like(death), self.high - death)[1]
        self.events, deaths = map(self.total, (rows.weighted_events(), self.weight * death))
        self._per_death, self._dying = _ratio(1, surviving), _ratio(deaths, surviving + deaths)
        self._survived = np.cumprod(np.append(1, 1 - self._dying[:-1]))

    def total(self, by_row: np.ndarray) -> Floats:
        return np.bincount(self.high, by_row, self.size).astype(float)

    def _present(self, flags: Bools, last: Ints) -> tuple[Floats, Floats]:
        """Count and weigh the rows at each step. With none, round-off must leave no weight."""
        spans = self.low[flags] + 1, np.maximum(last, self.low)[flags] + 1
        n = _sum_over_spans(*spans, None, self.size)
        if self._rows.weight is None:
            return n, n
        return n, _sum_over_spans(*spans, self.weight[flags], self.size) * (n > 0)

    def mean_events(self) -> tuple[Floats, list[_Term]]:
        rate, per_event = _ratio(self.events, self.at_risk), _ratio(self._survived, self.at_risk)
        expected, exposed, high = np.cumsum(per_event * rate), self._exposed, self.high
        own = self._rows.n_events() * per_event[high] - exposed * expected[high]
        mean, terms = self._while_alive(rate, exposed * expected[self.low], own)
        return mean, [*terms, (exposed, -1.0 * exposed, -expected)]

    def time_alive(self, since: float) -> tuple[Floats, list[_Term]]:
        """The restricted mean survival time."""
        return self._while_alive(np.diff(np.r_[since, since, self.times]), 0.0, 0.0)

    def _while_alive(self, gain: Floats, first: Any, last: Any) -> tuple[Floats, list[_Term]]:
        """Add up what the living gain at each step. ``first`` and ``last`` join the first term.

        Through the deaths, a row's influence on the total at t is a(t) - total(t) b(t), where a
        and b are sums over its death, less what is expected of it.
        """
        total, low, high = np.cumsum(self._survived * gain), self.low, self.high
        a, b = (np.cumsum(x * self._per_death * self._dying) for x in (total, 1))
        died = self._death * self._per_death[high]
        terms = [(first + a[low], last + died * total[high] - a[high], np.ones(self.size))]
        if self._death.any():
            terms += [(b[low], died - b[high], -total), (1.0, -1.0, total * b - a)]
        return total, terms


def until_ended(
    rows: RiskRows, death: Bools, exposed: Bools, at: Floats | None, end: float, tolerance: float
) -> tuple[pd.DataFrame, int]:
    """Add up the rate of events among the ``exposed`` rows, times the chance of no ``death`` yet.

    If every event is also such an ending, this is the Aalen-Johansen estimate of its incidence.
    """
    steps = _Steps(rows, death, exposed, np.r_[end, [] if at is None else at], tolerance)
    (mean, changes), weight = steps.mean_events(), steps.weight
    unit = rows.subject if rows.cluster is None else rows.cluster
    n_units = len(np.unique(unit[firsts(rows.subject)]))
    terms = [(np.c_[weight * a, weight * b].ravel(), of_step) for a, b, of_step in changes]
    variance = _sum_of_squares(np.repeat(unit, 2), np.c_[steps.low, steps.high].ravel(), terms)

    at = steps.times if at is None else at
    line = steps.times.searchsorted(at + tolerance, "right")
    known = np.where(at > end + tolerance, np.nan, 1)

    def since_last(by_step: np.ndarray) -> Floats:
        return np.diff(np.cumsum(by_step)[line], prepend=0)

    table = {
        "time": at,
        "n_at_risk": steps.n_exposed[line].astype(np.int64),
        "events": since_last(steps.total(rows.n_events())).astype(np.int64),
        "deaths": since_last(steps.total(death)).astype(np.int64),
        "mean": mean[line] * known,
        "se": np.sqrt(np.maximum(variance[line], 0)) * (known if n_units > 1 else np.nan),
    }
    if rows.weight is not None:
        table["weighted_at_risk"] = steps.at_risk[line]
        table["weighted_events"] = since_last(steps.events)
    return pd.DataFrame(table), n_units


def chance_interval(chance: Floats, se: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Return the ends of an interval that is symmetric on the log-log scale."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        spread = np.exp(ndtri(1 - alpha / 2) * se / (chance * -np.log(chance)))
        spread[(chance == 0) | (chance == 1)] = 1
        return chance**spread, chance ** (1 / spread)


def by_horizon(
    rows: RiskRows, death: Bools, since: float, horizon: float, tolerance: float
) -> tuple[Floats, Floats]:
    """Return the mean events and the mean time alive by a horizon, and each row's influence."""
    steps = _Steps(rows, death, np.ones_like(death), np.array([horizon]), tolerance)
    k = steps.times.searchsorted(horizon + tolerance, "right")
    curves = steps.mean_events(), steps.time_alive(since)
    influence = [
        sum((a * (steps.low <= k) + b * (steps.high <= k)) * of_step[k] for a, b, of_step in terms)
        for _, terms in curves
    ]
    return np.array([curve[k] for curve, _ in curves]), (np.array(influence) * steps.weight).T


def observed_rows(
    timeline: Timeline, outcome: object, sampling: Sampling
) -> tuple[RiskRows, Bools]:
    """Return the segments under observation, and flag those that end in death."""
    segments, used = timeline.segments, np.flatnonzero(timeline.segments.observed)
    event, count = outcome_events(timeline, outcome), outcome_counts(timeline, outcome)
    rows = RiskRows(segments.subject, segments.start, segments.stop, event, count=count)
    whole = Intervals(rows, timeline.covariates, timeline.subjects.ids, timeline.tolerance, used)
    death = lasts(segments.subject) & timeline.subjects.died[segments.subject]
    return whole.sampled(sampling).take(used), death[used]


def _ratio(top: Any, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(len(bottom)), where=bottom > 0)


def _sum_over_spans(low: Ints, high: Ints, values: Floats | None, size: int) -> Floats:
    """Add each value to the positions from ``low`` up to, but without, ``high``."""
    change = np.bincount(low, values, size + 1) - np.bincount(high, values, size + 1)
    return np.cumsum(change[:size], dtype=float)


def _sum_of_squares(unit: Ints, step: Ints, terms: list[tuple[Floats, Floats]]) -> Floats:
    """Sum, at each step, the squared influence of every unit.

    An influence is a sum of terms, each a factor times a value of the step. A term lists the
    changes of its factor, which befall these units at these steps. Expanding the square avoids a
    matrix of units by times.
    """
    size = len(terms[0][1])
    key = unit * size + step
    order = slice(None) if (np.diff(key) >= 0).all() else np.argsort(key, kind="stable")
    unit, step = unit[order], step[order]
    until = np.where(lasts(unit), size, np.roll(step, -1))
    lasting = np.flatnonzero(until > step)
    first, low, high = run_starts(firsts(unit))[lasting], step[lasting], until[lasting]
    factors = []
    for changes, _ in terms:
        running = np.append(0, np.cumsum(changes[order]))
        factors.append(running[lasting + 1] - running[first])
    total = np.zeros(size)
    for i, j in combinations_with_replacement(range(len(terms)), 2):
        sums = _sum_over_spans(low, high, factors[i] * factors[j], size)
        total += (1 if i == j else 2) * sums * terms[i][1] * terms[j][1]
    return total
