"""Reshaping one row per request into one row per alternative."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ssldcm_pipeline.choices.categories import Categories, label, level_key, level_order
from ssldcm_pipeline.choices.labels import Roles
from ssldcm_pipeline.choices.outside import Outside, has_outside, is_implied, is_named
from ssldcm_pipeline.errors import InputError, nearest
from ssldcm_pipeline.reading import spellings
from ssldcm_pipeline.reading.names import find_column, header_key, is_ours, number_column
from ssldcm_pipeline.reading.options import Column
from ssldcm_pipeline.reading.rows import FrameRows

_NOTHING = ("0", "none", "nothing", "neither", "no purchase")
"""With an outside option, a choice that names one of these and has no columns is no purchase."""
UNANSWERED, BOUGHT_NOTHING, UNKNOWN = -2, -3, -1
Stems = dict[str, dict[str, str]]
"""For each attribute: its column for each alternative that has one."""


@dataclass(frozen=True)
class Wide:
    alternatives: Sequence[object] | Mapping[Any, object] | None = None
    fill_value: float | None = None
    unanswered: object = None
    outside: Outside = False


def choice_column(choice: str | None) -> list[Column]:
    """As text, so that "None" beside 1 and 2 is not lost. It is absent if `choice` is a stem."""
    return [Column(choice, "text", required=False)] if choice else []


def to_long(rows: FrameRows, roles: Roles, wide: Wide) -> tuple[FrameRows, list[str]]:
    """Stack the columns that come once per alternative, and repeat the rest. Returns notes too."""
    choice = find_column(roles.choice or "", rows.columns)
    if (
        choice and rows.table[choice].isna().all() and _suffixes(choice, rows.columns)
    ):  # the reader added it
        rows, choice = replace(rows, table=rows.table.drop(columns=choice)), None
    table, notes = rows.table, list[str]()
    others = [column for column in rows.columns if column != choice and not is_ours(column)]
    answers = _answers(table[choice], others, wide) if choice else None
    names = _names(rows, roles, wide, answers, others, notes)
    stems = _stems(
        others,
        names,
        [
            r
            for r in (roles.available, roles.choice, roles.rank, roles.candidates, roles.counts)
            if r
        ],
    )
    if not stems and answers is None:
        raise InputError(
            f"{rows.source}: no column comes once per alternative ({', '.join(names[:9])}). Name "
            f'such columns like "price_{names[0]}", or pass the right alternatives.'
        )
    notes += [
        f"{rows.source}: no column comes once per alternative, so all describe the request."
    ] * (not stems)
    beside = {
        number_column(stem): found
        for stem, own in stems.items()
        if (found := {n: number_column(c) for n, c in own.items() if number_column(c) in table})
    }
    long = table.drop(columns=[c for own in (stems | beside).values() for c in own.values()])
    long = long.take(np.repeat(np.arange(len(table)), len(names)))
    assert roles.alternative
    if clash := next((n for n in (roles.alternative, *stems) if n in long.columns), None):
        raise InputError(
            f'{rows.source}: the long form needs the name "{clash}", which a column already has. '
            "Rename that column."
        )
    stacked = {roles.alternative: pd.Categorical(np.tile(names, len(table)))}
    stacked |= {
        stem: _stacked(table, own, names, _absent(stem, table, own, roles, wide))
        for stem, own in stems.items()
    }
    stacked |= {stem: _stacked(table, own, names, np.nan) for stem, own in beside.items()}
    if answers is not None and choice:
        places = _places(rows, choice, answers, names, wide)
        marks = (places[:, None] == np.arange(len(names))).ravel()
        unknown = np.repeat(places == UNANSWERED, len(names))
        stacked[choice] = (
            pd.arrays.BooleanArray(marks, unknown) if has_outside(wide.outside) else marks
        )
    index = pd.MultiIndex.from_product(
        [table.index.to_flat_index(), names], names=[None, roles.alternative]
    )
    long = pd.concat(
        [long.drop(columns=choice or []).set_axis(index), pd.DataFrame(stacked, index)], axis=1
    )
    problems = {
        stem: rows.problems[c]
        for stem, own in stems.items()
        for c in own.values()
        if c in rows.problems
    }
    return replace(rows, table=long, problems=rows.problems | problems), notes


def _answers(column: pd.Series, columns: Sequence[str], wide: Wide) -> Categories:
    """The choices by the alternatives' names, and empty where there was no answer."""
    given = Categories.of(column)
    blank = [
        *(word for word in spellings.EMPTY if word != "none"),
        *map(
            level_key,
            np.atleast_1d(np.array([] if wide.unanswered is None else wide.unanswered, object)),
        ),
    ]
    labels = [re.sub(r"^(-?\d+)\.0+$", r"\1", text) for text in given.labels]
    listed = list(map(level_key, wide.alternatives or ()))
    labels = [
        "" if level_key(text) in blank and level_key(text) not in listed else text
        for text in labels
    ]
    if isinstance(wide.alternatives, Mapping):
        named = {level_key(code): label(name) for code, name in wide.alternatives.items()}
        labels = [named.get(level_key(text), text) for text in labels]
    elif not _stems(columns, [text for text in labels if text]) and not set(
        map(level_key, labels)
    ) & set(listed):
        numbers = [re.sub(r"^\D+(?=\d+$)", "", text) for text in labels]  # as in "choice2"
        labels = numbers if _stems(columns, [text for text in numbers if text]) else labels
    empty = np.array([*(not text for text in labels), True])
    return Categories(np.where(empty[given.codes], -1, given.codes), labels)


