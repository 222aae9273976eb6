"""Everything that Dagster needs for some studies: assets, jobs, resources and automation."""

from collections.abc import Sequence
from pathlib import Path

import dagster as dg

from ssldcm_pipeline.assets import automation, launching
from ssldcm_pipeline.assets.graph import study_assets
from ssldcm_pipeline.assets.settings import Settings, resource_key
from ssldcm_pipeline.studies.settings import Study


def definitions(
    studies: Sequence[Study], out: Path, scheduler: str | None = None, log_level: str = "WARNING"
) -> dg.Definitions:
    """`log_level` is for the console; the UI keeps every event."""
    # In process: a process per asset would take longer to start than most assets take to run.
    console = dg.colored_console_logger.configured({"log_level": log_level})
    shared = dg.Definitions(executor=dg.in_process_executor, loggers={"console": console})
    return dg.Definitions.merge(shared, *(_of(study, out, scheduler) for study in studies))


def _of(study: Study, out: Path, scheduler: str | None) -> dg.Definitions:
    (files, *rest), settings = study_assets(study), Settings.of(study, out, scheduler)
    ingest, whole = launching.job_names(study)
    jobs = [
        dg.define_asset_job(ingest, [files], description="Ingests one file."),
        dg.define_asset_job(whole, rest, description="From the ingested files to the report."),
    ]
    return dg.Definitions(
        assets=[files, *rest],
        jobs=jobs,
        resources={resource_key(study): settings},
        sensors=[automation.sensor(study, settings, jobs)],
        schedules=[automation.schedule(study, settings, jobs[1])],
    )
