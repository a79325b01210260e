"""Terms that a model works out for itself, where a formula's come from the user's columns."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from agcarry._arrays.pieces import Cuts, Pieces, split
from agcarry._core.problem import RiskRows
from agcarry._core.score import AddedTerms
from agcarry._errors import DataError, naming
from agcarry._history.timeline import Timeline
from agcarry._stored import Record
from agcarry._typing import Floats, Ints

Facts = Sequence[np.ndarray]  # each has an entry for every row


class Term(Record, ABC):
    """Covariates that follow from a timeline, and are constant between the times where they cut it.

    A term first reads its facts from the timeline. All else follows from those, so rows that carry
    the facts can be tested for the term without being built again.
    """

    # Its values do not depend on the subject's own events, so they can be told for any future.
    known_in_advance = True
    transient = False  # it is 0 before the first edge of its cuts, and after the last

    @property
    @abstractmethod
    def names(self) -> Sequence[str]:
        """The names of its columns."""

    @property
    def reads(self) -> Sequence[str]:
        """The timeline's covariates from which its facts come."""
        return ()

    @property
    def assumption(self) -> str | None:
        """What a prediction must take for granted to carry it forward, as a sentence."""
        return None

    @property
    def usual_step(self) -> float:
        """The time between its cuts, if it cuts all follow-up evenly."""
        return np.inf

    @abstractmethod
    def facts(self, timeline: Timeline) -> Facts:
        """Return what it needs to know of each segment, such as when its clock read 0."""

    def cuts(self, facts: Facts, rows: Pieces) -> Sequence[Cuts]:
        """Say where these rows must be cut."""
        return ()

    @abstractmethod
    def values(self, facts: Facts, cuts: Sequence[Cuts], pieces: Pieces) -> Iterable[np.ndarray]:
        """Return a column for each name. The pieces have a period for each of the term's cuts."""

    def on_rows(self, rows: RiskRows, tolerance: float, among: Ints | None = None) -> AddedTerms:
        """Return its values on rows that carry its facts, or on some of them, for a score test."""
        assert rows.facts is not None
        facts, pieces = list(rows.facts.T), Pieces.of(rows)
        pieces = pieces if among is None else pieces.take(among)
        cuts = self.cuts(facts, pieces)
        if self.transient:
            ends = reduce(np.maximum, (each.origin + each.edges[-1] for each in cuts))
            pieces = pieces.take(np.flatnonzero(pieces.start < ends[pieces.row]))
        pieces = split(pieces, cuts, tolerance)
        if self.transient:
            inside = (p < len(each.edges) for p, each in zip(pieces.periods, cuts, strict=True))
            pieces = pieces.take(np.flatnonzero(reduce(np.logical_or, inside)))
        z = np.empty((len(pieces.row), len(self.names)))
        for k, column in enumerate(self.values(facts, cuts, pieces)):
            z[:, k] = column
        return AddedTerms(pieces.row, pieces.start, pieces.stop, pieces.event, z)


def with_values(
    terms: Sequence[Term], timeline: Timeline, segments: Pieces
) -> tuple[Pieces, list[dict[str, np.ndarray]]]:
    """Cut some of a timeline's segments at every term, and return each term's columns."""
    facts = [term.facts(timeline) for term in terms]
    cuts = [term.cuts(own, segments) for term, own in zip(terms, facts, strict=True)]
    pieces, columns = split(segments, chain(*cuts), timeline.tolerance), []
    periods = iter(pieces.periods)
    for term, own, made in zip(terms, facts, cuts, strict=True):
        mine = replace(pieces, periods=tuple(next(periods) for _ in made))
        columns.append(dict(zip(term.names, term.values(own, made, mine), strict=True)))
    return pieces, columns


class OfSegments(Term):
    """A term whose facts are its values, so that it cuts nothing."""

    def values(self, facts: Facts, cuts: Sequence[Cuts], pieces: Pieces) -> Iterable[np.ndarray]:
        return (fact[pieces.row] for fact in facts)


class PriorEvents(OfSegments):
    names = ("n_prior",)
    known_in_advance = False

    def facts(self, timeline: Timeline) -> Facts:
        return [timeline.prior_events()]


def _last_stay(timeline: Timeline) -> Ints:
    """Find each segment's latest episode that is over, or -1. A running one has no length yet."""
    segments, episodes = timeline.segments, timeline.episodes
    returned = np.append(episodes.returned, -np.inf)[segments.episode]
    last = segments.episode - (returned > segments.start + timeline.tolerance)
    return np.where(np.append(episodes.subject, -1)[last] == segments.subject, last, -1)


class LastLength(OfSegments):
    """The time from the last episode's onset to its resolution. It is 0 before the first."""

    names = ("last_length",)
    known_in_advance = False

    def facts(self, timeline: Timeline) -> Facts:
        lengths = timeline.episodes.resolved - timeline.episodes.onset
        if len(lengths) and not lengths.any():
            raise DataError(
                "'last_length' needs episodes that last, and these all end as they begin. "
                + naming(
                    "Give their ends with {resolved_col} or their rows with {out_of_risk}, "
                    "or leave it out."
                )
            )
        return [np.append(lengths, 0.0)[_last_stay(timeline)]]


class LastType(OfSegments):
    """The last episode's type. Before the first it is a level of its own, which comes last."""

    names = ("last_type",)
    known_in_advance = False

    def facts(self, timeline: Timeline) -> Sequence[Any]:
        if not timeline.types:
            raise DataError(
                "'last_type' needs types of event, and these have none. "
                + naming("Give them with {type_col}, or leave it out.")
            )
        levels = pd.Index([*timeline.types, "no episode yet"]).unique()
        codes = np.append(timeline.episodes.type, levels.get_loc("no episode yet"))
        return [pd.Categorical.from_codes(codes[_last_stay(timeline)], levels)]


# Any formula for a History can name these, unless a covariate has the same name.
ON_REQUEST = (PriorEvents(), LastLength(), LastType())
REQUESTED = tuple(name for term in ON_REQUEST for name in term.names)

CLOCK = "`t`"  # a table's column of times for tt(), under a name that no formula can use


@dataclass(frozen=True, eq=False)
class StudyTime(Term):
    """The time inside ``tt()``. Up to each of the ``edges`` it is that edge."""

    edges: Floats

    names = (CLOCK,)

    @property
    def assumption(self) -> str:
        return "Past the last time that the fit saw, an effect with tt() stays as it was then."

    def facts(self, timeline: Timeline) -> Facts:
        return [np.zeros(len(timeline.segments.stop))]

    def cuts(self, facts: Facts, rows: Pieces) -> Sequence[Cuts]:
        return [Cuts(facts[0], self.edges[:-1])]

    def values(self, facts: Facts, cuts: Sequence[Cuts], pieces: Pieces) -> Iterable[np.ndarray]:
        return [self.edges[pieces.periods[0]]]
