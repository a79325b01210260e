"""The one likelihood, summed over blocks of subjects.

    l = sum over events w (x'b + log rate(t)) + sum over subjects w f(n, R; theta)
    R = sum over the subject's rows of exp(x'b) * (the baseline's hazard increment in the row)

w is the case weight, and x'b includes any offset. Inside the core the covariates and the offset are
centred at their weighted mean over events, and the covariates are divided by their range.

With a gamma frailty this is (3.5) of Çiğşar and Lawless (2012); Balan and Putter's vignette for
R's frailtyEM gives it for a general frailty and a free baseline. The (start, stop] rows are those
of Andersen and Gill (1982), as set out in the documentation of R's survival package.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from agcarry._core.baseline import Baseline, Forms
from agcarry._core.block import Block, SubjectEstimates
from agcarry._core.compiling import usable
from agcarry._core.counts import Counts
from agcarry._core.covariates import standardised, summaries
from agcarry._core.frailty.base import Extremes
from agcarry._core.grid import OnGrid
from agcarry._core.linear import Tridiagonal, inverse
from agcarry._core.linked_rows import Point
from agcarry._core.partitions import Partitions, one_blas_thread
from agcarry._core.problem import Model, RiskRows
from agcarry._errors import DataError, naming
from agcarry._format_1 import retired
from agcarry._typing import Floats, Ints

# Up to this many baseline parameters, their information is formed and inverted outright.
_FEW = 12
# Fixed effects absorb the baseline's scale. This share of the curvature pins it.
_RIDGE = 1e-9
# On the log scale: weights and offsets that span more than the first need sums without subtraction
# from the start, and no true offset spans the second.
_WIDE, _ABSURD = 14.0, 50.0
# Fewer rows are fitted in far less time than it takes to load the compiled loops.
COMPILED_ROWS = 150_000
# From this many rows a drifting fit keeps its covariates in single precision, to save a fifth of
# its memory. That moves a coefficient by far less than the rule for stopping such a fit allows.
SINGLE_FROM = 10_000_000
CANCELLATION = 1e8  # beyond this, running sums keep fewer than eight digits
# A ridge keeps the coefficients that are not reported finite, however few their events. It is a
# normal prior with a deviation of about 30 over a covariate's whole range.
_NUISANCE_RIDGE = 1e-3
_SHORT_GRID = 1500  # up to this many points, a matrix over the grid is small beside a block

T = TypeVar("T")
__getattr__ = retired(__name__)


@dataclass(frozen=True)
class Parameters:
    coef: Floats  # of the standardised covariates
    theta: Floats  # of the frailty
    baseline: Floats


def _survey(rows: RiskRows, forms: Forms | None) -> tuple[Counts, Floats, list[Any]]:
    """Count a block, and give the range and sum over events of each covariate and the offset."""
    events = np.flatnonzero(rows.event)
    columns = summaries(rows.columns, events, weights := rows.weights_at(events))
    last = np.zeros((1, 3)) if rows.offset is None else summaries([rows.offset], events, weights)
    return Counts.of(rows), np.vstack([columns, last]), forms.tally(rows) if forms else []


def _log_span(of_offset: float, counts: Counts) -> float:
    if of_offset > _ABSURD:
        raise DataError(
            f"The offset spans {of_offset:.4g}, so it makes some rates exp({of_offset:.4g}) times "
            "others. An offset is added to the log rate: write offset(log(x)) for a rate that is "
            "proportional to x."
        )
    return of_offset + (np.log(counts.weights.most / counts.weights.least) if counts.weights else 0)


def _block(rows: RiskRows, centre: Floats, scale: Floats, dtype: Any, *links: Any) -> Block:
    x = standardised(rows.columns, len(rows.stop), centre, scale, dtype)
    return Block(rows.times(), x, *links)


@dataclass(frozen=True)
class Likelihood:
    model: Model
    baseline: Baseline
    blocks: Partitions
    centre: Floats
    scale: Floats  # the range, or 1 for a constant column
    counts: Counts
    offset_centre: float = 0.0

    def __post_init__(self) -> None:
        varying = self.counts.weights and self.counts.weights.vary
        if self.counts.cases_only:
            vars(self)["model"] = replace(self.model, frailty=self.model.frailty.for_cases())
            if varying:
                raise DataError(
                    naming("With {cases_only=True} a weight belongs to the whole subject, and ")
                    + "these change with time. Give each subject one weight."
                )
        if self.model.frailty.shared and varying:
            raise DataError(
                "With a frailty a weight belongs to the whole subject, and these change with time. "
                + naming("Give each subject one weight, or use {frailty=None}.")
            )

    @classmethod
    @one_blas_thread
    def of(cls, rows: Partitions, model: Model, baseline: Baseline | None = None) -> "Likelihood":
        """Set up the likelihood of blocks of RiskRows, and use those up.

        A likelihood with the same events may lend its baseline.
        """
        forms = Forms.of(model) if baseline is None else None
        sizes, columns, tallies = zip(*rows.gather(_survey, forms), strict=True)
        counts = Counts.total(sizes)
        if not counts.n_events:
            raise DataError(
                "There are no events in the time at risk, so there is nothing to fit. "
                "Check the event column and the follow-up."
            )
        low, high, total = np.moveaxis(np.array(columns), 2, 0)
        low, high = low.min(axis=0), high.max(axis=0)
        middle = np.clip(total.sum(axis=0) / counts.weighted_events, low, high)
        centre, scale = middle[:-1], np.where(high > low, high - low, 1.0)[:-1]
        baseline = forms.baseline(tallies) if forms else baseline
        assert baseline is not None
        if _log_span(high[-1] - low[-1], counts) > _WIDE:
            baseline = baseline.guarded()
        dtype = np.float32 if model.frailty.drifts and counts.n_rows >= SINGLE_FROM else float
        return cls(
            model,
            baseline,
            rows.into(_block, centre, scale, dtype, baseline, model.frailty.has_slots),
            centre,
            scale,
            counts,
            float(middle[-1]),
        )

    def with_model(self, **changes: Any) -> "Likelihood":
        """Return the likelihood of the same rows under another frailty or other baselines."""
        changed = replace(self, model=replace(self.model, **changes))
        if "baselines" not in changes:
            same_slots = changed.model.frailty.has_slots == self.model.frailty.has_slots
            return changed if same_slots else changed.relinked(self.baseline)
        forms = Forms.of(changed.model)
        tallies = self.blocks.gather(lambda block: forms.tally(block.rows))
        return changed.relinked(forms.baseline(list(tallies)))

    def relinked(self, baseline: Baseline) -> "Likelihood":
        return replace(
            self,
            baseline=baseline,
            blocks=self.blocks.map(Block.relinked, baseline, self.model.frailty.has_slots),
        )

    def total(self, function: Callable[..., T], *args: Any) -> T:
        """Add up, in a fixed order, the blocks' arrays, sums on the grid, or tuples of those."""
        total: Any = None
        for part in self.blocks.gather(function, *args):
            total = self._added(total, part)
        return total

    def _added(self, total: Any, part: Any) -> Any:
        if isinstance(part, tuple):
            return type(part)(*map(self._added, total or [None] * len(part), part))
        if not isinstance(part, OnGrid):
            return part if total is None else total + part
        total = total or OnGrid(None, np.zeros((self.baseline.n_grid, *part.values.shape[1:])))
        part.add_to(total.values)
        return total

    @cached_property
    def exposure(self) -> Floats:
        """The rows' exposure on the grid, without their weights and offsets."""
        return self.total(Block.exposure, self.baseline.shapes(None)).values

    def start(self) -> Parameters:
        """Return the maximum without covariates or frailty (for a power law, at shape 1)."""
        theta, shapes = self.model.frailty.with_variance(0.0), self.baseline.shapes(None)
        exposure = self.total(Block.exposure, shapes, self.offset_centre).values
        return Parameters(np.zeros(len(self.centre)), theta, self.baseline.start(exposure))

    def point(self, at: Parameters) -> Point:
        frailty = self.model.frailty
        return Point(
            token=os.urandom(12),
            frailty=frailty,
            coef=np.concatenate([[-self.offset_centre], at.coef]),
            theta=at.theta,
            cumulative=self.baseline.cumulative(at.baseline),
            shapes=self.baseline.shapes(at.baseline),
            compiled=usable() and (frailty.compiled or self.counts.n_rows >= COMPILED_ROWS),
        )

    @one_blas_thread
    @np.errstate(all="ignore")
    def evaluate(self, at: Parameters) -> "Evaluation":
        baseline, frailty, p = self.baseline, self.model.frailty, len(at.coef)
        sums = self.total(Block.evaluate, point := self.point(at))
        penalty, gradient, hessian = frailty.penalty(at.theta)
        sums.score[p:] -= gradient
        sums.information[p:, p:] += hessian
        hidden, ridge = np.arange(self.model.n_own, p), _NUISANCE_RIDGE * self.counts.mean_weight
        sums.score[hidden] -= ridge * at.coef[hidden]
        sums.information[hidden, hidden] += ridge
        penalty += ridge * float(at.coef[hidden] @ at.coef[hidden]) / 2
        rates = baseline.rates(at.baseline)[:, None]
        exposure = baseline.collect(sums.exposure.values)
        expected, end = rates[:, 0] * exposure[:, 0], 1 + len(sums.score)
        np.multiply(rates, exposure[:, 1:], out=exposure[:, 1:])
        # The centred covariates and offset add up to 0 over the events, so x'b adds nothing there.
        return Evaluation(
            likelihood=self,
            at=at,
            point=point,
            value=float(sums.value + baseline.events @ at.baseline + baseline.offset - penalty),
            score=sums.score,
            baseline_score=baseline.events - expected,
            information=(sums.information + sums.information.T) / 2,
            cross=exposure[:, 1:end],
            curvature=baseline.curvature(at.baseline, sums.exposure.values[:, 0], expected),
            rates=rates,
            cancellation=float(np.sqrt(sums.squared_weights) * rates.sum()),
            through_level=exposure[:, end:] / np.sqrt(sums.level) if sums.level > 0 else None,
        )


