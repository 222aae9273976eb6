"""The one reader of users' tables: any supported file in, typed Parquet with line numbers out."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ssldcm_pipeline import parallel
from ssldcm_pipeline.errors import require
from ssldcm_pipeline.reading import json_lines, labelled, plain_text, programs, raw_rows, unpacking
from ssldcm_pipeline.reading.names import (
    LINE,
    find_column,
    header_key,
    number_column,
    require_column,
)
from ssldcm_pipeline.reading.options import Column, Converted, ReadOptions
from ssldcm_pipeline.reading.profile import TYPES, Profile, settle
from ssldcm_pipeline.reading.sources import partition_of
from ssldcm_pipeline.storage.scratch import ROW_GROUP, Scratch

NO_ROWS = "{} has a header and no rows. Export it again with its rows."
Batches = Callable[[], Iterator[pa.RecordBatch]]
"""A file's raw cells with their `_line`, as often as they are asked for."""


@dataclass
class Opened:
    """A file whose form is known. Its cells are untyped, unless it is Parquet."""

    name: str
    options: ReadOptions
    scratch: Path
    notes: list[str] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    cells: Path | None = None
    """Parquet with the cells, if they are in that form already."""
    labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    factors: Mapping[str, Sequence[str]] = field(default_factory=dict)
    records: Path | None = None
    """For JSON: Parquet with each line's object."""
    rows: Callable[[], Iterator[raw_rows.Row]] | None = None
    header: raw_rows.Header = field(default_factory=lambda: raw_rows.Header(0, []))
    text: unpacking.Text | None = None
    delimiter: str | None = None
    constants: dict[str, str] = field(default_factory=dict)
    """Columns that its folders' names give, as in cabin=economy."""


@contextmanager
def opening(
    path: Path, wanted: Sequence[str] = (), options: ReadOptions | None = None, name: str = ""
) -> Iterator[Opened]:
    """Tell the format by content. `wanted` names help to find the header, delimiter and sheet."""
    name, options = name or path.name, options or ReadOptions()
    with Scratch() as folder:
        file = Opened(name, options, folder)
        plain = unpacking.decompressed(path, name, file.scratch)
        head = unpacking.first_bytes(plain)
        if typed := programs.as_parquet(plain, name, head, file.scratch):
            file.cells, file.labels, file.factors = typed.path, typed.labels, typed.factors
            file.notes += typed.notes
            with unpacking.as_damage(name, pa.ArrowInvalid, OSError):
                file.names = pq.read_schema(file.cells).names
        elif head.startswith(b"PK\x03\x04"):
            file.rows = lambda: raw_rows.sheet_rows(plain, name, options.sheet, wanted)
        else:
            text = unpacking.as_utf8(plain, name, options.encoding, file.scratch, file.notes)
            if json_lines.is_json(text):
                file.records = file.scratch / "records.parquet"
                json_lines.write_records(text, name, file.records)
            else:
                delimiter = options.delimiter or raw_rows.find_delimiter(text, name, wanted)
                file.text, file.delimiter = text, delimiter
                file.rows = lambda: raw_rows.text_rows(text, name, delimiter)
        if file.rows:
            file.header = raw_rows.find_header(file.rows(), name, wanted, options.header_line)
            file.names = file.header.names
            if file.header.line > 1:
                file.notes.append(f"{name}: the header was found on line {file.header.line}.")
        elif file.records:
            file.names = json_lines.keys(file.records, name)
        file.constants = {
            k: v for k, v in partition_of(path).items() if not find_column(k, file.names)
        }
        file.names = [*file.names, *file.constants]
        if file.text or not file.rows:
            file.notes += options.unused(name, "sheet")
        raw_rows.check_names(name, file.names)
        yield file


def convert(
    path: Path,
    target: Path,
    columns: Sequence[Column] = (),
    *,
    others: bool = False,
    options: ReadOptions | None = None,
    name: str = "",
) -> Converted:
    """Write `columns`, and any `others`, under the names asked for and in the file's order."""
    with opening(path, [column.name for column in columns], options, name) as file:
        return convert_opened(file, target, columns, others)


