"""Carryover tests and profiles as text: the finding in words, above the numbers."""

import math
import re
import textwrap
from collections.abc import Sequence

from agcarry._errors import counted
from agcarry._output.blocks import Section, Table, as_text
from agcarry._output.finding import length_text, observed_text, window_label
from agcarry._output.fit_text import (
    case_series_lines,
    clustering_text,
    coefficient_table,
    correlation_lines,
    direct_effect_lines,
    drift_text,
    has_variance,
    model_text,
)
from agcarry._output.joint_text import death_blocks
from agcarry._output.numbers import (
    adjusted_p,
    amount,
    interval,
    level_text,
    number,
    p_number,
    p_text,
)
from agcarry._output.results import (
    CurveResult,
    Estimates,
    Result,
    Window,
    is_fitted,
    is_joint,
    is_profile,
    known,
    of_profile,
)
from agcarry._output.sensitivity_text import sensitivity_sections
from agcarry._output.verdict_text import finding

_SMALL_EFFECT = 0.15


def window_table(result: Result) -> Table:
    """Return the numbers of a test or a profile, one row for each window."""
    rows = [_cells(result, window) for window in result["windows"]]
    return Table(list(rows[0]), [list(row.values()) for row in rows])


def _cells(result: Result, window: Window) -> dict[str, str]:
    """Write one window's numbers under their titles."""
    chi2 = window["score_chi2"] if of_profile(window) else window["test_statistic"]
    bands = not of_profile(window) and len(result["windows"]) > 1
    cells = {
        "window": amount(window["delta"]) if of_profile(window) else window_label(window),
        "observed": observed_text(window["observed"]),
        "expected": f"{window['expected']:,.3f}",
        "chi-square": f"{chi2:.2f}",
        "score p" if bands else "p": p_number(window["p"]),
    }
    if "p_bootstrap" in window:
        cells["bootstrap p"] = p_number(window["p_bootstrap"])
    if not is_fitted(window):
        return cells
    robust = result["frailty"] is None or result["robust_test"]
    cells |= {
        "beta": number(window["coef"]),
        "robust se" if robust else "se": number(window["se"]),
        "rate ratio": number(window["rate_ratio"], 2),
        level_text(result["alpha"]): interval(window["lower"], window["upper"]),
    }
    if bands:
        cells["p"] = p_number(adjusted_p(window["coef"], window["se"]))
    if of_profile(window):
        if has_variance(result):
            cells["frailty var."] = f"{window['frailty_variance']:.3f}"
        cells["log lik."] = f"{window['log_likelihood']:.2f}"
    return cells


def covariate_table(result: Result) -> Table:
    """Return the coefficients of what the test was adjusted for, from the fit with carryover."""
    if "fit" not in result:
        return Table([], [])
    table = coefficient_table(result["fit"])
    if is_profile(result):
        title, tested = f"with window {amount(result['best_delta'])}", 1
    else:
        title, tested = "adjusted for", len(result["windows"])
    return Table([title, *table.header[1:]], table.rows[tested:])


def notes(result: Result) -> list[str]:
    """Return the lines below the table: the overall test, the frailty, the data and the model."""
    lines = _test_lines(result)
    if result["n_boot"]:
        lines.append(
            f"Bootstrap {p_text(known(result['p_value_bootstrap']))} (Monte Carlo error "
            f"{result['p_value_bootstrap_se']:.2g}; {counted(result['n_boot'], 'replicate')}, "
            f"{result['n_boot_failed']:,} failed)."
        )
    if has_variance(result):
        with_it = None if is_profile(result) else result["fit"]["frailty_variance"]
        lines += [frailty_line(result["null_frailty_variance"], with_it)]
        lines += case_series_lines(result)
        lines += [f"{line}." for line in correlation_lines(result.get("fit", {}))] + _small_effect(
            result
        )
    fit = result.get("fit")
    return lines + data_lines(result, fit) + (direct_effect_lines(fit) if fit else [])


def frailty_line(without: float, with_it: float | None) -> str:
    fitted = "" if with_it is None else f", {_variance(with_it)} with it"
    return f"Frailty variance {_variance(without)} without carryover{fitted}."


