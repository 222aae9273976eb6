"""A model meeting a table other than the one that it was fitted on."""

from dataclasses import replace

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder, Residual
from ssldcm_pipeline.choices.table import Table
from ssldcm_pipeline.choices.timing import DAYS_LEFT
from ssldcm_pipeline.errors import require
from ssldcm_pipeline.models.designs import table_of
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.reading.names import find_column

SHIFTED = 4.0
"""Standard errors by which a table's prices must be off for its residuals to be centred."""


def facing(model: Model, data: ChoiceData, predicting: bool = False) -> tuple[Model, list[str]]:
    """The model for this data, and the reservations. Advice changes prices itself, and holds the
    controls while it does; one who is `predicting` may have changed them in the table."""
    table, notes, controls = table_of(data), [], []
    require(
        not (model.input.get("deadline") and DAYS_LEFT in model.encoder.columns)
        or find_column(DAYS_LEFT, table.rows.columns),
        f"{table.rows.source}: the model needs {DAYS_LEFT}. Read the table with "
        f'time="{model.input.get("time")}" and deadline="{model.input.get("deadline")}".',
    )
    for effect in model.encoder.effects:
        level = effect.levels.find(table.rows)[rows := data.table_rows()]
        if (new := (level < 0) | np.isnan(effect.shrunk[level])).any():
            notes.append(
                f"{table.rows.source}: {new.sum():,} rows have a {effect.levels.name} that the fit "
                f"did not see (first: {table.rows.locate(int(rows[new.argmax()]))}). They got the "
                "mean effect."
            )
    for control in model.encoder.controls:
        given = model.encoder.muted or control.names[0] in table.rows.columns
        if isinstance(control, Residual) and not given:
            mean, sd = residual_moments(control, model.encoder, table)
            shift = mean - control.mean
            centred = bool(abs(shift) > max(SHIFTED / np.sqrt(table.offsets[-1]), 1e-6) * sd)
            if centred:
                control = replace(control, coef=(control.coef[0] + shift, *control.coef[1:]))
            if centred or (predicting and abs(shift) > 1e-6 * sd):
                notes.append(
                    f'{table.rows.source}: the model takes a high "{control.column}" as a sign of '
                    "strong demand, beyond what its instruments explain"
                    + f", apart from this table's overall difference of {shift:+.3g}" * centred
                    + ". To see what prices of your own would do, use what_if or price_curve."
                )
        controls.append(control)
    return replace(model, encoder=replace(model.encoder, controls=tuple(controls))), notes


def residual_moments(control: Residual, encoder: Encoder, table: Table) -> tuple[float, float]:
    """The mean and standard deviation over a whole table."""
    values = np.hstack([control.values(chunk, encoder)[0] for chunk in table.chunks()])
    return float(values.mean()), float(values.std())
