"""A family of choice models: what it is given of a block of requests, and what it gives back.

Solvers, labels, bookings, disk and Dask use nothing else of it.
"""

import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ssldcm_pipeline.logit.kernels import Floats, Ints

PARTIAL = -1
"""The depth of a request whose choice is one of some candidates."""
NO_TEACHER = -1
_PARSING = threading.Lock()
"""NumPy reads a file's header with `ast`, which can fail in two threads at once on Python 3.11."""


class BlockLevels(NamedTuple):
    """The levels of a block's fixed effects."""

    codes: Ints
    """Factors by rows: each row's index in `ids`."""
    ids: Ints


@dataclass(eq=False)
class Block:
    """Consecutive requests. `stored` is their matrix, terms by rows, or its `.npy` file."""

    stored: Floats | Path
    offsets: Ints
    rank: Ints
    """Per row: its place from 1, or 1 for each candidate; 0 for the rest."""
    share: Floats
    """Empty, unless the choices are counted: then each row's share of them."""
    outside: bool
    """Whether each request's last row, all zeros, is buying nothing."""
    codes: Ints | None = None
    """Whatever else the family knows of the rows, such as their nests."""
    levels: BlockLevels | None = None
    kept: dict[Any, Any] = field(default_factory=dict)
    """For a family to keep what it has worked out. It does not travel."""

    @property
    def matrix(self) -> Floats:
        if isinstance(self.stored, Path):  # mapped only while in use; "c" keeps Numba's one type
            with _PARSING:
                return np.asarray(np.load(self.stored, mmap_mode="c"))
        return self.stored

    @cached_property
    def sizes(self) -> Ints:
        """In 16 bits where they fit, which NumPy sorts fastest."""
        sizes = np.diff(self.offsets)
        return sizes.astype(np.int16) if sizes.max(initial=0) < 2**15 else sizes

    def rows(self, requests: Ints) -> Ints:
        sizes = np.diff(self.offsets)[requests]
        return np.repeat(self.offsets[requests] - np.cumsum(sizes) + sizes, sizes) + np.arange(
            sizes.sum()
        )

    def rows_of(self, requests: Ints) -> int:
        return int(self.sizes[requests].sum())

    def __reduce__(self) -> tuple[Any, ...]:  # a worker has no access to our disk
        rows = self.matrix, self.offsets, self.rank, self.share
        return Block, (*rows, self.outside, self.codes, self.levels)


class Labels(NamedTuple):
    """A block's part of a `design.Sample`, with the requests numbered within the block."""

    requests: Ints
    depth: Ints
    weight: Floats
    teacher: Ints
    teachers: Floats
    pseudo_depth: int
    pick: Ints
    ranked: Ints
    """Empty unless there is a ranking. Then the entries with one or with a choice, by size."""


class Wanted(NamedTuple):
    """What a pass must work out besides the log-likelihood. The rest holds no meaning."""

    gradient: bool = True
    curvature: bool = True
    each: bool = False


class Sums(NamedTuple):
    value: float
    gradient: Floats
    information: Floats
    """Only the lower triangle counts."""
    each: Floats
    """By request: its unweighted score, followed by its log-likelihood."""


class Family(ABC):
    effort = 1
    """The work of a row, against the MNL's."""

    def on(self, block: Block) -> Self:
        """As much of it as this block needs. Only that is asked about the block."""
        return self

    @abstractmethod
    def evaluate(self, block: Block, labels: Labels, at: Floats, wanted: Wanted) -> Sums:
        """The weighted log-likelihood at some parameters, its gradient, and minus its Hessian."""


class ClosedFamily(Family):
    """One whose probabilities have a closed form. Any other predicts as a mixture of these."""

    @abstractmethod
    def predict(self, block: Block, requests: Ints, at: Floats) -> tuple[Floats, Floats]:
        """For each row of `requests`: a value that orders them even where probabilities round to
        0, and the probability."""

    @abstractmethod
    def slopes(self, block: Block, requests: Ints, at: Floats) -> tuple[Floats, Floats]:
        """For each row of `requests`: its probability, and the gradient of the log of that."""

    def terms(self, block: Block) -> Floats:
        """Those that have a coefficient, by rows."""
        return block.matrix


@dataclass(frozen=True)
class WithOffset(ClosedFamily):
    """Another family, on blocks whose first term has a fixed coefficient."""

    inner: Any
    coef: float

    def evaluate(self, block: Block, labels: Labels, at: Floats, wanted: Wanted) -> Sums:
        labels = labels._replace(teachers=np.insert(labels.teachers, 0, self.coef, axis=1))
        sums = self.inner.evaluate(block, labels, np.r_[self.coef, at], wanted)
        return Sums(sums.value, sums.gradient[1:], sums.information[1:, 1:], sums.each[:, 1:])

    def predict(self, block: Block, requests: Ints, at: Floats) -> tuple[Floats, Floats]:
        return self.inner.predict(block, requests, np.r_[self.coef, at])

    def slopes(self, block: Block, requests: Ints, at: Floats) -> tuple[Floats, Floats]:
        probability, slopes = self.inner.slopes(block, requests, np.r_[self.coef, at])
        return probability, np.ascontiguousarray(slopes[:, 1:])

    def terms(self, block: Block) -> Floats:
        return block.matrix[1:]
