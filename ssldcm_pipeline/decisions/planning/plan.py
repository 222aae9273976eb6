"""The plan: each product's next price, with the seats that are left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.controls.price_test import arms
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.levels import combined
from ssldcm_pipeline.choices.loading import Source
from ssldcm_pipeline.decisions import capacity as within
from ssldcm_pipeline.decisions.advice import UNLIMITED, Advice, reservations
from ssldcm_pipeline.decisions.arguments import Cost, own_flags, price_column
from ssldcm_pipeline.decisions.limits import Limits, limits_of
from ssldcm_pipeline.decisions.market import Market
from ssldcm_pipeline.decisions.planning.forecast import Forecast, Shelf, forecast
from ssldcm_pipeline.decisions.planning.levels import log_levels
from ssldcm_pipeline.decisions.resources import Resources, resources_of
from ssldcm_pipeline.errors import NoAdvice, require
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.reading.names import find_column

PLAN_DAY = "plan_day"
Steps = Sequence[float] | float | None


class Sales(NamedTuple):
    """What a log's searches are known to have bought."""

    attribute: Callable[[np.ndarray], np.ndarray]
    """From each row's probability, the bookings that it made."""
    searches: np.ndarray
    """Per request: how many it stands for, among those whose bookings are known."""
    scale: float = 1.0
    """The searches in all, for each one in the log."""
    party: float = 1.0
    """The seats that a booking takes."""
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Request:
    """What `price_plan` is asked."""

    price: str
    capacity: Source | None = None
    uses: Source | None = None
    cost: Cost = None
    own: str | None = None
    max_change: float | None = 0.2
    steps: Steps = None
    test: float = 0.0
    seed: int = 0
    units: str | None = None
    """The column of how many times a sale pays the price."""


@dataclass(frozen=True)
class Plan:
    advice: Advice
    """Its table has a row per product."""
    details: pd.DataFrame
    """For the same rows: the `PLAN_DAY`, the sales expected on it, the `slope` of their logarithm
    in the price, and whether the product will sell out."""
    curves: pd.DataFrame
    """The sales of each `product`, a row of those tables, on each `day`: past, and `expected`."""
    sold: pd.DataFrame
    """The product's columns, its `sales` and the price `charged`, on each recent `PLAN_DAY`."""
    test_cost: float
    """As a share of the revenue, while it runs."""


