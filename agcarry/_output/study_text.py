"""The Ghosh-Lin fit and the tables of a study, as text."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from agcarry._errors import counted
from agcarry._output.blocks import Section, Table
from agcarry._output.finding import length_text
from agcarry._output.fit_text import clustering_text, coefficient_table
from agcarry._output.numbers import amount, interval, level_text, number, p_number
from agcarry._output.results import MeanResult


def mean_blocks(fit: MeanResult, decimals: int = 4) -> list[Section]:
    sizes = {"subject": fit["n_subjects"], "event": fit["n_events"], "death": fit["n_deaths"]}
    options = [f"strata by {' and '.join(fit['strata'])}"] * bool(fit["strata"])
    options += [f"censoring by {fit['censoring_by']}"] * bool(fit["censoring_by"])
    options += [f"weighted by {fit['weights']}"] * bool(fit["weights"])
    head = [
        ", ".join(["Ghosh-Lin model of the mean number of events", *options, *fit["offset"]]),
        ", ".join(counted(n, noun) for noun, n in sizes.items())
        + f"; errors are {clustering_text(fit)}",
        *["NO FINITE SOLUTION WAS REACHED: see the warning."] * (not fit["converged"]),
    ]
    header, rows, _ = coefficient_table(fit, decimals)
    header = [name.replace("rate ratio", "mean ratio") for name in header]
    note = ["The dead have no more events, so a ratio below 1 can also come from earlier deaths."]
    return [head, Table(header, rows), note * bool(fit["n_deaths"])]


def description_blocks(header: list[str], lines: list[list[str]], windows: bool) -> list[Section]:
    """Put each characteristic's levels under its name."""
    rows, last = [], None
    for title, level, *cells in lines:
        rows += [[title, *[""] * len(cells)]] * (title != last) + [[f"  {level}", *cells]]
        last = title
    note = [
        "Those with the most events spend the most time in windows, so the ratio of the rates",
        "inside and outside is no measure of carryover. For that, use analyze.",
    ]
    return [Table(["", *header[2:]], rows), note * windows]


def pooled_blocks(
    lines: Sequence[Mapping[str, Any]], keys: Sequence[str], size: int, alpha: float
) -> list[Section]:
    rows = [
        [
            ": ".join(str(line[key]) for key in keys),
            number(line["estimate"]),
            interval(line["lower"], line["upper"], 4),
            p_number(line["p"]),
            _percent(line["missing_information"]),
        ]
        for line in lines
    ]
    return [
        [f"Pooled over {size} imputed data sets, by Rubin's rules"],
        Table(["", "estimate", level_text(alpha), "p", "missing information"], rows),
    ]


def risk_blocks(result: Mapping[str, Any], top: int) -> list[Section]:
    risks, left = result["risks"], result["left_out"]
    at = result["at"]
    when = "at their exit" if at is None else f"at {amount(at) if isinstance(at, float) else at}"
    head = (
        f"The chance of an event within {length_text(result['horizon'], result['unit'])}, for the "
        f"{counted(len(risks), 'subject')} followed {when}. Left out are {left['dead']:,} who had "
        f"died, and {left['not followed']:,} who were not followed then."
    )
    chances = [key for key in ("probability", "death_probability") if key in risks[0]]
    rows = [
        [
            str(line["id"]),
            "-" if math.isnan(line["probability"]) else f"{line['rank']:,}",
            *(_percent(line[key]) for key in chances),
            line["status"],
            f"{line['events']:,}",
            "-" if math.isnan(line["since_last"]) else f"{line['since_last']:,.4g}",
        ]
        for line in risks[:top]
    ]
    names = ["chance", "of death"][: len(chances)]
    return [
        [head],
        Table(["id", "rank", *names, "status", "events", "since the last"], rows),
        [" ".join(result["assumptions"])],
        *(_calibration_blocks(result["calibration"]) if result["calibration"] else []),
    ]


def _calibration_blocks(found: Mapping[str, Any]) -> list[Section]:
    *_, highest, whole = found["table"]
    share, level = highest["predictions"] / whole["predictions"], level_text(found["alpha"])
    summary = (
        f"In {counted(found['n_lists'], 'past list')} of held-out subjects, the mean chance was "
        f"{_percent(whole['predicted'])}, and {_percent(whole['observed'])} had an event. The AUC "
        f"was {number(whole['auc'], 2)} ({level} {interval(whole['auc_lower'], whole['auc_upper'])}"
        f"), where 0.5 is guessing. The highest {share:.0%} "
        f"of the chances had {highest['captured']:.0%} of the events."
    )
    rows = [
        [
            line["group"],
            *(f"{line[key]:,}" for key in ("predictions", "events")),
            *(_percent(line[key]) for key in ("predicted", "observed")),
            "-" if math.isnan(line["lower"]) else f"{line['lower']:.1%} to {line['upper']:.1%}",
        ]
        for line in found["table"]
    ]
    header = ["group", "predictions", "events", "predicted", "observed", level]
    return [[summary], Table(header, rows)]


def _percent(share: float) -> str:
    return "-" if math.isnan(share) else f"{share:.1%}"
