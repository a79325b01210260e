"""What follows from a maximum, in the data's own units.

The design effects serve the working likelihood ratio test of Rao and Scott (1984), as set out in
the documentation of R's survey package.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
from scipy import sparse

from agcarry._core.baseline import Forms
from agcarry._core.block import Block, Directions, SubjectEstimates
from agcarry._core.counts import Counts
from agcarry._core.frailty.base import Frailty
from agcarry._core.grid import link_matrix
from agcarry._core.information import column_batches, reduced_information, solve_baseline
from agcarry._core.likelihood import Evaluation, Likelihood
from agcarry._core.linear import inverse
from agcarry._core.linked_rows import Units
from agcarry._core.maximum import Maximum
from agcarry._core.parametric_baseline import PiecewiseBaseline, PowerLawBaseline
from agcarry._core.partitions import InProcess, one_blas_thread
from agcarry._core.problem import RiskRows
from agcarry._core.sandwich import score_products
from agcarry._core.solver import Solution
from agcarry._stored import Record
from agcarry._typing import Floats, Ints

# A robust variance this far below the model's is round-off: one unit holds all the information,
# and its score is 0 at the maximum.
_COLLAPSED = 1e-10
_OF_THE_DATA = ("model", "centre", "scale", "counts", "offset_centre")


def _ratios(covariance: Floats, model_based: Floats) -> Floats:
    if not np.isfinite(covariance).all():
        return np.full(len(covariance), np.nan)
    return np.maximum(np.linalg.eigvals(inverse(model_based) @ covariance).real, 0)


@dataclass(frozen=True)
class Estimate(Record):
    """Estimates and their exact variances; ``robust`` asks for those of the sandwich."""

    solution: Solution
    robust: bool = False

    def _fields(self) -> dict[str, Any]:
        """A pickle holds the model, the maximum and the rows with their standardised covariates."""
        fields, likelihood = super()._fields(), self.likelihood
        fields["maximum"] = Maximum.of(fields.pop("solution"))
        fields["rows"] = list(likelihood.blocks.gather(attrgetter("rows", "x")))
        fields["exact_sums"] = not likelihood.baseline.subtracts
        return fields | {name: getattr(likelihood, name) for name in _OF_THE_DATA}

    @classmethod
    def _restored(cls, fields: dict[str, Any]) -> Any:
        data, model = fields.pop("rows"), fields["model"]
        forms = Forms.of(model)
        baseline = forms.baseline([forms.tally(rows) for rows, _ in data])
        baseline = baseline.guarded() if fields.pop("exact_sums") else baseline
        blocks = InProcess([Block(rows, x, baseline, model.frailty.has_slots) for rows, x in data])
        rest = {name: fields.pop(name) for name in _OF_THE_DATA}
        solution = fields.pop("maximum").solution(
            Likelihood(baseline=baseline, blocks=blocks, **rest)
        )
        return super()._restored(fields | {"solution": solution})

    @property
    def here(self) -> Evaluation:
        return self.solution.evaluation

    @property
    def likelihood(self) -> Likelihood:
        return self.here.likelihood

    @property
    def frailty(self) -> Frailty:
        return self.likelihood.model.frailty

    @property
    def clustered(self) -> bool:
        """Whether the variances are the sandwich's, which is 0 if there is only one unit."""
        return self.robust and self.likelihood.counts.n_units > 1

    @property
    def sampled(self) -> bool:
        """Whether the likelihood is only a working one, whose ratios are not chi-square."""
        return self.clustered and (self.likelihood.counts.need_sandwich or self.frailty.shared)

    @property
    def theta(self) -> Floats:
        return self.here.at.theta

    @property
    def coef(self) -> Floats:
        return self.here.at.coef / self.likelihood.scale

    @property
    def log_likelihood(self) -> float:
        return self.here.value + self.frailty.penalty(self.theta)[0]

    @cached_property
    @one_blas_thread
    def inverse_information(self) -> Floats:
        """The model-based covariance of the standardised coefficients and theta."""
        information = reduced_information(self.here)
        estimated, covariance = np.ix_(*[self.here.estimated] * 2), np.zeros_like(information)
        covariance[estimated] = inverse(information[estimated])
        return covariance

    @cached_property
    def _parameter_covariance(self) -> Floats:
        """The covariance of the standardised coefficients and theta, of the kind asked for."""
        size = len(self.inverse_information)
        if not (self.clustered and size):
            return self.inverse_information
        return self.covariance_of(np.eye(size), np.zeros((len(self.here.rates), size)))

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the coefficients; missing for an infinite one."""
        p, scale = len(self.coef), self.likelihood.scale
        covariance = self._parameter_covariance[:p, :p] / scale / scale[:, None]
        covariance[self.solution.infinite] = covariance[:, self.solution.infinite] = np.nan
        return covariance

    def design_effects(self, chosen: Ints) -> Floats:
        """Return the eigenvalues of the covariance of some parameters over the model-based one.

        Positions count the coefficients and then theta. A likelihood ratio of those parameters is
        a sum of chi-squares with these weights.
        """
        where = np.ix_(chosen, chosen)
        return _ratios(self._parameter_covariance[where], self.inverse_information[where])

    def baseline_design_effects(self, on_baseline: Floats) -> Floats:
        """Return the same for combinations of the baseline's parameters."""
        on_coef = np.zeros((len(self.coef), on_baseline.shape[1]))
        _, model_based = self.directions(on_coef, on_baseline)
        return _ratios(self.covariance_of(on_coef, on_baseline), model_based)

    @property
    def reported_coef(self) -> Floats:
        """The coefficients, with infinity for one that was merely large when the solver stopped."""
        return np.where(self.solution.infinite, np.copysign(np.inf, self.coef), self.coef)

    @property
    def aic(self) -> float:
        return 2 * (self.n_parameters - self.log_likelihood)

    @property
    def frailty_variance(self) -> float:
        return self.frailty.variance(self.theta)

    @property
    def frailty_variance_se(self) -> float:
        if not self.frailty_variance > 0:
            return np.nan
        slope, p = self.frailty_slopes(self.frailty.variance), len(self.coef)
        return float(np.sqrt(slope @ self._parameter_covariance[p:, p:] @ slope))

    @property
    def frailty_correlation(self) -> tuple[float, float] | None:
        """With that of the types that an outcome leaves out, and its error; or None."""
        return None

    @property
    def drift_time_scale(self) -> float:
        return self.frailty.mean_spell(self.theta)

    def data_shares(self) -> Floats:
        """Give, for each penalised parameter, the share of its information that the data supply."""
        p, penalty = len(self.coef), self.frailty.penalty(self.theta)[2]
        root = np.sqrt(np.diagonal(penalty + np.zeros((self.frailty.size,) * 2)))
        scaled = (self.inverse_information[p:, p:] * root * root[:, None])[root > 0][:, root > 0]
        return np.clip(1 - np.linalg.eigvalsh(scaled), 0, 1)

    def frailty_slopes(self, function: Callable[[Floats], Any]) -> Floats:
        """Differentiate a function of theta numerically, in each parameter off its bounds."""
        return self.frailty.slopes(function, self.theta)

    @cached_property
    @one_blas_thread
    def solved_cross(self) -> Floats:
        """How the baseline falls as each coefficient, and each of theta, rises."""
        return solve_baseline(self.here, self.here.cross, 1e-9)[0]

    @one_blas_thread
    def _solved(self, on_coef: Floats, on_baseline: Floats) -> tuple[Floats, Floats, Floats]:
        """Solve with the baseline's block and then the rest. Also return the model's covariance."""
        solved, _ = solve_baseline(self.here, on_baseline, 1e-9)
        missing = len(self.inverse_information) - len(on_coef)
        left = np.pad(on_coef, ((0, missing), (0, 0))) - self.here.cross.T @ solved
        top = self.inverse_information @ left
        return top, solved, on_baseline.T @ solved + left.T @ top

    def directions(self, on_coef: Floats, on_baseline: Floats) -> tuple[Directions, Floats]:
        """Multiply gradients by the inverse information, and give their model-based covariance.

        ``on_coef`` may leave out the lines for theta.
        """
        top, solved, model_based = self._solved(on_coef, on_baseline)
        baseline, p, solved = (
            self.likelihood.baseline,
            len(self.coef),
            solved - self.solved_cross @ top,
        )
        changes = baseline.spread(self.here.rates * solved), baseline.at_events(solved)
        return Directions(top[:p], top[p:], *changes), model_based

    @one_blas_thread
    def covariance_of(self, on_coef: Floats, on_baseline: Floats) -> Floats:
        """Return the covariance of functions whose gradients are the columns."""
        if not self.clustered:
            return self._solved(on_coef, on_baseline)[2]
        directions, model_based = self.directions(on_coef, on_baseline)
        covariance = score_products(self.likelihood, Block.scores, self.here.point, directions)
        floor = _COLLAPSED * self.likelihood.counts.least_weight * model_based.diagonal()
        collapsed = covariance.diagonal() < floor
        covariance[collapsed] = covariance[:, collapsed] = np.nan
        return covariance

    def subjects(self) -> SubjectEstimates:
        return self.here.subjects()

    def reported(self, rows: RiskRows) -> np.ndarray:
        """Flag those of the fitted rows that are what the estimate is about."""
        return np.ones(len(rows.stop), dtype=bool) if rows.eventless is None else ~rows.eventless

    def counts_of(self, rows: RiskRows) -> Counts:
        """Count other rows as the fitted ones were counted."""
        return Counts.of(rows)

    def units(self) -> Units:
        """Return the weights and the clusters of the same subjects."""
        parts = zip(*self.likelihood.blocks.gather(Block.units), strict=True)
        return Units(*(None if each[0] is None else np.concatenate(each) for each in parts))

    def _exposure(self, rows: RiskRows) -> sparse.csr_array:
        baseline = self.likelihood.baseline
        links = baseline.link(rows)
        return link_matrix(links.point, links.values(self.here.point.shapes), baseline.n_grid)

    def _relative(self, rows: RiskRows) -> tuple[Floats, Floats]:
        """Return the standardised covariates (all 0 before that, if none) and each row's risk."""
        likelihood = self.likelihood
        x = np.array(rows.columns, dtype=float).T if rows.columns else np.zeros((1, len(self.coef)))
        x = (x - likelihood.centre) / likelihood.scale
        offset = (0.0 if rows.offset is None else rows.offset) - likelihood.offset_centre
        with np.errstate(over="ignore"):
            return x, np.exp(x @ self.here.at.coef + offset)

    def expected(self, rows: RiskRows) -> Floats:
        """Return exp(x'b) times the baseline's hazard increment in each row, at frailty 1.

        Rows without columns or an offset are taken at 0, and weights play no part. Mark events
        only on the fitted rows, where Efron's rule gives the tied ones less.
        """
        increment = self._exposure(rows) @ self.here.point.cumulative
        with np.errstate(invalid="ignore"):
            return np.where(increment <= 0, 0.0, increment * self._relative(rows)[1])

    def log_expected_covariance(self, rows: RiskRows) -> Floats:
        """Return the covariance of the logs of ``expected``; missing where that is 0."""
        exposure = self._exposure(rows)
        increment = exposure @ self.here.point.cumulative
        increment[increment <= 0] = np.nan
        on_baseline = self.here.rates * self.likelihood.baseline.collect(exposure.T.toarray())
        on_coef = self._relative(rows)[0].T * np.nan_to_num(increment)
        return self.covariance_of(on_coef, on_baseline) / increment / increment[:, None]

    def log_expected_se(self, rows: RiskRows) -> Floats:
        """Return only the standard errors, in bounded memory."""
        likelihood = self.likelihood
        length = max(likelihood.baseline.n_grid, likelihood.counts.n_clusters or 0, 1 << 16)
        batches = column_batches(len(rows.stop), length)
        variances = [self.log_expected_covariance(rows.take(b)).diagonal() for b in batches]
        return np.sqrt(np.maximum(np.concatenate([np.empty(0), *variances]), 0))

    def shapes(self) -> tuple[Ints, Floats, Floats]:
        """Return the strata with a fitted power law, their shapes and the shapes' covariance."""
        baseline = self.likelihood.baseline
        for k, part in enumerate(baseline.parts):
            if isinstance(part, PowerLawBaseline) and len(part.active):
                where = np.arange(len(baseline.events))[baseline.parameters[k]][1::2]
                on_baseline = np.zeros((len(baseline.events), len(where)))
                on_baseline[where, np.arange(len(where))] = 1
                on_coef = np.zeros((len(self.coef), len(where)))
                strata = baseline.forms.strata[k][part.active]
                return (
                    strata,
                    self.here.at.baseline[where],
                    self.covariance_of(on_coef, on_baseline),
                )
        return np.empty(0, dtype=np.intp), np.empty(0), np.empty((0, 0))

    def pieces(self) -> list[tuple[int, float, float, float]]:
        """List the constant pieces with time at risk: stratum, start, stop and that time."""
        baseline, found = self.likelihood.baseline, []
        for k, part in enumerate(baseline.parts):
            if isinstance(part, PiecewiseBaseline):
                on_grid = self.likelihood.exposure[baseline.grid[k], None]
                exposure = part.by_piece(on_grid).reshape(part.tally.shape)
                edges = np.r_[-np.inf, part.cuts, np.inf]
                found += [
                    (int(baseline.forms.strata[k][s]), edges[j], edges[j + 1], float(time))
                    for (s, j), time in np.ndenumerate(exposure)
                    if time > 0
                ]
        return sorted(found)

    @property
    def n_baseline_parameters(self) -> int:
        """As in the partial likelihood, a free baseline's jumps are left out."""
        baseline, forms = self.likelihood.baseline, self.likelihood.model.baselines
        shapes = [len(p.active) for p in baseline.parts if isinstance(p, PowerLawBaseline)]
        in_baseline = len(self.pieces()) + forms.count("power_law") + sum(shapes)
        if self.frailty.conditional:  # each stratum's level cancels
            in_baseline -= len(forms) - forms.count("semiparametric")
        return in_baseline

    @property
    def n_parameters(self) -> float:
        """The count for AIC, in which a penalised parameter counts by its share from the data."""
        count = len(self.coef) + self.frailty.size + self.n_baseline_parameters
        penalised = np.any(self.frailty.penalty(self.theta)[2])
        return count - float((1 - self.data_shares()).sum()) if penalised else count
