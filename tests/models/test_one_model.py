"""A History's fit is the model of the table's lines, with all that follows from a fit."""

import copy
import json
import pickle
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import agcarry as ac
from agcarry._cli.main import main
from agcarry._core import solver
from agcarry._fits import fit as fitting
from agcarry._fits.cohort import Cohort
from agcarry._fits.description import Description

ROOT = Path(__file__).parents[2]
LAST_LINE = {"frailty": "flexible", "calendar": True, "drift": True}
TRUTH = {
    "rate": 3 / 365,
    "frailty_variance": 1,
    "drift": 3 / 365,
    "season": 0.5,
    "delta": 30,
    "rate_ratio": 1.5,
    "duration": 4,
    "whole_days": True,
    "covariates": {"trt": "binary"},
    "coefficients": {"trt": -0.4},
    "entry": ("2020-01-01", "2020-12-31"),
}


@pytest.fixture(scope="module")
def history():
    return ac.simulate(300, seed=1, **TRUTH)


@pytest.fixture(scope="module")
def test(history):
    return ac.carryover_test(history, 30, "trt")


@pytest.fixture(scope="module")
def fit(history):
    return ac.AndersenGillFitter(**LAST_LINE).fit(history, "carryover + trt", delta=30)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("carryover * trt + n_prior", {"delta": 30}),
        ("carryover_0_7 + carryover_7_30 + trt:tt(t > 100)", {"delta": [7, 30]}),
        ("carryover_a + carryover_b", {"delta": 30, "by_type": True, "outcome": "a"}),
        ("carryover:trt - carryover", {"delta": 30, "window_from": "onset"}),
    ],
)
def test_a_history_gives_the_fit_of_its_rows(formula, options):
    history = ac.simulate(200, seed=1, types={"a": 0.5, "b": 0.5}, **TRUTH)
    rows = ac.CountingProcessTransformer(**options).fit_transform(history)
    frailty = None if "outcome" in options else "gamma"  # rows lack the other types of event
    want = ac.AndersenGillFitter(frailty=frailty).fit(rows, formula)
    found = ac.AndersenGillFitter(frailty=frailty).fit(history, formula, **options)
    pd.testing.assert_frame_equal(found.summary, want.summary, rtol=1e-8)
    assert found.n_rows_ == want.n_rows_
    assert found.score(history) == pytest.approx(want.score(rows))
    pd.testing.assert_frame_equal(
        found.compute_residuals(history, "score"), want.compute_residuals(rows, "score"), atol=1e-8
    )


def test_there_is_no_window_without_delta(history):
    plain = ac.AndersenGillFitter().fit(history, "trt")
    assert (list(plain.params_.index), plain.to_dict()["delta"]) == (["trt"], None)
    assert plain.compute_residuals(history, "martingale").index.names == ["id", "start", "stop"]
    assert list(ac.AndersenGillFitter().fit(history, "trt", delta=30).params_.index) == [
        "carryover",
        "trt",
    ]
    assert 30 < ac.AndersenGillFitter(drift=True).fit(history).drift_time_scale_ < 300


def test_the_fitter_with_the_last_lines_options_gives_the_last_line(test, fit):
    last = test.sensitivity.loc["drift"]
    assert fit.params_["carryover"] == pytest.approx(last["coef"], abs=1e-10)
    assert fit.standard_errors_["carryover"] == pytest.approx(last["se"], abs=1e-10)


@pytest.mark.parametrize(
    ("fitter", "options"),
    [({"baseline": "constant"}, {}), ({"ties": "efron"}, {}), ({}, {"weights_col": "w"})],
)
def test_so_it_does_with_other_baselines_ties_and_weights(fitter, options):
    weights = {"w": lambda rng, size: rng.uniform(50, 150, size)}
    history = ac.simulate(150, seed=2, **TRUTH | {"covariates": TRUTH["covariates"] | weights})
    last = ac.carryover_test(history, 30, **fitter, **options).sensitivity.loc["drift"]
    fit = ac.AndersenGillFitter(**LAST_LINE, **fitter).fit(history, delta=30, **options)
    assert fit.params_["carryover"] == pytest.approx(last["coef"], abs=1e-8)
    observed = fit.check_time_since_event(history, [30])["observed"].iloc[0]
    assert observed == pytest.approx(last["observed"])


