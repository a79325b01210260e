import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import agcarry as ac
from tests.checks.cohorts import TRANSFORMER, cohort, fit_of, rows_of

AVERAGE = {"carryover": 0, "trt": 0, "x": 0}


def rate_of(fit):
    return fit.baseline_parameters_["estimate"].to_numpy()


def history_of(stays, people, **options):
    stays = pd.DataFrame(stays, columns=["id", "onset", "resolved"])
    people = pd.DataFrame({"entry": 0, "trt": 0, "x": 0.0, **people})
    return ac.History.from_episodes(stays, people, resolved_col="resolved", **options)


def counts_with_variance_half():
    """Subjects followed for equal times, whose fit has frailty variance 0.5 and mean count 1."""
    counts = np.repeat(np.arange(7), [4444, 2963, 1481, 658, 274, 110, 70])
    counts[-70:] += np.repeat([0, 1, 2, 3], [43, 16, 6, 5])
    ids = np.arange(len(counts))
    events = pd.DataFrame({"id": ids.repeat(counts)})
    events["onset"] = events.groupby("id").cumcount() + 1.0
    return ac.History.from_episodes(events, pd.DataFrame({"id": ids, "entry": 0, "exit": 100}))


@pytest.mark.filterwarnings("ignore:Follow-up begins just:agcarry.StatisticalWarning")
def test_case_26():
    history = counts_with_variance_half()
    fit = ac.AndersenGillFitter(baseline="constant").fit(rows_of(history), "")
    assert fit.frailty_variance_ == pytest.approx(0.5, abs=0.005)
    three = pd.DataFrame({"id": [4444 + 2963 + 1481]})
    known = fit.predict_cumulative_hazard(three, times=100, id_col="id").iloc[0, 0]
    new = fit.predict_cumulative_hazard(times=100).iloc[0, 0]
    assert (known, new) == pytest.approx((5 / 3, 1), abs=0.005)
    assert fit.frailties_[three["id"]].item() == pytest.approx(known / new)
    assert fit.predict_cumulative_hazard(times=100, frailty=1).iloc[0, 0] == pytest.approx(new)
    later, at_entry = (fit.predict_event_probability(history, 100, at=t) for t in (None, 0))
    assert later.loc[three["id"], "frailty"].item() == pytest.approx(known / new)
    assert (at_entry["frailty"] == 1).all()
    # Gamma(shape 5, rate 3) and Gamma(2, 2), with one more event expected.
    assert later.loc[three["id"], "probability"].item() == pytest.approx(1 - 0.75**5, abs=0.002)
    assert_allclose(at_entry["probability"], 1 - (2 / 3) ** 2, atol=0.002)


@pytest.mark.parametrize("frailty", ["gamma", "lognormal", None])
def test_chance_against_integration_by_hand(frailty):
    fit = fit_of(cohort(), frailty=frailty, baseline="constant")
    (rate,), boost, phi = rate_of(fit), fit.hazard_ratios_["carryover"], fit.frailty_variance_
    stays = [("open", 90, 95), ("away", 98, 110), ("index", -5, 2), ("long", 99, 200)]
    stays += [("twice", 10, 12), ("twice", 20, 20), ("twice", 105, 107), ("now", 100, 100)]
    names = ["open", "away", "index", "long", "twice", "now", "none"]
    history = history_of(stays, {"id": names, "exit": 120})
    table = fit.predict_event_probability(history, 30, at=100, transformer=TRANSFORMER)
    # Events so far; then days outside and inside windows, up to day 100 and in the next 30.
    by_hand = {
        "open": (1, 90, 5, 21, 9),
        "away": (1, 98, 0, 6, 14),
        "index": (0, 84, 14, 30, 0),
        "long": (1, 99, 0, 0, 0),
        "twice": (2, 76, 22, 30, 0),
        "now": (1, 100, 0, 16, 14),
        "none": (0, 100, 0, 30, 0),
    }
    for name, (n, out, inside, out_ahead, inside_ahead) in by_hand.items():
        r, ahead = rate * (out + boost * inside), rate * (out_ahead + boost * inside_ahead)
        chance = 1 - laplace(frailty, phi, n, r + ahead) / laplace(frailty, phi, n, r)
        mean = laplace(frailty, phi, n + 1, r) / laplace(frailty, phi, n, r)
        expected = [n, r, mean, out_ahead + inside_ahead, chance]
        assert_allclose(table.loc[name, "events":].astype(float), expected, 1e-6, err_msg=name)
    assert set(table.index[table["status"] == "out of risk"]) == {"away", "long"}


def laplace(frailty, phi, n, r):
    if frailty is None:
        return np.exp(-r)
    s = np.log1p(phi)
    law = stats.gamma(1 / phi, scale=phi)
    law = stats.lognorm(np.sqrt(s), scale=np.exp(-s / 2)) if frailty == "lognormal" else law
    u = np.linspace(-40, 8, 4001)
    return integrate.trapezoid(np.exp((n + 1) * u - r * np.exp(u)) * law.pdf(np.exp(u)), u)