def _names(
    rows: FrameRows,
    roles: Roles,
    wide: Wide,
    answers: Categories | None,
    columns: Sequence[str],
    notes: list[str],
) -> list[str]:
    given, stem = wide.alternatives, roles.choice or roles.counts or roles.rank or roles.candidates
    if given is not None:
        names = [label(name) for name in (given.values() if isinstance(given, Mapping) else given)]
    elif answers is not None:
        names = sorted({level_key(n): n for n in answers.labels if n}.values(), key=level_order)
    else:
        names = _suffixes(stem, columns) if stem else []
    if not names:
        rows.find(stem or rows.columns[0])
        raise InputError(f"{rows.source}: list the alternatives, as in alternatives=[1, 2, 3].")
    stems = _stems(columns, names)
    bare = [name for name in names if stems and not any(name in own for own in stems.values())]
    names = [
        n
        for n in names
        if not (is_implied(wide.outside) and n in bare and level_key(n) in _NOTHING)
    ]
    if is_named(wide.outside) and level_key(wide.outside) not in map(level_key, names):
        names.append(label(wide.outside))
    bare = [
        n
        for n in bare
        if n in names and not (is_named(wide.outside) and level_key(n) == level_key(wide.outside))
    ]
    spare = _spare(columns, stems)
    shown = ", ".join(column for own in spare.values() for column in own[:2])
    if given is None and answers is not None:
        for name in bare:
            number = spellings.numbers(pa.array([name])).by_mark["."][0]
            if spare or (
                number == number
                and (spellings.is_code(number) or (number <= 0 and wide.fill_value is None))
            ):
                raise InputError(
                    f'{rows.source}: "{roles.choice}" has the value {name}, which no column is '
                    "named for"
                    + (f", and nobody chose the alternative of {shown}" if spare else "")
                    + f". If it means no answer, pass unanswered={name}. If the codes differ "
                    "from the columns' names, map them, as in alternatives={0: 1, 1: 2}."
                )
            notes.append(
                f'{rows.source}: "{name}" has no columns of its own, and was taken as an '
                f'alternative. If it means no answer, pass unanswered="{name}".'
            )
        full = [
            name
            for name, own in spare.items()
            if len(own) == len(stems)
            and name.isdigit() == names[0].isdigit()
            and (name.isdigit() or len(stems) > 1)
        ]
        if full:
            notes.append(
                f"{rows.source}: nobody chose {', '.join(full)}, but it has columns ({shown}), so "
                "it is an alternative too."
            )
            return sorted([*names, *full], key=level_order)
    notes += [
        f"{rows.source}: {shown} belong to none of the alternatives, and were kept as they are."
    ] * bool(spare)
    return names


