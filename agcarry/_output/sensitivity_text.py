"""The sensitivity table as text, from a result's ``to_dict()``."""

from collections.abc import Mapping

from agcarry._output import finding as words
from agcarry._output.blocks import Section, Table
from agcarry._output.numbers import adjusted_p, interval, level_text, number, p_number
from agcarry._output.results import Result, is_profile, known
from agcarry._output.verdict_text import table_lines

LINE_LABELS = {
    "asked": "as asked",
    "flexible": "+ any lasting differences",
    "calendar": "+ seasons and waves",
    "drift": "+ slow swings in risk",
}


def sensitivity_sections(result: Result) -> list[Section]:
    return [_table(result), _notes(result)] if result["sensitivity"] else []


def why_missing(row: Mapping[str, object]) -> str:
    return "out of memory" if row.get("out_of_memory") else "did not converge"


def _table(result: Result) -> Table:
    rows, several = [], len(table_lines(result)["asked"]) > 1
    for row in known(result["sensitivity"]):
        cells = [why_missing(row), *"-" * (5 + several)]
        if row["converged"]:
            cells = [
                number(row["rate_ratio"], 2),
                interval(row["lower"], row["upper"]),
                words.observed_text(row["observed"]),
                f"{row['expected']:,.1f}",
                p_number(
                    adjusted_p(row["coef"], row["se"])
                    if several and row["line"] == "asked"
                    else row["p"]
                ),
                *[p_number(row["p_overall"])] * several,
                p_number(row["p_needed"]),
            ]
        rows.append([LINE_LABELS[row["line"]], *[words.window_label(row)] * several, *cells])
    numbers = ["rate ratio", level_text(result["alpha"]), "observed", "expected", "p"]
    numbers += [*["joint p"] * several, "p needed"]
    return Table(["model", *["window"] * several, *numbers], rows, labels=1 + several)


def _notes(result: Result) -> list[str]:
    notes = [
        f"Verdict: {result['verdict']}. A small p needed says that the data need what a line adds."
    ]
    if is_profile(result):
        length = words.length_text(result["best_delta"], result["unit"])
        notes.append(
            f"The table is for a window of {length}, and its p does not allow for the search."
        )
    if first := result.get("first_window"):
        notes.append(
            "These ratios leave out the window after the index event. Only the line as asked "
            f"counts its {first['observed']:,} events."
        )
    if "calendar" not in table_lines(result):
        notes.append("Seasons and waves cannot be allowed for without true dates.")
    if result["drift_time_scale"] and table_lines(result)["drift"][0]["p_needed"] < result["alpha"]:
        length = words.length_text(float(f"{result['drift_time_scale']:.2g}"), result["unit"])
        notes.append(f"A person's own level of risk changes on a time scale of about {length}.")
    return notes
