"""Worker processes that fill a study's store ahead of the run that will ask for it.

Small fits spend most of their time in Python, so threads cannot share them out. The store already
lets several processes work on one study; whatever a worker fails to make, the run makes itself, and
so meets the error in its proper place.
"""

import logging
import multiprocessing
import os
import signal
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from itertools import groupby
from logging.handlers import BufferingHandler

from threadpoolctl import threadpool_limits

from ssldcm_pipeline.storage.machine import budget, thread_count
from ssldcm_pipeline.storage.scratch import clear_abandoned
from ssldcm_pipeline.studies.ingest.inputs import Inputs
from ssldcm_pipeline.studies.run import Run
from ssldcm_pipeline.studies.steps import steps_of
from ssldcm_pipeline.workers import worker_context

WORTH_IT = 30
"""With fewer tasks, starting the workers takes longer than they save."""
SMALL_FILE = 2**20
WORKER_BYTES = 10**9
ROW_BYTES, FILE_ROW_BYTES = 1000, 200
"""What a row takes in a worker with its designs, and at most in a file."""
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
    tasks += [each[0] for each in fits.values()] + [t for each in fits.values() for t in each[1:]]
    index = {task: number for number, task in enumerate(tasks)}
    tasks.sort(key=lambda task: index.get(_batch_of(run, task), index[task]))
    return [*files, *tasks] if files else [task for task in tasks if not run.is_kept(*task)]


@contextmanager
def background_workers(runs: Sequence[Run]) -> Iterator[None]:
    rows = {r: sum(s.path.stat().st_size for s in r.inputs.files) // FILE_ROW_BYTES for r in runs}
    tasks = [
        (run, task)
        for run in runs
        for task in tasks_of(run)
        if task[0] == "files" or rows[run] * ROW_BYTES < budget() // thread_count()
    ]
    workers = min(thread_count(), len(tasks) // 4, budget() // WORKER_BYTES)
    if workers < 2 or len({_batch_of(*pair) for pair in tasks}) < WORTH_IT:
        yield
        return
    pool = ProcessPoolExecutor(
        workers, worker_context(), _begin, ([run.inputs for run in runs], workers)
    )
    others = set(multiprocessing.active_children())
    for run, task in tasks:
        run.pending[task] = Future()
    feeder = threading.Thread(target=_feed, args=(pool, tasks, workers), daemon=True)
    feeder.start()  # the first task waits for the server's imports, and we need not
    try:
        yield
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # waits for a worker that is being started
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
            worker.join()
        clear_abandoned()


def _feed(pool: ProcessPoolExecutor, tasks: list[tuple[Run, Task]], workers: int) -> None:
    """Hand out the first batch whose needs are met, so that no worker waits for another. The last
    can as well begin, and wait in the store."""
    grouped = groupby(tasks, lambda pair: (pair[0], _batch_of(*pair)))
    waiting = [(run, [task for _, task in batch]) for (run, _), batch in grouped]
    left = Counter((run, task[0]) for run, task in tasks)
    before = {(run, name): run.before(name) for run, name in left}
    busy: dict[Future[list[logging.LogRecord]], tuple[Run, list[Task]]] = {}
    try:
        while waiting or busy:
            for run, batch in list(waiting):
                ready = len(waiting) == 1 or not any(left[run, n] for n in before[run, batch[0][0]])
                if ready and len(busy) < workers:
                    waiting.remove((run, batch))
                    threads = 1 if busy or waiting else workers
                    busy[pool.submit(_work, run.study.name, batch, threads)] = run, batch
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                for record in future.result():
                    log.handle(record)
                run, batch = busy.pop(future)
                for task in batch:
                    left[run, task[0]] -= 1
                    run.pending[task].set_result(None)
    except Exception:  # a worker was killed, none can be started, or the run is over
        for run, task in tasks:
            if not run.pending[task].done():
                run.pending[task].set_result(None)


def _batch_of(run: Run, task: Task) -> Task:
    """The small files of a bundle go to one worker at once."""
    if task[0] == "files" and run.inputs.by_name[task[1]].path.stat().st_size < SMALL_FILE:
        return "bundle", run.inputs.bundles[task[1]][0]
    return run.steps[task[0]].follows or task[0], *task[1:]


def _begin(inputs: list[Inputs], workers: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, daemon=True).start()
    os.environ.update(SSLDCM_MEMORY=str(budget() // workers))
    threadpool_limits(1)
    log.addHandler(_records)
    log.setLevel(logging.INFO)
    log.propagate = False
    _runs.update({each.study.name: Run(each, steps_of(each.study)) for each in inputs})


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)


def _work(study: str, tasks: list[Task], threads: int) -> list[logging.LogRecord]:
    """A table too large for each worker to hold is left to the run, which uses threads."""
    _records.buffer.clear()
    os.environ["SSLDCM_THREADS"] = str(threads)
    if run := _runs.get(study):
        try:
            for task in tasks:
                if task[0] == "files" or run.get("offers").info["rows"] * ROW_BYTES < budget():
                    run.get(*task)
        except Exception:
            del _runs[study]
    return list(_records.buffer)
