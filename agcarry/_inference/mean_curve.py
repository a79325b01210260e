"""One cohort's mean function, and its variance from each subject's or cluster's influence."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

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
    segments, rows = timeline.segments, _observed(timeline, outcome, sampling)
    death = (lasts(segments.subject) & timeline.subjects.died[segments.subject])[segments.observed]
    exposed = (segments.observed if kind == "observed" else segments.at_risk)[segments.observed]
    return until_ended(rows, death, exposed, at, timeline.subjects.exit.max(), timeline.tolerance)


def until_ended(
    rows: RiskRows, death: Bools, exposed: Bools, at: Floats | None, end: float, tolerance: float
) -> tuple[pd.DataFrame, int]:
    """Add up the rate of events among the ``exposed`` rows, times the chance of no ``death`` yet.

    If every event is also such an ending, this is the Aalen-Johansen estimate of its incidence.
    """
    weight = np.ones(len(rows.stop)) if rows.weight is None else rows.weight
    # Position 0 stands for the time before any step. A row covers steps low + 1 to high.
    steps = np.unique(np.r_[rows.stop[rows.event | death], end, [] if at is None else at])
    steps = steps[np.diff(steps, prepend=-np.inf) > tolerance]
    low, high = (steps.searchsorted(t + tolerance, "right") for t in (rows.start, rows.stop))
    size = len(steps) + 1

    def present(flags: Bools, last: Ints) -> tuple[Floats, Floats]:
        """Count and weigh the rows at each step. With none, round-off must leave no weight."""
        spans = low[flags] + 1, np.maximum(last, low)[flags] + 1
        n = _sum_over_spans(*spans, None, size)
        return n, n if rows.weight is None else _sum_over_spans(*spans, weight[flags], size) * (
            n > 0
        )

    n_exposed, at_risk = present(exposed, high)
    surviving = present(np.ones_like(death), high - death)[1]
    events, deaths = (np.bincount(high, x, size) for x in (rows.weighted_events(), weight * death))
    rate, dying = _ratio(events, at_risk), _ratio(deaths, surviving + deaths)
    survived = np.cumprod(np.append(1, 1 - dying[:-1]))
    mean = np.cumsum(survived * rate)

    # A row's influence on mean(t) is a(t) - mean(t) b(t), where a and b are sums of these values
    # over its events and death, less what is expected of it.
    per_event, per_death = _ratio(survived, at_risk), _ratio(1, surviving)
    of_events = np.cumsum(per_event * rate)
    of_deaths_a, of_deaths_b = (np.cumsum(x * per_death * dying) for x in (mean, 1))
    died = death * per_death[high]
    # So it is a sum of terms, each a function of time times a factor that changes at its two ends.
    changes: list[tuple[Any, Any, Floats]] = [
        (
            exposed * of_events[low] + of_deaths_a[low],
            rows.n_events() * per_event[high]
            + died * mean[high]
            - (exposed * of_events[high] + of_deaths_a[high]),
            np.ones(size),
        ),
        (exposed, -1.0 * exposed, -of_events),
    ]
    if death.any():
        changes += [
            (of_deaths_b[low], died - of_deaths_b[high], -mean),
            (1.0, -1.0, mean * of_deaths_b - of_deaths_a),
        ]
    unit = rows.subject if rows.cluster is None else rows.cluster
    n_units = len(np.unique(unit[firsts(rows.subject)]))
    terms = [(np.c_[weight * a, weight * b].ravel(), of_step) for a, b, of_step in changes]
    variance = _sum_of_squares(np.repeat(unit, 2), np.c_[low, high].ravel(), terms)

    at = steps if at is None else at
    line = steps.searchsorted(at + tolerance, "right")
    known = np.where(at > end + tolerance, np.nan, 1)

    def since_last(by_step: np.ndarray) -> Floats:
        return np.diff(np.cumsum(by_step)[line], prepend=0)

    table = {
        "time": at,
        "n_at_risk": n_exposed[line].astype(np.int64),
        "events": since_last(np.bincount(high, rows.n_events(), size)).astype(np.int64),
        "deaths": since_last(np.bincount(high, death, size)).astype(np.int64),
        "mean": mean[line] * known,
        "se": np.sqrt(np.maximum(variance[line], 0)) * (known if n_units > 1 else np.nan),
    }
    if rows.weight is not None:
        table |= {"weighted_at_risk": at_risk[line], "weighted_events": since_last(events)}
    return pd.DataFrame(table), n_units


def _observed(timeline: Timeline, outcome: object, sampling: Sampling) -> RiskRows:
    """Return the segments under observation, with their events, weights and clusters."""
    segments, used = timeline.segments, np.flatnonzero(timeline.segments.observed)
    event, count = outcome_events(timeline, outcome), outcome_counts(timeline, outcome)
    rows = RiskRows(segments.subject, segments.start, segments.stop, event, count=count)
    whole = Intervals(rows, timeline.covariates, timeline.subjects.ids, timeline.tolerance, used)
    return whole.sampled(sampling).take(used)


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
