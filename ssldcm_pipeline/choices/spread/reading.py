"""Sharing Parquet files out among the workers, so that each request is whole on one of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, pairwise
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ssldcm_pipeline import parallel
from ssldcm_pipeline.choices.grouping import batches, group_files, runs
from ssldcm_pipeline.choices.labels import Roles
from ssldcm_pipeline.choices.loading import request_column, role_columns
from ssldcm_pipeline.choices.spread.data import OnWorkers, form_of
from ssldcm_pipeline.choices.spread.keyed import Keyed, exchanged, text_keys
from ssldcm_pipeline.choices.table import NoRows, Table
from ssldcm_pipeline.parallel import Parts
from ssldcm_pipeline.reading.names import FILE, find_column
from ssldcm_pipeline.reading.options import ReadOptions
from ssldcm_pipeline.reading.sources import partition_of
from ssldcm_pipeline.reading.tables.columns import group_sizes, id_range
from ssldcm_pipeline.reading.tables.file_rows import FileRows
from ssldcm_pipeline.reading.tables.opening import files_at, open_files
from ssldcm_pipeline.storage.scratch import Scratch

MOST_SPLIT = 100_000
"""With more requests than this in several workers' files, the rows need a sort."""
Place = tuple[str, Path, int]
"""A row group: its file's name and path, and its number there."""


@dataclass(frozen=True)
class Reading:
    """How to read the files. `finish` makes ChoiceData of a table."""

    roles: Roles
    options: ReadOptions
    memory: int | str | None
    outside: bool
    finish: Callable[[Table], Any]
    source: str = ""
    added: tuple[str, ...] = ()
    whole_ids: bool = False

    def rows(self, places: list[Place]) -> FileRows:
        paths, scratch = {name: path for name, path, _ in places}, Scratch()
        files = open_files(paths, role_columns(self.roles), self.options, scratch.path, [])
        by_name = dict(zip(paths, files, strict=True))
        groups = [(by_name[name], number) for name, _, number in places]
        return FileRows(self.source, {}, groups, self.added)

    def keys(self, rows: FileRows, start: int, stop: int) -> Keyed:
        """Each run of one request's rows: its hash, and its first row."""
        starts, ids = runs(rows.keys(self.roles.request, start, stop))
        if self.whole_ids:
            return Keyed(pd.util.hash_array(ids.astype(np.int64).to_numpy()), start + starts)
        return Keyed(text_keys(ids.astype(str)), start + starts)


def on_workers(
    source: Any, reading: Reading, read_here: Callable[[], Any]
) -> tuple[OnWorkers | None, list[str]]:
    """The data and the notes on it; or None, if this machine must read it."""
    if (workers := parallel.remote.get()) is None or not isinstance(source, str | PathLike):
        return None, []
    name, paths = files_at(source, notes := list[str]())
    try:
        places, sizes, ends, reading = _surveyed(paths, replace(reading, source=name))
    except (OSError, pa.ArrowInvalid):  # not Parquet, or the reader here will say what is wrong
        return None, []
    if not places:
        return None, []
    if not (count := workers.seeing(list(paths.values()))):
        return None, [f"{name}: some workers do not see these files, so this machine read them."]
    home = (np.cumsum(sizes) - sizes / 2) * count // sizes.sum()
    shares = [np.flatnonzero(home == number) for number in np.unique(home)]
    if (split := _split_requests(workers, reading, places, shares, ends)) is None:
        return None, [
            f"{name}: over {MOST_SPLIT:,} requests are split between files, so this machine read "
            "and sorted them. For the workers to read them, write each request's rows together."
        ]
    tasks = _joining(places, shares, *split)
    held = workers.keep(_read, [(reading, *task) for task in tasks])
    facts = workers.fetch(_facts, [(part,) for part in held])
    parts: Parts[Any] = Parts(list(compress(held, facts)), workers)
    if len({own[0].names_choice for own in facts if own}) != 1:  # no share alone can settle that
        return None, []
    forms, counts, weights, more = zip(*filter(None, facts), strict=True)
    requests, labeled, rows = np.sum(counts, axis=0).tolist()
    data = OnWorkers(parts, forms[0], requests, labeled, rows, read_here)
    total, positive = np.sum(weights, axis=0).tolist()
    if any(form.weight_unit != 1 for form in forms):  # survey weights have one mean
        data = data.with_table(partial(Table.in_units_of, unit=total / positive))
    else:
        data.form.repeats = total / requests
    return data, [*notes, *dict.fromkeys(note for own in more for note in own)]


