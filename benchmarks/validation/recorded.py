"""Synthetic cohorts, recorded in the ways that hospitals, claims, registries and trials record.

Each design takes a number of subjects and a generator, and returns a History and a window. Unless
its rate ratio is given there is no carryover. ``records.py`` measures the verdicts on them.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

import agcarry as ac

Rng, Case = np.random.Generator, tuple[ac.History, float]
Design = Callable[..., Case]
DESIGNS: dict[str, Design] = {}
DAY, START = np.timedelta64(1, "D"), np.datetime64("2021-01-04")  # a Monday


def design(function: Design) -> Design:
    DESIGNS[function.__name__] = function
    return function


def drawn(n: int, rng: Rng, **options: object) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the episodes and the subjects of a cohort with a gamma frailty, in whole days."""
    usual = {"rate": 1.5 / 365, "follow_up": 365, "frailty_variance": 1, "whole_days": True}
    timeline = ac.simulate(n, **usual | options, seed=rng)._timeline
    found = timeline.episodes
    episodes = pd.DataFrame({"id": found.subject, "onset": found.onset, "end": found.resolved})
    return episodes, pd.DataFrame({"id": range(n), "entry": 0.0, "exit": timeline.subjects.exit})


def built(episodes: pd.DataFrame, subjects: pd.DataFrame, **options: object) -> ac.History:
    ends = {"resolved_col": "end"} if "end" in episodes else {}
    return ac.History.from_episodes(episodes, subjects, **ends, **options)


def dated(table: pd.DataFrame, first: np.ndarray) -> pd.DataFrame:
    """Turn days since each subject's ``first`` date into dates."""
    times = [name for name in ("onset", "end", "entry", "exit") if name in table]
    return table.assign(**{k: first[table["id"]] + table[k].to_numpy(int) * DAY for k in times})


def day_by_day(rate: Callable[[int], np.ndarray], days: int, rng: Rng) -> pd.DataFrame:
    """Draw events with no length, given each day's rates."""
    each = [np.flatnonzero(rng.exponential(size=len(x)) < x) for x in map(rate, range(1, days + 1))]
    onset = np.repeat(np.arange(1.0, days + 1), list(map(len, each)))
    return pd.DataFrame({"id": np.concatenate(each), "onset": onset})


def everyone(n: int, days: int) -> pd.DataFrame:
    return pd.DataFrame({"id": range(n), "entry": 0.0, "exit": float(days)})


@design
def cases_only(
    n: int, rng: Rng, rate_ratio: float = 1, frailty: str = "gamma", fewest: int = 1
) -> Case:
    """Only those with an event are recorded."""
    effect = {"delta": 30, "rate_ratio": rate_ratio, "frailty": frailty}
    episodes, subjects = drawn(2 * n, rng, rate=1 / 365, **effect)
    episodes = episodes[episodes.groupby("id")["id"].transform("size") >= fewest]
    return built(episodes, subjects[subjects["id"].isin(episodes["id"])]), 30


@design
def first_four(n: int, rng: Rng) -> Case:
    """Only the first four events are kept, and a quarter of the subjects have four."""
    episodes, subjects = drawn(n, rng, rate=2.5 / 365)
    return built(episodes.groupby("id").head(4), subjects), 30


@design
def monthly_bills(n: int, rng: Rng, share: float = 1.0, **options: object) -> Case:
    """A stay that crosses the end of a month is two records."""
    episodes, subjects = drawn(n, rng, duration=5)
    first = START + rng.integers(0, 365, n) * DAY
    episodes, subjects = dated(episodes, first), dated(subjects, first)
    month = (episodes["onset"].to_numpy("datetime64[M]") + np.timedelta64(1, "M")).astype("M8[D]")
    split = (episodes["end"] >= month) & (rng.random(len(episodes)) < share)
    parts = episodes.assign(end=month - DAY)[split], episodes.assign(onset=month)[split]
    return built(pd.concat([episodes[~split], *parts]), subjects, **options), 30


@design
def some_monthly_bills(n: int, rng: Rng) -> Case:
    """A third as many stays are split."""
    return monthly_bills(n, rng, 1 / 3)


