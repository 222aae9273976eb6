"""When two spellings of a header or a category mean the same."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from ssldcm_pipeline.errors import InputError, nearest

LINE = "_line"
"""The column that ties each row of a converted table to its line in the user's file."""
FILE = "_file"
POSITION = "_position"
"""In a sorted Parquet table: each row's number in the input, from 0."""
BOTH = " & "
"""Joins the names of a request's columns, into that of the column which joins their values."""
_BESIDE = "_number:"


def number_column(column: str) -> str:
    """Where the reader puts the codes of labels, and the numbers of text such as "5,538 km"."""
    return _BESIDE + column


def is_ours(column: str) -> bool:
    """Whether the reader added this column."""
    return column in (LINE, FILE, POSITION) or column.startswith(_BESIDE)


@lru_cache(maxsize=2**14)
def category_key(text: str) -> str:
    """Categories match whatever their letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).split()).casefold()


@lru_cache(maxsize=2**14)
def header_key(name: str) -> str:
    """Headers match as categories do, and a space, hyphen and underscore are alike."""
    return re.sub(r"[ _-]+", "_", category_key(name))


def find_column(name: str, columns: Iterable[str]) -> str | None:
    """The column that `name` means; an exact match wins."""
    columns = list(columns)
    if name in columns:
        return name
    return next((column for column in columns if header_key(str(column)) == header_key(name)), None)


def require_column(name: str, columns: Iterable[str], source: str) -> str:
    columns = list(columns)
    found = find_column(name, columns)
    if found is None:
        columns = [column for column in columns if not is_ours(str(column))]
        raise InputError(
            f'{source}: there is no column "{name}". {nearest(name, columns)} '
            "Add the column or correct the name."
        )
    return found
