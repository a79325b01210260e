"""Section 2 of the paper: ignoring differences between subjects fakes a carryover effect.

    python examples/heterogeneity_fakes_carryover.py [--samples 1000] [--quick]

No simulated cohort has any carryover. The eight scenarios are the paper's; it does not state
its window, so this uses 0.05. Each cohort is analysed without and with a gamma frailty.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import agcarry as ac

DELTA = 0.05


def analyse(rate: float, phi: float, m: int, number: int) -> list[tuple[float, float]]:
    """Return the carryover coefficient and the test's p-value, without and with frailty."""
    seed = np.random.SeedSequence([rate, int(10 * phi), m, number])
    history = ac.simulate(m, follow_up=(0.8, 1.2), rate=rate, frailty_variance=phi, seed=seed)
    # Without frailty the test warns of the very mistake that is made here on purpose.
    with warnings.catch_warnings(action="ignore", category=ac.StatisticalWarning):
        tests = [
            ac.carryover_test(history, DELTA, frailty=frailty, baseline="constant", n_jobs=1)
            for frailty in (None, "gamma")
        ]
    return [(test.fit.params_["carryover"], test.p_value) for test in tests]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000, help="for each scenario")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: every core)")
    parser.add_argument("--quick", action="store_true", help="5 samples for each scenario")
    args = parser.parse_args()
    samples, n_jobs = (5, 1) if args.quick else (args.samples, args.jobs)
    rows = {}
    for scenario in product((2, 5), (0.2, 0.5), (100, 500)):
        found = np.array(Parallel(n_jobs)(delayed(analyse)(*scenario, k) for k in range(samples)))
        coef, p = found[..., 0], found[..., 1]
        mean = coef.mean(axis=0)
        rows[scenario] = np.ravel([mean, mean / coef.std(axis=0), (p < 0.05).mean(axis=0)], "F")
    columns = pd.MultiIndex.from_product(
        [["no frailty", "gamma frailty"], ["mean beta", "mean/sd", "rejects"]]
    )
    table = pd.DataFrame(rows, index=columns).T.rename_axis(["rate", "phi", "m"])
    print(f"True beta: 0. {samples} samples for each scenario.\n")
    print(table.round(3).to_string(sparsify=True))


if __name__ == "__main__":
    main()
