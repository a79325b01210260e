"""FHIR resources as tables, from NDJSON files and from Bundles."""

import json
import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._ehr.bundles import DELETED, IN_HISTORY, Bundles, Resource, read_document
from agcarry._ehr.folder import Folder, one_copy_each
from agcarry._ehr.pages import warn_of_missing_pages
from agcarry._ehr.records import Records, row_labels
from agcarry._ehr.references import IDENTIFIER, REFERENCE, TEXT, Directory, target, warn_of_servers
from agcarry._errors import DataError, caution, counted, first_few, quoted
from agcarry._files.ndjson import Lines, read_lines
from agcarry._tables.text import as_mask
from agcarry._typing import Ints

_LITERAL = pa.struct({"reference": TEXT})
OTHERS = "other resources"
_KIND = {"resourceType": TEXT}
_COMMON = {**_KIND, "id": TEXT, "meta": pa.struct({"lastUpdated": TEXT, "versionId": TEXT})}
_COMMON |= dict.fromkeys((IN_HISTORY, DELETED), pa.bool_())


@dataclass
class Resources(Records):
    """The resources of one kind. One level of each structure is flattened into columns."""

    directory: Directory = field(init=False)

    def targets(self, name: str, kind: str) -> Any:
        """Return the ids that the references in a field point at."""
        parts = (self.table[f"{name}.{part}"] for part in REFERENCE.names)
        return self.directory.ids(pc.make_struct(*parts, field_names=REFERENCE.names), kind)


def read_resources(folder: Folder, fields: Mapping[str, Mapping[str, Any]]) -> dict[str, Resources]:
    """Read these fields of these kinds of resource. The rest come under ``OTHERS``."""
    reader, directory = _read(folder, fields), Directory(partial(_identifiers, folder))
    found = {kind: reader.records(kind, directory) for kind in (*fields, OTHERS)}
    reader.warn_of_doubts(found)
    return found


def _identifiers(folder: Folder, kind: str) -> pa.Table:
    with warnings.catch_warnings(action="ignore"):  # the first reading gives them
        return _read(folder, {kind: {"identifier": pa.list_(IDENTIFIER)}}).table(kind)


def _read(folder: Folder, fields: Mapping[str, Mapping[str, Any]], homes: Any = None) -> "_Reader":
    """Read everything again if ids turn out to come from several servers."""
    reader = _Reader(fields, Bundles(fields, homes))
    for path in one_copy_each(folder.ndjson()):
        reader.add_lines(path)
    for path in one_copy_each(folder.json()):
        document = read_document(path)
        if document is None:
            reader.add_lines(path)
        elif document:
            reader.add_objects(path, list(enumerate(reader.bundles.entries(document), start=1)))
    again = homes is None and reader.bundles.several_servers
    return _read(folder, fields, reader.bundles.homes) if again else reader


