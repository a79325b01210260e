"""The Observed-minus-Expected score of some coefficients, at the fit without them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from agcarry._core.block import Block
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


@dataclass(frozen=True)
class _Tested:
    evaluation: Evaluation  # its information has the tested columns first
    observed: Floats
    expected: Floats
    scale: Floats  # of those columns in the information


def score_at(null: Maximum, n_tested: int, method: str = "efficient") -> Score:
    """Return the score of the first ``n_tested`` columns, given the null fit."""

    def tested(here: Evaluation) -> _Tested:
        likelihood = here.likelihood
        centre, scale = likelihood.centre[:n_tested], likelihood.scale[:n_tested]
        observed = centre * likelihood.census.n_events
        # Centring takes the same from Observed and Expected where the model expects as many
        # events in all as there were. The printed form does not.
        shortfall = here.baseline_score.sum() if method == "appendix" else 0.0
        expected = observed - here.score[:n_tested] * scale - centre * shortfall
        return _Tested(here, observed, expected, scale)

    return _score(null, tested, n_tested, method)


def band_scores(null: Maximum, edges: tuple[float, ...], method: str = "efficient") -> Score:
    """Return the score of each band after ``RiskRows.opened``, given a fit without them."""

    def tested(here: Evaluation) -> _Tested:
        likelihood, n = here.likelihood, len(edges)
        baseline, tolerance = likelihood.baseline, likelihood.model.tolerance
        small, by_knot = likelihood.total(Block.bands, here.point, baseline, edges, tolerance)
        widened = replace(
            here,
            information=np.block([[small[:, 2:]], [small[:, 2 + n :].T, here.information]]),
            border=np.hstack([here.rates * baseline.collect(by_knot), here.border]),
        )
        return _Tested(widened, small[:, 0], small[:, 1], np.ones(n))

    return _score(null, tested, 0, method)


@one_blas_thread
def _score(null: Maximum, test: Callable[[Evaluation], _Tested], n_held: int, method: str) -> Score:
    here = null.evaluation
    tested = test(here)
    information, n = reduced_information(tested.evaluation), len(tested.scale)
    covariance = _given_rest(information, n) if here.at.phi else None
    phi_known = covariance is not None and _indefinite(covariance)
    if covariance is None or phi_known:
        covariance = _given_rest(information[:-1, :-1], n)
    if method == "appendix" and here.coupled:
        tested = test(_as_printed(here, n_held))
    return Score(
        observed=tested.observed,
        expected=tested.expected,
        covariance=covariance * tested.scale * tested.scale[:, None],
        phi=float(here.at.phi),
        phi_known=phi_known,
        converged=null.converged,
    )


def _indefinite(covariance: Floats) -> bool:
    """A band that holds no time at risk has variance 0, give or take round-off."""
    values = np.linalg.eigvalsh(covariance)
    return bool(values[0] < -1e-9 * abs(values[-1]))


def _given_rest(information: Floats, n: int) -> Floats:
    across = information[:n, n:]
    return information[:n, :n] - across @ inverse(information[n:, n:]) @ across.T


def _as_printed(null: Evaluation, n_held: int) -> Evaluation:
    """Appendix B: the null fit's phi, with the increments of the fit without frailty."""
    likelihood = null.likelihood
    held = np.arange(len(likelihood.centre)) < n_held
    plain = maximise(likelihood, replace(null.at, phi=0.0), held=held, hold_phi=True).evaluation
    return plain.likelihood.evaluate(replace(plain.at, phi=null.at.phi))
