"""Putting a study's results in its output folder, its history and the catalog."""

import shutil
import time
from collections.abc import Mapping
from pathlib import Path

import duckdb
from filelock import FileLock

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.storage.database import OFFLINE, identifier, parquet
from ssldcm_pipeline.storage.swapping import copy_all, replace_together
from ssldcm_pipeline.storage.writing import UNFINISHED, read_json, replacing, write_json
from ssldcm_pipeline.studies.results.manifest import read_manifest

SYNTHETIC = "SYNTHETIC.txt"


def earlier_studies(folder: Path, key: str) -> list[Path]:
    """The entries of the history, less the last if it is of the study with this fingerprint."""
    history = sorted((folder / "history").glob("[0-9]*"))
    last = read_manifest(history[-1]) if history else None
    return history[:-1] if last and last.get("fingerprint") == key else history


def overtaken(folder: Path, started: int, key: str) -> bool:
    """Whether a run that saw the files later than this one has finished first."""
    try:
        their_start, their_key = read_json(folder / ".published")
    except (InputError, TypeError, ValueError):
        return False
    return started < their_start <= time.time_ns() and their_key != key


def install(files: Mapping[str, Path], folder: Path, started: int, key: str) -> None:
    earlier = earlier_studies(folder, key)
    number = int(earlier[-1].name) + 1 if earlier else 1
    for target in (folder / "history" / f"{number:04}", folder):
        _install(files, target)
    write_json(folder / ".published", [started, key])
    _write_catalog(folder.parent)


def _install(files: Mapping[str, Path], folder: Path) -> None:
    if folder.parent.name == "history" and not folder.exists():  # an entry appears whole
        draft = folder.with_name(f"{UNFINISHED}history")
        shutil.rmtree(draft, ignore_errors=True)
        copy_all(files, draft)
        draft.rename(folder)
    else:
        before = [Path(name).name for name in (read_manifest(folder) or {}).get("results", {})]
        replace_together(files, folder, dropping=[SYNTHETIC, *before])


def _write_catalog(out: Path) -> None:
    """Views only, in a new file: whoever has the old one open keeps it, and blocks nobody."""
    with FileLock(out / ".catalog.lock"):
        for stale in out.glob(f"{UNFINISHED}*"):
            stale.unlink()
        with (
            replacing(out / "catalog.duckdb") as draft,
            duckdb.connect(draft, config=dict(OFFLINE)) as db,
        ):
            for folder in sorted(path.parent for path in out.glob("*/manifest.json")):
                for name, path in (read_manifest(folder) or {}).get("tables", {}).items():
                    if (folder / path).is_file():
                        view, source = identifier(f"{folder.name}_{name}"), parquet(folder / path)
                        db.execute(f"CREATE OR REPLACE VIEW {view} AS FROM {source}")
