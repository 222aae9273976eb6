"""The compiled steps that every family's passes are made of.

A block's matrix `x` is terms by rows, and request i owns rows `offsets[i]:offsets[i + 1]`. The
kernels release the GIL and add up in a fixed order, so threads never change a result. Indices are
unsigned because Numba's check for negative ones stops loops from being vectorised.
Whatever a step writes rows to must come from `aligned`, or have `WIDTH` places to spare.
"""

import math
from typing import Any

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from ssldcm_pipeline.logit.compiling import kernel, step
from ssldcm_pipeline.logit.simd import (
    WIDTH,
    compact,
    exp,
    first,
    greater,
    greatest,
    load,
    prefetch,
    same,
    store,
    total,
    where,
)

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]

TILE_ROWS = 232  # a tile of 12 terms stays in the L1 cache


@step
def utilities(x: Floats, start: int, size: int, coef: Floats, out: Floats) -> None:
    rows = np.int64(size)
    for j in range(0, rows - WIDTH, 2 * WIDTH):  # two sums, so that one need not wait for the other
        one = two = same(0.0)
        for t in range(x.shape[0]):
            at, own = _at(x, t, start) + j, coef[uint64(t)]
            one += own * load(x, at, WIDTH)
            two += own * load(x, at + WIDTH, rows - j - WIDTH)
            prefetch(x, at + rows)
            prefetch(x, at + rows + WIDTH)
        store(out, j, one)
        store(out, j + WIDTH, two)
    if (rows - 1) % (2 * WIDTH) < WIDTH:
        tail, one = (rows - 1) // WIDTH * WIDTH, same(0.0)
        for t in range(x.shape[0]):
            one += coef[uint64(t)] * load(x, _at(x, t, start) + tail, rows - tail)
        store(out, tail, one)


@step
def softmax(utility: Floats, size: int, out: Floats) -> float:
    """Write the probabilities to `out`, and return the log of the sum of exp(utility)."""
    rows, top, sums = np.int64(size), utility[0], same(0.0)
    tops = same(top)
    for j in range(0, rows, WIDTH):
        tops = greater(tops, first(rows - j, load(utility, j, rows - j), top))
    top = greatest(tops)
    for j in range(0, rows, WIDTH):
        own = first(rows - j, exp(load(utility, j, rows - j) - top), 0.0)
        store(out, j, own)
        sums += own
    inverse = 1.0 / total(sums)
    for j in range(0, rows, WIDTH):
        store(out, j, load(out, j, rows - j) * inverse)
    return top + math.log(total(sums))


@step
def deviations(
    x: Floats, start: int, size: int, share: Floats, z: Floats, at: int, mean: Floats, unit: float
) -> None:
    """Each term's mean under `share`, and `unit` times the rows' deviations: exactly 0 for a
    constant term."""
    rows, last = np.int64(size), x.shape[0] - 1
    for t in range(0, last + 1, 3):  # three at a time, so that their sums overlap
        a, b, c = uint64(t), uint64(min(t + 1, last)), uint64(min(t + 2, last))
        pa, pb, pc = _at(x, a, start), _at(x, b, start), _at(x, c, start)
        ma, mb, mc = x[a, start], x[b, start], x[c, start]
        sa = sb = sc = same(0.0)
        for j in range(0, rows, WIDTH):
            n = rows - j
            own = load(share, j, n)
            sa += own * (load(x, pa + j, n) - ma)
            sb += own * (load(x, pb + j, n) - mb)
            sc += own * (load(x, pc + j, n) - mc)
        mean[a], mean[b], mean[c] = ma, mb, mc = ma + total(sa), mb + total(sb), mc + total(sc)
        qa, qb, qc = _at(z, a, at), _at(z, b, at), _at(z, c, at)
        for j in range(0, rows, WIDTH):
            n = rows - j
            store(z, qa + j, (load(x, pa + j, n) - ma) * unit)
            store(z, qb + j, (load(x, pb + j, n) - mb) * unit)
            store(z, qc + j, (load(x, pc + j, n) - mc) * unit)


@step
def differences(
    x: Floats, start: int, size: int, origin: int, share: Floats, z: Floats, at: int, mean: Floats
) -> None:
    """As `deviations` in one sweep, but from the row `origin`, which `mean` is relative to."""
    rows, last = np.int64(size), x.shape[0] - 1
    for t in range(0, last + 1, 3):
        a, b, c = uint64(t), uint64(min(t + 1, last)), uint64(min(t + 2, last))
        pa, pb, pc = _at(x, a, start), _at(x, b, start), _at(x, c, start)
        qa, qb, qc = _at(z, a, at), _at(z, b, at), _at(z, c, at)
        ma, mb, mc = x[a, start + origin], x[b, start + origin], x[c, start + origin]
        sa = sb = sc = same(0.0)
        for j in range(0, rows, WIDTH):
            n = rows - j
            da, db, dc = load(x, pa + j, n) - ma, load(x, pb + j, n) - mb, load(x, pc + j, n) - mc
            own = load(share, j, n)
            sa, sb, sc = sa + own * da, sb + own * db, sc + own * dc
            store(z, qa + j, da)
            store(z, qb + j, db)
            store(z, qc + j, dc)
        mean[a], mean[b], mean[c] = total(sa), total(sb), total(sc)


