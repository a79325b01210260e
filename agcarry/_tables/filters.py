"""Select records by a column's values or code prefixes."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._errors import DataError, bad_option, caution, first_few, quoted
from agcarry._pooling import anywhere
from agcarry._tables.columns import require_column
from agcarry._tables.events import listed_values
from agcarry._tables.text import as_mask, as_text, loosely_spelt, plain_text, tidied
from agcarry._typing import Bools

_LOOKED_AT = 10_000  # distinct values, among which a slip of spelling is looked for


@dataclass(frozen=True)
class Filter:
    """Keeps a record when any of the columns holds any of the values, or when none does."""

    columns: tuple[str, ...]
    values: tuple[str, ...]  # one that ends in * is a prefix
    negated: bool

    @classmethod
    def parse(cls, text: str) -> "Filter":
        """Read ``COLUMN=A,B*`` or ``COLUMN!=A``.

        >>> Filter.parse("dx1, dx2 = I50*, J44.1")
        Filter(columns=('dx1', 'dx2'), values=('I50*', 'J44.1'), negated=False)
        """
        found = re.fullmatch(r"([^=!<>]+)(!=|==?)(.*)", text)
        if found is None:
            raise ValueError(f"Write a filter as COLUMN=A,B* or COLUMN!=A; got {text!r}.")
        columns, values = (re.split(r"(?<!\\),", part) for part in (found[1], found[3]))
        return cls(
            tuple(name.replace("\\,", ",").strip() for name in columns),
            tuple(value.replace("\\,", ",").strip() for value in values),
            negated=found[2] == "!=",
        )

    def __str__(self) -> str:
        columns, values = ",".join(map(str, self.columns)), ",".join(self.values)
        return f"{columns}{'!=' if self.negated else '='}{values}"

    def keeps(self, frame: pd.DataFrame, argument: str = "where") -> Bools:
        """Flag the records to keep. Letter case is ignored."""
        for name in self.columns:
            require_column(frame, name, argument)
        cells = [_lower_text(frame[name]) for name in self.columns]
        hit, idle = np.zeros(len(frame), dtype=bool), []
        for value in self.values:
            found = np.any([_holds(text, plain_text(value).lower()) for text in cells], axis=0)
            hit |= found
            if not anywhere("a value of a filter", found.any()):
                idle.append(value)
        self._warn_of_near_misses(cells, hit)
        keep = ~hit if self.negated else hit
        some = anywhere("a filter", keep.any())
        if idle or not some:
            common = frame[self.columns[0]].value_counts().index
            hint = f"The commonest values of {self.columns[0]!r} are {first_few(common, limit=8)}."
            if not some:
                raise DataError(f"No record passes the filter {self}. {hint} A prefix ends in *.")
            caution(
                f"In the filter on {self.columns[0]!r}, nothing matches ",
                quoted(f"{first_few(map(repr, idle))}. {hint}"),
            )
        return keep

    def _warn_of_near_misses(self, cells: list[pa.ChunkedArray], hit: Bools) -> None:
        wanted = {loosely_spelt(value) for value in self.values}
        others = [pc.unique(text.filter(pa.array(~hit)))[:_LOOKED_AT].to_pylist() for text in cells]
        if near := [
            cell for some in others for cell in some if cell and loosely_spelt(cell) in wanted
        ]:
            caution(
                f"The filter on {self.columns[0]!r} does not match ",
                quoted(first_few(map(repr, near))),
                ", which differs from one of its values only in spaces, width or a full stop. "
                "Spell each one way, or add that value.",
            )


def filters_of(where: Any, argument: str = "where") -> list[Filter]:
    """Read a filter as text, a dict of the values to keep by column, or a list of those.

    >>> [str(rule) for rule in filters_of(["ward!=ICU", {("dx1", "dx2"): ["I50*", 428]}])]
    ['ward!=ICU', 'dx1,dx2=I50*,428']
    """
    if where is None or isinstance(where, Filter):
        return [] if where is None else [where]
    if isinstance(where, str):
        return [Filter.parse(where)]
    if isinstance(where, Mapping):
        return [
            Filter(
                names if isinstance(names, tuple) else (names,),
                tuple(map(_written, listed_values(values, argument))),
                negated=False,
            )
            for names, values in where.items()
        ]
    if isinstance(where, list | tuple):
        return [rule for one in where for rule in filters_of(one, argument)]
    rule = "be text such as 'dx=I50*', a dict of values by column, or a list of those"
    raise bad_option(argument, rule, type(where).__name__)


def matched_by_any(rules: Iterable[Filter], frame: pd.DataFrame, argument: str) -> Bools:
    found = [rule.keeps(frame, argument) for rule in rules]
    return np.asarray(np.any([np.zeros(len(frame), dtype=bool), *found], axis=0))


def _written(value: object) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _lower_text(column: pd.Series) -> pa.ChunkedArray:
    text = tidied(as_text(column))
    if column.dtype.kind == "f":  # one empty cell turns a column of whole codes into 428.0
        text = pc.replace_substring_regex(text, r"\.0$", "")
    return pc.utf8_lower(pc.fill_null(text, ""))


def _holds(text: pa.ChunkedArray, value: str) -> Bools:
    prefix = value.endswith("*")
    return as_mask(pc.starts_with(text, value[:-1]) if prefix else pc.equal(text, value))
