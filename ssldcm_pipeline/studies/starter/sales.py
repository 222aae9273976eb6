"""Recognising a table of sales or of market shares, which has no searches."""

import re
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import pandas as pd

_SALES = re.compile(
    r"(^|[\W_])(sales|sold|units|quantity|qty|bookings|pax|passengers|pickup|shares?)($|[\W_])",
    re.I,
)
_MONEY = re.compile(r"revenue|amount|value|usd|eur|price|fare|total|cumul|so.?far|to.?date", re.I)
_SIZE = re.compile(r"customers|market.?size|population|visit|households|traffic|searches", re.I)
_MEASURE = re.compile(r"price|fare|cost|^rate$|seats|left|remain|avail|capacity", re.I)
UNKNOWN_SIZE = 1_000_000
"""So large a market that the logit is a Poisson regression."""


def sales_roles(table: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """The roles under which it might be one."""
    numeric = [n for n, column in table.items() if column.dtype.kind in "fiu" and column.min() >= 0]
    for counts in (n for n in numeric if _SALES.search(n) and not _MONEY.search(n)):
        sold = table[counts].dropna()
        whole = bool((sold % 1 == 0).all())
        if sold.nunique() < 3 or not (whole or sold.max() < 1):
            continue
        sizes = [name for name in numeric if _SIZE.search(name) and whole]
        if not (key := _key(table.drop(columns=[counts, *sizes]))):
            continue
        for alternative in sorted(key[:: -1 if key[1:] else 1], key=lambda n: table[n].nunique()):
            if not (request := [name for name in key if name != alternative]):
                break
            markets = table.groupby(request, observed=True)
            roles = {"request": _one(request), "alternative": alternative, "counts": counts}
            if not whole and markets[counts].sum().max() <= 1 + 1e-9:
                yield roles | ({"market_size": 1} if markets[counts].sum().min() < 0.999 else {})
            for size in (name for name in sizes if markets[name].nunique().max() == 1):
                yield roles | {"market_size": size}
        size = max(UNKNOWN_SIZE, 1000 * int(sold.max())) if whole else 1
        yield {"request": _one(key), "counts": counts, "market_size": size}


def _key(table: pd.DataFrame) -> list[str]:
    """The fewest columns of ids and dates that tell all rows apart."""
    names = [
        name
        for name, column in table.items()
        if column.notna().all()
        and not _MEASURE.search(name)
        and (column.dtype.kind != "f" or (column % 1 == 0).all())
        and 1 < column.nunique() < len(column)
    ][:10]
    codes = table[names].apply(lambda column: pd.factorize(column)[0])
    for count in range(1, 5):
        for key in map(list, combinations(names, count)):
            if (codes[key].max() + 1.0).prod() >= len(table) and not codes.duplicated(key).any():
                return key
    return [
        name for name, column in table.items() if column.dtype.kind in "MO" and column.is_unique
    ][:1]


def _one(names: list[str]) -> str | list[str]:
    return names[0] if len(names) == 1 else names
