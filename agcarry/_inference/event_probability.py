"""The chance of another event soon, given all that is known of a subject."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from agcarry._arrays.expansion import Expansion
from agcarry._arrays.readers import Reader
from agcarry._core.estimate import Estimate
from agcarry._core.problem import RiskRows
from agcarry._errors import (
    DataError,
    StatisticalWarning,
    check_number,
    counted,
    first_few,
    naming,
    warn,
)
from agcarry._fits.cause_estimate import CauseEstimate
from agcarry._history.assemble import take_rows
from agcarry._history.labels import match_ids
from agcarry._history.ordering import latest
from agcarry._history.timeline import Timeline
from agcarry._inference.baseline_tables import spans
from agcarry._inference.cells import Layout, cell_of, posterior
from agcarry._inference.lines import assumptions
from agcarry._inference.smooth_baseline import with_density
from agcarry._inference.support import refuse_fixed, report_batches, support_end, support_start
from agcarry._tables.durations import as_days
from agcarry._tables.times import parse_times
from agcarry._typing import Bools, Floats, Ints

LATEST_VALUES = "The subject's covariates keep their latest values."
BEYOND = "beyond the baseline"
_CONTINUED = (
    "Past the fit's last time at risk, the baseline rate stays as it was in the last stretch of "
    "follow-up."
)
_SMOOTHED = (
    "The baseline rate is smoothed into constant pieces, and the last of them continues past the "
    "fit's last time at risk."
)

# Takes an estimate, the time up to which each baseline holds, and each subject's present.
Predictor = Callable[[Any, Floats, Floats], pd.DataFrame]


def checked_horizon(horizon: Any) -> float:
    check_number("horizon", horizon := as_days(horizon, "horizon"))
    return float(horizon)


def predicted(
    predict: Predictor, estimate: Estimate, first_time: float, now: Floats, smooth: Estimate | None
) -> pd.DataFrame:
    """Predict with the fitted baseline, and with its smooth version for those whom it cannot reach.

    That version is trusted for as long again as was fitted. If it is given as ``smooth``, it
    serves everyone.
    """
    report_batches(estimate)
    ends = support_end(estimate)
    free = np.array([form == "semiparametric" for form in estimate.likelihood.model.baselines])
    reach = np.where(free, 2 * ends - first_time, ends)
    table = predict(smooth, reach, now) if smooth else predict(estimate, ends, now)
    late = table["status"] == BEYOND
    if free.any() and late.any() and not smooth:
        again = predict(with_density(estimate), reach, np.where(late, now, np.nan))
        table.loc[late] = again.loc[late]
    if free.any() and (smooth or table["probability"][late].notna().any()):
        table.attrs["assumptions"].insert(0, _SMOOTHED if smooth else _CONTINUED)
    if len(ids := table.index[table["status"] == BEYOND]):
        warn(
            f"For {counted(len(ids), 'subject')} (ids {first_few(ids)}) the horizon runs far past "
            "the fit's last time at risk, or their history begins before its first. The baseline "
            "is unknown there, so their probability is missing. To reach that far, fit a baseline "
            "that continues: 'constant', a power law, or cuts inside the data.",
            StatisticalWarning,
        )
    return table


def event_probability(
    fitted: Estimate,
    reader: Reader,
    timeline: Timeline,
    horizon: float,
    at: Any,
    expansion: Expansion | None,
    smooth: Estimate | None = None,
) -> pd.DataFrame:
    refuse_fixed(fitted)
    horizon, first = checked_horizon(horizon), reader.labels.first_time
    predict = partial(_chances, reader, timeline, horizon, expansion, support_start(fitted, first))
    return predicted(predict, fitted, first, moments(timeline, at), smooth)


def _chances(
    reader: Reader,
    timeline: Timeline,
    horizon: float,
    expansion: Expansion | None,
    starts: Floats,
    estimate: Estimate,
    ends: Floats,
    now: Floats,
) -> pd.DataFrame:
    ids = timeline.subjects.ids
    status, segment = standing(timeline, now)
    followed = np.isin(status, ("at risk", "out of risk"))
    continued, future = extended(timeline, np.where(followed, now, np.nan), segment, horizon)
    rows, ahead = spans(np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0)), future[:0]
    expected = np.zeros(0)
    if continued.segments.at_risk.any():
        rows, source = reader.from_timeline(continued, expansion)
        expected = estimate.expected(replace(rows, event=np.zeros_like(rows.event)))
        ahead = future[source]
    beyond = ahead & (rows.stop > ends[rows.strata()])
    beyond |= rows.start < starts[rows.strata()]
    parts = (rows.n_events(), expected * ~ahead, (rows.stop - rows.start) * ahead, beyond)
    events, so_far, time_at_risk, unknown = (np.bincount(rows.subject, x, len(ids)) for x in parts)
    mean, log_none = _outlook(estimate, rows, expected, ahead, len(ids))
    status[unknown > 0], log_none[unknown > 0] = BEYOND, np.nan
    table = pd.DataFrame(
        {
            "events": pd.array(events.astype(np.int64)),
            "expected": so_far.astype(float),
            "frailty": mean,
            "time_at_risk": time_at_risk.astype(float),
            "probability": 0 - np.expm1(log_none),
        },
        index=ids.rename("id"),
    )
    table.loc[~followed] = np.nan
    table.insert(0, "time", now)
    table.insert(1, "status", status)
    alive = "The subject stays alive and under observation."
    table.attrs["assumptions"] = assumptions(estimate, reader.terms, LATEST_VALUES, alive)
    return table


def _outlook(
    estimate: Estimate, rows: RiskRows, expected: Floats, ahead: Bools, size: int
) -> tuple[Floats, Floats]:
    """Return each subject's mean frailty now, and the log chance of no event in the rows ahead."""
    cells = Layout.of(size, rows.subject, cell_of(rows))
    place, present = cells.place(rows.subject, cell_of(rows)), cells.lasts
    np.minimum.at(present, rows.subject[ahead], place[ahead])
    past, to_come = (cells.total(place, expected * part) for part in (~ahead, ahead))
    n = rows.events_by_slot(place, cells.size)
    # A later cell is reached only if there was no event in those before it.
    others = None
    if isinstance(estimate, CauseEstimate) and len(place):
        others = [cells.total(place, x * ~ahead) for x in estimate.of_others(rows)]
    quiet = posterior(estimate.frailty, estimate.theta, cells, n, past + to_come, others)
    known = replace(quiet, r=past)
    log_none = known.log_no_event(to_come)
    return known.take(present).mean(), np.bincount(cells.owners, log_none, size).astype(float)


