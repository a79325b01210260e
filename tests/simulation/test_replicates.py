"""Bootstrap replicates keep what they should, and have the distribution of the null model."""

from collections import Counter
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import agcarry as ac
from agcarry._core.frailty import frailty_named
from agcarry._history.steps import recording_step
from agcarry._simulation.export import interval_table
from agcarry._simulation.replicates import NullModel, null_replicates

# These made-up records are not like a cohort's, which the checks of the records notice.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.* events and stay at risk:agcarry.StatisticalWarning",
    "ignore:Follow-up begins just:agcarry.StatisticalWarning",
)
SPAN = np.array([0.0, 1000.0])


def null_model(timeline, frailty, rate=1.0, **changes):
    size = len(timeline.segments.stop)
    fields = {
        "theta": frailty_named(frailty).with_variance(0.5),
        "risk": np.ones(size),
        "stratum": np.zeros(size, dtype=int),
        "baselines": [(SPAN, rate * SPAN)],
    }
    return NullModel(frailty_named(frailty), **fields | changes)


def draws(timeline, null, count):
    rng, replicates = np.random.default_rng(99), null_replicates(timeline, null)
    return [replicates.draw(rng) for _ in range(count)]


def by_subject(timeline):
    segments = timeline.segments
    exposure = (segments.stop - segments.start) * segments.at_risk
    return [np.bincount(segments.subject, values) for values in (segments.event, exposure)]


def awkward(n=400, unit=1.0):
    """Late entry, an index stay, a break in observation and a covariate that changes."""
    ids = np.arange(n)
    subjects = pd.DataFrame(
        {"id": np.tile(ids, 2), "entry": np.repeat([10, 70], n), "exit": np.repeat([50, 120], n)}
    )
    stays = [(5, 15, "a"), (30, 33, "a"), (47, 52, "a"), (91, 91, "b"), (100, 107, "a")]
    episodes = pd.DataFrame(
        [(i, *stay) for i in ids for stay in stays], columns=["id", "onset", "resolved", "type"]
    )
    subjects[["entry", "exit"]] /= unit
    episodes[["onset", "resolved"]] /= unit
    history = ac.History.from_episodes(episodes, subjects, resolved_col="resolved", type_col="type")
    changes = pd.DataFrame({"id": ids, "time": 80 / unit, "x": 1.0})
    return history.with_covariates(changes, initial={"x": 0.0})._timeline


@pytest.mark.parametrize("unit", [1, 365.25, 1 / 24])
def test_the_grid_of_the_times_is_found_in_any_unit(unit):
    assert recording_step(awkward(2, unit)) == pytest.approx(1 / unit)


def test_continuous_times_have_no_grid():
    assert recording_step(ac.simulate(20, seed=1)._timeline) == 0


def test_parametric_replicates_follow_covariates_strata_and_observation():
    timeline = awkward(4000)
    null = null_model(
        timeline,
        None,
        risk=3 ** timeline.covariates["x"].to_numpy(),
        stratum=timeline.segments.subject % 2,
        baselines=[(SPAN, 0.01 * SPAN), (np.array([0, 30, 1000]), np.array([0, 1.2, 20.6]))],
    )
    (replicate,) = draws(timeline, null, 1)
    rows = interval_table(replicate)
    assert rows["start"].min() == 15
    assert not ((rows["stop"] > 50) & (rows["start"] < 70)).any()
    assert ((rows["start"] >= 80) == (rows["x"] == 1)).all()
    for odd, low, high, rate in [
        (0, 15, 80, 0.01),
        (0, 80, 120, 0.03),
        (1, 15, 30, 0.04),
        (1, 30, 80, 0.02),
        (1, 80, 120, 0.06),
    ]:
        part = rows[rows["id"] % 2 == odd]
        days = (part["stop"].clip(low, high) - part["start"].clip(low, high)).sum()
        events = part.loc[part["stop"].between(low, high, inclusive="right"), "event"].sum()
        expected = days * -np.expm1(-rate)
        assert abs(events - expected) < 4 * np.sqrt(expected)
    episodes = replicate.episodes
    marks = zip(episodes.returned - episodes.onset, episodes.type, episodes.counted, strict=True)
    assert {mark[:2] for mark in marks if mark[2]} == {(3, 0), (5, 0), (0, 1), (7, 0)}


def test_parametric_replicates_have_the_fitted_heterogeneity():
    timeline = ac.simulate(20_000, follow_up=2, rate=1, seed=1)._timeline
    (replicate,) = draws(timeline, null_model(timeline, "gamma", rate=1.5), 1)
    counts, _ = by_subject(replicate)
    assert (counts.mean(), counts.var()) == pytest.approx((3, 3 + 0.5 * 9), rel=0.05)
    assert abs(np.corrcoef(counts, by_subject(timeline)[0])[0, 1]) < 0.03


