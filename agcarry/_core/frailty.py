"""The frailties: each is a function f(n, R; phi) of a subject's events and expected events."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import wrightomega

from agcarry._typing import Floats


@dataclass(frozen=True)
class FrailtyTerms:
    """f and its derivatives. Arrays have one entry a subject; numbers are sums over subjects."""

    value: float
    mean: Floats  # -df/dR: the subject's expected frailty, given their history
    variance: Floats | None = None  # d2f/dR2: its variance. None where f is linear in R
    mean_slope: Floats | None = None  # d(mean)/d(phi). None where there is no phi
    score: float = 0.0  # df/d(phi)
    information: float = 0.0  # -d2f/d(phi)2


def no_frailty(n: Floats, r: Floats, phi: float) -> FrailtyTerms:
    return FrailtyTerms(-r.sum(), np.ones_like(r))


def fixed_effects(n: Floats, r: Floats, phi: float) -> FrailtyTerms:
    """Conditional on each subject's count, so that one with no event tells nothing."""
    r = np.where(n > 0, r, 1.0)
    return FrailtyTerms(float(-n @ np.log(r)), n / r, n / r**2)


def gamma(n: Floats, r: Floats, phi: float) -> FrailtyTerms:
    """f = sum over j < n of log(1 + j phi), less (n + 1 / phi) log(1 + phi R)."""
    beyond = len(n) - np.cumsum(np.bincount(n.astype(np.intp)))  # subjects with n > j
    j = np.arange(len(beyond))
    ratio = j / (1 + j * phi)
    log = np.log1p(phi * r)
    shrink = 1 / (1 + phi * r)
    shrunk = r * shrink
    mean = (1 + phi * n) * shrink
    g0, g1, g2 = _log_over_phi(r, phi, log, shrunk)
    return FrailtyTerms(
        value=beyond @ np.log1p(j * phi) - n @ log - g0,
        mean=mean,
        variance=phi * mean * shrink,
        mean_slope=(n - r) * shrink * shrink,
        score=beyond @ ratio - n @ shrunk - g1,
        information=beyond @ (ratio * ratio) - (n * shrunk) @ shrunk + g2,
    )


# log(1 + y) / y and its first two derivatives, as power series in y.
_K = np.arange(10.0)
_SERIES = (
    (-1) ** _K / (_K + 1),
    (-1) ** (_K + 1) * (_K + 1) / (_K + 2),
    (-1) ** _K * (_K + 1) * (_K + 2) / (_K + 3),
)


def _log_over_phi(r: Floats, phi: float, log: Floats, shrunk: Floats) -> Floats:
    """Sum log(1 + phi R) / phi over subjects, with two derivatives in phi."""
    if phi == 0:
        return np.array([r.sum(), -(r @ r) / 2, 2 * ((r * r) @ r) / 3])
    total = np.zeros(3)
    if phi < 1e-2:  # the closed forms cancel where phi R is small
        near = phi * r < 1e-2
        small = r[near]
        total += [small ** (k + 1) @ polyval(phi * small, _SERIES[k]) for k in range(3)]
        log, shrunk = log[~near], shrunk[~near]
    g0 = log.sum() / phi
    g1 = (shrunk.sum() - g0) / phi
    return total + np.array([g0, g1, -(shrunk @ shrunk + 2 * g1) / phi])


def lognormal(n: Floats, r: Floats, phi: float) -> FrailtyTerms:
    """f = log E[v^n exp(-R v)], where log v is normal with variance s = log(1 + phi)."""
    s = np.log1p(phi)
    value, v, weight = lognormal_posterior(n, r, s)

    def average(values: Floats) -> Floats:
        return np.einsum("ij,ij->j", weight, values)

    # A normal density solves the heat equation, which turns derivatives in s into posterior
    # moments of polynomials in v. These stay exact down to s = 0.
    y = r * v
    a = n - y
    q = a * a - n
    mean, mean_q = average(v), average(q)
    v_apart, q_apart = v - mean, q - mean_q
    by_s = mean_q.sum() / 2
    by_s_twice = average(q_apart * q_apart + 2 * y * (y - 2 * a * a)).sum() / 4
    return FrailtyTerms(
        value=value.sum(),
        mean=mean,
        variance=average(v_apart * v_apart),
        mean_slope=average(a * v + q_apart * v_apart / 2) / (1 + phi),
        score=by_s / (1 + phi),
        information=(by_s - by_s_twice) / (1 + phi) ** 2,
    )


_DEPTH = 40.0  # nodes reach to where the integrand has fallen by exp(-40)


def lognormal_posterior(n: Floats, r: Floats, s: float) -> tuple[Floats, Floats, Floats]:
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


FRAILTIES: dict[str | None, Callable[[Floats, Floats, float], FrailtyTerms]] = {
    None: no_frailty,
    "gamma": gamma,
    "lognormal": lognormal,
    "fixed": fixed_effects,
}
RANDOM_FRAILTIES = ("gamma", "lognormal")  # those with a variance, phi
