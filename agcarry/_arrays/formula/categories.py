"""R's functions that make categories, and that turn them into numbers.

What depends on the levels in the fitted rows is kept as ``levels`` in a function's state, so that
new data get the same meaning.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from agcarry._arrays.formula.values import (
    is_category,
    is_text,
    numbers,
    plain,
    spelt,
    spelt_numbers,
)
from agcarry._errors import first_few


def _factor(values: pd.Categorical, *, sorted_text: bool = False) -> pd.Series:
    """Mark a category as made by the formula. A level that does not occur can have no effect."""
    made = pd.Series(values.remove_unused_categories())
    made.attrs = {"factor": True, "sorted_text": sorted_text}
    return made


def _with_stated_levels(values: pd.Categorical) -> pd.Series:
    """Make a factor that remembers all its levels, since R numbers those that do not occur too."""
    made = _factor(values)
    made.attrs["levels"] = values.categories.tolist()
    return made


def _relabelled(codes: Any, labels: Any) -> pd.Categorical:
    """Give each code its label. Levels that get one label become one."""
    merged, distinct = pd.factorize(pd.Index(labels, tupleize_cols=False))
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], distinct)


def _as_category(x: Any) -> pd.Categorical:
    values = pd.Categorical(np.atleast_1d(x) if np.ndim(x := plain(x)) == 0 else x)
    if values.categories.dtype.kind != "f":
        return values
    # Numbers that differ only by round-off are one level.
    return _relabelled(values.codes, [float(spelt(level)) for level in values.categories])


def _sorts_by_locale(levels: list[Any]) -> bool:
    """Say whether text is in Python's order, which R's may not be."""
    if not all(isinstance(level, str) for level in levels) or levels != sorted(levels):
        return False
    keys = ["".join(filter(str.isalnum, level)).casefold() for level in levels]
    return keys != sorted(keys) or len(set(keys)) < len(keys) or not "".join(keys).isascii()


def _refuse_doubtful_order(levels: list[Any], function: str) -> None:
    if _sorts_by_locale(levels):
        raise ValueError(
            f"{function}() depends on the order of {first_few(map(repr, levels))}, which in R "
            "depends on the language. State it, as in factor(x, levels=c('a', 'B'))."
        )


def _labels(labels: Any, n: int, function: str) -> list[Any]:
    given = list(np.ravel(labels).tolist())
    if len(given) != n:
        raise ValueError(
            f"{function}() has {n} levels, but {len(given)} labels. Give one for each."
        )
    return given


def factor(x: Any, *, levels: Any = None, labels: Any = None, _state: Any = None) -> pd.Series:
    values = _as_category(x).remove_unused_categories()
    found = values.categories.tolist()
    if levels is None and labels is None:
        return _factor(values, sorted_text=getattr(x, "attrs", {}).get("sorted_text", True))
    if levels is None and not _state:
        _refuse_doubtful_order(found, "The labels of factor")
    wanted = _state.get("levels", found) if levels is None else np.ravel(levels).tolist()
    position = {_identity(level): k for k, level in enumerate(wanted)}
    if len(position) < len(wanted):
        raise ValueError("factor() names a level twice. Give each once.")
    if other := [value for value in found if _identity(value) not in position]:
        raise ValueError(
            f"The values {first_few(map(repr, other))} are not among the levels of factor(), "
            f"{first_few(map(repr, wanted), 10)}. Add them, or leave those subjects out."
        )
    places = [position[_identity(value)] for value in found]
    for place, value in zip(places, found, strict=True):
        if isinstance(value, str) != isinstance(wanted[place], str):
            wanted = [*wanted[:place], value, *wanted[place + 1 :]]
    names = wanted if labels is None else _labels(labels, len(wanted), "factor")
    if labels is not None and not _state:
        _state.update(levels=wanted, labels=names)
    return _with_stated_levels(_relabelled(np.array([*places, -1])[values.codes], names))


def _identity(level: Any) -> str:
    """Levels are matched by their spelling, and a flag is also 1 or 0."""
    return {"TRUE": "1", "FALSE": "0"}.get(spelt(level), spelt(level))


def _levels(x: pd.Series, function: str) -> list[Any]:
    """List a made factor's levels by position, those that do not occur among them."""
    levels = x.attrs.get("levels") or x.cat.categories.tolist()
    if x.attrs.get("sorted_text"):
        _refuse_doubtful_order(levels, function)
    return list(levels)


