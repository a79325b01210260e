"""A free baseline as constant pieces, which have a rate between its event times and after them."""

from dataclasses import replace

import numpy as np

from agcarry._core.block import Block
from agcarry._core.estimate import Estimate
from agcarry._core.problem import BaselineForm
from agcarry._core.solver import maximise
from agcarry._typing import Floats, Ints


def _events(block: Block) -> tuple[Ints, Floats]:
    return block.rows.strata()[block.rows.event], block.rows.stop[block.rows.event]


def fitted_events(estimate: Estimate) -> tuple[Ints, Floats]:
    strata, times = zip(*estimate.likelihood.blocks.gather(_events), strict=True)
    return np.concatenate(strata), np.concatenate(times)


def with_density(estimate: Estimate) -> Estimate:
    """Replace free baselines by constant pieces, with the coefficients and the frailty as they are.

    A free baseline has mass only at its own event times, so new events would have likelihood 0.
    The pieces depend on the fitted events alone, so all models of the same events share them.
    """
    likelihood, at = estimate.likelihood, estimate.solution.evaluation.at
    if "semiparametric" not in likelihood.model.baselines:
        return estimate
    stratum, time = fitted_events(estimate)
    forms = tuple(
        _cuts(time[stratum == k]) if form == "semiparametric" else form
        for k, form in enumerate(likelihood.model.baselines)
    )
    smooth = likelihood.with_model(baselines=forms, ties="breslow")
    start = replace(smooth.start(), coef=at.coef, theta=at.theta)
    found = maximise(smooth, start, held=np.ones(len(at.coef), bool), hold_frailty=True)
    return replace(estimate, solution=found, robust=False)


def _cuts(times: Floats) -> BaselineForm:
    """Cut d events into about d^(1/3) equal groups, so that no piece has rate 0."""
    shares = np.linspace(0, 1, int(np.ceil(np.cbrt(len(times)))) + 1)[1:-1]
    if not len(shares):
        return "constant"
    cuts, last = np.unique(np.quantile(times, shares, method="lower")), times.max()
    return tuple(cuts[cuts < last - 1e-6 * abs(last)].tolist()) or "constant"
