"""Revenue, how it moves with prices, and the prices that earn most."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.loading import Source
from ssldcm_pipeline.decisions.advice import UNLIMITED, Advice, advice, advised
from ssldcm_pipeline.decisions.capacity import (
    UNSETTLED,
    gain_within_capacity,
    is_plain,
    optimise,
    within_capacity,
)
from ssldcm_pipeline.decisions.effects import groups_of
from ssldcm_pipeline.decisions.limits import Limits, limits_of
from ssldcm_pipeline.decisions.market import Market
from ssldcm_pipeline.decisions.resources import Resources, resources_of
from ssldcm_pipeline.errors import require
from ssldcm_pipeline.logit.families.mnl import Multinomial


def revenue(market: Market) -> pd.Series:
    index = market.data.request_ids.rename(market.data.table.roles.request)
    return pd.Series(market.profit(market.today), index, name="revenue")


def price_curve(market: Market, changes: Sequence[float], relative: bool = False) -> pd.DataFrame:
    """Totals over the requests, or if `relative`, their changes from today's."""
    market.require_an_escape()
    require(
        len(changes) and min(changes) > -1,
        "Give changes as shares of today's price, such as [-0.1, 0, 0.1].",
    )

    def sales(part: Market, change: float) -> np.ndarray:
        prices = part.today * (1 + change * part.own)
        sold = part.demand(prices) * part.own * part.repeat(part.weight) / part.weight.sum()
        return np.array([sold.sum(), sold @ part.margins(prices)])

    def measure(part: Market, rows: np.ndarray) -> np.ndarray:
        found = np.array([sales(part, change) for change in changes])
        return found / sales(part, 0) - 1 if relative else found * market.weight.sum()

    value, error = market.estimate(measure)
    columns = {
        name + suffix: value[:, index] + sign * 1.96 * error[:, index] if sign else value[:, index]
        for index, name in enumerate(("bookings", "revenue"))
        for suffix, sign in (("", 0), ("_low", -1), ("_high", 1))
    }
    return pd.DataFrame(columns, pd.Index(changes, name="change", dtype=float))


def best_prices(
    market: Market,
    by: str | None,
    max_change: float | None,
    capacity: Source | None = None,
    uses: Source | None = None,
) -> Advice:
    limits, notes = limits_of(market, max_change)
    today = market.today
    group = np.arange(len(today)) if by is None else groups_of(market.data, by).codes
    require(capacity is not None or uses is None, "uses needs a capacity.")
    if capacity is not None:
        resources = resources_of(market.data, market.own, market.column, capacity, uses)
        return _within_capacity(market, limits, group, resources, notes)
    prices, is_global = today, False
    if by is None and not market.has_gaps and (len(market.classes) == 1):
        prices, is_global = _by_markup(market, limits)
    if not is_global:
        prices = _by_search(market, limits, prices, group)
    columns = {"price": today, "best_price": prices} | limits.flags(market, prices, notes)
    notes += [UNLIMITED] * bool((prices < today * (1 - 1e-9)).any())
    return advice(market, columns, lambda part, rows: part.profit(prices[rows]), is_global, notes)


def _within_capacity(
    market: Market, limits: Limits, group: np.ndarray, resources: Resources, notes: list[str]
) -> Advice:
    prices, bids, settled = optimise(market, limits, group, resources)
    sold = within_capacity(market, prices, resources)
    columns = {"price": market.today, "best_price": prices} | limits.flags(market, prices, notes)
    columns |= {"bid_price": bids, "expected_sales": sold}
    notes += [*resources.notes, *[UNSETTLED] * (not settled)]
    return advised(
        market, columns, gain_within_capacity(market, prices, resources), is_plain(market), notes
    )


def _by_markup(market: Market, limits: Limits) -> tuple[np.ndarray, bool]:
    """The prices, and whether they are known to be the best.

    Under an MNL each price is its cost, plus the request's profit, plus one over its slope, within
    its bounds. Repeating that is Dinkelbach's method; with one slope it reaches Lambert's W. It
    holds under nests too, if all offers are the seller's and share a slope, and no bound binds.
    """
    [segment], prices = market.classes, market.today
    first = slope = market.slope(segment, market.term_slopes(prices))
    ends = [market.slope(segment, market.term_slopes(end)) for end in (limits.low, limits.high)]
    linear = all(np.allclose(end, first, rtol=1e-3) for end in ends)
    logged = all(
        np.allclose(end * at, first * prices, rtol=1e-3)
        for end, at in zip(ends, (limits.low, limits.high), strict=True)
    )
    for _ in range(300):
        base = market.cost + market.repeat(market.profit(prices))
        with np.errstate(divide="ignore", invalid="ignore"):
            elasticity = -slope * prices
            wanted = (
                np.where(elasticity > 1, base * elasticity / (elasticity - 1), np.inf)
                if logged
                else base - 1 / slope
            )
        prices, before = (
            np.clip(np.where(slope < 0, wanted, np.inf), limits.low, limits.high),
            prices,
        )
        if settled := np.allclose(prices, before, rtol=1e-10, atol=0):
            break
        slope = first if linear else market.slope(segment, market.term_slopes(prices))
    if isinstance(segment.family, Multinomial):
        return prices, settled and (linear or logged)
    unbound = ((limits.low < prices) & (prices < limits.high)).all()
    alike = np.allclose(first, market.repeat(first[market.data.offsets[:-1]]), rtol=1e-6)
    lambdas = market.model.shape_table()["coef"]
    return prices, bool(settled and linear and unbound and alike and (lambdas <= 1).all())


def _by_search(market: Market, limits: Limits, start: np.ndarray, group: np.ndarray) -> np.ndarray:
    """L-BFGS-B over one ratio to today's prices for each `group`, scaled by the curvature."""
    from scipy.optimize import Bounds, minimize

    free, today = limits.free, market.today
    if not free.any():
        return today
    _, first, group = np.unique(group[free], return_index=True, return_inverse=True)
    weight, low, high = (
        market.repeat(market.weight)[free],
        *((end[free] / today[free])[first] for end in (limits.low, limits.high)),
    )

    def prices(ratio: np.ndarray) -> np.ndarray:
        found = today.copy()
        found[free] *= ratio[group]
        return found

    def loss(scaled: np.ndarray, unit: np.ndarray, before: np.ndarray) -> tuple[float, np.ndarray]:
        profit, slope, *_ = market.gradient(prices(scaled * unit))
        return (before - profit) @ market.weight, -np.bincount(
            group, weight * (slope * today)[free]
        ) * unit

    ratio = (start[free] / today[free])[first]
    for _ in range(3):  # the curvature changes as prices do
        before, _, curvature, _ = market.gradient(prices(ratio))
        curvature = np.bincount(group, weight * (curvature * today**2)[free])
        unit = 1 / np.sqrt(np.maximum(curvature, 1e-9 * curvature.max()))
        size = float(np.abs(before) @ market.weight)
        options = {"maxiter": 60, "ftol": 1e-11, "gtol": 1e-7 * np.sqrt(size / len(before))}
        found = minimize(
            loss,
            ratio / unit,
            (unit, before),
            "L-BFGS-B",
            True,
            bounds=Bounds(low / unit, high / unit),
            options=options,
        )
        ratio = np.clip(found.x * unit, low, high)
        if -found.fun < 1e-9 * size:
            break
    return prices(ratio)
