"""The `choices` protocol: cross-validation on real choices, with most training labels hidden."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.bookings.table import Bookings
from ssldcm_pipeline.estimators.registry import ALGORITHMS
from ssldcm_pipeline.logit.family import PARTIAL
from ssldcm_pipeline.models.designs import encoder_for
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.reading.rows import FrameRows
from ssldcm_pipeline.studies.ingest.offers import chosen_rows
from ssldcm_pipeline.studies.protocols import metrics
from ssldcm_pipeline.studies.protocols.fitting import (
    Job,
    Protocol,
    Results,
    estimator,
    fit_all,
    fit_step,
    for_bookings,
)
from ssldcm_pipeline.studies.run import Info, Run, Skipped, Step
from ssldcm_pipeline.studies.settings import Study


@dataclass(frozen=True)
class ChoicesProtocol(Protocol):
    name = "choices"
    least: int = 0
    """The fewest real choices that make the test worth running."""
    labels: Callable[[Run], ChoiceData] = lambda run: run.value("offers")
    needs: tuple[str, ...] = ()
    """The steps that `labels` reads."""

    def steps(self, study: Study) -> list[Step]:
        steps = [
            Step(
                "folds",
                "Folds of real choices, and the order in which their labels are revealed.",
                "dealt the folds",
                self._write_folds,
                needs=("features", "bookings", *self.needs),
                settings=("folds", "choices_rows", "seed"),
                read=lambda run, _: self._deal(run),
            )
        ]
        for key in study.chosen():
            needs = ("folds", "bookings") if ALGORITHMS[key].sees("bookings") else ("folds",)
            steps.append(fit_step(self.name, key, _evaluate, needs, ("pseudo_labels",)))
        return steps

    def _deal(self, run: Run) -> "Folds":
        study, least = run.study, max(2 * run.study.folds, self.least)
        if (count := int(testable(run.value("offers")).sum())) < least:
            raise Skipped(f"it needs {least} requests with a real choice, and there are {count}")
        if run.get("bookings").info.get("linking"):
            raise Skipped("the labels are links to bookings, and no sample of outcomes")
        by_customer = study.columns.customer is not None
        return Folds.deal(
            self.labels(run), study.folds, study.seed, by_customer, study.choices_rows
        )

    def _write_folds(self, run: Run, folder: Path) -> Info:
        table = self._deal(run).table()
        table.to_parquet(folder / "folds.parquet")
        return {"requests": len(table), "choices": int(table["has_choice"].sum())}


def _evaluate(run: Run, algorithm: str, percent: int) -> Results:
    study, features, folds = run.study, run.value("features"), run.value("folds")
    model = estimator(
        algorithm,
        study,
        features.formula,
        features.request_features,
        pseudo_labels=study.pseudo_labels,
        nests=features.nests,
    )
    bookings = run.value("bookings") if ALGORITHMS[algorithm].sees("bookings") else None
    if (
        bookings
        and model.set_params(**for_bookings(run)).match
        and len(folds.data) < len(run.value("offers"))
    ):
        raise Skipped("matched bookings need all the searches, and choices_rows leaves some out")
    jobs = folds.jobs(algorithm, model, percent, bookings, study.bookings.coverage)
    results = folds.evaluate(jobs)
    if jobs[0].bookings:
        results.info["bookings"] = "real" if bookings else "simulated"
    return results


def testable(data: ChoiceData) -> np.ndarray:
    return (data.depth > 0) & (data.sizes + data.outside > 1) & (data.weight > 0)


@dataclass(frozen=True)
class Folds:
    data: ChoiceData
    fold: np.ndarray
    """Per request: its customer's fold, or -1 if the customer has no choice to test on."""
    turn: np.ndarray
    """The order in which labels are revealed, which makes the percentages nested."""
    group: np.ndarray
    """Per request: its customer, or else itself."""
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
            data, complete = data.take(np.sort(kept)).in_memory(), False
        group = data.groups("_customer") if by_customer else np.arange(len(data))
        tested = np.unique(group[testable(data)])
        if len(tested) < folds:
            raise InputError(
                f"{len(tested)} customers with a choice cannot fill {folds} folds. Lower folds, or "
                "leave customer out of [columns]."
            )
        fold_of = np.full(group.max() + 1, -1)
        fold_of[random.permutation(tested)] = np.arange(len(tested)) % folds
        return cls(data, fold_of[group], random.permutation(len(data)), group, complete)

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
        data, known, jobs = self.data, ALGORITHMS[algorithm], []
        partial_labels = data.depth == PARTIAL
        if known.needs == "candidates" and not partial_labels.any():
            raise Skipped("no request has candidates")
        for fold in range(self.fold.max() + 1):
            test, hidden = self.split(fold, percent)
            # A test customer's other requests keep no label either.
            unseen = hidden | (self.fold == fold)
            if not known.sees("candidates"):
                unseen |= partial_labels
            job = Job(model, ~test, unseen)
            if bookings is not None and known.sees("bookings"):
                exact = model.match or (coverage == "all" and self.complete)
                # Bookings that cover the unlabeled requests do not cover the hidden ones.
                fitting = replace(model).set_params(coverage="all" if exact else "sample")
                job = (
                    Job(fitting, ~(test | hidden), hidden, bookings)
                    if exact
                    else replace(job, model=fitting, bookings=bookings)
                )
            elif known.needs == "bookings":
                job = self._with_unlinked_choices(model, test, hidden)
            jobs.append(job)
        return jobs

    def _with_unlinked_choices(self, model: Estimator, test: np.ndarray, hidden: np.ndarray) -> Job:
        """Simulate a reservation system: the hidden choices, without their request ids."""
        own = self.data.subset(hidden)
        if not (chosen := own.chosen() * np.repeat(own.weight, own.sizes)).any():
            raise Skipped("no label is hidden, so there are no bookings to simulate")
        encoder = encoder_for(self.data, model.formula)
        names = sorted(set().union(*map(encoder.columns_of, range(len(encoder.names)))))
        booked = pd.DataFrame({name: own.coded(name)[chosen > 0] for name in names})
        rows = FrameRows("The simulated bookings", {}, booked, coded=names)
        bookings = Bookings(rows, chosen[chosen > 0])
        fitting = replace(model).set_params(coverage="all")
        return Job(fitting, testable(self.data) & ~test, hidden, bookings)

    def evaluate(self, jobs: list[Job]) -> Results:
        results = Results()
        for fold, (model, seconds) in enumerate(fit_all(self.data, jobs)):
            test = self.data.subset(testable(self.data) & (self.fold == fold))
            results.add_fit(
                fold,
                model,
                seconds,
                partial(_measure, test),
                test.weight,
                self.group[test.requests],
            )
            bands = metrics.calibration(model.probabilities(test), test.chosen())
            for band, values in enumerate(zip(*bands.values(), strict=True)):
                results.add("calibration", fold, dict(zip(bands, values, strict=True)), str(band))
        return results


def _measure(test: ChoiceData, model: Model) -> dict[str, np.ndarray]:
    places = metrics.positions(model.preferences(test), chosen_rows(test), test.offsets)
    return {"log_likelihood": model.log_likelihoods(test), **places}
