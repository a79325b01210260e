import numpy as np
import pandas as pd
import pytest

import agcarry as ac
from agcarry._history.assemble import build_timeline, periods_of
from agcarry._history.merging import merge_records
from agcarry._history.ordering import sort_order
from tests.history import oracle

SEEDS = range(6)
TIMES = ["onset", "resolved", "entry", "exit", "death"]


def build(episodes, subjects, **options):
    history = ac.History.from_episodes(
        episodes, subjects, resolved_col="resolved", type_col="type", death_col="death", **options
    )
    oracle.check_invariants(history)
    return history


def with_times(frame, change):
    return frame.assign(**{name: change(frame[name]) for name in TIMES if name in frame})


def expand(history, delta=7):
    return ac.CountingProcessTransformer(delta, by_type=True).fit_transform(history)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("recovery", "refractory"), [(0, 0), (2, 0), (0, 6), (1, 11)])
def test_every_day_matches_the_definitions(seed, recovery, refractory):
    tables = oracle.random_cohort(seed)
    history = build(*tables, recovery=recovery, refractory=refractory)
    expected = oracle.expected_days(*tables, recovery, refractory)
    assert oracle.actual_days(history) == expected
    assert history.time_at_risk == sum(day[1] for day in expected.values())
    assert history.n_events == sum(day[2] for day in expected.values())


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("scale", [1 / 365.25, 0.1, 86_400e3])
def test_the_time_unit_changes_nothing(seed, scale):
    tables = oracle.random_cohort(seed)
    days = build(*tables, recovery=1, refractory=5)
    # Scaled in two steps and one, so that equal times differ in their last digits.
    episodes = with_times(tables[0], lambda t: (t + 0.7) * scale - 0.7 * scale)
    subjects = with_times(tables[1], lambda t: t * scale)
    other = build(episodes, subjects, recovery=scale, refractory=5 * scale)
    assert oracle.actual_days(other, scale) == oracle.actual_days(days)
    assert len(oracle.spans(other)) == len(oracle.spans(days))
    pd.testing.assert_frame_equal(other.audit, days.audit)


@pytest.mark.parametrize("seed", SEEDS)
def test_dates_give_what_numbers_give(seed):
    tables = oracle.random_cohort(seed)
    zero = pd.Timestamp("2020-02-01")
    episodes, subjects = (with_times(t, lambda t: zero + pd.to_timedelta(t, "D")) for t in tables)
    dated = build(episodes, subjects.assign(zero=zero), origin_col="zero", recovery=2)
    assert oracle.actual_days(dated) == oracle.expected_days(*tables, recovery=2)


@pytest.mark.parametrize("seed", SEEDS)
def test_shuffling_and_relabelling_change_nothing(seed):
    tables = oracle.random_cohort(seed)
    rows = expand(build(*tables, refractory=3))
    shuffled = [table.sample(frac=1, random_state=seed) for table in tables]
    pd.testing.assert_frame_equal(expand(build(*shuffled, refractory=3)), rows)

    names = {i: f"p{j}" for i, j in enumerate(np.random.default_rng(seed).permutation(25))}
    renamed = expand(build(*(t.assign(id=t["id"].map(names)) for t in shuffled), refractory=3))
    renamed["id"] = renamed["id"].map({v: k for k, v in names.items()}).astype(rows["id"].dtype)
    pd.testing.assert_frame_equal(renamed.sort_values(["id", "start"], ignore_index=True), rows)


@pytest.mark.parametrize("seed", SEEDS)
def test_time_and_records_add_up(seed):
    episodes, subjects = oracle.random_cohort(seed)
    history = build(episodes, subjects, recovery=2)
    rows = expand(history)
    lived = subjects.assign(exit=subjects[["exit", "death"]].min(axis=1)).query("exit > entry")
    follow_up = lived.groupby("id")["exit"].max() - lived.groupby("id")["entry"].min()
    length = rows["stop"] - rows["start"]
    assert history.time_at_risk + length[rows["at_risk"] == 0].sum() == follow_up.sum()

    audit = history.audit
    assert audit.query("table == 'episodes'")["row"].tolist() == episodes.index.tolist()
    assert audit.query("table == 'subjects'")["row"].tolist() == subjects.index.tolist()
    counted = episodes.loc[audit.query("status == 'event'")["row"]]
    events = rows[rows["event"] == 1]
    assert sorted(zip(counted["id"], counted["onset"], strict=True)) == list(
        zip(events["id"], events["stop"], strict=True)
    )
    assert history.flow["records"].sum() == len(episodes) + len(subjects)


