"""The rows for death, and how they join those for events in one likelihood.

The joint model is a stratified one. Death has strata of its own, after those of the events, and
columns of its own, which are constant on the events' rows.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from agcarry._arrays.expansion import WhileObserved
from agcarry._arrays.terms import Facts, OfSegments
from agcarry._core.counts import Counts
from agcarry._core.problem import RiskRows, joined
from agcarry._errors import DataError, spelled
from agcarry._history.ordering import lasts
from agcarry._history.timeline import Timeline
from agcarry._typing import Bools, Ints

PARTS = ("events", "death")
OUT_OF_RISK = "out_of_risk"
_MOMENT = 1e-7  # days; more than the round-off in a date


class OutOfRisk(OfSegments):
    names = (OUT_OF_RISK,)
    known_in_advance = False

    def facts(self, timeline: Timeline) -> Facts:
        return [1 - timeline.segments.at_risk]


class UntilDeath(WhileObserved):
    """Rows whose event is death."""

    def prepared(self, timeline: Timeline) -> Timeline:
        return until_death(timeline)

    def _endings(self, timeline: Timeline) -> tuple[Bools, Ints | None]:
        subject = timeline.segments.subject
        return lasts(subject) & timeline.subjects.died[subject], None


def fatal_segments(timeline: Timeline) -> Bools:
    """Flag the segments that end in death. There must be some."""
    segments = timeline.segments
    fatal: Bools = lasts(segments.subject) & timeline.subjects.died[segments.subject]
    if not (fatal & segments.observed).any():
        raise DataError(
            "Nobody dies in these data, so there is no hazard of death to fit. "
            + spelled(
                "Build the History with death_col or death_values.",
                "Name the deaths with --death or --death-values.",
            )
        )
    return fatal


def until_death(timeline: Timeline) -> Timeline:
    """Let an episode last until a death that is known only by the date on which it ended.

    Such a death falls at the next midnight, where it would pass for one just after discharge.
    """
    subjects, episodes, segments = timeline.subjects, timeline.episodes, timeline.segments
    if (origin := subjects.origin_days()) is None:
        return timeline
    exit, date = subjects.exit[episodes.subject], (origin + subjects.exit)[episodes.subject]
    untimed = subjects.died[episodes.subject] & (np.abs(date - np.round(date)) < _MOMENT)
    fatal = untimed & lasts(episodes.subject) & (exit - episodes.resolved < 1 - _MOMENT)
    resolved, returned = (
        np.where(fatal, np.maximum(exit, x), x) for x in (episodes.resolved, episodes.returned)
    )
    at_risk = segments.at_risk & ~np.append(fatal, False)[segments.episode]
    return replace(
        timeline,
        episodes=replace(episodes, resolved=resolved, returned=returned),
        segments=replace(segments, at_risk=at_risk),
    )


def stacked(events: RiskRows, deaths: RiskRows, n_strata: int) -> tuple[RiskRows, Ints]:
    """Put the rows for death after those for events, in strata, slots and columns of their own.

    Also return the order that brings each subject's rows together.
    """
    # Everybody has rows for death, so those tell of each subject's weight and cluster.
    own = np.searchsorted(deaths.subject, events.subject)
    events = replace(events, cluster=None if deaths.cluster is None else deaths.cluster[own])
    events = replace(events, weight=None if deaths.weight is None else deaths.weight[own])

    def constant(own: RiskRows, other: RiskRows) -> tuple[np.ndarray, ...]:
        # The core centres a column at its mean over events, which makes these entries 0.
        weights = own.weighted_events()
        columns = map(np.asarray, own.columns)
        means = (np.clip(x @ weights / weights.sum(), x.min(), x.max()) for x in columns)
        return tuple(np.broadcast_to(float(mean), len(other.stop)) for mean in means)

    def placed(rows: RiskRows, other: RiskRows, part: int, columns: tuple) -> RiskRows:
        size = len(rows.stop)
        if other.count is not None:
            rows = replace(rows, count=rows.event.astype(other.count.dtype))
        for name in ("offset", "facts", "origin", "index_event"):
            if (theirs := getattr(other, name)) is not None and getattr(rows, name) is None:
                zeros: Any = np.zeros((size, *theirs.shape[1:]), theirs.dtype)
                rows = replace(rows, **{name: zeros})
        slot = np.full(size, part) + (0 if rows.slot is None else 2 * rows.slot)
        return replace(rows, stratum=rows.strata() + part * n_strata, slot=slot, columns=columns)

    rows = joined(
        [
            placed(events, deaths, 0, events.columns + constant(deaths, events)),
            placed(deaths, events, 1, constant(events, deaths) + deaths.columns),
        ]
    )
    return rows, np.lexsort((np.asarray(rows.slot), rows.subject))


def event_counts(rows: RiskRows, n_strata: int, whole: Counts) -> Counts:
    """Count the rows, events and time at risk of the events alone, among the ``whole`` subjects."""
    of_events = replace(rows, columns=(), facts=None).take(rows.strata() < n_strata)
    return replace(Counts.of(of_events), n_subjects=whole.n_subjects, n_clusters=whole.n_clusters)
