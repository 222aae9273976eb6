"""The steps that every study has, and a study's whole list with those of its domain and protocols.

Fingerprints and Dagster's assets both follow from these declarations.
"""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ssldcm_pipeline.errors import require
from ssldcm_pipeline.estimators.bookings.matching import default_columns
from ssldcm_pipeline.estimators.bookings.outcomes import demand_in
from ssldcm_pipeline.estimators.bookings.table import Bookings
from ssldcm_pipeline.models import files
from ssldcm_pipeline.models.designs import encoder_for
from ssldcm_pipeline.reading.rows import FrameRows
from ssldcm_pipeline.reading.sources import partition_of
from ssldcm_pipeline.storage.writing import read_table
from ssldcm_pipeline.studies import decisions, final_model, price_effects, price_plan, tables
from ssldcm_pipeline.studies.domains.registry import domain_of
from ssldcm_pipeline.studies.ingest import bookings, staging, traffic
from ssldcm_pipeline.studies.ingest.inputs import BUNDLE, Inputs, digest_of
from ssldcm_pipeline.studies.ingest.offers import Features, load_offers, usable_features
from ssldcm_pipeline.studies.protocols.choices import testable
from ssldcm_pipeline.studies.protocols.fitting import FITTING
from ssldcm_pipeline.studies.results.store import Entry, fingerprint
from ssldcm_pipeline.studies.results.versions import INGESTION
from ssldcm_pipeline.studies.run import Info, Partitions, Run, Step
from ssldcm_pipeline.studies.settings import Study


def _ingest(run: Run, folder: Path, name: str) -> Info:
    return staging.ingest(domain_of(run.study), run.study, run.inputs.by_name[name], folder)


def _ingested(run: Run) -> tuple[dict[str, Info], list[Path]]:
    """What is known of each file, and the folders with their rows. Many files are kept in bundles
    too, so that a new one does not have all the others opened."""
    known: dict[str, Info] = {}
    folders = []

    def build(names: list[str], folder: Path) -> Info:
        return staging.bundle({name: run.get("files", name) for name in names}, folder)

    if len(run.inputs.files) <= BUNDLE:
        entries = {name: run.get("files", name) for name in run.inputs.by_name}
        return {name: e.info for name, e in entries.items()}, [e.path for e in entries.values()]
    for names in (own for name, own in run.inputs.bundles.items() if name == own[0]):
        key = fingerprint([run.key("files", name) for name in names])
        entry = run.store.get(f"bundle-{key}", partial(build, names), f"bundled {len(names)} files")
        known |= entry.info
        folders.append(entry.path)
    return known, folders


def _skips_a_file(run: Run) -> bool:
    """Whether broken files are skipped matters only if there is one."""
    return run.study.skip_broken_files and any(e["error"] for e in _ingested(run)[0].values())


def _expand(run: Run, folder: Path) -> Info:
    unusable = run.get("offers").info["unusable"]
    features = usable_features(run.study, domain_of(run.study).defaults, unusable)
    features = replace(features, price=domain_of(run.study).price(run.study))
    features, data = domain_of(run.study).controlled(run, features), run.value("offers")
    return vars(features) | {
        "known": int(testable(data).sum()),
        "terms": encoder_for(data, features.full_formula).names,
    }


def _write_bookings(run: Run, folder: Path) -> Info:
    if not run.inputs.bookings:
        return {}
    study, domain = run.study, domain_of(run.study)
    rows, notes = bookings.merge(run.inputs.bookings, partial(domain.read_bookings, study))
    rows.table.to_parquet(folder / "bookings.parquet")
    table = _as_bookings(study, rows)
    info = {
        "file": rows.source,
        "bookings": table.once().counts.sum(),
        "warnings": list(table.notes),
        "notes": notes,
        "problems": rows.problems,
    }
    if (columns := domain.match(study, run.get("offers").info["filled"], rows.columns)) is None:
        return info
    require(
        columns,
        f"{rows.source}: no column ties these bookings to the offers. Give them those that say "
        "what was bought, such as the flight and its day, and name them in match.",
    )
    offers, filled = run.value("offers"), run.get("offers").info["filled"]
    if not (run.inputs.asked or study).bookings.match:
        columns, more = default_columns(offers, table, columns)
        notes += more
    settings = study.bookings.model_dump() | {"formula": study.formula, "match": columns}
    data, demand = demand_in(offers, table, settings)
    seen, odd = traffic.write(data, demand.matches, domain.time(study), filled, folder)
    info |= {"match": columns, "linking": demand.linking, "warnings": demand.notes}
    return info | demand.matches.account | {"notes": notes + odd, "traffic": seen}


def _as_bookings(study: Study, rows: FrameRows) -> Bookings:
    """The domain has given their columns the offers' names."""
    return Bookings.of(
        rows, study.bookings.model_dump(exclude={"match"}) | {"formula": study.formula}
    )


