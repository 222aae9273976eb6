"""Staging many small files in one go, since a file costs far more than its few rows do.

Files of one layout are joined, staged as one, and split again by line. That is trusted only if the
reader has nothing to remark and no request spans two files. Otherwise each is left to itself.
"""

import csv
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.raw_rows import is_footer
from ssldcm_pipeline.reading.sources import Source, partition_of
from ssldcm_pipeline.storage.database import connect, query, write_parquet
from ssldcm_pipeline.storage.memory import Scratch
from ssldcm_pipeline.studies.ingest.staging import Layout, facts, stage_file
from ssldcm_pipeline.studies.settings import Study

SMALL = 2**20
FEWEST = 6


class Staged(NamedTuple):
    rows: pa.Table
    requests: pa.Table
    info: dict[str, Any]

    def write(self, folder: Path) -> dict[str, Any]:
        for name, table in (("rows", self.rows), ("requests", self.requests)):
            pq.write_table(table, folder / f"{name}.parquet", write_statistics=False)
        return self.info


class _Part(NamedTuple):
    source: Source
    body: Any
    """The lines under the header, or a table."""
    lines: int


def is_small(source: Source) -> bool:
    suffix = source.path.suffix.lower()
    return suffix in (".csv", ".tsv", ".txt", ".parquet") and source.path.stat().st_size < SMALL


def stage_together(layout: Layout, study: Study, sources: Sequence[Source]) -> dict[str, Staged]:
    """Those of the files that allow it, by name."""
    alike: dict[tuple[Any, ...], list[_Part]] = defaultdict(list)
    for source in sources if len(sources) >= FEWEST and not study.wide else ():
        if found := _read(source):
            alike[found[0], *partition_of(source.path).items()].append(found[1])
    staged: dict[str, Staged] = {}
    for (header, *constants), parts in alike.items():
        groups = [parts]
        while groups:
            if len(group := groups.pop()) >= FEWEST:
                found_all = _stage(layout, study, header, constants, group)
                staged |= found_all
                groups += [] if found_all else [group[: len(group) // 2], group[len(group) // 2 :]]
    return staged


def _read(source: Source) -> tuple[Any, _Part] | None:
    """The header or schema, and the rest, if the file is plain enough to be joined to others."""
    try:
        content = source.path.read_bytes()
        if source.has_changed():
            return None
        if content.startswith(b"PAR1"):
            table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
            return (table.schema, _Part(source, table, len(table))) if len(table) else None
        header, _, body = content.decode().partition("\n")
        mark = max(",;\t|", key=header.count)
        [last] = csv.reader(body.splitlines()[-1:], delimiter=mark)
    except (OSError, ValueError, csv.Error, pa.ArrowException):
        return None
    whole = body.endswith("\n") and body.count('"') % 2 == 0 and any(last)
    if not whole or body.count("\r") != body.count("\r\n") or is_footer(last, len(last) + 2):
        return None
    return header, _Part(source, body, body.count("\n"))


def _stage(
    layout: Layout, study: Study, header: Any, constants: list[Any], parts: list[_Part]
) -> dict[str, Staged]:
    scratch, is_text = Scratch(), isinstance(header, str)
    folders = (f"{name}={quote(value, safe='')}" for name, value in reversed(constants))
    joined, target = scratch.path.joinpath(*folders, "joined"), scratch.path / "rows.parquet"
    joined.parent.mkdir(parents=True, exist_ok=True)
    if is_text:
        joined.write_bytes("".join([header, "\n", *(part.body for part in parts)]).encode())
    else:
        pq.write_table(pa.concat_tables([part.body for part in parts]), joined)
    try:
        converted, remarks = stage_file(layout, study, joined, "joined", target)
    except InputError:
        return {}
    before = np.cumsum([0, *(part.lines for part in parts)])
    doubts = converted.notes, remarks, converted.problems, converted.currency
    if any(doubts) or converted.rows != before[-1]:
        return {}
    rows = pq.ParquetFile(target).read().sort_by("_line")
    lines, names = rows["_line"].to_numpy(), pa.array([part.source.name for part in parts])
    file = np.searchsorted(before, lines - is_text) - 1
    for name, values in (("_line", lines - before[file]), ("_file", names.take(file))):
        rows = rows.set_column(rows.schema.get_field_index(name), name, [values])
    ids = rows.group_by(["_request", "_file"]).aggregate([])["_request"]
    with connect() as db:
        db.register("staged", rows)
        write_parquet(db, query("requests"), target)
    requests = pq.ParquetFile(target).read()
    if len(ids) > len(ids.unique()) or requests["repeats"].to_numpy().any():
        return {}
    cuts = np.searchsorted(file, np.arange(len(parts) + 1))
    return {
        part.source.name: Staged(
            rows[cuts[k] : cuts[k + 1]],
            requests.filter(pc.equal(requests["_file"], part.source.name)),
            facts(converted, []) | {"rows": part.lines},
        )
        for k, part in enumerate(parts)
    }
