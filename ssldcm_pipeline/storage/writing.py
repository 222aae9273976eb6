"""Writing our files, so that a reader finds the old one or the new one and never a part."""

import base64
import json
import os
import re
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ssldcm_pipeline.errors import InputError

UNFINISHED = ".unfinished-"
_FORMULA = re.compile(r"^(?![+-]?\d+(?:\.\d*)?(?:[eE][+-]?\d+)?$)(?=\s*[=+\-@]|[\t\r])")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft beside `path`, which takes its place if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{UNFINISHED}{uuid.uuid4().hex[:12]}-{path.name[-80:]}")
    try:
        yield draft
        flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Make sure that the content reaches the disk before its name does."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def write_json(path: Path, content: Any, indent: int | None = 1) -> None:
    with replacing(path) as draft:
        text = json.dumps(content, indent=indent, ensure_ascii=False, allow_nan=False)
        draft.write_text(text + "\n", encoding="utf-8")


def packed(values: np.ndarray, dtype: str) -> str:
    """Very many numbers as text for a JSON file: their bytes, deflated, in base 64."""
    return base64.b64encode(zlib.compress(np.asarray(values, dtype).tobytes(), 1)).decode()


def unpacked(text: str, dtype: str) -> np.ndarray:
    try:
        return np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype).copy()
    except zlib.error as error:
        raise ValueError(error) from None


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be opened ({error.strerror}). Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not whole JSON ({error}). Restore it from a good copy."
        ) from None


def write_csv(path: Path, table: pd.DataFrame, float_format: str | None = "%.10g") -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        return _FORMULA.sub("'", cell, count=1) if isinstance(cell, str) else cell

    header, table = list(map(inert, table)), table.set_axis(range(table.shape[1]), axis=1)
    for column in table.select_dtypes(exclude=["number", "bool", "datetime"]):
        if any(inert(cell) != cell for cell in table[column].dropna().unique()):
            table[column] = table[column].map(inert)
    with replacing(path) as draft:
        table.to_csv(
            draft, header=header, index=False, float_format=float_format, lineterminator="\n"
        )


def read_arrow(path: Path) -> pa.Table:
    """One of our own Parquet tables."""
    with pa.OSFile(str(path)) as file:
        return pq.ParquetFile(file, pre_buffer=False).read(use_threads=False)


def read_table(path: Path) -> pd.DataFrame:
    return read_arrow(path).to_pandas(use_threads=False)
