"""The Observed-minus-Expected score of some coefficients, at the fit without them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from agcarry._core.information import reduced_information
from agcarry._core.likelihood import Evaluation, Likelihood
from agcarry._core.linear import inverse
from agcarry._core.partitions import one_blas_thread
from agcarry._core.solver import Maximum, maximise
from agcarry._typing import Floats


@dataclass(frozen=True)
class Score:
    """One entry for each tested column."""

    observed: Floats
    expected: Floats
    covariance: Floats  # of observed - expected, allowing for all that was estimated
    phi: float  # at the null fit
    phi_known: bool  # the full information was not positive definite, so phi was left out
    converged: bool

    @property
    def z(self) -> Floats:
        return (self.observed - self.expected) / np.sqrt(self.covariance.diagonal())

    @property
    def chi2(self) -> float:
        """The joint statistic, with one degree of freedom a column."""
        difference = self.observed - self.expected
        return float(difference @ inverse(self.covariance) @ difference)

    @property
    def p_value(self) -> float:
        return float(chdtrc(len(self.observed), self.chi2))

    def combined(self, weights: Floats) -> "Score":
        """Return the score of the columns ``weights @ tested``."""
        return replace(
            self,
            observed=weights @ self.observed,
            expected=weights @ self.expected,
            covariance=weights @ self.covariance @ weights.T,
        )


def null_fit(likelihood: Likelihood, n_tested: int) -> Maximum:
    """Fit with the first ``n_tested`` coefficients at 0."""
    return maximise(likelihood, held=np.arange(len(likelihood.centre)) < n_tested)


@one_blas_thread
def score_at(null: Maximum, n_tested: int, method: str = "efficient") -> Score:
    """Return the score of the first ``n_tested`` columns, given the null fit."""
    here, likelihood = null.evaluation, null.evaluation.likelihood
    scale = likelihood.scale[:n_tested]
    information = reduced_information(here)
    size = len(likelihood.centre)
    covariance = _given_rest(information[: size + 1, : size + 1], n_tested) if here.at.phi else None
    phi_known = covariance is not None and bool(np.linalg.eigvalsh(covariance)[0] < 0)
    if covariance is None or phi_known:
        covariance = _given_rest(information[:size, :size], n_tested)
    if method == "appendix" and here.coupled:
        here = _as_printed(here, n_tested)
    # Centring takes this much from Observed and from Expected; they differ where the total
    # of Expected is not the number of events, as in the printed form.
    centre = likelihood.centre[:n_tested]
    shortfall = here.baseline_score.sum() if method == "appendix" else 0.0
    observed = centre * likelihood.census.n_events
    return Score(
        observed=observed,
        expected=observed - here.score[:n_tested] * scale - centre * shortfall,
        covariance=covariance * scale * scale[:, None],
        phi=float(here.at.phi),
        phi_known=phi_known,
        converged=null.converged,
    )


def _given_rest(information: Floats, n: int) -> Floats:
    across = information[:n, n:]
    return information[:n, :n] - across @ inverse(information[n:, n:]) @ across.T


def _as_printed(null: Evaluation, n_tested: int) -> Evaluation:
    """Appendix B: the null fit's phi, with the increments of the fit without frailty."""
    likelihood = null.likelihood
    held = np.arange(len(likelihood.centre)) < n_tested
    plain = maximise(likelihood, replace(null.at, phi=0.0), held=held, hold_phi=True).evaluation
    return plain.likelihood.evaluate(replace(plain.at, phi=null.at.phi))
