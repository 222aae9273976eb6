"""What a run starts from: the study, and its files as they were at that moment."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from ssldcm_pipeline.reading.sources import Source, find_files, require_files
from ssldcm_pipeline.studies.results.manifest import read_manifest
from ssldcm_pipeline.studies.results.store import Store, fingerprint
from ssldcm_pipeline.studies.settings import Study


@dataclass(frozen=True)
class Inputs:
    study: Study
    out: Path
    files: list[Source]
    bookings: list[Source]
    generated: bool = False
    notes: list[str] = field(default_factory=list)
    """On files that were left out."""
    started: int = field(default_factory=time.time_ns)

    @classmethod
    def gather(
        cls, study: Study, out: Path, sample: Callable[[Study, Store], tuple[Study, Path]]
    ) -> "Inputs":
        """With no data named, the study's inbox serves, and failing that a synthetic sample."""
        out = out.resolve()
        read_manifest(out / study.name)
        notes: list[str] = []
        paths = require_files(study.data, _leaving(study, out), notes) or watched(study, out, notes)
        if generated := not paths:
            study, path = sample(study, Store(out / study.name / "store"))
            paths = {path.name: path}
        files = [Source.of(path, name) for name, path in paths.items()]
        bookings = [Source.of(path, name) for name, path in booking_files(study, out).items()]
        return cls(study, out, files, bookings, generated, notes)

    @property
    def folder(self) -> Path:
        return self.out / self.study.name

    @cached_property
    def by_name(self) -> dict[str, Source]:
        return {source.name: source for source in self.files}

    @property
    def named(self) -> str:
        names = [source.name for source in self.files]
        return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")

    @property
    def digest(self) -> str:
        """Of the files' names and contents alone."""
        return digest_of([*self.files, *self.bookings])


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
    if not (path := study.bookings.path):
        return {}
    found = find_files([path], [out])
    return found if found or Path(path).is_dir() else {Path(path).name: Path(path)}


def _leaving(study: Study, out: Path) -> list[Path]:
    return [out, *([Path(study.bookings.path)] if study.bookings.path else [])]
