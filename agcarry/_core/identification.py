"""Refuse a model whose coefficients the data cannot tell apart, and name the culprit."""

import numpy as np

from agcarry._core.frailty.base import NoFrailty
from agcarry._core.frailty.parametric import Gamma
from agcarry._core.information import reduced_information
from agcarry._core.likelihood import Evaluation, Likelihood
from agcarry._errors import DataError, naming
from agcarry._typing import Bools, Floats

# A column is lost when all but this share of its information is explained by the rest.
_LOST = 1e-10
_SLIGHT = 1e-3  # and an optional one is not worth fitting


def check_identified(start: Evaluation) -> None:
    """Check the information at the start, where every row has the same weight."""
    likelihood = start.likelihood
    names = likelihood.model.names
    if not names:
        return
    fixed, p = likelihood.model.frailty.conditional, len(names)
    plain = likelihood.with_model(frailty=NoFrailty()).evaluate(start.at) if fixed else start
    raw = plain.information.diagonal()[:p]
    limit = raw * (1e-7 if fixed else _LOST)
    reduced = reduced_information(start)[:p, :p]
    left = reduced.copy()
    for k, name in enumerate(names):
        if left[k, k] > limit[k] and raw[k] > 0:
            left -= np.outer(left[k], left[k] / left[k, k])
        elif raw[k] <= 0:
            raise DataError(_constant(name))
        elif fixed and start.information[k, k] <= limit[k]:
            raise DataError(
                f"{name!r} never changes within a subject who has events, so fixed effects "
                + naming("absorb it. Leave it out, or use {frailty='gamma'}.")
            )
        elif reduced[k, k] <= limit[k]:
            raise DataError(_like_baseline(name))
        else:
            raise DataError(_collinear(names, reduced, k))


def check_model(likelihood: Likelihood) -> None:
    """Check a model that is to be fitted from some other start. Any frailty would do for that."""
    if likelihood.model.frailty.pilot is not None:
        likelihood = likelihood.with_model(frailty=Gamma())
    check_identified(likelihood.evaluate(likelihood.start()))


def redundant(here: Evaluation, n: int) -> Bools:
    """Flag those of the first ``n`` columns that add next to nothing to the rest of the model."""
    p, found = len(here.at.coef), np.zeros(n, dtype=bool)
    own = here.information[:p, :p]
    left = reduced_information(here)[:p, :p] if n else own
    for k in (*range(n, p), *range(n)):
        if left[k, k] > _SLIGHT * own[k, k] > 0 or (k >= n and left[k, k] > 0):
            left -= np.outer(left[k], left[k] / left[k, k])
        elif k < n:
            found[k] = True
    return found


def _constant(name: str) -> str:
    if name.startswith("carryover"):
        return (
            f"{name!r} cannot be told from the baseline: at every event either nobody at risk is "
            "inside the window, or everybody is. " + naming("Choose another {delta}.")
        )
    return f"{name!r} is constant in the time at risk, so it has no effect to fit. Leave it out."


def _like_baseline(name: str) -> str:
    remedy = "Choose a shorter {delta}." if name.startswith("carryover") else "Leave it out."
    return (
        f"{name!r} cannot be told from the baseline: it is the same for all who are at risk at "
        "one time in one stratum. " + naming(remedy)
    )


def _collinear(names: tuple[str, ...], information: Floats, k: int) -> str:
    weights = np.linalg.solve(information[:k, :k], information[:k, k])
    shares = np.abs(weights) * np.sqrt(information.diagonal()[:k] / information[k, k])
    others = ", ".join(repr(names[j]) for j in np.flatnonzero(shares > 1e-4))
    return f"{names[k]!r} is collinear with {others}, given the baseline. Leave one of them out."
