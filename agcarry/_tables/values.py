"""Columns of strings to numbers and booleans, where nothing is lost by it."""

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._errors import caution, first_few, naming, quoted
from agcarry._tables.labelled import with_labels
from agcarry._tables.load import Loaded
from agcarry._tables.text import (
    IF_MISSING,
    MISSING,
    PLACEHOLDERS,
    as_integers,
    chunked,
    matches,
    spreadsheet_errors,
    text_series,
    without,
)

_ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|mrn)($|[\W_])|^(patient|person|subject|pat|subj|usubj)(id)?$)|[a-z]I[dD]$"
)
_CODE_NAME = re.compile(r"(?i)(^|[\W_])(icd\w*|dx\d*|code|zip)($|[\W_])")
# Among ids that are words, NA and Nan may be initials or a name.
_NO_ID = [token for token in MISSING if not token.isalpha() or token in ("NULL", "null", "NaN")]
_SPACE = r"[ '\x{2019}]"


def _number_pattern(decimal: str) -> str:
    group = rf"([{'.' if decimal == ',' else ','}]|{_SPACE})"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    return rf"[-+\x{{2212}}]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?"


def is_id_name(name: str) -> bool:
    return _ID_NAME.search(name) is not None


def to_frame(
    path: Path,
    loaded: Loaded,
    decimal: str | None = None,
    as_written: Collection[str] = (),
    *,
    coded: Collection[str] = (),
    labelled: Collection[str] | None = None,
) -> pd.DataFrame:
    """Infer each column's type. Ids, and the columns in ``as_written``, lose no character.

    Value labels that were loaded replace the codes in the columns ``labelled``, or else in all
    but ids and the columns ``coded``.
    """
    columns = dict(zip(loaded.table.column_names, loaded.table.columns, strict=True))
    if labelled is None:
        chosen = [n for n in loaded.labels if n in columns and n not in coded and not is_id_name(n)]
    for name in chosen if labelled is None else labelled:
        found = with_labels(name, columns[name], loaded.labels[name], named=labelled is not None)
        columns[name] = chunked(found)
    if not loaded.typed:
        ids = {name for name in columns if name in as_written or is_id_name(name)}
        codes = {name for name in columns if _CODE_NAME.search(name)}
        columns = {
            name: as_ids(text, name) if name in ids else _simple(text, exact=name in codes)
            for name, text in columns.items()
        }
        spelled = {
            name: text
            for name, text in columns.items()
            if name not in ids | codes and text.type == pa.string()
        }
        columns |= _spelled_numbers(path, spelled, decimal, loaded.sep)
    series = {name: to_series(values) for name, values in columns.items()}
    return pd.DataFrame(series, index=pd.RangeIndex(len(loaded.table)), copy=False)


def to_series(values: pa.ChunkedArray) -> pd.Series:
    """Convert a column, keeping whole numbers exact when some are missing."""
    if values.type in (pa.string(), pa.large_string()):
        return text_series(values)
    if pa.types.is_signed_integer(values.type):
        values = values.cast(pa.int64())
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    nullable[pa.bool_()] = pd.BooleanDtype()
    return values.to_pandas(types_mapper=nullable.get if values.null_count else None)


