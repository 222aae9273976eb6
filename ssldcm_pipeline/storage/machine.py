"""What this process may use of its machine or container: memory and threads."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import psutil

from ssldcm_pipeline.errors import InputError

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
allowance: ContextVar[tuple[int, int] | None] = ContextVar("allowance", default=None)
"""On a cluster's worker: its own threads and bytes, which stand for the machine's."""


def budget(memory: int | str | None = None) -> int:
    """The bytes past which tables and designs go to disk: `memory`, else $SSLDCM_MEMORY, else half
    of what the machine or container has."""
    total = (allowance.get() or (0, 0))[1] or total_memory()
    memory = memory or os.environ.get("SSLDCM_MEMORY") or total // 2
    size = re.fullmatch(r"(\d+(?:\.\d+)?) *([kmgt]?)i?b?", str(memory).strip().lower())
    if size is None:
        raise InputError(f'The memory budget "{memory}" is not a size. Write it like "4GB".')
    return int(float(size[1]) * _UNITS[size[2]])


@cache
def total_memory(root: Path = Path("/")) -> int:
    return min([psutil.virtual_memory().total, *_container_limits(root)])


def _container_limits(root: Path) -> Iterator[int]:
    """Those of our control group and of each one around it, in either version of cgroups."""
    try:
        listed = (root / "proc/self/cgroup").read_text()
    except OSError:
        listed = "0::/\n1:memory:/"
    for controller, group in re.findall(r"^\d+:(memory|):(/.*)$", listed, re.MULTILINE):
        name = "memory.limit_in_bytes" if controller else "memory.max"
        for level in (Path(group), *Path(group).parents):
            with suppress(OSError, ValueError):  # "max" is no limit
                folder = root / "sys/fs/cgroup" / controller / level.relative_to("/")
                yield int((folder / name).read_text())


def thread_count() -> int:
    """$SSLDCM_THREADS, else $OMP_NUM_THREADS, else the cores that this process may use."""
    if allowed := allowance.get():
        return allowed[0]
    for name in ("SSLDCM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            return max(1, int(os.environ[name]))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
