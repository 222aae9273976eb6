"""Putting a table's rows together by request, with no more sorting than that takes.

Requests stand in the order of their ids, so the order of the input's rows decides nothing. Only a
table that is grouped already, and too large for memory, keeps its own order.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from ssldcm_pipeline.choices.labels import Roles, flags, names_choice
from ssldcm_pipeline.choices.table import Table
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.names import BOTH, POSITION
from ssldcm_pipeline.reading.options import Column, ReadOptions
from ssldcm_pipeline.reading.profile import Profile, settle
from ssldcm_pipeline.reading.rows import BATCH_ROWS, FrameRows, Rows, SomeRows, as_arrow, is_plain
from ssldcm_pipeline.reading.tables.file_rows import FileRows, ParquetRows
from ssldcm_pipeline.storage.machine import budget
from ssldcm_pipeline.storage.scratch import Scratch


def group_frame(
    rows: Rows, roles: Roles, memory: int | str | None = None, outside: bool = False
) -> Table:
    """For a table that fits in memory."""
    roles = _found(rows, roles)
    starts, heads = runs(rows.keys(roles.request, 0, len(rows)))
    sizes = np.diff(starts, append=len(rows))
    if is_plain(heads) and heads.dtype.kind in "iu" and heads.is_monotonic_increasing:
        return _table(rows, roles, pd.Index(heads.to_numpy()), sizes, None, memory, outside)
    codes, ids = pd.factorize(heads)
    ids = ids if isinstance(rows, FrameRows) or ids.dtype.kind == "i" else ids.astype(str)
    if (empty := codes < 0).any():
        raise InputError(
            f'{rows.source}: "{roles.request}" is empty in {sizes[empty].sum():,} rows (first: '
            f"{rows.locate(int(starts[empty.argmax()]))}). Give every row the id of its request."
        )
    if isinstance(rows, FrameRows) and ids.dtype.kind in "fO" and BOTH not in roles.request:
        text = ids if ids.dtype.kind == "O" else ids[np.abs(ids) >= 2**53].map("{:.3e}".format)
        profile = Profile(Column(roles.request, "id"), roles.request, ReadOptions())
        profile.add(as_arrow(pd.Series(text)), lambda k: f"request {k + 1}")
        settle([profile], rows.source, None)  # it refuses ids that a spreadsheet has rounded
    codes, order = np.argsort(by_id := _id_order(ids))[codes], None
    if (codes[1:] < codes[:-1]).any():  # only the runs are sorted, and their rows follow
        by_code = np.argsort(codes, kind="stable")
        lengths = sizes[by_code]
        order = np.repeat(starts[by_code] - np.cumsum(lengths) + lengths, lengths)
        order += np.arange(len(rows))
    sizes = np.bincount(codes, sizes, len(ids)).astype(np.int64)
    return _table(rows, roles, ids[by_id], sizes, order, memory, outside)


def group_files(
    rows: FileRows,
    roles: Roles,
    memory: int | str | None = None,
    outside: bool = False,
    indices: np.ndarray | None = None,
) -> Table:
    """The rows, or those at some `indices`: in memory if they fit the budget."""
    some = rows if indices is None else rows.at(indices)
    # pandas needs several times a table's plain size while it is read and grouped.
    if len(rows) * len(rows.columns) * 8 * 4 < budget(memory):
        table = group_frame(some, roles, memory, outside)
        rows.holds = not isinstance(table.rows, SomeRows) or table.rows.ascend  # else it does
        return table
    roles = _found(rows, roles)
    if found := _grouped_already(some, roles.request):
        return _table(some, roles, *found, None, memory, outside)
    return group_sorted(_sorted(rows, roles.request, indices, memory), roles, memory, outside)


def group_sorted(
    rows: Rows, roles: Roles, memory: int | str | None = None, outside: bool = False
) -> Table:
    """For a table that we have sorted by request. It is never held whole."""
    found = _grouped_already(rows, roles.request)
    assert found
    return _table(rows, roles, *found, None, memory, outside)


def _table(
    rows: Rows,
    roles: Roles,
    ids: pd.Index,
    sizes: np.ndarray,
    order: np.ndarray | None,
    memory: int | str | None,
    outside: bool,
) -> Table:
    """From each request's size, once the rows are in `order`."""
    if not isinstance(rows, FrameRows) and ids.dtype.kind == "i":  # a file's ids are text
        ids = pd.Index(pa.array(ids).cast(pa.large_string()), dtype=str)
    if roles.available and len(rows):
        offered = _flagged(rows, roles.available)
        _refuse_unavailable_choice(rows, roles, ~offered)
        kept = offered if order is None else offered[order]
        sizes = np.add.reduceat(kept, np.cumsum(sizes) - sizes, dtype=np.int64)
        ids, sizes = ids[sizes > 0], sizes[sizes > 0]
        order = np.flatnonzero(kept) if order is None else order[kept]
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    return Table(rows if order is None else rows.at(order), roles, ids, offsets, memory, outside)


