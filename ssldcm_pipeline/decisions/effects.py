"""How demand divides, and how it moves: shares, what-ifs and elasticities."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import Categories, level_key, level_order
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.models.designs import table_of
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.reading.frames import read_alike
from ssldcm_pipeline.reading.names import number_column

LEAVE = "no purchase"
STEP = 1e-5
"""The relative step of the central differences, which follow any transform or mixture."""


def groups_of(data: ChoiceData, by: str | None) -> pd.Categorical:
    by = by or table_of(data).roles.alternative
    if by is None:
        raise InputError('Name the column whose values get a share, as in by="carrier".')
    values = Categories.of(data.column(by))
    if values.codes.min() < 0:
        raise InputError(f'{data.table.rows.source}: "{by}" has empty cells. Fill them in.')
    levels = sorted({level_key(text): text for text in values.labels}.values(), key=level_order)
    return pd.Categorical.from_codes(values.positions(levels), pd.Index(levels, name=by))


def shares(model: Model, data: ChoiceData, by: str | None) -> pd.Series:
    groups = groups_of(data, by)
    demand = model.probabilities(data) * np.repeat(data.weight, data.sizes)
    totals = np.bincount(groups.codes, demand) / data.weight.sum()
    found = pd.Series(totals, groups.categories, name="share")
    if model.encoder.outside:
        found[LEAVE] = 1 - totals.sum()
    return found


def what_if(
    model: Model,
    data: ChoiceData,
    change: Callable[[pd.DataFrame], pd.DataFrame],
    by: str | None,
) -> pd.DataFrame:
    """A request that loses all of its offers buys nothing, even with no outside option."""
    changed = change(held_frame(model, data))
    if not isinstance(changed, pd.DataFrame):
        raise InputError("The change must return the DataFrame, as `frame.assign(...)` does.")
    scenario = scenario_of(data, changed)
    after = shares(model, scenario, by) * scenario.weight.sum() / data.weight.sum()
    if model.encoder.outside:
        after[LEAVE] += 1 - after.sum()
    table = pd.DataFrame({"before": shares(model, data, by), "after": after}).fillna(0.0)
    return table.assign(change=table["after"] - table["before"])


def elasticities(model: Model, data: ChoiceData, column: str, by: str | None) -> pd.DataFrame:
    groups, frame = groups_of(data, by), held_frame(model, data)
    column = data.table.rows.find(column)
    if not model.encoder.terms_with(column) or any(
        factor(f).columns == {column} for f, _ in model.encoder.levels if not f.startswith("cut(")
    ):
        raise InputError(f'"{column}" has no elasticity. Name a numeric column of the formula.')
    values = np.concatenate([s.numbers(f"fill(`{column}`, 0)") for s in data.table.chunks()])[
        data.table_rows()
    ]

    def demand(group: str, step: float) -> pd.Series:
        raised = np.where(frame[column].isna(), np.nan, values * (1 + step * (groups == group)))
        return shares(model, scenario_of(data, frame.assign(**{column: raised})), by)

    slopes = {g: (demand(g, STEP) - demand(g, -STEP)) / (2 * STEP) for g in groups.categories}
    table = pd.DataFrame(slopes).div(shares(model, data, by), axis=0)
    return table.rename_axis(columns=f"{column} of")


def held_frame(model: Model, data: ChoiceData) -> pd.DataFrame:
    """The rows, with what was unexplained in today's prices, which a change must not move."""
    frame = data.to_frame()
    if names := model.encoder.control_names:
        controls = model.encoder.select(map(model.encoder.names.index, names))
        values = np.hstack([controls.matrix(chunk) for chunk in data.table.chunks()])
        frame[names] = values[:, data.table_rows()].T
    return frame


def scenario_of(data: ChoiceData, frame: pd.DataFrame) -> ChoiceData:
    roles = data.table.roles
    weight = None if roles.counts else roles.weight
    if set(map(number_column, data.table.rows.columns)) & set(data.table.rows.columns):
        frame = read_alike(frame, data.whole_frame())
    made = ChoiceData.from_long(
        frame,
        roles.request,
        alternative=roles.alternative,
        weight=weight,
        available=roles.available,
    )
    if (
        roles.counts or data.table.weight_unit != 1
    ):  # as many choosers as before, whichever rows are left
        choosers = pd.Series(data.weight, data.request_ids.astype(str))
        made.table.weight = choosers.reindex(made.request_ids.astype(str), fill_value=1).to_numpy()
    return made
