"""Conditioning on at least one event, against a direct likelihood, the truth and real series."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, minimize
from scipy.special import gammaln

import agcarry as ac
from agcarry._core.frailty import drift


def cases(n=600, **options):
    usual = {"rate": 1 / 365, "frailty_variance": 1, "delta": 30, "rate_ratio": 2, "duration": 4}
    history = ac.simulate(n, covariates={"x": "normal"}, **usual | {"seed": 1} | options)
    timeline = history._timeline
    none = np.bincount(timeline.episodes.subject, minlength=n) == 0
    return history._excluding(none, "no event")


@pytest.fixture(scope="module")
def series():
    return cases()


@pytest.mark.parametrize("frailty", ["gamma", None])
def test_the_fit_is_the_maximum_of_the_truncated_likelihood(series, frailty):
    rows = ac.CountingProcessTransformer(30).fit_transform(series)
    whole = rows.eval("length = stop - start").groupby("id")
    length, x, n = whole["length"].sum(), whole["x"].first(), whole["event"].sum()
    rows = rows.query("at_risk == 1")

    def minus_log_likelihood(p):
        linear = p[0] * rows["carryover"] + p[1] * rows["x"] + p[2]
        r = (np.exp(linear) * (rows["stop"] - rows["start"])).groupby(rows["id"]).sum()
        r0 = np.exp(p[1] * x + p[2]) * length
        f, f0 = -r, -r0
        if frailty:
            a = 1 / p[3]
            f = gammaln(n + a) - gammaln(a) + a * np.log(a) - (n + a) * np.log(a + r)
            f0 = -a * np.log1p(r0 / a)
        return -(linear @ rows["event"] + (f - np.log(-np.expm1(f0))).sum())

    start = [0.5, 0, -6, 1][: 3 + bool(frailty)]
    best = minimize(minus_log_likelihood, start, method="Nelder-Mead", options={"xatol": 1e-7})
    fitter = ac.AndersenGillFitter(frailty=frailty, baseline="constant", cases_only=True)
    fit = fitter.fit(series, "x", delta=30, robust=False)
    assert_allclose(fit.params_, best.x[:2], atol=1e-5)
    assert fit.log_likelihood_ == pytest.approx(-best.fun, abs=1e-6)
    hessian = approx_fprime(best.x, lambda p: approx_fprime(p, minus_log_likelihood, 1e-4), 1e-4)
    assert_allclose(fit.standard_errors_, np.linalg.inv(hessian).diagonal()[:2] ** 0.5, rtol=2e-3)
    assert (fit.n_subjects_, fit.time_at_risk_) == (len(n), pytest.approx(series.time_at_risk))


@pytest.mark.parametrize("options", [{"frailty": "flexible"}, {"drift": True}])
@pytest.mark.parametrize("compiled", [False, True])
def test_derivatives_agree_with_differences(series, options, compiled, monkeypatch):
    monkeypatch.setattr(drift, "COMPILED_FROM", 0 if compiled else np.inf)
    fitter = ac.AndersenGillFitter(baseline="constant", cases_only=True, **options)
    estimate = fitter.fit(series, "x", delta=30)._estimate
    likelihood, at = estimate.likelihood, estimate.here.at
    at = replace(at, theta=at.theta + 0.05)

    def moved(change):
        coef, theta, baseline = np.split(change, [2, -1])
        return likelihood.evaluate(
            type(at)(at.coef + coef, at.theta + theta, at.baseline + baseline)
        )

    here = moved(np.zeros(size := 3 + len(at.theta)))
    corner = here.baseline_times(np.eye(1))
    information = np.block([[here.information, here.cross.T], [here.cross, corner]])
    for k, step in enumerate(1e-5 * np.eye(size)):
        up, down = moved(step), moved(-step)
        first, *both = (np.append(x.score, x.baseline_score) for x in (here, up, down))
        assert (up.value - down.value) / 2e-5 == pytest.approx(first[k], abs=1e-4)
        assert_allclose((both[1] - both[0]) / 2e-5, information[k], atol=1e-3, rtol=1e-5)


def test_the_table_allows_for_a_case_series_by_itself():
    test = ac.carryover_test(cases(2500, rate_ratio=1, rate=0.5 / 365, whole_days=True), 30)
    table = test.sensitivity
    assert table.loc["asked", "upper"] < 1
    assert table.loc["drift", "lower"] < 1 < table.loc["drift", "upper"]
    assert test.verdict == "no evidence"
    assert "conditional on having at least one" in " ".join(str(test).split())
    assert [fit.cases_only for fit in test.fits.values()] == [False, True, True]


def test_whole_weights_count_as_copies(series):
    rows = ac.CountingProcessTransformer(30).fit_transform(series).drop(columns="n_prior")
    rows["k"] = 1 + rows["id"] % 2
    twice = pd.concat([rows, rows.query("k == 2").eval("id = -id")])
    with pytest.warns(ac.StatisticalWarning, match="subjects have an event.*cases_only=True"):
        one, other = map(ac.History.from_intervals, (rows, twice))
    weighted = ac.AndersenGillFitter(cases_only=True)
    weighted.fit(one, "x", delta=30, weights_col="k", robust=False)
    copied = ac.AndersenGillFitter(cases_only=True).fit(other, "x", delta=30)
    assert_allclose(weighted.summary, copied.summary, rtol=1e-5, atol=1e-8)
    robust = ac.AndersenGillFitter(cases_only=True).fit(other, "x", delta=30, cluster_col="id")
    assert_allclose(robust.standard_errors_, copied.standard_errors_, rtol=0.2)


def test_checks_predictions_and_pickles(series):
    fit = ac.AndersenGillFitter(cases_only=True).fit(series, "x", delta=30)
    fit = pickle.loads(pickle.dumps(fit))
    table = fit.check_time_since_event(series, [30, 90])
    assert table["expected"].sum() == pytest.approx(series.n_events)
    assert table["exposure"].sum() == pytest.approx(series.time_at_risk)
    assert table["ratio"].iloc[0] == pytest.approx(1)
    assert fit.check_event_counts(series).attrs["test"]["p_value"] > 0.01
    influence = fit.compute_residuals(series, "delta_beta")
    first = series._excluding(np.arange(series.n_subjects) == 0, "left out")
    without = ac.AndersenGillFitter(cases_only=True).fit(first, "x", delta=30)
    assert_allclose(influence.iloc[0], fit.params_ - without.params_, rtol=0.1, atol=1e-4)
    assert len(fit.frailties_) == series.n_subjects
    chances = fit.predict_event_probability(series, 30, at=200)["probability"].dropna()
    assert 0.05 < chances.mean() < 0.3  # about 2 events a year
    assert "conditional on having an event" in fit._repr_html_()


def test_subjects_with_no_event_are_left_out_with_a_warning(series):
    whole = ac.simulate(300, delta=30, rate_ratio=2, seed=1)
    with pytest.warns(ac.DataWarning, match=r"leaves out \d+ subjects with no event"):
        test = ac.carryover_test(whole, 30, cases_only=True)
    assert test.fit.n_subjects_ == len(np.unique(whole._timeline.episodes.subject))


def test_profiles_and_curves_take_it(series):
    profile = ac.carryover_profile(series, [15, 30], cases_only=True, sensitivity=False)
    test = ac.carryover_test(series, 30, cases_only=True, sensitivity=False)
    assert profile.table.loc[30, "coef"] == pytest.approx(test.fit.params_.iloc[0], abs=1e-6)
    assert ac.carryover_curve(series, 60, cases_only=True).table["lower"].iloc[25] > 1
    with pytest.warns(ac.StatisticalWarning, match="Do not rely on the curve.*cases_only"):
        ac.carryover_curve(series, 60)


@pytest.mark.parametrize(
    "options", [{"joint": True}, {"frailty": "fixed"}, {"n_boot": 9}, {"method": "appendix"}]
)
def test_what_cannot_go_with_it_is_refused(series, options):
    with pytest.raises(ValueError, match="cases_only=True"):
        ac.carryover_test(series, 30, cases_only=True, **options)


def test_the_asthma_trial(data_dir):
    history = ac.datasets.load_asthma(arm="treatment")
    fit = ac.AndersenGillFitter(baseline="constant", cases_only=True).fit(history, delta=14)
    assert fit.hazard_ratios_.iloc[0] == pytest.approx(2.26, abs=0.02)


@pytest.mark.parametrize("cases_only", [True, False])
def test_a_summary_says_not_to_report_the_variance_of_cases_alone(series, cases_only, capsys):
    history = series if cases_only else ac.simulate(200, frailty_variance=1, seed=1)
    test = ac.carryover_test(history, 30, cases_only=cases_only, sensitivity=False)
    curve = ac.carryover_curve(history, 60, cases_only=cases_only)
    test.fit.print_summary()
    for text in (str(test), str(curve), capsys.readouterr().out):
        assert "Frailty variance" in text
        assert ("do not report it" in text) == cases_only
