"""The columns of an R data frame, each by the rules of its class."""

import codecs
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from rdata.parser import CharFlags, RObject, RObjectType

from agcarry._errors import DataError, caution, first_few
from agcarry._files.encoding import decode_cells
from agcarry._tables.clocks import DAY, SECOND, Clock
from agcarry._tables.columns import Choose
from agcarry._tables.labelled import Labels, categories, exact_numbers
from agcarry._tables.r_zones import NAME_THE_ZONE, as_local_dates, local_times
from agcarry._typing import Floats

_NUMERIC = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_LUBRIDATE = {"Period", "Duration"}
# The classes whose numbers are read by their own rule, or are what R prints.
_KNOWN = {
    *("factor", "Date", "POSIXct", "difftime", "hms", "ITime", "integer64", *_LUBRIDATE),
    *("AsIs", "labelled", "haven_labelled", "avector", "units", "numeric", "integer", "double"),
    *("Surv", "matrix", "array", "table", "ts"),
}


@dataclass(frozen=True)
class Texts:
    """Decodes a file's strings. R marks each as UTF-8 or Latin-1, or leaves it native."""

    path: Path
    encoding: str | None  # as the user gives it
    native: str | None  # as the file gives it, from R 3.6 on

    def read(self, strings: Sequence[RObject]) -> list[str | None]:
        marked = int(CharFlags.UTF8 | CharFlags.LATIN1)
        cells = dict.fromkeys((one.value, one.info.gp) for one in strings if one.value is not None)
        known, native = {}, []
        for raw, flags in cells:
            if raw.isascii() or flags & marked:
                # R takes Latin-1 to be the Windows code page, as browsers do.
                codec = "cp1252" if flags & marked == CharFlags.LATIN1 else "utf-8"
                known[raw, flags] = raw.decode(codec, "replace")
            else:
                native.append((raw, flags))
        raws = [raw for raw, _ in native]
        decoded = decode_cells(self.path, raws, self.encoding or self._declared(raws))
        known |= zip(native, decoded, strict=True)
        return [known.get((one.value, one.info.gp)) for one in strings]

    def _declared(self, raws: list[bytes]) -> str | None:
        """Return the file's encoding, unless the text belies it, as read.csv can bring about."""
        try:
            codecs.decode(b"\n".join(raws), self.native or "utf-8")
        except (LookupError, UnicodeError):
            return None
        return self.native


def pairs(node: RObject | None) -> Iterator[tuple[RObject, RObject]]:
    """Yield the names and values in a pairlist, which is how R stores attributes."""
    while node is not None and node.info.type == RObjectType.LIST:
        if node.tag is not None:
            yield (node.tag.referenced_object or node.tag).value, node.value[0]
        node = node.value[1]


def attributes(one: RObject) -> dict[str, RObject]:
    return {name.value.decode("latin-1"): value for name, value in pairs(one.attributes)}


def classes(one: RObject) -> list[str]:
    return _words(one, "class")


def _words(one: RObject, attribute: str) -> list[str]:
    found = attributes(one).get(attribute)
    if found is None or found.info.type != RObjectType.STR:
        return []
    return [(word.value or b"").decode("latin-1") for word in found.value]


def read_frame(frame: RObject, choose: Choose, texts: Texts) -> tuple[pa.Table, dict[str, Labels]]:
    """Return the chosen columns, and the value labels that the package haven has kept."""
    flat = list(_flattened("", frame, texts))
    chosen = [flat[i] for i in choose([name for name, _ in flat])]
    vectors = [pair for pair in chosen if pair[1].info.type in (*_NUMERIC, RObjectType.STR)]
    if len(vectors) < len(chosen):
        lists = [name for name, one in chosen if one.info.type not in (*_NUMERIC, RObjectType.STR)]
        caution(
            f"Left out the columns of {texts.path} that hold neither text nor real numbers: "
            f"{first_few(map(repr, lists))}. If you need them, convert them in R, with "
            "as.POSIXct() or unlist()."
        )
    columns = [_column(name, one, texts) for name, one in vectors]
    _on_one_clock(vectors, columns)
    _in_one_unit(vectors, columns)
    labels = {name: found for name, one in vectors if (found := _labels(one, texts))}
    return pa.table(columns, names=[name for name, _ in vectors]), labels


def _flattened(name: str, one: RObject, texts: Texts) -> Iterator[tuple[str, RObject]]:
    """Split a column that is itself a table, such as a Surv, as write.csv does."""
    about = attributes(one)
    if "data.frame" in classes(one):
        parts, names = one.value, about.get("names")
    elif "dim" in about and len(about["dim"].value) == 2:
        rows, width = map(int, about["dim"].value)
        parts = [replace(one, value=one.value[j * rows : (j + 1) * rows]) for j in range(width)]
        names = about["dimnames"].value[1] if "dimnames" in about else None
    else:
        yield name, one
        return
    inner = texts.read(names.value) if names is not None and names.value else [None] * len(parts)
    for j, (label, part) in enumerate(zip(inner, parts, strict=True), start=1):
        full = name if name and len(parts) == 1 else f"{name}{'.' * bool(name)}{label or j}"
        yield from _flattened(full, part, texts) if parts is one.value else [(full, part)]


