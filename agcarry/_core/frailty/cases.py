"""The frailty's terms in a case series, in which only subjects with an event were recorded.

Each subject's likelihood is divided by their chance of having any event, 1 - exp(f(0, R0)). R0 is
what their follow-up would accumulate with no event. That eventless course has slots of its own,
before those of their true history.

Its derivatives are those of one more subject, whose weight is the odds of having no event, and a
part of rank one. Those odds are the number of unrecorded people that the subject stands for.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from agcarry._core.frailty.base import Frailty, FrailtyTerms
from agcarry._typing import Floats, Ints


@dataclass(frozen=True, kw_only=True)
class _CaseTerms(FrailtyTerms):
    plain: FrailtyTerms  # with each course taken as a subject
    counts: Ints  # the slots of each course
    copies: Floats  # by slot: the odds on an eventless course, and otherwise 1
    root: Floats  # by slot: the part of rank one is its outer product within a course

    def covariance_times(self, columns: Floats) -> Floats:
        along = np.add.reduceat(columns * self.root[:, None], np.cumsum(self.counts) - self.counts)
        product = np.repeat(along, self.counts, axis=0) * self.root[:, None]
        if self.plain.variance is not None:
            product += self.plain.covariance_times(columns) * self.copies[:, None]
        return product

    def slimmed(self) -> Self:
        return replace(super().slimmed(), plain=self.plain.slimmed())


def _eventless(frailty: Frailty, r: Floats, theta: Floats, counts: Ints) -> tuple[Floats, Floats]:
    """Return f of each eventless course, and its derivatives in theta."""
    r, counts = r[np.repeat(np.arange(len(counts)) % 2 == 0, counts)], counts[::2]
    none = np.zeros(len(r))
    f = frailty.given(none, r, theta, counts).take(np.cumsum(counts) - 1).log_likelihood()
    if not len(theta):
        return f, np.empty((len(f), 0))
    return f, frailty.subject_scores(none, r, theta, counts)


def _interleaved(eventless: Floats, true: float) -> Floats:
    return np.stack([eventless, np.full_like(eventless, true)], axis=1).reshape(
        2 * len(eventless), *eventless.shape[1:]
    )


def case_terms(
    frailty: Frailty,
    n: Floats,
    r: Floats,
    theta: Floats,
    counts: Ints,
    weights: Floats | None = None,
    along: Floats | None = None,
) -> FrailtyTerms:
    """Do as ``Frailty.by_slot`` does. ``counts`` has two entries a subject, and ``weights`` one."""
    f, scores = _eventless(frailty, r, theta, counts)
    weights, odds = np.ones(len(f)) if weights is None else weights, 1 / np.expm1(-f)
    copies, spread = _interleaved(odds, 1), odds * (1 + odds)
    plain = frailty.by_slot(n, r, theta, counts, copies * np.repeat(weights, 2), along)
    copies, root = np.repeat(copies, counts), np.repeat(_interleaved(np.sqrt(spread), 0), counts)
    slope = None
    if plain.mean_slope is not None:
        by_slot = np.repeat(_interleaved(scores, 0), counts, axis=0)
        slope = plain.mean_slope * copies[:, None] + by_slot * (plain.mean * root**2)[:, None]
    return _CaseTerms(
        value=plain.value - float(weights @ (odds * f + np.log(-np.expm1(f)))),
        mean=plain.mean * copies,
        variance=np.empty(0),
        mean_slope=slope,
        score=plain.score,
        information=plain.information - np.dot(scores.T * weights * spread, scores),
        plain=plain,
        counts=counts,
        copies=copies,
        root=plain.mean * root,
    )


def case_scores(frailty: Frailty, n: Floats, r: Floats, theta: Floats, counts: Ints) -> Floats:
    """Do as ``Frailty.subject_scores`` does."""
    f, scores = _eventless(frailty, r, theta, counts)
    return frailty.subject_scores(n, r, theta, counts)[1::2] + scores / np.expm1(-f)[:, None]
