"""The report: one HTML file with everything in it. The template escapes all that it is given."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.registry import ALGORITHMS, load
from ssldcm_pipeline.models.naming import term_names
from ssldcm_pipeline.report import figures
from ssldcm_pipeline.report.comparison import Scores
from ssldcm_pipeline.report.customers import customers_of_run
from ssldcm_pipeline.report.findings import METHODS, TABLE_6, findings
from ssldcm_pipeline.report.plan import plan_of
from ssldcm_pipeline.report.price_effects import price_effects_of
from ssldcm_pipeline.report.sales import sales_of
from ssldcm_pipeline.report.segments import segments_of
from ssldcm_pipeline.report.traffic import traffic_of
from ssldcm_pipeline.report.trees import cluster_tree
from ssldcm_pipeline.report.verdict import on_methods, on_predictions, verdict
from ssldcm_pipeline.report.wording import MAIN_METRIC, METRICS, number, share
from ssldcm_pipeline.storage.writing import read_table
from ssldcm_pipeline.studies.domains.registry import domain_of
from ssldcm_pipeline.studies.record import warnings_of
from ssldcm_pipeline.studies.results.manifest import read_manifest
from ssldcm_pipeline.studies.results.versions import versions
from ssldcm_pipeline.studies.run import Run
from ssldcm_pipeline.studies.tables import LAYOUTS, fits_of

SHOWN_STUDIES = 5


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ssldcm_pipeline.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "count": "{:,.0f}".format, "share": share}
    environment.filters["each"] = lambda items, pattern: [pattern.format(item) for item in items]
    environment.globals |= {
        "ALGORITHMS": ALGORITHMS,
        "METRICS": METRICS,
        "TABLE_6": TABLE_6,
        "NAN": math.nan,
    }
    for name in environment.list_templates(["html"]):
        environment.get_template(name)
    return environment.get_template("page.html")


def render(run: Run, earlier: Sequence[Path]) -> tuple[str, list[str]]:
    """The page, and its verdict as sentences."""
    gathered, study = run.get("metrics"), run.study
    tables = {name: read_table(gathered.path / f"{name}.parquet") for name in LAYOUTS}
    fits, model = gathered.info["fits"], load(run.get("model").path / "model.json")
    simulated = any(fit.get("bookings") == "simulated" for fit in fits)
    scores = {
        protocol: Scores.of(
            protocol, tables["metrics"], tables["timings"], _units(run, protocol), simulated
        )
        for protocol in tables["metrics"]["protocol"].unique()
        if protocol != "sales"
    }
    values = (
        read_table(run.get("value_of_time").path / "value_of_time.parquet")
        if "value_of_time" in run.steps
        else None
    )
    final = tables["coefficients"].query("protocol == 'final'").set_index("term")
    domain, sales, classes = domain_of(run.study), sales_of(run), model.members_.get("latent_class")
    price = price_effects_of(run, truth := domain.truth(run))
    judged = verdict(model.model_, sales, price, not run.get("model").info["real"])
    compared = on_methods(scores, _info(run, "folds").get("skipped"))
    page = _template().render(
        run=run,
        study=study,
        offers=run.get("offers").info,
        model=model,
        scores=scores,
        verdict=judged,
        predictions=on_predictions(model.model_, sales) if price else None,
        on_methods=compared,
        customers=customers_of_run(run, truth),
        known=run.get("features").info["known"],
        names=term_names(model.encoder_, domain.words),
        shape=pd.concat(
            [model.model_.details["members"][name].shape_table() for name in model.chosen_]
        ),
        segments=classes
        and classes.n_classes_ > 1
        and segments_of(classes.model_, run.value("offers"), domain),
        folds=_info(run, "folds"),
        charts=_charts(scores, tables["calibration"], values),
        trees=_trees(run, fits),
        rule=_info(run, "dominance_labels"),
        values=values,
        sales=sales,
        traffic=traffic_of(run),
        truth=truth,
        price=price,
        plan=(plan := plan_of(run)),
        no_plan=(study.capacity.path or study.capacity.column)
        and _info(run, "price_plan").get("skipped"),
        features=run.value("features"),
        findings=findings(scores, values),
        optimistic=_best_on_test(tables["variants"], tables["metrics"]),
        penalties=tables["penalties"].groupby("protocol")["penalty"].agg(["min", "max"]),
        estimates=final.query("algorithm == 'auto'"),
        plain=final.query("algorithm != 'auto'"),
        classes=classes,
        history=_history(earlier),
        skipped={
            ALGORITHMS[fit["algorithm"]].name: fit["skipped"]
            for fit in fits
            if "skipped" in fit and fit["protocol"] == "choices"
        },
        warnings=warnings_of(run),
        fold_notes=_fold_notes(run, fits),
        versions=versions(),
    )
    planned = [f"The plan: {plan.card.answer} {plan.card.details[0]}"] if plan else []
    return page, [f"The model: {judged.headline}", *judged.details, *planned, *compared]


def _units(run: Run, protocol: str) -> dict[tuple[str, int], pd.DataFrame]:
    paths = {
        (name, percent): e.path / "units.parquet"
        for own, name, percent, e in fits_of(run)
        if own == protocol
    }
    return {key: read_table(path).set_index("unit") for key, path in paths.items() if path.exists()}


def _info(run: Run, step: str) -> dict[str, Any]:
    return run.get(step).info if step in run.steps else {}


def _charts(
    scores: dict[str, Scores], calibration: pd.DataFrame, values: pd.DataFrame | None
) -> dict[str, list[figures.Chart]]:
    charts: dict[str, list[figures.Chart]] = defaultdict(list)
    if choices := scores.get("choices"):
        paper = [name for name in choices.algorithms() if name in METHODS]
        beyond = [name for name in choices.algorithms() if name not in ("baseline", *METHODS)]
        for names, title in (
            (beyond, "Log-likelihood: beyond the paper"),
            (paper, "Log-likelihood: the paper's methods"),
        ):
            charts["choices"] += (
                [figures.against_baseline(choices, "log_likelihood", names, title)] if names else []
            )
        charts["choices_frontier"] = [figures.frontier(choices, choices.percents[0])]
        charts["calibration"] = [figures.calibration(choices, calibration)]
    if ranked := scores.get("ranked"):
        for metric in ("rolik", "rank_difference", "position_difference", "reciprocal_rank"):
            charts["ranked"].append(
                figures.against_baseline(ranked, metric, ranked.algorithms()[1:])
            )
        frontiers = (figures.frontier(ranked, percent) for percent in ranked.percents[:6:2])
        charts["ranked_frontier"] = [figures.times(ranked), *frontiers]
    if values is not None:
        legs = values.query("source == 'rule'")["leg"].unique()
        charts["values"] = [figures.sensitivity(values, leg) for leg in legs]
    return charts


def _trees(run: Run, fits: list[dict[str, Any]]) -> list[tuple[figures.Chart, Any]]:
    grown = [f["algorithm"] for f in fits if f["protocol"] == "dominance" and "skipped" not in f]
    models = {n: load(run.get(f"dominance/{n}").path / "model.json") for n in grown if "xcl" in n}
    return [
        (cluster_tree(model, f"Clusters of {ALGORITHMS[n].name}"), model)
        for n, model in models.items()
    ]


def _best_on_test(variants: pd.DataFrame, metrics: pd.DataFrame) -> list[dict[str, Any]]:
    """The paper reports the K or β that did best on the test folds, which flatters it."""
    keys = ["algorithm", "label_percent"]
    wanted = f"protocol == 'ranked' and metric == '{MAIN_METRIC['ranked']}'"
    chosen = metrics.query(wanted).groupby(keys)["value"].mean()
    means = variants.query(wanted).groupby([*keys, "variant"])["value"].mean().reset_index()
    best = means.sort_values("value", kind="stable").groupby(keys).head(1).sort_values(keys)
    return best.join(chosen.rename("chosen"), on=keys).to_dict("records")


def _history(earlier: Sequence[Path]) -> list[dict[str, Any]]:
    studies = []
    for folder in earlier[-SHOWN_STUDIES:]:
        try:
            coef, manifest = load(folder / "model.json").coef_, read_manifest(folder)
        except InputError:
            continue  # the user may prune the history
        if manifest:
            studies.append(
                {"number": int(folder.name), "coef": coef.to_dict(), "manifest": manifest}
            )
    return studies


def _fold_notes(run: Run, fits: list[dict[str, Any]]) -> dict[str, str]:
    """Each warning once, with the fits that gave it."""
    places: dict[str, dict[str, None]] = defaultdict(dict)
    for note in _info(run, "ranks").get("notes", []):
        places[note]["the batches' MNLs"] = None
    for fit in fits:
        for note in fit.get("notes", []):
            places[note][f"{fit['protocol']} at {fit['label_percent']}%"] = None
    return {note: ", ".join(where) for note, where in places.items()}
