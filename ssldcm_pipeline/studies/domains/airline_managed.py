"""The synthetic seller as an airline's shopping log, cut off with flights still on sale."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ssldcm_pipeline.studies.domains.airline_demand import AIRPORTS
from ssldcm_pipeline.studies.domains.sampling import minutes, sample_writer
from ssldcm_pipeline.studies.domains.seller import Seller, World

PREFIX = "synthetic-managed-"
WORLD = World(markets=3, dates=30, days=21, seats=40, searches=28, hour_effect=-0.16, appeal=-0.8)
WORLD = replace(WORLD, noise=0.06, ladder=0.05)
TODAY, REQUESTS = 40, 48_000
"""The day on which the log ends, and about how many searches it then has."""
TRUTH = {"fare": WORLD.price_effect, "abs(departure_gap_1)": WORLD.hour_effect}


def write(
    path: Path,
    requests: int = REQUESTS,
    seed: int = 0,
    booked: float = 0.0,
    bookings: Path | None = None,
) -> None:
    """The share `booked` of the bookings is linked to its search; `bookings` gets the rest."""
    scale = requests / REQUESTS
    world = replace(
        WORLD, searches=WORLD.searches * scale, seats=max(round(WORLD.seats * scale), 1)
    )
    offers, random = Seller(world, seed).log(TODAY), np.random.default_rng(seed)
    search = pd.factorize(offers["search"])[0]
    leaves = offers["departs"] + minutes(60 * offers["hour"].to_numpy(int))
    takes = 120 + 45 * offers["market"].to_numpy()
    log = pd.DataFrame(
        {
            "request_id": f"{PREFIX}{seed}-" + pd.Series(search + 1).astype(str),
            "itinerary_id": 1 + offers["flight"] % world.flights,
            "searched_at": offers["searched"]
            + minutes(random.integers(1440, size=len(offers))[search]),
            "requested_departure_1": offers["departs"]
            + minutes(60 * offers["asked_hour"].to_numpy(int)),
            "departure_1": leaves,
            "arrival_1": leaves + minutes(takes),
            "origin": "JFK",
            "destination": np.array(AIRPORTS)[offers["market"]],
            "carrier": "XA",
            "flight": "XA" + (101 + offers["flight"]).astype(str),
            "fare": offers["price"],
            "currency": "USD",
            "seats_left": offers["seats_left"],
        }
    )
    linked = offers["booked"] & (random.random(len(log)) < booked)
    known = linked.groupby(search).transform("any")
    with sample_writer(path) as append:
        append(log.assign(booked=linked.astype("Int8").where(known)) if booked else log)
    if bookings is not None:
        sold = log[offers["booked"] & ~linked].sample(frac=1, random_state=random)
        flight = ["origin", "destination", "carrier", "flight", "departure_1"]
        with sample_writer(bookings) as append:
            append(sold[flight].assign(booking_date=sold["searched_at"].dt.strftime("%Y-%m-%d")))
