"""Categorical values, matched whatever their case, spacing or numeric type."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from ssldcm_pipeline.reading.names import category_key

_FLAGS = {"yes": "1", "y": "1", "true": "1", "no": "0", "n": "0", "false": "0"}


def label(value: object) -> str:
    """A level as term names show it: 2, 2.0 and "2" are all "2"."""
    if isinstance(value, bool | np.bool_ | float | np.floating):
        return f"{float(value) + 0.0:.15g}"
    return " ".join(str(value).split())


def level_key(value: object) -> str:
    """The same for all spellings of a level, whichever type the reader gave its column."""
    key = category_key(label(value))
    return _FLAGS.get(key) or re.sub(r"^(-?\d+)\.0+$", r"\1", key)


def level_order(level: str) -> tuple[float, str]:
    """Numbers and intervals sort by value, before words."""
    try:
        number = float(level.removeprefix("[").split(", ")[0])
    except ValueError:
        number = np.inf
    return (np.inf if np.isnan(number) else number), category_key(level)


@dataclass(frozen=True)
class Categories:
    codes: np.ndarray
    """Per row: its entry in `labels`, or -1 if it is empty."""
    labels: list[str]

    @classmethod
    def of(cls, series: pd.Series) -> "Categories":
        codes, values = pd.factorize(series)
        labels = [label(value) for value in values]
        if "" in labels:
            codes = np.where(np.array([not text for text in labels])[codes], -1, codes)
        return cls(codes, labels)

    @classmethod
    def from_cuts(cls, values: np.ndarray, cuts: Sequence[float]) -> "Categories":
        """Intervals that are closed below and open above."""
        edges = [label(float(edge)) for edge in (-np.inf, *cuts, np.inf)]
        labels = [f"[{low}, {high})" for low, high in pairwise(edges)]
        return cls(np.searchsorted(cuts, values, side="right"), labels)

    def counts(self) -> dict[str, int]:
        counted: dict[str, int] = {}
        for text, count in zip(self.labels, np.bincount(self.codes), strict=False):
            if count:
                counted[text] = counted.get(text, 0) + int(count)
        return counted

    def matches(self, value: object) -> np.ndarray:
        return self.positions([label(value)]) == 0

    def positions(self, levels: Sequence[str]) -> np.ndarray:
        """Per row: its index in `levels`, or -1."""
        indices = {level_key(level): index for index, level in enumerate(levels)}
        return np.array([*(indices.get(level_key(text), -1) for text in self.labels), -1])[
            self.codes
        ]
