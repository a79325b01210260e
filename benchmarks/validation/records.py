"""Measure the verdict on records that are kept as real ones are.

    python benchmarks/validation/records.py [--parts designs clean] [--names monthly_bills]

designs       No carryover, in each design of recorded.py: false verdicts.
clean         The cohorts of verdicts.py: false verdicts, and checks of the records that fire.
huge          Those cohorts at 200,000 subjects: checks that fire.
power         A gamma truth with a rate ratio of 1.18, and a first window with one of 3.
cases         Case series: the mean rate ratio.
groups        compare_carryover where only one group drifts: its size.
attributable  The coverage of the attributable events' interval.
remaining     What still passes for carryover.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from recorded import DESIGNS, built, cases_only, day_by_day, drawn, everyone, index_discharge
from verdicts import SIMULATED, UNFORESEEN, Cell

import agcarry as ac
from agcarry._arrays.windows import Windows
from agcarry._core.frailty import drift
from agcarry._fits.cohort import Cohort
from agcarry._fits.description import Description

Sample = Callable[[np.random.Generator], dict[str, float]]
_FIRST = list(DESIGNS).index("frequent_attenders")  # from here on, designs get fewer samples
MORE = {"immune": 300, "horizon_on_one_clock": 200}  # samples, where fewer left a doubt
WORDS = ("raised", "lowered", "no conclusion")


def verdict(make: Callable, rng: np.random.Generator) -> dict[str, float]:
    """Analyse one sample. ``alone`` is the verdict that the last line would give by itself."""
    test = ac.carryover_test(*make(rng), n_jobs=1)
    result = test.to_dict()
    last = result["sensitivity"][-1]
    return {
        **{word: test.verdict == word for word in WORDS},
        "check": bool(result["record_checks"]),
        "alone": last["p_overall"] < 0.05,
        "ratio": last["rate_ratio"] if last["rate_ratio"] < 1e3 else np.nan,
    }


def clean(name: str, n: int, rate_ratio: float, rng: np.random.Generator) -> tuple[ac.History, int]:
    return Cell(name, n, rate_ratio, ()).history(rng), 30


def flaws(name: str, rng: np.random.Generator) -> dict[str, float]:
    """Count even the flaws that are only suspected, at three windows."""
    cohort = Cohort.of(clean(name, 200_000, 1, rng)[0]._timeline)
    models = (
        Description.of("gamma", "constant", "breslow", windows=Windows((w,))) for w in (7, 30, 90)
    )
    return {"flaws": len(cohort.follow_up_flaws) + sum(len(cohort.window_flaws(m)) for m in models)}


def case_series(frailty: str, truth: float, rng: np.random.Generator) -> dict[str, float]:
    history, window = cases_only(2000, rng, truth, frailty)
    lines = ac.carryover_test(history, window, n_jobs=1).sensitivity["rate_ratio"]
    fitter = ac.AndersenGillFitter(cases_only=True, n_jobs=1).fit(history, delta=window)
    return {"gamma fit": fitter.hazard_ratios_.iloc[0], **lines}


def two_groups(n: int, rng: np.random.Generator) -> dict[str, float]:
    (steady, people), (drifting, _) = (drawn(n, rng, **own) for own in ({}, {"drift": 1 / 365}))
    episodes = pd.concat([steady, drifting.eval("id = id + @n")])
    subjects = pd.concat([people.assign(g=0), people.eval("id = id + @n").assign(g=1)])
    both = ac.compare_carryover(built(episodes, subjects), 30, by="g", n_jobs=1)
    return {"significant": both.p_value < 0.05, "no p-value": both.reason is not None}


def attributable(name: str, truth: float, rng: np.random.Generator) -> dict[str, float]:
    """Each event in a window is one that carryover added with chance 1 - 1 / truth."""
    test = ac.carryover_test(*clean(name, 1000, truth, rng), n_jobs=1)
    added, found = rng.binomial(test.observed, 1 - 1 / truth), test.attributable
    covered = found is not None and found["lower"] <= added <= found["upper"]
    return {
        "covered": covered,
        "added": added,
        "estimate": np.nan if found is None else found["events"],
    }


def spells(n: int, rng: np.random.Generator) -> tuple[ac.History, int]:
    """Spells of illness last four windows, come once a year, and multiply the rate by 5."""
    level, onset = rng.gamma(1, 0.7 / 365, n), rng.uniform(0, 365, n)
    events = day_by_day(lambda day: level * np.where((day - onset) % 365 < 120, 5, 1), 365, rng)
    return built(events, everyone(n, 365)), 30


def outbreaks(n: int, rng: np.random.Generator) -> tuple[ac.History, int]:
    """Each of 20 hospitals has an outbreak of 45 days of its own, which multiplies rates by 3."""
    level, onset = rng.gamma(1, 1.2 / 365, n), rng.uniform(0, 320, 20)[np.arange(n) % 20]
    events = day_by_day(
        lambda day: level * np.where(abs(day - onset - 22.5) < 22.5, 3, 1), 365, rng
    )
    return built(events, everyone(n, 365)), 30


def decline(n: int, rng: np.random.Generator) -> tuple[ac.History, int]:
    """30% a year die, and the rate rises to 4 times its level over the last 90 days of life."""
    level, death = rng.gamma(1, 1.5 / 365, n), np.ceil(rng.exponential(365 / -np.log(0.7), n))

    def rate(day: int) -> np.ndarray:
        return level * (day <= death) * (1 + 3 * np.clip(1 - (death - day) / 90, 0, 1))

    subjects = everyone(n, 365).assign(exit=np.minimum(death, 365), died=death <= 365)
    return built(day_by_day(rate, 365, rng), subjects, death_col="died"), 30


def cells() -> dict[str, list[tuple[str, object, Sample, int]]]:
    """List each part's lines: a name, a size or truth, how to measure a sample, and the samples."""

    def line(name: str, size: object, samples: int, make: Callable, *given: object) -> tuple:
        return name, size, partial(verdict, partial(make, *given)), MORE.get(name, samples)

    cohorts, first_window = (*SIMULATED, *UNFORESEEN), partial(index_discharge, rate_ratio=3)
    return {
        "designs": [
            line(name, n, 100 if k < _FIRST else 40, make, n)
            for k, (name, make) in enumerate(DESIGNS.items())
            for n in ((1000, 4000) if name == "own_season" else (400, 2000))
        ],
        "clean": [
            line(name, n, samples, clean, name, n, 1)
            for name in cohorts
            for n, samples in ((300, 200), (2000, 100))
        ],
        "huge": [(name, 200_000, partial(flaws, name), 1) for name in cohorts],
        "power": [
            line("gamma", 1.18, 200, clean, "gamma", 2000, 1.18),
            line("index_discharge", 3, 100, first_window, 400),
        ],
        "cases": [
            (frailty, truth, partial(case_series, frailty, truth), 30)
            for frailty in ("gamma", "lognormal")
            for truth in (1, 2)
        ],
        "groups": [("one drifts", 500, partial(two_groups, 500), 200)],
        "attributable": [
            (name, truth, partial(attributable, name, truth), 150)
            for name, truth in (("gamma", 1.5), ("gamma", 3), ("together", 2))
        ],
        "remaining": [
            *(line(make.__name__, 4000, 20, make, 4000) for make in (spells, outbreaks, decline)),
            line("own_season", 400, 100, DESIGNS["own_season"], 400),
        ],
    }


