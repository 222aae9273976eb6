"""Synthetic choices of any size, with normal terms x0, x1, ... and known coefficients."""

import numpy as np
import pandas as pd


def choices(
    requests: int, alternatives: int, terms: int, seed: int = 0, first: int = 0
) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    x = random.normal(size=(terms, requests * alternatives))
    felt = (np.linspace(-0.6, 0.6, terms) @ x + random.gumbel(size=x.shape[1])).reshape(
        requests, -1
    )
    rank = (-felt).argsort(axis=1).argsort(axis=1).ravel() + 1
    return pd.DataFrame(x.T, columns=[f"x{term}" for term in range(terms)]).assign(
        request=np.repeat(first + np.arange(requests), alternatives),
        alternative=np.tile(1 + np.arange(alternatives), requests),
        chosen=(rank == 1).astype(int),
        rank=rank,
    )


def nested_choices(
    requests: int, alternatives: int, terms: int, nests: int, lam: float
) -> pd.DataFrame:
    table = choices(requests, alternatives, terms).drop(columns="rank")
    scaled = (table.filter(regex="^x") @ np.linspace(-0.6, 0.6, terms)).to_numpy().reshape(
        requests, nests, -1
    ) / lam
    logs = scaled + (lam - 1) * np.log(np.exp(scaled).sum(axis=2, keepdims=True))
    felt = (logs + np.random.default_rng(1).gumbel(size=logs.shape)).reshape(requests, -1)
    chosen = 1 * (felt == felt.max(axis=1, keepdims=True)).ravel()
    return table.assign(chosen=chosen, nest=(table["alternative"] - 1) * nests // alternatives)


def formula(terms: int) -> str:
    return " + ".join(f"x{term}" for term in range(terms))


DEMAND = "price + stops + delay"
DEMAND_TRUTH = pd.Series({"purchase": -0.4, "price": -0.012, "stops": -0.5, "delay": -0.15})


def searches(
    seed: int,
    markets: int = 60,
    days: int = 10,
    per_day: int = 60,
    flights: int = 8,
    shock: float = 0,
    lam: float = 1,
) -> pd.DataFrame:
    """A log in which about 8% of the searches book, with each one's outcome in `bought`.

    A flight's fare is set by day and varies a little between searches. `delay` is the hours from
    the time that a search asked for. `shock` is the spread of an unseen appeal of each market and
    day. Flights with and without a stop are nests with `lam`.
    """
    random, count = np.random.default_rng(seed), markets * days * per_day
    market, day = np.divmod(random.integers(markets * days, size=count), days)
    leaves = random.uniform(6, 22, (markets, flights))[market]
    stops = (random.random((markets, flights)) < 0.4)[market]
    fare = random.normal(300, 50, (markets, days, flights))[market, day]
    price = (fare + random.normal(0, 15, fare.shape)).round()
    delay = np.abs(leaves - random.normal(13, 4, (count, 1)))
    utility = (
        np.stack([np.ones_like(price), price, stops, delay], axis=-1) @ DEMAND_TRUTH.to_numpy()
    )
    odds = np.exp(utility / lam)
    odds *= np.where(
        stops, *((odds * own).sum(axis=1, keepdims=True) for own in (stops, ~stops))
    ) ** (lam - 1)
    chance = odds / (1 + odds.sum(axis=1, keepdims=True))
    chance *= np.exp(random.normal(-(shock**2) / 2, shock, (markets, days)))[market, day][:, None]
    pick = (chance.cumsum(axis=1) < random.random((count, 1))).sum(axis=1, keepdims=True)
    columns = {
        "search": np.arange(count)[:, None],
        "market": market[:, None],
        "day": day[:, None],
        "flight": market[:, None] * flights + np.arange(flights),
        "price": price,
        "stops": stops * 1,
        "delay": delay,
        "bought": 1 * (pick == np.arange(flights)),
    }
    return pd.DataFrame({n: np.broadcast_to(v, price.shape).ravel() for n, v in columns.items()})


def repeated(times: int, **size: int) -> pd.DataFrame:
    """A log of `searches` in which each is made so many times, with an outcome of its own."""
    distinct, random = searches(0, **size), np.random.default_rng(1)
    flights = len(distinct) // distinct["search"].nunique()
    utility = distinct.assign(purchase=1)[DEMAND_TRUTH.index] @ DEMAND_TRUTH
    odds = np.exp(utility.to_numpy()).reshape(-1, flights)
    which = random.permutation(len(odds) * times) % len(odds)
    which = which[np.argsort(distinct["day"].to_numpy()[which * flights], kind="stable")]
    chance = (odds / (1 + odds.sum(axis=1, keepdims=True))).cumsum(axis=1)[which]
    pick = (chance < random.random((len(which), 1))).sum(axis=1, keepdims=True)
    log = distinct.take((which[:, None] * flights + np.arange(flights)).ravel())
    search, bought = np.arange(len(log)) // flights, 1 * (pick == np.arange(flights)).ravel()
    return log.assign(search=search, bought=bought).reset_index(drop=True)


def priced_to_demand(seed: int, markets: int = 40, per_market: int = 40) -> pd.DataFrame:
    """Four products a market, each priced up for an appeal that is not in the table, and for
    `fuel`. The utility is 3 - price + quality / 2 + appeal."""
    random = np.random.default_rng(seed)
    fuel, appeal, quality = random.normal(size=(3, markets, 4)).repeat(per_market, axis=1)
    price = 5 + 0.7 * fuel + 0.8 * appeal
    felt = 3 - price + quality / 2 + appeal + random.gumbel(size=price.shape)
    booked = felt == np.maximum(felt.max(axis=1), random.gumbel(size=len(felt)))[:, None]
    search, offer = np.divmod(np.arange(price.size), 4)
    columns = {"price": price, "quality": quality, "fuel": fuel, "booked": 1 * booked}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table.assign(search=search, offer=offer, product=search // per_market * 4 + offer)
