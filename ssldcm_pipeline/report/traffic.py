"""The log's searches and conversion, by day and by market."""

from typing import NamedTuple

import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import PercentFormatter

from ssldcm_pipeline.report.figures import Chart, drawing
from ssldcm_pipeline.storage.writing import read_table
from ssldcm_pipeline.studies.ingest.traffic import totals
from ssldcm_pipeline.studies.run import Run

SHOWN = 20


class Traffic(NamedTuple):
    charts: list[Chart]
    markets: pd.DataFrame
    """The largest."""


def traffic_of(run: Run) -> Traffic | None:
    named = (entry := run.get("bookings")).info.get("traffic")
    if not (named and (named["day"] or named["market"])):
        return None
    table = read_table(entry.path / "traffic.parquet")
    daily = totals(table, "day")
    charts = [_daily(daily[n], named["day"]) for n in ("searches", "conversion") if len(daily) > 1]
    return Traffic(
        charts, totals(table, "market").nlargest(SHOWN * bool(named["market"]), "searches")
    )


def _daily(values: pd.Series, day: str) -> Chart:
    first, last, dated = values.index[0], values.index[-1], values.index.dtype.kind == "M"
    values = values.reindex(pd.date_range(first, last) if dated else range(first, last + 1))
    with drawing(chart := Chart(f"{str(values.name).capitalize()} by day")) as axes:
        if values.name == "searches":
            values = values.fillna(0)
        else:
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.plot(values.index, values.to_numpy(), color="#0072b2", linewidth=1)
        if dated:
            axes.xaxis.set_major_locator(ticks := AutoDateLocator(minticks=2, maxticks=6))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(ticks))
        axes.set(xlabel=day.replace("_", " ").capitalize(), ylim=(0, 1.1 * values.max() or None))
    return chart
