"""Drift keeps the window's resolution over any follow-up, and does not depend on the clock."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcarry as ac
from agcarry._core import likelihood, partitions
from agcarry._core.frailty import drift
from agcarry._core.likelihood import Likelihood
from agcarry._fits import resolution, sample_start

SWINGING = {"frailty_variance": 1, "rate": 3 / 365, "drift": 2 / 365, "whole_days": True}


def table(history, window=30, **options):
    return ac.carryover_test(history, window, **options).sensitivity


def intervals(history):
    rows = ac.CountingProcessTransformer(1e6).fit_transform(history)
    return rows[["id", "start", "stop", "event"]]


def test_fifteen_years_of_drift_do_not_pass_for_carryover():
    design = SWINGING | {"rate": 2 / 365, "drift": 4 / 365}
    test = ac.carryover_test(ac.simulate(100, follow_up=15 * 365, seed=1, **design), 7)
    lines = test.sensitivity
    assert lines.loc["flexible", "lower"] > 1.3
    assert lines.loc["drift", "lower"] < 1 < lines.loc["drift", "upper"]
    assert test.verdict != "raised"


def test_one_long_history_changes_next_to_nothing():
    rows = intervals(ac.simulate(2000, seed=1, **SWINGING))
    longer = pd.concat([rows, pd.DataFrame([[0, 0, 30 * 365, 0]], columns=rows.columns)])
    before, after = (table(each, 14).loc["drift", "rate_ratio"] for each in (rows, longer))
    assert after == pytest.approx(before, rel=0.02)
    assert before < 1.1


@pytest.mark.parametrize("baseline", ["semiparametric", "constant"])
def test_shifting_the_clock_or_splitting_rows_changes_nothing(baseline):
    rows = intervals(ac.simulate(200, follow_up=(300, 1200), seed=2, **SWINGING))
    want = table(rows, baseline=baseline)
    shifted = rows.assign(start=rows["start"] + 5, stop=rows["stop"] + 5)
    middle = rows["stop"] - (rows["stop"] - rows["start"]).clip(upper=1) / 4
    halves = rows.assign(stop=middle, event=0), rows.assign(start=middle)
    whole_days = rows.query("stop - start > 1")
    by_day = (
        whole_days.assign(stop=whole_days["stop"] - 1, event=0),
        whole_days.assign(start=whole_days["stop"] - 1),
        rows.drop(whole_days.index),
    )
    for changed in (shifted, pd.concat(by_day), pd.concat(halves)):
        assert_allclose(table(changed, baseline=baseline), want, rtol=1e-5)


def test_shifting_the_dates_changes_nothing():
    def dated(first):
        entry = pd.Timestamp(first), pd.Timestamp(first) + pd.Timedelta(365, "D")
        return ac.simulate(400, entry=tuple(str(x.date()) for x in entry), seed=3, **SWINGING)

    want = table(dated("2020-01-01"))
    assert "calendar" in want.index
    assert_allclose(table(dated("2020-01-16")), want, rtol=1e-4)


def test_coarser_cells_are_announced_and_the_advice_works(monkeypatch):
    history = ac.simulate(30, follow_up=3650, seed=1, **SWINGING)
    monkeypatch.setattr(resolution, "MOST_CELLS", 100)
    with pytest.warns(ac.StatisticalWarning, match="steps of 30 .* steps of 120.*at least 120"):
        table(history)
    assert table(history, 120)["se"].notna().all()


@pytest.mark.parametrize(
    ("size", "options"),
    [(8, {}), (800, {}), (100, {"formula": "x + tt(x * (t > 500))"}), (100, {"joint": True})],
)
@pytest.mark.filterwarnings("ignore::agcarry.StatisticalWarning")
def test_projected_errors_are_near_the_exact_ones(size, options, monkeypatch):
    more = {"covariates": {"x": "normal"}, "death_rate": 0.1 / 365, "rate": 6 / 365}
    history = ac.simulate(size, follow_up=1200 if size > 8 else 9000, seed=4, **SWINGING | more)
    monkeypatch.setattr(resolution, "_STRETCHES", 800 if size > 8 else 600)

    def numbers():
        test = ac.carryover_test(history, 30, drift=True, sensitivity=False, **options)
        return test.variance**0.5, test.fit.standard_errors_.iloc[0]

    projected = numbers()
    monkeypatch.setattr(resolution, "_FEWEST_STRETCHES", 400)
    monkeypatch.setattr(resolution, "_MOST_STRETCHES", 400)
    exact = numbers()
    assert projected != exact
    assert_allclose(projected, exact, rtol=0.01)


@pytest.fixture(scope="module")
def mixed():
    """Short and long histories with a covariate, strata and dates, and their table."""
    history = ac.simulate(
        900,
        follow_up=(200, 1300),
        covariates={"x": "normal", "arm": "binary"},
        entry=("2020-01-01", "2020-12-31"),
        season=0.3,
        duration=3,
        seed=5,
        **SWINGING,
    )
    options = {"formula": "x", "strata": "arm"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(drift, "COMPILED_FROM", np.inf)
        return history, options, table(history, n_jobs=1, **options)


def test_compiled_loops_runs_and_a_sampled_start_give_the_plain_table(mixed, monkeypatch):
    history, options, want = mixed
    sizes, evaluate = set(), Likelihood.evaluate
    monkeypatch.setattr(drift, "COMPILED_FROM", 0)
    monkeypatch.setattr(partitions, "BLOCK_ROWS", 5000)
    assert_allclose(table(history, **options), want, rtol=1e-4)

    def recording(likelihood, at):
        sizes.add(likelihood.counts.n_subjects)
        return evaluate(likelihood, at)

    monkeypatch.setattr(Likelihood, "evaluate", recording)
    monkeypatch.setattr(sample_start, "FEWEST_ROWS", 0)
    monkeypatch.setattr(sample_start, "FEWEST_SUBJECTS", 0)
    one, three = (table(history, n_jobs=n, **options) for n in (1, 3))
    assert min(sizes) < 100
    assert one.equals(three)
    assert np.abs((one["coef"] - want["coef"]) / want["se"]).max() < 0.02
    assert_allclose(one["z"], want["z"], atol=0.02)


@pytest.mark.slow
def test_dask_draws_the_same_sample(mixed, monkeypatch):
    dd = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr(sample_start, "FEWEST_ROWS", 0)
    monkeypatch.setattr(sample_start, "FEWEST_SUBJECTS", 0)
    rows = intervals(mixed[0]).query("stop <= 900")
    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        assert_allclose(table(dd.from_pandas(rows, npartitions=3)), table(rows), rtol=1e-6)


def test_single_precision_for_huge_cohorts_changes_next_to_nothing(mixed, monkeypatch):
    history = mixed[0]
    fitter = ac.AndersenGillFitter(frailty="flexible", calendar=True, drift=True)
    want = fitter.fit(history, delta=30).summary.iloc[:, :3]
    monkeypatch.setattr(likelihood, "SINGLE_FROM", 0)
    monkeypatch.setattr(drift, "COMPILED_FROM", 0)
    fit = fitter.fit(history, delta=30)
    assert {block.x.dtype.name for block in fit._estimate.likelihood.blocks.items} == {"float32"}
    assert_allclose(fit.summary.iloc[:, :3], want, atol=1e-5)
    assert fit.check_event_counts(history)["observed"].sum() == history.n_events
