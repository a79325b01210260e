"""The shape of the frailty's distribution, and whether a gamma describes it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, gammainc, gammaln

from agcarry._core.block import Block
from agcarry._core.estimate import Estimate
from agcarry._core.frailty import Frailty
from agcarry._core.frailty.drift import Drift
from agcarry._core.frailty.flexible import DiscreteGamma
from agcarry._core.frailty.parametric import Gamma
from agcarry._core.frailty.wrapped import in_place_of, of_events
from agcarry._core.linked_rows import Point
from agcarry._core.sandwich import score_products
from agcarry._core.solver import maximise
from agcarry._errors import naming
from agcarry._typing import Floats

_STRATA = 16  # of expected events, over which the quick check takes its expectation
_BIN = 0.02  # the log of expected events is rounded to this, to find those strata


def under_gamma(fit: Estimate) -> Estimate:
    """Fit the same rows with a gamma frailty that does not drift."""
    likelihood = fit.likelihood.with_model(frailty=in_place_of(fit.frailty, Gamma()))
    return replace(fit, solution=maximise(likelihood, check=False))


def distribution_table(fit: Estimate, gamma: Estimate | None = None) -> pd.DataFrame:
    """Give the share of subjects about each of the frailty's nodes, beside a gamma's."""
    family, theta = of_events(fit.frailty, fit.theta)
    if isinstance(family, Drift):
        family, theta = family.static, theta[:-1]
    if not isinstance(family, DiscreteGamma):
        raise ValueError(
            naming("The frailty's distribution needs a fit with {frailty='flexible'}.")
        )
    edges = np.r_[0, np.sqrt(family.v[1:] * family.v[:-1]), np.inf]
    shape = 1 / max((gamma or under_gamma(fit)).frailty_variance, 1e-9)
    return pd.DataFrame(
        {
            "frailty": family.v,
            "lower": edges[:-1],
            "upper": edges[1:],
            "probability": family.weights(theta).w,
            "gamma": np.diff(gammainc(shape, shape * edges)),
        }
    )


def flexible_against_gamma(flexible: Estimate, gamma: Estimate) -> float:
    """Return the p-value of the penalised likelihood ratio.

    Under a gamma it is a sum of chi-squares, each weighted by the share of a spline term's
    information that comes from the data. Satterthwaite's approximation matches two moments of that.
    With robust errors the weights are the spline's design effects.
    """
    shares = flexible.data_shares()
    if flexible.sampled:
        family, theta = flexible.frailty, flexible.theta
        penalised = np.diagonal(family.penalty(theta)[2] + np.zeros((family.size,) * 2)) > 0
        chosen = len(flexible.coef) + np.flatnonzero(penalised & family.interior(theta))
        shares = np.nan_to_num(flexible.design_effects(chosen))
    scale = shares @ shares / max(shares.sum(), 1e-12)
    statistic = max(2 * (flexible.here.value - gamma.here.value), 0.0)
    return float(chdtrc(shares.sum() / scale, statistic / scale)) if scale > 1e-6 else 1.0


def gamma_misfit(gamma: Estimate) -> float:
    """Return the p-value of a quick score test of a gamma fit, from each subject's n and R alone.

    The alternative multiplies the gamma's density by 1 + a exp(-c v), for two values of c. The
    scores are skewed, so their variance is taken both from their squares and from the model, and
    the smaller statistic is kept. Weights and clusters enter the first, and scale the second.
    """
    if gamma.likelihood.counts.cases_only or not gamma.frailty_variance > 1e-3:
        return 1.0
    likelihood, family, theta = gamma.likelihood, gamma.frailty, gamma.theta
    at = gamma.here.point, family, theta, gamma.robust
    totals, squares, most, *binned = zip(*likelihood.blocks.gather(_sums, *at), strict=True)
    total, (bins, sizes) = np.sum(totals, axis=0), map(np.concatenate, binned)
    order, ranks = np.argsort(bins), (np.arange(_STRATA) + 0.5) / _STRATA * sizes.sum()
    typical = np.exp(bins[order][np.searchsorted(sizes[order].cumsum(), ranks)] * _BIN)
    n_all, r_all = (x.ravel() for x in np.meshgrid(np.arange(3 * max(most) + 30), typical))
    log_chance = family.log_marginal(n_all, r_all, theta) + n_all * np.log(r_all)
    subjects = np.exp(log_chance - gammaln(n_all + 1)) * sum(squares) / _STRATA
    possible = _scores(family, theta, n_all, r_all)

    def statistic(variance: Floats) -> float:
        explained = [
            total[:k] @ np.linalg.lstsq(variance[:k, :k], total[:k], rcond=1e-12)[0] for k in (2, 4)
        ]
        return float(explained[1] - explained[0])

    variances = score_products(likelihood, _scaled, *at), (possible * subjects) @ possible.T
    return float(chdtrc(2, max(min(map(statistic, variances)), 0)))


def _of_block(
    block: Block, point: Point, family: Frailty, theta: Floats, robust: bool
) -> tuple[Floats, ...]:
    """Return each subject's n, R, scores and weight, and the weight of their squared scores."""
    (_, n, r, _), given = block.subjects(point), block.units().weight
    weight = np.ones(len(n)) if given is None else given
    # A weight counts as copies of a subject, unless the errors are robust.
    return n, r, _scores(family, theta, n, r), weight, weight**2 if robust else weight


def _sums(block: Block, *at: Any) -> tuple[Any, ...]:
    """Sum over a block, so that nothing of single subjects leaves a worker."""
    n, r, seen, weight, squares = _of_block(block, *at)
    bins = np.unique(np.round(np.log(r[r > 0]) / _BIN), return_counts=True)
    return seen @ weight, squares.sum(), n.max(initial=0), *bins


def _scaled(block: Block, *at: Any) -> Floats:
    _, _, seen, _, squares = _of_block(block, *at)
    return (seen * np.sqrt(squares)).T


def _scores(family: Frailty, theta: Floats, n: Floats, r: Floats) -> Floats:
    """Return each subject's scores for the scale, the variance and the two alternatives."""
    none = np.zeros(1)
    by_variance = family.slopes(partial(family.log_marginal, n, r), theta)[:, 0]
    given, anyone = family.given(n, r, theta), family.given(none, none, theta)
    tilted = [
        np.exp(given.log_no_event(c)) - np.exp(anyone.log_no_event(c))
        for c in np.array([[0.3], [3.0]])
    ]
    return np.stack([n - given.mean() * r, by_variance, *tilted])
