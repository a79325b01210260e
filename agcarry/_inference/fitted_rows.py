"""The fitted rows at the maximum: the sums that every check is made of, each in O(rows)."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from agcarry._core.block import Block
from agcarry._core.counts import Counts
from agcarry._core.covariates import as_dense, inner, standardised
from agcarry._core.estimate import Estimate
from agcarry._core.grid import link_matrix
from agcarry._core.partitions import InProcess
from agcarry._core.problem import RiskRows
from agcarry._core.score import AddedTerms, Score, score_test
from agcarry._core.solver import maximise
from agcarry._errors import DataError, counted, first_few
from agcarry._history.ordering import firsts
from agcarry._inference.model_tests import report_trouble
from agcarry._typing import Floats


def _refuse(difference: str) -> DataError:
    return DataError(
        f"These are not the data that the model was fitted to: {difference}. A check needs the "
        "same data, in any order."
    )


def _scale(counts: Counts) -> tuple[float, ...]:
    return counts.weighted_subjects, counts.weighted_events, counts.typical_weight, counts.n_units


class FittedRows:
    """Rows in the core's units. Arrays "by parameter" have a line for each of the baseline's.

    Nothing here has the case weights in it, except the sums of ``over_risk_sets`` and ``score``.
    """

    @np.errstate(over="ignore")  # at an infinite coefficient, which the checks look for next
    def __init__(self, estimate: Estimate, rows: RiskRows) -> None:
        self.estimate, self.rows = estimate, rows
        self.here = here = estimate.solution.evaluation
        likelihood = estimate.likelihood
        self._baseline = baseline = likelihood.baseline
        first = firsts(rows.subject)
        self._firsts, self.owner = np.flatnonzero(first), np.cumsum(first) - 1
        self._counts = estimate.counts_of(rows)
        self._check_size()
        links = baseline.link(rows)
        if links.point.min() < 0:
            raise _refuse("the event times differ")
        self._links = link_matrix(links.point, links.values(here.point.shapes), baseline.n_grid)
        self._at_events = link_matrix(links.event_point, links.event_value, baseline.n_grid)
        x = standardised(rows.columns, len(rows.stop), likelihood.centre, likelihood.scale)
        self._block = Block(rows, x, baseline, estimate.frailty.has_slots)
        self.risk, self.events = self._block.risk(here.point), rows.n_events().astype(float)
        self.weight = np.ones(len(x)) if rows.weight is None else rows.weight
        self.exposure = self.risk * (self._links @ here.point.cumulative)  # expected at frailty 1
        self.true = estimate.reported(rows)
        self.counts = self._block.of_slots(self._block.n_events)
        self.counts -= self.by_subject(self.events * ~self.true)
        self.totals = self.by_subject(self.exposure * self.true)
        self._check_values()
        self.frailty = np.repeat(self._block.at(here.point).terms.mean, self._block.lengths)
        self.expected = self.frailty * self.exposure

    @cached_property
    def x(self) -> Floats:
        return as_dense(self._block.x)[:, 1:]

    def _check_size(self) -> None:
        counts, own = self.estimate.likelihood.counts, self._counts
        for noun, given, fitted in (
            ("subject", own.n_subjects, counts.n_subjects),
            ("event", own.n_events, counts.n_events),
        ):
            if given != fitted:
                raise _refuse(f"they have {counted(given, noun)}, and the fit had {fitted:,}")
        if not np.isclose(own.time_at_risk, counts.time_at_risk, rtol=1e-9, atol=0):
            raise _refuse("the time at risk differs")

    def _check_values(self) -> None:
        fitted = self.estimate.subjects()
        # A subject's events and expected events are all that the likelihood knows of them.
        mine, theirs = (
            values[np.lexsort((values, counts))]
            for counts, values in ((self.counts, self.totals), (fitted.events, fitted.expected))
        )
        given, counts = self._counts, self.estimate.likelihood.counts
        if not np.allclose(_scale(given), _scale(counts), rtol=1e-9, atol=0):
            raise _refuse("the weights or the clusters differ")
        over_events = inner(self._block.x, (self.weight * self.events)[:, None])[1:]
        centred = np.abs(over_events) < 1e-8 * (self.weight @ self.events)
        if not (centred.all() and np.allclose(mine, theirs, rtol=1e-6, atol=1e-7)):
            raise _refuse("the covariates, the windows or the event times differ")

    def require_finite(self, what: str, coefs: slice) -> None:
        """Refuse a fit without covariates, with an infinite coefficient, or short of a maximum."""
        names = np.array(self.estimate.likelihood.model.names, dtype=object)
        if not len(names[coefs]):
            raise ValueError(f"{what} needs a fit with at least one covariate.")
        if len(infinite := names[self.estimate.solution.infinite]):
            raise ValueError(
                f"{what} needs finite coefficients, and that of {first_few(map(repr, infinite))} "
                "is infinite. Fit the model without it."
            )
        if not self.estimate.solution.converged:
            raise ValueError(f"{what} needs a fit that converged. Simplify the model.")

    def with_free_baseline(self) -> "FittedRows":
        """Return the same rows under a semiparametric baseline, refitted if need be."""
        likelihood = self.estimate.likelihood
        forms = ("semiparametric",) * len(likelihood.model.baselines)
        if likelihood.model.baselines == forms:
            return self
        solution = maximise(likelihood.with_model(baselines=forms))
        report_trouble(solution, "The fit with a semiparametric baseline")
        return FittedRows(replace(self.estimate, solution=solution), self.rows)

    def score(self, z: Floats, trend: Floats | None = None, *, robust: bool = False) -> Score:
        """Test terms that have a value on each of these rows.

        The variance is robust on request, and always if the fit's is for its weights or clusters.
        """
        robust = robust or self.estimate.sampled
        rows, likelihood = self.rows, self.estimate.likelihood
        here = replace(self.here, likelihood=replace(likelihood, blocks=InProcess([self._block])))
        terms = AddedTerms(np.arange(len(z)), rows.start, rows.stop, rows.event, z)
        estimate = Estimate(replace(self.estimate.solution, evaluation=here), robust)
        return score_test(estimate, lambda _: terms, trend)

    def by_subject(self, by_row: Floats) -> Floats:
        return np.add.reduceat(by_row, self._firsts, axis=0)

    def integral(self, by_parameter: Floats) -> Floats:
        """Integrate functions of time over each row, against the intensity at frailty 1."""
        cumulative = self._baseline.spread(self.here.rates * by_parameter)
        return self.risk[:, None] * (self._links @ cumulative)

    def at_events(self, by_parameter: Floats) -> Floats:
        """Evaluate functions of time at each event."""
        return self._at_events @ self._baseline.at_events(by_parameter)

    def over_risk_sets(self, by_row: Floats) -> Floats:
        """The transpose of ``integral``, with case weights."""
        by_grid = self._links.T @ ((self.risk * self.weight)[:, None] * by_row)
        return self.here.rates * self._baseline.collect(by_grid)

    def baseline_scores(self, by_parameter: Floats) -> Floats:
        """Return each row's share of the score for these changes of the baseline."""
        scores = -self.frailty[:, None] * self.integral(by_parameter)
        scores[self.rows.event] += self.events[self.rows.event, None] * self.at_events(by_parameter)
        return scores

    def frailty_scores(self) -> Floats:
        """Return each subject's score for the frailty's parameters, with their case weight."""
        return self._block.frailty_scores(self.here.point) * self.weight[self._firsts, None]
