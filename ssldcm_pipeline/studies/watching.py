"""Which studies the UI serves, and when their files have settled enough to be read."""

import json
import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.sources import stamp
from ssldcm_pipeline.storage.writing import read_json, write_json
from ssldcm_pipeline.studies.domains.registry import BUILT_IN
from ssldcm_pipeline.studies.ingest.inputs import digest_of, side_files, sources_of, watched
from ssldcm_pipeline.studies.results.manifest import read_manifest
from ssldcm_pipeline.studies.results.store import fingerprint
from ssldcm_pipeline.studies.settings import Study
from ssldcm_pipeline.studies.study import load_study

QUIET_SECONDS = 5
TICK_BYTES = 2**26
"""The most that a sensor or schedule reads for digests, since Dagster ends a tick after 60 s."""


def remember(out: Path, study: Study, origin: str, changes: Mapping[str, Any]) -> None:
    """Have the UI serve this study, with the settings that the command line changed."""
    source = origin if origin in BUILT_IN else str(Path(origin).resolve())
    write_json(out / study.name / "watch.json", {"study": source, "changes": changes})


def served(out: Path) -> list[Study]:
    """The built-in studies, those remembered in `out`, and a study.toml in this folder."""
    studies = {name: load_study(name) for name in BUILT_IN}
    for path in [*Path.cwd().glob("study.toml"), *sorted(out.glob("*/watch.json"))]:
        try:
            if path.suffix == ".json":
                entry = read_json(path)
                study = load_study(entry["study"]).changed(**entry["changes"])
            else:
                study = load_study(path)
            studies[study.name] = study
        except InputError as error:
            logging.getLogger("ssldcm").warning("A study is left out of the UI: %s", error)
    return list(studies.values())


def is_published(study: Study, out: Path, files: Mapping[str, Path]) -> bool:
    """Whether the last successful study ran on exactly these files."""
    sources = [source for kind in sources_of(study, out, files, TICK_BYTES) for source in kind]
    return (read_manifest(out / study.name) or {}).get("inputs_digest") == digest_of(sources)


def at_rest(study: Study, out: Path) -> dict[str, Path]:
    """The study's files, less those that were written a moment ago."""
    return {name: path for name, path in watched(study, out).items() if _is_quiet(path)}


def _is_quiet(path: Path) -> bool:
    return not 0 <= time.time() - path.stat().st_mtime < QUIET_SECONDS


def is_arriving(study: Study, out: Path) -> bool:
    paths = [*watched(study, out).values(), *side_files(study, out)]
    return not all(map(_is_quiet, paths))


@dataclass
class Watch:
    """A sensor's memory: the files at its last look, and as of the last study that it asked for."""

    seen: dict[str, list[int]] = field(default_factory=dict)
    handled: dict[str, list[int]] = field(default_factory=dict)

    @classmethod
    def at(cls, cursor: str | None, folder: Path) -> "Watch":
        """If the memory is lost, it starts afresh, and published files are not run again."""
        cursor = cursor or "{}"
        try:
            return cls(**json.loads(cursor) if cursor[0] == "{" else read_json(folder / cursor))
        except (InputError, TypeError, ValueError):
            return cls()

    def cursor(self, previous: str | None, folder: Path) -> str:
        """Dagster stores a cursor at every tick, so it is just the name of a file in `folder`.
        The previous one stays, in case this tick is never recorded."""
        name = f"{fingerprint(vars(self))}.json"
        if not (folder / name).exists():
            write_json(folder / name, vars(self), indent=None)
            for old in folder.iterdir():
                if old.name not in (name, previous):
                    old.unlink(missing_ok=True)
        return name

    def look(self, study: Study, out: Path) -> dict[str, Path] | None:
        """The files to run on, if they have changed and are whole; otherwise None.

        A file is whole once two looks find it the same and it has been quiet. A new file that is
        still being written is left for later, but one that is being replaced holds the study back.
        """
        files = watched(study, out)
        # No log's name begins with a slash.
        paths = files | {f"/{path}": path for path in side_files(study, out)}
        stamps = {name: list(stamp(path)) for name, path in paths.items()}
        whole = {n: s for n, s in stamps.items() if self.seen.get(n) == s and _is_quiet(paths[n])}
        self.seen = stamps
        held_back = any(name in self.handled or name[0] == "/" for name in stamps.keys() - whole)
        if held_back or whole == self.handled:
            return None
        self.handled = whole
        return {name: path for name, path in files.items() if name in whole}
