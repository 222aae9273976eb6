"""Logs of requests with vendors' responses, as one shopping log."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pyarrow.parquet as pq

from ssldcm_pipeline.reading import json_lines
from ssldcm_pipeline.reading.files import Opened, convert_opened
from ssldcm_pipeline.reading.names import LINE
from ssldcm_pipeline.reading.options import Column, Converted
from ssldcm_pipeline.storage.database import Connection, parquet, query, write_parquet

VENDORS = ("amadeus", "sabre")
"""Each has its query in sql/."""


def is_log(file: Opened) -> bool:
    return bool(file.records) and {"request", "response"} <= set(file.names)


def convert(
    file: Opened, request: Sequence[Column], typed: Path, connection: Connection
) -> Converted:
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
        inner, requests, [*request, Column("booked_itinerary_id", "id", False)]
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
