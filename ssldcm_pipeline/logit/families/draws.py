"""Quasi-random draws, made for any run of customers without those before it."""

from functools import lru_cache

import numpy as np

from ssldcm_pipeline.logit.compiling import kernel
from ssldcm_pipeline.logit.kernels import Floats, Ints

SKIPPED = 100
"""Halton's first points are left out, as published fits do."""
SAMPLERS = ("sobol", "halton")


def uniforms(sampler: str, first: int, count: int, terms: int, draws: int, seed: int) -> Floats:
    """Customers by terms by draws, strictly between 0 and 1.

    Each customer takes the next Halton points, or one scrambled Sobol set under a digital shift of
    their own.
    """
    if sampler == "halton":
        primes = [n for n in range(2, 8 * terms + 8) if all(n % d for d in range(2, n))][:terms]
        return _halton(np.array(primes), SKIPPED + first * draws, count, draws)
    stream = np.random.PCG64(seed).advance(first * terms)
    shifts = (stream.random_raw((count, terms, 1)) >> 34).astype(np.uint32)
    return ((_sobol(terms, draws, seed) ^ shifts) + 0.5) / 2**30


@lru_cache(maxsize=8)
def _sobol(terms: int, draws: int, seed: int) -> Ints:
    from scipy.stats import qmc

    points = qmc.Sobol(terms, rng=seed).random_base2(int(np.ceil(np.log2(draws))))[:draws]
    return np.ascontiguousarray(points.T * 2**30).astype(np.uint32)


@kernel
def _halton(primes: Ints, start: int, count: int, draws: int) -> Floats:
    out = np.empty((count, len(primes), draws))
    for k, base in enumerate(primes):
        length = int(62 / np.log2(base))
        digits, worth = np.zeros(length, np.int64), base ** np.arange(length - 1, -1, -1)
        index, mirrored, scale = start, 0, 1 / float(base) ** length
        for digit in range(length):
            index, digits[digit] = divmod(index, base)
            mirrored += digits[digit] * worth[digit]
        for point in range(count * draws):  # counting up carries digits, and needs no division
            out[point // draws, k, point % draws] = mirrored * scale
            digit = 0
            while digits[digit] == base - 1:
                digits[digit], mirrored = 0, mirrored - (base - 1) * worth[digit]
                digit += 1
            digits[digit], mirrored = digits[digit] + 1, mirrored + worth[digit]
    return out


def standardised(points: Floats, distributions: tuple[str, ...]) -> Floats:
    """Uniform draws in each term's distribution: standard normal, or between -1 and 1."""
    from scipy.special import ndtri

    for k, distribution in enumerate(distributions):
        u = points[:, k]
        if distribution == "uniform":
            u[:] = 2 * u - 1
        elif distribution == "triangular":
            u[:] = np.where(u < 0.5, np.sqrt(2 * u) - 1, 1 - np.sqrt(2 - 2 * u))
        else:
            ndtri(u, out=u)
    return points
