"""A fit as text."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from agcarry._choices import CONDITIONAL_FRAILTIES
from agcarry._errors import counted
from agcarry._output.blocks import Section, Table, as_text
from agcarry._output.numbers import amount, interval, level_text, number, p_number
from agcarry._output.results import (
    Estimates,
    FitResult,
    MeanResult,
    Model,
    known,
)

_OF_EARLIER_EVENTS = re.compile(r"\b(carryover|n_prior\b|last_(length|type)\b)")
_ORIGINS = {"return": "return to risk", "resolution": "episode's end", "onset": "onset"}


def is_conditional(model: Model) -> bool:
    """Say whether a result's frailty is removed by conditioning, as fixed effects are."""
    return model["frailty"] in CONDITIONAL_FRAILTIES


def has_variance(model: Model) -> bool:
    return model["frailty"] is not None and not is_conditional(model)


def drift_text(time_scale: float) -> str:
    found = math.isfinite(time_scale)
    return (
        f"frailty drifting on a time scale of {amount(float(f'{time_scale:.3g}'))}"
        if found
        else "no drift found"
    )


def model_text(model: Model) -> str:
    frailty, baseline = model["frailty"], model["baseline"]
    if baseline == "semiparametric":
        form = f"semiparametric baseline, {model['ties'].capitalize()} ties"
    elif isinstance(baseline, str):
        form = f"{baseline.replace('_', '-').replace('weibull', 'Weibull')} baseline"
    else:
        form = f"piecewise-constant baseline cut at {' and '.join(map(amount, baseline))}"
    strata = f", strata by {' and '.join(model['strata'])}" if model["strata"] else ""
    shared = "fixed effects" if is_conditional(model) else f"{frailty or 'no'} frailty"
    cases = ", conditional on having an event" if model.get("cases_only") else ""
    return f"{shared}, {form}{strata}{cases}"


def errors_text(fit: Estimates) -> str:
    return clustering_text(fit) if fit["robust"] else "model-based"


def clustering_text(model: Model | MeanResult) -> str:
    if model["cluster"] is None:
        return "clustered by subject"
    return f"clustered by {model['cluster']} ({counted(known(model['n_clusters']), 'cluster')})"


def allowance_lines(fit: FitResult) -> list[str]:
    """Say what the model allows for besides its formula."""
    parts = ["seasons, trends and waves"] * fit["calendar"]
    parts += ["slow drift in each subject's frailty"] * fit["drift"]
    lines = [f"Allowing for {', and for '.join(parts)}"] if parts else []
    return lines + ["Events are taken at the midpoint of their recorded step"] * fit["midpoint"]


def window_lines(fit: FitResult) -> list[str]:
    if fit["delta"] is None:
        return []
    length = f"{amount(fit['delta'][-1])} {fit['unit'] or 'time units'}"
    return [f"carryover: within {length} of the latest {_ORIGINS[known(fit['window_from'])]}."]


def direct_effect_lines(fit: Estimates, *, curve: bool = False) -> list[str]:
    """Say that a model which holds the earlier events fixed leaves out part of an effect."""
    terms = [line["term"] for line in fit["coefficients"]]
    own = [term for term in terms if _OF_EARLIER_EVENTS.search(term)]
    others = [term for term in terms if term not in own and not term.startswith("calendar ")]
    if not others or not (own or curve):
        return []
    return [
        "A treatment's ratio here is its direct effect, at the same history of events.",
        "Its total effect also counts what the prevented events would have set off.",
    ]


def sampling_lines(fit: FitResult) -> list[str]:
    parts = [f"weighted by {fit['weights']}"] if fit["weights"] else []
    parts += [f"with {' + '.join(fit['offset'])}"] if fit["offset"] else []
    if fit["weights"] or fit["cluster"] or (fit["robust"] and fit["frailty"]):
        parts.append(f"errors are {errors_text(fit)}")
    line = "; ".join(parts)
    return [line[0].upper() + line[1:]] if line else []


def fit_text(title: str, fit: FitResult, tests: Sequence[str], decimals: int) -> str:
    return as_text(fit_blocks(title, fit, tests, decimals))


