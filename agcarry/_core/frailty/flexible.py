"""Discrete frailties, with weights from an exponential family that has mean 1.

The frailty takes the values v_k, its nodes, with the weights

    log w_k = log(width_k) + basis_k @ theta - b * tilt_k + constant

The constant makes the weights add up to 1, and b makes their mean 1, which pins the frailty's scale
against the baseline's. With the basis log v and the tilt v this is a gamma distribution. The
flexible frailty adds a smoothing spline in log v, whose penalty shrinks it towards that gamma.

The family is close to Efron's g-modelling as R's deconvolveR implements it, but has another penalty
and a fixed mean. The spline's basis follows Demmler and Reinsch (1975), as Biessy (2025) describes
it for a penalty on differences. Bending the steps is akin to the geodesic acceleration of Transtrum
and Sethna (2012).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import gammaln, logsumexp, softmax, xlogy

from agcarry._core.frailty.base import Extremes, Frailty, FrailtyTerms
from agcarry._core.frailty.parametric import Gamma
from agcarry._typing import Floats, Ints

_SPLINE_TERMS = 8
# Times the root of the expected events, this weighs half the integral of the spline's squared
# second derivative. A heavier penalty smears a small group of heavy users, which lowers the test's
# z; this rate of growth keeps that shift the same at every size. A lighter one only slows the fit.
_SMOOTHING = 0.001
# Cases say next to nothing of the weight at low frailties, which trades against the baseline's
# level. A heavier penalty, and nodes that are placed for a modest variance, keep that ridge short.
_SMOOTHING_AMONG_CASES, _PILOT_AMONG_CASES = 0.004, 3.0
_STIFFNESS = 1.0  # the cost of bending a step by 1, in squared standard errors of the counts
_HIGHEST_SPELL = 12.0  # of v, that the nodes reach whatever the counts
_BATCH = 1 << 15  # subjects times nodes worked on at once, so that they stay in cache


class Weights(NamedTuple):
    """The weights of the K nodes, and what their derivatives in the q parameters need."""

    w: Floats
    log_w: Floats
    slopes: Floats  # (K, q) the gradient of each log weight
    tilt: Floats  # (K,) centred
    tilt_curvature: Floats  # (q, q) the Hessian of b

    def curvature(self, draws: Floats) -> Floats:
        """Add up each weight's Hessian over the weight, given the expected draws of each node."""
        products = (self.slopes.T * (draws - draws.sum() * self.w)) @ self.slopes
        return products - (draws @ self.tilt) * self.tilt_curvature


def _tilt_to_mean_1(untilted: Floats, tilt: Floats, excess: Floats, guess: float) -> float:
    """Find the b at which the weights exp(untilted - b * tilt) give ``excess`` a mean of 0.

    This is Newton's method inside a bracket. SciPy's root finders take longer to import than a
    small cohort takes to fit.
    """

    def mean_and_slope(b: float) -> tuple[float, float]:
        log_w = untilted - b * tilt
        w = np.exp(log_w - log_w.max())
        w /= w.sum()
        return float(w @ excess), float(w * excess @ (w @ tilt - tilt))

    reach = 1 + abs(guess)
    while mean_and_slope(-reach)[0] < 0 or mean_and_slope(reach)[0] > 0:
        reach *= 4
    low, high, b, step = -reach, reach, guess, 2 * reach
    while abs(step) > 1e-14 * (1 + abs(b)):
        mean, slope = mean_and_slope(b)
        low, high = (b, high) if mean > 0 else (low, b)
        quick = slope < 0 and abs(mean) <= abs(step * slope) / 2
        step = -mean / slope if quick and low <= b - mean / slope <= high else (low + high) / 2 - b
        b += step
    return b


def _nodes(seen: Extremes) -> Floats:
    """Choose values of log v that are about one posterior standard deviation apart.

    A subject with n events pins log v to within 1 / sqrt(n), so the nodes must be close where v is
    large. Far below 1 / R all values act alike, and a few nodes stand for them.

    A count of many events can hide spells of far higher risk, so a few more nodes go above those
    that the counts need. Drift can then share the nodes.
    """
    n, longest, most = seen.n, seen.most_r, seen.n.max() + 1
    top = np.log(max(4.0, np.max((n + 3 * np.sqrt(n) + 3) / (seen.least_r + seen.mean_r / 4))))
    bottom = np.log(0.003 / max(longest, 1.0))

    def step(u: float) -> float:
        events = np.exp(u) * longest
        return float((min(events, most) + 2 * min(1.0, max(events, np.exp(u))) ** (1 / 3)) ** -0.5)

    nodes = [0.0]
    while nodes[0] > bottom:
        nodes.insert(0, nodes[0] - step(nodes[0] - step(nodes[0]) / 2))
    while nodes[-1] < top:
        nodes.append(nodes[-1] + step(nodes[-1] + step(nodes[-1]) / 2))
    while nodes[-1] < np.log(min(seen.mean_r, _HIGHEST_SPELL)):
        nodes.append(nodes[-1] + min(1.5 * (nodes[-1] - nodes[-2]), 0.4))
    return np.array(nodes)


