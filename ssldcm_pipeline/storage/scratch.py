"""Temporary folders. Each is named for its process, so that a killed one's can be cleared away."""

import atexit
import os
import platform
import shutil
import tempfile
import weakref
import zlib
from functools import cache
from pathlib import Path

import psutil

ROW_GROUP = 32_768
"""The rows in each group of the Parquet files that we write."""


class Scratch:
    """A folder that lasts as long as something refers to this object, or to the end of a `with`."""

    def __init__(self) -> None:
        _clear_once()
        self.path = Path(tempfile.mkdtemp(prefix=f"{_prefix()}{os.getpid()}-"))
        self._finalizer = weakref.finalize(self, _remove, self.path, os.getpid())

    def __enter__(self) -> Path:
        return self.path

    def __exit__(self, *error: object) -> None:
        finalize = self._finalizer
        finalize()


def clear_abandoned() -> None:
    """Remove the folders of processes that ended without doing so."""
    for folder in Path(tempfile.gettempdir()).glob(f"{_prefix()}*-*"):
        owner = folder.name.removeprefix(_prefix()).partition("-")[0]
        if owner.isdigit() and not psutil.pid_exists(int(owner)):
            shutil.rmtree(folder, ignore_errors=True)


@cache
def _clear_once() -> None:
    clear_abandoned()
    atexit.register(clear_abandoned)


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a fork inherits the finalizer, while its parent needs the files
        shutil.rmtree(folder, ignore_errors=True)


@cache
def _prefix() -> str:
    """Machines and containers can share a temporary folder, but cannot see each other's ids."""
    namespace = os.path.realpath("/proc/self/ns/pid").rpartition("/")[2]
    return f"ssldcm-{zlib.crc32(f'{platform.node()} {namespace}'.encode()):08x}-"