@pytest.mark.parametrize("frailty", ["gamma", "fixed"])
def test_episodes_of_other_types_stay(frailty):
    timeline = awkward()
    (replicate,) = draws(timeline, null_model(timeline, frailty, 0.01, outcome=(1,)), 1)
    episodes = replicate.episodes
    assert set(episodes.onset[episodes.type == 0]) == {5, 30, 47, 100}
    assert len(set(episodes.onset[episodes.type == 1])) > 50


@pytest.mark.parametrize(
    "make",
    [
        awkward,
        lambda: awkward(unit=365.25),
        lambda: ac.simulate(300, rate=0.02, duration=9, seed=1)._timeline,
        lambda: (
            ac.simulate(300, follow_up=30, rate=0.4, duration=1, whole_days=True, seed=1)._timeline
        ),
    ],
)
def test_conditional_replicates_keep_each_count_and_time_at_risk(make):
    timeline = make()
    trend = [(np.array([0, 20, 1000]), np.array([0, 60, 1040]))]
    for replicate in draws(timeline, null_model(timeline, "fixed", baselines=trend), 5):
        np.testing.assert_allclose(by_subject(replicate), by_subject(timeline), atol=1e-8)
        assert np.mean(replicate.episodes.onset != timeline.episodes.onset) > 0.5


def test_conditional_replicates_are_uniform_over_the_possible_days():
    # Two events in 5 days at risk, each followed by 2 days out. The last day at risk is day 9.
    n = 3000
    episodes = pd.DataFrame({"id": np.repeat(np.arange(n), 2), "onset": np.tile([1, 5], n)})
    subjects = pd.DataFrame({"id": np.arange(n), "entry": 0, "exit": 9})
    with pytest.warns(ac.StatisticalWarning):
        timeline = ac.History.from_episodes(episodes, subjects, recovery=2)._timeline
    (replicate,) = draws(timeline, null_model(timeline, "fixed"), 1)
    seen = Counter(map(tuple, replicate.episodes.onset.reshape(n, 2)))
    assert set(seen) == {(a, b + 2) for a, b in combinations(range(1, 6), 2)}
    assert stats.chisquare(list(seen.values())).pvalue > 0.001


def test_conditional_times_have_the_density_of_the_rate():
    timeline = ac.simulate(3000, follow_up=10, rate=0.3, seed=1)._timeline
    knots = np.linspace(0, 10, 1001)
    (replicate,) = draws(timeline, null_model(timeline, "fixed", baselines=[(knots, knots**2)]), 1)
    assert stats.kstest(replicate.episodes.onset**2 / 100, "uniform").pvalue > 0.001


@pytest.mark.parametrize("frailty", ["gamma", "fixed"])
def test_an_episode_keeps_all_its_types(frailty):
    records = [(i, *stay) for i in range(30) for stay in ((10, "a"), (10, "b"), (50, "c"))]
    stays = pd.DataFrame(records, columns=["id", "onset", "type"])
    people = pd.DataFrame({"id": range(40), "entry": 0, "exit": 100})
    timeline = ac.History.from_episodes(stays, people, type_col="type")._timeline
    null = null_model(timeline, frailty, 0.02, outcome=(timeline.types.index("b"),))
    for drawn in draws(timeline, null, 3):
        labels = np.asarray(drawn.episode_labels())
        assert set(labels) == {"a | b", "c"}
        assert (drawn.episodes.onset[labels == "c"] == 50).all()
        assert (drawn.episodes.onset[labels != "c"] != 10).any()


@pytest.mark.parametrize("frailty", ["gamma", "fixed"])
def test_a_stay_that_is_no_episode_stays_out_of_risk(frailty):
    ends = {"start": [0, 5, 10, 20, 30], "stop": [5, 10, 20, 30, 40], "event": [0, 0, 1, 0, 0]}
    rows = pd.DataFrame(ends | {"state": ["home", "away", "home", "home", "home"]})
    later = rows.assign(state=["home", "home", "home", "home", "away"]).replace({20: 19})
    table = pd.concat([rows.assign(id=1), later.assign(id=2)])
    timeline = ac.History.from_intervals(table, out_of_risk="state=away")._timeline
    replicates = draws(timeline, null_model(timeline, frailty, rate=0.1), 30)
    assert all(by_subject(one)[1].tolist() == [35, 30] for one in replicates)
    assert all(one.episodes.counted.all() for one in replicates)
