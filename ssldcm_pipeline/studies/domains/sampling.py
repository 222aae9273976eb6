"""What the synthetic samples share: drawing logit choices, and writing the file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.storage.database import connect, literal, parquet
from ssldcm_pipeline.storage.scratch import Scratch
from ssldcm_pipeline.storage.writing import replacing

_FORMATS = {".csv": "csv", ".jsonl": "json", ".ndjson": "json", ".parquet": "parquet"}


def draw_choices(
    utility: np.ndarray, request: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Flags for one row of each request, drawn with its logit probability."""
    felt = utility + random.gumbel(size=len(utility))
    return felt == np.maximum.reduceat(felt, np.flatnonzero(np.diff(request, prepend=-1)))[request]


@contextmanager
def sample_writer(path: Path) -> Iterator[Callable[[pd.DataFrame], None]]:
    """Collects parts on disk, and writes them in the format that the name asks for."""
    kind = _FORMATS.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    if kind is None:
        raise InputError(f"{path}: name the sample with .csv, .csv.gz, .jsonl or .parquet.")
    scratch, parts = Scratch(), list[Path]()

    def append(table: pd.DataFrame) -> None:
        parts.append(scratch.path / f"{len(parts)}.parquet")
        table.to_parquet(parts[-1], index=False)

    yield append
    options = "" if kind == "parquet" else ", TIMESTAMPFORMAT '%Y-%m-%dT%H:%M:%S'"
    with connect() as db, replacing(path) as draft:
        db.execute(f"COPY (FROM {parquet(*parts)}) TO {literal(draft)} (FORMAT {kind} {options})")


def minutes(count: np.ndarray) -> np.ndarray:
    return count * np.timedelta64(60, "s")
