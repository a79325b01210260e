"""Encounters chosen by diagnosis, and conditions and procedures as events."""

import pandas as pd
import pytest
from click.testing import CliRunner

import agcarry as ac
from agcarry._cli.main import main
from tests.ehr.exports import (
    PEOPLE,
    YEAR,
    encounter,
    events_of,
    fate,
    fhir,
    mimic3,
    mimic4,
    ndjson,
    omop,
    synthea,
    table,
    totals,
)

ONE = PEOPLE[:1]
ICD10 = "http://hl7.org/fhir/sid/icd-10-cm"
# Four stays of 1, 2, 4 and 8 days, so that the time at risk tells which of them were kept.
VISITS = [(1, f"2020-0{k + 1}-10", f"2020-0{k + 1}-{10 + 2**k}", True) for k in range(4)]
# The stay, the code and its rank
DIAGNOSES = [(0, "I50.9", 1), (1, "J44.1", 1), (1, "I50.23", 2), (2, "J44.1", 1), (2, "E11.9", 2)]


def numbered(text, name):
    header, *lines = text.splitlines()
    return table(f"{name},{header}", enumerate(lines))


def concept(code, system=ICD10):
    return {"coding": [{"system": system, "code": code}]}


def condition(id, code, **more):
    subject = {"subject": {"reference": "Patient/1"}}
    return {"resourceType": "Condition", "id": str(id), "code": concept(code), **subject, **more}


def coded_mimic4(diagnoses=DIAGNOSES):
    files = mimic4(VISITS, ONE)
    files["hosp/admissions.csv"] = numbered(files["hosp/admissions.csv"], "hadm_id")
    rows = [
        (1, k, rank, code.replace(".", ""), (*more, 10)[0]) for k, code, rank, *more in diagnoses
    ]
    header = "subject_id,hadm_id,seq_num,icd_code,icd_version"
    return files | {"hosp/diagnoses_icd.csv": table(header, rows)}


def coded_omop(diagnoses=DIAGNOSES):
    files = omop(VISITS, ONE)
    files["visit_occurrence.csv"] = numbered(files["visit_occurrence.csv"], "visit_occurrence_id")
    header = "person_id,visit_occurrence_id,condition_concept_id,condition_source_value,"
    rows = [(1, k, 4280000 + k, code, 32902 if rank == 1 else 32908) for k, code, rank in diagnoses]
    return files | {"condition_occurrence.csv": table(header + "condition_status_concept_id", rows)}


def coded_synthea():
    files = synthea(VISITS, ONE)
    reasons = {k: code for k, code, rank in DIAGNOSES if rank == 1}
    rows = [(k, *visit[:3], "inpatient", reasons.get(k, "")) for k, visit in enumerate(VISITS)]
    others = [(1, k, code) for k, code, rank in DIAGNOSES if rank > 1]
    return files | {
        "csv/encounters.csv": table("Id,PATIENT,START,STOP,ENCOUNTERCLASS,REASONCODE", rows),
        "csv/conditions.csv": table("PATIENT,ENCOUNTER,CODE", others),
    }


def coded_fhir():
    """Each of the ways in which an Encounter can have a diagnosis."""
    visits = [encounter(k, *visit[:3]) for k, visit in enumerate(VISITS)]
    visits[0]["reasonCode"] = [concept("I50.9")]
    visits[1]["diagnosis"] = [
        {"condition": {"reference": f"Condition/{k}"}, "rank": k} for k in (2, 1)
    ]
    visits[2]["reasonReference"] = [{"reference": "Condition/3"}]
    conditions = [condition(k, DIAGNOSES[k][1]) for k in (1, 2, 3)]
    conditions += [condition(4, "E11.9", encounter={"reference": "Encounter/2"})]
    refuted = {"verificationStatus": concept("refuted"), "encounter": {"reference": "Encounter/3"}}
    conditions += [condition(5, "I50.9", **refuted)]
    return fhir([], ONE, visits) | {"Condition.ndjson": ndjson(conditions)}


