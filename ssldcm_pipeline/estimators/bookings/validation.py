"""Predicting the bookings of cells that a fit has not seen."""

from dataclasses import replace

import numpy as np

from ssldcm_pipeline import parallel
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.estimators.bookings.estimator import BookingsLogit
from ssldcm_pipeline.estimators.bookings.outcomes import Demand
from ssldcm_pipeline.models.model import Model


class CellFolds:
    """A held-out cell hides its labeled purchases too, so here all labels count as links."""

    def __init__(self, data: ChoiceData, demand: Demand, folds: int, seed: int) -> None:
        self.data = data.subset(data.weight > 0)
        self.demand = replace(demand, linking=True)
        self.folds = folds
        parts, self.sold = self.demand.searches(self.data)
        searches = parts.only
        self._cell = searches.cell
        self._exposure = np.repeat(searches.multiple * self.data.weight, self.data.sizes)
        self.fold = np.random.default_rng(seed).permutation(len(self.sold)) % folds
        self.enough = np.count_nonzero(self.sold) >= 4 * folds

    def predicted(self, estimator: BookingsLogit, full: Model) -> np.ndarray:
        """By cell. The fit on all of them lends the folds its penalty and a start."""

        def one(fold: int) -> np.ndarray:
            fit = estimator.estimate(
                self.data, replace(self.demand, held_out=self.fold == fold), full
            )
            return self._by_cell(fit.probabilities(self.data)) * (self.fold == fold)

        return np.sum(parallel.run_here(one, [(k,) for k in range(self.folds)]), axis=0)

    def if_all_sell_equally(self) -> np.ndarray:
        shown = self._by_cell(
            1.0 if self.data.outside else 1 / np.repeat(self.data.sizes, self.data.sizes)
        )
        others = [self.fold != k for k in range(self.folds)]
        return (
            shown * np.array([self.sold[own].sum() / shown[own].sum() for own in others])[self.fold]
        )

    def _by_cell(self, probability: np.ndarray | float) -> np.ndarray:
        return np.bincount(self._cell, self._exposure * probability, len(self.sold))
