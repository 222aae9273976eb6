"""What the protocols share: the step of an algorithm, running its folds, and recording."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ssldcm_pipeline import parallel
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import Unidentified
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.bookings.matching import match
from ssldcm_pipeline.estimators.bookings.outcomes import Demand
from ssldcm_pipeline.estimators.bookings.table import Bookings
from ssldcm_pipeline.estimators.fitting.sharing import sharing
from ssldcm_pipeline.estimators.registry import ALGORITHMS
from ssldcm_pipeline.logit.clustering import k_means
from ssldcm_pipeline.models import files
from ssldcm_pipeline.models.designs import design_for, encoder_for
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.studies.protocols import metrics
from ssldcm_pipeline.studies.run import Info, Partitions, Run, Skipped, Step
from ssldcm_pipeline.studies.settings import Study

LARGE = 1_000_000
"""From this many rows, each fit is spread over the workers instead of the folds."""
UNITS = 4096
"""More held-out requests or customers than this are pooled, which keeps them independent."""
RECORD = ["table", "variant", "fold", "name", "value"]


FITTING = ("seed", "penalty", "solver", "step_size", "sampling_rate")
"""The settings behind every fit."""


class Protocol(ABC):
    name: str

    @abstractmethod
    def steps(self, study: Study) -> list[Step]:
        """Its fits, and whatever they alone need."""

    def objection(self, study: Study) -> str | None:
        """Why it cannot run with these settings."""
        return None


def fit_step(
    protocol: str,
    algorithm: str,
    evaluate: Callable[..., "Results"],
    needs: tuple[str, ...],
    settings: tuple[str, ...] = (),
    by_percent: bool = True,
) -> Step:
    """`evaluate` takes the run, the algorithm and any percentage."""
    name, known = f"{protocol}/{algorithm}", ALGORITHMS[algorithm]

    def work(run: Run, folder: Path, *percent: str) -> Info:
        try:
            return evaluate(run, algorithm, *map(int, percent)).write(folder)
        except Unidentified:
            raise Skipped("too few of the labels are purchases") from None

    def stored(run: Run) -> list[str]:
        return [p for p in _percents(run, protocol) if run.find(name, p)]

    shared = "100" if known.sees("hidden labels") else None
    return Step(
        name,
        known.about,
        f"{protocol} protocol, {algorithm}" + " at {}%" * by_percent,
        work,
        needs=needs,
        settings=(*FITTING, *settings),
        group=protocol,
        follows=known.extends and f"{protocol}/{known.extends}",
        partitions=Partitions("percent", stored, shared) if by_percent else None,
    )


def _percents(run: Run, protocol: str) -> list[str]:
    """Those that have a baseline for exactly these inputs and settings, whichever run made it.

    If there are none, the protocol is run first: "Materialize all" from a study's files does not
    reach the assets that are partitioned by percentage.
    """
    if found := [str(p) for p in range(1, 101) if run.find(f"{protocol}/baseline", str(p))]:
        return found
    wanted = [str(percent) for percent in run.study.label_percents]
    for name, percent in product(run.steps, wanted):
        if name.startswith(f"{protocol}/"):
            run.get(name, percent)
    return wanted


def for_bookings(run: Run) -> dict[str, Any]:
    """The settings of an estimator that is given the study's bookings."""
    study, match = run.study, run.get("bookings").info.get("match")
    named = study.kind == "own" and isinstance(study.bookings.match, dict)
    settings = study.bookings.model_dump(exclude={"path", "coverage"})
    return settings if named else settings | {"match": match}


def demand_of(run: Run, data: ChoiceData) -> Demand | None:
    """The study's bookings, if they are matched."""
    if not (columns := run.get("bookings").info.get("match")):
        return None
    matches = match(data, run.value("bookings"), columns)
    return Demand.of(data, matches, run.study.bookings.log_share)


def estimator(key: str, study: Study, formula: str, features: list[str], **more: Any) -> Estimator:
    """With the paper's hard pseudo-labels, unless `more` says otherwise."""
    if ALGORITHMS[key].needs == "request_features" and not features:
        raise Skipped("there are no request_features to find segments in")
    settings = (
        study.model_dump(include={*FITTING, "random", "draws"}) | {"pseudo_labels": "hard"} | more
    )
    if not ALGORITHMS[key].sees("nests"):
        settings.pop("nests", None)
    elif ALGORITHMS[key].needs == "nests" and not settings.get("nests"):
        raise Skipped("the data lacks the column of the nests")
    return ALGORITHMS[key].build(
        formula=formula, request_features=features, random_state=study.seed, **settings
    )


