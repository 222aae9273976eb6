"""A synthetic seller whose prices follow demand, as a revenue management system's do.

Each market has a few flights on each date. A flight has an appeal of its own and a shock on each
date, and the log shows neither. The opening fare has a noisy signal of both in it, rises toward
departure, follows the sales so far, and is rounded to a ladder. A full flight is not shown.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

START = np.datetime64("2026-03-02")
PLANNED_LOAD = 0.85


@dataclass(frozen=True)
class World:
    markets: int = 10
    flights: int = 4
    dates: int = 60
    days: int = 30
    """On sale."""
    seats: int = 60
    searches: float = 60
    """A day, for each market and date. There are more toward departure."""

    price_effect: float = -0.008
    haste: float = 0.0
    """The share of the price effect that is gone by the last day."""
    hour_effect: float = 0.0
    """Of an hour between a flight and the time that a search asks for."""
    appeal: float = -2.1
    shock: float = 0.35
    """Its standard deviation. A market's flights share half of its variance."""
    drift: float = 0.0
    """The standard deviation of its daily change."""

    knows: float = 0.25
    """How far the log of the opening fare follows the signal of demand."""
    reacts: float = 1.2
    """How far the log of the fare follows the share of the seats sold ahead of plan."""
    pooled: bool = False
    """Whether it follows the whole market's sales on that date, as a hotel's rates do."""
    hears: float = 0.0
    """How far it follows the drift, which the seller would have to learn of elsewhere."""
    rises: tuple[float, float] = (0.15, 0.35)
    """From 14 and from 7 days before departure."""
    noise: float = 0.03
    ladder: float = 0.1
    test: float = 0.0
    """Each day, each fare is moved at random by this share: down, not at all, or up."""

    seen: float = 1.0
    """The share of the searches, and of their bookings, that the log has."""
    robots: float = 0.0
    """Searches that never book, for each real one. They favour cheap dates."""


class Seller:
    """Arrays are markets by dates by flights. Day 0 is the first date's first on sale."""

    def __init__(self, world: World, seed: int = 0) -> None:
        self.world, self.random, self.day = world, np.random.default_rng(seed), 0
        shape, normal = (world.markets, world.dates, world.flights), self.random.normal
        self.shock = world.shock * (normal(size=shape) + normal(size=(*shape[:2], 1))) / np.sqrt(2)
        self.shock += 0.4 * normal(size=(world.markets, 1, world.flights))
        self.opening = np.log(200) + world.knows * (self.shock + 0.3 * normal(size=shape))
        self.hours = np.linspace(7, 19, world.flights).round()
        self.drift, self.sold = np.zeros(shape), np.zeros(shape, int)
        progress = np.arange(world.days) / max(world.days - 1, 1)
        self.pace, self.eagerness = 0.6 + 0.8 * progress, 0.7 * progress
        usual = self.pace * np.exp(0.4 * self.eagerness)
        self.plan = PLANNED_LOAD * (np.cumsum(usual) - usual) / usual.sum()
        self._logs: list[pd.DataFrame] = []

    @property
    def on_sale(self) -> np.ndarray:
        """Today's dates."""
        return np.arange(
            max(self.day - self.world.days + 1, 0), min(self.day + 1, self.world.dates)
        )

    def left(self, dates: np.ndarray) -> np.ndarray:
        return self.world.seats - self.sold[:, dates]

    def utility(self, dates: np.ndarray, age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On days from the first of their sale: at a price of 0, and its slope in the price."""
        world = self.world
        level = (
            world.appeal + self.eagerness[age, None] + self.shock[:, dates] + self.drift[:, dates]
        )
        slope = world.price_effect * (1 - world.haste * age[:, None] / max(world.days - 1, 1))
        return level + 200 * (world.price_effect - slope), np.broadcast_to(slope, level.shape)

    def own_prices(self) -> np.ndarray:
        """For the dates on sale."""
        world, dates = self.world, self.on_sale
        age = (self.day - dates)[:, None]
        load = 1 - self.left(dates) / world.seats
        ahead = (load.mean(axis=2, keepdims=True) if world.pooled else load) - self.plan[age]
        left = world.days - age
        rise = np.log1p(np.select([left <= 7, left <= 14], world.rises[::-1]))
        fare = self.opening[:, dates] + rise + world.reacts * ahead
        fare += world.hears * self.drift[:, dates] + world.noise * self.random.normal(
            size=load.shape
        )
        step = np.log1p(world.ladder)
        return np.exp(np.round(fare / step) * step if step else fare).round()

    def sell(self, prices: np.ndarray | None = None) -> pd.DataFrame:
        """One day, at these prices or its own. Searches come in turn, and flights may fill."""
        world, random, dates = self.world, self.random, self.on_sale
        prices = self.own_prices() if prices is None else prices
        arm = random.integers(-1, 2, prices.shape) * bool(world.test)
        prices, age = (prices * (1 + world.test * arm)).round(2), self.day - dates
        self.drift[:, dates] += world.drift * random.normal(size=prices.shape)
        level, slope = self.utility(dates, age)
        utility = level + slope * prices
        expected = np.broadcast_to(world.searches * self.pace[age], prices.shape[:2])
        cheap = (prices.mean(axis=2) / prices.mean(axis=(0, 2))) ** -3.0
        people = random.poisson(expected).ravel()
        count = people + random.poisson(world.robots * expected * cheap / cheap.mean()).ravel()
        shelf = np.repeat(np.arange(len(count)), count)
        turn = np.arange(len(shelf)) - np.repeat(np.cumsum(count) - count, count)
        asked = np.clip(random.normal(13, 4, len(shelf)), 6, 21).round()
        felt = utility.reshape(len(count), -1)[shelf] + random.gumbel(
            size=(len(shelf), world.flights)
        )
        felt += world.hour_effect * np.abs(asked[:, None] - self.hours)
        leave = np.where(turn < people[shelf], random.gumbel(size=len(shelf)), np.inf)
        seats, booked = np.zeros(felt.shape, int), np.zeros(felt.shape, bool)
        for now in (np.flatnonzero(turn == k) for k in range(count.max(initial=0))):
            seats[now] = self.left(dates).reshape(len(count), -1)[shelf[now]]
            open_ = np.where(seats[now] > 0, felt[now], -np.inf)
            booked[now] = open_ == np.maximum(open_.max(axis=1), leave[now])[:, None]
            market, date = np.divmod(shelf[now], len(dates))
            self.sold[market, dates[date]] += booked[now]
        search, flight = np.nonzero((seats > 0) & (random.random(len(shelf)) < world.seen)[:, None])
        market, date = np.divmod(shelf[search], len(dates))
        columns = {
            "search": self.day * 10**7 + search,
            "market": market,
            "flight": market * world.flights + flight,
            "departs": (START + world.days + dates[date]).astype("M8[s]"),
            "searched": (START + self.day).astype("M8[s]"),
            "hour": self.hours[flight],
            "asked_hour": asked[search],
            "price": prices[market, date, flight],
            "arm": arm[market, date, flight],
            "seats_left": seats[search, flight],
            "booked": booked[search, flight],
        }
        self._logs.append(pd.DataFrame(columns))
        self.day += 1
        return self._logs[-1]

    def log(self, until: int | None = None) -> pd.DataFrame:
        """Every offer shown before that day, or in all, selling at its own prices until then."""
        while self.day < (until or self.world.dates + self.world.days - 1):
            self.sell()
        return pd.concat(self._logs, ignore_index=True)
