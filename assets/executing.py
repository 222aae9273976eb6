"""Running a study's jobs here and now, without the UI. The UI shows them like any others."""

import dagster as dg

from ssldcm_pipeline.assets import launching
from ssldcm_pipeline.assets.definitions import definitions
from ssldcm_pipeline.assets.home import open_home
from ssldcm_pipeline.assets.liveness import sign_of_life
from ssldcm_pipeline.assets.settings import Settings, under_way
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.studies.run import Run


def materialize(run: Run, scheduler: str | None = None, log_level: str = "CRITICAL") -> None:
    study, out = run.inputs.asked or run.study, run.inputs.out
    defs = definitions([study], out, scheduler)
    config = Settings.of(study, out, scheduler).config_for(run, study.data)
    console = {"loggers": {"console": {"config": {"log_level": log_level}}}}
    token = under_way.set(run)
    try:
        with open_home(out) as instance:
            for request in launching.requests(run, instance, config, few=1):
                defs.resolve_job_def(str(request.job_name)).execute_in_process(
                    {**request.run_config, **console},
                    instance,
                    tags={**request.tags, **sign_of_life(out)},
                )
    except (Exception, dg.DagsterExecutionInterruptedError) as error:
        raise _root_cause(error) from None
    finally:
        under_way.reset(token)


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
