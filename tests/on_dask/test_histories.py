"""A cohort that is built in partitions is the cohort that is built in one piece."""

import doctest
import pickle
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import agcarry as ac
from agcarry._dask import histories
from tests.history.test_every_layout import drawn
from tests.on_dask.cohorts import OPTIONS, write_cohort

dd = pytest.importorskip("dask.dataframe")
pytestmark = pytest.mark.usefixtures("one_thread")
N = 12


def first(value, rest):
    """Only the first subject has the value that decides how the others are read."""
    return [value, *[rest] * (N - 1)]


def dates(values):
    return pd.to_datetime(values, format="mixed")


def berlin(values):
    return dates(values).tz_localize("Europe/Berlin")


YEAR = {"entry": "2020-01-01", "exit": "2020-12-31"}
DAYS = {"entry": 0, "exit": 100}
ENDS, DEATHS = {"resolved_col": "end"}, {"death_col": "death"}
# The columns of the episodes and of the subjects, and the options.
CASES = {
    "day first": ({"onset": first("25/03/2020", "01/02/2020")}, YEAR, {}),
    "times of day and deaths": (
        {"onset": first("2020-03-01 10:00", "2020-03-01 00:00")},
        YEAR | {"death": "2020-06-01"},
        DEATHS,
    ),
    "times of day at ends": (
        {"onset": "2020-03-01 10:00", "end": first("2020-03-05 12:00", "2020-03-05 00:00")},
        YEAR,
        ENDS,
    ),
    "one end": ({"onset": 10, "end": first(20, np.nan)}, DAYS, ENDS),
    "one discharge": ({"onset": 10, "end": first(20, np.nan)}, {}, ENDS | {"horizon": 30}),
    "zones": (
        {"onset": berlin(first("2020-07-01 10:00", "2020-07-01"))},
        {name: berlin([day] * N) for name, day in YEAR.items()},
        {},
    ),
    "shifted dates": (
        {"onset": first("2150-03-01", "2150-01-01")},
        {"entry": first("2149-05-05", "2020-01-01"), "exit": first("2150-07-07", "2151-01-01")},
        {"on_invalid": "drop"},
    ),
    "deaths at time 1": ({"onset": 0.5}, DAYS | {"death": first(50, 1)}, DEATHS),
    "0 for alive": ({"onset": 10}, DAYS | {"death": first(np.nan, 0)}, DEATHS),
    "one death": ({"onset": 10}, DAYS | {"death": first("D", "A")}, DEATHS | {"death_values": "D"}),
    "0 for none": ({"a": first(5, 0), "b": first(0, 7)}, DAYS, {"onset_col": ["a", "b"]}),
    "types": ({"onset": 10, "kind": first(10, 2)}, DAYS, {"type_col": "kind"}),
    "spelling": (
        {"onset": "2020-03-01", "kind": first("Flu", "flu")},
        {},
        {"type_col": "kind", "start": "2020-01-01", "end": "2020-12-31"},
    ),
    "one in the window": (
        {"onset": "2020-03-01"},
        YEAR | {"exit": first("2021-12-31", "2020-12-31")},
        {"start": "2021-02-01"},
    ),
    "ids as text": ({"id": [str(k) for k in range(N)], "onset": 10}, DAYS, {}),
    "ids as floats": ({"id": np.arange(N) * 1.0, "onset": 10}, DAYS, {}),
    "invalid": (
        {"id": [99, *range(1, N)], "onset": [10] * (N - 1) + [np.nan]},
        DAYS,
        {"on_invalid": "drop"},
    ),
}


def tables(case):
    *columns, options = CASES[case]
    return [pd.DataFrame({"id": range(N)} | own) for own in columns], options


def assert_same(got, want, **options):
    rows = [ac.CountingProcessTransformer(14, **options).fit_transform(x) for x in (got, want)]
    rows = [x.sort_values(["id", "start"], ignore_index=True) for x in (rows[0].compute(), rows[1])]
    pd.testing.assert_frame_equal(*rows, check_dtype=False, check_categorical=False)
    assert sorted(got._flow_text().splitlines()) == sorted(want._flow_text().splitlines())
    assert (got.n_subjects, got.n_events) == (want.n_subjects, want.n_events)


@pytest.mark.parametrize("case", CASES)
def test_what_one_subject_shows_decides_for_all(case):
    (episodes, subjects), options = tables(case)
    spread = dd.from_pandas(episodes, 3), dd.from_pandas(subjects[::-1], 2, sort=False)
    with warnings.catch_warnings(action="ignore"):
        want = ac.History.from_episodes(episodes, subjects, **options)
        got = ac.DaskHistory.from_episodes(*spread, **options)
    if case == "spelling":  # either spelling may come first
        assert [kind.lower() for kind in got._timeline.types] == ["flu"]
    else:
        assert_same(got, want, by_type="type_col" in options)


