"""What a column with value labels or levels is. Only their definition decides, and never which of
them a file happens to hold."""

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

LONGEST_SCALE = 11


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


def with_labels(profile: Profile, labels: Mapping[float, str]) -> list[Profile]:
    """As text, it keeps its codes beside it for wherever numbers are needed."""
    column, options = profile.column, profile.options
    labels = {
        float(code): text.strip()
        for code, text in labels.items()
        if text.strip() and code not in options.missing_numbers and abs(code) < 2**31 - 27
    }  # Stata's own missing values are the largest integers
    if not _names_categories(sorted(labels), column.kind):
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


def _names_categories(codes: list[float], kind: Kind) -> bool:
    """They do not if they are a flag's, or mark only the unknown, or some points of a scale."""
    if kind not in ("auto", "text", "id", "choice"):
        return False
    real = [code for code in codes if code >= 0 and not spellings.is_code(code)]
    if kind != "text" and set(real if kind == "choice" else codes) <= {0, 1}:
        return False
    return bool((np.diff(real) == 1).any() or (len(real) > 2 and real[-1] > LONGEST_SCALE))


def _reading(labels: Sequence[str], options: ReadOptions) -> Kind:
    """What the reader makes of a column with all of these, such as a flag of "yes" and "no"."""
    profile = Profile(Column(""), "", options)
    profile.add(pa.array(labels, pa.string()), str)
    profile.find_kind()
    return "text" if profile.settle_style("", None, None) else profile.reads_as
