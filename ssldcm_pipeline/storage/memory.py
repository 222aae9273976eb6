"""The memory budget, past which tables and design matrices go to disk."""

import os
import re
import shutil
import tempfile
import weakref
from pathlib import Path

import psutil

from ssldcm_pipeline.errors import InputError

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


def budget(memory: int | str | None = None) -> int:
    """Bytes allowed: `memory`, else $SSLDCM_MEMORY, else half of the machine's memory."""
    memory = memory or os.environ.get("SSLDCM_MEMORY") or psutil.virtual_memory().total // 2
    size = re.fullmatch(r"(\d+(?:\.\d+)?) *([kmgt]?)i?b?", str(memory).strip().lower())
    if size is None:
        raise InputError(f'The memory budget "{memory}" is not a size. Write it like "4GB".')
    return int(float(size[1]) * _UNITS[size[2]])


class Scratch:
    """A temporary folder that lasts as long as something refers to this object."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="ssldcm-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
