"""A product's past sales and prices, as controls: what its seller could have reacted to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ssldcm_pipeline.choices.chunk import Chunk
from ssldcm_pipeline.choices.levels import Levels
from ssldcm_pipeline.choices.timing import days
from ssldcm_pipeline.storage.writing import packed, unpacked

SALES_MEMORY, PRICE_MEMORY = np.array([1, 0.8]), np.array([1, 0.7, 0])
"""What a day weighs against the day after it."""
PRIOR_SALES = 5.0
"""Added to both the sales and their expectation, so that a few say little."""


def day_key(product: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Sorts by product, and then by day."""
    return (product.astype(np.int64) << 32) + day + 2**31


@dataclass(frozen=True, eq=False)
class History:
    """A record for each product and day. Any table looks its controls up here, so they stay as they
    are whatever its prices, and a later day has the history up to the last record."""

    column: str
    products: Levels
    time: str
    keys: np.ndarray
    """Each record's `day_key`, ascending."""
    records: np.ndarray
    """In single precision: the sales, the expected sales, and the unexplained price."""

    @property
    def names(self) -> tuple[str, ...]:
        """A first day has no history. Its own constant and slope keep it from the price effect."""
        sales = [f"bookings, {weight:g}" for weight in SALES_MEMORY]
        prices = [f"{self.column}, {weight:g}" for weight in PRICE_MEMORY]
        return tuple(f"history({n})" for n in (*sales, *prices, "none", f"opening {self.column}"))

    @property
    def columns(self) -> list[str]:
        return [*self.products.columns, self.time]

    def values(self, chunk: Chunk, encoder: Any) -> np.ndarray:
        product = self.products.find(chunk.rows, *chunk.span)
        key = day_key(product, days(chunk.rows, self.time)[slice(*chunk.span)])
        today = np.searchsorted(self.keys, key)
        known = (today > 0) & (self.keys[today - 1] >> 32 == product)
        sold, expected, prices = np.split(self._sums[:, today - 1], [2, 4])
        faded = SALES_MEMORY[:, None] ** np.where(known, key - self.keys[today - 1] - 1, 0)
        sales = np.log((PRIOR_SALES + faded * sold) / (PRIOR_SALES + faded * expected))
        today = np.minimum(today, len(self.keys) - 1)
        opening = self.records[2, today] * (self.keys[today] == key)
        return np.vstack([sales * known, prices * known, ~known, opening * ~known])

    @cached_property
    def _sums(self) -> np.ndarray:
        """Up to and with each record: weighted sales and expected sales, and mean prices."""
        memory = np.r_[SALES_MEMORY, SALES_MEMORY, PRICE_MEMORY, PRICE_MEMORY][:, None]
        sums = np.repeat(np.vstack([self.records, np.ones(len(self.keys))]), [2, 2, 3, 3], axis=0)
        follows = np.r_[np.diff(self.keys >> 32) == 0, False]
        latest = np.flatnonzero(~np.roll(follows, 1))
        while (latest := latest[follows[latest]] + 1).size:  # a day of every product at once
            gap = self.keys[latest] - self.keys[latest - 1]
            sums[:, latest] += memory**gap * sums[:, latest - 1]
        return np.vstack([sums[:4], sums[4:7] / sums[7:]])

    def to_json(self) -> dict[str, Any]:
        return {
            "column": self.column,
            "products": self.products.to_json(),
            "time": self.time,
            "steps": packed(np.diff(self.keys, prepend=0), "<i8"),
            "records": packed(self.records, "<f4"),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        keys = np.cumsum(unpacked(stored["steps"], "<i8"))
        records = unpacked(stored["records"], "<f4").reshape(3, len(keys))
        products = Levels.from_json(stored["products"])
        return cls(str(stored["column"]), products, str(stored["time"]), keys, records)
