"""Convert Boeing's 2004-05 itinerary survey to a shopping log.

    python examples/boeing.py boeing_survey.csv boeing/

It writes three files: `log.csv` with the real choices as `booked`; and, as a team without that
link would have them, `unlinked_log.csv` and `bookings.csv`. The survey has no dates, so every trip
is put on one day. Its source is the repository michelbierlaire/mooc-discrete-choice.
"""

import sys
from pathlib import Path

import pandas as pd

DAY = pd.Timestamp("2005-03-01")


def to_log(survey: pd.DataFrame) -> pd.DataFrame:
    """The respondents who gave a desired departure time, with their three itineraries."""
    survey = survey[survey["q12_IdealDepTime"].between(0, 24 * 60, "left")]

    def clock(column: str) -> pd.Series:
        return DAY + pd.to_timedelta(survey[column], "min")

    itineraries = [
        pd.DataFrame(
            {
                "request_id": survey["SubjectId"],
                "itinerary_id": n,
                "searched_at": DAY,
                "requested_departure_1": clock("q12_IdealDepTime"),
                "departure_1": clock(f"DepartureTimeMins_{n}"),
                "arrival_1": clock(f"ArrivalTimeMins_{n}"),
                "requested_elapsed_minutes": 0,  # nobody was asked; the shorter, the better
                "elapsed_minutes": (60 * survey[f"TripTimeHours_{n}"]).round(),
                "stops": int(n > 1),  # the first itinerary is always the non-stop one
                "fare": survey[f"Fare_{n}"],
                "currency": "USD",
                "booked": survey[f"BestAlternative_{n}"],
            }
        )
        for n in (1, 2, 3)
    ]
    return pd.concat(itineraries).sort_values(["request_id", "itinerary_id"], ignore_index=True)


def main(survey: str, folder: str) -> None:
    log = to_log(pd.read_csv(survey))
    bookings = log[log["booked"] == 1].sample(frac=1, random_state=0)
    tables = {
        "log": log,
        "unlinked_log": log.drop(columns="booked"),
        "bookings": bookings.drop(columns=["request_id", "itinerary_id", "booked"]),
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(Path(folder, f"{name}.csv"), index=False, date_format="%Y-%m-%dT%H:%M:%S")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
