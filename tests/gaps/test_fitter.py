import numpy as np
import pandas as pd
import pytest

import agcarry as ac
from agcarry._arrays.gaps import gap_covariates, gap_rows
from agcarry.datasets import _shunts as truth
from tests.gaps.trials import from_r, shunts, trial

CUTS = {"cgd": [60], "bladder": [6]}
# Each model of the R script: the fitter's options, the formula and the fit's options.
MODELS = {
    "shared": ({}, "trt + x", {}),
    "separate": ({}, "trt + x", {"separate": "trt"}),
    "previous": ({}, "trt + x + log_previous_gap", {}),
    "frailty1": ({"frailty": "gamma", "pool_from": 1}, "trt + x", {}),
    "frailty2": ({"frailty": "gamma", "pool_from": 2}, "trt + x", {}),
    "weibull": ({"baseline": "weibull", "pool_from": 1}, "trt + x", {}),
    "piecewise": ({}, "trt + x", {}),
}
FITS = dict(list(from_r("fits").fillna({"ties": "breslow"}).groupby(["data", "model", "ties"])))


@pytest.mark.parametrize(("name", "model", "ties"), FITS)
def test_agrees_with_r(name, model, ties):
    expected = FITS[name, model, ties]
    own, formula, options = MODELS[model]
    own = {"frailty": None, "pool_from": 3, "ties": ties, **own}
    fitter = ac.GapTimeFitter(**own, **({"baseline": CUTS[name]} if model == "piecewise" else {}))
    fit = fitter.fit(trial(name), formula, robust=False, **options)
    np.testing.assert_allclose(fit.params_, expected["coef"], atol=1e-6)
    assert fit.log_likelihood_ == pytest.approx(expected["loglik"].iloc[0], abs=1e-6)
    if own["frailty"]:
        assert fit.frailty_variance_ == pytest.approx(expected["phi"].iloc[0], abs=1e-5)
        return
    np.testing.assert_allclose(fit.standard_errors_, expected["se"], rtol=1e-6)
    if model != "piecewise":
        clustered = fitter.fit(trial(name), formula, **options)
        np.testing.assert_allclose(clustered.standard_errors_, expected["robust_se"], rtol=1e-6)


def test_the_weibull_model_of_the_asthma_control_arm(data_dir):
    history = ac.datasets.load_asthma(data_dir, arm="control")
    fit = ac.GapTimeFitter(baseline="weibull", first_baseline="constant", pool_from=2).fit(history)
    assert fit.log_likelihood_ == pytest.approx(-2715.80, abs=0.005)
    assert round(fit.AIC_, 1) == 5439.6


def test_the_clock_restarts_on_return_and_runs_through_absences():
    stays = pd.DataFrame(
        {"id": [1, 1, 1, 2], "onset": [-20, 28, 70, 9], "end": [-12, 31, 70, 9], "k": list("abab")}
    )
    periods = pd.DataFrame({"id": [1, 1, 2], "entry": [0, 50, 4], "exit": [40, 80, 20]})
    history = ac.History.from_episodes(stays, periods, resolved_col="end", type_col="k")
    labs = pd.DataFrame({"id": [1], "time": 35, "x": 1})
    timeline = history.with_covariates(labs, initial={"x": 0})._timeline
    rows = gap_rows(timeline, pool_from=2)
    frame = gap_covariates(timeline, rows, ["previous_gap"])
    found = zip(rows.number, rows.start, rows.stop, rows.event, frame["x"], strict=True)
    assert list(found) == [
        (1, 12, 40, 1, 0),
        (2, 0, 4, 0, 0),
        (2, 4, 9, 0, 1),
        (2, 19, 39, 1, 1),
        (3, 0, 10, 0, 1),
        (1, 4, 9, 1, 0),
        (2, 0, 11, 0, 0),
    ]
    assert rows.labels == ("1", "2+")
    assert frame["previous_gap"].tolist() == [0, 40, 40, 40, 39, 0, 9]
    assert "".join(frame["previous_type"]) == "abbbaab"
    assert gap_rows(timeline, pool_from=2, first_from="entry").stop[5] == 5


