"""Steps, and one run of them. Each result is stored under a fingerprint of its declaration.

A step takes what it needs from earlier ones and makes whatever is missing, so steps can be asked
for in any order, and by several processes at once.
"""

import os
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any, Literal, NamedTuple

from ssldcm_pipeline import parallel
from ssldcm_pipeline.storage.writing import UNFINISHED
from ssldcm_pipeline.studies.ingest.inputs import Inputs
from ssldcm_pipeline.studies.results.store import Entry, Store, fingerprint
from ssldcm_pipeline.studies.results.versions import ESTIMATION, code_hash, versions

Info = dict[str, Any]


class Skipped(Exception):
    """The data does not allow a step. The message says why."""


class Partitions(NamedTuple):
    by: Literal["file", "percent"]
    present: Callable[["Run"], Sequence[str]]
    """Those that a later step reads."""
    shared: str | None = None
    """The one partition that serves for all, if they do not differ."""


@dataclass(frozen=True)
class Step:
    name: str
    about: str
    doing: str
    """For the log; {} stands for the partition."""
    work: Callable[..., Info]
    """Takes the run, a folder to fill and any partition, and returns facts about the result."""
    _: KW_ONLY
    needs: tuple[str, ...] = ()
    """It can read these steps and those before them, and no others."""
    settings: tuple[str, ...] = ()
    outside: Callable[..., Any] | None = None
    """Whatever else decides the result, from the run and any partition."""
    code: tuple[str, ...] = ESTIMATION
    group: str = "data"
    partitions: Partitions | None = None
    follows: str | None = None
    """A step that leaves work in memory for this one, so that one process had better make both."""
    portable: bool = False
    """Whether a cluster's workers make it, if they see the files and the store."""
    read: Callable[["Run", Entry], Any] | None = None
    """The result as later steps use it."""
    deliver: Callable[["Run"], Path] | None = None
    """Takes the result out of the store, to where users find it."""


class Run:
    def __init__(self, inputs: Inputs, steps: Iterable[Step]) -> None:
        self.pending: dict[tuple[str, ...], Future[Any]] = {}
        """Results that other processes are making, and that are better waited for."""
        self.inputs, self.study = inputs, inputs.study
        self.steps = {step.name: step for step in steps}
        self.store = Store(inputs.folder / "store", since=inputs.started)
        self._keys: dict[tuple[str, ...], str] = {}
        self._values: dict[str, Any] = {}
        self._working: list[str] = []
        self._seeing, self._sent = -1, set[tuple[str, ...]]()

    def get(self, name: str, *part: str) -> Entry:
        step = self._allowed(name)
        part = _shared(step, part)
        if coming := self.pending.get((name, *part)):
            wait([coming])
        if step.portable and not self.find(name, *part):
            self._on_cluster(step, part)

        def build(folder: Path) -> Info:
            self._working.append(name)
            try:
                return step.work(self, folder, *part)
            except Skipped as reason:
                return {"skipped": str(reason)}
            finally:
                self._working.pop()

        task = self.study.name, name, *part
        return self.store.get(self.key(name, *part), build, step.doing.format(*part), task)

    def find(self, name: str, *part: str) -> Entry | None:
        return self.store.find(self.key(name, *part))

    def is_kept(self, name: str, *part: str) -> bool:
        """Whether an earlier run stored it. Unlike `find`, this checks nothing, and takes no
        time."""
        return self.store.is_older(self.key(name, *part))

    def value(self, name: str) -> Any:
        """A step's result in memory, read once."""
        step, entry = self.steps[name], self.get(name)
        if "skipped" in entry.info:
            raise Skipped(entry.info["skipped"])
        if name not in self._values:
            self._values[name] = step.read(self, entry) if step.read else entry.info
        return self._values[name]

    def parts(self, name: str) -> list[tuple[str, ...]]:
        partitions = self.steps[name].partitions
        return [(part,) for part in partitions.present(self)] if partitions else [()]

    def key(self, name: str, *part: str) -> str:
        step = self.steps[name]
        part = _shared(step, part)
        if (name, *part) not in self._keys:
            earlier = [self.key(need, *each) for need in step.needs for each in self.parts(need)]
            settings = self.study.model_dump(include=set(step.settings))
            outside = step.outside and step.outside(self, *part)
            digest = fingerprint(part, earlier, settings, outside, code_hash(step.code), versions())
            shown = part if step.partitions and step.partitions.by == "percent" else ()
            self._keys[name, *part] = "-".join([*name.split("/"), *shown, digest])
        return self._keys[name, *part]

    def before(self, name: str) -> set[str]:
        needs = self.steps[name].needs
        return set(needs).union(*map(self.before, needs))

    def _on_cluster(self, step: Step, part: tuple[str, ...]) -> None:
        """Have the workers fill the store with all of the step that is missing, and its needs."""
        if (workers := parallel.remote.get()) is None or not self._sharing(workers):
            return
        for name in [*step.needs, step.name]:
            parts = [p for p in self.parts(name) if p == part or not self.is_kept(name, *p)]
            parts = [p for p in parts if (name, *p) not in self._sent]
            self._sent.update((name, *p) for p in parts)
            size = max(len(parts) // (4 * self._seeing), 1)
            plain = Run(self.inputs, (s for s in self.steps.values() if s.portable))
            tasks = [(plain, name, parts[n : n + size]) for n in range(0, len(parts), size)]
            for made in workers.run(_make, tasks) if tasks else []:
                for own, seconds in made:
                    doing = self.steps[name].doing.format(*own)
                    self.store.tell(doing, (self.study.name, name, *own), seconds)

    def _sharing(self, workers: parallel.Workers) -> int:
        if self._seeing < 0:
            self.store.root.mkdir(parents=True, exist_ok=True)
            with NamedTemporaryFile(dir=self.store.root, prefix=UNFINISHED) as token:
                os.chmod(token.name, 0o644)
                paths = [Path(token.name), *(source.path for source in self.inputs.files)]
                self._seeing = workers.seeing(paths)
        return self._seeing

    def _allowed(self, name: str) -> Step:
        """An undeclared need would be missing from the fingerprint, and from the lineage."""
        if self._working and name not in self.before(self._working[-1]):
            raise RuntimeError(f"The step {self._working[-1]} reads {name} without needing it.")
        return self.steps[name]


def _make(run: Run, name: str, parts: list[tuple[str, ...]]) -> list[tuple[tuple[str, ...], float]]:
    """On a worker, whose threads need a run each. Returns what it made, and in how long."""
    run, made = Run(run.inputs, run.steps.values()), []
    for part in parts:
        start = time.time()
        if not run.find(name, *part):
            run.get(name, *part)
            made.append((part, time.time() - start))
    return made


def _shared(step: Step, part: tuple[str, ...]) -> tuple[str, ...]:
    return (step.partitions.shared,) if step.partitions and step.partitions.shared else part
