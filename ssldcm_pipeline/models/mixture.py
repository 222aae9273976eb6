"""The parts of a model that predicts with more than one set of coefficients."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.choices.features import feature_values
from ssldcm_pipeline.logit.design import Design
from ssldcm_pipeline.models.designs import design_for
from ssldcm_pipeline.models.nests import Nests
from ssldcm_pipeline.models.random_coefficients import RandomCoefficients

Structure = Nests | RandomCoefficients


class Gate(NamedTuple):
    """A Gaussian mixture with diagonal covariances."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    def shares(self, points: np.ndarray) -> np.ndarray:
        logs = np.column_stack(
            [
                np.log(weight) - 0.5 * ((points - mean) ** 2 / spread + np.log(spread)).sum(axis=1)
                for weight, mean, spread in zip(*self, strict=True)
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
    structure: Structure | None = None
    """Its parameters follow the terms' in `coefs`."""
    odds: np.ndarray | None = None
    """The classes' shares, where they are neither equal nor gated."""

    def classes(self, encoder: Encoder, draws: int | None = None) -> "Component":
        """With random tastes as classes of their own."""
        if not isinstance(self.structure, RandomCoefficients):
            return self
        return Component(self.structure.population(encoder, self.coefs[0], draws), self.weight)

    def design(self, data: ChoiceData, encoder: Encoder) -> Design:
        nests = self.structure
        return (
            nests.design(data, encoder) if isinstance(nests, Nests) else design_for(data, encoder)
        )

    def shares(self, data: ChoiceData) -> np.ndarray:
        """Requests by classes."""
        if self.gate is None or self.features is None:
            odds = np.full(len(self.coefs), 1 / len(self.coefs)) if self.odds is None else self.odds
            return np.broadcast_to(self.weight * odds, (len(data), len(odds)))
        return self.weight * Gate(*self.gate).shares(feature_values(data, self.features))
