"""Worker processes that fill a study's store ahead of the run that will ask for it.

Small fits spend most of their time in Python, so threads cannot share them out. The store already
lets several processes work on one study; whatever a worker fails to make, the run makes itself, and
so meets the error in its proper place.
"""

import gc
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from logging.handlers import BufferingHandler

from threadpoolctl import threadpool_limits

from ssldcm_pipeline.logit.parallel import thread_count
from ssldcm_pipeline.storage.memory import budget
from ssldcm_pipeline.studies.ingest.batching import is_small
from ssldcm_pipeline.studies.ingest.inputs import Inputs
from ssldcm_pipeline.studies.protocols.fitting import LARGE
from ssldcm_pipeline.studies.run import Run
from ssldcm_pipeline.studies.steps import steps_of

WORTH_IT = 30
"""With fewer tasks, starting the workers takes longer than they save."""
WORKER_BYTES = 10**9
LARGE_BYTES = 200 * LARGE
"""Files of this size surely make a table that is left to the run."""
Task = tuple[str, ...]
"""A step's name, and any partition."""

log = logging.getLogger("ssldcm")
_runs: dict[str, Run] = {}
_records = BufferingHandler(10**6)


def tasks_of(run: Run) -> list[Task]:
    """What is not stored yet. One fit of each kind comes early, to tell the time left by, and
    the others in Dagster's order, so that it can record them as they come."""
    files = [("files", name) for name in run.inputs.by_name if not run.is_kept("files", name)]
    percents = [str(percent) for percent in run.study.label_percents]
    fits = {
        name: [(name, percent) for percent in ([parts.shared] if parts.shared else percents)]
        for name, step in sorted(run.steps.items())
        if (parts := step.partitions) and parts.by == "percent"
    }
    tasks: list[Task] = [
        (name,)
        for name, step in run.steps.items()
        if not (step.partitions or run.before(name) & set(fits))
    ]
    later = [task for task in tasks if "model" in run.before(task[0])]  # they would only wait
    tasks = [task for task in tasks if task not in later] + [own[0] for own in fits.values()]
    tasks += later + [task for own in fits.values() for task in own[1:]]
    return [*files, *tasks] if files else [task for task in tasks if not run.is_kept(*task)]


@contextmanager
def working_ahead(runs: Sequence[Run], with_fits: bool = True) -> Iterator[None]:
    tasks = [
        (run, task)
        for run in runs
        for fits in [
            with_fits and sum(s.path.stat().st_size for s in run.inputs.files) < LARGE_BYTES
        ]
        for task in tasks_of(run)
        if fits or task[0] == "files"
    ]
    workers = min(thread_count(), len(tasks) // 4, budget() // WORKER_BYTES)
    if workers < 2 or len({_batch_of(*pair) for pair in tasks}) < WORTH_IT:
        yield
        return
    # A plain fork would copy our threads' locks. A server imports the libraries once for all.
    method = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    context = multiprocessing.get_context(method)
    context.set_forkserver_preload([__name__, "sklearn.cluster"])
    pool = ProcessPoolExecutor(workers, context, _begin, ([run.inputs for run in runs], workers))
    others = set(multiprocessing.active_children())
    for run, task in tasks:
        run.ahead[task] = Future()
    feeder = threading.Thread(target=_feed, args=(pool, tasks), daemon=True)
    feeder.start()  # the first task waits for the server's imports, and we need not
    try:
        yield
    finally:
        feeder.join()
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()


def _feed(pool: ProcessPoolExecutor, tasks: list[tuple[Run, Task]]) -> None:
    def finished(awaited: list[Future[None]], future: Future[list[logging.LogRecord]]) -> None:
        if not (future.cancelled() or future.exception()):
            for record in future.result():
                log.handle(record)
        for each in awaited:
            each.set_result(None)

    for (run, _), together in groupby(tasks, lambda pair: (pair[0], _batch_of(*pair))):
        batch = [task for _, task in together]
        try:
            future = pool.submit(_work, run.study.name, batch)
        except Exception:  # a worker was killed, or none can be started
            (future := Future()).cancel()
        future.add_done_callback(partial(finished, [run.ahead[task] for task in batch]))


def _batch_of(run: Run, task: Task) -> Task:
    """The small files of a bundle go to one worker, which stages them together."""
    if task[0] == "files" and is_small(run.inputs.by_name[task[1]]):
        return "bundle", run.inputs.bundles[task[1]][0]
    return task


def _begin(inputs: list[Inputs], workers: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, daemon=True).start()
    os.environ.update(SSLDCM_THREADS="1", SSLDCM_MEMORY=str(budget() // workers))
    threadpool_limits(1)
    gc.freeze()
    log.addHandler(_records)
    log.setLevel(logging.INFO)
    log.propagate = False
    _runs.update({each.study.name: Run(each, steps_of(each.study)) for each in inputs})


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _work(study: str, tasks: list[Task]) -> list[logging.LogRecord]:
    """Large tables are left to the run, which spreads each fit over threads and holds one copy."""
    _records.buffer.clear()
    if run := _runs.get(study):
        try:
            for task in tasks:
                if task[0] == "files" or run.get("offers").info["rows"] <= LARGE:
                    run.get(*task)
        except Exception:
            del _runs[study]
    return list(_records.buffer)
