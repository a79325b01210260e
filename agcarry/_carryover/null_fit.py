"""A test's model without carryover, and the scores of the terms that it leaves out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from agcarry._arrays.terms import Term
from agcarry._arrays.windows import Windows
from agcarry._carryover.specification import Specification
from agcarry._core.estimate import Estimate
from agcarry._core.identification import check_model
from agcarry._core.likelihood import Evaluation, Likelihood
from agcarry._core.score import Score, expected_at, score_test
from agcarry._core.solver import Solution, maximise
from agcarry._errors import DataError, counted, naming
from agcarry._fits.cohort import Cohort
from agcarry._fits.fit import Fit, fit_model
from agcarry._fits.likelihoods import set_up
from agcarry._fits.stages import Stages
from agcarry._output.numbers import amount


@dataclass(frozen=True)
class NullFit:
    test: Specification
    fit: Fit

    @classmethod
    def of(cls, test: Specification, cohort: Cohort) -> Self:
        return cls(test, Stages(cohort).fit(test.null))

    @property
    def cohort(self) -> Cohort:
        assert self.fit.cohort is not None
        return self.fit.cohort

    @property
    def solution(self) -> Solution:
        return self.fit.estimate.solution

    @cached_property
    def estimate(self) -> Estimate:
        """Without a frailty a fit's errors are robust, but a test's variance is the model's."""
        estimate = self.fit.estimate
        return replace(estimate, robust=self.test.model.sampled(estimate.likelihood.counts))

    def with_term(self, term: Term, *nearby: Fit) -> Fit:
        """Fit the model that has carryover of this form. A ``nearby`` fit gives a better start."""
        return fit_model(replace(self.fit.model, carryover=term), self.cohort, self.fit, *nearby)

    def likelihood_with(self, term: Term) -> Likelihood:
        return set_up(replace(self.fit.model, carryover=term), self.cohort, self.fit.learnt)[0]

    def score_of(self, term: Term) -> Score:
        """Score any term. The rows carry the facts of windows, and are made anew for another."""
        estimate = self.estimate
        if not isinstance(term, Windows):
            estimate = replace(self.fit.watching(term), robust=estimate.robust)
        return score_test(estimate, self.fit.scored(term))

    def score(self, windows: Windows | None = None) -> Score:
        """Score the test's windows, or others that open at the same times."""
        windows, here = windows or self.test.windows, self.solution.evaluation
        self.require_units(1 if windows.nested else len(windows.names))
        score = self.score_of(windows)
        if self.test.method == "appendix" and here.coupled:
            score = replace(
                score, expected=expected_at(_as_printed(here), self.fit.scored(windows))
            )
        if np.isnan(score.z).any() or not (windows.nested or score.joint()[1] == len(score.z)):
            self._refuse(windows, int(np.isnan(score.z).argmax()))
        return score

    def require_units(self, n_terms: int) -> None:
        """Refuse a robust test of as many terms as there are clusters, which has no variance."""
        counts = self.estimate.likelihood.counts
        if self.estimate.clustered and counts.n_units <= n_terms:
            units = counted(counts.n_units, "subject" if counts.n_clusters is None else "cluster")
            raise DataError(
                f"A robust test of {n_terms} terms needs more than {units}. Test fewer terms, or "
                + naming("leave out {weights_col} and {cluster_col}.")
            )

    def _refuse(self, windows: Windows, lost: int) -> None:
        if windows.nested:
            name = f"With delta = {amount(windows.edges[lost])}, carryover"
        else:
            name = repr(windows.names[lost])
            check_model(self.likelihood_with(windows))  # it can name the cause
        raise DataError(
            f"{name} cannot be told from the baseline and covariates: nobody is at risk inside "
            "the window at an event time, or all who are at risk together are. "
            + naming("Choose another {delta}, or a simpler model.")
        )


def _as_printed(null: Evaluation) -> Evaluation:
    """Appendix B: the null fit's frailty variance, with the baseline of a fit without frailty."""
    start = replace(null.at, theta=np.zeros(1))
    plain = maximise(null.likelihood, start, hold_frailty=True).evaluation
    return plain.likelihood.evaluate(replace(plain.at, theta=null.at.theta))
