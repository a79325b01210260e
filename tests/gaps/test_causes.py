"""An outcome whose frailty the other types of event may share."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import gammaln, logsumexp

import agcarry as ac
from agcarry._core.frailty.causes import Causes
from agcarry._core.frailty.drift import Drift
from agcarry._core.frailty.flexible import DiscreteGamma
from agcarry._core.frailty.parametric import Gamma, Lognormal
from tests.gaps.trials import shunts

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/validation/causes.py"))
NODES = DiscreteGamma(np.linspace(-4, 2.5, 20))


@pytest.fixture(scope="module")
def half():
    return STUDY["cohort"]("gamma", 0.5, 600, np.random.default_rng(3))


@pytest.fixture(scope="module")
def typed():
    return ac.simulate(
        300,
        rate=4 / 365,
        frailty_variance=1,
        types={"a": 0.4, "b": 0.6},
        covariates={"x": "normal", "arm": "binary"},
        coefficients={"x": 0.3},
        delta=20,
        rate_ratio=1.5,
        duration=2,
        whole_days=True,
        entry=("2020-01-01", "2020-12-31"),
        seed=2,
    )


@pytest.fixture(scope="module")
def fit(typed):
    return ac.AndersenGillFitter().fit(typed, "x", delta=20, outcome="a", strata="arm")


@pytest.mark.parametrize(
    ("family", "own", "cells"),
    [(Gamma(), [0.8], 1), (Lognormal(), [0.8], 1), (Drift(NODES, 1.0, 4.0), [1.2, 0.2], 3)],
)
def test_the_derivatives_are_those_of_the_value(family, own, cells):
    rng, frailty, theta = np.random.default_rng(1), Causes.of(family), np.array([0.4, 1.3, *own])
    counts, weights = np.full(6, 2 * cells), rng.uniform(0.5, 2, 6)
    n, r = 1.0 * rng.poisson(1.5, counts.sum()), rng.uniform(0.3, 2, counts.sum())
    at, slot_weight = frailty.by_slot(n, r, theta, counts, weights), weights.repeat(counts)

    def slopes(name, in_r):
        steps = 1e-5 * np.eye(len(r if in_r else theta))
        moved = (lambda s: (r + s, theta)) if in_r else (lambda s: (r, theta + s))

        def read(step):
            return getattr(frailty.by_slot(n, *moved(step), counts, weights), name)

        return np.transpose([(read(s) - read(-s)) / 2e-5 for s in steps])

    close = {"rtol": 1e-5, "atol": 1e-6}
    assert_allclose(-slopes("value", True), at.mean * slot_weight, **close)
    assert_allclose(slopes("value", False), at.score, **close)
    assert_allclose(-slopes("score", False), at.information, **close)
    assert_allclose(slopes("mean", False), at.mean_slope, **close)
    assert_allclose(-slopes("mean", True), at.covariance_times(np.eye(len(r))), **close)
    assert_allclose(weights @ frailty.subject_scores(n, r, theta, counts), at.score, **close)


def test_one_common_gamma_is_its_closed_form_however_many_the_other_events():
    n, r = np.array([0.0, 300, 2, 1]), np.array([0.01, 3, 1, 1])
    joint = Causes.of(Gamma()).family.by_slot(n, r, np.array([1.0, 0.8]), np.array([2, 2]))
    pooled = Gamma().log_marginal(np.array([300.0, 3]), np.array([3.01, 2]), np.array([0.8]))
    assert joint.value == pytest.approx(pooled.sum(), abs=1e-8)


def by_nodes(counts, rates, phi, power):
    """Return the gamma's nodes, and each kind's log likelihood on them."""
    u = np.linspace(-45, 4.5, 900)
    log_w = (u - np.exp(u)) / phi - np.log(phi) / phi - gammaln(1 / phi) + np.log(u[1] - u[0])
    logs = np.log(rates)[:, None] + [u, power * u]
    return np.exp(u), log_w, counts[:, :, None] * logs - 730 * np.exp(logs)


def counts_of(history):
    episodes, types = history._timeline.episodes, history._timeline.types
    assert types == ("infection", "other")
    return np.bincount(2 * episodes.subject + episodes.type, minlength=2 * 600).reshape(-1, 2)


def test_a_direct_maximisation_and_a_direct_prediction(half):
    counts, copies = np.unique(counts_of(half), axis=0, return_counts=True)

    def loss(x):
        _, log_w, each = by_nodes(counts, np.exp(x[:2]), x[2], x[3])
        linked, apart = logsumexp(log_w + each.sum(1), 1), logsumexp(log_w + each, 2).sum(1)
        return -copies @ np.logaddexp(np.log(x[4]) + linked, np.log1p(-x[4]) + apart)

    bounds = [(-9, -5), (-9, -5), (0.3, 1.8), (0.3, 3), (0.05, 0.95)]
    best = minimize(
        loss, [-7, -6, 1, 1, 0.5], bounds=bounds, options={"ftol": 1e-15}, jac="3-point"
    )
    fit = ac.AndersenGillFitter(baseline="constant").fit(half, outcome="infection")
    rates, (phi, power, share) = np.exp(best.x[:2]), best.x[2:]
    assert fit.log_likelihood_ == pytest.approx(-best.fun, abs=1e-5)
    assert fit.frailty_variance_ == pytest.approx(phi, rel=1e-3)
    assert fit.baseline_parameters_["estimate"].item() == pytest.approx(rates[0], rel=1e-4)

    v, log_w, each = by_nodes(counts_of(half), rates, phi, power)
    w, y = np.exp(log_w), v**power
    linked = (w @ (v * y) - w @ y) / np.sqrt(phi * (w @ y**2 - (w @ y) ** 2))
    assert fit.frailty_correlation_ == pytest.approx(share * linked, abs=1e-3)
    others = np.exp(each[:, 1])
    chances = w * np.exp(each[:, 0]) * (share * others + (1 - share) * (others @ w)[:, None])
    chances /= chances.sum(axis=1, keepdims=True)
    assert_allclose(fit.frailties_, chances @ v, rtol=2e-3)
    none = chances @ np.exp(-v * rates[0] * 100)
    assert_allclose(fit.predict_event_probability(half, 100)["probability"], 1 - none, rtol=2e-3)
    people = pd.DataFrame({"id": range(600)})
    curve = fit.predict_survival_function(people, times=[100], conditional_after=730, id_col="id")
    assert_allclose(curve.iloc[0], none, rtol=1e-3)


@pytest.mark.parametrize("correlation", [0.0, 0.5, 1.0])
def test_every_gap_has_the_true_hazard(correlation):
    history = STUDY["cohort"]("gamma", correlation, 6000, np.random.default_rng(5))
    fit = ac.GapTimeFitter(baseline="constant").fit(history, outcome="infection")
    rates = fit.baseline_parameters_
    assert len(rates) == 4
    assert ((rates["estimate"] - STUDY["RATES"]["infection"]).abs() < 3 * rates["se"]).all()
    assert (rates["se"] < 0.07 * rates["estimate"]).all()
    assert fit.frailty_correlation_ == pytest.approx(correlation, abs=0.08)


def test_the_test_keeps_its_size_under_one_shared_frailty():
    def z(seed):
        history = STUDY["cohort"]("gamma", 1.0, 1000, np.random.default_rng(seed))
        test = ac.carryover_test(history, 60, outcome="infection", sensitivity=False)
        return test.to_dict()["windows"][0]["z"]

    assert abs(np.mean([z(seed) for seed in range(8)])) < 0.8  # ignoring the others gives 1.5


@pytest.mark.filterwarnings("ignore:For the cause.*nobody is at risk")
def test_the_shunts_causes_add_up():
    table = ac.gap_hazard_table(shunts(), [0, 60, 180], "infant", frailty="gamma", by_cause=True)
    by_cause = table.set_index(["cause", "gap", "start"])
    whole, parts = (
        by_cause.loc["any cause"],
        by_cause.drop("any cause", level=0).groupby(["gap", "start"]),
    )
    assert parts["events"].sum().equals(whole["events"])
    error = (whole["hazard_upper"] - whole["hazard_lower"]) / 4
    assert ((parts["hazard"].sum() - whole["hazard"]).abs() < 0.5 * error).all()
    assert table.attrs["frailty_correlation"]["obstruction"] > 0.9
    assert {line["cause"] for line in table.attrs["first_band_test"]} == set(table["cause"])
    panels = ac.plots.gap_hazards(table).child_axes
    assert [panel.get_title() for panel in panels] == ["Gap 1", "Gap 2", "Gap 3", "Gap 4+"]
    assert_allclose(panels[1].lines[0].get_ydata(), by_cause.loc["infection"].loc["2", "hazard"])


def test_the_wide_layout_keeps_intervals_and_counts_and_names_its_outcome():
    def table(**options):
        return ac.gap_hazard_table(shunts(), [0, 60, 180], frailty="gamma", pool_from=2, **options)

    long, wide = table(outcome="infection"), table(outcome="infection", layout="wide")
    assert list(wide)[:5] == [
        "time",
        *(f"{x}hazard_{g}" for g in ("1", "2+") for x in ("cumulative_", "")),
    ]
    assert set(wide["cause"]) == {"infection"}
    for name in ("hazard_lower", "hazard_upper", "events", "n_at_risk"):
        assert_allclose(wide[f"{name}_2+"][1:], long.query("gap == '2+'")[name])
    every = table(by_cause=True, layout="wide")
    pd.testing.assert_frame_equal(every[every["cause"] == "infection"], wide)
    with pytest.raises(ValueError, match="leave outcome out"):
        table(by_cause=True, outcome="infection")
    with pytest.raises(ac.DataError, match="needs event types"):
        ac.gap_hazard_table(ac.simulate(50, seed=1), [0, 60], by_cause=True)


def test_a_fit_reports_and_checks_the_outcome_alone(typed, fit):
    assert list(fit.params_.index) == ["carryover", "x"]
    assert fit.n_events_ == typed._timeline.event_counts([0]).sum()
    assert list(fit.baseline_cumulative_hazard_) == [0, 1]
    assert fit.wald_test().degrees_of_freedom == fit.likelihood_ratio_test().degrees_of_freedom == 2
    for table in (fit.check_event_counts(typed), fit.check_time_since_event(typed)):
        assert table["observed"].sum() == fit.n_events_
        assert table["expected"].sum() == pytest.approx(fit.n_events_)
    assert fit.compute_residuals(typed, "score").sum().abs().max() < 1e-5
    rows = ac.CountingProcessTransformer(20, outcome="a").fit_transform(typed)
    assert_allclose(*(fit.compute_residuals(data, "martingale") for data in (rows, typed)))
    assert fit.score(rows) == pytest.approx(fit.score(typed))
    assert len(fit.compute_residuals(typed, "schoenfeld")) == fit.n_events_
    influence = fit.compute_residuals(typed, "delta_beta")
    assert_allclose(np.sqrt((influence**2).sum()), fit.standard_errors_, rtol=0.2)
    assert list(fit.proportional_hazard_test(typed).index) == ["carryover", "x", "GLOBAL"]
    assert fit.score(typed, "concordance_index") > 0.6
    assert np.isfinite(fit.score(typed))
    again = pickle.loads(pickle.dumps(fit))
    assert again.frailty_correlation_ == pytest.approx(fit.frailty_correlation_)
    assert fit.to_dict()["frailty_correlation"] > 0.8


def test_only_the_outcomes_own_heterogeneity_is_tested():
    rng = np.random.default_rng(1)
    counts = rng.poisson(np.c_[np.ones(500), 2 * rng.gamma(0.7, 1 / 0.7, 500)])
    who, kind = np.divmod(np.repeat(np.arange(1000), counts.ravel()), 2)
    events = pd.DataFrame({"id": who, "onset": rng.uniform(0, 9, len(who)), "type": kind})
    people = pd.DataFrame({"id": range(500), "entry": 0, "exit": 9})
    history = ac.History.from_episodes(events, people, type_col="type")
    steady, varied = (ac.AndersenGillFitter().fit(history, outcome=k) for k in "01")
    assert steady.converged_
    assert varied.converged_
    assert steady.frailty_variance_ < 0.15
    assert steady.heterogeneity_test().p_value > 0.05
    assert varied.frailty_variance_ == pytest.approx(1 / 0.7, rel=0.25)


def test_a_handful_of_other_events_does_no_harm():
    kinds = {"a": 0.99, "b": 0.01}
    cohort = ac.simulate(
        200, types=kinds, covariates={"arm": "binary"}, delta=9, rate_ratio=2, seed=2
    )
    one, both = (
        ac.AndersenGillFitter().fit(cohort, "arm", delta=9, outcome=k) for k in ("a", None)
    )
    assert 0 < both.n_events_ - one.n_events_ < 6
    assert one.converged_
    assert_allclose(one.params_, both.params_, atol=0.05)


def test_the_table_and_the_curve_learn_from_the_others_too(typed):
    test = ac.carryover_test(typed, 60, outcome="a")
    assert list(test.fits) == ["asked", "flexible", "calendar", "drift"]
    assert all(fit.frailty_correlation_ > 0.8 for fit in test.fits.values())
    assert not test.to_dict()["other_types"]
    assert test.fits["drift"].predict_event_probability(typed, 30, at=200)["probability"].max() < 1
    curve = ac.carryover_curve(typed, 40, "x", outcome="a")
    assert list(curve.covariates.index) == ["x"]


def test_a_gamma_that_does_not_fit_still_warns():
    heavy = {"risk_groups": [(0.03, 10), (0.97, 0.72)], "frailty_variance": 0.1, "rate": 4 / 365}
    test = ac.carryover_test(ac.simulate(600, types={"a": 1, "b": 1}, **heavy, seed=1), outcome="a")
    with pytest.warns(ac.StatisticalWarning, match="a gamma frailty does not describe"):
        assert 0 < test.p_value < 1


def test_dask_gives_the_same(typed):
    dask = pytest.importorskip("dask")
    rows = ac.CountingProcessTransformer(20).fit_transform(typed)
    options = {"formula": "x", "outcome": "a", "sensitivity": False}
    want = ac.carryover_test(rows, 20, **options).p_value
    with dask.config.set(scheduler="synchronous"):
        spread = pytest.importorskip("dask.dataframe").from_pandas(rows, npartitions=3)
        assert ac.carryover_test(spread, 20, **options).p_value == pytest.approx(want, rel=1e-5)


def test_what_cannot_use_the_others_says_so(typed, fit):
    with pytest.raises(ValueError, match="cases_only=True cannot be used with a frailty and an"):
        ac.AndersenGillFitter(cases_only=True).fit(typed, outcome="a")
    with pytest.warns(ac.StatisticalWarning, match="The bootstrap cannot allow for that"):
        ac.carryover_test(typed, 20, outcome="a", n_boot=3, seed=1, sensitivity=False, n_jobs=1)
    plain = ac.AndersenGillFitter(frailty=None).fit(typed, "x", delta=20, outcome="a", strata="arm")
    assert plain.frailty_correlation_ is None
    with pytest.raises(ValueError, match="only one of them holds the events"):
        ac.compare_models([fit, plain])
