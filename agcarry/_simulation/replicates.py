"""Replicates of a study under its fitted null model: the same follow-up, new episodes.

Only the events that the model describes are redrawn. Episodes that began outside observation,
and those of a type other than the outcome, stay where they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from agcarry._core.frailty.base import Frailty
from agcarry._errors import naming
from agcarry._history.assemble import build_timeline, periods_of
from agcarry._history.ordering import firsts, keys, run_starts, sort_order
from agcarry._history.steps import recording_step
from agcarry._history.timeline import Companions, Episodes, Timeline
from agcarry._simulation.process import Marks, draw_episodes
from agcarry._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class NullModel:
    """A fitted model without carryover. ``risk`` and ``stratum`` cover every segment."""

    frailty: Frailty
    theta: Floats
    risk: Floats  # exp(x'b)
    stratum: Ints
    baselines: Sequence[tuple[Floats, Floats]]  # per stratum: times and the cumulative baseline
    outcome: tuple[int, ...] | None = None  # the types that count as events; None for all


class SegmentClock:
    """Each subject's cumulative rate: a piecewise-linear baseline times a step function."""

    def __init__(
        self,
        timeline: Timeline,
        weight: Floats,
        stratum: Ints,
        baselines: Sequence[tuple[Floats, Floats]],
    ) -> None:
        segments = timeline.segments
        # The strata lie end to end on one axis, so that one interpolation serves them all.
        low, high = segments.start.min(), segments.stop.max()
        shifts = 2 * (high - low) * np.arange(len(baselines))
        grid, values, total = [], [], 0.0
        for shift, (times, cumulative) in zip(shifts, baselines, strict=True):
            inside = np.concatenate([[low], times[(times > low) & (times < high)], [high]])
            heights = np.interp(inside, times, cumulative)
            grid.append(inside + shift)
            values.append(heights - heights[0] + total)
            total = values[-1][-1]
        self._grid, self._values = np.concatenate(grid), np.concatenate(values)
        self._segments, self._weight, self._shift = segments, weight, shifts[stratum]
        self._at_start = self._baseline(segments.start + self._shift)
        mass = weight * (self._baseline(segments.stop + self._shift) - self._at_start)
        after = pd.Series(mass).groupby(segments.subject).cumsum().to_numpy()
        self._before = np.where(firsts(segments.subject), 0.0, np.roll(after, 1))
        self._by_time = keys(segments.subject, segments.stop)
        self._by_value = keys(segments.subject, after)
        self._last = np.cumsum(np.bincount(segments.subject)) - 1

    def _baseline(self, time: Floats) -> Floats:
        return np.interp(time, self._grid, self._values)

    def cumulative(self, subject: Ints, time: Floats) -> Floats:
        at = np.minimum(np.searchsorted(self._by_time, keys(subject, time)), self._last[subject])
        gained = self._baseline(time + self._shift[at]) - self._at_start[at]
        return self._before[at] + self._weight[at] * gained

    def inverse(self, subject: Ints, value: Floats) -> Floats:
        value = np.minimum(value, self._by_value.imag[self._last[subject]])
        at = np.searchsorted(self._by_value, keys(subject, value))
        weight = np.where(self._weight[at] > 0, self._weight[at], np.inf)
        reached = self._at_start[at] + (value - self._before[at]) / weight
        time = np.interp(reached, self._values, self._grid) - self._shift[at]
        return np.clip(time, self._segments.start[at], self._segments.stop[at])


