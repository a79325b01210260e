"""Weights, clusters, offsets and counted events in the test, the profile and the curve."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import agcarry as ac
from agcarry._cli.main import main

ROOT = Path(__file__).parents[2]
FROM_R = pd.read_csv(ROOT / "tests/fixtures/robust_score.csv")
CASES = {
    "weights": {"weights_col": "w"},
    "changing_weights": {"weights_col": "weekly"},
    "cluster": {"formula": "strata(site) + cluster(ward)"},
    "offset": {"formula": "offset(log(dose))", "weights_col": "w", "cluster_col": "ward"},
    "covariates": {
        "formula": "trt + age + offset(log(dose))",
        "strata": "site",
        "weights_col": "w",
        "cluster_col": "ward",
    },
}


@pytest.fixture(scope="module")
def whole_trial():
    rows = pd.read_csv(ROOT / "datasets/synthetic_trial.csv")
    ids = rows["id"]
    rows = rows.assign(w=0.5 + ids % 7 / 3, ward=ids % 31, dose=1 + ids % 4, site=ids % 3)
    return rows.assign(weekly=rows["w"] * (1 + rows["start"] // 7 % 2))


@pytest.fixture(scope="module")
def trial(whole_trial):
    return whole_trial.query("id <= 150").drop(columns="weekly")


def copied(rows, times):
    copies = rows.loc[rows.index.repeat(times)]
    return copies.assign(
        id=copies["id"] * 10 + copies.groupby(level=0).cumcount(), one=copies["id"]
    )


@pytest.mark.filterwarnings("ignore:Subjects differ")
@pytest.mark.parametrize("r", [*FROM_R.itertuples()], ids=lambda r: f"{r.case}-{r.ties}")
def test_the_robust_score_test_is_that_of_r(whole_trial, r):
    options = {"frailty": None, "ties": r.ties, "sensitivity": False} | CASES[r.case]
    test = ac.carryover_test(whole_trial, 14, **options)
    found = test.test_statistic, *test.fit.summary.loc["carryover", ["coef", "se(coef)"]]
    assert found == pytest.approx((r.statistic, r.coef, r.se), rel=1e-6)


@pytest.mark.filterwarnings("ignore:The decay cannot follow")
def test_with_a_frailty_a_whole_weight_is_a_cluster_of_copies(trial):
    weighted, copies = {"weights_col": "dose"}, copied(trial, trial["dose"])
    one = ac.carryover_profile(trial, [7, 14, 28], "trt", **weighted)
    other = ac.carryover_profile(copies, [7, 14, 28], "trt + cluster(one)")
    same = one.table.columns.drop(["log_likelihood", "aic"])
    pd.testing.assert_frame_equal(one.table[same], other.table[same], check_dtype=False, rtol=1e-6)
    assert one.p_value == pytest.approx(other.p_value, rel=1e-5)
    assert one.plausible_deltas == other.plausible_deltas

    options = {"shape": "exponential", "baseline": "constant"}
    one = ac.carryover_curve(trial, 60, **options, **weighted)
    other = ac.carryover_curve(copies, 60, **options, cluster_col="one")
    pd.testing.assert_frame_equal(one.table, other.table, rtol=5e-3)  # the ends are interpolated
    assert one.half_life_interval == pytest.approx(other.half_life_interval, rel=1e-3)


def test_the_scale_of_the_weights_changes_no_finding():
    dated = {"entry": ("2020-01-01", "2020-12-31"), "delta": 30, "rate_ratio": 2}
    weights = pd.DataFrame({"w": np.arange(250) % 3 + 1.0}).assign(big=lambda x: 5000 * x["w"])
    history = ac.simulate(250, covariates=weights, seed=1, **dated)
    small, big = (ac.carryover_test(history, 30, weights_col=name) for name in ("w", "big"))
    scaled = small.sensitivity.assign(
        **{k: 5000 * small.sensitivity[k] for k in ("observed", "expected")}
    )
    pd.testing.assert_frame_equal(big.sensitivity, scaled, rtol=1e-5)
    assert big.verdict == small.verdict
    assert small.sensitivity["p"].notna().all()
    assert big.sensitivity["observed"].to_numpy() == pytest.approx(big.observed)


def test_events_that_always_come_in_pairs_are_no_more_evidence():
    rows = ac.CountingProcessTransformer(1e9).fit_transform(ac.simulate(150, seed=2))
    events = rows.query("event == 1")[["id", "stop"]].rename(columns={"stop": "onset"})
    subjects = pd.DataFrame({"id": rows["id"].unique(), "entry": 0.0, "exit": 365.0})
    once = ac.History.from_episodes(events, subjects)
    twice = ac.History.from_episodes(pd.concat([events] * 2), subjects, same_time="count")
    options = {"frailty": None, "sensitivity": False}
    with pytest.warns(ac.StatisticalWarning, match="Subjects differ"):
        one, two = (
            ac.carryover_test(once, 30, "cluster(id)", **options),
            ac.carryover_test(twice, 30, **options),
        )
    assert (two.observed, two.expected, two.z) == pytest.approx(
        (2 * one.observed, 2 * one.expected, one.z)
    )
    assert two.fit.robust_
    with pytest.raises(ValueError, match=r"bootstrap cannot draw.*same_time='count'"):
        ac.carryover_test(twice, 30, n_boot=9)


def test_the_bootstrap_draws_with_the_offset():
    doses = pd.DataFrame({"x": np.arange(150) % 2 * 2.0})
    history = ac.simulate(
        150, covariates=doses, coefficients={"x": 1}, frailty=None, rate=0.002, seed=1
    )
    test = ac.carryover_test(history, 30, "offset(x)", frailty=None, n_boot=39, seed=1, n_jobs=1)
    # Replicates without the offset would have a z far below 0, and make the data look extreme.
    assert test.p_value_bootstrap == pytest.approx(test.p_value, abs=0.25)
    assert test.p_value_bootstrap > 0.1


def test_too_few_clusters_or_events_give_no_verdict(trial):
    with pytest.warns(ac.StatisticalWarning, match="only 4 clusters"):
        text = str(ac.carryover_test(trial, 14, cluster_col="dose"))
    assert text.startswith("No conclusion can be drawn: 4 clusters are too few")

    history = ac.simulate(150, delta=10, rate_ratio=0.1, seed=1)
    with pytest.warns(ac.StatisticalWarning, match="too few for a robust variance"):
        test = ac.carryover_test(history, 10, "cluster(id)", sensitivity=False)
    assert test.observed < 5 < test.expected
    assert str(test).startswith("No conclusion")


def test_weights_that_change_leave_out_the_table_and_say_so(whole_trial):
    with pytest.warns(ac.StatisticalWarning, match="no sensitivity table"):
        test = ac.carryover_test(whole_trial, frailty=None, weights_col="weekly")
    assert test.verdict is None
    assert "inside windows, weighted by weekly, are" in " ".join(str(test).split())
    with pytest.raises(ac.DataError, match="changes within a subject"):
        ac.carryover_test(whole_trial, weights_col="weekly")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights_col": "w", "n_boot": 9}, "bootstrap cannot draw cohorts with weights_col"),
        ({"formula": "cluster(ward)", "n_boot": 9}, "or cluster_col"),
        ({"weights_col": "w", "method": "appendix"}, "no robust variance"),
        ({"delta": [7, 14, 28], "cluster_col": "site"}, "3 terms needs more than 3 clusters"),
        ({"weights_col": "weight"}, "weight"),
    ],
)
def test_refusals(trial, options, message):
    with pytest.raises(ValueError, match=message):
        ac.carryover_test(trial, **options)


def test_the_command_carries_them_everywhere(trial, tmp_path):
    trial.to_csv(tmp_path / "trial.csv", index=False)
    words = "--weights w --cluster ward --formula offset(log(dose)) --curve 60 --json --report"
    words = ["analyze", str(tmp_path / "trial.csv"), *words.split(), str(tmp_path / "page.html")]
    (result,) = json.loads(CliRunner().invoke(main, words, catch_exceptions=False).stdout)[
        "results"
    ]
    test = ac.carryover_test(trial, 14, **CASES["offset"])
    assert result["p_value"] == pytest.approx(test.p_value)
    for part in (result, result["fit"], result["curve"]):
        described = [part[key] for key in ("weights", "cluster", "n_clusters", "offset")]
        assert described == ["w", "ward", 31, ["offset(log(dose))"]]
    assert "clustered by ward (31 clusters)" in (tmp_path / "page.html").read_text(encoding="utf-8")
