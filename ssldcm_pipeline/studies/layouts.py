"""The three layouts of input, each brought to one staged form in DuckDB.

A staged table has the model's columns, and these: `_line`, `_request`, `_alternative`, `_choice`,
`_candidate`, `_set_aside` (why the row is not used), `_problem` (why the file is not), `_remark`,
`_currency` and `_synthetic`. An own study adds `_rank`, `_weight` and `_customer`.
"""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ssldcm_pipeline.choices.grammar import parse
from ssldcm_pipeline.choices.labels import Roles
from ssldcm_pipeline.choices.loading import group_converted, role_columns
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.choices.wide import to_long
from ssldcm_pipeline.storage import json_lines
from ssldcm_pipeline.storage.database import Connection, identifier, parquet, query, write_parquet
from ssldcm_pipeline.storage.names import LINE, find_column, header_key
from ssldcm_pipeline.storage.options import Column, Converted, Kind
from ssldcm_pipeline.storage.reading import Opened, convert_opened, with_lines
from ssldcm_pipeline.storage.rows import FrameRows, ParquetRows
from ssldcm_pipeline.studies.spec import Study


def _columns(names: str, kind: Kind, required: bool, nullable: bool = True) -> list[Column]:
    return [Column(name, kind, required, nullable) for name in names.split()]


HOTEL = [
    *_columns("Hotel_ID Booking_ID", "id", True, False),
    *_columns("Booking_Date Check_In_Date Check_Out_Date", "time", True, False),
    *_columns("Advance_Purchase Party_Size Length_of_Stay", "number", True, False),
    *_columns("Number_of_Rooms Membership_Status", "number", True, False),
    Column("Product_ID", "id"),
    Column("Purchased_Product", "flag"),
    Column("Arrival_Rate", "number"),
    *_columns("Room_Type Rate_Description", "text", True),
    *_columns("Purchased_Room_Type Distribution_Channel", "text", False),
    Column("Merge_Indicator", "flag", False),
    Column("Income_Level", "number", False),
]
REQUEST = [
    Column("request_id", "id", nullable=False),
    Column("searched_at", "time", nullable=False),
    Column("requested_departure_1", "time"),
    *_columns("requested_departure_2 requested_arrival_1 requested_arrival_2", "time", False),
    Column("requested_elapsed_minutes", "number", False),
    *_columns("origin destination cabin booked_carrier", "text", False),
]
AIRLINE = [
    *REQUEST,
    Column("itinerary_id", "id", nullable=False),
    Column("departure_1", "time", nullable=False),
    Column("fare", "number", nullable=False),
    *_columns("departure_2 arrival_1 arrival_2", "time", False),
    *_columns("elapsed_minutes stops", "number", False),
    *_columns("carrier currency", "text", False),
    Column("booked", "flag", False),
]
PLAIN = "NULL::VARCHAR AS _set_aside, NULL::VARCHAR AS _remark"
"""What a table lacks of the columns that a vendor's log has."""
VENDORS = ("amadeus", "sabre")


def columns_used(study: Study) -> list[str]:
    """The columns that the formula and the request features name."""
    used = columns_of(study.formula)
    for feature in study.request_features:
        plain = not set(feature) & set("(`:*+")
        used += [feature] if plain else columns_of(feature)
    return _distinct(used)


def columns_of(formula: str) -> list[str]:
    return [name for expression in factors(formula) for name in sorted(factor(expression).columns)]


def factors(formula: str) -> list[str]:
    return list(dict.fromkeys(expression for term in parse(formula) for expression in term))


def wanted(study: Study) -> list[str]:
    if study.kind == "own":
        return [*filter(None, study.columns.model_dump().values()), *columns_used(study)]
    return [column.name for column in (HOTEL if study.kind == "hotel" else AIRLINE)]


def stage(
    study: Study, file: Opened, connection: Connection, labeled: bool
) -> tuple[str, Converted]:
    """The query for a file's staged table, and what the reader found.

    A file to predict on is not `labeled`, and needs no column of choices.
    """
    typed = file.scratch / "typed.parquet"
    if study.kind == "own":
        return _own(study, file, typed)
    if study.kind == "airline" and file.records and {"request", "response"} <= set(file.names):
        converted, source = _vendor_log(file, typed, connection), f"FROM {parquet(typed)}"
    else:
        columns = [
            replace(column, required=labeled) if column.name == "Purchased_Product" else column
            for column in (HOTEL if study.kind == "hotel" else AIRLINE)
        ]
        converted = convert_opened(file, typed, columns, numbered=False)
        source = f"SELECT *, {PLAIN} FROM ({with_lines(file, typed)})"
    connection.execute(f"CREATE VIEW source AS {source}")
    return query(study.kind), converted


