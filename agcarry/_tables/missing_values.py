"""The codes that a user names for a missing value, such as UNK or -99."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._errors import caution, first_few, option, spelled
from agcarry._tables.columns import match_column
from agcarry._tables.events import listed_values
from agcarry._tables.text import as_integers

Code = tuple[str | None, str]  # the column, or None for any; and the value as it is written


def missing_codes(given: Any) -> tuple[Code, ...]:
    """Read values, ``COLUMN=VALUE``, or a dict of values by column.

    >>> missing_codes(["UNK", "age=999"]), missing_codes({"bmi": -1})
    (((None, 'UNK'), ('age', '999')), (('bmi', '-1'),))
    """
    if given is None:
        return ()
    if isinstance(given, Mapping):
        lists = {name: listed_values(values, "missing_values") for name, values in given.items()}
        return tuple((name, str(value)) for name, values in lists.items() for value in values)
    codes = []
    for text in map(str, listed_values(given, "missing_values")):
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name and (number := _number(value)) is not None and number >= 0:
            example = spelled(f"{{'age': {value}}}", f"age={value}")
            rule = "name the column of a number that could be an id or a time, as in " + example
            raise ValueError(option("missing_values") + " must " + rule + ".")
        codes.append((name or None, value))
    return tuple(codes)


def _number(text: str) -> float | None:
    with suppress(ValueError):
        return float(text)
    return None


def without_codes(
    table: pa.Table, codes: tuple[Code, ...], *, typed: bool
) -> tuple[pa.Table, set[Code]]:
    """Empty the cells that hold a code, in any letter case. Also return the codes that occur."""
    found = set()
    for code in codes:
        named = match_column(code[0], table.column_names) if code[0] else None
        for k, name in enumerate(table.column_names):
            emptied = _emptied(table[name], code[1]) if code[0] is None or name == named else None
            if emptied is not None:
                table = table.set_column(k, name, _as_numbers(emptied) if typed else emptied)
                found.add(code)
    return table, found


def warn_of_idle_codes(codes: tuple[Code, ...], found: set[Code]) -> None:
    if idle := ["=".join(filter(None, code)) for code in codes if code not in found]:
        caution(
            f"No cell holds {first_few(map(repr, idle))} (" + option("missing_values") + "). ",
            "Spell each code, and any column, as the file does.",
        )


def _emptied(column: pa.ChunkedArray, value: str) -> pa.ChunkedArray | None:
    number, kind = _number(value), column.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        if number is None:
            return None
        hit = pc.equal(column.cast(pa.float64(), safe=False), number)
    elif pa.types.is_dictionary(kind) or kind in (pa.string(), pa.large_string()):
        text = pc.utf8_lower(column.cast(pa.large_string()))
        if number is not None and number.is_integer():
            text, value = pc.replace_substring_regex(text, r"[.,]0+$", ""), str(int(number))
        hit = pc.equal(text, value.lower())
    else:
        return None
    if not pc.any(hit).as_py():
        return None
    rows = pa.array(np.arange(len(column)), mask=pc.fill_null(hit, False).to_numpy())
    return column.take(rows)


def _as_numbers(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A code may be all that made a column text, in a format whose text is otherwise meant."""
    if column.type in (pa.string(), pa.large_string()):
        if (whole := as_integers(column)) is not None:
            return whole
        if not pc.any(pc.match_substring_regex(column, r"^0\d")).as_py():
            with suppress(pa.ArrowInvalid):
                return column.cast(pa.float64())
    return column
