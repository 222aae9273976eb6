"""What goes with any advice: its gain over today, and the reservations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.controls.history import History
from ssldcm_pipeline.decisions.market import Market

ENDOGENOUS = (
    "Observed prices follow demand, so the fitted price effect is usually too weak and advice "
    "built on it too dear. Fixed effects with history=, or an instrument, correct that."
)
LEFTOVER = (
    "The history corrects for what the seller could see in a product's past. What bias is left, as "
    "from what it learns elsewhere, lies outside the interval. Only a price test would settle it."
)
UNLIMITED = (
    "Cutting a price assumes unlimited supply. If seats or rooms can run out, give capacity, or "
    "this advice can lose money."
)
LOCAL = "This is a local best: no small change improves it, but a large one might."


class Gain(NamedTuple):
    value: float
    low: float
    high: float
    today: float


@dataclass(frozen=True)
class Advice:
    table: pd.DataFrame
    """By input row."""
    gain: float
    """In expected revenue less cost, over all the requests."""
    low: float
    high: float
    today: float
    is_global: bool
    notes: list[str]

    def __str__(self) -> str:
        if self.today <= 0:
            return (
                f"The expected gain is {self.gain:,.2f} (95% interval {self.low:,.2f} to "
                f"{self.high:,.2f})."
            )
        gain, low, high = (value / self.today for value in (self.gain, self.low, self.high))
        return f"The expected gain over today is {gain:.1%} (95% interval {low:.1%} to {high:.1%})."

    def column(self, name: str | slice) -> Any:
        """A part of the table, with the rest in its `attrs`."""
        part = self.table[name].copy()
        part.attrs = {key: value for key, value in vars(self).items() if key != "table"}
        return part


def advice(
    market: Market,
    columns: dict[str, np.ndarray],
    profit: Callable[[Market, np.ndarray], np.ndarray],
    is_global: bool,
    notes: list[str],
) -> Advice:
    """`profit` is that under the advice, by request, for a market and its offers' indices."""

    def gain(part: Market, rows: np.ndarray) -> np.ndarray:
        return np.atleast_1d(
            np.average(profit(part, rows) - part.profit(part.today), weights=part.weight)
        )

    [value], [error] = market.weight.sum() * np.array(market.estimate(gain))
    today = float(market.profit(market.today) @ market.weight)
    found = Gain(value, value - 1.96 * error, value + 1.96 * error, today)
    return advised(market, columns, found, is_global, notes)


def advised(
    market: Market, columns: dict[str, np.ndarray], gain: Gain, is_global: bool, notes: list[str]
) -> Advice:
    table = pd.DataFrame({name: _in_order(market, values) for name, values in columns.items()})
    return Advice(table, *gain, is_global, reservations(market, notes, is_global))


def reservations(market: Market, notes: list[str], is_global: bool = True) -> list[str]:
    if market.captive.any():
        notes = [
            *notes,
            f"{market.captive.sum():,} requests have no rival's offer and no way out, so they "
            "were left as they are.",
        ]
    if market.model.covariance_kind == "none" and market.model.mixture:
        notes = [*notes, "The interval is that of a plain logit on the same data."]
    encoder = market.model.encoder
    priced = [encoder.names[term] for term in encoder.terms_with(market.column)]
    if fixed := [name for name in priced if name in market.model.fixed_names]:
        notes = [*notes, f"{fixed[0]} was fixed, so the interval leaves out any doubt about it."]
    controls = encoder.controls
    return [
        *notes,
        *filter(None, [market.model.assumed]),
        *[LOCAL] * (not is_global),
        *[ENDOGENOUS] * (not controls),
        *[LEFTOVER] * ({type(control) for control in controls} == {History}),
    ]


def _in_order(market: Market, values: np.ndarray) -> pd.Series:
    if values.dtype == bool:
        return market.source.in_input_order(values * 1.0, 0) == 1
    return market.source.in_input_order(values, np.nan)
