"""The effects' own equations, that each level sells as expected, and their slopes in the effects.

Labels and cells both give sums by level. The slopes are never a matrix, only its products.
"""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
from numba import uint64

from ssldcm_pipeline import parallel
from ssldcm_pipeline.logit.cells import NO_CELL, CellEquations, CellPart, CellShare
from ssldcm_pipeline.logit.compiling import kernel
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.effects.family import WithEffects, gather, scatter
from ssldcm_pipeline.logit.families.mnl import Multinomial
from ssldcm_pipeline.logit.family import Block
from ssldcm_pipeline.logit.joint import Joint
from ssldcm_pipeline.logit.kernels import Floats, Ints
from ssldcm_pipeline.logit.residuals import (
    Outcomes,
    information_times,
    rows_in,
    softmax,
    sold_and_expected,
)


class Balance(NamedTuple):
    """By level."""

    sold: Floats
    expected: Floats
    curvature: Floats
    """About the diagonal of the slopes. It vanishes where a level never sells, or always does."""
    surprise: Floats
    """The equations' values: in an MNL, `sold` less `expected`."""
    pull: Floats
    """For each parameter, the slope of `expected` in it, as the effects follow it so far."""


class _Point(NamedTuple):
    key: str
    family: WithEffects
    coef: Floats


@dataclass(eq=False)
class _Part:
    """One block's requests, with their labels or their cells. It keeps what it has worked out at
    the last point, which a cluster's worker that has lost that simply does again."""

    block: Block
    requests: Ints
    labels: Outcomes | None = None
    cells: CellPart | None = None
    kept: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def rows(self) -> Ints | slice:
        return rows_in(self.block, self.requests)

    @cached_property
    def codes(self) -> Ints:
        assert self.block.levels
        return np.ascontiguousarray(self.block.levels.codes[:, self.rows])

    @cached_property
    def offsets(self) -> Ints:
        return np.r_[0, np.cumsum(self.block.sizes[self.requests], dtype=np.int64)]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Part, (self.block, self.requests, self.labels, self.cells)

    def probability(self, point: _Point) -> Floats:
        """This moves the part to `point`."""
        if self.kept.get("key") != point.key:
            family, self.kept = point.family, {"key": point.key}
            utility = family.utility(self.block, point.coef)
            if isinstance(family.inner, Multinomial):  # whose log odds are its utilities
                self.kept["p"] = softmax(self.offsets, utility[self.rows])
            else:
                self.kept["utility"] = utility
                self.kept["p"] = family.predict(self.block, self.requests, point.coef)[1]
        return self.kept["p"]

    def slopes(self, point: _Point) -> Floats:
        """Of the rows' log odds in each parameter, up to a constant in each request."""
        if isinstance(point.family.inner, Multinomial):
            return np.ascontiguousarray(point.family.terms(self.block)[:, self.rows])
        return np.ascontiguousarray(point.family.slopes(self.block, self.requests, point.coef)[1].T)

    def log_odds(self, point: _Point, changes: Floats) -> Floats:
        """How they move with the rows' utilities, up to a constant in each request."""
        if "utility" not in self.kept:
            return changes
        matrix = np.zeros((1 + len(changes), len(self.kept["utility"])))
        matrix[0], matrix[1:, self.rows] = self.kept["utility"], changes
        shape = point.coef[point.family.count_terms(self.block) :]
        at, block = np.r_[1.0, np.zeros(len(changes)), shape], replace(self.block, stored=matrix)
        slopes = point.family.inner.slopes(block, self.requests, at)[1]
        return np.ascontiguousarray(slopes[:, 1 : len(matrix)].T)

    def by_level(self, point: _Point, weights: Floats, complete: bool = False) -> Floats:
        """From weights on the rows' log odds to those on the effects. Substitution is symmetric,
        so this is `log_odds` again. For cells, the log odds' origin is as in `CellEquations`."""
        p, nested = self.probability(point), "utility" in self.kept
        if self.cells and (nested or not (self.block.outside or complete)):
            total, anchor = np.add.reduceat(weights, self.offsets[:-1], axis=1), 0 * weights
            if self.block.outside or complete:
                anchor[:, self.offsets[1:] - 1 if self.block.outside else self.offsets[:-1]] = total
                moved = p * self.log_odds(point, (weights - anchor) / (p + 1e-300)) + anchor
            else:
                weights = weights - p * np.repeat(total, np.diff(self.offsets), axis=1)
                moved = p * self.log_odds(point, weights / (p + 1e-300))
            weights = moved
        elif nested:
            weights = p * self.log_odds(point, weights / (p + 1e-300))
        return scatter(self.codes, weights, point.family.table.shape[1])


