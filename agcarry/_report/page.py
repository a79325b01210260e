"""The HTML report of a carryover test."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

import agcarry.plots as plots
from agcarry._carryover.groups import Failure
from agcarry._history.history import History
from agcarry._models.mean_function import mean_function
from agcarry._output.blocks import Section, filled
from agcarry._output.carryover_text import asked_sections, notes, window_table
from agcarry._output.comparison_text import comparison_blocks
from agcarry._output.curve_text import curve_blocks, obstacle_sentence
from agcarry._output.finding import length_text
from agcarry._output.fit_text import fit_blocks, is_conditional
from agcarry._output.joint_text import joint_blocks
from agcarry._output.results import (
    Comparison,
    CurveResult,
    FitResult,
    Result,
    is_joint,
    is_profile,
    known,
)
from agcarry._output.sensitivity_text import LINE_LABELS, sensitivity_sections
from agcarry._output.verdict_text import sentences
from agcarry._report.analysis import Analysis
from agcarry._report.checks import CheckedModel
from agcarry._report.frame import Drawn, Frame, draw

_MOST_CURVES = 6  # more groups than this are pooled, since their curves could not be followed


def report_html(
    frame: Frame,
    analyses: Sequence[Analysis | Failure],
    comparison: Comparison | None,
    by: str | None,
) -> str:
    return frame.page(
        "report.html",
        parts=[frame.failure(one) if isinstance(one, Failure) else _part(one) for one in analyses],
        comparison=comparison and comparison_blocks(comparison),
        cohort_figures=_cohort_figures(frame.history, analyses, by, frame.privacy.show_ids),
    )


def _part(analysis: Analysis) -> dict[str, Any]:
    """All but the last section is of the model that the finding rests on."""
    result, checked = analysis.result, known(analysis.checked)
    apart = checked.line != "asked"
    asked: list[Section] = [window_table(result), notes(result)]
    flaws = [check for check in result["record_checks"] if check["effect"] != "allowed for"]
    return {
        "title": analysis.title,
        "sentences": sentences(result),
        "failed": [f"In the records, {one['cause']}. {one['remedy']}" for one in flaws]
        + checked.failed,
        "lag_figures": _lag_figures(result, checked),
        "sensitivity": filled(sensitivity_sections(result)),
        "sensitivity_figures": _sensitivity_figures(result),
        "model": f"The model on the line “{LINE_LABELS[checked.line]}”" if apart else "The model",
        "blocks": filled(_model_blocks(checked.fit) if apart else asked_sections(result)),
        "figures": _forest_figures(checked.fit) + ([] if apart else _result_figures(result)),
        "checks": filled(checked.checks),
        "asked": filled(asked) if apart else [],
        "asked_figures": _result_figures(result) if apart else [],
        **_curve_part(analysis.curve),
    }


def _model_blocks(fit: FitResult) -> list[Section]:
    return joint_blocks(fit) if is_joint(fit) else fit_blocks("Andersen-Gill model", fit)


def _lag_figures(result: Result, checked: CheckedModel) -> list[Drawn]:
    if not checked.by_lag:
        return []
    bands: dict[str, Any] = {"windows": checked.by_lag, "window_from": "return"}
    bands |= {"alpha": result["alpha"], "unit": result["unit"]}
    expected = (
        "expects with no carryover" if checked.with_carryover else "expects, carryover included"
    )
    caption = (
        f"The events in each band, over those that the finding's model {expected}. "
        "The intervals take that model as known."
    )
    return [
        draw("The rate by time since the last event", caption, partial(plots.rate_ratios, bands))
    ]


def _forest_figures(fit: FitResult) -> list[Drawn]:
    """The calendar's terms are left to the table, since their sizes mean little by themselves."""
    lines = [*fit["coefficients"], *(fit["death_coefficients"] if is_joint(fit) else ())]
    n = sum(not line["term"].startswith("calendar ") for line in lines)
    n += (len(fit["reference_levels"]) + is_joint(fit)) * (1 + is_joint(fit))
    plot, height = partial(plots.forest, fit), max(1.2, 0.7 + 0.3 * n)
    return [draw("Rate ratios", "Right of 1, the rate is raised.", plot, height)]


def _sensitivity_figures(result: Result) -> list[Drawn]:
    drawn = []
    if lines := result["sensitivity"]:
        caption = "Each model allows for more than the one above it. The verdict rests on the last."
        plot = partial(plots.sensitivity, result)
        drawn.append(draw("Carryover under each model", caption, plot, 0.9 + 0.4 * len(lines)))
    if shape := result["frailty_distribution"]:
        caption = "Where the curves part, people differ in a way that the gamma model misses."
        plot = partial(plots.frailty_distribution, pd.DataFrame(shape))
        drawn.append(draw("How people differ", caption, plot, 2.8))
    return drawn


def _result_figures(result: Result) -> list[Drawn]:
    n, profile = len(result["windows"]), is_profile(result)
    chance = "The range shows where the observed count would fall by chance alone."
    drawn = [
        draw(
            "Observed and expected events",
            "" if is_conditional(result) else chance,
            partial(plots.observed_expected, result),
            3.2 if profile else 1.5 + 0.55 * n,
        )
    ]
    if profile:
        caption = "Higher fits better. The data do not rule out the lengths above the dashed line."
        drawn.append(
            draw("Support for each window", caption, partial(plots.window_profile, result))
        )
    elif n > 1:
        caption = "Above 1, the rate is raised. The vertical lines are intervals."
        drawn.append(draw("Rate ratio by window", caption, partial(plots.rate_ratios, result)))
    return drawn


def _curve_part(curve: CurveResult | None) -> dict[str, Any]:
    if curve is None:
        return {"curve": [], "curve_figures": []}
    if curve["obstacle"]:
        return {"curve": [[obstacle_sentence(curve["obstacle"])]], "curve_figures": []}
    caption = "Above 1, the rate is raised. The band is an interval for each time on its own."
    figure = draw("The carryover curve", caption, partial(plots.carryover_curve, curve))
    return {"curve": filled(curve_blocks(curve)), "curve_figures": [figure]}


def _cohort_figures(
    history: History, analyses: Sequence[Analysis | Failure], by: str | None, show_ids: bool
) -> list[Drawn]:
    result = next(one.result for one in analyses if isinstance(one, Analysis))
    unit = result["unit"]
    delta = result["best_delta"] if is_profile(result) else result["windows"][-1]["stop"]
    by = by if len(analyses) <= _MOST_CURVES else None
    means = mean_function(
        history,
        by=by,
        outcome=result["outcome"],
        alpha=result["alpha"],
        weights_col=result["weights"],
        cluster_col=result["cluster"],
    )
    histories = partial(plots.event_histories, window_from=result["window_from"], show_ids=show_ids)
    counted = "events" if result["outcome"] is None else "outcome events"
    return [
        draw(
            "Events over time",
            f"The {'weighted ' * bool(result['weights'])}mean number of {counted} per subject "
            f"so far, with no model, and its {100 * (1 - result['alpha']):g}% interval.",
            partial(plots.mean_function, means, unit=unit),
            4.2,
        ),
        draw(
            "Some event histories",
            "One line for each subject, from those with the most events to those with the fewest. "
            f"The windows drawn last {length_text(delta, unit)}.",
            partial(histories, history, delta, unit=unit),
            4.2,
        ),
    ]
