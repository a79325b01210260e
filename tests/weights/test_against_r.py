"""The results of tests/fixtures/weights.R."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcarry as ac
from agcarry._inference.fitted_rows import FittedRows
from tests.weights.cohort import COUNTED, FIXTURES, ROWS, history

# These made-up records are not like a cohort's, which the checks of the records notice.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Follow-up ends at the last:agcarry.StatisticalWarning"
)
RESULTS = pd.read_csv(FIXTURES / "weights_results.csv").set_index(["model", "ties", "name"])[
    "value"
]
OFFSET = "trt + x + offset(log(dose))"
BOTH = {"weights_col": "w_t", "cluster_col": "ward"}
MODELS = {
    "weights": ("trt + x", {"weights_col": "w"}),
    "changing_weights": ("trt + x", {"weights_col": "w_t"}),
    "offset": (OFFSET, {}),
    "cluster": ("trt + x", {"cluster_col": "ward"}),
    "all": (OFFSET, {"strata": "site", **BOTH}),
    "counts": ("trt + x", {"same_time": "count"}),
    "all_counts": (OFFSET + " + strata(site) + cluster(ward)", {"weights_col": "w_t"}),
    "gaps": (OFFSET, BOTH),
    "gap_counts": (OFFSET + " + cluster(ward)", {"weights_col": "w_t"}),
}
TIES = pytest.mark.parametrize("ties", ["breslow", "efron"])


def agrees(ours, *key):
    theirs = np.array(RESULTS[key].split(), dtype=float)
    assert_allclose(np.ravel(ours), theirs, rtol=1e-6, atol=1e-8, err_msg=key[-1])


def brief(table):
    values = table.to_numpy()
    return np.vstack([values[::23], (values**2).sum(axis=0)])


@cache
def fitted(model, ties, robust=None):
    formula, options = MODELS[model]
    if robust is False:
        formula = formula.removesuffix(" + cluster(ward)")
        options = options | {"cluster_col": None, "robust": False}
    if model.startswith("gap"):
        fitter, data = (
            ac.GapTimeFitter(frailty=None, ties=ties, pool_from=3),
            history("counts" in model),
        )
    else:
        fitter = ac.AndersenGillFitter(frailty=None, ties=ties)
        data = COUNTED if model == "counts" else ROWS
        if model == "all_counts":
            data = ac.CountingProcessTransformer(2).fit_transform(history(True))
    return fitter.fit(data, formula, **options), data


@TIES
@pytest.mark.parametrize("model", MODELS)
def test_fit(model, ties):
    fit, data = fitted(model, ties)
    agrees(fit.params_, model, ties, "coef")
    agrees(fit.variance_matrix_, model, ties, "robust")
    agrees(fit.log_likelihood_, model, ties, "log_likelihood")
    agrees(brief(fit.compute_residuals(data, "delta_beta")), model, ties, "delta_beta")
    new = {"trt": 1, "x": 0.5, "dose": 2, "site": 1, "gap_number": 3}
    agrees(fit.predict_cumulative_hazard(new, times=[3, 8]), model, ties, "cumulative_hazard")


@TIES
@pytest.mark.parametrize("model", [name for name in MODELS if not name.startswith("gap")])
def test_robust_score_test(model, ties):
    fit, data = fitted(model, ties)
    rows = FittedRows(fit._estimate, fit._fit.readers[0].given_rows(data).rows)
    score = rows.score(data[["z"]].to_numpy(float), robust=True)
    agrees([score.observed - score.expected, score.covariance[0]], model, ties, "score_test")


@TIES
@pytest.mark.parametrize("model", ["all", "gaps"])
def test_residuals(model, ties):
    fit, data = fitted(model, ties)
    for kind in ("martingale", "deviance", "score", "schoenfeld", "scaled_schoenfeld"):
        agrees(brief(fit.compute_residuals(data, kind)), model, ties, kind)


@TIES
@pytest.mark.parametrize("model", ["weights", "all", "gaps"])
def test_model_based_errors_and_proportionality(model, ties):
    with pytest.warns(ac.StatisticalWarning, match="not whole numbers"):
        fit, data = fitted.__wrapped__(model, ties, robust=False)
    agrees(fit.variance_matrix_, model, ties, "model_based")
    agrees(fit.proportional_hazard_test(data)["test_statistic"], model, ties, "proportionality")


@pytest.mark.parametrize("model", ["gaps", "gap_counts"])
def test_gap_table(model):
    formula, options = MODELS[model]
    reference = {"trt": 1, "x": 0.5, "dose": 2}
    table = ac.gap_hazard_table(
        history("counts" in model), [0, 3, 8], formula, reference=reference, pool_from=3, **options
    )
    agrees(table["cumulative_hazard"][-2:], model, "breslow", "cumulative_hazard")


@pytest.mark.parametrize("model", ["weights", "changing_weights", "cluster", "all"])
def test_mean_function(model):
    options = {name: value for name, value in MODELS[model][1].items() if name in BOTH}
    table = ac.mean_function(history(), times=[3, 8, 15], **options)
    agrees(table[["mean", "se"]], model, "breslow", "mean_function")
