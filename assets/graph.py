"""The one asset factory: a study's steps as its lineage graph."""

from collections.abc import Collection, Sequence
from typing import Any

import dagster as dg

from ssldcm_pipeline.assets import metadata
from ssldcm_pipeline.assets.checks import CHECKS
from ssldcm_pipeline.assets.settings import resource_key, running
from ssldcm_pipeline.report.step import all_steps
from ssldcm_pipeline.studies.run import Step
from ssldcm_pipeline.studies.settings import Study


def file_partitions(study: Study) -> dg.DynamicPartitionsDefinition:
    return dg.DynamicPartitionsDefinition(name=f"{study.name}_files")


def key_for(names: Sequence[str]) -> str:
    """One partition for a run of files."""
    return f"{names[0]} … {names[-1]}"


def files_of(key: str, names: Collection[str]) -> list[str]:
    if key in names:
        return [key]
    first, _, last = key.partition(" … ")
    return [name for name in names if first <= name <= last] if last else []


def study_assets(study: Study) -> list[dg.AssetsDefinition]:
    """The first is the files; all the others can share one run."""
    return [(_partitioned if step.partitions else _whole)(study, step) for step in all_steps(study)]


def _asset(study: Study, step: Step, **more: Any) -> Any:
    return dg.asset(
        key=[study.name, *step.name.split("/")],
        description=step.about,
        group_name=f"{study.name}_{step.group}",
        deps=[dg.AssetKey([study.name, *name.split("/")]) for name in step.needs],
        required_resource_keys={resource_key(study)},
        **more,
    )


def _whole(study: Study, step: Step) -> dg.AssetsDefinition:
    specs, check = CHECKS.get(step.name, (lambda study: [], lambda run: []))

    @_asset(study, step, check_specs=specs(study))
    def whole(context: dg.AssetExecutionContext) -> dg.MaterializeResult:
        with running(context, study) as run:
            if step.deliver:
                return dg.MaterializeResult(
                    metadata={step.name: dg.MetadataValue.path(step.deliver(run))}
                )
            entry, results = run.get(step.name), list(check(run))
            return dg.MaterializeResult(metadata=metadata.of(step, entry), check_results=results)

    return whole


def _partitioned(study: Study, step: Step) -> dg.AssetsDefinition:
    by_file = step.partitions and step.partitions.by == "file"
    percents = dg.StaticPartitionsDefinition([str(percent) for percent in study.label_percents])

    @_asset(study, step, partitions_def=file_partitions(study) if by_file else percents)
    def partitioned(context: dg.AssetExecutionContext) -> None:
        """A run can cover several partitions, and each keeps its own metadata."""
        with running(context, study) as run:
            for key in context.partition_keys:
                parts = files_of(key, run.inputs.by_name) if by_file else [key]
                if entries := {part: run.get(step.name, part) for part in parts}:
                    shown = (
                        metadata.of(step, entries[key]) if key in parts else metadata.files(entries)
                    )
                    context.add_asset_metadata(shown, partition_key=key)

    return partitioned
