"""A frailty that moves from time to time: a hidden Markov chain on a discrete frailty.

Follow-up is cut into cells, and at the end of each the frailty moves with odds kappa, as ``moves``
describes. Apart from a factor (1 + kappa)^(1 - cells), exp(f) is a polynomial in kappa, so its
derivatives hold at 0, where there is no drift. The sources for its sums are in ``chain``.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from agcarry._core.compiling import compiled_or
from agcarry._core.frailty import chain
from agcarry._core.frailty.base import Frailty, FrailtyTerms, Posterior
from agcarry._core.frailty.flexible import DiscreteGamma
from agcarry._core.frailty.moves import ANYWHERE, Moves
from agcarry._core.frailty.nodes import OnNodes
from agcarry._core.frailty.patterns import SHORT, Patterns
from agcarry._typing import Floats, Ints

_BATCH = 1 << 16  # subjects times directions times nodes worked on at once
_CELLS_AT_ONCE = 1 << 13  # by the compiled loop, so that its results stay in cache
_MOST_AT_ONCE = 1 << 16  # and where histories are so long that they cannot
# Cells times directions times nodes. Below this, NumPy takes a few seconds and compiling ten.
COMPILED_FROM = 20_000_000
_LIKELIEST_MOVE = 0.8

# It takes what ``chain.event_sums`` does.
Summer = Callable[[Floats, Floats, Floats, Patterns, Floats, Moves], chain.ChainSums]


@dataclass(frozen=True)
class _SlotTerms(FrailtyTerms):
    """The terms by slot. The multipliers of one subject's slots are correlated."""

    batches: tuple[tuple[Patterns, Floats], ...] = ()  # each with the covariance along those
    compiled: bool = False

    def covariances(self, counts: Ints) -> Iterator[tuple[Ints, Floats]]:
        for patterns, covariance in self.batches:
            yield patterns.slots, patterns.of_all_slots(covariance)

    def covariance_times(self, columns: Floats) -> Floats:
        product = np.empty((len(columns) + 1, columns.shape[1]))
        for patterns, covariance in self.batches:
            moved = covariance @ patterns.gathered(columns, self.compiled)
            patterns.spread(moved, product, self.compiled)
        return product[:-1]

    def slimmed(self) -> Self:
        # Single precision leaves a projection far closer to itself than it is to the truth.
        batches = tuple(
            (patterns._replace(covariates=patterns.covariates.astype(np.float32)), covariance)
            for patterns, covariance in self.batches
        )
        return replace(super().slimmed(), batches=batches)


