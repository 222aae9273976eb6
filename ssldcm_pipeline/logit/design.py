"""A design matrix in blocks of whole requests, and likelihoods over any subset of them.

The block is the unit that threads share, that streams from disk and that lives on a worker. Blocks
are added up in order, so a result is the same bits wherever they were evaluated.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ssldcm_pipeline import parallel
from ssldcm_pipeline.logit.effects.family import Effects, WithEffects
from ssldcm_pipeline.logit.families.mnl import Multinomial
from ssldcm_pipeline.logit.family import (
    NO_TEACHER,
    Block,
    ClosedFamily,
    Family,
    Labels,
    Sums,
    Wanted,
    WithOffset,
)
from ssldcm_pipeline.logit.kernels import Floats, Ints


@dataclass(frozen=True)
class Sample:
    """Requests of a design, in ascending order, and how each enters the likelihood.

    `depth` is the number of ranked rows (1 for a choice), or `PARTIAL`. A request of depth 0
    takes a pseudo-label from row `teacher` of `teachers`: soft if `pseudo_depth` is 0, otherwise
    that many best rows. Pseudo-labels are worked out on the fly, so they are never stored or sent.
    With no teacher either, the request's "score" is the expected value of the chosen row.
    """

    requests: Ints
    depth: Ints
    weight: Floats
    teacher: Ints | None = None
    teachers: Floats | None = None
    pseudo_depth: int = 0
    pick: Ints | None = None
    """The chosen row of each request, counted from its first, in place of the design's labels."""

    def take(self, which: np.ndarray | slice) -> "Sample":
        teacher = None if self.teacher is None else self.teacher[which]
        parts = self.requests[which], self.depth[which], self.weight[which]
        return Sample(
            *parts,
            teacher,
            self.teachers,
            self.pseudo_depth,
            None if self.pick is None else self.pick[which],
        )

    def without_labels(self) -> "Sample":
        return Sample(self.requests, np.zeros_like(self.depth), self.weight)


@dataclass(frozen=True)
class Evaluation:
    """A log-likelihood at some coefficients, its gradient, and minus its Hessian."""

    value: float
    gradient: Floats
    information: Floats

    def gain_over(self, earlier: "Evaluation") -> float:
        return self.value - earlier.value

    def after(self, earlier: "Evaluation") -> Self:
        """This evaluation, with whatever the step from an `earlier` one has taught."""
        return self

    @property
    def curvature(self) -> Floats:
        """What the next step is worked out with."""
        return self.information

    def trusted(self, step: Floats) -> float:
        """How much of a step from here a line search may begin with."""
        return 1.0

    def moved(self, step: Floats) -> Self:
        """The quadratic expansion, a short step away."""
        gradient = self.gradient - self.information @ step
        gain = float((self.gradient + gradient) @ step) / 2
        return replace(self, value=self.value + gain, gradient=gradient)


Objective = Callable[[Floats], Evaluation]


class PerRequest(NamedTuple):
    scores: Floats
    information: Floats


@dataclass(eq=False)
class Design:
    blocks: Sequence[Block]
    n_terms: int
    keep_alive: object = None
    """The owner of the blocks' files."""
    family: Family = field(default_factory=Multinomial)
    offset: float | None = None
    """The fixed coefficient of a further, first row of each matrix, if there is one."""
    effects: Effects | None = None
    """Fixed effects that are being fitted. Those of a fitted model are in the offset."""
    bounds: Ints = field(init=False)

    def __post_init__(self) -> None:
        self.bounds = np.cumsum([0, *(len(block.offsets) - 1 for block in self.blocks)])

    @property
    def acting(self) -> Any:
        """The family as a function of the parameters alone."""
        if self.effects and isinstance(self.family, ClosedFamily):
            return WithEffects(self.family, self.offset, self.effects.table)
        return self.family if self.offset is None else WithOffset(self.family, self.offset)

    @property
    def closed(self) -> ClosedFamily:
        assert isinstance(self.family, ClosedFamily)
        return self.acting

    def under(self, effects: Effects | None) -> "Design":
        """A worker's design has a copy of the effects, and is told how they stand now."""
        return self if effects is self.effects else replace(self, effects=effects)

    def by_chooser(self, sample: Sample) -> Sample:
        """Counted choices as one entry per chosen row, for models in which choosers differ."""
        if not len(self.blocks[0].share):
            return sample
        parts = []
        for block, local, span in self.split(sample.requests):
            rows = block.rows(local)
            entry = np.repeat(np.arange(len(local)), block.sizes[local])
            rows, entry = rows[block.share[rows] > 0], entry[block.share[rows] > 0]
            parts.append(
                (span.start + entry, rows - block.offsets[local[entry]], block.share[rows])
            )
        entries, pick, share = map(np.concatenate, zip(*parts, strict=True))
        return replace(sample.take(entries), weight=sample.weight[entries] * share, pick=pick)

    def split(self, requests: Ints) -> Iterator[tuple[Block, Ints, slice]]:
        """Each block that holds some of `requests`: their numbers in it, and their span."""
        cuts = np.searchsorted(requests, self.bounds)
        for block, first, start, stop in zip(
            self.blocks, self.bounds, cuts, cuts[1:], strict=False
        ):
            if stop > start:
                yield block, (requests[start:stop] - first).astype(np.int64), slice(start, stop)

    def warm_up(self) -> None:
        """Load or compile the kernels now, so that a timed fit does not."""
        Likelihood(self, Sample(np.zeros(1, int), np.zeros(1, int), np.ones(1)))(
            np.zeros(self.n_terms)
        )

    def predict(self, requests: Ints, coef: Floats) -> tuple[Floats, Floats]:
        """The utility and the choice probability of each row of `requests`."""
        coef = np.array(coef, dtype=float)
        parts = [(np.empty(0), np.empty(0))]
        for block, local, _ in self.split(requests):
            parts.append(self.closed.on(block).predict(block, local, coef))
        utilities, probabilities = zip(*parts, strict=True)
        return np.concatenate(utilities), np.concatenate(probabilities)


