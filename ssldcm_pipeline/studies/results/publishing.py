"""Putting a study's results in its output folder, its history and the catalog."""

import shutil
import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

import duckdb
from filelock import FileLock

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.storage.database import OFFLINE, identifier, parquet
from ssldcm_pipeline.storage.writing import UNFINISHED, flush, read_json, replacing, write_json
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
    """The files change in the order given, so the manifest comes last."""
    earlier = earlier_studies(folder, key)
    number = int(earlier[-1].name) + 1 if earlier else 1
    for target in (folder / "history" / f"{number:04}", folder):
        _install(files, target)
    write_json(folder / ".published", [started, key])
    _write_catalog(folder.parent)


def _install(files: Mapping[str, Path], folder: Path) -> None:
    """Every draft is on disk before the first rename, so a full disk changes nothing."""
    if folder.parent.name == "history" and not folder.exists():  # an entry appears whole
        _install(files, draft := folder.with_name(f"{UNFINISHED}history") / "entry")
        draft.rename(folder)
        return draft.parent.rmdir()
    for stale in folder.glob(f"{UNFINISHED}*"):
        stale.unlink()
    before = (read_manifest(folder) or {}).get("results", {})
    with ExitStack() as renames:
        for name in reversed(list(files)):  # the stack unwinds backwards
            shutil.copyfile(files[name], draft := renames.enter_context(replacing(folder / name)))
            flush(draft)
    for name in {SYNTHETIC, *before} - set(files):
        (folder / Path(name).name).unlink(missing_ok=True)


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
                        view = identifier(f"{folder.name}_{name}")
                        db.execute(
                            f"CREATE OR REPLACE VIEW {view} AS FROM {parquet(folder / path)}"
                        )