class _Reader:
    def __init__(self, fields: Mapping[str, Mapping[str, Any]], bundles: Bundles) -> None:
        self.bundles = bundles
        self.fields = {kind: pa.schema({**_COMMON, **own}) for kind, own in fields.items()}
        # Each part is a file, the numbers of its lines or entries, and their fields.
        self.parts: dict[str, list[tuple[Path, Ints, pa.Table]]] = defaultdict(list)
        self.deleted: set[str] = set()
        self.addresses: dict[str, set[str]] = defaultdict(set)

    def add_lines(self, path: Path) -> None:
        """A file that is named for another resource, and begins with it, is left after a look."""
        names = [f'"{kind}"'.encode() for kind in (*self.fields, "Bundle")]
        foreign = False
        for block, lines in enumerate(read_lines(path)):
            if foreign and not any(name in line for line in lines.text for name in names):
                continue
            if self._add_alike(lines):
                continue
            kinds = _kinds(lines)
            if block == 0 and len(set(kinds)) == 1 and kinds[0] not in (*self.fields, "Bundle"):
                if kinds[0].lower() in path.name.lower():
                    return
                foreign = True
            self._add_mixed(lines, kinds, audit_others=not foreign)

    def _add_alike(self, lines: Lines) -> bool:
        """Take a block in one pass, if all of it is of one wanted kind, as is usual."""
        kind = _kinds(lines.select([True]))[0]
        if kind not in self.fields:
            return False
        try:
            table = lines.table(self.fields[kind])
        except pa.ArrowInvalid:  # other resources use the same names for other shapes
            return False
        if alike := as_mask(pc.equal(table["resourceType"], kind)).all():
            self.parts[kind].append((lines.path, lines.numbers, table))
        return bool(alike)

    def _add_mixed(self, lines: Lines, kinds: np.ndarray, *, audit_others: bool) -> None:
        for kind, schema in self.fields.items():
            if (mine := lines.select(kinds == kind)).text:
                self.parts[kind].append((lines.path, mine.numbers, _strictly(mine, schema, "Line")))
        bundles = lines.select(kinds == "Bundle")
        for number, bundle in zip(bundles.numbers, bundles.objects(), strict=True):
            found = [(number, resource) for resource in self.bundles.entries(bundle)]
            self.add_objects(lines.path, found, "Line")
        others = lines.select(~np.isin(kinds, [*self.fields, "Bundle"]))
        if audit_others and others.text:
            try:
                table = others.table(pa.schema({"subject": _LITERAL}))
            except pa.ArrowInvalid:
                table = _subjects(others.objects())
            self.parts[OTHERS].append((lines.path, others.numbers, table))

    def add_objects(
        self, path: Path, numbered: list[tuple[int, Resource]], unit: str = "Entry"
    ) -> None:
        groups: dict[str, list[tuple[int, dict[str, Any]]]] = defaultdict(list)
        for number, resource in numbered:
            if resource.deleted:
                self.deleted.add(resource.deleted)
                continue
            kind = str(resource.content.get("resourceType"))
            groups[kind if kind in self.fields else OTHERS].append((number, resource.content))
            if kind in self.fields and resource.address.startswith("urn:"):
                self.addresses[f"{kind}/{resource.content.get('id')}"].add(resource.address)
        for kind, group in groups.items():
            numbers, objects = np.array([n for n, _ in group]), [item for _, item in group]
            if kind == OTHERS:
                table = _subjects(objects)
            else:
                schema = self.fields[kind]
                needed = ({k: item[k] for k in schema.names if k in item} for item in objects)
                text = [json.dumps(item).encode() for item in needed]
                table = _strictly(Lines(path, text, numbers), schema, unit)
            self.parts[kind].append((path, numbers, table))

    def table(self, kind: str) -> pa.Table:
        empty = self.fields.get(kind, pa.schema({"subject": _LITERAL})).empty_table()
        return pa.concat_tables([empty, *(table for _, _, table in self.parts[kind])])

    def records(self, kind: str, directory: Directory) -> Resources:
        table, parts = self.table(kind), self.parts.pop(kind)
        if kind == OTHERS:
            table = pa.table({"subject": target(table.flatten()["subject.reference"], "Patient")})
        else:
            if kind != "Patient":
                warn_of_servers(pc.struct_field(table["subject"], "reference"))
                subjects = directory.ids(table["subject"], "Patient")
                table = table.drop_columns(["subject"]).append_column("subject", subjects)
            table = table.drop_columns(["resourceType"]).append_column("key", table["id"]).flatten()
        files, numbers = [part[0] for part in parts], [part[1] for part in parts]
        rows = row_labels(files, numbers) if len(table) else pd.RangeIndex(0)
        records = Resources(kind, table, rows, "id" if kind == "Patient" else "subject")
        records.directory = directory
        return records

    def warn_of_doubts(self, found: Mapping[str, Records]) -> None:
        warn_of_missing_pages(self.bundles.pages, self.fields)
        gone = [
            f"{kind}/{key}"
            for kind in (self.fields if self.deleted else ())
            for key in found[kind].table["key"].to_pylist()
            if f"{kind}/{key}" in self.deleted
        ]
        if gone:
            caution(
                f"A Bundle lists {counted(len(gone), 'resource')} of the export as deleted: ",
                quoted(first_few(gone)),
                ". They are read all the same. Remove them, or export the current data again.",
            )
        if shared := [name for name, addresses in self.addresses.items() if len(addresses) > 1]:
            caution(
                "Entries with different fullUrls share an id, and are taken for copies of one "
                "resource: ",
                quoted(first_few(shared)),
                ". If they are not, give each its own id.",
            )


def _kinds(lines: Lines) -> np.ndarray:
    try:
        kinds = lines.table(pa.schema(_KIND))["resourceType"].to_pylist()
    except pa.ArrowInvalid:
        kinds = [item.get("resourceType") for item in lines.objects()]
    return np.array([str(kind) for kind in kinds], dtype=object)


def _subjects(objects: list[dict[str, Any]]) -> pa.Table:
    subjects = (item.get("subject") for item in objects)
    given = (item.get("reference") if isinstance(item, dict) else None for item in subjects)
    references = [{"reference": text if isinstance(text, str) else None} for text in given]
    return pa.table({"subject": pa.array(references, _LITERAL)})


def _strictly(lines: Lines, schema: pa.Schema, unit: str) -> pa.Table:
    try:
        return lines.table(schema)
    except pa.ArrowInvalid as error:
        if len(lines.text) > 1:  # halve the block until the line is found
            half = np.arange(len(lines.text)) < len(lines.text) // 2
            return pa.concat_tables(_strictly(lines.select(h), schema, unit) for h in (half, ~half))
        raise DataError(
            f"{unit} {lines.numbers[0]} of {lines.path} is not a FHIR R4 resource ({error}). "
            "Export as R4, in UTF-8; other releases give resources another shape."
        ) from error
