"""Guessing from a table which column plays which part. A doubtful role is left open."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, combinations, permutations
from typing import Any

import pandas as pd

from ssldcm_pipeline.choices.categories import label, level_key
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.names import LINE
from ssldcm_pipeline.reading.rows import FrameRows
from ssldcm_pipeline.studies.starter.sales import sales_roles

MOST_LEVELS = 30
_HINTS = {
    "request": "request|search|srch|session|case|chid|quer|obs|situation|task|trip|^req",
    "choice": "cho[io]?[cs]e|book|purchas|select|pick|bought|depvar"
    "|^(y|label|target|outcome|response|decision|best_?alt.*)$",
    "alternative": "alt|offer|itin|product|option|mode|item",
    "rank": "rank|^ch$|^place$",
    "candidates": "candidate",
    "available": "^av$|^avail",
    "weight": "^(sample_|sampling_)?weights?$|^wt$",
    "customer": "customer|person|respondent|subject|user|panel|household|individual|^id$|^resp",
}
ID = re.compile(
    r"(?:^|[\W_])(?i:id|key|uuid)(?:$|[\W_])|^(?i:id)(?![a-z]{3}[A-Z])|[a-z]I[dD]$"
    r"|^column \d+$|^Unnamed"
    r"|^(?i:(hh|per|pers|case|resp|cust|user|obs|alt|trip|tour|row|rec|ch|p|u|s)_?(id|no|nr))$"
)


@dataclass
class Guess:
    columns: dict[str, Any] = field(default_factory=dict)
    wide: dict[str, Any] | None = None
    outside: bool | str = False
    terms: list[str] = field(default_factory=list)
    request_features: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    effects: str = ""
    history: str | None = None

    def load(self, table: pd.DataFrame) -> ChoiceData:
        roles = {role: name for role, name in self.columns.items() if role != "price"}
        if self.wide is None:
            return ChoiceData.from_long(table, **roles, outside_option=self.outside)
        return ChoiceData.from_wide(table, **roles, **self.wide, outside_option=self.outside)


def hinted(role: str, name: str) -> bool:
    return bool(re.search(_HINTS[role], name, re.IGNORECASE))


def guess_roles(rows: FrameRows) -> Guess:
    """Each layout is tried by loading the table with it."""
    table = rows.table.drop(columns=LINE)
    long = sorted(_as_long(table), key=lambda pair: pair[0], reverse=True)
    sure = [found for score, found in long if score[0]]
    # Counts beside an id of a request or case are its choosers; otherwise they are sales.
    chosen = [
        f for f in sure if "counts" not in f.columns or hinted("request", str(f.columns["request"]))
    ]
    for found in chain(
        chosen, _as_sales(table), sure, _as_wide(table), (found for _, found in long)
    ):
        try:
            return _completed(found, table)
        except InputError:
            continue
    raise InputError(
        f"{rows.source}: no column groups the rows into requests, and none names a chosen "
        "alternative. Give one row per alternative with the id of its request on each, or one row "
        "per request with columns such as price_1 and price_2 and one called choice. A vendor's "
        'response needs its request beside it, as {"request": ..., "response": ...}.'
    )


def _as_sales(table: pd.DataFrame) -> Iterator[Guess]:
    for roles in sales_roles(table):
        found = Guess(roles, outside="market_size" in roles)
        found.remarks.append(f'This is taken as a table of sales, in "{roles["counts"]}".')
        if roles.get("market_size", 0) not in (0, 1) and "alternative" not in roles:
            found.remarks.append(
                "No column says how many could have bought, so market_size is just large. The "
                "price effect then hardly depends on it."
            )
        yield found


def is_flag(column: pd.Series) -> bool:
    return set(column.dropna().unique()[:3]) in ({0, 1}, {1}) and not column.eq(1).all()


def is_counter(column: pd.Series) -> bool:
    """Whether it counts up and starts again, as the number of a respondent's task does."""
    if column.dtype.kind not in "fiu" or column.isna().any() or column.nunique() < 3:
        return False
    runs = column[column != column.shift()]
    steps = runs.diff().iloc[1:]
    return (
        len(runs) > 20
        and bool((steps[steps > 0] == 1).mean() > 0.95)
        and (
            bool((runs.iloc[1:][steps < 0] == column.min()).mean() > 0.95)
            and (steps > 0).mean() > 0.6
        )
    )


def _numbers_tasks(table: pd.DataFrame, name: str) -> bool:
    """Whether each respondent has each of its values once, in whatever order the rows are."""
    values = table[name].nunique()
    return any(
        10 < len(table) / values * 0.9 <= table[other].nunique() <= 0.6 * len(table)
        and not table.duplicated([other, name]).any()
        for other in table.columns.drop(name)
        if ID.search(other) or hinted("customer", other)
    )


