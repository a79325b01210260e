"""A gap-time table as text."""

import math
from collections.abc import Callable, Sequence
from itertools import groupby

from agcarry._errors import counted
from agcarry._output.blocks import Section, Table, as_text
from agcarry._output.fit_text import errors_text, fit_blocks, level_text
from agcarry._output.numbers import amount, interval, p_number
from agcarry._output.results import ComparisonLine, FirstBandLine, GapLine, GapResult

_METHODS = {
    "cumulative": "the rise of the cumulative hazard over each band, divided by its width",
    "piecewise": "a constant hazard fitted in each band",
    "crude": "events over exposure",
}


def hazard_blocks(result: GapResult, *, method: str, unit: str | None, wide: bool) -> list[Section]:
    """Lay out one cohort's table, under what it shows."""
    model, table = result["model"], result["table"].to_dict("records")
    level = level_text(model["alpha"])
    per = f"per {unit.removesuffix('s')}" if unit else "per unit of time"
    head = [
        f"{counted(model['n_subjects'], 'subject')}, {counted(model['n_events'], 'event')}, "
        f"time at risk {amount(model['time_at_risk'])}",
        f"Hazard {per}: {_METHODS[method]}. Errors are {errors_text(model)}.",
    ]
    if model["outcome"]:
        head.append(f"The outcome is {' or '.join(model['outcome'])}.")
    if model["weights"]:
        head.append(f"Hazards are weighted by {model['weights']}; counts and exposure are not.")
    if stated := _stated(result):
        head.append(f"All gaps are at {', '.join(stated)}.")
    if not all(one["converged"] for one in (model, *result.get("cause_models", {}).values())):
        head.append("NO FINITE MAXIMUM WAS REACHED: see the warning.")
    blocks: list[Section] = [head]
    for cause, each in groupby(table, lambda line: line.get("cause")):
        lines = list(each)
        blocks += [[f"Cause: {cause}"]] * (cause is not None)
        blocks += _wide(lines) if wide else [_long(lines, level)]
    key = [
        "H is the cumulative hazard at that time, and h the hazard in the band that ends there.",
        f"n is that band's events over its gaps at risk, and the interval is the {level} of h.",
    ]
    return blocks + [key] * wide


def _stated(result: GapResult) -> list[str]:
    stated, frailty = (
        [f"{k} = {x}" for k, x in result["reference"].items()],
        result["model"]["frailty"],
    )
    return (
        stated + ["offset 0"] * result["offset_at_zero"] + [f"{frailty} frailty 1"] * bool(frailty)
    )


def model_blocks(result: GapResult) -> list[Section]:
    """Lay out the fits behind a table, unless they are only its baselines, and any comparison."""
    causes, blocks = result.get("cause_models", {}), []
    models = {f"Gap-time model of {cause}": model for cause, model in causes.items()}
    models["Gap-time model" + " of any cause" * bool(causes)] = result["model"]
    for title, model in models.items() if _stated(result) else ():
        blocks += fit_blocks(title, {**model, "baseline_parameters": []})
    if "comparison" in result:
        blocks += _comparison(result["comparison"].to_dict("records"))
    return blocks


def _decimals(values: Sequence[float]) -> int:
    """Choose decimals that give a typical value three digits, so that a column lines up."""
    positive = sorted(value for value in values if 0 < value < math.inf)
    return max(0, 2 - math.floor(math.log10(positive[len(positive) // 2]))) if positive else 3


def _fixed(value: float, decimals: int) -> str:
    return "-" if math.isnan(value) else f"{value:.{decimals}f}" if value < 1e9 else f"{value:.1e}"


def _band(line: GapLine) -> str:
    return f"({amount(line['start'])}, {amount(line['stop'])}]"


def _ends(line: GapLine, digits: int) -> str:
    if math.isnan(line["hazard_lower"]):
        return "-"
    return f"{_fixed(line['hazard_lower'], digits)} to {_fixed(line['hazard_upper'], digits)}"


def _long(table: Sequence[GapLine], level: str) -> Table:
    digits = _decimals([line["hazard"] for line in table])
    rows = [
        [
            line["gap"],
            _band(line),
            f"{line['n_at_risk']:,}",
            f"{line['events']:,}",
            amount(line["exposure"]),
            _fixed(line["cumulative_hazard"], 4),
            _fixed(line["se_cumulative_hazard"], 4),
            _fixed(line["hazard"], digits),
            _ends(line, digits),
        ]
        for line in table
    ]
    header = ["gap", "band", "at risk", "events", "exposure", "cumulative", "se", "hazard", level]
    return Table(header, rows)


def _wide(table: Sequence[GapLine]) -> list[Section]:
    """Put the gaps side by side: first their hazards, and then the counts and intervals."""
    digits = _decimals([line["hazard"] for line in table])
    gaps = {gap: [*lines] for gap, lines in groupby(table, lambda line: line["gap"])}

    def across(names: tuple[str, str], cells: Callable[[GapLine], tuple[str, str]]) -> Table:
        rows = [
            [amount(band[0]["stop"]), *(cell for line in band for cell in cells(line))]
            for band in zip(*gaps.values(), strict=True)
        ]
        return Table(["time", *(f"{name}, gap {gap}" for gap in gaps for name in names)], rows)

    hazards = across(
        ("H", "h"), lambda x: (_fixed(x["cumulative_hazard"], 4), _fixed(x["hazard"], digits))
    )
    if table[0]["start"] == 0:
        hazards.rows.insert(0, ["0", *["0.0000", "-"] * len(gaps)])
    counts = across(
        ("n", "interval"), lambda x: (f"{x['events']:,}/{x['n_at_risk']:,}", _ends(x, digits))
    )
    return [hazards, counts]


def first_band_blocks(result: GapResult) -> list[Section]:
    tests: Sequence[FirstBandLine] = result["first_band_test"]
    digits = _decimals([line[key] for line in tests for key in ("hazard_first", "hazard_later")])
    rows = [
        [
            *([line["cause"]] if "cause" in line else []),
            line["gap"],
            _fixed(line["hazard_first"], digits),
            _fixed(line["hazard_later"], digits),
            _fixed(line["ratio"], 2),
            interval(line["ratio_lower"], line["ratio_upper"]),
            p_number(line["p"]),
        ]
        for line in tests
    ]
    start, stop = map(amount, result["breaks"][:2])
    header = ["gap", "first", "later", "ratio", level_text(result["model"]["alpha"]), "p"]
    title = f"Is the hazard in ({start}, {stop}] the same as later?"
    return [[title], Table(["cause"] * ("cause" in tests[0]) + header, rows)]


def _comparison(table: Sequence[ComparisonLine]) -> list[Section]:
    rows = [
        [
            m["model"],
            str(m["n_parameters"]),
            *(f"{x:.2f}" for x in (m["log_likelihood"], m["aic"], m["delta_aic"])),
        ]
        for m in table
    ]
    header = ["model", "parameters", "log likelihood", "AIC", "above best"]
    return [["Carryover against gap-time models; a lower AIC fits better"], Table(header, rows)]


def gap_text(result: GapResult, *, method: str, unit: str | None, wide: bool) -> str:
    """Lay out one cohort's table, its tests and its model."""
    blocks = hazard_blocks(result, method=method, unit=unit, wide=wide)
    return as_text([*blocks, *first_band_blocks(result), *model_blocks(result)])
