import numpy as np
import pytest
from numpy.testing import assert_allclose

import agcarry as ac
from agcarry.adapters import GapTimeSurvivalAnalysis, cox_hazard_table, to_sksurv
from tests.checks.cohorts import cohort

pytest.importorskip("sksurv")
from sksurv import metrics
from sksurv.functions import StepFunction
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_first_gaps_equal_their_cox_model(ties):
    X, y, _ = to_sksurv(cohort(whole_days=True), gap_number=1)
    assert y.dtype == Surv.from_arrays(y["event"], y["time"]).dtype
    theirs = CoxPHSurvivalAnalysis(ties=ties, tol=1e-12).fit(X, y)
    ours = GapTimeSurvivalAnalysis(frailty=None, ties=ties, scoring="concordance").fit(X, y)
    assert_allclose(ours.coef_, theirs.coef_, rtol=0, atol=1e-5)
    assert ours.score(X, y) == pytest.approx(theirs.score(X, y))
    by_gap = ac.GapTimeFitter(frailty=None, ties=ties, pool_from=2)
    by_gap.fit(cohort(whole_days=True), "trt + x", separate=True)
    assert_allclose(by_gap.params_.filter(like="gap 1"), theirs.coef_, rtol=0, atol=1e-5)
    if ties == "breslow":  # their baseline is Breslow's under either rule
        for method in ("predict_survival_function", "predict_cumulative_hazard_function"):
            a, b = (getattr(model, method)(X[:5]) for model in (ours, theirs))
            assert isinstance(a[0], StepFunction)
            assert_allclose(*([f([20, 100.5, 365]) for f in fs] for fs in (a, b)), rtol=1e-5)
            assert_allclose(
                *(getattr(m, method)(X[:5], return_array=True) for m in (ours, theirs)), rtol=1e-5
            )


def test_their_metrics_run_on_predicted_gaps():
    (X, y, _), (X_new, y_new, _) = to_sksurv(cohort()), to_sksurv(cohort(seed=2))
    model, times = GapTimeSurvivalAnalysis().fit(X, y), np.arange(20, 200, 20)
    predicted = np.array([curve(times) for curve in model.predict_survival_function(X_new)])
    flat = np.broadcast_to(predicted.mean(axis=0), predicted.shape)
    scores = [metrics.integrated_brier_score(y, y_new, p, times) for p in (predicted, flat)]
    assert scores[0] < scores[1]
    assert metrics.concordance_index_ipcw(y, y_new, model.predict(X_new), tau=200)[0] > 0.57
    wrapped = metrics.as_integrated_brier_score_scorer(GapTimeSurvivalAnalysis(), times).fit(X, y)
    assert wrapped.score(X_new, y_new) == pytest.approx(-scores[0])


def test_hazard_table():
    X, y, _ = to_sksurv(cohort(), gap_number=1)
    cox = CoxPHSurvivalAnalysis(tol=1e-12).fit(X, y)
    table = cox_hazard_table(cox, [0, 100, 365, 400], reference={"x": 1})
    fit = ac.GapTimeFitter(frailty=None, pool_from=2).fit(cohort(), "trt + x", separate=True)
    ours = fit.predict_cumulative_hazard({"trt": 0, "x": 1, "gap_number": 1}, times=[0, 100, 365])
    assert_allclose(table["hazard"], [*np.diff(ours[0]) / [100, 265], np.nan], rtol=1e-5)
