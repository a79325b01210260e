"""Time this code side by side with an earlier commit. All data are synthetic.

python benchmarks/against.py 6058e5a

Each version has a process of its own for each job, and the two take turns, so that a slow spell of
the machine falls on both. Needs Linux and git.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from cohort import FORMULA, expand, heading, history, peak_memory, show

import agcarry as ac

ROOT, CAP = Path(__file__).parents[1], 6 * 10**9
FITS = [(n, clock) for n in (10_000, 100_000, 1_000_000) for clock in ("days", "continuous")]
TABLES = [(10_000, 1, 30), (100_000, 1, 30), (30_000, 1, 30), (30_000, 10, 30)]


def real_world(n_subjects: int, years: int, window: int) -> ac.History:
    """Draw heavy users, seasons and drift together, with a true rate ratio of 1.2."""
    return ac.simulate(
        n_subjects,
        rate=1.5 / 365,
        follow_up=(290 * years, 440 * years),
        duration=5,
        whole_days=True,
        entry=("2020-01-01", "2020-12-31"),
        risk_groups=[(0.03, 10), (0.97, 0.72)],
        frailty_variance=0.25,
        season=0.35,
        drift=0.5 / 365,
        delta=window,
        rate_ratio=1.2,
        seed=1,
    )


def gamma_fit(rows: object, formula: str) -> float:
    return float(ac.AndersenGillFitter().fit(rows, formula).summary["coef"].iloc[0])


def last_ratio(cohort: ac.History, window: int) -> float:
    return float(ac.carryover_test(cohort, window).sensitivity["rate_ratio"].iloc[-1])


def timed(call: Callable[[], float]) -> tuple[float, float, float]:
    """Return the seconds, the GB by which the peak exceeds the memory before, and the result."""
    Path("/proc/self/clear_refs").write_text("5")
    before, began = peak_memory(), time.perf_counter()
    result = call()
    return time.perf_counter() - began, peak_memory() - before, result


def serve(kind: str, *size: str) -> None:
    """Prepare a job, and then do it once for each line of input."""
    if kind == "fit":
        rows = expand(history(int(size[0]), size[1] == "days"))
        job = other = partial(gamma_fit, rows, FORMULA)
    else:
        if kind == "capped":
            resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
        for years in (1, 3):  # to load every compiled loop
            last_ratio(real_world(6000, years, 30), 30)
        cohort, window = real_world(*map(int, size)), int(size[2])
        # Under the cap, the rows of the whole cohort would take room that the table does not need.
        some = real_world(1000, 1, window) if kind == "capped" else cohort
        rows = ac.CountingProcessTransformer(window, at_risk_only=True).fit_transform(some)
        job, other = partial(last_ratio, cohort, window), partial(gamma_fit, rows, "carryover")
    print(other(), flush=True)
    for _ in sys.stdin:
        found = timed(job)
        gamma = found[0] if other is job else np.median([timed(other)[0] for _ in range(5)])
        print(*found, gamma, flush=True)


def in_turns(folders: list[Path], job: tuple[object, ...], budget: float) -> np.ndarray:
    """Return what ``serve`` prints, as turns by versions by numbers. A failure gives NaN."""
    command, pipe = [sys.executable, __file__, "serve", *map(str, job)], subprocess.PIPE
    children, turns = [], []
    for folder in folders:
        environment = os.environ | {"PYTHONPATH": str(folder)}
        children.append(subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment))
        children[-1].stdout.readline()
    began = time.perf_counter()
    while not turns or (time.perf_counter() - began < budget and len(turns) < 100):
        turns.append([])
        for child in children:
            child.stdin.write(b"\n")
            child.stdin.flush()
            turns[-1].append([*map(float, child.stdout.readline().split())] or [np.nan] * 4)
    for child in children:
        child.communicate()
    return np.array(turns)


def run_fits(folders: list[Path]) -> None:
    heading("A gamma fit", "Subjects", "Times", "Before, s", "Now, s", "Faster by")
    for job in FITS:
        before, now = np.median(in_turns(folders, ("fit", *job), 8)[..., 0], axis=0)
        show(f"{job[0]:,}", job[1], before, now, before / now)


def run_tables(folders: list[Path], jobs: list[tuple[int, int, int]], kind: str) -> None:
    columns = "Before, s", "Now, s", "Faster by", "Gamma fits", "kB a subject before", "Now"
    heading("The table", "Subjects", "Years", "Window", *columns, "Ratio before", "Now")
    for size, *rest in jobs:
        turns = in_turns(folders, (kind, size, *rest), 0 if kind == "capped" else size / 1500)
        seconds, _, ratio, gamma = np.median(turns, axis=0).T
        memory = turns[..., 1].max(axis=0) * 1e6 / size
        fits = np.nan if kind == "capped" else seconds[1] / gamma[1]
        speed = *seconds, seconds[0] / seconds[1], fits
        show(f"{size:,}", *rest, *speed, *memory, *ratio)


def main() -> None:
    parts = {
        "fits": run_fits,
        "tables": partial(run_tables, jobs=TABLES, kind="table"),
        "capped": partial(run_tables, jobs=[(100_000, 10, 14)], kind="capped"),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    with TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", arguments.commit, "agcarry"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for part in arguments.parts:
            parts[part]([Path(earlier), ROOT])


if __name__ == "__main__":
    serve(*sys.argv[2:]) if sys.argv[1:2] == ["serve"] else main()
