"""What `random=` says: how coefficients vary between customers, and their simulation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.errors import InputError, nearest, one_of, require
from ssldcm_pipeline.logit.design import Design, Likelihood, Sample
from ssldcm_pipeline.logit.families.mixed import SIGNS, Mixed
from ssldcm_pipeline.logit.family import Block
from ssldcm_pipeline.models.designs import design_for
from ssldcm_pipeline.models.structure import Structure
from ssldcm_pipeline.reading.names import find_column
from ssldcm_pipeline.storage.scratch import Scratch

BLOCK_DRAWS = 2**20
"""Rows times draws in a block, which bounds the draws held at once."""
KEPT_DRAWS = 2**23
"""Up to this many are kept between passes. More are made again each time."""


@dataclass(frozen=True)
class RandomCoefficients(Structure):
    key, is_simulated = "tastes", True

    terms: tuple[str, ...]
    distributions: tuple[str, ...]
    correlated: bool = False
    draws: int = 500
    sampler: str = "sobol"
    seed: int = 0

    def __post_init__(self) -> None:  # JSON gives lists
        vars(self).update(terms=tuple(self.terms), distributions=tuple(self.distributions))

    @classmethod
    def of(cls, random: Mapping[str, str] | None, encoder: Encoder) -> "RandomCoefficients":
        """A category's name stands for all of its terms."""
        require(
            isinstance(random, Mapping) and random,
            'Name the terms that vary between customers, as in random={"time": "normal"}.',
        )
        found: dict[str, str] = {}
        for name, distribution in (random or {}).items():
            one_of(f'The distribution of "{name}"', distribution, list(SIGNS))
            exact, stems = find_column(name, encoder.names), (name, f"C({name})")
            levels = [n for n in encoder.names if ":" not in n and n.partition("[")[0] in stems]
            if not (terms := [exact] if exact else levels):
                raise InputError(
                    f'The random term "{name}" is not in the formula. '
                    f"{nearest(name, encoder.names)}"
                )
            found |= dict.fromkeys(terms, distribution)
        return cls(tuple(found), tuple(found.values()))

    @property
    def entries(self) -> tuple[tuple[int, int], ...]:
        """Of the Cholesky factor, the diagonal first. Only terms with a normal beneath
        correlate."""
        normal = [k for k, name in enumerate(self.distributions) if name.endswith("normal")]
        below = [(k, j) for k in normal for j in normal if j < k] if self.correlated else []
        return *((k, k) for k in range(len(self.terms))), *below

    @property
    def names(self) -> list[str]:
        return [
            f"sd[{self.terms[k]}]" if j == k else f"correlation[{self.terms[k]}, {self.terms[j]}]"
            for k, j in self.entries
        ]

    def natural(self, shape: np.ndarray) -> pd.Series:
        """The standard deviations and correlations, from the parameters."""
        factor, (rows, columns) = np.zeros((len(self.terms),) * 2), np.array(self.entries).T
        factor[rows, columns] = shape
        sd = np.maximum(np.linalg.norm(factor, axis=1), 1e-150)
        correlation = (factor @ factor.T / np.outer(sd, sd))[rows, columns]
        return pd.Series(np.where(rows == columns, sd[rows], correlation), self.names)

    def means(self, encoder: Encoder, at: np.ndarray) -> np.ndarray:
        """The mean coefficients, which for a lognormal term are not its parameter."""
        mean, sds = at[: len(encoder.names)].copy(), self.natural(at[len(encoder.names) :])
        for name, distribution, sd in zip(self.terms, self.distributions, sds, strict=False):
            if sign := SIGNS[distribution]:
                term = encoder.names.index(name)
                mean[term] = sign * np.exp(mean[term] + sd**2 / 2)
        return mean

    def family(self, encoder: Encoder) -> Mixed:
        random = tuple(map(encoder.names.index, self.terms))
        return Mixed(random, self.distributions, self.entries, self.draws, self.sampler, self.seed)

    def population(self, encoder: Encoder, at: np.ndarray, draws: int | None = None) -> np.ndarray:
        """Equally likely coefficients, one set per row: the model as a mixture of MNLs."""
        family = replace(self.family(encoder), draws=draws or max(self.draws, 256), sampler="sobol")
        return family.coefficients(at, family.standard_draws(0, 1)[0])

    def fit_to(self, labeled: ChoiceData, encoder: Encoder, at: np.ndarray) -> float:
        """With the draws of the fit."""
        likelihood = self.likelihood(labeled, encoder)[0]
        return float(likelihood.values(at) @ likelihood.sample.weight)

    def likelihood(self, labeled: ChoiceData, encoder: Encoder) -> tuple[Likelihood, np.ndarray]:
        """On a copy of the design in which each customer's requests lie together, and their
        order."""
        customer = customers_of(labeled)
        order = np.argsort(customer, kind="stable")
        plain = design_for(labeled, encoder)
        requests = labeled.requests[order]
        customer = customer[order]
        firsts = np.flatnonzero(np.diff(customer, prepend=-1))
        work = np.r_[0, np.cumsum(labeled.sizes[order] + len(self.terms))][firsts] * self.draws
        cuts = [*firsts[np.flatnonzero(np.diff(work // BLOCK_DRAWS, prepend=-1))], len(order)]
        scratch = Scratch() if plain.keep_alive else None
        blocks = [
            _gathered(plain, requests[a:b], customer[a:b], scratch) for a, b in pairwise(cuts)
        ]
        keep = len(firsts) * len(self.terms) * self.draws <= KEPT_DRAWS
        family = self.family(encoder)
        random = tuple(term + bool(encoder.offsets) for term in family.random)
        family = replace(family, keep_draws=keep, random=random)
        design = Design(blocks, plain.n_terms, scratch, family, plain.offset)
        sample = Sample(np.arange(len(order)), labeled.depth[order], labeled.weight[order])
        return Likelihood(design, design.by_chooser(sample)), order


def customers_of(data: ChoiceData) -> np.ndarray:
    """Each request's customer, numbered from 0. With none named, each request is its own."""
    if not (column := data.table.roles.customer):
        return np.arange(len(data))
    require(
        data.table.share is None, "Counted choices make no panel: leave out counts or customer."
    )
    customer = data.groups(column, least=1)
    if data.copy is not None:  # a customer whom a bootstrap draws twice is two customers
        customer = pd.factorize(customer * (data.copy.max() + 1) + data.copy)[0]
    require(
        (data.weight == data.weight[np.unique(customer, return_index=True)[1]][customer]).all(),
        f'A panel weights customers: give all the requests of one "{column}" the same weight.',
    )
    return customer


def _gathered(
    design: Design, requests: np.ndarray, customer: np.ndarray, scratch: Scratch | None
) -> Block:
    ascending = np.argsort(requests, kind="stable")
    split = list(design.split(requests[ascending]))
    pieces, first = [(block, block.rows(local)) for block, local, _ in split], split[0][0]
    sizes = np.concatenate([np.diff(block.offsets)[local] for block, local, _ in split])
    order = np.argsort(np.repeat(ascending, sizes), kind="stable")
    matrix = np.ascontiguousarray(np.hstack([b.matrix[:, rows] for b, rows in pieces])[:, order])
    rank, share = np.concatenate([b.rank[rows] for b, rows in pieces])[order], np.zeros(0)
    if len(first.share):
        share = np.concatenate([b.share[rows] for b, rows in pieces])[order]
    offsets = np.concatenate([[0], np.cumsum(sizes[np.argsort(ascending)])])
    if scratch:
        np.save(path := scratch.path / f"{customer[0]}.npy", matrix)
    return Block(path if scratch else matrix, offsets, rank, share, first.outside, customer)