def data_lines(result: Result | CurveResult, fit: Estimates | None) -> list[str]:
    """Give the size of the data, and the model."""
    size = f"{counted(result['n_subjects'], 'subject')}, {counted(result['n_events'], 'event')}"
    time = length_text(result["time_at_risk"], result["unit"])
    return [f"{size}, {time} at risk.", _model_line(result, fit)]


def _test_lines(result: Result) -> list[str]:
    windows: Sequence[Window] = result["windows"]
    p = p_text(result["p_value"])
    if len(windows) == 1:
        lines = [f"Score variance {windows[0]['variance']:,.3f}, z = {windows[0]['z']:.2f}."]
    elif is_profile(result):
        lines = [f"Allowing for the search, {p}. The table's p-values and intervals do not."]
    else:
        lines = [
            f"Joint test: chi-square {result['test_statistic']:.2f} on {len(windows)} df, {p}.",
            "Expected and the score p assume no carryover in any window, so a rise in one can show "
            "as a shortfall in another. The rate ratios and their p allow for the other windows.",
        ]
    if result["alternative"] != "two-sided":
        aim = "raised" if result["alternative"] == "greater" else "lowered"
        lines.append(f"The test is one-sided, for a {aim} rate; intervals are two-sided.")
    unsettled = [w for w in windows if is_fitted(w) and not w["converged"]]
    if unsettled:
        lines.append(f"The fit did not converge for {', '.join(map(window_label, unsettled))}.")
    return lines


def _small_effect(result: Result) -> list[str]:
    """A wrong frailty distribution leaves a small bias, which large cohorts find significant."""
    windows: Sequence[Window] = result["windows"]
    strongest = max(windows, key=lambda window: abs(window["z"]))
    effect = abs(strongest["z"]) / strongest["variance"] ** 0.5  # about the log rate ratio
    if result["robust_test"]:  # whose variance is not the information
        effect = abs(strongest["coef"]) if is_fitted(strongest) else math.inf
    if result["sensitivity"] or not (
        result["p_value"] < result["alpha"] and effect < _SMALL_EFFECT
    ):
        return []
    return [
        "An effect this small can come from assuming the wrong distribution for the frailty. "
        "See whether it remains in the sensitivity table."
    ]


def _variance(phi: float) -> str:
    return f"{phi:.3f}" if phi else "0 (its boundary)"


def _model_line(result: Result | CurveResult, fit: Estimates | None) -> str:
    # A curve from an older pickle may lack joint, weights and robust_test. No curve has a method.
    parts = [model_text(result)]
    parts += ["seasons, trends and waves"] * bool(result["calendar"])
    if result["drift"] and fit:
        parts.append(drift_text(fit["drift_time_scale"]))
    if result.get("joint"):
        parts.append(f"joint with death, on {result['death_formula'] or 'the frailty alone'}")
    if result["formula"]:
        parts.append(f"adjusted for {result['formula']}")
    if result.get("weights"):
        parts.append(f"weighted by {result['weights']}")
    if result.get("robust_test"):
        parts.append(f"robust test and errors, {clustering_text(result)}")
    if (outcome := result["outcome"]) is not None:
        parts.append(f"outcome {' or '.join(outcome)}")
    if result.get("method") == "appendix":
        parts.append("Expected as printed in the paper's appendix")
    return f"Model: {'; '.join(parts)}."


def asked_sections(result: Result) -> list[Section]:
    death = death_blocks(result["fit"]) if "fit" in result and is_joint(result["fit"]) else []
    return [window_table(result), covariate_table(result), *death, notes(result)]


def result_blocks(result: Result) -> list[Section]:
    heading = ["The model as asked:"] if result["sensitivity"] else []
    return [[finding(result)], *sensitivity_sections(result), heading, *asked_sections(result)]


def _wrap(text: str) -> str:
    # A placeholder for the spaces keeps "p = 0.03" on one line.
    joined = re.sub(r"\b([pz]) ([=<]) ", "\\1\0\\2\0", text)
    return textwrap.fill(joined, 96, break_on_hyphens=False).replace("\0", " ")


def wrapped_text(blocks: list[Section]) -> str:
    return as_text(
        block if isinstance(block, Table) else list(map(_wrap, block)) for block in blocks
    )


def result_text(result: Result) -> str:
    return wrapped_text(result_blocks(result))
