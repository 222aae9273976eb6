"""Everything that Dagster needs for some studies: assets, jobs, resources and automation."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import dagster as dg

from ssldcm_pipeline.assets import automation, launching
from ssldcm_pipeline.assets.graph import study_assets
from ssldcm_pipeline.assets.settings import Settings, resource_key
from ssldcm_pipeline.studies.settings import Study
from ssldcm_pipeline.studies.study import load_study


def study_definitions(
    study: str | Path, out: str | Path = "out", scheduler: str | None = None
) -> dg.Definitions:
    """A study file, "hotel" or "airline", to merge into a deployment's own definitions.

    It sets no executor and no loggers for anything else, and its names begin with the study's.
    """
    # With nobody at hand to read an error, a broken file must not hold up the rest.
    unattended = load_study(study).changed(skip_broken_files=True)
    return _of(unattended, Path(out).resolve(), scheduler)


def definitions(
    studies: Sequence[Study], out: Path, scheduler: str | None = None
) -> dg.Definitions:
    """For our own home, where backfills run in process too."""
    shared = dg.Definitions(executor=dg.in_process_executor)
    return dg.Definitions.merge(shared, *(_of(study, out, scheduler) for study in studies))


def _of(study: Study, out: Path, scheduler: str | None) -> dg.Definitions:
    (files, *rest), settings = study_assets(study), Settings.of(study, out, scheduler)
    ingest, whole = launching.job_names(study)
    # In process: a process per asset would take longer to start than most assets take to run.
    job = partial(dg.define_asset_job, executor_def=dg.in_process_executor)
    jobs = [
        job(ingest, [files], description="Ingests one file, or a range of them."),
        job(whole, rest, description="From the ingested files to the report."),
    ]
    return dg.Definitions(
        assets=[files, *rest],
        jobs=jobs,
        resources={resource_key(study): settings},
        sensors=[automation.sensor(study, settings, jobs)],
        schedules=[automation.schedule(study, settings, jobs[1])],
    )