@step
def _at(matrix: Floats, row: int, column: int) -> int:
    return np.int64(row) * matrix.shape[1] + np.int64(column)


@kernel
def aligned(rows: int, columns: int) -> Floats:
    """Zeros with room to spare, whose rows start on cache lines."""
    wide = (columns // WIDTH + 3 | 1) * WIDTH  # an odd number, so that rows share no cache sets
    room = np.zeros(rows * wide + WIDTH)
    skip = -np.int64(room.ctypes.data) % 64 // 8
    return room[skip : skip + rows * wide].reshape(rows, wide)


@step
def greatest_at(values: Floats, size: int) -> int:
    """The first, of equals."""
    rows, tops, places = np.int64(size), same(values[0]), same(0.0)
    for j in range(0, rows, WIDTH):
        own = first(rows - j, load(values, j, rows - j), values[0])
        places, tops = where(own > tops, same(float(j)), places), greater(tops, own)
    found = np.int64(-greatest(where(greatest(tops) > tops, -np.inf, 0.0 - places)))
    top = greatest(tops)
    while values[found] < top:
        found += 1
    return int(found)


@step
def add_products(z: Floats, w: Floats, rows: int, out: Floats) -> None:
    """Add the lower triangle of the sum of w z z'. `z` has a multiple of 4 rows."""
    store(w, np.int64(rows), same(0.0))
    for a in range(0, z.shape[0], 4):
        for b in range(0, a, 4):
            _add_block(z, w, np.int64(rows), a, b, True, out)
        _add_block(z, w, np.int64(rows), a, a, False, out)


@step
def _add_block(z: Floats, w: Floats, rows: int, a: int, b: int, whole: bool, out: Floats) -> None:
    """4 by 4 sums, which stay in registers. Those that are not wanted are never worked out."""
    compact()
    wide, zero = z.shape[1], same(0.0)
    s0 = s1 = s2 = s3 = (zero, zero, zero, zero)
    for j in range(0, rows, WIDTH):
        p, q, weight = a * wide + j, b * wide + j, load(w, j, WIDTH)
        across = (
            load(z, q, WIDTH), load(z, q + wide, WIDTH),
            load(z, q + 2 * wide, WIDTH), load(z, q + 3 * wide, WIDTH),
        )  # fmt: skip
        s0 = _plus(s0, weight * load(z, p, WIDTH), across)
        s1 = _plus(s1, weight * load(z, p + wide, WIDTH), across)
        s2 = _plus(s2, weight * load(z, p + 2 * wide, WIDTH), across)
        s3 = _plus(s3, weight * load(z, p + 3 * wide, WIDTH), across)
    _add_row(s0, 4 if whole else 1, out[a], b)
    _add_row(s1, 4 if whole else 2, out[a + 1], b)
    _add_row(s2, 4 if whole else 3, out[a + 2], b)
    _add_row(s3, 4, out[a + 3], b)


@step
def _plus(s: Any, factor: Any, z: Any) -> Any:
    return s[0] + factor * z[0], s[1] + factor * z[1], s[2] + factor * z[2], s[3] + factor * z[3]


@step
def _add_row(sums: Any, count: int, out: Floats, at: int) -> None:
    out[uint64(at)] += total(sums[0])
    if count > 1:
        out[uint64(at + 1)] += total(sums[1])
    if count > 2:
        out[uint64(at + 2)] += total(sums[2])
    if count > 3:
        out[uint64(at + 3)] += total(sums[3])


@step
def widest(offsets: Ints, requests: Ints) -> int:
    most = 1
    for request in requests:
        most = max(most, offsets[request + 1] - offsets[request])
    return most


@step
def exp_below_zero(x: float) -> float:
    """exp(x) for x <= 0, to 14 digits, in arithmetic that the compiler can vectorise."""
    twos = np.floor(max(x, -700.0) * 1.4426950408889634 + 0.5)
    f = max(x, -700.0) - twos * 0.6931471805599453
    high = 1 / 720 + f * (
        1 / 5040 + f * (1 / 40320 + f * (1 / 362880 + f * (1 / 3628800 + f * (1 / 39916800))))
    )
    series = 1 + f * (1 + f * (1 / 2 + f * (1 / 6 + f * (1 / 24 + f * (1 / 120 + f * high)))))
    power = np.int64((np.int64(np.int32(twos)) + 1023) << 52).view(np.float64)
    return series * power if x > -700.0 else 0.0
