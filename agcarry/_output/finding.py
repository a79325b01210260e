"""The model as asked, of a carryover test or profile, in plain words, from its ``to_dict()``."""

import math
from collections.abc import Sequence
from numbers import Integral

from agcarry._errors import counted
from agcarry._output.fit_text import is_conditional
from agcarry._output.numbers import amount, interval, level_text, number, p_text, ratio_decimals
from agcarry._output.results import (
    FittedIndicator,
    ModelKeys,
    ProfileResult,
    ProfileWindow,
    Ratio,
    Result,
    Score,
    ScoreTestResult,
    Span,
    Window,
    is_fitted,
    is_profile,
    known,
    of_profile,
)

_ORIGINS = {
    "return": "returning to risk after",
    "resolution": "the end of",
    "onset": "the onset of",
}
_FEW_EXPECTED = 5
_MOST_LISTED = 6


def length_text(delta: float, unit: str | None) -> str:
    """Write a length of time.

    >>> length_text(14, "days"), length_text(1, None)
    ('14 days', '1 time unit')
    """
    unit = unit or "time units"
    return f"{amount(delta)} {unit.removesuffix('s') if delta == 1 and len(unit) > 3 else unit}"


def span_of(window: Span | ProfileWindow) -> Span:
    """Return a window's type and ends. A profile's window starts at 0, after any event."""
    if of_profile(window):
        return {"type": None, "start": 0.0, "stop": window["delta"]}
    return {"type": window["type"], "start": window["start"], "stop": window["stop"]}


def window_span(window: Span | ProfileWindow) -> str:
    span = span_of(window)
    return f"({amount(span['start'])}, {amount(span['stop'])}]"


def window_label(window: Span | ProfileWindow) -> str:
    kind = span_of(window)["type"]
    return window_span(window) if kind is None else f"after {kind} {window_span(window)}"


