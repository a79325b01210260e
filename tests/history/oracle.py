"""The definitions, applied one subject and one day at a time, to random messy cohorts."""

import numpy as np
import pandas as pd


def random_cohort(seed, n=25):
    """Whole days, so that records often touch, nest, repeat and fall on an edge."""
    rng = np.random.default_rng(seed)
    lines, records = [], []
    for subject in range(n):
        edges = np.sort(rng.choice(np.arange(-5, 60), 2 * rng.integers(1, 4), replace=False))
        death = int(rng.integers(edges[0] + 1, 70)) if rng.random() < 0.3 else np.nan
        for entry, exit in edges.reshape(-1, 2):
            lines.append((subject, entry, exit, death, rng.normal()))
        for _ in range(rng.poisson(6)):
            onset = int(rng.integers(-12, 66))
            if not onset > death:
                record = (
                    subject,
                    onset,
                    onset + rng.choice([0, 0, 1, 3, 9]),
                    rng.choice(["a", "b"]),
                )
                records += [record] * rng.choice([1, 1, 1, 2])
    return (
        pd.DataFrame(records, columns=["id", "onset", "resolved", "type"]),
        pd.DataFrame(lines, columns=["id", "entry", "exit", "death", "x"]),
    )


def merged(records, recovery, refractory):
    """Return [onset, resolved, returned] for each episode of one subject."""
    episodes = []
    for onset, resolved in sorted(records):
        if not episodes or onset > episodes[-1][2]:
            episodes.append([onset, resolved, onset + refractory])
        episodes[-1][1] = max(episodes[-1][1], resolved)
        episodes[-1][2] = max(episodes[-1][2], resolved + recovery)
    return episodes


def expected_days(episodes, subjects, recovery=0, refractory=0):
    """Map (id, day) to (observed, at risk, event, latest onset, x) for the day (day - 1, day]."""
    days = {}
    for subject, lines in subjects.groupby("id"):
        periods = [
            (line.entry, int(np.fmin(line.exit, line.death)), line.x) for line in lines.itertuples()
        ]
        periods = sorted(period for period in periods if period[0] < period[1])
        mine = episodes[episodes["id"] == subject]
        stays = merged(zip(mine["onset"], mine["resolved"], strict=True), recovery, refractory)
        for day in range(periods[0][0] + 1, periods[-1][1] + 1):
            observed = any(entry < day <= exit for entry, exit, _ in periods)
            at_risk = observed and not any(on < day <= back for on, _, back in stays)
            event = observed and any(on == day for on, _, _ in stays)
            latest = max((on for on, _, _ in stays if on < day), default=None)
            x = [x for entry, _, x in periods if entry < day][-1]
            days[subject, day] = (observed, at_risk, event, latest, x)
    return days


def actual_days(history, scale=1.0):
    timeline = history._timeline
    s, days = timeline.segments, {}
    x = timeline.covariates["x"].to_numpy()
    for i in range(len(s.start)):
        start, stop = round(s.start[i] / scale), round(s.stop[i] / scale)
        assert stop > start
        latest = None if s.episode[i] < 0 else round(timeline.episodes.onset[s.episode[i]] / scale)
        for day in range(start + 1, stop + 1):
            state = (s.observed[i], s.at_risk[i], s.event[i] and day == stop, latest, x[i])
            days[timeline.subjects.ids[s.subject[i]], day] = state
    return days


def check_invariants(history):
    """Assert what every later stage takes for granted."""
    timeline = history._timeline
    s, e, people = timeline.segments, timeline.episodes, timeline.subjects
    same = s.subject[1:] == s.subject[:-1]
    assert np.array_equal(np.unique(s.subject), np.arange(len(people.ids)))
    assert np.all(np.diff(s.subject) >= 0)
    assert np.array_equal(s.start[1:][same], s.stop[:-1][same])
    assert np.array_equal(s.start[np.append(True, ~same)], people.entry)
    assert np.array_equal(s.stop[np.append(~same, True)], people.exit)
    assert np.all(s.stop - s.start > timeline.tolerance)
    assert not np.any(s.event & ~s.at_risk)
    assert not np.any(s.at_risk & ~s.observed)
    assert np.all((e.onset <= e.resolved) & (e.resolved <= e.returned))
    assert np.array_equal(e.onset[e.counted], s.stop[s.event])
    assert np.array_equal(e.subject[e.counted], s.subject[s.event])
    begun = s.episode >= 0
    assert np.array_equal(e.subject[s.episode[begun]], s.subject[begun])
    assert np.all(e.onset[s.episode[begun]] <= s.start[begun])
    assert timeline.covariates.index.equals(pd.RangeIndex(len(s.start)))


def spans(history):
    """List (start, stop, event, at risk) for the segments."""
    check_invariants(history)
    s = history._timeline.segments
    return list(zip(s.start, s.stop, s.event.astype(int), s.at_risk.astype(int), strict=True))
