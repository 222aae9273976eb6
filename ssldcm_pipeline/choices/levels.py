"""The combinations of values that some columns take, of which there can be millions."""

import ast
import re
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import label, level_key
from ssldcm_pipeline.choices.chunk import Chunk
from ssldcm_pipeline.choices.transforms import called, factor
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.parallel import Parts
from ssldcm_pipeline.reading.rows import BATCH_ROWS, FrameRows, Rows, SomeRows
from ssldcm_pipeline.storage.writing import packed, unpacked

Built = TypeVar("Built")
_known: WeakKeyDictionary[Rows, dict[Hashable, Any]] = WeakKeyDictionary()
_lock = threading.RLock()


def remembered(rows: Rows, key: Hashable, build: Callable[[], Built]) -> Built:
    """What is worked out from a whole column, and then asked for a chunk at a time."""
    with _lock:
        if key not in (known := _known.setdefault(rows, {})):
            known[key] = build()
        return known[key]


def distinct(rows: Rows, column: str) -> tuple[np.ndarray, pd.Series]:
    """Each row's index among the column's different values, and those, the empty one too."""
    return remembered(
        rows, ("distinct", column), lambda: _merged(rows, lambda *span: rows.read(column, *span))
    )


def _merged(rows: Rows, read: Callable[[int, int], pd.Series]) -> tuple[np.ndarray, pd.Series]:
    codes, values, seen = [], [], 0
    for start in range(0, len(rows), BATCH_ROWS):
        cells = read(start, min(start + BATCH_ROWS, len(rows)))
        index, found = pd.factorize(cells, use_na_sentinel=False)
        codes.append((index + seen).astype(np.int32))
        values.append(pd.Series(np.asarray(found) if cells.dtype == "category" else found))
        seen += len(found)
    if len(codes) == 1:
        return codes[0], values[0]
    merged, found = pd.factorize(pd.concat(values), use_na_sentinel=False)
    return merged.astype(np.int32)[np.concatenate(codes)], pd.Series(found)


