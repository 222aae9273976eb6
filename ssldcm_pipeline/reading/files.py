"""The one reader of users' tables: any supported file in, typed Parquet with line numbers out."""

import re
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ssldcm_pipeline.errors import InputError, require
from ssldcm_pipeline.reading import json_lines, raw_rows, typed, unpacking
from ssldcm_pipeline.reading.names import LINE, find_column, header_key, require_column
from ssldcm_pipeline.reading.options import Column, Converted, ReadOptions
from ssldcm_pipeline.reading.profile import HARD_SPACE, POINT_ZERO, ROUNDED, TYPES, Profile, settle
from ssldcm_pipeline.reading.rows import FILE
from ssldcm_pipeline.reading.sources import partition_of
from ssldcm_pipeline.storage import database

SAMPLE_ROWS = 2_000
"""A longer text file is offered to DuckDB's reader if this many rows look plain."""
_BLANKS = r"[\pZ\t-\r\x1c-\x1f\x{85}]+"
"""What the careful path trims."""
_SQL_TYPES = {"number": "DOUBLE", "flag": "BOOLEAN", "time": "TIMESTAMP", "clock": "BOOLEAN"}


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
    with tempfile.TemporaryDirectory(prefix="ssldcm-") as folder:
        file = Opened(name, options, Path(folder))
        plain = unpacking.decompressed(path, name, file.scratch)
        head = unpacking.first_bytes(plain)
        require(
            head[257:262] != b"ustar", f"{name} is a tar archive. Unpack it, and pass the folder."
        )
        file.cells = typed.as_parquet(plain, name, head, file.scratch)
        if file.cells:
            with _whole_parquet(name):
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


def convert_all(
    files: Mapping[str, Path], target: Path, columns: Sequence[Column], options: ReadOptions
) -> Converted:
    """Several files as one table, with every column. Each row knows its file."""
    parts = {
        name: target.with_name(f"part-{n}.parquet") if len(files) > 1 else target
        for n, name in enumerate(files)
    }
    done = [
        convert(files[n], part, columns, others=True, options=options, name=n)
        for n, part in parts.items()
    ]
    if len(files) == 1:
        return done[0]
    with database.connect() as connection:
        source = database.parquet(*parts.values())
        names = f"[{', '.join(map(database.literal, parts))}][file_index::INTEGER + 1]"
        database.write_parquet(connection, f"SELECT *, {names} AS {FILE} FROM {source}", target)
    notes = [note for part in done for note in part.notes]
    if len(currencies := sorted({part.currency for part in done if part.currency})) > 1:
        notes.append(
            f"The files are priced in {' and '.join(currencies)}, and nothing was converted."
        )
    problems = {column: text for part in done for column, text in part.problems.items()}
    return Converted(sum(part.rows for part in done), done[0].kinds, notes, problems)


def convert_opened(
    file: Opened,
    target: Path,
    columns: Sequence[Column],
    others: bool = False,
    bare: bool = False,
) -> Converted:
    """As `convert`. Numbering lines keeps DuckDB's reader to one thread, so a caller that reads
    the result through `completed` does better to have it `bare` of lines and absent columns."""

    def surveys() -> list[Profile]:
        return [
            Profile(column, source, file.options)
            for column, source in _match(file, columns, others)
        ]

    present = {survey.column.name for survey in surveys()}
    absent = [column for column in columns if column.name not in present]
    if (
        file.text
        and file.delimiter
        and not raw_rows.ends_in_footer(file.text, file.delimiter, file.header)
    ):
        raw_rows.check_last_line(file.text, file.name, file.delimiter, file.header, file.notes)
        if done := _convert_clean(file, surveys(), [] if bare else absent, target, not bare):
            return done
    cells = _cells(file)
    found, rows = surveys(), 0
    for lines, batch in _batches(file, cells, found):
        rows += len(lines)
        for survey in found:
            survey.add(batch[survey.source], lines)
    if not rows:
        raise InputError(f"{file.name} has a header and no rows. Export it again with its rows.")
    notes, problems = settle(found, file.name, file.options, file.delimiter)
    types = {s.column.name: TYPES[s.kind] for s in found} | {LINE: pa.int64()}
    types |= {column.name: TYPES.get(column.kind, pa.float64()) for column in absent}
    texts = [name for name, kind in types.items() if kind == pa.string()]
    with pq.ParquetWriter(
        target, schema := pa.schema(types), use_dictionary=texts, write_statistics=False
    ) as writer:
        for lines, batch in _batches(file, cells, found):
            arrays = [*(survey.convert(batch[survey.source]) for survey in found), lines]
            arrays += [pa.nulls(len(lines), types[column.name]) for column in absent]
            writer.write_table(pa.table(arrays, schema=schema), database.ROW_GROUP)
    return Converted(
        rows,
        {s.column.name: s.kind for s in found},
        file.notes + notes,
        problems,
        currency=min(
            (sign for s in found if s.kind == "number" for sign in s.currencies), default=None
        ),
    )


