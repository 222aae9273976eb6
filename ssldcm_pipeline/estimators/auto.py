"""The recommended estimator: the baseline, unless validation supports something better."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.loading import Source
from ssldcm_pipeline.errors import Unidentified, at_least
from ssldcm_pipeline.estimators.averaged import Averaged
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.bookings.estimator import BookingsLogit, WithBookings
from ssldcm_pipeline.estimators.bookings.outcomes import Demand
from ssldcm_pipeline.estimators.bookings.table import Bookings
from ssldcm_pipeline.estimators.latent_class import LatentClass
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.estimators.training import validation_folds
from ssldcm_pipeline.estimators.trial import AHEAD, SUPPORTED, Method, Trial
from ssldcm_pipeline.logit.family import PARTIAL
from ssldcm_pipeline.models.model import Model

_OF_BOOKINGS = ("coverage", "count", "match", "log_share", "cluster")


@dataclass(eq=False)
class Auto(WithBookings):
    """Cross-validates, on the training labels, each method that the data allows.

    Partial labels and bookings can replace the penalised baseline (`base_` says which did). An
    average over priors, and latent classes of `request_features`, can be blended in.
    `chosen_` maps the methods used to their weights, `members_` holds every fit tried,
    `validation_` the comparisons, and `explanation_` the reasons.
    """

    request_features: Sequence[str] | None = None
    folds: int = 5

    @property
    def members_(self) -> dict[str, Estimator]:
        kinds = {kind.__name__: kind for kind in (Logit, BookingsLogit, Averaged, LatentClass)}
        return {n: kinds[m.estimator].around(m) for n, m in self.model_.details["members"].items()}

    def estimate(
        self, data: ChoiceData, bookings: Source | Bookings | Demand | None = None
    ) -> Model:
        at_least("folds", self.folds, 2)
        data, table = (data, None) if bookings is None else self.prepared(data, bookings)
        training = self._begin(data, all_informative=table is not None)
        # Links are all purchases, so they can neither fit a model alone nor judge one.
        sample = (
            data.hide_labels(data.labeled) if isinstance(table, Demand) and table.linking else data
        )
        trial = Trial(sample, validation_folds(sample, self.folds, training.settings.seed))
        shared: dict[str, Any] = {**vars(training.settings), "random_state": training.settings.seed}
        del shared["seed"]

        def logit(labels: ChoiceData) -> Method:
            return lambda hidden: Logit(**shared).estimate(labels.hide_labels(hidden))

        usable = sample.without_partial_labels()
        if usable.n_labeled:
            # With too few purchases to fit alone, the labels can still join something else.
            others = table is not None or (sample.depth == PARTIAL).any()
            with suppress(*[Unidentified] * bool(others)):
                trial.replace_by("baseline", logit(usable))
        if (sample.depth == PARTIAL).any() and trial.replace_by("partial", logit(data)):
            usable = data
        if table is not None:
            # Requests that lose their labels here have no booking in the table, so they leave.
            dropped = sample.labeled & ~usable.labeled
            blank = BookingsLogit(**shared | {name: getattr(self, name) for name in _OF_BOOKINGS})
            blank.solver = "newton"

            def with_bookings(out: np.ndarray) -> Model:
                return blank.estimate(
                    data.subset(~(out | dropped)), table, trial.fits.get("bookings")
                )

            trial.replace_by("bookings", with_bookings)
        [base] = trial.weights
        if "bookings" not in trial.weights and (self.penalty, self.solver) == ("auto", "newton"):
            trial.blend_in(
                "averaged", lambda out: Averaged(**shared).estimate(usable.hide_labels(out)), AHEAD
            )
        if self.request_features is not None and len(self.request_features) and usable.n_labeled:
            classes = LatentClass(**shared, request_features=self.request_features)

            def with_classes(out: np.ndarray) -> Model:
                found = trial.fits.get("latent_class")  # their number is found once
                count = found.details["n_classes"] if found else None
                return replace(classes, n_classes=count).estimate(usable.hide_labels(out))

            trial.blend_in("latent_class", with_classes, SUPPORTED)

        for name, member in trial.fits.items():
            for note in member.notes if name in trial.weights or name == "bookings" else ():
                training.note(note)
        model = trial.blend().with_details(base=base, n_bookings=0.0)
        if informed := trial.fits.get("bookings"):
            kept = {
                n: v
                for n, v in informed.details.items()
                if n in ("n_bookings", "matches", "dispersion")
            }
            model = model.with_details(**kept)
            if "matches" in kept and list(trial.weights) == ["bookings"]:  # there is no bootstrap
                model = replace(model, remarks=[*model.remarks, *informed.remarks])
                model = model.with_covariance(
                    informed.covariance.to_numpy(), informed.covariance_kind
                )
        return self._finish(training, model)
