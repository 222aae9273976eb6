"""The vector steps against NumPy, at every length of tail."""

import numpy as np
import pytest
from numba import njit, uint64
from scipy.special import logsumexp

from ssldcm_pipeline.logit import kernels, simd


@pytest.mark.parametrize("has_masks", [True, False])
def test_loads_sums_and_exp(has_masks, monkeypatch):
    monkeypatch.setattr(simd, "_HAS_MASKS", has_masks)

    @njit
    def exponentials(x):
        out = np.zeros(len(x) + simd.WIDTH)
        for j in range(0, len(x), simd.WIDTH):
            simd.store(out, j, simd.exp(simd.load(x, j, len(x) - j)))
        return out[: len(x)]

    x = np.r_[0, -np.logspace(-12, np.log10(699), 996), -800, -np.inf, np.nan, -1]
    np.testing.assert_allclose(exponentials(x), np.exp(x), rtol=5e-14)


def test_softmax_reads_no_further_than_its_rows():
    softmax = njit(lambda utility, size, out: kernels.softmax(utility, uint64(size), out))
    for size in range(1, 20):
        utility = np.r_[np.random.default_rng(size).normal(-900, 5, size), [np.nan] * 8]
        inclusive = softmax(utility, size, out := np.zeros(size + simd.WIDTH))
        assert inclusive == pytest.approx(logsumexp(utility[:size]), rel=1e-14)
        np.testing.assert_allclose(out[:size], np.exp(utility[:size] - inclusive), rtol=1e-11)


def test_the_first_of_the_greatest():
    find, random = njit(lambda v, n: kernels.greatest_at(v, uint64(n))), np.random.default_rng(0)
    for size in random.integers(1, 60, 300):
        values = np.r_[random.integers(-9, -1, size), [np.inf] * 8]
        assert find(values, size) == values[:size].argmax()
