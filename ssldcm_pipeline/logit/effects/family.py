"""Any closed family, with fixed effects that follow its parameters."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numba import uint64

from ssldcm_pipeline.logit.compiling import kernel
from ssldcm_pipeline.logit.family import Block, ClosedFamily, Labels, Sums, Wanted
from ssldcm_pipeline.logit.kernels import Floats, Ints


@dataclass(eq=False)
class Effects:
    """The levels of all factors are numbered through. One more, the last, is the outside option's.

    The effects at the parameters θ are `table[0] + θ @ table[1:]`. Once that is their best value
    and its slope, the terms have the effects projected out. So any family gives the profile
    likelihood, its Hessian and the efficient scores with no code of its own.
    """

    bounds: Ints
    """Where each factor's levels begin, and where the last one's end."""
    table: Floats
    outside: bool

    @property
    def factors(self) -> list[slice]:
        return list(map(slice, self.bounds, self.bounds[1:]))

    def at(self, coef: Floats) -> Floats:
        return np.einsum("t,tl->l", np.r_[1.0, coef], self.table)


@dataclass(frozen=True, eq=False)
class WithEffects(ClosedFamily):
    inner: ClosedFamily
    offset: float | None
    """As in `Design`."""
    table: Floats
    """That of `Effects`. After `on`, of one block's levels."""

    def on(self, block: Block) -> Self:
        assert block.levels
        return replace(self, table=self.table.take(block.levels.ids, axis=1))

    def evaluate(self, block: Block, labels: Labels, at: Floats, wanted: Wanted) -> Sums:
        moved, inner_at, fold = self._moved(block, at)
        sums = self.inner.evaluate(moved, labels, inner_at, wanted)
        lower = np.tril(sums.information)
        information = fold.T @ (lower + np.tril(lower, -1).T) @ fold
        each = np.column_stack([sums.each[:, :-1] @ fold, sums.each[:, -1]])
        return Sums(sums.value, sums.gradient @ fold, information, each)

    def predict(self, block: Block, requests: Ints, at: Floats) -> tuple[Floats, Floats]:
        moved, inner_at, _ = self._moved(block, at)
        return self.inner.predict(moved, requests, inner_at)

    def slopes(self, block: Block, requests: Ints, at: Floats) -> tuple[Floats, Floats]:
        moved, inner_at, fold = self._moved(block, at)
        probability, slopes = self.inner.slopes(moved, requests, inner_at)
        return probability, slopes @ fold

    def terms(self, block: Block) -> Floats:
        assert block.levels
        terms = gather(block.levels.codes, self.table[1 : 1 + self.count_terms(block)])
        terms += block.matrix[int(self.offset is not None) :]
        return terms

    def utility(self, block: Block, at: Floats) -> Floats:
        assert block.levels
        [effects] = gather(block.levels.codes, (np.r_[1.0, at] @ self.table)[None])
        coef = np.r_[[] if self.offset is None else self.offset, at[: self.count_terms(block)]]
        return effects + np.einsum("t,tr->r", coef, block.matrix)

    def count_terms(self, block: Block) -> int:
        return len(block.matrix) - (self.offset is not None)

    def _matrix(self, block: Block) -> Floats:
        """The utility at θ = 0, and its slope in each parameter."""
        assert block.levels
        matrix, given = gather(block.levels.codes, self.table), block.matrix
        matrix[1 : 1 + self.count_terms(block)] += given[int(self.offset is not None) :]
        if self.offset is not None:
            matrix[0] += self.offset * given[0]
        return matrix

    def _moved(self, block: Block, at: Floats) -> tuple[Block, Floats, Floats]:
        """The inner family's block and parameters, and the slopes of those in `at`. A λ is there
        twice: as itself, and as the coefficient of the effects' response to it."""
        same = np.eye(len(at))
        fold = np.vstack([np.zeros(len(at)), same, same[self.count_terms(block) :]])
        moved = replace(block, stored=self._matrix(block), kept={})
        return moved, np.r_[1.0, fold[1:] @ at], fold


@kernel
def gather(codes: Ints, table: Floats) -> Floats:
    """For each line of `table`, the sum over each row's levels."""
    rows = np.empty((len(table), codes.shape[1]))
    for k in range(len(table)):
        values, out, first = table[k], rows[k], codes[0]
        for row in range(len(out)):
            out[row] = values[uint64(first[row])]
        for factor in codes[1:]:
            for row in range(len(out)):
                out[row] += values[uint64(factor[row])]
    return rows


@kernel
def scatter(codes: Ints, rows: Floats, levels: int) -> Floats:
    """For each line of `rows`, the sum over each level's rows."""
    table = np.zeros((len(rows), levels))
    for k in range(len(rows)):
        values, out = rows[k], table[k]
        for factor in codes:
            for row in range(len(values)):
                out[uint64(factor[row])] += values[row]
    return table
