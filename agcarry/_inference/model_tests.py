"""Tests and intervals that compare a fit with the same model under a restriction."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, chdtri

from agcarry._core.estimate import Estimate
from agcarry._core.frailty.causes import Causes
from agcarry._core.frailty.wrapped import family_of
from agcarry._core.likelihood import Likelihood
from agcarry._core.parametric_baseline import PiecewiseBaseline, PowerLawBaseline
from agcarry._core.solver import Solution, maximise
from agcarry._errors import ConvergenceWarning, StatisticalWarning, first_few, warn
from agcarry._fits.cause_estimate import CauseEstimate
from agcarry._inference.chi_square import ChiSquareTest, chi_square_test, wald_chi_square
from agcarry._inference.frailty_shape import under_gamma
from agcarry._typing import Bools, Floats

_LARGEST_PHI = 1e6


def report_trouble(solution: Solution, what: str = "The fit") -> None:
    """Warn of a fit that did not converge, or that has an infinite coefficient."""
    if not solution.converged:
        warn(
            f"{what} did not converge in {solution.iterations} iterations, so do not rely on its "
            "numbers. Simplify the model, or look for extreme covariate values.",
            ConvergenceWarning,
        )
    if solution.infinite.any():
        names = np.array(solution.evaluation.likelihood.model.names)[solution.infinite]
        warn(
            f"{what} has an infinite coefficient for {first_few(map(repr, names.tolist()))}: at "
            "one of its values there are no events to compare. There is no Wald test or interval "
            "for it; use the score or likelihood-ratio test.",
            ConvergenceWarning,
        )


def strata_are_small(n_strata: int, n_events: int) -> bool:
    """Say whether the strata's baselines take up enough heterogeneity to bias carryover.

    In simulations the score's null mean is at least half of strata / sqrt(events).
    """
    return n_strata >= 10 and n_strata - 1 > 0.5 * n_events**0.5


def report_small_strata(likelihood: Likelihood, remedy: str) -> None:
    n_strata, n_events = likelihood.model.n_strata, likelihood.counts.n_events
    if likelihood.model.frailty.size and strata_are_small(n_strata, n_events):
        warn(
            f"With {n_strata:,} strata for {n_events:,} events the frailty variance comes out too "
            "low, which passes for carryover. " + remedy,
            StatisticalWarning,
        )


def _drop(estimate: Estimate, restricted: Solution) -> float:
    report_trouble(replace(restricted, infinite=restricted.infinite & False), "The restricted fit")
    return 2 * (estimate.here.value - restricted.evaluation.value)


def _rao_scott(name: str, statistic: float, effects: Floats) -> ChiSquareTest:
    """Refer a working likelihood's ratio to chi-squares that are weighted by the design effects.

    The statistic is divided by their mean. The p-value allows for their spread too.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        test = chi_square_test(f"{name} (Rao-Scott)", statistic / effects.mean(), len(effects))
        df = effects.sum() ** 2 / (effects @ effects)
    return replace(test, p_value=float(chdtrc(df, test.test_statistic * df / len(effects))))


def wald(estimate: Estimate, chosen: Bools) -> ChiSquareTest:
    coef, covariance = estimate.coef[chosen], estimate.covariance[chosen][:, chosen]
    n_units = estimate.likelihood.counts.n_units if estimate.clustered else None
    return wald_chi_square(coef, covariance, n_units)


def likelihood_ratio(estimate: Estimate, chosen: Bools) -> ChiSquareTest:
    name, tested = "Likelihood-ratio test", np.flatnonzero(chosen)
    if estimate.sampled and estimate.solution.infinite[chosen].any():
        raise ValueError(
            "With weights or clusters the likelihood ratio is corrected by the robust errors, and "
            "an infinite coefficient has none. Merge the level that has no events with another."
        )
    statistic = _drop(estimate, maximise(estimate.likelihood, held=chosen, check=False))
    if estimate.sampled:
        return _rao_scott(name, statistic, estimate.design_effects(tested))
    return chi_square_test(name, statistic, len(tested))


def _variance_effect(estimate: Estimate) -> Floats:
    """Return the design effect of the frailty variance; at its boundary, that of the weights."""
    if estimate.frailty_variance > 0:
        return estimate.design_effects(np.array([len(estimate.here.score) - 1]))
    return np.array([estimate.likelihood.counts.typical_weight])


