"""What a run starts from: the study, and its files as they were at that moment."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ssldcm_pipeline.errors import InputError, check_format
from ssldcm_pipeline.storage.store import Store, fingerprint
from ssldcm_pipeline.storage.writing import read_json
from ssldcm_pipeline.studies.sources import Source, find_files, require_files
from ssldcm_pipeline.studies.spec import Study
from ssldcm_pipeline.studies.versions import INGESTION, code_hash

FORMAT_VERSION = 1
"""Of the output folder, as its manifests record it."""


@dataclass(frozen=True)
class Inputs:
    study: Study
    out: Path
    files: list[Source]
    bookings: Source | None
    generated: bool = False
    started: int = field(default_factory=time.time_ns)

    @classmethod
    def gather(cls, study: Study, out: Path) -> "Inputs":
        """With no data named, the study's inbox serves, and failing that a synthetic sample."""
        out = out.resolve()
        read_manifest(out / study.name)
        paths = require_files(study.data, _leaving(study, out)) or watched(study, out)
        if generated := not paths:
            study, paths = _with_sample(study, Store(out / study.name / "store"))
        files = [Source.of(path, name) for name, path in paths.items()]
        bookings = Source.of(Path(study.bookings.path)) if study.bookings.path else None
        return cls(study, out, files, bookings, generated)

    @property
    def folder(self) -> Path:
        return self.out / self.study.name

    @property
    def named(self) -> str:
        names = [source.name for source in self.files]
        return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")

    @property
    def digest(self) -> str:
        """Of the files' names and contents alone."""
        return digest_of([*self.files, *filter(None, [self.bookings])])


def digest_of(sources: Sequence[Source]) -> str:
    return fingerprint([(source.name, source.sha256) for source in sources])


def inbox(study: Study, out: Path) -> Path:
    return out / "inbox" / study.name


def sample_name(study: Study) -> str:
    return f"synthetic_{study.kind}.csv"


def watched(study: Study, out: Path) -> dict[str, Path]:
    """The study's files as they are now; there may be none."""
    return find_files(study.data or [str(inbox(study, out))], _leaving(study, out))


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The manifest of the last successful run, unless there is none or it is damaged."""
    try:
        manifest = read_json(folder / "manifest.json")
    except InputError:
        return None
    if not isinstance(manifest, dict) or "format_version" not in manifest:
        return None
    check_format(manifest["format_version"], FORMAT_VERSION, f"The output folder {folder}")
    return manifest


def _leaving(study: Study, out: Path) -> list[Path]:
    return [out, *([Path(study.bookings.path)] if study.bookings.path else [])]


def _with_sample(study: Study, store: Store) -> tuple[Study, dict[str, Path]]:
    from ssldcm_pipeline.studies import airline_sample, hotel_sample

    if study.kind == "own":
        raise InputError(
            f"The {study.name} study has no data. Set data in its file, or pass --data."
        )
    name, bookings = sample_name(study), "synthetic_bookings.csv"

    def build(folder: Path) -> dict[str, Any]:
        if study.kind == "hotel":
            hotel_sample.write(folder / name)
        else:
            airline_sample.write(folder / name, booked=0.15, bookings=folder / bookings)
        return {}

    folder = store.get(f"sample-{code_hash(INGESTION)}", build, "generated a synthetic sample").path
    if study.kind == "airline" and not study.bookings.path:
        study = study.changed(bookings={"path": str(folder / bookings), "coverage": "all"})
    return study, {name: folder / name}
