"""Proposing the product, time and deadline, and the controls for prices that follow demand."""

import re
from contextlib import suppress

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.grammar import sides
from ssldcm_pipeline.choices.timing import DAYS_LEFT, Timing
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.bookings.outcomes import Demand
from ssldcm_pipeline.reading.names import is_ours
from ssldcm_pipeline.studies.controls.allowed import against_history, with_effects
from ssldcm_pipeline.studies.controls.roles import guess_timing, is_date, services
from ssldcm_pipeline.studies.starter.guessing import Guess

_PRODUCT = re.compile(
    r"flight|route|market|origin|dest|carrier|cabin|hotel|prop(erty)?_?id|room(.?type)?$|product"
    r"|sku|store|brand|train|day$|date|depart|searched|check.?in",
    re.I,
)
_MONEY = re.compile(r"price|fare|cost|paid|amount", re.I)


def add_timing(found: Guess, data: ChoiceData, match: list[str]) -> ChoiceData:
    """What a booking is matched on, or what tells a table's sales apart, says what was sold."""
    if "market_size" in found.columns:
        match = [*np.atleast_1d(found.columns["request"]), found.columns.get("alternative", "")]
    elif not match:
        roles = [name for role, name in found.columns.items() if role != "alternative"]
        names = [n for n in data.table.rows.columns if n not in roles and not is_ours(n)]
        match = [name for name in names if _PRODUCT.search(name) or is_date(data, name)]
    timing = guess_timing(data, [str(name) for name in match if name and not _MONEY.search(name)])
    with suppress(InputError):
        data = data.timed(timing)
        roles_found = {
            "product": list(timing.product),
            "time": timing.time,
            "deadline": timing.deadline,
        }
        found.columns |= {role: name for role, name in roles_found.items() if name}
    return data


def add_controls(found: Guess, data: ChoiceData, demand: Demand | None) -> None:
    timing: Timing = data.table.timing
    if not ((price := found.columns.get("price")) and timing.product):
        return
    # With no deadline, the time may itself count toward one.
    clock = DAYS_LEFT if timing.deadline else timing.time
    formula, absorbed = with_effects(
        data, demand, " + ".join(found.terms), price, services(data), clock
    )
    found.terms = [term for term in found.terms if term not in absorbed]
    found.left_out |= dict.fromkeys(absorbed, "the fixed effects have it")
    found.effects = sides(formula)[1]
    if why := against_history(data, demand, price):
        found.remarks.append(f"Prices that follow demand need a history, but {why}.")
    else:
        found.history = price