def _as_long(table: pd.DataFrame) -> Iterator[tuple[tuple[Any, ...], Guess]]:
    """Groupings of one or two columns, each with how plausible it is."""
    runs = {
        n: (c != c.shift()).sum()
        for n, c in table.items()
        if c.notna().all() and 1 < c.nunique() <= len(table) / 1.5
    }
    named = {n: hinted("request", n) + hinted("customer", n) + bool(ID.search(n)) for n in runs}
    likely = sorted(
        (n for n in runs if not is_flag(table[n]) and (named[n] or runs[n] <= len(table) / 1.5)),
        key=lambda n: (-named[n], runs[n]),
    )
    singles = [[name] for name in likely[:12] or list(runs)[:12]]
    for request in [*singles, *map(list, combinations([n for n in runs if n in likely[:5]], 2))]:
        group = table.groupby(request, sort=False).ngroup()
        if (count := group.max() + 1) > len(table) / 1.5:
            continue
        roles, doubtful = _labels(table.drop(columns=request), group)
        found = Guess({"request": request[0] if len(request) == 1 else request, **roles})
        found.left_out = dict.fromkeys(
            doubtful, "marks at most one row per request, so it may be the choice"
        )
        together = (group != group.shift()).sum() == count
        fits = bool(roles or doubtful)
        # With labels, the coarsest grouping that they fit; without, the finest that is in one
        # piece.
        yield (
            (
                bool(roles),
                fits,
                together,
                -count if fits else count,
                -len(request),
                named[request[0]],
            ),
            found,
        )


def _labels(table: pd.DataFrame, group: pd.Series) -> tuple[dict[str, str], list[str]]:
    """The label columns that their names and their values both speak for, and flags that might
    be."""
    by_request = table.groupby(group)
    numeric = [n for n, c in table.items() if c.dtype.kind in "fib"]
    marked = {
        n: by_request[n].sum() for n in numeric if is_flag(table[n]) and not hinted("candidates", n)
    }
    flags = [name for name, count in marked.items() if count.max() == 1]
    named = [
        name
        for name in flags
        if hinted("choice", name)
        and (name.lower() == "y" or not re.search("pre|default|prev|last", name, re.I))
    ]
    if len(named) == 1 or (named and all(table[n].equals(table[named[0]]) for n in named)):
        return {"choice": named[0]}, []
    for name in (
        n for n in numeric if hinted("rank", n) and not re.search(r"[\W_]", n) and not named
    ):
        if (
            table[name].min() == 1
            and not pd.concat([group, table[name]], axis=1).dropna().duplicated().any()
        ):
            return {"rank": name}, []
    for name in (
        n
        for n in table
        if re.search("cho[io]?[cs]e|depvar|^counts?$|^bookings$", n, re.I)
        and not (is_flag(table[n]) or is_counter(table[n]))
    ):
        if by_request[name].nunique().max() == 1:
            for other in table.columns.drop(name):
                same = (table[other].astype(str) == table[name].astype(str)).groupby(group).sum()
                if same.max() == 1 and same[table[name].notna().groupby(group).any()].mean() > 0.9:
                    return {"choice": name, "alternative": other}, []
        elif (
            name in numeric
            and table[name].min() == 0
            and (table[name] == 0).mean() > 0.05
            and group.value_counts().max() < len(table) / 20
        ):
            return {"counts": name}, []
    return {}, flags


def _as_wide(table: pd.DataFrame) -> Iterator[Guess]:
    """One column must name the alternatives, or a stem must flag them, and be called as a choice
    is."""
    stems = {re.sub(r"[._ -]?(\d+|(?<=[._ -])\w+)$", "", n) for n in table if hinted("choice", n)}
    naming = [n for n, c in table.items() if 1 < c.nunique() <= MOST_LEVELS and not is_counter(c)]
    counters = [name for name in naming if _numbers_tasks(table, name)]
    naming = sorted((n for n in naming if n not in counters), key=lambda n: n.lower() != "choice")
    unnamed = [
        n
        for n in naming
        if not hinted("choice", n) and not re.search(r"\d$", n) and table[n].dtype.kind == "O"
    ]
    choices = [
        *(n for n in naming if hinted("choice", n) and not re.search(r"\d$", n)),
        *sorted(stems - set(table)),
        *unnamed,
    ]
    loaded = []
    for choice in choices:
        rare = [
            label(v)
            for v in (table[choice].unique() if choice in table else ())
            if isinstance(v, float) and (v < 0 or (v == 0 and (table[choice] == 0).mean() < 0.02))
        ]
        wide = {"fill_value": 0} | ({"unanswered": rare} if rare else {})
        found = Guess({"alternative": "alternative", "choice": choice}, wide)
        found.left_out = dict.fromkeys(counters, "numbers each customer's requests")
        with suppress(InputError):
            loaded.append((choice, wide, found, found.load(table)))
    # One whose values are just the alternatives that have columns goes first, whatever its name.
    for choice, wide, found, data in sorted(loaded, key=lambda each: _misfits(each[3])):
        if not any("no column comes" in note for note in data.notes):
            wide["alternatives"] = data.column("alternative").unique().tolist()
            found.remarks += data.notes
            yield found
        elif hinted("choice", choice):
            yield from _with_codes(table, found, data.column("alternative").unique().tolist())


