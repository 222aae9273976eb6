"""From a path to its table. Parquet stays where it is, and other formats become Parquet."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from ssldcm_pipeline import parallel
from ssldcm_pipeline.errors import require
from ssldcm_pipeline.reading.files import NO_ROWS, convert_opened, opening
from ssldcm_pipeline.reading.names import FILE
from ssldcm_pipeline.reading.options import Column, ReadOptions
from ssldcm_pipeline.reading.sources import require_files
from ssldcm_pipeline.reading.tables.columns import Hold, StoredFile, UsersFile
from ssldcm_pipeline.reading.tables.file_rows import FileRows, groups_of
from ssldcm_pipeline.storage.scratch import Scratch

SMALL_BYTES, MOST_HANDLES = 2**26, 64


def files_at(source: str | PathLike[str], notes: list[str]) -> tuple[str, dict[str, Path]]:
    """What messages call a file, folder or glob, and its files by name."""
    path = Path(source)
    if path.is_dir() or (not path.exists() and set(str(path)) & set("*?[")):
        files = require_files([str(path)], (), notes)
        return path.name if len(files) > 1 else next(iter(files)), files
    return path.name, {path.name: path.absolute()}


def open_table(
    source: Any, columns: Sequence[Column], options: ReadOptions, added: Sequence[str] = ()
) -> tuple[FileRows, list[str]]:
    """With every column, and notes on the files as a whole. Each row knows its file."""
    scratch, notes = Scratch(), list[str]()
    if hasattr(source, "read"):
        name, content = Path(str(getattr(source, "name", "The open file"))).name, source.read()
        (path := scratch.path / "given").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        paths = {name: path}
    else:
        name, paths = files_at(source, notes)
    files = open_files(paths, columns, options, scratch.path, notes)
    require(groups := groups_of([f for f in files if f.bounds[-1]]), NO_ROWS.format(name))
    added = [*added, *[FILE] * (len(paths) > 1)]
    return FileRows(name, {}, groups, added, keep_alive=scratch), notes


def open_files(
    paths: Mapping[str, Path],
    columns: Sequence[Column],
    options: ReadOptions,
    scratch: Path,
    notes: list[str],
) -> list[StoredFile]:
    small = sum(path.stat().st_size for path in paths.values() if path.exists()) < SMALL_BYTES
    hold: Hold = "bytes" if small else "handle" if len(paths) <= MOST_HANDLES else "path"
    currencies = set[str | None]()

    def one(number: int, name: str) -> StoredFile:
        with opening(paths[name], [column.name for column in columns], options, name) as file:
            if file.cells == paths[name]:
                return UsersFile(file, columns, hold)
            done = convert_opened(file, target := scratch / f"{number}.parquet", columns, True)
        stored = StoredFile(name, target)
        stored.notes, stored.problems = done.notes, done.problems
        currencies.add(done.currency)
        return stored

    files = parallel.run_here(one, list(enumerate(paths)))
    if len(named := sorted(filter(None, currencies))) > 1:
        notes.append(f"The files are priced in {' and '.join(named)}, and nothing was converted.")
    return files
