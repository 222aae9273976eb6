"""Models as versioned JSON: settings and fitted attributes, and nothing that can run.

The keys under "fitted" are attribute names, so renaming one needs a new version and a migration.
"""

import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.errors import InputError, check_format
from ssldcm_pipeline.estimators.auto import Auto
from ssldcm_pipeline.estimators.averaged import Averaged
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.bookings import BookingsLogit
from ssldcm_pipeline.estimators.cluster_label import ClusterLabel
from ssldcm_pipeline.estimators.em import EM
from ssldcm_pipeline.estimators.latent_class import LatentClass
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.estimators.xcl import XCL1, XCL2
from ssldcm_pipeline.storage.writing import read_json, write_json

FORMAT_VERSION = 1
_ESTIMATORS = {
    kind.__name__: kind
    for kind in (Logit, EM, ClusterLabel, XCL1, XCL2, LatentClass, BookingsLogit, Averaged, Auto)
}


def save(model: Estimator, path: str | PathLike[str]) -> None:
    write_json(Path(path), to_json(model))


def load(path: str | PathLike[str]) -> Estimator:
    """Read a model that `save` or a study wrote."""
    return from_json(read_json(Path(path)), str(path))


def to_json(model: Estimator) -> dict[str, Any]:
    fitted = {"coef_": model.coef_} | {n: v for n, v in vars(model).items() if n.endswith("_")}
    fitted.pop("labels_", None)  # one per training request: data, not model
    return {
        "format": "ssldcm-model",
        "format_version": FORMAT_VERSION,
        "estimator": type(model).__name__,
        "settings": {name: _plain(value) for name, value in model.get_params().items()},
        "fitted": {name: _encode(value) for name, value in fitted.items()},
    }


def from_json(stored: Any, source: str) -> Estimator:
    if not isinstance(stored, dict) or stored.get("format") != "ssldcm-model":
        raise InputError(f"{source} is not an ssldcm model. Pass a model.json that it wrote.")
    check_format(stored.get("format_version"), FORMAT_VERSION, source)
    try:
        model = _ESTIMATORS[stored["estimator"]](**stored["settings"])
        for name, value in stored["fitted"].items():
            if re.fullmatch(r"[a-z][a-z_]*_", name):
                vars(model)[name] = _decode(value, source)
        coefs = getattr(model, "segment_coef_", model.coef_.to_frame().T)
        for table in (coefs, model.coef_.to_frame().T):  # the kernels do not check their bounds
            if tuple(table.columns) != model.encoder_.names or table.isna().any(axis=None):
                raise ValueError("its coefficients do not match its terms")
        if np.shape(getattr(model, "draws_", coefs))[1:] != model.coef_.shape:
            raise ValueError("its draws do not match its terms")
        if any(m.encoder_ != model.encoder_ for m in getattr(model, "members_", {}).values()):
            raise ValueError("its members have other terms")
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{source} is damaged ({error}). Restore it from a good copy, or fit the model again."
        ) from None
    return model


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity; null stands for them."""
    if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _encode(value: Any) -> Any:
    match value:
        case Estimator():
            return {"model": to_json(value)}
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
            return from_json(stored, source)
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
