"""The price effect where prices follow demand: on the synthetic seller, and on real flights."""

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from statistics import median

import numpy as np
import pandas as pd

import ssldcm_pipeline as dcm
from benchmarks import public
from benchmarks.measuring import measure
from ssldcm_pipeline.studies.domains.seller import Seller, World

MATCH = ["flight", "departs", "searched"]
AIRLINE = World()
HOTEL = World(markets=6, flights=3, dates=120, days=45, seats=25, searches=12, appeal=-1.7)
WORLDS = {
    "Fares know demand, and react to sales": AIRLINE,
    "They only know": replace(AIRLINE, reacts=0),
    "They only react": replace(AIRLINE, knows=0),
    "Demand drifts while on sale": replace(AIRLINE, drift=0.05),
    "The log has 30% of the sales": replace(AIRLINE, seen=0.3),
    "12 seats": replace(AIRLINE, seats=12, searches=12),
    "Robots search the cheap dates": replace(AIRLINE, robots=0.5),
    "Fares are random": replace(AIRLINE, knows=0, reacts=0, noise=0.1),
    "A hotel, whose rates follow all its rooms' sales": replace(
        HOTEL, pooled=True, rises=(0, -0.1), ladder=0.04, shock=0.5
    ),
    "The seller hears of the drift elsewhere": replace(AIRLINE, drift=0.05, hears=0.25),
    "The same, with a test of 5% as instrument": replace(
        AIRLINE, drift=0.05, hears=0.25, test=0.05
    ),
}
FLIGHT_EFFECTS = ("route", "route:day + route:dow", "route:day + route:flight_inferred")


def weighted(log: pd.DataFrame) -> dcm.ChoiceData:
    """Searches that saw the same offers as one, with their number as its weight."""
    shown = (2 ** (log["flight"] % 16)).groupby(log["search"]).transform("sum")
    kind = log.groupby(["market", "departs", "searched", shown]).ngroup()
    rows = log.assign(search=kind).groupby(["search", *MATCH, "price", "arm"]).size()
    roles = {"product": MATCH[:2], "time": "searched", "deadline": "departs", "weight": "searches"}
    table = rows.rename("searches").reset_index()
    return dcm.ChoiceData.from_long(table, "search", outside_option=True, **roles)


def worlds(seeds: int) -> None:
    print("World | Effects | Per product | History | Its error | Its 95% intervals that cover")
    for name, world in WORLDS.items():
        found = []
        for seed in range(seeds):
            log = Seller(world, seed).log()
            data, sold = weighted(log), log.loc[log["booked"], MATCH]
            test = {"instruments": {"price": ["arm"]}} if world.test else {}
            fits = [
                dcm.BookingsLogit(f"price | {effects} + days_left", match=MATCH, **more).fit(
                    data, sold
                )
                for effects, more in (
                    ("flight", {}),
                    ("flight:departs", {}),
                    ("flight", {"history": "price", **test}),
                )
            ]
            found.append([*(fit.coef_["price"] for fit in fits), -fits[-1].std_errors_["price"]])
        shares = np.array(found) / world.price_effect
        covered = (np.abs(shares[:, 2] - 1) < 1.96 * shares[:, 3]).sum()
        means = " | ".join(f"{share:.2f}" for share in shares.mean(axis=0))
        print(f"{name} | {means} | {covered} of {seeds}", flush=True)


def fit_flights(table: pd.DataFrame, effects: str, history: str | None = None) -> dcm.Logit:
    flight = ["route", "flight_inferred"]
    data = dcm.ChoiceData.from_long(
        table,
        [*flight, "day"],
        counts="sales",
        market_size=1e6,
        product=flight,
        time="day" if history else None,
    )
    return dcm.Logit(f"log(fare) | {effects}", history=history).fit(data)


def flights(repeats: int) -> None:
    """From a DataFrame to clustered errors. It needs pyfixest."""
    import pyfixest

    table = pd.read_csv(public.folder() / "demand/flight_days.csv.gz")
    table["flight"] = table.groupby(["route", "flight_inferred"]).ngroup()

    def ours(effects: str, history: str | None = None) -> tuple[float, float]:
        model = fit_flights(table, effects, history)
        return model.coef_["log(fare)"], model.std_errors_["log(fare)"]

    def theirs(effects: str) -> tuple[float, float]:
        formula = f"sales ~ log(fare) | {effects.replace(':', '^')}"
        model = pyfixest.fepois(formula, table, vcov={"CRV1": "flight"})
        return model.coef().iloc[0], model.se().iloc[0]

    def timed(fit: Callable[..., tuple[float, float]], *given: str) -> tuple[float, float, float]:
        start = time.perf_counter()
        return *fit(*given), time.perf_counter() - start

    line = "{:.5f} ({:.4f}) in {:.2f} s".format
    for effects in FLIGHT_EFFECTS:
        turns = [[timed(fit, effects) for fit in (ours, theirs)] for _ in range(1 + repeats)][1:]
        both = [line(*map(median, zip(*runs, strict=True))) for runs in zip(*turns, strict=True)]
        print(f"{effects}: ssldcm {both[0]}, pyfixest {both[1]}", flush=True)
    print(f"{FLIGHT_EFFECTS[1]}, with history: {line(*timed(ours, FLIGHT_EFFECTS[1], 'fare'))}")


def one_large(rows: int) -> None:
    """Four offers a search, a level for each 20 rows in random places, and 30 days left."""
    random = np.random.default_rng(0)
    level, left = random.integers(rows // 20, size=rows), np.repeat(np.arange(rows // 4) % 30, 4)
    appeal = 0.5 * random.normal(size=rows // 20)[level]
    price = 2 + appeal + 0.5 * random.normal(size=rows)
    felt = (appeal - price - left / 30 - 0.7 + random.gumbel(size=rows)).reshape(-1, 4)
    booked = felt == np.maximum(felt.max(axis=1), random.gumbel(size=len(felt)))[:, None]
    columns = {"search": np.arange(rows) // 4, "level": level, "left": left, "price": price}
    table = pd.DataFrame(columns | {"booked": booked.ravel()})
    del columns, level, left, appeal, price, felt, booked
    for part in (table[:100_000], table):
        start = time.perf_counter()
        data = dcm.ChoiceData.from_long(part, "search", "booked", outside_option=True)
        model = dcm.Logit("price | level + left").fit(data)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{time.perf_counter() - start:.1f} s, {peak:.1f} GB, price {model.coef_['price']:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["worlds", "flights", "large"])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--rows", type=int, help="For large: just this size.")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.rows:
        one_large(given.rows)
    elif given.what == "large":
        for rows in (2_000_000, 20_000_000):
            done = measure(sys.executable, "-m", __spec__.name, "large", "--rows", rows)
            print(f"{rows:,} rows, {rows // 20:,} levels: {done.output.strip()}", flush=True)
    else:
        {"worlds": worlds, "flights": flights}[given.what](given.repeats)


if __name__ == "__main__":
    main()
