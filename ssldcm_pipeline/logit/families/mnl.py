"""The multinomial logit: one pass over a block, with a function for each kind of label.

Each kind returns the request's log-likelihood, leaves its score in `work.score`, and writes
weighted deviations (w, z) to a tile from column `at`. The information matrix is the sum of w z z'.
They are from the mean or from a likely row, so large offsets in a term cost no accuracy.
"""

import operator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from ssldcm_pipeline.logit.compiling import kernel, step
from ssldcm_pipeline.logit.families.ranking import add_rankings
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
    deviations,
    differences,
    greatest_at,
    softmax,
    utilities,
    widest,
)
from ssldcm_pipeline.logit.simd import (
    WIDTH,
    compact,
    load,
    prefetch,
    same,
    store,
    total,
)

LARGE_SET = 40


@dataclass(frozen=True)
class Multinomial(ClosedFamily):
    def evaluate(self, block: Block, labels: Labels, at: Floats, wanted: Wanted) -> Sums:
        each = np.zeros((len(labels.requests) if wanted.each else 0, len(at) + 1))
        if len(labels.ranked) == len(labels.requests):
            return add_rankings(block, labels, at, wanted, each)
        data = block.matrix, block.offsets, block.rank, block.share, _slots_in(block)
        sums = _accumulate(*data, labels, at, wanted.gradient, wanted.curvature, each)
        if len(labels.ranked):
            sums = map(operator.add, sums, add_rankings(block, labels, at, wanted, each))
        value, gradient, lower = sums
        return Sums(value, gradient, lower, each)

    def predict(self, block: Block, requests: Ints, at: Floats) -> tuple[Floats, Floats]:
        return _predict(block.matrix, block.offsets, requests, at, block.rows_of(requests))

    def slopes(self, block: Block, requests: Ints, at: Floats) -> tuple[Floats, Floats]:
        return _slopes(block.matrix, block.offsets, requests, at, block.rows_of(requests))


def _slots_in(block: Block) -> Ints:
    """Requests by terms: each term's number among those that differ in the request, or -1 if it is
    constant there. A request's category times the price is either 0 or the price, so a large
    request is worked on with few terms. The first requests show whether that pays."""
    if "slots" not in block.kept:
        large = block.offsets[-1] >= LARGE_SET * (len(block.offsets) - 1)
        pays = (
            large
            and (_slots(block.matrix, block.offsets[:17]).max(axis=1) < len(block.matrix) - 3).any()
        )
        block.kept["slots"] = _slots(block.matrix, block.offsets[: None if pays else 1])
    return block.kept["slots"]


@kernel
def _slots(x: Floats, offsets: Ints) -> Ints:
    slots, distinct = np.full((len(offsets) - 1, len(x)), -1, np.int16), np.zeros(len(x), np.int64)
    for i in range(len(slots)):
        start, stop, count = offsets[i], offsets[i + 1], 0
        for t in range(len(x)):
            if _equal(x[t, start : stop - 1], x[t, start + 1 : stop]):
                continue
            k = 0
            while k < count and not _equal(x[t, start:stop], x[distinct[k], start:stop]):
                k += 1
            if k == count:
                distinct[k], count = t, count + 1
            slots[i, t] = k
    return slots


@step
def _equal(one: Floats, other: Floats) -> bool:
    if len(one) and one[0] != other[0]:
        return False
    differing = 0
    for j in range(len(one)):
        differing += one[j] != other[j]
    return not differing


class _Work(NamedTuple):
    """Room for one request at a time, and the tile."""

    utility: Floats
    share: Floats
    other: Floats
    target: Floats
    mean: Floats
    score: Floats
    z: Floats
    w: Floats


class _Narrow(NamedTuple):
    """A request with one term for each of its slots."""

    terms: Ints
    x: Floats
    coef: Floats
    teacher: Floats
    information: Floats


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
def _centre(terms: int, column: int, work: _Work) -> None:
    """The origin's own column is free, and takes the square of the mean off the others'."""
    work.w[column] = -1.0
    for t in range(terms):
        work.z[t, column] = work.mean[t]


@step
def _unlabeled(x: Floats, start: int, origin: int, work: _Work) -> float:
    """No likelihood. The "score" is the expected value of the chosen row."""
    for t in range(x.shape[0]):
        work.score[t] = x[t, start + origin] + work.mean[t]
    return 0.0


@step
def _choice(terms: int, chosen: int, inclusive: float, at: int, work: _Work) -> float:
    for t in range(terms):
        work.score[t] = work.z[t, at + chosen] - work.mean[t]
    return work.utility[chosen] - inclusive


