"""The events inside windows, and how many of them are attributable to carryover."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from agcarry._arrays.expansion import Expansion
from agcarry._carryover.first_window import SinceIndex
from agcarry._fits.cohort import Cohort
from agcarry._fits.description import Description
from agcarry._history.timeline import Timeline
from agcarry._output.results import Attributable
from agcarry._typing import Floats, Ints


class WindowEvents(NamedTuple):
    """Those that inform the rate ratio, which those of a first window do not."""

    by_subject: Ints  # of each subject who has any, from the most to the fewest
    patterns: Floats  # (k, terms) the values of the windows' indicators at events
    weights: Floats  # (k,) the events with each pattern, with their case weights
    in_first: Floats  # (terms,) the same of the first window, by indicator
    n_events: float  # inside windows or not

    @classmethod
    def of(cls, model: Description, cohort: Cohort, first: SinceIndex | None = None) -> Self:
        counts, patterns, weights, in_first, n = zip(
            *cohort.timelines.gather(_of_timeline, model, cohort.types, first), strict=True
        )
        by_subject = -np.sort(-np.repeat(*np.hstack(counts)))
        return cls(
            by_subject, np.vstack(patterns), np.hstack(weights), np.sum(in_first, axis=0), sum(n)
        )

    @property
    def top_three_share(self) -> float:
        return float(self.by_subject[:3].sum() / max(self.by_subject.sum(), 1))

    def attributable(self, coef: Floats, covariance: Floats, alpha: float) -> Attributable | None:
        """An event whose rate was multiplied by r would have come anyway with chance 1 / r.

        The interval allows for the error of r, and for that chance. Below 0, events were prevented.
        """
        used = self.patterns.any(axis=0)
        if not (used.any() and np.isfinite(covariance[used][:, used]).all()):
            return None
        patterns, covariance = self.patterns[:, used], covariance[used][:, used]
        chance = np.exp(-patterns @ coef[used])
        observed, anyway = self.weights.sum(), self.weights @ chance
        slope, reach = (self.weights * chance) @ patterns / anyway, ndtri(1 - alpha / 2)
        with np.errstate(over="ignore"):
            by_ratio = anyway * np.expm1(
                np.array([1, -1]) * reach * np.sqrt(slope @ covariance @ slope)
            )
        each = observed / self.by_subject.sum()  # an event's mean weight
        by_chance = reach * np.sqrt(each * self.weights @ (np.minimum(chance, 1) * abs(1 - chance)))
        below, above = np.hypot(by_ratio, by_chance).tolist()
        events = float(observed - anyway)
        return {
            "events": events,
            "lower": events - below,
            "upper": min(events + above, float(observed)),
            "share": events / self.n_events,
            "observed": float(observed),
        }


def _of_timeline(
    timeline: Timeline, model: Description, types: tuple[str, ...], first: SinceIndex | None
) -> tuple[Ints, Floats, Floats, Floats, float]:
    """Sum over a timeline, so that nothing of single subjects leaves a worker."""
    assert model.windows is not None
    expansion = Expansion((), model.outcome, types, watched=model.windows)
    weighted = [model.sampling.weights_col] * (model.sampling.weights_col is not None)
    intervals, segment = expansion.intervals(timeline, weighted)
    ends = intervals.rows.event
    rows = intervals.rows.take(ends)
    weight = rows.n_events() * (
        intervals.table[weighted[0]].to_numpy(float)[ends] if weighted else 1.0
    )
    terms = model.windows.on_rows(rows, timeline.tolerance)
    at_event = terms.event & terms.z.any(axis=1)
    row, z = terms.row[at_event], terms.z[at_event]
    early = first.holds(timeline)[segment[ends][row]] if first else np.zeros(len(row), dtype=bool)
    in_first, row, z = weight[row[early]] @ z[early], row[~early], z[~early]
    each = np.bincount(rows.subject[row], rows.n_events()[row]).astype(np.intp)
    # Few patterns occur, and a code for each is far quicker to sort than the lines themselves.
    _, own, code = np.unique(z @ np.sqrt(np.arange(z.shape[1]) + np.pi), True, True)
    counts = np.stack(np.unique(each[each > 0], return_counts=True))
    return (
        counts,
        z[own],
        np.bincount(code, weight[row]).astype(float),
        in_first,
        float(weight.sum()),
    )
