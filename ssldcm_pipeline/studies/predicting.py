"""A saved model's predictions for a file, read as the model's study read its own."""

from pathlib import Path
from typing import Any

import pandas as pd

from ssldcm_pipeline.choices.data import whole
from ssldcm_pipeline.choices.labels import Roles
from ssldcm_pipeline.choices.loading import group_converted
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.storage.database import connect, parquet, query, records, write_parquet
from ssldcm_pipeline.storage.memory import Scratch
from ssldcm_pipeline.storage.rows import ParquetRows
from ssldcm_pipeline.studies.ingestion import stage_file
from ssldcm_pipeline.studies.spec import Study, parse_study

_IDS = {"hotel": ("request", "Product_ID"), "airline": ("request_id", "itinerary_id")}


def predict_file(
    model: Estimator, path: Path, reading: dict[str, Any]
) -> tuple[pd.DataFrame, list[str]]:
    """One row per input row, in the input's order, and the reader's notes."""
    study, scratch = _layout(model, reading), Scratch()
    staged, ordered = scratch.path / "staged.parquet", scratch.path / "ordered.parquet"
    converted, remarks = stage_file(study, path, path.name, staged, labeled=False)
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
    rows = ParquetRows(path.name, converted.problems, ordered, converted.rows)
    predicted = model.predict(whole(group_converted(rows, Roles("_request", available="_offered"))))
    named = study.columns.request or "request", study.columns.alternative or "alternative"
    table.columns = [*_IDS.get(study.kind, named), "line"]
    if study.kind == "own" and not (study.columns.alternative or study.wide):
        table = table.drop(columns="alternative")
    return pd.concat([table, predicted], axis=1), converted.notes + remarks


def _layout(model: Estimator, reading: dict[str, Any]) -> Study:
    """Just the columns that a prediction needs."""
    layout = model.input_.get("study") or {"columns": model.input_}
    if layout["columns"].get("request") == "_request":
        raise InputError(
            "This model was fitted in Python on wide data. Predict there, with "
            "model.predict(ChoiceData.from_wide(...)), or fit it from a study file."
        )
    columns = {
        role: layout["columns"].get(role) for role in ("request", "alternative", "available")
    }
    used = (
        [model.members_[name] for name in model.chosen_] if hasattr(model, "chosen_") else [model]
    )
    features = [f for m in used if hasattr(m, "gate_") for f in m.request_features]
    reading = layout.get("reading", {}) | reading
    settings = {"name": "prediction", "formula": model.formula, "request_features": features}
    return parse_study(layout | settings | {"columns": columns, "reading": reading}, "The model")
