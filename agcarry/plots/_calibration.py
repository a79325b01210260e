"""The plot of the table that calibration returns."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from agcarry._output.finding import length_text
from agcarry._output.numbers import interval, number
from agcarry.plots._style import BLUE, GREY, as_table, axes, plain

_COLUMNS = ["predicted", "observed", "lower", "upper", "auc", "auc_lower", "auc_upper"]


def calibration(table: Any, *, ax: Axes | None = None) -> Axes:
    """Plot each group's observed chance of an event against its predicted one, with the AUC.

    Parameters
    ----------
    table : DataFrame
        From :func:`agcarry.calibration`.
    ax : matplotlib Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import agcarry as ac
    >>> history = ac.simulate(300, delta=14, rate_ratio=3, seed=1)
    >>> fit = ac.AndersenGillFitter().fit(history, delta=14)
    >>> ax = ac.plots.calibration(ac.calibration(fit, history, 60, folds=2))
    """
    frame = as_table(table, _COLUMNS, "calibration(fit, history, horizon)")
    values = frame[_COLUMNS].to_numpy(dtype=float)
    (predicted, observed, lower, upper), (auc, *ends) = values[:-1, :4].T, values[-1, 4:]
    ax, top = axes(ax, 4.4), min(1.05 * np.nanmax(values[:, :4]), 1)
    ax.plot([0, top], [0, top], color=GREY, linewidth=0.8, linestyle="--")
    ax.vlines(predicted, lower, upper, colors=BLUE, linewidth=1)
    ax.plot(predicted, observed, "o", color=BLUE, markersize=5, clip_on=False)
    ax.text(
        0.04, 0.96, f"AUC {number(auc, 2)} ({interval(*ends)})", va="top", transform=ax.transAxes
    )
    horizon = frame.attrs.get("horizon")
    within = f" within {plain(length_text(horizon, frame.attrs['unit']))}" if horizon else ""
    ax.set(xlabel=f"Predicted chance of an event{within}", ylabel="Observed chance")
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return ax
