"""What an attribute is worth in money."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder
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
    typical: bool = False,
) -> pd.DataFrame:
    """Intervals are percentiles of the bootstrap if there is one, and otherwise Fieller's. If
    `typical`, a term is valued at the data's mean of what it interacts with, and not at 0."""
    money = marginal(model, price, data)
    if attributes is None:
        priced = model.encoder.terms_with(price)
        chosen = [
            t
            for t in range(len(money))
            if t not in priced and not money[t] and model.encoder.products[t]
        ]
        chosen = [t for t in chosen if model.encoder.names[t] not in model.encoder.control_names]
        attributes, goods = list(model.coef.index[chosen]), np.eye(len(money))[chosen]
        if typical and data is not None:
            goods = goods + _through_interactions(model.encoder, chosen, data)
    else:
        attributes = [attributes] if isinstance(attributes, str) else attributes
        goods = np.array([marginal(model, name, data) for name in attributes])
    index = pd.Index(attributes, name="term")
    if any(part.has_classes and len(part.coefs) > 1 for part in model.mixture):
        return pd.DataFrame(_by_class(model, goods, money, level), index)
    coef, covariance = model.mean_coef()
    if model.structure.is_simulated:
        coef, covariance = model.delta(partial(model.structure.values, model.encoder))
    on_bound = np.isin(model.encoder.names, model.on_bound)
    covariance = np.where(money[on_bound].any(), np.nan, covariance)
    good, cost = goods @ coef, -money @ coef
    with np.errstate(divide="ignore", invalid="ignore"):
        value = good / cost
        slope = (goods + value[:, None] * money) / cost
        error = _errors(slope, covariance)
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
    table = pd.DataFrame(columns, index)
    table.loc[goods[:, on_bound].any(axis=1), ["std_error", "low", "high"]] = np.nan
    return table


def _by_class(
    model: Model, goods: np.ndarray, money: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    """The value is the mean of the classes' values. The ratio of their mean coefficients would be
    ruled by the class that minds the price most. A blend's other members count as a class each."""
    terms, critical = len(money), critical_value(level)
    columns, values, shares = {}, [], []
    error, bounded = np.zeros(len(goods)), True
    for part in model.mixture:
        if part.has_classes:
            coefs, sizes, covariance = part.coefs, part.sizes, part.covariance
        else:
            coefs = part.classes(model.encoder).coefs[:, :terms].mean(axis=0, keepdims=True)
            sizes, covariance = np.ones(1), np.pad(model.covariance.to_numpy(), (0, 1))
        if covariance is None:
            covariance = np.full((coefs.size + len(sizes),) * 2, np.nan)
        cost = -coefs @ money
        own, slopes = coefs @ goods.T / cost[:, None], []
        for k in range(len(coefs)):
            within = covariance[k * terms : (k + 1) * terms, k * terms : (k + 1) * terms]
            slopes.append(slope := (goods + own[k][:, None] * money) / cost[k])
            bounded &= not cost[k] ** 2 <= critical**2 * (money @ within @ money)
            if part.has_classes:
                columns[f"class {k}"] = own[k]
                columns[f"class {k} std_error"] = _errors(slope, within)
        slope = np.hstack([*(size * s for size, s in zip(sizes, slopes, strict=True)), own.T])
        error += part.weight * _errors(slope, covariance)  # as if the members erred together
        values.append(own)
        shares.append(part.weight * sizes)
    each, share = np.vstack(values), np.concatenate(shares)
    value, margin = share @ each, critical * error if bounded else np.inf
    spread = np.quantile(each, [0.1, 0.5, 0.9], axis=0, weights=share, method="inverted_cdf")
    overall = {"value": value, "std_error": error, "low": value - margin, "high": value + margin}
    return overall | dict(zip(("p10", "median", "p90"), spread, strict=True)) | columns


def _errors(slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(((slopes @ covariance) * slopes).sum(axis=1)))


def _through_interactions(encoder: Encoder, terms: list[int], data: ChoiceData) -> np.ndarray:
    """What one unit of each of `terms` adds to the others. An interaction's factor may be a column
    of its own that the plain terms settle, as "suite" is by the kind of room."""
    chunk, added = data.table.chunk(0, len(data)), np.zeros((len(terms), len(encoder.names)))
    plain = [index for index, term in enumerate(terms) if len(encoder.products[term]) == 1]

    def within(values: np.ndarray) -> np.ndarray:
        return values - chunk.repeat(values[..., chunk.starts])

    basis = within(encoder.select(terms[index] for index in plain).matrix(chunk))
    for term in (term for term in terms if len(encoder.products[term]) > 1 and plain):
        parts = tuple((part,) for part in encoder.products[term])
        factors = replace(encoder, names=(encoder.names[term],) * len(parts), products=parts)
        values = factors.matrix(chunk)
        for index, target in enumerate(within(values)):
            loadings = np.linalg.lstsq(basis @ basis.T, basis @ target)[0]
            if target.any() and np.allclose(
                loadings @ basis, target, atol=1e-6 * abs(target).max()
            ):
                partner = np.delete(values, index, axis=0).prod(axis=0)
                mean = np.average(partner, weights=chunk.repeat(data.weight / data.sizes))
                added[plain, term] += loadings.round(9) * mean
    return added


def marginal(
    model: Model, name: str, data: ChoiceData | None, relative: bool = False
) -> np.ndarray:
    """The weights on the coefficients that give the marginal utility of a column or term, or if
    `relative`, of the column's logarithm."""
    names, terms = list(model.encoder.names), model.encoder.terms_with(name)
    own = name if name in names else find_column(name, names) or f"gap({name})"
    if own in names and not relative and (len(terms) <= 1 or data is None):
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
        values = plain.numbers(f"fill(`{column}`, 0)")
        step = STEP * (1.0 if relative else np.abs(values).mean() or 1.0)
        up, down = (
            encoder.matrix(table.chunk(first, last, plain_gaps=True, shift={column: shift}))
            for shift in (sign * step * (values if relative else 1) for sign in (1, -1))
        )
        total[terms] += ((up - down) * plain.repeat(weight[first:last])).sum(axis=1) / (2 * step)
    return total / data.weight.sum()
