"""Forest plots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from agcarry._output.effect_text import DIFFERENCE, NAMES
from agcarry._output.finding import window_label
from agcarry._output.numbers import level_text
from agcarry._output.results import Result
from agcarry._output.sensitivity_text import LINE_LABELS, why_missing
from agcarry.plots._forest_rows import Row, coefficient_rows, effect_rows, estimate_row
from agcarry.plots._style import BLUE, GREY, as_dict, as_table, axes, plain, ratio_scale


def forest(
    fit: Any,
    *,
    terms: Sequence[str] | None = None,
    ax: Axes | None = None,
    labels: Mapping[str, str] | None = None,
    estimand: str | None = None,
) -> Axes:
    """Plot a model's ratios, or a treatment's effects, with their intervals.

    Each factor gets a line for its reference level, and a joint model shows death below the events.

    Parameters
    ----------
    fit : a fitted model, or a table
        Or the result of :func:`agcarry.carryover_test` or :func:`agcarry.carryover_profile`,
        whose ``fit`` is plotted. A table is from :func:`agcarry.treatment_effects` or
        :func:`agcarry.pool`.
    terms : list of str, optional
        The coefficients to show, in order, as named in ``fit.summary``. The default is all but the
        calendar's.
    ax : matplotlib Axes, optional
        Where to draw; by default on a new figure.
    labels : dict, optional
        Your own words for variables or coefficients, as ``{"trt": "Treatment"}``.
    estimand : str, optional
        The line of a treatment's effects to show. By default it is all the ratios, or with
        subgroups ``"lwyy"``.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import agcarry as ac
    >>> trial = ac.datasets.load_synthetic_trial()
    >>> ax = ac.plots.forest(ac.carryover_test(trial, 14, "trt + age"), labels={"age": "Age"})
    """
    if isinstance(fit, pd.DataFrame) and "estimand" in (*fit.index.names, *fit.columns):
        if terms is not None:
            raise ValueError("A treatment's effects have no terms. Choose one with estimand.")
        table = as_table(fit, ["estimate", "lower", "upper", "se"], "treatment_effects")
        estimand = estimand or ("lwyy" if "subgroup" in table.reset_index() else None)
        rows = effect_rows(table, estimand, labels or {})
        title = NAMES[estimand] if estimand else "Ratio, treated to control"
        return _forest(rows, title, fit.attrs.get("alpha"), ax, ratios=estimand != DIFFERENCE)
    if estimand is not None:
        raise ValueError("estimand chooses among a treatment's effects. For a model, use terms.")
    parts, model = _pooled(fit) if isinstance(fit, pd.DataFrame) else _fitted(fit)
    title = "Mean ratio" if "censoring_by" in model else "Rate ratio"
    title = "Rate ratio of events, hazard ratio of death" if len(parts) > 1 else title
    rows = coefficient_rows(parts, model, terms, labels or {})
    return _forest(rows, title, model.get("alpha"), ax)


def _fitted(fit: Any) -> tuple[dict[str, Any], Mapping[str, Any]]:
    model = as_dict(fit, ["coefficients", "windows"], "a fitted model, a test or a profile")
    if "windows" in model:  # a profile's values leave out its fit
        model = model["fit"] if "fit" in model else fit.fit.to_dict()
    parts = {"Events": model["coefficients"], "Death": model.get("death_coefficients")}
    return {title: lines for title, lines in parts.items() if lines}, model


def _pooled(pooled: pd.DataFrame) -> tuple[dict[str, Any], Mapping[str, Any]]:
    table = as_table(pooled.reset_index(), ["term", "estimate", "lower", "upper", "se"], "pool")
    table = table.rename(columns={"estimate": "rate_ratio"})
    parts = table.groupby(table.get("part", np.full(len(table), "")), sort=False)
    return {title.capitalize(): own.to_dict("records") for title, own in parts}, pooled.attrs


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
    rows = [
        estimate_row(
            LINE_LABELS[x["line"]] if len(terms) == 1 else f"{window_label(x)} {x['line']}",
            [x["rate_ratio"], x["lower"], x["upper"], x["se"]],
            "no finite estimate" if x.get("converged", True) else why_missing(x),
        )
        for x in lines
    ]
    return _forest(rows, "Rate ratio", values["alpha"], ax)


def _forest(
    rows: Sequence[Row], title: str, alpha: float | None, ax: Axes | None, ratios: bool = True
) -> Axes:
    value, lower, upper = np.array([row[2:5] for row in rows]).T
    kind, y = np.array([row.kind for row in rows]), np.arange(len(rows))
    drawn, reference = (kind == "estimate") & ~np.isnan(value), kind == "reference"

    ax = axes(ax, 1.0 + 0.3 * len(rows))
    if ratios:
        lower, upper = np.clip([lower, upper], *ratio_scale(ax, "x", np.append(lower, upper)))
    else:
        ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.hlines(y[drawn], lower[drawn], upper[drawn], colors=BLUE)
    ax.plot(value[drawn], y[drawn], "s", color=BLUE, markersize=5)
    if reference.any():
        ax.plot(value[reference], y[reference], "s", color=GREY, markersize=5, mfc="white")
    ax.set_yticks(y, [plain(row.label, 34) for row in rows])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(title if alpha is None else f"{title} ({level_text(alpha)})")
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    for k, (row, label) in enumerate(zip(rows, ax.get_yticklabels(), strict=True)):
        label.set_fontweight("bold" if row.kind == "heading" else "normal")
        if row.text:
            place = ("axes fraction", "data")
            ax.annotate(row.text, (1.02, k), xycoords=place, va="center", fontsize="small")
    return ax
