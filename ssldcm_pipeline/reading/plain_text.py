"""Splitting plain delimited text into cells with Arrow's reader, many times faster than Python's.

It only splits. Any file in which `raw_rows` might find other cells is left to that, and
tests/reading/test_one_way.py holds the two to the same result.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ssldcm_pipeline import parallel
from ssldcm_pipeline.reading import raw_rows
from ssldcm_pipeline.reading.names import LINE
from ssldcm_pipeline.reading.spellings import matching
from ssldcm_pipeline.reading.unpacking import Text
from ssldcm_pipeline.storage.machine import thread_count

SLAB_BYTES = 2**24
_CODED = pa.dictionary(pa.int32(), pa.string())


class NotPlain(Exception):
    """A line is not just one row of cells."""


def batches(
    text: Text, delimiter: str, header: raw_rows.Header, wanted: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    """As `raw_rows.batches`, for a file with no footer, and with just the `wanted` columns."""
    broken_header = {"\r", "\n"} & set("".join(header.cells))
    if broken_header or delimiter == " " or not (delimiter.isascii() and wanted):
        raise NotPlain
    slabs, line = _slabs(text, header.line), header.line + 1
    while tasks := [(slab, delimiter, header, wanted) for slab in islice(slabs, thread_count())]:
        for batch in parallel.run_here(_split, tasks):
            yield batch.add_column(0, LINE, pa.array(np.arange(line, line := line + len(batch))))


def _slabs(text: Text, skipped: int) -> Iterator[bytes]:
    """Whole lines. A lone carriage return is a line break that this would not count."""
    with text.path.open("rb") as file:
        if any(b"\r" in line.removesuffix(b"\r\n") for line in islice(file, skipped)):
            raise NotPlain
        while slab := file.read(SLAB_BYTES):
            yield slab + file.readline()


def _split(
    slab: bytes, delimiter: str, header: raw_rows.Header, wanted: Sequence[str]
) -> pa.RecordBatch:
    signs = np.frombuffer(slab, np.uint8)
    lines = np.count_nonzero(signs == ord("\n")) + (not slab.endswith(b"\n"))
    if b"\r" in slab and slab.count(b"\r") != slab.count(b"\r\n"):
        raise NotPlain
    # Python skips spaces before a quote, and the last line must not leave one open.
    if b'"' in slab and (b' "' in slab or slab[slab.rfind(b"\n", 0, -1) + 1 :].count(b'"') % 2):
        raise NotPlain
    try:
        table = csv.read_csv(
            pa.py_buffer(slab),
            csv.ReadOptions(column_names=header.names, block_size=len(slab) + 1, use_threads=False),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(wanted, _CODED), include_columns=wanted
            ),
        )
    except pa.ArrowInvalid:
        raise NotPlain from None
    [batch] = table.combine_chunks().to_batches()
    if len(batch) != lines or _has_odd_row(batch, header):
        raise NotPlain
    return batch


def _has_odd_row(batch: pa.RecordBatch, header: raw_rows.Header) -> bool:
    """Whether a row may be blank or the header again, or has a cell that is too long."""
    odd = np.ones(len(batch), bool)
    for name, column in zip(batch.column_names, batch.columns, strict=True):
        cells = column.dictionary
        if pc.max(pc.binary_length(cells)).as_py() > raw_rows.MAX_CELL:
            return True
        if odd.any():
            heading = header.cells[header.names.index(name)].strip()
            empty = matching(cells, rf"^[\s\pZ\pC]*(\Q{heading}\E)?[\s\pZ\pC]*$")
            odd &= empty[column.indices.to_numpy()]
    return bool(odd.any())
