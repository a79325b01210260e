"""Carryover tests and profiles as text: the finding in words, above the numbers."""

import textwrap
from collections.abc import Callable

from agcarry._errors import counted
from agcarry._output.finding import Result, carryover_finding, profile_finding, window_label
from agcarry._output.fit_text import model_text
from agcarry._output.numbers import (
    amount,
    interval,
    level_text,
    number,
    p_number,
    p_text,
    text_table,
)

Table = tuple[list[str], list[list[str]]]  # a header and rows


def _wrap(text: str) -> str:
    # A no-break space keeps "p = 0.03" on one line.
    wrapped = textwrap.fill(text.replace("p = ", "p\0=\0"), 96, break_on_hyphens=False)
    return wrapped.replace("\0", " ")


def window_table(result: Result) -> Table:
    """Return the numbers of a test or a profile as text, one row for each window."""
    first = result["windows"][0]
    chi2 = "score_chi2" if "delta" in first else "test_statistic"
    columns: list[tuple[str, str, Callable[[Result], str]]] = [
        ("delta", "window", lambda w: amount(w["delta"])),
        ("term", "window", window_label),
        ("observed", "observed", lambda w: f"{w['observed']:,}"),
        ("expected", "expected", lambda w: f"{w['expected']:,.3f}"),
        (chi2, "chi-square", lambda w: f"{w[chi2]:.2f}"),
        ("p", "p", lambda w: p_number(w["p"])),
        ("p_bootstrap", "bootstrap p", lambda w: p_number(w["p_bootstrap"])),
        ("coef", "beta", lambda w: number(w["coef"])),
        ("se", "robust se" if result["frailty"] is None else "se", lambda w: number(w["se"])),
        ("coef", "rate ratio", lambda w: number(w["rate_ratio"], 2)),
        ("coef", level_text(result["alpha"]), lambda w: interval(w["lower"], w["upper"])),
        ("log_likelihood", "log lik.", lambda w: f"{w['log_likelihood']:.2f}"),
    ]
    if result["frailty"] not in (None, "fixed"):
        variance = ("frailty_variance", "frailty var.", lambda w: f"{w['frailty_variance']:.3f}")
        columns.insert(-1, variance)
    shown = [(title, cell) for key, title, cell in columns if key in first]
    return [title for title, _ in shown], [
        [cell(w) for _, cell in shown] for w in result["windows"]
    ]


def notes(result: Result) -> list[str]:
    """Return the lines below the table: the overall test, the frailty, the data and the model."""
    lines, windows, fit = [], result["windows"], result.get("fit")
    fit = None if "best_delta" in result else fit
    if fit and len(windows) == 1:
        lines.append(f"Score variance {windows[0]['variance']:,.3f}, z = {windows[0]['z']:.2f}.")
    elif fit:
        statistic = f"chi-square {result['test_statistic']:.2f} on {len(windows)} df"
        lines.append(f"Joint test: {statistic}, {p_text(result['p_value'])}.")
    elif len(windows) > 1:
        lines.append(f"Allowing for the search, {p_text(result['p_value'])}; the table's p do not.")
    if result["n_boot"]:
        lines.append(
            f"Bootstrap {p_text(result['p_value_bootstrap'])} (Monte Carlo error "
            f"{result['p_value_bootstrap_se']:.2g}; {counted(result['n_boot'], 'replicate')}, "
            f"{result['n_boot_failed']:,} failed)."
        )
    if result["frailty"] not in (None, "fixed"):
        line = f"Frailty variance {_variance(result['null_frailty_variance'])} without carryover"
        lines.append(line + (f", {_variance(fit['frailty_variance'])} with it." if fit else "."))
    size = f"{counted(result['n_subjects'], 'subject')}, {counted(result['n_events'], 'event')}"
    lines.append(
        f"{size}, {amount(result['time_at_risk'])} {result['unit'] or 'time units'} at risk."
    )
    return [*lines, _model_line(result)]


def _variance(phi: float) -> str:
    return f"{phi:.3f}" if phi else "0 (its boundary)"


def _model_line(result: Result) -> str:
    parts = [model_text(result)]
    if result["formula"]:
        parts.append(f"adjusted for {result['formula']}")
    if (outcome := result["outcome"]) is not None:
        parts.append(f"outcome {' or '.join(outcome)}")
    if result["method"] == "appendix":
        parts.append("Expected as printed in the paper's appendix")
    return f"Model: {'; '.join(parts)}."


def _text(finding: str, result: Result) -> str:
    below = "\n".join(map(_wrap, notes(result)))
    return f"{_wrap(finding)}\n\n{text_table(*window_table(result))}\n\n{below}"


def carryover_text(result: Result) -> str:
    return _text(carryover_finding(result), result)


def profile_text(result: Result) -> str:
    return _text(profile_finding(result), result)


def result_text(result: Result) -> str:
    return profile_text(result) if "best_delta" in result else carryover_text(result)
