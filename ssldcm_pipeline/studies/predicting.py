"""A saved model's predictions and prices for a file, read as the model's study read its own."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from ssldcm_pipeline.choices.controls.price_test import ARM
from ssldcm_pipeline.choices.data import ChoiceData, loaded
from ssldcm_pipeline.choices.encoder import Residual
from ssldcm_pipeline.choices.grouping import group_files
from ssldcm_pipeline.choices.labels import Roles
from ssldcm_pipeline.choices.timing import DAYS_LEFT
from ssldcm_pipeline.decisions.advice import Advice
from ssldcm_pipeline.decisions.calibration import with_purchase_share
from ssldcm_pipeline.decisions.market import Market
from ssldcm_pipeline.decisions.prices import best_prices
from ssldcm_pipeline.errors import InputError, require
from ssldcm_pipeline.models.facing import facing
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.reading.tables.file_rows import ParquetRows
from ssldcm_pipeline.storage.database import connect, parquet, query, records, write_parquet
from ssldcm_pipeline.storage.scratch import Scratch
from ssldcm_pipeline.studies.domains.registry import domain_of
from ssldcm_pipeline.studies.ingest.staging import stage_file
from ssldcm_pipeline.studies.settings import Study
from ssldcm_pipeline.studies.study import parse_study


def predict_file(
    model: Model, path: Path, reading: dict[str, Any]
) -> tuple[pd.DataFrame, list[str]]:
    """One row per input row, in the input's order, and the reader's notes."""
    data, ids, notes = _read(_layout(model, reading), path)
    model, more = facing(model, data, predicting=True)
    return pd.concat([ids, model.predict(data)], axis=1), notes + more


def price_file(
    model: Model, path: Path, reading: dict[str, Any], asked: dict[str, Any]
) -> tuple[pd.DataFrame, list[str], Advice]:
    """As `predict_file`, with advice. The study's price, cost and own serve unless others are
    asked."""
    columns = model.input.get("study", {}).get("columns", {})
    named = {role: asked.get(role) or columns.get(role) for role in ("price", "cost", "own")}
    with suppress(TypeError, ValueError):  # the command line gives text
        named["cost"] = float(named["cost"])
    study = _layout(model, reading, named, asked.get("by"))
    price = domain_of(study).price(study)
    require(price, "Name the column of prices with --price.")
    data, ids, notes = _read(study, path)
    model, more = facing(model, data)
    if share := asked.get("purchase_share"):
        model = with_purchase_share(model, share, data)
    market = Market(model, data, str(price), named["cost"], named["own"])
    found = best_prices(market, asked.get("by"), asked["max_change"] or None)
    return pd.concat([ids, found.table], axis=1), notes + more, found


def _read(study: Study, path: Path) -> tuple[ChoiceData, pd.DataFrame, list[str]]:
    """The offers, each input row's ids, and the reader's notes."""
    scratch = Scratch()
    staged, ordered = scratch.path / "staged.parquet", scratch.path / "ordered.parquet"
    converted, remarks = stage_file(domain_of(study), study, path, path.name, staged, labeled=False)
    with connect() as db:
        db.execute(f"CREATE VIEW staged AS FROM {parquet(staged)}")
        for bad in records(
            db, f"FROM ({query('requests')}) WHERE reason IS NOT NULL ORDER BY _line"
        ):
            raise InputError(
                f"{path.name}, line {bad['_line']}: request {bad['_request']} cannot be used: "
                f"{bad['reason']}. Correct or remove it."
            )
        write_parquet(
            db,
            """SELECT *, _set_aside IS NULL AS _offered FROM staged
            ORDER BY _line, length(_alternative), _alternative""",
            ordered,
        )
        table = db.sql(f"SELECT _request, _alternative, _line FROM {parquet(ordered)}").df()
    rows = ParquetRows(path.name, converted.problems, ordered, converted.rows, scratch)
    named = "_alternative" if study.names_alternatives else None
    table_of_offers = group_files(rows, Roles("_request", named, available="_offered"))
    data = loaded(table_of_offers, (), study.outside_option, None, study.columns.timing)
    request, alternative = domain_of(study).ids(study)
    table = table.drop(columns=[] if alternative else "_alternative")
    ids = [*filter(None, [request, alternative])]
    table.columns = [*ids, "input_line" if "line" in ids else "line"]
    return data, table, converted.notes + remarks


def _layout(
    model: Model, reading: dict[str, Any], more: Mapping[str, Any] = {}, by: str | None = None
) -> Study:
    """Just the columns that a prediction needs."""
    layout = model.input.get("study") or {
        "columns": model.input,
        "outside_option": model.input.get("outside_option"),
    }
    if layout["columns"].get("request") == "_request":
        raise InputError(
            "This model was fitted in Python on wide data. Predict there, with "
            "model.predict(ChoiceData.from_wide(...)), or fit it from a study file."
        )
    columns = {
        role: layout["columns"].get(role) for role in ("request", "alternative", "available")
    }
    gates = [part.features for part in model.components if part.features]
    features = [f for gate in gates for parts in gate.products for f, _ in parts]
    if DAYS_LEFT in model.encoder.columns:
        columns |= {role: layout["columns"].get(role) for role in ("time", "deadline")}
    for control in model.encoder.controls:
        if isinstance(control, Residual):
            made = ("`history(", f"`{ARM}`")
            features += [f for f in control.first_stage.factors if not f.startswith(made)]
        for timed in control.first_stage.controls if isinstance(control, Residual) else [control]:
            if layout.get("kind", "own") == "own":
                columns |= {"product": timed.columns[:-1], "time": timed.columns[-1]}
    features += [f"`{by}`"] if by else []
    if model.known is not None:
        features.append(f"`{model.known.index.name}`")
    reading = layout.get("reading", {}) | reading
    settings = {
        "name": "prediction",
        "formula": model.settings["formula"],
        "request_features": features,
        "nests": None,
        "random": model.settings.get("random") if model.fixed_names else None,
    }
    for part in model.components:
        settings |= part.structure.study_settings
    return parse_study(
        layout | settings | {"columns": columns | dict(more), "reading": reading}, "The model"
    )
