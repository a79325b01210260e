"""Time columns to numbers or datetimes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._errors import DataError, caution, check_choice, counted, naming, quoted, spelled
from agcarry._pooling import united
from agcarry._roundoff import restored
from agcarry._tables.dates import PIVOT, STAMP, Readings, Stamps, calendar, read_dates, read_iso
from agcarry._tables.durations import as_days
from agcarry._tables.partial_dates import possible_days
from agcarry._tables.text import (
    IF_MISSING,
    PLACEHOLDERS,
    as_text,
    examples,
    is_blank,
    matches,
    without,
)
from agcarry._tables.zones import settle_zones
from agcarry._typing import Bools, Floats, Ints

_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?(?i:inf|infinity)"
_MONTH_FIRST = spelled("dayfirst=False", "--monthfirst")
_SETTLE = naming("Give {dayfirst=True} if the day comes first, or ") + _MONTH_FIRST + "."


@dataclass(frozen=True)
class _Spelled:
    """A column of written dates, read once per distinct value."""

    readings: Readings
    codes: Ints  # each row's position in the readings

    def rows(self, flags: Bools) -> Bools:
        return flags[self.codes]


def parse_times(
    column: pd.Series, *, dayfirst: bool | None = None, errors: str = "raise"
) -> pd.Series:
    """Return a column as float64, or as naive ``datetime64[us]`` with offsets converted to UTC.

    Blank cells become NaN or NaT. Unreadable ones raise a DataError, or with
    ``errors="coerce"`` become missing too.

    >>> parse_times(pd.Series(["12MAR2010", "13/03/2010", "20100314"])).dt.day.tolist()
    [12, 13, 14]
    """
    return parse_time_columns([column], dayfirst=dayfirst, errors=errors)[0]


def parse_time_columns(
    columns: Sequence[pd.Series], *, dayfirst: bool | None = None, errors: str = "raise"
) -> list[pd.Series]:
    """Parse columns that share a clock, as ``parse_times`` does one.

    One column's 25/03/2010 settles another's 01/02/2010, and 20100312 is a date
    only if no column holds ordinary numbers.
    """
    check_choice("dayfirst", dayfirst, (None, True, False))
    check_choice("errors", errors, ("raise", "coerce"))
    columns = settle_zones(columns)
    read = [_read(column) for column in columns]
    spelled = [(c, r) for c, r in zip(columns, read, strict=True) if isinstance(r, _Spelled)]
    if dayfirst is None:
        dayfirst = _day_comes_first(spelled)
    values = [
        _choose(column, item, dayfirst) if isinstance(item, _Spelled) else item
        for column, item in zip(columns, read, strict=True)
    ]
    values = _with_compact_dates(values)
    if all(parsed.dtype.kind == "f" for parsed in values):
        values = list(restored(values))  # type: ignore[arg-type]
    if errors == "raise":
        for column, parsed in zip(columns, values, strict=True):
            _refuse_unreadable(column, parsed)
    return [
        pd.Series(parsed, index=column.index, name=column.name, copy=False)
        for column, parsed in zip(columns, values, strict=True)
    ]


def _read(column: pd.Series) -> Floats | Stamps | _Spelled:
    if column.dtype == object and pd.api.types.infer_dtype(column) == "timedelta":
        column = as_days(column, str(column.name))
    kind = column.dtype.kind
    if kind in "iuf":
        return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    if kind == "m":
        return np.asarray((column / pd.Timedelta(1, "D")).to_numpy(dtype=float, na_value=np.nan))
    if kind == "M":
        if isinstance(column.dtype, np.dtype):
            return np.asarray(column.to_numpy().astype(STAMP, copy=False))
        stamps = pa.array(column.array).cast(pa.timestamp("us"), safe=False)
        return np.asarray(stamps.to_numpy(zero_copy_only=False))
    return _read_text(as_text(column))


def _read_text(text: pa.ChunkedArray) -> Floats | Stamps | _Spelled:
    if text.null_count == len(text):
        return np.full(len(text), np.nan)
    if (stamps := read_iso(text)) is not None:
        return stamps
    text = without(text, PLACEHOLDERS)
    if text.null_count < len(text) and (stamps := read_iso(text)) is not None:
        return stamps
    encoded = pc.dictionary_encode(text.combine_chunks(), null_encoding="encode")
    distinct, codes = encoded.dictionary, encoded.indices.to_numpy()
    numeric = matches(distinct, _NUMBER)
    readings = read_dates(distinct)
    dated = ~(np.isnat(readings.day_first) & np.isnat(readings.month_first))
    # The commoner kind wins, so that the error points at the odd cells and not at the rest.
    if (dated & ~numeric)[codes].sum() > (numeric & ~dated)[codes].sum():
        return _Spelled(readings, codes)
    numbers = pc.cast(pc.if_else(pa.array(numeric), distinct, None), pa.float64())
    return np.asarray(numbers.to_numpy(zero_copy_only=False)[codes])


def _day_comes_first(spelled: list[tuple[pd.Series, _Spelled]]) -> bool:
    day: list[str] = []
    month: list[str] = []
    open_: list[str] = []
    for column, item in spelled:
        as_day, as_month = item.readings.day_first, item.readings.month_first
        day_fits, month_fits = ~np.isnat(as_day), ~np.isnat(as_month)
        for found, flags in (
            (day, day_fits & ~month_fits),
            (month, month_fits & ~day_fits),
            (open_, day_fits & month_fits & (as_day != as_month)),
        ):
            if flags.any():
                found.append(f"column {column.name!r} has {examples(column, item.rows(flags))}")
    day, month, open_ = (united("day or month", some[:1]) for some in (day, month, open_))
    if day and month:
        raise DataError(
            f"Some dates put the day first ({day[0]}) and others the month ({month[0]}). "
            "Write them all one way, best as 2010-03-25."
        )
    if open_ and not (day or month):
        raise DataError(f"Day and month are ambiguous: {open_[0]}. " + _SETTLE)
    return bool(day)


def _choose(column: pd.Series, item: _Spelled, dayfirst: bool) -> Stamps:
    stamps = item.readings.day_first if dayfirst else item.readings.month_first
    other = item.readings.month_first if dayfirst else item.readings.day_first
    contrary = np.isnat(stamps) & ~np.isnat(other)
    if contrary.any():
        raise DataError(
            f"Column {column.name!r} cannot be read with the {'day' if dayfirst else 'month'} "
            f"first: {examples(column, item.rows(contrary))}. " + _SETTLE
        )
    if item.readings.short_year.any():
        caution(
            f"Column {column.name!r} has two-digit years, read as {1900 + PIVOT} to "
            f"{1999 + PIVOT}: ",
            quoted(examples(column, item.rows(item.readings.short_year))),
            ". Write years in full if that is wrong.",
        )
    return stamps[item.codes]


def _with_compact_dates(values: list[Floats | Stamps]) -> list[Floats | Stamps]:
    """Read numbers like 20100312 as dates, if every numeric column is of that kind."""
    converted = []
    for column in values:
        dates = _compact_dates(column) if column.dtype.kind == "f" else column
        if dates is None:
            return values
        converted.append(dates)
    return converted if any(not np.isnat(column).all() for column in converted) else values


def _compact_dates(numbers: np.ndarray) -> Stamps | None:
    head = numbers[:100]
    if (head < 1e7).sum() > len(head) / 2:
        return None
    known = ~np.isnan(numbers)
    if not known.any():
        return np.full(len(numbers), "NaT", dtype=STAMP)
    numbers = np.where(np.abs(numbers) < 1e15, numbers, 0)
    whole = numbers.astype(np.int64)
    whole = np.where((whole >= 10**11) & (whole < 10**12), 100 * whole, whole)  # no seconds
    timed = whole >= 10**13  # 20100312083000
    day, clock = np.where(timed, whole // 10**6, whole), np.where(timed, whole % 10**6, 0)
    seconds = clock // 10**4 * 3600 + clock // 100 % 100 * 60 + clock % 100
    stamps = calendar(day // 10**4, day // 100 % 100, day % 100) + seconds.astype("timedelta64[s]")
    plausible = ((day >= 1800_00_00) & (day < 2300_00_00)) | (day == 9999_12_31)
    stamps[~plausible | (numbers % 1 != 0) | (seconds > 86_400)] = np.datetime64("NaT", "us")
    # One eight-digit number in 27 is a date by chance. A few misfits are typing errors.
    return stamps if (~np.isnat(stamps)).sum() >= 0.6 * known.sum() else None


def _refuse_unreadable(column: pd.Series, parsed: Floats | Stamps) -> None:
    bad = np.isnan(parsed)
    if bad.any():
        bad[bad] = ~is_blank(column[bad])
    if not bad.any():
        return
    if not np.isnat(possible_days(column[bad].iloc[:1000])[0]).all():
        kind = "a day"
        remedy = naming(
            "For dates with no day, say which day to take: {partial_dates='middle'}, or first "
            "or last."
        )
    elif parsed.dtype.kind == "M":
        kind, remedy = "a date", "Correct those cells; 2010-03-25 14:30 always reads. " + IF_MISSING
    elif matches(as_text(column[bad]), r"-?[\d.]*,\d+").all():
        kind = "a number"
        remedy = "For decimal commas, use " + spelled("read_table(decimal=',').", "--decimal ,.")
    else:
        kind = "a number or a date" if np.isnan(parsed).all() else "a number"
        remedy = "Correct those cells. " + IF_MISSING
    raise DataError(
        f"Column {column.name!r} has {counted(int(bad.sum()), 'value')} that cannot be read as "
        f"{kind}: {examples(column, bad)}. " + remedy
    )
