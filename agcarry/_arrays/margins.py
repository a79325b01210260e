"""Interactions whose margins are not terms. The margin of ``a:b`` without ``a`` is ``b``."""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd

from agcarry._arrays.formula.terms import Product, column_of, is_timed, variables_of
from agcarry._arrays.model_matrix import evaluate, is_logical, model_spec, values_of
from agcarry._errors import StatisticalWarning, warn


def shared_margins(terms: list[Product], known: pd.Index, strata: Sequence[str]) -> list[Product]:
    """Find the margins of interactions that depend on the stratum and the time alone.

    The baselines stand for those, so they decide how categories are coded but get no columns.
    """

    def shared(factor: str) -> bool:
        variables = variables_of([(factor,)], known)
        return set(variables) <= set(strata) and (bool(variables) or is_timed(factor))

    parts = [tuple(filter(shared, term)) for term in terms if len(term) > 1]
    whole = [term for term in terms if len(term) > 1]
    margins = [part for part, term in zip(parts, whole, strict=True) if 0 < len(part) < len(term)]
    below = [term for term in terms if any(set(term) < set(margin) for margin in margins)]
    return list({frozenset(term): term for term in [*margins, *below]}.values())


def warn_of_missing_margins(
    terms: Sequence[Product],
    inputs: pd.DataFrame,
    flags: Collection[str],
    categories: Collection[str],
    name_of: Callable[[Product], str],
) -> None:
    """Warn of the two cases in which R fits another model. ``flags`` names boolean columns."""
    present, lone = [set(term) for term in [(), *terms]], []
    for k, term in enumerate(terms):
        for factor in term:
            rest = tuple(other for other in term if other != factor)
            if set(rest) in present:
                continue
            if factor not in categories:
                lone.append(factor)
                continue
            # An earlier term holds the margin only if all that it adds to it are categories.
            added = [other - set(rest) for other in present[: k + 1] if set(rest) < other]
            if added and not any(more <= set(categories) for more in added):
                warn(
                    f"{name_of(term)} was given an effect for every level of {name_of((factor,))}, "
                    f"where R would leave out the first. Add the term {name_of(rest)}, and both "
                    "fit this model.",
                    StatisticalWarning,
                )

    def is_flag(factor: str) -> bool:
        if column_of(factor) or is_timed(factor):
            return column_of(factor) in flags
        return is_logical(factor, inputs)

    lone = list(filter(is_flag, dict.fromkeys(lone)))
    # The few rows that stand for a Dask table may be too few to show a difference.
    if lone and ((own := _rank(terms, inputs)) == len(inputs) or _rank(terms, inputs, lone) > own):
        for name in (name_of((factor,)) for factor in lone):
            flag = name[2:-1] if name.startswith("I(") else name
            warn(
                f"In its interaction, {name} was taken as 1 or 0, so there is an effect only where "
                f"it is TRUE. R would fit one for FALSE too. Write factor({flag}) for R's two "
                f"effects, or as.numeric({flag}) for this one.",
                StatisticalWarning,
            )


def _rank(terms: Sequence[Product], inputs: pd.DataFrame, coded: Collection[str] = ()) -> int:
    """Count the independent columns, with some factors taken as categories."""
    spelt = [tuple(f"C({f})" if f in coded else f for f in term) for term in terms]
    columns = np.nan_to_num(values_of(evaluate(model_spec(spelt, {}, {}), inputs)))
    return int(np.linalg.matrix_rank(columns / np.maximum(np.abs(columns).max(axis=0), 1e-300)))
