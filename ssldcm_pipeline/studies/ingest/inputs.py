"""What a run starts from: the study, and its files as they were at that moment."""

import hashlib
import json
import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from filelock import FileLock

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.sources import Source, find_files, require_files, stamp
from ssldcm_pipeline.storage.writing import read_json
from ssldcm_pipeline.studies.results.manifest import read_manifest
from ssldcm_pipeline.studies.results.store import Store, fingerprint
from ssldcm_pipeline.studies.settings import Study

BUNDLE = 64
Sampler = Callable[[Study, Store], tuple[Study, Path]]


@dataclass(frozen=True)
class Inputs:
    study: Study
    out: Path
    files: list[Source]
    bookings: list[Source]
    generated: bool = False
    notes: list[str] = field(default_factory=list)
    """On files that were left out."""
    asked: Study | None = None
    """The study as it was given, before its sample or its files settled anything."""
    capacity: list[Source] = field(default_factory=list)
    """The table of what is left, and then any of what each product uses."""
    started: int = field(default_factory=time.time_ns)

    @classmethod
    def gather(
        cls, study: Study, out: Path, sample: Sampler, most_bytes: float = math.inf
    ) -> "Inputs":
        """With no data named, the study's inbox serves, and failing that a synthetic sample."""
        out = out.resolve()
        read_manifest(out / study.name)
        notes: list[str] = []
        paths = require_files(study.data, _leaving(study, out), notes) or watched(study, out, notes)
        if generated := not paths:
            study, path = sample(study, Store(out / study.name / "store"))
            paths = {path.name: path}
        files, bookings, capacity = sources_of(study, out, paths, most_bytes)
        return cls(study, out, files, bookings, generated, notes, capacity=capacity)

    @property
    def folder(self) -> Path:
        return self.out / self.study.name

    @cached_property
    def by_name(self) -> dict[str, Source]:
        return {source.name: source for source in self.files}

    @cached_property
    def bundles(self) -> dict[str, list[str]]:
        """For each file, the run of about `BUNDLE` that it lies in. Names decide where a run ends,
        so a file that comes or goes changes only its own."""
        found, names = {}, list[str]()
        for name in self.by_name:
            names.append(name)
            found[name] = names
            if hashlib.sha256(name.encode()).digest()[0] % BUNDLE == 0 or len(names) == 4 * BUNDLE:
                names = []
        return found

    @property
    def named(self) -> str:
        names = [source.name for source in self.files]
        return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")

    @property
    def digest(self) -> str:
        """Of the files' names and contents alone."""
        return digest_of(self.sources)

    @property
    def sources(self) -> list[Source]:
        return [*self.files, *self.bookings, *self.capacity]


def sources_of(
    study: Study, out: Path, files: Mapping[str, Path], most_bytes: float = math.inf
) -> tuple[list[Source], list[Source], list[Source]]:
    """These files, the bookings and the capacity, with their digests. Only those written since the
    last look are read, up to `most_bytes`. The rest get an empty digest, and so count as new."""
    memory, kept, now = out / study.name / ".digests" / "files.json", {}, {}
    with suppress(InputError, TypeError, ValueError):
        kept = dict(read_json(memory))

    def source(name: str, path: Path) -> Source:
        nonlocal most_bytes
        try:
            size, modified, changed = stamp(path)
        except OSError:
            return Source.of(path, name)
        key = f"{size} {modified} {changed} {str(path)!a}"
        if key not in kept and (most_bytes := most_bytes - max(size, 2**14)) < 0:
            return Source(name, path, "")
        found = Source(name, path, kept[key]) if key in kept else Source.of(path, name)
        if time.time_ns() - changed > 2e9:  # within a clock's tick, it could change unnoticed
            now[key] = found.sha256
        return found

    logs = [source(*pair) for pair in files.items()]
    booked = [source(*pair) for pair in booking_files(study, out).items()]
    left = [source(*pair) for pair in capacity_files(study, out).items()]
    if now != kept:
        memory.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(memory.with_name("lock")):  # if it is cut short, it is no JSON and is ignored
            memory.write_text(json.dumps(list(now.items())))
    return logs, booked, left


def digest_of(sources: Sequence[Source]) -> str:
    return fingerprint([(source.name, source.sha256) for source in sources])


def inbox(study: Study, out: Path) -> Path:
    return out / "inbox" / study.name


def sample_name(study: Study) -> str:
    return f"synthetic_{study.kind}.csv"


def watched(study: Study, out: Path, notes: list[str] | None = None) -> dict[str, Path]:
    """The study's files as they are now; there may be none."""
    return find_files(study.data or [str(inbox(study, out))], _leaving(study, out), notes)


def booking_files(study: Study, out: Path) -> dict[str, Path]:
    """A file, or those of a folder or glob, which may have none yet."""
    return _files_at(study.bookings.path, out)


def capacity_files(study: Study, out: Path) -> dict[str, Path]:
    """Only what is left now counts, so of several files, the last by name."""
    latest = list(_files_at(study.capacity.path, out).items())[-1:]
    uses = _files_at(study.capacity.uses, out) if latest else {}
    return dict(latest) | {f"uses/{name}": path for name, path in list(uses.items())[-1:]}


def side_files(study: Study, out: Path) -> list[Path]:
    """All that it reads but the logs."""
    return [*booking_files(study, out).values(), *capacity_files(study, out).values()]


def _files_at(path: str | None, out: Path) -> dict[str, Path]:
    if not path:
        return {}
    found = find_files([path], [out])
    return found if found or Path(path).is_dir() else {Path(path).name: Path(path)}


def _leaving(study: Study, out: Path) -> list[Path]:
    others = study.bookings.path, study.capacity.path, study.capacity.uses
    return [out, *map(Path, filter(None, others))]
