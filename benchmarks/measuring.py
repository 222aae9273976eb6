"""Running a command in a process of its own, for its time and its peak memory."""

import os
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

SSLDCM = [sys.executable, "-m", "ssldcm_pipeline.cli"]


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    """Of the largest process."""
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


def measure(
    *command: object, environment: Mapping[str, str] | None = None, folder: Path | None = None
) -> Cost:
    start, settings = time.perf_counter(), {**os.environ, **(environment or {})}
    process = subprocess.Popen(
        list(map(str, command)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=settings,
        cwd=folder,
    )
    output = process.stdout.read() if process.stdout else ""
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed:\n{output}")
    return Cost(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, output)