def relevel(x: Any, ref: Any, _state: Any = None) -> pd.Series:
    values, about = _as_category(x), getattr(x, "attrs", {})
    levels = about.get("levels") or values.categories.tolist()
    if not _state:
        _state["levels"] = [_reference(x, ref, levels)]
    order = sorted(levels, key=lambda level: level not in _state["levels"])
    return _with_stated_levels(values.set_categories(order))


def _reference(x: Any, ref: Any, levels: list[Any]) -> Any:
    """A number is a position where R reads it so, and otherwise the level itself."""
    named = [level for level in levels if _identity(level) == _identity(ref)]
    if type(ref) in (int, float) and is_category(x) and ref in range(1, len(levels) + 1):
        if x.attrs.get("factor"):
            return _levels(x, "relevel")[int(ref) - 1]
        if named != [levels[int(ref) - 1]]:
            raise ValueError(
                f"In R, ref={ref} is a position among the levels. Write relevel(factor({x.name}), "
                f"ref={ref}) for that, or name the level, as in ref={spelt(levels[-1])!r}."
            )
    if not named and isinstance(ref, str) and not is_text(x):
        named = [level for level in levels if level == spelt_numbers(ref)]
    if not named:
        raise ValueError(
            f"relevel() has no level {ref!r}. Use one of {first_few(map(repr, levels), 10)}."
        )
    return named[0]


def cut(
    x: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True
) -> pd.Series:
    """Make a category of the intervals between the breaks, or with no labels number them."""
    if np.ndim(breaks) != 1 or len(breaks) < 3:
        raise ValueError("cut() needs three breaks or more, as in cut(age, c(0, 40, 60, Inf)).")
    edges, values = np.sort(numbers(breaks) * 1.0), np.asarray(numbers(x), dtype=float)
    if (np.diff(edges) == 0).any():
        raise ValueError(f"The breaks of cut() repeat: {first_few(edges, 10)}. Give each once.")
    band = np.searchsorted(edges, values, "left" if right else "right") - 1
    if include_lowest:
        band[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    if ((band < 0) | (band > len(edges) - 2)).any():
        raise ValueError(
            f"Some values lie outside the breaks of cut(), {first_few(edges, 10)}. Begin them with "
            "-Inf and end them with Inf."
        )
    if labels is False:
        return pd.Series(band + 1)
    pattern = "({:.12g}, {:.12g}]" if right else "[{:.12g}, {:.12g})"
    names = [pattern.format(*ends) for ends in pairwise(edges)]
    names = names if labels is None else _labels(labels, len(names), "cut")
    return _with_stated_levels(_relabelled(band, names))


def as_numeric(x: Any, _state: Any = None) -> Any:
    x = plain(x)
    if not is_category(x):
        return spelt_numbers(x) if is_text(x) else numbers(x) * 1.0
    if not x.attrs.get("factor"):
        raise ValueError(
            f"In R, as.numeric({x.name}) is one thing for a factor and another for text. Write "
            f"as.numeric(factor({x.name})) for the positions of its levels, or "
            f"as.numeric(as.character({x.name})) for the numbers that they spell."
        )
    if not _state:
        _state["levels"] = _levels(x, "as.numeric")
    codes = pd.Index(_state["levels"]).get_indexer(x)
    if (codes < 0).any():
        raise ValueError(
            f"The level {x[codes < 0].iloc[0]!r} was not seen in fitting. Use one of "
            f"{first_few(map(repr, _state['levels']), 10)}."
        )
    return pd.Series(codes + 1.0)


def as_integer(x: Any, _state: Any = None) -> Any:
    return np.trunc(as_numeric(x, _state=_state))
