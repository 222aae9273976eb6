"""The compiled steps that every family's passes are made of.

A block's matrix `x` is terms by rows, and request i owns rows `offsets[i]:offsets[i + 1]`. The
kernels release the GIL and add up in a fixed order, so threads never change a result. Indices are
unsigned because Numba's check for negative ones stops loops from being vectorised.

Numba's cache watches only a kernel's own file: after editing this one, delete `__pycache__`.
"""

import math
import sys
from typing import Any

import numpy as np
from numba import njit
from numba.core import event
from numpy.typing import NDArray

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
    """Four terms at a time, since reading and writing `out` costs more than the arithmetic."""
    for j in range(size):
        out[j] = 0.0
    fours = x.shape[0] // 4 * 4
    for t in range(0, fours, 4):
        a, b, c, d = coef[t], coef[t + 1], coef[t + 2], coef[t + 3]
        for j in range(size):
            row = start + j
            out[j] += a * x[t, row] + b * x[t + 1, row] + c * x[t + 2, row] + d * x[t + 3, row]
    for t in range(fours, x.shape[0]):
        weight = coef[t]
        for j in range(size):
            out[j] += weight * x[t, start + j]


@step
def softmax(utility: Floats, size: int, out: Floats) -> float:
    """Write the probabilities to `out`, and return the log of the sum of exp(utility)."""
    top = utility[0]
    for j in range(size):
        top = max(top, utility[j])
    total = 0.0
    for j in range(size):
        out[j] = math.exp(utility[j] - top)
        total += out[j]
    inverse = 1.0 / total
    for j in range(size):
        out[j] *= inverse
    return top + math.log(total)


@step
def deviations(
    x: Floats, start: int, size: int, share: Floats, z: Floats, at: int, mean: Floats
) -> None:
    """Each term's mean under `share`, and the rows' deviations: exactly 0 for a constant term."""
    for t in range(x.shape[0]):
        origin = x[t, start]
        shift = 0.0
        for j in range(size):
            shift += share[j] * (x[t, start + j] - origin)
        centre = origin + shift
        mean[t] = centre
        for j in range(size):
            z[t, at + j] = x[t, start + j] - centre


@step
def best_first(value: Floats, size: int, order: Ints) -> None:
    """Sort by counting: free of branches, it beats a comparison sort on sets of a few hundred."""
    for j in range(size):
        order[j] = -1
    for j in range(size):
        place, own = 0, value[j]
        for other in range(size):
            place += value[other] > own
        while order[place] >= 0:
            place += 1
        order[place] = j


@step
def add_products(z: Floats, w: Floats, rows: int, out: Floats) -> None:
    """Add the lower triangle of the sum of w z z', in 3 by 3 blocks that stay in registers."""
    for a in range(0, z.shape[0], 3):
        for b in range(0, a + 1, 3):
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for j in range(rows):
                a0, a1, a2 = w[j] * z[a, j], w[j] * z[a + 1, j], w[j] * z[a + 2, j]
                b0, b1, b2 = z[b, j], z[b + 1, j], z[b + 2, j]
                s00, s01, s02 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2
                s10, s11, s12 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2
                s20, s21, s22 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2
            for cell, value in enumerate((s00, s01, s02, s10, s11, s12, s20, s21, s22)):
                out[a + cell // 3, b + cell % 3] += value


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
