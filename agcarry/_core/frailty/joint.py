"""One frailty v for a subject's events, which multiplies their hazard of death as v^power.

A subject's rows are summed in two slots. With n events and d deaths, where R and D are expected
at v = 1, they add f = log E[v^(n + power * d) exp(-v R - v^power D)] to the log likelihood. Under
drift there is such a pair of slots for each cell. Death's slot comes second, and a subject who is
at first out of risk for events may lack the very first slot.

This is the joint frailty model of Rondeau et al. (2007), as set out in the documentation of R's
frailtypack.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from agcarry._core.frailty.base import Frailty, FrailtyTerms
from agcarry._core.frailty.chain import ChainSums, Paths
from agcarry._core.frailty.drift import Drift
from agcarry._core.frailty.flexible import DiscreteGamma, Weights
from agcarry._core.frailty.moves import Moves
from agcarry._core.frailty.nodes import OnNodes, log_emission, multipliers
from agcarry._core.frailty.parametric import Gamma
from agcarry._core.frailty.patterns import Patterns
from agcarry._core.frailty.quadrature import Totals, quadrature
from agcarry._core.frailty.wrapped import Wrapped
from agcarry._typing import Bools, Floats, Ints

LARGEST_POWER = 10.0
_LEAST_VARIANCE = 1e-4  # below this the derivatives by quadrature cancel, and are extrapolated
_BATCH = 1 << 15  # subjects times nodes worked on at once, so that they stay in cache


@dataclass(frozen=True, kw_only=True)
class _PairTerms(FrailtyTerms):
    """The terms by slot, for a frailty that does not drift. ``variance`` is by multiplier.

    Each subject has two multipliers: that of their slots for events, and then that of death's.
    """

    which: Ints  # the multiplier of each slot
    together: sparse.csc_array  # adds up the slots of each multiplier
    covariance: Floats  # by multiplier: that of the subject's two

    def covariance_times(self, columns: Floats) -> Floats:
        sums = self.together @ columns
        others = sums.take(np.arange(len(sums)) ^ 1, axis=0)
        product = super().covariance_times(sums) + np.einsum("ij,i->ij", others, self.covariance)
        return product.take(self.which, axis=0)


@dataclass(frozen=True, eq=False)
class Joint(Wrapped):
    """The parameters are the power, and then those of the ``family``."""

    held_power: float | None = None
    least_power: float = -LARGEST_POWER

    @property
    def pilot(self) -> Frailty:  # type: ignore[override]
        # A gamma that both kinds of row share is the model with power 1, in closed form.
        simpler = self.family.pilot
        return Gamma() if simpler is None else replace(self, family=simpler)

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:  # type: ignore[override]
        held = self.held_power
        own = (self.least_power, LARGEST_POWER) if held is None else (held, held)
        return own, *self.family.bounds

    def interior(self, theta: Floats) -> Bools:
        interior = super().interior(theta)
        interior[0] &= self.variance(theta) > 0  # equal frailties leave the power undefined
        return interior

    def with_variance(self, variance: float) -> Floats:
        power = 1.0 if self.held_power is None else self.held_power
        return np.append(power, self.family.with_variance(variance))

    def after_pilot(self, pilot: Frailty, theta: Floats, subjects: Callable) -> tuple[Self, Floats]:
        if not isinstance(pilot, Joint):
            # At a variance of 0 the power has no slope to follow.
            return self, self.with_variance(max(pilot.variance(theta), 0.1))
        family, start = self.family.after_pilot(pilot.family, theta[1:], subjects)
        return replace(self, family=family), np.append(theta[0], start)

    def nodes(self, seen: Totals, theta: Floats) -> tuple[Floats, Weights]:
        """Return values of log v, with their weights, that suit subjects with these totals."""
        if isinstance(self.family, DiscreteGamma):
            return self.family.log_v, self.family.weights(theta[1:])
        return quadrature(self.family, max(theta[1], _LEAST_VARIANCE), theta[0], seen)

    def given(self, n: Floats, r: Floats, theta: Floats, counts: Ints | None = None) -> OnNodes:
        """Here ``n`` and ``r`` have a second column, for death."""
        u, log_w, step = np.zeros(1), np.zeros(1), None
        if isinstance(self.family, Drift):
            moves = self.family.moves(theta[1:])
            u, log_w, step = self.family.static.log_v, moves.weights.log_w, moves.chances
        elif self.variance(theta):
            u, weights = self.nodes(Totals(n[:, 0], r[:, 0], n[:, 1], r[:, 1]), theta)
            log_w = weights.log_w
        return OnNodes.of(self, theta, (n, r, counts), np.stack([u, theta[0] * u]), log_w, step)

    def summed(
        self,
        n: Floats,
        r: Floats,
        theta: Floats,
        counts: Ints,
        copies: Floats,
        along: Floats | None = None,
    ) -> tuple[FrailtyTerms, Floats]:
        if isinstance(self.family, Drift):
            summer = partial(_drifting, theta[0])
            return self.family.summed(n, r, theta[1:], counts, copies, along, summer)
        owner = np.repeat(np.arange(len(counts)), counts)
        which = 2 * owner + (np.cumsum(counts)[owner] - np.arange(len(n))) % 2
        n, r = (np.asarray(np.bincount(which, x, 2 * len(counts)), float) for x in (n, r))
        seen = Totals(n[::2], r[::2], n[1::2], r[1::2])
        pairs = _pair_terms(seen, copies, *self.nodes(seen, theta), theta[0])
        if self.family.parameter_is_variance and theta[1] < _LEAST_VARIANCE:
            pairs = _near_no_variance(pairs, seen, copies, theta[1])
        return _by_slot(pairs, which, r > 0), pairs.scores.T


@dataclass(frozen=True)
class _Pairs:
    """The terms of S subjects, whose multipliers are v and v^power."""

    value: float
    mean: Floats  # (2, S)
    variance: Floats  # (2, S)
    covariance: Floats  # (S,)
    mean_slope: Floats  # (2, 1 + q, S)
    scores: Floats  # (1 + q, S)
    score: Floats
    information: Floats


def _posteriors(
    seen: Totals, u: Floats, weights: Weights, power: float
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Yield, for some subjects at a time, the nodes' chances (nodes by subjects) and f."""
    by_node = np.c_[weights.log_w, u, -np.exp(u), power * u, -multipliers(power * u)]
    by_subject, step = np.stack([np.ones(len(seen.events)), *seen]), max(_BATCH // len(u), 16)
    for first in range(0, len(seen.events), step):
        some = slice(first, first + step)
        chance = by_node @ by_subject[:, some]
        chance -= (peak := chance.max(axis=0))
        np.exp(np.maximum(chance, -250, out=chance), out=chance)  # subnormal numbers are slow
        chance /= (total := chance.sum(axis=0))
        yield some, chance, peak + np.log(total)


def _pair_terms(seen: Totals, copies: Floats, u: Floats, weights: Weights, power: float) -> _Pairs:
    """Differentiate f through posterior moments. The power's score is d u - D u y."""
    y, slopes, q = multipliers(power * u), weights.slopes.T, weights.slopes.shape[1]
    own = np.stack([np.exp(u), y, u, u * y])
    left, right = np.triu_indices(4)
    functions = np.vstack([own, own[left] * own[right], slopes, *(slopes * x for x in own)])
    moments, value, draws = np.empty((len(functions), len(seen.events))), 0.0, np.zeros(len(u))
    for some, chance, part in _posteriors(seen, u, weights, power):
        moments[:, some] = functions @ chance
        value, draws = value + float(part @ copies[some]), draws + chance @ copies[some]
    mean, products, scores, mixed = np.split(moments, [4, 14, 14 + q])
    covariance = np.empty((4, 4, len(seen.events)))
    covariance[left, right] = covariance[right, left] = products - mean[left] * mean[right]
    with_scores = mixed.reshape(4, q, -1) - mean[:, None] * scores

    def along_power(values: Floats) -> Floats:
        return seen.deaths * values[2] - seen.hazard * values[3]

    with_power = along_power(covariance)
    mean_slope = np.concatenate([with_power[:2, None], with_scores[:2]], axis=1)
    mean_slope[1, 0] += mean[3]
    information = np.empty((1 + q, 1 + q))
    curvature = seen.hazard * (covariance[2, 3] + mean[2] * mean[3])
    information[0, 0] = (curvature - along_power(with_power)) @ copies
    information[0, 1:] = information[1:, 0] = -along_power(with_scores) @ copies
    information[1:, 1:] = np.dot(scores * copies, scores.T) - weights.curvature(draws)
    scores = np.vstack([along_power(mean), scores])
    spread = covariance[[0, 1], [0, 1]], covariance[0, 1]
    return _Pairs(value, mean[:2], *spread, mean_slope, scores, scores @ copies, information)


def _near_no_variance(least: _Pairs, seen: Totals, copies: Floats, phi: float) -> _Pairs:
    """Go from the terms at the least variance to those at ``phi``, exactly so at 0."""
    share, curvature = phi / _LEAST_VARIANCE, least.information[1, 1]
    slope = least.score[1] + curvature * (_LEAST_VARIANCE - phi)
    by_parameter = np.array([share, 1.0])
    return _Pairs(
        value=phi * (slope + curvature * phi / 2) - (seen.expected + seen.hazard) @ copies,
        mean=1 + share * (least.mean - 1),
        variance=share * least.variance,
        covariance=share * least.covariance,
        mean_slope=least.mean_slope * by_parameter[:, None],
        scores=least.scores * by_parameter[:, None],
        score=np.array([share * least.score[0], slope]),
        information=least.information * np.array([[share, 1.0], [1.0, 1.0]]),
    )


def _by_slot(pairs: _Pairs, which: Ints, used: Bools) -> _PairTerms:
    """Lay the terms out by slot. ``used`` flags the multipliers that have any hazard.

    Nothing depends on the others, and a negative power can make those large
    enough to swamp the sums over rows.
    """
    mean_slope = pairs.mean_slope.transpose(2, 0, 1).reshape(len(used), -1) * used[:, None]
    entries = np.ones(len(which)), which, np.arange(len(which) + 1)
    return _PairTerms(
        value=pairs.value,
        mean=np.where(used, pairs.mean.T.ravel(), 1.0)[which],
        variance=pairs.variance.T.ravel() * used,
        mean_slope=mean_slope[which],
        score=pairs.score,
        information=pairs.information,
        which=which,
        together=sparse.csc_array(entries, shape=(len(used), len(which))),
        covariance=np.repeat(pairs.covariance * (used[::2] & used[1::2]), 2),
    )


def _drifting(
    power: float,
    n: Floats,
    r: Floats,
    copies: Floats,
    along: Patterns,
    share: Floats,
    moves: Moves,
) -> ChainSums:
    """Return the chain's sums where each cell has a slot for death too. The power comes first."""
    u, used = moves.log_v, r > 0
    logs = np.stack([u, power * u])
    # Slots without any hazard are left out, as in _by_slot.
    patterns = along.changes(r, share) * used[..., None]
    n, r = (x.reshape(len(x), -1, 2).swapaxes(0, 1) for x in (n, r))
    paths, (v, y) = Paths(log_emission(n, r, logs), moves), multipliers(logs)
    sums = paths.sums(np.stack([v, y]), copies, patterns, n[..., 1:] * u - r[..., 1:] * (u * y))
    # The emission's own second derivatives: in the power and a slot's D, and in the power twice.
    once, twice = np.moveaxis(paths.means(np.c_[u * y, u * u * y]), 2, 0)
    sums.mean_slope[..., 0] += np.einsum("scd,cs->sd", patterns[:, 1::2], once)
    sums.pairs[0, 0] -= (r[..., 1] * twice).sum(axis=0) @ copies / 2
    return sums._replace(mean=np.where(used, sums.mean, 1.0))
