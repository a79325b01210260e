"""The benchmarks still run. Nothing here is timed."""

import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"


def run(script, *arguments):
    command = [sys.executable, FOLDER / script, *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
def test_fitting_benchmarks():
    output = run("run.py", "--smoke", "gamma", "rows", "scale", "table", "categories")
    assert output.count("| 200 | whole days |") >= 4
