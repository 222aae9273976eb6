"""Capacity: what is left of each resource, and which resources each offer takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.levels import combined, distinct
from ssldcm_pipeline.choices.loading import Source, load_rows
from ssldcm_pipeline.choices.timing import days
from ssldcm_pipeline.decisions.keys import Key, blamed, example, joined
from ssldcm_pipeline.errors import InputError, require
from ssldcm_pipeline.reading.names import find_column, is_ours
from ssldcm_pipeline.reading.rows import FrameRows, Rows

CAPACITY = "capacity"


@dataclass(frozen=True)
class Resources:
    item: np.ndarray
    """Per offer: its row in `takes`."""
    takes: Any
    """A sparse array of items by resources. Only those with a limit count as resources."""
    capacity: np.ndarray
    notes: list[str]

    @classmethod
    def of(
        cls, item: np.ndarray, items: np.ndarray, resources: np.ndarray, capacity: np.ndarray
    ) -> "Resources":
        """From pairs of an item and a resource that it takes."""
        from scipy.sparse import csr_array

        used, resources = np.unique(resources, return_inverse=True)
        shape = int(max(item.max(initial=0), items.max(initial=0))) + 1, len(used)
        takes = csr_array((np.ones(len(items)), (items, resources)), shape)
        return cls(item, takes, capacity[used], [])

    def on(self, rows: np.ndarray) -> "Resources":
        return replace(self, item=self.item[rows])

    def load(self, sold: np.ndarray) -> np.ndarray:
        return self.takes.T @ np.bincount(self.item, sold, self.takes.shape[0])

    def least(self, values: np.ndarray, unlimited: float) -> np.ndarray:
        """Per offer, over its resources."""
        least, starts = np.full(self.takes.shape[0], unlimited), self.takes.indptr
        some = np.flatnonzero(np.diff(starts))
        least[some] = np.minimum.reduceat(values[self.takes.indices], starts[some])
        return least[self.item]


def resources_of(
    data: ChoiceData, own: np.ndarray, price: str, capacity: Source, uses: Source | None
) -> Resources:
    """For the rows of `data`, of which `own` flags those that the capacity must cover."""
    rows = data.table.rows
    if isinstance(capacity, str) and find_column(capacity, rows.columns):
        require(uses is None, "With uses, capacity is a table of the resources, and not a column.")
        table = _latest(data, own, capacity)
    else:
        table = _table(capacity, "The capacity")
    left, notes = _amounts(table)
    if uses is None:
        item, items = _matched(data, own, price, table, notes)
        kept = _once(table, items, left)
        pairs = items[kept], kept
    else:
        item, items = _matched(data, own, price, taken := _table(uses, "The uses"), notes)
        names = _shared(taken, table, [CAPACITY])
        resource, listed = _joined(taken, np.arange(len(taken)), table, names, notes, taken.source)
        line = np.full(resource.max() + 1, -1)
        kept = _once(table, listed, left)
        line[listed[kept]] = kept
        known = (items >= 0) & (line[resource] >= 0)
        pairs = tuple(np.unique([items[known], line[resource[known]]], axis=1))
    limited = np.isfinite(left[pairs[1]])
    nothing = item.max() + 1  # the item of the offers that are not the seller's
    found = Resources.of(np.where(own, item, nothing), pairs[0][limited], pairs[1][limited], left)
    if (free := own & np.isinf(found.least(found.capacity, np.inf))).any():
        first = rows.locate(int(data.table_rows()[free.argmax()]))
        notes.append(
            f"{table.source} has no capacity for {len(np.unique(item[free])):,} products on sale "
            f"(first: {rows.source}, {first}). They were taken to have no limit."
        )
    return replace(found, notes=notes)


def _table(source: Source, name: str) -> FrameRows:
    if isinstance(source, FrameRows):
        return source
    try:
        rows = load_rows(source)[0]
    except InputError as error:
        raise InputError(
            f"{name} must be a table, a file or a column of the log. {error}"
        ) from None
    require(len(rows), f"{name} has no rows.")
    return replace(rows, source=name) if isinstance(source, pd.DataFrame) else rows


def _latest(data: ChoiceData, own: np.ndarray, column: str) -> FrameRows:
    """Each product's last value in the log. Within a day, that is the least."""
    rows, timing = data.table.rows, data.table.timing
    require(timing.product, f'A capacity in the column "{column}" needs the role product.')
    column, wanted = rows.find(column), data.table_rows()[own]
    values = rows.numbers(column, 0, len(rows))
    if values is None:
        raise InputError(f'{rows.source}: the capacity "{column}" must hold numbers.')
    values = values[wanted]
    product = timing.products(rows)[1][wanted]
    day = days(rows, timing.time)[wanted] if timing.time else 0 * product
    order = np.lexsort((values, -day, np.isnan(values), product))
    last = order[np.unique(product[order], return_index=True)[1]]
    table = {name: data.coded(name)[own].iloc[last].array for name in timing.product}
    return FrameRows(f'"{column}"', {}, pd.DataFrame(table | {CAPACITY: values[last]}))