def combined(codes: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A code from 0 for each combination of these, and the first row that has each."""
    joint = np.zeros(len(codes[0]), np.int64)
    for more in codes:
        width = int(more.max(initial=0)) + 1
        if joint.max(initial=0) * float(width) > 2**62:
            joint = pd.factorize(joint)[0]
        joint = joint * width + more
    joint, found = pd.factorize(joint, size_hint=2**12)
    first = np.empty(len(found), np.int64)
    first[joint[::-1]] = np.arange(len(joint))[::-1]
    return joint.astype(np.int32), first


@dataclass(frozen=True, eq=False)
class Levels:
    """They match as categories do, whatever their spelling and the type of their column."""

    expressions: tuple[str, ...]
    labels: tuple[list[str], ...]
    """The values of each expression."""
    codes: np.ndarray
    """Expressions by levels: an index in `labels`."""

    @classmethod
    def of(cls, rows: Rows, expressions: Sequence[str]) -> tuple[Self, np.ndarray]:
        """Those that the rows have, and each row's."""

        def build() -> tuple[Self, np.ndarray]:
            codes, labels = zip(*(_coded(rows, e) for e in expressions), strict=True)
            if all("" in texts for texts in labels):  # one may be, as a one-way trip's return is
                _refuse_empty(rows, expressions, codes, labels)
            if len(codes) == 1:
                return cls(tuple(expressions), labels, np.arange(len(labels[0]))[None]), codes[0]
            joint, first = combined(codes)
            return cls(tuple(expressions), labels, np.array([c[first] for c in codes])), joint

        return remembered(rows, ("levels", *expressions), build)

    @classmethod
    def across(cls, parts: Parts[Any], expressions: Sequence[str]) -> "Levels":
        """Those that the tables of some parts of ChoiceData have."""
        found = parts.each(_of_part, expressions)
        if len(found) == 1:
            return found[0]
        named = [
            np.concatenate([np.array(own.labels[n], object)[own.codes[n]] for own in found])
            for n in range(len(expressions))
        ]
        table = pd.DataFrame(dict(enumerate(named))).add_prefix("e")
        joint = cls.of(FrameRows("", {}, table), list(table))[0]
        return replace(joint, expressions=tuple(expressions))

    def __len__(self) -> int:
        return self.codes.shape[1]

    @property
    def name(self) -> str:
        return ":".join(_names(self.expressions))

    @property
    def columns(self) -> list[str]:
        return [column for e in self.expressions for column in sorted(factor(e).columns)]

    def index(self) -> pd.Index:
        """Whole numbers are numbers again."""
        parts = [pd.Index(texts, dtype=str) for texts in self.labels]
        parts = [p.astype(int) if p.str.fullmatch(r"0|-?[1-9]\d{0,17}").all() else p for p in parts]
        index = pd.MultiIndex(parts, self.codes, names=_names(self.expressions))
        return index if index.nlevels > 1 else index.get_level_values(0)

    def described(self, level: int) -> str:
        return ", ".join(t[c] for t, c in zip(self.labels, self.codes[:, level], strict=True))

    def find(self, rows: Rows, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The level of each of these rows, or -1 for a new one."""
        theirs, codes = self.of(rows, self.expressions)
        if theirs is self:
            return codes[start:stop]
        return remembered(rows, self, lambda: self._indices(theirs))[codes[start:stop]]

    def _indices(self, other: "Levels") -> np.ndarray:
        parts = []
        for ours, theirs, codes in zip(self.labels, other.labels, other.codes, strict=True):
            found = pd.Index(ours, dtype=str).get_indexer(pd.Index(theirs, dtype=str))
            if (missed := np.flatnonzero(found < 0)).size:
                keys = pd.Index(list(map(level_key, ours)))
                found[missed] = keys.get_indexer([level_key(theirs[k]) for k in missed])
            parts.append(found[codes])
        joint = combined(list(np.hstack([self.codes, parts]) + 1))[0][len(self) :]
        return np.where(joint < len(self), joint, -1)

    def to_json(self) -> dict[str, Any]:
        codes = packed(self.codes, "<i4")
        return {"expressions": self.expressions, "labels": self.labels, "codes": codes}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        expressions, labels = tuple(stored["expressions"]), tuple(stored["labels"])
        codes = unpacked(stored["codes"], "<i4").reshape(len(expressions), -1)
        for expression, texts, used in zip(expressions, labels, codes, strict=True):
            factor(expression)
            if used.min() < 0 or used.max() >= len(texts):
                raise ValueError("a level has no name")
        return cls(expressions, labels, codes)


def _of_part(part: Any, expressions: Sequence[str]) -> Levels:
    return Levels.of(part.table.rows, expressions)[0]


def _refuse_empty(
    rows: Rows, expressions: Sequence[str], codes: Sequence[np.ndarray], labels: Sequence[list[str]]
) -> None:
    empty = np.all([c == texts.index("") for c, texts in zip(codes, labels, strict=True)], axis=0)
    if empty.any():
        count = f"{empty.sum():,}" + " or more" * isinstance(rows, SomeRows)
        raise InputError(
            f'{rows.source}: "{":".join(_names(expressions))}" is empty in {count} rows '
            f"(first: {rows.locate(int(empty.argmax()))}). Correct or remove those rows."
        )


def _names(expressions: Sequence[str]) -> list[str]:
    return [_column(expression) or factor(expression).name for expression in expressions]


def _column(expression: str) -> str | None:
    """If that is all that it is, with or without C()."""
    tree = factor(expression).tree
    tree = tree.args[0] if isinstance(tree, ast.Call) and called(tree) == "C" else tree
    return tree.id if isinstance(tree, ast.Name) else None


def _coded(rows: Rows, expression: str) -> tuple[np.ndarray, list[str]]:
    def evaluated(start: int, stop: int) -> pd.Series:
        found = Chunk(rows, np.array([start, stop])).categories(expression)
        return pd.Series(np.array(found.labels, object)[found.codes])

    def build() -> tuple[np.ndarray, list[str]]:
        column = _column(expression)
        codes, values = (
            distinct(rows, rows.find(column, True)) if column else _merged(rows, evaluated)
        )
        if values.dtype.kind in "iu" and values.notna().all():
            return codes, values.astype(str).tolist()
        # A date is the same level whether it was read as a time or as text.
        texts = [_CLOCK.sub(_short, label(value)) for value in values.astype(object).fillna("")]
        same = pd.factorize(np.array(list(map(level_key, texts)), object))[0]
        first = np.unique(same, return_index=True)[1]
        return same.astype(np.int32)[codes], [texts[k] for k in first]

    return remembered(rows, ("coded", expression), build)


_CLOCK = re.compile(r"^(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d)(:00)?$")


def _short(time: re.Match[str]) -> str:
    return time[1] if time[2] == "00:00" else f"{time[1]} {time[2]}"
