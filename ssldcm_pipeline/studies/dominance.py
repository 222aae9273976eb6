"""The paper's airline protocol (3.2): labels from the dominance rule, judged by MF and MH."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.labels import PARTIAL
from ssldcm_pipeline.estimators import prediction
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.storage.database import connect, path_literal, query, records, write_parquet
from ssldcm_pipeline.studies.fitting import Job, Results, Skipped, fit_all
from ssldcm_pipeline.studies.metrics import Shortlists
from ssldcm_pipeline.studies.offers import relabeled


def apply_rule(offers: Path, requests: int, folder: Path) -> dict[str, Any]:
    """Fill `folder` with `dominant.parquet` and `labels.parquet`, and count what the rule did."""
    with connect() as db:
        source = f"read_parquet({path_literal(offers)}, file_row_number = true)"
        db.execute(f"CREATE VIEW offers AS FROM {source}")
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
    return counts | {"open": requests - counts["labeled"] - counts["tied"]}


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
    def _shortlists(self) -> list[tuple[slice, Shortlists]]:
        table, found = self.data.table, []
        for first, last in table.blocks:
            stretch = table.stretch(first, last)
            values = stretch.numbers("fare"), stretch.numbers("mismatch")
            found.append(
                (slice(first, last), Shortlists(*values, stretch.offsets - stretch.offsets[0]))
            )
        return found

    def evaluate(self, model: Estimator) -> tuple[Results, Estimator]:
        if not (self.data.depth > 0).any():
            raise Skipped("the rule labels no request, and none has a booking")
        job = Job(model, np.ones(len(self.data), bool), self.data.depth == PARTIAL)
        [(fitted, seconds)], results = fit_all(self.data, [job]), Results()
        results.add_fit(0, fitted, seconds, self._measure, self.data.weight)
        return results, fitted

    def _measure(self, model: Estimator) -> dict[str, np.ndarray]:
        parts = [
            lists.measure(prediction.preferences(model, self.data.take(np.r_[span])))
            for span, lists in self._shortlists
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
