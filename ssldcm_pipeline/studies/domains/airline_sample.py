"""A synthetic shopping log for one market, from known tastes."""

from pathlib import Path

import numpy as np
import pandas as pd

from ssldcm_pipeline.studies.domains.sampling import draw_choices, minutes, sample_writer

DEFAULT_REQUESTS = 1_100
PER_DOLLAR = {"business": -0.004, "economy": -0.011, "discounted economy": -0.014, "": -0.011}
"""Utility by preferred cabin. The cabins are equally common, so the mean is -0.01."""
PER_HOUR = {"outbound gap": -0.40, "return gap": -0.25, "elapsed": -0.20}
"""Which values an hour from the requested departures at $40 and $25."""
PER_STOP = -0.3
LOWEST_CLASS = 0.275
"""The share of flights at their lowest fare, which makes the rule label one request in eleven."""
_PART = 2_000


def write(
    path: Path,
    requests: int = DEFAULT_REQUESTS,
    seed: int = 0,
    booked: float = 0.0,
    bookings: Path | None = None,
) -> None:
    """The share `booked` of the requests shows its booking; `bookings` gets the rest."""
    unmatched = []
    with sample_writer(path) as append:
        for first in range(0, requests, _PART):
            random = np.random.default_rng([seed, first])
            count = min(_PART, requests - first)
            log, request = _generate(count, random)
            ids = pd.Series([f"synthetic-{seed}-{first + n + 1}" for n in range(count)])
            log.insert(0, "request_id", ids.array.take(request))
            linked = (random.random(count) < booked)[request]
            unmatched.append(
                log[(log["booked"] == 1) & ~linked].sample(frac=1, random_state=random)
            )
            append(
                log.assign(booked=log["booked"] * linked) if booked else log.drop(columns="booked")
            )
    if bookings is not None:
        with sample_writer(bookings) as append:
            append(pd.concat(unmatched).drop(columns=["request_id", "itinerary_id", "booked"]))


def _generate(count: int, random: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Every outbound flight of a request is paired with every return."""
    cabin = random.integers(len(PER_DOLLAR), size=count)
    business, returns = cabin == 0, random.random(count) < 0.92
    advance = random.gamma(2, np.where(business, 7, 28)).astype(int)
    stay = 1 + random.poisson(np.where(business, 2, 7))
    day = np.datetime64("2026-01-05T00:00") + random.integers(365, size=count) * np.timedelta64(
        1, "D"
    )
    flights = random.integers(9, 20, (2, count))
    flights[1, ~returns] = 1
    request = np.repeat(np.arange(count), flights.prod(axis=0))
    number = np.arange(len(request)) - np.searchsorted(request, request)
    base = random.uniform(220, 420, count) * np.where(business, 2.5, 1) * (1 + 3 / (advance + 6))
    searched = day - minutes(advance * 1440 - random.integers(300, size=count))
    log = pd.DataFrame({"itinerary_id": number + 1, "searched_at": searched[request]})
    fare, elapsed, stops, utility = np.zeros((4, len(request)))
    for leg, flight, start, zones, flown in (
        (1, number // flights[1, request], day, 300, np.ones(len(request), bool)),
        (2, number % flights[1, request], day + minutes(stay * 1440), -300, returns[request]),
    ):
        asked = 60 * random.integers(6, 23, count)[request]
        leaves = 5 * random.integers(66, 294, (count, 20))[request, flight]  # until 00:25
        stop = (random.random((count, 20)) < 0.45)[request, flight]
        takes = 420 + stop * 5 * random.integers(18, 60, (count, 20))[request, flight]
        dearer = (random.random((count, 20)) > LOWEST_CLASS) * random.integers(1, 6, (count, 20))
        times = {
            "requested_departure": asked,
            "departure": leaves,
            "arrival": leaves + takes + zones,
        }
        for name, value in times.items():
            log[f"{name}_{leg}"] = pd.Series(start[request] + minutes(value)).where(flown)
        fare += flown * np.round(base[request] * (1 + 0.12 * dearer[request, flight]))
        elapsed, stops = elapsed + flown * takes, stops + flown * stop
        utility += flown * list(PER_HOUR.values())[leg - 1] * np.abs(asked - leaves) / 60
        if leg == 1:
            carrier = random.integers(4, size=(count, 20))[request, flight]
    utility += np.array(list(PER_DOLLAR.values()))[cabin[request]] * fare
    utility += PER_HOUR["elapsed"] * elapsed / 60 + PER_STOP * stops
    log = log.assign(
        elapsed_minutes=elapsed.astype(int),
        origin="JFK",
        destination="LHR",
        cabin=pd.Series([name or None for name in PER_DOLLAR]).array.take(cabin[request]),
        carrier=pd.Series(["XA", "XB", "XC", "XD"]).array.take(carrier),
        stops=stops.astype(int),
        fare=fare,
        currency="USD",
        booked=draw_choices(utility, request, random).astype(int),
    )
    return log, request
