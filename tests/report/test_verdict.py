"""The sensitivity table, its verdict, and the findings that must not be printed."""

import json
import runpy
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import agcarry as ac
from agcarry._carryover import sensitivity
from agcarry._carryover.verdict import verdict
from agcarry._cli.main import main
from agcarry._fits import fit as fitting

ROOT = Path(__file__).parents[2]
STUDY = runpy.run_path(str(ROOT / "benchmarks/validation/verdicts.py"))
Cell = STUDY["Cell"]


def cohort(name, n, rate_ratio=1.0, seed=1):
    return Cell(name, n, rate_ratio, ()).history(np.random.default_rng(seed))


def text(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    ("name", "n", "ratio", "word", "said"),
    [
        ("gamma", 800, 1, "no evidence", "no clear evidence"),
        ("gamma", 600, 0.4, "lowered", "is lowered for a while"),
        ("heavy_users", 1500, 2, "raised", "is raised for a while"),
        ("heavy_users", 1500, 1, "explained", "lasting differences between people can explain"),
        ("wave", 6000, 1, "explained", "waves that everyone shares can explain"),
        ("drift", 6000, 1, "not specific", "no model can tell those two apart"),
    ],
)
def test_the_verdict_follows_the_truth(name, n, ratio, word, said):
    test = ac.carryover_test(cohort(name, n, ratio), 30)
    assert test.verdict == word
    assert said in text(test)
    table = test.sensitivity
    assert list(table.index) == ["asked", "flexible", "calendar", "drift"]
    # Six intervals of 99% all cover about as often as one of 95%.
    assert abs(table.loc["drift", "coef"] - np.log(ratio)) < 2.576 * table.loc["drift", "se"]
    assert f"{table.loc['drift', 'rate_ratio']:.2f}" in text(test).partition("model rate")[0]
    needed = {"heavy_users": "flexible", "wave": "calendar", "drift": "drift"}
    assert set(table.index[table["p_needed"] < 0.001]) == {needed.get(name)} - {None}


def test_the_first_line_is_the_test_itself():
    test = ac.carryover_test(cohort("gamma", 300, 2), 30, baseline="constant")
    asked, fit = test.sensitivity.loc["asked"], test.fit
    own = test.observed, test.expected, test.z, test.p_value
    own += fit.params_.iloc[0], fit.standard_errors_.iloc[0], fit.hazard_ratios_.iloc[0]
    assert tuple(asked.iloc[:7]) == pytest.approx(own, rel=1e-12)
    assert list(asked.index) == [
        "observed", "expected", "z", "p", "coef", "se", "rate_ratio", "lower", "upper", "p_needed"
    ]  # fmt: skip


def test_bands_that_disagree():
    history = ac.simulate(1000, delta=[10, 40], rate_ratio=[3, 0.4], seed=1)
    test = ac.carryover_test(history, [10, 40])
    assert test.verdict == "changed"
    assert test.sensitivity.loc["drift", "rate_ratio"].tolist() == pytest.approx([3, 0.4], rel=0.25)
    assert "raised 0 to 10 time units after an event, and lowered 10 to 40" in text(test)


def test_a_profiles_table_is_for_its_best_window_and_its_verdict_allows_for_the_search():
    history = cohort("gamma", 600, 2)
    profile = ac.carryover_profile(history, [10, 30, 60])
    alone = ac.carryover_test(history, profile.best_delta)
    pd.testing.assert_frame_equal(profile.sensitivity, alone.sensitivity, rtol=1e-5)
    last = profile.to_dict()["sensitivity"][-1]
    bonferroni = 3 * last["p"] * (1 + 1e-5)  # the two p-values come from separate solves
    assert 1.5 * last["p"] < last["p_overall"] <= bonferroni


def test_the_table_is_worked_out_only_when_read_and_can_be_turned_off(monkeypatch):
    monkeypatch.setattr(sensitivity.Lines, "table", lambda *_: pytest.fail("It was worked out."))
    history = cohort("gamma", 300, 3)
    assert ac.carryover_test(history, 30).p_value < 0.001
    off = ac.carryover_test(history, 30, sensitivity=False)
    assert (off.verdict, off.sensitivity, off.to_dict()["sensitivity"]) == (None, None, None)
    assert text(off).startswith("There is evidence that an event raises")