def fit_blocks(
    title: str, fit: FitResult, tests: Sequence[str] = (), decimals: int = 4
) -> list[Section]:
    sizes = {"subject": fit["n_subjects"], "row": fit["n_rows"], "event": fit["n_events"]}
    size = ", ".join(counted(n, noun) for noun, n in sizes.items())
    head = [f"{title}: {model_text(fit)}", f"{size}, time at risk {amount(fit['time_at_risk'])}"]
    head += [*allowance_lines(fit), *sampling_lines(fit)]
    if not fit["converged"]:
        head.append("NO FINITE MAXIMUM WAS REACHED: see the warning.")
    foot = [*_frailty_lines(fit, decimals), likelihood_line(fit), *tests]
    notes = [*window_lines(fit), *direct_effect_lines(fit)]
    return [head, coefficient_table(fit, decimals), baseline_table(fit), foot, notes]


def coefficient_table(fit: Estimates | MeanResult, decimals: int = 4) -> Table:
    se = "robust se" if fit["robust"] else "se"
    rows = [
        [
            row["term"],
            *(number(row[key], decimals) for key in ("coef", "se", "rate_ratio")),
            interval(row["lower"], row["upper"], decimals),
            "-" if math.isnan(row["z"]) else f"{row['z']:.2f}",
            p_number(row["p"]),
        ]
        for row in fit["coefficients"]
    ]
    header = ["", "coef", se, "rate ratio", level_text(fit["alpha"]), "z", "p"]
    return Table(header, rows)


def baseline_table(fit: FitResult) -> Table:
    rows = []
    for row in fit["baseline_parameters"]:
        name = row["parameter"].replace("_", " ")
        if not math.isnan(row["start"]):
            name += f" on ({amount(row['start'])}, {amount(row['stop'])}]"
        values = [f"{row[key]:.4g}" for key in ("estimate", "se", "lower", "upper")]
        ends = ["-", "-"] if math.isnan(row["se"]) else [values[1], " to ".join(values[2:])]
        rows.append([f"{row['stratum']}: {name}" if "stratum" in row else name, values[0], *ends])
    return Table(["baseline", "estimate", "se", level_text(fit["alpha"])], rows)


def _frailty_lines(fit: FitResult, decimals: int) -> list[str]:
    if fit["frailty_at_boundary"]:
        return ["Frailty variance 0, at its boundary: the errors are those without frailty"]
    if is_conditional(fit):
        return ["Fixed effects bias a carryover term downwards when subjects have few events"]
    if fit["frailty"] is None:
        return []
    value, se = (number(fit[key], decimals) for key in ("frailty_variance", "frailty_variance_se"))
    drift = f"; {drift_text(fit['drift_time_scale'])}" if fit["drift"] else ""
    line = f"Frailty variance {value} (se {se}){drift}"
    return [line, *case_series_lines(fit), *correlation_lines(fit)]


def case_series_lines(model: Mapping[str, Any]) -> list[str]:
    """Among cases alone the variance often ends at the largest value that is allowed."""
    line = "Cases alone do not determine the frailty's variance, so do not report it."
    return [line] if model.get("cases_only") else []


def correlation_lines(fit: Mapping[str, Any]) -> list[str]:
    """Say how far the types of event that an outcome leaves out share its frailty."""
    if (value := fit.get("frailty_correlation")) is None:
        return []
    if math.isnan(value):
        return ["It has no correlation with the other types of event, as one frailty is constant"]
    se = fit.get("frailty_correlation_se") or math.nan
    error = "at its boundary" if math.isnan(se) else f"se {se:.2f}"
    return [f"Its correlation with the other types' frailty is {value:.2f} ({error})"]


def likelihood_line(fit: FitResult) -> str:
    kind = "Conditional log" if is_conditional(fit) else "Log"
    if fit["weights"] and fit["robust"]:  # the AIC would depend on the weights' scale
        return f"Weighted {kind.lower()} likelihood {fit['log_likelihood']:.3f}"
    return f"{kind} likelihood {fit['log_likelihood']:.3f}, AIC {fit['aic']:.2f}"
