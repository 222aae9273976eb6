"""The two fits that every method is made of: on labels, and pooled with pseudo-labels."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ssldcm_pipeline.estimators.fitting.absorbing import attached
from ssldcm_pipeline.estimators.fitting.sharing import Found, Shared
from ssldcm_pipeline.estimators.fitting.training import Training
from ssldcm_pipeline.logit.cells import CellEquations
from ssldcm_pipeline.logit.design import Likelihood, Objective
from ssldcm_pipeline.logit.effects.profile import Profile
from ssldcm_pipeline.logit.family import NO_TEACHER
from ssldcm_pipeline.logit.joint import Joint
from ssldcm_pipeline.logit.newton import (
    FAINT,
    ROUGH,
    Ridge,
    Solution,
    best_of,
    newton,
    newton_by_evidence,
    scattered,
)
from ssldcm_pipeline.logit.sgd import grid_search, sgd
from ssldcm_pipeline.models.model import Model

EXACT = 1e-10
"""The tolerance of a fit on real labels. Clusters and pseudo-labels are fitted to `ROUGH`."""


class Solver:
    """It remembers what makes its next fit quicker."""

    def __init__(self, training: Training) -> None:
        self.training, self.settings, data = training, training.settings, training.source
        self.sgd_settings: tuple[float, float] | None = None
        self._inflation = 1.0
        self._profile: Profile | None = None
        alike = self.settings.formula, self.settings.penalty, training.all_informative
        shares = self.settings.solver == "newton" and self.settings.is_plain
        self.shared = Shared(data, alike if shares else None, *data.identity)

    @cached_property
    def mnl(self) -> "Solver":
        """For the same model with no structure."""
        whole = self.training
        constraints = self.settings.constraints.only(whole.ranges, whole.encoder.names)
        settings = replace(self.settings, nests=None, constraints=constraints)
        return Solver(Training(whole.source, settings, whole.all_informative, whole.parts))

    @cached_property
    def baseline(self) -> Solution:
        """The fit on real labels alone."""
        return self.fit_labels(None, None, EXACT)

    def fit_labels(
        self, indices: np.ndarray | None, near: Solution | None, tolerance: float = ROUGH
    ) -> Solution:
        """On some of the labeled requests, or with None on all."""
        training, structure = self.training, self.training.structure
        start = structure.start(self.mnl.baseline.coef) if structure and near is None else None

        def fit() -> Solution:
            if indices is None:
                likelihood = training.on_labels
            else:
                likelihood = Joint.of(Likelihood(training.design, training.sample.take(indices)))
            objective, first = self.profiled(likelihood, self._best_start(likelihood, start))
            solution = self.maximise(objective, near, tolerance, first)
            if self._profile and structure:
                steps = 1e-6 / training.scaling.scale
                solution = replace(solution, at=self._profile.exactly(solution.coef, steps))
            return self._by_solver(likelihood, solution)

        begin = (near.coef, near.ridge.weight) if near else ()
        return self._once(fit, "labels", indices, tolerance, self.settings.starts, *begin)

    def _best_start(self, likelihood: Joint, start: np.ndarray | None) -> np.ndarray | None:
        if start is None or self.settings.starts == 1:
            return start
        penalty, fits = self.settings.penalty, []
        ridge = self.training.ridge(1.0 if penalty == "auto" else max(penalty, FAINT))
        for each in scattered(ridge, start, self.settings.starts, self.settings.seed):
            objective, first = self.profiled(likelihood, each)
            fits.append(newton(objective, ridge, first, ROUGH / 10))
        return best_of(fits).coef

    def profiled(
        self, objective: Joint | CellEquations, start: np.ndarray | None
    ) -> tuple[Objective, Any]:
        """With any fixed effects always at their best, and the start that goes with them."""
        if not self.training.factors:
            return objective, start
        self._profile = Profile(objective)
        zero = np.zeros(len(self.training.names))
        return self._profile, self._profile.begin(zero if start is None else start)

    def model(self, solution: Solution, **more: Any) -> Model:
        """With any fixed effects of the last objective that was `profiled`."""
        training, model = self.training, self.training.model(solution, **more)
        if self._profile is None:
            return model
        if not self._profile.converged:
            training.note("The fixed effects did not converge. Use fewer or coarser factors.")
        fitted = self._profile.fitted(solution.coef)
        if training.form.share is not None:  # each count is of many choices
            fitted = fitted._replace(bias=0.0)
        return attached(model, training.factors, fitted, training.note)

    def _once(self, find: Callable[[], Found], *given: Any) -> Found:
        return self.shared.noting(self.training.notes, find, self.training.structure, *given)

    def maximise(
        self,
        objective: Objective,
        near: Solution | None,
        tolerance: float,
        start: np.ndarray | None = None,
    ) -> Solution:
        """Newton under the penalty asked for, or the automatic one if no maximum exists."""
        if start is None:
            start = np.zeros(len(self.training.scaling.scale)) if near is None else near.coef
        if self.settings.penalty != "auto":
            ridge = self.training.ridge(float(self.settings.penalty))
            first = start if near else self._head_start(objective, ridge, start)
            solution = newton(objective, ridge, first, tolerance)
            if solution.escape is None:
                return self._checked(solution)
            terms = self.training.named(
                np.abs(solution.escape) > 0.05 * np.abs(solution.escape).max()
            )
            why = f"Separation: {terms} can predict some labels perfectly"
            if np.abs(solution.escape).argmax() >= len(self.training.encoder.names):
                why = f"These nests do not fit: {terms} runs to the edge of its range"
            self.training.note(
                f'{why}, so no maximum likelihood estimate exists. The fit used penalty="auto" '
                "instead."
            )
        ridge = self.training.ridge(near.ridge.weight if near and near.ridge.weight else 1.0)
        start = start if near else self._head_start(objective, ridge, start)
        return self._checked(newton_by_evidence(objective, ridge, start, tolerance))

    def fit_pooled(
        self,
        indices: np.ndarray,
        teachers: np.ndarray,
        teacher: np.ndarray | int,
        hard: bool,
        near: Solution,
        warm: bool = False,
    ) -> Solution:
        """Fit real labels and pseudo-labels together, under the ridge of `near`.

        Each unlabeled request among `indices` is labeled by row `teacher` of `teachers`. `warm`
        says that `near` is such a fit already.
        """
        likelihood = partial(self._pooled, indices, teachers, teacher, hard)
        if self.sgd_settings:
            return sgd(likelihood(), near.ridge, *self.sgd_settings, self.settings.seed)
        if warm:
            return self._checked(newton(likelihood(), near.ridge, near.coef, ROUGH))
        # Hard labels inflate the coefficients, and by about as much as they did the last time.
        start = near.coef * self._inflation if hard else near.coef

        def fit() -> Solution:
            pooled = likelihood()
            first = self._head_start(Joint.of(pooled), near.ridge, start) if hard else start
            return self._checked(newton(pooled, near.ridge, first, ROUGH))

        given = indices, teachers, teacher, hard, start, near.ridge.weight
        solution = self._once(fit, "pooled", *given)
        if hard:
            before, after = (
                float(np.linalg.norm(f.ridge.standardised(f.coef))) for f in (near, solution)
            )
            self._inflation = float(np.clip(after / max(before, 1e-9), 1, 10))
        return solution

    def _pooled(
        self, indices: np.ndarray, teachers: np.ndarray, teacher: np.ndarray | int, hard: bool
    ) -> Likelihood:
        sample = self.training.sample.take(indices)
        if hard:
            # Left tied, distinct rows would be ranked by their order in the input.
            nudge = (
                1e-9
                * np.sin(np.arange(1, len(self.training.scaling.scale) + 1))
                / self.training.scaling.scale
            )
            teachers = teachers + nudge
        teacher = np.where(sample.depth == 0, teacher, NO_TEACHER)
        depth = self._pseudo_depth if hard else 0
        sample = replace(sample, teacher=teacher, teachers=teachers, pseudo_depth=depth)
        return Likelihood(self.training.design, sample)

    @cached_property
    def _pseudo_depth(self) -> int:
        """Hard pseudo-labels rank as many rows as the real labels do."""
        every = self.training.data.sizes + self.training.data.outside
        depth, sizes = self.training.data.depth[self.training.labeled], every[self.training.labeled]
        complete = depth.max() > 1 and (depth >= sizes - 1).all()
        return int(every.max() if complete else max(depth.max(), 1))

    def _head_start(self, objective: Objective, ridge: Ridge, start: np.ndarray) -> np.ndarray:
        """On large data, take Newton's first and longest steps on an eighth of the requests."""
        if not isinstance(objective, Joint) or objective.size.rows < 40_000:
            return start
        if objective.size.requests <= 8 * (10 * len(start) - 1):
            return start
        coarse = objective.thinned(8)
        ridge = replace(ridge, weight=ridge.weight or 1.0)  # a part can be separable
        return newton(coarse, ridge, self._head_start(coarse, ridge, start), 8.0).coef

    def _by_solver(self, joint: Joint, exact: Solution) -> Solution:
        """SGD takes its penalty, and the check for separation, from the exact fit."""
        if self.settings.solver == "newton":
            return exact
        likelihood = joint.parts.only
        if self.sgd_settings is None:  # searched once, on the first fit
            given = self.settings
            self.sgd_settings = grid_search(
                likelihood, exact.ridge, given.step_size, given.sampling_rate, given.seed
            )
        solution = sgd(likelihood, exact.ridge, *self.sgd_settings, self.settings.seed)
        if not solution.converged:
            self.training.note(
                'SGD stopped at its iteration cap. solver="newton" reaches the optimum.'
            )
        return solution

    def _checked(self, solution: Solution) -> Solution:
        if not solution.converged:
            sizes = np.abs(solution.ridge.standardised(solution.coef))
            self.training.note(
                f"No convergence after {solution.iterations} iterations; the largest effects are "
                f"{self.training.named(sizes >= 0.5 * sizes.max())}. Raise the penalty or drop "
                "those terms."
            )
        return solution
