"""Finding a study's files, and telling their contents apart."""

import glob
import hashlib
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from ssldcm_pipeline.errors import InputError

SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".parquet",
    ".json",
    ".jsonl",
    ".ndjson",
    ".log",
    ".xlsx",
    ".gz",
)
Stamp = tuple[int, int, int]


@dataclass(frozen=True)
class Source:
    name: str
    path: Path
    sha256: str

    @classmethod
    def of(cls, path: Path, name: str = "") -> "Source":
        try:
            return cls(name or _printable(path.name), path, sha256(path))
        except OSError as error:
            raise InputError(f"{path} cannot be opened ({error.strerror}). Check it.") from None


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


def find_files(entries: Sequence[str], leaving: Collection[Path] = ()) -> dict[str, Path]:
    """The files that files, folders and globs stand for, by name.

    A folder is searched throughout, except for hidden files and whatever is under `leaving`.
    """
    found: set[Path] = set()
    for entry in entries:
        exact = [entry] if os.path.exists(entry) else []
        for match in map(Path, exact or glob.glob(entry, recursive=True)):
            match = Path(os.path.abspath(match))
            if match.is_dir():
                barred = [path for path in leaving if not match.is_relative_to(path)]
                inside = (path for path in match.rglob("*") if _is_data(path, match))
                found |= {p for p in inside if not any(map(p.is_relative_to, barred))}
            elif exact or match not in leaving:
                found.add(match)
    if len({path.name for path in found}) == len(found):
        return dict(sorted((_printable(path.name), path) for path in found))
    root = os.path.commonpath(found)
    return dict(sorted((_printable(path.relative_to(root).as_posix()), path) for path in found))


def require_files(entries: Sequence[str], leaving: Collection[Path] = ()) -> dict[str, Path]:
    for entry in entries:
        if not find_files([entry], leaving):
            raise InputError(
                f"There is no data at {entry}. Give a file, a glob, or a folder with files that "
                f"end in {', '.join(SUFFIXES)}."
            )
    return find_files(entries, leaving)


def _is_data(path: Path, root: Path) -> bool:
    hidden = any(part.startswith((".", "~$")) for part in path.relative_to(root).parts)
    return path.suffix.lower() in SUFFIXES and not hidden and path.is_file()


def _printable(name: str) -> str:
    """Dagster's partition keys cannot hold control characters or three dots."""
    text = name.encode(errors="backslashreplace").decode().replace("...", "…")
    return re.sub(r"[\x00-\x1f]", lambda character: f"%{ord(character[0]):02X}", text)
