"""Text columns: the bridge between pandas and Arrow, and what counts as missing."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._errors import caution, first_few, quoted, spelled
from agcarry._typing import Bools

# What R, SQL clients, Excel, SAS and Stata write for a missing value.
MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NaT", "NULL", "null", "#N/A", "<NA>", "\\N", ".")
# Typed in place of a number or a date. In a column of words they may be real values.
PLACEHOLDERS = (*MISSING, "-", "--", "\u2013", "\u2014", "?", "None", "none", "na", "Null", "n.a.")
IF_MISSING = "If they stand for a missing value, name them " + spelled(
    "in read_table's missing_values.", "with --missing-values."
)
# What comes with text pasted from a page, and shows as a space or as nothing.
_SPACES = "\xa0\u2000-\u200a\u202f\u205f\u3000"
_UNSEEN = "\xad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff"
# macOS may store an accent apart from its letter.
_ACCENTS = "\u0300-\u036f\u3099\u309a"
# East Asian keyboards type wide digits and signs, which stand for the ordinary ones in a number.
_WIDE = "\uff0b-\uff1a"
_ODD = f"[{_SPACES}{_UNSEEN}{_ACCENTS}{_WIDE}]"


def as_text(column: pd.Series) -> pa.ChunkedArray:
    """Return a column of any type as trimmed Arrow strings."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        levels = as_text(column.cat.categories.to_series())
        return levels.take(pa.array(codes, mask=codes < 0))
    values = pa.array(column.astype("string[pyarrow]").array)
    return trimmed(chunked(values))


