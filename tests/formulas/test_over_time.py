"""Effects that change with the time in the study, and the ends of rows as covariates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcarry as ac
from agcarry._arrays import over_time
from tests.formulas.cohorts import fit, rows, split_at

SMOOTH = "carryover * tt(log(t / 100)) + trt"


def at_every_event(table):
    return split_at(table, table.loc[table["event"] == 1, "stop"])


@pytest.mark.parametrize("baseline", ["semiparametric", "power_law", [100, 200]])
def test_a_step_equals_rows_cut_by_hand(baseline):
    one = fit("carryover + carryover:tt(t > 180.5) + trt:tt(t > 90)", baseline=baseline)
    by_hand = "carryover + carryover:I(stop > 180.5) + trt:as.numeric(stop > 90)"
    other = fit(by_hand, split_at(rows(), [90, 180.5]), baseline=baseline)
    assert_allclose(one.summary, other.summary, rtol=1e-6)
    assert_allclose(one.log_likelihood_, other.log_likelihood_)


def test_checks_equal_those_of_rows_cut_at_every_event():
    table = rows().sample(frac=1, random_state=0)
    cut = at_every_event(table)
    one, other = fit(SMOOTH, table), fit("carryover + trt + carryover:log(stop / 100)", cut)
    one = pickle.loads(pickle.dumps(one))
    assert_allclose(one.summary, other.summary, rtol=1e-6)
    for kind in ("martingale", "score"):
        summed = other.compute_residuals(cut, kind).groupby(level=0).sum().loc[table.index]
        assert_allclose(one.compute_residuals(table, kind), summed, atol=1e-7)
    since = (m.check_time_since_event(t, [7, 30]) for m, t in ((one, table), (other, cut)))
    pd.testing.assert_frame_equal(*since, atol=1e-6)


def test_predictions_follow_the_effect_through_time():
    model = fit("trt * tt(log(t))")
    jumps = model.baseline_cumulative_hazard_.iloc[:, 0]
    jumps = jumps.diff().fillna(jumps).loc[lambda jump: jump > 0]
    treated = jumps * np.exp(model.params_.iloc[0] + model.params_.iloc[1] * np.log(jumps.index))
    curves = model.predict_cumulative_hazard({"trt": [0, 1]}, times=[50, 200])
    assert_allclose(curves, [[jumps.loc[:t].sum(), treated.loc[:t].sum()] for t in (50, 200)])
    later = model.predict_cumulative_hazard({"trt": 1}, times=[80], conditional_after=20, frailty=1)
    assert_allclose(later, treated.loc[20:100].sum())
    someone = pd.DataFrame({"id": [1], "start": 0, "stop": 200, "event": 0, "trt": 1})
    chance = model.predict_event_probability(someone, 30)
    survival = model.predict_survival_function({"trt": 1}, times=[30], conditional_after=200)
    assert_allclose(chance["probability"].item(), 1 - survival.squeeze())
    with pytest.raises(ValueError, match="changes with time"):
        model.baseline_table(reference={"trt": 1})


def test_a_column_called_t_is_not_the_time():
    assert_allclose(fit(SMOOTH, rows().assign(t=5)).params_, fit(SMOOTH).params_)
    with pytest.raises(ValueError, match="only inside tt"):
        fit("t + trt:tt(t)", rows().assign(t=5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit("trt + tt(trt)"), r"trt:tt\(log\(t\)\)"),
        (lambda: fit("trt + tt(t)"), "cannot be told from the baseline"),
        (lambda: fit("trt:tt(t)", baseline="constant"), "must change in steps"),
        (lambda: fit("trt * tt(t > 180)", baseline="constant"), "cut point"),
        (lambda: fit("trt:tt(t >= 180)", baseline="constant"), "must change in steps"),
        (lambda: ac.GapTimeFitter().fit(rows(), "trt:tt(t)"), "AndersenGillFitter"),
        (lambda: ac.carryover_test(rows(), 14, "trt:tt(t > 90)", n_boot=3), "cannot draw"),
        (lambda: ac.adapters.to_lifelines_rows(rows(), "trt:tt(t)"), "AndersenGillFitter"),
    ],
)
def test_unsupported_uses_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_too_many_pieces_are_refused_and_steps_are_not(monkeypatch):
    monkeypatch.setattr(over_time, "_MOST_PIECES", 2000)
    with pytest.raises(ac.DataError, match=r"trt:tt\(log\(t\)\) changes at"):
        fit("trt * tt(log(t))")
    assert fit("trt * tt(log(ceiling(t / 30)))").converged_


@pytest.mark.parametrize(
    "term",
    ["trt:log(stop)", "trt:I(stop > 180)", "I(stop - start)", "offset(log(stop - start))"],
)
def test_the_stop_is_refused_where_it_gives_the_event_away(term):
    with pytest.raises(ac.DataError, match="uses 'stop'"):
        fit(f"trt + {term}")


def test_so_it_is_under_another_name_and_for_lifelines():
    with pytest.raises(ac.DataError, match="uses 'end'"):
        ac.AndersenGillFitter().fit(rows().rename(columns={"stop": "end"}), "end", stop_col="end")
    with pytest.raises(ac.DataError, match="uses 'stop'"):
        ac.adapters.to_lifelines_rows(rows(), "trt:stop")


@pytest.mark.parametrize(
    "column", ["trt * log(stop)", "age + stop / 365.25", "stop - start", "log(stop - start)"]
)
def test_a_column_computed_from_the_stop_is_reported(column):
    table = rows().assign(x=lambda t: t.eval(column))
    with pytest.warns(ac.StatisticalWarning, match="'x' seems to be computed from 'stop'"):
        fit("trt + x", table, frailty=None)


def test_the_start_is_reported_unless_rows_are_cut_where_it_matters():
    with pytest.warns(ac.StatisticalWarning, match="'start' is not the time"):
        fit("trt + trt:start")
    cut = split_at(rows(), [180])
    assert_allclose(
        fit("trt:as.numeric(start >= 180)", cut).params_, fit("trt:tt(t > 180)").params_
    )