class _Replicates:
    """What both ways of drawing share: the follow-up, and the episodes that stay.

    While a replicate is drawn, an episode's ``type`` is the position of the original that lends it
    its types, of which there may be several.
    """

    def __init__(self, timeline: Timeline, redrawn: Bools) -> None:
        self._timeline, self._periods = timeline, periods_of(timeline)
        self._lenders = replace(timeline.episodes, type=np.arange(len(redrawn)))
        self._kept = self._lenders.take(~redrawn)
        self._step = recording_step(timeline)
        self._free = free_segments(timeline, redrawn)

    def _with(self, drawn: Episodes) -> Timeline:
        original, subjects = self._timeline, self._timeline.subjects
        if self._kept.subject.size:
            pairs = zip(vars(self._kept).values(), vars(drawn).values(), strict=True)
            both = Episodes(*map(np.concatenate, pairs))
            drawn = both.take(sort_order(both.subject, both.onset))
        timeline = build_timeline(
            subjects.entry,
            subjects.exit,
            drawn.subject,
            drawn.onset,
            drawn.resolved,
            drawn.returned,
            type=drawn.type,
            types=original.types,
            periods=self._periods,
            unit=original.unit,
        )
        lender = timeline.episodes.type
        return replace(
            timeline,
            subjects=subjects,
            episodes=replace(timeline.episodes, type=original.episodes.type[lender]),
            dates_shifted=original.dates_shifted,
            companions=original.companions and _borrowed(original.companions, lender),
        )


def _borrowed(companions: Companions, lender: Ints) -> Companions | None:
    """Give each episode the companions of its lender."""
    first, last = (np.searchsorted(companions.episode, lender, side) for side in ("left", "right"))
    episode = np.repeat(np.arange(len(lender)), last - first)
    position = first[episode] + np.arange(len(episode)) - run_starts(firsts(episode))
    return Companions(episode, companions.type[position]) if len(episode) else None


class ParametricReplicates(_Replicates):
    """New frailties and events from the null model; durations and types from those observed."""

    def __init__(self, timeline: Timeline, null: NullModel) -> None:
        episodes, redrawn = timeline.episodes, modelled_episodes(timeline, null.outcome)
        super().__init__(timeline, redrawn)
        self._null = null
        self._clock = SegmentClock(timeline, null.risk * self._free, null.stratum, null.baselines)
        # An episode still running at exit has no known length, so it serves only as a last resort.
        ended = redrawn & (episodes.returned < timeline.subjects.exit[episodes.subject])
        pool = self._lenders.take(ended if ended.any() else redrawn)
        self._pool = Marks(pool.resolved - pool.onset, pool.returned - pool.onset, pool.type)

    def _marks(self, rng: np.random.Generator, size: int) -> Marks:
        pool, chosen = self._pool, rng.integers(self._pool.type.size, size=size)
        return Marks(pool.to_resolution[chosen], pool.to_return[chosen], pool.type[chosen])

    def draw(self, rng: np.random.Generator) -> Timeline:
        entry, exit = self._timeline.subjects.entry, self._timeline.subjects.exit
        frailties = self._null.frailty.draw(rng, self._null.theta, exit.size)
        return self._with(
            draw_episodes(
                rng, self._clock, entry, exit, frailties, marks=self._marks, step=self._step
            )
        )