def test_each_line_has_its_fit_and_refits_as_itself(history, test):
    assert list(test.fits) == list(test.sensitivity.index)
    assert test.fits["asked"] is test.fit
    for line, fit in test.fits.items():
        assert fit.params_["carryover"] == pytest.approx(test.sensitivity.loc[line, "coef"])
        again = copy.copy(fit).fit(history, "trt", delta=30)
        assert repr(again) == repr(fit)
        assert_allclose(again.params_, fit.params_, atol=1e-7)
    assert list(ac.carryover_test(history, 30, sensitivity=False).fits) == ["asked"]


def test_a_fit_says_what_it_is(fit, capsys):
    assert "frailty='flexible'" in repr(fit)
    assert "calendar=True, drift=True" in repr(fit)
    described = {"calendar": True, "drift": True, "midpoint": True, "delta": [30], "unit": "days"}
    assert described.items() <= fit.to_dict().items()
    fit.print_summary()
    printed = capsys.readouterr().out
    assert "seasons, trends and waves, and for slow drift" in printed
    assert "within 30 days of the latest return to risk" in printed


def test_an_interaction_is_fitted_in_the_last_lines_model():
    arms = [ac.simulate(500, seed=k, **TRUTH | {"rate_ratio": 1 + 2 * k}) for k in (0, 1)]
    rows = [ac.CountingProcessTransformer(30).fit_transform(arm) for arm in arms]
    both = pd.concat(one.assign(arm=k, id=one["id"] + 1000 * k) for k, one in enumerate(rows))
    history = ac.History.from_intervals(both.reset_index(drop=True))
    fitter = ac.AndersenGillFitter(frailty="flexible", drift=True)
    fit = fitter.fit(history, "carryover * C(arm) + trt", delta=30)
    assert list(fit.params_.index[:2]) == ["carryover", "C(arm)[T.1]"]
    lower, upper = np.exp(fit.confidence_intervals_.iloc[-1])
    assert 1.5 < lower < 3 < upper


def test_every_check_and_residual_is_offered(history, fit):
    rows = ac.CountingProcessTransformer(30).fit_transform(history)
    martingale = fit.compute_residuals(history, "martingale")["martingale"]
    assert martingale.index.equals(rows.index)
    assert martingale @ rows["carryover"] == pytest.approx(0, abs=0.05)
    assert (martingale[rows["at_risk"] == 0] == 0).all()
    assert_allclose(fit.compute_residuals(history, "score").sum(), 0, atol=0.05)
    assert len(fit.compute_residuals(history, "scaled_schoenfeld")) == history.n_events
    assert fit.check_event_counts(history).attrs["test"]["p_value"] > 0.01
    assert fit.proportional_hazard_test(history).loc["GLOBAL", "p"] > 0.01


def test_delta_beta_under_drift_is_the_slope_in_a_subjects_weight():
    rows = ac.CountingProcessTransformer(30).fit_transform(ac.simulate(120, seed=3, **TRUTH))
    history = ac.History.from_intervals(rows)
    fit = ac.AndersenGillFitter(drift=True).fit(history, "trt", delta=30)
    influence = fit.compute_residuals(history, "delta_beta")
    who, estimate = influence["carryover"].abs().idxmax(), fit._estimate
    assert estimate.theta[-1] > 0

    def at_weight(weight):
        table = rows.assign(w=np.where(rows["id"] == who, weight, 1.0))
        model = fit._fit.model.with_columns("trt", weights_col="w")
        cohort = Cohort.of(ac.History.from_intervals(table)._timeline)
        likelihood, _ = fitting.set_up(model, cohort, replace(fit._fit.learnt, baseline=None))
        found = solver.maximise(likelihood, estimate.here.at).evaluation
        return solver.maximise(likelihood, found.at).evaluation.at.coef / likelihood.scale

    assert_allclose(
        (at_weight(1.25) - at_weight(0.75)) / 0.5, influence.loc[who], rtol=0.1, atol=2e-3
    )


