"""The multinomial logit: one pass over a block, with a function for each kind of label.

Each kind returns the request's log-likelihood, leaves its score in `work.score`, and writes
weighted deviations (w, z) to a tile from column `at`. The information matrix is the sum of w z z'.
They are from the mean or from a likely row, so large offsets in a term cost no accuracy.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from ssldcm_pipeline.logit.family import (
    NO_TEACHER,
    PARTIAL,
    Block,
    ClosedFamily,
    Labels,
    Sums,
    Wanted,
)
from ssldcm_pipeline.logit.kernels import (
    TILE_ROWS,
    Floats,
    Ints,
    add_products,
    aligned,
    best_first,
    deviations,
    differences,
    kernel,
    softmax,
    step,
    utilities,
    widest,
)
from ssldcm_pipeline.logit.lanes import WIDTH, chained, compact, exp, load, same, store, total


@dataclass(frozen=True)
class Multinomial(ClosedFamily):
    def evaluate(self, block: Block, labels: Labels, at: Floats, wanted: Wanted) -> Sums:
        terms = len(at)
        each = np.zeros((len(labels.requests) if wanted.each else 0, terms + 1))
        value, gradient, lower = _accumulate(
            block.matrix,
            block.offsets,
            block.rank,
            block.share,
            *labels,
            at,
            wanted.gradient,
            wanted.curvature,
            each,
        )
        return Sums(value, gradient, lower[:terms, :terms], each)

    def predict(self, block: Block, requests: Ints, at: Floats) -> tuple[Floats, Floats]:
        return _predict(block.matrix, block.offsets, requests, at, block.rows_of(requests))

    def slopes(self, block: Block, requests: Ints, at: Floats) -> tuple[Floats, Floats]:
        return _slopes(block.matrix, block.offsets, requests, at, block.rows_of(requests))


class _Work(NamedTuple):
    """Room for one request at a time, and the tile."""

    utility: Floats
    share: Floats
    other: Floats
    target: Floats
    order: Ints
    mean: Floats
    score: Floats
    z: Floats
    w: Floats


@step
def _moments(x: Floats, start: int, size: int, at: int, work: _Work) -> tuple[float, Any]:
    """Write the rows' probabilities and their differences from a likely row. Returns the inclusive
    value, and that row."""
    inclusive, origin = softmax(work.utility, size, work.share), uint64(0)
    while work.share[origin] * size < 0.5 and origin + uint64(1) < size:
        origin += uint64(1)
    differences(x, start, size, origin, work.share, work.z, at, work.mean)
    for j in range(0, np.int64(size), WIDTH):
        left = np.int64(size) - j
        store(work.w, np.int64(at) + j, load(work.share, j, left))
    return inclusive, origin


@step
def _centre(column: int, work: _Work) -> None:
    """The origin's own column is free, and takes the square of the mean off the others'."""
    work.w[column] = -1.0
    for t in range(len(work.mean)):
        work.z[t, column] = work.mean[t]


@step
def _unlabeled(x: Floats, start: int, origin: int, work: _Work) -> float:
    """No likelihood. The "score" is the expected value of the chosen row."""
    for t in range(x.shape[0]):
        work.score[t] = x[t, start + origin] + work.mean[t]
    return 0.0


@step
def _choice(inclusive: float, at: int, work: _Work) -> float:
    chosen = uint64(work.order[0])
    for t in range(len(work.mean)):
        work.score[t] = work.z[t, at + chosen] - work.mean[t]
    return work.utility[chosen] - inclusive


@step
def _soft_label(inclusive: float, size: int, at: int, work: _Work) -> float:
    """The choice is spread over the rows as `work.target`."""
    rows, value = np.int64(size), same(0.0)
    for j in range(0, rows, WIDTH):
        value += load(work.target, j, rows - j) * (load(work.utility, j, rows - j) - inclusive)
    for t in range(len(work.mean)):
        pull, source = same(0.0), t * work.z.shape[1] + np.int64(at)
        for j in range(0, rows, WIDTH):
            own = load(work.z, source + j, rows - j) - work.mean[t]
            pull += load(work.target, j, rows - j) * own
        work.score[t] = total(pull)
    return total(value)


@step
def _candidates(
    x: Floats, rank: Ints, start: int, size: int, origin: int, at: int, work: _Work
) -> float:
    """Their inclusive value. Their own spread is information lost, and takes `size` more
    columns."""
    for j in range(size):
        work.other[j] = work.utility[j] if rank[start + j] > 0 else -np.inf
    among = softmax(work.other, size, work.target)
    deviations(x, start, size, work.target, work.z, at + size, work.score, 1.0)
    for j in range(size):
        work.w[at + size + j] = -work.target[j]
    for t in range(x.shape[0]):
        work.score[t] -= x[t, start + origin] + work.mean[t]
    return among


@step
def _ranking(x: Floats, start: int, size: int, depth: int, at: int, work: _Work) -> float:
    """Rank-ordered logit in time linear in the set's size. `order` lists rows from best to worst.

    Going up from the worst, a row joins the rows below it with probability p and deviation d from
    their mean. Their covariance becomes (1 - p) C + p (1 - p) d d', so the covariances of all the
    stages add up to one weighted outer product per row. The next d is (1 - p) d plus the step in x.
    """
    utility, order, z, w = work.utility, work.order, work.z, work.w
    share, rest, pull, terms = work.other, work.share, work.target, x.shape[0]
    last = size - uint64(1)
    top = worst = utility[order[last]]
    for back in range(last):  # each row against the best below it, so that nothing overflows
        stage = last - uint64(1) - back
        own = utility[uint64(order[stage])]
        share[stage], top = -abs(own - top), max(top, own)
    for j in range(0, np.int64(last), WIDTH):
        store(share, j, exp(load(share, j, np.int64(last) - j)))
    top, summed, product, log_likelihood = worst, 1.0, 1.0, 0.0
    for back in range(last):
        stage = last - uint64(1) - back
        own = utility[uint64(order[stage])]
        joining, below = (1.0, summed * share[stage]) if own > top else (share[stage], summed)
        top, summed = max(top, own), joining + below
        inverse = 1.0 / summed
        share[stage], rest[stage] = joining * inverse, below * inverse
        pull[stage] = 0.0
        if stage < depth:
            pull[stage] = rest[stage]
            log_likelihood += own - top
            product *= summed
            if product > 1e200:
                log_likelihood -= math.log(product)
                product = 1.0
    rest[last] = pull[last] = 0.0
    for t in range(0, terms, 3):  # three at a time, so that their sums overlap
        a, b, c = uint64(t), uint64(min(t + 1, terms - 1)), uint64(min(t + 2, terms - 1))
        row = start + uint64(order[last])
        below_a, below_b, below_c = x[a, row], x[b, row], x[c, row]
        da = db = dc = z[a, at + last] = z[b, at + last] = z[c, at + last] = 0.0
        for back in range(last):
            stage = last - uint64(1) - back
            row, kept = start + uint64(order[stage]), rest[stage + uint64(1)]
            xa, xb, xc = x[a, row], x[b, row], x[c, row]
            da, db = chained(kept, da, xa - below_a), chained(kept, db, xb - below_b)
            dc, below_a, below_b, below_c = chained(kept, dc, xc - below_c), xa, xb, xc
            z[a, at + stage], z[b, at + stage], z[c, at + stage] = da, db, dc
    rows = np.int64(size)
    for t in range(terms):
        score, source = same(0.0), t * z.shape[1] + np.int64(at)
        for j in range(0, rows, WIDTH):
            score += load(pull, j, rows - j) * load(z, source + j, rows - j)
        work.score[t] = total(score)
    reach = w[at + last] = 0.0
    for place in range(last):
        reach += 1.0 if place < depth else 0.0
        w[at + place] = share[place] * rest[place] * reach
        reach *= rest[place]
    return log_likelihood - math.log(product)


@step
def _order_by_rank(rank: Ints, start: int, size: int, depth: int, order: Ints) -> None:
    unranked = depth
    for j in range(size):
        if rank[start + j] > 0:
            order[rank[start + j] - 1] = j
        else:
            order[unranked] = j
            unranked += 1


@step
def _teach(x: Floats, start: int, size: int, teacher: Floats, depth: int, work: _Work) -> None:
    """Write a pseudo-label: the `depth` best rows, or for a depth of 0 the probabilities."""
    utilities(x, start, size, teacher, work.other)
    if depth > 1:
        best_first(work.other, size, work.order, work.target)
    elif depth == 1:
        work.order[0] = 0
        for j in range(size):
            if work.other[j] > work.other[work.order[0]]:
                work.order[0] = j
    else:
        softmax(work.other, size, work.target)


@kernel
def _work(terms: int, size: int) -> _Work:
    rows, means, columns = aligned(4, size), np.zeros((2, terms)), TILE_ROWS + 2 * size + WIDTH
    z, w = aligned((terms + 2) // 3 * 3, columns), aligned(1, columns)[0]
    order = np.zeros(size, np.int64)
    return _Work(rows[0], rows[1], rows[2], rows[3], order, means[0], means[1], z, w)


@kernel
def _accumulate(
    x: Floats,
    offsets: Ints,
    rank: Ints,
    counted: Floats,
    requests: Ints,
    depths: Ints,
    weights: Floats,
    teacher: Ints,
    teachers: Floats,
    pseudo_depth: int,
    pick: Ints,
    coef: Floats,
    with_gradient: bool,
    with_curvature: bool,
    each: Floats,
) -> tuple[float, Floats, Floats]:
    compact()
    terms = x.shape[0]
    work = _work(terms, widest(offsets, requests))
    information, gradient = np.zeros((len(work.z), len(work.z))), np.zeros(terms)
    summed, at = 0.0, uint64(0)
    for i in range(len(requests)):
        start = uint64(offsets[requests[i]])
        size = uint64(offsets[requests[i] + 1]) - start
        depth, used, soft = np.int64(depths[i]), size, teacher[i] != NO_TEACHER
        utilities(x, start, size, coef, work.utility)
        if soft:
            depth = np.int64(pseudo_depth)
            _teach(x, start, size, teachers[teacher[i]], depth, work)
        elif len(pick):
            work.order[0] = pick[i]
        elif depth > 0 and len(counted):
            depth, soft = np.int64(0), True
            for j in range(size):
                work.target[j] = counted[start + j]
        elif depth > 0:
            _order_by_rank(rank, start, size, depth, work.order)

        if depth > 1:
            value = _ranking(x, start, size, depth, at, work)
        elif depth == 1 and not with_gradient:
            value = work.utility[work.order[0]] - softmax(work.utility, size, work.share)
        else:
            inclusive, origin = _moments(x, start, size, at, work)
            if depth == 1:
                value = _choice(inclusive, at, work)
            elif depth == PARTIAL:
                value = _candidates(x, rank, start, size, origin, at, work) - inclusive
                used = size + size
            elif soft:
                value = _soft_label(inclusive, size, at, work)
            else:
                value = _unlabeled(x, start, origin, work)
            _centre(at + origin, work)

        summed += weights[i] * value
        for t in range(terms):
            gradient[t] += weights[i] * work.score[t]
        if len(each):
            for t in range(terms):
                each[i, t] = work.score[t]
            each[i, terms] = value
        if with_curvature:
            for j in range(0, np.int64(used) + WIDTH - 1, WIDTH):
                own = load(work.w, np.int64(at) + j, np.int64(used) - j)
                store(work.w, np.int64(at) + j, own * weights[i])
            # Longer sets start on a cache line. The gap has the weight 0.
            at = at + used if used < uint64(12) else (at + used + uint64(7)) & ~uint64(7)
            if at >= TILE_ROWS or i == len(requests) - 1:
                add_products(work.z, work.w, at, information)
                at = uint64(0)
    return summed, gradient, information


@kernel
def _predict(
    x: Floats, offsets: Ints, requests: Ints, coef: Floats, rows: int
) -> tuple[Floats, Floats]:
    compact()
    utility, probability = np.zeros(rows + WIDTH), np.zeros(rows + WIDTH)
    at = 0
    for request in requests:
        size = offsets[request + 1] - offsets[request]
        utilities(x, uint64(offsets[request]), uint64(size), coef, utility[at:])
        softmax(utility[at:], uint64(size), probability[at:])
        at += size
    return utility[:rows], probability[:rows]


@kernel
def _slopes(
    x: Floats, offsets: Ints, requests: Ints, coef: Floats, rows: int
) -> tuple[Floats, Floats]:
    probability, slopes = np.empty(rows), np.empty((rows, len(coef)))
    work, at = _work(len(coef), widest(offsets, requests)), uint64(0)
    for request in requests:
        start = uint64(offsets[request])
        size = uint64(offsets[request + 1]) - start
        utilities(x, start, size, coef, work.utility)
        _moments(x, start, size, uint64(0), work)
        for j in range(size):
            probability[at + j] = work.share[j]
            for t in range(len(coef)):
                slopes[at + j, t] = work.z[t, j] - work.mean[t]
        at += size
    return probability, slopes
