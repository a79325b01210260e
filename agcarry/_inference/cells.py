"""Subjects' histories, laid out by cell as ``Frailty.given`` takes them."""

from typing import Any, NamedTuple, Self

import numpy as np

from agcarry._core.frailty.base import Frailty, Posterior
from agcarry._core.frailty.causes import Causes
from agcarry._core.problem import RiskRows
from agcarry._typing import Floats, Ints


def cell_of(rows: RiskRows) -> Ints:
    """Return the number of each row's cell, which without drift is always 0."""
    return np.zeros(len(rows.stop), dtype=np.intp) if rows.slot is None else rows.slot


class Layout(NamedTuple):
    """The cells of subjects 0, 1, 2... in turn. Each has at least one, and no gap among them."""

    lowest: Ints  # the number of each subject's first cell
    counts: Ints

    @classmethod
    def of(cls, size: int, subject: Ints, cell: Ints) -> Self:
        """Make room for these cells of ``size`` subjects."""
        low, high = np.full(size, cell.max(initial=0)), np.full(size, cell.min(initial=0))
        np.minimum.at(low, subject, cell)
        np.maximum.at(high, subject, cell)
        return cls(low, np.maximum(high - low + 1, 1))

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    @property
    def lasts(self) -> Ints:
        return np.cumsum(self.counts) - 1

    @property
    def owners(self) -> Ints:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def numbers(self) -> Ints:
        return np.arange(self.size) - self.place(self.owners, 0)

    def place(self, subject: Any, cell: Any) -> Ints:
        """Return the positions of some subjects' cells."""
        return (np.cumsum(self.counts) - self.counts - self.lowest)[subject] + cell

    def total(self, place: Ints, values: Any) -> Floats:
        return np.bincount(place, values, self.size).astype(float)

    def before(self, values: Floats) -> Floats:
        """Add up, for each cell, the values of the same subject's earlier cells."""
        owners, table = self.owners, np.zeros((len(self.counts), self.counts.max(initial=0) + 1))
        position = self.numbers - self.lowest[owners]
        table[owners, position + 1] = values
        return np.cumsum(table, axis=1)[owners, position]


def posterior(
    frailty: Frailty, theta: Floats, cells: Layout, n: Floats, r: Floats, others: Any = None
) -> Posterior:
    """Return the frailty by cell. ``others`` holds n and r for the types that an outcome omits."""
    if others is None or not isinstance(frailty, Causes):
        return frailty.given(n, r, theta, cells.counts)
    return frailty.given_both(np.c_[n, others[0]], np.c_[r, others[1]], theta, cells.counts)
