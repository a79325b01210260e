"""The score test of terms that a fit left out: Observed less Expected, and its variance.

This is Rao's score test (see Rao, 2009), with the numerator (B.1) and the variance (B.2) of Çiğşar
and Lawless (2012) extended to every frailty and baseline. The robust form corresponds to the
pseudoscore test of R's survey package, whose documentation cites Rao, Scott and Skinner (1998).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, pdtr, pdtrc

from agcarry._core.baseline import Baseline
from agcarry._core.block import Block, Directions
from agcarry._core.covariates import each_times, inner
from agcarry._core.estimate import Estimate
from agcarry._core.grid import OnGrid, at_points, link_matrix, matrix, scaled, touched
from agcarry._core.information import reduced_information
from agcarry._core.likelihood import Evaluation
from agcarry._core.linear import inverse
from agcarry._core.linked_rows import Point
from agcarry._core.partitions import one_blas_thread
from agcarry._core.problem import RiskRows
from agcarry._core.sandwich import score_products
from agcarry._stored import Record
from agcarry._typing import Bools, Floats, Ints

# The fit already holds a term if it explains all but this share of the term's information.
_HELD = 1e-7
FEW_EVENTS = 5  # below this many expected, the normal approximation is rough


class AddedTerms(NamedTuple):
    """The values of m terms on pieces of a block's rows. They are 0 on the rest."""

    row: Ints  # the row that each piece lies in
    start: Floats
    stop: Floats
    event: Bools
    z: Floats  # (pieces, m)


Scored = Callable[[RiskRows], AddedTerms]


@dataclass(frozen=True)
class Score(Record):
    """One entry for each term. Events count with their case weights."""

    observed: Floats
    expected: Floats
    covariance: Floats  # of observed - expected, allowing for all that was estimated
    unadjusted: Floats  # the variance if nothing had been estimated
    frailty_known: bool  # the full information was not positive definite, so theta was left out
    weight: float = 1.0  # that of a typical event, where the variance is robust

    @property
    def z(self) -> Floats:
        """The standardised scores; missing for a term that the fit already holds."""
        variance = self.covariance.diagonal()
        variance = np.where(variance > _HELD * self.unadjusted, variance, np.nan)
        return (self.observed - self.expected) / np.sqrt(variance)

    def take(self, chosen: list[int]) -> "Score":
        each = self.observed[chosen], self.expected[chosen], self.covariance[chosen][:, chosen]
        return Score(*each, self.unadjusted[chosen], self.frailty_known, self.weight)

    def for_few_events(self) -> "Score":
        """Where few events are expected, let no z be more extreme than a Poisson count's tail."""
        observed, expected = (self.observed / self.weight).round(), self.expected / self.weight
        tail = np.where(
            observed > expected, pdtrc(observed - 1, expected), pdtr(observed, expected)
        )
        limit = np.where(expected < FEW_EVENTS, np.maximum(-ndtri(tail), 0), np.inf)
        z = np.clip(self.z, -limit, limit)
        return replace(self, observed=self.expected + z * np.sqrt(self.covariance.diagonal()))

    def joint(self, chosen: list[int] | slice = slice(None)) -> tuple[float, int]:
        """Return the chi-square of some terms and its df, in the directions the fit left free."""
        unit = np.sqrt(self.unadjusted[chosen])
        values, vectors = np.linalg.eigh(self.covariance[chosen][:, chosen] / unit / unit[:, None])
        free = values > _HELD
        along = ((self.observed - self.expected)[chosen] / unit) @ vectors[:, free]
        return float(along**2 @ (1 / values[free])) if free.any() else np.nan, int(free.sum())


class _Sums(NamedTuple):
    observed: Floats  # (m,)
    expected: Floats  # (m,)
    unadjusted: Floats  # (m,)
    own: Floats  # (m, m) the terms' information
    across: Floats  # (m, p + q) their cross-information with the coefficients and theta
    exposure: OnGrid  # their cross-information with the baseline, at known frailties
    through_frailty: OnGrid  # and what the frailties add to that