def _read_bookings(run: Run, entry: Entry) -> Bookings | None:
    if not (info := entry.info):
        return None
    rows = FrameRows(info["file"], info["problems"], read_table(entry.path / "bookings.parquet"))
    return _as_bookings(run.study, rows)


def _bookings_given(run: Run) -> Any:
    given = bool((run.inputs.asked or run.study).bookings.match)
    return [digest_of(run.inputs.bookings), run.study.bookings.model_dump(exclude={"path"}), given]


FILES = Step(
    "files",
    "One partition per input file, or per large delivery: typed and mapped once. A broken one "
    "records its error.",
    "ingested {}",
    _ingest,
    outside=lambda run, name: [
        run.inputs.by_name[name].sha256,
        partition_of(run.inputs.by_name[name].path),
        domain_of(run.study).staging(run.study),
    ],
    code=INGESTION,
    portable=True,
    partitions=Partitions("file", lambda run: list(run.inputs.by_name)),
)
OFFERS = Step(
    "offers",
    "All files as one table, one row per alternative, with each request counted once.",
    "built the table of offers",
    lambda run, folder: staging.combine(run.study, *_ingested(run), folder),
    needs=("files",),
    outside=_skips_a_file,
    code=INGESTION,
    portable=True,
    read=lambda run, e: load_offers(run.study, e.path / "offers.parquet", e.info["problems"]),
)
BOOKINGS = Step(
    "bookings",
    "The bookings that have no request id, if there are any, and how many match the offers.",
    "looked for bookings",
    _write_bookings,
    needs=("offers",),
    settings=("formula",),
    outside=_bookings_given,
    read=_read_bookings,
)
FEATURES = Step(
    "features",
    "The model's terms and the request features, as far as the data has their columns.",
    "expanded the formula",
    _expand,
    needs=("offers", "bookings"),
    settings=(
        "formula",
        "history",
        "paper_formula",
        "request_features",
        "nests",
        "random",
        "draws",
        "columns",
        "instruments",
    ),
    read=lambda run, entry: Features(
        **{n: v for n, v in entry.info.items() if n not in ("terms", "known")}
    ),
)
PRICE_EFFECTS = Step(
    "price_effects",
    "The price effect under each stricter set of controls that the data allows.",
    "fitted the price effect under each set of controls",
    price_effects.write,
    needs=("features", "bookings"),
    settings=(*FITTING, "price_test"),
    group="results",
)
MODEL = Step(
    "model",
    "Auto, fitted on all the data: model.json.",
    "fitted the model on all the data",
    final_model.write,
    needs=("features", "bookings"),
    settings=(*FITTING, "bootstrap"),
    group="results",
    read=lambda run, entry: files.load(entry.path / "model.json"),
)
DECISIONS = Step(
    "decisions",
    "What attributes are worth, how bookings respond to price, and the prices that earn most.",
    "worked out the decisions",
    decisions.write,
    needs=("model",),
    outside=lambda run: bool(run.study.capacity.path or run.study.capacity.column),
    group="results",
)
PRICE_PLAN = Step(
    "price_plan",
    "Each product's price for the next day, given the capacity that is left: price_plan.csv.",
    "planned the next day's prices",
    price_plan.write,
    needs=("model",),
    settings=("price_test", "reading"),
    outside=lambda run: [
        digest_of(run.inputs.capacity),
        run.study.capacity.model_dump(exclude={"path", "uses"}),
        bool(run.study.capacity.path),
    ],
    group="results",
)
METRICS = Step(
    "metrics",
    "Every fit that matches the current inputs and settings, in one table.",
    "gathered the metrics",
    tables.write,
    group="results",
)


def steps_of(study: Study) -> list[Step]:
    """Each comes after those that it needs."""
    domain = domain_of(study)
    domain.check(study, f"The {study.name} study")
    tests = [step for protocol in domain.protocols_of(study) for step in protocol.steps(study)]
    fits = [step.name for step in tests if "/" in step.name]
    labels = tuple(step.name for step in domain.steps)
    priced = [replace(PRICE_EFFECTS, needs=(*PRICE_EFFECTS.needs, *labels))] * bool(
        domain.price(study)
    )
    return [
        FILES,
        OFFERS,
        BOOKINGS,
        FEATURES,
        *domain.steps,
        *priced,
        replace(MODEL, needs=(*MODEL.needs, *labels, *(step.name for step in priced))),
        *[DECISIONS, PRICE_PLAN] * len(priced),
        *tests,
        replace(METRICS, needs=(*fits, "model")),
    ]


def gather(study: Study, out: Path, most_bytes: float = math.inf) -> Inputs:
    inputs = Inputs.gather(study, out, domain_of(study).sample, most_bytes)
    if sum(source.path.stat().st_size for source in inputs.files[:3]) > most_bytes:
        return inputs  # settling may open them
    return replace(inputs, study=domain_of(study).settled(inputs), asked=study)
