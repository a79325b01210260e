"""``chain.event_sums`` as compiled loops, for large cohorts.

A test holds the two forms together. The innermost loops run over some subjects, and the compiler
turns them into vector instructions. It does not do that to a short loop of constant length.

A node lies in two adjacent triangles, and the neighbourhood that holds every node is a mixture of
all the triangles. So a step costs a few operations for each node, where the dense matrix costs K.
The derivatives of a step are a part for the node where it lands, less a part for the triangle. Each
direction therefore needs only its count of moves by node and by triangle.
"""

from functools import lru_cache
from itertools import accumulate
from math import prod
from typing import NamedTuple

import numpy as np

from agcarry._core.frailty.chain import TOGETHER, ChainSums
from agcarry._core.frailty.moves import Moves
from agcarry._core.frailty.patterns import Patterns
from agcarry._core.jit import compiled, exp_in_place
from agcarry._typing import Floats, Ints

_VECTOR = 8  # subjects in one instruction


class _Steps(NamedTuple):
    """``Moves`` for K nodes and M triangles. A last axis of 2 is for a node's own triangles."""

    log_v: Floats
    v: Floats
    first: Floats  # (1 + q, K) the first cell's chances, and their derivatives
    lower: Ints  # (K,) the first of the node's triangles
    shares: Floats  # (K, 2) which add up to 1
    landing: Floats  # (K, 2)
    anywhere: Floats  # (M,) the share of all moves that each triangle gets, wherever they start
    near: float  # the share of moves that stay in their own triangle
    kappa: float
    slopes: Floats  # (q, K + M) of the log of kappa * landing, by node and by triangle, times kappa


class _Work(NamedTuple):
    """Room for some subjects, along the last axis. There are q + D directions."""

    given: Floats  # (3, C) n, R and the weight
    patterns: Floats  # (C, D)
    scales: Floats  # (3, C) each cell's peak and total, which give the value, and its mean
    emission: Floats  # (C, K)
    forward: Floats  # (C, K)
    backward: Floats  # (C, K)
    leaving: Floats  # (C, M) the forward sums by triangle
    arriving: Floats  # (C, M) what a move into each triangle makes of the backward sums
    nodes: Floats  # (2, K)
    triangles: Floats  # (1, M)
    tangent: Floats  # (q + D, K)
    around: Floats  # (q + D, M) the tangents by triangle
    moves: Floats  # (q + D, K + M) their counts of moves
    met: Floats  # (q + D,) what they make of the present cell's R; in the end, their sums
    second: Floats  # (q + D, q + D) each direction's second derivatives with the earlier ones
    totals: Floats  # (4, K) over all subjects: by the first cell's node, and by where moves land
    pairs: Floats  # (q, q) over all subjects
    active: Ints  # (C, D) whether the pattern is in this cell for any of the subjects


def event_sums(
    n: Floats,
    r: Floats,
    weight: Floats,
    patterns: Patterns,
    share: Floats,
    moves: Moves,
) -> ChainSums:
    """Work out the sums from each cell's n and R, given as (S, C), and each subject's weight."""
    steps = _steps(moves)
    (size, c), (q, k), m = n.shape, moves.first_slopes.shape, len(steps.anywhere)
    d = patterns.covariates.shape[1] + patterns.n_stretches
    shapes = [(3, c), (c, d), (3, c), *[(c, k)] * 3, (c, m), (c, m), (2, k), (1, m)]
    shapes += [(q + d, k), (q + d, m), (q + d, k + m), (q + d,), (q + d, q + d), (4, k)]
    work = _Work._make([*_room([*shapes, (q, q)], size), np.empty((c, d), bool)])
    work.totals[:] = work.pairs[:] = 0
    each = [np.empty((size, *shape)) for shape in [(3, c), (q,), (d, d), (d, q)]]
    given = n, r, weight, patterns.stretch, share, patterns.covariates
    _all_subjects(*given, steps, work, work.emission.ravel(), *each)
    scales, scores, covariance, mean_slope = each
    by_first, by_any, *by_triangle = work.totals.sum(axis=2)
    by_landing = np.zeros((1 + m, k))  # elsewhere landing is 0, so those entries play no part
    by_landing[0] = (1 - steps.near) * by_any
    for side, sums in enumerate(by_triangle):
        by_landing[1 + side + steps.lower, np.arange(k)] = steps.near * sums
    value = (scales[:, 0] + np.log(scales[:, 1])).sum(axis=1)
    pairs = work.pairs.sum(axis=2).T
    return ChainSums(
        value, scores, scales[:, 2], covariance, mean_slope, pairs, by_first, by_landing
    )


