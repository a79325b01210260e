"""Measure the size of the several-windows p-value and of the bootstrap p-values.

    python benchmarks/validation/p_values.py [windows] [bootstrap] [outcome] [strata] [--quick]

The cohorts are those of size_and_coverage.py, with no carryover.
"""

import argparse
import time
import warnings
from dataclasses import dataclass

import numpy as np
from size_and_coverage import COMMON, DELTA, SCENARIOS

import agcarry as ac
from agcarry._simulation.batches import run_replicates

DELTAS = (7, 14, 28, 42, 56, 70)
N_BOOT = 19  # the fewest replicates at which p <= 0.05 is a test of level 5%


@dataclass(frozen=True)
class Cell:
    """Gives two p-values for each cohort: the one under study, and the one it improves on."""

    study: str
    scenario: str
    n_subjects: int
    samples: int
    frailty: str = "gamma"
    baseline: str = "semiparametric"

    def p_values(self, rng: np.random.Generator) -> tuple[float, float]:
        types = {"a": 1, "b": 1} if self.study == "outcome" else None
        design = COMMON | SCENARIOS[self.scenario]
        sites = {"site": lambda rng, size: np.arange(size) // 8}
        history = ac.simulate(self.n_subjects, types=types, covariates=sites, seed=rng, **design)
        model = {"frailty": self.frailty, "baseline": self.baseline, "n_jobs": 1}
        if self.study == "windows":
            profile = ac.carryover_profile(history, DELTAS, scores_only=True, **model)
            return profile.p_value, profile.table["p"].min()
        model["outcome"] = "a" if types else None
        model["strata"] = "site" if self.study == "strata" else None
        test = ac.carryover_test(history, DELTA, n_boot=N_BOOT, seed=rng, progress=False, **model)
        return test.p_value_bootstrap, test.p_value

    def __call__(self, rng: np.random.Generator) -> tuple[float, ...]:
        began = time.process_time()
        with warnings.catch_warnings(action="ignore", category=ac.StatisticalWarning):
            try:
                return *self.p_values(rng), time.process_time() - began
            except ac.DataError:
                return np.nan, np.nan, time.process_time() - began

    def measure(self, samples: int, n_jobs: int = 1) -> tuple[int, float, float, float]:
        """Return the failures, the size of each p-value at 5%, and the CPU seconds."""
        seed = np.random.SeedSequence(list(repr(self).encode()))
        found = run_replicates(self, samples, seed=seed, n_jobs=n_jobs)
        failed = np.isnan(found).any(axis=1)
        ours, other = np.mean(found[~failed, :2] <= 0.05, axis=0)
        return int(failed.sum()), ours, other, found[:, 2].sum()


CELLS = [
    Cell("windows", "out_of_risk", 200, 2000),
    Cell("windows", "whole_days", 200, 2000),
    Cell("windows", "out_of_risk", 2000, 1000),
    Cell("bootstrap", "whole_days", 200, 500, "fixed", "constant"),
    Cell("bootstrap", "trend", 100, 500, "fixed"),
    Cell("bootstrap", "whole_days", 30, 500),
    Cell("outcome", "whole_days", 200, 500, "fixed", "constant"),
    Cell("strata", "out_of_risk", 200, 500),
]
COLUMNS = {
    "windows": "Size, allowing for the search | Size, smallest p",
    "bootstrap": "Size, bootstrap | Size, normal p",
    "outcome": "Size, bootstrap | Size, normal p",
    "strata": "Size, bootstrap | Size, normal p",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=list(COLUMNS), help=", ".join(COLUMNS))
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="only check that the script runs")
    args = parser.parse_args()
    for study in args.studies:
        print(
            f"\n| Scenario | Subjects | Frailty | Baseline | Samples | Failed | {COLUMNS[study]} "
            "| CPU s |\n" + "|---" * 9 + "|"
        )
        for cell in (cell for cell in CELLS if cell.study == study):
            samples, n_jobs = (1, 1) if args.quick else (cell.samples, args.jobs)
            failed, ours, other, seconds = cell.measure(samples, n_jobs)
            print(
                f"| {cell.scenario} | {cell.n_subjects:,} | {cell.frailty} | {cell.baseline} "
                f"| {samples:,} | {failed} | {ours:.1%} | {other:.1%} | {seconds:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