@pytest.mark.parametrize("layout", [coded_mimic4, coded_omop, coded_synthea, coded_fhir])
def test_encounters_are_kept_by_diagnosis(write, layout):
    folder = write(layout())
    for options, events, days in (
        ({"codes": "i50*"}, 2, 1 + 2),
        ({"codes": "I50*", "primary": True}, 1, 1),
        ({"codes": "J44.1", "primary": True}, 2, 2 + 4),
        ({"codes": ["I509", "E11.9"]}, 2, 1 + 4),
    ):
        history = ac.read_ehr(folder, **YEAR, **options)
        assert totals(history) == (1, events, 366 - days)
    assert fate(history, 3) == "excluded: no diagnosis among the codes"
    assert "codes found: " in repr(history)
    with pytest.raises(ac.DataError, match=r"No diagnosis has the code 'I50'. A prefix.*J44.?1"):
        ac.read_ehr(folder, **YEAR, codes="I50")


def test_mimic_iii_has_icd9_codes(read):
    files = mimic3(VISITS, ONE)
    files["ADMISSIONS.csv"] = numbered(files["ADMISSIONS.csv"], "HADM_ID")
    rows = [(1, 1, 1, "0389"), (1, 2, 1, "3890")]
    files["DIAGNOSES_ICD.csv"] = table("SUBJECT_ID,HADM_ID,SEQ_NUM,ICD9_CODE", rows)
    assert totals(read(files, **YEAR, codes="038*")) == (1, 1, 364)


def test_a_code_of_two_systems_says_so(read):
    files = coded_mimic4([(0, "E8889", 1, 9), (1, "E8889", 1, 10)])  # a fall; a metabolic disorder
    with pytest.warns(ac.DataWarning, match=r"icd10:E88\* or icd9:E88\*"):
        assert read(files, **YEAR, codes="E88*").n_events == 2
    assert totals(read(files, **YEAR, codes="ICD9:E88*")) == (1, 1, 365)


def test_a_dotted_code_is_no_concept_id(read):
    files = coded_omop([(0, "805.02", 1), (1, "486", 1), (2, "80.502", 1)])
    files["condition_occurrence.csv"] = files["condition_occurrence.csv"].replace(
        "4280001", "80502"
    )
    assert totals(read(files, **YEAR, codes="805.02")) == (1, 1, 365)
    assert totals(read(files, **YEAR, codes="concept:80502")) == (1, 1, 364)


def test_a_prefix_never_matches_a_concept_id(read):
    files = coded_omop([(0, "428.0", 1), (1, "486", 1)])
    assert totals(read(files, **YEAR, codes="428*")) == (1, 1, 365)
    assert totals(read(files, **YEAR, codes=4280001)) == (1, 1, 364)


def test_diagnoses_that_reach_no_encounter_say_so(read):
    with pytest.warns(ac.DataWarning, match="1 of the 3 matching .* no encounter"):
        history = read(coded_omop([*DIAGNOSES, (77, "I50.1", 1)]), **YEAR, codes="I50*")
    assert history.n_events == 2
    assert fate(history, -1) == "unused: belongs to no encounter in the export"
    files = coded_fhir()
    del files["Condition.ndjson"]
    with pytest.warns(ac.DataWarning, match="Diagnoses of 2 Encounters are not among"):
        assert read(files, **YEAR, codes="I50*").n_events == 1


def test_a_diagnosis_belongs_to_every_part_of_a_stay(read):
    whole = encounter("a", 1, "2020-03-01 08:00", "2020-03-01 12:00", reasonCode=[concept("I50.9")])
    part = encounter(
        "b", 1, "2020-03-01 12:00", "2020-03-20 08:00", partOf={"reference": "Encounter/a"}
    )
    assert totals(read(fhir([], ONE, [whole, part]), **YEAR, codes="I50*")) == (1, 1, 366 - 19)


# An illness, another that begins with it, one with no end, and a chronic condition
ILLNESSES = [
    ("2020-02-01", "2020-02-11", "11"),
    ("2020-02-01", "2020-02-05", "22"),
    ("2020-03-01", "", "22"),
    ("2020-01-15", "", "33"),
    ("2020-09-01", "2020-09-03", "11"),
]


def omop_events(events):
    files = omop([], ONE)
    del files["visit_occurrence.csv"]
    name = events[:-1]
    start = "condition_start_date" if name == "condition" else "procedure_date"
    header = f"person_id,{start},{name}_end_date,{name}_concept_id"
    return files | {f"{name}_occurrence.csv": table(header, [(1, *row) for row in ILLNESSES])}


def synthea_events(events):
    rows = [(1, *row) for row in ILLNESSES]
    people = synthea([], ONE)["csv/patients.csv"]
    return {"patients.csv": people, f"{events}.csv": table("PATIENT,START,STOP,CODE", rows)}


