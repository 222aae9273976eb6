"""Rows of cells from delimited text or a worksheet: finding the header and squaring the rest."""

import csv
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, time
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from ssldcm_pipeline.errors import InputError, nearest
from ssldcm_pipeline.reading.names import LINE, header_key
from ssldcm_pipeline.reading.unpacking import Text, check_expansion

MAX_COLUMNS = 5_000
HEAD = 60
"""The header is sought in this many lines."""
MAX_CELL = csv.field_size_limit()
BATCH_CELLS = 1_000_000
_TOTAL = re.compile(
    r"((grand|overall) ?)?(totals?|sum|summe|gesamt|average|mean)( ?\(.*\))?:?", re.I
)
Row = tuple[int, list[str]]
"""A line's number, and its cells."""


@dataclass(frozen=True)
class Header:
    line: int
    cells: list[str]

    @property
    def names(self) -> list[str]:
        return [cell.strip() or f"column {n}" for n, cell in enumerate(self.cells, 1)]


def text_rows(text: Text, name: str, delimiter: str, strict: bool = True) -> Iterator[Row]:
    with text.path.open(encoding="utf-8-sig", newline="") as file:
        reader, line = csv.reader(file, delimiter=delimiter, skipinitialspace=True), 1
        try:
            for cells in reader:
                if strict and reader.line_num > line and _swallows_rows(cells, delimiter):
                    raise csv.Error
                yield line, cells
                line = reader.line_num + 1
        except csv.Error:
            if strict:
                raise InputError(
                    f"{name}, line {line}: a quote is never closed, or a cell is over the limit of "
                    f"{MAX_CELL:,} characters. Correct that line."
                ) from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """A stray quote takes the following rows into one cell, delimiters and all."""
    lines = (line for cell in cells for line in cell.splitlines()[1:])
    return any(line.count(delimiter) >= max(len(cells) - 1, 3) for line in lines)


def find_delimiter(text: Text, name: str, wanted: Sequence[str]) -> str:
    with text.path.open(encoding="utf-8-sig") as file:
        if declared := re.fullmatch(r'"?sep=(.)"?\n', file.readline(20), re.IGNORECASE):
            return declared[1]

    def fit(delimiter: str) -> tuple[int, int, int]:
        rows = list(islice(text_rows(text, name, delimiter, strict=False), HEAD))
        header = _likeliest_header(rows, wanted)
        width = len(header.cells)
        alike = sum(len(cells) == width for _, cells in rows) if width > 1 else 0
        return _matches(header.cells, wanted), alike, width

    best = max(",;\t|", key=fit)
    return best if fit(best)[2] > 1 else max((best, " "), key=fit)


def sheet_rows(path: Path, name: str, sheet: str | None, wanted: Sequence[str]) -> Iterator[Row]:
    import openpyxl

    def rows(worksheet: Any) -> Iterator[Row]:
        worksheet.reset_dimensions()
        for line, cells in enumerate(worksheet.values, 1):
            yield line, [_cell_text(cell) for cell in cells]

    try:
        with path.open("rb") as file:
            unpacked = sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())
            check_expansion(name, path.stat().st_size, unpacked)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            heads = {s.title: list(islice(rows(s), HEAD)) for s in book.worksheets}
            title = sheet if sheet and sheet in heads else _data_sheet(name, heads, sheet, wanted)
            _check_formulas(path, name, title, rows(book[title]))
            yield from rows(book[title])
    except (zipfile.BadZipFile, KeyError, SyntaxError, EOFError, OSError):
        raise InputError(
            f"{name} is not a whole xlsx workbook. If it is an archive, unpack it; otherwise save "
            "it again."
        ) from None