@dataclass(frozen=True, eq=False)
class DiscreteGamma(Frailty):
    """The first parameter is the gamma's shape. The nodes are chosen once the pilot is fitted."""

    log_v: Floats = field(default_factory=lambda: np.empty(0))
    n_subjects: int = 0  # of the pilot, like the mean of its R
    typical_r: float = 1.0
    among_cases: bool = False

    name = "gamma"
    negligible_gain = 1e-4

    @property
    def pilot(self) -> Frailty:  # type: ignore[override]
        return Gamma().for_cases(_PILOT_AMONG_CASES) if self.among_cases else Gamma()

    def for_cases(self) -> Self:
        return self if self.among_cases else replace(self, among_cases=True)

    @cached_property
    def v(self) -> Floats:
        return np.exp(self.log_v)

    @cached_property
    def _family(self) -> tuple[Floats, Floats]:
        """The basis and the tilt."""
        return self.log_v[:, None], self.v

    @cached_property
    def _widths(self) -> Floats:
        return np.gradient(self.log_v)

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:  # type: ignore[override]
        # At the upper bound all but about a thousandth of the weight is at v = 1.
        width = self._widths[np.abs(self.log_v).argmin()] if len(self.log_v) else 1.0
        return ((0.0, 15 / width**2),)

    @property
    def shifts(self) -> tuple[float | None, ...]:  # type: ignore[override]
        return (3.0, *[None] * (self.size - 1))

    def with_variance(self, variance: float) -> Floats:
        shape = min(1 / max(variance, 1e-9), self.bounds[0][1] / 2)
        return np.pad([shape], (0, self.size - 1))

    def after_pilot(
        self, pilot: Frailty, theta: Floats, subjects: Callable[[], Extremes]
    ) -> tuple[Self, Floats]:
        placed = self
        if not len(self.log_v):
            seen = subjects()
            size, typical = seen.n_subjects, seen.mean_r
            placed = replace(self, log_v=_nodes(seen), n_subjects=size, typical_r=typical)
        return placed, placed.with_variance(pilot.variance(theta))

    def weights(self, theta: Floats) -> Weights:
        return _weights(self, tuple(theta))

    def _solve_weights(self, theta: Floats) -> Weights:
        (basis, tilt), excess = self._family, self.v - 1
        untilted = np.log(self._widths) + basis @ theta

        log_w = untilted - _tilt_to_mean_1(untilted, tilt, excess, theta[0]) * tilt
        log_w -= np.logaddexp.reduce(log_w)
        w = np.exp(log_w)
        tilt, slopes = tilt - w @ tilt, basis - w @ basis
        # Differentiating w @ (v - 1) = 0 once and twice gives the derivatives of b.
        lever = w * excess / (w * excess @ tilt)
        slopes = slopes - np.outer(tilt, lever @ slopes)
        return Weights(w, log_w, slopes, tilt, (slopes.T * lever) @ slopes)

    def variance(self, theta: Floats) -> float:
        return float(self.weights(theta).w @ (self.v - 1) ** 2)

    def draw(self, rng: np.random.Generator, theta: Floats, size: int) -> Floats:
        return rng.choice(self.v, size, p=self.weights(theta).w)

    def _log_joint(self, n: Floats, r: Floats, log_w: Floats) -> Floats:
        return np.c_[log_w, self.log_v, -self.v] @ np.stack([np.ones(len(n)), n, r])

    def _batches(self, size: int) -> list[slice]:
        step = _BATCH // len(self.v)
        return [slice(first, first + step) for first in range(0, size + 1, step)]

    def log_marginal(self, n: Floats, r: Floats, theta: Floats) -> Floats:
        log_w = self.weights(theta).log_w
        parts = (self._log_joint(n[k], r[k], log_w) for k in self._batches(len(n)))
        return np.concatenate([logsumexp(part, axis=0) for part in parts])

    def subject_scores(self, n: Floats, r: Floats, theta: Floats, counts: Ints) -> Floats:
        prior = self.weights(theta)
        parts = (self._log_joint(n[k], r[k], prior.log_w) for k in self._batches(len(n)))
        return np.concatenate([softmax(part, axis=0).T @ prior.slopes for part in parts])

    def terms(
        self, n: Floats, r: Floats, theta: Floats, weights: Floats | None = None
    ) -> FrailtyTerms:
        prior, v, q = self.weights(theta), self.v, len(theta)
        weights = np.ones(len(n)) if weights is None else weights
        functions = np.c_[v, v * v, prior.slopes, prior.slopes * v[:, None]].T
        moments, value, draws = np.empty((len(functions), len(n))), 0.0, np.zeros(len(v))
        for k in self._batches(len(n)):
            posterior = self._log_joint(n[k], r[k], prior.log_w)
            posterior -= (peak := posterior.max(axis=0))
            np.exp(posterior, out=posterior)
            posterior /= (total := posterior.sum(axis=0))
            moments[:, k] = functions @ posterior
            value += (peak + np.log(total)) @ weights[k]
            draws += posterior @ weights[k]
        mean, square, scores = moments[0], moments[1], moments[2 : 2 + q]
        return FrailtyTerms(
            value=value,
            mean=mean,
            variance=square - mean * mean,
            mean_slope=(moments[2 + q :] - mean * scores).T,
            score=draws @ prior.slopes,
            information=np.dot(scores * weights, scores.T) - prior.curvature(draws),
        )


