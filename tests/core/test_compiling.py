"""Compiled loops are never stale, and NumPy takes over wherever they cannot run."""

import importlib.util
import os
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import numba
import numpy as np
import pytest

import agcarry as ac
from agcarry._core import compiling, grid, jit_cache
from agcarry._core.compiling import compiled_or

LOOP = """
from agcarry._core.jit import compiled
from agcarry._core.frailty.patterns import SHORT

@compiled
def widened(x):
    return x * SHORT
"""


@pytest.fixture(autouse=True)
def _new_process(monkeypatch):
    monkeypatch.setattr(compiling, "_process", compiling._Process())


def failing(error):
    def fail(*_):
        raise error

    return fail


def test_a_change_to_another_file_is_compiled_afresh(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    core = shutil.copytree(Path(ac.__file__).parent, tmp_path / "agcarry", ignore=ignored) / "_core"
    (core / "probe.py").write_text(LOOP)
    code = "from agcarry._core.probe import widened as f; print(f(1), len(f.stats.cache_hits))"

    def answer_and_hits():
        command = [sys.executable, "-B", "-c", code]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert [answer_and_hits(), answer_and_hits()] == [["24", "0"], ["24", "1"]]
    other = core / "frailty/patterns.py"
    before = other.stat()
    other.write_text(other.read_text().replace("SHORT = 24", "SHORT = 32"))
    os.utime(other, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert answer_and_hits() == ["32", "0"]


def test_every_module_that_compiles_is_watched():
    modules = Path(ac.__file__).parent.rglob("*.py")
    signs = (b"import numba", b"from numba", b"_core.jit import")
    using = {path for path in modules if any(sign in path.read_bytes() for sign in signs)}
    assert {"jit.py", "chain_compiled.py", "kernels.py"} <= {path.name for path in using}
    assert using <= set(jit_cache._SOURCES)


@pytest.fixture
def loaded(tmp_path, monkeypatch):
    """Run a loop as a new process would, and say whether it came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "probe.py").write_text(LOOP)

    def run():
        spec = importlib.util.spec_from_file_location("probe", tmp_path / "probe.py")
        monkeypatch.setitem(sys.modules, "probe", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        assert (module.widened(2), module.widened(0.5)) == (48, 12.0)
        return len(module.widened.stats.cache_hits) == 2

    return run


@pytest.mark.parametrize(
    "damage",
    [
        lambda own, other: b"",
        lambda own, other: own[: len(own) // 2],
        lambda own, other: own[:500] + bytes([own[500] ^ 1]) + own[501:],
        lambda own, other: other,
    ],
    ids=["empty", "cut short", "one bit", "another signature"],
)
def test_a_damaged_cache_is_mended(damage, loaded, tmp_path):
    assert not loaded()
    one, other = (path for path in (tmp_path / "cache").rglob("*") if path.is_file())
    one.write_bytes(damage(one.read_bytes(), other.read_bytes()))
    assert [loaded(), loaded()] == [False, True]


def test_files_that_cannot_be_read_or_written_are_bypassed(loaded, tmp_path):
    loaded()
    for path in list(tmp_path.rglob("*.nbc")):  # permissions would not stop a superuser
        path.unlink()
        path.mkdir()
    assert [loaded(), loaded()] == [False, False]


def test_no_folder_need_be_writable(loaded, monkeypatch):
    refused = failing(PermissionError())
    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refused)
    assert [loaded(), loaded()] == [False, False]


def test_threads_that_fail_together_warn_once_and_never_try_again():
    together = Barrier(4)

    def fast():
        together.wait(60)
        raise OSError("no room for code\nand more")

    with pytest.warns(UserWarning, match="NumPy") as seen, ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda k: compiled_or(fast, lambda: k), range(4))) == [0, 1, 2, 3]
    (warning,) = seen
    assert "(OSError: no room for code). To get the speed back, run: pip" in str(warning.message)
    assert compiled_or(lambda: "fast", lambda: "plain") == "plain"


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt, SystemExit])
def test_what_is_no_fault_of_numba_is_raised(error):
    with pytest.raises(error):
        compiled_or(failing(error), lambda: "plain")
    assert compiled_or(lambda: "fast", lambda: "plain") == "fast"


def test_a_sum_is_added_once_when_its_loop_fails(monkeypatch):
    monkeypatch.setattr(grid, "LONG_GRID", 0)
    monkeypatch.setattr("agcarry._core.kernels.add_at", failing(TypeError("cannot compile")))
    total = np.ones((3, 1))
    with pytest.warns(UserWarning, match="cannot compile"):
        grid.OnGrid(np.array([0, 2]), np.array([[1.0], [2.0]])).add_to(total)
    assert total.ravel().tolist() == [2, 1, 3]


def test_the_failure_of_dask_workers_is_told_to_the_client_once(monkeypatch):
    distributed = pytest.importorskip("distributed")
    from agcarry._dask.partitions import OnCluster

    def which(item):
        with warnings.catch_warnings(action="error"):
            return compiled_or(lambda: "fast", lambda: item)

    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")  # for the worker, since numba is loaded here
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # any free port
    with distributed.Client(n_workers=1, threads_per_worker=1, **local):
        monkeypatch.delenv("NUMBA_DISABLE_JIT")
        parts = OnCluster.of([1, 2])
        with pytest.warns(UserWarning, match="NUMBA_DISABLE_JIT is set") as seen:
            assert [*parts.gather(which), *parts.gather(which)] == [1, 2, 1, 2]
    assert len(seen) == 1
    assert compiling.usable()
