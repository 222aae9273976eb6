"""The one set of rules for a column: profile every cell, settle its kind and spelling, convert it.

Findings are counts over cells, so they do not depend on how the column is cut into batches.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading import spellings
from ssldcm_pipeline.reading.options import Column, Kind, ReadOptions
from ssldcm_pipeline.reading.spellings import among, matching
from ssldcm_pipeline.reading.typed import Unreadable, as_decimals, native_kind, plain_array

TYPES = {
    "id": pa.string(), "text": pa.string(), "number": pa.float64(), "flag": pa.bool_(),
    "time": pa.timestamp("us"), "clock": pa.bool_(), "choice": pa.bool_(),
}  # fmt: skip
_WANTED = {
    "number": "a finite number",
    "flag": "0 or 1, yes or no, true or false",
    "time": "a date or time, such as 2026-03-04T18:30",
}
_SETTINGS = {"number": ("decimal", ".", ","), "time": ("date_order", "dmy", "mdy")}
_YES, _NO = {"yes", "y", "true", "1"}, {"no", "n", "false", "0"}
FEW_WORDS = 12
Locate = Callable[[int], str]
"""Where a user finds a row of a batch."""
Note = Callable[[object, np.ndarray], None]


class Cells(NamedTuple):
    """A batch's different cells, trimmed, and each row's index among them."""

    text: pa.Array
    codes: np.ndarray
    counts: np.ndarray


@dataclass
class Profile:
    """What one column's cells are like. `seen` counts findings, and `first` has an example."""

    column: Column
    source: str
    """The column's name in the file."""
    options: ReadOptions
    kind: Kind = "text"
    reads_as: Kind = "text"
    """Its kind, or "number" for text such as "10 kg" or "007", which can serve as either."""
    style: str = ""
    remark: str | None = None
    unreadable: str | None = None
    native: Kind | None = None
    seen: Counter[object] = field(default_factory=Counter)
    first: dict[object, str] = field(default_factory=dict)
    words: set[str] = field(default_factory=set)
    currencies: set[str] = field(default_factory=set)
    units: set[str] = field(default_factory=set)

    def add(self, array: pa.Array, locate: Locate) -> None:
        array, asked = self.plain(array), self.column.kind
        native = native_kind(array)
        if asked == "clock":
            return
        if native and (asked in ("auto", native) or (asked, native) == ("choice", "flag")):
            return self._add_typed(array, native, locate)
        text, codes, counts = self._cells(array)

        def note(finding: object, flagged: np.ndarray) -> None:
            if count := int(counts @ flagged):
                self.seen[finding] += count
                if finding not in self.first:
                    row = int(flagged[codes].argmax())
                    cell = text[codes[row]].as_py()[:60]
                    self.first[finding] = f'"{cell}", ' * bool(cell) + locate(row)

        filled = ~among(text, [""] if asked in ("id", "text") else spellings.EMPTY)
        note("empty", ~filled)
        if asked == "id":
            self._add_ids(text, note)
        elif asked == "auto":
            self._add_anything(text, filled, note)
        elif asked == "number":
            self._add_numbers(text, filled, note)
        elif asked == "time":
            self._add_times(text, filled, note)
        elif asked != "text":
            note(("flag", "bad", ""), np.isnan(spellings.flags(text)) & filled)

    def _add_typed(self, array: pa.Array, kind: Kind, locate: Locate) -> None:
        self.native = kind
        self.seen["zoned"] += bool(getattr(array.type, "tz", None))
        found: list[tuple[object, str, pa.Array]] = []
        if not self.column.nullable:
            found.append(("empty", "", pc.is_null(array, nan_is_null=True)))
        if self.column.kind == "number" and pa.types.is_floating(array.type):
            found.append((("number", "bad", "."), '"inf", ', pc.is_inf(array)))
        for finding, cell, rows in found:
            if count := rows.true_count:
                self.seen[finding] += count
                self.first.setdefault(finding, cell + locate(pc.index(rows, True).as_py()))

    def _add_ids(self, text: pa.Array, note: Note) -> None:
        short, long, zeroed = spellings.rounding_signs(text)
        for finding, flagged in (("rounded", short), ("long", long), ("zeroed", zeroed)):
            note(finding, flagged)
        self._add_words(text.filter(zeroed))

    def _add_words(self, text: pa.Array) -> None:
        if len(self.words) < FEW_WORDS:
            self.words |= set(pc.utf8_lower(text).unique()[:FEW_WORDS].to_pylist())

    def _add_anything(self, text: pa.Array, filled: np.ndarray, note: Note) -> None:
        note("filled", filled)
        if len(self.words) < FEW_WORDS:
            self._add_words(text.filter(filled))
            note("none", among(text, ["none"]))
        numbers = self._add_numbers(text, filled, note)
        note("code", numbers.is_code)
        note("with unit", numbers.has_unit)
        note("without unit", ~numbers.has_unit & (np.abs(np.fmax(*numbers.by_mark.values())) > 0))
        if not self.seen["no time"]:
            timely = ~numbers.is_plain & filled
            if timely.any() and (timely == filled).all():
                timely = matching(text, r"[0-9].*[ ./-].*[0-9]{2}")
            note("no time", filled & ~timely)
        if not self.seen["no time"]:
            self._add_times(text, filled, note)

    def _add_numbers(self, text: pa.Array, filled: np.ndarray, note: Note) -> spellings.Numbers:
        numbers = spellings.numbers(text, units=self.column.kind == "auto")
        _note_readings("number", numbers.by_mark, filled, note)
        self.currencies |= numbers.currencies
        self.units |= numbers.units
        return numbers

    def _add_times(self, text: pa.Array, filled: np.ndarray, note: Note) -> None:
        _note_readings("time", spellings.times(text), filled, note)
        note("zoned", matching(text, r"\d(?:Z|\s?UTC|\+00:?00)$"))

    def plain(self, array: pa.Array) -> pa.Array:
        try:
            array, self.remark = plain_array(array, self.source, self.column.kind == "id")
        except Unreadable as error:
            self.unreadable, array = str(error), pa.nulls(len(array), pa.string())
        codes = self.options.missing_numbers
        if codes and native_kind(array) == "number" and self.column.kind != "id":
            coded = pc.is_in(array.cast(pa.float64(), safe=False), pa.array(codes))
            array = pc.if_else(coded, None, array)
        return array

    def _cells(self, array: pa.Array) -> Cells:
        if not pa.types.is_dictionary(array.type):
            array = array.dictionary_encode()
        text, codes = spellings.as_text(array.dictionary), array.indices
        if codes.null_count:
            text, codes = pa.concat_arrays([text, pa.array([""])]), pc.fill_null(codes, len(text))
        if self.column.kind in ("id", "choice"):  # some exports write 17 as 17.0
            text = spellings.without_point_zero(text)
        codes = codes.to_numpy()
        counts = np.bincount(codes, minlength=len(text))
        blank = counts == 0  # a stored dictionary can have entries that no row has
        if self.options.missing_cells and self.column.kind != "id":
            blank |= among(text, self.options.missing_cells)
        return Cells(pc.if_else(blank, "", text) if blank.any() else text, codes, counts)

    def find_kind(self) -> None:
        kind = self.native or self.column.kind
        if kind == "choice":
            kind = "id" if self.seen["flag", "bad", ""] else "flag"
        self.kind = self.reads_as = self._evident_kind() if kind == "auto" else kind
        if kind == "auto" and self.kind == "number":
            answers = self.seen["none"] and len(self.words) < FEW_WORDS  # "None", 1 or 2
            self.kind = "text" if answers or self.seen["code"] or self.units else "number"

    def _evident_kind(self) -> Kind:
        words, half = self.words, self.seen["filled"] / 2
        # Y may be a cabin, so a single letter counts only beside its opposite.
        lone = len(words) == 1 and words <= {"yes", "no", "true", "false"}
        if lone or (words & _YES and words & _NO and words <= _YES | _NO and words != {"0", "1"}):
            return "flag"
        if self._fewest_bad("number") < half:
            if len(self.units) < 2 or spellings.are_measures(self.units):
                return "number"
        elif not self.seen["no time"] and self._fewest_bad("time") < half:
            return "time"
        return "text"

    def _fewest_bad(self, kind: str) -> int:
        return min(self.seen[kind, "bad", style] for style in _SETTINGS[kind][1:])

    @property
    def evident_style(self) -> str | None:
        """The style that reads more of the cells than the other does."""
        if self.reads_as not in _SETTINGS:
            return None
        bad = {s: self.seen[self.reads_as, "bad", s] for s in _SETTINGS[self.reads_as][1:]}
        return min(bad, key=bad.__getitem__) if len(set(bad.values())) > 1 else None

    def settle_style(self, where: str, hint: str | None, delimiter: str | None) -> str | None:
        """`hint` is the style of the columns beside it. Returns what speaks against its cells."""
        kind, seen = self.reads_as, self.seen
        if kind in _SETTINGS:
            setting, usual, unusual = _SETTINGS[kind]
            style = "." if self.native == "number" else getattr(self.options, setting)
            style = style or self.evident_style or hint
            self.style = style or usual
            if style is None and (example := self.first.get((kind, "open"))):
                pointed = "." in example.rpartition('", ')[0]
                if kind == "time" or not (delimiter == "," or (pointed and delimiter != ";")):
                    return (
                        f"{where} can be read two ways throughout (first: {example}). Set "
                        f'{setting} to "{usual}" or "{unusual}".'
                    )
                if not pointed:
                    self.remark = (
                        f"has commas, which were read as thousands separators (first: {example}). "
                        'Set decimal to "," if they are decimal marks.'
                    )
        stray = "with unit" if seen["with unit"] <= seen["without unit"] else None
        for finding in ((kind, "bad", self.style), stray if kind == "number" else None):
            if seen[finding]:
                return (
                    f"{where} has {seen[finding]:,} unreadable values (first: "
                    f"{self.first[finding]}). Each must be {_WANTED[kind]}: correct or remove "
                    "those rows."
                )
        if kind == "number" and len(units := sorted(self.units | self.currencies)) > 1:
            what = "units" if self.units else "currencies"
            return f"{where} mixes the {what} {' and '.join(units)}. Convert it to one."
        return None

    def objection(self, where: str) -> str | None:
        seen = self.seen
        rounded = "zeroed" if seen["zeroed"] == seen["long"] and len(self.words) > 5 else "rounded"
        if seen[rounded]:
            return (
                f"{where} has ids that a spreadsheet rounded (first: {self.first[rounded]}), so "
                "different ones look the same. Export it again from its source, with that column "
                "as text."
            )
        if self.unreadable:
            return (
                f"{where} has the type {self.unreadable}, which cannot be read. Save it as numbers "
                "or text."
            )
        if seen["empty"] and not self.column.nullable:
            return (
                f"{where} is empty in {seen['empty']:,} rows (first: {self.first['empty']}). Fill "
                "in or remove those rows."
            )
        return None

    def convert(self, array: pa.Array, kind: Kind | None = None) -> pa.Array:
        """As its settled kind, or as the one that it `reads_as`."""
        array, kind = self.plain(array), kind or self.kind
        if native_kind(array) == "time" and getattr(array.type, "tz", None):
            array = pc.local_timestamp(array)
        if kind == "clock" and native_kind(array) == "time":  # a typed midnight is a date
            moments = array.cast(TYPES["time"], safe=False)
            return pc.not_equal(moments, pc.floor_temporal(moments, unit="day"))
        if self.native == "number" and array.type == pa.float32():
            array = as_decimals(array)
        if self.native:
            return array.cast(TYPES[kind], safe=False)
        text, codes, _ = self._cells(array)
        if kind == "clock":
            return pa.array(matching(text, spellings.HAS_CLOCK)).take(codes)
        if kind in ("id", "text"):
            return pc.if_else(pc.equal(text, ""), None, text).take(codes)
        if kind == "flag":  # in a label, an empty cell can mean that it is unknown
            values = np.where(among(text, [""]), np.nan, spellings.flags(text))
            values = spellings.flags(text) if self.column.kind == "auto" else values
        elif kind == "time":
            values = spellings.times(text)[self.style]
        else:
            values = spellings.numbers(text, units=bool(self.units)).by_mark[self.style]
        typed = pa.array(values, from_pandas=True)
        typed = typed.cast(pa.int64(), safe=False) if kind == "time" else typed
        return typed.cast(TYPES[kind]).take(codes)

    def coded(self, array: pa.Array) -> pa.Array:
        """Text, as a dictionary."""
        text, codes, _ = self._cells(self.plain(array))
        words = pc.if_else(pc.equal(text, ""), None, text).dictionary_encode()
        return pa.DictionaryArray.from_arrays(words.indices.take(codes), words.dictionary)

    @property
    def needs_numbers_beside(self) -> bool:
        """Text has a decimal point, unless the reader puts its numbers beside it."""
        return (self.kind, self.reads_as, self.style) == ("text", "number", ",")


