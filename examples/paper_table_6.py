"""Table 6 of Çiğşar and Lawless (2012): carryover in the infant asthma trial, by arm and window.

    python examples/paper_table_6.py [asthma.txt | --download] [--bootstrap 1000]

Without a path, the trial is read from the folder that AGCARRY_DATA names.
"""

import argparse

import pandas as pd

import agcarry as ac

DELTAS = [7, 14, 28, 42, 56, 70]
# The paper's heading for each column of the profile's table.
HEADINGS = {
    "observed": "Obs",
    "expected": "Exp",
    "coef": "beta",
    "frailty_variance": "phi",
    "score_chi2": "S^2",
    "wald_chi2": "Z^2",
    "log_likelihood": "l_max",
}
PRINTED = {
    "treatment": [
        [40, 22.858, 0.681, 0.476, 14.900, 14.314, -2009.41],
        [76, 40.464, 0.904, 0.388, 40.513, 33.338, -1998.52],
        [119, 67.099, 1.017, 0.305, 61.968, 59.360, -1988.08],
        [143, 86.213, 1.015, 0.284, 65.206, 62.880, -1985.84],
        [162, 101.774, 1.029, 0.270, 68.857, 66.694, -1983.75],
        [171, 114.660, 0.942, 0.288, 57.882, 56.791, -1988.47],
    ],
    "control": [
        [68, 47.173, 0.486, 0.521, 11.751, 11.551, -2726.18],
        [121, 80.302, 0.637, 0.455, 29.921, 29.142, -2717.95],
        [185, 130.457, 0.678, 0.399, 40.284, 39.411, -2712.53],
        [227, 167.050, 0.699, 0.373, 43.944, 43.485, -2710.27],
        [260, 195.336, 0.745, 0.350, 49.393, 48.478, -2707.26],
        [272, 218.287, 0.622, 0.383, 33.698, 33.169, -2714.75],
    ],
}


def beside_the_paper(table: pd.DataFrame, arm: str) -> pd.DataFrame:
    """Put each printed row under the one computed."""
    ours = table[list(HEADINGS)].rename(columns=HEADINGS)
    paper = pd.DataFrame(PRINTED[arm], index=ours.index, columns=ours.columns)
    return pd.concat({"agcarry": ours, "paper": paper}).swaplevel().sort_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?", help="asthma.txt")
    parser.add_argument("--download", action="store_true", help="fetch the trial if it is not here")
    parser.add_argument("--bootstrap", type=int, default=0, metavar="N")
    args = parser.parse_args()
    for arm in PRINTED:
        try:
            history = ac.datasets.load_asthma(args.path, arm=arm, download=args.download)
        except OSError as error:
            parser.error(f"{error} Or add --download.")
        profile = ac.carryover_profile(
            history, DELTAS, baseline="constant", n_boot=args.bootstrap, seed=1
        )
        print(f"{arm.capitalize()}: {history.n_subjects} infants, {history.n_events} attacks")
        print(beside_the_paper(profile.table, arm).round(3).to_string())
        print(
            f"Best window: {profile.best_delta:g} days; not ruled out: {profile.plausible_deltas}"
        )
        print(f"Allowing for the six windows, p = {profile.p_value:.1e}")
        if args.bootstrap:
            print(f"By {args.bootstrap} bootstrap replicates, p = {profile.p_value_bootstrap:.3g}")
        print()
    print(
        "The paper's Z^2 came from numerical derivatives; its 33.338 does not follow from the data."
    )


if __name__ == "__main__":
    main()
