"""The compiled steps that every family's passes are made of.

A block's matrix `x` is terms by rows, and request i owns rows `offsets[i]:offsets[i + 1]`. The
kernels release the GIL and add up in a fixed order, so threads never change a result. Indices are
unsigned because Numba's check for negative ones stops loops from being vectorised.
Whatever a step writes rows to must have `WIDTH` more places than it needs.

Numba's cache watches only a kernel's own file: after editing this one or lanes.py, delete
`__pycache__`.
"""

import math
import sys
from typing import Any

import numpy as np
from numba import njit, uint64
from numba.core import event
from numpy.typing import NDArray

from ssldcm_pipeline.logit.lanes import (
    WIDTH,
    exceeds,
    exp,
    first,
    greater,
    greatest,
    load,
    prefetch,
    same,
    store,
    total,
)

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]

TILE_ROWS = 232  # a tile of 12 terms stays in the L1 cache

_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy"}
_OPTIONS["fastmath"] = {"reassoc", "contract", "nsz"}
kernel = njit(**_OPTIONS)
# Steps allocate nothing, so they can skip reference counting, which would cost more than they do.
_INLINED: dict[str, Any] = {"_nrt": False, "forceinline": True}
step: Any = njit(**_OPTIONS, **_INLINED)


class _Announcer(event.Listener):
    """Says why the first fit on a machine pauses."""

    said = False

    def on_start(self, compiling: event.Event) -> None:
        if not self.said and compiling.data["dispatcher"].__module__.startswith(__package__):
            print("ssldcm: compiling the kernels; this happens once.", file=sys.stderr, flush=True)
            self.said = True

    def on_end(self, compiling: event.Event) -> None:
        return


event.register("numba:compile", _Announcer())


@step
def utilities(x: Floats, start: int, size: int, coef: Floats, out: Floats) -> None:
    rows, terms = np.int64(size), x.shape[0]
    whole = rows - rows % (3 * WIDTH)
    for j in range(0, whole, 3 * WIDTH):
        a = b = c = same(0.0)
        for t in range(terms):
            at, own = _at(x, t, start) + j, coef[uint64(t)]
            a += own * load(x, at, WIDTH)
            b += own * load(x, at + WIDTH, WIDTH)
            c += own * load(x, at + 2 * WIDTH, WIDTH)
            for ahead in range(3):
                prefetch(x, at + rows + ahead * WIDTH)
        store(out, j, a)
        store(out, j + WIDTH, b)
        store(out, j + 2 * WIDTH, c)
    for j in range(whole, rows, WIDTH):
        even = odd = same(0.0)  # two sums, so that one need not wait for the other
        at = np.int64(start) + j
        for t in range(0, terms - 1, 2):
            even += coef[uint64(t)] * load(x, at + t * x.shape[1], rows - j)
            odd += coef[uint64(t + 1)] * load(x, at + (t + 1) * x.shape[1], rows - j)
        if terms % 2:
            even += coef[terms - 1] * load(x, at + (terms - 1) * x.shape[1], rows - j)
        store(out, j, even + odd)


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
    wide = (columns // WIDTH + 2 | 1) * WIDTH  # an odd number, so that rows share no cache sets
    room = np.zeros(rows * wide + WIDTH)
    skip = -np.int64(room.ctypes.data) % 64 // 8
    return room[skip : skip + rows * wide].reshape(rows, wide)


@step
def best_first(value: Floats, size: int, order: Ints, places: Floats) -> None:
    """Sort by counting: free of branches, it beats a comparison sort on sets of a few hundred."""
    rows = np.int64(size)
    for j in range(0, rows, WIDTH):
        own, ahead = load(value, j, rows - j), same(0.0)
        for other in range(size):
            ahead += exceeds(value[other], own)
        store(places, j, ahead)
    for j in range(size):
        order[j] = -1
    for j in range(size):
        place = uint64(places[j])
        while order[place] >= 0:
            place += uint64(1)
        order[place] = j


@step
def add_products(z: Floats, w: Floats, rows: int, out: Floats) -> None:
    """Add the lower triangle of the sum of w z z', in 3 by 3 blocks that stay in registers."""
    count, wide = np.int64(rows), z.shape[1]
    store(w, count, same(0.0))
    for a in range(0, z.shape[0], 3):
        for b in range(0, a + 1, 3):
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = same(0.0)
            for j in range(0, count, WIDTH):
                n, p, q = WIDTH, a * wide + j, b * wide + j  # the last lanes have the weight 0
                weight = load(w, j, n)
                a0, b0 = weight * load(z, p, n), load(z, q, n)
                a1, b1 = weight * load(z, p + wide, n), load(z, q + wide, n)
                a2, b2 = weight * load(z, p + 2 * wide, n), load(z, q + 2 * wide, n)
                s00, s01, s02 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2
                s10, s11, s12 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2
                s20, s21, s22 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2
            for row, sums in enumerate(((s00, s01, s02), (s10, s11, s12), (s20, s21, s22))):
                for column in range(3):
                    out[a + row, b + column] += total(sums[column])


@kernel
def solve_definite(matrix: Floats, diagonal: Floats, right: Floats) -> Floats:
    """By Cholesky, with `diagonal` added to `matrix`. Empty unless that is safely definite."""
    size, found = len(right), right.copy()
    lower = np.empty((size, size))
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j] + (diagonal[i] if i == j else 0.0)
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            if i == j and not 1e-7 * (abs(matrix[i, i]) + diagonal[i]) + 1e-9 < rest < np.inf:
                return np.empty(0)
            lower[i, j] = math.sqrt(rest) if i == j else rest / lower[j, j]
        for k in range(i):
            found[i] -= lower[i, k] * found[k]
        found[i] /= lower[i, i]
    for i in range(size - 1, -1, -1):
        found[i] /= lower[i, i]
        for k in range(i):
            found[k] -= lower[i, k] * found[i]
    return found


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