def test_other_layouts():
    lines = pd.DataFrame({"id": [*range(N), 0], "onset": [10] * N + [50], **DAYS})
    lines = lines.assign(sex="f", ward=["x"] * N + ["y"])
    got = ac.DaskHistory.from_episodes(dd.from_pandas(lines, 3), None)
    assert_same(got, ac.History.from_episodes(lines, None))
    with pytest.raises(ac.DataError, match="'ward' is not a covariate: it varies"):
        ac.carryover_test(got, 14, "ward")
    years = [pd.DataFrame({"id": range(N), "entry": k, "exit": k + 100}) for k in (0, 100)]
    episodes = lines[["id", "onset"]]
    got = ac.DaskHistory.from_episodes(dd.from_pandas(episodes, 3), years, refractory=45)
    assert_same(got, ac.History.from_episodes(episodes, years, refractory=45))
    events = pd.DataFrame({"id": range(N), "time": 9, "event": first("x", "end"), "dead": 1})
    options = {"event_values": "x", "death_col": "dead"}
    got = ac.DaskHistory.from_events(dd.from_pandas(events, 3), **options)
    assert_same(got, ac.History.from_events(events, **options))


@pytest.mark.filterwarnings("ignore::agcarry.StatisticalWarning")
@pytest.mark.parametrize("seed", [7, 10])
def test_every_layout_and_plan_is_read_in_parts_as_it_is_whole(seed, monkeypatch):
    monkeypatch.setattr("agcarry._dask.shuffle.FEWEST_ROWS", 20)
    from agcarry._dask.shuffle import held

    found, plan, _ = drawn(seed)
    for name in ("a log of everything", "lengths of stay", "intervals", "events", "gaps"):
        build, (table, *more), options = found[name]
        whole = build(table, *more, **options, **plan)
        parts = dd.from_pandas(table, npartitions=3)
        if name == "gaps":  # as the commands do
            read = lambda frames: build(*frames, **options, **plan)  # noqa: B023, E731
            spread = ac.DaskHistory._built([held(parts, "id")], read)
        else:
            spread = getattr(ac.DaskHistory, build.__name__)(parts, *more, **options, **plan)
        assert len(spread._sizes) > 1
        assert (spread.n_subjects, spread.time_at_risk) == (whole.n_subjects, whole.time_at_risk)
        assert sorted(spread.flow.to_numpy().tolist()) == sorted(whole.flow.to_numpy().tolist())


def test_errors_and_warnings_come_once_and_name_every_kind_of_fault():
    (episodes, subjects), options = tables("invalid")
    spread = dd.from_pandas(episodes, 4), subjects
    faults = r"(?s)(?=.*no follow-up.*id 99 \(row 0\))(?=.*'onset' is missing.*id 11 \(row 11\))"
    with pytest.raises(ac.DataError, match=faults):
        ac.DaskHistory.from_episodes(*spread)
    with pytest.warns(ac.DataWarning, match=faults) as caught:
        audit = ac.DaskHistory.from_episodes(*spread, **options).audit.compute()
    assert len(caught) == 1
    assert sorted(audit.loc[audit["status"] == "invalid", "id"]) == [11, 99]
    with pytest.raises(ac.DataError, match="gives no follow-up"), pytest.warns(ac.DataWarning):
        ac.DaskHistory.from_episodes(dd.from_pandas(episodes[1:-1], 2), subjects.assign(exit=0))
    with pytest.raises(ac.DataError, match=r"no column 'pid' \(id_col\) in the episodes"):
        ac.DaskHistory.from_episodes(*spread, id_col="pid")


@pytest.mark.filterwarnings("ignore:Follow-up begins just:agcarry.StatisticalWarning")
def test_many_partitions_are_dealt_in_stages(monkeypatch):
    monkeypatch.setattr("agcarry._dask.shuffle.FAN", 2)
    rows = pd.DataFrame({"id": np.arange(60) % 20, "start": np.arange(60), "event": 1})
    rows["stop"] = rows["start"] + 1
    got = ac.DaskHistory.from_intervals(dd.from_pandas(rows, 7))
    assert_same(got, ac.History.from_intervals(rows))


