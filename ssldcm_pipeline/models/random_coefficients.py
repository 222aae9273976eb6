"""What `random=` says: how coefficients vary between customers, and their simulation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.errors import nearest, one_of, require
from ssldcm_pipeline.logit.design import Design, Likelihood, Sample
from ssldcm_pipeline.logit.families.mixed import SIGNS, Mixed
from ssldcm_pipeline.logit.family import Block
from ssldcm_pipeline.models.designs import design_for
from ssldcm_pipeline.models.structure import Range, Structure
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
    wtp: str | None = None
    """The price's term, if the other tastes are in its units."""

    def __post_init__(self) -> None:  # JSON gives lists
        vars(self).update(terms=tuple(self.terms), distributions=tuple(self.distributions))

    @classmethod
    def of(
        cls, random: Mapping[str, str], wtp: str | None, encoder: Encoder
    ) -> "RandomCoefficients":
        found: dict[str, str] = {}
        for name, distribution in random.items():
            one_of(f'The distribution of "{name}"', distribution, list(SIGNS))
            terms = encoder.terms_named(name)
            require(terms, f'The random term "{name}" has a single level. Leave it out.')
            found |= {encoder.names[term]: distribution for term in terms}
        if wtp is not None:
            priced = encoder.terms_named(wtp) or encoder.terms_with(wtp)
            require(
                len(priced) == 1,
                f'wtp="{wtp}" must name one term, the price. {nearest(wtp, encoder.names)}',
            )
            if (wtp := encoder.names[priced[0]]) in found:
                require(
                    SIGNS[found[wtp]],
                    f'With wtp, "{wtp}" sets the scale, which cannot be {found[wtp]}. Make it '
                    '"-lognormal", or leave it out of random.',
                )
                found[wtp] = "-lognormal"
        return cls(tuple(found), tuple(found.values()), wtp=wtp)

    @property
    def entries(self) -> tuple[tuple[int, int], ...]:
        """Of the Cholesky factor, the diagonal first. Only terms with a normal beneath
        correlate."""
        normal = [k for k, name in enumerate(self.distributions) if name.endswith("normal")]
        below = [(k, j) for k in normal for j in normal if j < k] if self.correlated else []
        return *((k, k) for k in range(len(self.terms))), *below

    @property
    def places(self) -> np.ndarray:
        """The `entries`, as their rows and their columns."""
        return np.array(self.entries, int).reshape(-1, 2).T

    @property
    def names(self) -> list[str]:
        return [
            f"sd[{self.terms[k]}]" if j == k else f"correlation[{self.terms[k]}, {self.terms[j]}]"
            for k, j in self.entries
        ]

    def natural(self, shape: np.ndarray) -> pd.Series:
        """The standard deviations and correlations, from the parameters."""
        factor, (rows, columns) = self._factor(shape), self.places
        sd = np.linalg.norm(factor, axis=1)
        correlation = (factor @ factor.T / np.maximum(np.outer(sd, sd), 1e-300))[rows, columns]
        return pd.Series(np.where(rows == columns, sd[rows], correlation), self.names)

    def limited(self, name: str, low: float, high: float) -> dict[str, Range]:
        row = self.entries[self.names.index(name)][0]
        own = [n for n, (k, _) in zip(self.names, self.entries, strict=True) if k == row]
        require(high >= 0 or not name.startswith("sd"), f"{name} cannot be under 0.")
        require(
            name.startswith("sd") and (len(own) == 1 or high == 0),
            f"{name} cannot be held. With correlated=True, only the first term's spread can, or "
            "one that is fixed at 0. List its term first in random, or set correlated=False.",
        )
        # Either sign gives the same spread, and a bound at 0 would be a place to stick.
        return dict.fromkeys(own, (low if low > 0 else -high, high))

    def values(self, encoder: Encoder, at: np.ndarray) -> np.ndarray:
        """For a lognormal term the mean is not its parameter."""
        mean, sds = at[: len(encoder.names)].copy(), self.natural(at[len(encoder.names) :])
        for name, distribution, sd in zip(self.terms, self.distributions, sds, strict=False):
            if sign := SIGNS[distribution]:
                term = encoder.names.index(name)
                mean[term] = sign * np.exp(mean[term] + sd**2 / 2)
        if self.wtp:
            mean[encoder.names.index(self.wtp)] = -1
        return mean

    def means(self, encoder: Encoder, at: np.ndarray) -> np.ndarray:
        plain = replace(self, wtp=None)
        if self.wtp is None:
            return self.values(encoder, at)
        price, tilted = encoder.names.index(self.wtp), at.copy()
        scale = -plain.values(encoder, at)[price]
        if self.wtp in self.terms:  # weighing by a lognormal shifts the normals that go with it
            factor = self._factor(at[len(encoder.names) :])
            shift = factor @ factor[self.terms.index(self.wtp)]
            tilted[list(map(encoder.names.index, self.terms))] += shift
        return scale * self.values(encoder, tilted)

    def tastes(self, encoder: Encoder, coefs: np.ndarray) -> np.ndarray:
        if self.wtp is None:
            return coefs
        is_price = np.array(encoder.names) == self.wtp
        return np.where(is_price, coefs, -coefs / coefs[..., is_price])

    def _factor(self, shape: np.ndarray) -> np.ndarray:
        factor = np.zeros((len(self.terms),) * 2)
        factor[tuple(self.places)] = shape
        return factor

    def family(self, encoder: Encoder) -> Mixed:
        random = tuple(map(encoder.names.index, self.terms))
        family = Mixed(
            random, self.distributions, self.entries, self.draws, self.sampler, self.seed
        )
        if self.wtp is None:
            return family
        price = encoder.names.index(self.wtp)
        others = tuple(term for term in range(len(encoder.names)) if term != price)
        return replace(family, price=price, in_money=others)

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
        family = replace(family, keep_draws=keep)
        if encoder.offsets:  # which come before the terms
            random, in_money = (tuple(t + 1 for t in ts) for ts in (family.random, family.in_money))
            family = replace(family, random=random, price=family.price + 1, in_money=in_money)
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
