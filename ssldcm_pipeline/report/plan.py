"""What to charge tomorrow: the plan, its booking curves, and any price test."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from ssldcm_pipeline.choices.categories import label
from ssldcm_pipeline.decisions.planning.plan import PLAN_DAY
from ssldcm_pipeline.report.customers import Card
from ssldcm_pipeline.report.figures import Chart, drawing
from ssldcm_pipeline.report.wording import number
from ssldcm_pipeline.storage.writing import read_table
from ssldcm_pipeline.studies.price_effects import HISTORY, INSTRUMENT
from ssldcm_pipeline.studies.price_plan import forecast_check
from ssldcm_pipeline.studies.run import Run

SHOWN = 8
APPLIED = 0.8
"""The share of a test's moves that must show in the prices."""


class PlanShown(NamedTuple):
    card: Card
    outlook: str
    tables: dict[str, pd.DataFrame]
    charts: list[Chart]
    test: list[str]
    check: dict[str, Any] | None
    notes: list[str]


def plan_of(run: Run) -> PlanShown | None:
    if "price_plan" not in run.steps or "skipped" in (entry := run.get("price_plan")).info:
        return None
    info, table = entry.info, read_table(entry.path / "price_plan.parquet")
    table = table.assign(change=table["best_price"] / table["price"] - 1)
    table["empty"] = table["capacity"] - table["expected_sales"]
    open_ = table.dropna(subset="best_price")
    full, spare = (
        open_[open_["sells_out"]],
        open_[~open_["sells_out"] & np.isfinite(open_["empty"])],
    )
    shown = {
        "The largest changes": open_.loc[
            (open_["change"].abs().round(3) + 1e-9 * open_["expected_sales"]).nlargest(SHOWN).index
        ],
        "Expected to sell out, the highest bid price first": full.nlargest(SHOWN, "bid_price"),
        "Expected to leave the most unsold": spare.nlargest(SHOWN, "empty"),
    }
    named = {title: _named(rows, info["product"]) for title, rows in shown.items() if len(rows)}
    outlook = (
        f"Of {len(open_):,} products on sale, {len(full):,} are expected to sell out, and "
        f"{len(spare):,} to leave some capacity unsold."
    )
    outlook += f" {len(table) - len(open_):,} more are full, and closed." * (
        len(table) > len(open_)
    )
    day = label(table[PLAN_DAY].iloc[0]).removesuffix(" 00:00:00")
    up, down = (int((sign * open_["change"] > 0.005).sum()) for sign in (1, -1))
    gain = f"{info['advice']} That is against today's prices under the same capacity."
    card = Card(f"What to charge on {day}?", f"Raise {up:,} prices and cut {down:,}.", [gain])
    curves = read_table(entry.path / "booking_curves.parquet")
    busy = [
        rows.nlargest(len(rows) // 2 + 1, "expected_sales").index[-1]
        for rows in (full, spare)
        if len(rows)
    ]
    charts = [
        _curve(curves[curves["product"] == index], row)
        for index, row in _named(table.loc[busy or open_.index[:1]], info["product"]).iterrows()
    ]
    return PlanShown(
        card, outlook, named, charts, _test(run, info), forecast_check(run), info["notes"]
    )


def _named(rows: pd.DataFrame, product: list[str]) -> pd.DataFrame:
    def name(values: pd.Series) -> str:
        parts = (label(value).removesuffix(" 00:00:00") for value in values.dropna())
        return " ".join(part[:-3] if part.count(":") == 2 else part for part in parts)

    return rows.assign(product_name=rows[product].apply(name, axis=1))


def _curve(days: pd.DataFrame, product: pd.Series) -> Chart:
    days = days.sort_values("day")
    ahead = (days["day"] - product[PLAN_DAY]).to_numpy()
    ahead = ahead / np.timedelta64(1, "D") if ahead.dtype.kind == "m" else ahead
    sold, past = days["sales"].cumsum().to_numpy(), ~days["expected"].to_numpy()
    with drawing(chart := Chart(product["product_name"][:44])) as axes:
        axes.plot(ahead[past], sold[past], color="#0072b2", label="Sold")
        coming = slice(past.sum() - 1, None)
        axes.plot(ahead[coming], sold[coming], "--", color="#d55e00", label="Forecast")
        if np.isfinite(product["capacity"]):
            axes.axhline(sold[past][-1] + product["capacity"], color="#555555", label="Capacity")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="Days from the plan's", ylabel="Sales so far", ylim=(0, None))
    return chart


def _test(run: Run, info: dict[str, Any]) -> list[str]:
    if not (given := run.study.price_test) or "test" not in info:
        return []
    test, effects = info["test"], run.get("price_effects").info
    said = [
        f"From {given.start}, each price moves each day by {given.size:.0%} down, not at all or "
        "up, at random: charge test_price, and not best_price."
        + f" That costs about {test['cost']:.2%} of the revenue while it runs."
        * bool(test["cost"]),
        f"A price effect within 10% needs about {round(test['bookings'], -2):,.0f} bookings, "
        f"which is {test['days']:,} days at the present rate.",
    ]
    if not (so_far := effects.get("test")):
        return [*said, "It has not begun."]
    applied, margin = so_far["applied"], 1.96 * so_far["applied_error"]
    if applied - margin > APPLIED:
        outcome = "Its prices were applied"
    else:
        outcome = (
            "Its prices were not all applied"
            if applied + margin < APPLIED
            else "It is too early to say whether its prices were applied"
        )
    said.append(
        f"It has run for {so_far['days']:,} days. {outcome}: {applied:.0%} of its moves show in "
        f"the log (± {margin:.0%})."
    )
    found = read_table(run.get("price_effects").path / "price_effects.parquet").set_index(
        "controls"
    )
    if {HISTORY, INSTRUMENT} <= {effects["used"], *effects["checked"]}:
        tested, past = found.loc[INSTRUMENT], found.loc[HISTORY, "elasticity"]
        agrees = tested["elasticity_low"] <= past <= tested["elasticity_high"]
        said.append(
            f"It gives an elasticity of {number(tested['elasticity'], 2)} "
            f"({number(tested['elasticity_low'], 2)} to {number(tested['elasticity_high'], 2)}), "
            f"which {'agrees' if agrees else 'does not agree'} with the history's "
            f"{number(past, 2)}."
        )
    if effects["used"] != INSTRUMENT:
        said.append("The model does not use it yet, since it says too little so far.")
    return said
