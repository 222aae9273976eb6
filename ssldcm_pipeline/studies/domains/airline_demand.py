"""A synthetic shopping log in which flights recur across searches, and about one in ten books."""

from pathlib import Path

import numpy as np
import pandas as pd

from ssldcm_pipeline.studies.domains.sampling import minutes, sample_writer

PREFIX = "synthetic-demand-"
TRUTH = {
    "fare": -0.01, "abs(departure_gap_1)": -0.40, "abs(departure_gap_2)": -0.25,
    "elapsed_hours": -0.20, "stops": -0.30,
}  # fmt: skip
"""Which values an hour from the requested departures at $40 and $25."""
CABINS = {"business": 0.5, "economy": 0.0, "discounted economy": -0.2}
"""What each adds to the odds of buying."""
AIRPORTS = ("ATL", "BOS", "DEN", "DFW", "LAX", "MIA", "ORD", "SEA")
DEPARTURE_DAYS, SEARCH_DAYS, OUTBOUND, RETURNS = 12, 7, 5, 3
_START = np.datetime64("2026-03-02T00:00")


def write(
    path: Path,
    requests: int = 10_000,
    seed: int = 0,
    booked: float = 0.0,
    bookings: Path | None = None,
) -> None:
    """The share `booked` of the bookings is linked to its search; `bookings` gets the rest."""
    random = np.random.default_rng(seed)
    log, bought = _generate(requests, seed, random)
    linked = bought & (random.random(len(log)) < booked)
    known = linked.reshape(requests, -1).any(axis=1).repeat(OUTBOUND * RETURNS)
    with sample_writer(path) as append:
        append(log.assign(booked=pd.Series(linked, dtype="Int8").where(known)) if booked else log)
    if bookings is not None:
        sold = log[bought & ~linked].sample(frac=1, random_state=random)
        flight = ["origin", "destination", "carrier", "departure_1", "departure_2"]
        with sample_writer(bookings) as append:
            append(sold[flight].assign(booking_date=sold["searched_at"].dt.strftime("%Y-%m-%d")))


def _generate(
    count: int, seed: int, random: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """Arrays are searches by itineraries: every outbound flight is paired with every return."""
    markets, search = len(AIRPORTS), (count, 1)
    market, day, asked_on = (
        random.integers(n, size=search) for n in (markets, DEPARTURE_DAYS, SEARCH_DAYS)
    )
    cabin = random.integers(len(CABINS), size=search)
    base, hours = random.uniform(90, 200, markets)[market], random.integers(2, 6, markets)[market]
    leaves = _START + (9 + 4 * day) * np.timedelta64(1, "D")
    stay = np.timedelta64(1, "D") * (2 + (market + day) % 7)
    columns = {
        "request_id": np.char.add(f"{PREFIX}{seed}-", np.arange(1, count + 1).astype(str))[:, None],
        "itinerary_id": 1 + np.arange(OUTBOUND * RETURNS),
        "searched_at": _START + minutes(asked_on * 1440 + random.integers(1440, size=search)),
    }
    terms = dict.fromkeys(TRUTH, np.zeros((count, OUTBOUND * RETURNS)))
    pairs = np.divmod(np.arange(OUTBOUND * RETURNS), RETURNS)
    for leg, flight, start, flights in (
        (1, pairs[0], leaves, OUTBOUND),
        (2, pairs[1], leaves + stay, RETURNS),
    ):
        slots = (np.arange(flights) + random.random((markets, flights))) / flights
        clock = (5 * np.round(12 * (6 + 16 * slots))).astype(int)[market, flight]
        stop = (random.random((markets, flights)) < 0.35)[market, flight]
        takes = 60 * hours + stop * 5 * random.integers(10, 40, (markets, flights))[market, flight]
        asked = 60 * np.clip(random.normal(10 + 6 * (leg - 1), 3, search).round(), 6, 22).astype(
            int
        )
        # A flight's fare class is set anew on each day that it is on sale.
        dearer = random.integers(6, size=(markets, DEPARTURE_DAYS, SEARCH_DAYS, flights))
        terms["fare"] = terms["fare"] + np.round(
            base * (1 + 0.2 * dearer[market, day, asked_on, flight])
        )
        terms["elapsed_hours"] = terms["elapsed_hours"] + takes / 60
        terms["stops"] = terms["stops"] + stop
        terms[f"abs(departure_gap_{leg})"] = np.abs(asked - clock) / 60
        times = {"requested_departure": asked, "departure": clock, "arrival": clock + takes}
        columns |= {f"{name}_{leg}": start + minutes(value) for name, value in times.items()}
    # People want a market's flights whatever it usually costs, and however far it is.
    appeal = -2.7 - TRUTH["fare"] * 3 * base - TRUTH["elapsed_hours"] * 2 * hours
    utility = (
        appeal + np.array(list(CABINS.values()))[cabin] + sum(TRUTH[t] * terms[t] for t in TRUTH)
    )
    felt = utility + random.gumbel(size=utility.shape)
    bought = felt == np.maximum(felt.max(axis=1, keepdims=True), random.gumbel(size=search))
    columns |= {
        "elapsed_minutes": np.round(60 * terms["elapsed_hours"]).astype(int),
        "origin": np.array("JFK"),
        "destination": np.array(AIRPORTS)[market],
        "cabin": np.array(list(CABINS))[cabin],
        "carrier": np.array(["XA", "XB", "XC"])[(market + pairs[0]) % 3],
        "stops": terms["stops"].astype(int),
        "fare": terms["fare"],
        "currency": np.array("USD"),
    }
    table = {name: np.broadcast_to(values, felt.shape).ravel() for name, values in columns.items()}
    return pd.DataFrame(table), bought.ravel()
