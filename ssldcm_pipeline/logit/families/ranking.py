"""The rank-ordered logit, in time linear in a set's size, and for eight requests at once.

Going up from the worst, a row joins the rows below it with probability p and deviation d from
their mean. Their covariance becomes (1 - p) C + p (1 - p) d d', so the covariances of all the
stages add up to one weighted outer product per row. The next d is (1 - p) d plus the step in x.

Each stage waits for the one before, so the lanes take different requests, of about one size.
Throughout, index `8 k + lane` is the k-th row of that lane's request.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from ssldcm_pipeline.logit.compiling import kernel, step
from ssldcm_pipeline.logit.family import NO_TEACHER, Block, Labels, Sums, Wanted
from ssldcm_pipeline.logit.kernels import TILE_ROWS, Floats, Ints, add_products, aligned
from ssldcm_pipeline.logit.simd import (
    WIDTH,
    compact,
    exp,
    gather,
    greater,
    load,
    prefetch,
    same,
    store,
    total,
    where,
)

PADDING = -1e300
"""The utility of a row that only fills its lane, and so has the probability 0."""


def add_rankings(block: Block, labels: Labels, at: Floats, wanted: Wanted, each: Floats) -> Sums:
    """The sums over `labels.ranked`, whose rows of `each` it fills."""
    if (x := block.kept.get("by row")) is None:
        x = _by_row(block.matrix)
        if isinstance(block.stored, np.ndarray):
            block.kept["by row"] = x
    if (last := block.kept.get("lined up", (None,)))[0] is not labels:  # a fit's passes share it
        last = block.kept["lined up"] = labels, *_line_up(x, block.offsets, block.rank, labels)
    value, gradient, lower = _accumulate(x, block.offsets, *last, at, *wanted[:2], each)
    return Sums(value, gradient, lower, each)


def padded(terms: int) -> int:
    """Rankings take a second copy of the design, in which a row fills whole cache lines."""
    return (terms + WIDTH - 1) // WIDTH * WIDTH


def _by_row(matrix: Floats) -> Floats:
    (terms, rows), wide = matrix.shape, padded(len(matrix))
    x = aligned(1, rows * wide)[0, : rows * wide].reshape(rows, wide)
    x[:, :terms] = matrix.T
    return x


@kernel
def _line_up(x: Floats, offsets: Ints, rank: Ints, labels: Labels) -> tuple[Ints, Ints]:
    """For each group of eight: where it starts, and its rows from best to worst."""
    compact()
    ranked = labels.ranked
    starts = np.zeros((len(ranked) + WIDTH - 1) // WIDTH + 1, np.int64)
    for group in range(len(starts) - 1):
        largest = labels.requests[ranked[min((group + 1) * WIDTH, len(ranked)) - 1]]
        starts[group + 1] = starts[group] + WIDTH * (offsets[largest + 1] - offsets[largest])
    rows, room = np.zeros(starts[-1], np.int32), aligned(2, starts[-1] - starts[-2])
    for group in range(len(starts) - 1):
        lined = rows[starts[group] : starts[group + 1]]
        _order(x, offsets, rank, labels, ranked[group * WIDTH :], lined, room[0], room[1])
    return starts, rows


@step
def _order(
    x: Floats, offsets: Ints, rank: Ints, labels: Labels, entries: Ints, rows: Ints,
    utility: Floats, ranks: Floats,
) -> None:  # fmt: skip
    """Of the first eight `entries`. A lane's spare slots hold its first row."""
    compact()
    terms, wide, taught = labels.teachers.shape[1], x.shape[1], False
    for lane in range(min(WIDTH, len(entries))):
        i, coming = entries[lane], labels.requests[entries[min(lane + 2, len(entries) - 1)]]
        start, stop = offsets[labels.requests[i]], offsets[labels.requests[i] + 1]
        for k in range(lane, len(rows), WIDTH):
            rows[uint64(k)], utility[uint64(k)] = start, PADDING
        if labels.teacher[i] == NO_TEACHER:
            last = np.int64(labels.depth[i])
            for row in range(start, stop):
                given = rank[uint64(row)]
                last += given <= 0
                rows[uint64(((given if given > 0 else last) - 1) * WIDTH + lane)] = row
            continue
        taught, teacher = True, labels.teacher[i] * terms
        for k in range(stop - start):
            products = same(0.0)
            for t in range(0, terms, WIDTH):
                values = load(x, (start + k) * wide + t, WIDTH)
                products += values * load(labels.teachers, teacher + t, terms - t)
                prefetch(x, (offsets[coming] + k) * wide + t)
            utility[uint64(k * WIDTH + lane)] = total(products)
    if taught:
        _ranks(utility, len(rows), ranks)
    for lane in range(min(WIDTH, len(entries)) if taught else 0):
        request = labels.requests[entries[lane]]
        start, stop = offsets[request], offsets[request + 1]
        for k in range(stop - start if labels.teacher[entries[lane]] != NO_TEACHER else 0):
            rows[uint64(np.int64(ranks[uint64(k * WIDTH + lane)]) * WIDTH + lane)] = start + k