@step
def _soft_label(terms: int, inclusive: float, size: int, at: int, work: _Work) -> float:
    """The choice is spread over the rows as `work.target`."""
    rows, value = np.int64(size), same(0.0)
    for j in range(0, rows, WIDTH):
        value += load(work.target, j, rows - j) * (load(work.utility, j, rows - j) - inclusive)
    for t in range(terms):
        pull, source = same(0.0), t * work.z.shape[1] + np.int64(at)
        for j in range(0, rows, WIDTH):
            d = load(work.z, source + j, rows - j) - work.mean[t]
            pull += load(work.target, j, rows - j) * d
        work.score[t] = total(pull)
    return total(value)


@step
def _candidates(
    x: Floats, rank: Ints, start: int, size: int, origin: int, at: int, work: _Work
) -> float:
    """Their inclusive value. Their covariance is information lost, and takes `size` more
    columns."""
    compact()
    for j in range(size):
        work.other[j] = work.utility[j] if rank[j] > 0 else -np.inf
    among = softmax(work.other, size, work.target)
    deviations(x, start, size, work.target, work.z, at + size, work.score, 1.0)
    for j in range(size):
        work.w[at + size + j] = -work.target[j]
    for t in range(x.shape[0]):
        work.score[t] -= x[t, start + origin] + work.mean[t]
    return among


@step
def _chosen(rank: Ints, size: int) -> int:
    found = 0
    for j in range(size):
        found += (rank[j] == 1) * np.int64(j)
    return found


