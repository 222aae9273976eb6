"""The price effect under each stricter set of controls, and whether the study's own can be used."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.controls.history import History
from ssldcm_pipeline.choices.controls.price_test import ARM
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.grammar import effects_of, joined, parse, sides
from ssldcm_pipeline.choices.levels import Levels
from ssldcm_pipeline.decisions.willingness import marginal
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.bookings.outcomes import Demand
from ssldcm_pipeline.estimators.controls.history import is_per_product
from ssldcm_pipeline.estimators.controls.instruments import WEAK
from ssldcm_pipeline.models import files
from ssldcm_pipeline.models.designs import encoder_for
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.reading.names import find_column
from ssldcm_pipeline.storage.writing import write_csv
from ssldcm_pipeline.studies.controls import allowed
from ssldcm_pipeline.studies.controls.roles import guess_timing
from ssldcm_pipeline.studies.domains.registry import domain_of
from ssldcm_pipeline.studies.price_tests import compliance, price_test, with_arms
from ssldcm_pipeline.studies.protocols.fitting import demand_of, estimator, for_bookings
from ssldcm_pipeline.studies.run import Info, Run, Skipped

NONE, EFFECTS, HISTORY, PRODUCT, INSTRUMENT = RUNGS = (
    "none", "fixed effects", "history", "effects per product", "instrument"
)  # fmt: skip
CLEARLY, MATERIALLY = 2.5, 0.2
"""Two estimates differ if by this many of the stricter one's errors, and by this share of it."""
UNCORRECTED = (
    "Prices follow demand in this data, and the model does not correct for it, so its price effect "
    "is wrong and no gain from new prices can be given."
)


class Rung(NamedTuple):
    formula: str
    history: str | None = None
    instruments: dict[str, list[str]] | None = None


def write(run: Run, folder: Path) -> Info:
    """Also writes `used.json`, the logit with the study's own controls."""
    features, (data, coverage, caveat) = run.value("features"), domain_of(run.study).evidence(run)
    if not encoder_for(data, features.formula).terms_with(features.price):
        raise Skipped(f'"{features.price}" is not in the formula')
    if caveat:
        raise Skipped("the model rests on the dominance rule")
    data = with_arms(data.timed(features.timing), test := price_test(run))
    own = Rung(features.full_formula, features.history, run.study.instruments)
    used, timed = _rung_of(own, data), _with_roles(run, data)
    rungs = dict(_rungs(run, timed, demand_of(run, timed), own, used)) | {used: own}
    if testing := test and ARM in data.table.rows.columns:
        given = own.instruments or {}
        armed = given | {features.price: [*given.get(features.price, []), ARM]}
        rungs[INSTRUMENT] = own._replace(instruments=armed)
    models, missing, past = {}, {}, list[History]()
    for name in RUNGS:
        try:
            if isinstance(rung := rungs[name], str):
                raise InputError(rung)
            shared = past if rung.history and rung.formula == own.formula else []
            models[name] = _fit(run, data if name == used else timed, coverage, rung, shared)
        except InputError as error:
            if name == used:  # the model's step says what is wrong, unless Auto has another way
                raise Skipped(str(error)) from None
            missing[name] = str(error)
        else:
            past = past or (_history(models[name]) if rung.formula == own.formula else [])
    measured = {name: _measured(model, timed, features.price) for name, model in models.items()}
    table = pd.DataFrame.from_dict(measured, "index").rename_axis("controls")
    if testing and INSTRUMENT in models and _is_conclusive(table, used):
        used = INSTRUMENT
    files.save(models[used], folder / "used.json")
    table.insert(0, "used", table.index == used)
    table.reset_index().to_parquet(folder / "price_effects.parquet", index=False)
    write_csv(folder / "price_effects.csv", table.reset_index())
    info = {"used": used, "missing": missing, "timing": vars(timed.table.timing)}
    info |= {"test": compliance(run, data, test)} if testing and test else {}
    return _judged(table, used, bool(timed.table.timing.time)) | info


class Chosen(NamedTuple):
    """What the saved model takes from here."""

    history: list[History]
    """It takes several fits to make."""
    instruments: dict[str, list[str]] | None
    warning: str | None = None
    """Why it must not be used for pricing."""


def chosen(run: Run) -> Chosen:
    if "price_effects" not in run.steps or "skipped" in (entry := run.get("price_effects")).info:
        return Chosen([], run.study.instruments)
    model, warning = files.load(entry.path / "used.json"), UNCORRECTED * entry.info["uncorrected"]
    return Chosen(_history(model), model.settings["instruments"], warning)


def _history(model: Model) -> list[History]:
    return [control for control in model.encoder.controls if isinstance(control, History)]


def _is_conclusive(table: pd.DataFrame, used: str) -> bool:
    """A test that has hardly begun says less than the controls that it would replace."""
    strength, error = table.loc[INSTRUMENT, ["first_stage_f", "elasticity_std_error"]]
    sharp = error < MATERIALLY * abs(table.loc[INSTRUMENT, "elasticity"])
    return bool(strength >= WEAK and (sharp or _differ(table, used, INSTRUMENT)))


