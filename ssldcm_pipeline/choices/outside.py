"""The outside option: buying nothing, which has no row in a table and the last one in a design."""

from numbers import Real
from typing import TypeAlias

import numpy as np

from ssldcm_pipeline.choices.categories import Categories, label
from ssldcm_pipeline.choices.table import Table
from ssldcm_pipeline.errors import InputError, nearest, require

Outside: TypeAlias = bool | str | int | None
"""True, or the alternative whose rows stand for it."""


def has_outside(option: Outside) -> bool:
    """An alternative can be called 0."""
    return option is not None and not (isinstance(option, bool | np.bool_) and not option)


def is_named(option: Outside) -> bool:
    return option is not None and not isinstance(option, bool | np.bool_)


def is_implied(option: Outside) -> bool:
    return has_outside(option) and not is_named(option)


def without_none_rows(table: Table, option: Outside) -> tuple[Table, list[str]]:
    """Turn the rows of the alternative that `option` names, if any, into the outside option."""
    if not is_named(option):
        return table, []
    source, column = table.rows.source, table.roles.alternative
    if column is None:
        raise InputError(
            f"{source}: outside_option={option!r} names an alternative, so name its column with "
            "alternative=. If no row stands for buying nothing, pass outside_option=True."
        )
    parts = [
        Categories.of(s.rows.read(column, s.offsets[0], s.offsets[-1])) for s in table.chunks()
    ]
    none = np.concatenate([part.matches(option) for part in parts])
    count = np.add.reduceat(none, table.offsets[:-1], dtype=int)
    if not none.any() and table.depth.any():
        raise InputError(
            f'{source}: no row of "{column}" is "{label(option)}", the outside_option. '
            f"{nearest(label(option), parts[0].labels)} If no row stands for buying nothing, pass "
            "outside_option=True."
        )
    sizes = np.diff(table.offsets) - count
    if not (kept := sizes > 0).any():
        raise InputError(f'{source} has no rows but "{label(option)}". Give it the offers too.')
    notes = [
        f"{source}: {flagged.sum():,} requests {what} (first: {table.ids[flagged.argmax()]})."
        for flagged, what in (
            (
                (count == 0) & none.any(),
                f'have no "{label(option)}" row, and could still buy nothing',
            ),
            (~kept, "have no offers, and were left out"),
        )
        if flagged.any()
    ]
    return table.changed(
        rows=table.rows.at(np.flatnonzero(~none)),
        ids=table.ids[kept],
        offsets=np.concatenate([[0], np.cumsum(sizes[kept])]),
        outside=True,
        none_name=label(option),
        rank=table.rank[~none],
        none_rank=np.add.reduceat(table.rank * none, table.offsets[:-1], dtype=np.int32)[kept],
        share=None if table.share is None else table.share[~none],
        depth=table.depth[kept],
        weight=table.weight[kept],
    ), notes


def with_market_size(table: Table, size: str | float | None) -> Table:
    """Those who could have bought, and are in no count, bought nothing."""
    source, column = table.rows.source, table.roles.counts
    if size is None and not (column and table.outside and table.none_name is None):
        return table
    require(column, f"{source}: market_size goes with counts, the column of how many were sold.")
    require(
        table.none_name is None,
        f'{source}: the "{table.none_name}" rows count who bought nothing, so omit market_size.',
    )
    assert column and table.share is not None
    sold = np.concatenate(
        [np.add.reduceat(c.numbers(f"fill(`{column}`, 0)"), c.starts) for c in table.chunks()]
    )
    if size is None:
        if sold.max() > 1 + 1e-9 or not ((sold > 0) & (sold < 1 - 1e-9)).any():
            return table
        size = 1
    sizes = _sizes(table, size)
    if (over := sold > sizes * (1 + 1e-9)).any():
        first = int(over.argmax())
        raise InputError(
            f"{source}: {over.sum():,} requests sold more than their market_size (first: "
            f"{table.ids[first]}, {table.rows.locate(int(table.offsets[first]))}, {sold[first]:,g} "
            f"of {sizes[first]:,g}). It is how many could have bought: raise it."
        )
    return table.changed(
        share=table.share * np.repeat(np.minimum(sold / sizes, 1), np.diff(table.offsets)),
        weight=table.weight * sizes / np.where(sold > 0, sold, 1),
        market_size=size,
    )


def _sizes(table: Table, size: str | float) -> np.ndarray:
    rows = table.rows
    if not isinstance(size, str):
        require(
            isinstance(size, Real) and 0 < size < np.inf,
            f"market_size is {size!r}. Give a number above 0, or the name of a column.",
        )
        return np.full(len(table.ids), float(size))
    parts = []
    for chunk in table.chunks():
        values = chunk.numbers(f"`{rows.find(size)}`")
        if (bad := chunk.varying_rows(values) | (values <= 0)).any():
            raise InputError(
                f'{rows.source}: the market_size "{size}" must be above 0, and the same on all the '
                f"rows of a request (first: {rows.locate(chunk.span[0] + int(bad.argmax()))})."
            )
        parts.append(values[chunk.starts])
    return np.concatenate(parts)
