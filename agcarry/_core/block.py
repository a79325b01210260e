"""One block of subjects' share of the likelihood.

The likelihood's sources are in ``likelihood``. For a gamma frailty, Appendix B of Çiğşar and
Lawless (2012) writes out the score and information of the carryover coefficient.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agcarry._core.baseline import Baseline
from agcarry._core.compiling import compiled_or
from agcarry._core.covariates import (
    Matrix,
    Wide,
    as_dense,
    each_times,
    first_column,
    inner,
    some_columns,
    summed,
)
from agcarry._core.frailty.base import Extremes, FrailtyTerms
from agcarry._core.frailty.cases import case_scores, case_terms
from agcarry._core.frailty.patterns import SHORT
from agcarry._core.grid import (
    OnGrid,
    at_points,
    block_diagonal,
    link_matrix,
    matrix,
)
from agcarry._core.linked_rows import Exposure, LinkedRows, Point
from agcarry._typing import Floats, Ints


@dataclass
class State:
    """What a block keeps of the last point, for its S subjects."""

    token: bytes
    terms: FrailtyTerms
    # Under drift the rest would be large, so it is worked out again where it is needed.
    risk: Floats | None = None  # each row's exp(x'b + offset)
    totals: Matrix | None = None  # (S, 1 + p): R, and its gradient in the coefficients, unweighted
    exposure: Exposure | None = None


class Derivatives(NamedTuple):
    """A block's sum of f(n, R), with derivatives in the p coefficients and then q of theta."""

    value: float
    score: Floats  # (p + q,)
    information: Floats  # (p + q, p + q)
    # Minus the gradient in the cumulative hazard, and its p + q derivatives. Last comes what the
    # frailties take off its derivative in the baseline's level, if they vary.
    exposure: OnGrid
    level: float  # what they take off the information of that level
    squared_weights: float  # the sum of exp(2 x'b), from which round-off is judged


class SubjectEstimates(NamedTuple):
    """One entry for each subject in the fit."""

    subject: Ints  # as in RiskRows
    events: Floats
    expected: Floats  # at frailty 1
    frailty: Floats  # its mean, given the subject's history; under drift, averaged over their cells


class Directions(NamedTuple):
    """Changes of all the parameters, one to a column."""

    coef: Floats  # (p, m)
    theta: Floats  # (q, m)
    cumulative: Floats  # (grid, m) of the cumulative hazard
    log_rates: Floats  # (grid, m) at the events' points