def _vendor_log(file: Opened, typed: Path, connection: Connection) -> Converted:
    assert file.records
    records, asked, requests = (
        parquet(file.records),
        *(file.scratch / f"{name}.parquet" for name in ("asked", "requests")),
    )
    write_parquet(
        connection, f"SELECT {LINE}, record ->> 'request' AS record FROM {records}", asked
    )
    json_lines.check_records(asked, file.name)
    inner = replace(file, records=asked, names=json_lines.keys(asked, file.name))
    converted = convert_opened(
        inner, requests, [*REQUEST, Column("booked_itinerary_id", "id", False)]
    )
    connection.execute(f"CREATE VIEW requests AS FROM {parquet(requests)}")
    # A response can take megabytes, so they are parsed a row group at a time.
    with pq.ParquetFile(file.records) as stored:
        for group in range(stored.num_row_groups):
            connection.register("lines", stored.read_row_group(group))
            connection.execute(
                f"""CREATE OR REPLACE TABLE responses AS
                SELECT {LINE}, try_cast(record ->> 'response' AS JSON) AS response FROM lines"""
            )
            mapped = " UNION ALL BY NAME ".join(f"({query(v)})" for v in VENDORS)
            connection.execute(f"CREATE OR REPLACE TABLE itineraries AS {mapped}")
            log = f"FROM ({query('vendor_log')}) SEMI JOIN lines USING ({LINE})"
            write_parquet(connection, log, file.scratch / f"part-{group}.parquet")
    write_parquet(connection, f"FROM {parquet(*sorted(file.scratch.glob('part-*')))}", typed)
    connection.execute("DROP VIEW requests")
    return replace(converted, rows=pq.read_metadata(typed).num_rows)


def _own(study: Study, file: Opened, typed: Path) -> tuple[str, Converted]:
    named, used = study.columns.model_dump(), columns_used(study)
    customer = [Column(name, "id", nullable=False) for name in [named.pop("customer")] if name]
    if study.wide:
        named["request"] = named["request"] or "_request"
        named["alternative"] = named["alternative"] or "alternative"
        converted = _stacked(study, file, typed, customer, Roles(**named))
    else:
        columns = [*role_columns(Roles(**named)), *customer, *map(Column, used)]
        first = [
            next(c for c in columns if c.name == n) for n in _distinct(c.name for c in columns)
        ]
        converted = convert_opened(file, typed, first)
    rows = ParquetRows(file.name, converted.problems, typed, converted.rows)
    table = group_converted(rows, Roles(**named))  # refuses bad labels, in the user's own names
    for stretch in table.stretches():
        for expression in factors(study.formula):
            stretch.values(expression)
        for name in used:
            stretch.categories(f"`{name}`")

    def column(name: str | None, kind: str) -> str:
        return f"{identifier(rows.find(name, as_text=True)) if name else 'NULL'}::{kind}"

    offered = f"coalesce({column(named['available'], 'BOOLEAN')}, {not named['available']})"
    selected = [
        f"{LINE}",
        f"{column(named['request'], 'VARCHAR')} AS _request",
        f"{column(named['alternative'], 'VARCHAR')} AS _alternative",
        f"coalesce({column(named['choice'], 'BOOLEAN')}, false) AS _choice",
        f"coalesce({column(named['candidates'], 'BOOLEAN')}, false) AS _candidate",
        f"{column(named['rank'], 'DOUBLE')} AS _rank",
        f"coalesce({column(named['weight'], 'DOUBLE')}, 1) AS _weight",
        f"{column(study.columns.customer, 'VARCHAR')} AS _customer",
        f"if({offered}, NULL, 'not available') AS _set_aside",
        "NULL::VARCHAR AS _problem, NULL::VARCHAR AS _remark, NULL::VARCHAR AS _currency",
        "false AS _synthetic",
        *(f"{identifier(rows.find(name, as_text=True))} AS {identifier(name)}" for name in used),
    ]
    return f"SELECT {', '.join(selected)} FROM {parquet(typed)}", converted


def _stacked(study: Study, file: Opened, typed: Path, ids: list[Column], roles: Roles) -> Converted:
    """Write a wide file in long form."""
    assert study.wide and roles.alternative
    ids = ids + (role_columns(Roles(roles.request)) if study.columns.request else [])
    converted = convert_opened(file, typed, ids, others=True)
    table = pq.ParquetFile(typed).read().to_pandas()
    if not study.columns.request:
        # Line 2 of another file is another request, unless the whole file came twice.
        content = int(pd.util.hash_pandas_object(table.drop(columns=LINE)).sum()) % 16**8
        table[roles.request] = f"{content:08x}:" + table[LINE].astype(str)
    wide = FrameRows(file.name, converted.problems, table)
    long = to_long(
        wide, roles.choice, study.wide.alternatives, roles.alternative, study.wide.fill_value
    )
    kept = _distinct([LINE, roles.request, roles.alternative, *wanted(study)])
    frame = long.table[[find_column(name, long.columns) or long.find(name) for name in kept]]
    mixed = [name for name, column in frame.items() if column.dtype in (object, "category")]
    frame = frame.astype(dict.fromkeys(mixed, str))
    pq.write_table(pa.Table.from_pandas(frame, preserve_index=False), typed)
    return replace(converted, rows=len(frame), problems=long.problems)


def _distinct(names: Iterable[str]) -> list[str]:
    first: dict[str, str] = {}
    for name in names:
        first.setdefault(header_key(name), name)
    return list(first.values())
