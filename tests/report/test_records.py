"""Records that cannot bear a verdict, the rules that guard it, and what the finding then says."""

import json
import runpy
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import agcarry as ac
from agcarry._cli.main import main
from agcarry._fits.cohort import Cohort
from agcarry._output.verdict_text import finding

FOLDER = Path(__file__).parents[2] / "benchmarks/validation"
sys.path.insert(0, str(FOLDER))
STUDY, REAL = (runpy.run_path(str(FOLDER / name)) for name in ("records.py", "real_studies.py"))
recorded = sys.modules["recorded"]
sys.path.remove(str(FOLDER))


def analysed(name, n=800, seed=1, **options):
    """Return the test of one sample, and all that it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        test = ac.carryover_test(*recorded.DESIGNS[name](n, np.random.default_rng(seed), **options))
        test.to_dict()
    return test, " ".join(str(one.message) for one in caught)


def checks(test):
    return {check["check"]: check["effect"] for check in test.to_dict()["record_checks"]}


def said(test):
    return finding(test.to_dict())


@pytest.mark.parametrize(
    ("name", "check", "words"),
    [
        ("monthly_bills", "spike in the gaps", "Set recovery to 1,"),
        ("second_claims", "spike in the gaps", "within 1 time unit"),
        ("booked_series", "spike in the gaps", "about 21 time units after"),
        ("slipping_series", "spike in the gaps", "booked in a series"),
        ("six_weekly_series", "spike in the gaps", "passes for a lowered"),
        ("first_to_last_event", "exit at an event", "ends at the last event"),
        ("merged_eras", "no short gaps", "Set recovery to 14,"),
        ("next_monday", "coarse dates", "delta=7"),
        ("dated_by_month", "coarse dates", "steps of about 30"),
        ("horizon_past_the_data", "dates with no events", "start and end inside the times"),
        ("missing_quarter", "dates with no events", "from 2021-1"),
        ("frequent_attenders", "least count", "at least 2"),
    ],
)
def test_a_flaw_with_no_cure_gives_no_conclusion(name, check, words):
    test, warned = analysed(name)
    assert (test.verdict, test.attributable) == ("no conclusion", None)
    assert checks(test)[check] == "no conclusion"
    assert words in test.reason
    assert test.reason in warned
    assert said(test).startswith("No conclusion can be drawn")


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("monthly_bills", {"recovery": 1}),
        ("merged_eras", {"recovery": 14}),
        ("no_discharge_dates", {"recovery": 15}),
        ("next_monday", {"window": 14}),
    ],
)
def test_the_remedy_works(name, remedy):
    assert analysed(name)[0].verdict == "no conclusion"
    test, warned = analysed(name, **remedy)
    assert (test.reason, warned) == (None, "")
    assert test.verdict not in ("raised", "lowered")


@pytest.mark.parametrize(
    ("name", "check"), [("cases_only", "case series"), ("first_four", "most events")]
)
def test_a_flaw_with_a_cure_is_allowed_for(name, check):
    test, warned = analysed(name, 1500)
    assert checks(test) == {check: "allowed for"}
    assert (test.verdict, bool(warned)) == ("no evidence", True)


def test_ending_at_the_last_count_restores_a_treatment_effect():
    trial = {"covariates": {"trt": "binary"}, "coefficients": {"trt": -0.4}}
    history = ac.simulate(4000, rate=3 / 365, frailty_variance=1, **trial, seed=1)
    rows = ac.CountingProcessTransformer().fit_transform(history)[
        ["id", "start", "stop", "event", "trt", "n_prior"]
    ]
    with pytest.warns(ac.StatisticalWarning, match="have 4 events and stay at risk"):
        capped = ac.History.from_intervals(rows.eval("event = event * (n_prior < 4)").iloc[:, :5])
    test = ac.carryover_test(capped, 30, "trt")
    assert test.fit.params_["trt"] > -0.3
    assert test.fits["drift"].params_["trt"] == pytest.approx(-0.4, abs=0.08)
    ended = ac.History.from_intervals(rows.query("n_prior < 4").iloc[:, :5])  # with no warning
    mended = ac.carryover_test(ended, 30, "trt").fits["flexible"]
    assert mended.params_["trt"] == pytest.approx(test.fits["flexible"].params_["trt"], abs=1e-4)


def test_every_layout_is_checked_alike_and_takes_the_remedy():
    episodes, subjects = recorded.drawn(600, np.random.default_rng(1), recovery=20)
    events = episodes.assign(time=episodes["onset"], event=1)[["id", "time", "event"]]
    ends = subjects.assign(time=366.0, event=0)[["id", "time", "event"]]
    events = pd.concat([events, ends]).sort_values(["id", "time"], ignore_index=True)
    rows = events.assign(start=events.groupby("id")["time"].shift(fill_value=0.0))
    for build in (
        partial(ac.History.from_episodes, episodes[["id", "onset"]], subjects),
        partial(ac.History.from_events, events),
        partial(ac.History.from_intervals, rows, stop_col="time"),
        partial(ac.History.from_gaps, rows.eval("gap = time - start")[["id", "gap", "event"]]),
    ):
        with pytest.warns(ac.StatisticalWarning, match="shorter than 21.*Set recovery to 20"):
            ac.AndersenGillFitter().fit(build(), delta=30)
        assert ac.carryover_test(build(recovery=20), 30).verdict == "no evidence"


def test_a_cluster_finds_what_one_process_does():
    dd = pytest.importorskip("dask.dataframe")
    episodes, subjects = recorded.drawn(900, np.random.default_rng(1), recovery=10)
    subjects = subjects[subjects["id"].isin(episodes["id"])]
    with pytest.warns(ac.StatisticalWarning):  # noqa: PT031
        whole = ac.carryover_test(ac.History.from_episodes(episodes, subjects), 30).to_dict()
        parts = ac.DaskHistory.from_episodes(dd.from_pandas(episodes, npartitions=3), subjects)
        spread = ac.carryover_test(parts, 30).to_dict()
    assert len(whole["record_checks"]) == 2
    assert spread["record_checks"] == whole["record_checks"]
    assert spread["sensitivity"][1]["coef"] == pytest.approx(
        whole["sensitivity"][1]["coef"], abs=1e-4
    )


def test_counts_by_month_and_unrecorded_moves_give_no_false_verdict():
    test, warned = analysed("monthly_counts", 300)
    assert (test.verdict, warned) == ("no evidence", "")
    assert test.sensitivity.loc["drift", "rate_ratio"] == pytest.approx(1, abs=0.1)
    assert analysed("unrecorded_moves", 3000)[0].verdict == "not specific"


def test_a_true_effect_is_not_taken_for_a_flaw():
    for ratio, word in ((0.4, "lowered"), (6, "raised")):
        history = ac.simulate(1000, delta=30, rate_ratio=ratio, whole_days=True, seed=1)
        test = ac.carryover_test(history, 30)
        assert (test.verdict, checks(test)) == (word, {})


def test_a_large_clean_cohort_has_no_flaw():
    history = STUDY["clean"]("together", 50_000, 1.5, np.random.default_rng(1))[0]
    model = ac.carryover_test(history, 30, sensitivity=False)._specification.model
    cohort = Cohort.of(history._timeline)
    assert [*cohort.follow_up_flaws, *cohort.window_flaws(model)] == []


def test_events_on_mondays_make_no_waves():
    test, _ = analysed("next_monday", 2000, window=14)
    assert not [name for name in test.fits["drift"].params_.index if "wave" in name]


def test_a_short_study_of_false_verdicts():
    name = "no_discharge_dates"
    found = STUDY["measure"](
        name, 600, partial(STUDY["verdict"], partial(recorded.DESIGNS[name], 600)), 12
    )
    assert found["alone"].sum() >= 5
    assert found["raised"].sum() + found["lowered"].sum() <= 1


class TestLaterLags:
    def test_a_season_of_each_subject_is_not_specific(self):
        test, _ = analysed("own_season", 1500)
        assert test.sensitivity.loc["drift", "lower"] > 1.15
        assert test.verdict == "not specific"
        assert "what the trend of the later windows predicts" in said(test)

    @pytest.mark.parametrize("windows", [30, [10, 30]])
    def test_an_excess_that_outlasts_the_window_is_named(self, windows):
        history = ac.simulate(3000, delta=90, rate_ratio=2, whole_days=True, seed=1)
        test = ac.carryover_test(history, windows)
        assert test.verdict == "not specific"
        assert "The excess outlasts the window" in said(test)

    def test_a_fading_effect_stands_above_the_trend(self):
        fading = {"delta": [30, 60, 90], "rate_ratio": [3, 1.7, 1.3], "rate": 1 / 365}
        result = ac.carryover_profile(ac.simulate(6000, **fading, seed=1), [15, 30]).to_dict()
        assert (result["verdict"], result["later_lags"]["p"] < 0.01) == ("raised", True)
        # The line through log(1.7, 1.3, 1, 1) reaches 0.53 + 0.13 at the first window.
        above = result["later_lags"]["above_trend"]
        assert above["lower"] < 3 / (1.7 * 1.3**0.5) < above["upper"]


class TestIndexEvents:
    def test_a_raised_first_window_leads(self):
        test, warned = analysed("index_discharge", 500, rate_ratio=5)
        first, last = test.first_window, test.sensitivity.loc["drift"]
        assert (test.verdict, warned) == ("raised", "")
        assert first["lower"] < 5 < first["upper"]
        assert last["lower"] < 1 < last["upper"]
        assert last["observed"] == test.observed - first["observed"]
        assert said(test).startswith("The risk of another event is raised after the index event")
        assert "need no such assumption" in said(test)

    @pytest.mark.parametrize(
        "name", ["index_discharge", "half_by_discharge", "horizon_on_one_clock"]
    )
    def test_entering_by_an_event_does_not_pass_for_carryover(self, name):
        test, _ = analysed(name, 2500)
        assert test.verdict not in ("raised", "lowered")
        assert test.first_window["lower"] < 1.05 > 0.95 < test.first_window["upper"]

    def test_mimic(self, data_dir):
        test = ac.carryover_test(ac.read_ehr(data_dir / "ehr/mimic-iv-demo", horizon=365), 30)
        assert (test.observed, test.first_window["observed"]) == (27, 17)
        assert test.verdict != "no evidence"


class TestRealStudies:
    @pytest.mark.parametrize(
        ("name", "window", "word", "words"),
        [
            ("readmission", 30, "raised", "About 82 of the 118 events"),
            ("hf_action", 0.5, "explained", "can pull a ratio down too far"),
            ("staph", 60, "no conclusion", "shorter than 40"),
            ("convulsions", 30, "no evidence", "conditional on having at least one"),
            ("asthma", 28, "not specific", "outlasts the window"),
        ],
    )
    @pytest.mark.filterwarnings("ignore::agcarry.StatisticalWarning")
    def test_verdicts(self, data_dir, name, window, word, words):
        test = ac.carryover_test(REAL["STUDIES"][name].read(data_dir), window)
        assert test.verdict == word
        assert words in said(test)
        assert all(line["converged"] for line in test.to_dict()["sensitivity"])

    def test_a_default_window_or_a_duration_is_questioned(self, data_dir):
        history = REAL["hf_action"](data_dir)
        with pytest.warns(ac.StatisticalWarning, match="default of 30 in the unit of the times"):
            ac.JointFrailtyFitter().fit(history)
        with pytest.warns(ac.StatisticalWarning, match="delta is a duration"):
            ac.AndersenGillFitter().fit(history, delta=pd.Timedelta(30, "D"))
        flags = ["--id", "patid", "--time", "time", "--event", "status", "--event-values", "2"]
        path = str(data_dir / "studies/hfaction_cpx9.rda")
        result = CliRunner().invoke(main, ["fit", path, *flags, "--death-values", "1"])
        assert "default of 14" in result.stderr
        assert "Give --delta" in result.stderr
        assert "within 14 time units" in result.stdout


@pytest.mark.parametrize("windows", [30, [10, 30]])
@pytest.mark.parametrize("table", [True, False])
def test_attributable_events_follow_from_the_ratios(windows, table):
    history = ac.simulate(500, delta=30, rate_ratio=3, seed=1)
    test = ac.carryover_test(history, windows, sensitivity=table)
    ratios = list(test.fits.values())[-1].hazard_ratios_.to_numpy()
    events = np.sum(np.asarray(test.observed) * (1 - 1 / ratios))
    due = test.attributable
    assert due[["events", "share"]].tolist() == pytest.approx([events, events / history.n_events])
    assert due["lower"] < np.sum(test.observed) * 2 / 3 < due["upper"]
    assert f"About {events:.0f} of the" in said(test)
    assert "expect" not in said(test)


def test_a_short_study_of_the_attributable_events_interval():
    found = STUDY["measure"]("gamma", 3, partial(STUDY["attributable"], "gamma", 3), 8)
    assert found["covered"].sum() >= 7


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore::agcarry.ConvergenceWarning")
def test_intervals_and_p_values_agree(seed):
    rare = ac.simulate(
        4000, rate=0.025 / 365, frailty_variance=2, delta=30, rate_ratio=8, seed=seed
    )
    bands = ac.simulate(300, delta=[7, 30], rate_ratio=[6, 1.8], seed=seed)
    for test in (ac.carryover_test(rare, 30), ac.carryover_test(bands, [7, 30])):
        lines = test.sensitivity.query("line != 'asked'").dropna(subset="lower")
        assert ((lines["p"] < 0.05) == ((lines["lower"] > 1) | (lines["upper"] < 1))).all()


def test_whole_days_on_a_clock_of_age_give_the_curve_of_days():
    rows = ac.CountingProcessTransformer().fit_transform(ac.simulate(3000, whole_days=True, seed=1))
    age = np.random.default_rng(1).uniform(40, 80, 3001)[rows["id"]]
    years = rows[["id", "event"]].assign(**{k: age + rows[k] / 365.25 for k in ("start", "stop")})
    in_years, in_days = (
        ac.carryover_curve(data, time, baseline="constant")
        for data, time in ((years, 90 / 365.25), (rows[years.columns], 90))
    )
    assert in_years.p_value == pytest.approx(in_days.p_value, abs=0.05)
    assert ac.carryover_curve(years, 90 / 365.25).p_value > 0.01


def test_the_command_spells_the_remedy_as_a_flag(tmp_path):
    episodes, subjects = recorded.drawn(500, np.random.default_rng(1), recovery=20)
    episodes[["id", "onset"]].to_csv(tmp_path / "stays.csv", index=False)
    subjects.to_csv(tmp_path / "people.csv", index=False)
    command = ["analyze", str(tmp_path / "stays.csv"), "--subjects", str(tmp_path / "people.csv")]

    def run(*more):
        done = CliRunner().invoke(main, [*command, "--delta", "30", "--json", *more])
        return json.loads(done.stdout)["results"][0]

    result = run("--report", tmp_path / "page.html")
    assert "Set --recovery to 20" in result["reason"]
    assert "Set --recovery to 20" in result["finding"]
    assert "Failed check" in (tmp_path / "page.html").read_text()
    assert run("--recovery", "20")["verdict"] == "no evidence"
