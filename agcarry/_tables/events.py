"""Event indicators, however they are spelled."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._errors import DataError, bad_option, counted
from agcarry._tables.text import as_mask, as_text, examples, is_blank, matches, plain_text
from agcarry._typing import Bools, Ints

# With the words that Excel writes for TRUE and FALSE in its commonest languages.
_YES = r"0*1([.,]0*)?|true|t|yes|y|wahr|vrai|verdadero|verdadeiro|vero|waar"
_NO = r"0+([.,]0*)?|false|f|no|n|falsch|faux|falso|onwaar"
_MOST_AT_ONCE = 10_000
_RECODE = "Recode it as 1 for an event and 0 for none."


def parse_events(column: pd.Series, remedy: str = _RECODE) -> Bools:
    """Read 1/0, true/false or yes/no in any letter case; refuse anything else, and gaps.

    >>> parse_events(pd.Series(["Yes", " no", "TRUE", "0"]))
    array([ True, False,  True, False])
    """
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        yes, no = numbers == 1, numbers == 0
    else:
        text = pc.utf8_lower(as_text(column))
        spellings = pc.unique(text)
        yes, no = (
            as_mask(pc.is_in(text, value_set=spellings.filter(pa.array(matches(spellings, words)))))
            for words in (_YES, _NO)
        )
    bad = ~(yes | no)
    if bad.any():
        raise DataError(_not_events(column, bad, remedy))
    return yes


def parse_counts(column: pd.Series, remedy: str = _RECODE) -> Ints:
    """Read the number of events on each row: whole numbers from 0, or flags.

    >>> parse_counts(pd.Series([0, 2, 1]))
    array([0, 2, 1])
    """
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    several = (numbers > 1) & (numbers < _MOST_AT_ONCE) & (np.floor(numbers) == numbers)
    counts = np.where(several, numbers, 0).astype(np.intp)
    counts[~several] = parse_events(column[~several] if several.any() else column, remedy)
    return counts


def listed_values(values: Any, argument: str) -> list[Any]:
    """Return the one value, or the several, that an argument names."""
    listed = list(values) if pd.api.types.is_list_like(values) else [values]
    if not listed or isinstance(values, Mapping) or not all(map(pd.api.types.is_scalar, listed)):
        raise bad_option(argument, "be a value or a list of values", values)
    return list({_meaning(value): value for value in listed}.values())


def code_values(column: pd.Series, wanted: Sequence[Any]) -> Ints:
    """Find each cell among ``wanted``, or give -1. Letter case is ignored, and "1" is 1.0.

    A value that ends in * is a prefix, unless a cell is spelt just so.

    >>> code_values(pd.Series(["1.0", "Dead ", None, "0", "ICU//3"]), [1, "dead", "icu*"])
    array([ 0,  1, -1, -1,  2])
    """
    codes, distinct = pd.factorize(column)
    position = {_meaning(value): k for k, value in enumerate(wanted)}
    meanings = [_meaning(value) for value in distinct]
    found = np.array([*(position.get(meaning, -1) for meaning in meanings), -1])
    for value, k in position.items():
        if isinstance(value, str) and value.endswith("*") and value not in meanings:
            begins = [str(cell).strip().casefold().startswith(value[:-1]) for cell in distinct]
            found[np.append(begins, False).astype(bool) & (found < 0)] = k
    return np.asarray(found[codes])


def _meaning(value: Any) -> float | str:
    text = plain_text(str(value)).casefold()
    try:
        return float({"true": "1", "false": "0"}.get(text, text))
    except ValueError:
        return text


def _not_events(column: pd.Series, bad: Bools, remedy: str) -> str:
    other = bad & ~is_blank(column)
    if other.any():
        return (
            f"Column {column.name!r} has {counted(int(other.sum()), 'value')} other than 1/0, "
            f"true/false or yes/no: {examples(column, other)}. " + remedy
        )
    return (
        f"Column {column.name!r} has {counted(int(bad.sum()), 'missing value')}: "
        f"{examples(column, bad)}. Fill in 1 for an event and 0 for none."
    )
