"""Guessing from a table which column plays which part, for a first study file."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import Categories
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.grammar import quoted
from ssldcm_pipeline.choices.wide import to_long
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.rows import FrameRows

MOST_LEVELS = 30
_HINTS = {
    "request": "request|search|session|case|chid|quer|obs|situation|task|trip",
    "choice": "cho[io]?[cs]e|book|purchas|select|pick|bought|best|depvar",
    "alternative": "alt|offer|itin|product|option|mode|item",
    "rank": "rank|^ch$|^place$",
    "candidates": "candidate",
    "available": "^av$|^avail",
    "weight": "^(sample_|sampling_)?weights?$|^wt$",
    "customer": "customer|person|respondent|subject|user|panel|household|individual",
}
_ID = re.compile(r"(?:^|[\W_])(?i:id|key|uuid)(?:$|[\W_])|^(?i:id)|[a-z]I[dD]$|^column \d+$")


@dataclass
class Guess:
    columns: dict[str, str] = field(default_factory=dict)
    terms: list[str] = field(default_factory=list)
    request_features: list[str] = field(default_factory=list)
    alternatives: list[str] | None = None
    """Only for a wide file."""
    left_out: dict[str, str] = field(default_factory=dict)

    def load(self, path: Path, reading: dict[str, Any]) -> ChoiceData:
        roles: dict[str, Any] = self.columns | reading
        if self.alternatives:
            return ChoiceData.from_wide(path, alternatives=self.alternatives, **roles)
        return ChoiceData.from_long(path, **roles)


def guess(rows: FrameRows) -> Guess:
    table = rows.table.drop(columns="_line")
    if wide := _as_wide(rows):
        long, choice = wide
        found = _from_long(long, "_request", {"choice": choice, "alternative": "alternative"}, rows)
        found.alternatives = long["alternative"].unique().tolist()
        del found.columns["request"]
        return found
    groupings = {
        name: _labels(table, name)
        for name, column in table.items()
        if column.notna().all() and 1 < column.nunique() <= len(table) / 1.5
    }
    if not groupings:
        raise InputError(
            f"{rows.source}: no column groups the rows into requests. Give one row per "
            "alternative, with the id of its request on each."
        )

    def plausibility(name: str) -> tuple[int, ...]:
        """Labels fit it, and it is the coarsest grouping that they fit."""
        labels, column = groupings[name], table[name]
        named = _hinted("request", name) + bool(_ID.search(name))
        together = (column != column.shift()).sum() == column.nunique()
        sure = any(_hinted(role, label) for role, label in labels.items())
        return sure, bool(labels), named, together, (-1 if labels else 1) * column.nunique()

    request = max(groupings, key=plausibility)
    return _from_long(table, request, groupings[request], rows)


def _hinted(role: str, name: str) -> bool:
    return bool(re.search(_HINTS[role], name, re.IGNORECASE))


def _is_flag(column: pd.Series) -> bool:
    return set(column.dropna().unique()[:3]) in ({0, 1}, {1}) and not column.eq(1).all()


def _labels(table: pd.DataFrame, request: str) -> dict[str, str]:
    """A flag that marks at most one row per request, or else a ranking."""
    groups, others = table.groupby(request), [name for name in table if name != request]
    marked = {
        n: groups[n].sum() for n in others if _is_flag(table[n]) and not _hinted("candidates", n)
    }
    flags = [name for name, count in marked.items() if count.max() == 1]
    ranks = [
        name
        for name in others
        if _hinted("rank", name) and table[name].dtype == float and table[name].min() == 1
        and not table[[request, name]].dropna().duplicated().any()
    ]  # fmt: skip
    best = max(flags, key=lambda name: (_hinted("choice", name), marked[name].sum()), default=None)
    # Beside a flag, a name such as price_rank is an attribute.
    if ranks and not (best and (_hinted("choice", best) or re.search(r"[\W_]", ranks[0]))):
        return {"rank": ranks[0]}
    return {"choice": best} if best else {}


def _as_wide(rows: FrameRows) -> tuple[pd.DataFrame, str] | None:
    """The long form, if one column names alternatives that other columns' names end in."""
    naming = [
        n for n, c in rows.table.items() if 1 < c.nunique() <= MOST_LEVELS and not _is_flag(c)
    ]
    stems = {
        re.sub(r"[._ -]?(\d+|(?<=[._ -])\w+)$", "", n) for n in rows.columns if _hinted("choice", n)
    }
    for choice in sorted(
        [*sorted(stems - {*rows.columns}), *naming], key=lambda n: not _hinted("choice", n)
    ):
        try:
            long = to_long(rows, choice, None, "alternative", None).table
        except InputError:
            continue
        long = (
            long.drop(columns="_line").assign(_request=long.index.codes[0]).reset_index(drop=True)
        )
        likely = _hinted("choice", choice) or len(long.columns) <= len(rows.columns) - 2
        flagged = choice in long and _is_flag(long[choice])
        if likely and flagged and long.groupby("_request")[choice].sum().max() == 1:
            return long.astype({"alternative": str}), choice
    return None


