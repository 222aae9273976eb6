"""Price plans: in a closed loop with the synthetic seller, at scale, and on real flights."""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

import ssldcm_pipeline as dcm
from benchmarks import public
from benchmarks.price_effects import MATCH, weighted
from ssldcm_pipeline.models.designs import encoder_for
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.studies.domains.seller import START, Seller, World

FORMULA, PRODUCT = "price | flight + days_left", MATCH[:2]
AIRLINE = World(markets=5, dates=60, days=20, searches=90)
LEARNED = 40
"""The days that the model is fitted on. The dates that go on sale after them are compared."""


class Airline(Seller):
    def products(self, dates: np.ndarray) -> pd.DataFrame:
        """In the order of the seller's arrays."""
        world = self.world
        market, date, flight = np.indices((world.markets, len(dates), world.flights)).reshape(3, -1)
        departs = (START + world.days + dates[date]).astype("M8[s]")
        return pd.DataFrame({"flight": market * world.flights + flight, "departs": departs})

    def supply(self) -> dict[str, pd.DataFrame]:
        dates = self.on_sale
        return {"capacity": self.products(dates).assign(capacity=self.left(dates).ravel())}


class Hotel(Airline):
    """Each market has one kind of room, and its "flights" are stays of 1, 2 and 3 nights."""

    def rooms(self) -> np.ndarray:
        """Left, by market and night."""
        taken = np.zeros((self.world.markets, self.world.dates + 2), int)
        for nights in range(1, 4):
            for later in range(nights):
                taken[:, later : later + self.world.dates] += self.sold[:, :, nights - 1]
        return self.world.seats - taken

    def left(self, dates: np.ndarray) -> np.ndarray:
        nights = self.rooms()[:, dates[:, None] + np.arange(3)]
        return np.minimum.accumulate(nights, axis=2)

    def own_prices(self) -> np.ndarray:
        return super().own_prices() * [0.7, 1.25, 1.75]

    def utility(self, dates: np.ndarray, age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        level, slope = super().utility(dates, age)
        return level + np.array([-0.5, 0.4, 1.1]), slope

    def supply(self) -> dict[str, pd.DataFrame]:
        stays = self.products(self.on_sale)
        uses = stays.loc[stays.index.repeat(stays["flight"] % 3 + 1)]
        night = (
            (uses["departs"] - START).dt.days - self.world.days + uses.groupby(level=0).cumcount()
        )
        uses = uses.assign(hotel=uses["flight"] // 3, night=night.array)
        rooms = uses[["hotel", "night"]].drop_duplicates()
        left = np.maximum(self.rooms()[rooms["hotel"], rooms["night"]], 0)
        return {"capacity": rooms.assign(capacity=left), "uses": uses}


WORLDS = {
    "Airline": (Airline, AIRLINE),
    "Hotel": (Hotel, replace(AIRLINE, flights=3, seats=300, rises=(0.05, 0.1), ladder=0.05)),
    "Late bookers mind price half as much": (Airline, replace(AIRLINE, haste=0.5)),
}
Policy = Callable[[Airline, dcm.ChoiceData, pd.DataFrame], pd.DataFrame]


def estimated(model: dcm.BookingsLogit) -> Policy:
    """It sees the log, the bookings and what is left, and nothing else."""
    return lambda seller, data, sold: model.price_plan(
        data, "price", bookings=sold, **seller.supply()
    )


def knowing(seller: Airline, data: dcm.ChoiceData, sold: pd.DataFrame) -> pd.DataFrame:
    """The same pricing and bounds, on the true searches to come and their true utilities."""
    world, parts = seller.world, []
    latest = data.to_frame().sort_values("searched").groupby(PRODUCT)["price"].last()
    for ahead in range(world.days):
        dates = seller.on_sale[seller.day + ahead - seller.on_sale < world.days]
        age = seller.day + ahead - dates
        level, slope = seller.utility(dates, age)
        searches = np.broadcast_to(world.searches * seller.pace[age, None], level.shape)
        part = seller.products(dates).assign(level=level.ravel(), slope=slope.ravel())
        parts.append(part.assign(ahead=ahead, searches=searches.ravel()))
    coming = pd.concat(parts, ignore_index=True).join(latest, on=PRODUCT)
    coming = coming.assign(search=coming.index // world.flights).dropna()
    searches = dcm.ChoiceData.from_long(coming, "search", weight="searches", outside_option=True)
    encoder = encoder_for(searches, "price:slope + offset(level)")
    truth = Model.of(encoder, np.array([0.0, 1.0]), settings={"formula": ""})
    truth = dcm.Logit.around(truth.with_covariance(1e-12 * np.eye(2), "known"))
    prices = truth.best_prices(searches, "price", **seller.supply())
    return coming.assign(best_price=prices).query("ahead == 0")


def revenue(kind: type[Airline], world: World, seed: int, policy: str) -> float:
    """A product's first day is at the seller's own price, since no log has it yet."""
    seller = kind(world, seed)
    log = seller.log(LEARNED)
    days, sold, plan = [weighted(log).to_frame()], [log.loc[log["booked"], MATCH]], knowing
    if policy == "estimated":
        model = dcm.BookingsLogit(FORMULA, match=MATCH, history="price")
        plan = estimated(model.fit(weighted(log), sold[0]))
    while policy != "own" and len(seller.on_sale):
        roles = {
            "product": PRODUCT,
            "time": "searched",
            "deadline": "departs",
            "weight": "searches",
        }
        data = dcm.ChoiceData.from_long(
            pd.concat(days), ["searched", "search"], outside_option=True, **roles
        )
        prices, today = seller.own_prices(), seller.products(seller.on_sale)
        planned = plan(seller, data, pd.concat(sold))[[*PRODUCT, "best_price"]]
        best = today.merge(planned, "left")["best_price"].to_numpy().reshape(prices.shape)
        day = seller.sell(np.where(np.isnan(best), prices, best))
        days.append(weighted(day).to_frame())
        sold.append(day.loc[day["booked"], MATCH])
    log = seller.log()
    return float(
        log["price"][log["booked"] & (log["departs"] >= START + LEARNED + world.days)].sum()
    )


def closed_loop(repeats: int) -> None:
    for name, (kind, world) in WORLDS.items():
        own, found, best = (
            np.array([revenue(kind, world, seed, policy) for seed in range(repeats)])
            for policy in ("own", "estimated", "knowing")
        )
        gains = [", ".join(f"{gain:+.1%}" for gain in each / own - 1) for each in (found, best)]
        share = (found - own).sum() / (best - own).sum()
        print(
            f"{name}: {gains[0]}; under the true demand {gains[1]}; {share:.0%} of it", flush=True
        )


def test_coverage(repeats: int) -> None:
    """The seller hears of demand elsewhere, so the history alone is biased."""
    world = World(
        markets=4, dates=30, days=10, seats=200, searches=200, drift=0.1, hears=0.25, test=0.05
    )
    found = []
    for seed in range(repeats):
        log = Seller(world, seed).log()
        controls = {"history": "price", "instruments": {"price": ["arm"]}}  # as a study has them
        model = dcm.BookingsLogit(FORMULA, match=MATCH, **controls)
        model.fit(weighted(log), log.loc[log["booked"], MATCH])
        found.append([model.coef_["price"], -model.std_errors_["price"]])
        if len(found) % 25 == 0 or len(found) == repeats:
            share, error = (np.array(found) / world.price_effect).T
            covered = (abs(share - 1) < 1.96 * error).mean()
            print(
                f"{share.mean():.3f} of the truth, with a spread of {share.std():.3f} and errors of"
                f" {error.mean():.3f}. {covered:.1%} of {len(found)} cover.",
                flush=True,
            )


def scale(repeats: int) -> None:
    """Five days of a log, 30 to come, four products a search, and half of them short of seats."""
    for count in (1_000, 10_000, 100_000):
        random = np.random.default_rng(0)
        day, product = np.divmod(np.arange(5 * count), count)
        price, appeal = random.uniform(150, 300, len(day)), random.normal(0, 0.3, count)
        odds = np.exp(-1.5 - 0.008 * price + appeal[product]).reshape(-1, 4)
        sales = random.binomial(60, odds / (1 + odds.sum(axis=1, keepdims=True))).ravel()
        columns = {"search": np.arange(len(day)) // 4, "product": product, "day": day, "end": 34}
        table = pd.DataFrame(columns | {"price": price, "sales": sales})
        roles = {"product": "product", "time": "day", "deadline": "end", "counts": "sales"}
        data = dcm.ChoiceData.from_long(table, "search", market_size=60, **roles)
        model = dcm.Logit("price").fit(data)
        seats = pd.DataFrame({"product": range(count), "capacity": random.integers(30, 140, count)})
        start = time.perf_counter()
        plan = model.price_plan(data, "price", seats)
        seconds, bound = time.perf_counter() - start, (plan["bid_price"] > 0).mean()
        print(f"{count:,} products: {seconds:.1f} s, {bound:.0%} with a bid price", flush=True)


def flights(repeats: int, cut: int = 39) -> None:
    """Half of the flights have left, and the others have 20 days to go."""
    table = pd.read_csv(public.folder() / "demand/flight_days.csv.gz")
    flight, live = ["route", "flight_inferred"], table["flight_inferred"] % 2 == 1
    table = table.assign(today=table["day"] - 100 * ~live, last=59 - 100 * ~live)
    known, later = table[~live | (table["day"] <= cut)], table[live & (table["day"] > cut)]
    roles = {"product": flight, "time": "today", "deadline": "last", "counts": "sales"}
    known = known.assign(left=known["seats"] - known["sales"])
    data = dcm.ChoiceData.from_long(known, [*flight, "day"], market_size=1e6, **roles)
    model = dcm.Logit("log(fare) | route:day + route:dow", history="fare").fit(data)
    plan = model.price_plan(data, "fare", "left")
    print(f"{len(plan):,} flights planned, {plan['at_bound'].mean():.0%} at a bound")
    held = model.price_plan(data, "fare", "left", max_change=1e-9).set_index(flight)
    usual = table[~live & (table["day"] > cut)].groupby(["route", "day"])["sales"].mean()
    average = usual.groupby("route").sum().reindex(held.index, level="route")
    sold = later.groupby(flight)["sales"].sum().reindex(held.index, fill_value=0)
    # The airline went on to raise its fares, which a forecast at the last fare cannot know.
    later = later.join(held["price"], on=flight).join(usual.rename("usual"), on=["route", "day"])
    moved = later["usual"] * (later["fare"] / later["price"]) ** model.coef_["log(fare)"]
    totals = later.assign(moved=moved).groupby(flight)[["moved", "usual"]].sum()
    free = model.price_plan(data, "fare", max_change=1e-9).set_index(flight)["expected_sales"]
    charged = free * (totals["moved"] / totals["usual"]).reindex(held.index).fillna(1)
    for name, forecast in (
        ("The plan's, at the last fare", held["expected_sales"]),
        ("The same, at the fares then charged", np.minimum(charged, held["capacity"])),
        ("The route's average for those days", average),
        ("The same, at most the seats left", np.minimum(average, held["capacity"])),
    ):
        miss = forecast - sold
        print(f"{name}: {miss.mean():+.2f} on {sold.mean():.2f}, off by {miss.abs().mean():.2f}")


def main() -> None:
    parts = {"closed-loop": closed_loop, "test": test_coverage, "scale": scale, "flights": flights}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=parts)
    parser.add_argument("--repeats", type=int, default=2)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    parts[given.what](given.repeats)


if __name__ == "__main__":
    main()