def test_workers_read_a_data_set_as_one_process_does(tmp_path, monkeypatch):
    from agcarry._dask import data_sets

    for year, text, dose, n in (
        (2018, "A ", "1", 1),
        (2019, "A  B", "1.5", None),
        (2020, "A B", "2", 3),
    ):
        frame = pd.DataFrame({"text": [text, "B"], "kind": pd.Categorical([text, "C"])})
        frame.index = pd.RangeIndex(2 * year, 2 * year + 2, name="id")
        table = pa.Table.from_pandas(frame).append_column("n", pa.array([n, 2]))
        table = table.append_column("dose", pa.array([Decimal(dose)] * 2, pa.decimal128(38, 10)))
        table = table.append_column("rare", pa.array([None, "x" if n else None]))
        (folder := tmp_path / f"year={year}" / f"code=0{year % 2}").mkdir(parents=True)
        parquet.write_table(table, folder / "0.parquet", row_group_size=1)
    want = ac.read_table(tmp_path)
    assert (want["year"].dtype, set(want["text"])) == (np.int64, {"A", "A B", "B"})
    for most, n_pieces in ((1 << 20, 3), (1, 6)):
        monkeypatch.setattr(data_sets, "PIECE_BYTES", most)
        frames = list(histories._table(tmp_path, {}, "it").frames.gather(lambda frame: frame))
        assert len(frames) == n_pieces
        pd.testing.assert_frame_equal(pd.concat(frames), want, check_categorical=False)
        assert list(frames[-1]["kind"].cat.categories) == list(want["kind"].cat.categories)


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    return write_cohort(tmp_path_factory.mktemp("cohort"))


def both(episodes, subjects):
    whole = (x if isinstance(x, pd.DataFrame) else ac.read_table(x) for x in (episodes, subjects))
    spread = ac.DaskHistory.from_episodes(episodes, subjects, **OPTIONS)
    return spread, ac.History.from_episodes(*whole, **OPTIONS)


def test_weights_and_clusters_that_span_partitions(paths):
    model = {"weights_col": "w", "cluster_col": "ward", "baseline": "constant"}
    got, want = (ac.carryover_test(x, 30, "trt + year", **model) for x in both(*paths))
    assert (got.z, got.variance) == pytest.approx((want.z, want.variance), rel=1e-8)


def test_a_fit_with_the_calendar_and_drift_is_pickled_and_predicts(paths):
    spread, whole = both(*paths)
    got, want = (
        ac.AndersenGillFitter(calendar=True, drift=True).fit(x, "carryover * trt", delta=30)
        for x in (spread, whole)
    )
    got = pickle.loads(pickle.dumps(got))
    pd.testing.assert_frame_equal(got.summary, want.summary, rtol=1e-6)
    chances = (fit.predict_event_probability(whole, 30, at=200) for fit in (got, want))
    pd.testing.assert_frame_equal(*chances, rtol=1e-6)


def test_missing_values_groups_and_the_curve(paths):
    subjects = ac.read_table(paths[1])
    spread, whole = both(paths[0], subjects.assign(w=subjects["w"].mask(subjects["ward"] == 3)))
    model = {"formula": "w", "on_missing": "drop"}
    with pytest.warns(ac.DataWarning, match="for missing values") as caught:
        got, want = (ac.carryover_curve(x, 60, df=3, **model) for x in (spread, whole))
    assert str(caught[0].message) == str(caught[1].message)
    pd.testing.assert_frame_equal(got.table, want.table, rtol=1e-6)
    for got, want in zip(*(x._split("trt").items() for x in (spread, whole)), strict=True):
        assert got[0] == want[0]
        assert_same(got[1], want[1])


@pytest.mark.parametrize(("odd", "step"), [(7, 1), (6.5, 0.5), (np.pi, 0)])
def test_the_grid_of_times_is_that_of_all_partitions(odd, step):
    rows = pd.DataFrame({"id": range(N), "start": 0, "stop": first(odd, 3), "event": 1})
    assert ac.DaskHistory.from_intervals(dd.from_pandas(rows, N))._recording_step() == step


def test_what_needs_the_data_in_memory_says_so(paths):
    spread = both(*paths)[0]
    for call in (
        ac.JointFrailtyFitter().fit,
        ac.GapTimeFitter().fit,
        lambda history: ac.gap_hazard_table(history, [0, 30]),
        ac.mean_function,
        lambda history: ac.carryover_test(history, joint=True),
        lambda history: ac.carryover_test(history, n_boot=9),
        lambda history: ac.History.from_intervals(history.audit),
    ):
        with pytest.raises((TypeError, ValueError), match="in memory"):
            call(spread)


def test_the_examples_in_the_docstrings():
    failed, tried = doctest.testmod(histories)
    assert (failed, tried > 0) == (0, True)