def _drop_at_phi(estimate: Estimate, phi: float) -> float:
    start = estimate.likelihood.start() if estimate.solution.infinite.any() else estimate.here.at
    if isinstance(frailty := estimate.frailty, Causes):
        held = estimate.likelihood.with_model(frailty=replace(frailty, held_variance=phi))
        power = estimate.theta[1] if estimate.frailty_variance else 1.0
        start = replace(start, theta=np.array([estimate.theta[0], power, phi]))
        return _drop(estimate, maximise(held, start))
    start = replace(start, theta=np.array([phi]))
    return _drop(estimate, maximise(estimate.likelihood, start, hold_frailty=True))


def heterogeneity(estimate: Estimate) -> ChiSquareTest:
    """Test a variance of 0. That is a boundary, so half of the null distribution sits at 0.

    A family's other parameters would be undefined there, so the gamma stands in for it.
    """
    if isinstance(estimate, CauseEstimate):  # the other types may differ in any case
        estimate = estimate.alone()
    elif not estimate.frailty.parameter_is_variance:
        estimate = under_gamma(estimate)
    statistic = _drop_at_phi(estimate, 0.0) if estimate.frailty_variance > 0 else 0.0
    test = chi_square_test("Test of heterogeneity", statistic, 1)
    if estimate.sampled:
        test = _rao_scott(test.name, statistic, _variance_effect(estimate))
    return replace(test, p_value=test.p_value / 2) if test.test_statistic > 0 else test


def _has_profile(estimate: Estimate) -> bool:
    frailty = estimate.frailty
    return (family_of(frailty) if isinstance(frailty, Causes) else frailty).parameter_is_variance


def variance_interval(estimate: Estimate, alpha: float) -> tuple[float, float]:
    """Invert the profile likelihood, or where the variance is no parameter use its log's error."""
    limit, phi, se = (
        np.sqrt(chdtri(1, alpha)),
        estimate.frailty_variance,
        estimate.frailty_variance_se,
    )
    if not _has_profile(estimate):
        return phi * np.exp(-limit * se / phi), phi * np.exp(limit * se / phi)
    if estimate.sampled:
        limit *= np.sqrt(_variance_effect(estimate)[0])
    if np.isnan(limit):
        return np.nan, np.nan

    from scipy.optimize import brentq

    def excess(value: float) -> float:  # on the root scale it is nearly linear
        drop = 0.0 if value == phi else _drop_at_phi(estimate, value)
        return float(np.sqrt(max(drop, 0.0)) - limit)

    lower = 0.0 if excess(0.0) <= 0 else brentq(excess, 0.0, phi, xtol=1e-10)
    inside, outside = phi, phi + (3 * se if 0 < se < 10 else 0.5)
    while excess(outside) < 0:
        inside, outside = outside, 4 * outside
        if outside > min(_LARGEST_PHI, estimate.frailty.bounds[-1][1]):
            return lower, np.inf
    return lower, brentq(excess, inside, outside, xtol=1e-10)


def constant_rate(estimate: Estimate) -> ChiSquareTest:
    forms = estimate.likelihood.model.baselines
    n = estimate.likelihood.model.n_strata
    flat = tuple(form if form == "semiparametric" else "constant" for form in forms[:n]) + forms[n:]
    likelihood = estimate.likelihood.with_model(baselines=flat)
    restricted = maximise(likelihood, check=False)
    extra = estimate.n_baseline_parameters - Estimate(restricted).n_baseline_parameters
    if extra <= 0:
        raise ValueError(
            "The test of a constant rate needs a fit with a power-law baseline, or with time "
            "at risk in several pieces."
        )
    name, statistic = "Test of a constant rate", _drop(estimate, restricted)
    if not estimate.sampled:
        return chi_square_test(name, statistic, extra)
    effects = estimate.baseline_design_effects(_departures(estimate.likelihood))
    # A piece without events has no parameter, so it takes the mean effect of the others.
    typical = effects.mean() if len(effects) else estimate.likelihood.counts.typical_weight
    return _rao_scott(name, statistic, np.append(effects, [typical] * (extra - len(effects))))


def _departures(likelihood: Likelihood) -> Floats:
    """Return, as columns, the contrasts of the baseline that a constant rate holds fixed."""
    baseline, columns = likelihood.baseline, []
    for part, span, strata in zip(
        baseline.parts, baseline.parameters, baseline.forms.strata, strict=True
    ):
        if isinstance(part, PiecewiseBaseline | PowerLawBaseline):
            own = np.eye(len(baseline.events), len(part.events), -span.start)
            if isinstance(part, PowerLawBaseline):
                stratum, contrasts = part.active, own[:, 1::2]
            else:
                within = np.diff(stratum := np.nonzero(part.tally)[0]) == 0
                stratum, contrasts = stratum[1:][within], np.diff(own)[:, within]
            columns.append(contrasts[:, strata[stratum] < likelihood.model.n_strata])
    return np.hstack(columns)
