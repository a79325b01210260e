"""Further columns of an export, which become covariates on request."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._ehr.export import Export
from agcarry._ehr.fhir_codes import CODEABLE
from agcarry._ehr.folder import Folder
from agcarry._ehr.records import Records
from agcarry._ehr.references import REFERENCE, TEXT, unnested
from agcarry._ehr.resources import read_resources
from agcarry._errors import DataError, first_few, naming, option
from agcarry._tables.columns import match_column, nearest
from agcarry._tables.load import Dialect, load_table
from agcarry._tables.text import as_mask, text_series
from agcarry._tables.values import is_id_name, to_frame

_TAKEN = ("id", "sex", "age", "entry", "exit", "died")
_ADDRESS = pa.list_(pa.struct(dict.fromkeys(("city", "state", "postalCode"), TEXT)))
_STAY = pa.struct({"admitSource": CODEABLE, "dischargeDisposition": CODEABLE})
_PART = pa.struct({"valueCoding": pa.struct({"display": TEXT})})
_EXTENSION = pa.list_(pa.struct({"url": TEXT, "extension": pa.list_(_PART)}))
# FHIR has no columns. These names stand for the first value on a path through a field of this type.
_FHIR: dict[str, dict[str, tuple[str, Any]]] = {
    "Patient": {
        "maritalStatus": ("maritalStatus.coding.code", CODEABLE),
        "language": (
            "communication.language.coding.code",
            pa.list_(pa.struct({"language": CODEABLE})),
        ),
        **{name: (f"address.{name}", _ADDRESS) for name in ("city", "state", "postalCode")},
        **dict.fromkeys(
            ("race", "ethnicity"), ("extension.extension.valueCoding.display", _EXTENSION)
        ),
    },
    "Encounter": {
        "class": ("class.code", pa.struct({"code": TEXT})),
        "priority": ("priority.coding.code", CODEABLE),
        "serviceProvider": ("serviceProvider.reference", REFERENCE),
        **{name: (f"hospitalization.{name}.coding.code", _STAY) for name in _STAY.names},
    },
}


def with_columns(
    export: Export, keep: str | Iterable[str], folder: Folder, indexed: bool
) -> Export:
    """Add columns of the people, and if follow-up is ``indexed`` on a stay, of the stays."""
    wanted = list(dict.fromkeys([keep] if isinstance(keep, str) else map(str, keep)))
    tables = people, stays = export.people.records, export.encounters.records
    known = {records.name: _columns(records) for records in tables}
    found = [_located(name, known) for name in wanted]
    names = [column for _, column in found]
    for column in names:
        if match_column(column, [*_TAKEN, stays.id_col, people.id_col]) or names.count(column) > 1:
            raise DataError(option("keep") + f" would give two columns named {column!r}. Drop it.")
    of_people, of_stays = ([c for table, c in found if table == one.name] for one in tables)
    if of_stays and not indexed:
        raise DataError(
            f"{of_stays[0]!r} describes a record of {stays.name}, and only the index stay's values "
            + naming("can be covariates. Give {horizon} to follow people from that stay.")
        )
    if of_people:
        covariates = export.people.covariates.join(_read(people, of_people, folder))
        export = replace(export, people=replace(export.people, covariates=covariates))
    if of_stays:
        encounters = replace(export.encounters, covariates=_read(stays, of_stays, folder))
        export = replace(export, encounters=encounters)
    return export


def _columns(records: Records) -> list[str]:
    return records.header or list(_FHIR.get(records.name, ()))


def _located(name: str, known: dict[str, list[str]]) -> tuple[str, str]:
    """Find a column's table. ``table.column`` chooses between two that have it."""
    table, dot, rest = name.partition(".")
    if dot and (chosen := match_column(table, known)):
        name, known = rest, {chosen: known[chosen]}
    found = [(t, column) for t, own in known.items() if (column := match_column(name, own))]
    if len(found) > 1:
        either = " or ".join(f"'{table}.{column}'" for table, column in found)
        raise DataError(f"Two tables have the column {name!r}. Name it as {either}.")
    if not found:
        close = nearest(name, [column for own in known.values() for column in own])
        raise DataError(
            f"There is no column {name!r} to keep."
            + f" Did you mean {' or '.join(map(repr, close))}?" * bool(close)
            + "".join(f" {t} has {first_few(own, 40) or 'none'}." for t, own in known.items())
        )
    return found[0]


def _read(records: Records, columns: list[str], folder: Folder) -> pd.DataFrame:
    """Read the files again, so that an export which needs none of this pays nothing for it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the first reading gave them
        if not records.files:
            return _from_resources(records.name, columns, folder)
        spelled: Any = partial(match_column, known=[records.id_col, *columns])
        parts = [load_table(path, Dialect(), spelled) for path in records.files]
    frames = [frame.rename(columns=spelled) for frame in map(to_frame, records.files, parts)]
    frame = pd.concat(frames, ignore_index=True).reindex(columns=columns)
    # A concept or a site is a category, though its id is a number.
    labels = {name: frame[name].convert_dtypes() for name in columns if is_id_name(name)}
    return frame.assign(**{name: x.astype("category") for name, x in labels.items()})


def _from_resources(kind: str, columns: list[str], folder: Folder) -> pd.DataFrame:
    paths = {name: _FHIR[kind][name][0].split(".") for name in columns}
    fields = {paths[name][0]: _FHIR[kind][name][1] for name in columns}
    wanted = {"subject": REFERENCE} if kind != "Patient" else {}
    table, found = read_resources(folder, {kind: wanted | fields})[kind].table, {}
    for name, path in paths.items():
        # The reader has flattened one level of each structure.
        depth = 1 if path[0] in table.column_names else 2
        rows, values = unnested(table[".".join(path[:depth])])
        if path[0] == "extension":
            own = as_mask(pc.ends_with(pc.struct_field(values, "url"), f"/us-core-{name}"))
            rows, values = rows[own], values.filter(pa.array(own))
        inner, values = unnested(values, *path[depth:])
        given = text_series(values).set_axis(rows[inner]).dropna()
        found[name] = given[~given.index.duplicated()].reindex(np.arange(len(table)))
    return pd.DataFrame(found).reset_index(drop=True)
