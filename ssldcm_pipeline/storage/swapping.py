"""Replacing several files of a folder in one step, so that they are all old or all new.

No system renames two files at once. So each name first becomes a link through `.current` to its old
content, then `.current` is pointed at the new content, and then each link becomes a plain file
again. Only the middle step changes what a reader sees, and a kill at any point leaves one whole
set.
"""

import os
import shutil
import uuid
from collections.abc import Collection, Mapping
from pathlib import Path

from ssldcm_pipeline.storage.writing import UNFINISHED, flush

_CURRENT = ".current"


def copy_all(files: Mapping[str, Path], folder: Path) -> None:
    folder.mkdir(parents=True)
    for name, source in files.items():
        shutil.copyfile(source, folder / name)
        flush(folder / name)


def replace_together(files: Mapping[str, Path], folder: Path, dropping: Collection[str]) -> None:
    """The caller holds a lock. Where links are not allowed, the files change in the order given."""
    _settle(folder)
    names = [*(name for name in dropping if name not in files), *files]
    old, new = (folder / f"{UNFINISHED}{uuid.uuid4().hex[:12]}" for _ in range(2))
    try:
        # Everything is on disk before the first rename, so a full disk changes nothing.
        copy_all(files, new)
        copy_all({name: folder / name for name in names if (folder / name).is_file()}, old)
        try:
            _point(folder / _CURRENT, old.name, is_folder=True)
        except OSError:
            for name in names:
                _take(new / name, folder / name)
            return
        for name in names:
            _point(folder / name, f"{_CURRENT}/{name}")
        _point(folder / _CURRENT, new.name, is_folder=True)
    finally:
        _settle(folder)


def _point(link: Path, target: str, is_folder: bool = False) -> None:
    draft = link.with_name(f"{UNFINISHED}link")
    draft.unlink(missing_ok=True)
    draft.symlink_to(target, is_folder)
    draft.replace(link)


def _take(source: Path, target: Path) -> None:
    if source.exists():
        source.replace(target)
    else:
        target.unlink(missing_ok=True)


def _settle(folder: Path) -> None:
    """Turn the links back into the files that they show, and clear away the rest."""
    current = folder / _CURRENT
    for link in sorted(folder.iterdir()):
        if link.is_symlink() and os.readlink(link) == f"{_CURRENT}/{link.name}":
            if link.exists():  # a copy, since a reader may be following the link just now
                shutil.copyfile(link, draft := folder / f"{UNFINISHED}file")
                flush(draft)
                draft.replace(link)
            else:
                link.unlink()
    for stale in [current, *folder.glob(f"{UNFINISHED}*")]:
        if stale.is_dir() and not stale.is_symlink():
            shutil.rmtree(stale)
        else:
            stale.unlink(missing_ok=True)
