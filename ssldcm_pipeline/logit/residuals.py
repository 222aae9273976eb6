"""Labels row by row: what each row sold, what was expected of it, and how that moves.

Whatever the family, a label's likelihood is an MNL's in the rows' log odds. It is a sum over sets
of rows: the request, the rows left at each stage of a ranking, and, negated, the candidates.
"""

from typing import NamedTuple, Self

import numpy as np
from numba import uint64

from ssldcm_pipeline.logit.compiling import kernel, step
from ssldcm_pipeline.logit.design import Design, Sample
from ssldcm_pipeline.logit.families.mnl import Multinomial
from ssldcm_pipeline.logit.family import PARTIAL, Block
from ssldcm_pipeline.logit.kernels import Floats, Ints, exp_below_zero


class Outcomes(NamedTuple):
    """Of some requests of a block, whose rows are numbered through by `offsets`."""

    offsets: Ints
    rank: Ints
    share: Floats
    depth: Ints
    weight: Floats

    @classmethod
    def of(cls, design: Design, block: Block, requests: Ints, sample: Sample) -> Self:
        rows, depth = rows_in(block, requests), sample.depth.astype(np.int32)
        if not isinstance(design.family, Multinomial):  # only it has a likelihood for rankings
            depth = np.minimum(depth, 1)
        offsets = np.r_[0, np.cumsum(block.sizes[requests], dtype=np.int64)]
        share = block.share[rows] if len(block.share) else block.share
        return cls(offsets, block.rank[rows], share, depth, sample.weight.astype(float))


def rows_in(block: Block, requests: Ints) -> Ints | slice:
    whole = np.array_equal(requests, np.arange(len(block.offsets) - 1))
    return slice(None) if whole else block.rows(requests)


@kernel
def softmax(offsets: Ints, utility: Floats) -> Floats:
    """Of each request. The exponentials are taken in one sweep, however small the requests."""
    p = np.empty_like(utility)
    for i in range(len(offsets) - 1):
        start, stop = uint64(offsets[i]), uint64(offsets[i + 1])
        top = utility[start]
        for row in range(start, stop):
            top = max(top, utility[row])
        for row in range(start, stop):
            p[row] = utility[row] - top
    for row in range(len(p)):
        p[row] = exp_below_zero(p[row])
    for i in range(len(offsets) - 1):
        start, stop, total = uint64(offsets[i]), uint64(offsets[i + 1]), 0.0
        for row in range(start, stop):
            total += p[row]
        for row in range(start, stop):
            p[row] *= 1 / total
    return p


@step
def _mass(p: Floats, rank: Ints, start: int, stop: int, stage: int) -> float:
    total = 1e-300
    for row in range(start, stop):
        total += p[row] * _among(rank[row], stage)
    return total


@step
def _among(rank: int, stage: int) -> bool:
    return rank > 0 if stage == PARTIAL else rank == 0 or rank >= stage


@kernel
def sold_and_expected(labels: Outcomes, p: Floats) -> Floats:
    """Their difference is the slope of the log-likelihood in a row's log odds."""
    both, rank = np.zeros((2, len(p))), labels.rank
    for i in range(len(labels.depth)):
        start, stop = uint64(labels.offsets[i]), uint64(labels.offsets[i + 1])
        depth, weight = labels.depth[i], labels.weight[i]
        for row in range(start, stop):
            sold = labels.share[row] if len(labels.share) else 1.0 * (0 < rank[row] <= depth)
            both[0, row], both[1, row] = weight * (sold if depth else p[row]), weight * p[row]
        if depth == PARTIAL:
            unit = weight / _mass(p, rank, start, stop, PARTIAL)
            for row in range(start, stop):
                both[0, row] = unit * p[row] * (rank[row] > 0)
        for stage in range(2, depth + 1):
            unit = weight / _mass(p, rank, start, stop, stage)
            for row in range(start, stop):
                both[1, row] += unit * p[row] * _among(rank[row], stage)
    return both


@kernel
def information_times(labels: Outcomes, p: Floats, changes: Floats) -> Floats:
    """Minus the Hessian in the rows' log odds, times each line of `changes`."""
    product = np.empty_like(changes)
    for k in range(len(changes)):
        change, out = changes[k], product[k]
        for i in range(len(labels.depth)):
            start, stop = uint64(labels.offsets[i]), uint64(labels.offsets[i + 1])
            mean, weight = 0.0, labels.weight[i]
            for row in range(start, stop):
                mean += p[row] * change[row]
            for row in range(start, stop):
                out[row] = weight * p[row] * (change[row] - mean)
            if labels.depth[i] == PARTIAL:
                _add_set(p, labels.rank, start, stop, PARTIAL, -weight, change, out)
            for stage in range(2, labels.depth[i] + 1):
                _add_set(p, labels.rank, start, stop, stage, weight, change, out)
    return product


@step
def _add_set(
    p: Floats, rank: Ints, start: int, stop: int, stage: int, weight: float, change: Floats,
    out: Floats,
) -> None:  # fmt: skip
    mass, mean = _mass(p, rank, start, stop, stage), 0.0
    for row in range(start, stop):
        mean += p[row] / mass * change[row] * _among(rank[row], stage)
    for row in range(start, stop):
        out[row] += weight * p[row] / mass * (change[row] - mean) * _among(rank[row], stage)


def scores_by_offer(design: Design, sample: Sample, coef: Floats) -> Floats:
    """Parameters by offers: each request's weighted score, divided among its offers."""
    parts = [np.zeros((len(coef), 0))]
    for block, requests, span in design.split(sample.requests):
        labels = Outcomes.of(design, block, requests, sample.take(span))
        probability, slopes = design.closed.on(block).slopes(block, requests, coef)
        surprise, offers = np.subtract(*sold_and_expected(labels, probability)), slice(None)
        if block.outside:
            last = labels.offsets[1:] - 1
            slopes -= np.repeat(slopes[last], np.diff(labels.offsets), axis=0)
            offers = np.delete(np.arange(len(slopes)), last)  # type: ignore[assignment]
        parts.append(slopes[offers].T * surprise[offers])
    return np.hstack(parts)
