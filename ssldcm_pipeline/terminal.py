"""What the command line shows while a study runs."""

import logging
import os
import re
import sys
import time
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn

Task = tuple[str, ...]
"""A study, a step and any partition."""


def printable(text: str) -> str:
    """Messages quote users' cells, which must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "\ufffd", text)


class Tracker(logging.Handler):
    """One bar on a terminal, and elsewhere a line for each fifth of the work."""

    def __init__(self, bar: Progress, verbose: bool) -> None:
        super().__init__()
        self.bar, self.verbose, self.fifths = bar, verbose, 0
        self.row = bar.add_task("Starting", total=None, left="")
        self.waiting: dict[Task, Collection[str]] = {}
        self.seconds, self.done = Counter[Task](), Counter[Task]()
        self.start = time.monotonic()

    def expect(self, tasks: Mapping[Task, Collection[str]]) -> None:
        """Each with the steps that it cannot run without."""
        self.waiting, self.start = dict(tasks), time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        text, warns = printable(record.getMessage()), record.levelno > logging.INFO
        task: Task = getattr(record, "task", ("",))
        ran = getattr(record, "ran", True) or task[1:] in (
            (),
            ("report",),
        )  # which has no facts to tell
        if warns or (self.verbose and ran):
            self.bar.console.out(text, style="yellow" if warns else None, highlight=False)
        if self.waiting.pop(task, None) is None:
            return
        if not ran:
            self.waiting = {
                other: needs
                for other, needs in self.waiting.items()
                if not (other[0] == task[0] and task[1] in needs)
            }
        else:
            self.seconds[task[:2]] += vars(record)["seconds"]
            self.done[task[:2]] += 1
            self._show(text.rpartition(" (")[0])

    def _show(self, step: str) -> None:
        """A step's partitions take alike, and a step not yet seen takes as the others do."""
        means = {kind: self.seconds[kind] / count for kind, count in self.done.items()}
        usual = max(sum(means.values()) / len(means), 0.5)
        remaining = sum(means.get(task[:2], usual) for task in self.waiting)
        share = (spent := sum(self.seconds.values()) + 1e-9) / (spent + remaining)
        seconds = (time.monotonic() - self.start) * (1 - share) / share
        left = f"{seconds / 60:.0f} min" if seconds > 120 else f"{-(-seconds // 5) * 5:.0f} s"
        left = f"about {left} left" if share > 0.1 and self.waiting else ""
        self.bar.update(self.row, description=step[:60], total=1, completed=share, left=left)
        if self.bar.disable and not self.verbose and left and int(5 * share) > self.fifths:
            self.fifths = int(5 * share)
            self.bar.console.out(f"{share:.0%} done, {left} ({step})", highlight=False)


@contextmanager
def tracking(verbose: bool = False) -> Iterator[Tracker]:
    # During a run Dagster points stderr at its own log, so the bar needs another way to the
    # terminal.
    direct = os.fdopen(os.dup(2), "w", errors="backslashreplace") if sys.stderr.isatty() else None
    console, log = Console(file=direct, stderr=True, soft_wrap=True), logging.getLogger("ssldcm")
    columns = SpinnerColumn(), BarColumn(20), TaskProgressColumn(), "{task.fields[left]}"
    step = TextColumn("{task.description}", markup=False)
    hidden = verbose or not console.is_terminal
    bar = Progress(*columns, step, console=console, transient=True, disable=hidden)
    log.addHandler(tracker := Tracker(bar, verbose))
    log.setLevel(logging.INFO)
    try:
        with nullcontext() if hidden else bar:
            yield tracker
    finally:
        log.removeHandler(tracker)
        if direct:
            direct.close()
