"""Dagster's lasting home inside an output folder, and running a study in it without the UI."""

from importlib.resources import files
from pathlib import Path

import dagster as dg
from filelock import FileLock

from ssldcm_pipeline.assets import launching
from ssldcm_pipeline.assets.definitions import definitions
from ssldcm_pipeline.assets.settings import Settings
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.report.step import start
from ssldcm_pipeline.storage.writing import replacing
from ssldcm_pipeline.studies.settings import Study


def open_home(out: Path) -> dg.DagsterInstance:
    home = out / ".dagster"
    home.mkdir(parents=True, exist_ok=True)
    with FileLock(home / ".lock"):  # two first runs would both create Dagster's tables
        if not (home / "dagster.yaml").exists():
            with replacing(home / "dagster.yaml") as draft:
                draft.write_bytes(
                    files("ssldcm_pipeline.assets").joinpath("dagster.yaml").read_bytes()
                )
        return dg.DagsterInstance.from_config(str(home))


def materialize(study: Study, out: Path, scheduler: str | None = None) -> None:
    """Run the study's jobs here and now. The UI shows them like any others."""
    run, defs = start(study, out), definitions([study], out, scheduler, "CRITICAL")
    config = Settings.of(study, out, scheduler).model_dump(exclude_none=True)
    with open_home(out) as instance:
        for request in launching.requests(run, instance, config):
            job = defs.resolve_job_def(str(request.job_name))
            try:
                job.execute_in_process(request.run_config, instance, tags=request.tags)
            except (Exception, dg.DagsterExecutionInterruptedError) as error:
                raise _root_cause(error) from None


def _root_cause(error: BaseException) -> BaseException:
    """What the user can act on, from under Dagster's wrapping."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, dg.DagsterExecutionInterruptedError):
            return KeyboardInterrupt()
        if isinstance(cause, InputError | OSError | MemoryError):
            return cause
        cause = cause.__cause__
    return error
