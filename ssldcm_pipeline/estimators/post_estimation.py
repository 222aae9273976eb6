"""The questions that a fitted estimator answers, each handed on to its model."""

import warnings
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path

import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.loading import Source
from ssldcm_pipeline.decisions import assortment, effects, prices, willingness
from ssldcm_pipeline.decisions.advice import Advice
from ssldcm_pipeline.decisions.arguments import Cost
from ssldcm_pipeline.decisions.market import Market
from ssldcm_pipeline.decisions.planning.plan import Request, plan
from ssldcm_pipeline.errors import ModelWarning
from ssldcm_pipeline.estimators.bookings.sales import sales_of
from ssldcm_pipeline.estimators.bookings.screening import as_fitted
from ssldcm_pipeline.models import customers, files
from ssldcm_pipeline.models.facing import facing
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.summary import Summary, summarise


class PostEstimation:
    model_: Model

    def predict_proba(self, data: ChoiceData, unseen: str = "error") -> pd.Series:
        """Each row's probability of being chosen, in the input's order.

        With `unseen="reference"`, a new category counts as the reference level.
        """
        return self._facing(data, True).taking(unseen).predict_proba(data)

    def predict(self, data: ChoiceData, unseen: str = "error") -> pd.DataFrame:
        """Each row's probability, its rank from 1, and whether it is the most likely choice."""
        return self._facing(data, True).taking(unseen).predict(data)

    def purchase_probability(self, data: ChoiceData, unseen: str = "error") -> pd.Series:
        """Each request's probability of buying anything, in a model with an outside option."""
        return self._facing(data, True).taking(unseen).purchase_probability(data)

    def score(self, data: ChoiceData, unseen: str = "error") -> float:
        """The mean log-likelihood per labeled request."""
        return self._facing(data).taking(unseen).score(data)

    @property
    def std_errors_(self) -> pd.Series:
        """NaN for a method with no valid formula for them, until `bootstrap` is called."""
        return self.model_.std_errors

    @property
    def fixed_effects_(self) -> dict[str, pd.Series]:
        """By factor: each level's finite estimate, from their mean. Predictions shrink these."""
        return {effect.levels.name: effect.series() for effect in self.model_.encoder.effects}

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        return self.model_.conf_int(level)

    def summary(self) -> Summary:
        return summarise(self.model_)

    def willingness_to_pay(
        self,
        price: str,
        attributes: Sequence[str] | None = None,
        *,
        data: ChoiceData | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The rise in `price` that offsets one more unit of each term or column, with intervals.

        Where a column enters several terms, its marginal utility is averaged over `data`.
        """
        return willingness.willingness_to_pay(self.model_, price, attributes, data, level)

    def conditional_means(self, data: ChoiceData) -> pd.DataFrame:
        """Each customer's mean coefficients, given the choices that `data` has of them."""
        return customers.conditional_means(self.model_, data)

    def class_probabilities(self, data: ChoiceData) -> pd.DataFrame:
        """By customer, or by request if there is none, given the choices that `data` has."""
        return customers.class_probabilities(self.model_, data)

    def shares(self, data: ChoiceData, by: str | None = None) -> pd.Series:
        """The predicted share of each value of `by`, which defaults to the alternative."""
        return effects.shares(self._facing(data, True), data, by)

    def what_if(
        self,
        data: ChoiceData,
        change: Callable[[pd.DataFrame], pd.DataFrame],
        by: str | None = None,
    ) -> pd.DataFrame:
        """Shares before and after `change`, which edits or removes rows of `data.to_frame()`."""
        return effects.what_if(self._facing(data), data, change, by)

    def elasticities(self, data: ChoiceData, column: str, by: str | None = None) -> pd.DataFrame:
        """The % change in each row's share when `column` rises 1% for the table column's offers."""
        return effects.elasticities(self._facing(data), data, column, by)

    def revenue(
        self, data: ChoiceData, price: str, cost: Cost = None, own: str | None = None
    ) -> pd.Series:
        """Each request's expected revenue less any `cost`, from the offers that `own` flags."""
        return prices.revenue(Market(self._facing(data, True), data, price, cost, own, moves=False))

    def price_curve(
        self,
        data: ChoiceData,
        price: str,
        changes: Sequence[float] = (-0.2, -0.1, 0, 0.1, 0.2),
        own: str | None = None,
    ) -> pd.DataFrame:
        """Bookings and revenue, with 95% intervals, when the seller's prices change by each
        share."""
        return prices.price_curve(Market(self._facing(data), data, price, None, own), changes)

    def price_advice(
        self,
        data: ChoiceData,
        price: str,
        cost: Cost = None,
        own: str | None = None,
        by: str | None = None,
        max_change: float | None = 0.2,
        capacity: Source | None = None,
        uses: Source | None = None,
    ) -> Advice:
        """As `best_prices`, with each row's flags in `table`, and `notes` in place of warnings."""
        market = Market(self._facing(data), data, price, cost, own)
        return prices.best_prices(market, by, max_change, capacity, uses)

    def best_prices(
        self,
        data: ChoiceData,
        price: str,
        cost: Cost = None,
        own: str | None = None,
        by: str | None = None,
        max_change: float | None = 0.2,
        capacity: Source | None = None,
        uses: Source | None = None,
    ) -> pd.Series:
        """The prices that earn most, by input row. Offers with one value of `by` share one relative
        change. The result's `attrs` have the `gain` over today, from `low` to `high`. With
        `capacity`, as in `price_plan`, `data` is all the searches that are still to come."""
        found = self.price_advice(data, price, cost, own, by, max_change, capacity, uses)
        warn(found.notes)
        return found.column("best_price")

    def price_plan(
        self,
        data: ChoiceData,
        price: str,
        capacity: Source | None = None,
        bookings: Source | None = None,
        uses: Source | None = None,
        cost: Cost = None,
        own: str | None = None,
        max_change: float | None = 0.2,
        steps: Sequence[float] | float | None = None,
        test: float = 0,
    ) -> pd.DataFrame:
        """Each product's price for the day after the log's last, given what is left to sell.

        `capacity` is a table of the product's columns and "capacity", or a column of the log. With
        `uses`, a row for each resource that a product takes, it has the resource's columns. `steps`
        are the prices allowed, or a multiple. `test` is the size of a random price test.
        """
        seed = self.model_.settings.get("random_state") or 0
        asked = Request(price, capacity, uses, cost, own, max_change, steps, test, seed)
        warn(facing(self.model_.without_controls(), data)[1])
        data = as_fitted(self.model_, data)
        found = plan(self.model_, data, sales_of(self.model_, data, bookings), asked).advice
        warn(found.notes)
        return found.column(slice(None))

    def best_assortment(
        self,
        data: ChoiceData,
        price: str,
        cost: Cost = None,
        own: str | None = None,
        size: int | None = None,
    ) -> pd.Series:
        """Flags, by input row, for the offers to show: at most `size` of the seller's per
        request."""
        market = Market(self._facing(data), data, price, cost, own, moves=False)
        found = assortment.best_assortment(market, size)
        warn(found.notes)
        return found.column("offered")

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as versioned JSON, for `load`."""
        files.save(self.model_, Path(path))

    def _facing(self, data: ChoiceData, predicting: bool = False) -> Model:
        model, notes = facing(self.model_, data, predicting)
        warn(notes, 4)
        return model


def warn(notes: list[str], stacklevel: int = 3) -> None:
    for note in notes:
        warnings.warn(note, ModelWarning, stacklevel=stacklevel)
