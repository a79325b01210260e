"""An export's tables as read: columns by their documented names, and a ledger for each."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._errors import DataError
from agcarry._history.audit import Ledger
from agcarry._history.stand_ins import blank_stand_ins, find_stand_ins, reject_stand_ins
from agcarry._tables.columns import no_such_column, simplified
from agcarry._tables.dates import STAMP, Stamps
from agcarry._tables.load import Dialect, load_table
from agcarry._tables.text import MISSING, as_mask, as_text, examples, is_blank, text_series, without
from agcarry._tables.times import parse_time_columns
from agcarry._tables.values import as_ids, to_series
from agcarry._typing import Bools, Floats, Ints


@dataclass
class Records:
    """One table. ``link`` fills in ``person`` and ``ledger``."""

    name: str
    table: pa.Table
    rows: pd.Index  # what the audit calls each record
    id_col: str
    files: Sequence[Path] = ()  # those of a table; FHIR's resources have none of their own
    header: list[str] = field(default_factory=list)  # all the columns of those files
    person: Ints = field(init=False)  # a code shared by all tables; -1 for a missing id
    ledger: Ledger = field(init=False)
    unreadable: dict[str, Bools] = field(default_factory=dict)
    # Dates such as 1900-01-01 that were read as empty, by column; NaT elsewhere.
    stand_ins: dict[str, Stamps] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def has(self, name: str) -> bool:
        return name in self.table.column_names

    def column(self, name: str) -> pd.Series:
        """Return a column; an optional one that the file lacks is empty."""
        values = self.table[name] if self.has(name) else pa.chunked_array([pa.nulls(len(self))])
        if pa.types.is_null(values.type):
            values = values.cast(pa.string())
        return to_series(values).rename(name).set_axis(self.rows)

    def text(self, name: str) -> pa.ChunkedArray:
        """Return a column of codes or ids as strings."""
        if self.has(name) and self.table[name].type == pa.string():
            return self.table[name]
        column = self.column(name)
        if column.dtype.kind == "f":
            if (column.abs() >= 2**53).any() or (column % 1 > 0).any():
                raise DataError(
                    f"{self.name}: {name!r} is stored as floating point, which cannot hold these "
                    "ids exactly. Export it as integers or text."
                )
            column = column.astype("Int64")
        return as_text(column).cast(pa.string())

    def numbers(self, name: str) -> Floats:
        codes, distinct = pd.factorize(self.column(name))
        values = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce")
        return np.asarray(np.append(values.to_numpy(float), np.nan)[codes])

    def reject_stand_ins(
        self, name: str, lacking: Bools, remedy: str = "Fill in the date."
    ) -> None:
        """Reject those of the records that lack a date which had a stand-in for it."""
        if (dates := self.stand_ins.pop(name, None)) is not None:
            reject_stand_ins(self.ledger, dates, lacking & ~np.isnat(dates), name, remedy)

    def note_stand_ins(self) -> None:
        """Account for the stand-ins in the other columns, which may be empty."""
        for name, dates in self.stand_ins.items():
            blank_stand_ins(self.ledger, dates, ~np.isnat(dates), name, "it is not used")

    def reject_unreadable(self) -> None:
        for name, bad in self.unreadable.items():
            self.ledger.reject(
                bad,
                f"{name!r} is not a date",
                "Correct or empty those cells.",
                examples=examples(self.column(name), bad & self.ledger.open),
            )


def read_records(
    name: str, files: Sequence[Path], required: Sequence[str], optional: Sequence[str] = ()
) -> Records:
    """Read only the columns needed. The first required one is the person's id."""
    documented = {simplified(column): column for column in (*required, *optional)}
    parts, headers = map(
        list, zip(*(_read_part(path, documented, required) for path in files), strict=True)
    )
    header: dict[str, str] = {}
    for column in dict.fromkeys(chain(*headers)):
        header.setdefault(simplified(column), column)
    if len({part.schema for part in parts}) > 1:
        parts = [pa.table({n: p[n].cast(pa.string()) for n in p.column_names}) for p in parts]
    rows = row_labels(files, [np.arange(1, len(part) + 1) for part in parts])
    table = pa.concat_tables(parts, promote_options="default")
    return Records(name, table, rows, required[0], files, list(header.values()))


def _read_part(
    path: Path, documented: dict[str, str], required: Sequence[str]
) -> tuple[pa.Table, list[str]]:
    """Return the documented columns, and the names of all."""
    seen: list[str] = []

    def keep(column: str) -> bool:
        seen.append(column)
        return simplified(column) in documented

    table = load_table(path, Dialect(), keep).table
    table = table.rename_columns([documented[simplified(name)] for name in table.column_names])
    for column in required:
        if table.column_names.count(column) > 1:
            raise DataError(f"{path} has more than one column named {column!r}. Delete one.")
        if column not in table.column_names:
            raise DataError(no_such_column(column, seen, "the format requires it", str(path)))
    return table, seen


