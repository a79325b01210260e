"""A treatment's effects in words, and as tables."""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

from agcarry._output.blocks import Section, Table
from agcarry._output.numbers import amount, interval, level_text, number, p_number, ratio_decimals

DIFFERENCE, EVERYONE = "mean_difference", "all"
NAMES = {
    "lwyy": "Lin-Wei-Yang-Ying rate ratio",
    "negative_binomial": "Negative binomial rate ratio",
    "ghosh_lin": "Ghosh-Lin mean ratio",
    "joint_frailty": "Joint frailty rate ratio",
    DIFFERENCE: "Difference of means",
    "while_alive": "While-alive rate ratio",
}
_OF_RATIOS = {
    "lwyy": "Among subjects still at risk, the rate of events",
    "negative_binomial": "If each subject's rate is constant, the rate of events",
    "ghosh_lin": "The mean number of events by any time",
    "joint_frailty": "Among equally frail subjects, the rate of events",
    "while_alive": "Up to {time}, the number of events for the time spent alive",
}
_OF_DEATH = {
    "lwyy": "If the treatment changes who survives, that changes this ratio too.",
    "negative_binomial": "This takes death to be unrelated to the rate.",
    "ghosh_lin": "The dead have no more events, so earlier deaths lower it.",
    DIFFERENCE: "Earlier deaths lower a mean.",
}


def estimate_text(value: float, lower: float, upper: float, level: str = "") -> str:
    """Write an estimate with its interval.

    >>> estimate_text(0.834, 0.649, 1.071)
    '0.83 (0.65 to 1.07)'
    """
    digits = ratio_decimals(lower, upper)
    ends = [f"{x:.{digits}f}" if abs(x) < 1e6 else number(x) for x in (value, lower, upper)]
    return f"{ends[0]} ({level}{ends[1]} to {ends[2]})"


class Wording(NamedTuple):
    """What the sentences of one comparison share."""

    treated: str
    control: str
    horizon: float
    unit: str | None
    alpha: float
    adjusted: bool
    doubts: Sequence[str]  # the checks of the records that failed

    def sentence(self, name: str, ends: Any, beside: Sequence[float], deaths: bool) -> str:
        level, time = f"{level_text(self.alpha)} ", amount(self.horizon)
        size = estimate_text(ends[0], ends[1], ends[2], level)
        time = f"{time} {self.unit}" if self.unit else f"time {time}"
        if name == DIFFERENCE:
            text = (
                f"By {time}, subjects with {self.treated} have {beside[1]:.3g} events on average "
                f"and those with {self.control} have {beside[0]:.3g}, a difference of {size}."
            )
        else:
            ratio = size.replace(" (", f" times that with {self.control} (", 1)
            text = f"{_OF_RATIOS[name].format(time=time)} with {self.treated} is {ratio}."
        if name == "joint_frailty" and math.isfinite(beside[0] + beside[1]):
            half = NormalDist().inv_cdf(1 - self.alpha / 2) * beside[1]
            value, lower, upper = (math.exp(min(beside[0] + x, 700)) for x in (0, -half, half))
            text += f" Their hazard ratio of death is {estimate_text(value, lower, upper, level)}."
        if deaths and name in _OF_DEATH:
            text += f" {_OF_DEATH[name]}"
        if self.adjusted and name in (DIFFERENCE, "while_alive"):
            text += " This is not adjusted for the covariates."
        if self.doubts:
            text += f" It may be biased by the records ({', '.join(self.doubts)})."
        return text


def effect_blocks(lines: Sequence[Mapping[str, Any]], alpha: float) -> list[Section]:
    """Lay out the records of a table: each arm's effects and their meanings, and any subgroups."""
    blocks: list[Section] = []
    for arm in dict.fromkeys(line.get("arm") for line in lines):
        own = [line for line in lines if line.get("arm") == arm]
        whole = [line for line in own if line.get("subgroup", EVERYONE) == EVERYONE]
        rows = [[NAMES[line["estimand"]], *_cells(line)] for line in whole]
        head = ["estimate", level_text(alpha), "p"]
        blocks.append(Table(["" if arm is None else f"arm {arm}", *head], rows))
        blocks += [[f"{NAMES[line['estimand']]}. {line['meaning']}"] for line in whole]
        for name in (x["estimand"] for x in whole if len(whole) < len(own) and x["se"] > 0):
            rows = [
                [
                    x["subgroup"],
                    *(f"{x[f'events_{k}']:,} / {x[f'n_{k}']:,}" for k in ("treated", "control")),
                    *_cells(x),
                    p_number(x["p_interaction"]),
                ]
                for x in own
                if x["estimand"] == name
            ]
            blocks.append(Table([NAMES[name], "treated", "control", *head, "p interaction"], rows))
    if "subgroup" in lines[0]:
        blocks.append(["The columns treated and control give events / subjects."])
    return blocks


def _cells(line: Mapping[str, Any]) -> list[str]:
    ends = interval(line["lower"], line["upper"], 3)
    return [number(line["estimate"], 3), ends, p_number(line["p"])]
