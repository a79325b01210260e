import numpy as np
import pytest

import agcarry as ac


@pytest.fixture(scope="module")
def history():
    return ac.simulate(200, delta=14, rate_ratio=3, duration=3, whole_days=True, seed=0)


def carryover(history, delta=14, formula="carryover", **options):
    rows = ac.CountingProcessTransformer(delta).fit_transform(history)
    return ac.AndersenGillFitter(**{"baseline": "constant", **options}).fit(rows, formula)


def test_the_asthma_control_arm_has_the_papers_ranking(data_dir):
    history = ac.datasets.load_asthma(data_dir, arm="control")
    weibull = ac.GapTimeFitter(baseline="weibull", first_baseline="constant", pool_from=2)
    fits = {14: carryover(history), "weibull": weibull.fit(history), 56: carryover(history, 56)}
    table = ac.compare_models(fits)
    assert table["aic"].round(1).to_dict() == {56: 5420.5, "weibull": 5439.6, 14: 5441.9}
    assert table["n_parameters"].tolist() == [3, 4, 3]
    assert table.index.tolist() == [56, "weibull", 14]


def test_one_model_on_two_clocks_has_one_likelihood(history):
    gaps = ac.GapTimeFitter(baseline="constant", pool_from=1).fit(history)
    table = ac.compare_models([carryover(history, formula=""), gaps])
    np.testing.assert_allclose(table[["delta_aic", "weight"]], [[0, 0.5]] * 2, atol=1e-7)


@pytest.mark.parametrize("options", [{"baseline": "semiparametric"}, {"frailty": "fixed"}])
def test_likelihoods_that_leave_out_the_same_part_compare(history, options):
    table = ac.compare_models({d: carryover(history, d, **options) for d in (60, 14)})
    assert table.index.tolist() == [14, 60]


def test_likelihoods_of_different_kinds_are_refused(history):
    free = carryover(history, baseline="semiparametric")
    free_gaps = ac.GapTimeFitter().fit(history)
    for pair in (
        (free, carryover(history)),
        (free, free_gaps),
        (free, carryover(history, baseline="semiparametric", ties="efron")),
        (free_gaps, ac.GapTimeFitter(pool_from=2).fit(history)),
        (free_gaps, ac.GapTimeFitter(first_baseline="constant").fit(history)),
        (carryover(history), carryover(history, frailty="fixed")),
    ):
        with pytest.raises(ValueError, match="cannot be compared"):
            ac.compare_models(pair)


def test_different_data_are_refused(history):
    rows = ac.CountingProcessTransformer(14).fit_transform(history)
    for other in (
        rows.query("id > 1"),
        rows.assign(start=rows["start"] / 7, stop=rows["stop"] / 7),
        rows.assign(id=201 - rows["id"]),
    ):
        fit = ac.AndersenGillFitter(baseline="constant").fit(other, "carryover")
        with pytest.raises(ac.DataError, match="different data"):
            ac.compare_models([carryover(history), fit])


def test_each_model_needs_a_fitter_of_its_own(history):
    fitter = ac.GapTimeFitter(baseline="weibull")
    with pytest.raises(ValueError, match="not fitted"):
        ac.compare_models([fitter, carryover(history)])
    with pytest.raises(ValueError, match="same fitter"):
        ac.compare_models([fitter.fit(history), fitter.fit(history)])
