"""Newton's method with a line search, within bounds, under a ridge given or chosen by evidence."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dposv

from ssldcm_pipeline import display
from ssldcm_pipeline.logit.design import Evaluation, Objective
from ssldcm_pipeline.logit.kernels import Floats

MAX_ITERATIONS = 200
ROUGH = 0.05
"""A tolerance that leaves an estimate a small part of a standard error from the optimum."""
FAINT = 1e-3
"""A weight that moves no estimate, and lets a fit stop at a rough tolerance."""
PENALTIES = 10.0 ** np.linspace(-3, 4, 141)
"""What `"auto"` chooses from. On a grid, rounding in the data cannot move the choice."""


@dataclass(frozen=True)
class Ridge:
    """The penalty `weight / 2 * |scale * (coef - centre)|²`; `scale` standardises the terms."""

    weight: float
    scale: Floats
    centre: Floats | float = 0.0
    free: np.ndarray | None = None
    """Flags for the parameters that it leaves alone."""
    reach: float = np.inf
    """The longest standardised step, for a likelihood that is not concave."""
    origins: Floats | None = None
    """In the row of a free constant: the mean of each term. Standardising takes that off, or a
    term such as the year could hardly be told from the constant."""
    bounds: Floats | None = None
    """The least and the greatest value of each parameter, in two rows. Equal ones fix it."""

    def bounded(self, bounds: Floats | None) -> "Ridge":
        """A constant that has bounds cannot follow the other terms."""
        if bounds is None or self.origins is None:
            return replace(self, bounds=bounds)
        follows = np.isinf(bounds[0]) & np.isinf(bounds[1])
        return replace(self, bounds=bounds, origins=self.origins * follows[:, None])

    def within(self, coef: Floats) -> Floats:
        return coef if self.bounds is None else np.clip(coef, *self.bounds)

    def inside(self, coef: Floats) -> np.ndarray:
        """Flags for the parameters that are not on a bound."""
        if self.bounds is None:
            return np.ones(len(coef), bool)
        return (self.bounds[0] < coef) & (coef < self.bounds[1])

    def room(self, coef: Floats, move: Floats) -> float:
        """The multiple of a move that just reaches a bound."""
        if self.bounds is None or not (moving := move != 0).any():
            return np.inf
        ends = np.where(move < 0, *self.bounds)
        return float(((ends - coef)[moving] / move[moving]).min()) * (1 + 1e-9) + 1e-300

    @cached_property
    def weights(self) -> Floats:
        weight = float(self.weight)
        return np.full(len(self.scale), weight) if self.free is None else weight * ~self.free

    def cost(self, coef: Floats) -> float:
        return 0.5 * float(self.weights @ self.standardised(coef) ** 2)

    def standardised(self, coef: Floats) -> Floats:
        apart = coef - self.centre
        return (apart if self.origins is None else apart + self.origins @ apart) * self.scale

    @cached_property
    def basis(self) -> Floats:
        """Turns a standardised step into one of the parameters."""
        own = np.diag(1 / self.scale)
        return own if self.origins is None else own - self.origins / self.scale

    def curvature(self, information: Floats) -> Floats:
        if self.origins is None:
            return information / self.scale / self.scale[:, None]
        return self.basis.T @ information @ self.basis

    def widened(self, size: int, copies: int = 1) -> Floats | None:
        """`origins` for `copies` of these parameters, followed by others up to `size`."""
        if self.origins is None:
            return None
        return np.pad(np.kron(np.eye(copies), self.origins), (0, size - copies * len(self.scale)))


@dataclass(frozen=True)
class Solution:
    coef: Floats
    at: Evaluation
    """The objective at `coef`, without the penalty."""
    ridge: Ridge
    iterations: int
    converged: bool
    escape: Floats | None = None
    """The standardised direction in which the likelihood rises for ever, if there is one."""


def newton(
    objective: Objective,
    ridge: Ridge,
    start: Floats,
    tolerance: float = 1e-12,
    at: Evaluation | None = None,
    most: int | None = None,
) -> Solution:
    """Maximise `objective` less `ridge`, until a step promises less than `tolerance`.

    That last step is taken on trust, which squares the error and costs no pass over the data.
    """
    if display.is_showing():
        with display.steps("Fitting: passes over the data") as done:
            return newton(_counted(objective, done), ridge, start, tolerance, at, most)
    coef = ridge.within(np.array(start, float))
    at, cost, flat_steps = at or objective(coef), ridge.cost(coef), 0
    for iteration in range(most or MAX_ITERATIONS):
        step, promise = _ascent(at, ridge, coef)
        if not math.isfinite(promise):
            break
        move = ridge.basis @ step
        if promise < tolerance and (ridge.weight > 0 or np.abs(step).max() < 1e-5):
            move = move * min(ridge.room(coef, move), 1)
            return Solution(ridge.within(coef + move), at.moved(move), ridge, iteration, True)
        # Near a maximum the steps shrink with the gains. Under separation only the gains do.
        flat_steps += ridge.weight == 0 and promise < 1e-7 and np.abs(step).max() > 1e-4
        if flat_steps >= 4:
            return Solution(coef, at, ridge, iteration, False, step)
        noise, length = 1e-12 * (1 + abs(at.value)), min(at.trusted(move), ridge.room(coef, move))
        if ridge.reach < np.inf:
            length = min(length, ridge.reach / np.abs(step).max())
        for _ in range(60):
            trial = ridge.within(coef + length * move)
            reached, dearer = objective(trial), ridge.cost(trial)
            if reached.gain_over(at) - dearer + cost >= 1e-4 * length * promise - noise:
                break
            length /= 2
        else:
            return Solution(coef, at, ridge, iteration, promise < 1e-6)
        coef, cost, at = trial, dearer, reached.after(at)
    return Solution(coef, at, ridge, iteration + 1, False)


def _counted(objective: Objective, done: Callable[[], None]) -> Objective:
    def evaluate(coef: Floats) -> Evaluation:
        done()
        return objective(coef)

    return evaluate


def _ascent(at: Evaluation, ridge: Ridge, coef: Floats) -> tuple[Floats, float]:
    """The standardised Newton step, and twice the gain that it promises."""
    curvature = ridge.curvature(at.curvature)
    slope = at.gradient @ ridge.basis - ridge.weights * ridge.standardised(coef)
    if ridge.bounds is None:
        step = _solved(curvature, ridge.weights, slope)
        return step, float(slope @ step)
    at_low, at_high = coef <= ridge.bounds[0], coef >= ridge.bounds[1]
    step, moving = slope, np.ones(len(coef), bool)
    for attempt in range(len(coef) + 1):  # hold those that the slope, then the step, takes outside
        outward = moving & ((at_low & (step <= 0)) | (at_high & (step >= 0)))
        if attempt and not outward.any():
            break
        step, moving = np.zeros(len(coef)), moving & ~outward
        if moving.any():
            part = curvature[np.ix_(moving, moving)]
            step[moving] = _solved(part, ridge.weights[moving], slope[moving])
    return step, float(slope @ step)


def _solved(curvature: Floats, weights: Floats, slope: Floats) -> Floats:
    matrix = curvature + np.diag(weights)
    factor, step, failed = dposv(matrix, slope)
    if not failed and (factor.diagonal() ** 2 > 1e-7 * np.abs(matrix.diagonal()) + 1e-9).all():
        return step
    if not np.isfinite(curvature).all():
        return np.full_like(slope, np.nan)
    # Where the likelihood is convex, as partial labels can make it, the step still goes uphill.
    alike = not np.ptp(weights)
    values, vectors = np.linalg.eigh(curvature if alike else matrix)
    values = np.abs(values) + weights[0] * alike
    return vectors @ (slope @ vectors / np.maximum(values, 1e-15 * values.max() + 1e-300))


def scattered(ridge: Ridge, start: Floats, count: int, seed: int) -> Iterator[Floats]:
    """`start`, and others around it up to `count`."""
    yield start
    for noise in np.random.default_rng(seed).normal(size=(count - 1, len(start))):
        yield ridge.within(start + ridge.basis @ (0.7 * noise))


def best_of(fits: Sequence[Solution]) -> Solution:
    """The first that is as good as any, so that rounding cannot change the choice."""
    values = np.nan_to_num([fit.at.value - fit.ridge.cost(fit.coef) for fit in fits], nan=-np.inf)
    return fits[int(np.argmax(values >= values.max() - 0.01))]


def newton_by_evidence(
    objective: Objective, ridge: Ridge, start: Floats, tolerance: float = 1e-12
) -> Solution:
    """Alternate between the fit and the ridge weight with the greatest evidence at that fit."""
    solution = newton(objective, ridge, start, ROUGH)
    tried, iterations = {ridge.weight}, solution.iterations
    while (weight := best_penalty(solution.coef, solution.at, ridge)) not in tried:
        tried.add(weight)
        ridge = replace(ridge, weight=weight)
        solution = newton(objective, ridge, solution.coef, ROUGH, solution.at)
        iterations += solution.iterations
    if tolerance < ROUGH:
        solution = newton(objective, ridge, solution.coef, tolerance)
    return replace(solution, iterations=iterations + solution.iterations)


def log_evidence(coef: Floats, at: Evaluation, ridge: Ridge) -> Floats:
    """For each of `PENALTIES`, the log marginal likelihood up to a constant.

    The likelihood is replaced by its quadratic expansion at `coef` (Laplace), and the ridge is a
    normal prior.
    """
    curvature = ridge.curvature(at.information)
    pull = curvature @ ridge.standardised(coef) + at.gradient @ ridge.basis
    free = ridge.free
    if not (inside := ridge.inside(coef)).all():
        curvature, free = curvature[np.ix_(inside, inside)], None if free is None else free[inside]
        pull = curvature @ ridge.standardised(coef)[inside] + (at.gradient @ ridge.basis)[inside]
    curvature, pull = profiled(curvature, pull, free)
    values, vectors = np.linalg.eigh(curvature)
    return evidence_by_weight(values, pull @ vectors, PENALTIES)


def evidence_by_weight(values: Floats, pull: Floats, weights: Floats) -> Floats:
    """In a frame where the curvature is diagonal, with these `values`; or in a stack of frames."""
    totals = np.maximum(values, 0)[..., None] + weights
    return (pull[..., None] ** 2 / totals + np.log(weights / totals)).sum(axis=-2) / 2


def profiled(curvature: Floats, slope: Floats, free: np.ndarray | None) -> tuple[Floats, Floats]:
    """A quadratic in the other parameters, when the `free` ones are always at their best."""
    if free is None:
        return curvature, slope
    follow = curvature[np.ix_(~free, free)] @ np.linalg.pinv(curvature[np.ix_(free, free)])
    reduced = curvature[np.ix_(~free, ~free)] - follow @ curvature[np.ix_(free, ~free)]
    return reduced, slope[~free] - follow @ slope[free]


def best_penalty(coef: Floats, at: Evaluation, ridge: Ridge) -> float:
    return float(PENALTIES[np.argmax(log_evidence(coef, at, ridge))])
