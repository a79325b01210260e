"""The additive self-exciting process, against its likelihood written out and known truths."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import gammaln

import agcarry as ac
from agcarry._cli.main import main

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/validation/additive.py"))
TRUTH = {"rate": 2 / 365, "rate_ratio": 4, "half_life": 10}


def sums(history, gamma):
    """Return the sum of the decays at each event, and each subject's integral of it."""
    who, t = history._timeline.episodes.subject, history._timeline.episodes.onset
    since = np.where((who[:, None] == who) & (t[:, None] > t), t[:, None] - t, np.inf)
    areas = np.bincount(who, -np.expm1(-gamma * (365 - t)) / gamma, history.n_subjects)
    return np.exp(-gamma * since).sum(axis=1), areas


def maximised(log_likelihood, start):
    best = minimize(lambda x: -log_likelihood(*np.exp(x)), np.log(start), jac="3-point")
    return np.exp(best.x), -best.fun


def test_the_papers_formula_maximised_directly():
    history = ac.simulate(120, frailty=None, **TRUTH, seed=1)

    def log_likelihood(rho, beta, gamma):
        at_events, areas = sums(history, gamma)
        return np.log(rho + beta * at_events).sum() - (rho * 365 + beta * areas).sum()

    (rho, beta, gamma), most = maximised(log_likelihood, [0.005, 0.01, 0.1])
    curve = ac.carryover_curve(history, 60, None, "additive", frailty=None, baseline="constant")
    assert curve.log_likelihood == pytest.approx(most, abs=1e-3)
    assert curve.half_life == pytest.approx(np.log(2) / gamma, rel=3e-3)
    assert curve.branching_ratio == pytest.approx(beta / gamma, rel=2e-3)
    ratios = 1 + beta / rho * np.exp(-gamma * curve.table["time"])
    assert_allclose(curve.table["rate_ratio"], ratios, rtol=3e-3)


def test_a_frailty_and_a_covariate_maximised_directly():
    extra = {"covariates": {"x": "binary"}, "coefficients": {"x": -0.5}, "frailty_variance": 0.4}
    history = ac.simulate(150, **TRUTH, **extra, seed=3)
    timeline = history._timeline
    x = timeline.covariates["x"].groupby(timeline.segments.subject).first().to_numpy()
    n = np.bincount(timeline.episodes.subject, minlength=150)

    def log_likelihood(rho, a, gamma, ratio, k):
        (at_events, areas), rate = sums(history, gamma), rho * ratio**x
        frail = gammaln(k + n) - gammaln(k) + k * np.log(k)
        frail -= (k + n) * np.log(k + rate * (365 + a * areas))
        return np.log1p(a * at_events).sum() + n @ np.log(rate) + frail.sum()

    (rho, a, gamma, ratio, k), most = maximised(log_likelihood, [0.005, 2, 0.1, 1, 2])
    curve = ac.carryover_curve(history, 60, "x", "additive", baseline="constant")
    assert curve.log_likelihood == pytest.approx(most, abs=1e-3)
    found = curve.frailty_variance, curve.covariates["rate_ratio"].item(), curve.branching_ratio
    assert_allclose(found, [1 / k, ratio, (rho * ratio**x).mean() * a / gamma], rtol=5e-3)


def test_the_simulator_gives_the_mean_of_a_branching_process():
    history = ac.simulate(20_000, frailty=None, **TRUTH, seed=1)
    rho, gamma = 2 / 365, np.log(2) / 10
    beta, left = 3 * rho, gamma - 3 * rho
    mean = rho * 365 * gamma / left + rho * beta * np.expm1(-left * 365) / left**2
    assert history.n_events / 20_000 == pytest.approx(mean, rel=0.015)


def test_whole_days_with_time_out_of_risk_recover_the_truth():
    found = [STUDY["coverage"]("default", seed) for seed in range(3)]
    assert np.mean([one["branching / truth"] for one in found]) == pytest.approx(1, abs=0.15)
    assert all(sum(one[f"{x} covered"] for one in found) >= 2 for x in ("half-life", "branching"))


def test_no_effect_gives_no_half_life_and_a_ratio_from_0():
    history = ac.simulate(300, delta=20, rate_ratio=0.4, seed=1)
    curve = ac.carryover_curve(history, 60, shape="additive")
    assert curve.p_value == pytest.approx(STUDY["p_value"](history))
    assert curve.p_value > 0.5
    assert curve.half_life_interval == (0, np.inf)
    assert curve.branching_ratio_interval[0] == 0 <= curve.branching_ratio
    assert "no clear evidence that earlier events add" in str(curve)


def test_a_short_study_of_the_size():
    assert sum(STUDY["size"]("default", seed)["size"] for seed in range(30)) <= 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cohort", "options"),
    [
        ({"types": {"a": 1, "b": 1}}, {"outcome": "a"}),
        ({"death_rate": 0.0005}, {"joint": True}),
        ({"covariates": {"g": "binary"}}, {"strata": "g", "baseline": "power_law"}),
    ],
)
def test_other_models_cover_the_truth(cohort, options):
    history = ac.simulate(250, **TRUTH, **cohort, frailty_variance=0.2, whole_days=True, seed=2)
    curve = ac.carryover_curve(history, 30, shape="additive", alpha=0.01, **options)
    low, high = curve.branching_ratio_interval
    assert 0 < low < 3 * 2 / 365 * 10 / np.log(2) / (1 + ("outcome" in options)) < high < 0.5


def test_the_commands_draw_it_and_fit_it(tmp_path):
    path, run = str(tmp_path / "cohort.csv"), CliRunner().invoke
    run(
        main,
        [
            "simulate",
            *[
                "300",
                "--rate-ratio",
                "4",
                "--half-life",
                "10",
                "--seed",
                "1",
                "--frailty",
                "none",
                "-o",
            ],
            path,
        ],
    )
    flags = ["--delta", "14", "--no-sensitivity", "--curve", "60", "--shape", "additive", "--json"]
    curve = json.loads(run(main, ["analyze", path, *flags]).stdout)["results"][0]["curve"]
    assert curve["branching_ratio_lower"] < 0.237 < curve["branching_ratio_upper"]
    assert ac.power(200, delta=14, rate_ratio=3, half_life=10, n_sim=5, seed=1, n_jobs=1).power == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: ac.carryover_curve(h, 60, None, "additive", frailty="fixed"), "needs the level"),
        (lambda h: ac.carryover_curve(h, 60, None, "additive", cumulative=True), "always adds up"),
        (lambda h: ac.simulate(9, delta=5, half_life=5), "not both"),
        (lambda h: ac.simulate(9, rate_ratio=0.5, half_life=5), "1 or more"),
        (lambda h: ac.simulate(9, rate=0.1, rate_ratio=9, half_life=9, seed=1), "explode"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(ac.simulate(50, seed=1))