class _Share:
    """The blocks of one part of the data, at a point. Its sums are over all levels and cells."""

    def __init__(self, labels: Likelihood, cells: CellShare | None) -> None:
        self.design, sample = labels.design, labels.sample
        self.parts = [
            _Part(block, requests, Outcomes.of(self.design, block, requests, sample.take(span)))
            for block, requests, span in self.design.split(sample.requests)
        ]
        self.rows, self.cells, self.levels = labels.rows, 0, 0
        if cells:
            self.parts += [_Part(p.block, p.requests, cells=p) for p in cells.parts]
            self.rows, self.cells = self.rows + cells.rows, cells.cells
        self.points: list[_Point] = []

    def at(self, table: Floats, coef: Floats) -> "_Share":
        family, key, moved = replace(self.design.acting, table=table), uuid4().hex, copy(self)
        moved.points = [_Point(key, family.on(part.block), coef) for part in self.parts]
        moved.levels = table.shape[1]
        return moved

    def forward(
        self, work: Any, given: Floats | bool, lines: tuple[int, int], *how: Any
    ) -> tuple[Floats, Floats]:
        """So many `lines` by level, and by cell."""
        sums, by_cell = np.zeros((lines[0], self.levels)), np.zeros((lines[1], self.cells))
        tasks = (
            (
                part,
                point,
                given if isinstance(given, bool) else given.take(_ids(part), axis=1),
                *how,
            )
            for part, point in zip(self.parts, self.points, strict=True)
        )
        for part, (levels, cells) in parallel.streamed(work, tasks, self.rows):
            if levels is not None:
                _add_at(sums, _ids(part), levels)
            if part.cells:
                _add_at(by_cell, part.cells.ids, cells)
        return sums, by_cell

    def backward(self, work: Any, ratios: Floats, lines: int, complete: bool) -> Floats:
        """A cell's amounts go to its rows in proportion to their demand."""
        sums = np.zeros((lines, self.levels))
        tasks = (
            (part, point, ratios.take(part.cells.ids, axis=1), complete)
            for part, point in zip(self.parts, self.points, strict=True)
            if part.cells
        )
        for part, levels in parallel.streamed(work, tasks, self.rows):
            _add_at(sums, _ids(part), levels)
        return sums


class EffectEquations:
    """Those of the same evidence as an objective has."""

    def __init__(self, objective: Joint | CellEquations) -> None:
        self.cells = objective if isinstance(objective, CellEquations) else None
        labels = objective.labels if isinstance(objective, CellEquations) else objective
        self.shares = labels.parts.map(_Share, self.cells and self.cells.shares)

    def at(self, table: Floats, coef: Floats, with_pull: bool = False) -> Balance:
        """`times` is then at this point too."""
        self._here, lines = self.shares.map(_Share.at, table, coef), 4 + len(coef) * with_pull
        sums, by_cell = self._forward(_balance, with_pull, (lines, lines - 3))
        if self.cells:
            self._expected = np.maximum(by_cell[0], 1e-300)
            by_cell[0] = self.cells.counts - self.cells.links
            by_cell[1:] *= self._unlinked_share
            sums += self._backward(_cell_balance, by_cell, lines)
        return Balance(sums[0], sums[1], sums[2], sums[3], sums[4:])

    def times(self, changes: Floats) -> Floats:
        """Minus the equations' slopes in the effects, times each line of `changes`."""
        sums, by_cell = self._forward(_times, changes, (len(changes),) * 2)
        if self.cells:
            sums += self._backward(_cell_times, by_cell * self._unlinked_share, len(changes))
        return sums

    @property
    def _unlinked_share(self) -> float:
        assert self.cells
        return 1 - self.cells.link_rate / self.cells.multiple

    def _forward(
        self, work: Any, given: Floats | bool, lines: tuple[int, ...]
    ) -> tuple[Floats, Floats]:
        how = (self.cells.link_rate, self.cells.complete) if self.cells else (0.0, False)
        return self._here.sum(_Share.forward, work, given, lines, *how)

    def _backward(self, work: Any, by_cell: Floats, lines: int) -> Floats:
        assert self.cells
        ratios = by_cell / self._expected
        return self._here.sum(_Share.backward, work, ratios, lines, self.cells.complete)


def _ids(part: _Part) -> Ints:
    assert part.block.levels
    return part.block.levels.ids


def _balance(
    part: _Part, point: _Point, with_pull: bool, link_rate: float, complete: bool
) -> tuple[Any, Any]:
    p = part.probability(point)
    slopes = part.slopes(point) if with_pull else np.zeros((0, len(p)))
    if part.labels:
        sold, expected = sold_and_expected(part.labels, p)
        pull = information_times(part.labels, p, slopes)
        return _level_sums(part, point, sold, expected, pull, False), None
    assert part.cells
    levels, cells = _cell_slopes(part, point, slopes, link_rate, complete)
    expected = np.bincount(part.cells.cell + 1, _demand(part, point), len(part.cells.ids) + 1)[1:]
    return levels if levels is None else np.pad(levels, [(4, 0), (0, 0)]), np.vstack(
        [expected, cells]
    )


