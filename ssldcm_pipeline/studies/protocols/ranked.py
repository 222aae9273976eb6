"""The paper's hotel protocol (3.1.1): ten batches, ranks made by six of them, and ten folds."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.studies.ingest.offers import chosen_rows, relabeled
from ssldcm_pipeline.studies.protocols import metrics
from ssldcm_pipeline.studies.protocols.fitting import (
    Job,
    Protocol,
    Results,
    estimator,
    fit_all,
    fit_step,
)
from ssldcm_pipeline.studies.run import Info, Run, Skipped, Step
from ssldcm_pipeline.studies.settings import PERCENTS, Study

BATCHES, RANKED_BATCHES, FOLDS = 10, 6, 10


class RankedProtocol(Protocol):
    name = "ranked"

    def steps(self, study: Study) -> list[Step]:
        ranks = Step(
            "ranks",
            "Ten batches in ten folds. Six batches are ranked, each by its own MNL.",
            "ranked six batches",
            _rank,
            needs=("features",),
            settings=("seed", "penalty"),
            read=lambda run, entry: Ranked.read(
                run.value("offers").among_buyers(), entry.path / "ranks.parquet"
            ),
        )
        fits = (
            fit_step(self.name, key, _evaluate, ("ranks",)) for key in study.chosen(paper_only=True)
        )
        return [ranks, *fits]

    def objection(self, study: Study) -> str | None:
        if set(study.label_percents) - set(PERCENTS):
            return (
                "the ranked protocol labels whole batches. Use label percentages of 10, 20 ... 60."
            )
        return None


def _rank(run: Run, folder: Path) -> Info:
    info, study = run.get("offers").info, run.study
    if run.inputs.bookings and info["labeled"] < RANKED_BATCHES * FOLDS:
        raise Skipped("too few requests have a known purchase")
    if info["requests"] < BATCHES * FOLDS or info["labeled"] < RANKED_BATCHES * FOLDS:
        raise InputError(
            f"{run.inputs.named}: there are too few requests for ten batches of ten folds: "
            f"{info['requests']:,}, of which {info['labeled']:,} have a purchase. It takes "
            f"{BATCHES * FOLDS} and {RANKED_BATCHES * FOLDS}. Add more bookings."
        )
    data, formula = run.value("offers").among_buyers(), run.value("features").paper_formula
    notes = write_ranks(data, formula, study.penalty, study.seed, folder / "ranks.parquet")
    return {"notes": notes}


def _evaluate(run: Run, algorithm: str, percent: int) -> Results:
    features = run.value("features")
    model = estimator(algorithm, run.study, features.paper_formula, features.request_features)
    return run.value("ranks").evaluate(model, percent, run.study.seed)


def write_ranks(data: ChoiceData, formula: str, penalty: Any, seed: int, target: Path) -> list[str]:
    """Deal the batches and folds, and rank each of the first six by its own MNL.

    Requests with a purchase are dealt first, since those MNLs and two of the metrics need them.
    """
    random, choices = np.random.default_rng(seed), data.without_partial_labels()
    shuffled = random.permutation(len(data))
    order = shuffled[np.argsort(~(choices.labeled & (data.sizes > 1))[shuffled], kind="stable")]
    ranked, never = np.split(order, [len(order) * RANKED_BATCHES // BATCHES])
    batch, fold = np.zeros(len(data), int), np.zeros(len(data), int)
    for first, count, dealt in ((1, RANKED_BATCHES, ranked), (7, BATCHES - RANKED_BATCHES, never)):
        turn = np.arange(len(dealt))
        batch[dealt], fold[dealt] = first + turn % count, turn // count % FOLDS
    request = np.repeat(np.arange(len(data)), data.sizes)
    utility, notes = np.full(data.n_rows, np.nan), []
    for number in range(1, RANKED_BATCHES + 1):
        part = choices.subset(batch == number)
        model = Logit(formula, penalty=penalty).estimate(part)
        utility[batch[request] == number] = model.preferences(part)
        notes += [note for note in model.notes if note not in notes]
    rank = np.zeros(data.n_rows, np.int32)
    best_first = np.lexsort((random.random(data.n_rows), -utility, request))
    rank[best_first] = np.arange(data.n_rows) - data.offsets[request] + 1
    table = {
        "request": data.request_ids[request],
        "alternative": data.column("_alternative").astype(str).array,
        "batch": batch[request],
        "fold": fold[request],
        "utility": utility,
        "rank": pd.Series(rank, dtype="Int32").where(batch[request] <= RANKED_BATCHES),
    }
    pd.DataFrame(table).to_parquet(target)
    return notes


@dataclass(frozen=True)
class Ranked:
    data: ChoiceData
    batch: np.ndarray
    fold: np.ndarray
    utility: np.ndarray
    purchased: np.ndarray

    @classmethod
    def read(cls, offers: ChoiceData, path: Path) -> "Ranked":
        with path.open("rb") as file:
            table = pd.read_parquet(file, columns=["batch", "fold", "utility", "rank"])
        batch, fold = (table[name].to_numpy()[offers.offsets[:-1]] for name in ("batch", "fold"))
        depth = np.where(batch <= RANKED_BATCHES, offers.sizes, 0)
        data = relabeled(offers, table["rank"].to_numpy(np.int32, na_value=0), depth)
        return cls(data, batch, fold, table["utility"].to_numpy(), chosen_rows(offers))

    def jobs(self, model: Estimator, percent: int) -> list[Job]:
        labeled = self.batch <= percent // 10
        return [Job(model, ~(labeled & (self.fold == k)), ~labeled) for k in range(FOLDS)]

    def evaluate(self, model: Estimator, percent: int, seed: int) -> Results:
        results = Results()
        for fold, (fitted, seconds) in enumerate(fit_all(self.data, self.jobs(model, percent))):
            test = self.data.subset((self.batch == 1) & (self.fold == fold))
            measure = partial(self._measure, test)
            results.add_fit(fold, fitted, seconds, measure, test.weight, test.requests)
            true = self.utility[test.table_rows()]
            at_random = np.random.default_rng([seed, fold]).random(test.n_rows)
            differences = metrics.rank_difference(true, at_random, test.offsets)
            chance = metrics.mean(differences, test.weight)
            results.add("metrics", fold, {"random_rank_difference": chance})
        return results

    def _measure(self, test: ChoiceData, model: Model) -> dict[str, np.ndarray]:
        rows, estimated = test.table_rows(), model.preferences(test)
        positions = metrics.positions(estimated, self.purchased[rows], test.offsets)
        return {
            "rolik": model.log_likelihoods(test),
            "rank_difference": metrics.rank_difference(self.utility[rows], estimated, test.offsets),
            "position_difference": positions["position_difference"],
            "reciprocal_rank": positions["reciprocal_rank"],
        }
