"""The frailties of the outcome and of the other types of event, which may be linked or not.

The outcome's frailty is v, and that of the others is w^power, where w has the distribution of v. In
a ``share`` of the subjects w is v itself, and in the rest the two are independent:

    f = log(share * exp(A) + (1 - share) * exp(B))

A is the joint model's term, with the other events in the place of death. B is the sum of that term
for each kind alone. This is the mixture of the upper Fréchet bound and independence. The share
leaves both marginal distributions as they are, so only the dependence in the data can move it. It
works for every family, and holds one common frailty and two independent ones as its extremes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from agcarry._core.frailty.base import Frailty, FrailtyTerms, Posterior
from agcarry._core.frailty.joint import Joint
from agcarry._core.frailty.nodes import OnNodes
from agcarry._core.frailty.wrapped import Wrapped, of_events
from agcarry._typing import Bools, Floats, Ints

_EDGE = 1e-5  # at a share of exactly 0 or 1, one subject's score could be of any size


def _three_ways(by_slot: Floats) -> Floats:
    """Lay out all subjects with both kinds of event, with the outcome alone, and with the rest."""
    three = np.stack([by_slot] * 3)
    three[1, 1::2] = three[2, ::2] = 0
    return three.reshape(3 * len(by_slot), *by_slot.shape[1:])


def _each_way(three: Floats) -> tuple[Floats, Floats]:
    """Undo that layout. Return the slots' values if the frailties are linked, and if not."""
    linked, apart, rest = np.split(three, 3)
    apart = apart.copy()
    apart[1::2] = rest[1::2]
    return linked, apart


def _mixed(chance: Floats, three: Floats) -> Floats:
    linked, apart = _each_way(three)
    return apart + ((linked - apart).T * chance).T


@dataclass(frozen=True, kw_only=True)
class _CauseTerms(FrailtyTerms):
    plain: FrailtyTerms  # of the three ways
    counts: Ints
    chance: Floats  # by slot: that the subject's frailties are linked
    root: Floats  # by slot: the doubt about that adds its outer product within a subject

    def covariance_times(self, columns: Floats) -> Floats:
        along = np.add.reduceat(columns * self.root[:, None], np.cumsum(self.counts) - self.counts)
        product = _mixed(self.chance, self.plain.covariance_times(_three_ways(columns)))
        return product + np.repeat(along, self.counts, axis=0) * self.root[:, None]

    def slimmed(self) -> Self:
        return replace(super().slimmed(), plain=self.plain.slimmed())


