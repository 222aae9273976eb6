"""Tomorrow's prices, and how yesterday's forecast compares with what then sold."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.levels import Levels
from ssldcm_pipeline.choices.loading import load_rows
from ssldcm_pipeline.choices.timing import days
from ssldcm_pipeline.decisions.planning.plan import PLAN_DAY, Request, plan
from ssldcm_pipeline.errors import InputError, NoAdvice
from ssldcm_pipeline.estimators.bookings.sales import sales_of
from ssldcm_pipeline.estimators.bookings.screening import as_fitted
from ssldcm_pipeline.reading.rows import FrameRows
from ssldcm_pipeline.storage.writing import read_table, write_csv
from ssldcm_pipeline.studies.domains.registry import domain_of
from ssldcm_pipeline.studies.price_tests import plan_timing, price_test
from ssldcm_pipeline.studies.results.publishing import earlier_studies
from ssldcm_pipeline.studies.run import Info, Run, Skipped

PRECISION = 0.1
"""Of a test's price effect, at the ends of its 95% interval."""
OFF, CHANCE = 0.15, 3.0
"""A forecast is off if by this share, and by this many standard deviations of chance."""


def write(run: Run, folder: Path) -> Info:
    study, domain, timing = run.study, domain_of(run.study), plan_timing(run)
    given, model, test = study.capacity, run.value("model").with_rough_errors(), price_test(run)
    if not (given.path or given.column or test):
        raise Skipped("the study has no [capacity]")
    if model.assumed or not run.get("model").info["real"]:
        raise Skipped("the model's price effect cannot be used")
    if given.path and not run.inputs.capacity:
        raise Skipped(f"there is no file of capacity in {Path(given.path).name} yet")
    data = run.value("offers").timed(timing)
    if not timing.time:
        raise InputError("A plan needs product, time and deadline under [columns]. Name them.")
    data = as_fitted(model, data)
    today = days(data.table.rows, timing.time).max()
    size = study.price_test.size if study.price_test and test and today + 1 >= test.start else 0
    capacity, uses = domain.capacity(run, _products(data)) if given.path else (given.column, None)
    price, columns = run.value("features").price, study.columns
    asked = price, capacity, uses, columns.cost, columns.own, given.max_change, given.steps
    sales = sales_of(model, data, run.value("bookings"), domain.party)
    try:
        found = plan(model, data, sales, Request(*asked, size, study.seed, domain.units))
    except NoAdvice as reason:
        raise Skipped(str(reason)) from None
    advice, table = found.advice, found.advice.table.join(found.details)
    write_csv(folder / "price_plan.csv", table)
    table.to_parquet(folder / "price_plan.parquet", index=False)
    found.curves.to_parquet(folder / "booking_curves.parquet", index=False)
    found.sold.to_parquet(folder / "daily_sales.parquet", index=False)
    info = {name: value for name, value in vars(advice).items() if name != "table"}
    info |= {"advice": str(advice), "product": data.table.timing.product, "products": len(table)}
    return info | _test(run, found.test_cost, table, sales.party)


def _products(data: ChoiceData) -> pd.DataFrame:
    """One row of each."""
    first = np.unique(data.table.timing.products(data.table.rows)[1], return_index=True)[1]
    ends = [name for name in ("origin", "destination") if name in data.table.rows.columns]
    names = dict.fromkeys([*data.table.timing.product, *ends])
    return pd.DataFrame({name: data.column(name).iloc[first].array for name in names})


def _test(run: Run, cost: float, table: pd.DataFrame, party: float) -> Info:
    """A price effect's error is about 1 / (sd of the random change × √bookings)."""
    if not run.study.price_test or not (daily := table["next_day_sales"].sum() / party):
        return {}
    open_ = table.dropna(subset="best_price")
    elasticity = np.average(open_["slope"] * open_["best_price"], weights=open_["next_day_sales"])
    spread = run.study.price_test.size * np.sqrt(2 / 3)
    bookings = float(1.96 / (PRECISION * elasticity * spread)) ** 2
    return {"test": {"cost": cost, "bookings": bookings, "days": int(np.ceil(bookings / daily))}}


def forecast_check(run: Run) -> dict[str, Any] | None:
    """The latest earlier plan whose day the log now has. Its forecast is taken at the prices that
    were really charged, so a plan that was not followed is judged fairly."""
    if "price_plan" not in run.steps or "skipped" in (entry := run.get("price_plan")).info:
        return None
    sold = FrameRows("", {}, read_table(entry.path / "daily_sales.parquet"))
    for folder in earlier_studies(run.inputs.folder, run.key("model"))[::-1]:
        with suppress(InputError, KeyError):  # it had no plan, or other products
            planned = load_rows(folder / "price_plan.csv")[0]
            then = sold.table[days(sold, PLAN_DAY) == days(planned, PLAN_DAY)[0]]
            levels, codes = Levels.of(planned, [f"`{name}`" for name in entry.info["product"]])
            if len(then) and (known := (found := levels.find(FrameRows("", {}, then))) >= 0).any():
                row = np.unique(codes, return_index=True)[1][found[known]]
                return _compared(planned.table.iloc[row], then[known]) | {"study": int(folder.name)}
    return None


def _compared(planned: pd.DataFrame, sold: pd.DataFrame) -> dict[str, Any]:
    rise = sold["charged"].to_numpy() - planned["best_price"]
    expected = float((planned["next_day_sales"] * np.exp(planned["slope"] * rise)).sum())
    actual = float(sold["sales"][planned["best_price"].notna().to_numpy()].sum())
    off = abs(actual - expected) > max(OFF * expected, CHANCE * np.sqrt(expected))
    day = str(sold[PLAN_DAY].iloc[0]).removesuffix(" 00:00:00")
    return {"day": day, "forecast": round(expected, 1), "sold": round(actual, 1), "passed": not off}
