"""Rate ratios that are combinations of a fit's coefficients."""

import numpy as np
from scipy.special import ndtr, ndtri

from agcarry._core.estimate import Estimate
from agcarry._output.results import TestedRatio
from agcarry._typing import Floats, Ints

NEXT_WINDOWS = 4  # whose trend a window is set against


def contrast(fit: Estimate, positions: Ints, weights: Floats, alpha: float) -> TestedRatio | None:
    """Return the ratio with its Wald interval and p-value, or None if it has no finite error."""
    variance = weights @ fit.covariance[np.ix_(positions, positions)] @ weights
    if not (fit.solution.converged and variance > 0):
        return None
    coef, se = weights @ fit.coef[positions], np.sqrt(variance)
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp(
            coef + np.array([0, -1, 1]) * ndtri(1 - alpha / 2) * se
        ).tolist()
    p = float(2 * ndtr(-abs(coef / se)))
    return {"rate_ratio": ratio, "lower": lower, "upper": upper, "p": p}


def coefficient(fit: Estimate, position: int, alpha: float) -> TestedRatio | None:
    return contrast(fit, np.array([position]), np.ones(1), alpha)


def above_trend(
    fit: Estimate, own: int, middle: float, later: Ints, alpha: float, *, then_rest: bool = False
) -> TestedRatio | None:
    """Set a window's log ratio against the straight line through those of the ``later`` windows.

    ``middle`` is its time, in windows. With ``then_rest`` the time that has no coefficient comes
    right after the later ones, and is one more point.
    """
    usable = np.append(~fit.solution.infinite[later], np.ones(int(then_rest), dtype=bool))
    if usable.sum() < 2:
        return None
    line = np.vander(np.flatnonzero(usable) + 1.5 - middle, 2)
    positions = np.append(own, later[usable[: len(later)]])
    weights = np.append(1, -np.linalg.pinv(line)[1])[: len(positions)]
    return contrast(fit, positions, weights, alpha)
