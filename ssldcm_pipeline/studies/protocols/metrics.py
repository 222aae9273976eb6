"""The measures of a prediction, one value per request. Arrays in, arrays out.

Rows are grouped by `offsets`. Tied rows count by their expected value, so their order is nothing.
A measure that a request leaves undefined is NaN there.
"""

from itertools import pairwise

import numpy as np

from ssldcm_pipeline.logit.compiling import kernel
from ssldcm_pipeline.logit.kernels import Floats, Ints

TIE = 1e-12
"""Values this close, relative to the largest in their request, differ only by rounding."""
LOWEST_PERCENTS = (10, 20, 30, 40, 50)
CALIBRATION_EDGES = np.array([0, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.01])


def _repeat(per_request: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    return np.repeat(per_request, np.diff(offsets))


def _total(per_row: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    return np.add.reduceat(per_row, offsets[:-1], dtype=float)


def _margins(utility: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    return TIE * np.maximum.reduceat(np.abs(utility), offsets[:-1])


def positions(
    utility: np.ndarray, chosen: np.ndarray, offsets: np.ndarray
) -> dict[str, np.ndarray]:
    """From the place that the chosen row gets: top1, position difference and reciprocal rank."""
    sizes, margin = np.diff(offsets), _repeat(_margins(utility, offsets), offsets)
    lead = utility - _repeat(_total(utility * chosen, offsets), offsets)
    above = _total(lead > margin, offsets).astype(int)
    tied = np.maximum(_total(np.abs(lead) <= margin, offsets).astype(int), 1)
    harmonic = np.concatenate([[0], np.cumsum(1 / np.arange(1, sizes.max() + 2))])
    defined = np.where((_total(chosen, offsets) > 0) & (sizes > 1), 1.0, np.nan)
    return {
        "top1": defined * (above == 0) / tied,
        "position_difference": defined * (above + (tied - 1) / 2) / np.maximum(sizes - 1, 1),
        "reciprocal_rank": defined * (harmonic[above + tied] - harmonic[above]) / tied,
    }


def rank_difference(true: np.ndarray, estimated: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(1 - τ) / 2, with Kendall's tau-b between two sets of utilities."""
    ties = _margins(true, offsets), _margins(estimated, offsets)
    one, other, agreed = _pairs(np.array(true, float), np.array(estimated, float), *ties, offsets)
    return (1 - agreed / np.sqrt(np.where(one > 0, one, np.nan) * np.maximum(other, 1))) / 2


@kernel
def _pairs(a: Floats, b: Floats, tie_a: Floats, tie_b: Floats, offsets: Ints) -> Floats:
    """By request: the pairs that `a` orders, those that `b` does, and how far the two agree."""
    counts = np.zeros((3, len(tie_a)))
    for r in range(len(tie_a)):
        for i in range(offsets[r], offsets[r + 1]):
            for j in range(offsets[r], i):
                one = int(a[i] - a[j] > tie_a[r]) - int(a[j] - a[i] > tie_a[r])
                other = int(b[i] - b[j] > tie_b[r]) - int(b[j] - b[i] > tie_b[r])
                counts[0, r] += abs(one)
                counts[1, r] += abs(other)
                counts[2, r] += one * other
    return counts


def calibration(probability: np.ndarray, chosen: np.ndarray) -> dict[str, np.ndarray]:
    """By band of probability: how many rows, and their expected and actual numbers of choices."""
    band, count = np.digitize(probability, CALIBRATION_EDGES) - 1, len(CALIBRATION_EDGES) - 1
    sums = {"rows": None, "expected": probability, "chosen": chosen}
    return {name: np.bincount(band, values, count) for name, values in sums.items()}


class Shortlists:
    """MF and MH (3.2.2): the predicted itinerary against the cheapest and the closest ones."""

    def __init__(self, fare: np.ndarray, mismatch: np.ndarray, offsets: np.ndarray) -> None:
        self.values, self.offsets, sizes = {"mf": fare, "mh": mismatch}, offsets, np.diff(offsets)
        ascending = {name: values.copy() for name, values in self.values.items()}
        for values in ascending.values():
            for start, stop in pairwise(offsets):
                values[start:stop].sort()
        self.listed: dict[tuple[str, int], np.ndarray] = {}
        for percent in LOWEST_PERCENTS:
            cut = offsets[:-1] + (percent * sizes + 99) // 100 - 1
            cheap, close = (
                v <= _repeat(ascending[n][cut], offsets) for n, v in self.values.items()
            )
            rows = np.flatnonzero(cheap | close)
            for name in self.values:
                self.listed[name, percent] = self._mean(name, rows)
        means = {name: _total(values, offsets) / sizes for name, values in self.values.items()}
        self.scale = {name: np.where(mean > 0, mean, np.nan) for name, mean in means.items()}

    def _mean(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Over these rows, of which each request has some."""
        offsets = np.searchsorted(rows, self.offsets)
        return _total(self.values[name][rows], offsets) / np.diff(offsets)

    def measure(self, utility: np.ndarray) -> dict[str, np.ndarray]:
        top = np.maximum.reduceat(utility, self.offsets[:-1]) - _margins(utility, self.offsets)
        best = np.flatnonzero(utility >= _repeat(top, self.offsets))
        predicted = {name: self._mean(name, best) for name in self.values}
        return {
            f"{name}_{percent}": 100 * (predicted[name] - listed) / self.scale[name]
            for (name, percent), listed in sorted(self.listed.items())
        }


def mean(values: np.ndarray, weight: np.ndarray) -> float:
    """Over the requests where the measure is defined."""
    weight = weight * np.isfinite(values)
    return float((np.nan_to_num(values) * weight).sum() / weight.sum()) if weight.any() else np.nan
