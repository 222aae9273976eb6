"""Values under 64-bit hashes, which mean the same in every part, and bringing them together."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import label
from ssldcm_pipeline.parallel import Parts

AT_ONCE = 2**19
"""So many numbers pass through this machine at a time."""


class Keyed(NamedTuple):
    keys: np.ndarray
    values: np.ndarray
    """Lines by keys."""


def mixed(keys: np.ndarray, more: np.ndarray | int = 0) -> np.ndarray:
    """A hash of both, which are unsigned."""
    found = keys ^ more
    found *= np.uint64(0x9E3779B97F4A7C15)
    found ^= found >> 32
    return found


def text_keys(texts: Iterable[str]) -> np.ndarray:
    return pd.util.hash_array(np.asarray(texts, object), categorize=False)


def keys_of(values: pd.Index) -> np.ndarray:
    """17, 17.0 and "17" are alike."""
    plain = values.dtype.kind in "iu" or values.dtype == "str"
    return text_keys(values.astype(str) if plain else list(map(label, values)))


def exchanged(parts: Parts[Keyed]) -> Iterator[Keyed]:
    """All that the parts have, in portions. Those of one key are in the same one."""
    portions = 1 + parts.sum(_size) // AT_ONCE if parts.workers else 1
    for number in range(portions):
        keys, values = zip(*parts.each(_portion, number, portions), strict=True)
        yield Keyed(np.concatenate(keys), np.hstack(values))


def _size(part: Keyed) -> int:
    return part.keys.size + part.values.size


def _portion(part: Keyed, number: int, portions: int) -> Keyed:
    own = part.keys % portions == number if portions > 1 else slice(None)
    return Keyed(part.keys[own], part.values[:, own])
