"""Steps, and one run of them. Each result is stored under a fingerprint of its declaration.

A step takes what it needs from earlier ones and makes whatever is missing, so steps can be asked
for in any order, and by several processes at once.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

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

    def get(self, name: str, *part: str) -> Entry:
        step = self._allowed(name)
        part = _shared(step, part)
        if coming := self.pending.get((name, *part)):
            wait([coming])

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

    def _allowed(self, name: str) -> Step:
        """An undeclared need would be missing from the fingerprint, and from the lineage."""
        if self._working and name not in self.before(self._working[-1]):
            raise RuntimeError(f"The step {self._working[-1]} reads {name} without needing it.")
        return self.steps[name]


def _shared(step: Step, part: tuple[str, ...]) -> tuple[str, ...]:
    return (step.partitions.shared,) if step.partitions and step.partitions.shared else part
