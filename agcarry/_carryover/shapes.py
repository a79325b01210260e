"""The shapes of a carryover curve, as covariates that are constant on narrow bands of time.

The bands are of the time since the latest event, so a row is cut by earlier events alone, and
never by its own. Each band has the mean of the smooth function over it.
"""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline

from agcarry._arrays.pieces import Cuts, Pieces
from agcarry._arrays.terms import Facts, Term
from agcarry._arrays.windows import Windows, window_openings
from agcarry._core.partitions import Partitions
from agcarry._errors import DataError, option
from agcarry._history.steps import gap_step
from agcarry._history.timeline import Timeline
from agcarry._output.numbers import amount
from agcarry._typing import Floats

MOST_DF = 20
_BANDS_PER_DF = 5
_BEND = 15  # the spline's knots are even in log(time + span / this), so they are closer early on
_HALVINGS = 7  # from max_time to the shortest half-life that is tried
_BANDS_PER_DOUBLING = 3
_FADED = 10  # half-lives, after which a decay is taken as 0
_INSTANT = 1e-6  # of max_time
_NUDGE = 1e-3  # in the log half-life, for the decay's slope


def _span(timeline: Timeline, windows: Windows) -> tuple[float, float, float]:
    segments, (opened,) = timeline.segments, window_openings(timeline, windows)
    after = segments.at_risk & np.isfinite(opened)
    first, last = (segments.start - opened)[after], (segments.stop - opened)[after]
    return first.min(initial=np.inf), last.max(initial=0.0), gap_step(timeline)


@dataclass(frozen=True)
class Span:
    """The times since an event at which anybody is at risk."""

    first: float
    max_time: float
    last: float
    step: float  # in which times were recorded, such as 1 for whole days; or 0
    windows: Windows  # one, which is as long as max_time and says when the time begins

    @classmethod
    def of(cls, timelines: Partitions, windows: Windows) -> Self:
        firsts, lasts, steps = np.transpose(list(timelines.gather(_span, windows)))
        first, last, step = max(float(firsts.min()), 0.0), float(lasts.max()), float(steps.min())
        (max_time,) = windows.edges
        if not last:
            raise DataError("Nobody is at risk after an event, so there is no curve to estimate.")
        if max_time >= last:
            raise DataError(
                option("max_time") + f" is {amount(max_time)}, and nobody is at risk for more than "
                f"{amount(last)} after an event. Give a shorter one, in the unit of the times."
            )
        if max_time <= first + 1.5 * step:
            raise DataError(
                option("max_time") + f" is {amount(max_time)}, and no event can come sooner than "
                f"{amount(first + step)} after another. Give a longer one."
            )
        return cls(first, max_time, last, step, windows)

    @property
    def earliest(self) -> float:
        """The first time at which an event can be recorded."""
        return self.first + self.step

    def bands(self, until: float, bend: float, n_bands: int) -> Floats:
        """Return the edges of bands that are even in log(time + bend), and on recorded steps."""
        length = until - self.first
        edges = bend * np.expm1(np.linspace(0, np.log1p(length / bend), n_bands + 1))
        edges[-1] = length
        if self.step:
            edges = np.linspace(0, length, 2 * n_bands) if length <= n_bands * self.step else edges
            edges = np.unique(np.floor(edges / self.step + 1e-6)) * self.step
        return self.first + edges


class Shape(Term):
    """The log rate ratio is a linear combination of a shape's columns."""

    span: Span
    edges: Floats
    _names: tuple[str, ...]

    known_in_advance = False
    transient = True

    @property
    def names(self) -> Sequence[str]:
        return self._names

    @abstractmethod
    def at(self, times: Floats) -> Floats:
        """Return the columns (times, columns) after a single event."""

    @cached_property
    def _by_band(self) -> Floats:
        """Each band's mean, by the two-point Gauss rule for its times or its recorded steps."""
        low, high, step = self.edges[:-1], self.edges[1:], self.span.step
        middle = (low + step + high) / 2
        spread = np.sqrt(np.maximum((high - low) ** 2 - step**2, 0) / 12)
        means = (self.at(middle - spread) + self.at(middle + spread)) / 2
        return np.pad(means, ((1, 1), (0, 0))).T

    def facts(self, timeline: Timeline) -> Facts:
        return self.span.windows.facts(timeline)

    def cuts(self, facts: Facts, rows: Pieces) -> Sequence[Cuts]:
        return [Cuts(facts[0] + self.edges[0], self.edges - self.edges[0])]

    def values(self, facts: Facts, cuts: Sequence[Cuts], pieces: Pieces) -> Iterable[np.ndarray]:
        return self._by_band.take(pieces.periods[0], axis=1)


