"""The plot of the table that mean_function returns."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from agcarry.plots._style import (
    as_table,
    axes,
    group_label,
    legend,
    look,
    numbers_at_risk,
    thinned,
    with_unit,
    write_below,
)


def mean_function(
    table: Any, *, unit: str | None = None, ax: Axes | None = None, at_risk: bool = True
) -> Axes:
    """Plot the mean number of events per subject over time, with pointwise intervals.

    Parameters
    ----------
    table : DataFrame
        From :func:`agcarry.mean_function`. Each ``group`` gets a curve.
    unit : str, optional
        The unit of time, for the axis. By default it is the History's.
    ax : matplotlib Axes, optional
        Where to draw; by default on a new figure.
    at_risk : bool
        Write the numbers at risk below the axis. They are in the table's ``attrs``, so a table that
        was read from a file has none.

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
    ax, unit = axes(ax, 4.2), unit or frame.attrs.get("unit")
    for k, (group, curve) in enumerate(curves):
        steps = thinned(curve[names].to_numpy(dtype=float))
        first, last = steps[[0, -1], 0]  # on a clock such as age, 0 is far from the data
        origin = [0.0 if 0 < first < last / 2 else first, 0, 0, 0]
        time, mean, lower, upper = np.vstack([origin, steps]).T
        colour, line, _ = look(k)
        ax.fill_between(time, lower, upper, step="post", color=colour, alpha=0.15, linewidth=0)
        label = group_label(frame, group)
        ax.step(time, mean, where="post", color=colour, linestyle=line, label=label)
    ax.set(xlabel=with_unit("Time", unit), ylabel="Mean events per subject")
    ax.margins(x=0)
    ax.set_ylim(bottom=0)
    if grouped and ax.get_legend_handles_labels()[1]:
        legend(ax, columns=4)
    if at_risk:
        _write_numbers(ax, frame, [{"group": g} if grouped else {} for g, _ in curves])
    return ax


def _write_numbers(ax: Axes, table: pd.DataFrame, curves: list[dict[str, Any]]) -> None:
    for k, which in enumerate(curves):
        if not (numbers := numbers_at_risk(table, ax.get_xlim(), 7, **which)):
            continue
        ax.set_xticks(list(numbers))
        if k == 0 and which:
            write_below(ax, None, 32, "At risk", fontweight="bold")
        drop = 45 + 12 * k if which else 36
        write_below(ax, None, drop, group_label(table, which["group"], 18) if which else "At risk")
        for time, n in numbers.items():
            write_below(ax, time, drop, f"{n:,}", color=look(k).color)
