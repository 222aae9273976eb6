"""What a model has beyond a multinomial logit's terms. Nothing else asks which kind it is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.logit.design import Design
from ssldcm_pipeline.models.designs import design_for

Range: TypeAlias = tuple[float, float]


@dataclass(frozen=True)
class Structure:
    """As it stands, the MNL's. Its own parameters, the `shape`, follow the terms' in `at`."""

    key: ClassVar[str] = ""
    """Its name in a model's file, which holds its fields."""
    is_simulated: ClassVar[bool] = False
    """Whether customers' coefficients are drawn, so that `coef` is not theirs."""

    def __bool__(self) -> bool:
        return bool(self.key)

    @property
    def names(self) -> list[str]:
        return []

    @property
    def study_settings(self) -> dict[str, Any]:
        """Those that make a study read the columns that it needs."""
        return {}

    def columns(self, data: ChoiceData) -> list[str]:
        """Those that its design needs, beyond the terms'."""
        return []

    def start(self, coef: np.ndarray) -> np.ndarray:
        """Where a fit begins, given the MNL's."""
        return coef

    def natural(self, shape: np.ndarray) -> pd.Series:
        """The parameters as people read them."""
        return pd.Series(dtype=float)

    def limited(self, name: str, low: float, high: float) -> dict[str, Range]:
        """Bounds on its own parameters that keep a `natural` one within these."""
        return {}

    def details(self, table: pd.DataFrame, note: Callable[[str], None]) -> dict[str, Any]:
        """Results for users, from the natural parameters' `coef` and `std_error`."""
        return {}

    def objection(self, shape: np.ndarray) -> str | None:
        """Why the fit is no improvement on the MNL, whatever it predicts."""
        return None

    def design(self, data: ChoiceData, encoder: Encoder) -> Design:
        """Of one class of the `population`."""
        return design_for(data, encoder)

    def population(self, encoder: Encoder, at: np.ndarray, draws: int | None = None) -> np.ndarray:
        """The parameters of equally likely classes, one per row."""
        return at[None]

    def means(self, encoder: Encoder, at: np.ndarray) -> np.ndarray:
        """The terms' mean coefficients over the customers."""
        return at[: len(encoder.names)]

    def values(self, encoder: Encoder, at: np.ndarray) -> np.ndarray:
        """The mean tastes, whose ratios are what one term is worth in another."""
        return self.means(encoder, at)

    def tastes(self, encoder: Encoder, coefs: np.ndarray) -> np.ndarray:
        """Coefficients of the `population`, in the units that the fit reports."""
        return coefs

    def fit_to(self, labeled: ChoiceData, encoder: Encoder, at: np.ndarray) -> float | None:
        """The log-likelihood, if it is not that of the `population`."""
        return None
