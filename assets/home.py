"""Dagster's lasting home inside an output folder: made whole or not at all, and mended."""

import re
import shutil
import sqlite3
from contextlib import closing, suppress
from importlib.resources import files
from pathlib import Path

import dagster as dg
from filelock import FileLock

from ssldcm_pipeline.assets.liveness import end_dead_runs, has_died
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.storage.writing import UNFINISHED, flush, read_json, replacing, write_json

_SCHEMA = (
    "SELECT name, type, sql FROM sqlite_master WHERE sql IS NOT NULL AND name NOT LIKE 'sqlite%'"
)


def open_home(out: Path) -> dg.DagsterInstance:
    home = out / ".dagster"
    home.mkdir(parents=True, exist_ok=True)
    with FileLock(home / ".lock"):  # two first runs would both create Dagster's tables
        _write_settings(home / "dagster.yaml")
        if not _is_whole(home):
            _complete(home)
        instance = dg.DagsterInstance.from_config(str(home))
        _drop_unfinished_logs(home, instance)
        end_dead_runs(instance, out)
        return instance


def _write_settings(path: Path) -> None:
    """Add the sections that are missing. Dagster refuses our queue beside a user's own way of
    limiting runs, so then it goes, unless they have edited it."""
    ours = files("ssldcm_pipeline.assets").joinpath("dagster.yaml").read_text(encoding="utf-8")
    text = before = path.read_text(encoding="utf-8-sig") if path.exists() else ours
    given = set(re.findall(r"^['\"]?(\w+)['\"]? *:", text, re.MULTILINE))
    for section in re.finditer(r"^(\w+):\n(?: .*\n)*", ours, re.MULTILINE):
        if section[1] == "run_queue" and given & {"concurrency", "run_coordinator"}:
            text = re.sub(re.escape(section[0]) + "(?! )", "", text)
        elif section[1] not in given:
            text = f"{text.rstrip()}\n{section[0]}"
    if text != before or not path.exists():
        with replacing(path) as draft:
            draft.write_text(text, encoding="utf-8")


def _tables(path: Path) -> set[str]:
    with suppress(sqlite3.DatabaseError):
        if path.is_file():
            with closing(sqlite3.connect(path, timeout=60)) as db:
                return {name for name, kind, _ in db.execute(_SCHEMA) if kind == "table"}
    return set()


def _is_whole(home: Path) -> bool:
    """Whether each database still has the tables that it had when it was completed."""
    try:
        expected = read_json(home / "tables.json")
        return all(_tables(home / name) >= set(tables) for name, tables in expected.items())
    except (InputError, AttributeError):
        return False


def _complete(home: Path) -> None:
    """Have Dagster create its databases elsewhere, and take from them whatever is missing here."""
    draft, expected = home / f"{UNFINISHED}home", {}
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    (draft / "dagster.yaml").write_text("telemetry:\n  enabled: false\n")
    with dg.DagsterInstance.from_config(str(draft)) as fresh:
        fresh.get_runs(), fresh.all_asset_keys(), fresh.all_instigator_state()
    for made in sorted(draft.rglob("*.db")):
        name = made.relative_to(draft).as_posix()
        expected[name] = sorted(_tables(made))
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        if _tables(home / name):
            _mend(home / name, made)
        else:
            for leftover in (home / name).parent.glob(f"{made.name}*"):
                leftover.replace(leftover.with_name(f"damaged-{leftover.name}"))
            flush(made)
            made.replace(home / name)
    write_json(home / "tables.json", expected)
    shutil.rmtree(draft)


def _mend(path: Path, model: Path) -> None:
    """In one transaction. Every row that is there stays."""
    with closing(sqlite3.connect(path, timeout=60, isolation_level=None)) as db:
        db.execute("ATTACH ? AS model", [str(model)])
        db.execute("BEGIN")
        present = {name for name, _, _ in db.execute(_SCHEMA)}
        for name, kind, sql in db.execute(_SCHEMA.replace("FROM ", "FROM model.")).fetchall():
            if name not in present:
                db.execute(sql)
            if kind == "table" and not db.execute(f'SELECT 1 FROM main."{name}"').fetchone():
                with suppress(sqlite3.OperationalError):  # an older Dagster's has other columns
                    db.execute(f'INSERT INTO main."{name}" SELECT * FROM model."{name}"')
        db.execute("COMMIT")


def _drop_unfinished_logs(home: Path, instance: dg.DagsterInstance) -> None:
    """Each run has a database of its own, and a kill can leave that half made too."""
    waiting = dg.RunsFilter(statuses=[dg.DagsterRunStatus.NOT_STARTED])
    for run in instance.get_runs(waiting):
        log, index = (home / "history" / "runs" / f"{name}.db" for name in (run.run_id, "index"))
        if log.exists() and has_died(run, home.parent) and not _tables(log) >= _tables(index):
            for part in log.parent.glob(f"{log.name}*"):
                part.unlink()
