"""The patterns of change in a subject's R along which a drifting frailty's covariance is found.

The whole covariance of C slots would cost C squared. A short history can bear that, and has a
pattern for each slot. A long one has a few: R's gradient in each covariate that changes with time,
and R itself on each of some equal stretches. Any other change is projected on those, by least
squares with the weights 1 / R.

The likelihood and its gradient are exact either way, and so is the information of the coefficients
and of theta. Only changes of the baseline are projected. Those that matter to a standard error
are smooth or resemble a covariate, unless few subjects are at risk together. Such a cohort can
afford more stretches.
"""

from typing import NamedTuple, Self

import numpy as np

from agcarry._core.compiling import compiled_or
from agcarry._typing import Floats, Ints

SHORT = 24  # a history of up to this many cells always has a pattern for each slot
_NEGLIGIBLE = 1e-10  # of a pattern's square, if no more is left beside the others


class Patterns(NamedTuple):
    """S subjects' C slots, with J patterns for covariates and then one for each stretch."""

    slots: Ints  # (S, C) their positions; shorter histories begin with empty slots, at -1
    stretch: Ints  # (S, C) the one that each slot lies in
    n_stretches: int
    # (S, J, C) combinations of the covariates. With the weights R they are orthonormal, and their
    # mean is 0 in each stretch. A pattern is one of them times R.
    covariates: Floats

    @classmethod
    def of(
        cls, slots: Ints, width: int, stretches: int, r: Floats, along: Floats
    ) -> tuple[Self, Floats]:
        """Also return each slot's share of its stretch. A cell has ``width`` kinds of slot.

        ``r`` is (S, C), and 0 in empty slots. ``along`` has a line for each position.
        """
        (size, n_slots), slots = slots.shape, slots.astype(np.int32)
        if n_slots <= max(SHORT, stretches) * width:
            each = np.tile(np.arange(n_slots, dtype=np.int16), (size, 1))
            return cls(slots, each, n_slots, np.empty((size, 0, n_slots))), np.ones(slots.shape)
        # A subject's stretches depend on their own cells alone, whoever shares their batch.
        cell, kind = np.divmod(np.arange(n_slots, dtype=np.int32), width)
        first = cell[(slots >= 0).argmax(axis=1), None]
        stretch = np.maximum(cell - first, 0) * stretches // (cell[-1] + 1 - first) * width + kind
        n_stretches = stretches * width
        r, where = np.maximum(r, 0), stretch + n_stretches * np.arange(size)[:, None]
        share = _ratio(r, np.bincount(where.ravel(), r.ravel())[where])
        own, members = along.take(slots, axis=0).swapaxes(1, 2), _members(stretch, n_stretches)
        x = np.multiply(own, _ratio(np.ones(1), r)[:, None], order="C")
        scale = _ratio(np.ones(1), np.sqrt(np.vecdot(x, own)))[:, None]
        x -= (x * share[:, None]) @ members.swapaxes(1, 2) @ members
        products = (x * r[:, None]) @ x.swapaxes(1, 2) * scale * scale.swapaxes(1, 2)
        products[~np.isfinite(products).all(axis=(1, 2))] = 0  # a trial step overflowed
        root = np.linalg.cholesky(products + _NEGLIGIBLE * np.eye(x.shape[1]))
        needed = (products.diagonal(0, 1, 2) > _NEGLIGIBLE**2).any(axis=0)
        x = (np.linalg.inv(root) * scale)[:, needed] @ x
        return cls(slots, stretch.astype(np.int16), n_stretches, x), share

    @property
    def are_slots(self) -> bool:
        return self.n_stretches == self.slots.shape[1]

    def changes(self, r: Floats, share: Floats) -> Floats:
        """Return the patterns themselves, as (S, C, D)."""
        stretches = _members(self.stretch, self.n_stretches) * share[:, None]
        return np.concatenate([self.covariates * r[:, None], stretches], axis=1).swapaxes(1, 2)

    def projection(self) -> Floats:
        """Return the (S, D, C) matrices that turn a change of R into multiples of the patterns."""
        return np.concatenate([self.covariates, _members(self.stretch, self.n_stretches)], axis=1)

    def gathered(self, by_slot: Floats, compiled: bool) -> Floats:
        """Project columns by slot, to give (S, D, m)."""

        def fast() -> Floats:
            from agcarry._core.frailty.patterns_compiled import gather

            size, n_covariates, _ = self.covariates.shape
            out = np.zeros((size, n_covariates + self.n_stretches, by_slot.shape[1]))
            gather(*self._with_room(by_slot), out)
            return out

        def plain() -> Floats:
            own = by_slot.take(self.slots, axis=0)
            own[self.slots < 0] = 0
            return own if self.are_slots else self.projection() @ own

        return compiled_or(fast, plain, when=compiled)

    def spread(self, by_pattern: Floats, out: Floats, compiled: bool) -> None:
        """Apply the transposed projection. Empty slots may go to the last line of ``out``."""

        def fast() -> None:
            from agcarry._core.frailty.patterns_compiled import spread

            spread(*self._with_room(by_pattern), out)

        def plain() -> None:
            own = by_pattern if self.are_slots else self.projection().swapaxes(1, 2) @ by_pattern
            out[self.slots] = own

        compiled_or(fast, plain, when=compiled)

    def _with_room(self, columns: Floats) -> tuple[Ints, Ints, Floats, Floats, Floats]:
        _, n_covariates, n_slots = self.covariates.shape
        room = np.empty((columns.shape[-1] + n_covariates, n_slots))
        return self.slots, self.stretch, self.covariates, np.ascontiguousarray(columns), room

    def of_all_slots(self, covariance: Floats) -> Floats:
        """Turn a covariance along the patterns into the (S, C, C) one that it stands for."""
        if self.are_slots:
            return covariance
        return (projection := self.projection()).swapaxes(1, 2) @ covariance @ projection


def _members(stretch: Ints, n_stretches: int) -> Floats:
    return (stretch[:, None] == np.arange(n_stretches, dtype=stretch.dtype)[:, None]).astype(float)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros_like(bottom), where=bottom > 0)
