"""Expectation maximisation over pseudo-labels (the paper's section 2.2)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssldcm_pipeline.errors import at_least, require
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.paper.pseudo_labeling import PseudoLabeling
from ssldcm_pipeline.logit.newton import Solution
from ssldcm_pipeline.models.model import Model


@dataclass(eq=False, kw_only=True)
class EM(PseudoLabeling):
    """Label a random share `beta` (β) of the unlabeled requests by the current fit, and refit.

    It returns the running mean of the fits, once that moves less than `tol` on standardised terms
    or after `max_iter` rounds. Given several shares, it picks one by validation (`beta_`). With
    soft pseudo-labels the labeled-only fit is a fixed point, so that is the result.
    """

    beta: float | Sequence[float] = 0.1
    tol: float = 0.01
    max_iter: int = 50

    def _procedure(self, solver: Solver) -> Model:
        at_least("max_iter", self.max_iter, 1)
        beta, model = self._choose(solver, "beta", self._iterate)
        if not model.converged:
            solver.training.note(
                f"EM stopped at its cap of {self.max_iter} iterations with the running mean of the "
                "coefficients still moving. Hard pseudo-labels can inflate them without end."
            )
        return model.with_details(beta=beta)

    def _iterate(self, solver: Solver, beta: float, _: Solution | None) -> Solution:
        training = solver.training
        require(0 < beta <= 1, f"beta is {beta}. Give a share above 0 and at most 1, such as 0.1.")
        random, current = np.random.default_rng(training.settings.seed), solver.baseline
        mean, draw_size = current.coef, int(np.ceil(beta * len(training.unlabeled)))
        for iteration in range(1, self.max_iter + 1):
            drawn = random.choice(training.unlabeled, draw_size, replace=False)
            indices = np.sort(np.concatenate([training.labeled, drawn]))
            current = solver.fit_pooled(indices, current.coef[None], 0, self._hard, current, True)
            move = (current.coef - mean) / (iteration + 1)
            mean = mean + move
            if settled := bool(np.linalg.norm(current.ridge.standardised(move)) < self.tol):
                break
        return replace(current, coef=mean, iterations=iteration, converged=settled)
