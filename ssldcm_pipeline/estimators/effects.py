"""What a model implies: willingness to pay, shares, what-ifs and elasticities."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import Categories, level_key, level_order
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import InputError, nearest
from ssldcm_pipeline.estimators import prediction
from ssldcm_pipeline.estimators.designs import table_of
from ssldcm_pipeline.estimators.uncertainty import critical_value, tails
from ssldcm_pipeline.storage.names import find_column

if TYPE_CHECKING:
    from ssldcm_pipeline.estimators.base import Estimator

STEP = 1e-5
"""The relative step of the central differences, which follow any transform or mixture."""


def willingness_to_pay(
    model: Estimator,
    price: str,
    attributes: Sequence[str] | None,
    data: ChoiceData | None,
    level: float,
) -> pd.DataFrame:
    """Intervals are percentiles of the bootstrap if there is one, and otherwise Fieller's."""
    money = _marginal(model, price, data)
    if attributes is None:
        priced = _terms_with(model, price)
        chosen = [t for t in range(len(money)) if t not in priced and not money[t]]
        attributes, goods = list(model.coef_.index[chosen]), np.eye(len(money))[chosen]
    else:
        attributes = [attributes] if isinstance(attributes, str) else attributes
        goods = np.array([_marginal(model, name, data) for name in attributes])
    coef, covariance = model.coef_.to_numpy(), model.covariance_.to_numpy()
    good, cost = goods @ coef, -money @ coef
    with np.errstate(divide="ignore", invalid="ignore"):
        value = good / cost
        slope = (goods + value[:, None] * money) / cost
        error = np.sqrt(((slope @ covariance) * slope).sum(axis=1))
        if hasattr(model, "bootstrap_coef_"):
            draws = model.bootstrap_coef_.to_numpy()
            low, high = np.quantile(-(draws @ goods.T) / (draws @ money)[:, None], tails(level), 0)
        else:  # the values v that a test of good - v * cost = 0 does not reject
            spread = critical_value(level) ** 2 * covariance
            a = cost**2 - money @ spread @ money
            b = good * cost + goods @ spread @ money
            root = np.sqrt(b**2 - a * (good**2 - ((goods @ spread) * goods).sum(axis=1)))
            # If the price's effect could be zero, no value is ruled out.
            low, high = (-np.inf, np.inf) if a <= 0 else ((b - root) / a, (b + root) / a)
    columns = {"value": value, "std_error": error, "low": low, "high": high}
    return pd.DataFrame(columns, pd.Index(attributes, name="term"))


def _terms_with(model: Estimator, column: str) -> list[int]:
    encoder = model.encoder_
    return [t for t in range(len(encoder.names)) if find_column(column, encoder.columns_of(t))]


def _marginal(model: Estimator, name: str, data: ChoiceData | None) -> np.ndarray:
    """The weights on the coefficients that give the marginal utility of a column or term."""
    names, terms = list(model.encoder_.names), _terms_with(model, name)
    own = name if name in names else find_column(name, names) or f"gap({name})"
    if own in names and (len(terms) <= 1 or data is None):
        if len(terms) > 1:
            raise InputError(
                f'"{name}" enters {len(terms)} terms, so its effect differs between requests. '
                "Pass data=... to average it over them."
            )
        return np.eye(len(names))[names.index(own)]
    if not terms:
        raise InputError(f'The model has no term or column "{name}". {nearest(name, names)}')
    if data is None:
        raise InputError(
            f'The effect of "{name}" depends on the data. Pass data=... to average it.'
        )
    table, column = data.table, data.table.rows.find(name)
    encoder, total = model.encoder_.select(terms), np.zeros(len(names))
    weight = np.bincount(data.requests, data.weight / data.sizes, len(table.ids))
    for first, last in table.blocks:
        plain = table.stretch(first, last)
        step = STEP * (np.abs(plain.numbers(f"`{column}`")).mean() or 1.0)
        up, down = (
            encoder.matrix(table.stretch(first, last, plain_gaps=True, shift={column: shift}))
            for shift in (step, -step)
        )
        total[terms] += ((up - down) * plain.spread(weight[first:last])).sum(axis=1) / (2 * step)
    return total / data.weight.sum()


def _groups(data: ChoiceData, by: str | None) -> pd.Categorical:
    by = by or table_of(data).roles.alternative
    if by is None:
        raise InputError('Name the column whose values get a share, as in by="carrier".')
    values = Categories.of(data.column(by))
    if values.codes.min() < 0:
        raise InputError(f'{data.table.rows.source}: "{by}" has empty cells. Fill them in.')
    levels = sorted({level_key(text): text for text in values.labels}.values(), key=level_order)
    return pd.Categorical.from_codes(values.positions(levels), pd.Index(levels, name=by))


def shares(model: Estimator, data: ChoiceData, by: str | None) -> pd.Series:
    groups = _groups(data, by)
    demand = prediction.probabilities(model, data) * np.repeat(data.weight, data.sizes)
    totals = np.bincount(groups.codes, demand) / data.weight.sum()
    return pd.Series(totals, groups.categories, name="share")


def what_if(
    model: Estimator,
    data: ChoiceData,
    change: Callable[[pd.DataFrame], pd.DataFrame],
    by: str | None,
) -> pd.DataFrame:
    """A request that loses all of its offers buys nothing, so `after` can add up to under 1."""
    changed = change(data.to_frame())
    if not isinstance(changed, pd.DataFrame):
        raise InputError("The change must return the DataFrame, as `frame.assign(...)` does.")
    scenario = _scenario(data, changed)
    after = shares(model, scenario, by) * scenario.weight.sum() / data.weight.sum()
    table = pd.DataFrame({"before": shares(model, data, by), "after": after}).fillna(0.0)
    return table.assign(change=table["after"] - table["before"])


def elasticities(model: Estimator, data: ChoiceData, column: str, by: str | None) -> pd.DataFrame:
    groups, frame = _groups(data, by), data.to_frame()
    column = data.table.rows.find(column)
    if not _terms_with(model, column) or pd.to_numeric(frame[column], "coerce").isna().any():
        raise InputError(f'"{column}" has no elasticity. Name a numeric column of the formula.')

    def demand(group: str, step: float) -> pd.Series:
        raised = pd.to_numeric(frame[column]) * (1 + step * (groups == group))
        return shares(model, _scenario(data, frame.assign(**{column: raised})), by)

    slopes = {g: (demand(g, STEP) - demand(g, -STEP)) / (2 * STEP) for g in groups.categories}
    table = pd.DataFrame(slopes).div(shares(model, data, by), axis=0)
    return table.rename_axis(columns=f"{column} of")


def _scenario(data: ChoiceData, frame: pd.DataFrame) -> ChoiceData:
    roles = data.table.roles
    return ChoiceData.from_long(
        frame,
        roles.request,
        alternative=roles.alternative,
        weight=roles.weight,
        available=roles.available,
    )
