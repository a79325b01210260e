"""Arithmetic, comparisons and logic as R does them.

TRUE is 1, any number but 0 is TRUE, and a result that is not defined stays so, as R's NA does.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

_EXACT = 2.0**53
Binary = Callable[[Any, Any], Any]


def plain(x: Any) -> Any:
    """Take off formulaic's wrapper, and make a list an array."""
    x = getattr(x, "__wrapped__", x)
    return np.asarray(x) if isinstance(x, list | tuple | range) else x


def is_category(x: Any) -> bool:
    return isinstance(getattr(x, "dtype", None), pd.CategoricalDtype)


def _kind(x: Any) -> str:
    dtype = x.cat.categories.dtype if is_category(x) else getattr(x, "dtype", None)
    return str((np.asarray(x).dtype if dtype is None else dtype).kind)


def is_text(x: Any) -> bool:
    return _kind(plain(x)) not in "biuf"


def numbers(x: Any) -> Any:
    """Return flags as 0 and 1, and a category of numbers as those."""
    x = plain(x)
    if isinstance(x, dict):
        raise ValueError("A spline has several columns, so it must be a factor of its own.")
    if is_text(x):
        name = getattr(x, "name", None)
        what = repr(x) if isinstance(x, str) else f"Column {name!r}" if name else "One value"
        raise ValueError(
            f"{what} is text or a category where a number is needed. Write "
            "as.numeric(as.character(x)) for the numbers that it spells, or as.numeric(factor(x)) "
            "for the positions of its levels."
        )
    if is_category(x):
        x = x.astype(x.cat.categories.dtype)
    if _kind(x) == "f":
        return x
    return x.astype(np.int64) if np.ndim(x) else int(x)


def _floats(x: Any) -> Any:
    return x.astype(float) if np.ndim(x) else np.float64(x)


def _like(values: Any, *operands: Any) -> Any:
    """Keep a result a Series, so that pandas' methods can follow."""
    for operand in map(plain, operands):
        if isinstance(operand, pd.Series) and operand.shape == np.shape(values):
            return pd.Series(values, index=operand.index)
    return values[()] if isinstance(values, np.ndarray) else values


def _whole_again(result: Any, *operands: Any) -> Any:
    """Whole numbers that give whole numbers stay so, since they may name levels."""
    whole = all(_kind(x) == "i" for x in operands)
    if whole and np.all((np.abs(result) < _EXACT) & (result == np.floor(result))):
        return result.astype(np.int64)
    return result


def arithmetic(function: Binary) -> Binary:
    """Work in floats, which neither wrap around nor refuse a negative power."""

    def operate(a: Any, b: Any) -> Any:
        a, b = numbers(a), numbers(b)
        result = function(_floats(a), _floats(b))
        return result if function is operator.truediv else _whole_again(result, a, b)

    return operate


def add(a: Any, b: Any) -> Any:
    """Python's text can be joined, too."""
    joins = all(is_text(x) and not is_category(x) for x in (a, b))
    return a + b if joins else arithmetic(operator.add)(a, b)


