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
from ssldcm_pipeline.errors import InputError, nearest, require
from ssldcm_pipeline.reading import spellings
from ssldcm_pipeline.reading.names import find_column, header_key, is_ours, number_column
from ssldcm_pipeline.reading.options import Column, as_list
from ssldcm_pipeline.reading.rows import FrameRows

_NOTHING = ("0", "none", "nothing", "neither", "no purchase")
"""With an outside option, a choice that names one of these and has no columns is no purchase."""
UNANSWERED, BOUGHT_NOTHING, UNKNOWN = -2, -3, -1
Columns = dict[str, str]
"""An attribute's column for each alternative that has one."""
Stems = dict[str, Columns]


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
    if choice and rows.table[choice].isna().all() and _suffixes(choice, rows.columns):
        rows = replace(rows, table=rows.table.drop(columns=choice))  # the reader added it
        choice = None
    table, notes = rows.table, list[str]()
    others = [column for column in rows.columns if column != choice and not is_ours(column)]
    answers = (
        _answers(_as_columns_say(table, choice, others, wide), others, wide) if choice else None
    )
    names = _names(rows, roles, wide, answers, others, notes)
    stems = _stems(others, names, _labels(roles) + ([roles.available] if roles.available else []))
    if not stems:
        require(
            answers is not None,
            f"{rows.source}: no column comes once per alternative ({', '.join(names[:9])}). Name "
            f'such columns like "price_{names[0]}", or pass the right alternatives.',
        )
        notes.append(
            f"{rows.source}: no column comes once per alternative, so all describe the request."
        )
    assert roles.alternative
    stacked = {roles.alternative: pd.Categorical(np.tile(names, len(table)))}
    used, problems = list[str](), dict(rows.problems)
    for stem, columns in stems.items():
        stacked[stem] = _stacked(table, columns, names, _absent(stem, table, columns, roles, wide))
        problems.update((stem, rows.problems[c]) for c in columns.values() if c in rows.problems)
        used += columns.values()
    for stem, columns in stems.items():
        if beside := {n: number_column(c) for n, c in columns.items() if number_column(c) in table}:
            stacked[number_column(stem)] = _stacked(table, beside, names, np.nan)
            used += beside.values()
    long = table.drop(columns=used).take(np.repeat(np.arange(len(table)), len(names)))
    if clash := next((n for n in (roles.alternative, *stems) if n in long.columns), None):
        raise InputError(
            f'{rows.source}: the long form needs the name "{clash}", which a column already has. '
            "Rename that column."
        )
    if answers is not None and choice:
        chosen = _chosen(rows, choice, answers, names, wide)
        marks = (chosen[:, None] == np.arange(len(names))).ravel()
        if has_outside(wide.outside):
            marks = pd.arrays.BooleanArray(marks, np.repeat(chosen == UNANSWERED, len(names)))
        long, stacked[choice] = long.drop(columns=choice), marks
    index = pd.MultiIndex.from_product(
        [table.index.to_flat_index(), names], names=[None, roles.alternative]
    )
    long = pd.concat([long.set_axis(index), pd.DataFrame(stacked, index)], axis=1)
    return replace(rows, table=long, problems=problems), notes


def _labels(roles: Roles) -> list[str]:
    return [name for name in (roles.choice, roles.counts, roles.rank, roles.candidates) if name]


def _as_columns_say(table: pd.DataFrame, choice: str, columns: list[str], wide: Wide) -> pd.Series:
    """A choice with value labels as those or as its codes, whichever name the alternatives."""
    if (codes := table.get(number_column(choice))) is None:
        return table[choice]
    listed = set(map(level_key, wide.alternatives or ()))
    unanswered = set(map(level_key, as_list(wide.unanswered)))
    forms = [
        cells.astype(object).map(label, na_action="ignore") for cells in (table[choice], codes)
    ]
    blank = np.any([form.map(level_key).isin(unanswered) for form in forms], axis=0)

    def fit(form: pd.Series) -> int:
        names = form.dropna().unique().tolist()
        if listed:
            return len(listed & set(map(level_key, names)))
        return sum(map(len, _stems(columns, names).values()))

    return max((form.mask(blank) for form in forms), key=fit)


def _answers(column: pd.Series, columns: Sequence[str], wide: Wide) -> Categories:
    """The choices by the alternatives' names, and empty where there was no answer."""
    given, listed = Categories.of(column), set(map(level_key, wide.alternatives or ()))
    blank = {*spellings.EMPTY} - {"none"} | set(map(level_key, as_list(wide.unanswered)))
    labels = [re.sub(r"^(-?\d+)\.0+$", r"\1", text) for text in given.labels]
    labels = ["" if level_key(text) in blank - listed else text for text in labels]
    if isinstance(wide.alternatives, Mapping):
        named = {level_key(code): label(name) for code, name in wide.alternatives.items()}
        labels = [named.get(level_key(text), text) for text in labels]
    elif not _stems(columns, labels) and listed.isdisjoint(map(level_key, labels)):
        numbers = [re.sub(r"^\D+(?=\d+$)", "", text) for text in labels]  # as in "choice2"
        labels = numbers if _stems(columns, numbers) else labels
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
    given, stem = wide.alternatives, next(iter(_labels(roles)), None)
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
    bare = [name for name in names if stems and not any(name in has for has in stems.values())]
    if is_implied(wide.outside):
        names = [name for name in names if name not in bare or level_key(name) not in _NOTHING]
        bare = [name for name in bare if name in names]
    elif is_named(wide.outside):
        bare = [name for name in bare if level_key(name) != level_key(wide.outside)]
        if level_key(wide.outside) not in map(level_key, names):
            names.append(label(wide.outside))
    spare = _spare(columns, stems)
    shown = ", ".join(column for found in spare.values() for column in found[:2])
    if given is None and answers is not None:
        for name in bare:
            if spare or _is_code(name, wide):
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
            for name, found in spare.items()
            if len(found) == len(stems)
            and name.isdigit() == names[0].isdigit()
            and (name.isdigit() or len(stems) > 1)
        ]
        if full:
            notes.append(
                f"{rows.source}: nobody chose {', '.join(full)}, but it has columns ({shown}), so "
                "it is an alternative too."
            )
            return sorted([*names, *full], key=level_order)
    if spare:
        notes.append(
            f"{rows.source}: {shown} belong to none of the alternatives, and were kept as they are."
        )
    return names


