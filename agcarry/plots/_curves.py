"""The plot of the table that mean_function returns."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from agcarry.plots._style import as_table, axes, legend, look, plain, thinned, with_unit


def mean_function(table: Any, *, unit: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot the mean number of events per subject over time, with pointwise intervals.

    Parameters
    ----------
    table : DataFrame
        From :func:`agcarry.mean_function`. Each ``group`` gets a curve.
    unit : str, optional
        The unit of time, for the axis.
    ax : matplotlib Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import agcarry as ac
    >>> trial = ac.datasets.load_synthetic_trial()
    >>> ax = ac.plots.mean_function(ac.mean_function(trial, by="trt"))
    """
    names = ["time", "mean", "mean_lower", "mean_upper"]
    frame = as_table(table, names, "mean_function(history)")
    grouped = "group" in frame.columns
    curves = frame.groupby("group", sort=False, observed=True) if grouped else [("", frame)]
    ax = axes(ax)
    for k, (group, curve) in enumerate(curves):
        steps = thinned(curve[names].to_numpy(dtype=float))
        first, last = steps[[0, -1], 0]  # on a clock such as age, 0 is far from the data
        origin = [0.0 if 0 < first < last / 2 else first, 0, 0, 0]
        time, mean, lower, upper = np.vstack([origin, steps]).T
        colour, line, _ = look(k)
        ax.fill_between(time, lower, upper, step="post", color=colour, alpha=0.15, linewidth=0)
        label = plain(group if isinstance(group, str) else f"Group {group}")
        ax.step(time, mean, where="post", color=colour, linestyle=line, label=label)
    ax.set(xlabel=with_unit("Time", unit), ylabel="Mean events per subject")
    ax.margins(x=0)
    ax.set_ylim(bottom=0)
    if grouped and ax.get_legend_handles_labels()[1]:
        legend(ax, columns=4)
    return ax
