"""The adapters that need no extra."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import agcarry as ac
from agcarry import adapters
from agcarry.adapters import GapTimeSurvivalAnalysis, to_sksurv
from tests.checks.cohorts import cohort, rows_of


@pytest.mark.parametrize(
    "options",
    [
        {"baseline": "weibull", "first_baseline": "constant"},
        {"baseline": [14, 60], "frailty": "lognormal"},
        {"baseline": "constant", "frailty": None, "pool_from": 1},
    ],
)
def test_it_is_the_gap_time_model_and_scores_its_likelihood(options):
    history = cohort(whole_days=True)
    X, y, _ = to_sksurv(history)
    shuffled = np.random.default_rng(0).permutation(len(X))
    model = clone(GapTimeSurvivalAnalysis(**options)).fit(X.iloc[shuffled], y[shuffled])
    fit = ac.GapTimeFitter(**options).fit(history, "trt + x")
    assert_allclose(model.coef_, fit.params_, atol=1e-7)
    assert model.frailty_variance_ == pytest.approx(fit.frailty_variance_, abs=1e-6)
    model = pickle.loads(pickle.dumps(model))
    assert model.score(X, y) * fit.n_subjects_ == pytest.approx(fit.log_likelihood_, rel=1e-7)


def test_grid_search_by_subject_finds_the_carryover():
    X, y, groups = to_sksurv(cohort(300, rate_ratio=4))
    pipeline = make_pipeline(StandardScaler(), GapTimeSurvivalAnalysis(pool_from=2))
    grid = {"gaptimesurvivalanalysis__baseline": ["constant", "semiparametric", [14]]}
    search = GridSearchCV(pipeline, grid, cv=GroupKFold(3), error_score="raise")
    with pytest.raises(ac.DataError, match="set_output"):
        search.fit(X, y, groups=groups)
    pipeline.set_output(transform="pandas")
    search.fit(X, y, groups=groups)
    assert search.cv_results_["rank_test_score"].tolist() == [3, 2, 1]


def test_cross_validated_predictions_stay_with_their_gaps():
    X, y, groups = to_sksurv(cohort())
    model, folds = GapTimeSurvivalAnalysis(), GroupKFold(2)
    risk = cross_val_predict(model, X, y, groups=groups, cv=folds)
    train, test = next(folds.split(X, y, groups))
    assert_allclose(risk[test], model.fit(X.iloc[train], y[train]).predict(X.iloc[test]))


@pytest.mark.parametrize("frailty", ["gamma", "lognormal"])
def test_curves_allow_for_who_reaches_each_gap(frailty):
    history = cohort(4000, frailty=frailty, frailty_variance=1, rate_ratio=1, duration=0)
    X, y, _ = to_sksurv(history)
    model = GapTimeSurvivalAnalysis(frailty=frailty, baseline="constant").fit(X, y)
    numbers = np.minimum(X.index.get_level_values("gap_number"), 4)
    seen = y["event"] | (y["time"] >= 20)
    at = np.searchsorted(model.unique_times_, 20)
    for gap in (1, 2, 4):
        mine = np.flatnonzero(numbers == gap)
        curves = model.predict_survival_function(X.iloc[mine[:: len(mine) // 100]], True)
        observed = np.mean(y["time"][mine[seen[mine]]] > 20)
        assert curves[:, at].mean() == pytest.approx(observed, abs=0.04)


def test_no_covariates_and_plain_arrays():
    X, y, _ = to_sksurv(cohort(), "")
    assert GapTimeSurvivalAnalysis().fit(X, y).predict(X).shape == (len(y),)
    X = to_sksurv(cohort())[0]
    plain = GapTimeSurvivalAnalysis(frailty=None, pool_from=1)
    assert_allclose(clone(plain).fit(X.to_numpy(), y).coef_, plain.fit(X, y).coef_)
    by_columns = GapTimeSurvivalAnalysis().fit(X.reset_index(), y)
    assert_allclose(by_columns.coef_, GapTimeSurvivalAnalysis().fit(X, y).coef_)


def test_bad_input():
    X, y, _ = to_sksurv(cohort())
    with pytest.raises(NotFittedError):
        GapTimeSurvivalAnalysis().predict(X)
    with pytest.raises(ac.DataError, match="structured array"):
        GapTimeSurvivalAnalysis().fit(X, y["time"])
    with pytest.raises(ac.DataError, match="no 'id'"):
        GapTimeSurvivalAnalysis(pool_from=1).fit(X.to_numpy(), y)
    with pytest.raises(ValueError, match="scoring"):
        GapTimeSurvivalAnalysis(scoring="auc").fit(X, y)
    late = pd.DataFrame({"id": [7], "start": 5, "stop": 9, "event": 1, "duration": 2})
    with pytest.raises(ac.DataError, match=r"ids 7.*entered late"):
        to_sksurv(late)
    assert to_sksurv(late, first_from="entry")[1].tolist() == [(True, 4.0)]
    with pytest.raises(ac.DataError, match=r"\['duration'\]"):
        adapters.to_lifelines_gaps(late)
    with pytest.raises(ac.DataError, match="gap 3"):
        adapters.to_lifelines_gaps(late, "", gap_number=3)
    with pytest.raises(TypeError, match="Expand it first"):
        adapters.to_lifelines_rows(cohort())


def test_rows_for_lifelines_hold_no_bookkeeping():
    table = adapters.to_lifelines_rows(rows_of(cohort()))
    assert list(table) == ["id", "start", "stop", "event", "carryover", "trt", "x"]
    assert (table["stop"] - table["start"]).sum() == pytest.approx(cohort().time_at_risk)


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    for name in ("lifelines", "lifelines.statistics", "sksurv", "sksurv.functions"):
        monkeypatch.setitem(sys.modules, name, None)
    X, y, _ = to_sksurv(cohort())
    with pytest.raises(ImportError, match=r'pip install "agcarry\[sksurv\]"'):
        GapTimeSurvivalAnalysis().fit(X, y).predict_survival_function(X[:1])
    with pytest.raises(ImportError, match=r'pip install "agcarry\[lifelines\]"'):
        adapters.to_statistical_result(ac.carryover_test(cohort()))
