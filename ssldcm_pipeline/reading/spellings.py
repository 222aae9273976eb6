"""Numbers, flags and times as people write them. Each function reads distinct, trimmed cells.

Where spelling alone cannot decide, as in 1,234 or 03/04/2026, a function gives both readings.
"""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

EMPTY = ["", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "–", "—", "\\n"]
FLAG_PAIRS = [
    ("1", "0"), ("1.0", "0.0"), ("1,0", "0,0"), ("1.00", "0.00"), ("1,00", "0,00"),
    ("true", "false"), ("yes", "no"), ("y", "n"),
    ("t", "f"), ("x", ""), ("wahr", "falsch"), ("ja", "nein"), ("vrai", "faux"), ("oui", "non"),
]  # fmt: skip
_CODES = "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|SGD|HKD|ZAR|KRW|AED"
_MORE_CODES = (
    "THB|IDR|MYR|PHP|VND|TWD|TRY|RUB|HUF|RON|BGN|ISK|ILS|SAR|QAR|KWD|EGP|MAD|NGN|KES|"
    "ARS|CLP|COP|PEN|PKR|BDT|LKR|UAH|RMB|Rs\\.?|RM|Rp|Fr\\.?"
)
_MEASURES = "s|sec|second|min|minute|h|hr|hour|d|day|week|m|km|mi|mile|ft|in|cm|g|kg|lb|k|%"
_CURRENCY = rf"(?:US|CA|AU|NZ|HK|[ACRS])?\$|[€£¥₹₩₽₺₪฿]|{_CODES}|kr\.?|zł|Kč"
_GROUPING = "[ '’]"
_PLAIN = r"^-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?$"
_QUANTITY = (
    rf"^(?P<before>{_CURRENCY}|{_MORE_CODES})? ?(?P<number>[+−-]?[\d.,](?:[\d.,'’ ]*\d)?) ?"
    rf"(?P<after>[%‰°]\pL?|\pL[^\s\d]{{0,11}}|{_CURRENCY})?$"
)
_ISO = r"^(19|20)\d\d-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?$"
HAS_CLOCK = r":|[0-9]{12}|[tT][0-9]{6}|^[0-9]{5}[.,][0-9]*[1-9]"
_SIGNS = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR", "฿": "THB"}
_MONTHS = [
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
]  # fmt: skip
_CLOCK = re.compile(
    r"(?:t|[\s,]+(?:at )?)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$|(?<=\d{8})t?(\d\d)(\d\d)(\d\d)z?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_MEANINGS = {word: 1.0 - index for pair in FLAG_PAIRS for index, word in enumerate(pair)}


def matching(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(False)


def among(cells: pa.Array, words: Sequence[str]) -> np.ndarray:
    """Whatever their letter case."""
    found = pc.utf8_length(cells).to_numpy() <= max(map(len, words))
    if found.any():
        short = pc.utf8_lower(cells.filter(found))
        found[found] = pc.is_in(short, pa.array(words, pa.string())).to_numpy(False)
    return found


def as_text(values: pa.Array) -> pa.Array:
    """Trimmed cells. The number 7.0 is "7", however long."""
    text = values.cast(pa.string())
    if pa.types.is_floating(values.type):
        number = values.to_numpy(False)
        whole = (np.abs(number) < 2**53) & (number == np.floor(number))
        digits = pa.array(np.where(whole, number, 0).astype(np.int64)).cast(pa.string())
        text = pc.if_else(np.isnan(number), "", pc.if_else(whole, digits, text))
    if pc.string_is_ascii(text).false_count:
        text = pc.replace_substring_regex(text, "[\u00a0\u2007\u202f]", " ")
    return pc.utf8_trim_whitespace(pc.fill_null(text, ""))


def without_point_zero(cells: pa.Array) -> pa.Array:
    if not pc.match_substring(cells, ".").true_count:
        return cells
    return pc.replace_substring_regex(cells, r"^([0-9]+)\.0+$", r"\1")


def flags(cells: pa.Array) -> np.ndarray:
    """1, 0 or NaN."""
    index = pc.index_in(pc.utf8_lower(cells), pa.array(list(_MEANINGS)))
    return pa.array(list(_MEANINGS.values())).take(index).to_numpy(False)


def are_measures(units: Collection[str]) -> bool:
    """Whether different units are of amounts, as in minutes and hours, rather than of kinds."""
    return all(re.fullmatch(f"{_MEASURES}|{_CURRENCY}|{_MORE_CODES}", unit, re.I) for unit in units)


def rounding_signs(ids: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flags for the ids that are like 1.23E+11, those with more characters than a spreadsheet
    keeps digits, and those of them that end in its zeros."""
    short = pc.match_substring(ids, "+").to_numpy(False)
    for index in np.flatnonzero(short):
        parts = re.fullmatch(r"\d(?:[.,](\d+))?[eE]\+(\d+)", ids[index].as_py())
        short[index] = bool(parts and len(parts[1] or "") < int(parts[2]))
    long = pc.utf8_length(ids).to_numpy() > 15
    return short, long, matching(ids, r"^[1-9][0-9]{14}0+$") if long.any() else long


def missing_code(values: np.ndarray) -> float | None:
    """A value such as -99 that stands apart from the rest, as codes for "unknown" do."""
    for code in (values.min(), values.max()):
        if is_code(code) and len(rest := values[values != code]):
            low, high = rest.min(), rest.max()
            likely = code < -1 or (high >= 10 and (values == code).mean() > 0.01)
            gap = min(abs(code - low), abs(code - high))
            if (code < 0 <= low and likely) or (abs(code) > 9 and gap > 1.5 * (high - low) > 0):
                return float(code)
    return None


def is_code(value: float) -> bool:
    digits = re.fullmatch(r"-1|-9|-?(9+[789]|77+|88+)", f"{value:.0f}")
    return bool(digits) and value == round(value)


class Numbers(NamedTuple):
    by_mark: dict[str, np.ndarray]
    """The values under each decimal mark; NaN where a cell is no finite number that way."""
    is_plain: np.ndarray
    is_code: np.ndarray
    """Flags for leading zeros, and for more digits than a float holds."""
    has_unit: np.ndarray
    currencies: set[str]
    units: set[str]


def numbers(cells: pa.Array, units: bool = False) -> Numbers:
    """With `units`, "45 min" and "THB 90" are numbers too."""
    plain, (is_code, has_unit) = matching(cells, _PLAIN), np.zeros((2, len(cells)), bool)
    found = Numbers(_plain_numbers(cells, plain), plain, is_code, has_unit, set(), set())
    rest = np.flatnonzero(~plain)
    if len(rest) and len(rest := rest[matching(cells.take(rest), r"\pN")]):
        written = cells.take(rest)
        is_code[rest] = matching(written, r"^(0[0-9]+|[0-9]{16,})$")
        read = _read_into(found.by_mark, rest, written)
        signs = _replaced(written.filter(read & matching(written, _CURRENCY)), r"[\d\s.,'’()+−-]")
        found.currencies.update(_SIGNS.get(sign, sign) for sign in signs.unique().to_pylist())
        if units and (worded := ~read & matching(written, _QUANTITY)).any():
            before, number, after = pc.extract_regex(written.filter(worded), _QUANTITY).flatten()
            has_unit[rest[worded]] = read = _read_into(found.by_mark, rest[worded], number)
            words = pc.binary_join_element_wise(before, after, "").filter(read).unique()
            singular = (re.sub(r"(?<=\w\w)s$|\.$", "", word) for word in words.to_pylist())
            found.units.update(_SIGNS.get(word, word).lower() for word in singular)
    return found


def _plain_numbers(cells: pa.Array, plain: np.ndarray) -> dict[str, np.ndarray]:
    """Where the mark is a comma, a point can only stand before three digits of thousands."""
    point = pc.if_else(plain, cells, None).cast(pa.float64()).to_numpy(False, writable=True)
    at, size = pc.find_substring(cells, ".").to_numpy(), np.abs(point)
    grouped = (pc.binary_length(cells).to_numpy() - at == 4) & (size >= 1) & (size < 1000)
    comma = np.where(at < 0, point, np.where(grouped, np.round(point * 1000), np.nan))
    return {".": point, ",": comma}


def _read_into(by_mark: dict[str, np.ndarray], index: np.ndarray, cells: pa.Array) -> np.ndarray:
    """Returns flags for the cells that are numbers one way or the other."""
    bare = pc.utf8_normalize(cells, "NFKC")
    for pattern, replacement in (
        ("−", "-"),
        (r"^\((.*)\)$", r"-\1"),
        (rf"^([+-]?)(?:{_CURRENCY}){_GROUPING}?", r"\1"),
        (rf"{_GROUPING}?(?:{_CURRENCY})$", ""),
        (r"^([\d.,]+)-$", r"-\1"),
    ):
        bare = _replaced(bare, pattern, replacement)
    for mark, other in (".,", ",."):
        group = rf"(?:{_GROUPING}|\{other})"
        whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
        valid = matching(
            bare, rf"^[+-]?(?:{whole}(?:\{mark}[0-9]*)?|\{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?$"
        )
        plain = pc.replace_substring(_replaced(bare.filter(valid), group), mark, ".")
        values = plain.cast(pa.float64()).to_numpy()
        by_mark[mark][index[valid]] = np.where(np.isfinite(values), values, np.nan)
    return ~np.isnan(np.fmax(by_mark["."][index], by_mark[","][index]))


def _replaced(cells: pa.Array, pattern: str, replacement: str = "") -> pa.Array:
    return pc.replace_substring_regex(cells, pattern, replacement)


def times(cells: pa.Array) -> dict[str, np.ndarray]:
    """Microseconds since 1970 on the clock as written, with the day first and the month first."""
    both, iso = np.full((2, len(cells)), np.nan), matching(cells, _ISO)
    with suppress(pa.ArrowInvalid):  # no such day
        both[:, iso] = cells.filter(iso).cast(pa.timestamp("us")).cast(pa.int64()).to_numpy()
    rest = np.isnan(both[0])
    both[:, rest] = np.reshape([_time(cell) for cell in cells.filter(rest).to_pylist()], (-1, 2)).T
    return {"dmy": both[0], "mdy": both[1]}


def _time(cell: str) -> tuple[float, float]:
    text, seconds = cell.lower(), 0.0
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", text):  # a spreadsheet's count of days
        moment = round((float(text.replace(",", ".")) - 25569) * 86400) * 1e6
        return moment, moment
    if clock := _CLOCK.search(text):
        parts = clock.groups("0")
        hour, minute, second = map(int, parts[:3] if clock[1] else parts[5:])
        if clock[5]:
            hour = 99 if hour > 12 else hour % 12 + 12 * (clock[5] == "p")
        seconds = 3600 * hour + 60 * minute + second + float(f"0.{parts[3]}")
        if minute > 59 or second > 59 or seconds > 86400:
            return np.nan, np.nan
        text = text[: clock.start()]
    day_first, month_first = _day(text)
    return round(seconds * 1e6) + day_first, round(seconds * 1e6) + month_first


@lru_cache(maxsize=2**16)
def _day(text: str) -> tuple[float, float]:
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(?:[.,]0+)?", text):
        return (_midnight(*compact.groups()),) * 2
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", _WEEKDAY.sub("", text))
    parts = re.findall(r"\d+|[a-z]+", text)
    if len(parts) != 3 or not re.fullmatch(r"[\w\s./,-]+", text):
        return np.nan, np.nan
    first, second, third = parts
    if len(first) == 4 and first.isdigit():
        return (_midnight(first, second, third),) * 2
    day_first, month_first = _midnight(third, second, first), _midnight(third, first, second)
    # A named month leaves no doubt, and nobody writes the month first with dots.
    if first.isalpha() or second.isalpha() or (text.count(".") == 2 and day_first == day_first):
        return (month_first if first.isalpha() else day_first,) * 2
    return day_first, month_first


def _midnight(year: str, month: str, day: str) -> float:
    named = [n for n, name in enumerate(_MONTHS, 1) if len(month) > 2 and name.startswith(month)]
    try:
        full_year = int(year) + (0 if len(year) != 2 else 2000 if int(year) < 70 else 1900)
        moment = datetime(full_year, named[0] if named else int(month), int(day))
    except (ValueError, OverflowError):
        return np.nan
    since = (moment - datetime(1970, 1, 1)) / timedelta(microseconds=1)
    return since if full_year > 999 else np.nan
