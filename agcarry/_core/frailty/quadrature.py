"""Nodes and weights on which a gamma or lognormal frailty is integrated when it also drives death.

With u = log v, a subject's integrand is the frailty's density times

    exp((n + power * d) u - R exp(u) - D exp(power * u))

Its log is concave. It is analytic, so the trapezoid rule converges geometrically on it (Trefethen
and Weideman, 2014). One set of nodes serves all subjects, so that sums over them are products of
matrices. The steps are even where the subjects' modes lie,
and widen over the long left tail.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agcarry._core.frailty.base import Frailty
from agcarry._core.frailty.flexible import Weights
from agcarry._core.frailty.nodes import multipliers
from agcarry._core.frailty.parametric import Gamma
from agcarry._typing import Floats

_DEPTH = 36.0  # nodes reach to where every integrand has fallen by exp(-36)
_WALL = 0.36  # the step that integrates exp(u - exp(u)) to about eleven digits


class Totals(NamedTuple):
    """The events and deaths that were seen, and those expected at frailty 1."""

    events: Floats
    expected: Floats
    deaths: Floats
    hazard: Floats


class _Density(NamedTuple):
    """The log density of u is ``tilt * u - precision * statistic(u)`` and a constant."""

    statistic: Callable[[Floats], Floats]
    tilt: float
    precision: float
    slope: float  # minus the precision's derivative in the variance
    bend: float  # minus its second derivative over its first

    @classmethod
    def of(cls, family: Frailty, phi: float) -> "_Density":
        if isinstance(family, Gamma):
            return cls(lambda u: np.expm1(u) - u, 0.0, 1 / phi, phi**-2, 2 / phi)
        s = np.log1p(phi)
        return cls(lambda u: u * u / 2, -0.5, 1 / s, s**-2 / (1 + phi), (2 / s + 1) / (1 + phi))

    def log(self, u: Floats) -> Floats:
        return self.tilt * u - self.precision * self.statistic(u)


def quadrature(family: Frailty, phi: float, power: float, seen: Totals) -> tuple[Floats, Weights]:
    """Return values of log v, and their weights with derivatives in the variance ``phi``."""
    density = _Density.of(family, phi)
    # One more subject, of whom nothing is known, makes the nodes cover the density itself.
    u, widths = _nodes(density, power, Totals(*(np.append(x, 0.0) for x in seen)))
    log_w = density.log(u) + np.log(widths)
    log_w -= np.logaddexp.reduce(log_w)
    w, statistic = np.exp(log_w), density.statistic(u)
    slope = density.slope * (statistic - w @ statistic)
    return u, Weights(w, log_w, slope[:, None], slope, np.array([[density.bend]]))


def _nodes(density: _Density, power: float, seen: Totals) -> tuple[Floats, Floats]:
    k, size, rising = density.precision, abs(power), max(power, 0.0)
    count = seen.events + power * seen.deaths

    def log_integrand(u: Floats) -> Floats:
        lost = seen.expected * np.exp(u) + seen.hazard * multipliers(power * u)
        return density.log(u) + count * u - lost

    near_mode = np.log(
        (k + seen.events + rising * seen.deaths) / (k + seen.expected + rising * seen.hazard)
    )
    # Any point's value is below the peak's. A large power brings the mode nearer to 0.
    floor = np.maximum(*(log_integrand(near_mode / x) for x in (1.0, max(size, 1.0)))) - _DEPTH

    def end(first: float, reach: float) -> float:
        while abs(reach) < 1e5 and (log_integrand(np.array(first + reach)) > floor).any():
            reach *= 1.25
        return first + reach

    spread = min(k**-0.5, 0.3)
    low, high = end(near_mode.min(), -8 * spread), end(near_mode.max(), 4 * spread)
    # The curvature at the sharpest mode bounds the step, as does the fall of exp(-v^power).
    second = max(1 + min(seen.hazard.max(), 9), seen.deaths.max())  # other causes can recur
    sharpest = k + seen.events.max() * max(power, 1.0) + power**2 * second
    step = (sharpest / 0.7 + (max(size, 1.0) / _WALL) ** 2) ** -0.5
    # Under a negative power that fall is in the left tail, so the steps there stay short enough.
    widest = min(_WALL / (step * size), 1e3) if power < 0 else 1e3
    bend = near_mode.min() - 2.5
    tail = max(bend - low, 0.0) / widest
    lowest = bend - tail - np.log(-widest * np.expm1(-tail)) if tail * widest > 1 else low
    highest = high + np.exp(bend - high)
    t = step * np.arange(np.floor(max(lowest, low) / step), np.ceil(highest / step) + 1)
    stretch = np.logaddexp(0, bend - t - np.log(widest))
    return t - widest * stretch, 1 - widest * np.expm1(-stretch)
