"""A study's random price test: its arms, and whether its prices were really charged."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.controls.price_test import ARM, PriceTest
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Residual
from ssldcm_pipeline.choices.timing import Timing, WithColumn, days, days_and_kind
from ssldcm_pipeline.errors import require
from ssldcm_pipeline.estimators.controls.ledger import Ledger
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.reading.rows import FrameRows
from ssldcm_pipeline.studies.domains.registry import domain_of
from ssldcm_pipeline.studies.run import Run


def plan_timing(run: Run) -> Timing:
    timing, filled = run.value("features").timing, run.get("offers").info["filled"]
    more = [name for name in domain_of(run.study).planned_by if name in filled]
    return replace(timing, product=(*timing.product, *more))


def price_test(run: Run) -> PriceTest | None:
    if (given := run.study.price_test) is None:
        return None
    timing, rows = plan_timing(run), run.value("offers").table.rows
    require(timing.product and timing.time, "[price_test] needs product and time under [columns].")
    start = FrameRows("[price_test]", {}, pd.DataFrame({"start": [given.start]}))
    [day], dated = days_and_kind(start, "start")
    require(
        dated == days_and_kind(rows, rows.find(str(timing.time), True))[1],
        f'[price_test]: start must be a day as "{timing.time}" has them, a date or a number.',
    )
    return PriceTest(run.study.seed, timing.product, str(timing.time), int(day))


def with_arms(data: ChoiceData, test: PriceTest | None) -> ChoiceData:
    """With the column of arms, if the test has begun."""
    rows = data.table.rows
    if test is None or days(rows, test.time).max() < test.start:
        return data
    [arms] = test.values(data.table.chunk(0, len(data.table.ids)))
    armed = WithColumn(rows.source, rows.problems, rows, ARM, arms)
    return replace(data, table=data.table.changed(rows=armed))


def knowing_arms(model: Model, test: PriceTest | None) -> Model:
    """It works them out for any table, so that none needs the column."""
    controls = tuple(
        replace(control, first_stage=replace(control.first_stage, controls=(test,)))
        if test and isinstance(control, Residual) and ARM in control.first_stage.names
        else control
        for control in model.encoder.controls
    )
    return replace(model, encoder=replace(model.encoder, controls=controls))


def compliance(run: Run, data: ChoiceData, test: PriceTest) -> dict[str, Any]:
    """The share of the test's moves that shows in the prices, from one day to the next."""
    assert run.study.price_test
    price, ledger = run.value("features").price, Ledger(data.timed(plan_timing(run)))
    prices, arms = ledger.means(lambda c: np.array([c.numbers(f"`{price}`"), c.numbers(ARM)]))
    follows = (np.diff(ledger.keys >> 32) == 0) & (prices[1:] > 0) & (prices[:-1] > 0)
    planned = np.diff(np.log1p(run.study.price_test.size * arms))[follows]
    moved, size = np.log(prices[1:][follows] / prices[:-1][follows]), planned @ planned + 1e-300
    applied = float(planned @ moved / size)
    return {
        "days": int(days(data.table.rows, test.time).max() - test.start + 1),
        "applied": applied,
        "applied_error": float(np.linalg.norm(planned * (moved - applied * planned)) / size),
    }