@one_blas_thread
def score_test(estimate: Estimate, terms: Scored, trend: Floats | None = None) -> Score:
    """Score the terms, or their products with a ``trend`` that has a value for each jump of a
    free baseline. The variance is the robust one if the estimate's is."""
    here, baseline = estimate.here, estimate.likelihood.baseline
    arguments = _arguments(here, terms, trend)
    sums = estimate.likelihood.total(_block_sums, *arguments)
    cross = baseline.collect(sums.exposure.values) * (1 if trend is None else trend[:, None])
    cross = here.rates * (cross + baseline.collect(sums.through_frailty.values))
    unadjusted = np.where(sums.unadjusted > 0, sums.unadjusted, 1.0)
    if not estimate.clustered:
        return _model_based(estimate, sums, cross, unadjusted)
    directions, _ = estimate.directions(sums.across.T, cross)
    covariance = score_products(estimate.likelihood, _block_scores, directions, *arguments)
    expected, weight = sums.expected, estimate.likelihood.counts.typical_weight
    if estimate.frailty.drifts and estimate.theta[-1] == 0:  # the bias is so many deviations
        plain = _model_based(estimate, sums, cross, unadjusted)
        ratio = covariance.diagonal() / np.maximum(plain.covariance.diagonal(), _HELD * unadjusted)
        shortfall = np.maximum(expected - sums.observed, 0)
        expected = expected - np.minimum(shortfall, (expected - plain.expected) * np.sqrt(ratio))
    return Score(sums.observed, expected, covariance, unadjusted * weight, False, weight)


def _model_based(estimate: Estimate, sums: _Sums, cross: Floats, unadjusted: Floats) -> Score:
    here = estimate.here
    widened = replace(
        here,
        information=np.block([[sums.own, sums.across], [sums.across.T, here.information]]),
        cross=np.hstack([cross, here.cross]),
    )
    information, m, unit = reduced_information(widened), len(unadjusted), np.sqrt(unadjusted)

    def given(rest: Ints) -> Floats:
        across = information[:m, m + rest]
        return (
            information[:m, :m]
            - across @ inverse(information[np.ix_(m + rest, m + rest)]) @ across.T
        )

    covariance, expected = given(here.estimated), sums.expected
    # In small samples the information with theta need not be positive definite at this fit.
    known = len(here.estimated) > len(here.at.coef) and (
        np.linalg.eigvalsh(covariance / unit / unit[:, None])[0] <= -_HELD
    )
    if known:
        covariance = given(np.arange(len(here.at.coef)))
    if estimate.frailty.drifts and estimate.theta[-1] == 0:
        with_drift = given(np.append(here.estimated, len(here.score) - 1))
        shortfall = np.maximum(expected - sums.observed, 0)
        expected = expected - np.minimum(shortfall, _bias_at_no_drift(covariance, with_drift))
    return Score(sums.observed, expected, covariance, unadjusted, bool(known))


def _bias_at_no_drift(held: Floats, estimated: Floats) -> Floats:
    """Return how far Observed falls short, on average, in cohorts whose drift is estimated as 0.

    Those are the half in which chance made the score of drift negative, by sqrt(2 / pi) standard
    deviations on average. Each term's score follows it by their correlation, which the two
    variances give. Small cohorts estimate that poorly, so its square is held to at most a half.
    """
    variance = np.maximum(held.diagonal(), 0)
    return np.sqrt(2 / np.pi * np.clip(variance - estimated.diagonal(), 0, variance / 2))


def expected_at(here: Evaluation, terms: Scored) -> Floats:
    """Return the events that are expected in each term at any point, fitted or not."""
    return here.likelihood.total(_block_sums, *_arguments(here, terms, None)).expected


class _Trend(NamedTuple):
    cumulative: Floats  # (grid, 2) the integrals of the trend and of its square
    at_events: Floats  # (grid, 1)