@dataclass(frozen=True, eq=False)
class Drift(Frailty):
    """The parameters are those of the ``static`` frailty, and then kappa."""

    static: DiscreteGamma
    cell_length: float
    shortest_time_scale: float
    most_kappa: float = 1.0  # what that bound means for kappa, once the pilot is fitted
    anywhere: float = ANYWHERE  # the share of moves that may go to any value, near or far
    work: float = 0  # about the cohort's cells times the directions that are carried through each
    stretches: int = 64  # see patterns
    # Long histories average their swings away, so a pilot's frailty is too narrow to start from or
    # to set that bound. Where that shows, this is the variance over shorter stretches.
    wider: float | None = None

    drifts = True
    negligible_gain = DiscreteGamma.negligible_gain

    @property
    def name(self) -> str | None:  # type: ignore[override]
        return self.static.name

    @property
    def compiled(self) -> bool:  # type: ignore[override]
        return self.work * len(self.static.log_v) >= COMPILED_FROM

    @property
    def pilot(self) -> Frailty:  # type: ignore[override]
        return self.static

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:  # type: ignore[override]
        return (*self.static.bounds, (0.0, self.most_kappa))

    @property
    def shifts(self) -> tuple[float | None, ...]:  # type: ignore[override]
        return (*self.static.shifts, 0.15)

    def for_cases(self) -> Self:
        # Each subject's eventless course is summed twice, and the fit takes more steps.
        return replace(self, static=self.static.for_cases(), work=4 * self.work)

    def moves(self, theta: Floats) -> Moves:
        weights = self.static.weights(theta[:-1])
        return Moves.of(self.static.log_v, weights, theta[-1], self.anywhere)

    def mean_spell(self, theta: Floats) -> float:
        """Return the time in which the frailty's correlation falls to 1 / e, at its first rate."""
        lost = theta[-1] / (1 + theta[-1]) * self.moves(theta).lost_in_a_move(self.static.v)
        return float(-self.cell_length / np.log1p(-lost)) if lost > 0 else np.inf

    def with_variance(self, variance: float) -> Floats:
        return np.append(self.static.with_variance(variance), 0.0)

    def after_pilot(self, pilot: Any, theta: Floats, subjects: Callable) -> tuple[Self, Floats]:
        placed, start = replace(self, static=pilot), np.append(theta, 0.0)
        if self.wider is not None:
            start = placed.with_variance(self.wider)
        lost = placed.moves(start).lost_in_a_move(pilot.v)
        allowed = -np.expm1(-self.cell_length / self.shortest_time_scale)
        chance = allowed / max(lost, allowed / _LIKELIEST_MOVE)
        return replace(placed, most_kappa=chance / (1 - chance)), start

    def better_start(self, theta: Floats, score: Floats) -> Floats | None:
        # A subject who plainly changed adds about log(kappa), which is too steep to follow from 0.
        kappa = min(0.1, self.bounds[-1][1] / 2)
        steep = theta[-1] == 0 and not score[-1] * kappa < 20
        return np.append(theta[:-1], kappa) if steep else None

    def moved(self, theta: Floats, step: Floats) -> Floats:
        return np.append(self.static.moved(theta[:-1], step[:-1]), theta[-1] + step[-1])

    def bending(self, theta: Floats, slope: Floats) -> Any:
        q = len(theta) - 1
        return np.pad(self.static.bending(theta[:-1], slope[:-1]) + np.zeros((q, q)), (0, 1))

    def variance(self, theta: Floats) -> float:
        return self.static.variance(theta[:-1])

    def penalty(self, theta: Floats) -> tuple[float, Any, Any]:
        value, gradient, hessian = self.static.penalty(theta[:-1])
        q = len(theta) - 1
        return (
            value,
            np.append(gradient + np.zeros(q), 0),
            np.pad(hessian + np.zeros((q, q)), (0, 1)),
        )

    def log_marginal(self, n: Floats, r: Floats, theta: Floats) -> Floats:
        return self.static.log_marginal(n, r, theta[:-1])  # of a subject with one cell

    def terms(
        self, n: Floats, r: Floats, theta: Floats, weights: Floats | None = None
    ) -> FrailtyTerms:
        return self.by_slot(n, r, theta, np.ones(len(n), dtype=np.intp), weights)

    def by_slot(
        self,
        n: Floats,
        r: Floats,
        theta: Floats,
        counts: Ints,
        weights: Floats | None = None,
        along: Floats | None = None,
    ) -> FrailtyTerms:
        weights = np.ones(len(counts)) if weights is None else weights
        return self.summed(n, r, theta, counts, weights, along)[0]

    def subject_scores(self, n: Floats, r: Floats, theta: Floats, counts: Ints) -> Floats:
        return self.summed(n, r, theta, counts, np.ones(len(counts)))[1]

    def given(self, n: Floats, r: Floats, theta: Floats, counts: Ints | None = None) -> Posterior:
        moves, logs = self.moves(theta), self.static.log_v[None]
        return OnNodes.of(self, theta, (n, r, counts), logs, moves.weights.log_w, moves.chances)

    def summed(
        self,
        n: Floats,
        r: Floats,
        theta: Floats,
        counts: Ints,
        weights: Floats,
        along: Floats | None = None,
        with_death: Summer | None = None,
    ) -> tuple[FrailtyTerms, Floats]:
        """Return the terms, and each subject's own score.

        ``with_death`` gives the sums for cells of two slots, with one more parameter before theta.
        """
        given = n, r, theta, counts, weights, along
        if with_death:
            return self._summed(*given, with_death, width=2)

        def fast() -> tuple[FrailtyTerms, Floats]:
            from agcarry._core.frailty.chain_compiled import event_sums

            return self._summed(*given, event_sums, compiled=True)

        return compiled_or(fast, lambda: self._summed(*given, chain.event_sums), when=self.compiled)

    def _summed(
        self,
        n: Floats,
        r: Floats,
        theta: Floats,
        counts: Ints,
        weights: Floats,
        along: Floats | None,
        summer: Summer,
        width: int = 1,
        compiled: bool = False,
    ) -> tuple[FrailtyTerms, Floats]:
        moves, q, kappa = self.moves(theta), len(theta) + width - 1, theta[-1]
        along = np.empty((len(n), 0)) if along is None else along
        n, r = np.append(n, 0.0), np.append(r, 0.0)
        mean, mean_slope, covariances = np.empty(len(n)), np.empty((len(n), q)), []
        value, scores, information = 0.0, np.empty((len(counts), q)), np.zeros((q, q))
        by_first, by_landing = np.zeros(len(moves.shares)), np.zeros_like(moves.landing)
        for some, slots in self._batches(counts, width, compiled):
            weight, n_steps = weights[some], slots.shape[1] // width - 1
            patterns, share = Patterns.of(slots, width, self.stretches, own := r[slots], along)
            sums = summer(n[slots], own, weight, patterns, share, moves)
            mean[slots], scores[some] = sums.mean, sums.scores
            patterns.spread(sums.mean_slope, mean_slope, self.compiled)
            covariances.append((patterns, sums.covariance))
            information += np.dot(sums.scores.T * weight, sums.scores) - sums.pairs - sums.pairs.T
            by_first, by_landing = by_first + sums.by_first, by_landing + sums.by_landing
            # The chain's matrix lacks a factor 1 / (1 + kappa) at each step.
            value += float(weight @ (sums.value - n_steps * np.log1p(kappa)))
            scores[some, -1] -= n_steps / (1 + kappa)
            information[-1, -1] -= n_steps * weight.sum() / (1 + kappa) ** 2
        information[-len(theta) :, -len(theta) :] -= moves.curvature(by_first, by_landing)
        rest = weights @ scores, information, tuple(covariances), self.compiled
        return _SlotTerms(value, mean[:-1], np.empty(0), mean_slope[:-1], *rest), scores

    def _batches(self, counts: Ints, width: int, compiled: bool) -> Iterator[tuple[Ints, Ints]]:
        """Yield subjects with about as many slots, and the positions of those.

        Shorter subjects begin with empty slots, which change nothing, at position -1.
        """
        waiting, ends = np.argsort(-counts, kind="stable"), np.cumsum(counts)
        short = max(SHORT, self.stretches) * width
        while len(waiting):
            back = np.arange(-(-counts[waiting[0]] // width) * width, 0, -1)
            directions = min(len(back), short) + self.size
            room = 16 + width * _BATCH // (directions * len(self.static.log_v))
            if compiled:
                room = max(_CELLS_AT_ONCE // len(back) // chain.TOGETHER, 1) * chain.TOGETHER
                room = min(room, max(_MOST_AT_ONCE // len(back), 8))
            some = waiting[:room]
            if len(back) > SHORT * width:  # a projected history never goes with a whole one
                some = some[counts[some] > max(short * (len(back) > short), len(back) * 0.6)]
            waiting = waiting[len(some) :]
            yield some, np.where(back <= counts[some, None], ends[some, None] - back, -1)
