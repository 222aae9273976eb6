"""An objective with its fixed effects always at their best, and those effects shrunk afterwards."""

from typing import NamedTuple

import numpy as np

from ssldcm_pipeline.logit.cells import CellEquations
from ssldcm_pipeline.logit.design import Evaluation
from ssldcm_pipeline.logit.effects.equations import Balance, EffectEquations
from ssldcm_pipeline.logit.effects.linear import conjugate_gradients
from ssldcm_pipeline.logit.joint import Joint
from ssldcm_pipeline.logit.kernels import Floats

NEVER = -1000.0
"""The effect of a level that sold nothing."""
ALWAYS = 1e-9
"""The curvature, per sale, under which a level has no finite effect."""
NEAR = 0.01
"""After a step this short in every effect, what is left of Newton's method is its square."""
MOST_STEPS, MOST_AT_FIRST = 40, 400
"""Levels that always sell can compete with each other, and then run off one after another."""


class Fitted(NamedTuple):
    """By level. Each factor's effects are measured from its mean."""

    free: Floats
    """NaN where no finite one exists."""
    shrunk: Floats
    shown: np.ndarray
    """Flags for the levels that the evidence has."""
    means: list[float]
    """Of each factor's shrunk effects."""
    bias: float
    """Roughly the share by which having so many effects inflates the coefficients."""


