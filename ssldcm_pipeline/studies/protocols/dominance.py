"""The paper's airline protocol (3.2): labels from the dominance rule, judged by MF and MH."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.logit.family import PARTIAL
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.storage.database import connect, path_literal, query, records, write_parquet
from ssldcm_pipeline.studies.ingest.offers import relabeled
from ssldcm_pipeline.studies.protocols import value_of_time
from ssldcm_pipeline.studies.protocols.fitting import (
    Job,
    Protocol,
    Results,
    estimator,
    fit_all,
    fit_step,
)
from ssldcm_pipeline.studies.protocols.metrics import Shortlists
from ssldcm_pipeline.studies.run import Info, Run, Skipped, Step
from ssldcm_pipeline.studies.settings import Study


def _apply_rule(run: Run, folder: Path) -> Info:
    """Fill `folder` with `dominant.parquet` and `labels.parquet`, and count what the rule did."""
    offers = run.get("offers")
    with connect() as db:
        path = path_literal(offers.path / "offers.parquet")
        db.execute(f"CREATE VIEW offers AS FROM read_parquet({path}, file_row_number = true)")
        db.execute(f"CREATE TABLE rule AS {query('dominance')}")
        write_parquet(db, "FROM rule", folder / "dominant.parquet")
        labels = "SELECT request_id, itinerary_id FROM rule WHERE dominant = 1"
        write_parquet(db, labels, folder / "labels.parquet")
        [counts] = records(
            db,
            """SELECT count(*) FILTER (dominant = 1) AS labeled,
                count(DISTINCT request_id) FILTER (dominant > 1) AS tied,
                count(*) FILTER (dominant = 1 AND has_booking) AS checked,
                count(*) FILTER (dominant = 1 AND booked) AS agreed
            FROM rule""",
        )
    return counts | {"open": offers.info["requests"] - counts["labeled"] - counts["tied"]}


@dataclass(frozen=True)
class Ruled:
    """The offers with the rule's labels, wherever nothing real is known."""

    data: ChoiceData
    by_rule: np.ndarray
    """Per request: whether its label, or its candidates, come from the rule."""
    dominant_rows: np.ndarray

    @classmethod
    def read(cls, offers: ChoiceData, folder: Path) -> "Ruled":
        rows = pq.ParquetFile(folder / "dominant.parquet").read(["row"])["row"].to_numpy()
        request = np.searchsorted(offers.offsets, rows, side="right") - 1
        count = np.bincount(request, minlength=len(offers))
        depth = np.where(count <= 1, count, np.where(count < offers.sizes, PARTIAL, 0))
        by_rule = ~offers.labeled & (depth != 0)
        rank = np.where(np.repeat(offers.labeled, offers.sizes), offers.table.rank, 0)
        rank[rows[by_rule[request]]] = 1
        data = relabeled(offers, rank, np.where(by_rule, depth, offers.depth))
        return cls(data, by_rule, rows[count[request] == 1])

    @cached_property
    def _shortlists(self) -> list[tuple[np.ndarray, Shortlists]]:
        table, found = self.data.table, []
        for first, last in table.blocks:
            chunk = table.chunk(first, last)
            fare, mismatch = chunk.numbers("fare"), chunk.numbers("mismatch")
            lists = Shortlists(fare, mismatch, chunk.offsets - chunk.offsets[0])
            found.append((np.arange(first, last), lists))
        return found

    def evaluate(self, model: Estimator) -> Results:
        if not (self.data.depth > 0).any():
            raise Skipped("the rule labels no request, and none has a booking")
        job = Job(model, np.ones(len(self.data), bool), self.data.depth == PARTIAL)
        [(fitted, seconds)] = fit_all(self.data, [job])
        results = Results(model=fitted)
        results.add_fit(0, fitted, seconds, self._measure, self.data.weight)
        return results

    def _measure(self, model: Model) -> dict[str, np.ndarray]:
        parts = [
            lists.measure(model.preferences(self.data.take(requests)))
            for requests, lists in self._shortlists
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


RULE = Step(
    "dominance_labels",
    "The itineraries with both the lowest fare and the best match to the requested times.",
    "applied the dominance rule",
    _apply_rule,
    needs=("offers",),
    read=lambda run, entry: Ruled.read(run.value("offers").among_buyers(), entry.path),
)


class DominanceProtocol(Protocol):
    name = "dominance"

    def steps(self, study: Study) -> list[Step]:
        fits = [
            fit_step(self.name, key, _evaluate, ("features", RULE.name), by_percent=False)
            for key in study.chosen(paper_only=True)
        ]
        return [*fits, value_of_time.step([fit.name for fit in fits])]


def _evaluate(run: Run, algorithm: str) -> Results:
    features = run.value("features")
    model = estimator(algorithm, run.study, features.paper_formula, features.request_features)
    return run.value(RULE.name).evaluate(model)
