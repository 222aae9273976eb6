"""Where tasks run and the parts of the data live: on this machine, or on the cluster in use.

Work is spread at one level only. A task that spreads work itself runs it in line, so threads never
compete with one another.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, reduce
from itertools import islice
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from ssldcm_pipeline.storage.machine import thread_count

Result = TypeVar("Result")
Value = TypeVar("Value")
Tasks = Sequence[tuple[Any, ...]]

WORTH_SPREADING = 40_000
"""Below this many rows, handing work over costs more than doing it."""


class Workers(Protocol):
    @property
    def is_open(self) -> bool: ...

    def run(self, function: Callable[..., Result], tasks: Tasks) -> list[Result]: ...

    def seeing(self, paths: Sequence[Path]) -> int:
        """How many workers there are, if each has these very files. Otherwise 0."""

    def keep(self, function: Callable[..., Any], tasks: Tasks) -> list[Any]:
        """Stand-ins for the results, which stay on the workers. Tasks can take those."""

    def fetch(self, function: Callable[..., Result], tasks: Tasks) -> list[Result]:
        """The results of tasks that take stand-ins."""


@dataclass(frozen=True, eq=False)
class Parts(Generic[Value]):
    """A value for each part of some data: one for each worker that has read a share of the files,
    or just one for a table that is here. Code that is written over parts serves both.

    A function gets each part's value, and then what is `given`; of other `Parts`, that part's.
    """

    values: Sequence[Any]
    workers: Workers | None = None

    def map(self, function: Callable[..., Result], *given: Any) -> "Parts[Result]":
        """The results stay where the parts are."""
        if self.workers:
            return Parts(self.workers.keep(function, self._tasks(given)), self.workers)
        return Parts(self.each(function, *given))

    def each(self, function: Callable[..., Result], *given: Any) -> list[Result]:
        if self.workers:
            return self.workers.fetch(function, self._tasks(given))
        return [function(*task) for task in self._tasks(given)]

    def sum(self, function: Callable[..., Result], *given: Any) -> Result:
        """Tuples are added item by item."""
        return reduce(_added, self.each(function, *given))

    @property
    def only(self) -> Value:
        """Of data that is here."""
        assert not self.workers
        [value] = self.values
        return value

    def _tasks(self, given: Sequence[Any]) -> Tasks:
        return [
            (value, *(g.values[number] if isinstance(g, Parts) else g for g in given))
            for number, value in enumerate(self.values)
        ]


def _added(one: Any, other: Any) -> Any:
    if isinstance(one, tuple):
        return getattr(type(one), "_make", tuple)(map(_added, one, other))
    return one + other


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
    waiting, at_once = iter(tasks), 512 if remote.get() else 4 * thread_count()
    while some := list(islice(waiting, at_once)):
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
