"""The hotel study of the paper's section 3.1."""

from pathlib import Path
from typing import Any

import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.timing import Timing
from ssldcm_pipeline.errors import require
from ssldcm_pipeline.reading.options import Column
from ssldcm_pipeline.studies.domains import hotel_sample
from ssldcm_pipeline.studies.domains.fixed import BuiltIn, columns
from ssldcm_pipeline.studies.protocols.choices import ChoicesProtocol
from ssldcm_pipeline.studies.protocols.ranked import RankedProtocol
from ssldcm_pipeline.studies.protocols.sales import SalesProtocol
from ssldcm_pipeline.studies.run import Run
from ssldcm_pipeline.studies.settings import Study

COLUMNS = [
    *columns("Hotel_ID Booking_ID", "id", True, False),
    *columns("Booking_Date Check_In_Date Check_Out_Date", "time", True, False),
    *columns("Advance_Purchase Party_Size Length_of_Stay", "number", True, False),
    *columns("Number_of_Rooms Membership_Status", "number", True, False),
    Column("Product_ID", "id"),
    Column("Purchased_Product", "flag"),
    Column("Arrival_Rate", "number"),
    *columns("Room_Type Rate_Description", "text", True),
    *columns("Purchased_Room_Type Distribution_Channel", "text", False),
    Column("Merge_Indicator", "flag", False),
    Column("Income_Level", "number", False),
]
SOURCES = {
    "price": "Arrival_Rate", "room": "Room_Type", "suite": "Room_Type",
    "rate": "Rate_Description", "discount": "Rate_Description",
    "advance_days": "Advance_Purchase", "party": "Party_Size", "nights": "Length_of_Stay",
    "rooms": "Number_of_Rooms", "membership": "Membership_Status", "income": "Income_Level",
    "hotel": "Hotel_ID", "check_in": "Check_In_Date", "booking_date": "Booking_Date",
    "night": "night",
}  # fmt: skip

ROLES = {
    "Hotel_ID": "request", "Booking_ID": "request", "Product_ID": "alternative",
    "Purchased_Product": "choice", "Purchased_Room_Type": "candidates", "Arrival_Rate": "price",
}  # fmt: skip
WORDS = {
    "Rate1": "advance purchase", "Rate2": "rack rate", "Rate3": "rack rate with services",
    "Rate4": "package", "Rate5": "discount", "gap(price)": "Price",
    "advance_days": "Days booked ahead",
    "party": "Party size", "membership": "Membership tier", "discount": "Discounted rate",
    "check_in_day": "Check-in day", "check_out_day": "Check-out day",
}  # fmt: skip
HABITS = {
    "advance_days": ("book late", "book early"),
    "nights": ("stay {:.0f} night(s)", "stay {:.0f} night(s)"),
    "party": ("mostly travel alone", "come with others"),
    "rooms": ("take one room", "take several rooms"),
    "membership": ("are rarely members", "are members"),
}


class Hotel(BuiltIn):
    name, inputs, sources = "hotel", COLUMNS, SOURCES
    words, habits, roles = WORDS, HABITS, ROLES
    request, choice = "Booking_ID", "Purchased_Product"
    protocols = (RankedProtocol(), ChoicesProtocol(), SalesProtocol())
    price_column, matching = "price", ("hotel", "room", "rate", "check_in", "booking_date")
    timing = Timing(("hotel", "room", "rate", "check_in"), "booking_date", "check_in")
    planned_by, units, party = ("nights",), "nights", ("rooms",)

    def resources(self, products: pd.DataFrame) -> pd.DataFrame:
        """A stay takes a room of its kind on each of its nights."""
        nights = products.loc[products.index.repeat(products["nights"].clip(1).astype(int))]
        later = pd.to_timedelta(nights.groupby(level=0).cumcount(), "D")
        night = pd.to_datetime(nights["check_in"]) + later
        return nights[["hotel", "room"]].assign(night=night.array, check_in=night.array)

    def services(self, run: Run, data: ChoiceData) -> tuple[list[list[str]], str | None]:
        """One hotel's rooms are in the formula, which then says what each is worth."""
        several = data.coded("hotel").nunique() > 1
        return [["hotel", "room"], ["hotel"], []] if several else [[]], "advance_days"

    def write_sample(self, path: Path, **options: Any) -> None:
        known = set(options) <= {"requests", "seed"}
        require(
            known,
            "--booked, --bookings, --outside-option and --managed are for the airline sample.",
        )
        hotel_sample.write(path, **options)

    def ids(self, study: Study) -> tuple[str, str | None]:
        return "request", "Product_ID"
