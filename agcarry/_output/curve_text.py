"""A carryover curve as text, from its ``to_dict()``."""

import math
from itertools import groupby
from statistics import NormalDist

from agcarry._output import finding as words
from agcarry._output.blocks import Section, Table
from agcarry._output.carryover_text import data_lines, frailty_line
from agcarry._output.finding import length_text
from agcarry._output.fit_text import (
    case_series_lines,
    coefficient_table,
    direct_effect_lines,
    has_variance,
)
from agcarry._output.numbers import amount, interval, level_text, number, p_text
from agcarry._output.results import (
    CurvePoint,
    CurveResult,
    known,
)
from agcarry._output.verdict_text import ALLOWS_FOR, concentration

_SHOWN = (0, 1 / 30, 1 / 15, 1 / 9, 1 / 6, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 1)  # shares of the table
_DRIFT = (
    "This model allows for slow swings in each person's own risk, which can take up a carryover "
    "that lasts long."
)
_SINCE = {
    "return": "returning to risk",
    "resolution": "the end of an event",
    "onset": "the onset of an event",
}


def _rounded(time: float) -> float:
    return float(f"{time:.3g}")


def _half_life(curve: CurveResult) -> str:
    return length_text(_rounded(known(curve["half_life"])), curve["unit"])


def obstacle_sentence(obstacle: str) -> str:
    return f"No conclusion can be drawn from the curve: {obstacle}."


def curve_sentences(curve: CurveResult) -> list[str]:
    if curve["obstacle"]:
        return [obstacle_sentence(curve["obstacle"])]
    p, evident = curve["p_value"], curve["p_value"] < curve["alpha"]
    risk = "another event" if curve["outcome"] is None else f"an event{words.of_type(curve)}"
    since = "earlier events" if _summed(curve) else "the last event"
    stated = "p < 0.0001" if p < 1e-4 <= curve["alpha"] else p_text(p)
    if not evident:
        claim = f"the risk of {risk} depends on the time since {since}"
        if curve["shape"] == "additive":
            claim = f"earlier events add to the risk of {risk}"
        return [
            f"There is no clear evidence that {claim} ({stated}).",
            "The intervals show how large an effect the data still allow."
            if curve["shape"] == "spline"
            else "Without a clear effect, its half-life cannot be estimated.",
            *[_DRIFT] * curve["drift"],
        ]
    if curve["misfit"]:
        details = [misfit_text(curve)]
    else:
        details = _spline(curve) if curve["shape"] == "spline" else _decay(curve)
    said = [
        f"Under this model, the risk of {risk} depends on the time since {since} ({stated}).",
        *details,
        _left_out(curve),
        concentration(curve),
    ]
    return [sentence for sentence in said if sentence]


def _spline(curve: CurveResult) -> list[str]:
    """Name the times at which the interval leaves out 1.

    Some would by chance, so a stretch must also stand out when alpha is shared among the terms.
    """
    alpha, quantile = curve["alpha"], NormalDist().inv_cdf
    wider = quantile(alpha / 2 / known(curve["degrees_of_freedom"])) / quantile(alpha / 2)

    def side(line: CurvePoint) -> str:
        return "raised" if line["lower"] > 1 else "lowered" if line["upper"] < 1 else ""

    def stands_out(line: CurvePoint) -> bool:
        ratio, end = line["rate_ratio"], line["lower"] if line["lower"] > 1 else line["upper"]
        return ratio > 0 and abs(math.log(ratio)) > wider * abs(math.log(end / ratio))

    spans: dict[str, list[str]] = {}
    for word, group in groupby(sorted(curve["table"], key=lambda line: line["time"]), side):
        run = list(group)
        if word and any(map(stands_out, run)):
            last = length_text(_rounded(run[-1]["time"]), curve["unit"])
            start = f"from {amount(_rounded(run[0]['time']))} to" if len(run) > 1 else "at"
            spans.setdefault(word, []).append(f"{start} {last}")
    where = ", and ".join(f"{word} {words.listed(some)}" for word, some in spans.items())
    return [f"The rate is clearly {where} after {_SINCE[curve['window_from']]}."] if spans else []


def _decay(curve: CurveResult) -> list[str]:
    first = min(curve["table"], key=lambda line: line["time"])
    ratio, ends = words.ratio_and_ends(first)
    when = length_text(_rounded(first["time"]), curve["unit"]) if first["time"] else "Just"
    level, single = level_text(curve["alpha"]), " of a single event" * _summed(curve)
    said = f"{when} after {_SINCE[curve['window_from']]}, the rate ratio{single} is {ratio} "
    said += f"({level} {ends})."
    if curve["half_life_at_limit"]:
        return [said, limit_text(curve)]
    life = _half_life(curve)
    if curve["shape"] != "additive":
        return [said, f"Its logarithm halves every {life} ({level} {_half_life_ends(curve)})."]
    low, high = known(curve["branching_ratio_lower"]), known(curve["branching_ratio_upper"])
    return [
        said,
        f"The added rate halves every {life} ({level} {_half_life_ends(curve)}).",
        f"In a person of average rate, each event sets off {curve['branching_ratio']:.2f} more "
        f"directly ({level} {low:.2f} to {high:.2f}); that is the branching ratio.",
    ]


