"""Small simulated cohorts and their fits."""

from functools import cache

import agcarry as ac

FORMULA = "carryover + trt + x"
TRANSFORMER = ac.CountingProcessTransformer(14)


@cache
def cohort(n=150, seed=1, **changes):
    design = {
        "rate": 3 / 365,
        "delta": 14,
        "rate_ratio": 2,
        "duration": 4,
        "frailty_variance": 0.6,
        "covariates": {"trt": "binary", "x": "normal"},
        "coefficients": {"trt": -0.4, "x": 0.3},
    }
    return ac.simulate(n, seed=seed, **design | changes)


@cache
def rows_of(history):
    return TRANSFORMER.transform(history)


@cache
def fit_of(history, formula=FORMULA, **options):
    return ac.AndersenGillFitter(**options).fit(rows_of(history), formula)