def _surveyed(
    paths: dict[str, Path], reading: Reading
) -> tuple[list[Place], np.ndarray, list[tuple[float, float]], Reading]:
    """From the files' footers: the row groups, their sizes, and their least and greatest ids."""
    places, sizes, ends, names, whole_ids = [], [], [], dict[str, None](), True
    for name, path in paths.items():
        footer = pq.read_metadata(path)
        schema = footer.schema.to_arrow_schema()
        names |= dict.fromkeys([*schema.names, *partition_of(path)])
        request = find_column(reading.roles.request, schema.names)
        kind = schema.field(request).type if request else pa.null()
        whole_ids &= pa.types.is_integer(kind) and kind != pa.uint64()
        for number, size in enumerate(group_sizes(footer)):
            if size:
                places.append((name, path, number))
                sizes.append(size)
                known = id_range(footer, number, str(request)) if whole_ids else None
                ends.append(known or (-np.inf, np.inf))
    added = (*names, *request_column(reading.roles), *[FILE] * (len(paths) > 1))
    return places, np.array(sizes), ends, replace(reading, added=added, whole_ids=whole_ids)


def _split_requests(
    workers: parallel.Workers,
    reading: Reading,
    places: list[Place],
    shares: list[np.ndarray],
    ends: list[tuple[float, float]],
) -> tuple[pd.DataFrame, np.ndarray] | None:
    """The row groups that have a request of several shares, and each share's other requests."""
    columns, found, alone = ["share", "place"], list[pd.DataFrame](), np.zeros(len(shares), int)
    spans = sorted((min(ends[n][0] for n in own), max(ends[n][1] for n in own)) for own in shares)
    if all(one[1] < other[0] for one, other in pairwise(spans)):
        return pd.DataFrame(columns=["key", *columns], dtype=np.uint64), alone + 1
    tasks = [(reading, [places[n] for n in own], own, number) for number, own in enumerate(shares)]
    for keys, values in exchanged(Parts(workers.keep(_requests, tasks), workers)):
        table = pd.DataFrame({"key": keys, **dict(zip(columns, values, strict=True))})
        again = table[table["key"].duplicated(keep=False)]
        found.append(split := again[again.groupby("key")["share"].transform("nunique") > 1])
        alone += np.bincount(table["share"].drop(split.index), minlength=len(shares))
        if sum(own["key"].nunique() for own in found) > MOST_SPLIT:
            return None
    return pd.concat(found), alone


def _requests(reading: Reading, places: list[Place], numbers: np.ndarray, share: int) -> Keyed:
    rows = reading.rows(places)
    spans = list(pairwise(rows.bounds))
    keys = parallel.run_here(lambda *span: pd.unique(reading.keys(rows, *span).keys), spans)
    place = np.repeat(numbers, list(map(len, keys)))
    return Keyed(np.concatenate(keys), np.array([0 * place + share, place], np.int32))


def _joining(
    places: list[Place], shares: list[np.ndarray], split: pd.DataFrame, alone: np.ndarray
) -> parallel.Tasks:
    """One of the shares that have a split request takes it, and reads the others' rows of it."""
    turn = pd.util.hash_pandas_object(split[["key", "share"]], index=False).to_numpy()
    owner = split["key"].map(split.iloc[np.argsort(turn)].groupby("key")["share"].first())
    tasks = []
    for number, own in enumerate(shares):
        taken, given = split[owner == number], split[(owner != number) & (split["share"] == number)]
        read = np.union1d(own, taken["place"].to_numpy(int))
        keys = (np.unique(table["key"]) for table in (taken, given))
        if alone[number] or len(taken):
            tasks.append(([places[n] for n in read], np.isin(read, own), *keys))
    return tasks


def _read(
    reading: Reading, places: list[Place], own: np.ndarray, taken: np.ndarray, given: np.ndarray
) -> Any:
    rows, indices = reading.rows(places), None
    if len(taken) or len(given):
        kept = np.repeat(own, np.diff(rows.bounds))
        for start, stop in batches(rows):
            keys, starts = reading.keys(rows, start, stop)
            sizes = np.diff(starts, append=stop)
            kept[start:stop] &= np.repeat(~np.isin(keys, given), sizes)
            kept[start:stop] |= np.repeat(np.isin(keys, taken), sizes)
        indices = np.flatnonzero(kept)
    try:
        table = group_files(rows, reading.roles, reading.memory, reading.outside, indices)
    except NoRows:  # none is available
        return None
    return replace(reading.finish(table), notes=tuple(rows.notes))


def _facts(data: Any) -> tuple[Any, ...]:
    if data is None:
        return ()
    weights = data.weight.sum() * data.table.weight_unit, np.count_nonzero(data.weight)
    return form_of(data.table), (len(data), data.n_labeled, data.n_rows), weights, data.notes
