"""Running a command in a process of its own, for its time and its peak memory."""

import os
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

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
    peak = 0
    while True:
        try:
            output = process.communicate(timeout=0.25)[0]
            break
        except subprocess.TimeoutExpired:
            peak = max(peak, _largest(process.pid))
    if process.returncode:
        sys.exit(f"{command} failed:\n{output}")
    return Cost(time.perf_counter() - start, peak / 1e9, output)


def _largest(pid: int) -> int:
    """The peak so far of this process or a descendant. `wait4` would miss the workers."""
    peaks = [0]
    with suppress(psutil.Error, OSError, IndexError):
        for each in (parent := psutil.Process(pid), *parent.children(recursive=True)):
            status = Path(f"/proc/{each.pid}/status").read_text()
            peaks.append(1024 * int(status.split("VmHWM:")[1].split()[0]))
    return max(peaks)
