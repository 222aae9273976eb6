"""The strictest fixed effects that leave a price effect to estimate, and whether a history does."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import is_constant
from ssldcm_pipeline.choices.grammar import Term, effects_of, parse, quoted, sides, split
from ssldcm_pipeline.choices.grammar import factors as factors_of
from ssldcm_pipeline.choices.levels import Levels
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.bookings.outcomes import Demand
from ssldcm_pipeline.estimators.controls.ledger import Ledger
from ssldcm_pipeline.estimators.fitting.training import Settings, Training

ENOUGH_SALES = 200
"""With fewer, the controls would leave nothing that a price effect could be told from."""
SALES_PER_LEVEL = 2


class Allowed(NamedTuple):
    formula: str
    absorbed: list[str]
    """The terms that it no longer has."""


def sales_in(data: ChoiceData, demand: Demand | None) -> float:
    if data.table.market_size == 1:  # shares stand for any number
        return np.inf
    sold = data.totals(data.chosen()) @ data.weight
    return float(sold + (demand.matches.counts.sum() if demand else 0))


def with_effects(
    data: ChoiceData,
    demand: Demand | None,
    formula: str,
    price: str,
    services: Sequence[Sequence[str]],
    clock: str | None,
    keeping: bool = False,
) -> Allowed:
    """With the first of `services`, the columns of what recurs from date to date, that the sales
    can bear, and with the `clock` that runs while a product is on sale. A history can stand in
    for fine effects, so with one it is worth `keeping` the terms that tell offers apart."""

    def bearable(columns: Sequence[str]) -> bool:
        levels, codes = Levels.of(data.table.rows, [f"`{name}`" for name in columns])
        if len(levels) < 2 or SALES_PER_LEVEL * len(levels) > sales_in(data, demand):
            return False
        rows = data.table_rows()
        cell = demand.matches.cell[rows] if demand else None
        return not demand or bool((demand.matches.per_cell(codes)[cell] == codes[rows]).all())

    for service in services:
        factors = [f for f in (service, [clock] if clock else []) if f and bearable(f)]
        if not factors or (service and service not in factors):
            continue
        effects = " + ".join(":".join(map(quoted, factor)) for factor in factors)
        with suppress(InputError):
            found = less_absorbed(data, demand, f"{formula} | {effects}", price)
            lost = factors_of(" + ".join(found.absorbed)) if found and found.absorbed else []
            if found and (not keeping or all(is_constant(f, data.table.chunks) for f in lost)):
                return found
    return Allowed(formula, [])


def less_absorbed(
    data: ChoiceData, demand: Demand | None, formula: str, price: str
) -> Allowed | None:
    """None if the price is absorbed."""
    settings = Settings(formula, "auto", "newton", None, None, 0)
    encoder = Training(data, settings, all_informative=bool(demand)).encoder
    left = {frozenset(f for f, _ in parts) for parts in encoder.products}
    terms, effects = sides(formula)
    absorbed = [part for part in split(terms, "+") if not left & set(map(frozenset, parse(part)))]
    kept = " + ".join(part for part in split(terms, "+") if part not in absorbed)
    return Allowed(f"{kept} | {effects}", absorbed) if encoder.terms_with(price) else None


def per_product(data: ChoiceData, formula: str) -> list[Term]:
    """The formula's effects, with one for each product in place of those that it has in it."""
    rows, product = data.table.rows, tuple(f"`{name}`" for name in data.table.timing.product)
    levels, codes = Levels.of(rows, product)

    def is_coarser(term: Term) -> bool:
        theirs, of_product = Levels.of(rows, term)[1], np.zeros(len(levels), np.int32)
        of_product[codes] = theirs
        return bool((of_product[codes] == theirs).all())

    return [product, *(term for term in effects_of(formula) if not is_coarser(term))]


def against_history(data: ChoiceData, demand: Demand | None, price: str) -> str | None:
    """Why the data allows none."""
    timing = data.table.timing
    if not (timing.product and timing.time):
        return "the data does not say each offer's product and time"
    if sales_in(data, demand) < ENOUGH_SALES:
        return f"there are under {ENOUGH_SALES} sales"
    if not (ledger := Ledger(data, demand)).is_exact:
        return "the bookings are not matched by product and day"
    if (follows := np.diff(ledger.keys >> 32) == 0).sum() < len(ledger.keys) / 4:
        return "few products are seen on more than one day"
    [prices] = ledger.means(lambda chunk: chunk.numbers(f"`{price}`")[None])
    if (~np.isclose(prices[1:], prices[:-1]) & follows).sum() < 20:
        return "prices hardly change while a product is on sale"
    return None
