"""The report's charts. Each is one small SVG, so that the page can lay them out for any screen."""

import base64
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from ssldcm_pipeline.estimators.registry import ALGORITHMS
from ssldcm_pipeline.report.comparison import Scores, paired
from ssldcm_pipeline.report.wording import MAIN_METRIC, METRICS

_STYLE = {
    "font.size": 9, "axes.titlesize": 10, "axes.titleweight": "bold", "axes.titlelocation": "left",
    "axes.spines.top": False, "axes.spines.right": False, "axes.edgecolor": "#888888",
    "axes.grid": True, "grid.color": "#ececec", "axes.axisbelow": True, "legend.frameon": False,
    "legend.fontsize": 8, "legend.columnspacing": 1.0, "legend.handletextpad": 0.4,
    "lines.markersize": 4.5, "lines.linewidth": 1.3, "svg.hashsalt": "ssldcm",
    "text.parse_math": False,
}  # fmt: skip


@dataclass
class Chart:
    title: str
    uri: str = ""


@contextmanager
def drawing(chart: Chart, size: tuple[float, float] = (4.8, 3.6)) -> Iterator[Axes]:
    """Axes to draw on. Afterwards the chart holds the picture, with a legend if it has labels."""
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(size)
        axes = figure.add_axes((0.21, 0.28, 0.77, 0.63))  # fixed, so that neighbours line up
        axes.set_title(chart.title)
        yield axes
        if count := len(axes.get_legend_handles_labels()[0]):
            columns = 3 if count in (5, 6, 9) else 4
            figure.legend(loc="upper center", bbox_to_anchor=(0.53, 0.6 / size[1]), ncols=columns)
        ticks = axes.yaxis.get_major_formatter().format_ticks(list(axes.get_yticks()))
        if axes.get_ylabel() and max(map(len, ticks), default=0) > 4:  # they could push it off
            box, extent = axes.get_position(), axes.yaxis.get_tightbbox()
            lost = max(0.01 - extent.x0 / figure.bbox.width, 0) if extent else 0
            axes.set_position((box.x0 + lost, box.y0, box.width - lost, box.height))
        buffer = io.BytesIO()
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    chart.uri = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _look(algorithm: str, scores: Scores) -> dict[str, Any]:
    known = ALGORITHMS[algorithm]
    label = known.name + (" †" if algorithm == "bookings" else "")
    dashes = "--" if algorithm not in scores.usable(scores.percents[0]) else "-"
    return {"label": label, "color": known.colour, "marker": known.marker, "linestyle": dashes}


def _logarithmic(axes: Axes, which: str, ticks: tuple[int, ...] = (1, 3)) -> None:
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    axis.set_major_locator(LogLocator(subs=ticks))
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_locator(NullLocator())


def against_baseline(scores: Scores, metric: str, names: Sequence[str], title: str = "") -> Chart:
    """Figures 6 and 7. The ranked protocol is in percent of the baseline, as in the paper."""
    relative = scores.protocol == "ranked"
    with drawing(chart := Chart(title or METRICS[metric].name)) as axes:
        axes.axhline(0, color="#555555", linewidth=0.9)
        step = np.diff(scores.percents).min(initial=10)
        for index, name in enumerate(names):
            percents = [p for p in scores.percents if (metric, name, p) in scores.values]
            units = [
                100 / (scores.mean(metric, "baseline", p) or np.nan) if relative else 1
                for p in percents
            ]
            intervals = [
                paired(scores.lead(metric, name, percent) * METRICS[metric].sign * unit)
                for percent, unit in zip(percents, units, strict=True)
            ]
            means, _, highs = np.array(intervals).reshape(-1, 3).T
            shifted = np.array(percents) + 0.08 * step * (index - (len(names) - 1) / 2)
            axes.errorbar(shifted, means, highs - means, elinewidth=0.7, **_look(name, scores))
        # The baseline's ROLIK is negative, which turns its percentage round.
        higher = METRICS[metric].sign > 0 and metric != "rolik"
        unit_name = "% against baseline" if relative else "Difference from baseline"
        axes.set_ylabel(f"{unit_name}\n({'higher' if higher else 'lower'} is better)")
        axes.set(xlabel="Labeled share (%)", xticks=scores.percents)
    return chart


