"""Neither the precision in which times are stored nor the kind of a duration changes a result."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil.relativedelta import relativedelta

import agcarry as ac
from agcarry._tables.durations import as_days

History = ac.History
STORES = {
    "single": lambda x: np.float32(x),
    "widened": lambda x: np.float32(x).astype(float),
    "printed": lambda x: [f"{value:.7g}" for value in x],
}


def rows_of(history, delta=1):
    return ac.CountingProcessTransformer(delta).fit_transform(history)


@pytest.mark.parametrize("store", STORES.values(), ids=STORES)
def test_weeks_in_single_precision(store):
    def built(store):
        times = store(np.array([0, 3 / 7, 10 / 7, 4]))
        table = pd.DataFrame({"id": 1, "event": [1, 1, 0]})
        people = pd.DataFrame({"id": [1], "entry": times[:1], "exit": times[3:]})
        return [
            History.from_intervals(table.assign(start=times[:-1], stop=times[1:])),
            History.from_events(table.assign(time=times[1:])),
            History.from_gaps(table.assign(gap=store(np.array([3 / 7, 1, 18 / 7])))),
            History.from_episodes(pd.DataFrame({"id": 1, "onset": times[1:3]}), people),
        ]

    for coarse, fine in zip(built(store), built(np.asarray), strict=True):
        assert rows_of(coarse)["carryover"].tolist() == [0, 1, 1, 0]
        pd.testing.assert_frame_equal(rows_of(coarse), rows_of(fine), rtol=1e-14)


def test_years_in_single_precision_give_the_same_test():
    history = ac.simulate(150, delta=14, rate_ratio=2, whole_days=True, seed=1)
    days = ac.CountingProcessTransformer().fit_transform(history)[["id", "start", "stop", "event"]]
    years = days.assign(**{name: np.float32(days[name] / 365.25) for name in ("start", "stop")})
    coarse = ac.carryover_test(History.from_intervals(years), 14 / 365.25, sensitivity=False)
    fine = ac.carryover_test(History.from_intervals(days), 14, sensitivity=False)
    assert coarse.test_statistic == pytest.approx(fine.test_statistic, rel=1e-9)


@pytest.mark.filterwarnings("ignore:.* events and stay at risk:agcarry.StatisticalWarning")
def test_single_precision_on_no_grid_leaves_no_sliver():
    first = np.random.default_rng(0).uniform(40, 80, 200)
    records = pd.DataFrame(
        {"id": np.tile(range(200), 2), "onset": np.float32([*first, *first + 0.1])}
    )
    people = pd.DataFrame({"id": range(201), "entry": 0, "exit": 90})
    rows = rows_of(History.from_episodes(records, people), 0.1)
    assert rows.query("carryover == 1")["event"].sum() == 200


@pytest.mark.parametrize("age", [0, 1], ids=["weeks", "on no grid"])
@pytest.mark.parametrize("single", [["start", "stop"], ["start"]], ids=["both", "one"])
def test_rows_in_single_precision_give_the_same_fit(single, age):
    days = rows_of(ac.simulate(60, rate=0.02, delta=14, whole_days=True, seed=1), 14)
    entry = age * np.random.default_rng(0).uniform(0, 9, 61)[days["id"]]
    fine = days.assign(start=entry + days["start"] / 7, stop=entry + days["stop"] / 7)

    def results(rows):
        fit = ac.AndersenGillFitter(frailty=None).fit(rows, "carryover")
        bands = fit.check_time_since_event(rows, [1, 2])["observed"]
        return [*fit.params_, *bands, *fit.baseline_table(np.arange(1, 50) / 7).iloc[:, 1]]

    coarse = fine.astype(dict.fromkeys(single, np.float32))
    assert results(coarse) == pytest.approx(results(fine), rel=1e-9)


@pytest.mark.parametrize("other", [900, 900.3712], ids=["whole", "on no grid"])
def test_tied_events_that_were_parted_by_a_tiny_step_stay_apart(other):
    stop = np.float32([1000, 1000.0001, 1200, other, 1200])
    rows = pd.DataFrame({"id": [1, 1, 1, 2, 2], "stop": stop, "event": [1, 1, 0, 1, 0]})
    rows["start"] = rows.groupby("id")["stop"].shift(fill_value=0)
    assert History.from_intervals(rows).n_events == 3
    assert History.from_gaps(rows.assign(gap=rows["stop"] - rows["start"])).n_events == 3
    fit = ac.AndersenGillFitter(frailty=None).fit(rows, robust=False)
    assert fit.baseline_table([1100])["cumulative_hazard"][0] == pytest.approx(3 / 2)


def test_a_time_set_just_beside_another_stays_there():
    rows = pd.DataFrame({"id": 1, "start": [0, 1000], "stop": [1000, 1000.0001], "event": 1})
    assert History.from_intervals(rows).time_at_risk == pytest.approx(1000.0001, rel=1e-13)


@pytest.mark.parametrize(
    "fortnight",
    [
        np.timedelta64(2, "W"),
        np.timedelta64(14 * 86_400 * 10**9, "ns"),
        np.array(14, dtype="timedelta64[D]"),
        datetime.timedelta(weeks=2),
        pd.Timedelta(336, "h"),
        pd.offsets.Day(14),
        pd.offsets.Hour(336),
        pd.offsets.Week(2),
        pd.DateOffset(weeks=1, days=7),
        relativedelta(weeks=2),
        pa.scalar(datetime.timedelta(days=14)),
    ],
    ids=repr,
)
def test_every_kind_of_duration(fortnight):
    assert as_days(fortnight, "delta") == 14
    assert as_days([7, fortnight], "delta") == [7, 14]


def test_every_kind_of_list_of_durations():
    index = pd.to_timedelta([100, 0.5], "D")
    lists = [index, index.array, index.to_numpy(), pd.Series(index), index.to_pytimedelta()]
    lists += [pa.array(index), pd.Series(index, dtype="duration[s][pyarrow]")]
    lists.append(pytest.importorskip("polars").Series(index.to_numpy()))
    assert [list(as_days(times, "times")) for times in lists] == [[100, 0.5]] * len(lists)


def without_a_unit(count):
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # from NumPy 2.5
        return np.timedelta64(count)


@pytest.mark.parametrize(
    "month",
    [np.timedelta64(1, "M"), without_a_unit(5), pd.DateOffset(months=1), relativedelta(years=1)],
)
def test_a_duration_of_no_fixed_length_is_refused(month):
    with pytest.raises(ValueError, match="delta must have a fixed length"):
        as_days(month, "delta")


def test_a_column_of_durations_held_as_objects():
    gaps = pd.Series([datetime.timedelta(days=9), datetime.timedelta(hours=12)], dtype=object)
    assert (
        History.from_gaps(pd.DataFrame({"id": 1, "gap": gaps, "event": [1, 0]})).time_at_risk == 9.5
    )


@pytest.fixture(scope="module")
def fitted():
    history = ac.simulate(120, rate=0.01, delta=14, rate_ratio=2, death_rate=0.002, seed=2)
    rows = rows_of(history, 14)
    model = ac.AndersenGillFitter(frailty=None).fit(rows, "carryover")
    return history, rows, model, ac.GapTimeFitter(frailty=None).fit(history)


NEW = pd.DataFrame({"carryover": [0]})
QUICK = {"frailty": None, "sensitivity": False}
CALLS = {
    "delta": lambda t, h, r, m, g: rows_of(h, t(14)),
    "bands": lambda t, h, r, m, g: ac.carryover_test(h, [t(7), t(14)], **QUICK).to_dict(),
    "deltas": lambda t, h, r, m, g: ac.carryover_profile(h, [t(7), t(14)], **QUICK).table,
    "curve": lambda t, h, r, m, g: ac.carryover_curve(h, t(56), frailty=None).table,
    "cuts": lambda t, h, r, m, g: ac.carryover_test(h, 14, baseline=[t(98)], **QUICK).to_dict(),
    "joint": lambda t, h, r, m, g: ac.JointFrailtyFitter().fit(h, delta=t(14)).params_,
    "mean": lambda t, h, r, m, g: ac.mean_function(h, times=[t(98)]),
    "baseline": lambda t, h, r, m, g: m.baseline_table([t(98)]),
    "check": lambda t, h, r, m, g: m.check_time_since_event(r, [t(7), t(28)]),
    "survival": lambda t, h, r, m, g: m.predict_survival_function(
        NEW, times=[t(28)], conditional_after=t(7)
    ),
    "horizon": lambda t, h, r, m, g: g.predict_event_probability(h, t(28), at=t(7)),
    "gap table": lambda t, h, r, m, g: ac.gap_hazard_table(h, [t(0), t(28), t(98)]),
    "first band": lambda t, h, r, m, g: g.first_band_test(t(28), start=t(7)),
    "drawn": lambda t, h, r, m, g: rows_of(
        ac.simulate(
            9, follow_up=lambda _, n: [t(700)] * n, duration=lambda _, n: [t(7)] * n, seed=1
        )
    ),
    "simulate": lambda t, h, r, m, g: rows_of(
        ac.simulate(20, follow_up=t(350), delta=t(14), rate_ratio=2, recovery=t(7), seed=1)
    ),
}


@pytest.mark.filterwarnings("ignore::agcarry.StatisticalWarning")
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_argument_that_is_a_time(call, fitted):
    in_weeks = call(lambda days: np.timedelta64(days // 7, "W"), *fitted)
    assert repr(in_weeks) == repr(call(float, *fitted))


@pytest.mark.parametrize(
    "date", [np.datetime64("2020-03-01"), pd.to_datetime(["2020-03-01"]), "9D"]
)
def test_a_date_is_no_time_since_entry(date, fitted):
    history, _, model, _ = fitted
    for call in (lambda: ac.mean_function(history, times=date), lambda: model.baseline_table(date)):
        with pytest.raises(ValueError, match="times must be numbers or durations"):
            call()
