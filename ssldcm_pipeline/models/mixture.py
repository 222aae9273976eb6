"""The parts of a model that predicts with more than one set of coefficients."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.choices.features import feature_values
from ssldcm_pipeline.models.structure import Structure


class Gate(NamedTuple):
    """A Gaussian mixture with diagonal covariances."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    def shares(self, points: np.ndarray) -> np.ndarray:
        logs = np.column_stack(
            [
                np.log(weight) - 0.5 * ((points - mean) ** 2 / var + np.log(var)).sum(axis=1)
                for weight, mean, var in zip(*self, strict=True)
            ]
        )
        return np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Component:
    """Classes of customers, one per row of `coefs`, that together have the share `weight`.

    They are equally likely, unless a `gate` over the request's `features` tells them apart.
    """

    coefs: np.ndarray
    weight: float = 1.0
    gate: list[np.ndarray] | None = None
    features: Encoder | None = None
    structure: Structure = field(default_factory=Structure)
    """Its parameters follow the terms' in `coefs`."""
    odds: np.ndarray | None = None
    """The classes' shares, where they are neither equal nor gated."""

    def classes(self, encoder: Encoder, draws: int | None = None) -> "Component":
        """With random coefficients as classes of their own."""
        coefs = np.vstack([self.structure.population(encoder, at, draws) for at in self.coefs])
        return replace(self, coefs=coefs)

    def shares(self, data: ChoiceData) -> np.ndarray:
        """Requests by classes."""
        if self.gate is None or self.features is None:
            odds = np.full(len(self.coefs), 1 / len(self.coefs)) if self.odds is None else self.odds
            return np.broadcast_to(self.weight * odds, (len(data), len(odds)))
        return self.weight * Gate(*self.gate).shares(feature_values(data, self.features))