def convert_opened(
    file: Opened, target: Path, columns: Sequence[Column], others: bool = False
) -> Converted:
    """As `convert`. One pass profiles every cell, and the next writes what that has settled."""
    profiles = profiles_of(file, columns, others)
    batches, rows = _cells(file, list(dict.fromkeys(p.source for p in profiles))), 0
    for batch in batches():
        rows, lines = rows + len(batch), batch[LINE]
        tasks = [(p, batch[p.source], lambda row, at=lines: f"line {at[row]}") for p in profiles]
        parallel.run_here(lambda p, *given: p.add(*given), tasks, len(batch))
    require(rows, NO_ROWS.format(file.name))
    notes, problems = settle(profiles, file.name, file.delimiter)
    written = {p.column.name: (p, p.kind) for p in profiles}
    beside = set(map(number_column, written))
    kinds = {name: kind for name, (_, kind) in written.items() if name not in beside}
    written |= {
        number_column(p.column.name): (p, "number") for p in profiles if p.needs_numbers_beside
    }
    absent = {c.name: TYPES.get(c.kind, pa.float64()) for c in columns if c.name not in kinds}
    types = {name: TYPES[kind] for name, (_, kind) in written.items()} | {LINE: pa.int64()} | absent
    texts = [name for name, kind in types.items() if kind == pa.string()]
    with pq.ParquetWriter(
        target,
        schema := pa.schema(types),
        compression="none",
        use_dictionary=texts,
        write_statistics=False,
    ) as writer:
        for batch in batches():
            cells = [(profile, batch[profile.source], kind) for profile, kind in written.values()]
            arrays = [*parallel.run_here(lambda p, *given: p.convert(*given), cells, len(batch))]
            arrays += [batch[LINE]]
            arrays += [pa.nulls(len(batch), kind) for kind in absent.values()]
            writer.write_table(pa.table(arrays, schema=schema), ROW_GROUP)
    signs = [sign for p in profiles if p.kind == "number" for sign in p.currencies]
    return Converted(rows, kinds, file.notes + notes, problems, currency=min(signs, default=None))


def profiles_of(file: Opened, columns: Sequence[Column], others: bool) -> list[Profile]:
    return [p for pair in _match(file, columns, others) for p in _profiles(file, *pair)]


def _profiles(file: Opened, column: Column, source: str) -> list[Profile]:
    profile = Profile(column, source, file.options)
    if source in file.labels:
        found = labelled.with_labels(profile, file.labels[source], notes := list[str]())
        file.notes += [f"{file.name}: {note}" for note in notes]
        return found
    if source in file.factors:
        return labelled.with_levels(profile, file.factors[source])
    return [profile]


def _match(file: Opened, columns: Sequence[Column], others: bool) -> list[tuple[Column, str]]:
    matched: dict[str, tuple[Column, str]] = {}
    for column in columns:
        if column.required or find_column(column.source or column.name, file.names):
            source = require_column(column.source or column.name, file.names, file.name)
            alike = [n for n in file.names if header_key(n) == header_key(source)]
            if len(alike) > 1 and source != (column.source or column.name):
                raw_rows.check_names(file.name, [column.name] * 2)
            matched.setdefault(column.name, (column, source))
    taken = {source for _, source in matched.values()} | {LINE}
    rest = [(Column(name), name) for name in file.names if others and name not in taken]
    index = {name: number for number, name in enumerate(file.names)}
    return sorted([*matched.values(), *rest], key=lambda pair: index[pair[1]])


def _cells(file: Opened, wanted: list[str]) -> Batches:
    wanted = [name for name in wanted if name not in file.constants]
    spilled = file.scratch / "cells"
    if file.records:
        json_lines.flatten(file.records, wanted, spilled)
    elif file.rows and not _split_plainly(file, wanted, spilled):
        rows = raw_rows.batches(file.rows(), file.name, file.header, file.notes, not file.text)
        _spill((batch.select([LINE, *wanted]) for batch in rows), spilled)

    def batches() -> Iterator[pa.RecordBatch]:
        for batch in _spilled(spilled) if file.rows else _stored(file, spilled, wanted):
            for key, value in file.constants.items():
                batch = batch.append_column(key, pa.repeat(value, len(batch)))
            yield batch

    return batches


def _split_plainly(file: Opened, wanted: list[str], target: Path) -> bool:
    text, delimiter = file.text, file.delimiter
    if not (text and delimiter) or raw_rows.ends_in_footer(text, delimiter, file.header):
        return False
    raw_rows.check_last_line(text, file.name, delimiter, file.header, file.notes)
    try:
        _spill(plain_text.batches(text, delimiter, file.header, wanted), target)
    except plain_text.NotPlain:
        return False
    return True


def _spill(batches: Iterable[pa.RecordBatch], target: Path) -> None:
    """Text is split only once."""
    with pa.OSFile(str(target), "wb") as sink:
        for batch in filter(len, batches):
            with pa.ipc.new_stream(sink, batch.schema) as writer:
                writer.write_batch(batch)


def _spilled(path: Path) -> Iterator[pa.RecordBatch]:
    with pa.OSFile(str(path)) as source:
        while source.tell() < source.size():
            yield from pa.ipc.open_stream(source)


def _stored(file: Opened, flattened: Path, wanted: list[str]) -> Iterator[pa.RecordBatch]:
    """In a Parquet file, a row's "line" is its number from 1."""
    size, line = max(4 * raw_rows.BATCH_CELLS // max(len(wanted), 16), 1), 1
    # Pre-buffering would keep all of the file in memory.
    with (
        unpacking.as_damage(file.name, pa.ArrowInvalid, OSError),
        pq.ParquetFile(file.cells or flattened, pre_buffer=False) as source,
    ):
        for batch in source.iter_batches(size, columns=wanted if file.cells else None):
            lines = pa.array(np.arange(line, line := line + len(batch)))
            yield batch.append_column(LINE, lines) if file.cells else batch
