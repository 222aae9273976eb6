"""From a user's DataFrame or file to a grouped table, in memory or, past the budget, on disk."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ssldcm_pipeline.choices.categories import label
from ssldcm_pipeline.choices.labels import Roles
from ssldcm_pipeline.choices.table import (
    BOTH,
    Table,
    group_frame,
    group_parquet,
    is_sorted,
    refuse_unavailable_choice,
)
from ssldcm_pipeline.reading.frames import as_frame, frame_rows
from ssldcm_pipeline.reading.names import POSITION
from ssldcm_pipeline.reading.options import Column, Kind, ReadOptions
from ssldcm_pipeline.reading.rows import FrameRows, ParquetRows
from ssldcm_pipeline.reading.sources import require_files
from ssldcm_pipeline.storage.machine import budget
from ssldcm_pipeline.storage.scratch import Scratch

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
    source: Source, roles: Roles, memory: int | str | None, outside: bool, **reading: Any
) -> tuple[Table, list[str]]:
    """The table, and the reader's notes on how it understood the file."""
    options = ReadOptions.of(reading)
    if (frame := as_frame(source)) is not None:
        held, notes = frame_rows(frame, options, roles.request.split(BOTH))
        return group_frame(with_request(held, roles.request), roles, memory, outside), notes
    rows, notes = _convert(source, role_columns(roles), options)
    return group_converted(joined(rows, roles.request), roles, memory, outside), notes


def group_converted(
    rows: ParquetRows, roles: Roles, memory: int | str | None = None, outside: bool = False
) -> Table:
    """Group what the reader wrote, in memory if it fits the budget."""
    # pandas needs several times a table's plain size while it is read and grouped.
    if len(rows) * len(rows.columns) * 8 * 4 < budget(memory):
        return group_frame(_in_memory(rows), roles, memory, outside)
    if roles.available is None and is_sorted(rows, roles.request):
        return group_parquet(rows, roles, memory, outside)
    return group_parquet(_sorted(rows, roles, memory), roles, memory, outside)


def load_rows(source: Source, *columns: Column, **reading: Any) -> tuple[FrameRows, list[str]]:
    """A whole table in memory, as it stands."""
    options = ReadOptions.of(reading)
    if (frame := as_frame(source)) is not None:
        return frame_rows(frame, options)
    rows, notes = _convert(source, list(columns), options)
    return _in_memory(rows), notes


def _convert(
    source: Source, columns: list[Column], options: ReadOptions
) -> tuple[ParquetRows, list[str]]:
    # DuckDB loads only when a file is read: a fit on a DataFrame starts sooner without it.
    from ssldcm_pipeline.reading.files import convert_all

    scratch, notes = Scratch(), list[str]()
    if hasattr(source, "read"):
        name, content = Path(str(getattr(source, "name", "The open file"))).name, source.read()
        (path := scratch.path / "given").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        files = {name: path}
    elif (path := Path(source)).is_dir() or (not path.exists() and set(str(path)) & set("*?[")):
        files = require_files([str(path)], (), notes)
    else:
        files = {path.name: path}
    done = convert_all(files, target := scratch.path / "converted.parquet", columns, options)
    name = path.name if len(files) > 1 else next(iter(files))
    return ParquetRows(name, done.problems, target, done.rows, scratch), notes + done.notes


def _in_memory(rows: ParquetRows) -> FrameRows:
    return FrameRows(rows.source, rows.problems, pq.ParquetFile(rows.path).read().to_pandas())


def with_request(rows: FrameRows, request: str) -> FrameRows:
    """For a request of several columns, add one with their values as in "17/3"."""
    if BOTH not in request or request in rows.columns:
        return rows
    parts = []
    for name in request.split(BOTH):
        codes, values = pd.factorize(rows.table[rows.find(name, as_text=True)])
        texts = values.astype(str) if values.dtype.kind in "iu" else list(map(label, values))
        escaped = pc.replace_substring(pa.array(texts, pa.large_string()), "/", "//")
        parts.append(escaped.take(pa.array(codes, mask=codes < 0)))
    ids = pd.array(
        pc.binary_join_element_wise(*parts, pa.scalar("/", pa.large_string())), dtype=str
    )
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
    return replace(rows, path=target)


def _sorted(rows: ParquetRows, roles: Roles, memory: int | str | None) -> ParquetRows:
    from ssldcm_pipeline.storage import database

    scratch, request = Scratch(), database.identifier(roles.request)
    target = scratch.path / "sorted.parquet"
    source = f"read_parquet({database.path_literal(rows.path)}, file_row_number = true)"
    offered = f"coalesce({database.identifier(roles.available)}, false)" if roles.available else "1"
    with database.connect(budget(memory)) as connection:
        if (
            roles.choice
            and roles.available
            and pq.read_schema(rows.path).field(roles.choice).type == pa.bool_()
        ):
            chosen = database.identifier(roles.choice)
            bad = connection.sql(f"FROM {source} WHERE {chosen} AND NOT {offered} LIMIT 9999").df()
            found = FrameRows(rows.source, {}, bad)
            refuse_unavailable_choice(found, roles, bad[roles.choice].to_numpy(bool))
        database.write_parquet(
            connection,
            f"""SELECT * RENAME (file_row_number AS {POSITION})
                FROM (SELECT * FROM {source} WHERE {offered})
                ORDER BY length({request}), {request}, {POSITION}""",
            target,
        )
    return replace(rows, path=target, keep_alive=scratch)
