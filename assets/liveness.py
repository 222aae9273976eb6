"""Telling runs that are under way from runs whose process was killed.

Dagster cannot tell for local runs, and a dead one would keep its place in the queue for ever. So
each process holds a lock for as long as it lives, and its runs carry the lock's name as a tag.
"""

import time
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

import dagster as dg
from filelock import FileLock, Timeout

TAG = ".dagster/ssldcm_process"
"""The UI hides tags with this prefix."""
PATIENCE = 600
"""Seconds that a run may take to start and tag itself."""
_UNDER_WAY = [
    dg.DagsterRunStatus[name] for name in ("NOT_STARTED", "STARTING", "STARTED", "CANCELING")
]


def is_ours(instance: dg.DagsterInstance, out: Path) -> bool:
    """A team's own deployment watches its runs by its own means."""
    return Path(instance.root_directory).resolve() == (out / ".dagster").resolve()


def sign_of_life(out: Path) -> dict[str, str]:
    return {TAG: Path(_held(out.resolve()).lock_file).name}


@cache
def _held(out: Path) -> FileLock:
    lock = FileLock(out / ".dagster" / "alive" / uuid.uuid4().hex, thread_local=False)
    lock.acquire()
    return lock


def has_died(run: dg.DagsterRun, out: Path) -> bool:
    return TAG in run.tags and _is_free(out / ".dagster" / "alive" / Path(run.tags[TAG]).name)


def end_dead_runs(instance: dg.DagsterInstance, out: Path) -> None:
    if not is_ours(instance, out):
        return
    for record in instance.get_run_records(dg.RunsFilter(statuses=_UNDER_WAY)):
        run = record.dagster_run
        silent = record.update_timestamp.timestamp() < time.time() - PATIENCE
        dead = has_died(run, out) if TAG in run.tags else silent
        # It may have ended well since it was listed.
        if dead and (now := instance.get_run_by_id(run.run_id)) and not now.is_finished:
            instance.report_run_failed(now, "Its process ended without finishing it.")
    for path in (out / ".dagster" / "alive").glob("*"):
        with suppress(FileNotFoundError):
            if path.stat().st_mtime < time.time() - PATIENCE and _is_free(path):
                path.unlink()


def _is_free(path: Path) -> bool:
    try:
        with FileLock(path, timeout=0):
            return True
    except Timeout:
        return False
