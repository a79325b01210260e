"""A frailty that builds on another family, with one parameter of its own before the family's."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agcarry._core.frailty.base import Frailty, FrailtyTerms
from agcarry._typing import Floats, Ints

_NO_HAZARD = 1e-13  # running sums give an empty stretch a hazard of 0 only up to round-off


@dataclass(frozen=True, eq=False)
class Wrapped(Frailty):
    """Each cell has two slots: one for the events under study, and then one for a second kind."""

    family: Frailty

    has_slots = True

    @property
    def name(self) -> str | None:  # type: ignore[override]
        return self.family.name

    @property
    def drifts(self) -> bool:  # type: ignore[override]
        return self.family.drifts

    @property
    def negligible_gain(self) -> float:  # type: ignore[override]
        return self.family.negligible_gain

    @property
    def shifts(self) -> tuple[float | None, ...]:  # type: ignore[override]
        return None, *(self.family.shifts or ())

    def variance(self, theta: Floats) -> float:
        return self.family.variance(theta[1:])

    def mean_spell(self, theta: Floats) -> float:
        return self.family.mean_spell(theta[1:])

    def better_start(self, theta: Floats, score: Floats) -> Floats | None:
        start = self.family.better_start(theta[1:], score[1:])
        return None if start is None else np.append(theta[0], start)

    def moved(self, theta: Floats, step: Floats) -> Floats:
        own = np.clip(theta[0] + step[0], *self.bounds[0])
        return np.append(own, self.family.moved(theta[1:], step[1:]))

    def bending(self, theta: Floats, slope: Floats) -> Any:
        return self._after_own(self.family.bending(theta[1:], slope[1:]), 2)

    def penalty(self, theta: Floats) -> tuple[float, Any, Any]:
        value, gradient, hessian = self.family.penalty(theta[1:])
        return value, self._after_own(gradient, 1), self._after_own(hessian, 2)

    def _after_own(self, values: Any, axes: int) -> Floats:
        return np.pad(values + np.zeros((self.family.size,) * axes), (1, 0))

    def log_marginal(self, n: Floats, r: Floats, theta: Floats) -> Floats:
        return self.family.log_marginal(n, r, theta[1:])  # with no time at risk of the second kind

    def terms(
        self, n: Floats, r: Floats, theta: Floats, weights: Floats | None = None
    ) -> FrailtyTerms:
        return self.by_slot(n, r, theta, np.full(len(n) // 2, 2), weights)

    def subject_scores(self, n: Floats, r: Floats, theta: Floats, counts: Ints) -> Floats:
        return self.summed(n, _rounded(r), theta, counts, np.ones(len(counts)))[1]

    def by_slot(
        self,
        n: Floats,
        r: Floats,
        theta: Floats,
        counts: Ints,
        weights: Floats | None = None,
        along: Floats | None = None,
    ) -> FrailtyTerms:
        if not (np.isfinite(r) & (r > -_NO_HAZARD)).all():  # a trial step overflowed
            return FrailtyTerms(np.nan, np.full(len(r), np.nan))
        copies = np.ones(len(counts)) if weights is None else weights
        return self.summed(n, _rounded(r), theta, counts, copies, along)[0]

    @abstractmethod
    def summed(
        self,
        n: Floats,
        r: Floats,
        theta: Floats,
        counts: Ints,
        copies: Floats,
        along: Floats | None = None,
    ) -> tuple[FrailtyTerms, Floats]:
        """Return the terms of subjects with these case weights, and each one's own score."""


def _rounded(r: Floats) -> Floats:
    return np.where(r < _NO_HAZARD, 0.0, r)


def family_of(frailty: Frailty) -> Frailty:
    """Return the family of the frailty itself, whatever else it drives."""
    return family_of(frailty.family) if isinstance(frailty, Wrapped) else frailty


def of_events(frailty: Frailty, theta: Floats) -> tuple[Frailty, Floats]:
    """Return that family with its own parameters."""
    family = family_of(frailty)
    return family, theta[len(theta) - family.size :]


def in_place_of(frailty: Frailty, family: Frailty) -> Frailty:
    """Return another family, which drives all that the present one does."""
    if isinstance(frailty, Wrapped):
        return replace(frailty, family=in_place_of(frailty.family, family))
    return family