def test_a_program_that_reads_only_the_p_value_is_warned_once():
    history = cohort("heavy_users", 1000)
    test = ac.carryover_test(history, 30)
    with pytest.warns(ac.StatisticalWarning, match="gamma frailty does not describe"):
        first = test.p_value
    assert test.p_value == first == ac.carryover_test(history, 30, sensitivity=False).p_value
    informed = ac.carryover_test(history, 30)
    assert (informed.verdict, informed.p_value) == ("explained", first)


def test_a_line_that_fails_says_so_and_gives_no_verdict(monkeypatch):
    def maximise(likelihood, *start, **options):
        solution = solve(likelihood, *start, **options)
        return replace(solution, converged=not likelihood.model.frailty.drifts)

    solve = fitting.maximise
    monkeypatch.setattr(fitting, "maximise", maximise)
    test = ac.carryover_test(cohort("gamma", 300, 3), 30)
    with pytest.warns(ac.ConvergenceWarning, match="drift did not converge"):
        assert test.verdict == "no conclusion"
    assert test.sensitivity.loc["drift"].isna().all()
    assert text(test).startswith("No conclusion can be drawn: the drift line")


@pytest.mark.parametrize(
    ("p_values", "want"),
    [
        ((0.5, 0.5, 0.01, 0.01), ("raised", None)),
        ((0.5, 0.5, 0.5, 0.01), ("no evidence", None)),
        ((0.01, 0.01, None, 0.01), ("no conclusion", None)),
        ((0.01, None, 0.01, 0.01), ("raised", None)),
        ((0.5, 0.5, 0.01, 0.5), ("not specific", "drift")),
        ((0.01, 0.01, 0.5, 0.5), ("explained", "calendar")),
        ((0.01, 0.5, 0.5, 0.5), ("explained", "flexible")),
        ((0.01, None, 0.5, 0.5), ("no conclusion", None)),
        ((0.5, 0.5, 0.5, 0.5), ("no evidence", None)),
    ],
)
def test_the_rule(p_values, want):
    lines = zip(("asked", "flexible", "calendar", "drift"), p_values, strict=True)
    rows = [{"line": k, "converged": p is not None, "p_overall": p, "z": 1} for k, p in lines]
    assert verdict(rows, 0.05)[:2] == want


@pytest.mark.parametrize("baseline", ["semiparametric", "constant"])
def test_the_lines_do_not_take_coarse_times_for_carryover(baseline):
    """With an event every few days, whole days bias the model as asked in a modest cohort."""
    history = ac.simulate(
        12_000, rate=0.15, follow_up=40, frailty_variance=1, duration=2, whole_days=True, seed=1
    )
    test = ac.carryover_test(history, 3, baseline=baseline)
    score, _ = sensitivity.Lines(test._specification, test._cohort).scores("flexible")
    assert abs(score.z[0]) < 2.5 < 5 < test.z


@pytest.mark.parametrize("table", [True, False])
class TestNoFinding:
    def check(self, test, table, reason, word="no conclusion"):
        assert test.verdict == (word if table else None)
        assert reason[1:] in test.reason
        assert text(test).startswith("No conclusion can be drawn")
        assert reason in text(test)

    def test_from_one_event(self, table):
        onsets = pd.DataFrame({"id": [*range(12), 0], "onset": [*range(100, 2500, 200), 110]})
        subjects = pd.DataFrame({"id": range(40), "entry": 0, "exit": 3000})
        history = ac.History.from_episodes(onsets, subjects)
        test = ac.carryover_test(history, 30, baseline="constant", sensitivity=table)
        assert test.z > 2
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ac.ConvergenceWarning)
            self.check(test, table, "too few events, with 1 event inside", "too few events")

    def test_from_records_that_were_merged_beforehand(self, table):
        rows = ac.CountingProcessTransformer().fit_transform(
            ac.simulate(400, recovery=30, whole_days=True, seed=1)
        )
        eras = rows.loc[rows["event"] == 1, ["id", "stop"]]
        subjects = pd.DataFrame({"id": range(1, 401), "entry": 0, "exit": 365})
        history = ac.History.from_episodes(eras, subjects, onset_col="stop")
        with pytest.warns(ac.StatisticalWarning, match="shorter than 31.*Set recovery"):
            test = ac.carryover_test(history, 45, sensitivity=table)
        self.check(test, table, "no gap between events is shorter than 31")
        mended = ac.History.from_episodes(eras, subjects, onset_col="stop", recovery=30)
        assert ac.carryover_test(mended, 45).verdict == "no evidence"

    def test_from_a_window_that_outlasts_follow_up(self, table):
        with pytest.warns(ac.StatisticalWarning, match="outlasts everyone's follow-up"):
            test = ac.carryover_test(
                ac.simulate(300, follow_up=2, rate=2, seed=1), sensitivity=table
            )
        self.check(test, table, "the window of 14 outlasts")

    def test_that_a_warning_of_small_strata_contradicts(self, table):
        sites = {"site": lambda rng, size: rng.integers(0, 100, size)}
        history = ac.simulate(400, covariates=sites, seed=1)
        with pytest.warns(ac.StatisticalWarning, match="strata"):
            test = ac.carryover_test(history, 30, strata="site", sensitivity=table)
        self.check(test, table, "so many strata")