def quietly(sample: Sample, seed: list[int], compiled: bool) -> dict[str, float]:
    if compiled:  # over so many fits the compiled loop pays for small cohorts too
        drift.COMPILED_FROM = 0
    with warnings.catch_warnings(action="ignore"):
        return sample(np.random.default_rng(seed))


def measure(name: str, size: object, sample: Sample, n: int, n_jobs: int = 1) -> pd.DataFrame:
    seeds = ([k, *f"{name} {size}".encode()] for k in range(n))
    tasks = (delayed(quietly)(sample, seed, n_jobs != 1) for seed in seeds)
    return pd.DataFrame(Parallel(n_jobs)(tasks), dtype=float)


def main() -> None:
    parts = cells()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--names", nargs="+", help="run only the lines with these names")
    parser.add_argument("--samples", type=int, help="in place of each line's own number")
    parser.add_argument("--jobs", type=int, default=2)
    asked = parser.parse_args()
    for part in asked.parts:
        for name, size, sample, n in parts[part]:
            if name in (asked.names or [name]):
                means = measure(name, size, sample, asked.samples or n, asked.jobs).mean()
                shown = " | ".join(f"{key} {value:.3f}" for key, value in means.items())
                print(f"| {part} | {name} | {size} | {asked.samples or n} | {shown} |", flush=True)


if __name__ == "__main__":
    main()
