"""The regression of a price on other terms and on a formula's fixed effects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssldcm_pipeline.choices.chunk import Chunk
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.effects import Effect
from ssldcm_pipeline.choices.encoder import PURCHASE, Encoder
from ssldcm_pipeline.choices.levels import Levels
from ssldcm_pipeline.estimators.fitting.absorbing import ABSORBED
from ssldcm_pipeline.logit.effects.family import gather, scatter
from ssldcm_pipeline.logit.effects.linear import conjugate_gradients

MOST_ROWS = 1_000_000
"""For the coefficients, whose uncertainty is that of these rows. The effects use them all."""


def other_terms(encoder: Encoder, columns: Sequence[str]) -> Encoder:
    """A constant, and the terms that have none of these columns."""
    moved = {term for name in columns for term in encoder.terms_with(name)}
    rest = encoder.select(t for t, parts in enumerate(encoder.products) if parts and t not in moved)
    return replace(rest, names=(PURCHASE, *rest.names), products=((), *rest.products), offsets=())


class FirstStage:
    """`x` and `y` have the effects taken out, on the rows of `sample`. `terms` are those left."""

    def __init__(
        self,
        data: ChoiceData,
        terms: Encoder,
        price: str,
        factors: Sequence[Levels],
        weighted: bool = False,
    ) -> None:
        """If `weighted`, a request counts as often as its weight, and its rows are so scaled."""
        self.sample, self.terms, self.price = data.thinned(MOST_ROWS), terms, price
        self.factors, self.bounds = factors, np.cumsum([0, *map(len, factors)])
        table, rows = data.table, self.sample.table_rows()
        shown = np.bincount(data.requests, data.weight**weighted, len(table.ids))
        parts, blocks, sums = [], [], np.zeros((len(terms.names) + 1, self.bounds[-1]))
        for first, last in table.blocks:
            values = self._values(chunk := table.chunk(first, last))
            parts.append(values[:, rows[slice(*np.searchsorted(rows, chunk.span))] - chunk.span[0]])
            if factors:
                blocks.append((self._codes(chunk), chunk.repeat(shown[first:last])))
                sums += scatter(blocks[-1][0], values * blocks[-1][1], self.bounds[-1])
        values = np.hstack(parts)
        if factors:
            self.shown, variance = sums[0] > 0, values.var(axis=1)
            sums, counts = sums - np.outer(sums.sum(axis=1) / sums[0].sum(), sums[0]), sums[0]

            def times(lines: np.ndarray) -> np.ndarray:
                return sum(
                    (scatter(c, gather(c, lines) * w, len(counts)) for c, w in blocks), 0 * lines
                )

            floors = 1e-24 * (values**2).mean(axis=1) * counts.sum()
            self.means = conjugate_gradients(times, counts, sums, 1e-16, floors)
            values -= gather(np.hstack([codes for codes, _ in blocks])[:, rows], self.means)
            kept = values.var(axis=1) > ABSORBED * variance
            kept[[0, -1]] = True
            values, self.means = values[kept], self.means[kept]
            self.terms = terms.select(np.flatnonzero(kept[:-1]))
        values *= np.repeat(np.sqrt(self.sample.weight**weighted), self.sample.sizes)
        self.x, self.y = values[:-1].T, values[-1]

    def fitted(self, coef: np.ndarray) -> Encoder:
        """The terms, with the effects that go with these coefficients."""
        effects = []
        for levels, start, stop in zip(self.factors, self.bounds, self.bounds[1:], strict=False):
            values = np.r_[-coef, 1] @ self.means[:, start:stop]
            values[~self.shown[start:stop]] = np.nan
            effects.append(Effect(levels, values, values))
        return replace(self.terms, effects=tuple(effects))

    def _values(self, chunk: Chunk) -> np.ndarray:
        return np.vstack([self.terms.matrix(chunk), chunk.numbers(self.price)])

    def _codes(self, chunk: Chunk) -> np.ndarray:
        codes = [levels.find(chunk.rows, *chunk.span) for levels in self.factors]
        return (np.array(codes) + self.bounds[:-1, None]).astype(np.int32)