def test_the_fitted_subjects_score_the_likelihood_of_the_fit(history):
    fit = ac.AndersenGillFitter(calendar=True, drift=True, baseline="constant")
    fit.fit(history, "trt", delta=30)
    assert fit.score(history, by_subject=True).sum() == pytest.approx(fit.log_likelihood_)


def test_held_out_subjects_prefer_the_true_model(history, test):
    new = ac.simulate(1500, seed=9, **TRUTH)
    gamma, last = test.fits["asked"], test.fits["drift"]
    assert last.score(new) > gamma.score(new) + 0.02
    assert last.score(new, "concordance_index") > gamma.score(new, "concordance_index") > 0.6


def test_a_prediction_is_the_sum_over_the_paths_of_the_frailty():
    history = ac.simulate(200, seed=4, **TRUTH | {"entry": None, "season": 0, "duration": 0})
    fit = ac.AndersenGillFitter(drift=True, midpoint=False, baseline="constant").fit(history)
    frailty, theta = fit._estimate.frailty, fit._estimate.theta
    v, moves, length = frailty.static.v, frailty.moves(theta), frailty.cell_length
    rate, onsets = fit.baseline_parameters_["estimate"].iloc[0], np.array([10.0, 12.0, 70.0])

    def log_likelihood(until, events=onsets):
        edges = np.append(np.arange(0, until, length), until)
        log = moves.weights.log_w
        for k, n in enumerate(np.histogram(events, edges)[0]):
            log = np.log(np.exp(log) @ moves.chances) if k else log
            log = log + n * np.log(v) - v * rate * (edges[k + 1] - edges[k])
        return logsumexp(log)

    one = pd.DataFrame(
        {"id": 1, "start": [0, *onsets], "stop": [*onsets, 100], "event": [1, 1, 1, 0]}
    )
    chance = fit.predict_event_probability(one, 90)["probability"].iloc[0]
    assert chance == pytest.approx(-np.expm1(log_likelihood(190) - log_likelihood(100)))
    quiet = fit.predict_survival_function(times=[5, 90], conditional_after=100)[0]
    want = [log_likelihood(100 + t, []) - log_likelihood(100, []) for t in (5, 90)]
    assert_allclose(np.log(quiet), want)
    assert_allclose(fit.predict_cumulative_hazard(times=[50, 300])[0], rate * np.array([50, 300]))


def test_a_known_subjects_curve_goes_on_from_their_history(history):
    fit = ac.AndersenGillFitter(calendar=True, drift=True, baseline="constant", midpoint=False)
    chances = (
        fit.fit(history, "trt").predict_event_probability(history, 200).query("time_at_risk == 200")
    )
    rows = ac.CountingProcessTransformer(30).fit_transform(history)
    lines = rows.groupby("id", as_index=False)["trt"].first().query("id in @chances.index")
    curve = fit.predict_survival_function(lines, times=[200], conditional_after=365, id_col="id")
    assert_allclose(1 - curve.iloc[0], chances["probability"])
    far = fit.predict_cumulative_hazard(
        lines, times=[30], conditional_after=9000, id_col="id", origin="2020-01-01"
    )
    typical = fit.predict_cumulative_hazard(
        lines, times=[30], conditional_after=9000, frailty=1, origin="2020-01-01"
    )
    assert_allclose(far, typical, rtol=1e-3)  # by then the history says nothing


