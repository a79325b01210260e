"""Measure the additive self-exciting process, and the window test against it.

    python benchmarks/validation/additive.py [--parts coverage size power] [--samples 300]

coverage  The intervals of the half-life and of the branching ratio.
size      No carryover: how often the p-value is below 0.05.
power     The window test against this process, beside the test that is made for it.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import agcarry as ac
from agcarry._arrays.windows import Windows
from agcarry._carryover.half_life import DecayTest
from agcarry._carryover.null_fit import NullFit
from agcarry._carryover.shapes import Span
from agcarry._carryover.specification import Specification
from agcarry._fits.description import Description

RATE, HALF_LIFE, MAX_TIME, SUBJECTS = 2 / 365, 10, 60, 600
COHORTS = {
    "paper": ({"frailty": None}, {"frailty": None, "baseline": "constant"}),
    "default": ({"frailty_variance": 0.25, "duration": 3, "whole_days": True}, {}),
}


def drawn(name: str, ratio: float, seed: int) -> ac.History:
    truth = {"rate": RATE, "rate_ratio": ratio, "half_life": HALF_LIFE, **COHORTS[name][0]}
    return ac.simulate(SUBJECTS, **truth, seed=np.random.default_rng([seed, int(10 * ratio)]))


def p_value(
    history: ac.History, frailty: object = "gamma", baseline: str = "semiparametric"
) -> float:
    """Make only the curve's test, which needs none of its fits."""
    model = Description.of(frailty, baseline, "breslow", midpoint=True)
    test, cohort, _ = Specification(model.with_windows(Windows((MAX_TIME,)))).on(
        history, "raise", 1
    )
    span = Span.of(cohort.timelines, test.windows)
    return DecayTest.of(NullFit.of(test, cohort), span, True, two_sided=False).p_value


def coverage(name: str, seed: int) -> dict[str, float]:
    options, ratio = COHORTS[name][1], 3
    curve = ac.carryover_curve(
        drawn(name, ratio, seed), MAX_TIME, None, "additive", **options, n_jobs=1
    )
    branching = (ratio - 1) * RATE * HALF_LIFE / np.log(2)
    (short, long), (low, high) = curve.half_life_interval, curve.branching_ratio_interval
    return {
        "half-life covered": short <= HALF_LIFE <= long,
        "branching covered": low <= branching <= high,
        "half-life / truth": curve.half_life / HALF_LIFE,
        "branching / truth": curve.branching_ratio / branching,
        "converged": curve.to_dict()["converged"],
    }


def size(name: str, seed: int) -> dict[str, float]:
    return {"size": p_value(drawn(name, 1, seed), **COHORTS[name][1]) < 0.05}


def power(name: str, seed: int) -> dict[str, float]:
    """Both tests are one-sided."""
    history, options = drawn(name, 1.4, seed), COHORTS[name][1]
    found = {"additive": p_value(history, **options) < 0.05}
    for window in (5, 10, 20, 40):
        test = ac.carryover_test(
            history, window, **options, alternative="greater", sensitivity=False
        )
        found[f"window {window}"] = test.p_value < 0.05
    return found


PARTS = {"coverage": coverage, "size": size, "power": power}


def quietly(part: str, name: str, seed: int) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"):
        return PARTS[part](name, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    for part in arguments.parts:
        for name in COHORTS:
            tasks = (delayed(quietly)(part, name, seed) for seed in range(arguments.samples))
            found = pd.DataFrame(Parallel(arguments.jobs)(tasks), dtype=float)
            print(part, name, found.mean().round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
