"""The sums over a drifting frailty's hidden Markov chain, for S subjects with C cells each.

The chain knows nothing of what is observed: each cell's emission is given to it. First derivatives
are carried along with the forward sums, and meet the backward sums to give the second. The
directions are P parameters, and then minus each of D patterns of change in the R of the slots, of
which a cell has J. So the cost is in proportion to C (P + D).

The scaled forward and backward sums are those of Rabiner (1989), as set out in R's depmixS4. Lystig
and Hughes (2002), as described by Bartolucci, Farcomeni and Pennoni (2012), get the information by
carrying second derivatives forward; here the backward sums spare that.
"""

from typing import NamedTuple

import numpy as np

from agcarry._core.frailty.moves import Moves
from agcarry._core.frailty.nodes import log_emission
from agcarry._core.frailty.patterns import Patterns
from agcarry._typing import Floats

TOGETHER = 96  # subjects that the compiled loops work on at once


class ChainSums(NamedTuple):
    """Derivatives of the log of the sum over paths, in which ``Moves.matrix`` makes each step."""

    value: Floats  # (S,)
    scores: Floats  # (S, P)
    mean: Floats  # (S, C J)
    covariance: Floats  # (S, D, D) of the multipliers' sums along the patterns
    mean_slope: Floats  # (S, D, P) the derivatives of those sums' means
    # The rest are sums over the subjects, with their weights.
    pairs: Floats  # (P, P) second derivatives that act on two steps, the earlier one first
    by_first: Floats  # (K,) this and the next are as Moves.curvature takes them
    by_landing: Floats  # (M, K)


def event_sums(
    n: Floats,
    r: Floats,
    weight: Floats,
    patterns: Patterns,
    share: Floats,
    moves: Moves,
) -> ChainSums:
    """Work out the sums from each cell's n and R, given as (S, C), and each subject's weight."""
    log_v = moves.log_v
    emission = log_emission(n.T[..., None], r.T[..., None], log_v[None])
    return Paths(emission, moves).sums(np.exp(log_v)[None], weight, patterns.changes(r, share))


class Paths:
    """The forward and backward sums, scaled so that each subject's likelihood is 1."""

    def __init__(self, emission: Floats, moves: Moves) -> None:
        """Take the (C, S, K) log emissions, and overwrite them."""
        emission -= (peak := emission.max(axis=2, keepdims=True))
        np.exp(np.maximum(emission, -250, out=emission), out=emission)  # subnormals are slow
        forward, backward = np.empty_like(emission), np.ones_like(emission)
        total, ones = np.empty_like(peak), np.ones(emission.shape[2])
        for c in range(len(emission)):
            forward[c] = (forward[c - 1] @ moves.matrix if c else moves.weights.w) * emission[c]
            total[c, :, 0] = forward[c] @ ones
            forward[c] /= total[c]
        emission /= total
        for c in range(len(emission) - 1, 0, -1):
            backward[c - 1] = (emission[c] * backward[c]) @ moves.matrix.T
        self._moves, self._value = moves, (np.log(total) + peak).sum(axis=(0, 2))
        self._emission, self._forward, self._backward = emission, forward, backward

    def means(self, functions: Floats) -> Floats:
        """Return, as (C, S, m), the posterior means of (K, m) functions of each cell's node."""
        return (self._forward * self._backward) @ functions

    def sums(
        self, multipliers: Floats, weight: Floats, patterns: Floats, slope: Floats | None = None
    ) -> ChainSums:
        """Differentiate, given the (J, K) multipliers of a cell's slots and (S, C J, D) patterns.

        A pattern costs nothing before it begins, if those after it begin no earlier.
        ``slope`` is the derivative of the log emissions in one more parameter, which comes before
        the chain's own. The caller must add what their second derivatives contribute.
        """
        moves, emission, forward = self._moves, self._emission, self._forward
        backward, (n_cells, size, n_nodes) = self._backward, emission.shape
        width, own, n_patterns = len(multipliers), int(slope is not None), patterns.shape[2]
        p, onward = own + len(moves.slopes), emission * backward
        active = np.asarray(patterns.any(axis=0))
        begun = p + np.maximum.accumulate((active * np.arange(1, n_patterns + 1)).max(axis=1))
        mean, square = (
            self.means(v.T).swapaxes(0, 1).reshape(size, -1) for v in (multipliers, multipliers**2)
        )

        # 1. Carry each direction forward from where it begins. A later step, or a later slot's R,
        #    makes a second derivative of it.
        tangent = np.zeros((p + n_patterns, size, n_nodes))
        tangent[own:p] = moves.first_slopes[:, None]
        with_steps = np.zeros((size, p + n_patterns, p))
        with_slots = np.zeros((size, n_cells * width, p + n_patterns))
        for c in range(n_cells):
            live = tangent[: begun[c * width - 1] if c else p]
            if c:
                stepped = moves.slopes.reshape(-1, n_nodes) @ onward[c].T
                stepped = np.ascontiguousarray(stepped.reshape(p - own, n_nodes, size).T)
                with_steps[:, : len(live), own:] += live.swapaxes(0, 1) @ stepped
                live[:] = (live.reshape(-1, n_nodes) @ moves.matrix).reshape(live.shape)
                live[own:p] += forward[c - 1] @ moves.slopes
            live *= emission[c]
            if slope is not None:
                half = forward[c] * slope[c] / 2  # its pair with itself is met from both sides
                live[0] += half
                with_steps[:, : len(live), 0] += np.einsum(
                    "dsk,sk->sd", live, backward[c] * slope[c]
                )
                live[0] += half
            for slot, v in enumerate(multipliers, c * width):
                end, some = begun[slot], np.flatnonzero(active[slot])
                with_slots[:, slot, :end] = np.einsum("dsk,sk->sd", tangent[:end], backward[c] * v)
                tangent[p + some] += patterns[:, slot, some].T[..., None] * (forward[c] * v)

        # 2. Go from the likelihood's derivatives to those of its log.
        gradient = tangent.sum(axis=2).T
        scores, along = gradient[:, :p], gradient[:, p:, None]
        with_slots[:, :, p:] += patterns * square[..., None] / 2
        by_steps, earlier = np.split(patterns.swapaxes(1, 2) @ with_slots, [p], axis=2)
        onward *= weight[:, None]
        steps = forward[:-1].reshape(-1, n_nodes).T @ onward[1:].reshape(-1, n_nodes)
        return ChainSums(
            value=self._value,
            scores=scores,
            mean=mean,
            covariance=earlier + earlier.swapaxes(1, 2) - along * along.swapaxes(1, 2),
            mean_slope=by_steps + with_steps[:, p:] - along * scores[:, None],
            pairs=np.einsum("s,sij->ij", weight, with_steps[:, :p]),
            by_first=onward[0].sum(axis=0),
            by_landing=moves.shares.T @ steps,
        )
