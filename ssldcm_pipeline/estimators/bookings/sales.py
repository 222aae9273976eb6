"""A log's labels and bookings, as the sales that a plan updates its demand from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.loading import Source
from ssldcm_pipeline.decisions.planning.plan import Sales
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.bookings.ledgers import PARTY
from ssldcm_pipeline.estimators.bookings.matching import default_columns, match
from ssldcm_pipeline.estimators.bookings.outcomes import Demand
from ssldcm_pipeline.estimators.bookings.table import Bookings
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.reading.names import find_column

NOT_UPDATED = (
    "No sales were given, so each product's demand is the model's usual one. Give bookings, so "
    "that it can be updated from how the product has sold."
)


def sales_of(
    model: Model,
    data: ChoiceData,
    bookings: Source | Bookings | None,
    party_columns: Sequence[str] = PARTY,
) -> Sales:
    """Bookings are matched as the model's own were."""
    weight, settings = data.weight * data.table.weight_unit, model.settings
    labeled, scale = data.chosen() * np.repeat(weight, data.sizes), 1 / settings.get("log_share", 1)
    if bookings is None:
        # Labels that are all purchases do not say how many searches bought nothing.
        known = weight * (data.depth > 0) * (data.left.any() or not model.encoder.outside)
        return Sales(lambda _: labeled, known, scale, notes=[NOT_UPDATED] * (not known.any()))
    table = Bookings.of(bookings, settings)
    columns = model.details.get("matches", {}).get("columns") or settings.get("match")
    columns = [columns] if isinstance(columns, str) else columns or default_columns(data, table)[0]
    counted = replace(
        data,
        table=data.table.changed(
            weight=data.table.weight * data.table.weight_unit, outside=model.encoder.outside
        ),
    )
    demand = Demand.of(counted, match(data, table, columns), 1 / scale)
    cell, counts = demand.matches.cell[data.table_rows()], demand.matches.counts
    unlabeled = np.repeat(weight * (scale - demand.known(data)), data.sizes)

    def attribute(probability: np.ndarray) -> np.ndarray:
        expected = unlabeled * probability + 1e-300
        return labeled + expected / np.bincount(cell, expected)[cell] * counts[cell]

    party, notes = _party(table.once(), party_columns)
    return Sales(attribute, weight * scale, scale, party, [*demand.matches.notes, *notes])


def _party(table: Bookings, columns: Sequence[str]) -> tuple[float, list[str]]:
    rows = table.rows
    names = (find_column(name, rows.columns) for name in columns)
    if (column := next((name for name in names if name not in (None, table.count)), None)) is None:
        return 1.0, []
    sizes = rows.numbers(rows.find(column), 0, len(rows))
    if sizes is None or not (np.nan_to_num(sizes, nan=1) > 0).all():
        raise InputError(
            f'{rows.source}: "{column}" is how many seats or rooms a booking takes, so it must be '
            "a number above 0, or empty for 1. Correct it, or rename the column."
        )
    party = float(np.average(np.nan_to_num(sizes, nan=1), weights=table.counts))
    note = (
        f'A booking takes {party:.2f} of the capacity, the mean of "{column}", and pays for each.'
    )
    return party, [note] * (party != 1)