def completed(file: Opened, converted: Path, columns: Sequence[Column]) -> str:
    """A query for a converted table with its `_line` and all `columns`, even if it is bare."""
    if LINE in (written := pq.read_schema(converted).names):
        return f"FROM {database.parquet(converted)}"
    added = [_empty(column) for column in columns if column.name not in written]
    added.append(f"file_row_number + {file.header.line + 1} AS {LINE}")
    return f"""SELECT * EXCLUDE (file_row_number), {", ".join(added)}
        FROM read_parquet({database.path_literal(converted)}, file_row_number = true)"""


def _empty(column: Column) -> str:
    kind = _SQL_TYPES.get(column.kind, "DOUBLE" if column.kind == "auto" else "VARCHAR")
    return f"NULL::{kind} AS {database.identifier(column.name)}"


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
    place = {name: number for number, name in enumerate(file.names)}
    return sorted([*matched.values(), *rest], key=lambda pair: place[pair[1]])


def _cells(file: Opened) -> Path:
    target = file.scratch / "cells.parquet"
    if file.records:
        json_lines.flatten(file.records, [n for n in file.names if n not in file.constants], target)
    elif file.rows:
        schema = pa.schema(
            [(LINE, pa.int64()), *((name, pa.string()) for name in file.header.names)]
        )
        with pq.ParquetWriter(target, schema) as writer:
            for batch in raw_rows.batches(
                file.rows(), file.name, file.header, file.notes, not file.text
            ):
                writer.write_table(batch)
    return file.cells or target


@contextmanager
def _whole_parquet(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowInvalid, OSError) as error:
        raise InputError(f"{name} is cut short or damaged ({error}). Copy it again.") from None


