"""A cohort's subjects, subsets, unit, last stays and Table 1."""

import pickle

import numpy as np
import pandas as pd
import pytest

import agcarry as ac
from tests.study.conftest import ROWS, history_of

PEOPLE = ROWS.groupby("id").last()
PEOPLE["events"] = (ROWS["status"] == 1).groupby(ROWS["id"]).sum()


def test_subjects_are_those_of_the_rows(trial):
    subjects = trial.subjects
    np.testing.assert_allclose(
        subjects[["exit", "events", "age"]], PEOPLE[["stop", "events", "age"]]
    )
    assert subjects["died"].tolist() == (PEOPLE["status"] == 2).tolist()
    assert trial.n_deaths == (ROWS["status"] == 2).sum()


@pytest.mark.parametrize(
    "choice",
    [
        {"where": "site == 'a' and trt == 1"},
        {"where": {"site": "a", "trt": [1]}},
        {"where": ((PEOPLE["site"] == "a") & (PEOPLE["trt"] == 1))[::-1]},
        {"where": (PEOPLE["site"] == "a").to_numpy(), "ids": range(1, 241, 2)},
    ],
)
def test_a_subset_is_the_history_of_those_rows(trial, choice):
    subset, rows = trial.subset(**choice), ROWS.query("site == 'a' and trt == 1")
    columns = ["exit", "died", "events", "time_at_risk", "age"]
    pd.testing.assert_frame_equal(subset.subjects[columns], history_of(rows).subjects[columns])
    assert subset.audit["reason"].str.contains("not in the subset").sum() == len(ROWS) - len(rows)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({}, "Give a condition"),
        ({"where": "agee > 1"}, "The columns are"),
        ({"where": "trt"}, "true or false"),
        ({"where": "age > 99"}, "No subject"),
        ({"ids": [1, 999]}, "lacks 1 id"),
    ],
)
def test_bad_subsets_are_refused(trial, choice, message):
    with pytest.raises(ValueError, match=message):
        trial.subset(**choice)


def test_a_simulated_subset_keeps_its_own_frailties():
    history = ac.simulate(30, seed=1)
    assert history.subset("id > 20").true_frailties.equals(history.true_frailties.loc[21:])


def test_a_unit_names_the_times_and_changes_no_number(trial):
    named = pickle.loads(pickle.dumps(trial.with_unit("years")))
    one, other = (ac.carryover_test(x, 0.25, sensitivity=False) for x in (trial, named))
    assert one.z == other.z
    assert "0.25 years" in str(other)
    with pytest.raises(ValueError, match="dates are counted in days"):
        ac.datasets.load_synthetic_admissions().with_unit("months")


@pytest.mark.filterwarnings("ignore::agcarry.StatisticalWarning")
def test_a_check_of_the_records_speaks_in_the_named_unit():
    history = ac.simulate(800, follow_up=24, rate=0.3, refractory=0.5, seed=1)
    rows = ac.CountingProcessTransformer(1).fit_transform(history)[["id", "start", "stop", "event"]]
    plain = ac.History.from_intervals(rows)
    one, other = (ac.carryover_test(x, 1).reason for x in (plain, plain.with_unit("months")))
    assert "month" in other
    assert other == one.replace("time unit", "month")


def test_table_1_is_what_pandas_counts(trial):
    long = ac.describe(trial.with_unit("years"), "trt", 0.25, layout="long")
    found = long[long["group"] == "trt = 1"].set_index(["characteristic", "level", "statistic"])
    found, own = found["value"].to_dict(), PEOPLE.query("trt == 1")
    rows = ac.CountingProcessTransformer(0.25).fit_transform(trial).query("trt == 1 == carryover")
    rate = "rate per 100 person-years (95% interval)"
    wanted = {
        ("Subjects", "n", "n"): len(own),
        ("age", "mean (SD)", "sd"): own["age"].std(),
        ("age", "median (quartiles)", "q3"): own["age"].quantile(0.75),
        ("site", "b, n (%)", "percent"): 100 * (own["site"] == "b").mean(),
        ("Deaths", "any, n (%)", "n"): (own["status"] == 2).sum(),
        ("Events per subject", "3 or more, n (%)", "n"): (own["events"] >= 3).sum(),
        ("All time at risk", rate, "rate"): 100 * own["events"].sum() / own["stop"].sum(),
        ("Inside the window, 0 to 0.25 years", "events", "n"): rows["event"].sum(),
        ("Outside the window", "person-years", "time"): own["stop"].sum()
        - (rows["stop"] - rows["start"]).sum(),
    }
    assert {key: found[key] for key in wanted} == pytest.approx(wanted)