class ConditionalReplicates(_Replicates):
    """Each subject keeps their number of events and their time at risk, which fix their rate.

    The events fall anew on the subject's time at risk, in proportion to the fitted rate, and the
    subject's own durations are put back after them in random order. This is the exact conditional
    distribution if the rate is constant or events take no time. Otherwise moving the durations
    shifts events against the trend, by at most the subject's time out of risk.
    """

    def __init__(self, timeline: Timeline, null: NullModel) -> None:
        segments, episodes = timeline.segments, timeline.episodes
        # An episode from which the subject never returns ends their time at risk, so it stays.
        last_at_risk = np.full(len(timeline.subjects.exit), -np.inf)
        last_at_risk[segments.subject[segments.at_risk]] = segments.stop[segments.at_risk]
        final = episodes.onset >= last_at_risk[episodes.subject]
        redrawn = modelled_episodes(timeline, null.outcome) & ~final
        super().__init__(timeline, redrawn)
        self._own = self._lenders.take(redrawn)
        span = np.array([segments.start.min(), segments.stop.max()])
        plain = (np.zeros_like(null.stratum), [(span, span)])
        self._rate = SegmentClock(
            timeline, np.where(segments.at_risk, null.risk, 0.0), null.stratum, null.baselines
        )
        self._risk_time = SegmentClock(timeline, segments.at_risk.astype(float), *plain)
        self._free_time = SegmentClock(timeline, self._free.astype(float), *plain)
        subject = self._own.subject
        self._exit = timeline.subjects.exit[subject]
        self._total = self._rate.cumulative(subject, self._exit)
        self._lengths = self._free_time.cumulative(
            subject, self._own.returned
        ) - self._free_time.cumulative(subject, self._own.onset)
        self._first = run_starts(firsts(subject))
        self._origin = span[0]
        self._ends_in_event = np.isin(subject, episodes.subject[final & episodes.counted])
        self._last_at_risk = last_at_risk[subject]

    def draw(self, rng: np.random.Generator) -> Timeline:
        own, subject = self._own, self._own.subject
        if not subject.size:
            return self._timeline
        order = sort_order(subject, rng.random(subject.size))
        lengths = self._lengths[order]
        earlier = np.cumsum(lengths) - lengths
        place = self._risk_time.cumulative(subject, self._times(rng))
        place += earlier - earlier[self._first]
        onset = self._clock_time(place)
        returned = np.where(lengths > 0, self._clock_time(place + lengths), onset)
        resolved = np.minimum(onset + (own.resolved - own.onset)[order], returned)
        return self._with(
            Episodes(subject, onset, resolved, returned, own.type[order], own.counted)
        )

    def _times(self, rng: np.random.Generator) -> Floats:
        """Draw each subject's sorted times, drawing again any that shares a step with another."""
        subject, tolerance = self._own.subject, self._timeline.tolerance
        times, again = np.empty(subject.size), np.arange(subject.size)
        while again.size:
            value = (1 - rng.random(again.size)) * self._total[again]
            drawn = self._round_up(self._rate.inverse(subject[again], value))
            times[again] = np.minimum(drawn, self._exit[again])
            times = times[sort_order(subject, times)]
            clash = ~firsts(subject) & (times - np.roll(times, 1) <= tolerance)
            clash |= self._ends_in_event & (times >= self._last_at_risk - tolerance)
            again = np.flatnonzero(clash)
        return times

    def _clock_time(self, place: Floats) -> Floats:
        # From the middle of a step, round-off cannot carry a time across a break in follow-up.
        time = self._free_time.inverse(self._own.subject, place - self._step / 2)
        return np.minimum(self._round_up(time), self._exit)

    def _round_up(self, times: Floats) -> Floats:
        if not self._step:
            return times
        return self._origin + np.ceil((times - self._origin) / self._step) * self._step


def null_replicates(
    timeline: Timeline, null: NullModel
) -> ParametricReplicates | ConditionalReplicates:
    """Choose the way of drawing that suits the model."""
    if timeline.several_at_once:
        raise ValueError(
            "The bootstrap draws events one at a time, and this History counts several at once. "
            + naming("Leave {n_boot} out, or build the History with {same_time='merge'}.")
        )
    kind = ConditionalReplicates if null.frailty.conditional else ParametricReplicates
    return kind(timeline, null)


def modelled_episodes(timeline: Timeline, outcome: tuple[int, ...] | None) -> Bools:
    """Flag the episodes whose onsets are the model's events."""
    episodes = timeline.episodes
    if outcome is None:
        return episodes.counted
    return episodes.counted & (timeline.episode_counts(outcome) > 0)


def free_segments(timeline: Timeline, redrawn: Bools) -> Bools:
    """Flag the segments that would be at risk without the ``redrawn`` episodes."""
    segments = timeline.segments
    after_one = np.append(redrawn, False)[segments.episode]  # the last entry serves episode -1
    return segments.at_risk | (segments.observed & after_one & ~timeline.idle())
