"""The airline study of the paper's section 3.2."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.timing import Timing
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.files import Opened
from ssldcm_pipeline.reading.options import Column, Converted
from ssldcm_pipeline.reading.rows import FrameRows
from ssldcm_pipeline.reading.tables.file_rows import ParquetRows
from ssldcm_pipeline.storage.database import Connection, parquet, query
from ssldcm_pipeline.studies.domains import airline_demand, airline_managed, airline_sample, vendors
from ssldcm_pipeline.studies.domains.base import Evidence
from ssldcm_pipeline.studies.domains.fixed import BuiltIn, columns
from ssldcm_pipeline.studies.protocols.choices import ChoicesProtocol
from ssldcm_pipeline.studies.protocols.dominance import RULE, DominanceProtocol, Ruled
from ssldcm_pipeline.studies.protocols.sales import SalesProtocol
from ssldcm_pipeline.studies.results.store import Store
from ssldcm_pipeline.studies.run import Run
from ssldcm_pipeline.studies.settings import Study

ENOUGH_BOOKINGS = 100
"""With this many real bookings, the study tests on them and its model drops the rule."""
SAMPLE_BOOKINGS = "synthetic_bookings.csv"
REQUEST = [
    Column("request_id", "id", nullable=False),
    Column("searched_at", "time", nullable=False),
    Column("requested_departure_1", "time"),
    *columns("requested_departure_2 requested_arrival_1 requested_arrival_2", "time", False),
    Column("requested_elapsed_minutes", "number", False),
    Column("customer_id", "id", False),
    *columns("origin destination cabin booked_carrier", "text", False),
    *(
        Column(f"timed_{event}_{leg}", "clock", False, source=f"requested_{event}_{leg}")
        for event in ("departure", "arrival")
        for leg in (1, 2)
    ),
]
COLUMNS = [
    *REQUEST,
    Column("itinerary_id", "id", nullable=False),
    Column("departure_1", "time", nullable=False),
    Column("fare", "number", nullable=False),
    *columns("departure_2 arrival_1 arrival_2", "time", False),
    *columns("elapsed_minutes stops passengers seats_left", "number", False),
    *columns("carrier flight flights currency", "text", False),
    Column("booked", "flag", False),
]
_LEAVES = "requested_departure_1|departure_1"
SOURCES = {
    "fare": "fare", "stops": "stops", "carrier": "carrier", "cabin": "cabin",
    "elapsed_hours": "elapsed_minutes", "weekday": _LEAVES,
    "departure_gap_1": "requested_departure_1 departure_1",
    "departure_gap_2": "requested_departure_2 departure_2",
    "stay": f"{_LEAVES} requested_departure_2|departure_2", "advance": f"{_LEAVES} searched_at",
    "origin": "origin", "destination": "destination", "flight": "flight",
    "departure_1": "departure_1", "departure_2": "departure_2", "departure_date": "departure_1",
    "booking_date": "searched_at", "booked_at": "booked_at", "passengers": "passengers",
}  # fmt: skip

ROLES = {
    "request_id": "request", "itinerary_id": "alternative", "booked": "choice", "fare": "price",
    "booked_itinerary_id": "choice", "booked_carrier": "candidates", "customer_id": "customer",
}  # fmt: skip
WORDS = {
    "gap(fare)": "Fare", "elapsed_hours": "Hours of travel", "advance": "Booked",
    "advance_days": "Days booked ahead",
    "abs(departure_gap_1)": "Hours off the requested departure",
    "abs(departure_gap_2)": "Hours off the requested return",
    "requested_hour_1": "Requested departure", "requested_hour_2": "Requested return",
    "stay_days": "Days away",
}  # fmt: skip
HABITS = {
    "advance_days": ("search late", "search early"),
    "stay_days": ("stay {:.0f} day(s)", "stay {:.0f} day(s)"),
}


def _with_ties(run: Run) -> ChoiceData:
    """Real labels, and as candidates the itineraries that the rule finds tied."""
    if run.value("offers").outside:  # the rule cannot say who bought
        return run.value("offers")
    ruled = run.value(RULE.name)
    return ruled.data.hide_labels(ruled.by_rule & (ruled.data.depth > 0))


class Airline(BuiltIn):
    name, inputs, sources = "airline", COLUMNS, SOURCES
    words, habits, roles = WORDS, HABITS, ROLES
    request, choice = "request_id", "booked"
    protocols = (
        DominanceProtocol(),
        ChoicesProtocol(ENOUGH_BOOKINGS, _with_ties, (RULE.name,)),
        SalesProtocol(),
    )
    price_column = "fare"
    matching = (
        "origin", "destination", "carrier", "flight", "departure_date", "departure_1",
        "departure_2", "booking_date",
    )  # fmt: skip
    timing = Timing(
        ("market", "carrier", "flight", "departure_1", "departure_2"),
        "booking_date",
        "departure_date",
    )
    planned_by = ("flights",)
    steps, published = (RULE,), ((RULE.name, "labels.parquet"),)

    def recognises(self, file: Opened) -> bool:
        return vendors.is_log(file) or super().recognises(file)

    def stage(
        self, study: Study, file: Opened, db: Connection, labeled: bool
    ) -> tuple[str, Converted]:
        if not vendors.is_log(file):
            return super().stage(study, file, db, labeled)
        converted = vendors.convert(file, REQUEST, typed := file.scratch / "typed.parquet", db)
        db.execute(f"CREATE VIEW source AS FROM {parquet(typed)}")
        return query(self.name), converted

    def write_sample(self, path: Path, **options: Any) -> None:
        outside, managed = options.pop("outside_option", False), options.pop("managed", False)
        writer = airline_managed if managed else airline_demand if outside else airline_sample
        writer.write(path, **options)

    def sample(self, study: Study, store: Store) -> tuple[Study, Path]:
        """Its fares follow demand and most searches book nothing, unless the study rules it out."""
        if study.outside_option is None:
            study = study.changed(outside_option=not study.bookings.path)
        study, path = super().sample(study, store)
        table = study.bookings.model_dump() | {
            "path": str(path.with_name(SAMPLE_BOOKINGS)),
            "coverage": "all",
        }
        if study.outside_option and not (study.capacity.path or study.capacity.column):
            study = study.changed(capacity=study.capacity.model_dump() | {"column": "seats_left"})
        return study if study.bookings.path else study.changed(bookings=table), path

    def _write_default_sample(self, study: Study, path: Path) -> None:
        booked, bookings = 0.05 if study.outside_option else 0.15, path.with_name(SAMPLE_BOOKINGS)
        self.write_sample(path, booked=booked, bookings=bookings, managed=study.outside_option)

    def resources(self, products: pd.DataFrame) -> pd.DataFrame:
        """Each flight of each way. All of a way's count as leaving on its first one's date."""
        given = products.reindex(columns=["flights", "flight", "carrier", "origin", "destination"])
        listed = given["flights"].astype(object).fillna(given["flight"].astype(object)).fillna("")
        ways, parts = listed.astype(str).str.partition("/"), []
        for way, ends in ((1, ["origin", "destination"]), (2, ["destination", "origin"])):
            if (leaves := products.get(f"departure_{way}")) is not None:
                part = given[["carrier", *ends]].set_axis(
                    ["carrier", "origin", "destination"], axis=1
                )
                flights = ways[2 * way - 2].str.split("[+,;]", regex=True)
                part = part.assign(flight=flights, departure_1=leaves)[leaves.notna()].explode(
                    "flight"
                )
                later = part.groupby(level=0).cumcount().to_numpy() > 0
                part["departure_date"] = pd.to_datetime(part["departure_1"]).dt.normalize()
                part.loc[later, "departure_1"] = pd.NaT
                parts.append(part.assign(flight=part["flight"].str.strip().replace("", None)))
        return pd.concat(parts)

    def services(self, run: Run, data: ChoiceData) -> tuple[list[list[str]], str | None]:
        filled = run.get("offers").info["filled"]
        outbound = ["market", "carrier", "flight", "departure_hour"]
        finest_first = [[*outbound, "return_hour"], outbound, outbound[:2], outbound[:1], []]
        return [
            [name for name in names if name in filled] for names in finest_first
        ], "advance_days"

    def read_bookings(self, study: Study, path: Path) -> tuple[FrameRows, list[str]]:
        rows, notes = super().read_bookings(study, path)
        if "booked_at" in rows.table and "booked_at" not in rows.problems:
            day = pd.to_datetime(rows.table["booked_at"]).dt.normalize()
            rows = replace(
                rows, table=rows.table.drop(columns="booked_at").assign(booking_date=day)
            )
        return rows, notes

    def truth(self, run: Run) -> dict[str, float]:
        offers = ParquetRows("", {}, run.get("offers").path / "offers.parquet")
        first = str(offers.read("_request", 0, 1).iloc[0])
        samples = airline_demand, airline_managed
        return next((sample.TRUTH for sample in samples if first.startswith(sample.PREFIX)), {})

    def ids(self, study: Study) -> tuple[str, str | None]:
        return "request_id", "itinerary_id"

    def evidence(self, run: Run) -> Evidence:
        if run.value("offers").outside or run.get("bookings").info.get("match"):
            return super().evidence(run)
        ruled, unlinked = run.value(RULE.name), run.get("bookings").info.get("bookings", 0)
        if run.get("offers").info["labeled"] + unlinked >= ENOUGH_BOOKINGS:
            # Among real choices, the rule's labels would only pull every trade-off its way.
            return Evidence(ruled.data.hide_labels(ruled.by_rule), run.study.bookings.coverage)
        # The bookings cannot be those of the unlabeled requests once the rule labels some.
        return Evidence(ruled.data, "sample", _rule_warning(ruled))


def _rule_warning(ruled: Ruled) -> str:
    """For a study with few real bookings, or none."""
    if not ruled.data.n_labeled:
        raise InputError(
            f"There is nothing to learn from: in none of the {len(ruled.data):,} requests is the "
            "cheapest itinerary also the best match, and none is booked. Add more logs, a booked "
            "column, or a table of bookings (--bookings)."
        )
    return (
        "The model rests on the dominance rule, whose labels never show a trade-off. The penalty, "
        "not the data, sets the size of its coefficients. Add real bookings before you price by it."
    )
