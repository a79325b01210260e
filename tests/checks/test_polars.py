"""Every public call that takes a table gives the same for a Polars one."""

import numpy as np
import pandas as pd
import pytest

import agcarry as ac
from agcarry import adapters
from tests.checks.cohorts import TRANSFORMER, cohort, rows_of

pl = pytest.importorskip("polars")

ROWS = rows_of(cohort(60, whole_days=True)).astype({"trt": str})
INTERVALS = ROWS[ROWS["at_risk"] == 1].drop(columns=["at_risk", "carryover", "n_prior"])
STAYS = pd.DataFrame(
    {
        "id": ["a", "a", "b"],
        "onset": pd.to_datetime(["2020-02-01", "2020-04-01", "2020-03-01"]),
        "resolved": pd.to_datetime(["2020-02-05", "2020-04-02", None]),
        "type": pd.Categorical(["lung", "heart", "lung"]),
    }
)
PEOPLE = pd.DataFrame({"id": [*"abc"], "entry": "2020-01-01", "exit": "2020-12-31", "age": 50})
GAPS = pd.DataFrame({"id": [1, 1, 2], "gap": [4.0, 9, 7], "event": [True, False, False]})
LABS = pd.DataFrame({"id": [1, 2], "time": [5, 9], "x": [1.5, 2.5]})
LINES = pd.DataFrame({"id": [1, 2], "carryover": 0, "trt": ROWS["trt"].unique(), "x": 0.5})


def fit(make):
    return ac.AndersenGillFitter().fit(make(ROWS))


def gap_fit(make):
    return ac.GapTimeFitter().fit(make(INTERVALS), "trt")


def estimator(make):
    X, y, _ = adapters.to_sksurv(make(INTERVALS))
    X = make(X.reset_index())
    model = adapters.GapTimeSurvivalAnalysis().fit(X, y)
    return pd.DataFrame({"risk": model.predict(X), "score": model.score(X, y)})


def drawn(ax):
    import matplotlib.pyplot as plt

    plt.close(ax.figure)
    parts = [line.get_xydata() for line in ax.lines]
    parts += [path.vertices for found in ax.collections for path in found.get_paths()]
    return pd.DataFrame(np.concatenate(parts))


CALLS = {
    "from_intervals": lambda f: TRANSFORMER.transform(ac.History.from_intervals(f(INTERVALS))),
    "from_episodes": lambda f: TRANSFORMER.transform(
        ac.History.from_episodes(f(STAYS), f(PEOPLE), resolved_col="resolved", type_col="type")
    ),
    "from_gaps": lambda f: TRANSFORMER.transform(ac.History.from_gaps(f(GAPS))),
    "with_covariates": lambda f: TRANSFORMER.transform(cohort(60).with_covariates(f(LABS))),
    "transformer": lambda f: ac.CountingProcessTransformer(7).fit_transform(f(INTERVALS)),
    "fitter": lambda f: fit(f).summary,
    "gap_fitter": lambda f: gap_fit(f).summary,
    "carryover_test": lambda f: ac.carryover_test(f(INTERVALS), 14, formula="trt").summary,
    "carryover_profile": lambda f: ac.carryover_profile(f(INTERVALS), [7, 14]).table,
    "gap_hazard_table": lambda f: ac.gap_hazard_table(f(INTERVALS), [0, 9, 60], frailty="gamma"),
    "mean_function": lambda f: ac.mean_function(f(INTERVALS), by="trt"),
    "simulate": lambda f: TRANSFORMER.transform(
        ac.simulate(2, covariates=f(LABS[["x"]]), coefficients={"x": 0.5}, seed=0)
    ),
    "power": lambda f: pd.json_normalize(
        ac.power(
            60, delta=14, rate_ratio=2, covariates=f(ROWS[["x"]][:60]), n_sim=3, seed=0
        ).to_dict()
    ),
    "residuals": lambda f: fit(f).compute_residuals(f(ROWS), "score"),
    "gap_residuals": lambda f: gap_fit(f).compute_residuals(f(INTERVALS), "martingale"),
    "proportionality": lambda f: fit(f).proportional_hazard_test(f(ROWS)),
    "time_since_event": lambda f: fit(f).check_time_since_event(f(ROWS)),
    "event_counts": lambda f: fit(f).check_event_counts(f(ROWS)),
    "cumulative_hazard": lambda f: fit(f).predict_cumulative_hazard(f(LINES)),
    "survival": lambda f: fit(f).predict_survival_function(f(LINES), id_col="id"),
    "probability": lambda f: fit(f).predict_event_probability(
        f(INTERVALS), 30, at=100, transformer=TRANSFORMER
    ),
    "lifelines_rows": lambda f: adapters.to_lifelines_rows(f(ROWS)),
    "lifelines_gaps": lambda f: adapters.to_lifelines_gaps(f(INTERVALS)),
    "estimator": estimator,
    "plot_histories": lambda f: drawn(ac.plots.event_histories(f(INTERVALS))),
    "plot_means": lambda f: drawn(ac.plots.mean_function(f(ac.mean_function(INTERVALS)))),
    "plot_hazards": lambda f: drawn(
        ac.plots.gap_hazards(f(ac.gap_hazard_table(INTERVALS, [0, 9, 60], frailty="gamma")))
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_polars_gives_the_same(name):
    by_pandas = CALLS[name](lambda frame: frame.reset_index(drop=True))
    assert by_pandas.size
    by_polars = CALLS[name](pl.from_pandas)
    pd.testing.assert_frame_equal(by_pandas, by_polars, check_dtype=False)


def test_a_lazy_frame_is_collected():
    lazy = fit(lambda frame: pl.from_pandas(frame).lazy())
    pd.testing.assert_frame_equal(lazy.summary, fit(pd.DataFrame).summary)
