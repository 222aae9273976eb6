"""Results kept under a fingerprint of all that went into them, so that no work is done twice.

An entry is built in a draft folder and renamed into place with its checksums. One that is missing
or damaged is built again, and a lock makes runs that need the same entry wait for one build.
"""

import hashlib
import json
import logging
import os
import shutil
import time
import zlib
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ssldcm_pipeline.storage.writing import UNFINISHED, flush

log = logging.getLogger("ssldcm")
KEEP_UNUSED = 2 * 86400
"""Seconds for which an entry outlives its last use: another run may still be reading it."""
_INDEX = "entry.json"


def fingerprint(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Entry:
    path: Path
    info: dict[str, Any]
    reused: bool = True


@dataclass
class Store:
    root: Path
    since: int = field(default_factory=time.time_ns)
    """What was made after this moment does not count as reused, whichever process made it."""
    opened: dict[str, Entry] = field(default_factory=dict)

    def find(self, name: str) -> Entry | None:
        if name not in self.opened:
            path = self.root / name
            try:
                index = json.loads((path / _INDEX).read_bytes())
                if index["checksums"] != _checksums(path, index["info"]):
                    return None
            except (OSError, ValueError, KeyError, TypeError):
                return None
            os.utime(path)
            self.opened[name] = Entry(path, index["info"], self.is_older(name))
        return self.opened[name]

    def is_older(self, name: str) -> bool:
        try:
            return (self.root / name / _INDEX).stat().st_mtime_ns < self.since
        except OSError:
            return False

    def get(
        self,
        name: str,
        build: Callable[[Path], dict[str, Any]],
        doing: str,
        task: tuple[str, ...] = (),
    ) -> Entry:
        """The entry `name`. If need be, `build` fills its folder and returns its `info`."""
        if found := self.find(name):
            return found
        with self.lock(name):
            if found := self.find(name):
                return found
            path, draft, start = self.root / name, self.draft(name), time.time()
            if path.exists():
                log.warning("%s was damaged, and is made again.", path)
            for stale in (path, draft):
                shutil.rmtree(stale, ignore_errors=True)
            draft.mkdir()
            try:
                info = json.loads(json.dumps(build(draft)))
                index = {"info": info, "checksums": _checksums(draft, info)}
                (draft / _INDEX).write_text(json.dumps(index))
                # The catalog reads tables unchecked. Whatever else a power cut damages is made
                # again.
                for file in () if name.startswith("files-") else draft.iterdir():
                    flush(file)
                draft.rename(path)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        self.tell(doing, task, time.time() - start, bool(info) and "skipped" not in info)
        self.opened[name] = Entry(path, info, reused=False)
        return self.opened[name]

    def tell(self, doing: str, task: tuple[str, ...], seconds: float, ran: bool = True) -> None:
        facts = {"task": task, "seconds": seconds, "ran": ran}
        log.info("%s: %s (%.1f s)", self.root.parent.name, doing, seconds, extra=facts)

    def draft(self, name: str) -> Path:
        return self.root / f"{UNFINISHED}{name}"

    def lock(self, name: str) -> FileLock:
        """Held by the system, so a killed process leaves none behind."""
        (self.root / ".locks").mkdir(parents=True, exist_ok=True)
        return FileLock(self.root / ".locks" / name)

    def prune(self, needed: Collection[str]) -> None:
        """Remove drafts that nobody is building, and entries that have long been unused."""
        for path in self.root.iterdir():
            name = path.name.removeprefix(UNFINISHED)
            if path.name in needed or path.name == ".locks":
                continue
            try:
                with self.lock(name).acquire(timeout=0):
                    if name != path.name or path.stat().st_mtime < time.time() - KEEP_UNUSED:
                        shutil.rmtree(path, ignore_errors=True)
            except (Timeout, FileNotFoundError):
                continue


def _checksums(folder: Path, info: Any) -> dict[str, int]:
    sums = {_INDEX: zlib.crc32(json.dumps(info).encode())}
    for path in folder.iterdir():
        if path.name != _INDEX:
            with path.open("rb") as file:
                sums[path.name] = 0
                while chunk := file.read(2**22):
                    sums[path.name] = zlib.crc32(chunk, sums[path.name])
    return sums
