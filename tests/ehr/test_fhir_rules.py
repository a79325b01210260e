"""What FHIR's own documents say of roles, servers, versions, pages and references."""

import json

import pytest

import agcarry as ac
from tests.ehr.exports import YEAR, encounter, ndjson, totals
from tests.ehr.test_bundles import RESOURCES, bundle
from tests.ehr.test_codes import condition

PATIENT = {"resourceType": "Patient", "id": "1", "birthDate": "1960-01-01"}
STAY = encounter("a", 1, "2020-02-01", "2020-02-03")
MRN = "http://hospital.example/mrn"


def diagnosed(*uses):
    listed = [
        {"condition": {"reference": f"Condition/{k}"}, "rank": rank}
        | ({"use": {"coding": [{"code": use}]}} if use else {})
        for k, (use, rank) in enumerate(uses)
    ]
    codes = [condition(k, code) for k, code in enumerate(["J18.9", "I50.9"])]
    return {"all.ndjson": ndjson([PATIENT, STAY | {"diagnosis": listed}, *codes])}


@pytest.mark.parametrize(
    "uses",
    [
        [("DD", 1), ("CM", 1)],
        [("DD", 1), ("AD", 1)],
        [("billing", 1), (None, 1)],
        [(None, 1), ("CM", 1)],
        [("AD", 1), ("DD", 2)],
    ],
)
def test_a_rank_counts_within_its_role(read, uses):
    assert read(diagnosed(*uses), **YEAR, codes="J18*", primary=True).n_events == 1
    with pytest.raises(ac.DataError, match="No primary diagnosis has the code 'I50"):
        read(diagnosed(*uses), **YEAR, codes="I50*", primary=True)
    assert read(diagnosed(*uses), **YEAR, codes="I50*").n_events == 1


def served(server, *resources):
    entries = [
        {"fullUrl": f"{server}/{one['resourceType']}/{one['id']}", "resource": one}
        for one in resources
    ]
    return json.dumps({"resourceType": "Bundle", "type": "collection", "entry": entries})


def test_one_id_on_two_servers_is_two_people(read):
    later = encounter("a", 1, "2020-02-10", "2020-02-12")
    files = {
        "a.json": served("https://a.example/fhir", PATIENT, STAY, PATIENT | {"id": "2"}),
        "b.json": served("https://b.example/fhir", PATIENT, later),
    }
    events = read(files, **YEAR).subjects["events"].to_dict()
    assert events == {"1@a.example/fhir": 1, "1@b.example/fhir": 1, "2": 0}
    abroad = later | {"id": "b", "subject": {"reference": "https://a.example/fhir/Patient/1"}}
    files["b.json"] = served("https://b.example/fhir", PATIENT, abroad)
    assert read(files, **YEAR).subjects["events"]["1@a.example/fhir"] == 2
    files["b.json"] = served("http://A.example:80/fhir", PATIENT, later | {"id": "b"})
    assert read(files, **YEAR).subjects["events"].to_dict() == {1: 2, 2: 0}


def test_two_servers_that_only_the_references_name_say_so(read):
    stays = [
        encounter(k, 1, f"2020-0{k}-01", f"2020-0{k}-03")
        | {"subject": {"reference": f"https://{k}.example/Patient/1"}}
        for k in (2, 3)
    ]
    with pytest.warns(ac.DataWarning, match="several servers"):
        read({"all.ndjson": ndjson([PATIENT, *stays])}, **YEAR)


WRONG, RIGHT = STAY | {"status": "entered-in-error"}, STAY | {"status": "finished"}
OTHER = encounter("z", 1, "2020-06-01", "2020-06-03")
DELETION = {"request": {"method": "DELETE", "url": "Encounter/a"}}


def versioned(resource, **meta):
    return {"resource": resource | {"meta": meta}}


@pytest.mark.parametrize(
    ("kind", "entries", "n_events"),
    [
        ("history", [versioned(WRONG), versioned(RIGHT)], 1),
        ("history", [versioned(RIGHT), versioned(WRONG)], 2),
        ("history", [versioned(WRONG, versionId="2"), versioned(RIGHT, versionId="1")], 1),
        ("history", [versioned(RIGHT, versionId="9"), versioned(WRONG, versionId="10")], 1),
        ("collection", [versioned(WRONG, versionId="10"), versioned(RIGHT, versionId="9")], 1),
        ("history", [DELETION, versioned(RIGHT, versionId="1")], 1),
        ("history", [versioned(RIGHT, versionId="3"), DELETION], 2),
        ("history", [DELETION, versioned(RIGHT, lastUpdated="2020-03-01T10:00:00Z")], 1),
    ],
)
def test_the_newest_version_wins(read, kind, entries, n_events):
    files = {
        "a.json": json.dumps({"resourceType": "Bundle", "type": kind, "entry": entries}),
        "b.ndjson": ndjson([PATIENT, OTHER]),
    }
    assert read(files, **YEAR).n_events == n_events


