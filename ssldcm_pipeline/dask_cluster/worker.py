"""A worker's side of the cluster: the tasks that it gets, and the size of what it holds."""

import ctypes
import os
import platform
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ssldcm_pipeline import parallel
from ssldcm_pipeline.storage.machine import allowance

_PLAIN = (str, int, float, type(None))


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
    _reuse_memory()
    worker, values = get_worker(), [need.value for need in needs]
    threads = 1 if call.among_others else worker.state.nthreads
    token = allowance.set((threads, worker.memory_manager.memory_limit or 0))
    tasks = [tuple(values[a.number] if isinstance(a, Slot) else a for a in t) for t in call.tasks]
    try:
        results = parallel.run_here(call.function, tasks)
    except Exception as error:
        return Held(None, error)
    finally:
        allowance.reset(token)
    if not call.keep:
        return Held(results)
    counted = sum(need.size or 0 for need in needs)
    return Held(results[0], size=max(bytes_of([values, results]) - counted, 0))


@cache
def _reuse_memory() -> None:
    """Under Dask's default MALLOC_TRIM_THRESHOLD_, glibc asks the system anew for each array over
    128 kB, and a pass takes twice as long. These are the limits that it would otherwise reach by
    itself. A value that the user chose stays."""
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536" and platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)
        ctypes.CDLL(None).mallopt(trim_threshold, 2**26)


def bytes_of(value: Any) -> int:
    """Of the arrays that it leads to, each once. A table's `_kept` counts for those who use it."""
    total, seen, waiting = 0, set[int](), [value]
    while waiting:
        item = waiting.pop()
        while isinstance(item, np.ndarray) and isinstance(item.base, np.ndarray):
            item = item.base
        if isinstance(item, _PLAIN) or id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray | pd.Series | pd.Index):
            total += item.nbytes
        elif isinstance(item, dict):
            waiting += item.copy().values()
        elif isinstance(item, list | tuple):
            waiting += [] if item and isinstance(item[-1], str) else item
        elif isinstance(item, pa.Array):
            total += item.get_total_buffer_size()
        elif isinstance(item, pd.DataFrame | bytes):
            total += sys.getsizeof(item)
        elif type(item).__module__.startswith("ssldcm") and hasattr(item, "__dict__"):
            waiting += [field for name, field in vars(item).copy().items() if name != "_kept"]
    return total


def stamps(paths: Sequence[Path]) -> list[tuple[int, int] | None]:
    """Alike on two machines that see the same files."""
    found = [os.stat(path) if os.access(path, os.R_OK) else None for path in paths]
    return [status and (status.st_size, int(status.st_mtime)) for status in found]