def as_ids(text: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    """Return ids as integers if those would be written the same way, and otherwise as text."""
    whole = as_integers(without(text, MISSING))
    if whole is not None:
        return whole
    signed = text.filter(pc.match_substring(text, "+"))
    rounded = signed.filter(pa.array(matches(signed, r"-?\d([.,]\d+)?[eE]\+\d\d")))
    if len(rounded):
        caution(
            f"Column {name!r} has ids such as ",
            quoted(repr(rounded[0].as_py())),
            ", which a spreadsheet has rounded, so different subjects may now share one. Export "
            "the ids again as text.",
        )
    return without(text, _NO_ID)


def _simple(text: pa.ChunkedArray, *, exact: bool) -> pa.ChunkedArray:
    text = without(text, MISSING)
    if text.null_count == len(text):
        return text.cast(pa.float64())
    if (whole := as_integers(text)) is not None:
        return whole
    truth = "true|True|TRUE|false|False|FALSE"
    if not exact and matches(text[:100].drop_null(), truth).all():
        return text.cast(pa.bool_()) if matches(pc.unique(text).drop_null(), truth).all() else text
    return text


def _spelled_numbers(
    path: Path, columns: dict[str, pa.ChunkedArray], decimal: str | None, sep: str | None
) -> dict[str, pa.ChunkedArray]:
    """Convert the columns that hold fractions or grouped digits."""
    found = {name: _fitting_marks(text) for name, text in columns.items()}
    proven = {marks for marks, _ in found.values() if len(marks) == 1}
    converted = {}
    for name, (marks, doubtful) in found.items():
        if not marks and not _warn_if_errors_pass(path, name, columns[name]):
            _warn_if_nearly_numbers(path, name, columns[name])
        if not marks or (decimal is not None and decimal not in marks):
            continue
        mark = decimal or marks
        if len(mark) > 1:
            mark = next(iter(proven)) if len(proven) == 1 else ".,"[sep == ";"]
            if doubtful and len(proven) != 1 and (sep == ";" or ("," in doubtful and sep != ",")):
                caution(
                    f"In column {name!r} of {path}, ",
                    quoted(repr(doubtful)),
                    f" could have a decimal mark or a thousands mark; took {mark!r} as the decimal "
                    + naming("mark. Give {decimal=} to settle it."),
                )
        converted[name] = _numbers(without(columns[name], PLACEHOLDERS), mark)
    return converted


def _warn_if_errors_pass(path: Path, name: str, text: pa.ChunkedArray) -> bool:
    """Among values that repeat, a spreadsheet's error would pass for one more category."""
    errors = spreadsheet_errors(text)
    if not errors or 2 * pc.count_distinct(text).as_py() > len(text) - text.null_count:
        return False
    caution(
        f"Column {name!r} of {path} has a spreadsheet's errors, read as text: ",
        quoted(first_few(map(repr, errors))),
        ". Correct or empty those cells.",
    )
    return True


def _warn_if_nearly_numbers(path: Path, name: str, text: pa.ChunkedArray) -> None:
    """One stray word turns a measurement into a category with a level for each value."""
    number = f"{_number_pattern('.')}|{_number_pattern(',')}"
    for cells in (text[:200], text):
        cells = without(pc.unique(cells), PLACEHOLDERS).drop_null()
        odd = cells.filter(pa.array(~matches(cells, number)))
        if len(odd) > len(cells) / 5:
            return
    if len(odd):
        caution(
            f"Column {name!r} of {path} was read as text, because among its numbers it has ",
            quoted(first_few((repr(cell[:40]) for cell in odd[:4].to_pylist()), limit=3)),
            ". " + IF_MISSING,
        )


def _fitting_marks(text: pa.ChunkedArray) -> tuple[str, str | None]:
    """Return the decimal marks under which every cell is a number, and a cell like 1,234."""
    for cells in (text[:100], text):
        cells = without(pc.unique(cells), PLACEHOLDERS).drop_null()
        marks = "".join(mark for mark in ".," if matches(cells, _number_pattern(mark)).all())
        # Leading zeros and more digits than a float holds both mark a code.
        if not marks or matches(cells, r"0\d+|-?\d{16,}").any():
            return "", None
    doubtful = cells.filter(pc.match_substring_regex(cells, "[.,]"))
    return marks if len(cells) else "", doubtful[0].as_py() if len(doubtful) else None


def _numbers(text: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    if mark == ".":
        with suppress(pa.ArrowInvalid):  # some have thousands marks
            return _plain_numbers(text)
    clean = pc.replace_substring(text, "\u2212", "-")
    clean = pc.replace_substring_regex(clean, rf"[^\deE+{mark}-]", "")
    return _plain_numbers(pc.replace_substring(clean, ",", "."))


def _plain_numbers(text: pa.ChunkedArray) -> pa.ChunkedArray:
    whole = as_integers(text)
    return text.cast(pa.float64()) if whole is None else whole