class Spline(Shape):
    """A natural cubic spline up to ``max_time``. A column is 1 at its knot and 0 at the rest."""

    def __init__(self, span: Span, df: int) -> None:
        self.span, self._bend = span, (span.max_time - span.first) / _BEND
        self.edges = span.bands(span.max_time, self._bend, _BANDS_PER_DF * df)
        if len(self.edges) - 1 < df:
            raise DataError(
                f"Times come in steps of {amount(span.step)}, so there are "
                f"only {len(self.edges) - 1} at which to estimate a curve. Give a smaller "
                + option("df")
                + ", or a longer "
                + option("max_time")
                + "."
            )
        places = np.linspace(0, self._scaled(self.edges[-1]), df)
        self._spline = CubicSpline(places, np.eye(df), bc_type="natural")
        knots = span.earliest + self._bend * np.expm1(places)
        self._names = tuple(f"carryover at {knot:.4g}" for knot in knots)

    def _scaled(self, times: Floats) -> Floats:
        return np.log1p((times - self.span.earliest) / self._bend)

    def at(self, times: Floats) -> Floats:
        return self._spline(self._scaled(times))


def half_lives(span: Span) -> Floats:
    """Return the half-lives that are tried first. Each is twice the one before."""
    tried = span.max_time / 2.0 ** np.arange(_HALVINGS, -1, -1)
    return tried[tried >= span.step / 2]


class Decay(Shape):
    """A column for each half-life, which is 1 at the earliest time.

    With ``cumulative`` a column is the sum of the decays of all earlier events. An ``exact`` one,
    in continuous time, is the mean over each piece, and an event has a last instant of its own. A
    rate that is linear in the column then has its exact likelihood.
    """

    def __init__(self, span: Span, lives: Floats, cumulative: bool, exact: bool = False) -> None:
        self.span, self._lives, self._cumulative = span, lives, cumulative
        self._exact = exact and not span.step
        # All half-lives share the bands, so that the likelihood is smooth in the half-life.
        bend, until = half_lives(span)[0], min(_FADED * span.max_time, span.last + span.step)
        doublings = np.log2(1 + (until - span.first) / bend)
        self.edges = span.bands(until, bend, int(np.ceil(_BANDS_PER_DOUBLING * doublings)))
        self._names = tuple(f"carryover with half-life {life:.4g}" for life in lives)

    def at(self, times: Floats) -> Floats:
        return np.exp2(-(times[:, None] - self.span.earliest) / self._lives)

    def facts(self, timeline: Timeline) -> Facts:
        """Add, for each half-life, the time of one event that leaves as much as all so far."""
        latest, windows = super().facts(timeline), self.span.windows
        if not self._cumulative:
            return latest
        subject, rates = timeline.episodes.subject, np.log(2) / self._lives
        each = replace(timeline.segments, episode=np.arange(len(subject)))  # not only the latest
        (opens,) = window_openings(replace(timeline, segments=each), windows)
        logs = np.where(np.isfinite(opens), opens, -np.inf)[:, None] * rates
        # Each round doubles the number of the subject's episodes that an entry adds up.
        reach = 1
        while len(same := np.flatnonzero(subject[reach:] == subject[:-reach])):
            logs[same + reach] = np.logaddexp(logs[same + reach], logs[same])
            reach *= 2
        # Position -1, "no episode yet", reads the line that is added here.
        return [*latest, *np.pad(logs / rates, ((0, 1), (0, 0)))[timeline.segments.episode].T]

    def cuts(self, facts: Facts, rows: Pieces) -> Sequence[Cuts]:
        bands = super().cuts(facts, rows)
        if not self._exact:
            return bands
        instants = np.full(len(facts[0]), -np.inf)
        instants[rows.row[rows.event]] = rows.stop[rows.event] - _INSTANT * self.span.max_time
        return [*bands, Cuts(instants, np.zeros(1))]

    def values(self, facts: Facts, cuts: Sequence[Cuts], pieces: Pieces) -> Iterable[np.ndarray]:
        values = np.asarray(super().values(facts, cuts, pieces))
        if self._exact:
            live = (pieces.periods[0] > 0) & (pieces.periods[0] < len(self.edges))
            start, stop = pieces.start[live], pieces.stop[live]
            fall = np.log(2) * np.multiply.outer(1 / self._lives, stop - start)
            at_start = self.at(start - facts[0][pieces.row[live]]).T
            values[:, live] = at_start * -np.expm1(-fall) / fall
        if self._cumulative:
            after, sums = np.isfinite(facts[0]), np.ones((len(self._lives), len(facts[0])))
            since = np.array(facts[1:])[:, after] - facts[0][after]
            sums[:, after] = np.exp2(since / self._lives[:, None])
            values *= sums.take(pieces.row, axis=1)
        return values


class Tangent(Decay):
    """A decay, and its slope in the log half-life: the model to the first order in that."""

    _MIX = np.array([[0, -0.5 / _NUDGE], [1, 0], [0, 0.5 / _NUDGE]])

    def __init__(self, span: Span, life: float, cumulative: bool, exact: bool = False) -> None:
        super().__init__(span, life * np.exp([-_NUDGE, 0, _NUDGE]), cumulative, exact)
        self._names = (self.names[1], "the half-life")

    def slopes(self, times: Floats) -> Floats:
        return self.at(times) @ self._MIX

    def values(self, facts: Facts, cuts: Sequence[Cuts], pieces: Pieces) -> Iterable[np.ndarray]:
        return self._MIX.T @ np.asarray(super().values(facts, cuts, pieces))