def _check_formulas(path: Path, name: str, title: str, rows: Iterator[Row]) -> None:
    """A program that writes formulas without calculating them leaves cells that read as empty."""
    import openpyxl

    unsaved = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')
    with zipfile.ZipFile(path) as archive, path.open("rb") as file:
        sheets = (archive.read(part) for part in archive.namelist() if "worksheets/" in part)
        if not any(map(unsaved.search, sheets)):
            return
        written = openpyxl.load_workbook(file, read_only=True)[title].values
        for (line, cells), formulas in zip(rows, written, strict=False):
            if any(
                not cell and str(formula).startswith("=")
                for cell, formula in zip(cells, formulas, strict=False)
            ):
                raise InputError(
                    f"{name}, line {line}: the formulas have no saved values, so they would read "
                    "as empty. Open the workbook in a spreadsheet and save it, or export values."
                )


def _data_sheet(
    name: str, heads: dict[str, list[Row]], asked: str | None, wanted: Sequence[str]
) -> str:
    if asked is not None:
        raise InputError(f'{name} has no sheet "{asked}". {nearest(asked, heads)}')
    headers = {title: _likeliest_header(rows, wanted).cells for title, rows in heads.items()}
    fit = {title: (_matches(cells, wanted), len(cells) > 1) for title, cells in headers.items()}
    best = [title for title in fit if fit[title] == max(fit.values())]
    if len(best) > 1 and fit[best[0]][1]:
        raise InputError(f"{name} has data on the sheets {', '.join(best)}. Set sheet to one.")
    return best[0]


def _cell_text(cell: object) -> str:
    if isinstance(cell, date | time):
        return cell.isoformat().removesuffix("T00:00:00")
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    return "" if cell is None else str(cell)


def _matches(cells: Iterable[str], wanted: Sequence[str]) -> int:
    names = (cell for cell in cells if not cell[:1].isdigit() or cell in wanted)
    return len(set(map(header_key, wanted)) & set(map(header_key, names)))