def _batches(
    file: Opened, cells: Path, surveys: Sequence[Profile]
) -> Iterator[tuple[np.ndarray, pa.RecordBatch]]:
    """In a Parquet file, a row's "line" is its number from 1."""
    wanted, done = (
        list(
            dict.fromkeys(
                survey.source for survey in surveys if survey.source not in file.constants
            )
        ),
        0,
    )
    size = max(4 * raw_rows.BATCH_CELLS // max(len(wanted), 16), 1)
    # Pre-buffering would keep all of the file in memory.
    with _whole_parquet(file.name), pq.ParquetFile(cells, pre_buffer=False) as source:
        for batch in source.iter_batches(size, columns=wanted if file.cells else [LINE, *wanted]):
            for key, value in file.constants.items():
                batch = batch.append_column(key, pa.repeat(value, len(batch)))
            yield done + 1 + np.arange(len(batch)) if file.cells else batch[LINE].to_numpy(), batch
            done += len(batch)


def _convert_clean(
    file: Opened, surveys: list[Profile], absent: Sequence[Column], target: Path, numbered: bool
) -> Converted | None:
    """The fast path: one typed pass of DuckDB. On any doubt, None leaves it to the careful one."""
    assert file.text and file.rows and file.delimiter
    expected = file.text.lines - file.header.line
    if expected <= SAMPLE_ROWS or file.options.decimal == "," or file.options.missing is not None:
        return None
    if file.constants or file.delimiter == " ":
        return None
    try:
        head = islice(file.rows(), file.header.line + SAMPLE_ROWS)
        for batch in raw_rows.batches(head, file.name, file.header, []):
            for survey in surveys:
                survey.add(batch[survey.source].combine_chunks(), batch[LINE].to_numpy())
        notes, problems = settle(surveys, file.name, file.options, file.delimiter)
    except InputError:
        return None
    styles = {survey.evident_style for survey in surveys if survey.kind == "number"} - {None}
    if (
        notes
        or problems
        or any(s.currencies for s in surveys)
        or "," in styles
        or (file.delimiter == ";" and not styles)
    ):
        return None

    types, selected, doubts, filled = ["VARCHAR"] * len(file.names), [], ["false"], []
    clocked = {survey.source for survey in surveys if survey.kind == "clock"}
    for survey in surveys:
        place, name = file.names.index(survey.source), database.identifier(survey.column.name)
        spaced = f"regexp_replace(c{place}, '{HARD_SPACE}', ' ', 'g')"
        cell = f"nullif(regexp_replace({spaced}, '^{_BLANKS}|{_BLANKS}$', '', 'g'), '')"
        tidy = f"c{place} >= '!' AND strlen(c{place}) = length(c{place}) AND c{place}[-1] >= '!'"
        cell = f"if({tidy}, c{place}, {cell})"  # most are
        if survey.kind == "id":
            whole = rf"regexp_replace({cell}, '{POINT_ZERO}', '\1')"
            cell = f"if(contains(c{place}, '.'), {whole}, {cell})"
        elif survey.kind == "clock":
            cell = f"contains(c{place}, ':')"
        elif survey.kind == "time" and re.search(r'^"[0-9]{8}"', survey.first.get("filled", "")):
            compact = f"regexp_full_match(c{place}, '(19|20)[0-9]{{6}}')"
            cell = f"if({compact}, strptime(c{place}, '%Y%m%d'), c{place}::TIMESTAMP)"
        elif survey.kind in _SQL_TYPES and survey.source in clocked:
            cell = f"c{place}::{_SQL_TYPES[survey.kind]}"
        elif survey.kind in _SQL_TYPES:
            cell, types[place] = f"c{place}", _SQL_TYPES[survey.kind]
        selected.append(f"{cell} AS {name}")
        filled.append(f"{name} IS NULL")
        doubts += [] if survey.column.nullable else filled[-1:]
        suspect = f"contains({name}, '+') OR ends_with({name}, '0')"  # far quicker than a pattern
        doubts += {
            "id": [f"if({suspect}, regexp_matches({name}, '{ROUNDED}'), false)"],
            "number": [f"NOT isfinite({name})"],
            "time": [  # to DuckDB, 03/04/26 is in the year 3, and "epoch" is a date
                f"{name} NOT BETWEEN '1000-01-01' AND '9999-01-01' OR {name} = '1970-01-01'"
            ],
        }.get(survey.kind, [])
    if all(survey.column.nullable for survey in surveys):
        doubts.append(f"({' AND '.join(filled)})")
    selected += [f"row_number() OVER () + {file.header.line} AS {LINE}"] * numbered
    selected += map(_empty, absent)
    layout = ", ".join(f"c{place}: '{kind}'" for place, kind in enumerate(types))
    source = f"""read_csv(
        {database.path_literal(file.text.path)}, auto_detect = false, columns = {{{layout}}},
        skip = {file.header.line}, header = false, delim = {database.literal(file.delimiter)},
        quote = '"', escape = '"', compression = 'none', hive_partitioning = false,
        buffer_size = {2**23})"""
    if len({survey.column.name.lower() for survey in surveys}) < len(surveys):
        return None  # DuckDB's names ignore case
    with database.connect() as connection:
        try:
            database.write_parquet(
                connection, f"SELECT {', '.join(selected)} FROM {source}", target
            )
        except (duckdb.ConversionException, duckdb.InvalidInputException):
            return None
        [(rows, doubtful)] = connection.sql(
            f"SELECT count(*), bool_or({' OR '.join(doubts)}) FROM {database.parquet(target)}"
        ).fetchall()
    # With as many rows as lines, none was blank or spanned two, and the line numbers are right.
    if rows != expected or doubtful:
        return None
    return Converted(rows, {s.column.name: s.kind for s in surveys}, file.notes, fast=True)
