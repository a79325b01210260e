"""The gamma and lognormal frailties. The one parameter of each is its variance, phi.

The gamma's term is that of (3.5) in Çiğşar and Lawless (2012). The lognormal is the shared frailty
in the documentation of R's frailtypack, rescaled to mean 1. Trefethen and Weideman (2014) review
the trapezoid rule's geometric convergence on analytic functions.
"""

from copy import copy
from typing import Self

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import wrightomega

from agcarry._core.frailty.base import Frailty, FrailtyTerms, weighted_sum
from agcarry._typing import Floats

_BATCH = 1 << 14  # bounds the memory of the lognormal's nodes
# Cases alone may favour an endless variance, and a baseline of 0. Ratios have settled long before.
_MOST_AMONG_CASES = 100.0


class _ByVariance(Frailty):
    bounds = ((0.0, np.inf),)
    shifts = (0.25,)  # on this scale the log likelihood is nearly quadratic, and 0 is within reach
    parameter_is_variance = True

    def variance(self, theta: Floats) -> float:
        return float(theta[0])

    def for_cases(self, most: float = _MOST_AMONG_CASES) -> Self:
        bounded = copy(self)
        vars(bounded)["bounds"] = ((0.0, min(most, self.bounds[0][1])),)
        return bounded


class Gamma(_ByVariance):
    """f = sum over j < n of log(1 + j phi), less (n + 1 / phi) log(1 + phi R)."""

    name = "gamma"

    def terms(
        self, n: Floats, r: Floats, theta: Floats, weights: Floats | None = None
    ) -> FrailtyTerms:
        (phi,) = theta
        each = np.bincount(n.astype(np.intp), weights)
        beyond = np.cumsum(each[:0:-1])[::-1]  # subjects with n > j
        events = n if weights is None else weights * n
        j = np.arange(len(beyond))
        ratio = j / (1 + j * phi)
        log = np.log1p(phi * r)
        shrink = 1 / (1 + phi * r)
        shrunk = r * shrink
        mean = (1 + phi * n) * shrink
        g0, g1, g2 = _log_over_phi(r, phi, log, shrunk, weights)
        return FrailtyTerms(
            value=beyond @ np.log1p(j * phi) - events @ log - g0,
            mean=mean,
            variance=phi * mean * shrink,
            mean_slope=((n - r) * shrink * shrink)[:, None],
            score=beyond @ ratio - events @ shrunk - g1,
            information=beyond @ (ratio * ratio) - (events * shrunk) @ shrunk + g2,
        )

    def log_marginal(self, n: Floats, r: Floats, theta: Floats) -> Floats:
        (phi,) = theta
        rising = np.r_[0, np.cumsum(np.log1p(phi * np.arange(n.max(initial=0))))]
        return rising[n.astype(np.intp)] - (n + 1 / phi) * np.log1p(phi * r) if phi else -r

    def log_no_event(self, n: Floats, r: Floats, theta: Floats, ahead: Floats) -> Floats:
        (phi,) = theta
        return -(n + 1 / phi) * np.log1p(phi * ahead / (1 + phi * r)) if phi else 0 * r - ahead

    def draw(self, rng: np.random.Generator, theta: Floats, size: int) -> Floats:
        return rng.gamma(1 / theta[0], theta[0], size) if theta[0] else np.ones(size)


# log(1 + y) / y and its first two derivatives, as power series in y.
_K = np.arange(10.0)
_SERIES = (
    (-1) ** _K / (_K + 1),
    (-1) ** (_K + 1) * (_K + 1) / (_K + 2),
    (-1) ** _K * (_K + 1) * (_K + 2) / (_K + 3),
)


