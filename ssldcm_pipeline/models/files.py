"""Models as versioned JSON: numbers, names and settings, and nothing that can run.

The keys under "fitted" are a model's fields and details with an underscore added, so renaming one
needs a new version and a migration.
"""

import re
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.errors import InputError, check_format
from ssldcm_pipeline.models.mixture import Component
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.nests import Nests
from ssldcm_pipeline.models.random_coefficients import RandomCoefficients
from ssldcm_pipeline.models.structure import Structure
from ssldcm_pipeline.storage.writing import read_json, write_json

FORMAT_VERSION = 3
STRUCTURES = {kind.key: kind for kind in (Nests, RandomCoefficients)}
FITTED = [f.name for f in fields(Model) if f.name not in ("estimator", "settings", "details")]


def save(model: Model, path: Path) -> None:
    write_json(path, _to_json(model))


def load(path: Path) -> Model:
    return _from_json(read_json(path), str(path))


def damaged(source: object, error: Exception) -> InputError:
    return InputError(
        f"{source} is damaged ({error}). Restore it from a good copy, or fit the model again."
    )


def _to_json(model: Model) -> dict[str, Any]:
    fitted = {name: getattr(model, name) for name in FITTED} | model.details
    fitted.pop("labels", None)  # one per training request: data, not model
    return {
        "format": "ssldcm-model",
        "format_version": FORMAT_VERSION,
        "estimator": model.estimator,
        "settings": {name: _plain(value) for name, value in model.settings.items()},
        "fitted": {f"{name}_": _encode(value) for name, value in fitted.items()},
    }


def _from_json(stored: Any, source: str) -> Model:
    if not isinstance(stored, dict) or stored.get("format") != "ssldcm-model":
        raise InputError(f"{source} is not an ssldcm model. Pass a model.json that it wrote.")
    check_format(stored.get("format_version"), FORMAT_VERSION, source)
    try:
        found = {
            name[:-1]: _decode(value, source)
            for name, value in stored["fitted"].items()
            if re.fullmatch(r"[a-z][a-z_]*_", name)
        }
        if stored["format_version"] == 1:
            found |= _missing_from_version_1(stored["estimator"], found)
        own = {name: found.pop(name) for name in FITTED if name in found}
        model = Model(
            **_given(own), estimator=stored["estimator"], settings=stored["settings"], details=found
        )
        for part in model.components:  # the kernels do not check their bounds
            fits = tuple(model.coef.index) == model.encoder.names and np.isfinite(part.coefs).all()
            size = len(model.coef) + len(part.structure.names)
            if not fits or part.coefs.shape[1:] != (size,):
                raise ValueError("its coefficients do not match its terms")
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise damaged(source, error) from None
    return model


def _given(found: dict[str, Any]) -> dict[str, Any]:
    """A null stands for a field's default."""
    return {name: value for name, value in found.items() if value is not None}


def _missing_from_version_1(estimator: str, found: dict[str, Any]) -> dict[str, Any]:
    """Version 1 left the mixture and the summary to be worked out from the estimator's results."""
    mixture = [
        Component(part.coefs, weight * part.weight, part.gate, part.features)
        for name, weight in found.get("chosen", {}).items()
        for part in found["members"][name].components
    ]
    if "draws" in found:
        mixture = [Component(found["draws"])]
    if "gate" in found:
        coefs = found["segment_coef"].to_numpy()
        mixture = [Component(coefs, 1.0, found.pop("gate"), found.pop("feature_encoder"))]
    remarks = [found["explanation"]] if "explanation" in found else []
    if "informed_terms" in found:
        remarks = [f"Bookings informed: {', '.join(found['informed_terms'])}."]
    is_mle = estimator == "Logit" and found["penalty"] == 0
    plain = found["members"][found["base"]].covariance.to_numpy() if "base" in found else None
    return {"rough_covariance": plain, "mixture": mixture, "remarks": remarks, "is_mle": is_mle}


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity; null stands for them."""
    if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | set):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _encode(value: Any) -> Any:
    match value:
        case Model():
            return {"model": _to_json(value)}
        case Structure():
            return {value.key: vars(value)} if value else None
        case Component():
            return {"component": _encode(vars(value))}
        case Encoder():
            return {"encoder": value.to_json()}
        case pd.Series():
            return {"series": _encode(value.to_frame(value.name or "value"))["table"]}
        case pd.DataFrame():
            columns = {name: _plain(column.tolist()) for name, column in value.items()}
            names = [value.index.name, value.columns.name]
            return {"table": {"index": _plain(value.index), "names": names, "columns": columns}}
        case np.ndarray():
            return {"array": _plain(value)}
        case dict():
            return {"mapping": {key: _encode(item) for key, item in value.items()}}
        case list():
            return [_encode(item) for item in value]
    return _plain(value)


def _decode(value: Any, source: str) -> Any:
    match value:
        case {"model": stored}:
            return _from_json(stored, source)
        case dict() if kinds := value.keys() & STRUCTURES:
            return STRUCTURES[key := kinds.pop()](**value[key])
        case {"component": stored}:
            return Component(**_given(_decode(stored, source)))
        case {"encoder": stored}:
            return Encoder.from_json(stored)
        case {"series": stored}:
            return _decode({"table": stored}, source).iloc[:, 0].astype(float)
        case {"table": {"index": index, "names": [rows, across], "columns": columns}}:
            cells = {n: [np.nan if c is None else c for c in cs] for n, cs in columns.items()}
            return pd.DataFrame(cells, pd.Index(index, name=rows)).rename_axis(columns=across)
        case {"array": stored}:
            return np.array(stored, dtype=float)
        case {"mapping": stored}:
            return {key: _decode(item, source) for key, item in stored.items()}
        case list():
            return [_decode(item, source) for item in value]
    return value
