"""The paper's hotel protocol (3.1.1): ten batches, ranks made by six of them, and ten folds."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators import prediction
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.studies import metrics
from ssldcm_pipeline.studies.fitting import Job, Results, fit_all
from ssldcm_pipeline.studies.offers import chosen_rows, relabeled

BATCHES, RANKED_BATCHES, FOLDS = 10, 6, 10


def check_size(requests: int, labeled: int, files: str) -> None:
    if requests < BATCHES * FOLDS or labeled < RANKED_BATCHES * FOLDS:
        raise InputError(
            f"{files}: there are too few requests for ten batches of ten folds: {requests:,}, of "
            f"which {labeled:,} have a purchase. It takes {BATCHES * FOLDS} and "
            f"{RANKED_BATCHES * FOLDS}. Add more bookings."
        )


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
        own = choices.subset(batch == number)
        model = Logit(formula, penalty=penalty)._fit(own)
        utility[batch[request] == number] = prediction.preferences(model, own)
        notes += [note for note in model.notes_ if note not in notes]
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
            results.add_fit(fold, fitted, seconds, partial(self._measure, test), test.weight)
            at_random = np.random.default_rng([seed, fold]).random(test.n_rows)
            chance = metrics.rank_difference(
                self.utility[test.table_rows()], at_random, test.offsets
            )
            results.add(
                "metrics", fold, {"random_rank_difference": metrics.mean(chance, test.weight)}
            )
        return results

    def _measure(self, test: ChoiceData, model: Estimator) -> dict[str, np.ndarray]:
        rows, estimated = test.table_rows(), prediction.preferences(model, test)
        places = metrics.positions(estimated, self.purchased[rows], test.offsets)
        return {
            "rolik": prediction.log_likelihoods(model, test),
            "rank_difference": metrics.rank_difference(self.utility[rows], estimated, test.offsets),
            "position_difference": places["position_difference"],
            "reciprocal_rank": places["reciprocal_rank"],
        }
