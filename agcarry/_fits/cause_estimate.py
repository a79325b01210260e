"""The likelihood of an outcome beside the other types of event, and what follows from its maximum.

The outcome's coefficients and strata come first. The estimate takes rows of the outcome alone, so
that it can stand wherever that of a plain model does.
"""

import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from agcarry._arrays.builder import Labels
from agcarry._arrays.causes import OF_OTHERS, OtherWindows, other_rows, placed, with_others
from agcarry._arrays.readers import GivenRows
from agcarry._core.baseline import Baseline
from agcarry._core.block import Block, SubjectEstimates
from agcarry._core.counts import Counts
from agcarry._core.covariates import as_dense, first_column, summaries
from agcarry._core.estimate import Estimate
from agcarry._core.frailty.causes import Causes
from agcarry._core.frailty.parametric import Gamma
from agcarry._core.likelihood import Likelihood
from agcarry._core.linked_rows import Point
from agcarry._core.partitions import Partitions
from agcarry._core.problem import Model, RiskRows
from agcarry._core.solver import maximise
from agcarry._fits.description import Description
from agcarry._typing import Floats, Ints


def copied_columns(model: Description, labels: Labels) -> tuple[int, ...]:
    """List the outcome's columns that the others have too: all that are free of its carryover."""
    own = {*model.carryover.names} if model.carryover else set()
    names = labels.design.names
    return tuple(k for k, name in enumerate(names) if not own & {name, *re.findall(r"\w+", name)})


def _survey(rows: RiskRows, copied: tuple[int, ...]) -> tuple[Counts, Floats]:
    """Count the outcome. Give each column's range, its sum over its part's events, and those."""
    found = []
    for part in (rows, other_rows(rows, copied)):
        events = np.flatnonzero(part.event)
        each = summaries(part.columns, events, part.weights_at(events))
        found.append(np.c_[each, np.full(len(each), part.weighted_events().sum())])
    return Counts.of(rows), np.vstack(found)


def _both(rows: RiskRows, copied: tuple[int, ...], means: Floats, n_strata: int) -> RiskRows:
    return with_others(rows, copied, means, n_strata)[0]


def cause_likelihood(
    blocks: Partitions, core: Model, model: Description, labels: Labels, baseline: Baseline | None
) -> Likelihood:
    """Set up the likelihood of both kinds of event. Its ``counts`` are those of the outcome."""
    copied, windows = copied_columns(model, labels), OtherWindows.like(model.windows)
    sizes, columns = zip(*blocks.gather(_survey, copied), strict=True)
    if not (counts := Counts.total(sizes)).n_events:
        return Likelihood.of(blocks, core)  # which refuses them
    low, high, total, events = np.moveaxis(np.array(columns), 2, 0)
    means = total.sum(axis=0) / np.maximum(events.sum(axis=0), 1e-300)
    means = np.clip(means, low.min(axis=0), high.max(axis=0))
    added = (*(core.names[k] + OF_OTHERS for k in copied), *(windows.names if windows else ()))
    both = replace(
        core, names=core.names + added, baselines=core.baselines * 2, n_reported=len(core.names)
    )
    blocks = blocks.into(_both, copied, means, len(core.baselines))
    return replace(Likelihood.of(blocks, both, baseline), counts=counts)


def _of_outcome(block: Block, point: Point) -> SubjectEstimates:
    cells = block.n_slots // 2
    mean = block.at(point).terms.mean[::2] / np.repeat(cells, cells)
    sums = block.n_events[::2], first_column(block.totals_at(point))[::2], mean
    return SubjectEstimates(block.labels, *map(partial(_by_subject, cells), sums))


def _outcome_rows(block: Block, model: Model) -> RiskRows:
    own = np.flatnonzero(block.rows.strata() < model.n_strata)
    columns = as_dense(block.x.take(own, axis=0))[:, 1 : 1 + model.n_own]
    return replace(block.rows.take(own), columns=tuple(columns.T), slot=None)


def _by_subject(cells: Ints, by_cell: Floats) -> Floats:
    return np.bincount(np.repeat(np.arange(len(cells)), cells), by_cell).astype(float)


@dataclass(frozen=True)
class CauseEstimate(Estimate):
    copied: tuple[int, ...] = ()

    @property
    def frailty(self) -> Causes:
        frailty = self.likelihood.model.frailty
        assert isinstance(frailty, Causes)
        return frailty

    @property
    def frailty_correlation(self) -> tuple[float, float]:
        """The correlation and its error, which is missing on a bound."""
        value, p = self.frailty.correlation(self.theta), len(self.coef)
        if not self.frailty.interior(self.theta)[0]:
            return value, np.nan
        slope = np.nan_to_num(self.frailty_slopes(self.frailty.correlation))
        variance = slope @ self._parameter_covariance[p:, p:] @ slope
        return value, float(np.sqrt(variance)) if variance > 0 else np.nan

    def subjects(self) -> SubjectEstimates:
        parts = self.likelihood.blocks.gather(_of_outcome, self.here.point)
        return SubjectEstimates(*map(np.concatenate, zip(*parts, strict=True)))

    def reported(self, rows: RiskRows) -> np.ndarray:
        return rows.strata() < self.likelihood.model.n_strata

    def counts_of(self, rows: RiskRows) -> Counts:
        return Counts.of(replace(rows, columns=(), facts=None).take(self.reported(rows)))

    def _relative(self, rows: RiskRows) -> tuple[Floats, Floats]:
        if len(rows.columns) < len(self.coef):
            zeros = (np.zeros(len(rows.stop)),) * self.likelihood.model.n_own
            rows = placed(replace(rows, columns=rows.columns or zeros), 0, self._means, 0)
        return super()._relative(rows)

    @property
    def _means(self) -> Floats:
        return self.likelihood.centre

    def alone(self) -> Estimate:
        """Fit a gamma frailty to the outcome alone, which is right if there is none to share."""
        likelihood, model = self.likelihood, self.likelihood.model
        names, forms = model.names[: model.n_own], model.baselines[: model.n_strata]
        plain = Model(names, Gamma(), forms, model.ties, model.tolerance)
        rows = likelihood.blocks.map(_outcome_rows, model)
        return Estimate(maximise(Likelihood.of(rows, plain), check=False), self.robust)

    def of_others(self, rows: RiskRows) -> tuple[Floats, Floats]:
        """Return the other events on the outcome's rows, and those expected at frailty 1."""
        rows = other_rows(rows, self.copied)
        quiet = replace(rows, event=np.zeros_like(rows.event), count=None)
        quiet = placed(quiet, 1, self._means, self.likelihood.model.n_strata)
        expected = self.expected(quiet)
        return rows.n_events() * (expected > 0), expected

    def with_others(self, given: GivenRows) -> GivenRows:
        """Add the others' rows to the fitted data, for a check of the outcome."""
        n_strata = self.likelihood.model.n_strata
        rows, source = with_others(given.rows, self.copied, self._means, n_strata)
        own = self.reported(rows)
        return replace(
            given,
            rows=rows,
            position=given.position[source],
            returned=np.where(own, given.returned[source], -np.inf),
            prior=given.events_before()[source],
            part=own,
        )