def trimmed(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Strip spaces. A look at each cell's first and last byte usually spares the copy."""
    for signed, edges in _bytes_of(text):
        if signed.min() <= ord(" "):
            ends = (signed.take(at, mode="clip").min() for at in (edges[:-1], edges[1:] - 1))
            if min(ends) <= ord(" "):
                return pc.utf8_trim_whitespace(text)
    return text


def _bytes_of(text: pa.ChunkedArray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each chunk's bytes, negative outside ASCII, and where its cells begin and end."""
    width: Any = np.int64 if text.type == pa.large_string() else np.int32
    for chunk in text.chunks:
        _, offsets, characters = chunk.buffers()
        if len(chunk) and characters is not None:
            edges = np.frombuffer(offsets, width, chunk.offset + len(chunk) + 1)[chunk.offset :]
            if edges[-1] > edges[0]:
                signed = np.frombuffer(characters, np.int8)[edges[0] : edges[-1]]
                yield signed, edges - edges[0] if edges[0] else edges


def tidied(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Give cells that look alike one spelling, so that no category or id is split in two.

    >>> tidied(pa.chunked_array([["Ward 4", "Ward\\xa04 ", "Ward  4", " "]])).to_pylist()
    ['Ward 4', 'Ward 4', 'Ward 4', None]
    """
    text = trimmed(text)
    if any(_may_be_odd(signed) for signed, _ in _bytes_of(text)):
        cells = pc.unique(text).drop_null()
        odd = cells.filter(pc.match_substring_regex(cells, f"{_ODD}|  ")).to_pylist()
        plain = [plain_text(cell) for cell in odd]
        # A run of spaces may be meant, so it goes only if the cell also occurs without it.
        single = pa.array([re.sub("  +", " ", cell) for cell in plain], text.type)
        plain = pa.array(plain, text.type)
        twin = pc.is_in(single, value_set=pa.concat_arrays([cells, plain]))
        position = pc.index_in(text, value_set=pa.array(odd, text.type))
        if position.null_count < len(text):
            text = pc.coalesce(pc.if_else(twin, single, plain).take(position), text)
    return without(text, [""])


def _may_be_odd(signed: np.ndarray) -> bool:
    lowest = signed.min()
    if lowest > ord(" "):
        return False
    spaces = signed == ord(" ")
    if (spaces[1:] & spaces[:-1]).any():
        return True
    if lowest >= 0:
        return False
    characters = signed.tobytes()
    return any(first in characters for first in b"\xc2\xcc\xcd\xe2\xe3\xef")  # of those in _ODD


def plain_text(cell: str) -> str:
    """Make every space an ordinary one, drop what does not show, and compose accents."""
    cell = re.sub(f"[{_SPACES}]", " ", re.sub(f"[{_UNSEEN}]", "", cell))
    number = re.fullmatch(f"[{_WIDE}+-: ]+", cell)
    return unicodedata.normalize("NFKC" if number else "NFC", cell).strip()


def loosely_spelt(text: str) -> str:
    """Leave out what differs between two typings of one word."""
    return " ".join(unicodedata.normalize("NFKC", plain_text(text)).split()).casefold().rstrip(".")


def warn_of_like_spellings(levels: Iterable[Any], name: object, what: str) -> None:
    """Warn of distinct values of a column that are probably one, typed in two ways."""
    alike = defaultdict(list)
    for level in levels:
        # Genotypes such as Aa and AA differ by their case alone.
        if isinstance(level, str) and not re.fullmatch(r"(?i)([a-z])\1", level):
            alike[loosely_spelt(level)].append(level)
    if found := [level for group in alike.values() if len(group) > 1 for level in group]:
        caution(
            f"Some {what} in {name!r} differ only in letter case, spaces or a full stop, and count "
            f"as different {what}: ",
            quoted(first_few(map(repr, found))),
            ". Spell each one way.",
        )


def spreadsheet_errors(text: pa.ChunkedArray) -> list[str]:
    """Return the distinct cells such as ``#VALUE!``."""
    if not any((signed == ord("#")).any() for signed, _ in _bytes_of(text)):
        return []
    cells = pc.unique(text.filter(pc.starts_with(text, "#")))
    return list(cells.filter(pa.array(matches(cells, r"#[\pL/0¡¿]+[!?]"))).to_pylist())


def chunked(values: Any) -> pa.ChunkedArray:
    return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])


def without(text: Any, tokens: Iterable[str]) -> Any:
    """Turn the given tokens into nulls."""
    tokens = list(tokens)
    shortest = pc.min(pc.binary_length(text)).as_py()
    if shortest is None or shortest > max(len(token.encode()) for token in tokens):
        return text
    found = pc.is_in(text, value_set=pa.array(tokens, text.type))
    return pc.if_else(found, pa.scalar(None, text.type), text) if pc.any(found).as_py() else text


def as_integers(text: pa.ChunkedArray) -> Any:
    """Return text as integers if those would be written the same way, or else None."""
    try:
        pc.cast(text[:100], pa.int64())  # a failing cast still visits every value
        whole = pc.cast(text, pa.int64())
    except pa.ArrowInvalid:
        return None
    # The cast also takes 007, -07 and 0x7.
    padded = pc.and_(pc.starts_with(text, "0"), pc.greater(pc.binary_length(text), 1))
    return None if pc.any(pc.or_(padded, pc.starts_with(text, "-0"))).as_py() else whole


def as_mask(flags: Any) -> Bools:
    """Return Arrow booleans as a NumPy mask, with null as False."""
    return np.asarray(pc.fill_null(flags, False).to_numpy(zero_copy_only=False), dtype=bool)


def matches(text: Any, pattern: str) -> Bools:
    """Mark the values that match ``pattern`` from end to end."""
    return as_mask(pc.match_substring_regex(text, f"^(?:{pattern})$"))


def is_blank(column: pd.Series) -> Bools:
    """Mark the cells that are missing, empty or hold a placeholder such as ``NA``."""
    if column.dtype.kind in "biufMm":
        return np.asarray(column.isna())
    return as_mask(pc.is_null(without(as_text(column), PLACEHOLDERS)))


def text_series(text: Any) -> pd.Series:
    """Return Arrow strings as a column of the type that pandas 3 calls ``str``, without a copy."""
    try:
        dtype = pd.StringDtype("pyarrow", na_value=np.nan)
    except TypeError:  # pandas 2.2
        dtype = pd.StringDtype("pyarrow_numpy")
    return pd.Series(dtype.__from_arrow__(chunked(text)))


def examples(column: pd.Series, bad: Bools) -> str:
    """Quote the first offending cells with their row labels."""
    first = column.iloc[np.flatnonzero(bad)[:4]]
    return first_few((f"{str(value)[:40]!r} (row {row})" for row, value in first.items()), limit=3)
