"""Maximising a simulated likelihood, and how much the result owes to its draws."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.families.mixed import SIGNS
from ssldcm_pipeline.logit.inference import classical_covariance
from ssldcm_pipeline.logit.newton import (
    FAINT,
    Ridge,
    Solution,
    best_of,
    newton,
    newton_by_evidence,
    scattered,
)
from ssldcm_pipeline.models.random_coefficients import RandomCoefficients

FIRST_DRAWS = 64
"""Newton's first and longest steps are taken with these."""
MATTERS = 2.0
"""A change in the log-likelihood that could decide a test."""


class Noise(NamedTuple):
    moved: float
    """The change in the log-likelihood with twice the draws."""
    covariance: np.ndarray
    """Of the estimates, over other draws."""


def maximised(
    solver: Solver, structure: RandomCoefficients, likelihood: Likelihood, bounds: np.ndarray | None
) -> tuple[Solution, list[Solution]]:
    """The best fit from the starts, and the others that are about as good."""
    settings, (ridge, start) = solver.settings, _beginning(solver, structure)
    ridge, fits, begun = ridge.bounded(bounds), list[Solution](), list[np.ndarray]()
    solve: Callable[..., Solution] = newton_by_evidence if settings.penalty == "auto" else newton
    coarse = _with(likelihood, draws=FIRST_DRAWS) if structure.draws > 2 * FIRST_DRAWS else None
    for start in scattered(ridge, start, settings.starts, settings.seed):  # noqa: B020
        if fits:  # the first start settles the penalty, and the others are spared a known result
            ridge, solve = fits[0].ridge, newton
            rough = replace(ridge, weight=ridge.weight or FAINT)
            start = newton(coarse or likelihood, rough, _upright(start, structure), 0.1).coef
            apart = _upright(start, structure) - np.array([*begun, *(fit.coef for fit in fits)])
            if (np.abs(apart @ fits[0].at.information * apart).sum(axis=1) < 1).any():
                continue
        elif coarse:
            start = newton(coarse, ridge, start, 0.5).coef
        begun.append(start := _upright(start, structure))
        fit = solve(likelihood, ridge, start, 1e-7)
        if (upright := _upright(fit.coef, structure)) is not fit.coef:
            fit = newton(likelihood, fit.ridge, upright, 1e-7)
        fits.append(fit)
    settled = [fit for fit in fits if fit.converged] or fits
    best = best_of(settled)
    return best, [fit for fit in settled if fit.at.value > best.at.value - MATTERS]


def noise(likelihood: Likelihood, best: Solution, rivals: list[Solution]) -> Noise:
    """Each customer's score under a second set of draws differs by chance from that under the
    first. Those differences give the variance of the gradient, and so of the estimates."""
    family: Any = likelihood.design.family
    other = _with(likelihood, sampler="sobol", seed=family.seed + 1, keep_draws=False)
    own, new = (each.by_request(best.coef) for each in (likelihood, other))
    weight, bread = likelihood.sample.weight, classical_covariance(best)
    both = np.logaddexp(own[:, -1], new[:, -1]) - np.log(2)
    shifts = (new - own)[:, :-1] * weight[:, None] @ bread
    covariance = shifts.T @ shifts / 2
    # A maximum that only these draws have shows as a step away from it, or as another maximum.
    step = np.exp(new[:, -1] - both) / 2 @ shifts
    for apart in (step, *(rival.coef - best.coef for rival in rivals)):
        beyond = np.maximum(apart**2 - np.diag(covariance), 0)
        covariance = covariance + np.diag(beyond)
    return Noise(float(weight @ (both - own[:, -1])), covariance)


def _beginning(solver: Solver, structure: RandomCoefficients) -> tuple[Ridge, np.ndarray]:
    """The ridge, and a start near the MNL. A lognormal's parameters have no units, and no ridge."""
    training, scaling, mnl = solver.training, solver.training.scaling, solver.baseline
    family, start, scale = structure.family(training.encoder), mnl.coef.copy(), scaling.scale.copy()
    origins = mnl.ridge.widened(len(start) + len(structure.entries))
    free = np.zeros(len(start), bool) if scaling.free is None else scaling.free.copy()
    signs = {t: SIGNS[d] for t, d in zip(family.random, structure.distributions, strict=True)}
    apart = [term for term, sign in signs.items() if sign]
    if in_money := list(family.in_money):
        price, unit = family.price, max(abs(start[family.price]), 0.01 / scale[family.price])
        if start[price] >= 0:
            training.note(
                f'In a plain logit "{structure.wtp}" does not put customers off, so values in its '
                "units mean little. Correct for prices that follow demand, with instruments."
            )
        unit *= 1 if start[price] < 0 or price in signs else -1
        start[in_money] /= unit
        scale[in_money] *= abs(unit)
        apart.append(price)
    for term in (term for term, sign in signs.items() if sign):
        if signs[term] * start[term] <= 0:
            training.note(
                f'"{training.names[term]}" has the other sign in a plain logit than its lognormal '
                'allows. A cost needs "-lognormal".'
            )
        start[term] = np.log(max(signs[term] * start[term], 0.01 / scale[term]))
        scale[term], free[term] = 1, True
    if origins is not None:
        origins[apart] = origins[:, apart] = 0
    rows, columns = structure.places
    sd_scale = scale[list(family.random)][rows]
    scale, free = np.r_[scale, sd_scale], np.pad(free, (0, len(rows)))
    ridge = Ridge(mnl.ridge.weight, scale, free=free, reach=1.0, origins=origins)
    return ridge, np.r_[start, 0.5 * (rows == columns) / sd_scale]


def _upright(at: np.ndarray, structure: RandomCoefficients) -> np.ndarray:
    """With positive sds. Draws are not quite symmetric, so each sign has its own optimum."""
    terms, columns = len(at) - len(structure.entries), structure.places[1]
    signs = np.where(at[terms:][columns] < 0, -1, 1)
    return at if (signs > 0).all() else np.r_[at[:terms], at[terms:] * signs]


def _with(likelihood: Likelihood, **changes: Any) -> Likelihood:
    family: Any = likelihood.design.family
    design = replace(likelihood.design, family=replace(family, **changes))
    return Likelihood(design, likelihood.sample)