def _numbers(one: RObject) -> Floats:
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
        return np.asarray(np.ma.filled(one.value.astype(float), np.nan) + 0.0)


def _column(name: str, one: RObject, texts: Texts) -> pa.Array:
    kinds, about = classes(one), attributes(one)
    if one.info.type == RObjectType.STR:
        absent = texts.read(about["na_values"].value) if "na_values" in about else []
        cells = [None if cell in absent else cell for cell in texts.read(one.value)]
        return pa.array(cells, pa.large_string())
    if "integer64" in kinds:  # the bits of an integer, stored as if they were a double's
        whole = one.value.view(np.int64)
        return pa.array(whole, mask=whole == np.iinfo(np.int64).min)
    numbers = _without_declared_missing(_numbers(one), about)
    if "factor" in kinds:
        levels = pa.array(texts.read(about["levels"].value), pa.string())
        return categories(exact_numbers(numbers - 1), levels, "ordered" in kinds)
    for kind, clock in (
        ("Date", Clock("1970-01-01", DAY)),
        ("POSIXct", Clock("1970-01-01", SECOND)),
        ("hms", Clock(None, SECOND)),
        ("ITime", Clock(None, SECOND)),
    ):
        if kind in kinds:
            return clock.read(name, numbers)
    if _LUBRIDATE & {*kinds}:
        numbers = _days_of(name, numbers, about)
    elif kinds and not _KNOWN & {*kinds}:
        caution(
            f"Column {name!r} has R's class {kinds[0]!r}, and was read as the numbers that R "
            "stores, which may not be what it prints. Convert it in R, with as.numeric() or "
            "as.Date()."
        )
    values = exact_numbers(numbers)
    return values.cast(pa.bool_()) if one.info.type == RObjectType.LGL else values


def _days_of(name: str, seconds: Floats, about: dict[str, RObject]) -> Floats:
    """A Duration is in seconds. A Period has a count of each larger unit as well."""
    if any(np.nansum(np.abs(_numbers(about[unit]))) for unit in ("year", "month") if unit in about):
        raise DataError(
            f"Column {name!r} is a Period with months or years, which have no fixed length. In R, "
            'convert it with time_length(x, "days").'
        )
    for unit, length in (("day", 86_400), ("hour", 3600), ("minute", 60)):
        if unit in about:
            seconds = seconds + length * _numbers(about[unit])
    return seconds / 86_400


def _without_declared_missing(numbers: Floats, about: dict[str, RObject]) -> Floats:
    """Apply the missing values of SPSS, which haven can keep as attributes."""
    if "na_values" in about:
        numbers[np.isin(numbers, _numbers(about["na_values"]))] = np.nan
    if "na_range" in about:
        low, high = _numbers(about["na_range"])
        numbers[(numbers >= low) & (numbers <= high)] = np.nan
    return numbers


def _labels(one: RObject, texts: Texts) -> Labels:
    found = attributes(one).get("labels")
    if found is None or "names" not in attributes(found) or "factor" in classes(one):
        return {}
    codes: Any = _numbers(found) if found.info.type in _NUMERIC else texts.read(found.value)
    names = texts.read(attributes(found)["names"].value)
    return {code: name or "" for code, name in zip(codes, names, strict=True)}


def _on_one_clock(vectors: list[tuple[str, RObject]], columns: list[pa.Array]) -> None:
    """Put POSIXct columns, which count in UTC, on the local clock on which Date columns are."""
    zones = {
        i: "".join(_words(one, "tzone")[:1])
        for i, (_, one) in enumerate(vectors)
        if "POSIXct" in classes(one) and pa.types.is_timestamp(columns[i].type)
    }
    named = set(zones.values()) - {""}
    if len(named) == 1 and "" not in zones.values():
        with suppress(KeyError, ValueError, OSError):  # a zone that is not in the database
            for i, zone in zones.items():
                columns[i] = local_times(columns[i], zone)
            return
    if not zones:
        return
    names = first_few(repr(vectors[i][0]) for i in zones)
    if dates := as_local_dates([columns[i] for i in zones], names):
        for i, column in zip(zones, dates, strict=True):
            columns[i] = column
        return
    if any("Date" in classes(one) for _, one in vectors):
        caution(
            f"The times in {names} do not name one known time zone and were read as UTC, so they "
            f"may be hours off from the dates beside them. {NAME_THE_ZONE}"
        )


def _in_one_unit(vectors: list[tuple[str, RObject]], columns: list[pa.Array]) -> None:
    """R picks each difftime's unit by its size, so a start and a stop may differ in theirs."""
    units = {
        i: unit
        for i, (_, one) in enumerate(vectors)
        if "difftime" in classes(one) and "hms" not in classes(one)
        for unit in _words(one, "units")
        if unit in _SECONDS
    }
    units |= {i: "days" for i, (_, one) in enumerate(vectors) if _LUBRIDATE & {*classes(one)}}
    if len(set(units.values())) > 1:
        for i, unit in units.items():
            if unit != "days":
                columns[i] = exact_numbers(_numbers(vectors[i][1]) * _SECONDS[unit] / 86_400)
        listed = first_few(f"{vectors[i][0]!r} in {unit}" for i, unit in units.items())
        caution(
            f"Lengths of time differ in their units ({listed}), so all were read as days. For "
            "another unit, set it in R with units(x)."
        )