@design
def booked_series(n: int, rng: Rng, spacing: int = 21, slip: int = 0) -> Case:
    """4% of subjects also have six booked events, 21 days apart."""
    episodes, subjects = drawn(n, rng)
    who = rng.choice(n, n // 25, replace=False)
    steps = spacing + rng.integers(-slip, slip + 1, (len(who), 6))
    onset = rng.integers(1, 365 - 6 * (spacing + slip), len(who))[:, None] + steps.cumsum(axis=1)
    booked = pd.DataFrame({"id": who.repeat(6), "onset": onset.ravel()})
    return built(pd.concat([episodes[["id", "onset"]], booked]), subjects), 30


@design
def first_to_last_event(n: int, rng: Rng) -> Case:
    """Intervals run from each subject's first event to their last."""
    episodes, _ = drawn(2 * n, rng)
    episodes["onset"] -= episodes.groupby("id")["onset"].transform("first")
    rows = episodes.assign(start=episodes.groupby("id")["onset"].shift(), event=1).dropna()
    return ac.History.from_intervals(rows.drop(columns="end"), stop_col="onset"), 30


@design
def no_discharge_dates(n: int, rng: Rng, duration: float = 5, **options: object) -> Case:
    """Stays last 5 days on average, and only their onsets are recorded."""
    episodes, subjects = drawn(n, rng, duration=duration)
    return built(episodes[["id", "onset"]], subjects, **options), 7


@design
def next_monday(n: int, rng: Rng, window: int = 10) -> Case:
    """Subjects enter on any day, and each onset is moved to the next Monday."""
    episodes, subjects = drawn(n, rng)
    offset = rng.integers(0, 365, n)
    own = offset[episodes["id"]]
    episodes = episodes[["id"]].assign(onset=np.ceil((episodes["onset"] + own) / 7) * 7 - own)
    first = START + offset * DAY
    return built(dated(episodes.query("onset <= 365"), first), dated(subjects, first)), window


@design
def monthly_counts(n: int, rng: Rng) -> Case:
    """Each subject has 24 monthly counts."""
    counts = rng.poisson(0.5 * rng.gamma(1, 1, (n, 1)), (n, 24))
    month = np.tile(np.arange(24), n)
    rows = {"id": np.arange(n).repeat(24), "start": month, "stop": month + 1}
    rows = pd.DataFrame(rows).assign(event=counts.ravel())
    return ac.History.from_intervals(rows, same_time="count"), 1


@design
def horizon_past_the_data(n: int, rng: Rng) -> Case:
    """One year of stays, with times as numbers, is followed for a year from each first one."""
    episodes, _ = drawn(2 * n, rng, duration=5)
    return built(episodes, None, horizon=365), 30


@design
def unrecorded_moves(n: int, rng: Rng) -> Case:
    """40% arrive late and 30% a year leave, and neither is recorded."""
    episodes, subjects = drawn(n, rng, duration=5)
    arrives = np.where(rng.random(n) < 0.4, rng.uniform(0, 365, n), 0)
    leaves = arrives + rng.exponential(365 / -np.log(0.7), n)
    seen = episodes["onset"].between(arrives[episodes["id"]], leaves[episodes["id"]])
    return built(episodes[seen], subjects), 30


@design
def own_season(n: int, rng: Rng) -> Case:
    """Each log rate has a yearly cosine of amplitude 0.8 with its own phase, for two years."""
    level, phase = rng.gamma(1, 1.5 / 365, n), rng.uniform(0, 2 * np.pi, n)

    def rate(day: int) -> np.ndarray:
        return level * np.exp(0.8 * np.cos(2 * np.pi * day / 365.25 + phase))

    return built(day_by_day(rate, 730, rng), everyone(n, 730)), 30


@design
def frequent_attenders(n: int, rng: Rng) -> Case:
    """Only those with two events or more are recorded."""
    return cases_only(2 * n, rng, fewest=2)


@design
def sampled_controls(n: int, rng: Rng) -> Case:
    """All with an event are recorded, and a tenth of the others."""
    episodes, subjects = drawn(2 * n, rng, rate=1 / 365)
    kept = subjects["id"].isin(episodes["id"]) | (rng.random(2 * n) < 0.1)
    return built(episodes, subjects[kept]), 30


@design
def slipping_series(n: int, rng: Rng) -> Case:
    """The booked events slip by up to two days."""
    return booked_series(n, rng, slip=2)


@design
def six_weekly_series(n: int, rng: Rng) -> Case:
    """The booked events are 42 days apart, which is beyond the window."""
    return booked_series(n, rng, spacing=42)


@design
def merged_eras(n: int, rng: Rng, **options: object) -> Case:
    """Records within 14 days of each other were merged beforehand."""
    episodes, subjects = drawn(n, rng, recovery=14)
    return built(episodes[["id", "onset"]], subjects, **options), 30


@design
def second_claims(n: int, rng: Rng) -> Case:
    """A tenth of the events are billed again the next day."""
    episodes, subjects = drawn(n, rng)
    again = episodes.sample(frac=0.1, random_state=rng).eval("onset = onset + 1")
    return built(pd.concat([episodes, again.query("onset <= 365")])[["id", "onset"]], subjects), 30


@design
def dated_by_month(n: int, rng: Rng) -> Case:
    """Each onset is dated to the first of its month."""
    episodes, subjects = drawn(n, rng)
    first = START + rng.integers(0, 365, n) * DAY
    episodes = dated(episodes[["id", "onset"]], first)
    return built(
        episodes.assign(onset=episodes["onset"].to_numpy("M8[M]")), dated(subjects, first)
    ), 45


@design
def missing_quarter(n: int, rng: Rng) -> Case:
    """The extract lacks three months in the middle."""
    episodes, subjects = drawn(n, rng, duration=5)
    first = START + rng.integers(0, 365, n) * DAY
    episodes = dated(episodes, first)
    lost = episodes["onset"].between(START + 300 * DAY, START + 390 * DAY)
    return built(episodes[~lost], dated(subjects, first)), 30


@design
def index_discharge(n: int, rng: Rng, rate_ratio: float = 1, share: float = 1.0) -> Case:
    """Subjects enter at a discharge. A rate ratio applies to the first window alone."""
    indexed = np.arange(n) < share * n
    level = rng.gamma(1 + indexed, 1 / 365)  # those who have just had an event are frailer
    later = day_by_day(lambda day: level * (rate_ratio if day <= 30 else 1), 365, rng)
    index = pd.DataFrame({"id": np.flatnonzero(indexed), "onset": 0.0})
    return built(pd.concat([index, later]), everyone(n, 365)), 30


@design
def half_by_discharge(n: int, rng: Rng) -> Case:
    """Half of the subjects enter at a discharge, and half from a register."""
    return index_discharge(n, rng, share=0.5)


@design
def horizon_on_one_clock(n: int, rng: Rng) -> Case:
    """Each is followed for a year from their first stay in one year, on the clock as given."""
    episodes, _ = drawn(2 * n, rng, duration=5, follow_up=760)
    early = episodes.groupby("id")["onset"].transform("first") <= 365
    return built(episodes[early], None, horizon=365), 30
