"""The verdict in plain words, from a result's ``to_dict()``."""

import math

from agcarry._errors import counted
from agcarry._output import finding as words
from agcarry._output.numbers import level_text, p_text
from agcarry._output.results import (
    Result,
    SensitivityLine,
    Study,
    TestedRatio,
    is_profile,
    known,
)

ALLOWS_FOR = {
    "flexible": "lasting differences between people",
    "calendar": "seasons, trends and waves that everyone shares",
    "drift": "slow swings in each person's own risk",
}
_CORRECTED = {
    "case series": "People with no event are missing from these data, so this is conditional on "
    "having at least one.",
    "most events": "Nobody's later events seem to have been kept, so follow-up is taken to end at "
    "the largest count.",
}
_CONCENTRATED = 0.5  # of the events inside windows, from three subjects


def finding(result: Result) -> str:
    """Return the verdict, and then the numbers behind it."""
    return " ".join(sentences(result))


def sentences(result: Result) -> list[str]:
    if obstacle := result["obstacle"]:
        remedy = (result.get("reason") or "")[len(obstacle) + 2 :]
        return [f"No conclusion can be drawn: {obstacle}.", *[remedy] * bool(remedy)]
    said = _verdict(result) if result["verdict"] else words.sentences(result)
    said = _with_first_window(result, said)
    claims = result["verdict"] != "no evidence" if result["verdict"] else words.evident(result)
    said += [concentration(result) if claims else "", *_of_records(result)]
    return [sentence for sentence in said if sentence]


def _of_records(result: Result) -> list[str]:
    return [
        _CORRECTED[check["check"]]
        if check["effect"] == "allowed for"
        else f"The ratio may be distorted, because {check['cause']}."
        for check in result.get("record_checks", ())
    ]


def _tested(result: Result, ratio: TestedRatio, of: str) -> str:
    size, ends = words.ratio_and_ends(ratio)
    return f"{size} times {of} ({level_text(result['alpha'])} {ends})"


def _with_first_window(result: Result, later: list[str]) -> list[str]:
    """Put the window after an index event beside the others, each with what it assumes."""
    if not (first := result.get("first_window")):
        return later
    length = words.length_text(_window_length(result), result["unit"])
    seen, size = (
        counted(int(first["observed"]), "event"),
        _tested(result, first, "their later rate"),
    )
    numbers = f"in the first {length}, with {seen}, a person's rate is {size}"
    assumed = "That assumes that their rate would otherwise stay the same throughout follow-up."
    apart = "The windows after later events need no such assumption"
    word, of_later = result["verdict"], result.get("later_verdict")
    if not word or word == of_later:
        return [
            f"After events that follow the index event, {later[0][0].lower()}{later[0][1:]}",
            *later[1:],
            f"The index event is judged apart: {numbers}.",
            "Only that ratio assumes that the rate would otherwise stay the same throughout.",
        ]
    gradual = word == "not specific"
    how = "highest" if gradual else "raised"
    said = [
        f"The risk of {_risk(result)} is {how} after the index event: {numbers}.",
        assumed,
        "A gradual decline from the index event could explain it as well." * gradual,
    ]
    last = table_lines(result)["drift"]
    if of_later == "too few events":
        rest = f"{apart}, but hold too few events to judge by."
    else:
        shown = "show a lowered risk" if of_later == "lowered" else "show no clear carryover"
        n = counted(round(sum(term["observed"] for term in last)), "event")
        size = _size(result, last, _clearest(last))
        rest = f"{apart}, and {shown}: with {n}, their ratio is {size}."
    return [*said, rest]


def _window_length(result: Result) -> float:
    return result["best_delta"] if is_profile(result) else result["windows"][-1]["stop"]


def _risk(result: Result) -> str:
    return "another event" if result["outcome"] is None else f"an event{words.of_type(result)}"


def concentration(result: Study) -> str:
    if result["top_three_share"] <= _CONCENTRATED or result["n_subjects"] <= 6:
        return ""
    return (
        f"Three subjects have {result['top_three_share']:.0%} of the events inside windows, so "
        "the result rests on them."
    )


def table_lines(result: Result) -> dict[str, list[SensitivityLine]]:
    lines: dict[str, list[SensitivityLine]] = {}
    for row in known(result["sensitivity"]):
        lines.setdefault(row["line"], []).append(row)
    return lines


def _clearest(terms: list[SensitivityLine]) -> SensitivityLine:
    def clarity(term: SensitivityLine) -> float:
        return float(abs(term["coef"] / term["se"] if math.isfinite(term["se"]) else term["z"]))

    return max(terms, key=clarity)


def _size(result: Result, terms: list[SensitivityLine], term: SensitivityLine) -> str:
    """Give a line's rate ratio for one term, with its interval and the line's p-value."""
    p = terms[0]["p_overall"]
    stated = "p < 0.0001" if p < 1e-4 else p_text(p)
    if result["alternative"] != "two-sided":
        stated = f"one-sided {stated}"
    if len(terms) > 1:
        stated += f" for the {len(terms)} windows together"
    elif len(result["windows"]) > 1:
        stated += f", allowing for the {len(result['windows'])} windows tried"
    if not math.isfinite(term["se"]):
        return f"{'0' if term['coef'] < 0 else 'infinite'}, with no interval ({stated})"
    ratio, ends = words.ratio_and_ends(term)
    return f"{ratio} ({level_text(result['alpha'])} {ends}; {stated})"


