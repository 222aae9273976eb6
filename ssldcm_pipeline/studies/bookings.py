"""A study's table of unmatched bookings, with the columns that its formula uses."""

from dataclasses import replace
from pathlib import Path

from ssldcm_pipeline.choices.loading import load_rows
from ssldcm_pipeline.storage.database import connect, identifier, parquet, query
from ssldcm_pipeline.storage.names import LINE, find_column
from ssldcm_pipeline.storage.options import Column
from ssldcm_pipeline.storage.reading import convert_opened, opening
from ssldcm_pipeline.storage.rows import FrameRows
from ssldcm_pipeline.studies import layouts
from ssldcm_pipeline.studies.spec import Study

# The input columns behind each feature; of those joined by "|", any one will do.
_LEAVES = "requested_departure_1|departure_1"
_NEEDS = {
    "hotel": {
        "price": "Arrival_Rate", "room": "Room_Type", "suite": "Room_Type",
        "rate": "Rate_Description", "discount": "Rate_Description",
        "advance_days": "Advance_Purchase", "party": "Party_Size", "nights": "Length_of_Stay",
        "rooms": "Number_of_Rooms", "membership": "Membership_Status", "income": "Income_Level",
    },
    "airline": {
        "fare": "fare", "stops": "stops", "carrier": "carrier", "cabin": "cabin",
        "elapsed_hours": "elapsed_minutes", "weekday": _LEAVES,
        "departure_gap_1": "requested_departure_1 departure_1",
        "departure_gap_2": "requested_departure_2 departure_2",
        "stay": f"{_LEAVES} requested_departure_2|departure_2", "advance": f"{_LEAVES} searched_at",
    },
}  # fmt: skip


def read_bookings(study: Study, path: Path) -> tuple[FrameRows, list[str]]:
    """A built-in study's bookings have any of its input columns, or of its features by name.

    Returns the reader's notes too.
    """
    reading = study.reading.model_dump(include={"decimal", "date_order"})
    if study.kind == "own":
        return load_rows(path, **reading)
    inputs = layouts.HOTEL if study.kind == "hotel" else layouts.AIRLINE
    needs, count = _NEEDS[study.kind], study.bookings.count or "count"
    direct = [name for name in (*needs, count) if not find_column(name, [c.name for c in inputs])]
    columns = [replace(column, required=False, nullable=True) for column in inputs]
    columns += [Column(name, required=name == study.bookings.count) for name in direct]
    options = replace(
        study.reading.options, encoding=None, delimiter=None, sheet=None, header_line=None
    )
    with opening(path, [column.name for column in columns], options) as file, connect() as db:
        typed = file.scratch / "typed.parquet"
        converted = convert_opened(file, typed, columns)
        # Each booking is a request of its own.
        own_id = f"REPLACE ({LINE}::VARCHAR AS request_id)" if study.kind == "airline" else ""
        listed = ", ".join(identifier(column.name) for column in inputs)
        db.execute(
            f"""CREATE VIEW source AS SELECT * {own_id}, {layouts.PLAIN}
            FROM (SELECT {listed}, {LINE} FROM {parquet(typed)})"""
        )
        has = set(converted.kinds)
        selected = {
            name: f"staged.{name}"
            for name, needed in needs.items()
            if all(has & set(either.split("|")) for either in needed.split())
        } | {name: f"given.{identifier(name)}" for name in direct if name in has}
        listed = "".join(f", {value} AS {identifier(name)}" for name, value in selected.items())
        table = db.sql(
            f"""SELECT {LINE} {listed} FROM ({query(study.kind)}) AS staged
            JOIN {parquet(typed)} AS given USING ({LINE}) ORDER BY {LINE}"""
        ).df()
    return FrameRows(path.name, converted.problems, table), converted.notes
