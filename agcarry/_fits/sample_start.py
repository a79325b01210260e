"""A start for a large cohort's discrete frailty, from a fit to a sample of the subjects.

Most of Newton's steps go to finding the frailty's shape, and a sample finds that nearly as well. It
is stratified by the number of events, since the few subjects with many say most about the shape.
The whole likelihood is maximised afterwards, so the sample changes nothing but the time taken.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from agcarry._core.block import Block
from agcarry._core.covariates import as_dense
from agcarry._core.likelihood import Likelihood, Parameters
from agcarry._core.linked_rows import Point
from agcarry._core.partitions import InProcess, in_blocks
from agcarry._core.problem import Model, RiskRows, joined
from agcarry._core.solver import maximise
from agcarry._typing import Bools, Floats, Ints

FEWEST_ROWS, FEWEST_SUBJECTS = 150_000, 3_000
_SHARE = 0.05  # of the subjects
_EVENNESS = 0.3  # a stratum's share of the sample goes as its size to this power
_STRATA = 64


def from_sample(
    likelihood: Likelihood, start: Parameters, n_free: int, ids: pd.Index | None
) -> Parameters:
    """Improve theta, the baseline's level and the first ``n_free`` coefficients.

    Each row's expected events at the start take the place of its length, so the rest of the model
    is held as it is. Subjects are chosen by their ids, however they are partitioned.
    """
    counts, frailty = likelihood.counts, likelihood.model.frailty
    large = counts.n_rows >= FEWEST_ROWS and counts.n_subjects >= FEWEST_SUBJECTS
    if not (large and frailty.negligible_gain):
        return start
    chances = _chances(sizes := likelihood.total(_tally, None, ids))
    weights = sizes / np.maximum(likelihood.total(_tally, chances, ids), 1)
    rows = likelihood.blocks.map(_sampled, likelihood.point(start), n_free, chances, weights, ids)
    if isinstance(rows, InProcess):
        rows = in_blocks(joined(rows.items), rows.threads)
    sample = Likelihood.of(rows, Model(likelihood.model.names[:n_free], frailty, ("constant",)))
    found = maximise(sample, Parameters(np.zeros(n_free), start.theta, np.zeros(1)), check=False)
    at = found.evaluation.at
    if not (found.finite and np.abs(change := at.coef / sample.scale).max(initial=0) < 5):
        return start
    exposure, begin = likelihood.exposure, likelihood.baseline.start
    raised = begin(exposure * np.exp(change @ sample.centre - at.baseline[0])) - begin(exposure)
    coef = start.coef + np.pad(change, (0, len(start.coef) - n_free))
    return Parameters(coef, at.theta, start.baseline + raised)


def _chances(sizes: Floats) -> Floats:
    wanted, factor = sizes**_EVENNESS, 1.0
    for _ in range(20):  # a stratum that is taken whole leaves more of the sample to the others
        factor *= _SHARE * sizes.sum() / np.minimum(factor * wanted, sizes).sum()
    return factor * wanted / np.maximum(sizes, 1)


def _drawn(block: Block, chances: Floats | None, ids: pd.Index | None) -> tuple[Ints, Bools]:
    """Return each subject's stratum, and whether they are in the sample."""
    stratum = np.round(4 * np.log2(1 + block.of_slots(block.n_events))).astype(np.intp)
    stratum = np.minimum(stratum, _STRATA - 1)
    if chances is None:
        return stratum, np.ones(len(stratum), dtype=bool)
    own = block.labels if ids is None else ids[block.labels].to_numpy()
    return stratum, pd.util.hash_array(own, categorize=False) / 2.0**64 < chances[stratum]


def _tally(block: Block, chances: Floats | None, ids: pd.Index | None) -> Floats:
    return np.bincount(*_drawn(block, chances, ids), minlength=_STRATA).astype(float)


def _sampled(
    block: Block, point: Point, n_free: int, chances: Floats, weights: Floats, ids: pd.Index | None
) -> RiskRows:
    (stratum, drawn), rows = _drawn(block, chances, ids), block.rows
    owner = np.cumsum(np.append(False, rows.subject[1:] != rows.subject[:-1]))[: len(rows.stop)]
    kept = np.flatnonzero(drawn[owner])
    some = replace(rows, stratum=None, origin=None, facts=None, offset=None, cluster=None).take(
        kept
    )
    return replace(
        some,
        start=np.zeros(len(kept)),
        stop=np.maximum(block.expected(point)[kept], 0),
        columns=tuple(as_dense(block.x.take(kept, axis=0))[:, 1 : 1 + n_free].T),
        weight=weights[stratum[owner[kept]]] * (1.0 if some.weight is None else some.weight),
    )
