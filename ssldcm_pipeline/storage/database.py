"""Private, offline, in-memory DuckDB connections, and safe text for their queries."""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any

import duckdb

from ssldcm_pipeline.storage.machine import budget, thread_count
from ssldcm_pipeline.storage.scratch import ROW_GROUP, Scratch

Connection = duckdb.DuckDBPyConnection
OFFLINE = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}


_idle: dict[tuple[int, ...], list[tuple[Connection, Scratch]]] = defaultdict(list)
"""Engines by process and limits. Starting one takes longer than reading a small file."""


@contextmanager
def connect(memory: int | None = None) -> Iterator[Connection]:
    """An empty database that stays within half of the memory budget and spills the rest to disk.

    No run shares a database file, since one open reader would lock out every writer.
    """
    limit = max(budget(memory) // 2, 256 * 2**20)
    idle = _idle[os.getpid(), limit, thread_count()]
    try:
        engine, spill = idle.pop()
    except IndexError:
        spill = Scratch()
        config = {**OFFLINE, "temp_directory": str(spill.path), "memory_limit": f"{limit}B"}
        config["threads"] = thread_count()
        engine = duckdb.connect(config=config)  # type: ignore[arg-type]
        engine.execute("SET enable_external_file_cache = false")
    with engine.cursor() as connection:
        connection.execute("SET enable_progress_bar = false; ATTACH ':memory:' AS work; USE work")
        yield connection
    engine.execute("DETACH work")
    idle.append((engine, spill))  # not after an error, which may have left it unusable


def query(name: str) -> str:
    """The text of `sql/<name>.sql`, fit to be a subquery."""
    text = files("ssldcm_pipeline.sql").joinpath(f"{name}.sql").read_text(encoding="utf-8")
    return text.strip().removesuffix(";")


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str | Path) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def path_literal(path: Path) -> str:
    """A path to read from. DuckDB would take its brackets, stars and question marks as a glob."""
    return literal("".join(f"[{c}]" if c in "[*?" else c for c in str(path)))


def parquet(*paths: Path) -> str:
    """A FROM clause over Parquet files."""
    listed = ", ".join(map(path_literal, paths))
    return f"read_parquet([{listed}], union_by_name = true, hive_partitioning = false)"


def write_parquet(connection: Connection, select: str, target: Path) -> None:
    options = f"FORMAT parquet, ROW_GROUP_SIZE {ROW_GROUP}, WRITE_BLOOM_FILTER false"
    connection.execute(f"COPY ({select}\n) TO {literal(target)} ({options})")


def records(connection: Connection, select: str) -> list[dict[str, Any]]:
    result = connection.sql(select)
    return [dict(zip(result.columns, row, strict=True)) for row in result.fetchall()]
