"""The `choices` protocol: cross-validation on real choices, with most training labels hidden."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.labels import PARTIAL
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators import prediction
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.bookings_table import Bookings
from ssldcm_pipeline.estimators.designs import encoder_for
from ssldcm_pipeline.estimators.uncertainty import clusters_of
from ssldcm_pipeline.storage.rows import FrameRows
from ssldcm_pipeline.studies import metrics
from ssldcm_pipeline.studies.fitting import Job, Results, Skipped, fit_all
from ssldcm_pipeline.studies.offers import chosen_rows, compact


def testable(data: ChoiceData) -> np.ndarray:
    return (data.depth > 0) & (data.sizes > 1) & (data.weight > 0)


@dataclass(frozen=True)
class Folds:
    data: ChoiceData
    fold: np.ndarray
    """Per request: its customer's fold, or -1 if the customer has no choice to test on."""
    turn: np.ndarray
    """The order in which labels are revealed, which makes the percentages nested."""
    complete: bool
    """Whether these are all of the study's requests, with nothing but hidden labels changed."""

    @classmethod
    def deal(
        cls, data: ChoiceData, folds: int, seed: int, by_customer: bool, most_rows: int | None
    ) -> "Folds":
        random, complete = np.random.default_rng(seed), not by_customer
        if most_rows and data.n_rows > most_rows:  # real choices first
            order = np.lexsort((random.random(len(data)), ~testable(data)))
            kept = order[np.cumsum(data.sizes[order]) <= most_rows]
            data, complete = compact(data.take(np.sort(kept))), False
        group = clusters_of(data, "_customer") if by_customer else np.arange(len(data))
        tested = np.unique(group[testable(data)])
        if len(tested) < folds:
            raise InputError(
                f"{len(tested)} customers with a choice cannot fill {folds} folds. Lower folds, or "
                "leave customer out of [columns]."
            )
        fold_of = np.full(group.max() + 1, -1)
        fold_of[random.permutation(tested)] = np.arange(len(tested)) % folds
        return cls(data, fold_of[group], random.permutation(len(data)), complete)

    def table(self) -> pd.DataFrame:
        columns = {"fold": self.fold, "turn": self.turn, "has_choice": testable(self.data)}
        return pd.DataFrame({"request": self.data.request_ids, **columns})

    def split(self, fold: int, percent: int) -> tuple[np.ndarray, np.ndarray]:
        """Flags for the test requests, and for the training requests whose labels are hidden."""
        known = testable(self.data)
        training = np.flatnonzero(known & (self.fold != fold))
        hidden = np.zeros(len(self.data), bool)
        hidden[training[np.argsort(self.turn[training])][-(-percent * len(training) // 100) :]] = (
            True
        )
        return known & (self.fold == fold), hidden

    def jobs(
        self,
        algorithm: str,
        model: Estimator,
        percent: int,
        bookings: Bookings | None,
        coverage: str,
    ) -> list[Job]:
        data, jobs = self.data, []
        partial_labels = data.depth == PARTIAL
        if algorithm == "partial" and not partial_labels.any():
            raise Skipped("no request has candidates")
        for fold in range(self.fold.max() + 1):
            test, hidden = self.split(fold, percent)
            # A test customer's other requests keep no label either.
            unseen = hidden | (self.fold == fold)
            if algorithm not in ("partial", "auto"):
                unseen |= partial_labels
            job = Job(model, ~test, unseen)
            if bookings is not None and algorithm in ("bookings", "auto"):
                exact = coverage == "all" and self.complete
                # Bookings that cover the unlabeled requests do not cover the hidden ones.
                fitting = replace(model).set_params(coverage="all" if exact else "sample")
                job = (
                    Job(fitting, ~(test | hidden), hidden, bookings)
                    if exact
                    else replace(job, model=fitting, bookings=bookings)
                )
            elif algorithm == "bookings":
                job = self._with_unlinked_choices(model, test, hidden)
            jobs.append(job)
        return jobs

    def _with_unlinked_choices(self, model: Estimator, test: np.ndarray, hidden: np.ndarray) -> Job:
        """Simulate a reservation system: the hidden choices, without their request ids."""
        if not hidden.any():
            raise Skipped("no label is hidden, so there are no bookings to simulate")
        encoder, own = encoder_for(self.data, model.formula), self.data.subset(hidden)
        names = sorted(set().union(*map(encoder.columns_of, range(len(encoder.names)))))
        booked = pd.DataFrame({name: own.column(name)[chosen_rows(own)] for name in names})
        bookings = Bookings(FrameRows("The simulated bookings", {}, booked), own.weight)
        fitting = replace(model).set_params(coverage="all")
        return Job(fitting, testable(self.data) & ~test, hidden, bookings)

    def evaluate(self, jobs: list[Job]) -> Results:
        results = Results()
        for fold, (model, seconds) in enumerate(fit_all(self.data, jobs)):
            test = self.data.subset(testable(self.data) & (self.fold == fold))
            results.add_fit(fold, model, seconds, partial(_measure, test), test.weight)
            bands = metrics.calibration(prediction.probabilities(model, test), chosen_rows(test))
            for band, values in pd.DataFrame(bands).iterrows():
                results.add("calibration", fold, values, str(band))
        return results


def _measure(test: ChoiceData, model: Estimator) -> dict[str, np.ndarray]:
    places = metrics.positions(prediction.preferences(model, test), chosen_rows(test), test.offsets)
    return {"log_likelihood": prediction.log_likelihoods(model, test), **places}