def _places(
    rows: FrameRows, choice: str, answers: Categories, names: list[str], wide: Wide
) -> np.ndarray:
    places = np.where(answers.codes < 0, UNANSWERED, answers.positions(names))
    if is_implied(wide.outside):
        places[(places == UNKNOWN) & (answers.positions(_NOTHING) >= 0)] = BOUGHT_NOTHING
    if (places == UNKNOWN).any():
        first = int((places == UNKNOWN).argmax())
        value = answers.labels[answers.codes[first]]
        raise InputError(
            f'{rows.source}: "{choice}" names "{value}" ({rows.locate(first)}), which is not one '
            f"of the alternatives. {nearest(value, names)} If it means no answer, pass "
            f'unanswered="{value}".'
        )
    return places


def _absent(stem: str, table: pd.DataFrame, own: dict[str, str], roles: Roles, wide: Wide) -> Any:
    """What an alternative with no column of this stem has."""
    flags = table[list(own.values())]
    if find_column(roles.available or "", [stem]):
        return (
            True
            if (flags.dtypes == "bool").all()
            else 1
            if flags.dtypes.map(pd.api.types.is_numeric_dtype).all()
            else "1"
        )
    if is_named(wide.outside) and find_column(roles.choice or "", [stem]):
        return 1 - flags.sum(axis=1, min_count=1)
    labels = (roles.choice, roles.rank, roles.candidates, roles.counts)
    return (
        np.nan
        if wide.fill_value is None or find_column(stem, filter(None, labels))
        else wide.fill_value
    )


def _stacked(table: pd.DataFrame, own: dict[str, str], names: list[str], absent: Any) -> Any:
    parts = [table[own[name]] if name in own else pd.Series(absent, table.index) for name in names]
    return (
        pd.concat(parts)
        .take(np.arange(len(table) * len(names)).reshape(len(names), -1).T.ravel())
        .array
    )


def _suffixes(stem: str, columns: Sequence[str]) -> list[str]:
    matches = (re.fullmatch(rf"{re.escape(stem)}[._ -]?(.+)", c, re.IGNORECASE) for c in columns)
    return [match[1] for match in matches if match]


def _stems(columns: Sequence[str], names: Sequence[str], wanted: Sequence[str] = ()) -> Stems:
    """The attributes that two or more alternatives have, and any that are `wanted`."""
    found, spelled, patterns = Stems(), dict[str, str](), {}
    for name in sorted(names, key=len, reverse=True):
        own = re.escape(name)
        last = (
            rf"(.+?)(?:[._ -]|(?<!\d)){own}"
            if name[0].isdigit()
            else rf"(.+?)(?:[._ -]|(?-i:(?<=[a-z])(?=[A-Z]))){own}"
        )
        first = (
            rf"[a-z]*[._ ]?{own}[._ -](.+)"
            if name.isdigit()
            else rf"{own}(?:[._ -]|(?-i:(?=[A-Z][a-z])))(.+)"
        )
        patterns[name] = re.compile(f"{last}|{first}", re.IGNORECASE)
    for column in columns:
        for name, pattern in patterns.items():
            if match := pattern.fullmatch(column.strip()):
                stem = match[1] or match[2]
                found.setdefault(spelled.setdefault(header_key(stem), stem), {})[name] = column
                break
    return {
        stem: own
        for stem, own in found.items()
        if len(own) > 1 or (find_column(stem, wanted) and not find_column(stem, columns))
    }


def _spare(columns: Sequence[str], stems: Stems) -> dict[str, list[str]]:
    """Columns that are named like those of the alternatives, by the alternative that they
    suggest."""
    used = {column for own in stems.values() for column in own.values()}
    found = dict[str, list[str]]()
    for stem, own in stems.items():
        name, column = next(iter(own.items()))
        at = (
            column.lower().rfind(name.lower())
            if column.lower().startswith(stem.lower())
            else column.lower().find(name.lower())
        )
        like = (
            re.escape(column[:at])
            + (r"(\d+)" if name.isdigit() else r"([^\W_]+)")
            + re.escape(column[at + len(name) :])
        )
        for other in columns:
            if other not in used and (match := re.fullmatch(like, other, re.IGNORECASE)):
                found.setdefault(match[1], []).append(other)
    return found