def _summed(curve: CurveResult) -> bool:
    return curve["cumulative"] or curve["shape"] == "additive"


def _half_life_ends(curve: CurveResult) -> str:
    low, high = curve["half_life_lower"], known(curve["half_life_upper"])
    shortest, longest = (amount(_rounded(life)) for life in known(curve["half_lives_tried"]))
    start = amount(_rounded(low)) if low else f"under {shortest}"
    return f"{start} to {amount(_rounded(high)) if math.isfinite(high) else f'over {longest}'}"


def limit_text(curve: CurveResult) -> str:
    """Say that the best half-life is at an end of those tried."""
    longest = math.isclose(known(curve["half_life"]), known(curve["half_lives_tried"])[1])
    life = _half_life(curve)
    return (
        f"The half-life that fits best is the {'longest' if longest else 'shortest'} that was "
        f"tried, {life}, so the true one may be {'longer' if longest else 'shorter'}."
    )


def misfit_text(curve: CurveResult) -> str:
    band, shape = known(curve["misfit"]), "spline" if curve["shape"] == "spline" else "decay"
    start, stop = (
        amount(_rounded(band["start"])),
        length_text(_rounded(band["stop"]), curve["unit"]),
    )
    return (
        f"The {shape} cannot follow these data, so do not rely on its shape or its intervals: from "
        f"{start} to {stop} the events are {band['ratio']:.2f} times those that it expects."
    )


def _left_out(curve: CurveResult) -> str:
    """Name what the model does not allow for, of all that the sensitivity table does."""
    causes = []
    if curve["frailty"] is None:
        causes.append("differences between people")
    elif curve["frailty"] != "flexible":
        causes.append(f"differences between people that a {curve['frailty']} frailty misses")
    causes += [ALLOWS_FOR[name] for name in ("calendar", "drift") if not curve[name]]
    causes += ["people who are prone to the other types of event too"] * curve["other_types"]
    if not causes:
        return ""
    last = "; or for " if len(causes) > 2 else " or for "
    listed = last.join(filter(None, ["; for ".join(causes[:-1]), causes[-1]]))
    return f"The model does not allow for {listed}. Such things can pass for carryover."


def _table(curve: CurveResult) -> Table:
    lines = curve["table"]
    if len(lines) > 2 * len(_SHOWN):
        lines = [lines[k] for k in sorted({max(round(s * len(lines)) - 1, 0) for s in _SHOWN})]
    rows = [
        [amount(x["time"]), number(x["rate_ratio"], 2), interval(x["lower"], x["upper"])]
        for x in lines
    ]
    return Table([curve["unit"] or "time", "rate ratio", level_text(curve["alpha"])], rows)


def _notes(curve: CurveResult) -> list[str]:
    statistic, p = f"{curve['test_statistic']:.2f}", p_text(curve["p_value"])
    if curve["shape"] == "spline":
        max_time = length_text(curve["max_time"], curve["unit"])
        lines = [
            f"A spline, compared with over {max_time} after an event and with before the first.",
            f"Score chi-square {statistic} on {curve['degrees_of_freedom']} df, {p}.",
        ]
    else:
        shortest, longest = map(_rounded, known(curve["half_lives_tried"]))
        summed = ", added up over all earlier events" * curve["cumulative"]
        lines = [
            "An additive self-exciting process. The test is one-sided, for a raised rate."
            if curve["shape"] == "additive"
            else f"An exponential decay of the log rate ratio{summed}.",
            f"Largest score chi-square {statistic}; {p}, allowing for half-lives from "
            f"{amount(shortest)} to {length_text(longest, curve['unit'])}.",
        ]
    if not curve["weights"]:
        lines.append(f"Log likelihood {curve['log_likelihood']:.2f}, AIC {curve['aic']:.2f}.")
    if has_variance(curve):
        lines.append(frailty_line(curve["null_frailty_variance"], curve["frailty_variance"]))
        lines += case_series_lines(curve)
    return lines + data_lines(curve, curve) + direct_effect_lines(curve, curve=True)


def curve_blocks(curve: CurveResult) -> list[Section]:
    adjusted = coefficient_table(curve)
    adjusted = Table(["adjusted for", *adjusted.header[1:]], adjusted.rows)
    return [[" ".join(curve_sentences(curve))], _table(curve), adjusted, _notes(curve)]