def times(scores: Scores) -> Chart:
    """Figure 8."""
    with drawing(chart := Chart("Fitting time, with every K and β")) as axes:
        for name in scores.algorithms():
            percents = [p for p in scores.percents if name in scores.algorithms(p)]
            seconds = [scores.mean("seconds", name, percent) for percent in percents]
            axes.plot(percents, seconds, **_look(name, scores))
        _logarithmic(axes, "y")
        axes.set(xlabel="Labeled share (%)", xticks=scores.percents)
        axes.set_ylabel("Seconds per fold\n(lower is better)")
    return chart


def frontier(scores: Scores, percent: int) -> Chart:
    """Figure 9: the dotted line joins the methods that no faster one beats."""
    with drawing(chart := Chart(f"Accuracy against time, {percent}% labeled")) as axes:
        points = []
        for name in scores.usable(percent):
            points.append((scores.mean("seconds", name, percent), scores.gain(name, percent).mean))
            axes.plot(*points[-1], markersize=7, **_look(name, scores))[0].set_linestyle("")
        efficient = [
            p for p in sorted(points) if not any(o[0] < p[0] and o[1] >= p[1] for o in points)
        ]
        axes.plot(*zip(*efficient, strict=True), ":", color="#555555", zorder=1)
        _logarithmic(axes, "x")
        metric = "RD" if MAIN_METRIC[scores.protocol] == "rank_difference" else "log-likelihood"
        axes.set_xlabel("Seconds per fold (lower is better)")
        axes.set_ylabel(f"Gain in {metric}\n(higher is better)")
    return chart


def calibration(scores: Scores, counts: pd.DataFrame) -> Chart:
    percent = scores.percents[0]
    bands = counts.query("protocol == 'choices' and label_percent == @percent")
    with drawing(chart := Chart(f"Calibration on held-out requests, {percent}% labeled")) as axes:
        top = 0.05
        for name in [n for n in ("baseline", "auto", "ceiling") if n in scores.algorithms(percent)]:
            sums = bands[bands["algorithm"] == name].pivot_table("value", "band", "count", "sum")
            shares = sums.div(sums["rows"], axis=0)[sums["rows"] >= 20].sort_values("expected")
            axes.plot(shares["expected"], shares["chosen"], **_look(name, scores))
            top = max([top, *shares["expected"], *shares["chosen"]])
        axes.plot([0, top], [0, top], color="#bbbbbb", linewidth=0.9, zorder=1)
        axes.set(xlabel="Predicted probability", ylabel="Share chosen\n(the diagonal is best)")
    return chart


def sensitivity(values: pd.DataFrame, leg: int) -> Chart:
    """The value of time from the rule, by penalty, against that from real bookings."""
    of_leg, way = values[values["leg"] == leg], "outbound" if leg == 1 else "return"
    with drawing(chart := Chart(f"Value of an hour, {way}")) as axes:
        by_gaps = of_leg.query("source == 'rule'").groupby("gaps")
        for (gaps, rows), colour in zip(by_gaps, ["#0072b2", "#e69f00"], strict=False):
            label = f"Rule, {gaps} gaps"
            axes.plot(rows["penalty"], rows["value"], "o-", color=colour, label=label)
        for real in of_leg[of_leg["identified"]].tail(1).itertuples():
            axes.axhline(real.value, color="#d55e00", label="From bookings")
            if np.isfinite([real.low, real.high]).all():
                axes.axhspan(real.low, real.high, color="#d55e00", alpha=0.15, linewidth=0)
        _logarithmic(axes, "x", ticks=(1,))
        axes.set(xlabel="Penalty", ylabel="Fare per hour from the\nrequested departure")
    return chart
