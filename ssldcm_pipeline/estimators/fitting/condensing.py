"""Searches that a fit cannot tell apart, as one request with their weights and their choices.

Likelihoods and cells are sums over requests, so nothing changes but the work. Requests are compared
by a 64-bit hash of their rows, in any order.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData, whole
from ssldcm_pipeline.choices.levels import combined
from ssldcm_pipeline.choices.spread.keyed import mixed, text_keys
from ssldcm_pipeline.choices.table import Table
from ssldcm_pipeline.reading.names import find_column
from ssldcm_pipeline.reading.rows import Rows, SomeRows

LEAST_ROWS = 50_000
"""Fewer are fitted about as soon as they are compared."""
GLANCE = 2**14


class Alike(NamedTuple):
    """What two offers must agree on."""

    columns: frozenset[str] = frozenset()
    by_day: frozenset[str] = frozenset()
    """Times of which only the date counts, unless they are among the `columns` too."""

    def and_in(self, columns: Iterable[str], by_day: Iterable[str] = ()) -> "Alike":
        days = frozenset(by_day)
        return Alike(self.columns | (frozenset(columns) - days), self.by_day | days)


class _Hashes(NamedTuple):
    """By request."""

    offers: np.ndarray
    labels: np.ndarray


def condensed(data: ChoiceData, alike: Alike) -> ChoiceData:
    """`data` itself, unless that at least halves its requests."""
    table = data.table
    if data.n_rows < LEAST_ROWS or table.share is not None:
        return data
    columns = _columns(table.rows, alike)
    [found] = table.keep("hashes", columns, lambda: [_hashes(table, columns)], most=2)
    if found is None:
        return data
    weight, depth = np.bincount(data.requests, data.weight, len(table.ids)), 0 * table.depth
    depth[data.requests] = data.depth
    shown = np.bincount(data.requests, minlength=len(table.ids)) > 0
    counted = bool(((depth == 0) | (depth == 1)).all())  # as choices can be, and no other labels
    keys = [found.offers] if counted else [found.offers, found.labels * (depth != 0)]
    kinds = [depth + 1, (weight > 0) + 1 * shown, table.none_rank * (depth != 0) * (not counted)]
    group, first = combined([*(pd.factorize(key)[0] for key in keys), *kinds])
    if 2 * len(first) > len(data):
        return data
    one = whole(table).take(first)
    rows = one.table_rows()
    small = table.changed(
        rows=SomeRows(table.rows.source, table.rows.problems, table.rows, rows),
        ids=table.ids[first],
        offsets=one.offsets,
        rank=table.rank[rows],
        none_rank=table.none_rank[first],
        depth=depth[first],
        weight=np.bincount(group, weight),
    )
    if counted and depth.any():
        chose = np.flatnonzero((depth == 1) & (table.none_rank == 0) & (weight > 0))
        sold = _sold(small, columns, group[chose], found.labels[chose], weight[chose])
        small.share = sold / np.repeat(np.where(small.weight > 0, small.weight, 1), one.sizes)
    return whole(small).subset(shown[first])


def on_rows_of(small: ChoiceData, data: ChoiceData, per_row: np.ndarray) -> np.ndarray:
    """From values on the rows of a table to those of its `condensed` one."""
    rows = small.table.rows
    return per_row[rows.indices] if small is not data and isinstance(rows, SomeRows) else per_row


def _columns(rows: Rows, alike: Alike) -> tuple[tuple[str, bool], ...]:
    """Those that the table has, and whether each is taken by day."""
    named = [(name, True) for name in alike.by_day] + [(name, False) for name in alike.columns]
    found = {find_column(name, rows.columns): by_day for name, by_day in named}
    return tuple(sorted((name, by_day) for name, by_day in found.items() if name))


def _hashes(table: Table, columns: tuple[tuple[str, bool], ...]) -> _Hashes | None:
    """None if few requests are alike. Unless the first ones show that many are, the most varied
    column is tried alone, which usually settles it."""
    first = int(np.searchsorted(table.offsets[:-1], GLANCE))
    tried = [columns]
    if not _repeat(_by_request(table, columns, 0, first).offers):
        bits = partial(_bits, table.rows, 0, table.offsets[first])
        tried.insert(0, tuple(sorted(columns, key=lambda c: len(pd.unique(bits(*c))))[-1:]))
    for some in tried:
        parts = table.each_block(partial(_by_request, table, some))
        found = _Hashes(*map(np.concatenate, zip(*parts, strict=True)))
        if not _repeat(found.offers):
            return None
    return found


def _repeat(hashes: np.ndarray) -> bool:
    """Whether at most half are different, judged by one in so many of the different ones."""
    step = 1 + len(hashes) // 2**16
    return 2 * step * len(pd.unique(hashes[hashes % step == 0])) <= len(hashes)


def _by_request(
    table: Table, columns: tuple[tuple[str, bool], ...], first: int, last: int
) -> _Hashes:
    chunk, labels = table.chunk(first, last), np.zeros(last - first, np.uint64)
    rows, rank = _by_row(table.rows, columns, *chunk.span), table.rank[slice(*chunk.span)]
    marked = np.flatnonzero(rank != 0)
    request = np.searchsorted(chunk.starts, marked, "right") - 1
    np.add.at(labels, request, mixed(rows[marked], rank[marked].astype(np.uint64)))
    return _Hashes(np.add.reduceat(rows, chunk.starts), labels)


def _by_row(rows: Rows, columns: tuple[tuple[str, bool], ...], start: int, stop: int) -> np.ndarray:
    found = np.full(stop - start, 0x2545F4914F6CDD1D, np.uint64)
    for column in columns:
        found = mixed(found, _bits(rows, start, stop, *column))
    return mixed(found)


def _bits(rows: Rows, start: int, stop: int, column: str, by_day: bool) -> np.ndarray:
    cells = rows.read(column, start, stop)
    if cells.dtype.kind == "M":
        cells = cells.dt.tz_localize(None).dt.normalize() if by_day else cells.dt.tz_localize(None)
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "biufmM":
        values = cells.to_numpy()
        return values.view(f"u{values.itemsize}").astype(np.uint64, copy=False)
    codes, values = pd.factorize(cells, use_na_sentinel=False)
    return text_keys([repr(value) for value in values.tolist()])[codes]


def _sold(
    small: Table,
    columns: tuple[tuple[str, bool], ...],
    group: np.ndarray,
    labels: np.ndarray,
    weight: np.ndarray,
) -> np.ndarray:
    """By row of the condensed table: the weight of the requests that chose one like it."""
    spans = small.each_block(lambda *own: _by_row(small.rows, columns, *small.chunk(*own).span))
    request = np.repeat(np.arange(len(small.ids), dtype=np.uint64), np.diff(small.offsets))
    offers = mixed(np.concatenate(spans), 1) + request
    codes, distinct = pd.factorize(offers)
    chosen = pd.Index(distinct).get_indexer(labels + group.astype(np.uint64))
    return (np.bincount(chosen, weight, len(distinct)) / np.bincount(codes))[codes]