def test_copies_that_differ_in_no_order_say_so(read):
    with pytest.warns(ac.DataWarning, match="share an id but differ.*Remove the older"):
        read({"all.ndjson": ndjson([PATIENT, OTHER, WRONG, RIGHT])}, **YEAR)
    assert read({"all.ndjson": ndjson([PATIENT, OTHER, WRONG])}, **YEAR).n_events == 1


@pytest.mark.parametrize("totals_given", [(2, 2), (2, None), (None, None)])
def test_a_search_with_pages_missing_says_so(read, totals_given):
    first, last = (
        bundle([stay]) | ({"total": total} if total else {})
        for stay, total in zip([STAY, OTHER], totals_given, strict=True)
    )
    first["link"] = [{"relation": "next", "url": "https://a.example/Encounter?page=2"}]
    files = {"people.json": json.dumps(bundle([PATIENT])), "1.json": json.dumps(first)}
    with pytest.warns(ac.DataWarning, match="part of a search: 1 .*Encounters.*save all the pages"):
        read(files, **YEAR)
    assert read(files | {"2.json": json.dumps(last)}, **YEAR).n_events == 2


def conditions(*more):
    stay = encounter("a", 1, "2020-02-01 10:00", "2020-02-03 10:00")
    dated = condition("z", "J18.9", onsetDateTime="2020-06-01", abatementDateTime="2020-06-05")
    return {"all.ndjson": ndjson([PATIENT, stay, dated, *more])}


@pytest.mark.parametrize(
    "end",
    [
        {"abatementAge": {"value": 61}},
        {"abatementRange": {"high": {"value": 61}}},
        {"abatementString": "in the spring"},
    ],
)
def test_an_end_with_no_day_is_vague_and_not_absent(read, end):
    files = conditions(condition(0, "J18.9", onsetDateTime="2020-02-01", **end))
    with pytest.warns(ac.DataWarning, match="'abatement' does not give the day"):
        history = read(files, **YEAR, events="conditions", codes="*")
    assert history.n_events == 2
    assert history.audit["note"][1] == "the end is too vague: the first possible day is used"


def test_a_condition_that_was_over_before_its_encounter_did_not_begin_there(read):
    def ended(day):
        noted = {"encounter": {"reference": "Encounter/a"}, "abatementDateTime": day}
        return read(
            conditions(condition(0, "J18.9", **noted)), **YEAR, events="conditions", codes="*"
        )

    with pytest.warns(ac.DataWarning, match="'onset' does not give the day"):
        assert ended("2020-01-20").n_events == 1
    assert ended("2020-02-01").n_events == 2


@pytest.mark.parametrize(
    "subject",
    [
        lambda k: {"reference": f"Patient?identifier={MRN}|m{k}"},
        lambda k: {"reference": f"Patient?identifier={MRN.replace('/', '%2F')}%7Cm{k}"},
        lambda k: {"reference": f"Patient?identifier=m{k}"},
        lambda k: {"reference": f"Patient?_id={k}"},
        lambda k: {"identifier": {"system": MRN, "value": f"m{k}"}},
        lambda k: {"identifier": {"value": f"m{k}"}},
    ],
)
@pytest.mark.parametrize("as_bundle", [False, True])
def test_a_subject_may_be_named_by_an_identifier(read, subject, as_bundle):
    resources = [
        one | {"subject": subject(one["subject"]["reference"][-1])}
        if "subject" in one
        else one | {"identifier": [{"system": MRN, "value": f"m{one.get('id')}"}]}
        for one in RESOURCES
    ]
    files = (
        {"a.json": json.dumps(bundle(resources))} if as_bundle else {"a.ndjson": ndjson(resources)}
    )
    assert totals(read(files, **YEAR, classes="IMP")) == (3, 3, 765.5)


def test_an_identifier_that_two_patients_share_names_neither(read):
    twins = [PATIENT | {"id": k, "identifier": [{"value": "m"}]} for k in "12"]
    stay = STAY | {"subject": {"identifier": {"value": "m"}}}
    with pytest.raises(ac.DataError, match=r"not in the Patient table.*identifier=m"):
        read({"all.ndjson": ndjson([*twins, stay])}, **YEAR)


def test_an_encounter_may_be_named_by_an_identifier(read):
    stay = STAY | {"identifier": [{"value": "v7"}]}
    noted = condition(0, "J18.9", encounter={"reference": "Encounter?identifier=v7"})
    files = {"all.ndjson": ndjson([PATIENT, stay, OTHER, noted])}
    assert read(files, **YEAR, codes="J18*").n_events == 1
