"""What each asset shows in the UI. Users' text goes in as text or table cells, never Markdown."""

from typing import Any

import dagster as dg
import pandas as pd

from ssldcm_pipeline.storage.writing import read_table
from ssldcm_pipeline.studies.results.store import Entry
from ssldcm_pipeline.studies.run import Step
from ssldcm_pipeline.studies.tables import final_coefficients

SHOWN = 200


def plain(entry: Entry) -> dict[str, Any]:
    """Where a step's result is, and the numbers and sentences that it recorded."""
    shown: dict[str, Any] = {"path": dg.MetadataValue.path(entry.path), "reused": entry.reused}
    for name, value in entry.info.items():
        if isinstance(value, list) and value and isinstance(value[0], str):
            shown[name] = dg.MetadataValue.text("\n".join(value))
        elif isinstance(value, str | int | float):
            shown["dagster/row_count" if name == "rows" else name] = value
    return shown


def table(frame: pd.DataFrame) -> dg.TableMetadataValue:
    cells = frame.head(SHOWN).astype(object).where(frame.notna(), None)
    return _records(cells.to_dict("records"), list(frame))


def _records(rows: list[dict[str, Any]], names: list[str]) -> dg.TableMetadataValue:
    schema = dg.TableSchema([dg.TableColumn(name) for name in names])
    return dg.MetadataValue.table([dg.TableRecord(row) for row in rows[:SHOWN]], schema)


def files(entries: dict[str, Entry]) -> dict[str, Any]:
    """Of a partition that holds several, with the broken ones first."""
    listed = pd.DataFrame(
        {"file": name, "rows": entry.info["rows"], "error": entry.info["error"]}
        for name, entry in entries.items()
    ).sort_values("error", kind="stable")
    return {"dagster/row_count": int(listed["rows"].sum()), "files": table(listed)}


def offers(entry: Entry) -> dict[str, Any]:
    return plain(entry) | {
        "dagster/column_schema": dg.TableSchema.from_name_type_dict(entry.info["schema"]),
        "files": table(pd.DataFrame(entry.info["files"])),
        "set_aside": table(pd.DataFrame(entry.info["set_aside"])),
    }


def fit(entry: Entry) -> dict[str, Any]:
    """Means over the folds."""
    if "skipped" in entry.info:
        return plain(entry)
    results = read_table(entry.path / "results.parquet")
    if "algorithm" in results:
        by_algorithm = results.groupby(["algorithm", "name"])["value"].mean().reset_index()
        return plain(entry) | {"means": table(by_algorithm)}
    means = results.groupby(["table", "name"], sort=False)["value"].mean().dropna()
    rows = [{"term": n, "estimate": v} for (kind, n), v in means.items() if kind == "coefficients"]
    numbers = {name: v for (kind, name), v in means.items() if kind in ("metrics", "timings")}
    return plain(entry) | numbers | {"coefficients": _records(rows, ["term", "estimate"])}


def model(entry: Entry) -> dict[str, Any]:
    coefficients = final_coefficients(entry).query("algorithm == 'auto'")
    return plain(entry) | {"coefficients": table(coefficients.loc[:, "term":])}


def value_of_time(entry: Entry) -> dict[str, Any]:
    values = read_table(entry.path / "value_of_time.parquet")
    return plain(entry) | {"values": table(values.drop(columns=["low", "high"]))}


def price_effects(entry: Entry) -> dict[str, Any]:
    return _with_table(entry, "price_effects")


def price_plan(entry: Entry) -> dict[str, Any]:
    return _with_table(entry, "price_plan")


def _with_table(entry: Entry, name: str) -> dict[str, Any]:
    if "skipped" in entry.info:
        return plain(entry)
    rows = read_table(entry.path / f"{name}.parquet").head(SHOWN)
    plain_types = rows.select_dtypes(["number", "bool"])
    return plain(entry) | {name: table(rows.astype(str).assign(**plain_types))}


def metrics(entry: Entry) -> dict[str, Any]:
    values = read_table(entry.path / "metrics.parquet")
    first = values[values["metric"].isin(["log_likelihood", "rank_difference", "mf_10"])]
    keys = ["protocol", "metric", "label_percent", "algorithm"]
    return plain(entry) | {"means": table(first.groupby(keys)["value"].mean().reset_index())}


def of(step: Step, entry: Entry) -> dict[str, Any]:
    own = offers, model, value_of_time, price_effects, price_plan, metrics
    shown = {each.__name__: each for each in own}
    return shown.get(step.name, fit if "/" in step.name else plain)(entry)
