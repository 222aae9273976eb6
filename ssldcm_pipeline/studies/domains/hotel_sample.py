"""Synthetic hotel bookings in the 25 columns of the public files, from known tastes."""

from pathlib import Path

import numpy as np
import pandas as pd

from ssldcm_pipeline.studies.domains.sampling import draw_choices, sample_writer

DEFAULT_REQUESTS = 600
ROOMS = {
    "Standard Room": ("Standard", 0), "2 Queen Beds Room 1 Non-Smoking": ("Queen", 10),
    "2 Queen Beds Room 1 Smoking": ("Queen", 10), "2 Double Beds Room": ("Double", 5),
    "King Room 1 Non-Smoking": ("King", 20), "King Room 2 Non-Smoking": ("King", 35),
    "King Room 1 Smoking": ("King", 20), "Special Type Room": ("Special", 45),
    "Suite 1 Non-Smoking": ("Suite", 70), "Suite 2 Non-Smoking": ("Suite", 95),
}  # fmt: skip
"""Each room's aligned type, and its supplement."""
RATES = {
    "Advance Purchase - Requires 7-day Advance Purchase; Fully Restricted Rate": ("Rate1", 0.8),
    "Rack Rate - Unrestricted Rate": ("Rate2", 1.0),
    "Rack Rate Combined with Additional Hotel Services": ("Rate3", 1.12),
    "Accommodation Combined with Weekend Activities": ("Rate4", 1.2),
    "Discount Rate Less Restricted Than Advance Purchase": ("Rate5", 0.9),
}
TASTES = pd.DataFrame(
    {
        "business": [-0.012, 0.4, 1.2, 0.5, 0.6, 0.0, 1.4, 0.8, -0.4, 0.6, 1.3],
        "leisure": [-0.040, 0.3, 0.2, 0.9, 0.7, 0.0, 1.9, -0.5, -0.2, 0.9, 0.0],
    },
    ["price", "Double", "King", "Queen", "Special", "Standard", "Suite"]
    + [f"Rate{code}" for code in range(2, 6)],
)  # fmt: skip
"""Utility per dollar, room type and rate. A party of two or more is on leisure."""


def write(path: Path, requests: int = DEFAULT_REQUESTS, seed: int = 0) -> None:
    with sample_writer(path) as append:
        append(generate(requests, seed))


def generate(requests: int, seed: int = 0) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    leisure = random.random(requests) < 0.5
    advance = np.where(leisure, 10 + random.poisson(25, requests), random.poisson(7, requests))
    weekday = np.where(leisure, random.integers(4, 6, requests), random.integers(0, 4, requests))
    nights = 1 + random.poisson(np.where(leisure, 2.0, 0.5))
    check_in = pd.Timestamp("2007-03-12") + pd.to_timedelta(
        7 * random.integers(5, size=requests) + weekday, "D"
    )
    membership = random.binomial(3, np.where(leisure, 0.1, 0.55))

    def day(shift: np.ndarray | int) -> pd.Index:
        return (check_in + pd.to_timedelta(shift, "D")).strftime("%Y%m%d")

    room, rate = np.divmod(np.arange(len(ROOMS) * len(RATES)), len(RATES))
    offered = random.random((requests, len(room))) < 0.62
    offered &= (rate != 0) | (advance[:, None] >= 7)
    offered[:, 1] = offered[:, -1] = True
    request, product = np.nonzero(offered)
    room, rate = room[product], rate[product]
    (room_type, supplement), (rate_code, factor) = (
        map(np.array, zip(*table.values(), strict=True)) for table in (ROOMS, RATES)
    )
    base = random.uniform(110, 240, requests)[request] + supplement[room]
    price = np.round(base * factor[rate] * random.choice([0.9, 1, 1, 1.1], len(room)))
    tastes = TASTES.reindex([*TASTES.index, "Rate1"], fill_value=0)
    segment = leisure[request].astype(int)
    utility = sum(
        weight * tastes.to_numpy()[tastes.index.get_indexer(names), segment]
        for weight, names in ((price, ["price"]), (1, room_type[room]), (1, rate_code[rate]))
    )
    chosen = draw_choices(np.asarray(utility), request, random)
    matched = random.random(requests) < 0.9  # the rest booked a rate that was not recorded
    codes = np.char.replace(rate_code[rate], "Rate", "Rate ")
    names = np.array(list(ROOMS))[room]
    of_request = pd.DataFrame(
        {
            "Hotel_ID": 1 + np.arange(requests) % 3,
            "Booking_ID": 1 + np.arange(requests) // 3,
            "Booking_Date": day(-advance),
            "Check_In_Date": day(0),
            "Check_Out_Date": day(nights),
            "Distribution_Channel": "synthetic",
            "Advance_Purchase": advance,
            "Party_Size": np.where(leisure, random.integers(2, 5, requests), 1),
            "Length_of_Stay": nights,
            "Number_of_Rooms": (rooms := 1 + (random.random(requests) < 0.03)),
            "Nightly_Rate": price[chosen],
            "Total_Revenue": price[chosen] * nights * rooms,
            "Purchased_Rate_Code": np.where(matched, codes[chosen], "Rate 9"),
            "Purchased_Room_Type": names[chosen],
            "Merge_Indicator": 1,
        }
    )
    table = of_request.take(request).reset_index(drop=True)
    table.insert(2, "Product_ID", table.groupby(request).cumcount() + 1)
    table.insert(3, "Purchased_Product", (chosen & matched[request]).astype(int))
    return table.assign(
        Arrival_Rate=price,
        Rate_Code=codes,
        Rate_Description=np.array(list(RATES))[rate],
        Room_Type=names,
        Membership_Status=membership[request],
        Enrollment_Date=pd.Series("20060101", table.index).where(membership[request] > 0),
        VIP_Membership_Status=0,
        VIP_Enrollment_Date=pd.Series(None, table.index, str),
    )
