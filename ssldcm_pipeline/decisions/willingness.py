"""What an attribute is worth in money."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.decisions.effects import STEP
from ssldcm_pipeline.errors import InputError, nearest
from ssldcm_pipeline.models.model import Model, critical_value, tails
from ssldcm_pipeline.reading.names import find_column


def willingness_to_pay(
    model: Model,
    price: str,
    attributes: Sequence[str] | None,
    data: ChoiceData | None,
    level: float,
) -> pd.DataFrame:
    """Intervals are percentiles of the bootstrap if there is one, and otherwise Fieller's."""
    money = marginal(model, price, data)
    if attributes is None:
        priced = model.encoder.terms_with(price)
        chosen = [
            t
            for t in range(len(money))
            if t not in priced and not money[t] and model.encoder.products[t]
        ]
        chosen = [t for t in chosen if t < len(money) - len(model.encoder.controls)]
        attributes, goods = list(model.coef.index[chosen]), np.eye(len(money))[chosen]
    else:
        attributes = [attributes] if isinstance(attributes, str) else attributes
        goods = np.array([marginal(model, name, data) for name in attributes])
    coef, covariance = model.mean_coef()
    good, cost = goods @ coef, -money @ coef
    with np.errstate(divide="ignore", invalid="ignore"):
        value = good / cost
        slope = (goods + value[:, None] * money) / cost
        error = np.sqrt(((slope @ covariance) * slope).sum(axis=1))
        if model.bootstrap_coef is not None and not model.structure.is_simulated:
            draws = model.bootstrap_coef.to_numpy()
            low, high = np.quantile(-(draws @ goods.T) / (draws @ money)[:, None], tails(level), 0)
        else:  # the values v that a test of good - v * cost = 0 does not reject
            wide = critical_value(level) ** 2 * covariance
            a = cost**2 - money @ wide @ money
            b = good * cost + goods @ wide @ money
            root = np.sqrt(b**2 - a * (good**2 - ((goods @ wide) * goods).sum(axis=1)))
            # If the price's effect could be zero, no value is ruled out.
            low, high = (-np.inf, np.inf) if a <= 0 else ((b - root) / a, (b + root) / a)
    columns = {"value": value, "std_error": error, "low": low, "high": high}
    if model.structure.is_simulated:  # quantiles, since a ratio of coefficients may have no mean
        tastes = model.structure.population(model.encoder, model.parameters, 2**14)
        ratios = np.quantile(
            -(tastes @ goods.T) / (tastes @ money)[:, None], [0.1, 0.5, 0.9], axis=0
        )
        columns |= dict(zip(("p10", "median", "p90"), ratios, strict=True))
    return pd.DataFrame(columns, pd.Index(attributes, name="term"))


def marginal(model: Model, name: str, data: ChoiceData | None) -> np.ndarray:
    """The weights on the coefficients that give the marginal utility of a column or term."""
    names, terms = list(model.encoder.names), model.encoder.terms_with(name)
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
    encoder, total = model.encoder.select(terms), np.zeros(len(names))
    weight = np.bincount(data.requests, data.weight / data.sizes, len(table.ids))
    for first, last in table.blocks:
        plain = table.chunk(first, last)
        step = STEP * (np.abs(plain.numbers(f"fill(`{column}`, 0)")).mean() or 1.0)
        up, down = (
            encoder.matrix(table.chunk(first, last, plain_gaps=True, shift={column: shift}))
            for shift in (step, -step)
        )
        total[terms] += ((up - down) * plain.repeat(weight[first:last])).sum(axis=1) / (2 * step)
    return total / data.weight.sum()
