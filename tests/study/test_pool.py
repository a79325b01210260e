"""Rubin's rules."""

import numpy as np
import pandas as pd
import pytest

import agcarry as ac
from tests.study.conftest import ROWS, history_of


@pytest.fixture(scope="module")
def imputed():
    drawn = np.random.default_rng(1).normal(size=(3, 241))[:, ROWS["id"]]
    return [history_of(ROWS.assign(age=ROWS["age"].mask(ROWS["id"] > 150, x))) for x in drawn]


def test_it_agrees_with_mice():
    # pool.scalar(c(0.3, 0.5, 0.45, 0.2), c(0.2, 0.25, 0.22, 0.21)^2), in mice 3.19.0
    fits = [
        {"converged": True, "coefficients": [{"term": "x", "coef": coef, "se": se}]}
        for coef, se in zip([0.3, 0.5, 0.45, 0.2], [0.2, 0.25, 0.22, 0.21], strict=True)
    ]
    line = ac.pool(fits).loc["x"]
    found = [line["coef"], line["se"] ** 2, line["df"], line["missing_information"], line["p"]]
    assert found == pytest.approx(
        [0.3625000000000, 0.0724479166667, 28.0383673469388, 0.3704618624633, 0.1888386499602],
        rel=1e-9,
    )


@pytest.mark.parametrize("fitter", [ac.AndersenGillFitter, ac.GapTimeFitter, ac.GhoshLinFitter])
def test_fits_and_their_plain_values_pool_alike(imputed, fitter):
    fits = [fitter().fit(history, "trt + age") for history in imputed]
    pooled = ac.pool(fits)
    pd.testing.assert_frame_equal(pooled, ac.pool(fit.to_dict() for fit in fits))
    np.testing.assert_allclose(pooled["coef"], sum(fit.params_ for fit in fits) / 3)
    assert pooled.loc["age", "missing_information"] > 5 * pooled.loc["trt", "missing_information"]


def test_equal_fits_pool_to_themselves(trial):
    fit = ac.JointFrailtyFitter().fit(trial, "trt", None)
    pooled = ac.pool([fit, fit])
    np.testing.assert_allclose(pooled.loc["death", "se"], fit.death_standard_errors_)
    effects, columns = ac.treatment_effects(trial, "trt"), ["estimate", "lower", "upper", "p", "se"]
    pd.testing.assert_frame_equal(ac.pool([effects] * 3)[columns], effects[columns])


def test_unlike_fits_are_refused(imputed):
    def fit(k, formula="age", **options):
        return ac.AndersenGillFitter(**options).fit(imputed[k], formula)

    for fits, message in (
        (fit(0), "two or more"),
        ([fit(0), fit(1, "trt")], "differ in their terms"),
        ([fit(0), fit(1, frailty=None)], "differ in their frailty"),
        ([fit(0, "ns(age, df=2)"), fit(1, "ns(age, df=2)")], "learnt knots"),
    ):
        with pytest.raises(ValueError, match=message):
            ac.pool(fits)
    with pytest.raises(TypeError, match="pool its fit"):
        ac.pool([ac.carryover_test(one, 0.2, sensitivity=False) for one in imputed])
