"""The carryover test and profile against the paper's formulas and each other."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import agcarry as ac

pytestmark = pytest.mark.filterwarnings("ignore:.*(spurious|fixed-effects test)")


@pytest.fixture(scope="module")
def history():
    covariates = {"trt": "binary", "age": "normal"}
    return ac.simulate(
        250, delta=14, rate_ratio=1.5, covariates=covariates, duration=6, whole_days=True, seed=3
    )


def at_risk_rows(history, delta):
    return ac.CountingProcessTransformer(delta, at_risk_only=True).fit_transform(history)


def test_appendices_a_and_b_by_their_printed_sums(history):
    rows = at_risk_rows(history, 14)
    times, d = np.unique(rows.query("event == 1")["stop"], return_counts=True)
    y = (rows[["start"]].to_numpy() < times) & (times <= rows[["stop"]].to_numpy())
    share = rows["carryover"].to_numpy() @ y / y.sum(axis=0)
    plain = ac.carryover_test(history, 14, frailty=None)
    assert plain.observed == rows.eval("event * carryover").sum()
    assert plain.expected == pytest.approx(d @ share)
    assert plain.variance == pytest.approx(d @ (share * (1 - share)))

    printed = ac.carryover_test(history, 14, method="appendix")
    mass, phi = y @ (d / y.sum(axis=0)), printed.frailty_variance
    sums = rows.assign(mass=mass, inside=mass * rows["carryover"]).groupby("id").sum()
    want = ((1 + phi * sums["event"]) * sums["inside"] / (1 + phi * sums["mass"])).sum()
    assert printed.expected == pytest.approx(want)
    assert printed.expected < ac.carryover_test(history, 14).expected


def test_fixed_effects_with_a_constant_rate_by_the_printed_sums(history):
    rows = at_risk_rows(history, 14).eval("time = stop - start").eval("inside = time * carryover")
    sums = rows.groupby("id").sum()
    share = sums["inside"] / sums["time"]
    with pytest.warns(ac.StatisticalWarning, match="unreliable with many subjects.*n_boot"):
        test = ac.carryover_test(history, 14, frailty="fixed", baseline="constant")
    assert test.expected == pytest.approx(sums["event"] @ share)
    assert test.variance == pytest.approx(sums["event"] @ (share * (1 - share)))


def test_ignoring_heterogeneity_fakes_carryover_and_warns():
    mixed = ac.simulate(1500, frailty_variance=1, seed=1)
    with pytest.warns(ac.StatisticalWarning, match="may be spurious"):
        assert ac.carryover_test(mixed, 14, frailty=None).p_value < 1e-10
    with pytest.warns(ac.StatisticalWarning, match="may be spurious"):
        ac.carryover_profile(mixed, [7, 14], frailty=None)
    assert ac.carryover_test(mixed, 14).p_value > 0.01


@pytest.mark.filterwarnings("error")
def test_carryover_alone_does_not_pass_for_heterogeneity():
    alike = ac.simulate(1500, frailty=None, delta=30, rate_ratio=4, seed=1)
    assert ac.carryover_test(alike, 30, frailty=None).p_value < 1e-10


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "age", "strata": "trt", "ties": "efron"},
        {"formula": "age * trt", "method": "appendix"},
        {"formula": "n_prior", "frailty": None, "alternative": "greater"},
        {"frailty": "lognormal", "baseline": [100, 250], "window_from": "onset"},
        {"frailty": "fixed", "baseline": "power_law", "alternative": "less"},
    ],
    ids=str,
)
def test_a_profile_repeats_the_single_tests(history, options):
    profile = ac.carryover_profile(history, [30, 7, 14], **options)
    null_value = profile.table.eval("log_likelihood - lr_chi2 / 2")
    for delta, row in profile.table.iterrows():
        test = ac.carryover_test(history, delta, **options)
        fit = test.fit
        want = {
            "observed": test.observed,
            "expected": test.expected,
            "score_chi2": test.test_statistic,
            "p": test.p_value,
            "coef": fit.params_["carryover"],
            "se": fit.standard_errors_["carryover"],
            "wald_chi2": fit.wald_test("carryover").test_statistic,
            "lr_chi2": fit.likelihood_ratio_test("carryover").test_statistic,
            "frailty_variance": fit.frailty_variance_,
            "log_likelihood": fit.log_likelihood_,
            "aic": fit.AIC_,
        }
        assert row.to_dict() == pytest.approx(want, rel=1e-6, nan_ok=True)
    assert np.ptp(null_value) < 1e-8
    assert profile.table["p"].min() < profile.p_value < 3 * profile.table["p"].min()
    assert profile.fit.log_likelihood_ == pytest.approx(profile.table["log_likelihood"].max())
    quick = ac.carryover_profile(history, [7, 14, 30], scores_only=True, **options)
    pd.testing.assert_frame_equal(quick.table, profile.table.iloc[:, :4])
    assert (quick.p_value, quick.plausible_deltas) == (profile.p_value, None)


def test_windows_with_the_same_rows_cost_no_correction(history):
    profile = ac.carryover_profile(history, [14, 14.25, 14.5])  # events fall on whole days
    assert profile.p_value == pytest.approx(ac.carryover_test(history, 14).p_value, rel=1e-3)
    assert profile.plausible_deltas == [14, 14.25, 14.5]


def test_many_small_strata_lower_the_frailty_variance_and_warn(history):
    rows = at_risk_rows(history, 14).eval("site = id % 60")
    with pytest.warns(ac.StatisticalWarning, match="With 60 strata"):
        test = ac.carryover_test(rows, 14, strata="site")
    assert test.frailty_variance < 0.6 * ac.carryover_test(rows, 14).frailty_variance
    with pytest.warns(ac.StatisticalWarning, match="With 60 strata"):
        ac.AndersenGillFitter().fit(rows, "carryover", strata="site")


def test_one_sided_p_values(history):
    z = ac.carryover_test(history, 14).z
    for alternative, want in [("greater", stats.norm.sf(z)), ("less", stats.norm.cdf(z))]:
        assert ac.carryover_test(history, 14, alternative=alternative).p_value == pytest.approx(
            want
        )


def test_bands_add_up_to_their_window_and_show_a_fading_effect():
    history = ac.simulate(4000, delta=[7, 30], rate_ratio=[3, 1.5], seed=2)
    bands, whole = ac.carryover_test(history, [7, 30, 60]), ac.carryover_test(history, 60)
    assert list(bands.summary.index) == ["carryover_0_7", "carryover_7_30", "carryover_30_60"]
    assert bands.observed.sum() == whole.observed
    assert bands.expected.sum() == pytest.approx(whole.expected)
    assert bands.test_statistic > max(whole.test_statistic, *bands.z**2)
    assert bands.p_value == pytest.approx(stats.chi2.sf(bands.test_statistic, 3), abs=0)
    assert (abs(bands.fit.params_ - np.log([3, 1.5, 1])) < 3 * bands.fit.standard_errors_).all()


def test_the_joint_test_without_frailty_is_the_log_rank_form(history):
    rows = at_risk_rows(history, [7, 30])
    times, d = np.unique(rows.query("event == 1")["stop"], return_counts=True)
    y = (rows[["start"]].to_numpy() < times) & (times <= rows[["stop"]].to_numpy())
    z = rows.filter(like="carryover").to_numpy()
    share = z.T @ y / y.sum(axis=0)
    score = rows["event"].to_numpy() @ z - share @ d
    variance = np.diag(share @ d) - (share * d) @ share.T
    test = ac.carryover_test(history, [7, 30], frailty=None)
    assert test.test_statistic == pytest.approx(score @ np.linalg.solve(variance, score))


def test_types_have_windows_of_their_own():
    types = {"a": 0.5, "b": 0.5}
    history = ac.simulate(4000, types=types, delta=20, rate_ratio={"a": 2.5, "b": 1}, seed=4)
    test = ac.carryover_test(history, 20, by_type=True)
    rows = ac.CountingProcessTransformer(20, by_type=True).fit_transform(history)
    assert test.degrees_of_freedom == 2
    assert test.observed.tolist() == (rows["event"] @ rows.filter(like="carryover")).tolist()
    assert (abs(test.fit.params_ - np.log([2.5, 1])) < 3 * test.fit.standard_errors_).all()


def test_other_types_reveal_a_frailty_that_the_outcome_alone_does_not():
    history = ac.simulate(6000, types={"a": 0.5, "b": 0.5}, frailty_variance=1, seed=4)
    random = ac.carryover_test(history, 20, by_type=True, outcome="b")
    rows = ac.CountingProcessTransformer(20, by_type=True, outcome="b").fit_transform(history)
    with pytest.warns(ac.StatisticalWarning, match="other types.*Fit the History itself"):
        alone = ac.AndersenGillFitter().fit(rows)
    fixed = ac.carryover_test(history, 20, by_type=True, outcome="b", frailty="fixed")
    assert max(abs(test.z["carryover_a"]) for test in (fixed, random)) < 2.5
    assert alone.summary.loc["carryover_a", "z"] > 5
    both = ac.carryover_test(history, 20, outcome=["a", "b"])
    assert both.z == ac.carryover_test(history, 20).z


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": 0}, "positive"),
        ({"delta": "14"}, "must be a number"),
        ({"delta": [30, 7]}, "increasing"),
        ({"delta": 1e-12}, "too short"),
        ({"delta": [7, 30], "alternative": "greater"}, "no direction"),
        ({"alternative": "larger"}, "alternative must be one of"),
        ({"method": "appendix", "baseline": "constant"}, "method='appendix' is defined"),
        ({"method": "appendix", "ties": "efron"}, "method='appendix' is defined"),
        ({"formula": "carryover + trt"}, "Leave 'carryover' out"),
        ({"by_type": True}, "needs event types"),
        ({"outcome": "a"}, "needs event types"),
        ({"n_boot": -1}, "n_boot"),
        ({"window_from": "discharge"}, "window_from must be one of"),
    ],
)
def test_bad_options(history, options, message):
    with pytest.raises(ValueError, match=message):
        ac.carryover_test(history, **options)