class Block(LinkedRows):
    """Linked rows with their share of the likelihood, and what they keep of the last point."""

    _state: State | None = None

    def relinked(self, baseline: Baseline, has_slots: bool) -> "Block":
        return Block(self.rows, self.x, baseline, has_slots)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_state": None}

    def risk_at(self, point: Point, state: State) -> Floats:
        return self.risk(point) if state.risk is None else state.risk

    def exposure_at(self, point: Point, state: State | None = None) -> Exposure:
        state = state or self.at(point)
        exposure = state.exposure or self._exposure_from(
            self._entries(point, self.risk_at(point, state))
        )
        state.exposure = None if state.totals is None else exposure
        return exposure

    def totals_at(self, point: Point) -> Matrix:
        if (state := self.at(point)).totals is not None:
            return state.totals
        return self.by_subject(self.expected(point, state.risk), self.x)

    def forward(self, point: Point, added: Floats | None = None) -> tuple[State, Matrix, Floats]:
        """Return the whole state, its totals, and each row's expected events at frailty 1.

        The frailties' covariance is exact for R's gradient, and for any ``added`` columns like it.
        """
        cumulative, self._state = at_points(point.cumulative, self.points), None

        def fast() -> tuple[Floats, Floats, Any, Exposure | None]:
            from agcarry._core.kernels import forward

            x, offset = as_dense(self.x), self.rows.offset
            return *forward(x, point.coef, offset, self._links.point, cumulative, self._edges), None

        def plain() -> tuple[Floats, Floats, Any, Exposure | None]:
            entries = self._entries(point, risk := self.risk(point))
            expected = self._to_grid(entries, self._row_edges) @ cumulative
            return risk, expected, self.by_subject(expected, self.x), self._exposure_from(entries)

        wanted = point.compiled and self._compiles
        risk, expected, totals, exposure = compiled_or(fast, plain, when=wanted)
        given = {} if self._weight is None else {"weights": self._weight}
        if projects := point.frailty.drifts and self.n_slots.max(initial=0) > SHORT:
            along = some_columns(totals, self._changing)
            given["along"] = along if added is None else np.hstack([along, added])
        cases = self.rows.eventless is not None
        terms = (partial(case_terms, point.frailty) if cases else point.frailty.by_slot)(
            self.n_events, first_column(totals), point.theta, self.n_slots, **given
        )
        state = State(point.token, terms, risk, totals, exposure)
        self._state = state
        if point.frailty.drifts:
            # A score test is to come if the rows carry facts. It can use all that is not projected.
            whole = self.rows.facts is not None and not projects
            self._state = State(point.token, terms if whole else terms.slimmed())
        return state, totals, expected

    def _multipliers(self, terms: FrailtyTerms) -> Floats | None:
        """Return each row's mean frailty times its case weight, or None if all are 1."""
        if terms.variance is None:
            return self.rows.weight
        frailty = np.repeat(terms.mean, self.lengths)
        return frailty if self.rows.weight is None else frailty * self.rows.weight

    def at(self, point: Point) -> State:
        state = self._state
        return state if state and state.token == point.token else self.forward(point)[0]

    @np.errstate(all="ignore")  # a trial step may overflow; the solver then shortens it
    def evaluate(self, point: Point) -> Derivatives:
        """Return every derivative but the second in the baseline, which ``couple`` applies."""
        state, totals, expected = self.forward(point)
        risk, terms = self.risk_at(point, state), state.terms
        p, q = len(point.coef) - 1, len(point.theta)
        if (multiplier := self._multipliers(terms)) is not None:
            expected *= multiplier
        # How each subject's mean frailty falls with the coefficients, and rises with theta.
        lowered = None if terms.variance is None else self.covariance_times(terms, totals)
        slope = self.weighted(terms.mean_slope) if q else np.empty((len(terms.mean), 0))
        rows = risk, multiplier, expected, lowered, slope
        moments, by_grid = compiled_or(
            lambda: self._compiled_sums(*rows),
            lambda: self._sums(point, state, *rows[1:]),
            when=point.compiled and self._compiles,
        )
        score, information = np.zeros(p + q), np.zeros((p + q, p + q))
        score[:p], score[p:] = -moments[0, 1:], terms.score
        information[:p, :p], information[p:, p:] = moments[1:, 1:], terms.information
        level = 0.0
        if lowered is not None:
            level = (taken := inner(totals, lowered))[0, 0]
            information[:p, :p] -= taken[1:, 1:]
            information[:p, p:] = inner(totals, slope)[1:]
            information[p:, :p] = information[:p, p:].T
        exposure = OnGrid(self.points, by_grid)
        by_row = terms.variance is None and self._weight is not None  # f is -R
        total = -expected.sum() if by_row else terms.value
        return Derivatives(total, score, information, exposure, level, np.dot(risk, risk))

    def _sums(
        self,
        point: Point,
        state: State,
        multiplier: Floats | None,
        expected: Floats,
        lowered: Matrix | None,
        slope: Floats,
    ) -> tuple[Floats, Floats]:
        """Return the covariates' moments, and the exposure on the grid with its derivatives."""
        own = self.exposure_at(point, state)
        entries = own.by_slot.data
        if multiplier is not None:
            entries = self._entries(point, self.risk_at(point, state) * multiplier)
        by_grid = as_dense(summed(self._from_grid(entries, self._row_edges), self.x))
        if lowered is not None:
            taken = as_dense(summed(own.transposed, lowered))
            by_grid[:, 1:] -= taken[:, 1:]
            by_grid = np.hstack([by_grid, own.transposed @ slope, taken[:, :1]])
        return inner(each_times(self.x, expected), self.x), by_grid

    def _compiled_sums(
        self,
        risk: Floats,
        multiplier: Floats | None,
        expected: Floats,
        lowered: Any,
        slope: Floats,
    ) -> tuple[Floats, Floats]:
        from agcarry._core.kernels import exposure, moments

        x = as_dense(self.x)
        if not (varies := lowered is not None):  # all the rows can be taken as one slot
            lowered, slot = np.zeros((1, x.shape[1])), np.zeros(len(x), np.int32)
        else:
            slot = self.slot_of_rows()
        rows = x, risk, np.ones(len(x)) if multiplier is None else multiplier, self._links.point
        return moments(x, expected), exposure(*rows, slot, lowered, slope, varies, self._n_grid)

    def _covariances(self, terms: FrailtyTerms) -> list[tuple[Ints, Floats]]:
        """Return the frailties' covariances, times the subjects' weights."""
        if (weight := self._slot_weight) is None:
            return list(terms.covariances(self.n_slots))
        return [
            (slots, covariance * weight[slots.max(axis=1), None, None])
            for slots, covariance in terms.covariances(self.n_slots)
        ]

    def covariance_times(self, terms: FrailtyTerms, by_slot: Any) -> Any:
        """Multiply by the covariance of the frailties, and by the subjects' weights."""
        if not isinstance(by_slot, Wide):
            return self.weighted(terms.covariance_times(by_slot))
        if len(by_slot) == len(self.n_slots):
            return each_times(
                by_slot, self.covariance_times(terms, np.ones((len(by_slot), 1)))[:, 0]
            )
        return summed(block_diagonal(self._covariances(terms), len(by_slot)), by_slot)

    def coupling(self, point: Point) -> Floats:
        """Return a matrix on the whole grid. ``couple`` multiplies by it plus its transpose."""
        state, size = self.at(point), len(point.cumulative)
        exposure, covariances = self.exposure_at(point).by_slot, self._covariances(state.terms)
        if self.points is not None:
            exposure = matrix(exposure.data, self.points[exposure.indices], exposure.indptr, size)

        def plain() -> Floats:
            moved = block_diagonal(covariances, exposure.shape[0]) @ exposure
            return (exposure.T.tocsr() @ moved).toarray() / 2

        def fast() -> Floats:
            from agcarry._core.kernels import add_coupling

            half = np.zeros((size, size))
            links = (x.astype(np.uint32) for x in (exposure.indices, exposure.indptr))
            arrays = exposure.data, *links, half
            for slots, covariance in covariances:
                add_coupling(slots, np.ascontiguousarray(covariance), *arrays)
            return half

        return compiled_or(fast, plain, when=point.compiled)

    def couple(self, point: Point, changes: Floats) -> OnGrid:
        """Multiply changes of the cumulative hazard by the Hessian of the sum of f(n, R) in it."""
        terms, own = self.at(point).terms, self.exposure_at(point)
        moved = own.by_slot @ at_points(changes, self.points)
        return OnGrid(self.points, own.transposed @ self.covariance_times(terms, moved))

    def scores(self, point: Point, directions: Directions) -> Floats:
        """Return each subject's weighted score in the given directions."""
        state, links, events = self.at(point), self._links, self.rows.weighted_events()
        risk, multiplier = self.risk_at(point, state), self._multipliers(state.terms)
        entries = self._entries(point, risk if multiplier is None else risk * multiplier)
        cumulative = at_points(point.cumulative, self.points)
        totals = self.by_subject(self._to_grid(entries, self._row_edges) @ cumulative, self.x)
        exposure = self._to_grid(entries, self._subject_edges)
        coef = np.pad(directions.coef, ((1, 0), (0, 0)))
        scores = self.by_subject(events, self.x) @ coef - totals @ coef
        scores -= exposure @ at_points(directions.cumulative, self.points)
        at_events = link_matrix(links.event_point, links.event_value, self._n_grid)
        n, edges = at_events.shape[0], np.searchsorted(np.flatnonzero(self.rows.event), self._edges)
        owners = matrix(events[self.rows.event], np.arange(n), edges, n)
        scores += owners @ (at_events @ at_points(directions.log_rates, self.points))
        scores = self.of_slots(scores)
        if directions.theta.any() and len(scores):
            by_theta = self.frailty_scores(point) @ directions.theta
            scores += by_theta if self._weight is None else by_theta * self._weight[:, None]
        return scores

    def frailty_scores(self, point: Point) -> Floats:
        """Return each subject's unweighted score for theta."""
        given = self.n_events, first_column(self.totals_at(point)), point.theta, self.n_slots
        if self.rows.eventless is not None:
            return case_scores(point.frailty, *given)
        return point.frailty.subject_scores(*given)

    def subjects(self, point: Point) -> SubjectEstimates:
        state = self.at(point)
        sums = (
            self.n_events,
            first_column(self.totals_at(point)),
            state.terms.mean / np.repeat(self.n_slots, self.n_slots),
        )
        return SubjectEstimates(self.labels, *(self.of_slots(x * self.true_slots()) for x in sums))

    def extremes(self, point: Point) -> Extremes:
        return Extremes.of(*self.subjects(point)[1:3])
