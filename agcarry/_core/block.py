"""One block of subjects' share of the likelihood. Every pass over the rows is here."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from agcarry._core.baseline import Baseline
from agcarry._core.frailty import FRAILTIES, FrailtyTerms
from agcarry._core.problem import RiskRows
from agcarry._typing import Floats, Ints


@dataclass(frozen=True)
class Point:
    """The parameters, as blocks need them."""

    token: bytes  # names the point, so that a block knows what it has already worked out
    frailty: str | None
    coef: Floats  # with a leading 0 for the column of ones
    phi: float
    levels: Floats
    shapes: Floats


@dataclass(frozen=True)
class Share:
    """A block's part of a sum: a few numbers, and weights on the knots that it touches."""

    small: Floats
    knots: Ints | slice
    by_knot: Floats


@dataclass(frozen=True)
class _State:
    token: bytes
    totals: Floats  # subjects by 1 + p: R, and its gradient in the coefficients
    terms: FrailtyTerms
    entries: Floats  # R's gradient in the levels, as the entries of a sparse matrix


class _Pattern:
    """A sparse matrix's fixed pattern, to be filled without SciPy's checks each time."""

    def __init__(self, indices: Ints, edges: Ints, n_columns: int) -> None:
        shape = (len(edges) - 1, n_columns)
        self._rows = sparse.csr_array(shape)
        self._rows.indices, self._rows.indptr = indices, edges.astype(np.int32)
        self._columns = sparse.csc_array(shape[::-1])
        self._columns.indices, self._columns.indptr = indices, self._rows.indptr

    def times(self, entries: Floats, columns: Floats) -> Floats:
        return self._filled(self._rows, entries) @ columns

    def transposed_times(self, entries: Floats, columns: Floats) -> Floats:
        return self._filled(self._columns, entries) @ columns

    @staticmethod
    def _filled(template: Any, entries: Floats) -> Any:
        matrix = object.__new__(type(template))
        matrix.__dict__.update(template.__dict__, data=entries)
        return matrix


def standardised(rows: RiskRows, centre: Floats, scale: Floats) -> Floats:
    """Return the covariates, centred and scaled, after a column of ones."""
    x = np.empty((len(centre) + 1, len(rows.stop)))
    x[0] = 1
    for out, column, middle, width in zip(x[1:], rows.columns, centre, scale, strict=True):
        np.subtract(column, middle, out=out)
        out /= width
    return np.ascontiguousarray(x.T)


