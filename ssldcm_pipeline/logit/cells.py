"""The estimating equations of bookings that are known only by their cell.

A cell is the offer rows that a booking could have come from. It has n bookings and the model
expects μ. With Z the probability-weighted mean of its rows' instruments, the equations are Σ Z (n -
μ) = 0. An offer's instrument is the gradient of its log odds against buying nothing, which in an
MNL is its terms. docs/methods.md derives the rest.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numba import uint64

from ssldcm_pipeline import parallel
from ssldcm_pipeline.logit.compiling import kernel
from ssldcm_pipeline.logit.design import Design, Evaluation, Sample
from ssldcm_pipeline.logit.effects.family import Effects
from ssldcm_pipeline.logit.family import Block, ClosedFamily
from ssldcm_pipeline.logit.joint import Joint
from ssldcm_pipeline.logit.kernels import Floats, Ints
from ssldcm_pipeline.logit.simd import prefetch
from ssldcm_pipeline.parallel import Parts

NO_CELL = -1
LONGEST_STEP = 1.5
"""In standard deviations of the change in utility."""


class Searches(NamedTuple):
    """The requests whose purchases the cells count."""

    sample: Sample
    multiple: Floats
    """Per request: how many searches behind the bookings it stands for."""
    cell: Ints
    """Per offer row, or `NO_CELL` to leave it out."""
    linked: Floats
    """Per offer row: the bookings known to have come from it."""


@dataclass(eq=False)
class CellPart:
    """One block's searches. Rows include the outside option's, and cells are numbered by `ids`."""

    block: Block
    requests: Ints
    offsets: Ints
    weight: Floats
    multiple: Floats
    cell: Ints
    ids: Ints
    link_rows: Ints
    link_weight: Floats

    def repeat(self, per_request: Floats) -> Floats:
        return np.repeat(per_request, np.diff(self.offsets), axis=0)


@dataclass(frozen=True)
class MomentConditions(Evaluation):
    """The equations at `coef`. `information` is the symmetric part of minus their Jacobian."""

    coef: Floats
    jacobian: Floats
    labels: Evaluation
    expected: Floats
    instruments: Floats
    scores: Floats
    """By cell."""
    term_covariance: Floats
    correction: Floats | float = 0.0
    """What the Jacobian leaves out: Z moves too, which matters where the counts fit badly."""

    @property
    def curvature(self) -> Floats:
        return self.information + self.correction

    def after(self, earlier: Evaluation) -> Self:
        """Once steps are short, a secant update of the correction (Dennis, Gay and Welsch's)."""
        assert isinstance(earlier, MomentConditions)
        step, fall = self.coef - earlier.coef, earlier.gradient - self.gradient
        if step @ self.term_covariance @ step > 0.1 or step @ fall <= 0:
            return self
        miss = fall - (self.information + earlier.correction) @ step
        along = fall / (step @ fall)
        update = (
            np.outer(miss, along) + np.outer(along, miss) - miss @ step * np.outer(along, along)
        )
        return replace(self, correction=earlier.correction + update)

    def gain_over(self, earlier: Evaluation) -> float:
        """No function is maximised, so the equations are integrated along the step."""
        assert isinstance(earlier, MomentConditions)
        return float((self.gradient + earlier.gradient) @ (self.coef - earlier.coef)) / 2

    def trusted(self, step: Floats) -> float:
        return LONGEST_STEP / max(
            float(np.sqrt(abs(step @ self.term_covariance @ step))), LONGEST_STEP
        )

    def moved(self, step: Floats) -> Self:
        return replace(super().moved(step), coef=self.coef + step)


class Noise(NamedTuple):
    variance: Floats
    """Of the equations."""
    by_cell: Floats
    """Of each n - μ."""
    bias: Floats
    """By cell: what sampling the log takes from Z, to first order."""
    inflation: Floats
    """What it adds to the Jacobian."""


class CellShare:
    """The searches in one part of the data. Its sums are over all of the cells."""

    def __init__(self, design: Design, searches: Searches, cells: int) -> None:
        self.design, self.cells, self.parts = design, cells, list(_parts(design, searches))
        self.rows = sum(len(part.cell) for part in self.parts)
        self.multiple = float(searches.multiple.max(initial=0))

    def links(self) -> tuple[Floats, float]:
        """The linked bookings by cell, and the most searches that a request stands for."""
        links = np.zeros(self.cells)
        for part in self.parts:
            np.add.at(links, part.ids[part.cell[part.link_rows]], part.link_weight)
        return links, self.multiple

    def sums(
        self, effects: Effects | None, coef: Floats, complete: bool, linking: bool
    ) -> tuple[Floats, Floats, Floats]:
        """As `_sums` has them, with the links' instruments added up by cell."""
        # A cell's sums lie side by side, since with many cells each visit misses the cache.
        total, within = np.zeros((self.cells, 1 + 2 * len(coef))), np.zeros((len(coef),) * 2)
        links, shared = np.zeros((self.cells * linking, len(coef))), (coef, complete, linking)
        for part, (sums, linked, products) in self._each(effects, _sums, lambda part: shared):
            _add_at(total, part.ids, sums)
            within += products
            np.add.at(
                links, part.ids[part.cell[part.link_rows]], part.link_weight[:, None] * linked
            )
        return total, links, within

    def noise(
        self, effects: Effects | None, expected: Floats, instruments: Floats, *shared: Any
    ) -> Noise:
        """How its `Noise` differs from that of independent Poisson counts."""
        variance, inflation = np.zeros((2, instruments.shape[1], instruments.shape[1]))
        by_cell, bias = np.zeros_like(expected), np.zeros_like(instruments)
        for part, own in self._each(
            effects, _noise, lambda p: (expected[p.ids], instruments.take(p.ids, axis=0), *shared)
        ):
            variance += own.variance
            by_cell[part.ids] += own.by_cell
            if self.multiple > 1:
                _add_at(bias, part.ids, own.bias)
            inflation += own.inflation
        return Noise(variance, by_cell, bias, inflation)

    def _each(
        self,
        effects: Effects | None,
        work: Callable[..., Any],
        arguments: Callable[[CellPart], tuple[Any, ...]],
    ) -> Iterator[tuple[CellPart, Any]]:
        family = self.design.under(effects).closed
        tasks = ((part, family.on(part.block), *arguments(part)) for part in self.parts)
        return parallel.streamed(work, tasks, self.rows)


class CellEquations:
    def __init__(
        self, shares: Parts[CellShare], counts: Floats, labels: Joint, term_covariance: Floats
    ) -> None:
        """`counts` include the linked bookings, and `labels` are the outcomes that are known.

        With no outside option, instruments are measured from their request's mean. If the bookings
        are `complete`, their level cancels anyway, and leaving it in is more efficient.
        """
        self.shares, self.counts, self.labels = shares, counts, labels
        self.term_covariance, self.effects, self.complete = term_covariance, labels.effects, False
        links, multiples = zip(*shares.each(CellShare.links), strict=True)
        self.links, self.multiple = np.sum(links, axis=0), max(multiples)
        self.link_rate = float(self.links.sum() * self.multiple / counts.sum())

    def __call__(self, coef: Floats) -> MomentConditions:
        how = self.complete, self.link_rate > 0
        total, linked, within = self.shares.sum(CellShare.sums, self.effects, coef, *how)
        expected, slope = total[:, 0].copy(), total[:, 1 + len(coef) :]
        instruments = total[:, 1 : 1 + len(coef)] / np.maximum(expected, 1e-300)[:, None]
        scores, jacobian = instruments * (self.counts - expected)[:, None], instruments.T @ slope
        if self.link_rate > 0:
            scores += linked - self.links[:, None] * instruments
        jacobian = jacobian + self.link_rate * (within - jacobian / self.multiple)
        if self.multiple > 1:
            noise = self.noise(coef, expected, instruments)
            scores = scores + self.counts[:, None] * noise.bias
            jacobian = jacobian - noise.inflation
        labels = (
            self.labels(coef) if self.labels.size.requests else Evaluation(0, 0 * coef, 0 * within)
        )
        jacobian = jacobian + labels.information
        return MomentConditions(
            0.0,
            scores.sum(axis=0) + labels.gradient,
            (jacobian + jacobian.T) / 2,
            *(coef, jacobian, labels, expected, instruments, scores, self.term_covariance),
        )

    def noise(self, coef: Floats, expected: Floats, instruments: Floats) -> Noise:
        given = self.effects, expected, instruments, coef, self.complete, self.link_rate
        own = self.shares.sum(CellShare.noise, *given)
        variance = instruments.T * expected @ instruments + own.variance
        return own._replace(variance=variance, by_cell=expected + own.by_cell)


@kernel
def _add_at(total: Floats, ids: Ints, rows: Floats) -> None:
    for i in range(len(ids)):
        soon = ids[min(i + 24, len(ids) - 1)] * rows.shape[1]
        prefetch(total, soon)
        prefetch(total, soon + rows.shape[1] - 1)
        for t in range(rows.shape[1]):
            total[uint64(ids[i]), t] += rows[i, t]


def _parts(design: Design, searches: Searches) -> Iterator[CellPart]:
    start, local_of = 0, np.full(searches.cell.max(initial=0) + 1, NO_CELL, np.int32)
    for block, local, span in design.split(searches.sample.requests):
        offsets = np.concatenate([[0], np.cumsum(np.diff(block.offsets)[local])])
        offers = np.ones(offsets[-1], bool)
        offers[offsets[1:] - 1] = not block.outside
        rows = slice(start, start := start + int(offers.sum()))
        cell, linked = np.full(len(offers), NO_CELL, np.int32), np.zeros(len(offers))
        cell[offers], linked[offers] = searches.cell[rows], searches.linked[rows]
        counted = cell != NO_CELL
        cell[counted], ids = _renumbered(cell[counted], local_of)
        weight, multiple = searches.sample.weight[span], searches.multiple[span]
        links = np.flatnonzero(linked)
        yield CellPart(block, local, offsets, weight, multiple, cell, ids, links, linked[links])


@kernel
def _renumbered(cell: Ints, local_of: Ints) -> tuple[Ints, Ints]:
    """Numbers from 0 in the order of appearance, and the cell of each. `local_of` is left as it
    was."""
    local, ids, count = np.empty_like(cell), np.empty_like(cell), 0
    for row in range(len(cell)):
        if local_of[cell[row]] == NO_CELL:
            local_of[cell[row]], ids[count] = count, cell[row]
            count += 1
        local[row] = local_of[cell[row]]
    for known in ids[:count]:
        local_of[known] = NO_CELL
    return local, ids[:count].copy()


def _slopes(
    part: CellPart, family: ClosedFamily, coef: Floats, complete: bool
) -> tuple[Floats, ...]:
    """The rows' probabilities and slopes, and each request's origin: instrument = slope -
    origin."""
    block = part.block
    probability, slopes = family.slopes(block, part.requests, coef)
    if block.outside:
        return probability, slopes, slopes[part.offsets[1:] - 1]
    origin = np.zeros((len(part.requests), len(coef)))
    if complete:
        first = family.terms(block)[:, block.offsets[part.requests]].T
        origin[:, : first.shape[1]] = slopes[part.offsets[:-1], : first.shape[1]] - first
    return probability, slopes, origin


def _sums(
    part: CellPart, family: ClosedFamily, coef: Floats, complete: bool, linking: bool
) -> tuple[Floats, Floats, Floats]:
    """By cell: μ, μ Z and the gradient of μ. Then the links' instruments, and Σ p x g'."""
    probability, slopes, origin = _slopes(part, family, coef, complete)
    demand = probability * part.repeat(part.weight * part.multiple)
    sums = _by_cell(demand, slopes, origin, part.offsets, part.cell, len(part.ids))
    linked = (
        slopes[part.link_rows] - origin[np.searchsorted(part.offsets, part.link_rows, "right") - 1]
    )
    if not linking:
        return sums, linked, np.zeros((len(coef),) * 2)
    weight = probability * part.repeat(part.weight) * (part.cell != NO_CELL)
    pulled = _rooted(weight, slopes, part.offsets)
    return sums, linked, slopes.T @ slopes - origin.T @ pulled


@kernel
def _rooted(weight: Floats, slopes: Floats, offsets: Ints) -> Floats:
    """Each request's weighted sum of slopes. They are left times the root of their weight."""
    sums = np.zeros((len(offsets) - 1, slopes.shape[1]))
    for i in range(len(sums)):
        for row in range(uint64(offsets[i]), uint64(offsets[i + 1])):
            own, root = weight[row], np.sqrt(weight[row])
            for t in range(slopes.shape[1]):
                sums[i, t] += own * slopes[row, t]
                slopes[row, t] *= root
    return sums


@kernel
def _by_cell(
    demand: Floats, slopes: Floats, origin: Floats, offsets: Ints, cell: Ints, cells: int
) -> Floats:
    terms = slopes.shape[1]
    sums = np.zeros((cells, 1 + 2 * terms))
    for i in range(len(origin)):
        for row in range(uint64(offsets[i]), uint64(offsets[i + 1])):
            if cell[row] != NO_CELL:
                c, weight = uint64(cell[row]), demand[row]
                sums[c, 0] += weight
                for t in range(terms):
                    sums[c, 1 + t] += weight * (slopes[row, t] - origin[i, t])
                    sums[c, 1 + terms + t] += weight * slopes[row, t]
    return sums


def _noise(
    part: CellPart,
    family: ClosedFamily,
    expected: Floats,
    instruments: Floats,
    coef: Floats,
    complete: bool,
    link_rate: float,
) -> Noise:
    """How a block's `Noise` differs from that of independent Poisson counts."""
    probability, slopes, origin = _slopes(part, family, coef, complete)
    probability, weight, multiple = probability * (part.cell != NO_CELL), part.weight, part.multiple
    mean, apart, shared = _by_request(
        probability, slopes, origin, part.offsets, part.cell, instruments
    )
    # A search books at most once, which lowers the variance. Standing for others raises it again.
    once = np.where(multiple < 1, multiple**2, 2 * multiple - multiple**2)
    variance = -mean.T * (weight * once) @ mean
    counted = part.cell != NO_CELL
    cell, cells = part.cell[counted], len(expected)
    by_cell = -np.bincount(
        cell, (part.repeat(weight * once) * probability * shared)[counted], cells
    )
    bias, inflation = np.zeros_like(instruments), np.zeros_like(variance)
    if link_rate:  # `slopes` now holds each row's distance from its cell's Z
        across = mean.T * weight @ apart
        within = slopes.T * (probability * part.repeat(weight)) @ slopes
        variance += link_rate * (within - across - across.T - link_rate * apart.T * weight @ apart)
    if multiple.max() > 1:
        sampling = (
            part.repeat(weight * np.maximum(multiple**2 - multiple, 0)) * probability * shared
        )
        sampling[counted] /= np.maximum(expected, 1e-150)[cell]
        inflation = slopes.T * sampling @ slopes
        bias = _by_cell(sampling, slopes, origin, part.offsets, part.cell, cells)
        bias = bias[:, 1 + len(coef) :] / np.maximum(expected, 1e-150)[:, None]
    return Noise(variance, by_cell.astype(float), bias, inflation)


@kernel
def _by_request(
    probability: Floats,
    slopes: Floats,
    origin: Floats,
    offsets: Ints,
    cell: Ints,
    instruments: Floats,
) -> tuple[Floats, Floats, Floats]:
    """By request: Σ p Z and Σ p (x - Z). By row: its request's probability of booking in its cell.

    `slopes` is overwritten with x - Z.
    """
    mean, apart = np.zeros_like(origin), np.zeros_like(origin)
    shared, total = np.zeros(len(cell)), np.zeros(len(instruments))
    for i in range(len(origin)):
        rows = [row for row in range(offsets[i], offsets[i + 1]) if cell[row] != NO_CELL]
        for row in rows:
            total[cell[row]] += probability[row]
            for t in range(slopes.shape[1]):
                slopes[row, t] -= origin[i, t] + instruments[cell[row], t]
                mean[i, t] += probability[row] * instruments[cell[row], t]
                apart[i, t] += probability[row] * slopes[row, t]
        for row in rows:
            shared[row] = total[cell[row]]
        for row in rows:
            total[cell[row]] = 0.0
    return mean, apart, shared


def deviance(counts: Floats, expected: Floats) -> Floats:
    """Poisson's, by cell."""
    ratio = np.where(counts > 0, counts, 1) / np.maximum(expected, 1e-300)
    return 2 * (counts * np.log(ratio) - counts + expected)
