"""Finding files, and telling their contents apart."""

import glob
import hashlib
import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from urllib.parse import unquote

from ssldcm_pipeline.errors import InputError

SUFFIXES = tuple(
    f".{suffix}"
    for suffix in (
        "csv", "tsv", "txt", "dat", "log", "json", "jsonl", "ndjson", "parquet", "feather", "xlsx",
        "dta", "sav", "rds", "gz", "bz2", "xz", "zst", "lz4", "zip",
    )
)  # fmt: skip
Stamp = tuple[int, int, int]


@dataclass(frozen=True)
class Source:
    name: str
    path: Path
    sha256: str
    seen: Stamp | None = field(default=None, compare=False)
    """The file's stamp before it was hashed."""

    @classmethod
    def of(cls, path: Path, name: str = "") -> "Source":
        try:
            seen = stamp(path)
            return cls(name or _printable(path.name), path, _sha256(path, seen), seen)
        except OSError as error:
            raise InputError(f"{path} cannot be opened ({error.strerror}). Check it.") from None

    def has_changed(self) -> bool:
        return stamp(self.path) != self.seen and sha256(self.path) != self.sha256


def stamp(path: Path) -> Stamp:
    """Changes whenever the file is written, even if its modification time is put back."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def sha256(path: Path) -> str:
    return _sha256(path, stamp(path))


@lru_cache(maxsize=2**16)
def _sha256(path: Path, _: Stamp) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def find_files(
    entries: Sequence[str], leaving: Collection[Path] = (), notes: list[str] | None = None
) -> dict[str, Path]:
    """The files that files, folders and globs stand for, by name.

    A folder is searched throughout, except for hidden files, folders such as Spark's `_temporary`,
    and whatever is under `leaving`. What else is left out is said in `notes`.
    """
    found, barred = set[Path](), set(map(str, leaving))
    for entry in entries:
        exact = [entry] if os.path.exists(entry) else []
        for match in map(Path, exact or glob.glob(entry, recursive=True)):
            match = Path(os.path.abspath(match))
            if match.is_dir():
                found.update(_inside(match, barred, [] if notes is None else notes))
            elif exact or match not in leaving:
                found.add(match)
    if len({path.name for path in found}) == len(found):
        return dict(sorted((_printable(path.name), path) for path in found))
    root = os.path.commonpath(found)
    return dict(sorted((_printable(path.relative_to(root).as_posix()), path) for path in found))


def require_files(
    entries: Sequence[str], leaving: Collection[Path] = (), notes: list[str] | None = None
) -> dict[str, Path]:
    for entry in entries:
        if not (os.path.isfile(entry) or find_files([entry], leaving)):
            raise InputError(
                f"There is no data at {entry}. Give a file, a glob, or a folder with files that "
                f"end in {', '.join(SUFFIXES)}."
            )
    return find_files(entries, leaving, notes)


def _inside(root: Path, barred: set[str], notes: list[str]) -> Iterator[Path]:
    others = []
    for folder, folders, names in os.walk(root):
        if "_delta_log" in folders:
            notes.append(
                f"{Path(folder).name} is a Delta table, and its folder can hold files that the "
                "table has dropped. All were read: vacuum it first, or export it."
            )
        folders[:] = sorted(
            n for n in folders if n[0] not in "._" and os.path.join(folder, n) not in barred
        )
        for name in sorted(names):
            if name.startswith((".", "~$")) or os.path.join(folder, name) in barred:
                continue
            if name.lower().endswith(SUFFIXES):
                yield Path(folder, name)
            elif not name.startswith("_"):
                others.append(_printable(name))
    if others:
        listed = ", ".join(others[:10]) + f" and {len(others) - 10:,} more" * (len(others) > 10)
        notes.append(f"In {root.name}, these were left out by their endings: {listed}.")


def partition_of(path: Path) -> dict[str, str]:
    """The columns that the folders around a file name, as in cabin=economy/part-0.parquet."""
    found: dict[str, str] = {}
    for folder in path.absolute().parents:
        if not (named := re.fullmatch(r"(\w+)=(.*)", folder.name)):
            break
        found.setdefault(named[1], unquote(named[2]).replace("__HIVE_DEFAULT_PARTITION__", ""))
    return found


def _printable(name: str) -> str:
    """Dagster's partition keys cannot hold control characters or three dots."""
    text = name.encode(errors="backslashreplace").decode().replace("...", "…")
    return re.sub(r"[\x00-\x1f]", lambda character: f"%{ord(character[0]):02X}", text)