@dataclass(frozen=True)
class Evaluation:
    """The log likelihood less any penalty, its gradient and its information at one point.

    There are p coefficients, followed by q parameters of the frailty, and K of the baseline. The
    K by K block is never formed unless K is small.
    """

    likelihood: Likelihood
    at: Parameters
    point: Point
    value: float
    score: Floats  # (p + q,)
    baseline_score: Floats  # (K,)
    information: Floats  # (p + q, p + q)
    cross: Floats  # (K, p + q) the cross-information with the baseline
    curvature: Tridiagonal  # the K by K block if the subjects' frailties were known
    rates: Floats  # (K, 1)
    cancellation: float  # the factor by which running sums can magnify round-off
    through_level: Floats | None  # (K, 1) see ``precondition``
    bending: Any = 0.0  # what ``bent`` added

    def guarded(self) -> "Evaluation":
        """Return the same point, with sums that never subtract if running sums have gone bad."""
        baseline = self.likelihood.baseline
        if self.cancellation > CANCELLATION and baseline.subtracts:
            return self.likelihood.relinked(baseline.guarded()).evaluate(self.at)
        return self

    def bent(self, bending: Any) -> "Evaluation":
        """Take theta's information along the solver's bent steps.

        The two agree at an exact maximum. A hair's breadth from it, only this one stays positive.
        """
        information, p = self.information.copy(), len(self.at.coef)
        information[p:, p:] += bending
        return replace(self, information=information, bending=bending)

    @cached_property
    def coupled(self) -> bool:
        """Whether frailties, or conditioning, tie the baseline's parameters to each other."""
        return self.likelihood.counts.cases_only or self.point.frailty.variance(self.at.theta) != 0

    @property
    def estimated(self) -> Ints:
        """The positions of the coefficients, and of the frailty's parameters off their bounds."""
        interior = self.point.frailty.interior(self.at.theta)
        return np.flatnonzero(np.concatenate([np.ones(len(self.at.coef), dtype=bool), interior]))

    @property
    def direct(self) -> bool:
        """Whether ``precondition`` is the exact inverse of ``baseline_times``."""
        return not self.coupled or len(self.rates) <= _FEW

    def subjects(self) -> SubjectEstimates:
        parts = self.likelihood.blocks.gather(Block.subjects, self.point)
        return SubjectEstimates(*map(np.concatenate, zip(*parts, strict=True)))

    def extremes(self) -> Extremes:
        return Extremes.joined(self.likelihood.blocks.gather(Block.extremes, self.point))

    def baseline_times(self, columns: Floats) -> Floats:
        """Multiply by the baseline's block of the information, in one pass over the rows."""
        product = self.curvature.times(columns)
        if not self.coupled:
            return product
        if self.point.frailty.conditional:
            product *= 1 + _RIDGE
        baseline = self.likelihood.baseline
        changes = baseline.spread(self.rates * columns)
        if self._worth_forming(columns.shape[1]):
            by_grid = self._coupling @ changes
        else:
            by_grid = self.likelihood.total(Block.couple, self.point, changes).values
        product -= self.rates * baseline.collect(by_grid)
        return product

    def _worth_forming(self, n_columns: int) -> bool:
        """A subject's share of the matrix costs the square of their rows, but is made only once."""
        counts, size = self.likelihood.counts, self.likelihood.baseline.n_grid
        enough = n_columns / 2 > 15 + counts.n_rows / counts.n_subjects
        return enough and size <= _SHORT_GRID and size**2 < counts.n_rows * n_columns

    @cached_property
    def _coupling(self) -> Floats:
        half = self.likelihood.total(Block.coupling, self.point)
        return half + half.T

    def precondition(self, columns: Floats) -> Floats:
        """Multiply by a matrix near the inverse of the baseline's block.

        Frailties take information from the baseline, mostly from its level. The evaluation gives
        their effect along that one direction, which the Sherman-Morrison formula allows for.
        """
        if self.coupled and self.direct:
            return self._inverse @ columns
        solved = self.curvature.solve(columns)
        if (level := self._level) is not None:
            solved += (np.dot(columns.T, level) * level.T).T
        return solved

    @cached_property
    def _level(self) -> Floats | None:
        if self.direct or self.through_level is None:
            return None
        solved = self.curvature.solve(self.through_level)
        left = 1 - float(self.through_level[:, 0] @ solved[:, 0])
        # Fixed effects leave the level no information at all.
        return solved / np.sqrt(left) if left > 1e-6 else None

    @cached_property
    def _inverse(self) -> Floats:
        return inverse(self.baseline_times(np.eye(len(self.rates))))
