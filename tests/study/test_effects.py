"""The six effects of a treatment."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import agcarry as ac
from tests.study.conftest import METS, ROWS, history_of, repeated

MEANS = ["mean_difference", "while_alive"]


@pytest.fixture(scope="module")
def effects(trial):
    return ac.treatment_effects(trial, "trt", horizon=3)


def test_hf_action_gives_the_reference_values(hf_action):
    table = ac.treatment_effects(hf_action, "trt_ab")
    found = np.c_[np.log(table["estimate"][:3]), table["se"][:3]]
    np.testing.assert_allclose(found[0], [-0.181595, 0.127786], atol=1e-6)  # R's coxph
    assert found[1, 0] == pytest.approx(-0.218623, abs=1e-6)  # R's glm.nb
    assert found[1, 1] == pytest.approx(0.1154, abs=5e-5)
    # mets broke the ties at random for these, and Breslow's rule is 0.0002 further from 0.
    assert found[2, 0] == pytest.approx(-0.1298, abs=2.5e-4)
    assert found[2, 1] == pytest.approx(0.1245, abs=5e-5)


def test_the_difference_of_means_is_that_of_mets(effects):
    control, treated = METS.loc["mean", "estimate"][["0 3", "1 3"]]
    assert effects.loc["mean_difference", "estimate"] == pytest.approx(treated - control, abs=1e-9)


def by_horizon(rows, weights, horizon=3):
    """Return one arm's mean events and mean time alive, by a plain pass over the times."""
    alive, mean, time, before = 1.0, 0.0, 0.0, 0.0
    start, stop, status = rows[["start", "stop", "status"]].to_numpy().T
    for k in np.argsort(stop)[: (stop <= horizon).sum()]:
        share = weights[k] / weights[(start < stop[k]) & (stop >= stop[k])].sum()
        mean, time = mean + alive * share * (status[k] == 1), time + alive * (stop[k] - before)
        alive, before = alive * (1 - share * (status[k] == 2)), stop[k]
    return np.array([mean, time + alive * (horizon - before)])


def test_means_and_rates_have_the_errors_of_the_infinitesimal_jackknife(effects):
    values, variances = [], []
    for _, rows in ROWS.groupby("trt"):

        def both(weights, rows=rows):
            mean, time = by_horizon(rows, weights)
            return np.array([mean, np.log(mean / time)])

        ids = rows["id"].to_numpy()
        values.append(both(np.ones(len(ids))))
        slopes = [(both(1 + 1e-6 * (ids == one)) - values[-1]) / 1e-6 for one in set(ids)]
        variances.append(np.square(slopes).sum(axis=0))
    difference, log_ratio = values[1] - values[0]
    np.testing.assert_allclose(effects.loc[MEANS, "estimate"], [difference, np.exp(log_ratio)])
    np.testing.assert_allclose(effects.loc[MEANS, "se"], np.sqrt(sum(variances)), rtol=1e-5)


def test_the_models_are_those_of_the_fitters(trial):
    table = ac.treatment_effects(trial, "trt", "age + strata(site)")
    fits = {
        "lwyy": ac.AndersenGillFitter(frailty=None).fit(trial, "trt + age", strata="site"),
        "ghosh_lin": ac.GhoshLinFitter().fit(trial, "trt + age", strata="site"),
        "joint_frailty": ac.JointFrailtyFitter().fit(trial, "trt + age", None, strata="site"),
    }
    for name, fit in fits.items():
        assert np.log(table.loc[name, "estimate"]) == pytest.approx(fit.params_["trt"])
        assert table.loc[name, "se"] == pytest.approx(fit.standard_errors_["trt"])
    assert table["meaning"].str.contains("not adjusted").tolist() == [False] * 4 + [True] * 2


def test_another_control_turns_each_effect_round(trial, effects):
    turned = ac.treatment_effects(trial, "trt", horizon=3, control=1)
    np.testing.assert_allclose(turned["p"], effects["p"], rtol=1e-4)
    assert turned.loc["lwyy", "estimate"] == pytest.approx(1 / effects.loc["lwyy", "estimate"])
    assert "with trt = 0 is" in turned.loc["lwyy", "meaning"]


def test_each_arm_is_compared_with_the_control_alone(trial):
    table = ac.treatment_effects(trial, "site", horizon=2)
    pair = ac.treatment_effects(trial.subset("site != 'b'"), "site", horizon=2)
    pd.testing.assert_frame_equal(table.loc["c"], pair)


def test_subgroups_are_fitted_apart_and_compared():
    history = history_of(ROWS.assign(old=ROWS["age"] > 0))
    table = ac.treatment_effects(history, "trt", horizon=2, by="old")
    young, old = (table.loc[f"old = {level}"] for level in (False, True))
    alone = ac.treatment_effects(history.subset("old"), "trt", horizon=2)
    pd.testing.assert_frame_equal(old[alone.columns], alone)
    z = np.log(old["estimate"][:4] / young["estimate"][:4]) / np.hypot(old["se"], young["se"])[:4]
    np.testing.assert_allclose(old["p_interaction"][:4], 2 * norm.sf(abs(z)))
    own = ROWS.query("age > 0 and trt == 1")
    assert old.loc["lwyy", "n_treated"] == own["id"].nunique()
    assert old.loc["lwyy", "events_treated"] == (own["status"] == 1).sum()


def test_a_weight_is_so_many_copies_in_one_cluster(trial):
    weighted = ac.treatment_effects(trial, "trt", horizon=2, weights_col="w")
    copied = ac.treatment_effects(repeated(ROWS), "trt", horizon=2, cluster_col="person")
    pd.testing.assert_frame_equal(
        weighted[["estimate", "se"]], copied[["estimate", "se"]], rtol=1e-3
    )


def test_without_deaths_the_joint_line_says_why_it_is_missing():
    table = ac.treatment_effects(ac.datasets.load_synthetic_trial(), "trt")
    assert table["estimate"].isna().tolist() == [False] * 3 + [True] + [False] * 2
    assert "No deaths" in table.loc["joint_frailty", "meaning"]
    assert not table["meaning"].drop("joint_frailty").str.contains("dea").any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "carryover"}, "cannot adjust for 'carryover'"),
        ({"formula": "trt:age"}, "use by"),
        ({"by": "trt"}, "is the treatment"),
        ({"by": "age"}, "2 to 12 values"),
        ({"horizon": 9}, "follow-up ends"),
        ({"control": 2}, "one of 0"),
        ({"by": "site", "cluster_col": "w"}, "not independent"),
    ],
)
def test_refusals(trial, options, message):
    with pytest.raises(ValueError, match=message):
        ac.treatment_effects(trial, "trt", **options)


def test_a_fit_with_carryover_calls_its_treatment_effect_direct(trial, capsys):
    for delta, said in ((0.2, True), (None, False)):
        ac.AndersenGillFitter().fit(trial, "trt", delta=delta).print_summary()
        assert ("direct effect" in capsys.readouterr().out) == said
    assert "direct effect" in str(ac.carryover_test(trial, 0.2, "trt", sensitivity=False))
    assert "direct effect" not in str(ac.carryover_test(trial, 0.2, sensitivity=False))