class Block:
    """The rows of some subjects, linked to the baseline."""

    def __init__(self, rows: RiskRows, x: Floats, baseline: Baseline) -> None:
        self.rows, self.x = replace(rows, columns=()), x
        n_rows = len(x)
        changes = np.flatnonzero(rows.subject[1:] != rows.subject[:-1]) + 1
        self._edges = np.concatenate([[0], changes, [n_rows]] if n_rows else [[0]])
        self._lengths = np.diff(self._edges)
        self._events = np.flatnonzero(rows.event)
        self._event_edges = np.searchsorted(self._events, self._edges)
        self.n_events = np.diff(self._event_edges).astype(float)

        links = baseline.link(rows)
        knot, event_knot = links.knot, links.event_knot
        self.knots: Ints | slice = slice(None)
        self._n_knots = baseline.n_knots
        if baseline.n_knots > max(knot.size, 1000):  # keep only the knots that these rows touch
            self.knots, local = np.unique(knot.ravel(), return_inverse=True)
            knot, event_knot = local.reshape(knot.shape), np.searchsorted(self.knots, event_knot)
            self._n_knots = len(self.knots)
        self._links = replace(links, knot=knot.astype(np.int32), event_knot=event_knot)

        width, indices = knot.shape[1], self._links.knot.ravel()
        self._row_knots = _Pattern(indices, width * np.arange(n_rows + 1), self._n_knots)
        self._subject_knots = _Pattern(indices, width * self._edges, self._n_knots)
        self._subject_rows = _Pattern(np.arange(n_rows, dtype=np.int32), self._edges, n_rows)
        self._state: _State | None = None

    def relinked(self, baseline: Baseline) -> "Block":
        return Block(self.rows, self.x, baseline)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_state": None}

    def exposure(self, shapes: Floats) -> Share:
        """Return the rows' unweighted pull on the knots."""
        ones = np.ones(len(self.x))
        entries = _scaled(self._links.values(shapes), ones)
        by_knot = self._row_knots.transposed_times(entries, ones)
        return Share(np.zeros(0), self.knots, by_knot)

    def _forward(self, point: Point) -> tuple[_State, Floats, Floats, Floats]:
        value = self._links.values(point.shapes)
        weight = np.exp(self.x @ point.coef)
        entries = _scaled(value, weight)
        expected = self._row_knots.times(entries, point.levels[self.knots])
        totals = self._subject_rows.times(expected, self.x)
        terms = FRAILTIES[point.frailty](self.n_events, totals[:, 0].copy(), point.phi)
        self._state = state = _State(point.token, totals, terms, entries)
        return state, value, weight, expected

    def _at(self, point: Point) -> _State:
        state = self._state
        return state if state and state.token == point.token else self._forward(point)[0]

    @np.errstate(all="ignore")  # a trial step may overflow; the solver then shortens it
    def evaluate(self, point: Point) -> Share:
        """Return the derivatives of minus the sum of f(n, R), but for the baseline's own block.

        ``small`` is a symmetric matrix over (1, coefficients, phi): its first row holds the
        gradient and the rest the Hessian, but its first column holds f and the squared weights.
        ``by_knot`` has the same columns: the gradient in the levels, and its derivatives.
        """
        state, value, weight, expected = self._forward(point)
        x, terms, size = self.x, state.terms, len(point.coef)
        entries = state.entries
        if terms.variance is not None:
            frailty = np.repeat(terms.mean, self._lengths)
            expected *= frailty
            entries = _scaled(value, weight * frailty)
        small = np.zeros((size + 1, size + 1))
        by_knot = np.zeros((self._n_knots, size + 1))
        small[:size, :size] = np.einsum("ij,i->ij", x, expected).T @ x
        by_knot[:, :size] = self._row_knots.transposed_times(entries, x)
        if terms.variance is not None:
            # How each subject's expected frailty moves with the coefficients and phi.
            moves = np.zeros((len(terms.mean), size))
            np.multiply(state.totals[:, 1:], -terms.variance[:, None], out=moves[:, :-1])
            if terms.mean_slope is not None:
                moves[:, -1] = terms.mean_slope
            small[1:size, 1:] += (state.totals.T @ moves)[1:]
            small[-1, 1:size] = small[1:size, -1]
            small[0, -1], small[-1, -1] = -terms.score, terms.information
            by_knot[:, 1:] += self._subject_knots.transposed_times(state.entries, moves)
        small[:2, 0] = terms.value, weight @ weight
        return Share(small, self.knots, by_knot)

    def couple(self, point: Point, changes: Floats) -> Share:
        """Multiply changes of the levels by the Hessian of the sum of f(n, R) in the levels."""
        state = self._at(point)
        moved = self._subject_knots.times(state.entries, changes[self.knots])
        assert state.terms.variance is not None
        moved *= state.terms.variance[:, None]
        by_knot = self._subject_knots.transposed_times(state.entries, moved)
        return Share(np.zeros(0), self.knots, by_knot)

    def score_products(
        self, point: Point, coef: Floats, levels: Floats, log_rates: Floats
    ) -> Floats:
        """Sum over subjects the products of their scores in the given directions; no frailty."""
        state, links = self._at(point), self._links
        observed = self._subject_rows.times(self.rows.event.astype(float), self.x)
        scores = (observed - state.totals)[:, 1:] @ coef
        scores -= self._subject_knots.times(state.entries, levels[self.knots])
        knot = links.event_knot.astype(np.int32)
        at_events = _Pattern(knot.ravel(), knot.shape[1] * self._event_edges, self._n_knots)
        entries = _scaled(links.event_value, np.ones(len(knot)))
        scores += at_events.times(entries, log_rates[self.knots])
        return scores.T @ scores

    def subjects(self, point: Point) -> tuple[Ints, Floats, Floats, FrailtyTerms]:
        """Return each subject's label, events, expected events and frailty."""
        state = self._at(point)
        return self.rows.subject[self._edges[:-1]], self.n_events, state.totals[:, 0], state.terms


def _scaled(value: Floats, weight: Floats) -> Floats:
    entries = np.empty((len(weight), value.shape[1]))
    for k in range(value.shape[1]):  # far faster than broadcasting over so short an axis
        np.multiply(value[:, k], weight, out=entries[:, k])
    return entries.ravel()
