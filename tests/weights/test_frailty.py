"""With a frailty R has no such fits, so they are checked by copying and by perturbing subjects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import agcarry as ac
from agcarry._core import partitions
from agcarry._inference.fitted_rows import FittedRows
from tests.weights.cohort import COUNTED, ROWS, copied, jackknife

# These made-up records are not like a cohort's, which the checks of the records notice.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Follow-up ends at the last:agcarry.StatisticalWarning"
)
FORMULA = "trt + x + offset(log(dose))"
# More events for some than for others, so that the frailty variance is well inside its range.
VARIED = COUNTED.assign(event=COUNTED["event"] * (1 + 2 * (COUNTED["id"] % 4 == 0)))
VARIED = VARIED.assign(k=1 + VARIED["id"] % 3, third=VARIED["id"] % 3)
MODELS = [
    ("gamma", "semiparametric"),
    ("gamma", "power_law"),
    ("lognormal", [4, 9]),
    ("fixed", "semiparametric"),
]


def fit(rows, frailty, baseline="semiparametric", ties="breslow", **options):
    formula = FORMULA.removeprefix("trt + ") if frailty == "fixed" else FORMULA
    fitter = ac.AndersenGillFitter(frailty=frailty, baseline=baseline, ties=ties)
    return fitter.fit(rows, formula, same_time="count", **options)


def z_score(model, rows):
    fitted = FittedRows(model._estimate, model._fit.readers[0].given_rows(rows).rows)
    return fitted.score(rows.sort_values(["id", "start"])[["z"]].to_numpy(float))


@pytest.mark.parametrize(("frailty", "baseline"), MODELS)
def test_a_whole_number_weight_is_so_many_copies(frailty, baseline):
    many = copied(VARIED, "k")
    ours = fit(VARIED, frailty, baseline, weights_col="k", robust=False)
    theirs = fit(many, frailty, baseline, robust=False)
    rtol = 1e-3 if frailty == "flexible" else 1e-7  # it stops at a negligible gain
    assert not ours.frailty_variance_ < 0.1
    for name in (
        "params_",
        "standard_errors_",
        "frailty_variance_",
        "frailty_variance_se_",
        "AIC_",
    ):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol, err_msg=name)
    assert_allclose(ours.baseline_cumulative_hazard_, theirs.baseline_cumulative_hazard_, rtol)
    assert_allclose(ours.frailties_, theirs.frailties_[ours.frailties_.index * 100], rtol)
    assert_allclose(z_score(ours, VARIED).z, z_score(theirs, many).z, rtol)


def test_robust_errors_are_those_of_copies_in_one_cluster():
    many = copied(VARIED.assign(original=VARIED["id"]), "k")
    ours, theirs = fit(VARIED, "gamma", weights_col="k"), fit(many, "gamma", cluster_col="original")
    assert (ours.robust_, ours.n_clusters_, ours.n_subjects_) == (True, 90, 90)
    assert_allclose(ours.variance_matrix_, theirs.variance_matrix_, 1e-7)
    assert_allclose(ours.frailty_variance_interval(), theirs.frailty_variance_interval(), 1e-6)


@pytest.mark.filterwarnings("ignore:.*only 3 clusters:agcarry.StatisticalWarning")
@pytest.mark.parametrize(
    ("frailty", "baseline", "ties"),
    [(*model, "breslow") for model in MODELS[1:]] + [("gamma", "semiparametric", "efron")],
)
def test_robust_errors_are_the_infinitesimal_jackknife(frailty, baseline, ties, monkeypatch):
    monkeypatch.setattr("agcarry._core.frailty.flexible.DiscreteGamma.negligible_gain", 0.0)

    def found(rows):
        model = fit(rows, frailty, baseline, ties, weights_col="w", cluster_col="third")
        score = z_score(model, rows)
        values = [*model.params_, *(score.observed - score.expected)]
        errors = [*model.standard_errors_, np.sqrt(score.covariance.item())]
        if frailty != "fixed":
            line = model.baseline_table([8]).iloc[0]
            values += [model.frailty_variance_, line["cumulative_hazard"]]
            errors += [model.frailty_variance_se_, line["se"]]
        return np.array(values), errors

    covariance = jackknife(lambda rows: found(rows)[0], VARIED, "w", "third")
    assert_allclose(found(VARIED)[1], np.sqrt(covariance.diagonal()), 1e-4)


@pytest.mark.parametrize("scale", [1e-9, 1e6])
@pytest.mark.parametrize("baseline", ["semiparametric", [4, 9], "power_law"])
def test_the_scale_of_sampling_weights_changes_nothing(scale, baseline):
    def numbers(rows):
        model = fit(rows, "gamma", baseline, weights_col="w")
        tests = [model.likelihood_ratio_test(), model.heterogeneity_test(), model.wald_test()]
        tests += [] if baseline == "semiparametric" else [model.constant_rate_test()]
        z = z_score(model, rows).for_few_events().z
        return [*model.params_, *model.standard_errors_, *z, *(test.p_value for test in tests)]

    assert_allclose(numbers(VARIED.assign(w=VARIED["w"] * scale)), numbers(VARIED), 1e-5)


def test_a_likelihood_ratio_is_divided_by_its_design_effect():
    def found(**options):
        model = fit(VARIED, "gamma", "power_law", weights_col="k", **options)
        shape = model.baseline_parameters_.set_index("parameter").loc["shape", "se"]
        tests = (
            model.likelihood_ratio_test("x"),
            model.heterogeneity_test(),
            model.constant_rate_test(),
        )
        errors = np.array([model.standard_errors_["x"], model.frailty_variance_se_, shape])
        return errors**2 * [test.test_statistic for test in tests], tests[0].name

    (corrected, name), (plain, _) = found(cluster_col="ward"), found(robust=False)
    assert "Rao-Scott" in name
    assert_allclose(corrected, plain, 1e-6)


def test_clusters_may_span_blocks(monkeypatch):
    options = {"weights_col": "w", "cluster_col": "ward"}
    whole = fit(VARIED, "gamma", **options)
    monkeypatch.setattr(partitions, "BLOCK_ROWS", 60)
    parts = fit(VARIED.sample(frac=1, random_state=0), "gamma", **options)
    assert len(parts._estimate.likelihood.blocks.items) > 3
    assert_allclose(parts.variance_matrix_, whole.variance_matrix_, 1e-7)


def test_an_offset_is_a_covariate_with_its_coefficient_fixed():
    free = ac.AndersenGillFitter(baseline="constant").fit(VARIED, "trt + x", same_time="count")
    rows = VARIED.assign(known=free.params_["x"] * VARIED["x"] + 800)  # exp(800) overflows
    held = ac.AndersenGillFitter(baseline="constant")
    held.fit(rows, "trt + offset(known)", same_time="count")
    assert held.params_["trt"] == pytest.approx(free.params_["trt"], rel=1e-6)
    assert held.log_likelihood_ == pytest.approx(free.log_likelihood_, abs=1e-7)
    assert_allclose(*(f.predict_cumulative_hazard(rows[:3], times=[5]) for f in (held, free)), 1e-6)


def test_gap_times_take_copies_too():
    rows = ROWS.assign(k=1 + ROWS["id"] % 3, event=ROWS["event"] * (ROWS["id"] % 4 > 0))
    ours = ac.GapTimeFitter(pool_from=1).fit(rows, "x", weights_col="k", robust=False)
    theirs = ac.GapTimeFitter(pool_from=1).fit(copied(rows, "k"), "x")
    assert ours.frailty_variance_ > 0.1
    breaks = [0, 0.5, 3, 8]  # the first band has no events
    table, want = ours.hazard_table(breaks), theirs.hazard_table(breaks)
    assert_allclose(table.filter(like="hazard"), want.filter(like="hazard"), 1e-6)
    assert_allclose(table.filter(like="weighted"), want[["events", "exposure"]])
    assert table["events"].sum() < want["events"].sum()
    test, want = ours.first_band_test(3), theirs.first_band_test(3)
    assert_allclose(test.loc[:, "hazard_first":], want.loc[:, "hazard_first":], 1e-6)