def _misfits(data: ChoiceData) -> tuple[bool, bool]:
    return (
        any("no column comes" in note for note in data.notes),
        sum("has no columns of its own" in note for note in data.notes) > 1,
    )


def _with_codes(table: pd.DataFrame, found: Guess, codes: list[str]) -> Iterator[Guess]:
    """Codes in the choice and names in the columns. Availability can settle which is which."""
    parts = [re.split(r"[._ -]", name, maxsplit=1) for name in table]
    for side in (0, 1):
        pairs = pd.DataFrame([p for p in parts if len(p) == 2], columns=[side, 1 - side])
        shared = pairs[pairs.duplicated(1, keep=False)]
        if len(names := shared[0].unique().tolist()) != len(codes) or len(codes) > 5:
            continue
        stem = next((stem for stem in shared[1] if hinted("available", stem)), None)
        fitting = []
        for order in permutations(names) if stem else ():
            trial = Guess(
                found.columns | {"available": stem},
                {**(found.wide or {}), "alternatives": dict(zip(codes, order, strict=True))},
            )
            with suppress(InputError):
                trial.load(table)
                fitting.append(trial)
        # The order of the columns speaks too: that of the last attribute that all of them have.
        written = [
            list(own) for _, own in shared.groupby(1, sort=False)[0] if len(own) == len(names)
        ][-1:] or [names]
        agreed = [
            trial
            for trial in fitting
            if list((trial.wide or {})["alternatives"].values()) == written[0]
        ]
        if agreed or len(fitting) == 1:
            (agreed or fitting)[0].remarks.append(
                "Check which code is which alternative under [wide]: it was inferred from "
                "availability and the order of the columns."
            )
            yield (agreed or fitting)[0]
        else:
            remark = (
                f'Say under [wide] which code of "{found.columns["choice"]}" is which '
                f'alternative, as in alternatives = {{ 1 = "{names[0]}", ... }}, and then set '
                "choice."
            )
            yield Guess(
                {"alternative": "alternative"},
                {"fill_value": 0, "alternatives": names},
                left_out={found.columns["choice"]: "probably the choice"},
                remarks=[remark],
            )


def _completed(found: Guess, table: pd.DataFrame) -> Guess:
    """With the roles that show once the rows are grouped."""
    data = found.load(table)
    if "market_size" in found.columns:
        return found
    frame, request = data.to_frame().reset_index(drop=True), data.table.roles.request
    by_request, parts = frame.groupby(request, observed=True), found.columns.get("request", [])
    varies = {name: by_request[name].nunique().max() > 1 for name in frame if name != request}

    def assign(role: str, candidates: list[str]) -> None:
        free = [
            n
            for n in candidates
            if n not in [v for k, v in found.columns.items() if k != "request"]
        ]
        if role not in found.columns and free:
            found.columns[role] = max(
                free, key=lambda name: (hinted(role, name), not ID.search(name))
            )

    for role in ("available", "candidates"):
        assign(role, [name for name in varies if hinted(role, name) and is_flag(frame[name])])
    whole = [name for name in varies if frame[name].notna().all()]
    assign("weight", [n for n in whole if hinted("weight", n) and not varies[n]])
    repeated = [
        n
        for n in whole
        if hinted("customer", n) and not varies[n] and frame[n].nunique() < len(data)
    ]
    assign(
        "customer", [n for n in repeated if ID.search(n) or n in parts or frame[n].nunique() >= 20]
    )
    distinct = [n for n in whole if not frame[[request, n]].duplicated().any()]
    assign(
        "alternative",
        [n for n in distinct if hinted("alternative", n) or frame[n].dtype.kind == "O"],
    )
    if "counts" in found.columns:
        found.columns.pop("customer", None)
    _find_outside(
        found, frame, request, [n for n in varies if varies[n] and n not in found.columns.values()]
    )
    found.load(table)
    return found


def _find_outside(found: Guess, frame: pd.DataFrame, request: str, attributes: list[str]) -> None:
    alternative, choice = found.columns.get("alternative"), found.columns.get("choice")
    if (
        alternative
        and len(attributes) > 1
        and (found.wide is None or "none" in map(level_key, frame[alternative].unique()))
    ):
        blank = (
            (frame[attributes].isna() | frame[attributes].eq(0))
            .all(axis=1)
            .groupby(frame[alternative], observed=True)
            .all()
        )
        if blank.sum() == 1:
            found.outside = label(blank.idxmax())
            found.remarks.append(
                f"The alternative {found.outside} has no attributes, so it was taken as buying "
                "nothing."
            )
            return
    if choice and found.wide is None and frame[choice].dtype.kind in "fb":
        marks = frame[choice].groupby(frame[request], observed=True).max()
        if (marks == 0).any():
            found.outside = bool(marks.isna().any())
            found.remarks.append(
                f'{(marks == 0).sum():,} requests have 0 on every row of "{choice}"'
                + (
                    ", and others have empty cells. The first were taken to have bought nothing."
                    if found.outside
                    else ". They count as unlabeled: if they bought nothing, set "
                    "outside_option = true."
                )
            )
