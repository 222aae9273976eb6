"""Reshaping one row per request into one row per alternative."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import Categories, label, level_key, level_order
from ssldcm_pipeline.choices.outside import Outside, has_outside, is_implied, is_named
from ssldcm_pipeline.errors import InputError, nearest
from ssldcm_pipeline.reading.names import LINE, category_key, find_column
from ssldcm_pipeline.reading.rows import FrameRows

_NOTHING = ("0", "none", "nothing", "neither", "no purchase")
"""With an outside option, a choice that names one of these and has no columns is no purchase."""


def to_long(
    rows: FrameRows,
    choice: str | None,
    alternatives: Sequence[object] | None,
    alternative: str,
    fill_value: float | None,
    outside: Outside = False,
) -> FrameRows:
    """Stack the columns that come once per alternative, and repeat the rest."""
    table, names_choice = rows.table, choice and find_column(choice, rows.columns)
    chosen = Categories.of(table[names_choice]) if names_choice else None
    if alternatives is not None:
        names = [label(name) for name in alternatives]
    elif chosen is not None:
        names = sorted({category_key(n): n for n in chosen.labels if n}.values(), key=level_order)
    elif choice is not None and (flagged := _suffixes(choice, rows.columns)):
        names = flagged
    else:
        if choice is not None:
            rows.find(choice)
        raise InputError(f"{rows.source}: list the alternatives, as in alternatives=[1, 2, 3].")
    if is_named(outside) and level_key(outside) not in map(level_key, names):
        names.append(label(outside))
    stems = _stems([column for column in rows.columns if column != names_choice], names)
    nothing = [
        n
        for n in (chosen.labels if chosen else [])
        if is_implied(outside) and level_key(n) in _NOTHING
    ]
    nothing = [n for n in nothing if not any(n in columns for columns in stems.values())]
    names = [name for name in names if name not in nothing]
    if not stems:
        raise InputError(
            f"{rows.source}: no column comes once per alternative ({', '.join(names[:9])}). Name "
            f'such columns like "price_{names[0]}", or pass the right alternatives.'
        )
    stacked = [column for columns in stems.values() for column in columns.values()]
    long = table.drop(columns=stacked).take(np.repeat(np.arange(len(table)), len(names)))
    if clash := next((n for n in (alternative, *stems) if n in long.columns), None):
        raise InputError(
            f'{rows.source}: the long form needs the name "{clash}", which a column already has. '
            "Rename that column."
        )
    long[alternative] = pd.Categorical(np.tile(names, len(table)))
    interleaved = np.arange(len(long)).reshape(len(names), -1).T.ravel()
    absent, problems = (
        pd.Series(np.nan if fill_value is None else fill_value, table.index),
        dict[str, str](),
    )
    for stem, columns in stems.items():
        parts = [table[columns[name]] if name in columns else absent for name in names]
        long[stem] = pd.concat(parts).take(interleaved).array
        for column in rows.problems.keys() & columns.values():
            problems[stem] = rows.problems[column]
    if chosen is not None:
        places = np.where(chosen.codes < 0, -2, chosen.positions(names))
        places[(chosen.positions(nothing) >= 0) & (chosen.codes >= 0)] = len(names)
        if (places == -1).any():
            first = int((places == -1).argmax())
            value = chosen.labels[chosen.codes[first]]
            raise InputError(
                f'{rows.source}: "{names_choice}" names "{value}" ({rows.place(first)}), which is '
                f"not one of the alternatives. {nearest(value, names)}"
            )
        marks = (places[:, None] == np.arange(len(names))).ravel()
        unknown = np.repeat(places == -2, len(names))
        long[names_choice] = (
            pd.arrays.BooleanArray(marks, unknown) if has_outside(outside) else marks
        )
    long.index = pd.MultiIndex.from_product([table.index, names], names=[None, alternative])
    return replace(rows, table=long, problems=rows.problems | problems)


def _suffixes(stem: str, columns: Sequence[str]) -> list[str]:
    matches = (re.fullmatch(rf"{re.escape(stem)}[._ -]?(.+)", c, re.IGNORECASE) for c in columns)
    return [match[1] for match in matches if match]


def _stems(columns: Sequence[str], names: Sequence[str]) -> dict[str, dict[str, str]]:
    """For each attribute that two or more alternatives have: its column for each of them."""
    found: dict[str, dict[str, str]] = {}
    for column in columns:
        for name in sorted(names, key=len, reverse=True):
            own = re.escape(name)
            joint = r"[._ -]?(?<!\d)" if name[0].isdigit() else r"[._ -]"
            pattern = rf"(.+?)(?:[._ -]|{joint}){own}|{own}[._ -](.+)"
            if column != LINE and (match := re.fullmatch(pattern, column.strip(), re.IGNORECASE)):
                stem = match[1] or match[2]
                found.setdefault(find_column(stem, found) or stem, {})[name] = column
                break
    return {stem: columns for stem, columns in found.items() if len(columns) > 1}