@pytest.mark.parametrize("seed", SEEDS)
def test_splitting_and_shuffling_intervals_change_nothing(seed):
    rows = expand(build(*oracle.random_cohort(seed))).query("at_risk == 1")
    rows = rows[["id", "start", "stop", "event", "x"]]
    long = rows[rows["stop"] - rows["start"] > 1]
    pieces = pd.concat(
        [
            rows.drop(long.index),
            long.assign(stop=long["start"] + 1, event=0),
            long.assign(start=long["start"] + 1),
        ]
    ).sample(frac=1, random_state=seed)
    whole, split = ac.History.from_intervals(rows), ac.History.from_intervals(pieces)
    oracle.check_invariants(split)
    assert oracle.actual_days(split) == oracle.actual_days(whole)
    assert np.array_equal(split._timeline.episodes.returned, whole._timeline.episodes.returned)


@pytest.mark.parametrize("seed", SEEDS)
def test_measurements_hold_until_the_next(seed):
    episodes, subjects = oracle.random_cohort(seed)
    rng = np.random.default_rng(seed)
    labs = pd.DataFrame({"id": rng.integers(0, 25, 150), "time": rng.integers(-10, 70, 150)})
    labs = labs.drop_duplicates()
    labs["x"] = np.where(rng.random(len(labs)) < 0.2, np.nan, rng.normal(size=len(labs)))
    history = build(episodes, subjects).with_covariates(labs)
    oracle.check_invariants(history)
    known = sorted(labs.dropna().itertuples(index=False))
    expected = {
        (who, day): (*state[:4], [state[4], *(x for i, t, x in known if i == who and t < day)][-1])
        for (who, day), state in oracle.expected_days(episodes, subjects).items()
    }
    assert oracle.actual_days(history) == expected


@pytest.mark.parametrize("seed", SEEDS)
def test_a_split_equals_building_each_part(seed):
    episodes, subjects = oracle.random_cohort(seed)
    subjects["arm"] = np.where(subjects["id"] % 3, "b", "a")
    parts = build(episodes, subjects)._split("arm")
    assert list(parts) == ["a", "b"]
    for arm, part in parts.items():
        oracle.check_invariants(part)
        lines = subjects[subjects["arm"] == arm]
        alone = build(episodes[episodes["id"].isin(lines["id"])], lines)
        pd.testing.assert_frame_equal(expand(part), expand(alone))
        pd.testing.assert_frame_equal(part.audit, alone.audit, check_categorical=False)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_fast_builder_rebuilds_a_timeline(seed):
    history = build(*oracle.random_cohort(seed), recovery=1)
    timeline = history._timeline
    people, e = timeline.subjects, timeline.episodes
    again = build_timeline(
        people.entry,
        people.exit,
        e.subject,
        e.onset,
        e.resolved,
        e.returned,
        ids=people.ids,
        periods=periods_of(timeline),
    )
    again = ac.History._from_timeline(again)
    assert oracle.spans(again) == oracle.spans(history)
    assert oracle.actual_days(again) == oracle.actual_days(history)


def test_a_long_refractory_chain():
    onset = np.cumsum(np.random.default_rng(0).integers(1, 4, 5000)).astype(float)
    subject = np.zeros(len(onset), dtype=int)
    heads, _, _ = merge_records(subject, onset, onset, onset, refractory=10, tolerance=1e-9)
    assert onset[heads].tolist() == [e[0] for e in oracle.merged([(t, t) for t in onset], 0, 10)]


def test_sorting_is_exact_when_an_outlier_coarsens_the_times():
    rng = np.random.default_rng(0)
    subject, time, tie = rng.integers(0, 50, 3000), rng.integers(0, 9, 3000) / 7, rng.random(3000)
    time[0] = 1e18
    assert np.array_equal(sort_order(subject, time, tie), np.lexsort((tie, time, subject)))