def moments(timeline: Timeline, at: Any) -> Floats:
    """Return the time at which to predict for each subject; missing for those not asked for."""
    subjects, at = timeline.subjects, as_days(at, "at")
    if at is None:
        return subjects.exit.astype(float)
    where = np.arange(len(subjects.ids))
    if isinstance(at, Mapping | pd.Series):
        given = as_days(pd.Series(at), "at")
        where = match_ids(given.index.to_series(), subjects.ids)
        if len(odd := given.index[(where < 0) | given.index.duplicated()]):
            raise DataError(
                f"at names {counted(len(odd), 'id')} twice or not in the history: "
                f"{first_few(odd)}. Give one time for each subject."
            )
    elif np.ndim(at):
        raise TypeError("at must be one time, or a Series or dict from ids to times.")
    else:
        given = pd.Series([at])
    parsed = parse_times(given.rename("at"))
    if parsed.isna().any() or parsed.isin([np.inf, -np.inf]).any():
        raise DataError("at has a missing or infinite time. Fill it in, or leave that id out.")
    times = parsed.to_numpy()
    if times.dtype.kind == "M":
        if subjects.origin is None or subjects.origin.dtype.kind != "M":
            raise DataError(
                naming("{at} is a date, but the history's times are numbers. Give a number.")
            )
        times = (times - subjects.origin[where]) / np.timedelta64(1, "D")
    now = np.full(len(subjects.ids), np.nan)
    now[where] = times
    return now


def standing(timeline: Timeline, now: Floats) -> tuple[Any, Ints]:
    """Return each subject's status, and the segment whose covariates apply from ``now`` on."""
    subjects, segments, tolerance = timeline.subjects, timeline.segments, timeline.tolerance
    everyone = np.arange(len(now))
    time = np.where(np.isnan(now), -np.inf, now)
    after, before = (
        latest(segments.subject, segments.start, everyone, time + shift)
        for shift in (tolerance, -tolerance)
    )
    after = np.where(segments.observed[after] | (before < 0), after, before)
    followed = (after >= 0) & segments.observed[after] & (now <= subjects.exit + tolerance)
    waiting = latest_episode(timeline, time)[1] > now + tolerance
    dead = subjects.died & (now >= subjects.exit - tolerance)
    choices = ["dead", "not followed", "out of risk"]
    return np.select([dead, ~followed, waiting], choices, "at risk").astype(object), after


def latest_episode(timeline: Timeline, time: Floats) -> tuple[Ints, Floats]:
    episodes = timeline.episodes
    which = latest(
        episodes.subject, episodes.onset, np.arange(len(time)), time + timeline.tolerance
    )
    return which, np.append(episodes.returned, -np.inf)[which]


def extended(
    timeline: Timeline, now: Floats, source: Ints, horizon: float
) -> tuple[Timeline, Bools]:
    """Cut each subject's follow-up at ``now``, and add their time at risk up to the horizon.

    Also flag the added segments. They have no event, so the windows on them are known.
    """
    segments, tolerance = timeline.segments, timeline.tolerance
    past = np.flatnonzero(segments.start < now[segments.subject] - tolerance)
    episode, returned = latest_episode(timeline, np.where(np.isnan(now), -np.inf, now))
    begins = np.maximum(now, returned)
    who = np.flatnonzero(begins < now + horizon - tolerance)

    order = np.argsort(np.r_[segments.subject[past], who], kind="stable")
    rows, future = np.r_[past, source[who]][order], order >= len(past)
    new = segments.take(rows)
    cut = now[new.subject]
    complete = new.stop <= cut + tolerance
    counted_events = new.event & complete & ~future
    ended = timeline.event_counts()
    new = replace(
        new,
        start=np.where(future, begins[new.subject], new.start),
        stop=np.where(future, cut + horizon, np.where(complete, new.stop, cut)),
        event=counted_events,
        at_risk=new.at_risk | future,
        observed=new.observed | future,
        episode=np.where(future, episode[new.subject], new.episode),
        gap=None if new.gap is None else new.gap + future * complete * ended[rows],
    )
    # Later episodes keep their places, for the segments refer to them, but no longer count.
    episodes = timeline.episodes
    known = episodes.counted & (episodes.onset <= now[episodes.subject] + tolerance)
    covariates = take_rows(timeline.covariates, rows)
    episodes = replace(episodes, counted=known)
    return replace(timeline, episodes=episodes, segments=new, covariates=covariates), future