def _cell_balance(part: _Part, point: _Point, ratios: Floats, complete: bool) -> Floats:
    assert part.cells
    demand = _demand(part, point)
    shared = _to_rows(part.cells.cell, demand, ratios)
    shared[0, part.cells.link_rows] += part.cells.link_weight
    return _level_sums(part, point, shared[0], demand, shared[1:], complete)


def _level_sums(
    part: _Part, point: _Point, sold: Floats, expected: Floats, pull: Floats, complete: bool
) -> Floats:
    levels = point.family.table.shape[1]
    p, outside = part.probability(point), part.block.outside
    plain = _plain_sums(part.codes, part.offsets, p, sold, expected, levels, outside)
    return np.vstack([plain, part.by_level(point, np.vstack([sold - expected, pull]), complete)])


def _times(
    part: _Part, point: _Point, changes: Floats, link_rate: float, complete: bool
) -> tuple[Any, Any]:
    p = part.probability(point)
    moved = part.log_odds(point, gather(part.codes, changes))
    if part.labels:
        return part.by_level(point, information_times(part.labels, p, moved)), None
    return _cell_slopes(part, point, moved, link_rate, complete)


def _cell_times(part: _Part, point: _Point, ratios: Floats, complete: bool) -> Floats:
    assert part.cells
    return part.by_level(point, _to_rows(part.cells.cell, _demand(part, point), ratios), complete)


def _cell_slopes(
    part: _Part, point: _Point, moved: Floats, link_rate: float, complete: bool
) -> tuple[Floats | None, Floats]:
    """What links add by level, and how each cell's expected bookings move."""
    cells = part.cells
    assert cells
    _centre(part.offsets, p := part.probability(point), moved)
    by_cell = _to_cells(cells.cell, _demand(part, point), moved, len(cells.ids))
    if not link_rate:
        return None, by_cell
    linked = link_rate * p * cells.repeat(cells.weight) * (cells.cell != NO_CELL)
    return part.by_level(point, linked * moved, complete), by_cell


def _demand(part: _Part, point: _Point) -> Floats:
    cells = part.cells
    assert cells
    p = part.probability(point)
    if "demand" not in part.kept:
        searches = cells.repeat(cells.weight * cells.multiple)
        part.kept["demand"] = p * searches * (cells.cell != NO_CELL)
    return part.kept["demand"]


@kernel
def _plain_sums(
    codes: Ints,
    offsets: Ints,
    p: Floats,
    sold: Floats,
    expected: Floats,
    levels: int,
    outside: bool,
) -> Floats:
    sums, together = np.zeros((3, levels)), np.zeros(levels)
    for factor in codes:
        for i in range(len(offsets) - 1):
            start, stop = uint64(offsets[i]), uint64(offsets[i + 1] - outside)
            for row in range(start, stop):
                together[uint64(factor[row])] += p[row]
            for row in range(start, stop):
                level = uint64(factor[row])
                sums[0, level] += sold[row]
                sums[1, level] += expected[row]
                sums[2, level] += expected[row] * max(1 - together[level], 0.0)
            for row in range(start, stop):
                together[uint64(factor[row])] = 0.0
    return sums


@kernel
def _centre(offsets: Ints, p: Floats, lines: Floats) -> None:
    for line in lines:
        for i in range(len(offsets) - 1):
            start, stop, mean = uint64(offsets[i]), uint64(offsets[i + 1]), 0.0
            for row in range(start, stop):
                mean += p[row] * line[row]
            for row in range(start, stop):
                line[row] -= mean


@kernel
def _to_cells(cell: Ints, demand: Floats, lines: Floats, cells: int) -> Floats:
    sums = np.zeros((len(lines), cells))
    for row in range(len(cell)):
        if cell[row] != NO_CELL:
            for k in range(len(lines)):
                sums[k, uint64(cell[row])] += demand[row] * lines[k, row]
    return sums


@kernel
def _to_rows(cell: Ints, demand: Floats, ratios: Floats) -> Floats:
    lines = np.zeros((len(ratios), len(cell)))
    for k in range(len(ratios)):
        for row in range(len(cell)):
            if cell[row] != NO_CELL:
                lines[k, row] = demand[row] * ratios[k, uint64(cell[row])]
    return lines


@kernel
def _add_at(total: Floats, ids: Ints, lines: Floats) -> None:
    for k in range(len(lines)):
        for i in range(len(ids)):
            total[k, uint64(ids[i])] += lines[k, i]
