"""Some subjects' rows, with the sums that lead from them to slots and to the baseline's grid."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from agcarry._core.baseline import Baseline
from agcarry._core.covariates import (
    Matrix,
    Wide,
    changing,
    each_times,
    summed,
)
from agcarry._core.frailty.base import Frailty
from agcarry._core.grid import (
    OnGrid,
    at_points,
    matrix,
    scaled,
    touched,
)
from agcarry._core.problem import RiskRows
from agcarry._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Point:
    """The parameters, as blocks need them."""

    token: bytes  # names the point, so that a block knows what it has already worked out
    frailty: Frailty
    coef: Floats  # after minus the centre of any offset, for the column of ones
    theta: Floats
    cumulative: Floats  # the baseline on its grid
    shapes: Floats
    compiled: bool = False  # the cohort is large enough to repay the loading of compiled loops


class Exposure(NamedTuple):
    """The gradient of R in the cumulative hazard."""

    by_slot: sparse.csr_array  # (S, grid)
    transposed: sparse.csc_array  # the same entries


class Units(NamedTuple):
    """One entry for each subject in the fit, or None where the fit has none."""

    weight: Floats | None  # that of the subject's first row
    cluster: Ints | None


class LinkedRows:
    """The rows of some subjects, linked to the baseline.

    Rows are summed by frailty: that is by subject, or if the frailty ``has_slots`` by slot. A slot
    may have no rows. ``n_slots`` has an entry for each subject, or in a case series two.

    Sums that are linear in the rows take each row's own case weight, so without a frailty a
    subject's weight may change with time. The rest take the weight of the subject.
    """

    def __init__(self, rows: RiskRows, x: Matrix, baseline: Baseline, has_slots: bool) -> None:
        self.rows, self.x = rows, x
        n_rows = len(x)
        edges = np.append(np.flatnonzero(rows.courses()), n_rows)
        self._courses = 1 if rows.eventless is None else 2  # of each subject
        self._firsts = edges[: -1 : self._courses]
        self.n_slots = np.ones(len(edges) - 1, dtype=np.intp)
        if has_slots and n_rows:
            slot, self.n_slots = rows.slots()
            edges = np.append(0, np.cumsum(np.bincount(slot)))
        self._edges = edges.astype(np.int32)
        counted = np.diff(np.searchsorted(np.flatnonzero(rows.event), edges))
        if rows.count is not None or rows.index_event is not None:
            counted = rows.events_by_slot(self.slot_of_rows(), len(edges) - 1).astype(np.intp)
        self._counted = counted.astype(np.min_scalar_type(counted.max(initial=0)))
        self._weight = None if rows.weight is None else rows.weight[self._firsts]
        self._slot_weight = None if self._weight is None else self._weight.repeat(self._own_slots)

        links = baseline.link(rows)
        self.points, point = touched(links.point, baseline.n_grid)
        event_point, self._n_grid = links.event_point, baseline.n_grid
        if self.points is not None:
            event_point, self._n_grid = np.searchsorted(self.points, event_point), len(self.points)
        self._links = replace(links, point=point.astype(np.int32), event_point=event_point)
        self._compiles = links.value.shape == (1, 2) and not isinstance(x, Wide)
        self._compiles = self._compiles and bool((links.value == [-1, 1]).all())

    @property
    def n_events(self) -> Floats:
        """Each slot's."""
        return self._counted.astype(float)

    @property
    def _own_slots(self) -> Ints:
        return self.n_slots.reshape(-1, self._courses).sum(axis=1)

    @property
    def labels(self) -> Ints:
        """Each subject's, as in RiskRows."""
        return self.rows.subject[self._firsts]

    @property
    def lengths(self) -> Ints:
        """The number of rows in each slot."""
        return np.diff(self._edges)

    @property
    def _row_edges(self) -> Ints:
        width = self._links.point.shape[1]
        return np.arange(0, width * len(self.x) + 1, width, dtype=np.int32)

    @property
    def _subject_edges(self) -> Ints:
        return self._links.point.shape[1] * self._edges

    def slot_of_rows(self) -> Ints:
        return np.repeat(np.arange(len(self._edges) - 1, dtype=np.int32), self.lengths)

    def _to_grid(self, entries: Floats, edges: Ints) -> sparse.csr_array:
        return matrix(entries, self._links.point.ravel(), edges, self._n_grid)

    def _from_grid(self, entries: Floats, edges: Ints) -> sparse.csc_array:
        shape = (self._n_grid, len(edges) - 1)
        return sparse.csc_array((entries, self._links.point.ravel(), edges), shape=shape)

    def by_subject(self, weight: Floats, columns: Any) -> Any:
        """Add up each subject's rows of the columns, with a weight for each row."""
        return summed(
            matrix(weight, np.arange(len(weight), dtype=np.int32), self._edges, len(weight)),
            columns,
        )

    def of_slots(self, by_slot: Floats) -> Floats:
        """Add up each subject's slots."""
        if len(by_slot) == len(self._firsts):
            return by_slot
        return np.add.reduceat(by_slot, np.cumsum(counts := self._own_slots) - counts)

    def true_slots(self) -> Bools:
        """Flag the slots that are not those of an eventless course."""
        return np.repeat((np.arange(len(self.n_slots)) + 1) % self._courses == 0, self.n_slots)

    def weighted(self, by_slot: Any) -> Any:
        """Multiply each subject's lines by their case weight."""
        return by_slot if self._slot_weight is None else each_times(by_slot, self._slot_weight)

    def exposure(self, shapes: Floats, offset_centre: float | None = None) -> OnGrid:
        """Return the rows' exposure on the grid; given a centre, with their offsets and weights."""
        ones = weight = np.ones(len(self.x))
        if offset_centre is not None and self.rows.offset is not None:
            weight = np.exp(self.rows.offset - offset_centre)
        if offset_centre is not None and self.rows.weight is not None:
            weight = weight * self.rows.weight
        entries = scaled(self._links.values(shapes), weight)
        return OnGrid(self.points, self._from_grid(entries, self._row_edges) @ ones)

    def risk(self, point: Point) -> Floats:
        """Return each row's exp(x'b + offset)."""
        linear = self.x @ point.coef
        return np.exp(linear if self.rows.offset is None else linear + self.rows.offset)

    @cached_property
    def _changing(self) -> Ints:
        """The covariates that change within a subject."""
        return changing(self.x, np.flatnonzero(~self.rows.courses()[1:]))

    def expected(self, point: Point, risk: Floats | None = None) -> Floats:
        """Return each row's expected events at frailty 1."""
        entries = self._entries(point, self.risk(point) if risk is None else risk)
        increments = self._to_grid(entries, self._row_edges)
        return increments @ at_points(point.cumulative, self.points)

    def on_grid(self, point: Point, risk: Floats) -> OnGrid:
        """Return, as a column, the gradient of the sum of ``expected`` in the cumulative hazard."""
        by_row = self._from_grid(self._entries(point, risk), self._row_edges)
        return OnGrid(self.points, by_row @ np.ones((len(risk), 1)))

    def _entries(self, point: Point, weight: Floats) -> Floats:
        return scaled(self._links.values(point.shapes), weight)

    def _exposure_from(self, entries: Floats) -> Exposure:
        edges = self._subject_edges
        return Exposure(self._to_grid(entries, edges), self._from_grid(entries, edges))

    def units(self) -> Units:
        cluster = self.rows.cluster
        return Units(self._weight, None if cluster is None else cluster[self._firsts])
