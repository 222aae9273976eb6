"""The one asset factory: any study's lineage graph, from its files to its report."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dagster as dg

from ssldcm_pipeline.assets import metadata
from ssldcm_pipeline.assets.settings import resource_key, running
from ssldcm_pipeline.report.wording import ALGORITHMS
from ssldcm_pipeline.storage.store import Entry
from ssldcm_pipeline.studies import checks, tables
from ssldcm_pipeline.studies.publishing import publish
from ssldcm_pipeline.studies.run import Run
from ssldcm_pipeline.studies.spec import Study

Asset = dg.AssetsDefinition
Make = Callable[[Run], dict[str, Any]]


def _report(run: Run) -> dict[str, Any]:
    from ssldcm_pipeline.report.page import render  # a backfill's runs need not load matplotlib

    return metadata.report(publish(run, render))


# The assets that have no partitions: each one's group, its work, and its description.
_STEPS: dict[str, tuple[str, Make, str]] = {
    "features": (
        "data",
        lambda run: metadata.plain(run.terms()),
        "The model's terms and the request features, as far as the data has their columns.",
    ),
    "dominance_labels": (
        "data",
        lambda run: metadata.plain(run.rule()),
        "The itineraries with both the lowest fare and the best match to the requested times.",
    ),
    "ranks": (
        "data",
        lambda run: metadata.plain(run.ranks()),
        "Ten batches in ten folds. Six batches are ranked, each by its own MNL.",
    ),
    "folds": (
        "data",
        lambda run: metadata.plain(run.folds()),
        "Folds of real choices, and the order in which their labels are revealed.",
    ),
    "model": (
        "results",
        lambda run: metadata.model(run.model()),
        "Auto, fitted on all the data: model.json.",
    ),
    "value_of_time": (
        "results",
        lambda run: metadata.value_of_time(run.value_of_time()),
        "The value of an hour from the requested departure, and whether it is identified.",
    ),
    "metrics": (
        "results",
        lambda run: metadata.metrics(tables.gather(run)),
        "Every fit that matches the current inputs and settings, in one table.",
    ),
    "report": (
        "results",
        _report,
        "The report. Publishes it with the study's other files, and renews the catalog.",
    ),
}


def file_partitions(study: Study) -> dg.DynamicPartitionsDefinition:
    return dg.DynamicPartitionsDefinition(name=f"{study.name}_files")


def study_assets(study: Study) -> list[Asset]:
    """The first is the files; all the others can share one run."""
    made = [files := _files(study), offers := _offers(study, files)]

    def step(name: str, *deps: Asset) -> Asset:
        made.append(_step(study, name, deps, *_STEPS[name]))
        return made[-1]

    prepared = [step("features", offers)]
    if study.kind == "airline":
        prepared.append(step("dominance_labels", offers))
    model, fits, extras = step("model", *prepared), [], []
    if "dominance" in study.active_protocols:
        fits += [_on_rule(study, name, prepared) for name in study.algorithms_of("dominance")]
        extras.append(step("value_of_time", *fits, model))
    for protocol, source in (("ranked", "ranks"), ("choices", "folds")):
        if protocol in study.active_protocols:
            fits += _by_percent(study, protocol, step(source, *prepared))
    step("report", step("metrics", *fits, model), *extras)
    return made + fits


def _asset(study: Study, name: str, group: str, deps: Sequence[Asset], **more: Any) -> Any:
    return dg.asset(
        key=[study.name, *name.split("/")],
        group_name=f"{study.name}_{group}",
        deps=deps,
        required_resource_keys={resource_key(study)},
        **more,
    )


def _step(
    study: Study, name: str, deps: Sequence[Asset], group: str, make: Make, description: str
) -> Asset:
    @_asset(study, name, group, deps, description=description)
    def step(context: dg.AssetExecutionContext) -> dg.MaterializeResult:
        with running(context, study) as run:
            return dg.MaterializeResult(metadata=make(run))

    return step


def _files(study: Study) -> Asset:
    @_asset(study, "files", "data", [], partitions_def=file_partitions(study), kinds={"duckdb"})
    def files(context: dg.AssetExecutionContext) -> None:
        """One partition per input file, typed and mapped once. A broken one records its error."""
        with running(context, study) as run:
            for source in run.inputs.files:
                if source.name in context.partition_keys:
                    _describe(context, metadata.plain(run.ingested(source)), source.name)

    return files


def _offers(study: Study, files: Asset) -> Asset:
    key = [study.name, "offers"]
    specs = [
        dg.AssetCheckSpec(check.__name__, asset=key, description=check.__doc__, blocking=True)
        for check in checks.BLOCKING
    ]
    specs.append(dg.AssetCheckSpec("files_readable", asset=key, description="No file is broken."))

    @_asset(study, "offers", "data", [files], check_specs=specs, kinds={"duckdb"})
    def offers(context: dg.AssetExecutionContext) -> dg.MaterializeResult:
        """All files as one table, one row per alternative, with each request counted once."""
        with running(context, study) as run:
            entry = run.offers()
            return dg.MaterializeResult(
                metadata=metadata.offers(entry), check_results=[*_checked(entry)]
            )

    return offers


def _checked(offers: Entry) -> Iterator[dg.AssetCheckResult]:
    for check in checks.BLOCKING:
        count = check(offers)
        yield dg.AssetCheckResult(
            check_name=check.__name__, passed=not count, metadata={"violations": count}
        )
    errors = [file["error"] for file in offers.info["files"] if file["error"]]
    yield dg.AssetCheckResult(
        check_name="files_readable",
        passed=not errors,
        severity=dg.AssetCheckSeverity.WARN,
        metadata={"errors": dg.MetadataValue.text("\n".join(errors))},
    )


def _on_rule(study: Study, algorithm: str, deps: Sequence[Asset]) -> Asset:
    def make(run: Run) -> dict[str, Any]:
        return metadata.fit(run.fit("dominance", algorithm, 100))

    return _step(
        study, f"dominance/{algorithm}", deps, "dominance", make, ALGORITHMS[algorithm].about
    )


def _by_percent(study: Study, protocol: str, source: Asset) -> list[Asset]:
    percents = dg.StaticPartitionsDefinition([str(percent) for percent in study.label_percents])

    def asset(algorithm: str) -> Asset:
        more = {"partitions_def": percents, "description": ALGORITHMS[algorithm].about}

        @_asset(study, f"{protocol}/{algorithm}", protocol, [source], **more)
        def fit(context: dg.AssetExecutionContext) -> None:
            with running(context, study) as run:
                for key in context.partition_keys:
                    _describe(context, metadata.fit(run.fit(protocol, algorithm, int(key))), key)

        return fit

    return [asset(algorithm) for algorithm in study.algorithms_of(protocol)]


def _describe(context: dg.AssetExecutionContext, shown: dict[str, Any], partition: str) -> None:
    """A run can cover several partitions, and each keeps its own metadata."""
    context.add_asset_metadata(shown, partition_key=partition)
