"""A carryover result in plain words. Both functions read the result's ``to_dict()``."""

import math
from collections.abc import Mapping
from typing import Any

from agcarry._errors import counted
from agcarry._output.numbers import amount, interval, level_text, number, p_text

Result = Mapping[str, Any]

_ORIGINS = {
    "return": "of returning to risk after an earlier event",
    "resolution": "of the end of an earlier event",
    "onset": "of the onset of an earlier event",
}


def length_text(delta: float, unit: str | None) -> str:
    """Write a length of time.

    >>> length_text(14, "days"), length_text(1, None)
    ('14 days', '1 time unit')
    """
    return f"{amount(delta)} {(unit or 'time units').removesuffix('s' if delta == 1 else '')}"


def window_label(window: Result) -> str:
    span = f"({amount(window['start'])}, {amount(window['stop'])}]"
    return span if window["type"] is None else f"after {window['type']} {span}"


def _p_value(result: Result) -> tuple[float, str]:
    p, prefix = result["p_value"], ""
    if result["p_value_bootstrap"] is not None:
        p, prefix = result["p_value_bootstrap"], "bootstrap "
    sides = "" if result["alternative"] == "two-sided" else "one-sided "
    return p, f"{sides}{prefix}{p_text(p)}"


def _verdict(result: Result, direction: str, searched: str = "") -> str:
    p, text = _p_value(result)
    aim = {"greater": "raises", "less": "lowers"}.get(result["alternative"])
    if not p < result["alpha"]:
        claim = f"There is no clear evidence that an event {aim or 'changes'}"
    else:
        claim = f"There is evidence that an event {aim or direction}"
    beyond = "beyond what differences between people explain"
    if result["frailty"] is None:
        beyond = "but this does not allow for differences between people"
    return f"{claim} the risk of the next one for a while, {beyond} ({text}{searched})."


def _direction(window: Result) -> str:
    return "raises" if window["observed"] > window["expected"] else "lowers"


def _counts(result: Result, window: Result, delta: float) -> str:
    within = f"within {length_text(delta, result['unit'])} {_ORIGINS[result['window_from']]}"
    text = (
        f"{counted(window['observed'], 'event')} came {within}, where "
        f"{window['expected']:,.1f} would be expected without carryover."
    )
    if math.isfinite(window.get("se", math.nan)):
        ends = interval(window["lower"], window["upper"])
        text += (
            f" The rate in that window is {number(window['rate_ratio'], 2)} times the rate at "
            f"other times ({level_text(result['alpha'])} {ends})."
        )
    return text


def carryover_finding(result: Result) -> str:
    windows = result["windows"]
    if len(windows) == 1:
        counts = _counts(result, windows[0], windows[0]["stop"])
        return f"{_verdict(result, _direction(windows[0]))} {counts}"
    clearest = max(windows, key=lambda window: window["test_statistic"])
    clear = {_direction(w) for w in windows if w is clearest or w["p"] < result["alpha"]}
    direction = clear.pop() if len(clear) == 1 else "changes"
    return (
        f"{_verdict(result, direction, f', for the {len(windows)} windows together')} "
        f"The largest departure is in the window {window_label(clearest)}: "
        f"{counted(clearest['observed'], 'event')}, where {clearest['expected']:,.1f} would be "
        "expected without carryover."
    )


def profile_finding(result: Result) -> str:
    windows, plausible = result["windows"], result["plausible_deltas"]
    best = next(window for window in windows if window["delta"] == result["best_delta"])
    strongest = min(windows, key=lambda window: (window["p"], -window["score_chi2"]))
    searched = f", allowing for the {len(windows)} windows tried" if len(windows) > 1 else ""
    sentences = [_verdict(result, _direction(strongest), searched)]
    if len(windows) > 1 and plausible is not None and _p_value(result)[0] < result["alpha"]:
        others = ", ".join(amount(delta) for delta in plausible if delta != best["delta"])
        doubt = f"the data do not rule out {others}" if others else "the data rule out the others"
        length = length_text(best["delta"], result["unit"])
        sentences.append(f"The best-supported window is {length}; {doubt}.")
    return " ".join([*sentences, _counts(result, best, best["delta"])])


def finding(result: Result) -> str:
    return profile_finding(result) if "best_delta" in result else carryover_finding(result)
