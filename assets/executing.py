"""Running a study's jobs here and now, without the UI. The UI shows them like any others."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import dagster as dg
import sqlalchemy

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
        with open_home(out) as instance, _kept_open(instance):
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


@contextmanager
def _kept_open(instance: dg.DagsterInstance) -> Iterator[None]:
    """Dagster's SQLite log connects anew for each event, compiles its statements again and waits
    for the disk. This keeps the connections, and waits only when the log is written back."""
    log: Any = instance.event_log_storage
    if not hasattr(log, "conn_string_for_shard"):
        yield
        return
    first_time, engines = log.run_connection, dict[str, sqlalchemy.Engine]()

    def connection(shard: str = "index") -> AbstractContextManager[sqlalchemy.Connection]:
        if shard not in engines:
            with first_time(shard):  # creates the tables
                url = log.conn_string_for_shard(shard)
            engines[shard] = sqlalchemy.create_engine(url, connect_args={"timeout": 60})
            sqlalchemy.event.listen(
                engines[shard], "connect", lambda db, _: db.execute("PRAGMA synchronous = NORMAL")
            )
        return engines[shard].begin()

    log.run_connection = log.index_connection = connection
    try:
        yield
    finally:
        del log.run_connection, log.index_connection
        for engine in engines.values():
            engine.dispose()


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
