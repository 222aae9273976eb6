"""The sensor that follows a study's files, and the daily schedule that catches what it missed."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import dagster as dg

from ssldcm_pipeline.assets import launching
from ssldcm_pipeline.assets.graph import file_partitions
from ssldcm_pipeline.assets.liveness import end_dead_runs
from ssldcm_pipeline.assets.settings import Settings
from ssldcm_pipeline.report.step import start
from ssldcm_pipeline.studies.ingest.inputs import inbox, sample_name
from ssldcm_pipeline.studies.settings import Study
from ssldcm_pipeline.studies.watching import TICK_BYTES, Watch, at_rest, is_arriving, is_published


def sensor(study: Study, settings: Settings, jobs: Sequence[Any]) -> dg.SensorDefinition:
    # No run keys: a failed run would use its key up, and a restored file would repeat one.
    @dg.sensor(
        name=f"{study.name}_files_changed",
        jobs=jobs,
        minimum_interval_seconds=5,
        default_status=dg.DefaultSensorStatus.RUNNING,
        description="Runs the study once new, changed or removed files have settled.",
    )
    def files_changed(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        out = Path(settings.out)
        end_dead_runs(context.instance, out)
        watch = Watch.at(context.cursor, memory := out / study.name / ".watch")
        first, files = not watch.handled, watch.look(study, out)
        cursor = watch.cursor(context.cursor, memory)
        if not (watch.seen or study.data):  # "Materialize all" needs a partition to start from
            partitions = str(file_partitions(study).name)
            context.instance.add_dynamic_partitions(partitions, [sample_name(study)])
        # After the first look, even published files count: a run on others may be under way.
        if not files or (first and is_published(study, out, files)):
            reason = f"Nothing new has settled in {', '.join(study.data) or inbox(study, out)}."
            return dg.SensorResult(skip_reason=reason, cursor=cursor)
        wanted = _requests(study, settings, files, context.instance)
        return dg.SensorResult(wanted, cursor=cursor)

    return files_changed


def schedule(study: Study, settings: Settings, job: Any) -> dg.ScheduleDefinition:
    @dg.schedule(
        "0 3 * * *",
        name=f"{study.name}_daily",
        job=job,
        default_status=dg.DefaultScheduleStatus.RUNNING,
        description="Runs the study if its files differ from those of the last successful one.",
    )
    def daily(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        out = Path(settings.out)
        files = at_rest(study, out)
        if is_arriving(study, out):
            return dg.SkipReason("A file is still being written; the sensor will pick it up.")
        if not files or is_published(study, out, files):
            return dg.SkipReason("There are no files that the last successful study did not have.")
        return _requests(study, settings, files, context.instance)[-1]

    return daily


def _requests(
    study: Study, settings: Settings, files: Mapping[str, Path], instance: dg.DagsterInstance
) -> list[dg.RunRequest]:
    """On exactly these files, whatever arrives before the runs start."""
    data = [str(path) for path in files.values()]
    run = start(study.changed(data=data), Path(settings.out), TICK_BYTES)
    return launching.requests(run, instance, settings.config_for(run, data))
