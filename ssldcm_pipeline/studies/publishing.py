"""Putting a study's results in its output folder, its history and the catalog."""

import logging
import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import duckdb
from filelock import FileLock

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.storage.database import OFFLINE, identifier, parquet
from ssldcm_pipeline.storage.store import Entry, fingerprint
from ssldcm_pipeline.storage.writing import UNFINISHED, flush, read_json, replacing, write_json
from ssldcm_pipeline.studies import tables
from ssldcm_pipeline.studies.inputs import read_manifest
from ssldcm_pipeline.studies.manifest import describe, results_of
from ssldcm_pipeline.studies.run import Run
from ssldcm_pipeline.studies.versions import EVERYTHING, code_hash

Render = Callable[[Run, Entry, Sequence[Path]], str]
"""The report's HTML, from a run, its tables, and the folders of the studies before it."""
SYNTHETIC = "SYNTHETIC.txt"


def publish(run: Run, render: Render) -> Path:
    """Returns the report's path. The manifest is the last file to change."""
    folder = run.inputs.folder
    with run.store.lock("publish"):
        if _overtaken(run):
            logging.getLogger("ssldcm").warning("A run on newer inputs has published already.")
            return folder / "report.html"
        gathered, history = tables.gather(run), sorted((folder / "history").glob("[0-9]*"))
        last = read_manifest(history[-1]) if history else None
        earlier = history[:-1] if last and last.get("fingerprint") == run.model_key else history
        described = describe(run, gathered)

        def build(draft: Path) -> dict[str, Any]:
            (draft / "report.html").write_text(render(run, gathered, earlier), encoding="utf-8")
            write_json(draft / "manifest.json", described)
            (draft / SYNTHETIC).write_text("Every result here comes from synthetic data.\n")
            return {}

        key = fingerprint(described, [path.name for path in earlier], code_hash(EVERYTHING))
        page = run.store.get(f"report-{key}", build, "wrote the report").path
        files = {f"{name}.csv": gathered.path / f"{name}.csv" for name in tables.PUBLISHED}
        files |= results_of(run, gathered)
        last_of_all = [*([SYNTHETIC] if run.synthetic else []), "report.html", "manifest.json"]
        files |= {name: page / name for name in last_of_all}
        number = int(earlier[-1].name) + 1 if earlier else 1
        for target in (folder / "history" / f"{number:04}", folder):
            _install(files, target)
        write_json(folder / ".published", [run.inputs.started, run.model_key])
        _write_catalog(run.inputs.out)
        run.store.prune({*run.store.opened, *(s.path.parent.name for s in run.inputs.files)})
    return folder / "report.html"


def _overtaken(run: Run) -> bool:
    """Whether a run that saw the files later than this one has finished first."""
    try:
        started, key = read_json(run.inputs.folder / ".published")
    except (InputError, TypeError, ValueError):
        return False
    return run.inputs.started < started <= time.time_ns() and key != run.model_key


def _install(files: Mapping[str, Path], folder: Path) -> None:
    """Every draft is on disk before the first rename, so a full disk changes nothing."""
    if folder.parent.name == "history" and not folder.exists():  # an entry appears whole
        _install(files, draft := folder.with_name(f"{UNFINISHED}history") / "entry")
        draft.rename(folder)
        return draft.parent.rmdir()
    for stale in folder.glob(f"{UNFINISHED}*"):
        stale.unlink()
    with ExitStack() as renames:
        for name in reversed(list(files)):  # the stack unwinds backwards
            shutil.copyfile(files[name], draft := renames.enter_context(replacing(folder / name)))
            flush(draft)
    if SYNTHETIC not in files:
        (folder / SYNTHETIC).unlink(missing_ok=True)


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
