"""What the `sales` protocol found, and a synthetic sample's truth beside its estimates."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssldcm_pipeline.logit.cells import deviance
from ssldcm_pipeline.report.comparison import Interval
from ssldcm_pipeline.report.figures import Chart, drawing
from ssldcm_pipeline.storage.writing import read_table
from ssldcm_pipeline.studies.protocols.sales import RIVALS
from ssldcm_pipeline.studies.run import Run


class Sales(NamedTuple):
    cells: int
    rows: list[dict[str, Any]]
    """For each rival: its deviance, the share that it explains, and the model's lead over it."""
    chart: Chart

    def lead_over(self, rival: str) -> Interval | None:
        return next((row["lead"] for row in self.rows if row["key"] == rival), None)


def sales_of(run: Run) -> Sales | None:
    if "sales/bookings" not in run.steps or "skipped" in (entry := run.get("sales/bookings")).info:
        return None
    cells = read_table(entry.path / "cells.parquet")
    each = {n: pd.Series(deviance(cells["sold"], cells[n])) for n in RIVALS if n in cells}
    rows = []
    for name, own in each.items():
        lead = own - each["bookings"]
        margin = 1.96 * lead.std() * np.sqrt(len(lead))
        rows.append(
            {
                "key": name,
                "name": RIVALS[name],
                "deviance": own.sum(),
                "explained": 1 - own.sum() / each["equal"].sum(),
                "lead": Interval(lead.sum(), lead.sum() - margin, lead.sum() + margin),
            }
        )
    return Sales(len(cells), rows, _predicted_against_actual(cells))


def _predicted_against_actual(cells: pd.DataFrame) -> Chart:
    """A cell has few bookings, so cells with like predictions are averaged."""
    ordered = cells.sort_values("bookings", kind="stable")
    groups = ordered.groupby(
        np.minimum(ordered["bookings"].cumsum() * 12 // ordered["bookings"].sum(), 11)
    )
    means = groups[["bookings", "sold"]].mean()
    with drawing(chart := Chart("Predicted against actual sales, held-out cells")) as axes:
        margin = 1.96 * np.sqrt(groups["sold"].sum()) / groups.size()
        axes.errorbar(
            means["bookings"], means["sold"], margin, fmt="o", color="#d55e00", elinewidth=0.8
        )
        axes.axline((0, 0), slope=1, color="#bbbbbb", linewidth=0.9, zorder=1)
        axes.set(
            xlabel="Predicted bookings per cell",
            ylabel="Actual bookings per cell\n(the diagonal is best)",
        )
    return chart
