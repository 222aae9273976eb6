"""Searches and conversion by day and market, and the days or markets that stand out."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import label
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.levels import distinct
from ssldcm_pipeline.choices.timing import days_and_kind
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.bookings.matching import Matches
from ssldcm_pipeline.logit.cells import deviance
from ssldcm_pipeline.reading.names import find_column

_MARKET = re.compile(r"market|route|origin|dest|hotel|prop|city|store|^od$|^o_?and_?d$", re.I)
_DAY = re.compile(r"(^|_)(day|date)$|searched", re.I)
FACTOR, CHANCE = 2.0, 4.5
"""Conversion stands out if it is off by this factor, and by this many standard deviations."""
OUTAGE, BUSY = 0.2, 20
"""The log was out if a day has under this share of its usual searches, and those are this many."""
MOST_MARKETS, NAMED = 500, 4


def write(
    data: ChoiceData, matches: Matches, time: str | None, filled: Sequence[str], folder: Path
) -> tuple[dict[str, Any], list[str]]:
    """Writes `traffic.parquet`. Returns the columns behind its day and market, and warnings."""
    firsts, rows = data.table.offsets[data.requests], data.table.rows
    matched = [key.name for key in matches.keys]

    def of_the_search(name: str) -> bool:
        codes = distinct(rows, name)[0]
        return bool((codes[data.table_rows()] == np.repeat(codes[firsts], data.sizes)).all())

    column, day, dated = None, np.zeros(len(data), int), False
    for name in filter(None, [find_column(time or "", filled), *matched]):
        if of_the_search(name) and (found := _days(data, name, name == time)):
            column, day, dated = name, found[0][firsts], found[1]
            break
    names = ["market"] if "market" in filled else [n for n in filled if _MARKET.search(n)]
    names = [n for n in names if rows.read(n, 0, 1).dtype.kind != "M" and of_the_search(n)][:2]
    table = pd.DataFrame({"day": day, "searches": data.weight, "bookings": _booked(data, matches)})
    table = table.groupby(["day", *(distinct(rows, n)[0][firsts] for n in names)]).sum()
    parts = [
        distinct(rows, name)[1].map(label).to_numpy(object)[table.index.get_level_values(1 + n)]
        for n, name in enumerate(names)
    ]
    markets = ["-".join(map(str, each)) for each in zip(*parts, strict=True)] or ""
    table = table.assign(market=markets).reset_index("day").reset_index(drop=True)
    notes = _odd_markets(table) + (_odd_days(table, dated) if column else [])
    table.assign(day=_shown(table["day"], dated)).to_parquet(folder / "traffic.parquet")
    return {"day": column, "market": names}, notes


def totals(table: pd.DataFrame, by: str) -> pd.DataFrame:
    found = table.groupby(by)[["searches", "bookings"]].sum()
    return found.assign(conversion=found["bookings"] / found["searches"])


def _days(data: ChoiceData, name: str, is_time: bool) -> tuple[np.ndarray, bool] | None:
    try:
        day, dated = days_and_kind(data.table.rows, name)
    except InputError:
        return None
    return (day, dated) if (is_time or dated or _DAY.search(name)) and np.ptp(day) < 5000 else None


def _booked(data: ChoiceData, matches: Matches) -> np.ndarray:
    """Per request: its labels, and an equal share of the bookings of its offers' cells."""
    cell, weight = matches.cell[data.table_rows()], np.repeat(data.weight, data.sizes)
    shown = np.bincount(cell, weight, len(matches.counts)) + 1e-300
    return data.totals(weight * ((matches.counts / shown)[cell] + data.chosen()))


def _shown(day: Any, dated: bool) -> np.ndarray:
    return np.asarray(day, np.int64).astype("M8[D]").astype("M8[s]") if dated else np.asarray(day)


def _stands_out(sold: np.ndarray, usual: np.ndarray, factor: float) -> np.ndarray:
    far = (sold > factor * usual) | (sold < usual / factor)
    return far & (usual > 0) & (deviance(sold, usual + 1e-300) > CHANCE**2)


