"""A model's customers facing given offers, whose prices and presence can be changed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.decisions.arguments import Cost, costs, own_flags, price_column
from ssldcm_pipeline.decisions.willingness import marginal
from ssldcm_pipeline.errors import NoAdvice, require
from ssldcm_pipeline.logit.family import Block, ClosedFamily
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.reading.names import find_column

ABSENT = -1e4
"""Added to the utility of an offer that is withdrawn."""
ERROR_WORK = 20_000_000
"""Rows times classes times parameters. Beyond that, an error is worked out on some requests."""


@dataclass(frozen=True)
class Class:
    family: ClosedFamily
    block: Block
    """Of all the requests, with room for two terms: the utility and the margin."""
    share: np.ndarray
    coef: np.ndarray
    shape: np.ndarray


class Gradient(NamedTuple):
    profit: np.ndarray
    """By request."""
    slope: np.ndarray
    """Of that in each price."""
    curvature: np.ndarray
    """Roughly minus that of the profit: the fall in each offer's sales, times their units."""
    demand: np.ndarray


class Market:
    """Arrays have one value per offer, grouped by request. `own` flags the seller's offers."""

    def __init__(
        self,
        model: Model,
        data: ChoiceData,
        price: str | None,
        cost: Cost = None,
        own: str | np.ndarray | None = None,
        appeal: np.ndarray | float = 0.0,
        units: np.ndarray | float = 1.0,
        moves: bool = True,
    ) -> None:
        """`appeal` adds to the offers' utilities. A sale pays its price `units` times, as a stay
        does for each night. Only a decision that `moves` prices needs the model to have them."""
        self.column = "" if price is None else price_column(model, data, price, moves)
        self.model, self._cost = model, cost
        self.source, self.data = data, data.in_memory()
        whole = self.data.table.chunk(0, len(data))
        self.repeat = whole.repeat
        self.total = self.data.totals
        self.weight = data.weight * data.table.weight_unit
        self.today = (
            whole.numbers(f"fill(`{self.column}`, 0)").copy() if price else np.zeros(data.n_rows)
        )
        self.own = own if isinstance(own, np.ndarray) else own_flags(data, own)
        self.cost = costs(data, cost, self.own)
        self._known = {f: model.encoder.encode(whole, f) for f in model.encoder.factors}
        self._priced = model.encoder.terms_with(self.column)
        self._terms = model.encoder.matrix(whole, self._known)
        self._plain_gaps = False
        self.appeal = model.encoder.effect(whole) + appeal
        self.units = units
        moving = [f for f in self._known if find_column(self.column, factor(f).columns)]
        self._known = {f: values for f, values in self._known.items() if f not in moving}
        self.classes = list(self._classes())
        self.has_gaps = any(factor(f).has_gap for f in moving)
        if self.has_gaps:  # a gap is often the price less something that cancels
            trial = self.today * (1 + 0.1 * np.sin(np.arange(data.n_rows)))
            expected, self._plain_gaps = self.demand(trial), True
            self._plain_gaps = np.allclose(self.demand(trial), expected, rtol=1e-9, atol=0)
            self.has_gaps = not self._plain_gaps
        self.has_gaps |= any(
            find_column(self.column, factor(f).columns) for f in model.encoder.offsets
        )

    def _classes(self) -> Iterator[Class]:
        blocks, terms = dict[object, Block](), len(self.model.coef)
        for design, share, at in self.model.classes(self.data):
            if design not in blocks:
                offsets = (
                    self.data.offsets + np.arange(len(self.data) + 1) * self.model.encoder.outside
                )
                codes = [block.codes for block in design.blocks if block.codes is not None]
                blocks[design] = replace(
                    design.blocks[0],
                    stored=np.zeros((2, offsets[-1])),
                    offsets=offsets,
                    codes=np.hstack(codes) if codes else None,
                )
            assert isinstance(design.family, ClosedFamily)
            yield Class(design.family, blocks[design], share, at[:terms], at[terms:])

    @cached_property
    def _offers(self) -> np.ndarray:
        """Each offer's row in a block."""
        return (
            np.arange(self.data.n_rows)
            + self.repeat(np.arange(len(self.data))) * self.model.encoder.outside
        )

    @cached_property
    def _price_encoder(self) -> Encoder:
        return self.model.encoder.select(self._priced)

    def priced_terms(self, prices: np.ndarray) -> np.ndarray:
        shift = {self.column: prices - self.today}
        chunk = self.data.table.chunk(0, len(self.data), shift=shift, plain_gaps=self._plain_gaps)
        return self._price_encoder.matrix(chunk, self._known)

    def term_slopes(self, prices: np.ndarray) -> np.ndarray:
        """How the terms that have the price move, when every price does."""
        step = 1e-5 * np.where(prices != 0, np.abs(prices), 1e-3)
        return (self.priced_terms(prices + step) - self.priced_terms(prices - step)) / (2 * step)

    def slope(self, segment: Class, term_slopes: np.ndarray) -> np.ndarray:
        return segment.coef[self._priced] @ term_slopes

    def utilities(self, prices: np.ndarray) -> Iterator[tuple[Class, np.ndarray]]:
        self._terms[self._priced] = self.priced_terms(prices)
        fixed = self.appeal + self.model.encoder.offset(
            self.data.table.chunk(0, len(self.data), shift={self.column: prices - self.today})
        )
        return ((segment, segment.coef @ self._terms + fixed) for segment in self.classes)

    def choose(self, segment: Class, utility: np.ndarray) -> np.ndarray:
        segment.block.matrix[0, self._offers] = utility
        return segment.family.predict(
            segment.block, np.arange(len(self.data)), np.r_[1.0, 0, segment.shape]
        )[1][self._offers]

    def demand(self, prices: np.ndarray, offered: np.ndarray | None = None) -> np.ndarray:
        """Each offer's probability. One that is `offered` part of the time has that part of its
        odds."""
        with np.errstate(divide="ignore"):
            absent = 0 if offered is None else np.maximum(np.log(offered * 1.0), ABSENT)
        return sum(
            self.repeat(segment.share) * self.choose(segment, v + absent)
            for segment, v in self.utilities(prices)
        )  # type: ignore[return-value]

    def margins(self, prices: np.ndarray) -> np.ndarray:
        return (prices - self.cost) * self.own * self.units

    def profit(self, prices: np.ndarray, offered: np.ndarray | None = None) -> np.ndarray:
        """By request."""
        return self.total(self.demand(prices, offered) * self.margins(prices))

    def gradient(self, prices: np.ndarray) -> Gradient:
        margins, slopes = self.margins(prices), self.term_slopes(prices)
        demand, indirect, curvature = np.zeros((3, len(prices)))
        for segment, utility in self.utilities(prices):
            segment.block.matrix[:, self._offers] = utility, margins
            # Substitution is symmetric, so a nudge of utilities along the margins gives each
            # offer's effect on the whole profit.
            p, logs = segment.family.slopes(
                segment.block, np.arange(len(self.data)), np.r_[1.0, 0, segment.shape]
            )
            p, slope = self.repeat(segment.share) * p[self._offers], self.slope(segment, slopes)
            demand, indirect = demand + p, indirect + p * logs[self._offers, 1] * slope
            curvature += p * np.abs(slope)
        if self.has_gaps:  # one price moves its neighbours' terms, so take each place in turn
            index = np.arange(len(prices)) - self.repeat(self.data.offsets[:-1])
            step = 1e-5 * np.abs(prices).mean()
            for here in (index == k for k in range(index.max() + 1)):
                rise = self.profit(prices + step * here) - self.profit(prices - step * here)
                indirect[here] = self.repeat(rise)[here] / (2 * step) - (demand * self.units)[here]
            curvature = demand / np.abs(prices).mean()
        direct, profit = demand * self.units, self.total(demand * margins)
        return Gradient(profit, direct + indirect, curvature * self.units, demand)

    @cached_property
    def captive(self) -> np.ndarray:
        """Flags for the requests that would buy from the seller at any price."""
        levels = any(
            not factor(f).has_gap for f in self._price_encoder.factors if f not in self._known
        )
        can_leave = self.model.encoder.outside and (levels or not self._priced)
        return (self.total(~self.own) == 0) & (not can_leave)

    def require_an_escape(self) -> None:
        if self.captive.all():
            raise NoAdvice(
                "In this model nobody can say no: it has no outside option that prices move people "
                "to, and no offer is a rival's, so dearer is always better. Fit it with "
                "outside_option and the level of the price, mark your own offers with own=, or "
                "assume how many buy with with_purchase_share(0.7, data)."
            )

    def require_a_price_effect(self) -> None:
        if held := set(self._price_encoder.names) & set(self.model.on_bound):
            raise NoAdvice(
                f"{min(held)} ended on its bound, so advice would come from the bound and not from "
                "the data. Widen it, or give fixed= a value that you know."
            )
        coef, covariance = self.model.with_rough_errors().mean_coef()
        weights = marginal(self.model, self.column, self.data.thinned(200_000).in_memory())
        effect, error = weights @ coef, np.sqrt(weights @ covariance @ weights)
        require(
            error == error,
            "This model has no standard errors, so its price effect may be noise. Call "
            "bootstrap(data) first.",
        )
        if effect + 1.96 * error >= 0:
            raise NoAdvice(
                f'The effect of "{self.column}" is {effect:.3g} ± {1.96 * error:.2g}, so it '
                f"{'is positive' if effect > 0 else 'could be zero'}, and advice from it would be "
                "to raise every price. Prices may follow demand: add fixed effects and history=, "
                "or instruments=, or more data."
            )

    def estimate(
        self, measure: Callable[["Market", np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """A measure and its standard error, by the delta method. It is given a market and the
        indices of that market's offers here, and must be a mean or a ratio."""
        everything = np.arange(self.data.n_rows)
        covariance = self.model.with_rough_errors().parameter_covariance
        value = measure(self, everything)
        if np.isnan(covariance).any():
            return value, np.full_like(value, np.nan)
        some = self.data.thinned(
            max(ERROR_WORK // len(self.classes) // len(covariance) // value.size, 5000)
        )
        own = self.own[some.table_rows()]
        market = (
            self
            if some is self.data
            else Market(self.model, some, self.column or None, self._cost, own, moves=False)
        )
        rows, classes = some.table_rows(), market.classes
        sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        sizes, directions = np.linalg.eigh(covariance / np.outer(sd, sd))
        centre, variance = measure(market, rows), np.zeros_like(value)
        for step in (0.01 * directions * np.sqrt(np.abs(sizes))).T * sd:
            market.classes = market.moved(classes, step)
            variance += ((measure(market, rows) - centre) / 0.01) ** 2
        market.classes = classes
        return value, np.sqrt(variance)

    def moved(self, classes: list[Class], step: np.ndarray) -> list[Class]:
        """The classes under slightly other parameters. Those of a mixture all move alike."""
        model, terms = self.model, len(self.model.coef)
        if model.structure.is_simulated:
            coefs = model.structure.population(model.encoder, model.parameters + step)
            return [replace(own, coef=coef) for own, coef in zip(classes, coefs, strict=True)]
        shape = step[terms:] if len(step) > terms else 0
        return [
            replace(own, coef=own.coef + step[:terms], shape=own.shape + shape) for own in classes
        ]
