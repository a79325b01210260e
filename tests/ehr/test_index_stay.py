"""Classes of their own for the index stay, and further columns."""

import gzip
import json

import pandas as pd
import pytest

import agcarry as ac

PATIENTS = ["Id,BIRTHDATE,DEATHDATE,GENDER,Race,INCOME,CITY", "a,1950-06-01,,F,asian,10,X"]
PATIENTS += ["b,1960-06-01,,M,black,,Y", "c,1970-06-01,,M,white,30,Z"]
STAYS = [
    "PATIENT,START,STOP,ENCOUNTERCLASS,PAYER,CITY",
    "a,2020-01-01,2020-01-02,emergency,before,",
    "a,2020-02-01,2020-02-05,inpatient,index,",
    "a,2020-02-04,2020-02-10,emergency,transfer,",
    "a,2020-03-01,2020-03-02,emergency,readmission,",
    "a,2020-04-01,2020-04-09,inpatient,planned,",
    "b,2020-05-01,2020-05-03,inpatient,second,",
    "c,2020-01-01,2020-01-02,emergency,never,",
]
UNPLANNED = {"horizon": 100, "classes": "emergency", "index_classes": "inpatient"}


@pytest.fixture
def folder(tmp_path):
    for name, lines in (("patients", PATIENTS), ("encounters", STAYS)):
        (tmp_path / f"{name}.csv").write_text("\n".join(lines))
    return tmp_path


def test_unplanned_readmissions_after_a_planned_stay(folder):
    history = ac.read_ehr(folder, **UNPLANNED, keep=["race", "payer", "INCOME", "patients.city"])
    people = history.subjects
    assert people["origin"].astype(str).to_dict() == {"a": "2020-02-10", "b": "2020-05-03"}
    assert people[["events", "time_at_risk"]].to_numpy().tolist() == [[1, 99], [0, 100]]
    kept = people[["Race", "PAYER", "CITY"]].to_numpy().tolist()
    assert kept == [["asian", "index", "X"], ["black", "second", "Y"]]
    assert (people["INCOME"].iloc[0], people["INCOME"].count()) == (10, 1)
    reasons = history.audit.set_index(["table", "row"])["reason"]
    assert "only as the index stay" in reasons["encounters", 5]
    assert "no discharge in the index classes" in reasons["patients", 3]
    rows = ac.CountingProcessTransformer(7).fit_transform(history)
    assert rows.query("id == 'b'")[["stop", "carryover"]].to_numpy().tolist() == [[7, 1], [100, 0]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": None}, "Give horizon too"),
        ({"index_classes": "inpatent"}, "Did you mean 'inpatient'"),
        ({"keep": "rase"}, "Did you mean 'Race'"),
        ({"keep": "city"}, "'patients.CITY' or 'encounters.CITY'"),
        ({"keep": ["patients.city", "encounters.city"]}, "two columns named"),
        ({"keep": "Id"}, "two columns named"),
        ({"keep": "payer", "horizon": None, "index_classes": None}, "only the index stay's"),
    ],
)
def test_refusals(folder, options, message):
    with pytest.raises(ValueError, match=message):
        ac.read_ehr(folder, start="2020-01-01", end="2020-12-31", **UNPLANNED | options)


def test_mimic_keeps_the_first_admissions_insurance(data_dir):
    folder = data_dir / "ehr" / "mimic-iv-demo"
    people = ac.read_ehr(folder, horizon=365, keep="insurance").subjects
    stays = pd.read_csv(next(folder.rglob("admissions*")), parse_dates=["dischtime"])
    index = stays.merge(people, left_on=["subject_id", "dischtime"], right_on=["id", "origin"])
    assert len(index) == len(people)
    assert index["insurance_x"].tolist() == index["insurance_y"].tolist()


def test_an_omop_concept_is_a_category(data_dir):
    folder = data_dir / "ehr" / "omop-synthea27nj"
    kept = ac.read_ehr(folder, horizon=365, classes=9201, keep="race_concept_id").subjects
    given = pd.read_csv(folder / "PERSON.csv").rename(columns=str.lower).set_index("person_id")
    assert kept["race_concept_id"].dtype == "category"
    assert kept["race_concept_id"].tolist() == given["race_concept_id"][kept.index].tolist()


@pytest.mark.parametrize("name", ["fhir-smart", "fhir-bundles"])
def test_fhir_fields(data_dir, name):
    folder = data_dir / "ehr" / name
    if name == "fhir-smart":
        given = map(json.loads, (folder / "Patient.000.ndjson").read_bytes().splitlines())
    else:
        bundles = (json.loads(gzip.decompress(path.read_bytes())) for path in folder.iterdir())
        given = (entry["resource"] for bundle in bundles for entry in bundle["entry"])
    given = {one["id"]: one for one in given if one["resourceType"] == "Patient"}
    kept = ac.read_ehr(folder, horizon=90, classes="AMB", keep=["ethnicity", "city", "class"])
    for who, line in kept.subjects.iterrows():
        own = next(x for x in given[who]["extension"] if x["url"].endswith("us-core-ethnicity"))
        assert line["ethnicity"] == own["extension"][0]["valueCoding"]["display"]
        assert (line["city"], line["class"]) == (given[who]["address"][0]["city"], "AMB")
