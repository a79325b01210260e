"""The products with ``Patterns`` as compiled loops. A test holds the two forms together.

The columns are few and the slots many. So each subject's values are turned into ``room``, which has
a line for each column and then for each covariate, and the long loops run along those lines.
"""

import numpy as np

from agcarry._core.jit import compiled, dot
from agcarry._typing import Floats, Ints


@compiled
def _load(covariates: Floats, out: Floats) -> None:
    for j in range(len(covariates)):
        for c in range(covariates.shape[1]):
            out[j, c] = covariates[j, c]


@compiled
def gather(
    slots: Ints, stretch: Ints, covariates: Floats, by_slot: Floats, room: Floats, out: Floats
) -> None:
    n_columns, n_covariates = by_slot.shape[1], covariates.shape[1]
    for s in range(len(slots)):
        for c in range(slots.shape[1]):
            line, own = np.uint64(max(slots[s, c], 0)), np.uint64(n_covariates + stretch[s, c])
            for i in range(n_columns):
                value = by_slot[line, i] if slots[s, c] >= 0 else 0.0
                out[s, own, i] += value
                if n_covariates:
                    room[i, c] = value
        _load(covariates[s], room[n_columns:])
        for j in range(n_covariates):
            for i in range(n_columns):
                out[s, j, i] = dot(room[i], room[n_columns + j])


@compiled
def spread(
    slots: Ints, stretch: Ints, covariates: Floats, by_pattern: Floats, room: Floats, out: Floats
) -> None:
    n_columns, n_covariates = out.shape[1], covariates.shape[1]
    for s in range(len(slots)):
        _load(covariates[s], room[n_columns:])
        for i in range(n_columns if n_covariates else 0):
            total = room[i]
            for c in range(len(total)):
                total[c] = 0.0
            for j in range(n_covariates):
                share, pattern = by_pattern[s, j, i], room[n_columns + j]
                for c in range(len(total)):
                    total[c] += share * pattern[c]
        for c in range(slots.shape[1]):
            if slots[s, c] >= 0:
                line, own = np.uint64(slots[s, c]), np.uint64(n_covariates + stretch[s, c])
                for i in range(n_columns):
                    out[line, i] = by_pattern[s, own, i] + (room[i, c] if n_covariates else 0.0)
