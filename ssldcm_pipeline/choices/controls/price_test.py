"""A random price test whose arms anyone can work out again, from its seed alone."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssldcm_pipeline.choices.categories import level_key
from ssldcm_pipeline.choices.chunk import Chunk
from ssldcm_pipeline.choices.levels import Levels, remembered
from ssldcm_pipeline.choices.timing import days

ARM = "price_test_arm"


def arms(seed: int, products: Levels, product: np.ndarray, day: np.ndarray) -> np.ndarray:
    """-1, 0 or 1. This must never change, or tests under way would lose their arms."""
    state = np.full(len(products), seed, np.uint64)
    for texts, codes in zip(products.labels, products.codes, strict=True):
        digests = (hashlib.blake2b(level_key(t).encode(), digest_size=8).digest() for t in texts)
        state = _mixed(state ^ np.frombuffer(b"".join(digests), "<u8")[codes])
    mixed = _mixed(state[product] ^ _mixed(day.astype(np.int64).view(np.uint64)))
    return (mixed % np.uint64(3)).astype(int) - 1


def _mixed(state: np.ndarray) -> np.ndarray:
    """SplitMix64's output function."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state ^ (state >> np.uint64(31))


@dataclass(frozen=True)
class PriceTest:
    """It gives a first stage the column of arms, which no table has."""

    seed: int
    product: tuple[str, ...]
    time: str
    start: int
    """The first day."""
    names = (ARM,)

    @property
    def columns(self) -> list[str]:
        return [*self.product, self.time]

    def values(self, chunk: Chunk, encoder: Any = None) -> np.ndarray:
        def build() -> np.ndarray:
            levels, product = Levels.of(chunk.rows, [f"`{name}`" for name in self.product])
            day = days(chunk.rows, self.time)
            return (arms(self.seed, levels, product, day) * (day >= self.start)).astype(np.int8)

        return 1.0 * remembered(chunk.rows, self, build)[None, slice(*chunk.span)]

    def to_json(self) -> dict[str, Any]:
        return {"price_test": vars(self)}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "PriceTest":
        given = stored["price_test"]
        return cls(int(given["seed"]), tuple(given["product"]), given["time"], int(given["start"]))
