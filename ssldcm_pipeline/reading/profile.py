"""Giving a column its type: survey every cell, settle how it is spelled, then convert it."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading import spellings
from ssldcm_pipeline.reading.options import Column, Kind, ReadOptions
from ssldcm_pipeline.reading.typed import Unreadable, plain_array

TYPES = {
    "id": pa.string(), "text": pa.string(), "number": pa.float64(), "flag": pa.bool_(),
    "time": pa.timestamp("us"), "clock": pa.bool_(), "choice": pa.bool_(),
}  # fmt: skip
_WANTED = {
    "number": "a finite number",
    "flag": "0 or 1, yes or no, true or false",
    "time": "a date or time, such as 2026-03-04T18:30",
}
HARD_SPACE = "[\u00a0\u2007\u202f]"
POINT_ZERO = r"^([0-9]+)\.0+$"
ROUNDED = r"[eE]\+[0-9]+$|^[0-9]{15}0+$"
CLOCK = r":|[0-9]{12}|[tT][0-9]{6}|^[0-9]{5}[.,][0-9]*[1-9]"
_PLAIN = r"^-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?$"
_SETTINGS = {"number": ("decimal", ".", ","), "time": ("date_order", "dmy", "mdy")}


def _readings(kind: str, cells: pd.Series) -> dict[str, np.ndarray]:
    if kind == "flag":
        return {"": spellings.flags(cells)}
    return spellings.numbers(cells) if kind == "number" else spellings.times(cells)


def _cells(array: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The different trimmed cells, and each row's place among them."""
    if pa.types.is_floating(array.type):  # 7.0 is the id 7, however long
        values = array.to_numpy(zero_copy_only=False)
        if (np.isnan(values) | ((np.abs(values) < 2**53) & (values == np.floor(values)))).all():
            array = pa.array(values, from_pandas=True).cast(pa.int64())
    encoded = array.dictionary_encode("encode")
    text = pc.fill_null(encoded.dictionary.cast(pa.string()), "")
    return pc.utf8_trim_whitespace(
        pc.replace_substring_regex(text, HARD_SPACE, " ")
    ), encoded.indices.to_numpy()


def _matching(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(False)


def _among(cells: pa.Array, words: Sequence[str]) -> np.ndarray:
    return pc.is_in(pc.utf8_lower(cells), pa.array(words, pa.string())).to_numpy(False)


def _native_kind(array: pa.Array) -> Kind | None:
    """The kind of a column that Parquet has typed already."""
    kind, types = array.type, pa.types
    if types.is_boolean(kind):
        return "flag"
    if types.is_timestamp(kind) or types.is_date(kind):
        return "time"
    numeric = types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)
    return "number" if numeric else None