def _arguments(
    here: Evaluation, terms: Scored, g: Floats | None
) -> tuple[Point, Baseline, Scored, _Trend | None]:
    baseline, trend = here.likelihood.baseline, None
    if g is not None:
        trend = _Trend(
            baseline.spread(here.rates * np.c_[g, g * g]), baseline.at_events(g[:, None])
        )
    return here.point, baseline, terms, trend


class _OnBlock:
    """The terms on a block, with each piece's events seen and expected at frailty 1.

    ``seen`` has the case weights in it, and ``multiplier`` is those times the mean frailty.

    This costs a few operations for each piece that has a term, where columns in the model would
    cost some for every row.
    """

    def __init__(
        self, block: Block, point: Point, baseline: Baseline, terms: Scored, trend: _Trend | None
    ) -> None:
        self.state = block.at(point)
        (row, start, stop, event, self.z), rows = terms(block.rows), block.rows
        stratum = None if rows.stratum is None else rows.stratum[row]
        links = baseline.link(RiskRows(row, start, stop, event, stratum))
        self.points, local = touched(links.point, baseline.n_grid)
        risk = block.risk_at(point, self.state)[row]
        entries = scaled(links.values(point.shapes), risk).reshape(local.shape)
        size = baseline.n_grid if self.points is None else len(self.points)
        self.exposure, self.seen = link_matrix(local, entries, size), event.astype(float)
        if trend is None:
            self.once = self.twice = self.exposure @ at_points(point.cumulative, self.points)
        else:
            self.once, self.twice = (self.exposure @ at_points(trend.cumulative, self.points)).T
            at_events = link_matrix(links.event_point, links.event_value, baseline.n_grid)
            self.seen[event] = (at_events @ trend.at_events)[:, 0]
        self.row, self.owner = row, block.slot_of_rows()[row]
        self.multiplier = self.state.terms.mean[self.owner]
        if rows.count is not None:
            self.seen *= rows.count[row]
        if rows.weight is not None:
            self.seen *= rows.weight[row]
            self.multiplier *= rows.weight[row]

    def by_subject(self, weight: Floats) -> Floats:
        """Add up each subject's terms, with a weight for each piece."""
        edges = np.append(
            0, np.cumsum(np.bincount(self.owner, minlength=len(self.state.terms.mean)))
        )
        return matrix(weight, np.arange(len(weight)), edges, len(weight)) @ self.z


def _block_scores(block: Block, directions: Directions, point: Point, *rest: Any) -> Floats:
    """Return each subject's scores for the terms, less what the fitted parameters take."""
    pieces = _OnBlock(block, point, *rest)
    own = block.of_slots(pieces.by_subject(pieces.seen - pieces.multiplier * pieces.once))
    return own - block.scores(point, directions)


def _block_sums(block: Block, point: Point, *rest: Any) -> _Sums:
    pieces = _OnBlock(block, point, *rest)
    state, z, slopes = pieces.state, pieces.z, pieces.by_subject(pieces.once)
    if point.frailty.drifts and state.terms.mean_slope is None:
        state, totals, _ = block.forward(point, slopes)
    else:
        totals = block.totals_at(point)
    posterior, weighted = state.terms, np.einsum("ij,i->ij", z, pieces.multiplier)
    own = np.dot(weighted.T, np.einsum("ij,i->ij", z, pieces.twice))
    across = inner(each_times(weighted, pieces.once), block.x.take(pieces.row, axis=0))
    unadjusted, moves = own.diagonal(), np.zeros_like(slopes)
    if posterior.variance is not None:
        moves = -block.covariance_times(posterior, slopes)
        own, across = own + np.dot(moves.T, slopes), across + inner(moves, totals)
    if posterior.mean_slope is not None:
        across = np.hstack([across, np.dot(block.weighted(slopes).T, posterior.mean_slope)])
    exposure = OnGrid(pieces.points, pieces.exposure.T @ weighted)
    through = OnGrid(block.points, block.exposure_at(point).transposed @ moves)
    return _Sums(
        pieces.seen @ z, pieces.once @ weighted, unadjusted, own, across[:, 1:], exposure, through
    )
