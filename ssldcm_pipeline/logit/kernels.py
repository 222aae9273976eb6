"""The compiled passes over a block of requests. Every likelihood in the package is one of these.

A block's matrix `x` is terms by rows, and request i owns rows `offsets[i]:offsets[i + 1]`. The
kernels release the GIL and add up in a fixed order, so threads never change a result. Indices are
unsigned because Numba's check for negative ones stops loops from being vectorised.

Each kind of label writes weighted deviations (w, z) to a tile, and the information matrix is the
sum of w z z'. Deviations are taken before squaring, so large offsets in a term cost no accuracy.
"""

import math
from typing import Any

import numpy as np
from numba import njit, uint64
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


@step
def _utilities(x: Floats, start: int, size: int, coef: Floats, out: Floats) -> None:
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
def _softmax(utility: Floats, size: int, out: Floats) -> float:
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
def _deviations(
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
def _ranking(
    x: Floats,
    start: int,
    size: int,
    utility: Floats,
    order: Ints,
    depth: int,
    z: Floats,
    w: Floats,
    at: int,
    rest: Floats,
    mean: Floats,
    score: Floats,
) -> float:
    """Rank-ordered logit in time linear in the set's size. `order` lists rows from best to worst.

    Going up from the worst, a row joins the rows below it with probability p and deviation d from
    their mean. Their covariance becomes (1 - p) C + p (1 - p) d d', so the covariances of all the
    stages add up to one weighted outer product per row.
    """
    terms = x.shape[0]
    last = size - uint64(1)
    row = uint64(order[last])
    for t in range(terms):
        mean[t] = x[t, start + row]
        z[t, at + last] = 0.0
        score[t] = 0.0
    w[at + last] = 0.0
    top, total, product, log_likelihood = utility[row], 1.0, 1.0, 0.0
    for back in range(last):
        stage = last - uint64(1) - back
        row = uint64(order[stage])
        if utility[row] > top:
            total *= math.exp(top - utility[row])
            top, own = utility[row], 1.0
        else:
            own = math.exp(utility[row] - top)
        inverse = 1.0 / (total + own)
        share, rest[stage] = own * inverse, total * inverse
        total += own
        w[at + stage] = share * rest[stage]
        pull = 0.0
        if stage < depth:
            pull = rest[stage]
            log_likelihood += utility[row] - top
            product *= total
            if product > 1e200:
                log_likelihood -= math.log(product)
                product = 1.0
        for t in range(terms):
            deviation = x[t, start + row] - mean[t]
            z[t, at + stage] = deviation
            mean[t] += share * deviation
            score[t] += pull * deviation
    reach = 0.0
    for place in range(last):
        reach += 1.0 if place < depth else 0.0
        w[at + place] *= reach
        reach *= rest[place]
    return log_likelihood - math.log(product)


@step
def _best_first(value: Floats, size: int, order: Ints) -> None:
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
def _add_products(z: Floats, w: Floats, rows: int, out: Floats) -> None:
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


@kernel
def accumulate(
    x: Floats,
    offsets: Ints,
    rank: Ints,
    requests: Ints,
    depths: Ints,
    weights: Floats,
    teacher: Ints,
    teachers: Floats,
    pseudo_depth: int,
    coef: Floats,
    derivatives: int,
    each: Floats,
) -> tuple[float, Floats, Floats]:
    """The log-likelihood, its gradient and the information's lower triangle, in one pass.

    The arguments are those of `design.Sample`. If `each` has a row per request, it receives the
    request's unweighted score, followed by its log-likelihood. `derivatives` is how many are
    wanted, from 0 to 2; the others hold no meaning.
    """
    terms = x.shape[0]
    widest = 1
    for request in requests:
        widest = max(widest, offsets[request + 1] - offsets[request])
    padded = (terms + 2) // 3 * 3
    z, w = np.zeros((padded, TILE_ROWS + 2 * widest)), np.zeros(TILE_ROWS + 2 * widest)
    information, gradient = np.zeros((padded, padded)), np.zeros(terms)
    utility, other = np.zeros(widest), np.zeros(widest)
    share, target = np.zeros(widest), np.zeros(widest)
    mean, score, taught = np.zeros(terms), np.zeros(terms), np.zeros(terms)
    order = np.zeros(widest, np.int64)
    total, at = 0.0, uint64(0)

    for i in range(len(requests)):
        start = uint64(offsets[requests[i]])
        size = uint64(offsets[requests[i] + 1]) - start
        depth, used, log_likelihood = np.int64(depths[i]), size, 0.0
        _utilities(x, start, size, coef, utility)

        if teacher[i] >= 0:
            for t in range(terms):
                taught[t] = teachers[teacher[i], t]
            _utilities(x, start, size, taught, other)
            depth = np.int64(pseudo_depth)
            if depth > 1:
                _best_first(other, size, order)
            elif depth == 1:
                order[0] = 0
                for j in range(size):
                    if other[j] > other[order[0]]:
                        order[0] = j
        elif depth > 0:
            unranked = depth
            for j in range(size):
                if rank[start + j] > 0:
                    order[rank[start + j] - 1] = j
                else:
                    order[unranked] = j
                    unranked += 1

        if depth > 1:
            log_likelihood = _ranking(
                x, start, size, utility, order, depth, z, w, at, share, mean, score
            )
        elif depth == 1 and derivatives == 0:
            log_likelihood = utility[order[0]] - _softmax(utility, size, share)
        else:
            inclusive = _softmax(utility, size, share)
            _deviations(x, start, size, share, z, at, mean)
            for j in range(size):
                w[at + j] = share[j]
            if depth == 1:  # one choice
                log_likelihood = utility[order[0]] - inclusive
                for t in range(terms):
                    score[t] = z[t, at + uint64(order[0])]
            elif depth < 0:  # one of the candidates: their own spread is information lost
                for j in range(size):
                    other[j] = utility[j] if rank[start + j] > 0 else -np.inf
                log_likelihood = _softmax(other, size, target) - inclusive
                _deviations(x, start, size, target, z, at + size, score)
                for j in range(size):
                    w[at + size + j] = -target[j]
                for t in range(terms):
                    score[t] -= mean[t]
                used = size + size
            elif teacher[i] >= 0:  # a soft pseudo-label
                _softmax(other, size, target)
                for j in range(size):
                    log_likelihood += target[j] * (utility[j] - inclusive)
                for t in range(terms):
                    pull = 0.0
                    for j in range(size):
                        pull += target[j] * z[t, at + j]
                    score[t] = pull
            else:  # no label: only the moments of the chosen terms
                for t in range(terms):
                    score[t] = mean[t]

        total += weights[i] * log_likelihood
        for t in range(terms):
            gradient[t] += weights[i] * score[t]
        if len(each):
            for t in range(terms):
                each[i, t] = score[t]
            each[i, terms] = log_likelihood
        if derivatives > 1:
            for j in range(used):
                w[at + j] *= weights[i]
            at += used
            if at >= TILE_ROWS or i == len(requests) - 1:
                _add_products(z, w, at, information)
                at = uint64(0)
    return total, gradient, information


@kernel
def predict(
    x: Floats, offsets: Ints, requests: Ints, coef: Floats, rows: int
) -> tuple[Floats, Floats]:
    """The utility and the choice probability of each row of `requests`, which has `rows` rows."""
    utility, probability = np.zeros(rows), np.zeros(rows)
    at = 0
    for request in requests:
        size = offsets[request + 1] - offsets[request]
        _utilities(x, uint64(offsets[request]), uint64(size), coef, utility[at:])
        _softmax(utility[at:], uint64(size), probability[at:])
        at += size
    return utility, probability
