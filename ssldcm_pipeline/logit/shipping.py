"""A worker's side of the cluster: the tasks that it gets, and the size of what it holds."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ssldcm_pipeline import parallel
from ssldcm_pipeline.storage.machine import allowance


class Slot(NamedTuple):
    """Stands for the value of one of a task's needs."""

    number: int


@dataclass
class Call:
    """Dask would search plain lists and tuples for tasks of its own."""

    function: Callable[..., Any]
    tasks: list[list[Any]]
    keep: bool = False
    """Whether its one result stays on the worker."""
    among_others: bool = False
    """Whether the worker's other threads have tasks too."""


@dataclass
class Held:
    """A value, or the error that came in its place. Dask would take a raised one for its own."""

    value: Any
    error: Exception | None = None
    size: int | None = None

    def __sizeof__(self) -> int:
        return bytes_of(self.value) if self.size is None else self.size


def perform(call: Call, *needs: Held) -> Held:
    from distributed import get_worker

    if failed := next((need for need in needs if need.error), None):
        return failed
    worker, values = get_worker(), [need.value for need in needs]
    threads = 1 if call.among_others else worker.state.nthreads
    token = allowance.set((threads, worker.memory_manager.memory_limit or 0))
    tasks = [tuple(values[a.number] if isinstance(a, Slot) else a for a in t) for t in call.tasks]
    try:
        before = bytes_of(values) if call.keep else 0
        results = parallel.run_here(call.function, tasks)
    except Exception as error:
        return Held(None, error)
    finally:
        allowance.reset(token)
    if not call.keep:
        return Held(results)
    return Held(results[0], size=max(bytes_of([values, results]) - before, 0))


def bytes_of(value: Any) -> int:
    """Of the arrays that it leads to, each once. A table's `_kept` counts for those who use it."""
    total, seen, waiting = 0, set[int](), [value]
    while waiting:
        item = waiting.pop()
        while isinstance(item, np.ndarray) and isinstance(item.base, np.ndarray):
            item = item.base
        if id(item) in seen:
            continue
        seen.add(id(item))
        if type(item).__module__.startswith("ssldcm") and hasattr(item, "__dict__"):
            waiting += [field for name, field in vars(item).copy().items() if name != "_kept"]
        elif isinstance(item, dict):
            waiting += item.copy().values()
        elif isinstance(item, list | tuple):
            waiting += [] if item and isinstance(item[-1], str) else item
        elif hasattr(item, "columns") and hasattr(item, "memory_usage"):
            total += int(item.memory_usage().sum())
        else:
            total += len(item) if isinstance(item, bytes) else getattr(item, "nbytes", 0)
    return total


def stamps(paths: Sequence[Path]) -> list[tuple[int, int] | None]:
    """Alike on two machines that see the same files."""
    found = [os.stat(path) if os.access(path, os.R_OK) else None for path in paths]
    return [status and (status.st_size, int(status.st_mtime)) for status in found]