def _listed(found: list[tuple[float, str]]) -> str:
    """The largest first."""
    texts = [text for _, text in sorted(found, key=lambda pair: -pair[0])]
    return "; ".join(texts[:NAMED]) + f"; and {len(texts) - NAMED:,} more" * (len(texts) > NAMED)


def _odd_markets(table: pd.DataFrame) -> list[str]:
    """Markets differ by nature, so it takes more for one to stand out."""
    each = totals(table, "market")
    rate = each.loc[each["searches"] >= each["searches"].median(), "conversion"].median()
    odd = _stands_out(each["bookings"].to_numpy(), rate * each["searches"].to_numpy(), FACTOR**2)
    found = [
        (row.searches, f"{row.Index} ({row.conversion:.1%} of {row.searches:,.0f} searches)")
        for row in each[odd].itertuples()
    ]
    note = (
        f"Conversion is far from the usual {rate:.1%} in {_listed(found)}. Check that no robot "
        "searches there, and that the log and the bookings both cover it."
    )
    return [note] * (bool(found) and len(each) > 2)


def _odd_days(table: pd.DataFrame, dated: bool) -> list[str]:
    """In the whole log, and on its other days in each of the larger markets."""
    larger = totals(table, "market")["searches"].nlargest(MOST_MARKETS).index
    groups = [(f" in {m}", rows) for m, rows in table.groupby("market") if m in larger]
    outages, odd, named = list[tuple[float, str]](), list[tuple[float, str]](), set[int]()
    for where, rows in [("", table), *groups * (len(larger) > 1)]:
        daily = totals(rows, "day")
        daily = daily.reindex(range(daily.index[0], daily.index[-1] + 1), fill_value=0)
        searches, sold = daily["searches"], daily["bookings"]
        usual = _usual(searches)
        out = (searches < OUTAGE * usual) & (usual >= BUSY)
        out &= searches.index.isin(searches.index[1:-1])  # the first and last may be partial
        # An outage begins with a sudden fall, which a log that builds up or runs down lacks.
        sudden = searches < 1.5 * OUTAGE * searches.shift().rolling(2, 1).max()
        out &= (sudden & out).groupby((~out).cumsum()).cummax()
        rate = sold.rolling(15, 1, center=True).sum() / searches.rolling(15, 1, center=True).sum()
        rate = (sold / searches).rolling(29, 1, center=True).median().where(lambda r: r > 0, rate)
        far = _stands_out(sold.to_numpy(), (rate * searches).fillna(0).to_numpy(), FACTOR) & ~out
        out, far = (flags & ~daily.index.isin(named) for flags in (out, far))
        named |= set() if where else set(daily.index[out | far])
        for _, days in searches[out].groupby((~out).cumsum()):
            text = f"{_span(days.index, dated)}{where} ({days.sum():,.0f} searches, for a usual "
            outages.append((lost := usual[days.index].sum(), f"{text}{lost:,.0f})"))
        for _, days in daily[far].groupby((~far).cumsum()):
            count, booked = days["searches"].sum(), days["bookings"].sum()
            text = (
                f"{booked / count:.1%} of {count:,.0f}, for a usual {rate[days.index].mean():.1%}"
            )
            odd.append((count, f"{_span(days.index, dated)}{where} ({text})"))
    return [
        *[
            f"The log seems to have been out on {_listed(outages)}. Add the missing searches, or "
            "leave those days out of both the log and the bookings."
        ]
        * bool(outages),
        *[
            f"Conversion stands out on {_listed(odd)}. Robots lower it, and can hide the price "
            "effect; a gap in the log raises it. Name the customer's column, or leave those out."
        ]
        * bool(odd),
    ]


def _usual(searches: pd.Series) -> pd.Series:
    """The lesser of the weeks around a day and of its weekday in them, so a closed Sunday is no
    outage."""
    around = searches.rolling(29, 1, center=True).median()
    weekday = searches.groupby(searches.index % 7).transform(
        lambda days: days.rolling(9, 3, center=True).median()
    )
    return around.where(~(weekday < around), weekday)


def _span(days: pd.Index, dated: bool) -> str:
    ends = (str(day)[:10] for day in _shown(days[[0, -1]], dated))
    return ("" if dated else "day ") + " to ".join(dict.fromkeys(ends))
