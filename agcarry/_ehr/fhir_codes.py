"""The codes of FHIR's Conditions and Procedures, and the diagnoses of its Encounters."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._ehr.export import Coded
from agcarry._ehr.records import Records, positions
from agcarry._ehr.references import REFERENCE, TEXT, unnested
from agcarry._ehr.resources import Resources
from agcarry._errors import caution, counted, quoted
from agcarry._tables.text import as_mask, matches
from agcarry._typing import Bools, Ints

CODEABLE = pa.struct({"coding": pa.list_(pa.struct({"system": TEXT, "code": TEXT}))})
DIAGNOSIS_FIELDS = {
    "reasonCode": pa.list_(CODEABLE),
    "reasonReference": pa.list_(REFERENCE),
    "diagnosis": pa.list_(pa.struct({"condition": REFERENCE, "rank": pa.int64(), "use": CODEABLE})),
}
# A rank counts within a role. The primary diagnosis is the first in the earliest of these roles,
# in FHIR's codes and SNOMED's, that ranks one. "" stands for no role, or any other.
_ROLES = ("DD|89100005|8319008", "billing", "", "AD|52870002", "post-op", "pre-op", "CC")
_COMORBIDITY = "CM|398192003"
_SYSTEMS = {
    "icd9": r"(?i).*(icd-?9|113883\.6\.10[34]$).*",
    "icd10": r"(?i).*(icd-?10|113883\.6\.(3|4|90)$).*",
    "snomed": r"(?i).*(snomed|113883\.6\.96$).*",
}


def codings_of(records: Records) -> tuple[Coded, ...]:
    """Return every coding of each Condition or Procedure."""
    rows, codings = unnested(records.table["code.coding"])
    return _by_system(codings, rows, np.zeros(len(rows), dtype=bool), rows)


def first_codes(records: Records) -> pa.ChunkedArray:
    rows, codes = unnested(records.table["code.coding"], "code")
    first = np.full(len(records), -1)
    first[rows[::-1]] = np.arange(len(rows))[::-1]
    return codes.take(pa.array(first, mask=first < 0))


def encounter_of(records: Resources, visits: Records) -> Ints:
    """Find the current version of the Encounter that each record names, or -1."""
    keys = records.targets("encounter", "Encounter")
    found = positions(keys, visits.table["key"], visits.ledger.open)
    return np.where(np.append(visits.person, -1)[found] == records.person, found, -1)


def _leading(listing: Ints, listed: Any, n: int) -> Bools:
    """Flag each Encounter's diagnoses of rank 1 in the role that counts most."""
    rows, uses = unnested(listed, "use", "coding", "code")
    place = np.full(len(listing), _ROLES.index(""))
    for k, pattern in reversed(list(enumerate([*_ROLES, _COMORBIDITY]))):
        place[rows[matches(uses, f"(?i){pattern}") & bool(pattern)]] = k
    first = as_mask(pc.equal(pc.struct_field(listed, "rank"), 1)) & (place < len(_ROLES))
    best = np.full(n, len(_ROLES))
    np.minimum.at(best, listing[first], place[first])
    return np.asarray(first & (place == best[listing]))


def diagnoses_of(visits: Resources, conditions: Resources, current: Bools) -> tuple[Coded, ...]:
    """Return the Encounters' reasons, and the Conditions that either of the two links.

    An Encounter that ranks no diagnosis first has its reasons as primary.
    """
    listing, listed = unnested(visits.table["diagnosis"])
    first = _leading(listing, listed, len(visits))
    unranked = ~np.isin(np.arange(len(visits)), listing[first])
    giving, reasons = unnested(visits.table["reasonReference"])
    chunks = pc.struct_field(listed, "condition").chunks + reasons.chunks
    references, visit = pa.chunked_array(chunks, REFERENCE), np.concatenate([listing, giving])
    named = positions(
        visits.directory.ids(references, "Condition"), conditions.table["key"], current
    )
    written = pc.struct_field(references, "reference")
    lost = (named < 0) & matches(written, r"(.*/)?Condition[/?].*|#.*") & visits.ledger.open[visit]
    if lost.any():
        rows = np.unique(visit[lost])
        caution(
            f"Diagnoses of {counted(len(rows), 'Encounter')} are not among the export's Condition "
            "resources, so their codes are not known: ",
            quoted(visits.ledger.name(rows)),
            ". Export the Conditions too, each as a resource of its own.",
        )
    links = pd.DataFrame(
        {
            "row": np.concatenate([named, np.arange(len(conditions))]),
            "visit": np.concatenate([visit, encounter_of(conditions, visits)]),
            "primary": np.concatenate([first, unranked[giving], np.zeros(len(conditions), bool)]),
        }
    )
    rows, codings = unnested(conditions.table["code.coding"])
    links = links.merge(pd.DataFrame({"row": rows, "coding": np.arange(len(rows))}), on="row")
    columns = (links[name].to_numpy() for name in ("visit", "primary", "row"))
    linked = _by_system(codings.take(links["coding"].to_numpy()), *columns)
    rows, codings = unnested(visits.table["reasonCode"], "coding")
    own = _by_system(codings, rows, unranked[rows], rows)
    return (*own, *(replace(coded, table=conditions) for coded in linked))


def _by_system(codings: Any, event: Ints, primary: Bools, row: Ints) -> tuple[Coded, ...]:
    coded = Coded("", pc.struct_field(codings, "code"), event, primary, row)
    given = pc.dictionary_encode(
        pc.fill_null(pc.struct_field(codings, "system"), "")
    ).combine_chunks()
    system = np.full(len(given.dictionary), "", dtype=object)
    for name, pattern in _SYSTEMS.items():
        system[matches(given.dictionary, pattern)] = name
    which = given.indices.to_numpy()
    return tuple(coded.select((system == name)[which], name) for name in ("", *_SYSTEMS))