@lru_cache(maxsize=8)
def _weights(family: DiscreteGamma, theta: tuple[float, ...]) -> Weights:
    return family._solve_weights(np.array(theta))


class DiscreteLognormal(DiscreteGamma):
    """The parameter is one over the variance of log v."""

    name = "lognormal"

    @cached_property
    def _family(self) -> tuple[Floats, Floats]:
        return -(self.log_v[:, None] ** 2) / 2, self.log_v

    def with_variance(self, variance: float) -> Floats:
        return super().with_variance(np.log1p(variance))


class Flexible(DiscreteGamma):
    """After the gamma's shape come the spline's coefficients, scaled to have a ridge penalty."""

    name = "flexible"

    @cached_property
    def _family(self) -> tuple[Floats, Floats]:
        # The spline is spanned by the smoothest eigenvectors of the roughness on the nodes, which
        # is the Demmler-Reinsch basis. It leaves out the constant and log v, which have none.
        u, gaps = self.log_v, np.diff(self.log_v)
        second = np.diff(np.diff(np.eye(len(u)), axis=0) / gaps[:, None], axis=0)
        scale = np.minimum(self._widths, 0.5) ** -0.5
        root = second * scale / np.sqrt(self._widths[1:-1, None])
        _, roughness, vectors = np.linalg.svd(root, full_matrices=False)
        spline = (vectors.T * scale[:, None] / roughness)[:, ::-1][:, :_SPLINE_TERMS]
        # The sign of an eigenvector depends on the machine, and stored parameters must not.
        return np.c_[u, spline * np.sign(spline[0])], self.v

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:  # type: ignore[override]
        return ((-2.0, super().bounds[0][1]), *[(-np.inf, np.inf)] * _SPLINE_TERMS)

    def penalty(self, theta: Floats) -> tuple[float, Any, Any]:
        weight = np.sqrt(max(self.n_subjects * self.typical_r, 400))
        weight *= _SMOOTHING_AMONG_CASES if self.among_cases else _SMOOTHING
        ridge = np.append(0, np.full(_SPLINE_TERMS, weight))
        return float(ridge @ theta**2 / 2), ridge * theta, np.diag(ridge)

    @cached_property
    def _count_chances(self) -> Floats:
        """The chance of each number of events, for a typical subject at each node."""
        means = self.v * self.typical_r
        n = np.unique(np.round(np.append(np.arange(8), means)))[:, None]
        chances = np.exp(xlogy(n, means) - means - gammaln(n + 1))
        return chances / chances.sum(axis=0)

    def _to_counts(self, weights: Weights) -> Floats:
        """Map weights to the shares of subjects with each count, in standard errors."""
        shares, size = self._count_chances @ weights.w, self.n_subjects
        return self._count_chances * np.sqrt(size / (shares + 1 / size))[:, None]

    def moved(self, theta: Floats, step: Floats) -> Floats:
        """Bend the step so that the distribution of the counts changes along a straight line.

        The data fix that distribution closely and the weights only loosely, so the likelihood has
        a narrow ridge. It is straight in the weights but curved in theta, and a straight step in
        theta would fall off it. Cases alone do not fix that distribution.
        """
        if self.among_cases:
            return theta + step
        weights, bent = self.weights(theta), theta + step
        counts, free = self._to_counts(weights), self.interior(bent)
        aim = counts @ (weights.w * (1 + weights.slopes @ step))
        best, least = bent, np.inf
        for _ in range(4):
            weights, off = self.weights(bent), (theta + step - bent)[free]
            miss, slopes = aim - counts @ weights.w, (counts * weights.w) @ weights.slopes[:, free]
            if not (distance := miss @ miss + _STIFFNESS * off @ off) < least:
                break
            best, least, bent = bent, float(distance), bent.copy()
            bent[free] += _damped(slopes, slopes.T @ miss + _STIFFNESS * off)
            bent = np.clip(bent, *np.transpose(self.bounds))
        return best

    def bending(self, theta: Floats, slope: Floats) -> Any:
        if self.among_cases:
            return 0.0
        weights, free = self.weights(theta), self.interior(theta)
        counts = self._to_counts(weights) * weights.w
        slopes = counts @ weights.slopes[:, free]
        return weights.curvature(slopes @ _damped(slopes, slope[free]) @ counts)


def _damped(slopes: Floats, right: Floats) -> Floats:
    return np.asarray(np.linalg.solve(slopes.T @ slopes + _STIFFNESS * np.eye(len(right)), right))