def _likeliest_header(rows: Sequence[Row], wanted: Sequence[str]) -> Header:
    """The row with the most of the wanted names, or else the first that is about full."""
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows]
    typical = sorted(filled)[len(filled) * 3 // 4] if filled else 0
    scores = [
        (_matches(cells, wanted), count > 0.7 * typical)
        for (_, cells), count in zip(rows, filled, strict=True)
    ]
    return Header(*rows[scores.index(max(scores))]) if rows else Header(1, [])


def find_header(rows: Iterator[Row], name: str, wanted: Sequence[str], line: int | None) -> Header:
    head = list(islice(rows, max(HEAD, line or 0)))
    header = _likeliest_header([row for row in head if line in (None, row[0])], wanted)
    if not any(cell.strip() for cell in header.cells):
        raise InputError(f"{name} is empty. It needs a header line and rows under it.")
    below = [cells for number, cells in head if number > header.line and cells]
    if (
        {len(cells) for cells in below} == {len(header.cells) + 1}
        and any(cells[-1].strip() for cells in below)
        and len({cells[0] for cells in below}) == len(below) > 1
    ):  # R writes its row names under no heading
        return Header(header.line, ["", *header.cells])
    return header


def is_footer(cells: Sequence[str], width: int) -> bool:
    """A row of totals, or a line of prose under the table."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    if not filled:
        return False
    prose = re.match(r"[(#*©]|-{3}|[^\W\d]\D*[ :]", filled[0]) and cells[0].strip() and width > 2
    brief = len(filled) == 1 or (":" in filled[0] and len(filled) <= width // 2)
    return bool((prose and brief) or _TOTAL.fullmatch(filled[0]))


def without_footer(
    rows: Iterator[Row], name: str, header: Header, notes: list[str]
) -> Iterator[Row]:
    """Rows that look like a footer are held back, and left out if nothing else follows them."""
    held, ordinary = list[Row](), set[str]()
    for line, cells in rows:
        if line <= header.line or not (first := next((c.strip() for c in cells if c.strip()), "")):
            continue
        if not first[0].isdigit() and first not in ordinary and is_footer(cells, len(header.cells)):
            held.append((line, cells))
            continue
        # A brand can be called Total.
        ordinary |= {next(c.strip() for c in row if c.strip()) for _, row in held}
        yield from held
        yield line, cells
        held = []
    if held:
        shown = " ".join(" ".join(held[0][1]).split())[:40]
        notes.append(
            f"{name}: {len(held)} rows of totals or notes at the end were left out (first: "
            f'"{shown}", line {held[0][0]}).'
        )


def tail(text: Text) -> list[str]:
    with text.path.open("rb") as file:
        file.seek(max(text.path.stat().st_size - 2**17, 0))
        return file.read().decode(errors="ignore").splitlines()


def ends_in_footer(text: Text, delimiter: str, header: Header) -> bool:
    last = [line for line in tail(text) if line.strip(f" {delimiter}")][-1:]
    return is_footer(next(csv.reader(last, delimiter=delimiter), []), len(header.cells))


def check_names(name: str, names: Sequence[str]) -> None:
    if len(names) > MAX_COLUMNS:
        raise InputError(
            f"{name} has {len(names):,} columns, and the limit is {MAX_COLUMNS:,}. Keep those "
            "that the model needs."
        )
    if len(set(names)) < len(names):
        twice = next(column for column in names if names.count(column) > 1)
        raise InputError(f'{name} has two columns named "{twice}". Rename or remove one.')


def batches(
    rows: Iterator[Row], name: str, header: Header, notes: list[str], ragged: bool = False
) -> Iterator[pa.RecordBatch]:
    """The rows under the header as text columns. Only a worksheet is expected to be `ragged`."""
    width, batch = len(header.cells), []
    short, ends_empty, repeated = [], False, 0
    for line, cells in without_footer(rows, name, header, notes):
        if cells == header.cells:
            repeated += 1
            continue
        if len(cells) > width and "".join(cells[width:]).strip():
            raise InputError(
                f"{name}, line {line}: there are {len(cells)} cells under a header of {width}. "
                "Put quotes around a cell that holds the delimiter, or set delimiter."
            )
        if len(cells) < width:
            short.append((line, len(cells)))
        ends_empty = ends_empty or (len(cells) == width and not cells[-1])
        batch.append((line, *cells[:width], *[""] * (width - len(cells))))
        if len(batch) * width >= BATCH_CELLS:
            yield _table(batch, header)
            batch = []
    needed = max(n for n, cell in enumerate(header.cells, 1) if cell.strip())
    short = [] if ragged else [row for row in short if row[1] < needed]
    # Some programs leave out empty cells at the end of a row, but then they do so every time.
    if len(short) == 1 or (short and ends_empty):
        raise InputError(
            f"{name}, line {short[0][0]}: there are {short[0][1]} cells under a header of {width}, "
            "so the row may be cut short. Complete or remove it, or copy the file again."
        )
    if short:
        notes.append(
            f"{name}: {len(short):,} rows end early (first: line {short[0][0]}). Their last cells "
            "were read as empty."
        )
    if repeated:
        notes.append(f"{name}: {repeated:,} repeats of the header line were skipped.")
    yield _table(batch, header)


def _table(batch: list[tuple[object, ...]], header: Header) -> pa.RecordBatch:
    lines, *columns = zip(*batch, strict=True) if batch else [()] * (len(header.cells) + 1)
    arrays = [pa.array(lines, pa.int64()), *(pa.array(cells, pa.string()) for cells in columns)]
    return pa.record_batch(arrays, names=[LINE, *header.names])


def check_last_line(
    text: Text, name: str, delimiter: str, header: Header, notes: list[str]
) -> None:
    """A file cut inside its last cell still parses. What gives it away is how short the cell is."""
    if text.ends_whole or text.lines <= header.line:
        return
    lines = tail(text)
    *earlier, last = (len(line.rpartition(delimiter)[2]) for line in lines[1:] or lines)
    if lines[-1].count('"') % 2 or (len(earlier) >= 20 and last < min(earlier)):
        raise InputError(
            f"{name}, line {text.lines}: the file stops in the middle of a cell. Copy it again, "
            "or end it with a line break if it is whole."
        )
    notes.append(f"{name} has no line break at its end. Check that line {text.lines} is whole.")