@kernel
def _work(terms: int, size: int) -> _Work:
    rows, means, columns = aligned(4, size), aligned(2, terms), TILE_ROWS + 2 * size + WIDTH
    z, w = aligned((terms + 3) // 4 * 4, columns), aligned(1, columns)[0]
    return _Work(rows[0], rows[1], rows[2], rows[3], means[0], means[1], z, w)


@step
def _narrowed(
    x: Floats, start: int, size: int, slots: Ints, coef: Floats, teacher: Floats, narrow: _Narrow
) -> int:
    """Fill `narrow` and return its number of terms, or 0 if that would save little."""
    count, rows, whole = 0, np.int64(size), np.int64(size) // WIDTH * WIDTH
    for t in range(len(slots)):
        if slots[t] == count:
            narrow.terms[count], narrow.coef[count], narrow.teacher[count] = t, 0.0, 0.0
            count += 1
        if slots[t] >= 0:
            narrow.coef[uint64(slots[t])] += coef[t]
            narrow.teacher[uint64(slots[t])] += teacher[t]
    if count > len(x) - 3:
        return 0
    for k in range(count):
        source, target = narrow.terms[k] * x.shape[1] + np.int64(start), k * narrow.x.shape[1]
        for j in range(0, whole, WIDTH):  # masks are slow on memory that is not in the cache
            store(narrow.x, target + j, load(x, source + j, WIDTH))
        store(narrow.x, target + whole, load(x, source + whole, rows - whole))
    return count


@step
def _ask_for(x: Floats, offsets: Ints, request: int, slots: Ints) -> None:
    """Have the next request come from memory while this one is worked on."""
    compact()
    count = 0
    for t in range(len(x)):
        if not len(slots) or slots[request, t] == count:
            count += 1
            for row in range(offsets[request], offsets[request + 1] + WIDTH - 1, WIDTH):
                prefetch(x, t * x.shape[1] + row)


@step
def _add_narrow(
    count: int, columns: int, slots: Ints, work: _Work, narrow: _Narrow, out: Floats
) -> None:
    compact()
    padded, varying = (count + 3) // 4 * 4, 0
    narrow.information[:padded, :padded] = 0.0
    add_products(work.z[:padded], work.w, columns, narrow.information)
    for t in range(len(slots)):
        narrow.terms[varying] = t
        varying += slots[t] >= 0
    for a in narrow.terms[:varying]:
        for b in narrow.terms[:varying]:
            one, other = slots[uint64(a)], slots[uint64(b)]
            entry = narrow.information[uint64(max(one, other)), uint64(min(one, other))]
            out[uint64(a), uint64(b)] += entry


@step
def _request(
    x: Floats, start: int, size: int, rank: Ints, depth: int, chosen: int, soft: bool,
    with_gradient: bool, at: int, work: _Work,
) -> float:  # fmt: skip
    compact()
    if depth == 1 and not with_gradient:
        return work.utility[chosen] - softmax(work.utility, size, work.share)
    inclusive, origin = _moments(x, start, size, at, work)
    if depth == 1:
        value = _choice(len(x), chosen, inclusive, at, work)
    elif depth == PARTIAL:
        value = _candidates(x, rank, start, size, origin, at, work) - inclusive
    elif soft:
        value = _soft_label(len(x), inclusive, size, at, work)
    else:
        value = _unlabeled(x, start, origin, work)
    _centre(len(x), at + origin, work)
    return value


@kernel
def _accumulate(
    x: Floats, offsets: Ints, rank: Ints, counted: Floats, slots: Ints, labels: Labels,
    coef: Floats, with_gradient: bool, with_curvature: bool, each: Floats,
) -> tuple[float, Floats, Floats]:  # fmt: skip
    compact()
    terms, most = len(x), widest(offsets, labels.requests)
    work = _work(terms, most)
    information, gradient = np.zeros((2, len(work.z), len(work.z))), np.zeros(terms)
    room = aligned(terms * (len(slots) > 0), most)
    narrow = _Narrow(np.zeros(terms, np.int64), room, coef.copy(), coef.copy(), information[1])
    data, out = (x, offsets, rank, counted, slots), (gradient, information[0], each)
    value = _sweep(*data, labels, coef, with_gradient, with_curvature, *out, work, narrow)
    return value, gradient, information[0, :terms, :terms]


@step
def _sweep(
    x: Floats, offsets: Ints, rank: Ints, counted: Floats, slots: Ints, labels: Labels,
    coef: Floats, with_gradient: bool, with_curvature: bool, gradient: Floats,
    information: Floats, each: Floats, work: _Work, narrow: _Narrow,
) -> float:  # fmt: skip
    compact()
    summed, at = 0.0, uint64(0)
    for i in range(len(labels.requests)):
        request = labels.requests[i]
        weight = labels.weight[i]
        soft = labels.teacher[i] != NO_TEACHER
        start, size = uint64(offsets[request]), uint64(offsets[request + 1] - offsets[request])
        depth = np.int64(labels.depth[i])
        teacher = labels.teachers[labels.teacher[i]] if soft else coef
        if len(labels.ranked) and (labels.pseudo_depth if soft else depth) > 0:
            continue
        count, source, first, beta, chosen = 0, x, start, coef, 0
        if len(slots) and (depth or soft):  # with no label, constant terms have a score too
            count = _narrowed(x, start, size, slots[request], coef, teacher, narrow)
        coming = labels.requests[min(i + 1, len(labels.requests) - 1)]
        if count or coming > request + 1:  # `utilities` asks for what simply follows
            _ask_for(x, offsets, coming, slots)
        if count:
            source, first, beta, teacher = narrow.x[:count], uint64(0), narrow.coef, narrow.teacher
        if at and (count or at >= TILE_ROWS):
            add_products(work.z, work.w, at, information)
            at = uint64(0)

        utilities(source, first, size, beta, work.utility)
        if soft:
            depth = np.int64(labels.pseudo_depth)
            utilities(source, first, size, teacher, work.other)
            if depth:
                chosen = greatest_at(work.other, size)
            else:
                softmax(work.other, size, work.target)
        elif len(labels.pick):
            chosen = labels.pick[i]
        elif depth > 0 and len(counted):
            depth, soft = np.int64(0), True
            for j in range(size):
                work.target[j] = counted[start + j]
        elif depth > 0:
            chosen = _chosen(rank[start:], size)
        value = _request(
            source, first, size, rank[start:], depth, uint64(chosen), soft, with_gradient, at, work
        )

        summed += weight * value
        for t in range(len(x)):
            k = slots[request, t] if count else t
            score = work.score[uint64(k)] if k >= 0 else 0.0
            gradient[t] += weight * score
            if len(each):
                each[i, t] = score
        if len(each):
            each[i, len(x)] = value
        if with_curvature:
            used = size + size if depth == PARTIAL else size
            for j in range(0, np.int64(used) + WIDTH - 1, WIDTH):
                left = np.int64(used) - j
                store(work.w, np.int64(at) + j, load(work.w, np.int64(at) + j, left) * weight)
            if count:
                _add_narrow(count, used, slots[request], work, narrow, information)
            else:  # longer sets start on a cache line, and the gap has the weight 0
                at = at + used if used < uint64(12) else (at + used + uint64(7)) & ~uint64(7)
    add_products(work.z, work.w, at, information)
    return summed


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