def plan(model: Model, data: ChoiceData, sales: Sales, asked: Request) -> Plan:
    require(0 <= asked.test < 1, f"test is {asked.test}. Give a share such as 0.05, or 0.")
    require(asked.capacity is not None or asked.uses is None, "uses needs a capacity.")
    ladder, price = _ladder(asked.steps), price_column(model, data, asked.price, True)
    shelf, own = Shelf(data, price), own_flags(data, asked.own)
    mine = (shelf.horizon > 0) & own[shelf.row]
    if not mine.any():
        raise NoAdvice(
            f"{data.table.rows.source}: none of your products is on sale after the log's last day. "
            "Give the log up to now, with the products that have yet to expire."
        )
    resources, left = _resources(shelf, mine, price, asked)
    listed = np.isfinite(left) & (not _is_column(data, asked.capacity))
    closed = mine & ((left == 0) | (shelf.gone & ~listed))
    on_sale = (mine & ~closed) | ((shelf.horizon > 0) & ~mine & ~shelf.gone)
    if not (mine & on_sale).any():
        raise NoAdvice("Every product on sale is full, so there is nothing to price.")

    # Once prices are the plan's own, past ones say nothing of demand. Sales take their place.
    updated = model.without_controls() if sales.searches.any() else model
    level, sold = _updated(updated, shelf, own, sales)
    coming = forecast(shelf, on_sale, price, _needed(updated, data, asked))
    units = shelf.numbers(asked.units)[coming.source] if asked.units else 1.0
    appeal = level[coming.product] + coming.exposure
    market = Market(updated, coming.data, price, asked.cost, mine[coming.product], appeal, units)
    market.weight = market.weight * sales.scale * sales.party
    limits, notes = limits_of(market, asked.max_change)
    resources = resources.on(shelf.row[coming.product])
    prices, bids, settled = within.optimise(market, limits, coming.product_day, resources)

    products = np.flatnonzero(mine)
    row, offered = _next_rows(coming, len(mine))[products], ~closed[products]
    at_bound = np.zeros(len(products), bool)
    at_bound[offered] = limits.flags(market, prices, notes, row[offered])["at_bound"]
    prices = np.where(limits.free, ladder(prices, limits), prices)
    expected = within.within_capacity(market, prices, resources)

    def total(per_row: np.ndarray) -> np.ndarray:
        return np.bincount(coming.product, per_row, len(mine))[products]

    table = shelf.describe(shelf.row[products]).assign(
        price=shelf.price[products],
        best_price=np.where(offered, prices[row], np.nan),
        bid_price=np.where(offered, bids[row], np.nan),
        capacity=np.where(offered, left[products], 0),
        expected_sales=total(expected),
        at_bound=at_bound,
    )
    at, test_cost = market.gradient(prices), 0.0
    if asked.test:
        arm = (
            arms(asked.seed, shelf.levels, coming.product, shelf.today + coming.ahead) * market.own
        )
        tested = [prices * (1 + sign * asked.test * arm) for sign in (1, -1)]
        tested = [np.where(arm != 0, ladder(moved, None), prices) for moved in tested]
        table["arm"] = arm[row] * offered
        table["test_price"] = np.where(offered, tested[0][row], np.nan)
        test_cost = _cost_of_testing(market, prices, tested, bids)
        if unmoved := ((table["arm"] != 0) & (table["test_price"] == table["best_price"])).sum():
            notes.append(f"The steps undo the test on {unmoved:,} prices. Make the test larger.")
    notes += [f"{closed.sum():,} products are full or no longer shown, and stay closed."] * bool(
        closed.any()
    )
    notes += [*sales.notes, *resources.notes, *[within.UNSETTLED] * (not settled)]
    notes += [UNLIMITED] * bool(
        asked.capacity is None and (table["best_price"] < table["price"]).any()
    )
    gain, is_global = (
        within.gain_within_capacity(market, prices, resources),
        within.is_plain(market),
    )
    spare = resources.least(resources.capacity - resources.load(expected), np.inf)[row]
    details = {
        PLAN_DAY: shelf.time_of(np.full(len(products), shelf.today + 1)),
        "next_day_sales": total(expected * (coming.ahead == 1)),
        "slope": np.where(
            offered, -(at.curvature / market.units / (at.demand + 1e-300))[row], np.nan
        ),
        "sells_out": ~offered | (spare < 0.5),
    }
    curves = _curves(shelf, coming, mine, sold * sales.party, expected)
    advice = Advice(table, *gain, is_global, reservations(market, notes, is_global))
    return Plan(
        advice,
        pd.DataFrame(details),
        curves,
        _recent(shelf, own, sold * sales.party, price),
        test_cost,
    )


def _ladder(steps: Steps) -> Callable[[np.ndarray, Limits | None], np.ndarray]:
    """It gives the nearest price allowed, within any limits if one is."""
    if steps is None:
        return lambda prices, limits: prices
    try:
        allowed = np.unique(np.asarray(steps, float))
    except (TypeError, ValueError):
        allowed = np.zeros(0)
    require(
        len(allowed) and np.isfinite(allowed).all() and allowed[0] > 0,
        f"steps is {steps!r}. Give the prices allowed, or a multiple to round to, all above 0.",
    )

    def nearest(prices: np.ndarray, limits: Limits | None) -> np.ndarray:
        if isinstance(steps, Real):
            below, above = (
                np.maximum(f(prices / allowed[0]), 1) * allowed[0] for f in (np.floor, np.ceil)
            )
        else:
            index = np.searchsorted(allowed, prices)
            below, above = (
                allowed[np.maximum(index - 1, 0)],
                allowed[np.minimum(index, len(allowed) - 1)],
            )
        up = above - prices <= prices - below
        if limits:
            too_low, too_high = below < limits.low * (1 - 1e-9), above > limits.high * (1 + 1e-9)
            up = np.where(too_low != too_high, too_low, up)
        return np.where(up, above, below).round(10)

    return nearest


