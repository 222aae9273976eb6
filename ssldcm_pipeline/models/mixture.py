"""The parts of a model that predicts with more than one set of coefficients."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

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

    They are equally likely, unless they have `odds`, or a `gate` or a logit of `membership` tells
    them apart by the request's `features`.
    """

    coefs: np.ndarray
    weight: float = 1.0
    gate: list[np.ndarray] | None = None
    features: Encoder | None = None
    structure: Structure = field(default_factory=Structure)
    """Its parameters follow the terms' in `coefs`."""
    odds: np.ndarray | None = None
    """The shares of latent classes in the training data."""
    membership: np.ndarray | None = None
    """Classes by a constant and the features."""
    covariance: np.ndarray | None = None
    """Of latent classes' coefficients in turn, and then their `odds`."""

    @property
    def has_classes(self) -> bool:
        """Whether its rows are latent classes, and not draws."""
        return self.odds is not None or self.gate is not None

    @property
    def sizes(self) -> np.ndarray:
        if self.odds is not None:
            return self.odds
        return self.gate[0] if self.gate else np.full(len(self.coefs), 1 / len(self.coefs))

    def with_constant(self, constant: float) -> "Component":
        """As a first term, which has no variance."""
        covariance, places = self.covariance, np.arange(0, self.coefs.size, self.coefs.shape[1])
        if covariance is not None:
            covariance = np.insert(np.insert(covariance, places, 0, axis=0), places, 0, axis=1)
        coefs = np.insert(self.coefs, 0, constant, axis=1)
        return replace(self, coefs=coefs, covariance=covariance)

    def classes(self, encoder: Encoder, draws: int | None = None) -> "Component":
        """With random coefficients as classes of their own."""
        coefs = np.vstack([self.structure.population(encoder, at, draws) for at in self.coefs])
        return replace(self, coefs=coefs)

    def shares(self, data: ChoiceData) -> np.ndarray:
        """Requests by classes."""
        if self.features is None:
            return np.broadcast_to(self.weight * self.sizes, (len(data), len(self.coefs)))
        values = feature_values(data, self.features)
        if self.membership is None:
            return self.weight * Gate(*self.gate or ()).shares(values)
        logits = self.membership[:, 0] + np.einsum("if,kf->ik", values, self.membership[:, 1:])
        return self.weight * softmax(logits, axis=1)