class Likelihood:
    """The log-likelihood of a sample, as a function of the coefficients."""

    def __init__(self, design: Design, sample: Sample) -> None:
        self.design, self.sample = design, sample
        teachers = np.zeros((0, design.n_terms)) if sample.teachers is None else sample.teachers
        teachers = np.array(teachers, dtype=float, order="C")
        self._tasks = [
            (block, _labels(block, local, sample, span, teachers))
            for block, local, span in design.split(sample.requests)
        ]
        self.rows = sum(block.rows_of(labels.requests) for block, labels in self._tasks)

    def __call__(self, coef: Floats, curvature: bool = True, gradient: bool = True) -> Evaluation:
        return self._pass(coef, Wanted(gradient, curvature))[0]

    def under(self, effects: Effects | None) -> "Likelihood":
        other = copy(self)
        other.design = self.design.under(effects)
        return other

    def values(self, coef: Floats) -> Floats:
        """The unweighted log-likelihood of each request."""
        return np.concatenate(
            [
                np.empty(0),
                *(part[:, -1] for part in self._pass(coef, Wanted(False, False, each=True))[1]),
            ]
        )

    def by_request(self, coef: Floats) -> Floats:
        """Each one's unweighted score, followed by its log-likelihood."""
        return np.concatenate(self._pass(coef, Wanted(curvature=False, each=True))[1])

    def per_request(self, coef: Floats, curvature: bool = False) -> PerRequest:
        """Unweighted scores by request, and the weighted information."""
        total, parts = self._pass(coef, Wanted(curvature=curvature, each=True))
        each = np.concatenate([np.empty((0, len(coef) + 1)), *parts])
        return PerRequest(each[:, :-1], total.information)

    def _pass(self, coef: Floats, wanted: Wanted) -> tuple[Evaluation, list[Floats]]:
        terms, family, at = len(coef), self.design.acting, np.array(coef, dtype=float)
        results = parallel.run(
            _evaluate,
            [(block, labels, family.on(block), at, wanted) for block, labels in self._tasks],
            self.rows * self.design.family.effort,
        )
        value, gradient, lower = 0.0, np.zeros(terms), np.zeros((terms, terms))
        for part in results:
            value += part.value
            gradient += part.gradient
            lower += part.information
        information = np.where(np.tri(terms, dtype=bool), lower, lower.T)
        return Evaluation(value, gradient, information), [result.each for result in results]


def _labels(block: Block, requests: Ints, sample: Sample, span: slice, teachers: Floats) -> Labels:
    depth = stages = sample.depth[span].astype(np.int32)
    if sample.teacher is None:
        teacher = np.full(len(depth), NO_TEACHER, np.int32)
    else:
        teacher = sample.teacher[span].astype(np.int32)
        stages = np.where(teacher == NO_TEACHER, depth, sample.pseudo_depth)
    pick = np.zeros(0, np.int32) if sample.pick is None else sample.pick[span].astype(np.int32)
    ranked = np.zeros(0, np.intp)
    if stages.max() > 1:
        ranked = np.flatnonzero(stages > 0)
        ranked = ranked[np.argsort(block.sizes[requests[ranked]], kind="stable")]
    weight = sample.weight[span].astype(float)
    return Labels(
        requests, depth, weight, teacher, teachers, int(sample.pseudo_depth), pick, ranked
    )


def _evaluate(block: Block, labels: Labels, family: Family, at: Floats, wanted: Wanted) -> Sums:
    return family.evaluate(block, labels, at, wanted)
