"""What a column with value labels or levels is. Only their definition decides, and never which of
them a file happens to hold."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssldcm_pipeline.reading import spellings
from ssldcm_pipeline.reading.names import number_column
from ssldcm_pipeline.reading.options import Column, Kind, ReadOptions
from ssldcm_pipeline.reading.profile import Profile

_UNKNOWN = re.compile(
    r"^(dk|n/?a)\b|know|refus|missing|no (answer|response)|skipped"
    r"|not (applic|answer|asked|stated)",
    re.I,
)
_ANCHOR = re.compile(
    r"\b(very|not|at all|strongly|extremely|complete\w*|neither|never|always|none|(dis)?agree|or "
    r"(more|less|over|under)|low\w*|high\w*|least|most|worst|best|poor|excellent|min\w*|max\w*"
    r"|left|right|(un)?likely|(dis)?satisfied)\b",
    re.I,
)
"""Words for the ends or the middle of a scale."""


@dataclass(kw_only=True)
class Named(Profile):
    """Codes, read as their labels. One with no label is its own."""

    labels: Mapping[float, str]

    def plain(self, array: pa.Array) -> pa.Array:
        coded = super().plain(array).cast(pa.float64()).dictionary_encode()
        codes = coded.dictionary.to_pylist()
        texts = [self.labels.get(code, f"{code:.15g}" if code == code else "") for code in codes]
        return pa.array(texts, pa.string()).take(coded.indices)


class Marker(Profile):
    """Infinite numbers beside a column declare it a category: see `Rows.is_categorical`."""

    def add(self, *_: object) -> None:
        self.native = "number"

    def convert(self, array: pa.Array, kind: Kind | None = None) -> pa.Array:
        return pc.if_else(pc.is_null(array), None, np.inf)


def with_labels(profile: Profile, labels: Mapping[float, str], notes: list[str]) -> list[Profile]:
    """As text, it keeps its codes beside it for wherever numbers are needed."""
    column, options = profile.column, profile.options
    labels = {
        float(code): text.strip()
        for code, text in labels.items()
        if text.strip() and code not in options.missing_numbers and abs(code) < 2**31 - 27
    }  # Stata's own missing values are the largest integers
    real = {c: t for c, t in labels.items() if not (spellings.is_code(c) or _UNKNOWN.search(t))}
    if not _names_categories(real, column.kind, options):
        if column.kind == "auto" and not set(labels) <= {0, 1}:
            listed = ", ".join(f'{code:g} "{text}"' for code, text in list(labels.items())[:5])
            notes.append(
                f'"{profile.source}" was read as numbers, since its labels mark only some ({listed}'
                f"). For a category write C({profile.source}), and for the unknown set missing."
            )
        return [profile]
    times = Counter(text.casefold() for text in labels.values())
    labels = {c: f"{t} ({c:.15g})" if times[t.casefold()] > 1 else t for c, t in labels.items()}
    if column.kind == "auto" and _reading(list(labels.values()), options) == "text":
        column = replace(column, kind="text")
    codes = Profile(Column(number_column(column.name), "number"), profile.source, options)
    named = Named(column, profile.source, options, labels=labels)
    return [named, codes] if column.kind == "text" else [named]


def with_levels(profile: Profile, levels: Sequence[str]) -> list[Profile]:
    """A factor is a category, even of numbers."""
    column, options = profile.column, profile.options
    if column.kind != "auto" or (reading := _reading(levels, options)) in ("flag", "time"):
        return [profile]
    marker = Marker(Column(number_column(column.name), "number"), profile.source, options)
    text = Profile(replace(column, kind="text"), profile.source, options)
    return [text, marker] if reading == "number" else [text]


def _names_categories(labels: Mapping[float, str], kind: Kind, options: ReadOptions) -> bool:
    """They do not if they are those of 0 and 1, or mark only some points of a scale."""
    if len(labels) < 2 or (kind != "text" and set(labels) <= {0, 1}):
        return False
    if kind == "flag":  # as where 1 is "yes" and 2 is "no"
        return _reading(list(labels.values()), options) == "flag"
    anchors = (np.diff(sorted(labels)) > 1).all() and any(map(_ANCHOR.search, labels.values()))
    return kind in ("auto", "text", "id", "choice") and not anchors


def _reading(labels: Sequence[str], options: ReadOptions) -> Kind:
    """What the reader makes of a column with all of these, such as a flag of "yes" and "no"."""
    profile = Profile(Column(""), "", options)
    profile.add(pa.array(labels, pa.string()), str)
    profile.find_kind()
    return "text" if profile.settle_style("", None, None) else profile.reads_as