def test_it_is_the_andersen_gill_fit_of_rows_made_by_hand():
    """With the previous cause and gap as covariates, and a frailty."""
    table = truth.simulate_shunts()
    before = table.groupby("id")[["days", "cause"]].shift()
    rows = table.assign(
        event=table["failed"],
        gap=table["shunt"].clip(upper=4),
        length=before["days"].fillna(0),
        after=before["cause"].fillna("infection"),
    )
    # Far-apart stretches of one clock stand in for a clock that restarts.
    rows = rows.query("shunt <= 4").assign(start=lambda d: 1e4 * d["gap"])
    rows["stop"] = rows["start"] + rows["days"]
    by_hand = ac.AndersenGillFitter().fit(rows, "infant + after + length")
    fit = ac.GapTimeFitter().fit(
        shunts(table.query("shunt <= 4")), "infant + previous_type + previous_gap"
    )
    assert fit.frailty_variance_ == pytest.approx(by_hand.frailty_variance_, rel=1e-6)
    np.testing.assert_allclose(fit.summary.iloc[:, :3], by_hand.summary.iloc[:, :3], rtol=1e-6)
    pd.testing.assert_series_equal(fit.frailties_, by_hand.frailties_, rtol=1e-6)


def test_separate_coefficients_equal_a_fit_of_each_gap():
    table = truth.simulate_shunts()
    fit = ac.GapTimeFitter(frailty=None, pool_from=3).fit(
        shunts(table), "infant + log_previous_gap", separate=True
    )
    assert fit.params_.index.tolist()[2:4] == ["infant[gap 3+]", "log_previous_gap[gap 2]"]
    assert fit.wald_test("infant").degrees_of_freedom == 3
    first = ac.GapTimeFitter(frailty=None).fit(shunts(table.query("shunt == 1")), "infant")
    assert fit.params_["infant[gap 1]"] == pytest.approx(first.params_["infant"])


def test_the_unit_and_the_order_of_rows_change_nothing():
    table = truth.simulate_shunts(300)
    years = table.assign(days=table["days"] / 365.25).sample(frac=1, random_state=0)
    one, other = (ac.GapTimeFitter(ties="efron").fit(shunts(t), "infant") for t in (table, years))
    pd.testing.assert_frame_equal(one.summary, other.summary, rtol=1e-7)


def test_the_summary_names_both_forms(capsys):
    fitter = ac.GapTimeFitter(baseline="weibull", first_baseline=[0, 60], pool_from=2)
    fitter.fit(shunts(), "infant").print_summary()
    text = capsys.readouterr().out
    assert "1: rate on (0, 60]" in text
    assert "2+: shape" in text


@pytest.mark.parametrize(
    ("own", "options", "message"),
    [
        ({"frailty": "fixed"}, {}, "biased for gap times"),
        ({"baseline": "gompertz"}, {}, "'weibull'"),
        ({"baseline": [60, 30]}, {}, "must increase"),
        ({"baseline": [-5, 30]}, {}, "negative"),
        ({"pool_from": 0}, {}, "pool_from"),
        ({"pool_from": 1, "first_baseline": "constant"}, {}, "pool_from=2"),
        ({"pool_from": 1}, {"formula": "previous_gap"}, "pool_from=2"),
        ({"baseline": "weibull", "ties": "efron"}, {}, "efron"),
        ({}, {"robust": True}, "robust"),
        ({}, {"separate": True}, "needs a formula"),
        ({}, {"formula": "infant", "separate": "age"}, "separate names 'age'"),
        ({}, {"formula": "infnat"}, "Did you mean 'infant'"),
        ({}, {"outcome": "kink"}, "not among the event types"),
    ],
)
def test_bad_options_are_refused(own, options, message):
    with pytest.raises(ValueError, match=message):
        ac.GapTimeFitter(**own).fit(shunts(), **options)


def test_an_entry_before_time_0_needs_first_from():
    rows = pd.DataFrame({"id": [7], "start": -3, "stop": 5, "event": 1})
    fitter = ac.GapTimeFitter(frailty=None, baseline="constant")
    with pytest.raises(ac.DataError, match=r"ids 7.*first_from='entry'"):
        fitter.fit(rows)
    assert fitter.fit(rows, first_from="entry", robust=False).time_at_risk_ == 8
