"""A saved model's predictions for a file, read as the model's study read its own."""

from pathlib import Path
from typing import Any

import pandas as pd

from ssldcm_pipeline.choices.data import whole
from ssldcm_pipeline.choices.labels import Roles
from ssldcm_pipeline.choices.loading import group_converted
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.nests import Nests
from ssldcm_pipeline.reading.rows import ParquetRows
from ssldcm_pipeline.storage.database import connect, parquet, query, records, write_parquet
from ssldcm_pipeline.storage.memory import Scratch
from ssldcm_pipeline.studies.domains.registry import domain_of
from ssldcm_pipeline.studies.ingest.staging import stage_file
from ssldcm_pipeline.studies.settings import Study
from ssldcm_pipeline.studies.study import parse_study


def predict_file(
    model: Model, path: Path, reading: dict[str, Any]
) -> tuple[pd.DataFrame, list[str]]:
    """One row per input row, in the input's order, and the reader's notes."""
    study, scratch = _layout(model, reading), Scratch()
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
    rows = ParquetRows(path.name, converted.problems, ordered, converted.rows)
    named = "_alternative" if study.names_alternatives else None
    table_of_offers = group_converted(rows, Roles("_request", named, available="_offered"))
    predicted = model.predict(whole(table_of_offers, (), study.outside_option))
    request, alternative = domain_of(study).ids(study)
    table = table.drop(columns=[] if alternative else "_alternative")
    table.columns = [*filter(None, [request, alternative]), "line"]
    return pd.concat([table, predicted], axis=1), converted.notes + remarks


def _layout(model: Model, reading: dict[str, Any]) -> Study:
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
    nests = next(
        (part.structure for part in model.components if isinstance(part.structure, Nests)), Nests()
    )
    reading = layout.get("reading", {}) | reading
    settings = {
        "name": "prediction",
        "formula": model.settings["formula"],
        "request_features": features,
        "nests": nests.text or {name: list(own) for name, own in nests.members} or None,
    }
    return parse_study(layout | settings | {"columns": columns, "reading": reading}, "The model")
