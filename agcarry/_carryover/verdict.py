"""The rules by which the sensitivity table is read."""

from collections.abc import Sequence
from itertools import groupby
from math import copysign, isinf
from operator import itemgetter
from typing import NamedTuple

from agcarry._carryover.later_lags import MISFIT
from agcarry._output.results import FirstWindow, LaterLags, SensitivityLine, TestedRatio

Rows = Sequence[SensitivityLine]
TOO_FEW, NO_CONCLUSION = "too few events", "no conclusion"
CLAIMS = {"raised": {1}, "lowered": {-1}, "changed": {1, -1}}  # with their directions
_PLAINLY = 5  # times smaller than alpha, a first window's p-value must be


class Verdict(NamedTuple):
    word: str | None
    explained_by: str | None = None  # the line from which the effect is no longer significant
    failed: str | None = None  # the line that is missing, and that a verdict would need


def verdict(
    rows: Rows, alpha: float, later: LaterLags | None = None, before_drift: Rows | None = None
) -> Verdict:
    """Read the lines from the last upwards. One that failed ends the reading with no verdict."""
    lines = {name: list(terms) for name, terms in groupby(rows, itemgetter("line"))}
    *above, last = lines.values()
    above[-1] = list(before_drift or above[-1])
    after = None
    for terms in [last, *reversed(above)]:
        if not terms[0]["converged"]:
            return Verdict(NO_CONCLUSION, failed=terms[0]["line"])
        if after is None:
            # Drift can only pull a ratio down, and on real data it may pull too far.
            both = zip(directions(last, alpha), directions(above[-1], alpha), strict=True)
            ways = {way for way, before in both if way == before != 0}
            if 1 in ways and later and not (fits_later_lags(later) or _above(later["above_trend"])):
                ways.remove(1)
            if ways:
                return Verdict(next(word for word, own in CLAIMS.items() if own == ways))
        elif terms[0]["p_overall"] < alpha:
            return Verdict("not specific" if after == "drift" else "explained", after)
        after = terms[0]["line"]
    return Verdict("no evidence")


def directions(terms: Rows, alpha: float) -> list[int]:
    """Give 1 for each term of a line that is significantly raised, -1 if lowered, and else 0."""
    if not (terms[0]["converged"] and terms[0]["p_overall"] < alpha):
        return [0] * len(terms)
    if len(terms) == 1:
        return [int(copysign(1, terms[0]["z"]))]
    # A rise in one band shows as a shortfall in the others' scores, so bands go by their estimates.
    clear = [
        t["lower"] > 1 or t["upper"] < 1 or (isinf(t["coef"]) and abs(t["z"]) > 2) for t in terms
    ]
    each = zip(terms, clear, strict=True)
    return [int(copysign(1, term["coef"])) * (own or not any(clear)) for term, own in each]


def fits_later_lags(later: LaterLags | None) -> bool:
    return later is None or not later["p"] < MISFIT


def _above(ratio: TestedRatio | None) -> bool:
    return ratio is not None and ratio["lower"] > 1


def with_first_window(later: str | None, first: FirstWindow | None, alpha: float) -> str | None:
    """Let a first window that is plainly raised lead, where the later windows show less."""
    plain = first and first["rate_ratio"] > 1 and first["p"] < alpha / _PLAINLY
    if not (first and plain) or later in ("raised", "changed", NO_CONCLUSION):
        return later
    if _above(first["above_trend"]):
        return "changed" if later == "lowered" else "raised"
    return "not specific"
