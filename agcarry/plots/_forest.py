"""Forest plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from agcarry._output.finding import window_label
from agcarry._output.numbers import interval, level_text, number, ratio_decimals
from agcarry._output.results import (
    Coefficient,
    Estimates,
    Result,
    SensitivityLine,
)
from agcarry._output.sensitivity_text import LINE_LABELS, why_missing
from agcarry.plots._style import BLUE, as_dict, axes, column, plain, ratio_scale


def forest(fit: Any, *, terms: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Plot the rate ratio of each coefficient, with its interval.

    Parameters
    ----------
    fit : a fitted AndersenGillFitter or GapTimeFitter
        Or the result of :func:`agcarry.carryover_test` or :func:`agcarry.carryover_profile`,
        whose ``fit`` is plotted.
    terms : list of str, optional
        The coefficients to show, in order, as named in ``fit.summary``. The default is all.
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
    >>> ax = ac.plots.forest(ac.carryover_test(trial, 14, "trt + age"))
    """
    given = as_dict(fit, ["coefficients", "windows"], "a fitted model, a test or a profile")
    values: Estimates = _fit_of(given, fit) if "windows" in given else given
    known = {line["term"]: line for line in values["coefficients"]}
    names = list(known) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not names or not set(names) <= set(known):
        raise ValueError(f"terms must be among the model's coefficients, {list(known)}.")
    return _forest([known[name] for name in names], names, values["alpha"], ax)


def _fit_of(values: Result, result: Any) -> Estimates:
    """A profile's values leave out its fit, which the profile itself then gives."""
    return values["fit"] if "fit" in values else result.fit.to_dict()


def sensitivity(result: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the rate ratio of carryover on each line of the sensitivity table, with its interval.

    Parameters
    ----------
    result : CarryoverTest or CarryoverProfile
        Or its ``to_dict()``.
    ax : matplotlib Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import agcarry as ac
    >>> ax = ac.plots.sensitivity(ac.carryover_test(ac.datasets.load_synthetic_trial(), 14))
    """
    values: Result = as_dict(
        result, ["windows"], "the result of carryover_test or carryover_profile"
    )
    if not (lines := values.get("sensitivity")):  # older JSON lacks the key
        raise ValueError("This result has no sensitivity table. Run it with sensitivity=True.")
    terms = list(dict.fromkeys(line["term"] for line in lines))
    lines = sorted(lines, key=lambda line: terms.index(line["term"]))
    names = [
        LINE_LABELS[line["line"]] if len(terms) == 1 else f"{window_label(line)} {line['line']}"
        for line in lines
    ]
    return _forest(lines, names, values["alpha"], ax)


def _forest(
    lines: Sequence[Coefficient | SensitivityLine],
    names: Sequence[str],
    alpha: float,
    ax: Axes | None,
) -> Axes:
    ratio, lower, upper = (
        column(x[key] for x in lines) for key in ("rate_ratio", "lower", "upper")
    )
    finite, y = np.isfinite(column(x["se"] for x in lines)), np.arange(len(lines))

    ax = axes(ax, 1.0 + 0.35 * len(lines))
    limits = ratio_scale(ax, "x", np.append(lower, upper))
    left, right = np.clip([lower[finite], upper[finite]], *limits)
    ax.hlines(y[finite], left, right, colors=BLUE)
    ax.plot(ratio[finite], y[finite], "s", color=BLUE, markersize=5)
    ax.set_yticks(y, [plain(name, 26) for name in names])
    ax.set(ylim=(len(lines) - 0.5, -0.5), xlabel=f"Rate ratio ({level_text(alpha)})")
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    for k in range(len(lines)):
        digits = ratio_decimals(lower[k], upper[k])
        text = f"{number(ratio[k], digits)} ({interval(lower[k], upper[k], digits)})"
        missing = "no finite estimate" if lines[k].get("converged", True) else why_missing(lines[k])
        ax.annotate(
            text if finite[k] else missing,
            (1.02, k),
            xycoords=("axes fraction", "data"),
            va="center",
            fontsize="small",
        )
    return ax