def _is_code(name: str, wide: Wide) -> bool:
    """Whether a choice is a number that tends to mean no answer."""
    number = spellings.numbers(pa.array([name])).by_mark["."][0]
    return spellings.is_code(number) or (number <= 0 and wide.fill_value is None)


def _chosen(
    rows: FrameRows, choice: str, answers: Categories, names: list[str], wide: Wide
) -> np.ndarray:
    chosen = np.where(answers.codes < 0, UNANSWERED, answers.positions(names))
    if is_implied(wide.outside):
        chosen[(chosen == UNKNOWN) & (answers.positions(_NOTHING) >= 0)] = BOUGHT_NOTHING
    if (chosen == UNKNOWN).any():
        first = int((chosen == UNKNOWN).argmax())
        value = answers.labels[answers.codes[first]]
        raise InputError(
            f'{rows.source}: "{choice}" names "{value}" ({rows.locate(first)}), which is not one '
            f"of the alternatives. {nearest(value, names)} If it means no answer, pass "
            f'unanswered="{value}".'
        )
    return chosen


def _absent(stem: str, table: pd.DataFrame, columns: Columns, roles: Roles, wide: Wide) -> Any:
    """What an alternative with no column of this stem has."""
    flags = table[list(columns.values())]
    if find_column(roles.available or "", [stem]):
        if (flags.dtypes == "bool").all():
            return True
        return 1 if flags.dtypes.map(pd.api.types.is_numeric_dtype).all() else "1"
    if is_named(wide.outside) and find_column(roles.choice or "", [stem]):
        return 1 - flags.sum(axis=1, min_count=1)
    if wide.fill_value is None or find_column(stem, _labels(roles)):
        return np.nan
    return wide.fill_value


def _stacked(table: pd.DataFrame, columns: Columns, names: list[str], absent: Any) -> Any:
    parts = [table[columns[n]] if n in columns else pd.Series(absent, table.index) for n in names]
    by_request = np.arange(len(table) * len(names)).reshape(len(names), -1).T.ravel()
    return pd.concat(parts).take(by_request).array


def _suffixes(stem: str, columns: Sequence[str]) -> list[str]:
    matches = (re.fullmatch(rf"{re.escape(stem)}[._ -]?(.+)", c, re.IGNORECASE) for c in columns)
    return [match[1] for match in matches if match]


def _stems(columns: Sequence[str], names: Sequence[str], wanted: Sequence[str] = ()) -> Stems:
    """The attributes that two or more alternatives have, and any that are `wanted`."""
    found, spelled = Stems(), dict[str, str]()
    patterns = {name: _pattern(name) for name in sorted(names, key=len, reverse=True) if name}
    for column in columns:
        for name, pattern in patterns.items():
            if match := pattern.fullmatch(column.strip()):
                stem = match[1] or match[2]
                found.setdefault(spelled.setdefault(header_key(stem), stem), {})[name] = column
                break
    return {
        stem: by_name
        for stem, by_name in found.items()
        if len(by_name) > 1 or (find_column(stem, wanted) and not find_column(stem, columns))
    }


def _pattern(name: str) -> re.Pattern[str]:
    """Finds the stem in a column's name that has this alternative last or first."""
    before = r"(?<!\d)" if name[0].isdigit() else r"(?-i:(?<=[a-z])(?=[A-Z]))"
    last = rf"(.+?)(?:[._ -]|{before}){re.escape(name)}"
    if name.isdigit():
        first = rf"[a-z]*[._ ]?{name}[._ -](.+)"
    else:
        first = rf"{re.escape(name)}(?:[._ -]|(?-i:(?=[A-Z][a-z])))(.+)"
    return re.compile(f"{last}|{first}", re.IGNORECASE)


def _spare(columns: Sequence[str], stems: Stems) -> dict[str, list[str]]:
    """Columns that are named like those of the alternatives, by the alternative that they
    suggest."""
    used = {column for by_name in stems.values() for column in by_name.values()}
    found = dict[str, list[str]]()
    for stem, by_name in stems.items():
        name, column = next(iter(by_name.items()))
        find = str.rfind if column.lower().startswith(stem.lower()) else str.find
        at = find(column.lower(), name.lower())
        another = r"(\d+)" if name.isdigit() else r"([^\W_]+)"
        like = re.escape(column[:at]) + another + re.escape(column[at + len(name) :])
        for other in columns:
            if other not in used and (match := re.fullmatch(like, other, re.IGNORECASE)):
                found.setdefault(match[1], []).append(other)
    return found