def _is_column(data: ChoiceData, capacity: Source | None) -> bool:
    return isinstance(capacity, str) and bool(find_column(capacity, data.table.rows.columns))


def _resources(
    shelf: Shelf, mine: np.ndarray, price: str, asked: Request
) -> tuple[Resources, np.ndarray]:
    """By row of the log, and what is left by product."""
    if asked.capacity is None:
        none = np.zeros(0, int)
        found = Resources.of(0 * shelf.product, none, none, none * 1.0)
    else:
        found = resources_of(shelf.data, mine[shelf.product], price, asked.capacity, asked.uses)
    return found, found.on(shelf.row).least(found.capacity, np.inf)


def _updated(
    model: Model, shelf: Shelf, own: np.ndarray, sales: Sales
) -> tuple[np.ndarray, np.ndarray]:
    """Each product's level, and each row's sales."""
    data = shelf.data
    if not sales.searches.any():
        return np.zeros(len(shelf.row)), np.zeros(data.n_rows)
    probability = model.probabilities(data)
    sold = sales.attribute(probability) * own
    searches = np.repeat(sales.searches, data.sizes) * own
    level = log_levels(data, probability, shelf.product, sold, searches)
    return np.pad(level, (0, len(shelf.row) - len(level))), sold


def _needed(model: Model, data: ChoiceData, asked: Request) -> list[str]:
    names: list[Any] = [
        *model.encoder.columns,
        *[asked.cost] * bool(asked.cost and isinstance(asked.cost, str)),
    ]
    names += [] if model.known is None else [model.known.index.name]
    for part in model.components:
        names += [*part.structure.columns(data), *(part.features.columns if part.features else [])]
    return names


def _next_rows(coming: Forecast, products: int) -> np.ndarray:
    """For each product, one of its rows on the next day."""
    row, first = np.zeros(products, int), np.flatnonzero(coming.ahead == 1)
    row[coming.product[first]] = first
    return row


def _cost_of_testing(
    market: Market, prices: np.ndarray, tested: list[np.ndarray], bids: np.ndarray
) -> float:
    """A seat that a test sells or saves is worth its bid price. The arms and their opposites are
    equally likely, and together they cancel the luck of the draw."""
    weight = market.repeat(market.weight)
    net = [
        weight * market.demand(p) @ (market.margins(p) - np.nan_to_num(bids))
        for p in (prices, *tested)
    ]
    revenue = weight * market.demand(prices) @ (prices * market.units * market.own)
    return float(max(net[0] - (net[1] + net[2]) / 2, 0) / revenue)


def _curves(
    shelf: Shelf,
    coming: Forecast,
    mine: np.ndarray,
    sold: np.ndarray,
    expected: np.ndarray,
) -> pd.DataFrame:
    parts = []
    for product, day, sales, cell in (
        (shelf.product, shelf.day, sold, combined([shelf.product, shelf.day - shelf.day.min()])[0]),
        (coming.product, shelf.today + coming.ahead, expected, coming.product_day),
    ):
        some = np.zeros(cell.max() + 1, int)
        some[cell] = np.arange(len(cell))
        part = {"product": (np.cumsum(mine) - 1)[product[some]], "day": shelf.time_of(day[some])}
        part |= {"sales": np.bincount(cell, sales), "expected": day[some] > shelf.today}
        parts.append(pd.DataFrame(part)[mine[product[some]]])
    return pd.concat(parts, ignore_index=True)


def _recent(shelf: Shelf, own: np.ndarray, sold: np.ndarray, price: str) -> pd.DataFrame:
    rows = np.flatnonzero(own & (shelf.day > shelf.today - 14))
    cell, first = combined([shelf.product[rows], shelf.today - shelf.day[rows]])
    return shelf.describe(rows[first]).assign(
        **{PLAN_DAY: shelf.time_of(shelf.day[rows[first]])},
        sales=np.bincount(cell, sold[rows]),
        charged=np.bincount(cell, shelf.numbers(price)[rows]) / np.bincount(cell),
    )
