"""Segments of requests: the space of their features, k-means in it, and how they are shown."""

import hashlib
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.features import feature_encoder, feature_scale, feature_values
from ssldcm_pipeline.estimators.fitting.solving import Solver

Found = TypeVar("Found")


class FeatureSpace:
    """The standardised request features of a training set, labeled and unlabeled alike."""

    def __init__(self, solver: Solver, features: Sequence[str] | None) -> None:
        training = solver.training
        self.solver, self.training = solver, training
        self.encoder = feature_encoder(training.data, features)
        self.values = feature_values(training.data, self.encoder)
        self.centre, self.scale = self.values.mean(axis=0), feature_scale(self.values, self.encoder)
        self.points = (self.values - self.centre) / self.scale
        self._digest = hashlib.sha1(self.points.tobytes(), usedforsecurity=False).digest()

    def shared(self, find: Callable[[np.ndarray, int, int], Found], count: int, seed: int) -> Found:
        """`find(points, count, seed)`. No label enters, so fits on the same requests share it."""
        key = self._digest, find.__name__, count, seed
        kept: list[Found] = self.training.data.table.keep("segments", key, list, most=400)
        if not kept:
            kept.append(find(self.points, count, seed))
        return kept[0]

    def describe(self, shares: np.ndarray, coefs: np.ndarray) -> dict[str, pd.DataFrame]:
        """From requests-by-segments memberships: sizes and mean features, and the coefficients."""
        index, sizes = pd.RangeIndex(len(coefs), name="segment"), shares.sum(axis=0)
        means = np.einsum("is,if->sf", shares, self.values) / sizes[:, None]
        counts = {"requests": sizes, "labeled": shares[self.training.labeled].sum(axis=0)}
        columns = [*counts, *(f"mean {name}" for name in self.encoder.names)]
        segments = pd.DataFrame(np.column_stack([*counts.values(), means]), index, columns)
        table = pd.DataFrame(coefs, index, self.training.names)
        if structure := self.training.structure:
            shapes = [structure.natural(coef[len(coef) - len(structure.names) :]) for coef in coefs]
            table = table.drop(columns=structure.names).join(pd.DataFrame(shapes, index))
        return {"segments": segments, "segment_coef": table}