def _amounts(table: FrameRows) -> tuple[np.ndarray, list[str]]:
    """Infinite where there is none."""
    values = table.numbers(column := table.find(CAPACITY), 0, len(table))
    if values is None:
        raise InputError(f'{table.source}: "{column}" must hold numbers, or empty cells.')
    notes = [
        f"{table.source}: {bad.sum():,} capacities are {what} (first: "
        f"{table.locate(int(bad.argmax()))}), and were taken as {taken}."
        for bad, what, taken in (
            (values < 0, "negative, as an overbooked flight's is", "0"),
            (np.isnan(values), "empty", "no limit"),
        )
        if bad.any()
    ]
    return np.where(np.isnan(values), np.inf, np.maximum(values, 0)), notes


def _shared(ours: Rows, theirs: Rows, barred: Sequence[str]) -> list[str]:
    names = [name for name in ours.columns if not (is_ours(name) or find_column(name, barred))]
    names = [name for name in names if find_column(name, theirs.columns)]
    require(
        names,
        f"{theirs.source} shares no column with {ours.source}. Give both the columns that say "
        "which product or resource a row is of, under the same names.",
    )
    return names


def _matched(
    data: ChoiceData, own: np.ndarray, price: str, table: FrameRows, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The item of each offer, and of each row of `table` or -1. Columns that change while a product
    is on sale say nothing of which it is."""
    rows, timing = data.table.rows, data.table.timing
    names = _shared(rows, table, [CAPACITY, price])
    if timing.product:
        products, codes = timing.products(rows)
        fixed = [
            n for n in names if len(combined([codes, distinct(rows, n)[0]])[1]) == len(products)
        ]
        listed = [name for name in names if name in timing.product]
        names = listed if len(listed) == len(timing.product) else fixed
        require(names, f"{table.source} needs the product's columns: {', '.join(timing.product)}.")
    return _joined(rows, data.table_rows(), table, names, notes, rows.source)


def _joined(
    ours: Rows, rows: np.ndarray, theirs: FrameRows, names: list[str], notes: list[str], what: str
) -> tuple[np.ndarray, np.ndarray]:
    columns = (theirs.table[theirs.find(name, as_text=True)] for name in names)
    keys = [Key.of(ours, name, c, theirs.source) for name, c in zip(names, columns, strict=True)]
    codes, found = joined(keys, rows)
    if (lost := found < 0).any():
        text = (
            f"{theirs.source}: {lost.sum():,} of {len(lost):,} rows match nothing in {what} on "
            f'{", ".join(names)}, and "{blamed(keys, rows, lost * 1.0)}" is most to blame '
            f"({example(theirs, names, int(lost.argmax()))})."
        )
        require(not lost.all(), f"{text} Check that it means the same in both tables.")
        notes.append(f"{text} They were not used.")
    return codes, found


def _once(table: FrameRows, codes: np.ndarray, left: np.ndarray) -> np.ndarray:
    """One row for each of the codes from 0 up."""
    _, first, again = np.unique(codes, return_index=True, return_inverse=True)
    if (differs := (codes >= 0) & (left != left[first][again])).any():
        row = int(differs.argmax())
        raise InputError(
            f"{table.source}: {table.locate(int(first[again[row]]))} and {table.locate(row)} give "
            "the same product or resource different capacities. Keep only what is left now, or add "
            "the column that tells them apart."
        )
    return first[codes[first] >= 0]
