"""What the protocols share: the estimator behind each algorithm, running folds, and recording."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.estimators.auto import Auto
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.bookings import BookingsLogit
from ssldcm_pipeline.estimators.bookings_table import Bookings
from ssldcm_pipeline.estimators.cluster_label import ClusterLabel
from ssldcm_pipeline.estimators.designs import design_for, encoder_for
from ssldcm_pipeline.estimators.em import EM
from ssldcm_pipeline.estimators.latent_class import LatentClass
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.estimators.xcl import XCL1, XCL2
from ssldcm_pipeline.logit import parallel
from ssldcm_pipeline.studies import metrics
from ssldcm_pipeline.studies.spec import Study

SEGMENTING = {"cl": ClusterLabel, "xcl1": XCL1, "xcl2": XCL2, "latent_class": LatentClass}
LARGE = 1_000_000
"""From this many rows, each fit is spread over the workers instead of the folds."""
RECORD = ["table", "variant", "fold", "name", "value"]


class Skipped(Exception):
    """The data does not allow an algorithm or a protocol. The message says why."""


def estimator(
    algorithm: str, study: Study, formula: str, features: list[str], pseudo_labels: str = "hard"
) -> Any:
    shared = study.model_dump(include={"penalty", "solver", "step_size", "sampling_rate"})
    shared |= {"formula": formula, "random_state": study.seed}
    if algorithm in ("em", "cl", "xcl1", "xcl2"):
        shared["pseudo_labels"] = pseudo_labels
    if algorithm in SEGMENTING:
        if not features:
            raise Skipped("there are no request_features to find segments in")
        return SEGMENTING[algorithm](**shared, request_features=features)
    if algorithm == "em":
        return EM(**shared, beta=(0.05, 0.1))
    if algorithm == "bookings":
        return BookingsLogit(**shared).set_params(solver="newton")
    return Auto(**shared, request_features=features) if algorithm == "auto" else Logit(**shared)


@dataclass(frozen=True)
class Job:
    """One fit: flags for the requests that it sees, and for those whose labels it does not."""

    model: Any
    seen: np.ndarray
    hidden: np.ndarray
    bookings: Bookings | None = None


def fit_all(data: ChoiceData, jobs: Sequence[Job]) -> list[tuple[Estimator, float]]:
    """Each job's fitted model, and the seconds that it took."""
    _warm_up(data, jobs[0].model)
    tasks = [(data, job) for job in jobs]
    return [_fit(*task) for task in tasks] if data.n_rows > LARGE else parallel.run(_fit, tasks)


def _warm_up(data: ChoiceData, model: Estimator) -> None:
    """Keep what is done once out of the first algorithm's time."""
    design_for(data, encoder_for(data, model.formula)).warm_up()
    if getattr(model, "request_features", None):
        import sklearn.cluster  # noqa: F401


def _fit(data: ChoiceData, job: Job) -> tuple[Estimator, float]:
    start, training = time.perf_counter(), data.hide_labels(job.hidden).subset(job.seen)
    model = replace(job.model)._fit(training, *([job.bookings] if job.bookings else []))
    return model, time.perf_counter() - start


@dataclass
class Results:
    """One algorithm's figures at one label percentage, as rows of `RECORD`."""

    rows: list[tuple[str, str, int, str, float]] = field(default_factory=list)
    notes: Counter[str] = field(default_factory=Counter)
    info: dict[str, Any] = field(default_factory=dict)

    def add(self, table: str, fold: int, values: Any, variant: str = "") -> None:
        self.rows += [(table, variant, fold, name, float(value)) for name, value in values.items()]

    def add_fit(
        self,
        fold: int,
        model: Estimator,
        seconds: float,
        measure: Callable[[Estimator], dict[str, np.ndarray]],
        weight: np.ndarray,
    ) -> None:
        self.add("timings", fold, {"seconds": seconds})
        self.add("coefficients", fold, model.coef_)
        self.add("penalties", fold, {"penalty": model.penalty_})
        self.notes.update(model.notes_)
        for variant, fit in (("", model), *_variants(model)):
            means = {name: metrics.mean(each, weight) for name, each in measure(fit).items()}
            self.add("variants" if variant else "metrics", fold, means, variant)

    def write(self, folder: Path) -> dict[str, Any]:
        pd.DataFrame(self.rows, columns=RECORD).to_parquet(folder / "results.parquet")
        return self.info | {"notes": list(self.notes)}


def _variants(model: Estimator) -> Iterator[tuple[str, Estimator]]:
    """The fit for each K or β that the model chose from."""
    table = getattr(model, "variant_coef_", pd.DataFrame())
    for value, coef in table.iterrows():
        variant = Logit(model.formula)
        variant.coef_, variant.encoder_ = coef, model.encoder_
        yield f"{table.index.name}={value}", variant
