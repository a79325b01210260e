"""FHIR's references, which name a resource by its id, by a search or by an identifier."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._errors import caution, first_few, quoted
from agcarry._tables.text import as_mask, text_series
from agcarry._typing import Ints

TEXT = pa.string()
IDENTIFIER = pa.struct({"system": TEXT, "value": TEXT})
REFERENCE = pa.struct({"reference": TEXT, "identifier": IDENTIFIER})


@dataclass
class Directory:
    """Finds what references point at. It reads an export's identifiers only if one names any."""

    read: Callable[[str], pa.Table]  # the ids and the identifiers of one kind of resource
    _known: dict[str, dict[str, set[str]]] = field(default_factory=dict)

    def ids(self, references: Any, kind: str) -> Any:
        """Return the ids. A reference that fits no resource, or several, keeps its own text."""
        text = pc.struct_field(references, "reference")
        found, named = target(text, kind), pc.struct_field(references, "identifier")
        logical = as_mask(pc.and_(pc.is_null(text), pc.is_valid(pc.struct_field(named, "value"))))
        if not (searched := as_mask(pc.match_substring(text, "?")) | logical).any():
            return found
        system, value = (pc.struct_field(named, part) for part in ("system", "value"))
        token = pc.coalesce(pc.binary_join_element_wise(system, value, "|"), value)
        search = pc.binary_join_element_wise(f"{kind}?identifier=", token, "")
        asked = pc.if_else(pa.array(searched), pc.coalesce(text, search), None)
        encoded = pc.dictionary_encode(asked).combine_chunks()
        answers = pa.array([self._search(q, kind) for q in encoded.dictionary.to_pylist()], TEXT)
        return pc.coalesce(answers.take(encoded.indices), found)

    def _search(self, query: str, kind: str) -> str:
        parts = re.fullmatch(rf"(?:.*/)?{kind}\?(identifier|_id)=(.*)", query)
        if parts is None or parts[1] == "_id":
            return parts[2] if parts else query
        known = self._identifiers(kind)
        ids = known.get(parts[2]) or known.get(unquote(parts[2]), set())
        return min(ids) if len(ids) == 1 else query

    def _identifiers(self, kind: str) -> dict[str, set[str]]:
        if kind not in self._known:
            table = self.read(kind)
            rows, identifiers = unnested(table["identifier"])
            known = self._known[kind] = defaultdict(set)
            for own, one in zip(
                table["id"].take(rows).to_pylist(), identifiers.to_pylist(), strict=True
            ):
                if own and one and one["value"]:
                    for token in (one["value"], f"{one['system'] or ''}|{one['value']}"):
                        known[token].add(own)
        return self._known[kind]


def warn_of_servers(references: Any) -> None:
    """Without a fullUrl, a Patient does not say which server it is from."""
    whole = pc.unique(references.filter(pa.array(as_mask(pc.starts_with(references, "http")))))
    whole = pc.unique(pc.replace_substring_regex(whole, r"^https?://|/_history/.*$", ""))
    ids = text_series(pa.chunked_array([target(whole, "Patient")], TEXT))
    if len(shared := ids[ids.duplicated()]):
        caution(
            "References name one Patient id on several servers, and it is taken for one person: ",
            quoted(first_few(shared)),
            ". If they are not, export Bundles with a fullUrl for each entry, or give each its own "
            "id.",
        )


def target(reference: Any, kind: str) -> Any:
    """Reduce references to the ids that they point at."""
    return pc.replace_substring_regex(reference, rf"^urn:uuid:|^(.*/)?{kind}/|/_history/.*$", "")


def unnested(values: Any, *path: str) -> tuple[Ints, Any]:
    """Follow fields through any lists on the way. Return each value's row, and the values."""
    rows = np.arange(len(values))
    for name in (*path, None):
        if pa.types.is_list(values.type):
            lengths = pc.fill_null(pc.list_value_length(values), 0).to_numpy()
            rows, values = np.repeat(rows, lengths), pc.list_flatten(values)
        if name is not None:
            values = pc.struct_field(values, name)
    return rows, values
