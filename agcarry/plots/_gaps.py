"""Plots of the tables that gap_hazard_table and cumulative_incidence return."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from agcarry._errors import DataError, bad_option, check_number
from agcarry.plots._style import (
    GREY,
    as_table,
    axes,
    group_label,
    legend,
    look,
    numbers_at_risk,
    panels,
    plain,
    thinned,
    with_unit,
    write_below,
)

_SINCE = "Time since the gap began"
_BANDS = ["start", "stop", "hazard", "hazard_lower", "hazard_upper"]
_STEPS = ["time", "incidence", "incidence_lower", "incidence_upper"]


def _chosen(frame: pd.DataFrame, gaps: Any) -> list[str]:
    known = sorted(frame["gap"].unique(), key=lambda gap: (len(gap.rstrip("+")), gap))
    chosen = known if gaps is None else [str(gap) for gap in np.atleast_1d(gaps)]
    if not chosen or not set(chosen) <= set(known):
        raise bad_option("gaps", f"be among {known}", gaps)
    return chosen


def _draw_bands(ax: Axes, series: dict[int, pd.DataFrame]) -> None:
    """Draw each table in the look that its key names."""
    for place, (k, table) in enumerate(series.items(), 1):
        start, stop, hazard, lower, upper = table[_BANDS].to_numpy(dtype=float).T
        style, x = look(k), start + (stop - start) * place / (len(series) + 1)
        ax.hlines(hazard, start, stop, colors=style.color, linestyles=style.linestyle, lw=1.2)
        ax.vlines(x, lower, upper, colors=style.color, linewidth=1)
        ax.plot(x, hazard, style.marker, color=style.color, markersize=4.5, clip_on=False)


def gap_hazards(
    table: Any,
    *,
    gaps: Sequence[int | str] | None = None,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the hazard in each band of time since a gap began, with its interval, by gap number.

    Parameters
    ----------
    table : DataFrame
        From :func:`agcarry.gap_hazard_table`, in the long layout. One that was made
        with ``by_cause`` gets a panel for each gap, with the causes in it.
    gaps : list, optional
        The gaps to show, such as ``[2, "4+"]``. The default is all.
    unit : str, optional
        The unit of time, for the axes. By default it is the History's.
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
    >>> table = ac.gap_hazard_table(trial, [0, 14, 60, 180], frailty="gamma")
    >>> ax = ac.plots.gap_hazards(table)
    """
    frame = as_table(table, ["gap", *_BANDS], "gap_hazard_table(history, breaks, layout='long')")
    unit = unit or frame.attrs.get("unit")
    frame, by_cause = frame.astype({"gap": str}), "cause" in frame
    if frame.duplicated(["gap", "start", *["cause"] * by_cause]).any():
        raise DataError("The table holds several groups. Plot one at a time.")
    chosen, ax, key = _chosen(frame, gaps), axes(ax), "cause" if by_cause else "gap"
    names, frame = list(frame[key].unique()), frame[frame["gap"].isin(chosen)]
    shown = {names.index(name): name for name in (names if by_cause else chosen)}
    drawn = panels(ax, 1, len(chosen))[0] if by_cause else [ax]
    for panel, gap in zip(drawn, chosen, strict=False):
        own = frame[frame["gap"] == gap] if by_cause else frame
        _draw_bands(panel, {k: own[own[key] == name] for k, name in shown.items()})
        if by_cause:
            panel.set_title(f"Gap {plain(gap)}", fontsize="medium")
    for k, name in shown.items():
        label = plain(name) if by_cause else f"Gap {plain(name)}"
        ax.plot([], [], **look(k)._asdict(), markersize=4.5, label=label)
    edges = np.union1d(frame["start"], frame["stop"])
    if np.diff(edges).min() > np.ptp(edges) * len(drawn) / 13:
        drawn[0].set_xticks(edges)
    drawn[0].set(xlim=edges[[0, -1]], ylim=(0, None))
    ax.set_xlabel(with_unit(_SINCE, unit))
    ax.set_ylabel(f"Hazard per {plain(unit).removesuffix('s') if unit else 'unit of time'}")
    legend(ax, columns=4)
    return ax


