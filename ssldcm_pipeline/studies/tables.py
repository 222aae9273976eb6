"""The tables of a study's results, gathered from the fits that match its current inputs."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import pandas as pd
import pyarrow as pa

from ssldcm_pipeline.models.files import load
from ssldcm_pipeline.storage.writing import read_arrow, write_csv
from ssldcm_pipeline.studies.protocols.fitting import RECORD
from ssldcm_pipeline.studies.results.store import Entry
from ssldcm_pipeline.studies.run import Info, Run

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


def fits_of(run: Run) -> Iterator[tuple[str, str, int, Entry]]:
    """By protocol, percentage and algorithm. A fit with no percentage counts as 100."""
    names = [name for name in run.steps["metrics"].needs if "/" in name]
    for protocol, own in groupby(names, lambda name: name.partition("/")[0]):
        found = [
            (int(*p or [100]), name, run.get(name, *p)) for name in own for p in run.parts(name)
        ]
        for percent, name, entry in sorted(found, key=lambda fit: fit[0]):
            yield protocol, name.partition("/")[2], percent, entry


def write(run: Run, folder: Path) -> Info:
    """Each table as Parquet, and those `PUBLISHED` as CSV too."""
    model, fits = run.get("model"), list(fits_of(run))
    # Everything is shown against the baseline, so a percentage that lacks one is left out.
    lacking = {
        (p, n) for p, algorithm, n, e in fits if algorithm == "baseline" and "skipped" in e.info
    }
    parts = []
    for *key, entry in fits:
        if "skipped" not in entry.info and (key[0], key[2]) not in lacking:
            part = read_arrow(entry.path / "results.parquet")
            for name, value in zip(FIT, key, strict=True):
                if name not in part.column_names:
                    part = part.append_column(name, pa.repeat(value, len(part)))
            parts.append(part.replace_schema_metadata())
    everything = pd.DataFrame(columns=[*RECORD, *FIT])
    if parts:
        everything = pa.concat_tables(parts, promote_options="permissive").to_pandas()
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


def final_coefficients(entry: Entry) -> pd.DataFrame:
    """Those of `model.json`, and of the plain logit beside it.

    Where Auto chose just that logit, its intervals are the model's, given the choice.
    """
    model, plain = (load(entry.path / f"{name}.json") for name in ("model", "logit"))
    same = list(model.details["chosen"]) == [entry.info["logit"]] and model.bootstrap_coef is None
    parts = [
        pd.DataFrame({"estimate": fit.coef, "std_error": fit.std_errors})
        .join(fit.conf_int())
        .reset_index()
        .assign(protocol="final", algorithm=name, label_percent=100, fold=0)
        for name, fit in (("auto", plain if same else model), (entry.info["logit"], plain))
    ]
    return pd.concat(parts)[[*FIT, "fold", "term", "estimate", "std_error", "low", "high"]]
