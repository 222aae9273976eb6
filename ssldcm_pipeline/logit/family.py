"""A family of choice models: what it is given of a block of requests, and what it gives back.

Solvers, labels, bookings, disk and Dask use nothing else of it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ssldcm_pipeline.logit.kernels import Floats, Ints

PARTIAL = -1
"""The depth of a request whose choice is one of some candidates."""
NO_TEACHER = -1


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

    @property
    def matrix(self) -> Floats:
        if isinstance(self.stored, Path):  # mapped only while in use; "c" keeps Numba's one type
            return np.asarray(np.load(self.stored, mmap_mode="c"))
        return self.stored

    def rows_of(self, requests: Ints) -> int:
        return int((self.offsets[requests + 1] - self.offsets[requests]).sum())

    def __reduce__(self) -> tuple[Any, ...]:  # a worker has no access to our disk
        return Block, (self.matrix, self.offsets, self.rank, self.share, self.outside)


class Labels(NamedTuple):
    """A block's part of a `design.Sample`, with the requests numbered within the block."""

    requests: Ints
    depth: Ints
    weight: Floats
    teacher: Ints
    teachers: Floats
    pseudo_depth: int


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
    @abstractmethod
    def evaluate(self, block: Block, labels: Labels, at: Floats, wanted: Wanted) -> Sums:
        """The weighted log-likelihood at some parameters, its gradient, and minus its Hessian."""

    @abstractmethod
    def predict(self, block: Block, requests: Ints, at: Floats) -> tuple[Floats, Floats]:
        """For each row of `requests`: a value that orders them even where probabilities round to
        0, and the probability."""

    @abstractmethod
    def slopes(self, block: Block, requests: Ints, at: Floats) -> tuple[Floats, Floats]:
        """For each row of `requests`: its probability, and the gradient of the log of that."""