@pytest.mark.parametrize("frailty", ["gamma", "lognormal"])
def test_curves_average_over_the_frailty(frailty):
    fit = fit_of(cohort(), frailty=frailty, baseline="constant")
    (rate,), phi, times = rate_of(fit), fit.frailty_variance_, np.array([0, 30, 2000])
    for after in (None, 100):
        r = rate * (after or 0)
        curve = fit.predict_survival_function(AVERAGE, times=times, conditional_after=after)[0]
        truth = [
            laplace(frailty, phi, 0, r + rate * t) / laplace(frailty, phi, 0, r) for t in times
        ]
        assert_allclose(curve, truth, rtol=1e-6)
    assert_allclose(fit.predict_cumulative_hazard(AVERAGE, times=times)[0], rate * times)
    assert_allclose(
        fit.predict_survival_function(AVERAGE, times=times, frailty=2)[0], np.exp(-2 * rate * times)
    )


def test_a_known_subjects_curve_gives_their_chance():
    history, rows = cohort(), rows_of(cohort())
    fit = fit_of(history, "trt + x", baseline="power_law")
    chances = fit.predict_event_probability(history, 30).query("status == 'at risk'")
    people = rows.groupby("id", as_index=False).last().set_index("id", drop=False)
    curves = fit.predict_survival_function(people, times=30, conditional_after=365, id_col="id")
    assert_allclose(1 - curves.iloc[0][chances.index], chances["probability"])


@pytest.mark.parametrize("model", ["rows", "gaps"])
def test_chances_are_calibrated_on_new_subjects(model):
    train, new = (cohort(n, seed=n, rate_ratio=3, duration=8) for n in (3000, 12000))
    if model == "rows":
        table = fit_of(train).predict_event_probability(new, 30, at=200, transformer=TRANSFORMER)
    else:
        fit = ac.GapTimeFitter(baseline=[14], pool_from=2).fit(train, "trt + x")
        table = fit.predict_event_probability(new, 30, at=200)
    events = rows_of(new).query("event == 1 and 200 < stop <= 230")
    table["happened"] = table.index.isin(events["id"])
    for by in (pd.qcut(table["probability"], 5), "status"):
        means = table.groupby(by, observed=True)[["probability", "happened"]].mean()
        assert_allclose(means["probability"], means["happened"], atol=0.03)
    assert np.ptp(table["probability"]) > 0.5


def test_nothing_later_is_used_and_everyone_gets_a_line():
    fit = fit_of(cohort())
    people = {"id": [1, 2, 3, 4, 5], "exit": [300, 50, 100, 300, 300], "died": [0, 0, 1, 0, 0]}
    history = history_of(
        [(1, 40, 42), (4, 40, 42), (4, 101, 130)],
        people | {"entry": [0, 0, 0, 0, 150]},
        death_col="died",
    ).with_covariates(pd.DataFrame({"id": [4], "time": 110, "x": 9.0}))
    table = fit.predict_event_probability(history, 30, at=100, transformer=TRANSFORMER)
    assert table["status"].tolist() == [
        "at risk",
        "not followed",
        "dead",
        "at risk",
        "not followed",
    ]
    assert table["probability"].isna().tolist() == [False, True, True, False, True]
    assert table.loc[1].equals(table.loc[4])
    table = fit.predict_event_probability(history, 30, at={4: 110}, transformer=TRANSFORMER)
    assert table["time_at_risk"].dropna().to_dict() == {4: 10}
    nobody = fit.predict_event_probability(history, 30, at=900, transformer=TRANSFORMER)
    assert nobody["probability"].isna().all()


def test_a_date_falls_on_each_subjects_own_clock():
    stays = [(1, "2020-03-01", "2020-03-05")]
    people = {"id": [1, 2], "entry": ["2020-01-01", "2020-03-01"], "exit": "2020-12-31"}
    history, fit = history_of(stays, people), fit_of(cohort())
    by_date, by_day = (
        fit.predict_event_probability(history, 30, at=at, transformer=TRANSFORMER)
        for at in ("2020-03-11", pd.Series({1: 70, 2: 10}))
    )
    pd.testing.assert_frame_equal(by_date, by_day)


def test_windows_by_type_and_an_outcome():
    history = ac.datasets.load_synthetic_admissions()
    transformer = ac.CountingProcessTransformer(30, by_type=True, outcome="cardiac")
    with pytest.warns(ac.StatisticalWarning, match="Events of the other types"):
        fit = ac.AndersenGillFitter(baseline="constant").fit(
            transformer.fit_transform(history), "carryover_infection + carryover_cardiac"
        )
    table = fit.predict_event_probability(history, 10, transformer=transformer)
    assert_allclose(table.loc[fit.frailties_.index, "frailty"], fit.frailties_)
    one = pd.DataFrame({"id": [1], "onset": 50, "type": "infection", "entry": 0, "exit": 55})
    new = ac.History.from_episodes(one, one[["id", "entry", "exit"]], type_col="type")
    line = fit.predict_event_probability(new, 10, transformer=transformer).iloc[0]
    boost = fit.hazard_ratios_["carryover_infection"]
    assert (line["events"], line["expected"]) == pytest.approx(
        (0, rate_of(fit)[0] * (50 + 5 * boost))
    )


