"""The paper's solver: mini-batch gradient ascent with a step that shrinks as 1/√t."""

from itertools import product

import numpy as np
from numpy.linalg import norm

from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.newton import Ridge, Solution

STEP_SIZES = tuple(float(size) for size in range(1, 41))
SAMPLING_RATES = (0.2, 0.4, 0.6, 0.8)
ITERATIONS = 100
TOLERANCE = 1e-3


def sgd(
    likelihood: Likelihood, ridge: Ridge, step_size: float, sampling_rate: float, seed: int
) -> Solution:
    """From zero, follow each mini-batch's mean gradient on the standardised terms.

    It stops when a step is under `TOLERANCE` of the coefficients' length, or after `ITERATIONS`.
    """
    random, sample = np.random.default_rng(seed), likelihood.sample
    coef, converged = np.zeros(likelihood.design.n_terms), False
    for iteration in range(1, ITERATIONS + 1):
        batch = sample.take(random.random(len(sample.requests)) < sampling_rate)
        if not batch.weight.any():
            continue
        gradient = Likelihood(likelihood.design, batch)(coef, curvature=False).gradient
        rate = step_size / np.sqrt(iteration)
        before = ridge.standardised(coef)
        after = before + rate * (gradient @ ridge.basis) / batch.weight.sum()
        after /= 1 + rate * ridge.weights / sample.weight.sum()  # implicit, so always stable
        coef = ridge.basis @ after
        if converged := bool(norm(after - before) < TOLERANCE * max(float(norm(after)), 1)):
            break
    return Solution(coef, likelihood(coef), ridge, iteration, converged)


def grid_search(
    likelihood: Likelihood,
    ridge: Ridge,
    step_size: float | None,
    sampling_rate: float | None,
    seed: int,
) -> tuple[float, float]:
    """The settings that reach the highest penalised likelihood; one that is given stays fixed."""

    def reached(settings: tuple[float, float]) -> float:
        solution = sgd(likelihood, ridge, *settings, seed)
        return solution.at.value - ridge.cost(solution.coef)

    sizes = STEP_SIZES if step_size is None else (step_size,)
    rates = SAMPLING_RATES if sampling_rate is None else (sampling_rate,)
    grid = list(product(sizes, rates))
    return max(grid, key=reached) if len(grid) > 1 else grid[0]
