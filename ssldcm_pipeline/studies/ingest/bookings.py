"""A study's files of bookings as one table."""

from collections.abc import Callable, Sequence
from itertools import filterfalse, pairwise
from pathlib import Path

import pandas as pd

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.names import FILE, LINE, find_column, is_ours
from ssldcm_pipeline.reading.rows import FrameRows
from ssldcm_pipeline.reading.sources import Source


def merge(
    sources: Sequence[Source], read: Callable[[Path], tuple[FrameRows, list[str]]]
) -> tuple[FrameRows, list[str]]:
    """Bookings have no ids, so a repeat shows only as a file that another one begins with."""
    by_size = sorted(sources, key=lambda source: source.path.stat().st_size)
    repeats = {
        a.name: b.name
        for a, b in pairwise(by_size)
        if b.path.read_bytes().startswith(a.path.read_bytes())
    }
    copies = {source.sha256: source.name for source in by_size}
    repeats |= {s.name: copies[s.sha256] for s in sources if copies[s.sha256] != s.name}
    notes = [
        f"{name} was left out, since {other} has the same bookings."
        for name, other in repeats.items()
    ]
    tables, problems = dict[str, pd.DataFrame](), dict[str, str]()
    for source in (source for source in sources if source.name not in repeats):
        rows, remarks = read(source.path)
        if len(sources) == 1:
            return rows, remarks
        first, known = next(iter(tables.items()), (source.name, rows.table))
        table = rows.table.rename(
            columns=lambda name, known=known: find_column(name, known) or name
        )
        for name in sorted(filterfalse(is_ours, set(table) ^ set(known))):
            raise InputError(
                f'Only one of {first} and {source.name} has "{name}". Give all the files of '
                "bookings the same columns."
            )
        tables[source.name], notes, problems = table, notes + remarks, problems | rows.problems
    table = pd.concat(
        [table.assign(**{FILE: name}) for name, table in tables.items()], ignore_index=True
    )
    mixed = [name for name, column in table.items() if column.dtype == object and name != LINE]
    return FrameRows("The bookings", problems, table.astype(dict.fromkeys(mixed, str))), notes
