"""What is refused, what is warned of, and what is printed."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import agcarry as ac
from agcarry._cli.main import main
from tests.weights.cohort import COUNTED, FIXTURES, ROWS, history

# These made-up records are not like a cohort's, which the checks of the records notice.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Follow-up ends at the last:agcarry.StatisticalWarning"
)
PLAIN = {"frailty": None, "baseline": "constant"}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"w": ROWS["w"].where(ROWS["id"] != 7)}, {"weights_col": "w"}, r"missing.*\(ids 7\)"),
        ({"w": ROWS["w"] * (ROWS["id"] != 7)}, {"weights_col": "w"}, r"0 or negative.*\(ids 7\)"),
        ({"w": "1"}, {"weights_col": "w"}, "must be numbers"),
        ({}, {"weights_col": "w_t"}, "changes within a subject.*frailty=None"),
        ({}, {"weights_col": "weight"}, "weights_col"),
        ({}, {"weights_col": ROWS["w"]}, "name of one column"),
        ({}, {"cluster_col": "z"}, "must lie in one cluster"),
        ({"ward": ROWS["ward"].where(ROWS["id"] != 7)}, {"cluster_col": "ward"}, "missing"),
        ({"ward": np.where(ROWS["id"] == 7, " ", "A")}, {"cluster_col": "ward"}, r"missing.*ids 7"),
        ({}, {"cluster_col": ["ward", "site"]}, "name of one column"),
        ({"ward": "A"}, {"cluster_col": "ward"}, "one cluster"),
        ({}, {"cluster_col": "ward", "robust": False}, "Give one"),
        ({"event": ROWS["count"]}, {}, "status codes.*same_time='count'"),
        ({"event": ROWS["count"] / 2}, {"same_time": "count"}, "event"),
        ({}, {"same_time": "merge"}, "same_time"),
    ],
)
def test_bad_input_is_refused(columns, options, message):
    with pytest.raises(ValueError, match=message):
        ac.AndersenGillFitter().fit(ROWS.assign(**columns), "x", **options)


def test_a_code_for_death_in_the_transformers_rows_is_no_count():
    rows = ac.CountingProcessTransformer(2).fit_transform(history())
    rows.loc[~rows["id"].duplicated(keep="last") & (rows["id"] % 5 == 0), "event"] = 2
    with pytest.raises(ac.DataError, match="status codes"):
        ac.AndersenGillFitter().fit(rows, "x")


def test_the_columns_are_no_covariates_and_are_read_only_at_risk():
    rows = ROWS[["id", "start", "stop", "event", "x", "w"]].assign(ward=ROWS["ward"].astype(str))
    rows["at_risk"] = (rows["event"] == 1) | (rows.index % 7 > 0)
    want = ac.AndersenGillFitter().fit(rows[rows["at_risk"]], weights_col="w", cluster_col="ward")
    rows.loc[~rows["at_risk"], ["w", "ward"]] = np.nan
    got = ac.AndersenGillFitter().fit(
        rows.astype({"ward": "category"}), weights_col="w", cluster_col="ward"
    )
    assert got.params_.index.tolist() == ["x"]
    pd.testing.assert_frame_equal(got.summary, want.summary)


def test_checks_refuse_other_weights_and_comparisons_refuse_sampling_weights():
    fits = [ac.AndersenGillFitter(**PLAIN).fit(ROWS, f, weights_col="w") for f in ("x", "trt")]
    with pytest.raises(ac.DataError, match="weights or the clusters differ"):
        fits[0].compute_residuals(ROWS.assign(w=ROWS["w_t"]), "martingale")
    with pytest.raises(ValueError, match="sampling weights"):
        ac.compare_models(fits)
    doubled = ac.AndersenGillFitter(**PLAIN).fit(
        ROWS.assign(w=2), "x", weights_col="w", robust=False
    )
    with pytest.raises(ac.DataError, match="weights differ"):
        ac.compare_models([doubled, ac.AndersenGillFitter(**PLAIN).fit(ROWS, "trt")])


def test_one_subject_gets_model_based_errors():
    onsets = pd.DataFrame({"id": 1, "onset": [10, 12, 15, 60, 64]})
    one = ac.History.from_episodes(onsets, pd.DataFrame({"id": [1], "entry": 0, "exit": 100}))
    rows = ac.CountingProcessTransformer(5).fit_transform(one)
    with pytest.warns(ac.StatisticalWarning, match="cannot be clustered on one subject"):
        fit = ac.AndersenGillFitter(**PLAIN).fit(rows, "carryover")
    assert not fit.robust_
    assert_allclose(np.exp(fit.confidence_intervals_), [[1.07, 38.3]], 2e-3)
    with pytest.warns(ac.StatisticalWarning, match="with one there is no interval"):
        means = ac.mean_function(one)
    assert means[["se", "mean_lower", "mean_upper"]].isna().all(axis=None)


def test_few_clusters_are_reported():
    with pytest.warns(ac.StatisticalWarning, match="only 2 clusters"):
        fit = ac.AndersenGillFitter(**PLAIN).fit(ROWS, "trt + x", cluster_col="site")
    assert np.isnan(fit.wald_test().p_value)  # two sums that cancel span one direction
    assert fit.wald_test("x").p_value > 0
    with pytest.warns(ac.StatisticalWarning, match=r"too few clusters \(12 in group 0, 12 in"):
        ac.mean_function(history(), by="site", cluster_col="ward")


@pytest.mark.parametrize("baseline", ["constant", "semiparametric"])
def test_a_term_that_rests_on_single_clusters_is_reported(baseline):
    rows = ROWS[ROWS.groupby("ward")["event"].transform("any")]
    fitter = ac.AndersenGillFitter(frailty=None, baseline=baseline)
    with pytest.warns(ac.StatisticalWarning, match=r"robust error of 'C\(ward\)"):
        fitter.fit(rows, "C(ward)", cluster_col="ward")


def test_a_gap_that_one_subject_reaches_has_no_robust_interval():
    rows = ROWS[(ROWS.groupby("id")["event"].cumsum() - ROWS["event"] == 0)]
    late = pd.DataFrame({"id": 99, "start": [0, 2, 3], "stop": [2, 3, 7], "event": 1})
    fit = ac.GapTimeFitter(frailty=None, baseline="constant", pool_from=2)
    table = fit.fit(pd.concat([rows[late.columns], late])).baseline_parameters_
    assert table["se"].isna().tolist() == [False, True]
    assert fit.first_band_test(2)["p"].isna().tolist() == [False, True]
    with pytest.warns(ac.StatisticalWarning, match=r"5 subjects .* bands: gap 2\+ in \(0, 6\]\. "):
        fit.hazard_table([0, 6])


def test_an_offset_without_its_logarithm_is_refused():
    with pytest.raises(ac.DataError, match=r"offset spans 250.*offset\(log\(x\)\)"):
        ac.AndersenGillFitter().fit(ROWS, "x + offset(100 * dose)")


def test_weights_and_offsets_that_dwarf_the_early_rows():
    """Rows are cut at day 6, and a factor that all later ones share cancels in their risk sets."""
    early, late = ROWS.query("start < 6"), ROWS.query("stop > 6")
    early = early.assign(
        event=early["event"] * (early["stop"] <= 6), stop=early["stop"].clip(upper=6)
    )
    rows = pd.concat([early, late.assign(start=late["start"].clip(lower=6))])
    rows = rows.assign(jump=40.0 * (rows["start"] >= 6), w=np.where(rows["start"] >= 6, 1e17, 1))
    fitter = ac.AndersenGillFitter(frailty=None)
    want = fitter.fit(rows, "x").summary
    pd.testing.assert_frame_equal(fitter.fit(rows, "x + offset(jump)").summary, want)
    got = fitter.fit(rows, "", weights_col="w").baseline_table([5])
    pd.testing.assert_frame_equal(got, fitter.fit(rows, "").baseline_table([5]))


def test_the_mean_function_by_two_covariates():
    with pytest.warns(ac.StatisticalWarning, match=r"in group \("):
        table = ac.mean_function(history(), by=["trt", "site"], times=[8])
    assert table["group"].tolist() == [(0, 0), (0, 1), (1, 0), (1, 1)]
    alone = ac.mean_function(ROWS.query("trt == 1"), by="site", times=[8])
    assert_allclose(table.query("trt == 1")[["site", "mean", "se"]], alone[["group", "mean", "se"]])


def test_the_summary_says_how_errors_were_made(capsys):
    fit = ac.AndersenGillFitter().fit(
        ROWS, "x + offset(log(dose)) + cluster(ward)", weights_col="w"
    )
    fit.print_summary()
    printed = capsys.readouterr().out
    assert "Weighted by w; with offset(log(dose)); errors are clustered by ward (24" in printed
    assert "AIC" not in printed
    assert [fit.to_dict()[key] for key in ("weights", "cluster", "n_clusters")] == ["w", "ward", 24]


def test_the_gaps_command(tmp_path):
    words = ["gaps", str(FIXTURES / "weights_rows.csv"), "--breaks", "0,3,8", "--pool-from", "2"]
    words += ["--weights", "w_t", "--cluster", "ward", "--formula", "x + offset(log(dose))"]
    done = CliRunner().invoke(main, [*words, "--json", "--mean", str(tmp_path / "mean.csv")])
    options = {"weights_col": "w_t", "cluster_col": "ward"}
    want = ac.gap_hazard_table(history(), [0, 3, 8], words[-1], pool_from=2, **options)
    got = pd.DataFrame(json.loads(done.stdout)["results"][0]["table"])
    assert_allclose(got.filter(like="hazard"), want.filter(like="hazard"))
    means = ac.mean_function(history(), **options)
    assert_allclose(pd.read_csv(tmp_path / "mean.csv")["se"], means["se"])
    printed = CliRunner().invoke(main, words).stdout
    assert "clustered by ward (24 clusters)" in printed
    assert "x = 0, offset 0" in printed
    assert "cannot take --weights" in CliRunner().invoke(main, [*words, "--compare", "2"]).output


@pytest.mark.parametrize("frailty", [None, "gamma"])
def test_on_dask(frailty):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    # Only the last partition has rows with several events.
    rows = COUNTED.assign(event=COUNTED["event"].where(COUNTED["id"] > 70, ROWS["event"]))
    rows["ward"] = "ward " + rows["ward"].astype(str)
    arguments = {
        "formula": "x + offset(log(dose)) + cluster(ward)",
        "weights_col": "w",
        "same_time": "count",
    }
    want = ac.AndersenGillFitter(frailty=frailty).fit(rows, **arguments)
    with dask.config.set(scheduler="synchronous"):
        table = dd.from_pandas(rows.set_index(rows["id"].to_numpy()), npartitions=3)
        got = ac.AndersenGillFitter(frailty=frailty).fit(table, **arguments)
    pd.testing.assert_frame_equal(got.summary, want.summary, rtol=1e-7)
    assert (got.n_clusters_, got.n_events_) == (24, rows["event"].sum())
