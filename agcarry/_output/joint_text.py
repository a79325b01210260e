"""A joint fit of events and death as text."""

import math
from collections.abc import Sequence

from agcarry._errors import counted
from agcarry._output.blocks import Section, Table
from agcarry._output.fit_text import (
    allowance_lines,
    baseline_table,
    coefficient_table,
    direct_effect_lines,
    drift_text,
    likelihood_line,
    model_text,
    sampling_lines,
    window_lines,
)
from agcarry._output.numbers import amount, interval, level_text, number
from agcarry._output.results import (
    BaselineLine,
    Coefficient,
    JointResult,
    known,
)

TITLE = "Joint model of events and death"


def joint_blocks(fit: JointResult, tests: Sequence[str] = (), decimals: int = 4) -> list[Section]:
    sizes = {"subject": fit["n_subjects"], "event": fit["n_events"], "death": fit["n_deaths"]}
    size = ", ".join(counted(n, noun) for noun, n in sizes.items())
    head = [f"{TITLE}: {model_text(fit)}", f"{size}, time at risk {amount(fit['time_at_risk'])}"]
    head += [*allowance_lines(fit), *sampling_lines(fit)]
    if not fit["converged"]:
        head.append("NO FINITE MAXIMUM WAS REACHED: see the warning.")
    baselines: list[BaselineLine] = [
        {**row, "stratum": row["part"]} for row in fit["baseline_parameters"]
    ]
    drift = [drift_text(fit["drift_time_scale"]).capitalize()] if fit["drift"] else []
    return [
        head,
        _part(fit, "events", fit["coefficients"], "rate ratio", decimals),
        *death_blocks(fit, decimals),
        baseline_table(fit | {"baseline_parameters": baselines}),
        [*drift, likelihood_line(fit), *tests],
        _notes(fit),
    ]


def death_blocks(fit: JointResult, decimals: int = 4) -> list[Section]:
    """Return the tables of death's coefficients and of the frailty."""
    return [
        _part(fit, "death", fit["death_coefficients"], "hazard ratio", decimals),
        _frailty(fit, decimals),
    ]


def _part(
    fit: JointResult, title: str, lines: list[Coefficient], ratio: str, decimals: int
) -> Table:
    header, rows, _ = coefficient_table(fit | {"coefficients": lines}, decimals)
    return Table([title, *(name.replace("rate ratio", ratio) for name in header[1:])], rows)


def _frailty(fit: JointResult, decimals: int) -> Table:
    def row(label: str, value: float, se: float, ends: list[float]) -> list[str]:
        estimate = "undefined" if math.isnan(value) else number(value, decimals)
        return [label, estimate, number(se, decimals), interval(ends[0], ends[1], decimals)]

    variance = fit["frailty_variance"], fit["frailty_variance_se"], fit["frailty_variance_interval"]
    power = known(fit["frailty_power"]), fit["frailty_power_se"], fit["frailty_power_interval"]
    held = " (held)" * fit["frailty_power_held"]
    rows = [row("variance", *variance), row(f"power in the hazard of death{held}", *power)]
    se = "robust se" if fit["robust"] else "se"
    return Table(["frailty", "estimate", se, level_text(fit["alpha"])], rows)


def _notes(fit: JointResult) -> list[str]:
    terms = [row["term"] for key in ("coefficients", "death_coefficients") for row in fit[key]]
    notes = ["Ratios compare subjects with the same frailty."]
    if any(term.startswith("carryover") for term in terms):
        notes += window_lines(fit)
    if "out_of_risk" in terms:
        notes.append("out_of_risk: during an episode, or otherwise not at risk of an event.")
    return notes + direct_effect_lines(fit)
