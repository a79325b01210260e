"""The paths that only large cohorts take give the numbers of the plain ones."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import agcarry as ac
from agcarry._arrays import model_matrix
from agcarry._core import grid, information, likelihood, partitions
from agcarry._core.covariates import Wide
from agcarry._core.frailty import drift
from agcarry._core.jit import exp_in_place

pytestmark = pytest.mark.filterwarnings("ignore::agcarry.StatisticalWarning")
MANY = [f"x{k}" for k in range(9)]  # more than fit in one vector


def cohort(whole_days):
    history = ac.simulate(
        400,
        rate=4 / 365,
        frailty_variance=0.8,
        drift=1 / 365,
        delta=30,
        rate_ratio=1.5,
        covariates=dict.fromkeys(MANY, "normal"),
        death_rate=0.5 / 365,
        whole_days=whole_days,
        seed=3,
    )
    rows = ac.CountingProcessTransformer(30).fit_transform(history)
    site = np.char.add("s", (rows["id"].to_numpy() % 22).astype(str))
    return history, rows.assign(site=site, w=1 + rows["id"] % 3, arm=rows["id"] // 22 % 2)


@pytest.fixture(autouse=True)
def plain_until_told(monkeypatch):
    monkeypatch.setattr(drift, "COMPILED_FROM", np.inf)


def as_if_large(monkeypatch):
    monkeypatch.setattr(likelihood, "COMPILED_ROWS", 0)
    monkeypatch.setattr(drift, "COMPILED_FROM", 0)
    monkeypatch.setattr(grid, "LONG_GRID", 1000)
    monkeypatch.setattr(information, "_APART_FROM", 1000)
    monkeypatch.setattr(partitions, "BLOCK_ROWS", 400)


def numbers(fit):
    found = fit.params_, fit.variance_matrix_, fit.frailty_variance_, fit.log_likelihood_
    return np.concatenate([np.ravel(x) for x in found])


def test_the_compiled_exponential():
    x = np.r_[np.random.default_rng(1).uniform(-700, 700, 5000), np.linspace(-1, 1, 999)]
    found = np.r_[x, -np.inf, -800, 800, np.inf, np.nan]
    exp_in_place(found)
    assert_allclose(found, np.r_[np.exp(x), 0, 0, np.inf, np.inf, np.nan], rtol=5e-16)


@pytest.mark.parametrize(
    ("whole_days", "model", "formula", "options"),
    [
        (False, {}, "carryover + x0", {}),
        (False, {"frailty": None}, " + ".join(MANY), {"weights_col": "w"}),
        (True, {"ties": "efron"}, "carryover + x0 + offset(x1 / 5)", {"strata": "arm"}),
        (True, {"frailty": "flexible"}, " + ".join(MANY), {"weights_col": "w"}),
    ],
)
def test_compiled_fits(whole_days, model, formula, options, monkeypatch):
    rows = cohort(whole_days)[1]

    def fitted(n_jobs):
        return ac.AndersenGillFitter(n_jobs=n_jobs, **model).fit(rows, formula, **options)

    plain = numbers(fitted(1))
    as_if_large(monkeypatch)
    fit = fitted(1)
    assert fit._estimate.here.point.compiled
    assert_allclose(numbers(fit), plain, rtol=1e-6, atol=1e-9)
    assert np.array_equal(numbers(fitted(3)), numbers(fit))


def test_the_compiled_table(monkeypatch):
    history = cohort(True)[0]
    plain = ac.carryover_test(history, 30, "x0", n_jobs=1).sensitivity
    assert plain.loc["drift", "p_needed"] < 0.5  # so the chain does move
    as_if_large(monkeypatch)
    one, three = (ac.carryover_test(history, 30, "x0", n_jobs=n).sensitivity for n in (1, 3))
    assert_allclose(one, plain, rtol=1e-6)
    assert one.equals(three)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("drifts", [False, True])
def test_the_formed_coupling_equals_a_pass_over_the_rows(compiled, drifts, monkeypatch):
    history = cohort(True)[0]
    if compiled:
        as_if_large(monkeypatch)
    here = ac.carryover_test(history, 30, drift=drifts).fit._estimate.here
    columns = np.random.default_rng(1).normal(size=(len(here.rates), 3))
    products = []
    for formed in (True, False):
        monkeypatch.setattr(likelihood.Evaluation, "_worth_forming", lambda *_, f=formed: f)
        products.append(here.baseline_times(columns))
    assert_allclose(*products, atol=1e-10)


def test_small_data_never_load_the_compiler():
    code = (
        "import sys, agcarry as ac; "
        "ac.carryover_test(ac.simulate(500, seed=1), 30).verdict; "
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def both_ways(monkeypatch, work):
    dense = work()
    monkeypatch.setattr(model_matrix, "SPARSE_FROM", 0)
    monkeypatch.setattr(partitions, "BLOCK_ROWS", 1500)
    return dense, work()


def is_sparse(estimate):
    return all(isinstance(block.x, Wide) for block in estimate.likelihood.blocks.items)


@pytest.mark.parametrize(
    ("frailty", "formula", "options"),
    [
        ("gamma", "carryover + site + x0", {}),
        ("gamma", "x0 + site:x1 + relevel(site, ref='s3')", {"weights_col": "w"}),
        (None, "carryover + C(site, contr.sum)", {"strata": "arm"}),
    ],
)
def test_sparse_columns_give_the_dense_fit(frailty, formula, options, monkeypatch):
    rows = cohort(True)[1]

    def work():
        fit = ac.AndersenGillFitter(frailty=frailty).fit(rows, formula, **options)
        fit = pickle.loads(pickle.dumps(fit))
        found = [
            numbers(fit),
            fit.compute_residuals(rows, "score"),
            fit.predict_cumulative_hazard(rows.head(30), times=[100]),
            fit.proportional_hazard_test(rows)["p"],
        ]
        return np.concatenate([np.ravel(x) for x in found]), is_sparse(fit._estimate)

    (dense, was_sparse), (found, now_sparse) = both_ways(monkeypatch, work)
    assert (was_sparse, now_sparse) == (False, True)
    assert_allclose(found, dense, rtol=1e-6, atol=1e-8)


def test_sparse_columns_in_the_table_and_beside_death(monkeypatch):
    history, rows = cohort(True)
    last = rows["stop"] == rows.groupby("id")["stop"].transform("max")
    died = history._timeline.subjects.died[rows["id"] - rows["id"].min()] & last
    table = rows[["id", "start", "stop", "event", "site"]].assign(died=died)
    history = ac.History.from_intervals(table, death_col="died")

    def work():
        test = ac.carryover_test(history, 30, "site")
        joint = ac.JointFrailtyFitter().fit(history, "site")
        found = test.sensitivity, joint.summary[["coef", "se(coef)"]]
        return np.concatenate([np.ravel(x) for x in found]), is_sparse(test.fit._estimate)

    (dense, was_sparse), (found, now_sparse) = both_ways(monkeypatch, work)
    assert (was_sparse, now_sparse) == (False, True)
    assert_allclose(found, dense, rtol=1e-5, atol=1e-8)


def test_a_sparse_term_that_is_undefined_is_named(monkeypatch):
    monkeypatch.setattr(model_matrix, "SPARSE_FROM", 0)
    with pytest.raises(ac.DataError, match=r"log\(x0\).* is missing or infinite"):
        ac.AndersenGillFitter().fit(cohort(True)[1], "site:log(x0)")