def _note_readings(
    kind: str, readings: dict[str, np.ndarray], filled: np.ndarray, note: Note
) -> None:
    for style, values in readings.items():
        note((kind, "bad", style), np.isnan(values) & filled)
    one, other = readings.values()
    note((kind, "open"), np.abs(one - other) > 0)


def settle(
    profiles: Sequence[Profile], name: str, delimiter: str | None
) -> tuple[list[str], dict[str, str]]:
    """Fix each column's kind and style. Returns the notes, and the problems of "auto" columns."""
    notes, problems = list[str](), {}
    for profile in profiles:
        profile.find_kind()
    evident = {(profile.kind, profile.evident_style) for profile in profiles}
    unzoned = any(p.kind == "time" and not p.seen["zoned"] for p in profiles)
    for profile in profiles:
        hints = [style for kind, style in evident if style and kind == profile.reads_as]
        if profile.reads_as == "number" and delimiter is None:  # true numbers have a point here
            hints = []
        where = f'{name}: "{profile.source}"'
        problem = profile.settle_style(where, hints[0] if len(hints) == 1 else None, delimiter)
        notes += [f"{where} {profile.remark}"] if profile.remark else []
        if profile.kind == "time" and profile.seen["zoned"] and unzoned:
            notes.append(
                f"{where} has a time zone and other times have none. It was read as that zone's "
                "clock shows it: if the others are local times, convert it to local time too."
            )
        if problem := problem or profile.objection(where):
            if profile.column.kind != "auto":
                raise InputError(problem)
            remedy = f" If it is a category, write C({profile.source})." * (not profile.unreadable)
            problems[profile.column.name] = problem + remedy
            profile.kind = profile.reads_as = "text"
    return notes, problems
