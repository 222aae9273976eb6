"""The tables of a study's results, gathered from the fits that match its current inputs."""

from pathlib import Path
from typing import Any

import pandas as pd

from ssldcm_pipeline.estimators.persistence import load
from ssldcm_pipeline.storage.store import Entry, fingerprint
from ssldcm_pipeline.storage.writing import read_table, write_csv
from ssldcm_pipeline.studies.fitting import RECORD
from ssldcm_pipeline.studies.run import Run

FIT = ["protocol", "algorithm", "label_percent"]
LAYOUTS = {
    "metrics": {"name": "metric", "value": "value"},
    "variants": {"variant": "variant", "name": "metric", "value": "value"},
    "timings": {"value": "seconds"},
    "coefficients": {"name": "term", "value": "estimate"},
    "penalties": {"value": "penalty"},
    "calibration": {"variant": "band", "name": "count", "value": "value"},
}
PUBLISHED = ("metrics", "variants", "timings", "coefficients")


def gather(run: Run) -> Entry:
    """Each table as Parquet, and those `PUBLISHED` as CSV too.

    A protocol with no fit at all is run first: "Materialize all" from a study's files does not
    reach the assets that are partitioned by percentage.
    """
    started = {protocol for protocol, *_ in run.fits_present()}
    for protocol in run.study.active_protocols:
        if protocol not in started:
            run.fit_all(protocol)
    model, fits = run.model(), list(run.fits_present())

    def build(folder: Path) -> dict[str, Any]:
        parts = [
            read_table(entry.path / "results.parquet").assign(**dict(zip(FIT, key, strict=True)))
            for *key, entry in fits
            if "skipped" not in entry.info
        ]
        everything = pd.concat(parts) if parts else pd.DataFrame(columns=[*RECORD, *FIT])
        for name, layout in LAYOUTS.items():
            table = everything.loc[everything["table"] == name, [*FIT, "fold", *layout]]
            table = table.rename(columns=layout)
            if name == "coefficients":
                table = pd.concat([final_coefficients(model), table])
            if name == "metrics":  # a fold with no purchase has no position to measure
                table = table.dropna()
            table.to_parquet(folder / f"{name}.parquet", index=False)
            if name in PUBLISHED:
                write_csv(folder / f"{name}.csv", table)
        listed = [dict(zip(FIT, key, strict=True)) | entry.info for *key, entry in fits]
        return {"fits": listed, "metrics": int((everything["table"] == "metrics").sum())}

    names = [(percent, entry.path.name) for *_, percent, entry in fits]
    key = f"tables-{fingerprint(model.path.name, names)}"
    return run.store.get(key, build, "gathered the metrics")


def final_coefficients(entry: Entry) -> pd.DataFrame:
    """Those of `model.json`, and of the plain logit beside it.

    Where Auto chose just that logit, its intervals are the model's, given the choice.
    """
    model, plain = (load(entry.path / f"{name}.json") for name in ("model", "logit"))
    same = list(model.chosen_) == [entry.info["logit"]] and not hasattr(model, "bootstrap_coef_")
    parts = [
        pd.DataFrame({"estimate": fit.coef_, "std_error": fit.std_errors_})
        .join(fit.conf_int())
        .reset_index()
        .assign(protocol="final", algorithm=name, label_percent=100, fold=0)
        for name, fit in (("auto", plain if same else model), (entry.info["logit"], plain))
    ]
    return pd.concat(parts)[[*FIT, "fold", "term", "estimate", "std_error", "low", "high"]]
