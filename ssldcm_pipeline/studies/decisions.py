"""What the saved model says about customers and prices, as tables."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import Categories
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import is_constant
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.decisions import prices
from ssldcm_pipeline.decisions.effects import LEAVE, groups_of
from ssldcm_pipeline.decisions.market import Market
from ssldcm_pipeline.decisions.willingness import willingness_to_pay
from ssldcm_pipeline.errors import InputError, require
from ssldcm_pipeline.estimators.bookings.screening import as_fitted
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.naming import plain, term_names
from ssldcm_pipeline.reading.names import find_column
from ssldcm_pipeline.storage.writing import write_csv
from ssldcm_pipeline.studies.domains.registry import domain_of
from ssldcm_pipeline.studies.run import Info, Run, Skipped

TABLES = ("willingness_to_pay", "price_curve", "diversion", "prices")
CHANGES = (-0.2, -0.1, 0.0, 0.1, 0.2)
WORK = 300_000
"""Rows times classes. Larger data is represented by a random part of its requests."""
MOST_GROUPS = 8


def write(run: Run, folder: Path) -> Info:
    """A table that the data cannot carry is left out, and `refused` says why."""
    study = run.study
    model = run.value("model").with_rough_errors()
    price = run.value("features").price
    if not model.encoder.terms_with(price):
        raise Skipped(f'"{price}" is not in the formula')
    if not run.get("model").info["real"]:
        raise Skipped(
            "the model rests on the dominance rule, which cannot say what customers would pay"
        )
    offers, words = as_fitted(model, run.value("offers")), domain_of(study).words
    classes = sum(len(part.classes(model.encoder).coefs) for part in model.components)
    data = offers.thinned(max(WORK // classes, 10_000)).in_memory()
    market = Market(model, data, price, study.columns.cost, study.columns.own)
    info: Info = {"requests": len(data), "all_requests": len(offers), "price": plain(price, words)}
    if model.assumed:
        return info | {"refused": model.assumed}
    try:
        market.require_a_price_effect()
    except InputError as error:
        return info | {"refused": str(error)}
    by, groups = _groups(model, data, market)
    names = {group: f"{plain(by, words)}: {words.get(group, group)}" for group in groups.categories}
    tables = {
        "willingness_to_pay": _worth(model, data, price, words),
        "diversion": _diversion(market, groups.rename_categories(names)),
    }
    try:
        limited = study.capacity.path or study.capacity.column
        require(not limited, "With a capacity, prices come from the plan.")
        found = prices.best_prices(market, None, 0.2)
    except InputError as error:
        info["no_advice"] = str(error)
    else:
        ids = {
            "request": np.repeat(data.request_ids, data.sizes),
            "alternative": data.column("_alternative"),
        }
        tables["prices"] = pd.DataFrame(ids).join(found.table)
        change = (found.table["best_price"] / found.table["price"])[market.own].median() - 1
        info |= {"advice": str(found), "notes": found.notes, "median_change": change}
    if market.captive.all():  # then the best-selling group stands against the rest
        top = np.bincount(groups.codes, market.demand(market.today)).argmax()
        market = Market(model, data, price, None, groups.codes == top)
        info["curve_of"] = names[groups.categories[top]]
    tables["price_curve"] = prices.price_curve(market, CHANGES, relative=True).reset_index()
    if "curve_of" in info:  # what its lost customers spend on the other offers is not lost
        tables["price_curve"][["revenue", "revenue_low", "revenue_high"]] = np.nan
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet", index=False)
        write_csv(folder / f"{name}.csv", table)
    return info


def _worth(model: Model, data: ChoiceData, price: str, words: Mapping[str, str]) -> pd.DataFrame:
    """Of the terms that tell offers apart, at typical values of what each interacts with."""
    encoder, table = model.encoder, willingness_to_pay(model, price, None, data, 0.95, True)
    values = encoder.matrix(whole := data.table.chunk(0, len(data)))
    varying = [
        name
        for name, own in zip(encoder.names, values, strict=True)
        if whole.varying_rows(own).any()
    ]
    table = table[table.index.isin(varying)].reset_index()
    table.insert(1, "meaning", table["term"].map(term_names(encoder, words)))
    return table


def _groups(model: Model, data: ChoiceData, market: Market) -> tuple[str, pd.Categorical]:
    """The column of the model that sorts a request's offers into the most kinds, if they are
    few and it has no empty cell."""
    columns = sorted({name for f in model.encoder.factors for name in factor(f).columns})
    columns += [name for effect in model.encoder.effects for name in effect.levels.columns]
    columns = [
        name
        for name in columns
        if find_column(name, data.table.rows.columns) not in (None, market.column)
    ]
    values = {name: Categories.of(data.coded(name)) for name in columns}
    kinds = {
        n: len(own.labels)
        for n, own in values.items()
        if own.codes.min() >= 0 and not is_constant(f"`{n}`", data.table.chunks)
    }
    if few := [name for name, count in kinds.items() if count <= MOST_GROUPS]:
        by = max(few, key=kinds.__getitem__)
        return by, groups_of(data, by)
    cheapest = market.today == market.repeat(np.minimum.reduceat(market.today, data.offsets[:-1]))
    return market.column, pd.Categorical.from_codes(1 - cheapest, ["the lowest", "higher"])


def _diversion(market: Market, groups: pd.Categorical) -> pd.DataFrame:
    """When one group is 10% dearer: the share of its bookings lost, and where those go."""
    weight, rows = market.repeat(market.weight), []
    before = np.bincount(groups.codes, weight * market.demand(market.today), len(groups.categories))
    for code, name in enumerate(groups.categories):
        dearer = market.today * (1 + 0.1 * (groups.codes == code))
        moved = pd.Series(
            np.bincount(groups.codes, weight * market.demand(dearer), len(before)) - before,
            groups.categories,
        )
        if market.model.encoder.outside:
            moved[LEAVE.capitalize()] = -moved.sum()
        if (lost := -moved.pop(name)) > 1e-9:
            rows += [(name, lost / before[code], to, gained / lost) for to, gained in moved.items()]
    return pd.DataFrame(rows, columns=["dearer", "lost", "to", "share"])
