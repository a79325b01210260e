"""The simulator against closed forms, and against rates counted without the package."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import agcarry as ac
from agcarry._simulation.export import episode_tables, interval_table


def counts(history):
    return np.bincount(history._timeline.episodes.subject, minlength=history.n_subjects)


def rate_by_band(history, edges, opened="returned"):
    """Events and frailty-weighted time at risk in each band after the latest event."""
    timeline = history._timeline
    segments = timeline.segments
    rows = segments.at_risk & (segments.episode >= 0)
    origin = getattr(timeline.episodes, opened)[segments.episode[rows]]
    start, stop = segments.start[rows] - origin, segments.stop[rows] - origin
    weight = history.true_frailties.to_numpy()[segments.subject[rows]]
    for low, high in zip([0, *edges], [*edges, np.inf], strict=True):
        events = (segments.event[rows] & (stop > low) & (stop <= high)).sum()
        yield events, (weight * (stop.clip(low, high) - start.clip(low, high))).sum()


def assert_poisson(events, expected):
    assert expected > 400
    assert abs(events - expected) < 4 * np.sqrt(expected)


def test_counts_are_negative_binomial_with_gamma_frailty():
    n = counts(ac.simulate(40_000, follow_up=2, rate=1.5, frailty_variance=0.6, seed=1))
    chances = stats.nbinom(1 / 0.6, 1 / (1 + 0.6 * 3)).pmf(np.arange(12))
    expected = np.append(chances, 1 - chances.sum()) * n.size
    assert stats.chisquare(np.bincount(n.clip(0, 12)), expected).pvalue > 0.001


@pytest.mark.parametrize(
    ("frailty", "truth"),
    [
        ("gamma", stats.gamma(2, scale=0.5)),
        ("lognormal", stats.lognorm(np.sqrt(np.log(1.5)), scale=1.5**-0.5)),
    ],
)
def test_frailties_have_mean_one_and_the_stated_variance(frailty, truth):
    assert truth.stats("mv") == pytest.approx((1, 0.5))
    history = ac.simulate(20_000, frailty=frailty, frailty_variance=0.5, seed=2)
    assert stats.kstest(history.true_frailties, truth.cdf).pvalue > 0.001
    high = history.true_frailties.to_numpy() > 1.5
    assert_poisson(counts(history)[high].sum(), 2 * history.true_frailties[high].sum())


@pytest.mark.parametrize(
    ("options", "cumulative"),
    [
        ({"rate": 0.5, "shape": 1.7}, lambda t: 0.5 * t**1.7),
        ({"rate": 2, "shape": 0.5}, lambda t: 2 * t**0.5),
        ({"rate": lambda t: 1 + np.sin(3 * t)}, lambda t: t + (1 - np.cos(3 * t)) / 3),
        ({"rate": lambda t: (t > 1) * 2.0}, lambda t: 2 * np.maximum(t - 1, 0)),
    ],
)
def test_event_times_follow_the_rate(options, cumulative):
    history = ac.simulate(5000, follow_up=3, frailty=None, seed=3, **options)
    assert_poisson(history.n_events, 5000 * cumulative(3))
    shares = cumulative(history._timeline.episodes.onset) / cumulative(3)
    assert stats.kstest(shares, "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("window_from", "opened"),
    [("return", "returned"), ("resolution", "resolved"), ("onset", "onset")],
)
def test_each_band_has_its_rate_ratio(window_from, opened):
    history = ac.simulate(
        20_000,
        rate=0.01,
        delta=[10, 30],
        rate_ratio=[3, 0.4],
        duration=4,
        recovery=2,
        window_from=window_from,
        seed=4,
    )
    bands = rate_by_band(history, [10, 30], opened)
    for (events, time), ratio in zip(bands, [3, 0.4, 1], strict=True):
        assert_poisson(events, 0.01 * ratio * time)


def test_windows_of_different_types_multiply():
    ratios = {"a": 3.0, "b": 0.5}
    history = ac.simulate(
        1500,
        rate=0.02,
        frailty=None,
        delta=20,
        rate_ratio=ratios,
        types={"a": 1, "b": 2, "c": 1},
        whole_days=True,
        seed=5,
    )
    episodes, _ = episode_tables(history._timeline)
    assert (episodes["type"] == "b").mean() == pytest.approx(0.5, abs=0.02)
    days = np.zeros((1501, 400), dtype=int)
    days[episodes["id"], episodes["onset"]] = episodes["type"].cat.codes + 1
    ratio = np.ones(days.shape)
    for code, value in enumerate(ratios.values(), start=1):
        recent = sum(np.roll(days == code, lag, axis=1) for lag in range(1, 21))
        ratio[recent > 0] *= value
    happened, ratio = days[1:, 1:366] > 0, ratio[1:, 1:366]
    for value in (1, 3, 0.5, 1.5):
        chance = -np.expm1(-0.02 * value)
        assert_poisson(happened[ratio == value].sum(), chance * (ratio == value).sum())


def test_covariates_multiply_the_rate():
    history = ac.simulate(
        20_000,
        covariates={"trt": "binary", "x": "normal"},
        coefficients={"trt": -0.5, "x": 0.3},
        frailty=None,
        seed=6,
    )
    _, subjects = episode_tables(history._timeline)
    mean = 2 * np.exp(-0.5 * subjects["trt"] + 0.3 * subjects["x"])
    for rows in subjects.groupby(["trt", subjects["x"] > 0]).indices.values():
        assert_poisson(counts(history)[rows].sum(), mean[rows].sum())


def test_a_table_of_covariates_and_a_follow_up_for_each_subject():
    table = pd.DataFrame({"site": ["a", "b", "a"], "x": [0, 1, -50]}, index=[7, 8, 9])
    history = ac.simulate(
        3, follow_up=[10, 20, 30], rate=1, covariates=table, coefficients={"x": 1}, seed=1
    )
    _, subjects = episode_tables(history._timeline)
    assert subjects["exit"].tolist() == [10, 20, 30]
    assert subjects["site"].tolist() == ["a", "b", "a"]
    assert counts(history)[2] == 0


@pytest.mark.parametrize("whole_days", [False, True])
def test_the_tables_give_the_same_history_back(whole_days):
    out = {"recovery": 2, "refractory": 6}
    history = ac.simulate(
        300,
        follow_up=(100, 400),
        rate=0.03,
        duration=5,
        types={"a": 1, "b": 1},
        whole_days=whole_days,
        seed=7,
        **out,
    )
    intervals = interval_table(history._timeline)
    assert (intervals["stop"].dtype == np.int64) == whole_days
    for again in (
        ac.History.from_intervals(intervals, type_col="type"),
        ac.History.from_episodes(
            *episode_tables(history._timeline), resolved_col="resolved", type_col="type", **out
        ),
    ):
        pd.testing.assert_frame_equal(interval_table(again._timeline), intervals)
    episodes = history._timeline.episodes
    assert (episodes.resolved - episodes.onset).mean() == pytest.approx(5, abs=0.4)


def test_a_seed_fixes_the_cohort():
    first, same, other = (interval_table(ac.simulate(50, seed=s)._timeline) for s in (1, 1, 2))
    assert first.equals(same)
    assert not first.equals(other)


def test_a_cohort_may_have_no_event():
    history = ac.simulate(3, rate=1e-9, seed=1)
    assert (history.n_events, history.time_at_risk) == (0, 3 * 365)


def test_true_frailties_survive_new_covariates():
    history = ac.simulate(3, seed=1)
    later = history.with_covariates(pd.DataFrame({"id": [1], "time": [5], "x": [1.0]}))
    assert later.true_frailties.equals(history.true_frailties)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_subjects": 0}, "n_subjects must be a whole number"),
        ({"n_subjects": 2.5}, "n_subjects must be a whole number"),
        ({"rate": -1}, "rate must be a finite number above 0"),
        ({"rate": 1e12}, "per unit of the follow-up's time"),
        ({"rate": lambda t: 1 - t}, "not negative"),
        ({"rate": np.sqrt, "shape": 2}, "shape belongs to a power law"),
        ({"frailty": "fixed"}, "frailty must be one of"),
        ({"frailty": None, "frailty_variance": 1}, "cannot have a frailty_variance"),
        ({"rate_ratio": 2}, "needs delta"),
        ({"delta": 5, "rate_ratio": 0}, "rate_ratio must be finite and above 0"),
        ({"delta": [5, 3]}, "must increase"),
        ({"delta": 5, "rate_ratio": [1, 2]}, "delta has 1 band"),
        ({"delta": 5, "rate_ratio": {"a": 2}}, "the types are: none"),
        ({"follow_up": [1, 2]}, "give a tuple"),
        ({"follow_up": (2, 1)}, r"\(low, high\)"),
        ({"follow_up": "a year"}, "must be a number"),
        ({"coefficients": {"x": 1}}, "not a covariate"),
        ({"covariates": {"x": "uniform"}}, "'binary', 'normal'"),
        ({"covariates": pd.DataFrame({"x": [1]})}, "1 row for 10 subjects"),
        ({"covariates": pd.DataFrame({"x": ["a"] * 10}), "coefficients": {"x": 1}}, "not a number"),
        ({"duration": lambda rng, size: 1.0}, "must return `size` values"),
        ({"duration": lambda rng, size: -np.ones(size)}, "0 or more"),
        ({"whole_days": True, "recovery": 0.5}, "whole number"),
        ({"types": ["a", "b"]}, "types must map"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ac.simulate(**{"n_subjects": 10, "seed": 1} | options)