def test_the_seasons_go_on_and_the_trend_stays(history):
    fit = ac.AndersenGillFitter(calendar=True, baseline="constant").fit(history)
    days = pd.date_range("2030-01-01", periods=24, freq="MS")
    month = fit.predict_cumulative_hazard(pd.DataFrame(index=days), times=[30], origin=days).iloc[0]
    cos, sin = fit.params_[["calendar season cos", "calendar season sin"]]
    angle = 2 * np.pi * ((days - pd.Timestamp("1970-01-01")).days + 15) / 365.25
    level = np.log(month) - cos * np.cos(angle) - sin * np.sin(angle)
    assert np.ptp(np.log(month)) > 0.7 > 0.1 > np.ptp(level)
    last = fit.baseline_parameters_["estimate"].iloc[0] * 30 * np.exp(fit.params_.iloc[0])
    assert np.exp(level.mean()) == pytest.approx(last, rel=0.05)  # a year after the middle
    assert "the trend and any wave stay" in " ".join(month.attrs["assumptions"])
    assert "Time 0 falls on 2020-0" in " ".join(
        fit.predict_survival_function().attrs["assumptions"]
    )


def test_predictions_with_seasons_and_drift_are_calibrated_by_tenths():
    study = runpy.run_path(str(ROOT / "benchmarks/validation/drifting_predictions.py"))
    tenths = study["sample"](0, 3000, 20_000).groupby("tenth").mean()
    # The fit has an error too. Over the study's 20 samples, it widens the binomial one by 1.3.
    errors = 1.3 * np.sqrt(tenths["predicted"] * (1 - tenths["predicted"]) / 2000)
    off = (tenths[["predicted", "gamma"]].sub(tenths["observed"], axis=0)).div(errors, axis=0).abs()
    assert off["predicted"].max() < 3.5 < 4.5 < off["gamma"].max()


def test_a_pickle_holds_the_model_its_parameters_and_only_the_data_in_use(history):
    secret = {"covariates": {"trt": "binary", "unused_column": "normal"}}
    history = ac.simulate(100, seed=1, **TRUTH | secret)
    test = ac.carryover_test(history, 30, "trt")
    chances = test.fits["drift"].predict_event_probability(history, 30, at=200)
    for item in (test, test.fits["drift"]):
        data = pickle.dumps(item)
        for absent in (b"Solution", b"Evaluation", b"Likelihood", b"iterations", b"unused_column"):
            assert absent not in data
    loaded = pickle.loads(data)
    pd.testing.assert_frame_equal(loaded.predict_event_probability(history, 30, at=200), chances)
    changed = pickle.loads(data)
    changed._fit.cohort.whole.covariates["trt"] = 1 - changed._fit.cohort.whole.covariates["trt"]
    with pytest.raises(ValueError, match="no longer give the likelihood"):
        changed.baseline_table([100])


def test_reading_a_result_or_a_stored_line_fits_nothing(monkeypatch):
    heavy = {"risk_groups": [(0.03, 10), (0.97, 0.72)], "frailty_variance": 0.25}
    test = ac.carryover_test(ac.simulate(1000, rate=1.5 / 365, seed=1, **heavy), 30)
    stored = copy.deepcopy(test)
    assert stored.verdict
    stored = pickle.loads(pickle.dumps(stored))
    monkeypatch.setattr(solver, "_first_point", lambda *_: pytest.fail("Something was fitted."))
    with pytest.warns(ac.StatisticalWarning, match="gamma frailty does not describe"):
        assert test.p_value < 1
    assert stored.fits["drift"].params_.iloc[0] == pytest.approx(
        stored.sensitivity["coef"].iloc[-1]
    )


def test_tt_in_the_test_is_the_fitters(history):
    test = ac.carryover_test(history, 30, "trt + trt:tt(log(t))", sensitivity=False)
    rows = ac.CountingProcessTransformer(30).fit_transform(history)
    want = ac.AndersenGillFitter().fit(rows, "carryover + trt + trt:tt(log(t))")
    pd.testing.assert_frame_equal(test.fit.summary, want.summary, rtol=1e-6)
    null = ac.AndersenGillFitter().fit(rows, "trt + trt:tt(log(t))")
    assert test.z == pytest.approx(null.check_time_since_event(rows, [30])["z"].iloc[0])