class Profile:
    """With an outside option the first parameter is the constant, which the effects would absorb.
    So their mean is held at 0, under weights that leave out any level with no finite effect."""

    def __init__(self, objective: Joint | CellEquations) -> None:
        self.objective, self.equations = objective, EffectEquations(objective)
        assert objective.effects
        self.effects, self.outside = objective.effects, objective.effects.outside
        self.finite = np.arange(self.effects.table.shape[1]) < self.effects.bounds[-1]
        self.weights: Floats | None = None
        self.converged = True

    def __call__(self, coef: Floats) -> Evaluation:
        self.converged = self._settle(coef)
        return self.objective(coef)

    def project(self, coef: Floats) -> None:
        """Only take the effects out of the terms, but exactly."""
        self.last = self.equations.at(self.effects.table, coef, with_pull=True)
        self.finite &= self.last.curvature > 0
        self._hold_mean()
        self._move(coef, self._solve(-self.last.pull, 1e-14, 1e-24 * self.last.expected.sum()))

    def begin(self, coef: Floats) -> Floats:
        """Find the levels that have no finite effect. Returns `coef`, with the constant set."""
        self._set(coef, np.zeros(len(self.finite)))
        for number, factor in enumerate(self.effects.factors):
            at, values = self.equations.at(self.effects.table, coef), self.effects.at(coef)
            if not number:
                self.shown = self.finite & (at.expected > 0)
                values[self.finite & (at.sold == 0)] = NEVER
                self.finite &= at.sold > 0
            with np.errstate(divide="ignore", invalid="ignore"):
                values[factor] += np.where(self.finite, np.log(at.sold / at.expected), 0)[factor]
            self._set(coef, values)
        self._settle(coef, beginning=True)
        self._hold_mean()
        if self.weights is None:
            return coef
        values = self.effects.at(coef)
        moved = coef + np.eye(len(coef))[0] * (mean := self._mean(values))
        self.effects.table = self._centred(self.effects.table)
        self._set(moved, values - mean * self._first)
        return moved

    def exactly(self, coef: Floats, steps: Floats) -> Evaluation:
        """Under nests, the equations' slopes are those expected, and errors need those observed.
        Differences over these small `steps` of each parameter give them."""
        for _ in range(2):
            table = self.effects.table
            moved = [self.equations.at(table, coef + step).surprise for step in np.diag(steps)]
            self.last = self.equations.at(table, coef)
            pull = (np.array(moved) - self.last.surprise) / steps[:, None]
            self._move(coef, self._solve(pull, 1e-4, 0))
        return self.objective(coef)

    def _settle(self, coef: Floats, beginning: bool = False) -> bool:
        """Newton's method in the effects. Once they are near, their slopes are renewed too."""
        most: Floats | float = 0.0
        for _ in range(MOST_AT_FIRST if beginning else MOST_STEPS):
            self.last = at = self.equations.at(self.effects.table, coef, with_pull=not beginning)
            if beginning:
                self.finite &= at.curvature > ALWAYS * (most := np.maximum(most, at.sold))
            floor = 1e-20 * at.sold.sum()
            [step] = self._solve(at.surprise[None], 1e-4, floor)
            if not np.isfinite(longest := np.abs(step).max()):
                return False
            if longest < NEAR and not beginning:
                self._move(coef, self._solve(-at.pull, 1e-6, floor))
            # Far off, an exponential is better met by a logarithm. Where a level always sells,
            # every step is 1.
            step = np.where(abs(step) > 1, np.sign(step) * np.log(np.e * abs(step) + 1e-300), step)
            step *= np.where((abs(step - 1) < 0.1) & (at.curvature < 0.02 * at.sold), 3, 1)
            self._set(coef, self.effects.at(coef) + self._centred(step))
            if longest < (10 * NEAR if beginning else NEAR):
                return True
        return False

    def _solve(self, wanted: Floats, share: float, floor: float) -> Floats:
        def back(sums: Floats) -> Floats:
            if self.weights is None:
                return sums
            return sums - np.outer(sums @ self._first, self.weights)

        def times(changes: Floats) -> Floats:
            return back(self.equations.times(self._centred(changes)))

        diagonal = self.finite * np.maximum(self.last.curvature, ALWAYS * self.last.sold)
        return self._centred(conjugate_gradients(times, diagonal, back(wanted), share, floor))

    def _hold_mean(self) -> None:
        self._first = 1.0 * self.finite * (np.arange(len(self.finite)) < self.effects.bounds[1])
        if self.outside and self._first.any():
            weights = self.equations.times(self._first[None])[0] * self.finite
            self.weights = weights / (weights @ self._first)

    def _mean(self, values: Floats) -> Floats:
        assert self.weights is not None
        return np.einsum("...l,l->...", values, self.weights)

    def _centred(self, values: Floats) -> Floats:
        if self.weights is None:
            return values
        return values - np.multiply.outer(self._mean(values), self._first)

    def _set(self, coef: Floats, values: Floats) -> None:
        slopes = self.effects.table[1:]
        self.effects.table = np.vstack([values - np.einsum("t,tl->l", coef, slopes), slopes])

    def _move(self, coef: Floats, slopes: Floats) -> None:
        """Change how the effects follow the parameters, and keep their values at `coef`."""
        shift = np.einsum("t,tl->l", coef, slopes)
        self.effects.table = self.effects.table + np.vstack([-shift, slopes])

    def fitted(self, coef: Floats) -> Fitted:
        """With the parameters held, each factor's effects get a normal prior about their mean."""
        free, at = self.effects.at(coef), self.last
        weights = self.finite * at.curvature if self.weights is None else self.weights
        for factor in self.effects.factors:
            free[factor] -= (weights * free)[factor].sum() / (weights[factor].sum() or 1)
        values, precision = np.where(self.finite, free, 0), np.zeros(len(free))
        for factor in self.effects.factors:
            without = values.copy()
            without[factor] = 0
            precision[factor] = 1 / _variance(self._balance(coef, without), factor)
        precision *= self.shown

        def from_mean(lines: Floats) -> Floats:
            means = [lines[:, f][:, self.shown[f]].mean(axis=1) for f in self.effects.factors]
            return lines - np.repeat([*means, 0 * means[0]], self._sizes, axis=0).T

        for _ in range(MOST_STEPS):
            now = self._balance(coef, values)
            [step] = conjugate_gradients(
                lambda lines: self.equations.times(lines) + precision * from_mean(lines),
                self.shown * (now.curvature + precision),
                now.surprise - precision * from_mean(values[None]),
                1e-3,
                1e-20 * at.sold.sum(),
            )
            values = values + np.clip(step, -1, 1)
            if np.abs(step).max() < 10 * NEAR:
                break
        means = [float(values[f][self.shown[f]].mean()) for f in self.effects.factors]
        certainty = 1 - at.curvature[self.finite] / at.expected[self.finite]
        bias = certainty.sum() / max(at.curvature[self.finite].sum() / len(means), 1e-300)
        return Fitted(np.where(self.finite, free, np.nan), values, self.shown, means, float(bias))

    @property
    def _sizes(self) -> list[int]:
        return [*np.diff(self.effects.bounds), 1]

    def _balance(self, coef: Floats, values: Floats) -> Balance:
        return self.equations.at(np.vstack([values, np.zeros((len(coef), len(values)))]), coef)


def _variance(without: Balance, factor: slice) -> float:
    """Of a factor's effects, from how far its levels' sales vary beyond chance `without` them."""
    shown = without.curvature[factor] > 0
    sold, expected, curvature = (values[factor][shown] for values in without[:3])
    if len(sold) < 2:
        return 1.0
    ratio = sold.sum() / expected.sum()
    excess = ((sold - ratio * expected) ** 2 / (ratio * curvature)).sum() - (len(sold) - 1)
    return max(float(np.log1p(max(excess, 0) / (ratio * curvature.sum()))), 1e-4)
