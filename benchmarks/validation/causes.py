"""Measure the models of one cause, where the causes' frailties are more or less correlated.

    python benchmarks/validation/causes.py [--parts bias coverage size verdict] [--samples 200]

bias      20,000 subjects: each gap's hazard in the first band, over the truth.
coverage  2,000 subjects: the share of those hazards' intervals that cover the truth.
size      2,000 subjects, no carryover: the size of the gamma test with an outcome.
verdict   500 subjects, no carryover: false verdicts.
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import agcarry as ac

DAYS, RATES = 730, {"infection": 0.3 / 365, "other": 0.7 / 365}
TRUTHS = [(family, c) for family in ("gamma", "lognormal") for c in (0.0, 0.5, 1.0)]
TRUTHS += [("unequal", 0.0), ("unequal", 0.5)]


def frailties(family: str, correlation: float, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw two frailties of mean 1 for each subject. None of the partial links is the model's.

    Both have variance 1, except that the ``unequal`` gammas have 0.5 and 1.5.
    """
    if family == "lognormal":
        link = np.log1p(correlation) / np.log(2)
        z = np.sqrt(link) * rng.normal(size=(n, 1)) + np.sqrt(1 - link) * rng.normal(size=(n, 2))
        return np.exp(np.sqrt(np.log(2)) * z - np.log(2) / 2)
    variances = np.array([0.5, 1.5] if family == "unequal" else [1.0, 1.0])
    shared = correlation / np.sqrt(variances.prod())
    common, own = rng.gamma(shared, size=(n, 1)), rng.gamma(1 / variances - shared, size=(n, 2))
    return (common + own) * variances


def cohort(family: str, correlation: float, n: int, rng: np.random.Generator) -> ac.History:
    """Each cause has a constant hazard, which is the same in every gap."""
    counts = rng.poisson(frailties(family, correlation, n, rng) * [*RATES.values()] * DAYS)
    who, kind = np.divmod(np.repeat(np.arange(2 * n), counts.ravel()), 2)
    onset = rng.uniform(0, DAYS, len(who))
    events = pd.DataFrame({"id": who, "onset": onset, "type": np.take([*RATES], kind)})
    subjects = pd.DataFrame({"id": np.arange(n), "entry": 0.0, "exit": float(DAYS)})
    return ac.History.from_episodes(events, subjects, type_col="type")


def hazards(history: ac.History, family: str) -> dict[str, float]:
    frailty = "lognormal" if family == "lognormal" else "gamma"
    fit = ac.GapTimeFitter(frailty=frailty, n_jobs=1).fit(history, outcome="infection")
    table, truth = fit.hazard_table([0, 60]).set_index("gap"), RATES["infection"]
    covers = (table["hazard_lower"] <= truth) & (truth <= table["hazard_upper"])
    return {
        **(table["hazard"] / truth).add_prefix("gap ").to_dict(),
        **covers.add_prefix("covers ").to_dict(),
        "correlation": fit.frailty_correlation_,
        "converged": fit.converged_,
    }


def size(history: ac.History, family: str) -> dict[str, float]:
    """The lognormal truth is tested under both families."""
    found = {}
    for frailty in ("gamma", "lognormal")[: 1 + (family == "lognormal")]:
        options = {"frailty": frailty, "outcome": "infection", "sensitivity": False, "n_jobs": 1}
        found[f"size, {frailty}"] = ac.carryover_test(history, 30, **options).p_value < 0.05
    return found


def verdict(history: ac.History, family: str) -> dict[str, float]:
    word = ac.carryover_test(history, 60, outcome="infection", n_jobs=1).verdict
    return {"false": word in ("raised", "lowered"), "no conclusion": word == "no conclusion"}


PARTS = {
    "bias": (hazards, 20_000, 10),
    "coverage": (hazards, 2000, 200),
    "size": (size, 2000, 300),
    "verdict": (verdict, 500, 20),
}


def sample(measure: Callable, family: str, correlation: float, n: int, k: int) -> dict[str, float]:
    rng = np.random.default_rng([k, n, *f"{family} {correlation}".encode()])
    with warnings.catch_warnings(action="ignore"):
        return measure(cohort(family, correlation, n, rng), family)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--samples", type=int)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    for part in arguments.parts:
        measure, n, samples = PARTS[part]
        for truth in TRUTHS:
            seeds = range(arguments.samples or samples)
            found = Parallel(arguments.jobs)(delayed(sample)(measure, *truth, n, k) for k in seeds)
            means = pd.DataFrame(found, dtype=float).mean().round(3).to_dict()
            print(part, *truth, f"{len(seeds)} samples", means, flush=True)


if __name__ == "__main__":
    main()