def _room(shapes: list[tuple[int, ...]], size: int) -> list[Floats]:
    """Make arrays with a last axis for subjects, in which no vector straddles a cache line."""
    width = -(-size // (-(-size // TOGETHER) * _VECTOR)) * _VECTOR
    ends = list(accumulate(width * prod(shape) for shape in shapes))
    memory = np.empty(ends[-1] + _VECTOR)
    parts = np.split(memory[-memory.ctypes.data % 64 // 8 :], ends)
    return [part.reshape(*shape, width) for part, shape in zip(parts, shapes, strict=False)]


@lru_cache(maxsize=4)
def _steps(moves: Moves) -> _Steps:
    log_v, near = moves.log_v, 1 - float(moves.shares[0, 0])
    local = Moves.of(log_v, moves.weights, moves.kappa, anywhere=0.0)
    lower, nodes = (local.shares[:, 1:] > 0).argmax(axis=1), np.arange(len(log_v))[:, None]
    own = lower[:, None] + [1, 2]
    slopes = moves.kappa * np.vstack([moves.weights.slopes, -near * local.centres[1:]]).T
    return _Steps(
        log_v,
        np.exp(log_v),
        np.ascontiguousarray(np.vstack([moves.weights.w, moves.first_slopes])),
        lower.astype(np.uint32),
        local.shares[nodes, own],
        local.landing[own, nodes],
        (1 - near) * moves.weights.w @ local.shares[:, 1:],
        near,
        float(moves.kappa),
        np.ascontiguousarray(np.vstack([slopes, np.arange(slopes.shape[1]) < len(log_v)])),
    )


@compiled
def _all_subjects(
    n: Floats,
    r: Floats,
    weight: Floats,
    stretch: Ints,
    share: Floats,
    covariates: Floats,
    steps: _Steps,
    work: _Work,
    flat_emission: Floats,
    scales: Floats,
    scores: Floats,
    covariance: Floats,
    mean_slope: Floats,
) -> None:
    width = work.met.shape[1]
    for start in range(0, len(n), width):
        _load(n, r, weight, stretch, share, covariates, start, work)
        _log_emissions(steps, work)
        exp_in_place(flat_emission)
        _forward(steps, work)
        _backward(steps, work)
        _tangents(steps, work)
        _add_up(steps, work)
        for s in range(min(width, len(n) - start)):
            i = start + s
            _write(work, s, scales[i], scores[i], covariance[i], mean_slope[i])


@compiled
def _load(
    n: Floats,
    r: Floats,
    weight: Floats,
    stretch: Ints,
    share: Floats,
    covariates: Floats,
    start: int,
    work: _Work,
) -> None:
    """Places beyond the last subject repeat that subject, with no weight."""
    n_covariates = covariates.shape[1]
    for c in range(n.shape[1]):
        _fill(work.patterns[c], 0.0)
        for j in range(work.active.shape[1]):
            work.active[c, j] = j < n_covariates
        for s in range(work.met.shape[1]):
            i = min(start + s, len(n) - 1)
            work.given[0, c, s], work.given[1, c, s] = n[i, c], r[i, c]
            work.given[2, c, s] = weight[i] if start + s < len(n) else 0.0
            for j in range(n_covariates):
                work.patterns[c, j, s] = covariates[i, j, c] * r[i, c]
            own = n_covariates + stretch[i, c]
            work.patterns[c, own, s], work.active[c, own] = share[i, c], True


@compiled
def _fill(out: Floats, value: float) -> None:
    for k in range(len(out)):
        for s in range(out.shape[1]):
            out[k, s] = value


@compiled
def _add_rows(x: Floats, weights: Floats, out: Floats) -> None:
    """Add a combination of the rows to ``out``."""
    for k in range(len(x)):
        own = weights[k]
        for s in range(len(out)):
            out[s] += own * x[k, s]


@compiled
def _multiply(one: Floats, other: Floats, out: Floats) -> None:
    for k in range(len(one)):
        for s in range(out.shape[1]):
            out[k, s] = one[k, s] * other[k, s]


@compiled
def _add(x: Floats, factor: Floats, out: Floats) -> None:
    width = out.shape[1]
    for k in range(len(x)):
        for s in range(width):
            out[k, s] += x[k, s] * factor[s]


@compiled
def _by_triangle(x: Floats, lower: Ints, shares: Floats, out: Floats) -> None:
    width = out.shape[1]
    _fill(out, 0.0)
    for k in range(len(x)):
        m, low, high = lower[k], shares[k, 0], shares[k, 1]
        for s in range(width):
            out[m, s] += low * x[k, s]
        for s in range(width):
            out[m + 1, s] += high * x[k, s]


@compiled
def _mixed(leaving: Floats, anywhere: Floats, near: float, total: Floats, out: Floats) -> None:
    """Find the total of what leaves the triangles, and what moves into each."""
    width = out.shape[1]
    for s in range(width):
        total[s] = 0.0
    for m in range(len(leaving)):
        for s in range(width):
            total[s] += leaving[m, s]
    for m in range(len(leaving)):
        own = anywhere[m]
        for s in range(width):
            out[m, s] = near * leaving[m, s] + own * total[s]


@compiled
def _log_emissions(steps: _Steps, work: _Work) -> None:
    width = work.met.shape[1]
    given, emission, peak = work.given, work.emission, work.scales[0]
    _fill(peak, -np.inf)
    for c in range(len(emission)):
        for k in range(len(steps.v)):
            log_v, v = steps.log_v[k], steps.v[k]
            for s in range(width):
                emission[c, k, s] = own = given[0, c, s] * log_v - given[1, c, s] * v
                peak[c, s] = own if own > peak[c, s] else peak[c, s]
        for k in range(len(steps.v)):
            for s in range(width):
                emission[c, k, s] -= peak[c, s]


@compiled
def _forward(steps: _Steps, work: _Work) -> None:
    """Fill in the forward sums, and scale the emissions so that each subject's likelihood is 1."""
    emission, forward, total = work.emission, work.forward, work.scales[1]
    before, inflow, width = work.nodes[0], work.triangles[0], work.met.shape[1]
    _fill(total, 0.0)
    _fill(inflow, 0.0)
    for k in range(len(steps.v)):
        _fill(before[k : k + 1], steps.first[0, k])
    for c in range(len(emission)):
        for k in range(len(steps.v)):
            m = steps.lower[k]
            low, high = steps.kappa * steps.landing[k, 0], steps.kappa * steps.landing[k, 1]
            for s in range(width):
                moved = low * inflow[m, s] + high * inflow[m + 1, s]
                before[k, s] = value = (before[k, s] + moved) * emission[c, k, s]
                total[c, s] += value
        inverse = work.met[0]
        for s in range(width):
            inverse[s] = 1 / total[c, s]
        for k in range(len(steps.v)):
            for s in range(width):
                before[k, s] = forward[c, k, s] = before[k, s] * inverse[s]
                emission[c, k, s] *= inverse[s]
        _by_triangle(before, steps.lower, steps.shares, work.leaving[c])
        _mixed(work.leaving[c], steps.anywhere, steps.near, work.nodes[1, 0], inflow)


@compiled
def _backward(steps: _Steps, work: _Work) -> None:
    """Fill in the backward sums, and add these subjects to the totals."""
    backward, onward, totals, weight = work.backward, work.nodes[0], work.totals, work.given[2, 0]
    anywhere, width = work.met[0], work.met.shape[1]
    _fill(backward[-1], 1.0)
    for c in range(len(backward) - 1, 0, -1):
        arriving, leaving = work.arriving[c], work.leaving[c - 1]
        _multiply(work.emission[c], backward[c], onward)
        _by_triangle(onward, steps.lower, steps.landing, arriving)
        _fill(work.met[:1], 0.0)
        _add_rows(arriving, steps.anywhere, anywhere)
        for k in range(len(onward)):
            m, kappa = steps.lower[k], steps.kappa
            low, high = steps.near * steps.shares[k, 0], steps.near * steps.shares[k, 1]
            landed, from_low, from_high = totals[1, k], totals[2, k], totals[3, k]
            for s in range(width):
                moved = anywhere[s] + low * arriving[m, s] + high * arriving[m + 1, s]
                backward[c - 1, k, s] = onward[k, s] + kappa * moved
            for s in range(width):
                own = weight[s] * onward[k, s]
                landed[s] += own
                from_low[s] += own * leaving[m, s]
                from_high[s] += own * leaving[m + 1, s]
    _multiply(work.emission[0], backward[0], onward)
    _add(onward, weight, totals[0])


@compiled
def _tangents(steps: _Steps, work: _Work) -> None:
    """Carry each direction forward, as the first part of ``Paths.sums`` does."""
    tangent, around, q, live = work.tangent, work.around, len(steps.slopes), len(steps.slopes)
    for d in range(len(tangent)):
        for own in (tangent[d], around[d], work.moves[d], work.second[d], work.met[d : d + 1]):
            _fill(own, 0.0)
        for k in range(len(steps.v) if d < q else 0):
            _fill(tangent[d, k : k + 1], steps.first[1 + d, k])
    for c in range(len(work.emission)):
        if c:
            _differentiate_step(steps, work, c)
        for d in range(live):
            if c:
                _add_products(around[d], work.arriving[c], work.moves[d, len(steps.v) :])
            _mixed(around[d], steps.anywhere, steps.near, work.nodes[1, 0], work.triangles[0])
            _step(steps, work, c, d)
        for j in range(len(tangent) - q):
            live = max(live, q + j + 1) if work.active[c, j] else live
        _meet_cell(steps, work, c, live)


@compiled
def _add_up(steps: _Steps, work: _Work) -> None:
    """Sum the tangents, and turn their counts of moves into second derivatives with theta."""
    q = len(steps.slopes)
    for d in range(len(work.moves)):
        _mixed(work.around[d], steps.anywhere, steps.near, work.met[d], work.triangles[0])
        for j in range(q):
            _add_rows(work.moves[d], steps.slopes[j], work.second[j, d])
    for j in range(q):
        _add(work.second[j, :q], work.given[2, 0], work.pairs[j])


@compiled
def _add_products(one: Floats, other: Floats, out: Floats) -> None:
    for m in range(len(one)):
        for s in range(out.shape[1]):
            out[m, s] += one[m, s] * other[m, s]


@compiled
def _differentiate_step(steps: _Steps, work: _Work, c: int) -> None:
    """Add to theta's tangents what the derivatives of the step into a cell make of the sums."""
    width = work.met.shape[1]
    leaving, inflow, n_nodes = work.leaving[c - 1], work.triangles[0], len(steps.v)
    landed, tangent = work.nodes[0], work.tangent
    _mixed(leaving, steps.anywhere, steps.near, work.nodes[1, 0], inflow)
    for k in range(n_nodes):
        m, low, high = steps.lower[k], steps.landing[k, 0], steps.landing[k, 1]
        for s in range(width):
            landed[0, s] = low * inflow[m, s] + high * inflow[m + 1, s]
        for d in range(len(steps.slopes)):
            own = steps.slopes[d, k]
            below = low * steps.slopes[d, n_nodes + m]
            above = high * steps.slopes[d, n_nodes + m + 1]
            for s in range(width):
                moved = below * leaving[m, s] + above * leaving[m + 1, s]
                tangent[d, k, s] += own * landed[0, s] + moved


@compiled
def _step(steps: _Steps, work: _Work, c: int, d: int) -> None:
    """Take one direction into a cell. Most of the time is spent here."""
    width = work.met.shape[1]
    x, inflow, around, moves = work.tangent[d], work.triangles[0], work.around[d], work.moves[d]
    emission, backward, met, kappa = work.emission[c], work.backward[c], work.met[d], steps.kappa
    _fill(around, 0.0)
    _fill(work.met[d : d + 1], 0.0)
    for k in range(len(x)):
        m, v = steps.lower[k], steps.v[k]
        low, high = steps.landing[k, 0], steps.landing[k, 1]
        below, above = steps.shares[k, 0], steps.shares[k, 1]
        one, other = around[m], around[m + 1]
        for s in range(width):
            landed = (low * inflow[m, s] + high * inflow[m + 1, s]) * emission[k, s]
            moves[k, s] += landed * backward[k, s]
            x[k, s] = x[k, s] * emission[k, s] + kappa * landed
        for s in range(width):
            value = x[k, s]
            met[s] += value * backward[k, s] * v
            one[s] += below * value
            other[s] += above * value


@compiled
def _meet_cell(steps: _Steps, work: _Work, c: int, live: int) -> None:
    """Add the second derivatives with this cell's R, and then add that R to its patterns."""
    width = work.met.shape[1]
    own, own_around, q = work.nodes[0], work.triangles[0], len(steps.slopes)
    patterns, met, mean, square = work.patterns[c], work.met, work.scales[2, c], work.nodes[1, 0]
    for s in range(width):
        mean[s] = square[s] = 0.0
    for k in range(len(own)):
        v = steps.v[k]
        for s in range(width):
            own[k, s] = work.forward[c, k, s] * v
        for s in range(width):
            value = own[k, s] * work.backward[c, k, s]
            mean[s] += value
            square[s] += value * v / 2  # its pair with itself is met from both sides
    _by_triangle(own, steps.lower, steps.shares, own_around)
    _add(patterns[: live - q], square, met[q:])
    for j in range(live - q):
        if work.active[c, j]:
            _add(met[:live], patterns[j], work.second[q + j])
            _add(own, patterns[j], work.tangent[q + j])
            _add(own_around, patterns[j], work.around[q + j])


@compiled
def _write(
    work: _Work,
    s: int,
    scales: Floats,
    scores: Floats,
    covariance: Floats,
    mean_slope: Floats,
) -> None:
    """Go from the likelihood's derivatives to those of its log, for one subject."""
    q, gradient, second = len(scores), work.met, work.second
    for line in range(3):
        for c in range(scales.shape[1]):
            scales[line, c] = work.scales[line, c, s]
    for a in range(q):
        scores[a] = gradient[a, s]
    for a in range(q, len(second)):
        for b in range(a + 1):
            both = second[a, b, s] + second[b, a, s] - gradient[a, s] * gradient[b, s]
            if b < q:
                mean_slope[a - q, b] = both
            else:
                covariance[a - q, b - q] = covariance[b - q, a - q] = both
