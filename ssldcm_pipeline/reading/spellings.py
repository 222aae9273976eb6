"""Numbers, flags and times as people write them. Each function reads distinct, trimmed cells.

Where spelling alone cannot decide, as in 1,234 or 03/04/2026, a function gives both readings.
"""

import re
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

EMPTY = ["", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "–", "—", "\\n"]
FLAG_PAIRS = [
    ("1", "0"), ("1.0", "0.0"), ("1,0", "0,0"), ("true", "false"), ("yes", "no"), ("y", "n"),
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
_QUANTITY = (
    rf"^({_CURRENCY}|{_MORE_CODES})? ?([+−-]?[\d.,](?:[\d.,'’ ]*\d)?) ?"
    rf"([%‰°]\w?|[^\W\d_][^\s\d]{{0,11}}|{_CURRENCY})?$"
)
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


def flags(cells: pd.Series) -> np.ndarray:
    """1, 0 or NaN."""
    meanings = {word: 1.0 - place for pair in FLAG_PAIRS for place, word in enumerate(pair)}
    meanings |= {"1.00": 1.0, "0.00": 0.0, "1,00": 1.0, "0,00": 0.0}
    return cells.str.lower().map(meanings).to_numpy(float)


def currencies(cells: pd.Series) -> set[str]:
    signs = cells[cells.str.contains(_CURRENCY)].str.replace(r"[\d\s.,'’()+−-]", "", regex=True)
    return {_SIGNS.get(sign, sign) for sign in signs.unique()}


def quantities(cells: pd.Series) -> tuple[pd.Series, list[str]]:
    """Cells such as "45 min" or "THB 90" without their units, and the units found."""
    parts = cells.str.extract(_QUANTITY).fillna("")
    units = (parts[0] + parts[2]).str.replace(r"(?<=\w\w)s$|\.$", "", regex=True).replace(_SIGNS)
    return parts[1].where(parts[1] != "", cells), sorted(set(units.str.lower()) - {""})


def are_measures(units: list[str]) -> bool:
    """Whether different units are of amounts, as in minutes and hours, rather than of kinds."""
    return all(re.fullmatch(f"{_MEASURES}|{_CURRENCY}|{_MORE_CODES}", unit, re.I) for unit in units)


def rounded_ids(cells: pd.Series) -> np.ndarray:
    """Flags for ids of which a spreadsheet has kept only the first digits."""
    parts = (
        cells[cells.str.contains("+", regex=False)]
        .str.extract(r"^\d(?:[.,](\d+))?[eE]\+(\d+)$")
        .dropna(subset=1)
    )
    short = parts[0].fillna("").str.len() < parts[1].astype(int)
    long = cells[cells.str.len() > 15]
    zeroed = (
        long.str.fullmatch(r"[1-9][0-9]{14}0+") if len(long) > 5 else pd.Series(False, long.index)
    )
    return cells.index.isin(
        [*short.index[short], *(long.index if zeroed.all() and len(long) else ())]
    )


def missing_code(values: np.ndarray) -> float | None:
    """A value such as -99 that stands apart from the rest, as codes for "unknown" do."""
    for code in (values.min(), values.max()):
        if is_code(code) and len(rest := values[values != code]):
            low, high = rest.min(), rest.max()
            signed = code < 0 <= low and (
                code < -1 or (high >= 10 and (values == code).mean() > 0.01)
            )
            if signed or (
                abs(code) > 9 and min(abs(code - low), abs(code - high)) > 1.5 * (high - low) > 0
            ):
                return float(code)
    return None


def is_code(value: float) -> bool:
    return bool(re.fullmatch(r"-1|-9|-?(9+[789]|77+|88+)", f"{value:.0f}")) and value == round(
        value
    )


def numbers(cells: pd.Series) -> dict[str, np.ndarray]:
    """The values under each decimal mark; NaN where a cell is no finite number that way."""
    bare = pc.utf8_normalize(pa.array(cells), "NFKC").to_pandas().astype(str)
    bare = bare.str.replace("−", "-").str.replace(r"^\((.*)\)$", r"-\1", regex=True)
    bare = bare.str.replace(rf"^([+-]?)(?:{_CURRENCY}){_GROUPING}?", r"\1", regex=True)
    bare = bare.str.replace(rf"{_GROUPING}?(?:{_CURRENCY})$", "", regex=True)
    bare = bare.str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)
    readings = {}
    for mark, other in (".,", ",."):
        group = rf"(?:{_GROUPING}|\{other})"
        whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
        valid = bare.str.fullmatch(
            rf"[+-]?(?:{whole}(?:\{mark}[0-9]*)?|\{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?"
        )
        plain = bare.where(valid).str.replace(group, "", regex=True).str.replace(mark, ".")
        values = plain.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan)
        readings[mark] = np.where(np.isfinite(values), values, np.nan)
    return readings


def times(cells: pd.Series) -> dict[str, np.ndarray]:
    """Microseconds since 1970 on the clock as written, with the day first and the month first."""
    both = np.array([_time(cell) for cell in cells.tolist()], float).reshape(-1, 2)
    return {"dmy": both[:, 0], "mdy": both[:, 1]}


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
    return (
        (moment - datetime(1970, 1, 1)) / timedelta(microseconds=1) if full_year > 999 else np.nan
    )


def rounded(where: str, example: str) -> str:
    return (
        f"{where} has ids that a spreadsheet rounded (first: {example}), so different ones look "
        "the same. Export it again from its source, with that column as text."
    )
