"""The lines of a forest plot, in the words that a reader of a paper would use."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from agcarry._errors import bad_option
from agcarry._output.effect_text import DIFFERENCE, EVERYONE, NAMES
from agcarry._output.finding import length_text
from agcarry._output.numbers import amount, interval, number, p_text, ratio_decimals
from agcarry.plots._style import column

_LEVEL = re.compile(r"(.+?)\[(?:T\.)?(.*)\]", re.DOTALL)
_CODED = re.compile(r"(?:(?:C|relevel|factor|as\.factor)\(\s*)+(`[^`]+`|[\w.]+)\s*[,)].*")
_PARTS = re.compile(r"(?:`[^`]*`|\[[^\]]*\]|\([^)]*\)|[^:])+")
_BAND = re.compile(r"carryover(?:_(.+?))??(?:_(\d+(?:p\d+)?)_(\d+(?:p\d+)?))?")
_OWN = {
    "n_prior": "Each earlier event",
    "out_of_risk": "During an episode",
    "last_length": "Length of the last episode",
    "last_type": "Type of the last episode",
}


class Row(NamedTuple):
    label: str
    text: str = ""  # to the right of the plot
    value: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    kind: str = "estimate"  # or "reference", or "heading"


def estimate_row(label: str, ends: Sequence[Any], missing: str = "no finite estimate") -> Row:
    """``ends`` are the estimate, its lower and upper ends, and its error. JSON has None for NaN."""
    value, lower, upper, se = column(ends)
    if not math.isfinite(se):
        return Row(label, missing)
    digits = ratio_decimals(lower, upper)
    text = f"{number(value, digits)} ({interval(lower, upper, digits)})"
    return Row(label, text, value, lower, upper)


def term_label(term: str, model: Mapping[str, Any], labels: Mapping[str, str]) -> str:
    """Reword a coefficient's name. ``labels`` renames it, or any variable in it.

    >>> term_label("carryover_0_7:C(stage)[T.III]", {"unit": "days"}, {"stage": "Stage"})
    '0 to 7 days after an event x Stage: III'
    """
    if term in labels:
        return labels[term]
    if len(parts := _PARTS.findall(term)) > 1:
        return " x ".join(term_label(part, model, labels) for part in parts)
    if found := _LEVEL.fullmatch(term):
        return f"{term_label(found[1], model, labels)}: {found[2]}"
    if found := _CODED.fullmatch(term):
        return term_label(found[1], model, labels)
    if found := _BAND.fullmatch(term):
        event, unit = found[1] or "an event", model.get("unit")
        if found[2]:
            low, high = (float(x.replace("p", ".")) for x in found.group(2, 3))
            return f"{amount(low)} to {length_text(high, unit)} after {event}"
        if model.get("delta"):
            return f"Within {length_text(model['delta'][-1], unit)} of {event}"
    name = term.strip("`")
    return labels.get(name, _OWN.get(name, name))


def coefficient_rows(
    parts: Mapping[str, Sequence[Mapping[str, Any]]],
    model: Mapping[str, Any],
    terms: Sequence[str] | None,
    labels: Mapping[str, str],
) -> list[Row]:
    """Give each part of a model a heading if there are several, and each factor its reference."""
    known = list(dict.fromkeys(line["term"] for lines in parts.values() for line in lines))
    # The sizes of the calendar's terms mean little by themselves.
    usual = [term for term in known if not term.startswith("calendar ")]
    names = usual if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not names or not set(names) <= set(known):
        raise ValueError(f"terms must be among the model's coefficients, {known}.")
    if idle := [name for name in labels if not any(name in term for term in known)]:
        raise ValueError(f"labels names {idle}, which no coefficient has. They are {known}.")
    rows = []
    for title, lines in parts.items():
        own = {line["term"]: line for line in lines}
        order = [
            name for name in (own if terms is None else names) if name in own and name in names
        ]
        rows += [Row(title, kind="heading")] * (len(parts) > 1 and bool(order))
        references = dict(model.get("reference_levels") or {})
        for name in order:
            if (level := references.pop(factor := name.partition("[T.")[0], None)) is not None:
                label = term_label(f"{factor}[T.{level}]", model, labels)
                rows.append(Row(label, "1 (reference)", 1.0, kind="reference"))
            ends = [own[name][key] for key in ("rate_ratio", "lower", "upper", "se")]
            rows.append(estimate_row(term_label(name, model, labels), ends))
    return rows


def effect_rows(table: pd.DataFrame, estimand: str | None, labels: Mapping[str, str]) -> list[Row]:
    """Show one estimand in each subgroup, or else all that are ratios."""
    lines = table.reset_index()
    if estimand is not None and estimand not in set(lines["estimand"]):
        raise bad_option("estimand", f"be among {list(lines['estimand'].unique())}", estimand)
    chosen = lines["estimand"] == estimand if estimand else lines["estimand"] != DIFFERENCE
    rows, treatment = [], table.attrs.get("treatment", "arm")
    for arm, own in lines[chosen].groupby(lines.get("arm", 0 * chosen), sort=False):
        if "arm" in own:
            rows.append(Row(f"{labels.get(treatment, treatment)} = {arm}", kind="heading"))
        rows += _of_one_arm(own.to_dict("records"), labels)
    return rows


def _of_one_arm(lines: list[dict[str, Any]], labels: Mapping[str, str]) -> Iterator[Row]:
    last = None
    for line in lines:
        label = labels.get(line["estimand"], NAMES[line["estimand"]])
        if (subgroup := line.get("subgroup")) is not None:
            name, _, level = subgroup.partition(" = ")
            label = "All" if subgroup == EVERYONE else labels.get(subgroup, level)
            if "n_treated" in line:
                label += f" (n = {line['n_treated'] + line['n_control']:,})"
            if subgroup != EVERYONE and name != last:
                p = line.get("p_interaction", math.nan)
                test = "" if math.isnan(p) else f"interaction {p_text(p)}"
                yield Row(labels.get(last := name, name), test, kind="heading")
        ends = [line[key] for key in ("estimate", "lower", "upper", "se")]
        yield estimate_row(label, ends, "not estimated")
