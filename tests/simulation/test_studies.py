"""Short seeded versions of the validation studies and the examples."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import agcarry as ac

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def script():
    """Load a script's names without running its main()."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "benchmarks" / "validation")
        yield lambda path: runpy.run_path(str(ROOT / path))


@pytest.fixture(scope="module")
def tables(script):
    return script("examples/paper_tables_1_to_5.py")


@pytest.fixture(scope="module")
def cell(script):
    return script("benchmarks/validation/size_and_coverage.py")["Cell"]


@pytest.mark.filterwarnings("ignore:The normal p-value of the fixed-effects test")
@pytest.mark.parametrize("frailty", ["fixed", "gamma"])
def test_the_batched_tables_compute_the_public_test(tables, frailty):
    scenario = tables["Scenario"](20, 10, 0.3, frailty, tables["SHORT"])
    history = scenario.cohorts(2, np.random.default_rng(1))
    second = ac.CountingProcessTransformer(1).fit_transform(history).query("id > 20")
    public = [
        ac.carryover_test(second, delta, frailty=frailty, baseline="constant").z
        for delta in scenario.deltas
    ]
    np.testing.assert_allclose(scenario.statistics(history)[1], public, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("number", "frailty"), [(1, "fixed"), (3, "gamma")])
def test_the_last_row_of_tables_1_and_3(tables, number, frailty):
    z = tables["Study"](n_null=400).run(tables["Scenario"](100, 10, 0.3, frailty, tables["SHORT"]))
    assert len(z) == 400
    # The two tables print 0.751 and 1.631; the Monte Carlo error here is 0.1.
    assert np.quantile(z[:, 2], 0.95) == pytest.approx(tables["printed"](number)[-1, 0], abs=0.3)


@pytest.mark.slow
def test_a_cell_of_table_4(tables):
    null = tables["Scenario"](40, 5, 0.3, "gamma", tables["SHORT"])
    power = tables["Study"](300, 150).power(null, 0.0513, 1.0, 2, "S²")
    assert power == pytest.approx(tables["printed"](4)[4, 2], abs=0.12)


def test_the_size_study_computes_the_public_test(cell):
    study = cell("whole_days", 200)
    history = study.cohort(np.random.default_rng(1), 2)
    tests = [ac.carryover_test(history, 30, method=method) for method in ("efficient", "appendix")]
    fit = tests[0].fit
    np.testing.assert_allclose(study.scores(history), [test.z for test in tests], atol=1e-6)
    np.testing.assert_allclose(
        study.estimate(history), [fit.params_.item(), fit.standard_errors_.item()], atol=1e-6
    )


def test_size_and_coverage(cell):
    found = cell("whole_days", 200).measure(200)
    assert found["failed"] == 0
    assert 0.015 <= found["size"] <= 0.095
    assert abs(found["mean_z"]) < 0.22
    assert 0.905 <= found["coverage"] <= 0.985
    assert found["se_over_sd"] == pytest.approx(1, abs=0.15)


def test_the_printed_form_drifts_with_time_out_of_risk(cell):
    study = cell("out_of_risk", 20_000)
    efficient, printed = study.scores(study.cohort(np.random.default_rng(1), 1))
    assert printed - efficient == pytest.approx(1.15, abs=0.15)


def test_the_several_windows_p_value_keeps_its_size(script):
    study = script("benchmarks/validation/p_values.py")["Cell"]("windows", "out_of_risk", 200, 0)
    failed, allowing, smallest, _ = study.measure(150)
    assert failed == 0
    assert 0.005 < allowing < 0.1 < smallest


def test_ignoring_heterogeneity_fakes_carryover(script):
    analyse = script("examples/heterogeneity_fakes_carryover.py")["analyse"]
    (faked, faked_p), (honest, _) = np.mean([analyse(5, 0.5, 500, k) for k in range(4)], axis=0)
    # Events come at a mean frailty of 1 + phi, so the rate after one seems 1.5 times as high.
    assert faked == pytest.approx(np.log(1.5), abs=0.15)
    assert faked_p < 1e-6
    assert abs(honest) < 0.08


def test_the_table_6_example_agrees_with_the_paper(script, data_dir):
    example = script("examples/paper_table_6.py")
    history = ac.datasets.load_asthma(data_dir, arm="control")
    profile = ac.carryover_profile(history, example["DELTAS"], baseline="constant")
    both = example["beside_the_paper"](profile.table, "control")
    apart = (both.xs("agcarry", level=1) - both.xs("paper", level=1)).abs().max()
    assert (apart <= [0, 5.1e-4, 5.1e-4, 5.1e-4, 0.01, 0.5, 0.01]).all()


def test_the_synthetic_cohorts_give_back_their_stated_truth():
    trial = ac.carryover_test(ac.datasets.load_synthetic_trial(), 14, "trt + age").fit
    stays = ac.datasets.load_synthetic_admissions()
    stays = ac.carryover_test(stays, 30, "diabetes + age", by_type=True).fit
    for fit, truth, phi in [
        (trial, [np.log(2), -0.4, 0.02], 0.5),
        (stays, [0, np.log(2.5), 0.3, 0.02], 0.8),
    ]:
        assert (abs(fit.params_ - truth) < 3 * fit.standard_errors_).all()
        assert abs(fit.frailty_variance_ - phi) < 3 * fit.frailty_variance_se_
