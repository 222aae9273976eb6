"""The first screen: what the saved model says about customers, and the figures behind it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, PercentFormatter

from ssldcm_pipeline.decisions.market import Market
from ssldcm_pipeline.estimators.bookings.screening import as_fitted
from ssldcm_pipeline.report.figures import Chart, drawing
from ssldcm_pipeline.report.wording import number
from ssldcm_pipeline.storage.writing import read_table
from ssldcm_pipeline.studies.decisions import TABLES
from ssldcm_pipeline.studies.run import Run

INTERVAL = "95% interval"
SHOWN = 12
"""Attributes in the figure. The table has them all."""
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c564b", "#d55e00", "#332288"]


class Card(NamedTuple):
    question: str
    answer: str
    details: list[str]


class Customers(NamedTuple):
    cards: list[Card]
    charts: list[Chart]
    worth: pd.DataFrame | None
    info: dict[str, Any]


def customers_of_run(run: Run, truth: dict[str, float]) -> Customers:
    entry = run.get("decisions") if "decisions" in run.steps else None
    info = entry.info if entry else {"skipped": "the study names no price under [columns]"}
    paths = {name: entry.path / f"{name}.parquet" for name in TABLES} if entry else {}
    tables = {name: read_table(path) for name, path in paths.items() if path.exists()}
    if not tables:
        why = info.get("refused") or f"{info['skipped'][:1].upper()}{info['skipped'][1:]}."
        return Customers(
            [_buying(run), Card("How do they respond to price?", "This study cannot say.", [why])],
            [],
            None,
            info,
        )
    worth, curve = tables["willingness_to_pay"], tables["price_curve"].set_index("change")
    worth = _shown(worth)
    cards = [
        _buying(run),
        _response(curve.loc[0.1], info, _planted(run, truth)),
        *([_worth(worth)] if len(worth) else []),
    ]
    charts = [*([_worth_chart(worth)] if len(worth) else []), _curve_chart(curve, info)]
    charts += [_diversion_chart(tables["diversion"])] if len(tables["diversion"]) else []
    return Customers(cards, charts, worth, info)


def _percent(share: float, digits: int = 0) -> str:
    return number(100 * share, digits, signed=True) + "%"


def _buying(run: Run) -> Card:
    model, question = run.value("model").with_rough_errors(), "How many buy?"
    if not model.encoder.outside:
        return Card(
            question,
            "This study cannot say.",
            [
                "It takes every request to end in a purchase. With searches that book nothing, "
                "set outside_option."
            ],
        )
    some = as_fitted(model, run.value("offers")).thinned(300_000)
    if some.table.market_size not in (None, 1) and not isinstance(some.table.market_size, str):
        offers = run.value("offers")
        sold = offers.totals(offers.chosen()) @ offers.weight * offers.table.weight_unit
        return Card(
            question, f"{sold:,.0f} were sold.", ["Sales alone cannot say how many looked."]
        )
    market = Market(model, some, None)
    [share], [error] = market.estimate(
        lambda own, _: np.atleast_1d(
            np.average(own.total(own.demand(own.today)), weights=own.weight)
        )
    )
    what = "the market buys" if some.table.market_size else "searches end in a purchase"
    return Card(
        question,
        f"{share:.1%} of {what}.",
        [f"95% interval {share - 1.96 * error:.1%} to {share + 1.96 * error:.1%}."],
    )


def _planted(run: Run, truth: dict[str, float]) -> list[str]:
    """What 10% higher prices would do to the model's customers under the true price effect."""
    model, price = run.value("model"), run.value("features").price
    if price not in truth or price not in model.coef:
        return []
    market = Market(model, run.value("offers").thinned(300_000), price)
    rise = 0.1 * truth[price] / model.coef[price]
    before, after = (market.demand(market.today * (1 + change)).sum() for change in (0, rise))
    return [f"The planted truth is {_percent(after / before - 1, 1)}."]


def _response(at: pd.Series, info: dict[str, Any], planted: list[str]) -> Card:
    lost, earned = (
        f"{_percent(at[f'{n}_low'], 1)} to {_percent(at[f'{n}_high'], 1)}"
        for n in ("bookings", "revenue")
    )
    question = "How do they respond to price?"
    if group := info.get("curve_of"):
        details = [
            f"That is for “{group}” (95% interval {lost}). They move to other "
            "offers: this data cannot show who would leave."
        ]
        return Card(
            question,
            f"Made 10% dearer, the best seller loses {-at['bookings']:.0%} of its bookings.",
            details,
        )
    details = [f"95% interval {lost}. Revenue moves by {_percent(at['revenue'], 1)} ({earned})."]
    return Card(
        question,
        f"At 10% higher prices, bookings fall by {-at['bookings']:.0%}.",
        details + planted,
    )


def _shown(worth: pd.DataFrame) -> pd.DataFrame:
    """`span` says what `low` and `high` are. Where a class may not mind the price at all, the mean
    over the customers is anything, and their median stands in for it."""
    if "class 0" not in worth or np.isfinite(worth["low"]).all():
        return worth.assign(span=INTERVAL)
    spread = {"value": worth["median"], "low": worth["p10"], "high": worth["p90"]}
    return worth.assign(**spread, span="the middle 80% of customers")