@dataclass(frozen=True, eq=False)
class Causes(Wrapped):
    """The parameters are the share, the power, and then those of the outcome's family."""

    family: Joint
    held_variance: float | None = None  # of a family that has no other parameter

    @classmethod
    def of(cls, family: Frailty) -> Self:
        return cls(Joint(family, least_power=0.0))

    @property
    def pilot(self) -> Frailty:  # type: ignore[override]
        simpler = self.family.pilot
        return replace(self, family=simpler) if isinstance(simpler, Joint) else simpler

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:  # type: ignore[override]
        share, (power, *rest) = (_EDGE, 1 - _EDGE), self.family.bounds
        if self.held_variance is not None:
            rest = [(self.held_variance, self.held_variance)]
        return share, power, *rest

    def interior(self, theta: Floats) -> Bools:
        interior = super().interior(theta)
        interior[:2] &= self.variance(theta) > 0
        interior[0] &= theta[1] > 0  # if the others have no frailty, there is nothing to link
        return interior

    def with_variance(self, variance: float) -> Floats:
        return np.append(0.5, self.family.with_variance(variance))

    def after_pilot(self, pilot: Frailty, theta: Floats, subjects: Callable) -> tuple[Self, Floats]:
        share = 0.5
        if isinstance(pilot, Causes):
            share, pilot, theta = theta[0], pilot.family, theta[1:]
        family, start = self.family.after_pilot(pilot, theta, subjects)
        return replace(self, family=family), np.append(share, start)

    def correlation(self, theta: Floats) -> float:
        """Return that of the two frailties. It is missing if either does not vary."""
        if not (self.variance(theta) > 0 and theta[1] > 0):
            return np.nan
        orders = np.array([[1.0, 0], [0, 1], [2, 0], [0, 2], [1, 1]])
        v, w, vv, ww, vw = self.family.given(orders, 0 * orders, theta[1:]).log_likelihood()
        linked = np.expm1(vw - v - w) / np.sqrt(np.expm1(vv - 2 * v) * np.expm1(ww - 2 * w))
        return float(np.clip((theta[0] - _EDGE) / (1 - 2 * _EDGE) * linked, 0, 1))

    def given(self, n: Floats, r: Floats, theta: Floats, counts: Ints | None = None) -> Posterior:
        """Return the outcome's frailty, where nothing is known of the other types of event."""
        family, own = of_events(self, theta)
        return family.given(n, r, own, counts)

    def given_both(self, n: Floats, r: Floats, theta: Floats, counts: Ints) -> "Linked":
        """Do as ``given`` does, where ``n`` and ``r`` have a second column for the other types."""
        n3, r3 = (_three_ways(x.ravel()).reshape(-1, 2) for x in (n, r))
        ways = self.family.given(n3, r3, theta[1:], np.tile(counts, 3))
        return Linked(self, theta, n[:, 0], r[:, 0], ways)

    def summed(
        self,
        n: Floats,
        r: Floats,
        theta: Floats,
        counts: Ints,
        copies: Floats,
        along: Floats | None = None,
    ) -> tuple[FrailtyTerms, Floats]:
        cells = self.given_both(n.reshape(-1, 2), r.reshape(-1, 2), theta, counts // 2)
        if_linked, if_apart, f = cells.take(np.cumsum(counts // 2) - 1).likelihoods()
        a, b = np.exp(if_linked - f), np.exp(if_apart - f)
        chance, rest = theta[0] * a, (1 - theta[0]) * b
        plain, each = self.family.summed(
            _three_ways(n),
            _three_ways(r),
            theta[1:],
            np.tile(counts, 3),
            np.concatenate([chance, rest, rest]) * np.tile(copies, 3),
            None if along is None else _three_ways(along),
        )
        assert plain.mean_slope is not None
        linked, own, others = np.split(each, 3)
        # The gradient of the log odds that the frailties are linked, times the chance's variance.
        differs, doubt = linked - own - others, chance * rest
        pulls = np.c_[a * b, differs * doubt[:, None]]
        scores = np.c_[a - b, own + others + differs * chance[:, None]]
        information = np.pad(plain.information - (differs.T * doubt * copies) @ differs, (1, 0))
        information[0, 0] = copies @ (a - b) ** 2
        information[0, 1:] = information[1:, 0] = -(copies * a * b) @ differs
        by_slot, change = np.repeat(chance, counts), np.subtract(*_each_way(plain.mean))
        slope = np.repeat(pulls, counts, axis=0) * change[:, None]
        slope[:, 1:] += _mixed(by_slot, plain.mean_slope)
        terms = _CauseTerms(
            value=plain.value + float(copies @ (f - chance * if_linked - rest * if_apart)),
            mean=_mixed(by_slot, plain.mean),
            variance=np.empty(0),
            mean_slope=slope,
            score=copies @ scores,
            information=information,
            plain=plain,
            counts=counts,
            chance=by_slot,
            root=change * np.repeat(np.sqrt(doubt), counts),
        )
        return terms, scores


@dataclass(frozen=True)
class Linked(Posterior):
    """The outcome's frailty, given both kinds of event. Here n and r are the outcome's."""

    ways: OnNodes  # of the three ways, in turn

    def _each(self) -> list[OnNodes]:
        size, ways = len(self.n), self.ways
        n, r = ways.n.copy(), ways.r.copy()
        n[: 2 * size, 0], r[: 2 * size, 0] = np.tile(self.n, 2), np.tile(self.r, 2)
        return [replace(ways, n=n, r=r).take(slice(k * size, (k + 1) * size)) for k in range(3)]

    def likelihoods(self) -> tuple[Floats, Floats, Floats]:
        """Return f if the frailties are linked, if they are independent, and in all."""
        linked, own, others = (way.log_likelihood() for way in self._each())
        share, apart = self.theta[0], own + others
        return linked, apart, np.logaddexp(np.log(share) + linked, np.log1p(-share) + apart)

    def _chances(self) -> tuple[Floats, Floats]:
        linked, apart, f = self.likelihoods()
        return np.log(self.theta[0]) + linked - f, np.log1p(-self.theta[0]) + apart - f

    def mean(self) -> Floats:
        pairs = zip(self._chances(), self._each(), strict=False)
        return np.add(*(np.exp(chance) * way.mean() for chance, way in pairs))

    def log_likelihood(self) -> Floats:
        return self.likelihoods()[2]

    def log_no_event(self, ahead: Floats) -> Floats:
        pairs = zip(self._chances(), self._each(), strict=False)
        value = np.logaddexp(*(chance + way.log_no_event(ahead) for chance, way in pairs))
        return np.where(ahead == 0, 0.0, np.minimum(value, 0))

    def take(self, chosen: Any) -> Self:
        places = np.arange(3 * len(self.n)).reshape(3, -1)[:, chosen]
        return replace(super().take(chosen), ways=self.ways.take(places.ravel()))