def fhir_events(events):
    found = []
    for k, (start, end, code) in enumerate(ILLNESSES):
        times = {"onsetDateTime": start, "abatementDateTime": end or None}
        if events == "procedures":
            times = {
                "resourceType": "Procedure",
                "performedPeriod": {"start": start, "end": end or None},
            }
        found.append(condition(k, code, **times))
    return fhir([], ONE, found)


@pytest.mark.parametrize("layout", [omop_events, synthea_events, fhir_events])
@pytest.mark.parametrize("events", ["conditions", "procedures"])
def test_conditions_and_procedures_are_events(write, layout, events):
    folder, options = write(layout(events)), {**YEAR, "events": events}
    history = ac.read_ehr(folder, **options, codes=[11, 22])
    assert totals(history) == (1, 3, 366 - 12)
    assert history.audit["status"].tolist()[:5] == ["event", "merged", "event", "excluded", "event"]
    assert events_of(history, "22") == 2
    assert totals(ac.read_ehr(folder, **options, codes="*", refractory=20)) == (1, 3, 366 - 27 - 40)
    with pytest.raises(ac.DataError, match=r"Give codes to say which .* commonest codes are .*33"):
        ac.read_ehr(folder, **options)
    with pytest.raises(ac.DataError, match="give events"):
        ac.read_ehr(folder, **YEAR)


def test_a_fhir_condition_is_dated_by_the_best_that_it_has(read):
    later = {"recordedDate": "2020-12-01"}
    found = [
        encounter("a", 1, "2020-02-01", "2020-02-09"),
        condition(1, "J45", onsetPeriod={"start": "2020-01-11", "end": "2020-01-13"}, **later),
        condition(2, "J45", encounter={"reference": "Encounter/a"}, **later),
        condition(3, "J45", recordedDate="2020-03-01"),
        condition(4, "J45", onsetString="in childhood", **later),
        condition(5, "J45", verificationStatus=concept("entered-in-error"), **later),
    ]
    with pytest.warns(ac.DataWarning, match="'onset' does not give the day in 1 record"):
        history = read(fhir([], ONE, found), **YEAR, events="conditions", codes="J45")
    assert history._timeline.episodes.onset.tolist() == [10, 31, 60]


def test_an_illness_that_is_recorded_at_each_visit_says_so(read):
    found = [condition(k, "J45", onsetDateTime=f"2020-03-{1 + 3 * k:02}") for k in range(8)]
    files, options = fhir([], ONE, found), {**YEAR, "events": "conditions", "codes": "J45"}
    with pytest.warns(ac.StatisticalWarning, match="7 of 8 conditions .* Give recovery"):
        assert read(files, **options).n_events == 8
    assert read(files, **options, recovery=14).n_events == 1


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        (mimic4(), {"events": "conditions"}, "cannot be used with MIMIC"),
        (omop(), {"events": "drugs"}, "events must be one of"),
        (omop(), {"events": "conditions", "classes": 9201}, "classes chooses among encounters"),
        (omop(), {"primary": True}, "needs codes"),
        (omop(), {"codes": 428.0}, "text or whole numbers"),
        (omop(), {"codes": "I50*,J44*"}, "single codes"),
        (omop(), {"codes": []}, "at least one"),
        (omop(), {"codes": "I50*"}, "no condition_occurrence table"),
        (mimic4(), {"codes": "I50*"}, "no diagnoses_icd table"),
        (synthea(), {"codes": "I50*"}, "has no diagnoses"),
        (fhir(), {"codes": "I50*"}, "has no diagnoses"),
        (coded_omop([(0, "I50", 2)]), {"codes": "I50", "primary": True}, "no diagnosis as primary"),
    ],
)
def test_refusals(read, files, options, message):
    with pytest.raises(ValueError, match=message):
        read(files, **YEAR, **options)


def test_the_commands_take_events_and_codes(write, tmp_path):
    common = ["--from=2020-01-01", "--to=2020-12-31", "--delta=7", "-o", tmp_path / "rows.csv"]
    for files, words, events in (
        (omop_events("conditions"), ["--events=conditions", "--codes=11, 22"], 3),
        (coded_mimic4(), ["--codes=I50*", "--codes=J44.1", "--primary"], 3),
    ):
        result = CliRunner().invoke(main, map(str, ["expand", write(files), *common, *words]))
        assert result.exit_code == 0, result.output
        assert pd.read_csv(tmp_path / "rows.csv")["event"].sum() == events
