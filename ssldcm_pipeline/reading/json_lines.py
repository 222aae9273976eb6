"""JSON Lines: checked line by line, and then left to DuckDB's JSON functions."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.names import LINE
from ssldcm_pipeline.reading.raw_rows import check_names
from ssldcm_pipeline.reading.unpacking import MAX_LINE, Text, first_bytes
from ssldcm_pipeline.storage import database

MAX_DEPTH = 100
_BATCH_BYTES = 2**24
_SCHEMA = pa.schema({LINE: pa.int64(), "record": pa.string()})
_STRING = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"')


def is_json(text: Text) -> bool:
    head = first_bytes(text.path).decode("utf-8-sig", "ignore")
    return bool(re.match(r"\s*(\{|\[\s*[\[{\]])", head))


def write_records(text: Text, name: str, target: Path) -> None:
    """A Parquet table of `_line` and `record`, each record a whole JSON object."""
    with pq.ParquetWriter(target, _SCHEMA) as writer:
        lines, records, size = [], [], 0
        for line, record in _records(text, name):
            lines.append(line)
            records.append(record)
            if (size := size + len(record)) > _BATCH_BYTES:
                writer.write_table(pa.table([lines, records], schema=_SCHEMA))
                lines, records, size = [], [], 0
        writer.write_table(pa.table([lines, records], schema=_SCHEMA))
    check_records(target, name)


def check_records(target: Path, name: str) -> None:
    with database.connect() as connection:
        [(bad,)] = connection.sql(
            f"SELECT min({LINE}) FROM {database.parquet(target)} "
            "WHERE (starts_with(record, '{') AND json_valid(record)) IS NOT true"
        ).fetchall()
    if bad is not None:
        raise InputError(
            f"{name}, line {bad}: this is not one whole JSON object, so the file may be cut short. "
            "Correct or remove the line, or copy the file again."
        )


def keys(records: Path, name: str, distinct: bool = True) -> list[str]:
    """Every key that any record has, in the order of first use."""
    with database.connect() as connection:
        layouts = connection.sql(
            f"SELECT json_keys(record) AS keys FROM {database.parquet(records)} "
            f"GROUP BY keys ORDER BY min({LINE})"
        ).fetchall()
    found = [
        key for key in dict.fromkeys(k for (ks,) in layouts for k in ks) if key not in ("", LINE)
    ]
    if not found:
        raise InputError(f"{name} is empty. It needs one JSON object per row.")
    check_names(name, [key.lower() if distinct else key for key in found])
    return found


def flatten(records: Path, names: Sequence[str], target: Path) -> None:
    """One text column for each key."""
    pointers = ("/" + key.replace("~", "~0").replace("/", "~1") for key in names)
    cells = f"json_extract_string(record, [{', '.join(map(database.literal, pointers))}])"
    source = f"(SELECT {LINE}, {cells} AS cells FROM {database.parquet(records)})"
    columns = (f"cells[{n}] AS {database.identifier(key)}" for n, key in enumerate(names, 1))
    with database.connect() as connection:
        database.write_parquet(
            connection, f"SELECT {LINE}, {', '.join(columns)} FROM {source}", target
        )


def _records(text: Text, name: str) -> Iterator[tuple[int, str]]:
    with text.path.open(encoding="utf-8-sig") as file:
        filled = ((n, line.strip()) for n, line in enumerate(file, 1) if not line.isspace())
        for count, (line, record) in enumerate(filled):
            _check_depth(record, name, line)
            if count == 0 and (record == "{" or record.startswith("[")):
                yield from _document(text, name)
                return
            yield line, record


def _document(text: Text, name: str) -> Iterator[tuple[int, str]]:
    """An array of objects, or objects that are spread over lines."""
    if text.path.stat().st_size > MAX_LINE:
        raise InputError(f"{name} is too large for one JSON document. Write one object per line.")
    content = text.path.read_text(encoding="utf-8-sig")
    _check_depth(content, name, 1)
    between, decoder, line, start, end = re.compile(r"[\s,\[\]]*"), json.JSONDecoder(), 1, 0, 0
    if content.lstrip().startswith("[") and not content.rstrip().endswith("]"):
        raise InputError(f"{name} stops before its array is closed. Copy the file again.")
    while (following := between.match(content, end).end()) < len(content):  # type: ignore[union-attr]
        line, start = line + content.count("\n", start, following), following
        try:
            end = decoder.raw_decode(content, start)[1]
        except ValueError:
            end = len(content)  # reported with the other broken records
        yield line, content[start:end]


def _check_depth(record: str, name: str, line: int) -> None:
    if record.count("{") + record.count("[") <= MAX_DEPTH:
        return
    signs = np.frombuffer(_STRING.sub("", record).encode(), np.uint8) | 0x20  # "[" becomes "{"
    steps = np.where(signs[(signs == ord("{")) | (signs == ord("}"))] == ord("{"), 1, -1)
    if steps.cumsum().max(initial=0) > MAX_DEPTH:
        raise InputError(
            f"{name}, line {line}: the JSON is nested deeper than the limit of {MAX_DEPTH}. "
            "Correct or remove the line."
        )