def _from_long(table: pd.DataFrame, request: str, roles: dict[str, str], rows: FrameRows) -> Guess:
    found, groups = Guess({"request": request, **roles}), table.groupby(request)
    varies = {name: groups[name].nunique().max() > 1 for name in table if name != request}

    def assign(role: str, candidates: list[str]) -> None:
        free = [name for name in candidates if name not in found.columns.values()]
        if role not in found.columns and free:
            found.columns[role] = max(free, key=lambda name: _hinted(role, name))

    for role in ("available", "candidates"):
        assign(role, [name for name in varies if _hinted(role, name) and _is_flag(table[name])])
    for role in ("weight", "customer"):
        assign(
            role,
            [n for n in varies if _hinted(role, n) and not varies[n] and table[n].notna().all()],
        )
    customer = found.columns.get("customer")
    if customer and not _ID.search(customer) and table[customer].nunique() < 20:
        del found.columns["customer"]  # a kind of customer, not an id
    distinct = [
        n for n in varies if table[n].notna().all() and not table[[request, n]].duplicated().any()
    ]
    assign(
        "alternative",
        [n for n in distinct if _hinted("alternative", n) or table[n].dtype.kind == "O"],
    )

    if "available" in found.columns:
        table = table[table[found.columns["available"]] == 1]
    for name in varies:
        column, role = table[name], next((r for r, n in found.columns.items() if n == name), "")
        categorical = role == "alternative" or column.dtype.kind not in "fib"
        if role not in ("", "alternative"):
            continue
        if reason := _unusable(name, column, categorical, rows) or _gives_away(table, found, name):
            found.left_out |= {} if role else {name: reason}
        elif varies[name]:
            found.terms.append(f"C({quoted(name)})" if categorical else quoted(name))
        else:
            found.request_features.append(f"C({quoted(name)})" if categorical else quoted(name))
    return found


def _unusable(name: str, column: pd.Series, categorical: bool, rows: FrameRows) -> str | None:
    if name in rows.problems:
        return rows.problems[name]
    if column.dtype.kind == "M":
        return "dates; add a column with the weekday, the hour or the days ahead"
    if column.isna().any():
        return f"empty in {column.isna().sum():,} rows"
    if _ID.search(name) or (categorical and len(Categories.of(column).labels) > MOST_LEVELS):
        return "looks like an id"
    return "has one value" if column.nunique() == 1 else None


def _gives_away(table: pd.DataFrame, found: Guess, name: str) -> str | None:
    """A column that is set on the chosen rows alone describes the outcome."""
    if "choice" not in found.columns or table[name].dtype.kind not in "fib":
        return None
    same = np.array_equal(table[name] != 0, table[found.columns["choice"]] == 1)
    return "is set only on the chosen rows" if same else None
