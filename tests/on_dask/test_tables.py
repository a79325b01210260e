"""A Dask table gives what the same table gives in one process."""

import numpy as np
import pandas as pd
import pytest

import agcarry as ac

dd = pytest.importorskip("dask.dataframe")
pytestmark = pytest.mark.usefixtures("one_thread")

LAYOUTS = {
    "by subject": lambda x: dd.from_pandas(x.set_index(x["id"].to_numpy()), npartitions=3),
    "scattered": lambda x: dd.from_pandas(x.sample(frac=1, random_state=0, ignore_index=True), 4),
    "with an empty partition": lambda x: dd.concat(
        [dd.from_pandas(x[:0], 1), dd.from_pandas(x, 2)]
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_transformer(intervals, layout):
    transformer = ac.CountingProcessTransformer([7, 30], by_type=True)
    want = transformer.fit_transform(intervals)
    got = transformer.fit_transform(LAYOUTS[layout](intervals))
    assert isinstance(got, dd.DataFrame)
    got = got.compute().sort_values(["id", "start"], ignore_index=True)
    pd.testing.assert_frame_equal(got, want, check_dtype=False, check_categorical=False)


@pytest.mark.parametrize(
    ("layout", "model", "formula", "strata"),
    [
        ("by subject", {"ties": "efron"}, "carryover * age + site", "trt"),
        ("scattered", {"frailty": None}, "carryover + C(trt) + I(age**2)", "site"),
        ("with an empty partition", {"baseline": "power_law"}, None, ["site", "trt"]),
    ],
)
def test_fitter(intervals, layout, model, formula, strata):
    rows = ac.CountingProcessTransformer(14).fit_transform(intervals)
    if layout == "scattered":
        rows["id"] = rows["id"].astype(str)
    want = ac.AndersenGillFitter(**model).fit(rows, formula, strata=strata)
    got = ac.AndersenGillFitter(**model).fit(LAYOUTS[layout](rows), formula, strata=strata)
    pd.testing.assert_frame_equal(got.summary, want.summary, rtol=1e-8)
    np.testing.assert_allclose(got.frailties_, want.frailties_, rtol=1e-8)
    assert list(got.frailties_.index) == list(want.frailties_.index)
    assert (got.n_subjects_, got.n_rows_) == (300, want.n_rows_)
    pd.testing.assert_frame_equal(
        got.baseline_table([90]), want.baseline_table([90]), rtol=1e-7, check_dtype=False
    )


@pytest.mark.parametrize("index", [False, True])
def test_the_route_through_read_parquet(intervals, tmp_path, index):
    rows = ac.CountingProcessTransformer(14).fit_transform(intervals)
    rows["site"] = pd.Categorical(rows["site"], ["c", "b", "a"])
    for k, part in enumerate(np.array_split(np.arange(len(rows)), 4)):
        part = rows.iloc[part].assign(site=lambda x: x["site"].cat.remove_unused_categories())
        (part.set_index("id") if index else part).to_parquet(tmp_path / f"{k}.parquet", index=index)
    table = dd.read_parquet(tmp_path)
    formula = "carryover + site" if index else "carryover + trt"
    want, got = (ac.AndersenGillFitter().fit(x, formula) for x in (rows, table))
    pd.testing.assert_frame_equal(got.summary, want.summary, rtol=1e-8)
    assert ac.DaskHistory.from_intervals(table[table["trt"] >= 0]).n_events == want.n_events_


@pytest.fixture(scope="module")
def many_ages():
    rows = ac.CountingProcessTransformer(14).fit_transform(ac.simulate(2100, rate=0.002, seed=1))
    return rows.assign(age=20 + rows["id"] / 35)  # the first partition has few over 50


@pytest.mark.parametrize(
    "formula",
    [
        "C(age > 50)",
        "C(age // 25) * carryover",
        "C((age > 30) & (age < 31))",
        "C(np.where(abs(age - 60) < 1, 'near', 'far'))",
    ],
)
def test_categories_made_from_many_numbers(many_ages, formula):
    table = dd.from_pandas(many_ages, 2)
    want, got = (ac.AndersenGillFitter(frailty=None).fit(x, formula) for x in (many_ages, table))
    pd.testing.assert_frame_equal(got.summary, want.summary, rtol=1e-8)


@pytest.mark.parametrize(
    "formula",
    [
        "I(age - age.mean())",
        "C(age > age.median())",
        "I(age / max(age))",
        "I(age / len(age))",
        "offset(age / age.sum())",
        "I(age.rank())",
        "I(age.cumsum())",
        "bs(age, df=3)",
    ],
)
def test_no_term_is_learnt_from_one_partition(many_ages, formula):
    with pytest.raises(ValueError, match=r"Compute (those columns|it as a column) first"):
        ac.AndersenGillFitter().fit(dd.from_pandas(many_ages[:200], 2), formula)


def test_test_and_profile(intervals):
    table = LAYOUTS["by subject"](intervals)
    want, got = (ac.carryover_test(x, 14, "site + age", by_type=True) for x in (intervals, table))
    pd.testing.assert_frame_equal(got.summary, want.summary, rtol=1e-8)
    options = {"strata": "trt", "frailty": "lognormal", "baseline": [100]}
    want, got = (ac.carryover_profile(x, [7, 14], "n_prior", **options) for x in (intervals, table))
    pd.testing.assert_frame_equal(got.table, want.table, rtol=1e-7)


def test_refusals(intervals):
    table = LAYOUTS["scattered"](intervals)
    with pytest.raises(ValueError, match=r"center\(age\).*Compute those columns first"):
        ac.carryover_test(table, 14, "center(age)")
    with pytest.raises(ValueError, match="bootstrap needs a History in memory"):
        ac.carryover_test(table, 14, baseline="constant", n_boot=9)
    with pytest.raises(ValueError, match="Leave n_jobs out"):
        ac.AndersenGillFitter(n_jobs=2).fit(table, "age")
    with pytest.raises(ac.DataError, match="agee"):
        ac.AndersenGillFitter().fit(table, "agee")
    with pytest.raises(ac.DataError, match=r"'age' is missing.*ids 7\)"):
        ac.AndersenGillFitter().fit(table.assign(age=table["age"].mask(table["id"] == 7)), "age")
    with pytest.raises(ac.DataError, match="overlap"):  # the copies are in different partitions
        ac.AndersenGillFitter().fit(dd.concat([table, table]), "age")


@pytest.mark.parametrize(("year", "shifted"), [(2020, False), (2150, True)])
def test_partitions_agree_on_whether_dates_are_shifted(year, shifted):
    start = pd.to_datetime(["2020-01-01", f"{year}-01-01", f"{year}-01-02"])
    rows = pd.DataFrame({"id": [1, 2, 3], "start": start, "stop": start.shift(9, "D"), "event": 1})
    history = ac.DaskHistory.from_intervals(dd.from_pandas(rows, 3))
    assert history._timeline.dates_shifted == shifted
    days = list(history._timelines().gather(lambda timeline: timeline.entry_days()))
    assert {one is None for one in days} == {shifted}


@pytest.mark.parametrize("options", [{}, {"filesystem": "arrow"}])
def test_the_keys_of_folders_are_numbers_by_every_route(intervals, tmp_path, options):
    folder = tmp_path / "rows"
    table = intervals[["id", "start", "stop", "event"]]
    table.assign(dose=pd.factorize(table["id"])[0] % 4).to_parquet(folder, partition_cols=["dose"])
    spread, fitter = dd.read_parquet(str(folder), **options), ac.AndersenGillFitter(frailty=None)
    want = fitter.fit(ac.read_table(folder), "dose").params_
    assert list(want.index) == ["dose"]
    for data in (spread, ac.DaskHistory.from_intervals(spread)):
        pd.testing.assert_series_equal(fitter.fit(data, "dose").params_, want)
    assert len(fitter.fit(spread, "factor(dose)").params_) == 3
