"""Each product's demand, updated from its sales so far."""

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData


def shrunk_ratios(actual: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Of counts to their expectations, pulled toward the overall ratio as far as chance explains
    their spread: the posterior means under a gamma prior."""
    known = expected > 0
    overall = actual[known].sum() / expected.sum() if known.any() else 1.0
    usual = overall * expected
    if known.sum() < 2 or not overall:
        return np.full(len(actual), overall or 1.0)
    excess = ((actual - usual)[known] ** 2 / usual[known]).sum() - (known.sum() - 1)
    prior = usual.sum() / max(excess, 1e-9 * usual.sum())
    return overall * (prior + actual * known) / (prior + usual)


def log_levels(
    data: ChoiceData,
    probability: np.ndarray,
    product: np.ndarray,
    sold: np.ndarray,
    searches: np.ndarray,
) -> np.ndarray:
    """What to add to each product's utility. `sold` and `searches` are by row, and the second
    counts those whose purchases the first would have."""
    actual, level = np.bincount(product, sold), np.ones(product.max() + 1)
    for _ in range(4):  # a popular product takes from the others' expected sales
        crowding = 1 + data.totals(probability * (level[product] - 1))
        expected = np.bincount(product, searches * probability / np.repeat(crowding, data.sizes))
        level = np.where(expected > 0, shrunk_ratios(actual, expected), 1)
    return np.log(level)