def listed(items: Sequence[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def sentences(result: Result) -> list[str]:
    if not result["null_converged"]:
        return [
            "No conclusion can be drawn: the model without carryover did not converge.",
            "Do not rely on the numbers; try a simpler model.",
        ]
    if is_profile(result):
        said = _profile(result)
    else:
        said = _one_window(result) if len(result["windows"]) == 1 else _several_windows(result)
    return [sentence for sentence in (*said, _small_sample(result)) if sentence]


def _p_value(result: Result) -> float:
    return known(result["p_value_bootstrap"]) if result["n_boot"] else result["p_value"]


def _untrusted(result: Result) -> bool:
    return is_conditional(result) and not result["n_boot"]


def evident(result: Result) -> bool:
    return _p_value(result) < result["alpha"] and not _untrusted(result)


def of_type(result: ModelKeys) -> str:
    return "" if result["outcome"] is None else f" of type {listed(result['outcome'], 'or')}"


def _verdict(result: Result, directions: set[str], scope: str = "") -> str:
    p = _p_value(result)
    if math.isnan(p):
        what = "bootstrap p-value" if result["n_boot"] else "p-value"
        return f"No conclusion can be drawn: the {what} could not be computed."
    usable = result["n_boot"] - result["n_boot_failed"]
    if usable and 1 / (usable + 1) >= result["alpha"]:
        return (
            f"No conclusion can be drawn: with only {counted(usable, 'replicate')}, the bootstrap "
            f"cannot give a p-value below {result['alpha']:g}."
        )
    sides = "" if result["alternative"] == "two-sided" else "one-sided "
    size = "p < 0.0001" if p < 1e-4 <= result["alpha"] else p_text(p)  # the digits are below it
    stated = f"{sides}{'bootstrap ' if result['n_boot'] else ''}{size}{scope}"
    if _untrusted(result):
        return (
            f"The fixed-effects test gives {stated}, which needs a bootstrap before any "
            "conclusion is drawn: with few events per person it leans towards a lowered risk."
        )
    aim = {"greater": "raises", "less": "lowers"}.get(result["alternative"])
    if evident(result):
        # Fixed effects push Observed less Expected below 0, so only a rise can be read from it.
        clear = len(directions) == 1 and (not is_conditional(result) or "raises" in directions)
        claim = f"evidence that an event {aim or (min(directions) if clear else 'changes')}"
    else:
        claim = f"no clear evidence that an event {aim or 'changes'}"
    risk = "the next one" if result["outcome"] is None else f"a later event{of_type(result)}"
    if result["frailty"] is None:
        return (
            f"There is {claim} the risk of {risk} for a while ({stated}), but this test does not "
            "allow for differences between people, which can look like a raised risk."
        )
    beyond = "beyond what differences between people explain"
    if result["outcome"] is not None and not is_conditional(result):
        beyond = "allowing for how people differ in their rate of that outcome"
    return f"There is {claim} the risk of {risk} for a while, {beyond} ({stated})."


def _direction(window: Score) -> str:
    return "raises" if window["observed"] > window["expected"] else "lowers"


def when(result: Result, window: Span | ProfileWindow) -> str:
    span = span_of(window)
    start, kind, length = span["start"], span["type"], length_text(span["stop"], result["unit"])
    event = "an earlier event" if kind is None else f"an event of type {kind}"
    origin = _ORIGINS[result["window_from"]]
    if not start:
        return f"within {length} of {origin} {event}"
    return f"{amount(start)} to {length} after {origin.replace(' after', ' from')} {event}"


def observed_text(observed: float) -> str:
    """Write a count of events, or the sum of their weights.

    >>> observed_text(1200), observed_text(1200.25), observed_text(0.01234)
    ('1,200', '1,200.2', '0.0123')
    """
    if isinstance(observed, Integral):
        return f"{observed:,}"
    return f"{observed:.3g}" if observed < 10 else f"{observed:,.1f}"


def counts(result: Result, window: FittedIndicator | ProfileWindow) -> str:
    events = counted(window["observed"], "event") if window["observed"] else "No events"
    if result["weights"] and window["observed"]:
        events = f"Weighted by {result['weights']}, {observed_text(window['observed'])} events"
    expected = (
        f"{window['expected']:,.1f}" if window["expected"] >= 1 else f"{window['expected']:.2g}"
    )
    return (
        f"{events}{of_type(result)} came {when(result, window)}, where the test "
        f"expects {expected} if there is no carryover."
    )


def attributable(result: Result) -> str:
    """Say how many events carryover added, or prevented."""
    if not (due := result.get("attributable")) or due["lower"] < 0 < due["upper"]:
        return ""
    added = due["events"] > 0
    low, n, high = (f"{x:,.0f}" for x in sorted(abs(due[k]) for k in ("lower", "events", "upper")))
    ends = f"{level_text(result['alpha'])} {low} to {high}"
    where = "later windows" if result.get("first_window") else "windows"
    inside = f"{due['observed']:,.0f} events{of_type(result)} inside {where}"
    inside += f", weighted by {result['weights']}," if result["weights"] else ""
    if not added:
        return (
            f"Beside the {inside.rstrip(',')}, about {n} more would have come without carryover "
            f"({ends})."
        )
    return (
        f"About {n} of the {inside} are attributable to carryover ({ends}), which is "
        f"{due['share']:.0%} of all events."
    )


def _numbers(result: Result, window: Window) -> list[str]:
    """The score test's Expected is no count of what would have come without carryover."""
    if evident(result) and (due := attributable(result)):
        return [_ratio(result, window, named=True), due]
    return [counts(result, window), _ratio(result, window)]


def ratio_and_ends(window: Ratio) -> tuple[str, str]:
    digits = ratio_decimals(window["lower"], window["upper"])
    return number(window["rate_ratio"], digits), interval(window["lower"], window["upper"], digits)


def _ratio(result: Result, window: Window, *, named: bool = False) -> str:
    if not is_fitted(window):
        return ""
    if math.isinf(window["coef"]):
        size = "0" if window["coef"] < 0 else "infinite"
        return (
            f"There are too few events to give the rate ratio an interval; its estimate is {size}."
        )
    if not window["converged"] or not math.isfinite(window["se"]):
        return "The model with carryover did not converge, so its rate ratio cannot be relied on."
    ratio, ends = ratio_and_ends(window)
    whose, their = ("The", "the") if result["frailty"] is None else ("A person's", "their")
    other = (
        "at other times"
        if is_profile(result) or len(result["windows"]) == 1
        else "outside all windows"
    )
    if span_of(window)["type"] is not None and len(result["windows"]) > 1:
        other = "outside it, other things equal"
    where = when(result, window) if named else "in that window"
    biased = ", though fixed effects bias this downwards" if is_conditional(result) else ""
    return (
        f"{whose} rate {where} is {ratio} times {their} rate {other} "
        f"({level_text(result['alpha'])} {ends}){biased}."
    )


def _one_window(result: ScoreTestResult) -> list[str]:
    window = result["windows"][0]
    return [_verdict(result, {_direction(window)}), *_numbers(result, window)]


def _several_windows(result: ScoreTestResult) -> list[str]:
    # A rise in one window leaves Observed short of Expected in the others, so directions are
    # read from the model that holds them all.
    windows = result["windows"]
    clearest = max(windows, key=lambda window: window["test_statistic"])
    raised, lowered = _raised_and_lowered(result, windows)
    found = {word for word, some in (("raises", raised), ("lowers", lowered)) if some}
    said = [_verdict(result, found, f", for the {len(windows)} windows together")]
    if evident(result) and not is_conditional(result):
        said.append(directions(result, windows))
        if due := attributable(result):
            return [*said, _ratio(result, clearest, named=True), due]
    return [*said, _departure(result, clearest), _ratio(result, clearest)]


def _raised_and_lowered(
    result: Result, windows: Sequence[FittedIndicator]
) -> tuple[list[FittedIndicator], list[FittedIndicator]]:
    raised = [w for w in windows if w["converged"] and w["lower"] > 1]
    lowered = [w for w in windows if w["converged"] and w["upper"] < 1]
    for window in windows:  # an infinite estimate has no interval
        if math.isinf(window["coef"]) and window["p"] < result["alpha"]:
            (raised if window["coef"] > 0 else lowered).append(window)
    return raised, lowered


def directions(result: Result, windows: Sequence[FittedIndicator]) -> str:
    """Say in which bands the rate is clearly raised, and in which lowered."""
    kinds = zip(("raised", "lowered"), _raised_and_lowered(result, windows), strict=True)
    parts = [f"{word} {_periods(result, some)}" for word, some in kinds if some]
    return f"The rate is {', and '.join(parts)}." if parts else ""


def _departure(result: Result, window: Window) -> str:
    said = counts(result, window)
    return f"In the window that departs most, {said[0].lower()}{said[1:]}"


def _periods(result: Result, windows: Sequence[FittedIndicator]) -> str:
    """Name the times that some windows cover, joining bands that touch."""
    spans: list[Span] = []
    for window in windows:
        if spans and (spans[-1]["type"], spans[-1]["stop"]) == (window["type"], window["start"]):
            spans[-1]["stop"] = window["stop"]
        else:
            spans.append(span_of(window))
    if len(spans) > _MOST_LISTED:
        return f"in {counted(len(windows), 'window')}"
    return listed(
        [
            f"{amount(span['start'])} to {length_text(span['stop'], result['unit'])} after "
            f"{span['type'] or 'an event'}"
            for span in spans
        ]
    )


def _profile(result: ProfileResult) -> list[str]:
    windows, plausible = result["windows"], result["plausible_deltas"]
    best = next(window for window in windows if window["delta"] == result["best_delta"])
    strongest = min(windows, key=lambda window: (window["p"], -window["score_chi2"]))
    scope = f", allowing for the {len(windows)} windows tried" if len(windows) > 1 else ""
    said = [_verdict(result, {_direction(strongest), _direction(best)}, scope)]
    numbers = _numbers(result, best)
    if len(windows) == 1:
        return [*said, *numbers]
    settled = all(is_fitted(window) and window["converged"] for window in windows)
    if plausible is None or not evident(result) or not settled:
        # The interval of a window that was picked for standing out would overstate the case.
        return [*said, _departure(result, max(windows, key=lambda window: window["score_chi2"]))]
    return [*said, best_window(result), *numbers]


def best_window(result: ProfileResult) -> str:
    """Say which of a profile's windows the model as asked supports."""
    windows, plausible, best = result["windows"], result["plausible_deltas"], result["best_delta"]
    if plausible is None or len(windows) == 1:
        return ""
    others = [amount(delta) for delta in plausible if delta != best]
    if len(others) > _MOST_LISTED:
        others = [
            f"{len(others)} others between {amount(plausible[0])} and {amount(plausible[-1])}"
        ]
    doubt = f"the {'other fits' if len(windows) == 2 else 'others fit'} clearly worse"
    if others:
        doubt = f"the data do not rule out {listed(others, 'or')}"
    edge = {windows[0]["delta"]: " (the shortest)", windows[-1]["delta"]: " (the longest)"}
    length = length_text(best, result["unit"]) + edge.get(best, "")
    return f"Of those tried, the best-supported window is {length}; {doubt}."


def _small_sample(result: Result) -> str:
    if result["n_boot"] or _untrusted(result) or result["robust_test"]:
        return ""
    if min(window["expected"] for window in result["windows"]) >= _FEW_EXPECTED:
        return ""
    return (
        f"With fewer than {_FEW_EXPECTED} events expected in a window the p-value is rough; "
        "a bootstrap would check it."
    )
