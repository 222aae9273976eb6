"""What every decision is told of the price, the cost and whose offers they are, checked."""

import math
from numbers import Real
from typing import TypeAlias

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.labels import flags
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.errors import InputError, nearest, require
from ssldcm_pipeline.models.designs import table_of
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.reading.names import find_column

Cost: TypeAlias = str | float | None
"""A column, or one amount for every offer."""


def price_column(model: Model, data: ChoiceData, price: str, moves: bool) -> str:
    """If the decision `moves` it, customers must see it."""
    require(isinstance(price, str), f"price is {price!r}. Give the name of the prices' column.")
    column, encoder = table_of(data).rows.find(price), model.encoder
    offsets = [name for offset in encoder.offsets for name in factor(offset).columns]
    if moves and not (encoder.terms_with(column) or find_column(column, offsets)):
        raise InputError(
            f'The model has no term with "{column}", so it cannot say what another price would '
            f"do. {nearest(column, encoder.columns)} If the formula has a column that was made "
            f"from it, write that there instead, as in log({column})."
        )
    return column


def own_flags(data: ChoiceData, own: str | None) -> np.ndarray:
    """By row, from a column or an expression."""
    rows = data.table.rows
    require(own is None or isinstance(own, str), "own is the name of a column that flags offers.")
    if not own:
        return np.ones(data.n_rows, bool)
    if find_column(own, rows.columns) or "(" not in own:
        parts = [flags(rows, rows.find(own, True), *chunk.span) for chunk in data.table.chunks()]
    else:
        parts = [chunk.numbers(own) != 0 for chunk in data.table.chunks()]
    found = np.concatenate(parts)[data.table_rows()]
    require(found.any(), f'{rows.source}: no offer is marked as yours in "{own}".')
    return found


def costs(data: ChoiceData, cost: Cost, own: np.ndarray) -> np.ndarray:
    """By row. A rival's is never needed, so it can be empty."""
    if cost is None or not isinstance(cost, str):
        is_amount = isinstance(cost, Real) and not isinstance(cost, bool) and math.isfinite(cost)
        require(cost is None or is_amount, "cost is the name of a column, or one number.")
        return np.full(data.n_rows, float(cost or 0))
    if not cost:
        return np.zeros(data.n_rows)
    rows, indices = data.table.rows, data.table_rows()
    column = f"`{rows.find(cost)}`"
    found = np.concatenate([c.numbers(column) for c in data.table.chunks(lenient=True)])[indices]
    if (empty := own & np.isnan(found)).any():
        raise InputError(
            f'{rows.source}: "{cost}" is empty in {empty.sum():,} of your own offers (first: '
            f"{rows.locate(int(indices[empty.argmax()]))}). Give each a cost, or say with own= "
            "which offers are yours."
        )
    return np.nan_to_num(found)
