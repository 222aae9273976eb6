"""Latent classes: how many there are, and what decides who is in which."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ssldcm_pipeline.errors import at_least
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.latent import fitting, results
from ssldcm_pipeline.estimators.latent.fitting import Classes
from ssldcm_pipeline.estimators.latent.likelihood import Panel
from ssldcm_pipeline.estimators.segments import FeatureSpace
from ssldcm_pipeline.logit.clustering import can_split, normal_mixture
from ssldcm_pipeline.models.mixture import Gate
from ssldcm_pipeline.models.model import Model

VARIANCE_FLOOR = 0.05
"""Keeps a cluster from collapsing onto one value of a count or an indicator."""
CLASS_COST = 2.0
"""The log evidence that one more class must add."""


@dataclass(eq=False, kw_only=True)
class LatentClass(Estimator):
    """Classes with a logit each, in one of which a customer stays. The best of `n_starts` fits is
    kept. Unless `n_classes` fixes it, their number up to `max_classes` is chosen by evidence.

    Membership is a logit of any `request_features`, fitted with the classes: `membership_coef_`.
    Where the labels give more evidence for it, it comes instead from the clusters of all requests'
    features. With `penalty=0` the fit is by maximum likelihood.

    `segments_` has each class's size and profile, `segment_coef_` its coefficients, and `coef_`
    their mean by size. Predictions use the mixture.
    """

    request_features: Sequence[str] | None = None
    n_classes: int | None = None
    max_classes: int = 6
    n_starts: int = 8

    def _procedure(self, solver: Solver) -> Model:
        training = solver.training
        at_least("max_classes", self.max_classes, 1)
        at_least("n_classes", 1 if self.n_classes is None else self.n_classes, 1)
        panel, space = Panel(training), None
        if self.request_features is not None and len(self.request_features):
            space = FeatureSpace(solver, self.request_features)
        fits = self._by_likelihood(solver, panel, space) if not space or self.penalty == 0 else {}
        best = max(fits.values(), key=lambda fit: fit.evidence, default=None)
        if space and not (best and best.converged):
            if best:
                training.note(
                    "No maximum likelihood estimate was found, as when the features tell the "
                    'classes apart perfectly. The fit used penalty="auto" instead.'
                )
            fits = self._by_evidence(space, panel)
            best = max(fits.values(), key=_merit)
            best = best if best.gate else fitting.settled(best)
        assert best
        if not best.converged:
            training.note(
                f"The fit of {best.likelihood.count} classes did not settle. Ask for fewer, or set "
                "a penalty."
            )
        if best.likelihood.count > 1 and not (space or training.data.table.roles.customer):
            training.note(
                "One choice per customer says little about classes. Name the customer if the data "
                "has one."
            )
        if space and best.gate:
            model = results.of_clusters(space, best)
        else:
            model = results.of_logit(solver, space, best)
        return model.with_details(
            n_classes=best.likelihood.count,
            shrinkage=best.ridge.weight,
            evidence=pd.Series({count: fit.evidence for count, fit in fits.items()}, dtype=float),
        )

    def _by_likelihood(
        self, solver: Solver, panel: Panel, space: FeatureSpace | None
    ) -> dict[int, Classes]:
        members = panel.members(space.points[solver.training.labeled] if space else None)
        fit = partial(fitting.by_likelihood, solver, panel, members, starts=self.n_starts)
        return self._search(fit, lambda fit: fit.evidence, 1)

    def _by_evidence(self, space: FeatureSpace, panel: Panel) -> dict[int, Classes]:
        """For each number of classes, the better of the two kinds of membership."""
        solver, points = space.solver, space.points[space.training.labeled]
        members = panel.members(points)

        def by_clusters(count: int) -> Classes | None:
            if not can_split(space.points, count):
                return None
            gate = space.shared(_mixture, count, solver.settings.seed)
            return fitting.by_clusters(solver, panel, gate, points)

        def by_logit(count: int) -> Classes | None:
            if count == 1:
                return clustered[1]
            near = clustered.get(count)
            return fitting.by_membership(solver, panel, members, count, self.n_starts, near)

        clustered = self._search(by_clusters, _merit, 3)
        both = [*clustered.values(), *self._search(by_logit, _merit, 1).values()]
        both.sort(key=lambda fit: (fit.likelihood.count, fit.evidence))
        return {fit.likelihood.count: fit for fit in both}

    def _search(
        self,
        fit: Callable[[int], Classes | None],
        merit: Callable[[Classes], float],
        patience: int,
    ) -> dict[int, Classes]:
        """More classes, until `patience` of them in a row are no better."""
        fits: dict[int, Classes] = {}
        for count in [self.n_classes] if self.n_classes else range(1, self.max_classes + 1):
            if (found := fit(count)) is None:
                break
            fits[count] = found
            if count >= max(fits, key=lambda count: merit(fits[count])) + patience:
                break
        return fits


def _merit(fit: Classes) -> float:
    return fit.evidence - CLASS_COST * fit.likelihood.count


def _mixture(points: np.ndarray, count: int, seed: int) -> Gate:
    return Gate(*normal_mixture(points, count, seed, VARIANCE_FLOOR))
