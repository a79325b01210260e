"""Dates that give a month or a year but no day, such as 2021-06, JUN2021 or 2021-06-UNK."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._tables.dates import STAMP, Stamps, read_dates
from agcarry._tables.text import as_text, matches

_UNKNOWN = r"(?:00|un|uk|unk|xx|\?\?|--)"
# Each spelling, the first day that it allows, and NumPy's name for the span.
_SPELLINGS = (
    (rf"(\d{{4}})[-/](\d\d?)(?:[-/]{_UNKNOWN})?", r"\1-\2-01", "M"),
    (rf"(?:{_UNKNOWN}[-/.])?(\d\d?)[-/](\d{{4}})", r"\2-\1-01", "M"),
    (rf"(?:{_UNKNOWN}[-/ ]?)?(\pL{{3,}})\.?[-/, ]*(\d{{4}})", r"1 \1 \2", "M"),
    (rf"([12]\d{{3}})(?:[-/]{_UNKNOWN}){{0,2}}", r"\1-01-01", "Y"),
    (rf"(?:{_UNKNOWN}[-/. ]?){{2}}(\d{{4}})", r"\1-01-01", "Y"),
)
_DAY = np.timedelta64(1, "D")


def possible_days(column: pd.Series) -> tuple[Stamps, Stamps]:
    """Return the first and last day that each partial date allows, and NaT for other cells.

    >>> first, last = possible_days(pd.Series(["2020-02", "2020-02-03", "UNUNK2021"]))
    >>> last.astype("datetime64[D]").astype(str).tolist()
    ['2020-02-29', 'NaT', '2021-12-31']
    """
    encoded = pc.dictionary_encode(as_text(column).combine_chunks(), null_encoding="encode")
    text = pc.utf8_lower(encoded.dictionary)
    first, last = (np.full(len(text), "NaT", dtype=STAMP) for _ in range(2))
    for pattern, completed, span in _SPELLINGS:
        found = np.flatnonzero(matches(text, pattern) & np.isnat(first))
        whole = pc.replace_substring_regex(text.take(found), f"^{pattern}$", completed)
        first[found] = read_dates(whole.cast(pa.string())).day_first
        following = first[found].astype(f"datetime64[{span}]") + np.timedelta64(1, span)  # type: ignore[call-overload]
        last[found] = following.astype(STAMP) - _DAY
    return first[encoded.indices.to_numpy()], last[encoded.indices.to_numpy()]


def chosen_days(first: Stamps, last: Stamps, rule: str) -> Stamps:
    """Take the first day, the last, or the middle: the 15th of a month and 1 July of a year."""
    if rule != "middle":
        return first if rule == "first" else last
    july = (first.astype("datetime64[M]") + np.timedelta64(6, "M")).astype(STAMP)
    return np.where(last - first > 31 * _DAY, july, first + 14 * _DAY)