def test_gap_predictions_use_the_gap_number_and_the_previous_gap():
    options = {"frailty": None, "baseline": "constant", "pool_from": 3}
    fit = ac.GapTimeFitter(**options).fit(cohort(), "log_previous_gap")
    rates, power = rate_of(fit), fit.params_.item()
    gaps = pd.DataFrame({"id": [1, 2, 2, 3, 3, 3], "gap": [9, 40, 5, 10, 20, 30]})
    gaps = gaps.assign(event=[0, 1, 0, 1, 1, 1], order=[1, 1, 2, 1, 2, 3])
    table = fit.predict_event_probability(ac.History.from_gaps(gaps, order_col="order"), 7)
    by_hand = np.exp(-7 * rates * np.array([1, 40, 30]) ** power)
    assert_allclose(table["probability"], 1 - by_hand)
    lines = {"gap_number": [1, 2, 4], "previous_gap": [np.nan, 40, 30]}
    assert_allclose(fit.predict_survival_function(lines, times=7).iloc[0], by_hand)


def test_gap_predictions_use_the_previous_type():
    history = ac.datasets.load_synthetic_admissions()
    fit = ac.GapTimeFitter(baseline="constant", pool_from=2).fit(history, "previous_type")
    table = fit.predict_event_probability(history, 30)
    assert_allclose(table.loc[fit.frailties_.index, "frailty"], fit.frailties_)
    lines = {"gap_number": [1, 2, 2], "previous_type": [None, "cardiac", "infection"]}
    first, later = rate_of(fit)
    by_hand = [first, later, later * fit.hazard_ratios_.item()]
    assert_allclose(fit.predict_cumulative_hazard(lines, times=1).iloc[0], by_hand)


def test_a_free_baseline_predicts_nothing_far_past_its_data():
    history = cohort()
    for options in ({}, {"baseline": (100, 380)}):
        fit = fit_of(history, **options)
        curve = fit.predict_survival_function(AVERAGE, times=[365, 390])[0]
        assert curve.isna().tolist() == [False, True]
        with pytest.warns(ac.StatisticalWarning, match="horizon runs far past"):
            table = fit.predict_event_probability(history, 380, transformer=TRANSFORMER)
        unknown = table["status"] == "beyond the baseline"
        assert unknown.mean() > 0.9
        assert table["probability"].isna().equals(unknown)


def test_a_history_from_before_the_baseline_gets_no_chance():
    history = history_of([], {"id": [1, 2], "entry": [-50, 0], "exit": 100})
    with pytest.warns(ac.StatisticalWarning, match=r"1 subject \(ids 1\)"):
        table = fit_of(cohort()).predict_event_probability(history, 7, transformer=TRANSFORMER)
    assert table["status"].tolist() == ["beyond the baseline", "at risk"]


def test_the_fit_of_a_test_or_profile_knows_its_windows():
    history, formula = cohort(), "trt + x"
    profile = ac.carryover_profile(history, [2, 14, 90], formula=formula)
    assert profile.best_delta == 14
    expected = fit_of(history).predict_event_probability(
        history, 30, at=200, transformer=TRANSFORMER
    )
    for fit in (ac.carryover_test(history, 14, formula=formula).fit, profile.fit):
        table = fit.predict_event_probability(history, 30, at=200)
        pd.testing.assert_frame_equal(table, expected)
        pd.testing.assert_frame_equal(
            fit.check_event_counts(history), fit_of(history).check_event_counts(rows_of(history))
        )


def test_refusals():
    history = cohort()
    fit, chance = fit_of(history), {"transformer": TRANSFORMER}
    for call, message in [
        (lambda: fit.predict_event_probability(history, 30), "Pass transformer="),
        (lambda: fit.predict_event_probability(history, 0, **chance), "horizon"),
        (lambda: fit.predict_event_probability(history, 7, at={0: 5}, **chance), "not in the"),
        (lambda: fit.predict_event_probability(history, 7, at="2020-01-31", **chance), "a date"),
        (lambda: fit.predict_event_probability(history, 7, at=np.nan, **chance), "missing"),
        (lambda: fit.predict_survival_function({"trt": 1}), "no column 'carryover'"),
        (lambda: fit.predict_survival_function(AVERAGE | {"id": 0}, id_col="id"), "not in the fit"),
        (lambda: fit.predict_survival_function(AVERAGE, id_col="id", frailty=1), "not both"),
        (lambda: fit.predict_survival_function(AVERAGE, frailty=0), "positive"),
        (lambda: fit.predict_survival_function(AVERAGE, times=[np.nan]), "finite"),
        (lambda: fit.predict_survival_function(AVERAGE, conditional_after=[1, 2]), "each line"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
