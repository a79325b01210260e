"""Measure the effects of a treatment on synthetic trials in which death follows the frailty.

    python benchmarks/validation/treatment.py coverage [--samples 300]
    python benchmarks/validation/treatment.py speed    # beside R's mets, on an idle machine

A gamma frailty of variance 1 multiplies 1.5 events and 0.2 deaths a year. Follow-up is 1 to 4
years, and the horizon is 2.
"""

import argparse
import subprocess
import tempfile
import timeit
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import agcarry as ac

RATE, DEATHS, EFFECT, HORIZON = 1.5, 0.2, -0.3, 2.0
METS = """
suppressMessages(library(mets))
d <- read.csv(commandArgs(TRUE)[1])
took <- system.time(fit <- recreg(Event(start, stop, status) ~ trt + cluster(id), d,
                                  cause = 1, death.code = 2, cens.code = 0))
cat(took[["elapsed"]], format(c(coef(fit), sqrt(vcov(fit))), digits = 12))
"""


def trial(n_subjects: int, on_death: float, seed: list[int]) -> ac.History:
    return ac.simulate(
        n_subjects,
        follow_up=(1, 4),
        rate=RATE,
        frailty_variance=1.0,
        death_rate=DEATHS,
        covariates={"trt": "binary"},
        coefficients={"trt": EFFECT},
        death_coefficients={"trt": on_death},
        seed=np.random.SeedSequence(seed),
    )


def truth(on_death: float) -> list[float]:
    """Use closed forms. Where a model is false, its truth is its fit to a million subjects."""
    rates, deaths = RATE * np.exp([0, EFFECT]), DEATHS * np.exp([0, on_death])
    means = rates * HORIZON / (1 + deaths * HORIZON)
    while_alive = means / (np.log1p(deaths * HORIZON) / deaths)
    ratios = [np.exp(EFFECT)] * 3
    if on_death:
        huge = trial(1_000_000, on_death, [0])
        fitters = (
            ac.AndersenGillFitter(frailty=None),
            ac.AndersenGillFitter(baseline="constant"),
            ac.GhoshLinFitter(),
        )
        ratios = [fitter.fit(huge, "trt").hazard_ratios_["trt"] for fitter in fitters]
    return [*ratios, np.exp(EFFECT), means[1] - means[0], while_alive[1] / while_alive[0]]


def covers(on_death: float, wanted: list[float], seed: list[int]) -> pd.Series:
    table = ac.treatment_effects(trial(500, on_death, seed), "trt", horizon=HORIZON)
    return (table["lower"] <= wanted) & (table["upper"] >= wanted)


def coverage(samples: int) -> None:
    for design, on_death in enumerate((0.0, -0.5)):
        wanted = truth(on_death)
        each = (delayed(covers)(on_death, wanted, [21, design, k]) for k in range(samples))
        share = pd.DataFrame(Parallel(-1)(each)).mean()
        print(f"A log ratio of {on_death} for death")
        print(pd.DataFrame({"truth": wanted, "coverage": share}).round(3))


def speed() -> None:
    for n_subjects in (10_000, 100_000, 1_000_000):
        history = trial(n_subjects, -0.5, [1])
        fit = ac.GhoshLinFitter()
        took = min(timeit.repeat(partial(fit.fit, history, "trt"), number=1, repeat=3))
        print(n_subjects, "agcarry", took, *fit.params_, *fit.standard_errors_, flush=True)
        if n_subjects > 100_000:
            continue
        rows = ac.CountingProcessTransformer(9).fit_transform(history)
        died = rows["id"].map(history.subjects["died"]) & ~rows["id"].duplicated(keep="last")
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            rows.assign(status=rows["event"] + 2 * died).to_csv(file.name)
            command = ["Rscript", "-e", METS, file.name]
            print(n_subjects, "mets", subprocess.check_output(command, text=True), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["coverage", "speed"])
    parser.add_argument("--samples", type=int, default=300)
    arguments = parser.parse_args()
    if arguments.part == "speed":
        speed()
    else:
        coverage(arguments.samples)
