"""The rate ratio over the time since an event."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from agcarry._output.numbers import level_text
from agcarry._output.results import (
    CurveResult,
)
from agcarry.plots._style import as_dict, axes, column, legend, look, ratio_scale, with_unit
from agcarry.plots._windows import SINCE

_GROUP = "carryover-curve"  # marks a curve, so that the next on the same axes looks different
_WIDEST = 30  # an interval that reaches further than this factor from the curve is cut off


def carryover_curve(curve: Any, *, unit: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot the rate ratio against the time since the last event, with its pointwise interval.

    Parameters
    ----------
    curve : the result of carryover_curve
        Or the ``curve`` in one of the ``results`` of ``agcarry analyze --curve --json``.
    unit : str, optional
        The unit of time, for the axis; by default days if the times were dates.
    ax : matplotlib Axes, optional
        Where to draw; by default on a new figure. A second curve on the same axes is dashed.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import agcarry as ac
    >>> trial = ac.datasets.load_synthetic_trial()
    >>> ax = ac.plots.carryover_curve(ac.carryover_curve(trial, 60))
    """
    values: CurveResult = as_dict(curve, ["max_time"], "the result of carryover_curve")
    lines = sorted(values["table"], key=lambda line: line["time"])
    time, ratio, lower, upper = (
        column(x[k] for x in lines) for k in ("time", "rate_ratio", "lower", "upper")
    )
    ax = axes(ax)
    earlier = sum(line.get_gid() == _GROUP for line in ax.lines)
    style = look(earlier)
    shown = [ratio, np.fmax(lower, ratio / _WIDEST), np.fmin(upper, ratio * _WIDEST)]
    limits = ratio_scale(ax, "y", np.concatenate([*shown, ax.get_ylim() if earlier else ()]))
    name = {"spline": "Spline", "additive": "Additive"}.get(values["shape"], "Exponential decay")
    name += ", summed" * values["cumulative"]
    ends = np.clip([lower, upper], limits[0] / _WIDEST, limits[1] * _WIDEST)
    ax.fill_between(time, *ends, color=style.color, alpha=0.18, linewidth=0)
    ax.plot(time, ratio, color=style.color, linestyle=style.linestyle, label=name, gid=_GROUP)
    ax.set_xlim(0, max(values["max_time"], ax.get_xlim()[1] if earlier else 0))
    ax.set_xlabel(with_unit(SINCE[values["window_from"]], unit or values["unit"]))
    ax.set_ylabel(f"Rate ratio ({level_text(values['alpha'])})")
    legend(ax)
    return ax
