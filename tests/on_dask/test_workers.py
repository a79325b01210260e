"""Two worker processes on the loopback address."""

import json
import os
import pickle
import re
import signal

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from joblib import parallel_config

import agcarry as ac
from agcarry._cli.main import main
from agcarry._core import solver
from tests.on_dask.cohorts import OPTIONS, write_cohort

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # any free port
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def answer(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.fixture
def data_set(intervals, tmp_path):
    folder = tmp_path / "intervals"
    folder.mkdir()
    for k in range(3):
        intervals.iloc[k::3].to_parquet(folder / f"{k}.parquet", index=False)
    return folder


@pytest.mark.slow
def test_commands_read_and_write_data_sets(cluster, data_set, intervals, tmp_path):
    there, out = ("--scheduler", cluster.scheduler_address), tmp_path / "rows.parquet"
    counts = answer("expand", data_set, "--delta", 14, "-o", out, *there)
    assert counts["n_rows"] == len(ac.CountingProcessTransformer(14).fit_transform(intervals))
    assert sum(line["records"] for line in counts["flow"]) == len(intervals)
    options = ("--by", "trt", "--formula", "age", "--baseline", "constant", "--no-sensitivity")
    want = [
        ac.carryover_test(x, 14, "age", baseline="constant").z for _, x in intervals.groupby("trt")
    ]
    for arguments in ((data_set,), (out,), (out, *there)):
        results = answer("analyze", *arguments, *options)["results"]
        assert [one["windows"][0]["z"] for one in results] == pytest.approx(want, rel=1e-8)


@pytest.fixture
def came_back(monkeypatch):
    """All that the workers return, as a list for each round."""
    from agcarry._dask.partitions import OnCluster

    gather, rounds = OnCluster.gather, []

    def watched(self, function, *args):
        rounds.append(list(gather(self, function, *args)))
        return iter(rounds[-1])

    monkeypatch.setattr(OnCluster, "gather", watched)
    return rounds


def lengths(value):
    """Return the lengths of all the arrays and tables in a value."""
    if isinstance(value, np.ndarray | pd.Index | pd.Series | pd.DataFrame):
        return set(value.shape)
    inside = value if isinstance(value, list | tuple) else getattr(value, "__dict__", {}).values()
    return set() if callable(value) else set().union(*map(lengths, inside))


def test_two_workers_go_from_episodes_to_the_table(cluster, tmp_path, came_back):
    episodes, subjects = write_cohort(tmp_path)
    model = {"weights_col": "w", "cluster_col": "ward"}
    history = ac.History.from_episodes(ac.read_table(episodes), ac.read_table(subjects), **OPTIONS)
    want = ac.carryover_test(history, 30, "trt + year", **model)
    flags = ("--subjects", subjects, "--resolved", "resolved", "--delta", 30)
    flags += ("--formula", "trt + year", "--weights", "w", "--cluster", "ward")
    with cluster.get_client() as client, distributed.get_task_stream(client) as stream:
        result = run("analyze", episodes, *flags, "--json", "--scheduler", client.scheduler.address)
    assert result.exit_code == 0, result.output
    assert len({task["worker"] for task in stream.data}) == 2
    found = json.loads(result.stdout)
    assert history._flow_text() in result.stderr
    assert (found["flow"], found["warnings"]) == (history.flow.to_dict("records"), [])
    assert found["results"][0]["verdict"] == want.verdict
    table = pd.DataFrame(found["results"][0]["sensitivity"]).set_index("line")
    assert list(table.index) == ["asked", "flexible", "calendar", "drift"]
    np.testing.assert_allclose(table[want.sensitivity.columns], want.sensitivity, rtol=1e-6)

    # No id came back, and no array with an entry for each subject.
    assert not re.search(rb"patient\d", pickle.dumps(came_back))
    rounds = list(came_back)
    with dask.config.set(scheduler="synchronous"):
        sizes = ac.DaskHistory.from_episodes(episodes, subjects, **OPTIONS)._sizes
    assert len(sizes) == 2
    for results in (one for one in rounds if len(one) == 2):
        assert not all(n in lengths(result) for n, result in zip(sizes, results, strict=True))


def test_commands_refuse_what_a_cluster_would_ignore(cluster, data_set, tmp_path):
    (tmp_path / "a.csv").write_text("id,start,stop,event\n1,0,5,1\n")
    for arguments, message in [
        (("analyze", tmp_path / "a.csv"), "reads a Parquet file or data set"),
        (("analyze", data_set, "--codes", 3), "--codes cannot be used with a file of inter"),
        (("analyze", data_set, "--subjects", tmp_path / "a.csv"), "a.csv is not one"),
        (("analyze", data_set, "--covariates", tmp_path / "a.csv"), "--covariates cannot be used"),
        (("analyze", data_set, "--audit", tmp_path / "b.csv"), "--audit cannot be used"),
        (("analyze", data_set, "--joint"), "--joint needs the data in memory"),
        (("analyze", data_set, "--report", tmp_path / "a.html"), "--report"),
        (("analyze", data_set, "--jobs", 2), "drop --jobs"),
        (("expand", data_set, "--delta", 7), "names a new folder"),
        (("expand", data_set, "--delta", 7, "-o", data_set / "b.parquet"), "outside the data set"),
    ]:
        result = run(*arguments, "--scheduler", cluster.scheduler_address)
        assert (result.exit_code, message in result.stderr) == (2, True), result.output


def test_replicates_run_on_the_cluster(cluster, data_set, intervals):
    options = {"baseline": "constant", "n_boot": 20, "seed": 1}
    want = ac.carryover_test(intervals, 3, **options).p_value_bootstrap
    with (
        cluster.get_client() as client,
        distributed.get_task_stream(client) as stream,
        parallel_config(backend="dask", n_jobs=-1),
    ):
        assert ac.carryover_test(intervals, 3, **options).p_value_bootstrap == want
    assert any("_run_batch" in str(task["key"]) for task in stream.data)
    there = ("--scheduler", cluster.scheduler_address)
    flags = ("--delta", 3, "--baseline", "constant", "--bootstrap", 20, "--seed", 1)
    flags += ("--no-sensitivity",)
    assert answer("analyze", data_set, *flags, *there)["results"][0]["p_value_bootstrap"] == want
    design = ("power", 60, "--delta", 14, "--rate-ratio", 2, "--n-sim", 20, "--seed", 1)
    assert answer(*design, *there) == answer(*design, "--jobs", 1)


def test_a_worker_killed_during_the_fit_changes_nothing(cluster, intervals, monkeypatch):
    rows = ac.CountingProcessTransformer(14).fit_transform(intervals)
    want = ac.AndersenGillFitter().fit(rows, "carryover + age + site")
    table = dd.from_pandas(rows.sample(frac=1, random_state=0, ignore_index=True), npartitions=4)
    step, steps, killed = solver._steps, [], []

    with distributed.Client(cluster) as client:

        def step_and_kill(*arguments):
            steps.append(None)
            if len(steps) == 3:  # between an evaluation and the products that rely on it
                held = client.has_what()
                fullest = max(held, key=lambda worker: len(held[worker]))
                killed.extend(held[fullest])
                os.kill(client.run(os.getpid)[fullest], signal.SIGKILL)
            return step(*arguments)

        monkeypatch.setattr(solver, "_steps", step_and_kill)
        got = ac.AndersenGillFitter().fit(table, "carryover + age + site")
    assert killed
    pd.testing.assert_frame_equal(got.summary, want.summary, rtol=1e-8, atol=0)
    assert got.frailty_variance_se_ == pytest.approx(want.frailty_variance_se_, rel=1e-8)
