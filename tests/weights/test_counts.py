"""Several events at one time, against plain sums over days."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcarry as ac
from tests.weights.cohort import COUNTED, history

# These made-up records are not like a cohort's, which the checks of the records notice.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Follow-up ends at the last:agcarry.StatisticalWarning"
)
DAYS = np.arange(1, 21)


def test_the_rows_hold_the_counts():
    records = pd.DataFrame({"id": "A", "onset": [10, 10, 10, 30], "kind": [*"aabb"]})
    people = pd.DataFrame({"id": ["A", "B"], "entry": 0, "exit": 100})
    both = ac.History.from_episodes(records, people, type_col="kind", same_time="count")
    rows = ac.CountingProcessTransformer(5, by_type=True).fit_transform(both)
    assert rows["stop"].tolist() == [10, 15, 30, 35, 100, 100]
    assert rows["event"].tolist() == [3, 0, 1, 0, 0, 0]
    assert rows["n_prior"].tolist() == [0, 3, 3, 4, 4, 0]
    assert rows["carryover_a"].tolist() == [0, 1, 0, 0, 0, 0]
    assert rows["carryover_b"].tolist() == [0, 1, 0, 1, 0, 0]
    only = ac.CountingProcessTransformer(5, outcome="a").fit_transform(both)
    assert only["event"].tolist() == [2, 0, 0, 0, 0, 0]
    with pytest.warns(ac.StatisticalWarning, match="too few subjects"):
        assert ac.mean_function(both, outcome="a", times=[100])["mean"].item() == 1


@pytest.mark.parametrize("unit", ["id", "ward"])
def test_the_mean_function_with_deaths_and_weights(unit):
    ends = COUNTED.groupby("id")["stop"].transform("max")
    rows = COUNTED.assign(death=ends.where(COUNTED["id"] % 3 == 0))
    start, stop, death, count = (rows[[c]].to_numpy() for c in ("start", "stop", "death", "event"))
    present = (start < DAYS) & (stop >= DAYS)
    states = np.array([present, count * (stop == DAYS), present & (death == DAYS)])

    def estimate(weights):
        at_risk, events, died = weights @ states
        return np.cumsum(np.cumprod(np.append(1, 1 - died / at_risk))[:-1] * events / at_risk)

    w, steps = rows["w_t"].to_numpy(), 1e-5 * pd.get_dummies(rows[unit]).to_numpy(float).T
    influence = [(estimate(w * (1 + h)) - estimate(w * (1 - h))) / 2e-5 for h in steps]
    with pytest.warns(ac.StatisticalWarning, match="ends at the last"):  # half of all rows do
        cohort = ac.History.from_episodes(
            rows.loc[rows.index.repeat(rows["event"]), ["id", "stop"]],
            rows.drop(columns="event").rename(columns={"start": "entry", "stop": "exit"}),
            onset_col="stop",
            death_col="death",
            same_time="count",
        )
    table = ac.mean_function(cohort, times=DAYS, weights_col="w_t", cluster_col=unit)
    assert table["events"].tolist() == states[1].sum(axis=0).tolist()
    assert_allclose(table[["weighted_at_risk", "weighted_events"]].T, w @ states[:2])
    assert_allclose(table["mean"], estimate(w))
    assert_allclose(table["se"], np.linalg.norm(influence, axis=0), 1e-6)


def test_the_crude_gap_table_is_events_over_exposure():
    with pytest.warns(ac.StatisticalWarning, match="Subjects differ"):
        table = ac.gap_hazard_table(history(True), [0, 40], method="crude", pool_from=3)
    number = (COUNTED.groupby("id")["event"].cumsum() - COUNTED["event"] + 1).clip(upper=3)
    events, time = (
        x.groupby(number).sum() for x in (COUNTED["event"], COUNTED.eval("stop - start"))
    )
    assert table["events"].tolist() == events.tolist()
    assert_allclose(table["hazard"], events / time)


def test_checks_and_predictions_count_every_event():
    transformer = ac.CountingProcessTransformer(2)
    rows = transformer.fit_transform(history(True))
    fit = ac.AndersenGillFitter().fit(rows, "x")
    total = COUNTED["event"].sum()
    assert (fit.n_events_, fit.robust_) == (total, True)
    assert fit.compute_residuals(rows, "martingale").sum().item() == pytest.approx(0, abs=1e-5)
    schoenfeld = fit.compute_residuals(rows, "schoenfeld")
    assert (len(schoenfeld), schoenfeld["x"].sum()) == pytest.approx((total, 0), abs=1e-5)
    for table in (fit.check_time_since_event(rows, [1.5, 4]), fit.check_event_counts(rows)):
        assert table[["observed", "expected"]].sum().tolist() == pytest.approx([total] * 2)
    with pytest.warns(ac.StatisticalWarning, match="batches"):
        risks = fit.predict_event_probability(history(True), 1, at=2, transformer=transformer)
    assert risks["events"].sum() == COUNTED.query("stop <= 2")["event"].sum()