def _differ(table: pd.DataFrame, loose: str, strict: str) -> bool:
    value, error = table.loc[strict, ["elasticity", "elasticity_std_error"]]
    gap = abs(table.loc[loose, "elasticity"] - value)
    return bool(gap > max(CLEARLY * error, MATERIALLY * abs(value)))


def _rung_of(own: Rung, data: ChoiceData) -> str:
    if own.instruments or own.history:
        return INSTRUMENT if own.instruments else HISTORY
    factors = [Levels.of(data.table.rows, term)[0] for term in effects_of(own.formula)]
    timing = data.table.timing
    if timing.product and any(is_per_product(data.parts, timing, levels) for levels in factors):
        return PRODUCT
    return EFFECTS if factors else NONE


def _with_roles(run: Run, data: ChoiceData) -> ChoiceData:
    """A study that names none is still checked, if its matching columns show them."""
    if data.outside and not data.table.timing.columns:
        match, price = run.get("bookings").info.get("match") or [], run.value("features").price
        columns = [data.table.rows.find(n, True) for n in match if not find_column(n, [price])]
        with suppress(InputError):
            return data.timed(guess_timing(data, columns))
    return data


def _rungs(
    run: Run, data: ChoiceData, demand: Demand | None, own: Rung, used: str
) -> Iterator[tuple[str, Rung | str]]:
    """Each one, or why the data does not allow it."""
    features, timing = run.value("features"), data.table.timing
    plain, price, formula = features.formula, features.price, own.formula
    enough = allowed.sales_in(data, demand) >= allowed.ENOUGH_SALES
    if timing.product and enough and (used == PRODUCT or not sides(formula)[1]):
        services = domain_of(run.study).services(run, data)
        formula = allowed.with_effects(data, demand, plain, price, *services).formula
    yield NONE, Rung(plain)
    lacking = "the data bears none" if timing.product else "the formula has none"
    yield EFFECTS, Rung(formula) if sides(formula)[1] else lacking
    yield HISTORY, allowed.against_history(data, demand, price) or Rung(formula, price)
    if timing.product and enough:
        yield PRODUCT, Rung(joined(parse(formula), allowed.per_product(data, formula)))
    else:
        yield PRODUCT, "there are too few sales" if timing.product else "the data names no product"
    yield INSTRUMENT, "the test has not begun" if run.study.price_test else "the study names none"


def _fit(run: Run, data: ChoiceData, coverage: str, rung: Rung, past: list[History]) -> Model:
    study, bookings = run.study, run.value("bookings")
    settings: dict[str, Any] = {"history": rung.history, "instruments": rung.instruments}
    if bookings is None:
        settings |= {"covariance": "robust" if study.columns.weight else "auto"}
        settings |= {"cluster": "_customer"} if study.columns.customer else {}
    else:
        settings |= for_bookings(run) | {"coverage": coverage}
    fitting = estimator("bookings" if bookings else "partial", study, rung.formula, [], **settings)
    model = replace(fitting, solver="newton").estimate(data, bookings, controls=past)
    if not model.encoder.terms_with(run.value("features").price):
        raise InputError("no price differs within their levels")
    return model


def _measured(model: Model, data: ChoiceData, price: str) -> dict[str, Any]:
    """The elasticity is that of an offer's odds, which is its bookings' if its share is small."""
    some, row = data.thinned(200_000), dict[str, Any]()
    for name, prefix in (("price_effect", ""), ("elasticity", "elasticity_")):
        weights = marginal(model, price, some, relative=bool(prefix))
        value, error = weights @ model.coef, np.sqrt(weights @ model.covariance @ weights)
        row |= {name: value, f"{prefix}std_error": error}
        row |= {f"{prefix}low": value - 1.96 * error, f"{prefix}high": value + 1.96 * error}
    strength = model.details.get("first_stage_f", pd.Series([np.nan])).min()
    formula = model.settings["formula"].replace("`", "")
    return row | {"first_stage_f": strength, "errors": model.covariance_kind, "formula": formula}


def _judged(table: pd.DataFrame, used: str, perishable: bool) -> Info:
    weak = table.index[table["first_stage_f"] < WEAK]
    stricter = [name for name in table.index if name not in (used, NONE, EFFECTS, *weak)]
    stricter += [EFFECTS] * (used == NONE and EFFECTS in table.index)
    against = [name for name in stricter if _differ(table, used, name)]
    follows = NONE in table.index and any(_differ(table, NONE, name) for name in table.index)
    # Effects alone remove only part of what a seller of seats or rooms reacts to.
    partly = used == EFFECTS and follows and perishable and not stricter
    return {
        "follows": follows,
        "checked": stricter,
        "against": against,
        "weak": used in weak,
        "uncorrected": used not in (HISTORY, INSTRUMENT) and bool(against or partly),
    }
