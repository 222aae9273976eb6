"""Logs of requests with vendors' responses, as one shopping log."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pyarrow.parquet as pq

from ssldcm_pipeline.reading import json_lines
from ssldcm_pipeline.reading.files import Opened, convert_opened
from ssldcm_pipeline.reading.names import LINE, header_key
from ssldcm_pipeline.reading.options import Column, Converted
from ssldcm_pipeline.storage.database import Connection, literal, parquet, query, write_parquet

VENDORS = ("amadeus", "sabre", "sabre_grouped", "duffel")
"""Each has its query in sql/."""


def is_log(file: Opened) -> bool:
    """Lines of a request and its response, or responses that repeat their request."""
    return bool(file.records) and (
        {"request", "response"} <= set(file.names) or set(file.names) - {"meta"} == {"data"}
    )


def convert(file: Opened, request: Sequence[Column], typed: Path, db: Connection) -> Converted:
    assert file.records
    asked, requests = (file.scratch / f"{name}.parquet" for name in ("asked", "requests"))
    db.execute(query("vendor_macros"))
    db.execute(f"CREATE VIEW records AS FROM {parquet(file.records)}")
    write_parquet(db, query("vendor_request"), asked)
    json_lines.check_records(asked, file.name)
    # Under another spelling of a name, the user's own column stands after ours.
    keys = json_lines.keys(asked, file.name, distinct=False)
    names = {header_key(name): name for name in keys}.values()
    inner = replace(file, records=asked, names=[*names, *file.constants])
    columns = [replace(column, required=False, nullable=True) for column in request]
    converted = convert_opened(
        inner, requests, [*columns, Column("booked_itinerary_id", "id", False)]
    )
    request_id = f"coalesce(request_id, {literal(file.name + ':')} || {LINE}) AS request_id"
    db.execute(f"CREATE VIEW requests AS SELECT * REPLACE ({request_id}) FROM {parquet(requests)}")
    # A response can take megabytes, so they are parsed a row group at a time.
    response = "record ->> 'response'" if "response" in file.names else "record"
    with pq.ParquetFile(file.records) as stored:
        for group in range(stored.num_row_groups):
            db.register("lines", stored.read_row_group(group))
            db.execute(
                f"""CREATE OR REPLACE TABLE responses AS
                SELECT {LINE}, try_cast({response} AS JSON) AS response FROM lines"""
            )
            mapped = " UNION ALL BY NAME ".join(f"({query(v)})" for v in VENDORS)
            db.execute(f"CREATE OR REPLACE TABLE itineraries AS {mapped}")
            log = f"FROM ({query('vendor_log')}) SEMI JOIN lines USING ({LINE})"
            write_parquet(db, log, file.scratch / f"part-{group}.parquet")
    write_parquet(db, f"FROM {parquet(*sorted(file.scratch.glob('part-*')))}", typed)
    [(undated,)] = db.sql("SELECT count(*) FROM requests WHERE searched_at IS NULL").fetchall()
    db.execute("DROP VIEW requests")
    if undated:
        converted.notes.append(
            f"{file.name}: {undated:,} requests do not say when they were made, so terms that need "
            "searched_at are left out."
        )
    return replace(converted, rows=pq.read_metadata(typed).num_rows)