@pytest.mark.slow
def test_the_public_export_with_routine_visits(data_dir):
    def run(*more):
        arguments = [str(data_dir / "ehr/synthea"), "--from", "2014-01-01", "--to", "2023-10-01"]
        result = CliRunner().invoke(main, ["analyze", *arguments, *more, "--json"])
        return json.loads(result.stdout)["results"][0], result.stderr

    everything, warned = run()
    assert "routine" in warned
    assert "booked in a series" in everything["reason"]
    assert everything["top_three_share"] > 0.5
    assert run("--classes", "inpatient", "--delta", "30")[0]["verdict"] == "too few events"


def test_the_command_and_the_report(tmp_path):
    arguments = ["analyze", str(ROOT / "datasets/hospital_export"), "--classes", "inpatient"]
    page = tmp_path / "report.html"
    result = CliRunner().invoke(main, [*arguments, "--delta", "30", "--json", "--report", page])
    found = json.loads(result.stdout)["results"][0]
    assert (found["verdict"], len(found["sensitivity"])) == ("raised", 4)
    assert found["finding"].startswith("The risk of another event is raised")
    for part in ("Carryover under each model", "How people differ", "Events by event number"):
        assert part in page.read_text()
    flags = ["--frailty", "flexible", "--calendar", "--drift", "--no-sensitivity", "--json"]
    found = json.loads(CliRunner().invoke(main, [*arguments, *flags]).stdout)["results"][0]
    assert (found["verdict"], found["calendar"], found["fit"]["drift"]) == (None, True, True)


def test_the_study_gets_the_numbers_of_the_public_table():
    found = Cell("together", 300, 1.5, ("z", "coef", "se"))(np.random.default_rng(1))
    last = ac.carryover_test(cohort("together", 300, 1.5), 30).sensitivity.loc["drift"]
    assert found == pytest.approx(last[["z", "coef", "se"]].tolist(), rel=1e-9)


def test_a_short_study_of_false_verdicts():
    table, _ = Cell("together", 300, 1, ("asked", "z")).measure(30)
    assert len(table) == 30
    assert (table["asked"] > 1.96).mean() > 0.6
    assert (table["z"].abs() > 1.96).sum() <= 4
    assert abs(table["z"].mean()) < 0.6


def test_a_parameter_on_its_bound_borrows_the_design_effect_of_carryover():
    history = ac.simulate(150, rate=6 / 365, frailty_variance=1, drift=1 / 30, seed=2)
    rows = ac.CountingProcessTransformer(30).fit_transform(history)
    rows = rows.assign(w=1 + rows["id"] % 3).drop(columns=["carryover", "n_prior"])
    test = ac.carryover_test(rows, 30, weights_col="w", drift=True, sensitivity=False)
    fit = test.fit._estimate
    last = len(fit.here.score) - 1
    assert last not in fit.here.estimated
    assert sensitivity.design_effect(fit, [last]) == sensitivity.design_effect(fit, [0]) > 0


def with_200_events():
    rows = ac.CountingProcessTransformer().fit_transform(ac.simulate(300, seed=1))
    times = np.r_[0, np.sort(np.random.default_rng(1).uniform(0, 365, 200)), 365]
    one = pd.DataFrame(
        {"id": 999, "start": times[:-1], "stop": times[1:], "event": [1] * 200 + [0]}
    )
    return pd.concat([rows[list(one)], one])


@pytest.mark.parametrize(
    "make",
    [
        with_200_events,
        lambda: ac.simulate(100, follow_up=3650, entry=STUDY["ENTRY"], whole_days=True, seed=1),
        lambda: cohort("gamma", 30),
    ],
    ids=["200 events", "ten years", "30 subjects"],
)
def test_extreme_cohorts_get_a_whole_table_and_no_false_verdict(make):
    test = ac.carryover_test(make(), 30)
    assert test.sensitivity["se"].notna().all()
    assert test.verdict in ("no evidence", "explained")