def test_table_1_counts_missing_values_and_lists_no_names():
    rows = ROWS.assign(
        age=ROWS["age"].mask(ROWS["id"] <= 24), name="name " + ROWS["id"].astype(str)
    )
    table = ac.describe(history_of(rows), covariates=["age", "name"])["All"]
    assert table["age", "missing, n (%)"] == "24 (10.0%)"
    assert table["name"].to_dict() == {"240 other values, n (%)": "240 (100.0%)"}


@pytest.fixture(scope="module")
def stays():
    rng = np.random.default_rng(1)
    episodes = pd.DataFrame({"id": np.repeat(np.arange(80), 4)})
    episodes["onset"] = np.tile([0, 100, 200, 300], 80) + rng.uniform(1, 80, 320)
    episodes["resolved"] = episodes["onset"] + rng.uniform(1, 15, 320)
    episodes["kind"] = rng.choice(["medical", "surgical"], 320)
    episodes = episodes.sample(frac=0.6, random_state=1).sort_values("resolved")
    subjects = pd.DataFrame({"id": range(80), "entry": 0, "exit": 400})
    history = ac.History.from_episodes(episodes, subjects, resolved_col="resolved", type_col="kind")
    return history, episodes


def test_the_last_stay_is_what_a_merge_finds(stays):
    history, episodes = stays
    rows = ac.CountingProcessTransformer(7).fit_transform(history).sort_values("start")
    rows = pd.merge_asof(rows, episodes, left_on="start", right_on="resolved", by="id")
    rows["length"] = (rows["resolved"] - rows["onset"]).fillna(0)
    rows["kind"] = pd.Categorical(rows["kind"].fillna("none"), ["medical", "surgical", "none"])
    ours = ac.AndersenGillFitter(frailty=None).fit(history, "last_length + last_type")
    merged = ac.AndersenGillFitter(frailty=None).fit(rows, "length + kind")
    np.testing.assert_allclose(ours.summary, merged.summary, rtol=1e-6)


def test_the_last_stay_in_gap_times(stays):
    fitted = ac.GapTimeFitter(frailty=None).fit(stays[0], "last_length")
    history, episodes = stays
    lengths = episodes.assign(length=episodes["resolved"] - episodes["onset"])
    measured = history.with_covariates(
        lengths[["id", "resolved", "length"]], time_col="resolved", initial={"length": 0}
    )
    plain = ac.GapTimeFitter(frailty=None).fit(measured, "length")
    np.testing.assert_allclose(fitted.summary, plain.summary, rtol=1e-6)


def test_the_last_type_of_a_gap_is_its_previous_type(stays):
    fits = [ac.GapTimeFitter().fit(stays[0], name) for name in ("last_type", "previous_type")]
    np.testing.assert_array_equal(*(fit.summary for fit in fits))


def test_a_case_series_can_adjust_for_the_last_stay():
    history = ac.simulate(600, duration=5, seed=1).subset("events > 0")
    line = ac.AndersenGillFitter(cases_only=True).fit(history, "last_length").summary.iloc[0]
    assert abs(line["z"]) < 2.5


@pytest.mark.parametrize(("term", "remedy"), [("length", "resolved_col"), ("type", "type_col")])
def test_the_last_stay_needs_its_column(trial, term, remedy):
    with pytest.raises(ac.DataError, match=remedy):
        ac.AndersenGillFitter().fit(trial, f"last_{term}")
