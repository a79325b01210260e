"""What follows from a maximum, in the data's own units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from agcarry._core.block import Block
from agcarry._core.information import column_batches, reduced_information, solve_baseline
from agcarry._core.likelihood import Likelihood
from agcarry._core.linear import inverse
from agcarry._core.parametric_baseline import PiecewiseBaseline, PowerLawBaseline
from agcarry._core.partitions import one_blas_thread
from agcarry._core.problem import RiskRows
from agcarry._core.solver import Maximum
from agcarry._typing import Floats, Ints


@dataclass(frozen=True)
class SubjectEstimates:
    """One entry for each subject in the fit."""

    subject: Ints  # as in RiskRows
    events: Floats
    expected: Floats  # at frailty 1
    frailty: Floats  # its mean, given the subject's history
    variance: Floats  # and its variance


class Estimate:
    """Estimates and their exact variances; ``robust`` clusters them by subject."""

    def __init__(self, maximum: Maximum, *, robust: bool = False) -> None:
        self.maximum = maximum
        self.robust = robust
        self._here = maximum.evaluation
        self.likelihood: Likelihood = self._here.likelihood
        self.coef: Floats = self._here.at.coef / self.likelihood.scale
        self.phi: float = float(self._here.at.phi)
        self.log_likelihood: float = self._here.value

    @cached_property
    @one_blas_thread
    def _inverse(self) -> Floats:
        """The model-based covariance of the standardised coefficients and phi."""
        information = reduced_information(self._here)
        size = len(self.coef) + (self.phi > 0)  # at its boundary phi is not a free parameter
        covariance = np.zeros_like(information)
        covariance[:size, :size] = inverse(information[:size, :size])
        return covariance

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the coefficients; missing for an infinite one."""
        p, scale = len(self.coef), self.likelihood.scale
        covariance = self._inverse[:p, :p]
        if self.robust and p:
            covariance = self._covariance(np.eye(p + 1, p), np.zeros((len(self._here.rates), p)))
        covariance = covariance / scale / scale[:, None]
        covariance[self.maximum.infinite] = covariance[:, self.maximum.infinite] = np.nan
        return covariance

    @property
    def reported_coef(self) -> Floats:
        """The coefficients, with infinity for one that was merely large when the solver stopped."""
        return np.where(self.maximum.infinite, np.copysign(np.inf, self.coef), self.coef)

    @property
    def aic(self) -> float:
        return 2 * (self.n_parameters - self.log_likelihood)

    @property
    def phi_se(self) -> float:
        return float(np.sqrt(self._inverse[-1, -1])) if self.phi > 0 else np.nan

    @one_blas_thread
    def _covariance(self, on_coef: Floats, on_baseline: Floats) -> Floats:
        """Return the covariance of functions whose gradients are the columns."""
        here, baseline = self._here, self.likelihood.baseline
        solved, _ = solve_baseline(here, on_baseline, 1e-9)
        left = on_coef - here.border.T @ solved
        coef = self._inverse @ left
        if not self.robust:
            return on_baseline.T @ solved + left.T @ coef
        solved -= here.precondition(here.border @ coef)
        changes = coef[:-1], baseline.spread(here.rates * solved), baseline.at_events(solved)
        products = self.likelihood.blocks.gather(Block.score_products, here.point, *changes)
        return sum(products, np.zeros((coef.shape[1],) * 2))

    def subjects(self) -> SubjectEstimates:
        parts = [
            (
                label,
                n,
                r,
                terms.mean,
                np.zeros_like(r) if terms.variance is None else terms.variance,
            )
            for label, n, r, terms in self.likelihood.blocks.gather(
                Block.subjects, self._here.point
            )
        ]
        return SubjectEstimates(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def _pull(self, rows: RiskRows) -> sparse.csr_array:
        links = self.likelihood.baseline.link(rows)
        knot = links.knot
        value = np.broadcast_to(links.values(self._here.point.shapes), knot.shape)
        edges = knot.shape[1] * np.arange(len(knot) + 1)
        shape = (len(knot), self.likelihood.baseline.n_knots)
        return sparse.csr_array((value.ravel(), knot.ravel(), edges), shape=shape)

    def _relative(self, rows: RiskRows) -> tuple[Floats, Floats]:
        """Return the standardised covariates (all 0 before that, if none) and exp(x'b)."""
        likelihood = self.likelihood
        x = np.array(rows.columns, dtype=float).T if rows.columns else np.zeros((1, len(self.coef)))
        x = (x - likelihood.centre) / likelihood.scale
        with np.errstate(over="ignore"):
            return x, np.exp(x @ self._here.at.coef)

    def expected(self, rows: RiskRows) -> Floats:
        """Return exp(x'b) times the baseline's mass in each row, at frailty 1.

        Rows without columns are taken at covariates 0. Mark events only on the fitted rows,
        where Efron's rule gives the tied ones less.
        """
        mass = self._pull(rows) @ self._here.point.levels
        with np.errstate(invalid="ignore"):
            return np.where(mass <= 0, 0.0, mass * self._relative(rows)[1])

    def log_expected_covariance(self, rows: RiskRows) -> Floats:
        """Return the covariance of the logs of ``expected``; missing where that is 0."""
        pull = self._pull(rows)
        mass = pull @ self._here.point.levels
        mass[mass <= 0] = np.nan
        on_baseline = self._here.rates * self.likelihood.baseline.collect(pull.T.toarray())
        on_coef = np.zeros((len(self.coef) + 1, len(mass)))
        on_coef[:-1] = self._relative(rows)[0].T * np.nan_to_num(mass)
        return self._covariance(on_coef, on_baseline) / mass / mass[:, None]

    def log_expected_se(self, rows: RiskRows) -> Floats:
        """Return only the standard errors, in bounded memory."""
        batches = column_batches(len(rows.stop), max(self.likelihood.baseline.n_knots, 1 << 16))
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
                on_coef = np.zeros((len(self.coef) + 1, len(where)))
                strata = baseline.forms.strata[k][part.active]
                return strata, self._here.at.baseline[where], self._covariance(on_coef, on_baseline)
        return np.empty(0, dtype=np.intp), np.empty(0), np.empty((0, 0))

    def pieces(self) -> list[tuple[int, float, float, float]]:
        """List the constant pieces with time at risk: stratum, start, stop and that time."""
        baseline, found = self.likelihood.baseline, []
        for k, part in enumerate(baseline.parts):
            if isinstance(part, PiecewiseBaseline):
                pull = self.likelihood.exposure[baseline.knots[k], None]
                exposure = part.by_piece(pull).reshape(part.tally.shape)
                edges = np.r_[-np.inf, part.cuts, np.inf]
                found += [
                    (int(baseline.forms.strata[k][s]), edges[j], edges[j + 1], float(time))
                    for (s, j), time in np.ndenumerate(exposure)
                    if time > 0
                ]
        return sorted(found)

    @property
    def n_parameters(self) -> int:
        """The count for AIC. As in the partial likelihood, a free baseline's jumps are left out."""
        baseline, forms = self.likelihood.baseline, self.likelihood.model.baselines
        shapes = [len(p.active) for p in baseline.parts if isinstance(p, PowerLawBaseline)]
        in_baseline = len(self.pieces()) + forms.count("power_law") + sum(shapes)
        if self.likelihood.model.frailty == "fixed":  # each stratum's level cancels
            in_baseline -= len(forms) - forms.count("semiparametric")
        return len(self.coef) + self.likelihood.has_phi + in_baseline
