"""What the paper's four methods share: pseudo-labels, and picking a setting on training labels."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from ssldcm_pipeline.errors import one_of, require
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.fitting.training import Training, validation_folds
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.newton import Solution
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.nests import NestsGiven

Fit = Callable[[Solver, Any, Solution | None], Solution]
"""Fits one setting. The last argument is a similar fit, to start from."""


@dataclass(eq=False, kw_only=True)
class PseudoLabeling(Estimator):
    """`pseudo_labels` is "soft" (choice probabilities) or "hard" (the best row, or a ranking).

    With `nests`, every logit in the method is a nested one.
    """

    pseudo_labels: Literal["soft", "hard"] = "soft"
    nests: NestsGiven | None = None

    @property
    def _hard(self) -> bool:
        one_of("pseudo_labels", self.pseudo_labels, ("soft", "hard"))
        return self.pseudo_labels == "hard"

    def _choose(self, solver: Solver, name: str, fit: Fit) -> tuple[Any, Model]:
        """Fit each value of the setting `name`, and pick the one that best predicts a quarter of
        the training labels when fitted without them. `variant_coef_` keeps every fit."""
        training = solver.training
        values: Sequence[Any] = np.atleast_1d(getattr(self, name)).tolist()
        require(values, f"{name} is empty. Give one value, or several to choose from.")
        fits: list[Solution] = []
        for value in values:
            fits.append(fit(solver, value, fits[-1] if fits else None))
        index = pd.Index(values, name=name)
        names = list(map(_raw, training.names))
        details = {"variant_coef": pd.DataFrame(np.array([f.coef for f in fits]), index, names)}
        held_out = validation_folds(training.data, 4, training.settings.seed) == 0
        if len(values) == 1 or not 0 < held_out.sum() < len(training.labeled):
            return values[0], training.model(fits[0], details=details)
        inner = Solver(Training(training.data.hide_labels(held_out), training.settings))
        inner.sgd_settings = solver.sgd_settings
        test = Likelihood(training.design, training.sample.take(held_out))
        scores = [
            test(fit(inner, value, near).coef, curvature=False).value / test.sample.weight.sum()
            for value, near in zip(values, fits, strict=True)
        ]
        details["validation"] = pd.Series(scores, index, name="log_likelihood")
        best = int(np.argmax(np.round(scores, 9)))  # equal fits go to the first value
        return values[best], training.model(fits[best], details=details)


def _raw(name: str) -> str:
    """Says how the solver has a parameter of the nests."""
    return re.sub(r"^lambda\[", "log lambda[", re.sub(r"^allocation\[", "logit allocation[", name))