@step
def _ranks(value: Floats, columns: int, ranks: Floats) -> None:
    """Sort by counting, which is free of branches. Of equal rows, the earlier is ahead."""
    for k in range(0, columns, WIDTH):
        mine, ahead = load(value, k, WIDTH), same(k / WIDTH)
        for j in range(0, k, WIDTH):
            other, behind = load(value, j, WIDTH), load(ranks, j, WIDTH)
            ahead = where(mine > other, ahead - 1.0, ahead)
            store(ranks, j, where(mine > other, behind + 1.0, behind))
        store(ranks, k, ahead)


class _Work(NamedTuple):
    utility: Floats
    share: Floats
    rest: Floats
    z: Floats
    w: Floats
    score: Floats
    """By term."""
    size: Floats
    """By lane, as are the rest. Like `stages`, it counts in steps of 8."""
    stages: Floats
    weight: Floats
    value: Floats


@kernel
def _accumulate(
    x: Floats, offsets: Ints, labels: Labels, starts: Ints, rows: Ints, coef: Floats,
    with_gradient: bool, with_curvature: bool, each: Floats,
) -> tuple[float, Floats, Floats]:  # fmt: skip
    compact()
    terms, most = len(coef), starts[-1] - starts[-2]
    wide = x.shape[1]
    a, b, c = aligned(3, most), aligned(2, WIDTH * wide), aligned(4, WIDTH)
    z, w = aligned(wide, TILE_ROWS + most), aligned(1, TILE_ROWS + most)[0]
    work = _Work(a[0], a[1], a[2], z, w, b[0], c[0], c[1], c[2], c[3])
    gradient, lower, wanted = b[1], np.zeros((wide, wide)), (with_gradient, with_curvature)
    value = _sweep(x, offsets, labels, starts, rows, coef, *wanted, gradient, lower, each, work)
    for t in range(terms):
        gradient[t] = total(load(gradient, t * WIDTH, WIDTH))
    return value, gradient[:terms], lower[:terms, :terms]


