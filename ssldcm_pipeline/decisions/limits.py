"""Which prices may change, and how far."""

from dataclasses import dataclass

import numpy as np

from ssldcm_pipeline.decisions.market import Market
from ssldcm_pipeline.errors import require

FARTHEST = 1000.0
"""A price that reaches this many times today's has no best."""


@dataclass(frozen=True)
class Limits:
    free: np.ndarray
    """Flags for the prices that may change."""
    low: np.ndarray
    high: np.ndarray
    bounded: bool

    def flags(
        self, market: Market, prices: np.ndarray, notes: list[str], rows: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """For prices that the model cannot vouch for, of which `notes` is told. All, or `rows`."""
        require(
            self.bounded or not (self.free & (prices > 0.5 * self.high)).any(),
            "In this model revenue rises with some prices without end, since customers respond "
            "too weakly. Set max_change.",
        )
        some = slice(None) if rows is None else rows
        free, low, high, prices = (a[some] for a in (self.free, self.low, self.high, prices))
        at_bound = free & (np.isclose(prices, low, 1e-7, 0) | np.isclose(prices, high, 1e-7, 0))
        today = market.today
        least, most = market.model.ranges.get(market.column, (today.min(), today.max()))
        unseen = free & ((prices < least) | (prices > most))
        for flagged, what in (
            (at_bound, "sit on their bound: the model gives only the direction"),
            (
                unseen,
                f"lie outside the prices seen, {least:,.6g} to {most:,.6g}, where the model is "
                "untested",
            ),
        ):
            notes += [f"{flagged.sum():,} of {free.sum():,} prices {what}."] * bool(flagged.any())
        return {"at_bound": at_bound, "outside_seen": unseen}


def limits_of(market: Market, max_change: float | None) -> tuple[Limits, list[str]]:
    require(
        max_change is None or max_change > 0,
        f"max_change is {max_change}. Give a share such as 0.2, or None.",
    )
    market.require_an_escape()
    market.require_a_price_effect()
    today, notes = market.today, list[str]()
    slopes = market.term_slopes(today)
    slope = sum(
        market.repeat(segment.share) * market.slope(segment, slopes) for segment in market.classes
    )
    movable = market.own & ~market.repeat(market.captive)
    if (stuck := movable & ((today <= 0) | ((slope >= 0) & (not market.has_gaps)))).any():
        notes.append(
            f"{stuck.sum():,} offers keep their price, since it is not above 0 or the model says "
            "that dearer sells better there."
        )
    free = movable & ~stuck
    down, up = (
        (1e-6, FARTHEST) if max_change is None else (max(1 - max_change, 1e-6), 1 + max_change)
    )
    low, high = (today * np.where(free, end, 1) for end in (down, up))
    return Limits(free, low, high, max_change is not None), notes