def row_labels(files: Sequence[Path], numbers: Sequence[Ints]) -> pd.Index:
    """Number records from 1; for a table in several files, as ``file:number``."""
    if len(set(files)) == 1:
        return pd.Index(np.concatenate(numbers))
    labels = [
        pc.binary_join_element_wise(path.name, pa.array(rows).cast(pa.string()), ":")
        for path, rows in zip(files, numbers, strict=True)
    ]
    return pd.Index(text_series(pa.chunked_array(labels, pa.string())))


def link(*tables: Records) -> pd.Index:
    """Give every person one code across the tables, and return the ids by code."""
    chunks = [chunk for records in tables for chunk in records.text(records.id_col).chunks]
    encoded = pc.dictionary_encode(pa.chunked_array(chunks, pa.string())).combine_chunks()
    written = without(encoded.dictionary, ["", "NULL", "null", "\\N"])
    distinct = as_ids(pa.chunked_array([written]), tables[-1].id_col)
    present = pc.is_valid(distinct).to_numpy(zero_copy_only=False)
    renumbered = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)
    codes = renumbered[pc.fill_null(encoded.indices, -1).to_numpy()]
    ids = pd.Index(to_series(distinct.drop_null())).rename(None)
    kind = pd.CategoricalDtype(ids)
    for records, person in zip(
        tables, np.split(codes, np.cumsum([len(t) for t in tables[:-1]])), strict=True
    ):
        column = pd.Series(pd.Categorical.from_codes(person, dtype=kind), records.rows)
        records.person, records.ledger = person, Ledger(records.name, column.rename(records.id_col))
        records.table = records.table.drop_columns([records.id_col])
    return ids


def read_dates(
    columns: Sequence[tuple[Records, str]], dayfirst: bool | None, *, births: bool = False
) -> list[Stamps]:
    """Parse an export's date columns together, and remember the cells that are not dates.

    Stand-ins become empty. With ``births``, the last column holds dates of birth.
    """
    given = [records.column(name) for records, name in columns]
    parsed = parse_time_columns(given, dayfirst=dayfirst, errors="coerce")
    stamps = []
    for (records, name), column, values in zip(columns, given, parsed, strict=True):
        dates = values.to_numpy()
        if dates.dtype.kind != "M":
            if not np.isnan(dates).all():
                found = examples(column, ~np.isnan(dates))
                raise DataError(
                    f"{records.name}: {name!r} must hold dates, not numbers: {found}. Write them "
                    "as 2010-03-25."
                )
            dates = no_dates(len(dates))
        bad = np.isnat(dates)
        bad[bad] = ~is_blank(column[bad])
        if bad.any():
            records.unreadable[name] = bad
        elif records.has(name):
            records.table = records.table.drop_columns([name])  # the text is most of the memory
        stamps.append(dates)
    masks = find_stand_ins(stamps[:-1], births=stamps[-1]) if births else find_stand_ins(stamps)
    for k, (records, name) in enumerate(columns):
        if masks[k].any():
            records.stand_ins[name] = np.where(masks[k], stamps[k], np.datetime64("NaT", "us"))
            stamps[k] = np.where(masks[k], np.datetime64("NaT", "us"), stamps[k])
    return stamps


def positions(keys: pa.ChunkedArray, among: pa.ChunkedArray, usable: Bools) -> Ints:
    """Find the first usable record that has each key, or -1."""
    rows = np.flatnonzero(usable & as_mask(pc.is_valid(without(among, MISSING))))
    found = pc.index_in(keys, value_set=among.take(rows).combine_chunks(), skip_nulls=True)
    return np.asarray(np.append(rows, -1)[pc.fill_null(found, -1).to_numpy()])


def visit_of(diagnoses: Records, column: str, visits: Records, key: str) -> Ints:
    """Find the encounter that each diagnosis names, or -1. It must be the same person's."""
    found = positions(diagnoses.text(column), visits.text(key), visits.person >= 0)
    return np.where(np.append(visits.person, -1)[found] == diagnoses.person, found, -1)


def holds(text: Any, *values: str) -> Bools:
    """Flag the cells that hold one of the values."""
    return as_mask(pc.is_in(text, value_set=pa.array(values, text.type)))


def no_dates(n: int) -> Stamps:
    return np.full(n, "NaT", dtype=STAMP)


def categories(text: Any) -> pd.Categorical:
    """Return codes as a categorical; spellings that differ only in case become the first one."""
    encoded = pc.dictionary_encode(text, null_encoding="encode").combine_chunks()
    labels = [label or "unknown" for label in without(encoded.dictionary, MISSING).to_pylist()]
    spelling = {label.casefold(): label for label in reversed(labels)}
    levels = pd.Index(sorted(spelling.values()), dtype=object)
    position = levels.get_indexer([spelling[label.casefold()] for label in labels])
    return pd.Categorical.from_codes(position[encoded.indices.to_numpy()], levels)
