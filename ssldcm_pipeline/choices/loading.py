"""From a user's DataFrame or file to a grouped table, in memory or, past the budget, on disk."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa

from ssldcm_pipeline.choices.categories import label
from ssldcm_pipeline.choices.grouping import group_files, group_frame
from ssldcm_pipeline.choices.labels import Roles
from ssldcm_pipeline.choices.table import Table
from ssldcm_pipeline.choices.timing import Timing
from ssldcm_pipeline.reading.frames import as_frame, frame_rows
from ssldcm_pipeline.reading.names import BOTH, find_column
from ssldcm_pipeline.reading.options import Column, Kind, ReadOptions
from ssldcm_pipeline.reading.rows import FrameRows, joined_ids
from ssldcm_pipeline.reading.tables.file_rows import ParquetRows
from ssldcm_pipeline.reading.tables.opening import open_table

Source: TypeAlias = pd.DataFrame | str | PathLike[str] | Any
"""Also a dict of columns, a polars or Arrow table, an open file, or a folder."""
_KINDS: dict[str, Kind] = {
    "request": "id", "alternative": "id", "choice": "flag", "candidates": "flag",
    "available": "flag", "rank": "number", "weight": "number", "counts": "number",
    "customer": "id",
}  # fmt: skip


def request_name(request: str | Sequence[str]) -> str:
    return request if isinstance(request, str) else BOTH.join(request)


def role_columns(roles: Roles) -> list[Column]:
    """How the reader must type the columns that have a role."""
    kinds = dict(_KINDS)
    if roles.alternative:
        kinds["choice"] = "choice"
    return [
        Column(
            name, kinds[role], nullable=role not in ("request", "alternative", "weight", "customer")
        )
        for role, names in vars(roles).items()
        if names is not None
        for name in (names.split(BOTH) if role == "request" else [names])
    ]


def load_table(
    source: Source,
    roles: Roles,
    timing: Timing,
    memory: int | str | None,
    outside: bool,
    options: ReadOptions,
) -> tuple[Table, list[str]]:
    """The table, and the reader's notes on how it understood the file."""
    if (frame := as_frame(source)) is not None:
        held, notes = frame_rows(frame, options, roles.request.split(BOTH))
        return group_frame(with_request(held, roles.request), roles, memory, outside), notes
    rows, notes = open_table(source, role_columns(roles), options, request_column(roles))
    for name in filter(None, (find_column(name, rows.columns) for name in timing.columns)):
        rows.settle(name)  # for the notes on them
    return group_files(rows, roles, memory, outside), notes + rows.notes


def request_column(roles: Roles) -> list[str]:
    """The one that must be added, if the request has several."""
    return [roles.request] * (BOTH in roles.request)


def load_rows(source: Source, *columns: Column, **reading: Any) -> tuple[FrameRows, list[str]]:
    """A whole table in memory, as it stands."""
    options = ReadOptions.of(reading)
    if (frame := as_frame(source)) is not None:
        return frame_rows(frame, options)
    rows, notes = open_table(source, columns, options)
    frame = rows.frame(0, len(rows))
    return FrameRows(rows.source, rows.problems, frame), notes + rows.notes


def with_request(rows: FrameRows, request: str) -> FrameRows:
    """For a request of several columns, add one with their values as in "17/3"."""
    if BOTH not in request or request in rows.columns:
        return rows
    parts = []
    for name in request.split(BOTH):
        codes, values = pd.factorize(rows.table[rows.find(name, as_text=True)])
        texts = values.astype(str) if values.dtype.kind in "iu" else list(map(label, values))
        indices = pa.array(codes, mask=codes < 0)
        parts.append(pa.DictionaryArray.from_arrays(indices, pa.array(texts, pa.string())))
    ids = pd.array(joined_ids(parts), dtype=str)
    return replace(rows, table=rows.table.assign(**{request: ids}))


def joined(rows: ParquetRows, request: str) -> ParquetRows:
    """As `with_request`, on disk."""
    from ssldcm_pipeline.storage import database

    if BOTH not in request:
        return rows
    parts = (f"replace({database.identifier(name)}, '/', '//')" for name in request.split(BOTH))
    select = f"SELECT *, concat_ws('/', {', '.join(parts)}) AS {database.identifier(request)}"
    with database.connect() as connection:
        database.write_parquet(
            connection,
            f"{select} FROM {database.parquet(rows.path)}",
            target := rows.path.with_name("joined.parquet"),
        )
    return ParquetRows(rows.source, rows.problems, target, rows.input_rows, rows.keep_alive)