@dataclass(frozen=True)
class Job:
    """One fit: flags for the requests that it sees, and for those whose labels it does not."""

    model: Any
    seen: np.ndarray
    hidden: np.ndarray
    bookings: Bookings | None = None


def fit_all(data: ChoiceData, jobs: Sequence[Job]) -> list[tuple[Model, float]]:
    """Each job's fitted model, and the seconds that it took."""
    _warm_up(data, jobs[0].model)
    tasks = [(data, job) for job in jobs]
    return [_fit(*task) for task in tasks] if data.n_rows > LARGE else parallel.run(_fit, tasks)


def _warm_up(data: ChoiceData, model: Estimator) -> None:
    """Keep what is done once out of the first algorithm's time."""
    design_for(data, encoder_for(data, model.formula)).warm_up()
    if getattr(model, "request_features", None):
        k_means(np.eye(2), 2)


def _fit(data: ChoiceData, job: Job) -> tuple[Model, float]:
    with sharing() as clock:
        seen = data.hide_labels(job.hidden).subset(job.seen)
        whole = job.bookings is not None or job.seen.all()  # a fold's model is only measured
        model = job.model.estimate(seen, job.bookings) if whole else job.model.predictor(seen)
        return model, clock.seconds()


@dataclass
class Results:
    """One algorithm's figures at one label percentage, as rows of `RECORD`."""

    rows: list[tuple[str, str, int, str, float]] = field(default_factory=list)
    notes: Counter[str] = field(default_factory=Counter)
    info: dict[str, Any] = field(default_factory=dict)
    units: dict[str, np.ndarray] = field(default_factory=dict)
    """By metric: each unit's weighted total, and its weight."""
    model: Model | None = None
    """Kept where there is just one fit."""

    def add(self, table: str, fold: int, values: Any, variant: str = "") -> None:
        self.rows += [(table, variant, fold, name, float(value)) for name, value in values.items()]

    def add_fit(
        self,
        fold: int,
        model: Model,
        seconds: float,
        measure: Callable[[Model], dict[str, np.ndarray]],
        weight: np.ndarray,
        unit: np.ndarray | None = None,
    ) -> None:
        """`unit` numbers each test request's customer, or the request, for paired comparisons."""
        self.add("timings", fold, {"seconds": seconds})
        self.add("coefficients", fold, model.coef)
        self.add("penalties", fold, {"penalty": model.penalty})
        self.notes.update(model.notes)
        for variant, fit in (("", model), *_variants(model)):
            measured = measure(fit)
            means = {name: metrics.mean(each, weight) for name, each in measured.items()}
            if unit is not None and not variant:
                self._add_units(measured, weight, unit % UNITS)
            self.add("variants" if variant else "metrics", fold, means, variant)

    def _add_units(
        self, measured: dict[str, np.ndarray], weight: np.ndarray, unit: np.ndarray
    ) -> None:
        for name, each in measured.items():
            counted = weight * np.isfinite(each)
            sums = [
                np.bincount(unit, values, UNITS)
                for values in (counted * np.nan_to_num(each), counted)
            ]
            self.units[name] = self.units.get(name, 0) + np.array(sums)

    def write(self, folder: Path) -> dict[str, Any]:
        columns = dict(zip(RECORD, zip(*self.rows, strict=True), strict=True))
        pq.write_table(pa.table(columns), folder / "results.parquet")
        if self.units:  # scaled so that their plain mean is the weighted one
            unit = np.flatnonzero(sum(w for _, w in self.units.values()))
            scaled = {
                n: np.where(w > 0, t / w[w > 0].mean(), np.nan)[unit]
                for n, (t, w) in self.units.items()
                if w.any()
            }
            pq.write_table(pa.table(scaled | {"unit": unit}), folder / "units.parquet")
        if self.model:
            files.save(self.model, folder / "model.json")
        return self.info | {"notes": list(self.notes)}


def _variants(model: Model) -> Iterator[tuple[str, Model]]:
    """The fit for each K or β that the model chose from."""
    table = model.details.get("variant_coef", pd.DataFrame())
    for value, coef in table.iterrows():
        yield (
            f"{table.index.name}={value}",
            replace(model, coef=coef[: len(model.coef)], shape=coef.to_numpy()[len(model.coef) :]),
        )
