"""A command that is told to stop while it writes leaves no part of its output behind."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import agcarry as ac
from agcarry._cli.outputs import save

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows sends no such signals")
TRIAL = Path(__file__).parents[2] / "datasets" / "synthetic_trial.csv"

# The command writes its rows, says so, and then waits with the part file still in place.
PAUSED = """
import select, signal, sys
{imports}

def paused(*args, **options):
    write(*args, **options)
    print("written", flush=True)
    # A signal that comes just before a blocking read would wait for that to end.
    while not select.select([sys.stdin], [], [], 0.05)[0]:
        pass

if __name__ == "__main__":
    from agcarry._cli.main import main

    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGHUP, signal.{hangup})
    write = owner.{name}
    owner.{name} = paused
    main()
"""
FILE = "from agcarry._tables import write as owner", "write_sheets"
FOLDER = "from dask.dataframe import DataFrame as owner", "to_parquet"


def stopped(stop, writer, target, *arguments, hangup="SIG_DFL"):
    """Send ``expand`` a signal while its part exists, and return its exit status."""
    code = PAUSED.format(imports=writer[0], name=writer[1], hangup=hangup)
    command = [sys.executable, "-c", code, "expand", *arguments, "--delta", "14", "-o", target]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"written\n"
        assert len(list(target.parent.glob(".*.part"))) == 1
        process.send_signal(stop)
        if hangup == "SIG_IGN":
            process.stdin.close()
        return process.wait(120)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_the_part_file_is_removed_and_the_old_file_kept(name, tmp_path):
    stop, target = getattr(signal, name), tmp_path / "rows.csv"
    target.write_text("old")
    assert stopped(stop, FILE, target, TRIAL) == -stop
    assert (list(tmp_path.iterdir()), target.read_text()) == ([target], "old")


def test_the_part_folder_is_removed(tmp_path):
    pytest.importorskip("distributed")
    data, target = tmp_path / "trial.parquet", tmp_path / "rows.parquet"
    ac.read_table(TRIAL).to_parquet(data)
    assert stopped(signal.SIGTERM, FOLDER, target, data, "--scheduler", "local") == -signal.SIGTERM
    assert list(tmp_path.iterdir()) == [data]


def test_under_nohup_the_file_is_finished(tmp_path):
    target = tmp_path / "rows.csv"
    assert stopped(signal.SIGHUP, FILE, target, TRIAL, hangup="SIG_IGN") == 0
    assert list(tmp_path.iterdir()) == [target]


def test_a_program_that_runs_a_command_keeps_its_handlers_and_may_use_a_thread(tmp_path):
    before = signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGHUP)
    save({tmp_path / "one.txt": "1"})
    with ThreadPoolExecutor(1) as pool:
        pool.submit(save, {tmp_path / "two.txt": "2"}).result()
    assert (signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGHUP)) == before
    assert sorted(path.read_text() for path in tmp_path.iterdir()) == ["1", "2"]