def of_numbers(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(numbers(x))


def log(x: Any, base: Any = None) -> Any:
    x = numbers(x)
    if base is None:
        return np.log(x)
    exact = {2: np.log2, 10: np.log10}.get(base) if np.ndim(base) == 0 else None
    return exact(x) if exact else np.log(x) / np.log(numbers(base))


def rounded(x: Any, digits: int = 0) -> Any:
    """Take the nearer of the two candidates as they are stored, or else the even one."""
    x, power = numbers(x), 10.0**digits
    steps = np.floor(x * power)
    below, above = steps / power, np.ceil(x * power) / power
    down = (x - below < above - x) | ((x - below == above - x) & (steps % 2 == 0))
    return _whole_again(_like(np.where(down, below, above), x), x)


def parallel(function: Binary) -> Callable[..., Any]:
    """Make ``pmin`` or ``pmax`` from the function that keeps a missing value."""

    def extreme(first: Any, *others: Any, na_rm: bool = False) -> Any:
        skipping = np.fmin if function is np.minimum else np.fmax
        return reduce(skipping if na_rm else function, map(numbers, (first, *others)))

    return extreme


def _known(values: tuple[Any, ...], na_rm: bool) -> Any:
    joined = np.concatenate([np.ravel(numbers(x)) for x in values])
    return joined[~np.isnan(joined)] if na_rm else joined


def summary(function: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda x, *, na_rm=False: function(_known((x,), na_rm))


def overall(function: Callable[[Any], Any]) -> Callable[..., Any]:
    """Make ``min``, ``max`` or ``sum``, which take all of their arguments' values together."""
    return lambda first, *others, na_rm=False: function(_known((first, *others), na_rm))


def quantile(
    x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = False, names: bool = True
) -> Any:
    return np.quantile(_known((x,), na_rm), probs)


def combine(*values: Any) -> list[Any]:
    return [item for value in values for item in np.ravel(plain(value)).tolist()]


def sequence(from_: float, to: float, by: float | None = None, length_out: Any = None) -> list[Any]:
    if length_out is not None:
        if by is not None:
            raise ValueError("seq() takes by or length.out, and not both.")
        return combine(np.linspace(from_, to, int(length_out)))
    by = (1 if to >= from_ else -1) if by is None else by
    if not by or not 0 <= (steps := (to - from_) / by) <= 100_000:
        raise ValueError(f"seq() cannot get from {from_} to {to} by {by}. Change its step.")
    low, high = sorted([from_, to])
    return combine(np.clip(from_ + np.arange(int(steps + 1e-10) + 1) * by, low, high))


def spelt(value: Any) -> str:
    """Write one value as R's as.character does."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    return f"{value:.15g}" if isinstance(value, float | np.floating) else str(value)


def as_character(x: Any) -> Any:
    x = plain(x)
    if np.ndim(x) == 0:
        return spelt(x)
    codes, distinct = pd.factorize(x)
    return _like(np.array([*map(spelt, distinct), None], dtype=object)[codes], x)


def spelt_numbers(text: Any) -> Any:
    """Read text as numbers, and refuse what is none."""
    try:
        return pd.to_numeric(text if np.ndim(text) else str(text)) * 1.0
    except ValueError as error:
        raise ValueError(
            f"Text is used as a number, but it is none ({str(error).partition(' at ')[0]}). Write "
            "the number, or for a flag TRUE or FALSE, without quotes."
        ) from None


def _flags(truth: Any, *operands: Any) -> Any:
    """Turn 1, 0 and NaN into booleans, if none is NaN."""
    truth = np.asarray(truth, dtype=float)
    return _like(truth if np.isnan(truth).any() else truth != 0, *operands)


def _truth(x: Any) -> Any:
    return np.abs(np.sign(np.asarray(numbers(x), dtype=float)))


def as_logical(x: Any) -> Any:
    return _flags(_truth(x), x)


def negation(x: Any) -> Any:
    return _flags(1 - _truth(x), x)


def both(x: Any, y: Any) -> Any:
    a, b = _truth(x), _truth(y)
    return _flags(np.where((a == 0) | (b == 0), 0, a * b), x, y)


def either(x: Any, y: Any) -> Any:
    return negation(both(negation(x), negation(y)))


def xor(x: Any, y: Any) -> Any:
    return _flags(np.abs(_truth(x) - _truth(y)), x, y)


def _comparable(a: Any, b: Any) -> tuple[Any, Any]:
    """A category is compared by the spelling of its levels, and a number with text as a number."""
    a, b = plain(a), plain(b)
    if any(is_text(x) and np.ndim(x) and len(x) and isinstance(x, pd.Series) for x in (a, b)):
        return as_character(a), as_character(b)
    if is_text(a) and is_text(b):
        return a, b
    a, b = (spelt_numbers(x) if is_text(x) else numbers(x) for x in (a, b))
    return a, b


def comparison(function: Binary) -> Binary:
    def compare(a: Any, b: Any) -> Any:
        if function in (operator.eq, operator.ne):
            x, y = _comparable(a, b)
        elif all(is_text(one) and not is_category(one) for one in (a, b)):
            x, y = a, b
        else:
            x, y = numbers(a), numbers(b)
        result = function(np.asarray(x), np.asarray(y))
        return _flags(
            np.where(np.asarray(pd.isna(x)) | np.asarray(pd.isna(y)), np.nan, result), a, b
        )

    return compare


def is_element(el: Any, table: Any) -> Any:
    x, y = _comparable(el, table)
    return _like(pd.Series(np.ravel(x)).isin(np.ravel(y)).to_numpy().reshape(np.shape(x)), el)


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    if any(getattr(x, "attrs", {}).get("factor") for x in (yes, no)):
        raise ValueError(
            "In R, ifelse() turns a factor into the positions of its levels. Put the factor in "
            "as.character() for its levels, or in as.numeric() for the positions."
        )
    truth, text = _truth(test), is_text(yes) or is_text(no)
    a, b = (np.asarray(as_character(x) if text else plain(x)) for x in (yes, no))
    chosen = np.where(truth == 1, a, b)
    if np.isnan(truth).any():
        chosen = np.where(np.isnan(truth), np.array(None) if text else np.nan, chosen)
    return pd.Series(chosen) if chosen.ndim == 1 else chosen[()]
