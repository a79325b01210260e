"""What every family of frailties provides, and the two that have no parameter.

The term for fixed effects is that of (3.3) in Çiğşar and Lawless (2012), who reach it by profiling
out each subject's level.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from agcarry._stored import Record
from agcarry._typing import Bools, Floats, Ints


def weighted_sum(by_subject: Floats, weights: Floats | None) -> float:
    return float(by_subject.sum() if weights is None else weights @ by_subject)


@dataclass(frozen=True)
class FrailtyTerms:
    """The sum over S subjects of f(n, R), with its derivatives in R and in q parameters.

    Case weights multiply each subject's share of ``value``, ``score`` and ``information`` only.
    """

    value: float
    mean: Floats  # (S,) -df/dR: the posterior mean of each subject's frailty
    variance: Floats | None = None  # (S,) d2f/dR2: its variance. None where f is linear in R
    mean_slope: Floats | None = None  # (S, q) the derivatives of the mean. None where q is 0
    score: Floats | float = 0.0  # (q,)
    information: Floats | float = 0.0  # (q, q)

    def covariance_times(self, columns: Floats) -> Floats:
        """Multiply by d2f/dR2, which is the posterior covariance of the frailties."""
        assert self.variance is not None
        return np.einsum("ij,i->ij", columns, self.variance)

    def covariances(self, counts: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Yield some subjects' slots, (S, C) with -1 for none, and their (S, C, C) covariance."""
        firsts, position = np.cumsum(counts) - counts, np.arange(counts.max(initial=0))
        own = np.arange(counts.sum()) - np.repeat(firsts, counts)
        slots = np.where(position < counts[:, None], firsts[:, None] + position, -1)
        if len(counts):
            yield slots, self.covariance_times(1.0 * (own[:, None] == position))[slots]

    def slimmed(self) -> Self:
        """Keep only what products with the baseline's information need."""
        return replace(self, mean_slope=None)


class Extremes(NamedTuple):
    """As much of the subjects' n and R as places the nodes; it does not grow with them."""

    n: Floats  # the counts that occur
    least_r: Floats  # among the subjects with each count
    most_r: float
    total_r: float
    n_subjects: int

    @classmethod
    def of(cls, n: Floats, r: Floats) -> "Extremes":
        counts, code = np.unique(n, return_inverse=True)
        least = np.full(len(counts), np.inf)
        np.minimum.at(least, code, r)
        return cls(counts, least, r.max(initial=0.0), r.sum(), len(n))

    @classmethod
    def joined(cls, parts: Iterable["Extremes"]) -> "Extremes":
        n, least, most, total, size = zip(*parts, strict=True)
        return cls(np.concatenate(n), np.concatenate(least), max(most), sum(total), sum(size))

    @property
    def mean_r(self) -> float:
        return self.total_r / self.n_subjects


