"""Prices that earn most with each resource's expected sales within its capacity.

A resource's bid price is a cost to every offer that takes it. Each round moves the prices toward
the best at those costs, and the bid prices by Newton's method toward selling just what is left.
docs/price-effects.md has the reasons.
"""

import numpy as np

from ssldcm_pipeline.decisions.advice import Gain
from ssldcm_pipeline.decisions.limits import Limits
from ssldcm_pipeline.decisions.market import ABSENT, Market
from ssldcm_pipeline.decisions.resources import Resources
from ssldcm_pipeline.decisions.willingness import marginal
from ssldcm_pipeline.logit.families.mnl import Multinomial

MOST_ROUNDS = 400
TOLERANCE = 1e-6
"""Of the root mean square of relative moves, weighted by sales. It is looser by the square root of
the number of prices over a thousand, so the last few of very many do not hold all the others up."""
UNSETTLED = (
    "The prices had not quite settled, so better ones may exist. Capacity holds all the same."
)


def optimise(
    market: Market, limits: Limits, group: np.ndarray, resources: Resources
) -> tuple[np.ndarray, np.ndarray, bool]:
    """By offer, its price and its bid price; and whether they settled. A `group` of offers shares
    one ratio to today's prices."""
    closed = resources.least(resources.capacity, np.inf) == 0
    cost, appeal, today = market.cost, market.appeal, market.today
    market.appeal = appeal + ABSENT * closed
    try:
        ratios = _Ratios(market, limits, group, market.own & ~closed)
        bids, settled = _BidPrices(resources), False
        tolerance = TOLERANCE * np.sqrt(max(len(ratios.ratio) / 1000, 1))
        for _ in range(MOST_ROUNDS):
            market.cost = cost + bids.by_offer / market.units
            sold, fall, moved = ratios.step()
            before, off = market.cost, bids.step(sold, fall / market.units)
            market.cost = cost + bids.by_offer / market.units
            ratios.follow(market.cost - before)
            if settled := max(moved, off) < tolerance:
                break
        prices = np.clip(today * ratios.by_offer, limits.low, limits.high)
    finally:
        market.cost, market.appeal = cost, appeal
    # No seat is worth more than it can be sold for.
    worth = np.minimum(bids.final(sold), np.maximum((prices - cost) * market.units, 0))
    return prices, np.where(closed, np.nan, worth), bool(settled)


class _Ratios:
    """To today's prices. A price cannot pass its upper bound, but its ratio follows any cost that
    does, which stands for closing the offer part of the time."""

    def __init__(
        self, market: Market, limits: Limits, group: np.ndarray, open_: np.ndarray
    ) -> None:
        self.market, self.rows = market, np.flatnonzero(open_ & (market.today > 0))
        self.today, free = market.today[self.rows], limits.free[self.rows]
        kind = np.unique(2 * group[self.rows].astype(np.int64) + free, return_inverse=True)
        self.group, self.weight = kind[1], market.repeat(market.weight)
        self.size = np.bincount(self.group)
        self.low, self.high = self._mean(limits.low), self._mean(limits.high)
        self.ratio, self.wish, self.pace = np.ones((3, len(self.size)))
        self.last = np.zeros(len(self.size))

    @property
    def by_offer(self) -> np.ndarray:
        ratios = np.ones(len(self.market.today))
        ratios[self.rows] = self.ratio[self.group]
        return ratios

    def step(self) -> tuple[np.ndarray, np.ndarray, float]:
        """By offer, its sales after the step and their fall with the price; and the step's size."""
        market, before = self.market, self.by_offer
        _, slope, curvature, demand = market.gradient(market.today * before)
        weight = self.weight[self.rows] * self.today
        steep = np.bincount(self.group, weight * self.today * curvature[self.rows])
        step = np.bincount(self.group, weight * slope[self.rows]) / (steep + 1e-300)
        # Within a nest, sales fall faster than the curvature says, and whole steps would swing.
        self.pace = np.where(step * self.last < 0, self.pace / 2, np.minimum(1.3 * self.pace, 1))
        self.last, earlier = step, self.ratio
        self.wish = earlier + np.clip(self.pace * step, -0.5 * earlier, earlier)
        self.follow(None)
        fall = curvature / market.units / (demand + 1e-300)
        sold = (
            self.weight
            * demand
            * np.exp(np.minimum(fall * market.today * (before - self.by_offer), 5))
        )
        size = np.sqrt(
            steep @ ((self.ratio / earlier - 1) / self.pace) ** 2 / (steep.sum() + 1e-300)
        )
        return sold, sold * fall, float(size)

    def follow(self, dearer: np.ndarray | None) -> None:
        """A rise in costs goes into the prices."""
        wish = self.wish if dearer is None else self.wish + self._mean(dearer)
        self.ratio = np.clip(wish, self.low, np.maximum(self.high, self._mean(self.market.cost)))

    def _mean(self, prices: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, prices[self.rows] / self.today) / self.size