def _effect(result: Result, terms: list[SensitivityLine], term: SensitivityLine) -> str:
    other = "at other times" if len(terms) == 1 else "outside the windows"
    size = _size(result, terms, term).replace(" (", f" times their rate {other} (", 1)
    if not math.isfinite(term["se"]):
        return f"{words.when(result, term)}, the rate ratio is {_size(result, terms, term)}"
    return f"{words.when(result, term)}, a person's rate is {size}"


def _verdict(result: Result) -> list[str]:
    lines, verdict = table_lines(result), result.get("later_verdict") or result["verdict"]
    if verdict == "too few events":  # of the later windows, where the first one leads
        return []
    names, last, risk = list(lines), lines["drift"], _risk(result)
    lines[names[-2]] = result.get("before_drift") or lines[names[-2]]
    everything = _allowing(names[1:])
    if verdict in ("explained", "not specific"):
        cause = known(result["explained_by"])
        before = lines[names[names.index(cause) - 1]]
        seen = _clearest(before)
        said = _explained(result, cause, before, seen, risk)
        said.append(_what_is_left(result, lines, before.index(seen)))
    elif verdict == "no evidence":
        before, own = lines[names[-2]], last.index(_clearest(last))
        shown = before if _stands_out(result, last) else last
        said = [
            f"There is no clear evidence that the risk of {risk} is {_aim(result)} after an event: "
            f"{_effect(result, shown, shown[own])}.",
            _what_is_left(result, lines, own)
            if shown is before
            else f"This allows for {everything}.",
        ]
    else:
        said = [
            f"The risk of {risk} is {verdict} for a while after an event: "
            f"{_effect(result, last, _clearest(last))}.",
            words.directions(result, last) if len(last) > 1 else "",
            f"This holds after allowing for {everything}.",
            words.attributable(result),
            words.best_window(result) if is_profile(result) else "",
        ]
    said.append(_after_the_window(result))
    if result["joint"]:
        said.append("Every model also lets the risk of death depend on a person's own risk.")
    if result["other_types"]:
        said.append("It does not allow for people who are prone to the other types of event too.")
    if failed := [name for name, terms in lines.items() if not terms[0]["converged"]]:
        said.append(f"The {words.listed(failed)} line of the table did not converge.")
    return said


def _stands_out(result: Result, terms: list[SensitivityLine]) -> bool:
    return terms[0]["p_overall"] < result["alpha"]


def _what_is_left(result: Result, lines: dict[str, list[SensitivityLine]], own: int) -> str:
    """Give the last line's ratio, and say why it is not the verdict if it is significant."""
    *_, before, last = lines.values()
    left = _size(result, last, last[own])
    if not _stands_out(result, last):
        return f"Allowing for {_allowing(list(lines)[1:])}, the rate ratio is {left}."
    if last[own]["coef"] > 0 and _stands_out(result, before):
        return f"Allowing for slow swings leaves a ratio of {left}, but that model fits badly."
    if last[own]["coef"] < 0 and not (_stands_out(result, before) and before[own]["coef"] < 0):
        why = "that model can pull a ratio down too far"
    else:
        why = "a verdict needs the model without them to agree"
    ratio = words.ratio_and_ends(before[own])[0]
    return f"Allowing for slow swings in risk turns a ratio of {ratio} into {left}, but {why}."


def _after_the_window(result: Result) -> str:
    if not (later := result.get("later_lags")):
        return ""
    said, following = [], later["next_window"]
    if following and following["lower"] > 1:
        length = words.length_text(_window_length(result), result["unit"])
        said.append(
            f"The excess outlasts the window: for {length} more the rate is "
            f"{_tested(result, following, 'the usual')}."
        )
    if later["above_trend"] and _stands_out(result, table_lines(result)["drift"]):
        trend = _tested(
            result, later["above_trend"], "what the trend of the later windows predicts"
        )
        said.append(
            f"Inside the window it is {trend}." if said else f"The rate in the window is {trend}."
        )
    return " ".join(said)


def _aim(result: Result) -> str:
    return {"greater": "raised", "less": "lowered"}.get(result["alternative"], "changed")


def _allowing(names: list[str]) -> str:
    causes = [ALLOWS_FOR[name] for name in names]
    return f"{'; for '.join(causes[:-1])}{';' * (len(causes) > 2)} and for {causes[-1]}"


def _explained(
    result: Result, cause: str, before: list[SensitivityLine], seen: SensitivityLine, risk: str
) -> list[str]:
    raised = seen["coef"] > 0
    if cause == "drift" and not raised:
        return [
            f"The risk of {risk} seems lowered after an event: {_effect(result, before, seen)}.",
            "That is no longer clear once each person's own risk may change slowly.",
        ]
    if cause == "drift":
        return [
            "Events cluster in time within people, but not specifically in this window: "
            f"{_effect(result, before, seen)}.",
            "Slow swings in each person's own risk, or a carryover that lasts longer than the "
            "window, would explain that as well, and no model can tell those two apart.",
        ]
    return [
        f"The risk of {risk} seems {'raised' if raised else 'lowered'} {words.when(result, seen)}, "
        f"with a rate ratio of {_size(result, before, seen)}, but {ALLOWS_FOR[cause]} can explain "
        "that."
    ]