def _log_over_phi(r: Floats, phi: float, log: Floats, shrunk: Floats, w: Floats | None) -> Floats:
    """Sum log(1 + phi R) / phi over subjects, with two derivatives in phi."""
    if phi == 0:
        wr = r if w is None else w * r
        return np.array([wr.sum(), -(wr @ r) / 2, 2 * ((wr * r) @ r) / 3])
    total = np.zeros(3)
    if phi < 1e-2:  # the closed forms cancel where phi R is small
        near = phi * r < 1e-2
        small = r[near]
        share = small if w is None else w[near] * small
        total += [(share * small**k) @ polyval(phi * small, _SERIES[k]) for k in range(3)]
        log, shrunk, w = log[~near], shrunk[~near], None if w is None else w[~near]
    share = shrunk if w is None else w * shrunk
    g0 = weighted_sum(log, w) / phi
    g1 = (share.sum() - g0) / phi
    return total + np.array([g0, g1, -(share @ shrunk + 2 * g1) / phi])


class Lognormal(_ByVariance):
    """log v is normal with variance s = log(1 + phi)."""

    name, pilot = "lognormal", Gamma()

    def terms(
        self, n: Floats, r: Floats, theta: Floats, weights: Floats | None = None
    ) -> FrailtyTerms:
        phi, s = theta[0], np.log1p(theta[0])
        value, v, weight = _lognormal_posterior(n, r, s)

        def average(values: Floats) -> Floats:
            return np.einsum("ij,ij->j", weight, values)

        # A normal density solves the heat equation, which turns derivatives in s into posterior
        # moments of polynomials in v. These stay exact down to s = 0.
        y = r * v
        a = n - y
        q = a * a - n
        mean, mean_q = average(v), average(q)
        v_apart, q_apart = v - mean, q - mean_q
        by_s = weighted_sum(mean_q, weights) / 2
        by_s_twice = weighted_sum(average(q_apart * q_apart + 2 * y * (y - 2 * a * a)), weights) / 4
        return FrailtyTerms(
            value=weighted_sum(value, weights),
            mean=mean,
            variance=average(v_apart * v_apart),
            mean_slope=average(a * v + q_apart * v_apart / 2)[:, None] / (1 + phi),
            score=by_s / (1 + phi),
            information=(by_s - by_s_twice) / (1 + phi) ** 2,
        )

    def log_marginal(self, n: Floats, r: Floats, theta: Floats) -> Floats:
        parts = (slice(first, first + _BATCH) for first in range(0, len(n) + 1, _BATCH))
        return np.concatenate(
            [_lognormal_posterior(n[k], r[k], np.log1p(theta[0]))[0] for k in parts]
        )

    def draw(self, rng: np.random.Generator, theta: Floats, size: int) -> Floats:
        s = np.log1p(theta[0])
        return rng.lognormal(-s / 2, np.sqrt(s), size) if s else np.ones(size)


_DEPTH = 40.0  # nodes reach to where the integrand has fallen by exp(-40)


def _lognormal_posterior(n: Floats, r: Floats, s: float) -> tuple[Floats, Floats, Floats]:
    """Return f, and the nodes and weights (nodes by subjects) of the frailty's posterior.

    The trapezoid rule, placed about each subject's mode, converges geometrically and copes
    with the skewed integrands on which Gauss-Hermite nodes stall.
    """
    if s == 0:
        return -r, np.ones((1, len(r))), np.ones((1, len(r)))
    w = wrightomega(np.log(np.maximum(r, 1e-300) * s) + (n - 0.5) * s)
    mode = (n - 0.5) * s - w

    def fall(t: Floats) -> Floats:
        return (w * (np.expm1(t) - t) + t * t / 2) / s

    reach = np.sqrt(2 * _DEPTH * s)
    right = np.minimum(reach / np.sqrt(1 + w), 2 + np.log(w + reach**2) - np.log(w))
    ends = np.stack([np.full_like(w, -reach), right])
    for _ in range(5):  # Newton's method from outside a convex function never overshoots
        ends -= (fall(ends) - _DEPTH) * s / (w * np.expm1(ends) + ends)
    n_nodes = 32 + int(24 * np.sqrt(s))
    step = (ends[1] - ends[0]) / (n_nodes - 1)
    t = ends[0] + np.arange(n_nodes)[:, None] * step
    weight = np.exp(-fall(t))
    total = weight.sum(axis=0)
    peak = n * mode - r * np.exp(mode) - (mode + s / 2) ** 2 / (2 * s)
    return peak + np.log(total * step / np.sqrt(2 * np.pi * s)), np.exp(mode + t), weight / total