def test_an_index_event_tells_of_the_frailty():
    """Those who enter by an event have a size-biased gamma frailty, of mean 1 + phi."""
    rng, size, phi = np.random.default_rng(1), 8000, 0.8
    by_event = np.arange(size) % 2 == 1
    v = rng.gamma(1 / phi + by_event, phi)
    ids = np.repeat(np.arange(size), rng.poisson(2 * v))
    onsets = pd.DataFrame({"id": ids, "onset": rng.uniform(0, 100, len(ids))})
    onsets = pd.concat([onsets, pd.DataFrame({"id": np.flatnonzero(by_event), "onset": 0.0})])
    people = pd.DataFrame({"id": range(size), "entry": 0, "exit": 100, "indexed": 1 * by_event})
    cohort = Cohort.of(ac.History.from_episodes(onsets, people)._timeline)
    model = Description.of("gamma", "constant", "breslow", formula="indexed")
    plain, allowed = (
        fitting.fit_model(replace(model, index_events=flag), cohort).estimate
        for flag in (False, True)
    )
    assert plain.coef[0] == pytest.approx(np.log(1 + phi), abs=0.06)
    assert allowed.coef[0] == pytest.approx(0, abs=0.06)
    assert allowed.frailty_variance == pytest.approx(phi, rel=0.08)


@pytest.mark.parametrize(
    ("fitter", "options", "message"),
    [
        ({"drift": True}, {}, "drift=True needs a History"),
        ({"calendar": True}, {}, "calendar=True needs a History"),
        ({"midpoint": True, "baseline": "constant"}, {}, "midpoint=True needs a History"),
        ({}, {"delta": 30}, "delta needs a History"),
        ({}, {"outcome": "a"}, "outcome needs a History"),
        ({}, {"by_type": True}, "by_type=True needs a window"),
    ],
)
def test_a_table_is_refused_what_only_a_history_can_give(history, fitter, options, message):
    rows = ac.CountingProcessTransformer(30).fit_transform(history)
    with pytest.raises(ValueError, match=message):
        ac.AndersenGillFitter(**fitter).fit(rows, "trt", **options)


def test_other_refusals(history, fit):
    with pytest.raises(ValueError, match="id_col describes a table"):
        ac.AndersenGillFitter().fit(history, id_col="patient")
    with pytest.raises(ValueError, match="needs a frailty with a distribution"):
        ac.AndersenGillFitter(frailty=None, drift=True)
    with pytest.raises(ac.DataError, match="collinear"):
        ac.AndersenGillFitter(drift=True).fit(history, "I(2 * carryover)", delta=30)
    with pytest.raises(TypeError, match="Give a History"):
        fit.score(ac.CountingProcessTransformer(30).fit_transform(history))
    with pytest.raises(ac.DataError, match="needs a History with dates"):
        fit.predict_event_probability(ac.simulate(9, covariates={"trt": "binary"}, seed=1), 30)
    with pytest.raises(ValueError, match="origin must be one date"):
        fit.predict_survival_function({"carryover": 0, "trt": 0}, origin=5)
    with pytest.raises(ValueError, match="origin needs a fit with calendar=True"):
        ac.AndersenGillFitter().fit(history).predict_survival_function(origin="2020-01-01")
    with pytest.raises(ValueError, match="Fit JointFrailtyFitter"):
        fit.check_event_counts(history, part="death")


def test_the_commands_fit_and_score_the_last_lines_model():
    def printed(command, *flags):
        data = [str(ROOT / "datasets/hospital_export"), "--classes", "inpatient", "--delta", "30"]
        result = CliRunner().invoke(
            main, [command, *data, *flags, "--json"], catch_exceptions=False
        )
        return json.loads(result.stdout)

    last = printed("analyze")["results"][0]["sensitivity"][-1]
    fit = printed("fit", "--frailty", "flexible", "--calendar", "--drift")
    assert fit["coefficients"][0]["coef"] == pytest.approx(last["coef"])
    best, other = printed("score", "--drift", "--folds", "2")["models"]
    assert (best["delta"], other["delta"]) == (30, None)
