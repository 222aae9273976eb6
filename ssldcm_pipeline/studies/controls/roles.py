"""Guessing the product, time and deadline from a table's values, and then from their names."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.timing import DAYS_LEFT, Timing, days_and_kind
from ssldcm_pipeline.errors import InputError

_DAY = re.compile(r"day|date|week$|period|depart|searched|check.?in|night$|(^|_)(dt|t)$", re.I)
_NOT_A_DAY = re.compile(r"days|weekday|dow|of.?week|hour|time.?of|left|ahead|before", re.I)
_ASKED = re.compile(r"search|shop|quer|book|request|snapshot|observ|sale|^(day|week|period)$", re.I)
_EXPIRES = re.compile(r"dep|check.?in|stay|night|travel|flight|event|expir|arriv", re.I)


def guess_timing(data: ChoiceData, columns: Sequence[str]) -> Timing:
    """Among the `columns` that say what was offered and when. Those left are the product's."""
    days = dict(filter(None, (_as_days(data, name) for name in columns)))
    firsts = np.repeat(data.offsets[:-1], data.sizes)
    asked = [name for name, (day, _) in days.items() if (day == day[firsts]).all()]
    pairs = [
        (time, end)
        for time in asked
        for end in days
        if days[time][1] == days[end][1]
        and ((left := days[end][0] - days[time][0]) >= 0).mean() > 0.95
        and left.std() > 0
    ]
    if pairs:
        time, deadline = max(
            pairs,
            key=lambda pair: (
                bool(_ASKED.search(pair[0])) + bool(_EXPIRES.search(pair[1])),
                -days[pair[0]][0].mean() - days[pair[1]][0].mean(),
            ),
        )
    elif named := [name for name in asked if _ASKED.search(name)]:
        time, deadline = named[0], None
    else:
        return Timing()
    product = tuple(name for name in columns if name not in (time, DAYS_LEFT))
    return Timing(product, time, deadline) if product else Timing()


def services(data: ChoiceData) -> list[list[str]]:
    """The product's columns less its dates, and then ever fewer of them, the finest going first."""
    timing = data.table.timing
    names = [n for n in timing.product if n != timing.deadline and not is_date(data, n)]
    names.sort(key=lambda name: data.coded(name).nunique())
    found = [
        [n for n in timing.product if n in names[:count]] for count in range(len(names), -1, -1)
    ]
    # A product that has no date of its own would get an effect to itself.
    return found[1:] if len(names) == len(timing.product) > 1 else found


def is_date(data: ChoiceData, name: str) -> bool:
    return bool((found := _as_days(data, name)) and found[1][1])


def _as_days(data: ChoiceData, name: str) -> tuple[str, tuple[np.ndarray, bool]] | None:
    with suppress(InputError):
        day, dated = days_and_kind(data.table.rows, name)
        numeric = data.table.rows.read(name, 0, 1).dtype.kind in "iuf"
        named = _DAY.search(name) and not _NOT_A_DAY.search(name)
        if day.min() < day.max() and (named or (dated and not numeric)):
            return name, (day[data.table_rows()], dated)
    return None