@dataclass
class Profile:
    """What one column's cells are like. `seen` counts findings, and `first` has an example."""

    column: Column
    source: str
    """The column's name in the file."""
    options: ReadOptions
    kind: Kind = "text"
    remark: str | None = None
    unreadable: str | None = None
    style: str = ""
    native: Kind | None = None
    seen: Counter[object] = field(default_factory=Counter)
    first: dict[object, str] = field(default_factory=dict)
    words: set[str] = field(default_factory=set)
    currencies: set[str] = field(default_factory=set)

    def add(self, array: pa.Array, lines: np.ndarray) -> None:
        array, asked = self._plain(array), self.column.kind
        native = _native_kind(array)
        if asked == "clock":
            return
        if native and (asked in ("auto", native) or (asked, native) == ("choice", "flag")):
            self.native, empty = native, pc.is_null(array, nan_is_null=True).to_numpy(False)
            self._note("empty", empty, lines)
            self.seen["zoned"] += bool(getattr(array.type, "tz", None))
            if native == "number" and asked == "number":
                infinite = np.isinf(array.cast(pa.float64(), safe=False).to_numpy(False))
                self._note(("number", "bad", "."), infinite, lines, lambda row: "inf")
            return
        text, codes = self._distinct(array)

        def note(finding: object, among: np.ndarray | pd.Series) -> None:
            if (among := np.asarray(among)).any():
                self._note(finding, among[codes], lines, lambda row: text[codes[row]].as_py())

        textual = asked in ("id", "text")
        empty = _among(text, [""] if textual else spellings.EMPTY)
        note("empty", empty)
        note("filled", ~empty)
        if asked == "id" and _matching(text, ROUNDED).any():
            note("rounded", spellings.rounded_ids(text.to_pandas()))
        if textual:
            return
        if asked == "auto" and len(self.words) < 12:
            self.words |= set(pc.utf8_lower(text.filter(~empty)[:12]).to_pylist())
            note("none", _among(text, ["none"]))
        if asked in ("auto", "number") and (empty | _matching(text, _PLAIN)).all():  # most are
            grouped = _matching(text, r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$")
            note(("number", "open"), grouped)
            note(("number", "bad", ","), _matching(text, r"\.") & ~grouped)
            self.seen["no time"] += 1
        elif asked == "auto" and not _matching(text, "[0-9]").any():
            for style in ".,":
                note(("number", "bad", style), ~empty)
            self.seen["no time"] += 1
        else:
            self._try_all(text.to_pandas().astype(str), empty, note)

    def _try_all(self, cells: pd.Series, empty: np.ndarray, note: Callable[..., None]) -> None:
        asked = self.column.kind
        self._try({"auto": "number", "choice": "flag"}.get(asked, asked), cells, empty, note)
        if asked == "auto":
            note("code", cells.str.fullmatch(r"0[0-9]+|[0-9]{16,}"))
            if cells[~empty].str.contains(r"[0-9].*[ ./-].*[0-9]{2}").all():
                self._try("time", cells, empty, note)
            else:
                self.seen["no time"] += 1

    def _plain(self, array: pa.Array) -> pa.Array:
        try:
            array, self.remark = plain_array(array, self.source, self.column.kind == "id")
        except Unreadable as error:
            self.unreadable, array = str(error), pa.nulls(len(array), pa.string())
        if (
            self.options.missing_numbers
            and _native_kind(array) == "number"
            and self.column.kind != "id"
        ):
            coded = pc.is_in(
                array.cast(pa.float64(), safe=False), pa.array(self.options.missing_numbers)
            )
            array = pc.if_else(coded, None, array)
        return array

    def _distinct(self, array: pa.Array) -> tuple[pa.Array, np.ndarray]:
        text, codes = _cells(array)
        if self.column.kind in ("id", "choice"):  # some exports write 17 as 17.0
            text = pc.replace_substring_regex(text, POINT_ZERO, r"\1")
        if self.options.missing_cells and self.column.kind != "id":
            text = pc.if_else(_among(text, self.options.missing_cells), "", text)
        return text, codes

    def _try(
        self, kind: str, cells: pd.Series, empty: np.ndarray, note: Callable[..., None]
    ) -> None:
        readings = _readings(kind, cells)
        failed = {style: np.isnan(values) & ~empty for style, values in readings.items()}
        for style, bad in failed.items():
            note((kind, "bad", style), bad)
        if len(readings) == 2:
            one, other = readings.values()
            note((kind, "open"), np.abs(one - other) > 0)
        if kind == "time":
            self.seen["zoned"] += bool(cells.str.contains(r"\d(?:Z|\s?UTC|\+00:?00)$").any())
        if kind == "number":
            self.currencies |= spellings.currencies(cells[~(failed["."] & failed[","])])

    def _note(
        self,
        finding: object,
        rows: np.ndarray,
        lines: np.ndarray,
        cell: Callable[[int], str] | None = None,
    ) -> None:
        if count := int(rows.sum()):
            row = int(rows.argmax())
            example = f'"{cell(row)[:60]}", ' if cell and cell(row) else ""
            self.seen[finding] += count
            self.first.setdefault(finding, f"{example}line {lines[row]}")

    def find_kind(self) -> None:
        self.kind = self.native or self.column.kind
        if self.kind == "choice":
            self.kind = "id" if self.seen["flag", "bad", ""] else "flag"
        if self.kind != "auto":
            return
        half = self.seen["filled"] / 2
        pairs = [set(pair) for pair in spellings.FLAG_PAIRS[3:6]]
        # Y may be a cabin, so single letters count only as a whole pair.
        if self.words in pairs or (self.words and any(self.words <= pair for pair in pairs[:2])):
            self.kind = "flag"
        elif self.seen["none"] and 0 < len(self.words) < 12:  # an answer, beside a few others
            self.kind = "text"
        elif self._fewest_bad("number") < half and not self.seen["code"]:
            self.kind = "number"
        else:
            timely = not self.seen["no time"] and self._fewest_bad("time") < half
            self.kind = "time" if timely else "text"

    def _fewest_bad(self, kind: str) -> int:
        return min(self.seen[kind, "bad", style] for style in _SETTINGS[kind][1:])

    @property
    def evident_style(self) -> str | None:
        """The style that reads more of the cells than the other does."""
        if self.kind not in _SETTINGS:
            return None
        bad = {style: self.seen[self.kind, "bad", style] for style in _SETTINGS[self.kind][1:]}
        return min(bad, key=bad.__getitem__) if len(set(bad.values())) > 1 else None

    def convert(self, array: pa.Array) -> pa.Array:
        array = self._plain(array)
        if _native_kind(array) == "time" and getattr(array.type, "tz", None):
            array = pc.local_timestamp(array)
        if self.kind == "clock":
            return self._has_clock(array)
        if self.native == "number" and array.type in (pa.float32(), pa.float16()):
            array = array.cast(pa.float32()).cast(pa.string())  # 0.1, not 0.10000000149
        if self.native:
            return array.cast(TYPES[self.kind], safe=False)
        text, codes = self._distinct(array)
        empty = _among(text, spellings.EMPTY if self.kind == "number" else [""])
        filled = pc.if_else(empty, None, text)
        if self.kind in ("id", "text"):
            return filled.take(codes)
        if (self.kind, self.style) == ("number", ".") and (empty | _matching(text, _PLAIN)).all():
            return filled.cast(pa.float64()).take(codes)
        values = _readings(self.kind, text.to_pandas().astype(str))[self.style]
        if self.column.kind != "auto":  # in a label, an empty cell can mean that it is unknown
            values = np.where(empty, np.nan, values)
        typed = pa.array(values, from_pandas=True)
        if self.kind == "time":
            typed = typed.cast(pa.int64(), safe=False)
        return typed.cast(TYPES[self.kind]).take(codes)

    def _has_clock(self, array: pa.Array) -> pa.Array:
        """A typed midnight is a date, since it cannot say otherwise."""
        if _native_kind(array) == "time":
            moments = array.cast(TYPES["time"], safe=False)
            return pc.not_equal(moments, pc.floor_temporal(moments, unit="day"))
        text, codes = _cells(array)
        return pa.array(_matching(text, CLOCK)).take(codes)


def settle(
    surveys: Sequence[Profile], name: str, options: ReadOptions, delimiter: str | None
) -> tuple[list[str], dict[str, str]]:
    """Fix each column's kind and style. Returns the notes, and the problems of "auto" columns."""
    notes, problems = list[str](), {}
    for survey in surveys:
        survey.find_kind()
    evident = {(survey.kind, survey.evident_style) for survey in surveys}
    for survey in surveys:
        others: set[str | None] = {
            style for kind, style in evident if style and kind == survey.kind
        }
        if survey.kind == "number" and delimiter is None:  # here true numbers always have a point
            others = set()
        where = f'{name}: "{survey.source}"'
        problem = _settle_style(survey, where, options, others, delimiter, notes)
        notes += [f"{where} {survey.remark}"] if survey.remark else []
        if survey.seen["zoned"] and any(s.kind == "time" and not s.seen["zoned"] for s in surveys):
            notes.append(
                f"{where} has a time zone and other times have none. It was read as that zone's "
                "clock shows it: if the others are local times, convert it to local time too."
            )
        if survey.unreadable:
            problem = (
                f"{where} has the type {survey.unreadable}, which cannot be read. Save it as "
                "numbers or text."
            )
        if survey.seen["rounded"]:
            problem = spellings.rounded(where, survey.first["rounded"])
        if problem is None and survey.seen["empty"] and not survey.column.nullable:
            problem = (
                f"{where} is empty in {survey.seen['empty']:,} rows (first: "
                f"{survey.first['empty']}). Fill in or remove those rows."
            )
        if problem and survey.column.kind != "auto":
            raise InputError(problem)
        if problem:
            survey.kind, problems[survey.column.name] = "text", problem
    return notes, problems


def _settle_style(
    survey: Profile,
    where: str,
    options: ReadOptions,
    others: set[str | None],
    delimiter: str | None,
    notes: list[str],
) -> str | None:
    kind, seen = survey.kind, survey.seen
    if kind in _SETTINGS:
        setting, usual, unusual = _SETTINGS[kind]
        style = "." if survey.native == "number" else getattr(options, setting)
        style = style or survey.evident_style or (others.pop() if len(others) == 1 else None)
        if style is None and seen[kind, "open"]:
            example = survey.first[kind, "open"]
            pointed = "." in example.rpartition(", line")[0]
            if kind == "time" or not (delimiter == "," or (pointed and delimiter != ";")):
                return (
                    f"{where} can be read two ways throughout (first: {example}). Set "
                    f'{setting} to "{usual}" or "{unusual}".'
                )
            if not pointed:
                notes.append(
                    f"{where}: commas were read as thousands separators (first: {example}). Set "
                    'decimal to "," if they are decimal marks.'
                )
        survey.style = style or usual
    if bad := seen[finding := (kind, "bad", survey.style)]:
        return (
            f"{where} has {bad:,} unreadable values (first: {survey.first[finding]}). "
            f"Each must be {_WANTED[kind]}: correct or remove those rows."
        )
    if kind == "number" and len(survey.currencies) > 1:
        return (
            f"{where} mixes the currencies {' and '.join(sorted(survey.currencies))}. "
            "Convert it to one currency."
        )
    return None
