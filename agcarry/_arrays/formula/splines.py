"""R's splines, polynomials and scaling, which learn their constants from the fitted rows."""

from typing import Any

import numpy as np
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS

from agcarry._arrays.formula.values import numbers
from agcarry._errors import first_few


def _knots(
    function: str, x: Any, count: Any, knots: Any, boundary_knots: Any
) -> tuple[float, list[float], float]:
    """Return the first knot, the inner ones and the last. ``count`` inner ones go at quantiles."""
    if boundary_knots is not None and np.shape(boundary_knots) != (2,):
        raise ValueError(f"Boundary.knots of {function}() must be two numbers, as in c(20, 80).")
    low, high = (x.min(), x.max()) if boundary_knots is None else sorted(boundary_knots)
    if knots is None:
        if count < 0 or count % 1:
            raise ValueError(f"The df of {function}() is too small, or no whole number. Raise it.")
        knots = np.quantile(x[(x >= low) & (x <= high)], np.arange(1, count + 1) / (count + 1))
    inner = np.sort(np.ravel(knots)).astype(float).tolist()
    if not low < min(inner, default=high) or not max(inner, default=low) < high:
        raise ValueError(
            f"A knot of {function}() is not inside the range of the values, {low:g} to {high:g}: "
            f"{first_few(f'{knot:g}' for knot in inner)}. Use other knots, or fewer."
        )
    return float(low), inner, float(high)


def ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
    _state: Any = None,
) -> Any:
    """Combine cubic B-splines so that they are 0 at the first knot, and straight outside."""
    if intercept is not False:
        raise ValueError("ns() can have no intercept, since the baseline is one. Leave it out.")
    x = np.asarray(numbers(x), dtype=float)
    if not _state:
        low, inner, high = _knots("ns", x, 0 if df is None else df - 1, knots, boundary_knots)
        _state["knots"] = [low, *inner, high]
    low, *inner, high = _state["knots"]
    from scipy.interpolate import BSpline

    splines = BSpline([*[low] * 4, *inner, *[high] * 4], np.eye(len(inner) + 4)[:, 1:], 3)
    straight = np.linalg.qr(splines([low, high], 2).T, mode="complete")[0][:, 2:]
    within = np.clip(x, low, high)
    basis = (splines(within) + (x - within)[:, None] * splines(within, 1)) @ straight
    return FactorValues(dict(enumerate(basis.T, 1)), kind="numerical", format="{name}[{field}]")


def bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    boundary_knots: Any = None,
    *,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str | None = None,
    _state: Any = None,
) -> Any:
    """The arguments after the star are formulaic's."""
    x, whole = np.asarray(numbers(x), dtype=float), bool(intercept or include_intercept)
    if df is not None and knots is not None:
        raise ValueError("bs() takes df or knots, and not both.")
    options = {"degree": degree, "include_intercept": whole, "_state": _state}
    options["extrapolation"] = extrapolation or ("raise" if boundary_knots is None else "extend")
    if _state or lower_bound is not None or upper_bound is not None:
        if boundary_knots is not None and not _state:
            raise ValueError("bs() takes Boundary.knots or the two bounds, and not both.")
        knots = None if knots is None else np.sort(np.ravel(knots))
        bounds = {"lower_bound": lower_bound, "upper_bound": upper_bound}
        return TRANSFORMS["bs"](x, df, knots, **bounds, **options)
    count = 0 if df is None else df - degree - whole
    low, inner, high = _knots("bs", x, count, knots, boundary_knots)
    return TRANSFORMS["bs"](x, knots=inner, lower_bound=low, upper_bound=high, **options)


def poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    if np.ndim(degree) or degree < 1 or degree % 1:
        raise ValueError(
            "poly() takes one column and a whole degree. For two, write poly(a, 2) * poly(b, 2)."
        )
    return TRANSFORMS["poly"](numbers(x) * 1.0, int(degree), raw, _state=_state)


def scale(
    x: Any, center: Any = True, scale: Any = True, ddof: float = 1, _state: Any = None
) -> Any:
    return TRANSFORMS["scale"](numbers(x) * 1.0, center, scale, ddof, _state=_state)
