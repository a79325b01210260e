"""FHIR R4: Patients, and their Encounters, Conditions or Procedures."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._ehr import fhir_codes
from agcarry._ehr.export import (
    CERTIFICATE_REASON,
    DEATH_CERTIFICATE,
    Classes,
    Coded,
    Encounters,
    Export,
    People,
    latest_by_person,
    sexes,
)
from agcarry._ehr.fhir_times import (
    last_possible_day,
    prepare_lives,
    prepare_periods,
    replace_column,
    with_lengths,
)
from agcarry._ehr.records import Records, categories, holds, link, positions, read_dates
from agcarry._ehr.references import REFERENCE, TEXT, unnested
from agcarry._ehr.request import Request
from agcarry._ehr.resources import OTHERS, Resources, read_resources
from agcarry._ehr.versions import keep_newest
from agcarry._errors import DataError, naming
from agcarry._history.untimed import DAY, is_midnight
from agcarry._tables.text import as_mask, matches
from agcarry._typing import Bools

_KINDS = {"encounters": "Encounter", "conditions": "Condition", "procedures": "Procedure"}
_PERIOD = pa.struct({"start": TEXT, "end": TEXT})
_CODES = pa.struct({"coding": pa.list_(pa.struct({"code": TEXT}))})
_AMOUNT = pa.struct({"value": pa.float64()})


def _when(name: str) -> dict[str, Any]:
    """List the forms of a time. The last three do not give a day."""
    forms = {"DateTime": TEXT, "Period": _PERIOD, "String": TEXT, "Age": _AMOUNT}
    forms["Range"] = pa.struct({"low": _AMOUNT, "high": _AMOUNT})
    return {name + form: kind for form, kind in forms.items()}


_CODED = {"subject": REFERENCE, "encounter": REFERENCE, "code": fhir_codes.CODEABLE}
_FIELDS: dict[str, dict[str, Any]] = {
    "Patient": {
        **dict.fromkeys(("gender", "birthDate", "deceasedDateTime"), TEXT),
        "deceasedBoolean": pa.bool_(),
        "link": pa.list_(pa.struct({"other": REFERENCE, "type": TEXT})),
    },
    "Encounter": {
        "status": TEXT,
        "class": pa.struct({"code": TEXT}),
        "period": _PERIOD,
        "length": pa.struct({"value": pa.float64(), "code": TEXT, "unit": TEXT}),
        "subject": REFERENCE,
        "partOf": REFERENCE,
        "type": pa.list_(_CODES),
        "identifier": pa.list_(pa.struct({"system": TEXT})),
        "hospitalization": pa.struct({"dischargeDisposition": _CODES}),
    },
    "Condition": {
        **_CODED,
        **_when("onset"),
        **_when("abatement"),
        "recordedDate": TEXT,
        "verificationStatus": _CODES,
    },
    "Procedure": {**_CODED, **_when("performed"), "status": TEXT},
}
# The statuses of what did not take place, or was not the case.
_UNTRUE = {
    "Encounter": ("planned", "cancelled", "entered-in-error"),
    "Condition": ("refuted", "differential", "entered-in-error"),
    "Procedure": ("preparation", "not-done", "entered-in-error"),
}
_DIED = "exp|DIED"  # FHIR's code for the disposition, and MIMIC's
# MIMIC on FHIR adds a second database, of emergency department stays, whose class EMER is also
# that of emergency admissions. Only the identifier tells them apart.
_MIMIC_ED = "MIMIC-ED"
_MIMIC_ED_SYSTEM = r".*mimic\.mit\.edu/.*/encounter-ed"
_CLASSES = Classes(
    {
        "AMB": "ambulatory",
        "EMER": "emergency",
        "FLD": "field",
        "HH": "home health",
        "IMP": "inpatient",
        "ACUTE": "inpatient acute",
        "NONAC": "inpatient non-acute",
        "OBSENC": "observation",
        "PRENC": "pre-admission",
        "SS": "short stay",
        "VR": "virtual",
    },
    {"inpatient": ("IMP", "ACUTE", "NONAC"), "outpatient": ("AMB",)},
    optional=(_MIMIC_ED,),
    # The words are not FHIR's codes, but an export may hold them in their place.
    routine=("AMB", "HH", "PRENC", "VR", "ambulatory", "outpatient", "wellness"),
)


def read(request: Request) -> Export:
    kind = _KINDS[request.events]
    found = _resources(request, kind)
    people, events, visits = found["Patient"], found[kind], found["Encounter"]
    ids = link(*found.values())
    unused = found.pop(OTHERS)
    unused.ledger.mark(unused.ledger.open, "unused", "not a resource that is needed")
    for records in found.values():
        keep_newest(records)
    _follow_replacements(people, [records for records in found.values() if records is not people])
    diagnoses = found["Condition"] if request.needs_diagnoses else None
    current = {name: records.ledger.open for name, records in found.items()}
    for name in found.keys() - {"Patient"}:
        _set_aside_what_is_untrue(found[name])
    codes: tuple[Coded, ...] = ()
    if diagnoses is not None:
        codes = fhir_codes.diagnoses_of(visits, diagnoses, current["Condition"])
    names, none = ("period.start", "period.end"), np.zeros(len(events), dtype=bool)
    undated = borrowed = roughly_ended = none
    if events is not visits:
        codes = fhir_codes.codings_of(events)
        names, undated, borrowed, roughly_ended = _date_by_best_source(events, visits)
    precision, length = prepare_periods(events, names), prepare_lives(people)
    start, end, death, birth = read_dates(
        [*((events, name) for name in names), (people, "deceasedDateTime"), (people, "birthDate")],
        request.dayfirst,
        births=True,
    )
    death = last_possible_day(people, death, length)
    if events is visits:
        details = _details(visits) | {"measured": np.isnat(end)}
        end = with_lengths(visits, start, end, precision)
    else:
        details = {"kind": categories(fhir_codes.first_codes(events))}
    # What was over before the visit that notes it did not begin at that visit.
    past = borrowed & np.where(
        is_midnight(end + precision.offsets[1]), end + DAY <= start, end < start
    )
    vague = (precision.vague[0] | undated | past, precision.vague[1] | roughly_ended)
    valid = people.ledger.open
    by_date = np.zeros(len(ids) + 1, dtype=bool)
    by_date[people.person[valid]] = (length <= 10)[valid]
    return Export(
        "FHIR R4",
        ids,
        Encounters(
            events, start, end, columns=names, offsets=precision.offsets, vague=vague, **details
        ),
        People(people, sexes(people.text("gender")), birth),
        latest_by_person(people.person[valid], len(ids), death[valid]),
        _CLASSES,
        others=(unused,) if events is visits else (visits, unused),
        events=request.events,
        codes=codes,
        diagnoses=diagnoses,
        death_by_date=by_date[:-1],
        utc=True,
    )


def _resources(request: Request, kind: str) -> dict[str, Resources]:
    fields = {name: _FIELDS[name] for name in ("Patient", "Encounter", kind)}
    if request.needs_diagnoses:
        fields["Encounter"] = fields["Encounter"] | fhir_codes.DIAGNOSIS_FIELDS
        fields["Condition"] = {**_CODED, "verificationStatus": _CODES}
    folder = request.folder
    found = read_resources(folder, fields)
    for name in ("Patient", kind):
        if not len(found[name]):
            other = naming(" For other records, give {events}.") if name == "Encounter" else ""
            raise DataError(f"{folder.path} has no {name} resources. {folder.listing()}" + other)
    return found


def _follow_replacements(people: Resources, tables: list[Resources]) -> None:
    """When two Patients prove to be one person, the records of both belong to the one in use."""
    rows, links = unnested(people.table["link"])
    keys = people.directory.ids(pc.struct_field(links, "other"), "Patient")
    other = positions(keys, people.table["key"], people.ledger.open)
    replaced = holds(pc.struct_field(links, "type"), "replaced-by") & (other >= 0)
    replaced &= people.ledger.open[rows]
    if not replaced.any():
        return
    successor = np.arange(len(people))
    successor[rows[replaced]] = other[replaced]
    last = successor
    for _ in range(len(people).bit_length()):
        last = last[last]
    # A loop of replacements has no last one.
    old = np.flatnonzero((last != np.arange(len(people))) & (successor[last] == last))
    people.ledger.mark(old, "merged", "replaced by another Patient, which takes its records")
    person = np.append(np.arange(len(people.ledger.ids.cat.categories)), -1)
    person[people.person[old]] = people.person[last[old]]
    for records in tables:
        records.person = person[records.person]


def _has(records: Records, column: str, path: tuple[str, ...], pattern: str) -> Bools:
    """Flag the resources in which any value of a repeated field matches."""
    rows, values = unnested(records.table[column], *path)
    found = np.zeros(len(records), dtype=bool)
    found[rows[matches(values, pattern)]] = True
    return found


def _set_aside_what_is_untrue(records: Records) -> None:
    for status in _UNTRUE[records.name]:
        if records.name == "Condition":
            found = _has(records, "verificationStatus.coding", ("code",), status)
        else:
            found = holds(records.table["status"], status)
        records.ledger.mark(found, "excluded", f"status {status}")
    if records.name == "Encounter":
        certificate = _has(records, "type", ("coding", "code"), DEATH_CERTIFICATE)
        records.ledger.mark(certificate, "excluded", CERTIFICATE_REASON)


def _details(visits: Resources) -> dict[str, Any]:
    """Return what only Encounters have: a class, a whole and a disposition."""
    table, current = visits.table, visits.ledger.open
    from_ed = pa.array(_has(visits, "identifier", ("system",), _MIMIC_ED_SYSTEM))
    died = _has(visits, "hospitalization.dischargeDisposition", ("coding", "code"), _DIED)
    visits.table = table.drop_columns(["type", "identifier"])
    return {
        "kind": categories(pc.if_else(from_ed, _MIMIC_ED, table["class.code"])),
        "parent": positions(visits.targets("partOf", "Encounter"), table["key"], current),
        "fatal": died & current,
    }


def _is_rough(table: pa.Table, name: str, *more: str) -> Bools:
    """Flag the times that are given, but as an age or in words."""
    forms = ("String", "Age.value", "Range.low", "Range.high", *more)
    return np.asarray(np.any([as_mask(pc.is_valid(table[name + form])) for form in forms], axis=0))


def _date_by_best_source(
    events: Resources, visits: Records
) -> tuple[tuple[str, str], Bools, Bools, Bools]:
    """Give Conditions or Procedures two columns of times.

    One that does not say when it began is dated by its Encounter, or else when it was recorded.
    Also flags those that have no first day, those dated so, and those whose end has no day.
    """
    table, ledger = events.table, events.ledger
    name = "onset" if events.name == "Condition" else "performed"
    start = pc.coalesce(table[f"{name}DateTime"], table[f"{name}Period.start"])
    silent = ~_is_rough(table, name, "Period.end") & as_mask(pc.is_null(start))
    visit = fhir_codes.encounter_of(events, visits)
    sources = {"its Encounter": visits.table["period.start"].take(pa.array(visit, mask=visit < 0))}
    if events.has("recordedDate"):
        sources["recordedDate"] = table["recordedDate"]
    for source, dates in sources.items():
        used = silent & as_mask(pc.and_(pc.is_null(start), pc.is_valid(dates)))
        start = pc.if_else(pa.array(used), dates, start)
        ledger.note(used, f"no time of its own: dated by {source}")
    visits.ledger.mark(visits.ledger.open, "unused", f"the events are {events.name}s")
    if events.name == "Condition":
        ends = ("abatementDateTime", "abatementPeriod.end", "abatementPeriod.start")
        names, end = ("onset", "abatement"), pc.coalesce(*(table[column] for column in ends))
        rough = _is_rough(table, "abatement") & as_mask(pc.is_null(end))
    else:
        names, end = ("performed", "performedPeriod.end"), table["performedPeriod.end"]
        rough = np.zeros(len(events), dtype=bool)
    for column, text in zip(names, (start, end), strict=True):
        replace_column(events, column, text)
    return names, as_mask(pc.is_null(start)), silent, rough