def cumulative_incidence(
    table: Any,
    *,
    gaps: Sequence[int | str] | None = None,
    until: float | None = None,
    unit: str | None = None,
    ax: Axes | None = None,
    at_risk: bool = True,
) -> Axes:
    """Plot each cause's cumulative incidence with its pointwise interval, in a panel for each gap.

    Parameters
    ----------
    table : DataFrame
        From :func:`agcarry.cumulative_incidence`. Each ``group`` gets a row of panels.
    gaps : list, optional
        The gaps to show, such as ``[2, "4+"]``. The default is all.
    until : float, optional
        The last time to show.
    unit : str, optional
        The unit of time, for the axes. By default it is the History's.
    ax : matplotlib Axes, optional
        Where to draw; by default on a new figure.
    at_risk : bool
        Write the numbers at risk below each panel, as :func:`mean_function` does.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on. Its ``child_axes`` are the panels.

    Examples
    --------
    >>> import agcarry as ac
    >>> table = ac.cumulative_incidence(ac.datasets.load_synthetic_shunts())
    >>> ax = ac.plots.cumulative_incidence(table, until=730)
    """
    frame = as_table(table, ["gap", "cause", *_STEPS], "cumulative_incidence(history)")
    frame, end = frame.astype({"gap": str}), frame["time"].max() if until is None else until
    check_number("until", end)
    unit = unit or frame.attrs.get("unit")
    chosen, causes = _chosen(frame, gaps), list(frame["cause"].unique())
    grouped = "group" in frame
    groups = list(frame.groupby("group", sort=False, observed=True)) if grouped else [("", frame)]
    ax = axes(ax, 1.6 + 2 * len(groups))
    counted = at_risk and bool(frame.attrs.get("at_risk"))
    grid = panels(ax, len(groups), len(chosen), 0.76 if counted else 0.88)
    for row, (group, lines) in zip(grid, groups, strict=True):
        for panel, gap in zip(row, chosen, strict=True):
            title = f"{group_label(frame, group, 16)}, gap" if len(groups) > 1 else "Gap"
            panel.set_title(f"{title} {plain(gap)}", fontsize="small" if grouped else "medium")
            for cause, curve in lines[lines["gap"] == gap].groupby("cause", sort=False):
                _draw_steps(panel, curve[_STEPS].to_numpy(dtype=float), end, causes.index(cause))
            which = {"gap": gap} | ({"group": group} if grouped else {})
            numbers = numbers_at_risk(frame, (0, 0.9 * end), max(3, 7 - len(chosen)), **which)
            if counted and numbers:
                drop = 18 if row is grid[-1] else 6
                panel.set_xticks(list(numbers))
                for time, n in numbers.items():
                    write_below(panel, time, drop, f"{n:,}", "x-small", color=GREY)
                if panel is row[0]:
                    write_below(panel, None, drop, "At risk", "x-small", color=GREY)
    for k, cause in enumerate(causes):
        ax.plot([], [], color=look(k).color, linestyle=look(k).linestyle, label=plain(cause))
    grid[0][0].set(xlim=(0, end), ylim=(0, None))
    ax.set(xlabel=with_unit(_SINCE, unit), ylabel="Cumulative incidence")
    legend(ax, columns=5)
    return ax


def _draw_steps(ax: Axes, steps: np.ndarray, end: float, k: int) -> None:
    last = min(end, steps[-1, 0])
    steps = thinned(np.vstack([np.zeros(4), steps[steps[:, 0] <= end]]))
    time, chance, lower, upper = np.vstack([steps, [last, *steps[-1, 1:]]]).T
    colour, line, _ = look(k)
    ax.fill_between(time, lower, upper, step="post", color=colour, alpha=0.15, linewidth=0)
    ax.step(time, chance, where="post", color=colour, linestyle=line)
