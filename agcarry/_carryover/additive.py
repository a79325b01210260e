"""The additive self-exciting process, in which the rate is multiplied by 1 + a S(t).

S is the sum of the decays of all earlier events. With a constant baseline and no frailty this is
the linear self-exciting process in Section 2 of Çiğşar and Lawless (2012), due to Hawkes (1971).

The log rate is not linear in a. At a given a it is taken to the first order, as the offset
log(1 + a S) and the covariate S / (1 + a S), whose coefficient is the step in a. These Gauss-Newton
steps end at the maximum, where the information is that of a itself.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from agcarry._carryover.half_life import DecayProfile
from agcarry._carryover.shapes import Decay
from agcarry._core.block import Block
from agcarry._core.covariates import as_dense
from agcarry._core.estimate import Estimate
from agcarry._core.grid import OnGrid
from agcarry._core.likelihood import Likelihood, Parameters
from agcarry._core.linked_rows import Point
from agcarry._core.problem import RiskRows
from agcarry._core.solver import maximise
from agcarry._typing import Floats

_MOST_STEPS = 40
_SETTLED = 1e-3  # standard errors


class _Start(NamedTuple):
    at: Parameters
    branching: float
    se: float  # of that ratio, with the half-life taken as known


class _Units(NamedTuple):
    """What turns a block's columns back into the data's units, and which rows are excited."""

    centre: Floats
    scale: Floats
    n_strata: int

    def columns(self, block: Block) -> Floats:
        return as_dense(block.x)[:, 1:].T * self.scale[:, None] + self.centre[:, None]


def _excited_rows(block: Block, units: _Units, a: float, n_terms: int) -> RiskRows:
    rows, columns = block.rows, units.columns(block)
    columns[:n_terms] *= rows.strata() < units.n_strata
    factor = 1 + a * columns[0]
    columns[:n_terms] /= factor
    offset = np.log(factor) + (0 if rows.offset is None else rows.offset)
    return replace(rows, columns=tuple(columns), offset=offset)


class _Background(NamedTuple):
    """The events expected at frailty 1 with no excitation, and their gradients."""

    time: float
    by_column: Floats  # first comes their number
    exposure: OnGrid


def _background(block: Block, point: Point, units: _Units, a: float) -> _Background:
    rows, x = block.rows, as_dense(block.x).astype(float)
    weight = (rows.strata() < units.n_strata) * (1.0 if rows.weight is None else rows.weight)
    z = x[:, 1] * units.scale[0] + units.centre[0]
    x[:, 1] = -units.centre[0] / units.scale[0]
    risk = block.risk(point) * (1 - a * z) * weight
    by_column, exposure = block.expected(point, risk) @ x, block.on_grid(point, risk)
    return _Background(float((rows.stop - rows.start) @ weight), by_column, exposure)


class AdditiveProfile(DecayProfile):
    """Here the decay's coefficient is a, which is never below 0."""

    exact = True

    def _units(self, likelihood: Likelihood) -> _Units:
        return _Units(likelihood.centre, likelihood.scale, len(self._null.fit.labels.strata))

    def _excited(self, plain: Likelihood, a: float, n_terms: int = 1) -> Likelihood:
        rows = plain.blocks.map(_excited_rows, self._units(plain), a, n_terms)
        return replace(Likelihood.of(rows, plain.model, plain.baseline), counts=plain.counts)

    def _sloped(self) -> Likelihood:
        return self._excited(super()._sloped(), self.coef, 2)

    def _fitted(
        self, decay: Decay, place: float, nearest: float | None
    ) -> tuple[Estimate, float, Any]:
        plain, null = self._null.likelihood_with(decay), self._null.fit
        a, at = 0.0, replace(null.maximum.parameters, coef=np.append(0.0, null.maximum.coef))
        if nearest is not None:  # the branching ratio changes less than a does
            near = self._fits[nearest]
            a, at = near.coef * float(np.exp(nearest - place)), near.start.at
        first = np.arange(len(at.coef)) == 0
        for _ in range(_MOST_STEPS):
            likelihood, at = self._excited(plain, a), replace(at, coef=at.coef * ~first)
            found = maximise(likelihood, at if null.maximum.finite else None, check=False)
            if bounded := a == 0 and found.evaluation.at.coef[0] <= 0:
                found = maximise(likelihood, at, held=first, check=False)
            fit, at = replace(null.estimate, solution=found), found.evaluation.at
            step = abs(at.coef[0]) / np.sqrt(max(fit.inverse_information[0, 0], 1e-300))
            if bounded or step < _SETTLED or not found.converged or found.infinite[0]:
                break
            a = max(a + fit.coef[0], 0.0)
        else:
            fit = replace(fit, solution=replace(found, converged=False))
        return fit, a, _Start(at, *self._branching(fit, a, np.exp(place)))

    def _branching(self, fit: Estimate, a: float, life: float) -> tuple[float, float]:
        """Multiply a by the area under the decay and by the mean rate without excitation."""
        likelihood, step, rate = fit.likelihood, self._span.step, np.log(2) / life
        sums = likelihood.total(_background, fit.here.point, self._units(likelihood), a)
        unit = (step / -np.expm1(-rate * step) if step else 1 / rate) / sums.time
        on_coef = a * sums.by_column[1:, None]
        on_coef[0] += sums.by_column[0] / likelihood.scale[0]
        on_baseline = a * fit.here.rates * likelihood.baseline.collect(sums.exposure.values)
        variance = fit.covariance_of(on_coef, on_baseline)[0, 0]
        return unit * a * sums.by_column[0], unit * np.sqrt(max(variance, 0))

    def log_ratios(self, times: Floats) -> tuple[Floats, Floats, Floats]:
        value, low, high = np.log1p(np.maximum(super().log_ratios(times), 0))
        return value, low, high

    def branching_ratio(self) -> tuple[float, float, float]:
        """Return it with the least and most that the likelihood ratio allows, as for the curve."""
        effect = self._design_effects(np.eye(2))[1]
        places, deviance = self._plausible(self._limit * effect)
        known, starts = sorted(self._fits), [self._fits[x].start for x in sorted(self._fits)]
        ratio, se = PchipInterpolator(known, [(s.branching, s.se) for s in starts])(places).T
        reach = se * np.sqrt(np.maximum(self._limit - deviance / effect, 0))
        best = self._fits[self._best[0]].start.branching
        return float(best), max(float((ratio - reach).min()), 0.0), float((ratio + reach).max())
