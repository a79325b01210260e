"""The regression of the mean, against mets and against its formulas on dense arrays."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

import agcarry as ac
from tests.study.conftest import METS, ROWS, history_of, repeated


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        ("one", "trt", {}),
        ("several", "trt + age + site", {}),
        ("censoring", "trt + age", {"censoring_by": "trt"}),
    ],
)
def test_it_agrees_with_mets(trial, model, formula, options):
    fit = ac.GhoshLinFitter().fit(trial, formula, **options)
    np.testing.assert_allclose(fit.summary[["coef", "se(coef)"]], METS.loc[model], atol=1e-7)


def dense(coef, stratum):
    """Return the score and the errors of Ghosh and Lin, from a weight for each subject and time."""
    last, t = ROWS.groupby("id").last(), np.sort(ROWS["stop"].to_numpy())
    x, end = last[["trt", "age"]].to_numpy(), last[["stop"]].to_numpy()
    died, events = last[["status"]].to_numpy() == 2, ROWS[ROWS["status"] == 1]
    seen = np.zeros((len(last), len(t)))
    seen[events["id"] - 1, t.searchsorted(events["stop"])] = 1
    followed, censored = end >= t, (end == t) & ~died
    hazard = censored.sum(axis=0) / followed.sum(axis=0)
    chance = np.append(1, np.cumprod(1 - hazard)[:-1])
    weight = np.where(followed, 1, died * chance / chance[t.searchsorted(end)])
    risk = weight * np.exp(x @ coef)[:, None]
    centred, expected = np.zeros((*seen.shape, 2)), np.zeros(seen.shape)
    for own in (stratum(last) == level for level in np.unique(stratum(last))):
        share = risk[own] / np.maximum(risk[own].sum(axis=0), 1e-300)
        centred[own] = x[own, None] - share.T @ x[own]
        expected[own] = share * seen[own].sum(axis=0)
    scores = np.einsum("itk,it->ik", centred, seen - expected)
    later = np.cumsum((centred * expected[:, :, None])[:, ::-1], axis=1)[:, ::-1]
    of_dead = np.einsum("itk,it->tk", later, died & ~followed) / followed.sum(axis=0)[:, None]
    influence = scores + (censored - followed * hazard) @ of_dead
    bread = np.linalg.inv(np.einsum("itk,itl,it->kl", centred, centred, expected))
    return scores.sum(axis=0), np.linalg.norm(influence @ bread, axis=0)


@pytest.mark.parametrize("strata", [None, "site"])
def test_it_agrees_with_the_dense_formulas(trial, strata):
    fit = ac.GhoshLinFitter().fit(trial, "trt + age", strata=strata)
    score, se = dense(fit.params_.to_numpy(), lambda x: x[strata] if strata else 0 * x["trt"])
    np.testing.assert_allclose(score, 0, atol=1e-6)
    np.testing.assert_allclose(fit.standard_errors_, se, rtol=1e-7)
    if strata:
        np.testing.assert_allclose(fit.params_, METS.loc["strata", "estimate"], atol=1e-7)


def test_without_deaths_it_is_the_marginal_rate_model():
    # A death after the last event changes nothing.
    status = (ROWS["status"] % 2).mask(ROWS["stop"] == ROWS["stop"].max(), 2)
    alive = history_of(ROWS.assign(status=status))
    ours = ac.GhoshLinFitter().fit(alive, "trt + age")
    plain = ac.AndersenGillFitter(frailty=None).fit(alive, "trt + age")
    pd.testing.assert_frame_equal(ours.summary, plain.summary, rtol=1e-6)


def test_a_weight_is_so_many_copies_in_one_cluster(trial):
    weighted = ac.GhoshLinFitter().fit(trial, "trt + age", weights_col="w")
    copied = ac.GhoshLinFitter().fit(repeated(ROWS), "trt + age", cluster_col="person")
    np.testing.assert_allclose(weighted.params_, copied.params_, atol=1e-8)
    np.testing.assert_allclose(weighted.standard_errors_, copied.standard_errors_, rtol=1e-3)


def test_the_mean_without_covariates_is_the_mean_function(trial):
    mean = ac.GhoshLinFitter().fit(trial).predict_mean(times=[1, 2, 3, 9])[0]
    np.testing.assert_allclose(mean, ac.mean_function(trial, times=[1, 2, 3, 9])["mean"])
    assert np.isnan(mean[9])


def test_predicted_means_are_in_the_fitted_ratio_and_survive_a_pickle(trial):
    fit = pickle.loads(pickle.dumps(ac.GhoshLinFitter().fit(trial, "trt + site")))
    means = fit.predict_mean({"trt": [0, 1], "site": "b"}, times=[1, 3])
    np.testing.assert_allclose(means[1] / means[0], fit.hazard_ratios_["trt"])
    assert fit.wald_test("trt").p_value == pytest.approx(fit.summary.loc["trt", "p"])
    assert json.loads(json.dumps(fit.to_dict()))["reference_levels"] == {"site": "a"}


@pytest.mark.parametrize("term", ["carryover", "n_prior", "last_length"])
def test_earlier_events_are_refused_and_leave_no_results(trial, term):
    fit = ac.GhoshLinFitter().fit(trial, "trt")
    with pytest.raises(ValueError, match=f"cannot adjust for '{term}'"):
        fit.fit(trial, f"trt + {term}")
    with pytest.raises(NotFittedError):
        fit.print_summary()
