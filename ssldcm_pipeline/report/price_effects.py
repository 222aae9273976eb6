"""How far the price effect can be trusted: the figure, and what it shows in plain words."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssldcm_pipeline.report.figures import Chart, drawing
from ssldcm_pipeline.report.wording import number
from ssldcm_pipeline.storage.writing import read_table
from ssldcm_pipeline.studies.price_effects import EFFECTS, HISTORY, INSTRUMENT, NONE, PRODUCT
from ssldcm_pipeline.studies.run import Run

NAMES = {
    NONE: "No controls",
    EFFECTS: "Fixed effects",
    HISTORY: "And each product's history",
    PRODUCT: "An effect for each product",
    INSTRUMENT: "An instrument or price test",
}
_WHY = {
    NONE: "The model has no controls for what the seller knew of demand.",
    EFFECTS: "The model uses fixed effects, which take out each level's lasting appeal.",
    HISTORY: "The model uses each product's history, which controls for the sales and prices that "
    "the seller could have reacted to. Without an instrument, that is the best correction.",
    PRODUCT: "The model gives each product its own effect, which takes out all that the seller "
    "knew before it went on sale.",
    INSTRUMENT: "The model uses the instrument, since that alone moves prices for reasons that "
    "have nothing to do with demand.",
}
_LEFT = {
    NONE: "Any price that was set with an eye on demand biases it, usually toward zero.",
    EFFECTS: "Prices that respond to how a product is selling still bias it toward zero.",
    HISTORY: "It cannot remove what the seller learns elsewhere while a product is on sale, nor "
    "robots' searches. The bias that is left lies outside the interval, and only a price test "
    "would settle it.",
    PRODUCT: "It overshoots if prices react to a product's own sales.",
    INSTRUMENT: "It is biased if the instrument also moves demand in another way.",
}


class PriceEffects(NamedTuple):
    headline: str
    summary: str
    reasons: list[str]
    table: pd.DataFrame
    missing: dict[str, str]
    chart: Chart


def price_effects_of(run: Run, truth: dict[str, float]) -> PriceEffects | None:
    if "price_effects" not in run.steps or "skipped" in (entry := run.get("price_effects")).info:
        return None
    table, info = read_table(entry.path / "price_effects.parquet").set_index("controls"), entry.info
    planted = truth.get(run.value("features").price, np.nan)
    table["truth"] = planted * table["elasticity"] / table["price_effect"]
    reasons = [_WHY[used := info["used"]], *_comparisons(table, info), _LEFT[used]]
    missing = {NAMES[name]: why for name, why in info["missing"].items()}
    headline, summary = _verdict(table, info)
    table = table.rename(NAMES)
    return PriceEffects(headline, summary, reasons, table, missing, _chart(table))


def _verdict(table: pd.DataFrame, info: dict[str, Any]) -> tuple[str, str]:
    used, found = info["used"], table["elasticity"].map(lambda value: number(value, 2))
    plain = f"With no controls its elasticity would be {found.get(NONE)}, not {found[used]}. "
    plain *= bool(info["follows"] and used != NONE)
    if info["uncorrected"]:
        best = next((n for n in (HISTORY, PRODUCT, EFFECTS) if n in info["against"]), None)
        seen = (
            f"Its elasticity is {found[used]}, and {found[best]} with {best}. " if best else plain
        )
        return "Do not price by it: prices follow demand.", seen + _remedy(info)
    if info["weak"]:
        return "Do not price by it: its instrument is weak.", "Find one that moves prices more."
    if table.loc[used, "elasticity_high"] >= 0:
        return "Do not price by it: it finds no clear price effect.", plain + _LEFT[used]
    if used == INSTRUMENT:
        return "Its price effect rests on the instrument.", plain + _LEFT[used]
    if used == HISTORY:
        return (
            "Its price effect is corrected for prices that follow demand.",
            f"{plain}Some bias may be left, outside the interval; a price test would settle it.",
        )
    if info["checked"]:
        return "Its price effect holds under stricter controls.", plain + _LEFT[used]
    return "Nothing here tests its price effect.", plain + _LEFT[used]


def _remedy(info: dict[str, Any]) -> str:
    if HISTORY in info["missing"]:
        return f"A history would correct it, but {info['missing'][HISTORY]}."
    timing = info["timing"]
    return (
        f"In the study file, set history to the price, product to {', '.join(timing['product'])} "
        f"and time to {timing['time']}, and use the fixed effects of price_effects.csv."
    )


def _comparisons(table: pd.DataFrame, info: dict[str, Any]) -> list[str]:
    said = []
    if info["follows"]:
        said.append("Controls change the estimate, so prices here do follow demand.")
    elif len(table) > 1:
        said.append("Controls do not clearly change the estimate.")
    if info["used"] in (HISTORY, INSTRUMENT) and PRODUCT in info["against"]:
        said.append(
            "An effect for each product gives another figure. It is not used, since it overshoots "
            "where prices react to sales: a lucky day raises the price, and the ordinary days "
            "after it look like its effect."
        )
    if info["used"] == INSTRUMENT and HISTORY in table.index:
        agrees = "does not agree" if HISTORY in info["against"] else "agrees"
        said.append(f"The history alone {agrees} with the instrument.")
    return said


def _chart(table: pd.DataFrame) -> Chart:
    height, place = 1.5 + 0.5 * len(table), -np.arange(len(table))
    with drawing(chart := Chart("The price effect, by its controls"), (4.8, height)) as axes:
        axes.set_position((0.05, 0.65 / height, 0.92, 1 - 1 / height))
        for at, (name, row) in zip(place, table.iterrows(), strict=True):
            colour = "#d55e00" if row["used"] else "#555555"
            axes.hlines(at, row["elasticity_low"], row["elasticity_high"], color=colour)
            axes.plot(row["elasticity"], at, "o", color=colour)
            words = {
                "fontsize": 8,
                "color": colour,
                "bbox": {"fc": "white", "ec": "none", "pad": 0.3},
            }
            text = f"{name}{' (used)' * row['used']}"
            axes.text(0.01, at + 0.2, text, words, transform=axes.get_yaxis_transform())
        axes.axvline(0, color="#555555", linewidth=0.9)
        if np.isfinite(truth := table["truth"].iloc[0]):
            axes.axvline(truth, color="#009e73", linestyle="--", zorder=1)
            axes.text(truth, place[-1] - 0.45, " Planted truth", color="#009e73", fontsize=8)
        axes.set(yticks=[], ylim=(place[-1] - 0.55, 0.6))
        axes.set_xlabel(
            "% change in an offer's odds of being booked\nwhen it is 1% dearer (95% interval)"
        )
        axes.spines["left"].set_visible(False)
    return chart