class _BidPrices:
    def __init__(self, resources: Resources) -> None:
        self.resources, count = resources, len(resources.capacity)
        self.price, self.last, self.pace = np.zeros(count), np.zeros(count), np.ones(count)
        self.by_offer = np.zeros(len(resources.item))

    def step(self, sold: np.ndarray, fall: np.ndarray) -> float:
        """Returns how far the loads were off."""
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import spsolve

        resources, load = self.resources, self.resources.load(sold)
        excess = np.log((load + 1e-300) / (resources.capacity + 1e-300)) * (resources.capacity > 0)
        excess *= (active := (resources.capacity > 0) & ((self.price > 0) | (excess > 0)))
        if not active.any():
            return 0.0
        takes = resources.takes[:, np.flatnonzero(active)]
        slopes = takes.T @ diags_array(np.bincount(resources.item, fall, takes.shape[0])) @ takes
        own = slopes.diagonal() + 1e-300
        # The ridge is for resources that the same offers take, which have no bid price each.
        step = spsolve((slopes + diags_array(0.01 * own)).tocsc(), (load * excess)[active])
        # While prices sit on a bound, sales do not answer, and the steps must grow.
        stuck = (excess * self.last > 0) & (np.abs(excess) > 0.7 * np.abs(self.last))
        swung = (excess * self.last < 0) & (np.abs(excess) > 0.5 * np.abs(self.last))
        relaxed = np.where(
            stuck, 2 * self.pace, np.minimum(1.3 * self.pace, np.maximum(1, self.pace / 2))
        )
        self.pace = np.clip(np.where(swung, np.minimum(self.pace / 2, 1), relaxed), 0.05, 2**20)
        longest = (load[active] + 1e-300) / own
        step = np.clip(self.pace[active] * step, -longest, longest)
        self.price[active] = np.maximum(self.price[active] + step, 0)
        self.last, self.by_offer = excess, (resources.takes @ self.price)[resources.item]
        return float(np.sqrt(load @ excess**2 / load.sum()))

    def final(self, sold: np.ndarray) -> np.ndarray:
        full = self.resources.load(sold) > 0.99 * self.resources.capacity
        return (self.resources.takes @ (self.price * full))[self.resources.item]


def within_capacity(market: Market, prices: np.ndarray, resources: Resources) -> np.ndarray:
    """Each offer's expected sales, if it closes once any of its resources is gone. Some of those
    who then miss it take another."""
    open_, weight = 1.0 * (resources.capacity > 0), market.repeat(market.weight)
    tolerance = 1e-7 * max(len(prices) / 100, 1) ** 0.85
    for _ in range(50):
        sold = weight * market.demand(prices, resources.least(open_, 1.0))
        room = resources.capacity / ((load := resources.load(sold)) + 1e-300)
        open_, before = np.minimum(open_ * room, 1), open_
        if load @ np.abs(open_ / (before + 1e-300) - 1) <= tolerance * load.sum():
            break
    return sold * resources.least(np.minimum(room * (1 - 1e-12), 1), 1.0)


def gain_within_capacity(market: Market, prices: np.ndarray, resources: Resources) -> Gain:
    """Over today's prices under the same capacity. Selling out puts a kink in it, so its interval
    is not the delta method's: it is the gain at each end of the price effect's."""
    model, classes = market.model.with_rough_errors(), market.classes

    def earned(prices: np.ndarray) -> float:
        return float(within_capacity(market, prices, resources) @ market.margins(prices))

    weights = marginal(model, market.column, market.data.thinned(200_000).in_memory())
    if model.structure.is_simulated:  # a lognormal's parameter moves it the other way, or not
        weights = 1.0 * (weights != 0)
    weights = np.pad(weights, (0, len(model.shape)))
    along = model.parameter_covariance @ weights
    gains = [earned(prices) - (today := earned(market.today))]
    usual = [utility for _, utility in market.utilities(market.today)]
    appeal = market.appeal
    try:
        for sign in (-1, 1) if weights @ along else ():
            market.classes = market.moved(classes, sign * 1.96 * along / np.sqrt(weights @ along))
            # Sales at today's prices have been seen, so only the response to a change is in doubt.
            moved = zip(market.utilities(market.today), usual, strict=True)
            drift = sum(
                market.repeat(segment.share) * (now - then) for (segment, now), then in moved
            )
            market.appeal = appeal - drift
            gains.append(earned(prices) - earned(market.today))
            market.appeal = appeal
    finally:
        market.classes, market.appeal = classes, appeal
    return Gain(gains[0], min(gains), max(gains), today)


def is_plain(market: Market) -> bool:
    """Under an MNL, revenue is concave in the shares, and a best is the best."""
    return [type(segment.family) for segment in market.classes] == [
        Multinomial
    ] and not market.has_gaps