def _found(rows: Rows, roles: Roles) -> Roles:
    return Roles(**{role: n and rows.find(n, as_text=True) for role, n in vars(roles).items()})


def runs(keys: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Where each run of equal ids starts, and its id."""
    if keys.dtype == "category":
        values = keys.cat.codes.to_numpy()
    else:
        values = keys.to_numpy() if is_plain(keys) else pd.factorize(keys)[0]
    starts = np.flatnonzero(np.r_[len(keys) > 0, values[1:] != values[:-1]])
    return starts, keys.take(starts)


def _grouped_already(rows: Rows, request: str) -> tuple[pd.Index, np.ndarray] | None:
    """The ids and their sizes, if each request's rows are together."""
    starts, ids, last = [np.zeros(0, int)], list[pd.Series](), None
    for start, stop in batches(rows):
        first_rows, heads = runs(rows.keys(request, start, stop))
        if not (heads := heads if is_plain(heads) else heads.astype(str)).is_unique:
            return None
        goes_on = int(heads.iloc[0] == last)
        starts.append(start + first_rows[goes_on:])
        ids.append(heads[goes_on:])
        last = heads.iloc[-1]
    found = pd.Index(pd.concat(ids) if ids else [])
    sizes = np.diff(np.concatenate(starts), append=len(rows))
    return (found, sizes) if found.is_unique else None


def batches(rows: Rows) -> Iterator[tuple[int, int]]:
    return ((n, min(n + BATCH_ROWS, len(rows))) for n in range(0, len(rows), BATCH_ROWS))


def _flagged(rows: Rows, column: str) -> np.ndarray:
    return np.concatenate([flags(rows, column, *batch) for batch in batches(rows)])


def _refuse_unavailable_choice(rows: Rows, roles: Roles, absent: np.ndarray) -> None:
    if any(names_choice(rows, roles, *batch) for batch in batches(rows)):
        return  # it is refused as naming no row
    if roles.choice and (bad := _flagged(rows, roles.choice) & absent).any():
        raise InputError(
            f'{rows.source}: {bad.sum():,} rows are marked in "{roles.choice}" but not in '
            f'"{roles.available}" (first: {rows.locate(int(bad.argmax()))}). '
            "A chosen alternative must be available: correct one of the two."
        )


def _id_order(ids: pd.Index) -> np.ndarray:
    """Text sorts by length first, so "10" follows "9" as 10 follows 9."""
    if ids.dtype.kind in "iufM":
        return ids.argsort()
    text = ids if ids.dtype == "str" else pd.Index(ids.astype(object).map(str), dtype=str)
    by_text = text.argsort()
    return by_text[np.argsort(text.str.len().to_numpy()[by_text], kind="stable")]


def _sorted(
    rows: FileRows, request: str, indices: np.ndarray | None, memory: int | str | None
) -> ParquetRows:
    # DuckDB loads only here: other fits start sooner without it.
    from ssldcm_pipeline.storage import database

    whole = is_plain(rows.keys(request, 0, 1))
    names = [name for name in rows.all_columns() if name != POSITION]

    def records() -> Iterator[pa.RecordBatch]:
        for start, stop in zip(rows.bounds, rows.bounds[1:], strict=False):
            cells = {
                name: rows.keys(name, start, stop).to_numpy()
                if whole and name == request
                else rows.arrow(name, start, stop)
                for name in names
            }
            table = pa.table(cells | {POSITION: (numbers := np.arange(start, stop))})
            kept = table if indices is None else table.filter(np.isin(numbers, indices))
            yield from kept.to_batches(2**16) or [pa.RecordBatch.from_pylist([], table.schema)]

    scratch, key = Scratch(), database.identifier(request)
    order = f"given.{key}" if whole else f"length({key}), {key}"
    with database.connect(budget(memory)) as connection:
        connection.register(
            "given", pa.RecordBatchReader.from_batches(next(records()).schema, records())
        )
        select = (
            f"SELECT * REPLACE ({key}::VARCHAR AS {key}) FROM given ORDER BY {order}, {POSITION}"
        )
        database.write_parquet(connection, select, target := scratch.path / "sorted.parquet")
    return ParquetRows(rows.source, rows.problems, target, len(rows), scratch)
