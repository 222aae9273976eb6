"""A fitted model's fixed effects."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.chunk import Chunk
from ssldcm_pipeline.choices.levels import Levels
from ssldcm_pipeline.storage.writing import packed, unpacked


@dataclass(frozen=True, eq=False)
class Effect:
    """Those of one factor, by level."""

    levels: Levels
    estimates: np.ndarray
    """NaN where there is no finite one."""
    shrunk: np.ndarray
    """What predictions use. NaN for a level that the fit did not see."""
    mean: float = 0.0

    def values(self, chunk: Chunk) -> np.ndarray:
        level = self.levels.find(chunk.rows, *chunk.span)
        found = self.shrunk[level]
        return np.where((level < 0) | np.isnan(found), self.mean, found)

    def series(self) -> pd.Series:
        return pd.Series(self.estimates, self.levels.index(), name="effect").dropna().sort_index()

    def to_json(self) -> dict[str, Any]:
        values = packed(np.array([self.estimates, self.shrunk]), "<f8")
        return {"levels": self.levels.to_json(), "values": values, "mean": self.mean}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        levels = Levels.from_json(stored["levels"])
        estimates, shrunk = unpacked(stored["values"], "<f8").reshape(2, len(levels))
        return cls(levels, estimates, shrunk, float(stored["mean"]))
