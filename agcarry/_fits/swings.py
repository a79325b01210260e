"""A first look at how far risk swings within long histories, from which to start a drift."""

import numpy as np

from agcarry._core.block import Block
from agcarry._core.frailty.patterns import SHORT
from agcarry._core.likelihood import Likelihood, Parameters
from agcarry._core.linked_rows import Point
from agcarry._typing import Floats

_STRETCH = 12  # cells
_PLAIN = 1.25  # times the variance among whole histories, from which the swings are plain


def variance_in_stretches(likelihood: Likelihood, at: Parameters, n_strata: int) -> float | None:
    """Estimate the frailty's variance by moments, with long histories taken a stretch at a time.

    Return None unless that is plainly more than among whole histories. ``at`` is a fit without
    drift, and rows beyond the events' ``n_strata`` are for death.
    """
    if likelihood.counts.cases_only or not any(likelihood.blocks.gather(_has_long_history)):
        return None
    width = 1 + (len(likelihood.model.baselines) > n_strata)
    excess, scale = likelihood.total(_moments, likelihood.point(at), n_strata, width)
    whole, in_stretches = excess / scale
    return float(in_stretches) if in_stretches > _PLAIN * max(whole, 0.04) else None


def _has_long_history(block: Block) -> bool:
    return bool(block.n_slots.max(initial=0) > SHORT)


def _moments(block: Block, point: Point, n_strata: int, width: int) -> Floats:
    """Add up (n - R)^2 - n, and R^2, over whole histories and over stretches."""
    rows, counts = block.rows, block.n_slots
    if not len(counts):
        return np.zeros((2, 2))
    own = rows.strata() < n_strata
    seen = rows.n_events() * own, block.expected(point) * own
    slot = block.slot_of_rows()
    first, count = (np.repeat(x, counts)[slot] for x in (np.cumsum(counts) - counts, counts))
    stretch = (slot - first) // (_STRETCH * width) * (count > SHORT * width)
    sums = np.empty((2, 2))
    for k, group in enumerate((first, first + stretch)):
        n, r = (np.bincount(group, x) for x in seen)
        weight = np.ones(len(n))
        if rows.weight is not None:
            weight[group] = rows.weight
        sums[:, k] = weight @ ((n - r) ** 2 - n), weight @ r**2
    return sums