def _clearest(worth: pd.DataFrame, count: int) -> pd.DataFrame:
    """Single attributes before interactions."""
    clear = (worth["value"] / worth["std_error"]).abs().fillna(0)
    order = pd.DataFrame(
        {"both": worth["meaning"].str.contains(" × "), "clear": -clear}
    ).sort_values(["both", "clear"])
    return worth.loc[order.index[:count]]


def _worth(worth: pd.DataFrame) -> Card:
    question = "What is each attribute worth?"
    top, *rest = (
        (
            f"{row.meaning}: {number(row.value, signed=True)}",
            f"({number(row.low)} to {number(row.high)})",
        )
        for row in _clearest(worth, 4).itertuples()
    )
    details = [f"{top[1][1:-1]}, in the money of the prices.", *(" ".join(pair) for pair in rest)]
    if (span := worth["span"].iloc[0]) == INTERVAL:
        return Card(question, top[0], [f"{span} {details[0]}", *details[1:]])
    first = (
        f"That is the median; {span} range from {details[0]} One segment hardly minds the price, "
        "so there is no mean and no interval: take these as rough."
    )
    return Card(question, top[0], [first, *details[1:]])


def _worth_chart(worth: pd.DataFrame) -> Chart:
    rows = _clearest(worth, SHOWN).sort_values("value")
    with drawing(
        chart := Chart("Willingness to pay"), (4.8, max(3.6, 0.9 + 0.34 * len(rows)))
    ) as axes:
        height, place = axes.figure.get_figheight(), np.arange(len(rows))  # type: ignore[union-attr]
        axes.set_position((0.05, 0.5 / height, 0.92, 1 - 0.82 / height))
        axes.hlines(place, rows["low"], rows["high"], color=COLOURS[0])
        axes.plot(rows["value"], place, "o", color=COLOURS[0])
        axes.axvline(0, color="#555555", linewidth=0.9)
        for at, meaning in zip(place, rows["meaning"], strict=True):
            words = {"fontsize": 8, "bbox": {"fc": "white", "ec": "none", "pad": 0.3, "alpha": 0.8}}
            axes.text(0.01, at + 0.2, meaning[:70], words, transform=axes.get_yaxis_transform())
        axes.set(
            yticks=[],
            ylim=(-0.4, len(rows) - 0.2),
            xlabel=f"Worth, in the prices' money ({worth['span'].iloc[0]})",
        )
        axes.spines["left"].set_visible(False)
    return chart


def _curve_chart(curve: pd.DataFrame, info: dict[str, Any]) -> Chart:
    names = ["bookings"] if "curve_of" in info else ["bookings", "revenue"]
    with drawing(chart := Chart(f"{' and '.join(names).capitalize()} against price")) as axes:
        for name, colour in zip(names, COLOURS, strict=False):
            axes.plot(curve.index, curve[name], "o-", color=colour, label=name.capitalize())
            axes.fill_between(
                curve.index,
                curve[f"{name}_low"],
                curve[f"{name}_high"],
                color=colour,
                alpha=0.2,
                linewidth=0,
            )
        axes.axhline(0, color="#555555", linewidth=0.9)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(
                FuncFormatter(lambda share, _: f"{round(100 * share, 2) + 0:g}%".replace("-", "−"))
            )
        whose = f"“{info['curve_of']}” alone" if "curve_of" in info else "your offers"
        axes.set(
            xticks=curve.index, xlabel=f"Change in the price of {whose}", ylabel="Change from today"
        )
    return chart


def _diversion_chart(diversion: pd.DataFrame) -> Chart:
    shares = diversion.pivot_table("share", "dearer", "to", fill_value=0, sort=False).clip(lower=0)
    lost = diversion.groupby("dearer")["lost"].first()
    size = (4.8, max(3.6, 1.7 + 0.4 * len(shares)))
    with drawing(chart := Chart("Where customers go when an offer is 10% dearer"), size) as axes:
        axes.set_position((0.05, 1.05 / size[1], 0.9, 1 - 1.37 / size[1]))
        place, left = -np.arange(len(shares)), np.zeros(len(shares))
        for count, name in enumerate(
            sorted(shares, key=lambda name: (name == "No purchase", name))
        ):
            colour = "#999999" if name == "No purchase" else COLOURS[count % len(COLOURS)]
            axes.barh(place, shares[name], 0.42, left, color=colour, label=_short(name))
            left += shares[name].to_numpy()
        for at, name in zip(place, shares.index, strict=True):
            axes.text(0, at + 0.28, f"{name[:50]} (loses {lost[name]:.0%})", fontsize=8)
        axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
        axes.set(
            yticks=[],
            xlim=(0, 1),
            ylim=(place[-1] - 0.35, 0.7),
            xlabel="Share of the bookings that it loses",
        )
        axes.spines["left"].set_visible(False)
    return chart


def _short(name: str) -> str:
    text = name if len(name) < 16 else name.rpartition(": ")[2]
    return text if len(text) < 20 else f"{text[:18]}…"
