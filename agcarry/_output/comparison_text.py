"""A comparison of carryover between groups, as text."""

from agcarry._output.blocks import Section, Table
from agcarry._output.finding import observed_text, window_label
from agcarry._output.numbers import interval, level_text, number, p_text
from agcarry._output.results import Comparison


def comparison_sentences(result: Comparison) -> list[str]:
    if result["reason"]:
        return [f"The groups cannot be compared: {result['reason']}."]
    p, by = result["p_value"], result["by"]
    stated = "p < 0.0001" if p < 1e-4 else p_text(p)
    if p < result["alpha"]:
        return [f"Carryover differs by {by} ({stated}).", *result["doubts"]]
    return [
        f"There is no clear evidence that carryover differs by {by} ({stated}).",
        "The intervals show how large a difference the data still allow.",
        *result["doubts"],
    ]


def comparison_table(result: Comparison) -> Table:
    several = len({row["term"] for row in result["table"]}) > 1
    rows = []
    for row in result["table"]:
        cells = [number(row["rate_ratio"], 2), interval(row["lower"], row["upper"])]
        if row["verdict"] in ("no conclusion", "too few events"):
            cells = ["-", "-"]
        seen = observed_text(row["observed"]) if row["observed"] >= 0 else "-"
        names = [str(row["group"]), *[window_label(row)] * several, row["verdict"] or "-"]
        rows.append([*names, seen, *cells])
    header = [result["by"], *["window"] * several, "verdict", "observed", "rate ratio"]
    return Table([*header, level_text(result["alpha"])], rows, labels=2 + several)


def comparison_blocks(result: Comparison) -> list[Section]:
    return [[" ".join(comparison_sentences(result))], comparison_table(result)]
