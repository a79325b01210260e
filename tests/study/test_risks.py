"""Today's risk list, and its calibration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import brier_score_loss, roc_auc_score

import agcarry as ac
from agcarry._study.accuracy import accuracy_table
from tests.study.conftest import EXPORT

TRUTH = {"delta": 14, "rate_ratio": 3, "covariates": {"x": "normal"}, "coefficients": {"x": 0.5}}


@pytest.fixture(scope="module")
def cohort():
    return ac.simulate(3000, **TRUTH, seed=1)


@pytest.fixture(scope="module")
def fit(cohort):
    return ac.AndersenGillFitter().fit(cohort, "x", delta=14)


@pytest.mark.parametrize("kind", [ac.AndersenGillFitter, ac.JointFrailtyFitter, ac.GapTimeFitter])
def test_everyone_followed_on_the_last_day_has_a_chance(kind):
    history = ac.read_ehr(EXPORT, classes="inpatient")
    model, people = kind().fit(history, "age"), history.subjects
    last = people["origin"] + pd.to_timedelta(people["exit"], "D")
    ranked = ac.risk_list(model, history, 30)
    assert set(ranked.index) == set(people.index[(last == last.max()) & ~people["died"]])
    assert len(ranked) + sum(ranked.attrs["left_out"].values()) == history.n_subjects
    assert ranked["probability"].between(0.005, 0.5).all()
    assert ranked["probability"].is_monotonic_decreasing
    assert (ranked["rank"].iloc[0], ranked.attrs["at"]) == (1, last.max())
    plain = model.predict_event_probability(history, 30, at=last.max())
    assert plain["probability"].count() == len(ranked)
    assert "last stretch of follow-up" in plain.attrs["assumptions"][0]
    assert plain["probability"].mean() == pytest.approx(ranked["probability"].mean(), rel=0.1)


def test_chances_past_the_data_are_those_of_the_true_model(cohort, fit):
    """With a gamma frailty of variance 1/2, a rate of 2 a year, and no window open."""
    ranked = ac.risk_list(fit, cohort, 30)
    quiet = ranked[ranked["events"] == 0]
    rate = 2 / 365 * np.exp(0.5 * cohort.subjects["x"][quiet.index])
    truth = 1 - (1 + 30 * rate / (2 + 365 * rate)) ** -2
    assert_allclose(quiet["probability"], truth, rtol=0.15)
    assert quiet["since_last"].isna().all()


def test_the_baseline_continues_at_its_latest_rate_and_not_its_mean():
    history = ac.simulate(3000, shape=2, rate=2 / 365**2, frailty=None, seed=2)
    model = ac.AndersenGillFitter(frailty=None).fit(history)
    chances = model.predict_event_probability(history, 10)["probability"]
    assert_allclose(-np.log1p(-chances) / 10, 4 / 365, rtol=0.12)


def test_those_inside_the_baseline_keep_its_exact_chance(cohort, fit):
    both = fit.predict_event_probability(cohort, 30, at={1: 100, 2: 365})
    alone = fit.predict_event_probability(cohort, 30, at={1: 100})
    assert both.loc[1, "probability"] == alone.loc[1, "probability"]
    assert both.loc[2, "probability"] > 0
    assert len(both.attrs["assumptions"]) == len(alone.attrs["assumptions"]) + 1


def test_a_list_from_a_fit_to_rows_or_a_test_is_the_same(cohort, fit):
    transformer = ac.CountingProcessTransformer(14)
    of_rows = ac.AndersenGillFitter().fit(transformer.fit_transform(cohort), "carryover + x")
    wanted = ac.risk_list(fit, cohort, 30, 200)["probability"]
    test = ac.carryover_test(cohort, 14, "x", sensitivity=False)
    for model, options in ((of_rows, {"transformer": transformer}), (test, {})):
        found = ac.risk_list(model, cohort, 30, 200, **options)["probability"]
        assert_allclose(found[wanted.index], wanted, rtol=1e-5)
    with pytest.raises(ValueError, match="fit it to the History"):
        ac.calibration(of_rows, cohort, 30)


def test_refusals(cohort, fit):
    with pytest.raises(TypeError, match="own history"):
        ac.risk_list(ac.GhoshLinFitter().fit(cohort, "x"), cohort, 30)
    with pytest.raises(ac.DataError, match="Nobody is alive and followed"):
        ac.risk_list(fit, cohort, 30, 400)
    with pytest.raises(ac.DataError, match="shorter horizon"):
        ac.calibration(fit, cohort, 400)
    with pytest.raises(ac.DataError, match="nothing to compare"):
        ac.calibration(fit, cohort, 30, at=400, folds=2)
    with pytest.raises(ValueError, match="folds must"):
        ac.calibration(fit, cohort, 30, folds=1)
    with pytest.warns(ac.StatisticalWarning, match="fit's own subjects"):
        ac.calibration(fit, cohort, 30, at=100, folds=None)


def test_without_censoring_the_table_is_plain_counting(fit):
    new = ac.simulate(2000, **TRUTH, seed=3)
    rows = ac.CountingProcessTransformer(14).fit_transform(new)
    chances, events = [], []
    for at in (100, 200):
        chances.append(ac.risk_list(fit, new, 30, at)["probability"])
        events.append(
            chances[-1].index.isin(rows.query("event == 1 and @at < stop <= @at + 30")["id"])
        )
    chances, events = np.concatenate(chances), np.concatenate(events)
    table = ac.calibration(fit, new, 30, at=[100, 200], folds=None, groups=4)
    quarters = pd.DataFrame({"predicted": chances, "observed": events})
    quarters = quarters.groupby(pd.qcut(chances, 4), observed=True).mean()
    assert_allclose(table[["predicted", "observed"]].iloc[:4], quarters, atol=1e-9)
    assert table.loc["all", "auc"] == pytest.approx(roc_auc_score(events, chances))
    assert table.loc["all", "brier"] == pytest.approx(brier_score_loss(events, chances))
    assert table.loc["4", "captured"] == pytest.approx(table.loc["4", "events"] / events.sum())


def test_a_true_model_is_calibrated_and_another_hospitals_is_not(cohort, fit):
    table = ac.calibration(fit, cohort, 30, folds=2, alpha=0.001)
    assert table["predicted"].between(table["lower"], table["upper"]).all()
    busier = ac.simulate(2000, **TRUTH, rate=4 / 365, seed=4)
    table = ac.calibration(fit, busier, 30, at=0, folds=None)
    assert table.loc["all", "lower"] > 1.4 * table.loc["all", "predicted"]


def test_subjects_are_held_out_so_noise_does_not_discriminate():
    noise = {f"x{k}": "normal" for k in range(40)}
    history = ac.simulate(300, rate=0.6 / 365, frailty=None, covariates=noise, seed=5)
    model = ac.AndersenGillFitter(frailty=None).fit(history, " + ".join(noise))
    with pytest.warns(ac.StatisticalWarning, match="own subjects"):
        seen = ac.calibration(model, history, 90, folds=None)
    unseen = ac.calibration(model, history, 90)
    assert seen.loc["all", "auc_lower"] > 0.55 > unseen.loc["all", "auc"]


def test_death_forestalls_an_event_only_in_the_joint_model():
    history = ac.simulate(1500, death_rate=2 / 365, death_power=0, frailty_variance=1, seed=6)
    # With a unit exponential frailty, the chance of no event by t is 1 / (1 + 2 t), in years.
    t = np.linspace(0, 180 / 365, 10_001)
    truths = 1 - 1 / (1 + 2 * t[-1]), np.trapezoid(2 / (1 + 2 * t) ** 2 * np.exp(-2 * t), t)
    for kind, truth in zip((ac.AndersenGillFitter, ac.JointFrailtyFitter), truths, strict=True):
        whole = ac.calibration(kind().fit(history, delta=None), history, 180, 0, folds=2).iloc[-1]
        assert_allclose(whole[["predicted", "observed"]], truth, atol=0.04)


def test_censored_and_repeated_predictions_have_intervals_that_cover():
    rng, covered = np.random.default_rng(7), []

    def draw(n, censoring):
        rate = np.repeat(rng.gamma(2, 0.25, n), 2)
        time = np.repeat(rng.exponential(size=n), 2) / rate  # each subject counts twice
        seen = np.minimum(rng.exponential(censoring, 2 * n), 1)
        lists = {"chance": -np.expm1(-rate), "length": np.minimum(time, seen), "weight": 1.0}
        lists |= {"event": time <= seen, "ended": time <= seen, "unit": np.arange(2 * n) // 2}
        return pd.DataFrame(lists)

    everyone = draw(200_000, 1e9)
    auc, chance = roc_auc_score(everyone["event"], everyone["chance"]), 1 - 1.25**-2
    for _ in range(150):
        line = accuracy_table(draw(400, 2), 1.0, 2, 1e-9, 0.05).loc["all"]
        covered.append([line.lower < chance < line.upper, line.auc_lower < auc < line.auc_upper])
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.045)


def test_the_readmissions_are_calibrated(data_dir):
    records = ac.read_table(data_dir / "studies" / "readmission.rda")
    history = ac.History.from_intervals(records, start_col="t.start", stop_col="t.stop")
    model = ac.AndersenGillFitter().fit(history, "chemo + sex + dukes", delta=30)
    whole = ac.calibration(model, history, 90).loc["all"]
    assert whole["lower"] < whole["predicted"] < whole["upper"]
    assert whole["auc"] == pytest.approx(0.70, abs=0.01)


def test_a_list_from_a_case_series_says_that_it_is_biased(data_dir, cohort, fit):
    table = ac.read_table(data_dir / "studies" / "condat.txt.gz").rename(columns={"case": "id"})
    children = table.groupby("id", as_index=False)[["sta", "end"]].first()
    columns = {"onset_col": "conv", "entry_col": "sta", "exit_col": "end"}
    with pytest.warns(ac.StatisticalWarning, match="have an event"):
        cases = ac.History.from_episodes(table[["id", "conv"]], children, **columns)
    for kind in (ac.AndersenGillFitter, ac.GapTimeFitter):
        stated = ac.risk_list(kind().fit(cases), cases, 30, 500).attrs["assumptions"]
        assert stated[0].startswith("The records may bias these chances: all but 3 of the 2,201")
    of_a_whole_cohort = ac.risk_list(fit, cohort.subset("events > 0"), 30)
    assert "bias" not in " ".join(of_a_whole_cohort.attrs["assumptions"])