class Frailty(Record, ABC):
    """A family of distributions with mean 1 for the multiplier v of a subject's rate.

    A subject with n events, where R are expected at v = 1, adds f(n, R) = log E[v^n exp(-v R)] to
    the log likelihood. Methods take the family's parameters as the vector ``theta``.
    """

    name: str | None  # as results report it
    bounds: tuple[tuple[float, float], ...] = ()  # of each parameter
    # The solver moves a parameter on the scale log(parameter + shift), or with None on its own.
    shifts: tuple[float | None, ...] | None = None
    pilot: "Frailty | None" = None  # a simpler family, whose fit is this one's starting point
    shared = True  # a subject's rows depend on each other
    conditional = False  # f conditions on n, which leaves the baseline's scale undetermined
    parameter_is_variance = False
    # The data say little of some of a discrete frailty's parameters, and its steps are costly, so
    # its fit may stop once a step promises less than this gain and moves no coefficient.
    negligible_gain = 0.0
    compiled = False  # its own sums are compiled, so those over the rows may as well be
    drifts = False  # each subject has a frailty for each cell of their follow-up

    @property
    def size(self) -> int:
        return len(self.bounds)

    @property
    def has_slots(self) -> bool:
        """Whether rows are summed by ``RiskRows.slot``, and not by subject.

        A slot holds those of a subject's rows that share one multiplier: the rows of one cell
        under drift, and in the joint model the rows for events apart from those for death.
        """
        return self.drifts

    def interior(self, theta: Floats) -> Bools:
        """Flag the parameters that are off their bounds. Only those have a standard error."""
        lower, upper = np.reshape(self.bounds, (-1, 2)).T
        return (lower < theta) & (theta < upper)

    def for_cases(self) -> Self:
        """Return the family as a case series needs it."""
        return self

    def with_variance(self, variance: float) -> Floats:
        """Return parameters with this variance, or near it, to start a fit or to simulate."""
        return np.full(self.size, float(variance))

    def after_pilot(
        self, pilot: "Frailty", theta: Floats, subjects: Callable[[], Extremes]
    ) -> tuple[Self, Floats]:
        """Return the family to fit and its start, given the pilot's fit and its subjects."""
        return self, self.with_variance(pilot.variance(theta))

    @abstractmethod
    def variance(self, theta: Floats) -> float:
        """Return the variance of v."""

    @abstractmethod
    def terms(
        self, n: Floats, r: Floats, theta: Floats, weights: Floats | None = None
    ) -> FrailtyTerms:
        """Return what the solver needs of f. ``weights`` has an entry for each subject."""

    def by_slot(
        self,
        n: Floats,
        r: Floats,
        theta: Floats,
        counts: Ints,
        weights: Floats | None = None,
        along: Floats | None = None,
    ) -> FrailtyTerms:
        """Return the terms when subjects have ``counts`` slots each.

        Second derivatives must be exact for changes of R that are in proportion to it, and for the
        columns of ``along``. For others they may be projected; see ``patterns``.
        """
        return self.terms(n, r, theta) if weights is None else self.terms(n, r, theta, weights)

    def subject_scores(self, n: Floats, r: Floats, theta: Floats, counts: Ints) -> Floats:
        """Return each subject's own df/dtheta, (S, q), for robust errors and for influence."""
        if self.has_slots:
            raise NotImplementedError("A frailty with slots must give its own subject_scores.")
        return self.slopes(partial(self.log_marginal, n, r), theta)

    def slopes(self, function: Callable[[Floats], Any], theta: Floats) -> Floats:
        """Differentiate a function of theta numerically, in each parameter off its bounds."""
        lower, upper = np.transpose(self.bounds)
        steps = np.minimum(1e-5 * (1 + np.abs(theta)), np.minimum(theta - lower, upper - theta))
        changes = [function(theta + step) - function(theta - step) for step in np.diag(steps)]
        return np.transpose(changes) / np.where(steps > 0, 2 * steps, np.inf)

    @abstractmethod
    def log_marginal(self, n: Floats, r: Floats, theta: Floats) -> Floats:
        """Return f subject by subject."""

    def penalty(self, theta: Floats) -> tuple[float, Any, Any]:
        """Return what to subtract from the log likelihood, with its gradient and Hessian."""
        return 0.0, 0.0, 0.0

    def better_start(self, theta: Floats, score: Floats) -> Floats | None:
        """Offer another start, if the score shows that the solver would crawl from this one."""
        return None

    def moved(self, theta: Floats, step: Floats) -> Floats:
        """Take a step of the solver's. A family may bend it, to second order."""
        return theta + step

    def bending(self, theta: Floats, slope: Floats) -> Any:
        """Return what that bend adds to the information, given the likelihood's slope."""
        return 0.0

    def mean_spell(self, theta: Floats) -> float:
        """Return the mean time for which a subject keeps one frailty."""
        return np.inf

    def draw(self, rng: np.random.Generator, theta: Floats, size: int) -> Floats:
        return np.ones(size)

    def log_no_event(self, n: Floats, r: Floats, theta: Floats, ahead: Floats) -> Floats:
        """Return log E[exp(-v * ahead) | n, r]. The arguments broadcast; a missing one stays so."""
        n, r, ahead = np.broadcast_arrays(n, r, ahead)
        value, some = -ahead, np.isfinite(ahead) & (ahead > 0)
        if self.variance(theta):
            after, before = (self.log_marginal(n[some], x[some], theta) for x in (r + ahead, r))
            value[some] = np.minimum(after - before, 0)
        return value

    def given(self, n: Floats, r: Floats, theta: Floats, counts: Ints | None = None) -> "Posterior":
        """Return the frailty's distribution given a history. Every prediction starts from this.

        ``n`` and ``r`` have an entry for each cell, and so has the result, which knows of that cell
        and the subject's earlier ones. Subjects have ``counts`` cells each: one, unless it drifts.
        """
        return Posterior(self, theta, n, r)


@dataclass(frozen=True)
class Posterior:
    """The distributions of some frailties, each after n events where r were expected."""

    family: Frailty
    theta: Floats
    n: Floats
    r: Floats

    def mean(self) -> Floats:
        return self.family.terms(self.n, self.r, self.theta).mean

    def log_likelihood(self) -> Floats:
        """Return f of all that has been seen."""
        return self.family.log_marginal(self.n, self.r, self.theta)

    def log_no_event(self, ahead: Floats) -> Floats:
        """Return the log chance of no event in a stretch of this cell where ``ahead`` are expected.

        Its last axis runs over the frailties.
        """
        return self.family.log_no_event(self.n, self.r, self.theta, ahead)

    def take(self, chosen: Any) -> Self:
        return replace(self, n=self.n[chosen], r=self.r[chosen])

    def next_cell(self, quiet: Floats | float = 0.0) -> Self:
        """Go on to the next cell, after no event where ``quiet`` were expected in this one."""
        return replace(self, r=self.r + quiet)


class NoFrailty(Frailty):
    name, shared = None, False

    def variance(self, theta: Floats) -> float:
        return 0.0

    def terms(
        self, n: Floats, r: Floats, theta: Floats, weights: Floats | None = None
    ) -> FrailtyTerms:
        return FrailtyTerms(-weighted_sum(r, weights), np.ones_like(r))

    def log_marginal(self, n: Floats, r: Floats, theta: Floats) -> Floats:
        return -r


class FixedEffects(Frailty):
    """Conditional on each subject's count, so that one with no event tells nothing."""

    name, conditional = "fixed", True

    def variance(self, theta: Floats) -> float:
        return np.nan

    def terms(
        self, n: Floats, r: Floats, theta: Floats, weights: Floats | None = None
    ) -> FrailtyTerms:
        r = np.where(n > 0, r, 1.0)
        return FrailtyTerms(weighted_sum(self.log_marginal(n, r, theta), weights), n / r, n / r**2)

    def log_marginal(self, n: Floats, r: Floats, theta: Floats) -> Floats:
        return -n * np.log(np.where(n > 0, r, 1.0))
