"""From a user's DataFrame or file to a grouped table, in memory or, past the budget, on disk."""

from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow.parquet as pq

from ssldcm_pipeline.choices.labels import Roles
from ssldcm_pipeline.choices.table import (
    Table,
    group_frame,
    group_parquet,
    is_sorted,
    refuse_unavailable_choice,
)
from ssldcm_pipeline.errors import InputError, nearest
from ssldcm_pipeline.reading.options import Column, Kind, ReadOptions
from ssldcm_pipeline.reading.rows import POSITION, FrameRows, ParquetRows
from ssldcm_pipeline.storage.memory import Scratch, budget

Source: TypeAlias = pd.DataFrame | str | PathLike[str]
_KINDS: dict[str, Kind] = {
    "request": "id", "alternative": "id", "choice": "flag", "candidates": "flag",
    "available": "flag", "rank": "number", "weight": "number", "counts": "number",
    "customer": "id",
}  # fmt: skip


def role_columns(roles: Roles) -> list[Column]:
    """How the reader must type the columns that have a role."""
    return [
        Column(
            name,
            _KINDS[role],
            nullable=role not in ("request", "alternative", "weight", "customer"),
        )
        for role, name in vars(roles).items()
        if name is not None
    ]


def load_table(
    source: Source, roles: Roles, memory: int | str | None, outside: bool, **reading: Any
) -> tuple[Table, list[str]]:
    """The table, and the reader's notes on how it understood the file."""
    if isinstance(source, pd.DataFrame):
        return group_frame(load_rows(source)[0], roles, memory, outside), []
    rows, notes = _convert(Path(source), role_columns(roles), reading)
    return group_converted(rows, roles, memory, outside), notes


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
    if not isinstance(source, pd.DataFrame):
        rows, notes = _convert(Path(source), list(columns), reading)
        return _in_memory(rows), notes
    if (repeated := source.columns[source.columns.duplicated()]).size:
        raise InputError(f'The DataFrame has two columns named "{repeated[0]}". Rename one.')
    return FrameRows("The DataFrame", {}, source.rename(columns=str)), []


def _convert(
    path: Path, columns: list[Column], reading: dict[str, Any]
) -> tuple[ParquetRows, list[str]]:
    # DuckDB loads only when a file is read: a fit on a DataFrame starts sooner without it.
    from ssldcm_pipeline.reading.files import convert

    known = [option.name for option in fields(ReadOptions)]
    if unknown := next((name for name in reading if name not in known), None):
        raise InputError(f'There is no setting "{unknown}". {nearest(unknown, known)}')
    scratch, options = Scratch(), ReadOptions(**reading)
    target = scratch.path / "converted.parquet"
    done = convert(path, target, columns, others=True, options=options)
    return ParquetRows(path.name, done.problems, target, done.rows, scratch), done.notes


def _in_memory(rows: ParquetRows) -> FrameRows:
    return FrameRows(rows.source, rows.problems, pq.ParquetFile(rows.path).read().to_pandas())


def _sorted(rows: ParquetRows, roles: Roles, memory: int | str | None) -> ParquetRows:
    from ssldcm_pipeline.storage import database

    scratch, request = Scratch(), database.identifier(roles.request)
    target = scratch.path / "sorted.parquet"
    source = f"read_parquet({database.path_literal(rows.path)}, file_row_number = true)"
    offered = f"coalesce({database.identifier(roles.available)}, false)" if roles.available else "1"
    with database.connect(budget(memory)) as connection:
        if roles.choice and roles.available:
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