@step
def _sweep(
    x: Floats, offsets: Ints, labels: Labels, starts: Ints, rows: Ints, coef: Floats,
    with_gradient: bool, with_curvature: bool, gradient: Floats, information: Floats,
    each: Floats, work: _Work,
) -> float:  # fmt: skip
    compact()
    summed, at, terms = same(0.0), 0, len(coef)
    for group in range(len(starts) - 1):
        entries, columns = labels.ranked[group * WIDTH :][:WIDTH], starts[group + 1] - starts[group]
        for lane in range(WIDTH):  # a spare lane has no rows
            work.size[lane] = work.stages[lane] = work.weight[lane] = 0.0
        for lane, i in enumerate(entries):
            size = offsets[labels.requests[i] + 1] - offsets[labels.requests[i]]
            depth = labels.depth[i] if labels.teacher[i] == NO_TEACHER else labels.pseudo_depth
            work.size[lane], work.stages[lane] = WIDTH * size, WIDTH * min(depth, size)
            work.weight[lane] = labels.weight[i]
        _fetch(x, rows[starts[group] :], coef, columns, at, work)
        _stages(columns, work)
        weight = load(work.weight, 0, WIDTH)
        summed += weight * load(work.value, 0, WIDTH)
        if with_gradient or with_curvature:
            _deviations(x, terms, rows[starts[group + 1] - 1 :], columns, at, work)
            for t in range(0, terms * WIDTH, WIDTH):
                store(gradient, t, load(gradient, t, WIDTH) + weight * load(work.score, t, WIDTH))
        for lane in range(len(entries) if len(each) else 0):
            each[entries[lane], terms] = work.value[lane]
            for t in range(terms):
                each[entries[lane], t] = work.score[t * WIDTH + lane]
        if with_curvature:
            _weights(columns, at, work)
            at += columns
            if at >= TILE_ROWS // 2 or group == len(starts) - 2:
                add_products(work.z[: (terms + 3) // 4 * 4], work.w, at, information)
                at = 0
    return total(summed)


@step
def _fetch(x: Floats, rows: Ints, coef: Floats, columns: int, at: int, work: _Work) -> None:
    """Copy the rows to the tile, and work out their utilities."""
    terms, wide, size = len(coef), work.z.shape[1], load(work.size, 0, WIDTH)
    for k in range(0, columns, WIDTH):
        utility = same(0.0)
        for t in range(0, terms, WIDTH):
            gather(x, rows, k, x.shape[1], t, work.z, t * wide + at + k, wide)
        for t in range(terms):
            utility += coef[uint64(t)] * load(work.z, t * wide + at + k, WIDTH)
        store(work.utility, k, where(size > k, utility, PADDING))


@step
def _stages(columns: int, work: _Work) -> None:
    """Each row's p and 1 - p, against the best below it so that nothing overflows."""
    compact()
    stages, one, zero = load(work.stages, 0, WIDTH), same(1.0), same(0.0)
    top, summed, product, value = same(PADDING), zero, one, zero
    for k in range(columns - WIDTH, -1, -WIDTH):
        utility = load(work.utility, k, WIDTH)
        best = greater(top, utility)
        lesser = exp((utility - best) + (top - best))
        joining, below = (
            where(utility > top, one, lesser),
            where(utility > top, summed * lesser, summed),
        )
        top, summed = best, joining + below
        inverse = one / summed
        store(work.share, k, joining * inverse)
        store(work.rest, k, below * inverse)
        value += where(stages > k, utility - top, zero)
        product = where(stages > k, product * summed, product)
        if k % (32 * WIDTH) == 0:  # before it can overflow
            store(work.value, 0, product)
            for lane in range(WIDTH):
                work.value[lane] = math.log(work.value[lane])
            value, product = value - load(work.value, 0, WIDTH), one
    store(work.value, 0, value)


@step
def _deviations(x: Floats, terms: int, coming: Ints, columns: int, at: int, work: _Work) -> None:
    """Turn the tile's rows into their d, and add up the scores, while the next rows are fetched."""
    compact()
    stages, zero, wide, asked = load(work.stages, 0, WIDTH), same(0.0), work.z.shape[1], 0
    for t in range(terms):
        a = t * wide + at
        below = load(work.z, a + columns - WIDTH, WIDTH)
        d = score = rest = zero
        for k in range(columns - WIDTH, -1, -WIDTH):
            values = load(work.z, a + k, WIDTH)
            d, below = rest * d + (values - below), values
            store(work.z, a + k, d)
            rest = load(work.rest, k, WIDTH)
            score += where(stages > k, rest, zero) * d
            asked = min(asked + 1, len(coming) - 1)
            prefetch(x, coming[uint64(asked)] * x.shape[1])
            prefetch(x, coming[uint64(asked)] * x.shape[1] + WIDTH)
        store(work.score, t * WIDTH, score)


@step
def _weights(columns: int, at: int, work: _Work) -> None:
    stages, weight, reach = load(work.stages, 0, WIDTH), load(work.weight, 0, WIDTH), same(0.0)
    for k in range(0, columns, WIDTH):
        reach = where(stages > k, reach + weight, reach) * load(work.rest, k, WIDTH)
        store(work.w, at + k, load(work.share, k, WIDTH) * reach)
