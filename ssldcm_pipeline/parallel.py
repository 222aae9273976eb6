"""Where independent tasks run: on this machine's threads, or on the cluster in use.

Work is spread at one level only. A task that spreads work itself runs it in line, so threads never
compete with one another.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache
from itertools import islice
from typing import Any, Protocol, TypeVar

from ssldcm_pipeline.storage.machine import thread_count

Result = TypeVar("Result")
Tasks = Sequence[tuple[Any, ...]]

WORTH_SPREADING = 40_000
"""Below this many rows, handing work over costs more than doing it."""


class Workers(Protocol):
    def run(self, function: Callable[..., Result], tasks: Tasks) -> list[Result]: ...


remote: ContextVar[Workers | None] = ContextVar("remote", default=None)
_in_task: ContextVar[bool] = ContextVar("in_task", default=False)


def run(function: Callable[..., Result], tasks: Tasks, rows: int = WORTH_SPREADING) -> list[Result]:
    """`function(*task)` for each task, in order. A task's first item is its large, lasting data."""
    workers = remote.get()
    if len(tasks) < 2 or rows < WORTH_SPREADING:
        return [function(*task) for task in tasks]
    return workers.run(function, tasks) if workers else run_here(function, tasks)


def streamed(
    function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]], rows: int
) -> Iterator[tuple[Any, Result]]:
    """As `run`, with each task's data, and a few at a time: for results as large as that."""
    waiting = iter(tasks)
    while some := list(islice(waiting, 4 * thread_count())):
        yield from zip((task[0] for task in some), run(function, some, rows), strict=True)


def run_here(
    function: Callable[..., Result], tasks: Tasks, rows: int = WORTH_SPREADING
) -> list[Result]:
    """As `run`, for tasks that cannot leave this machine."""
    if len(tasks) < 2 or rows < WORTH_SPREADING or _in_task.get() or thread_count() == 1:
        return [function(*task) for task in tasks]
    pool = _pool(os.getpid(), thread_count())
    return list(pool.map(lambda task: in_line(function, *task), tasks))


def in_line(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function` as one task among others."""
    token = _in_task.set(True)
    try:
        return function(*arguments)
    finally:
        _in_task.reset(token)


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="ssldcm")
