"""Which of the bookings' columns are the offers' under another name, judged by their values."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, product

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.decisions.keys import Key, joined
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.names import find_column, is_ours
from ssldcm_pipeline.reading.rows import FrameRows

MOST_TRIED = 200


def by_values(
    data: ChoiceData, bookings: FrameRows, free: Sequence[str], known: Sequence[str]
) -> dict[str, str]:
    """From some of the offers' `free` columns to those of the bookings' that are not `known`."""
    options = {
        name: found
        for name in bookings.columns
        if not (is_ours(name) or find_column(name, known))
        if (found := _candidates(data, bookings, name, free))
    }
    rows = data.thinned(2_000_000).table_rows()

    def merit(keys: tuple[Key | None, ...]) -> tuple[int, int, int]:
        """Two dates or two airports share their values, so only the whole match tells."""
        if not (used := [key for key in keys if key]) or len({k.name for k in used}) < len(used):
            return 0, 0, 0
        alike = sum(_abbreviates(k.name, n) for k, n in zip(keys, options, strict=True) if k)
        matched = int((joined(used, rows)[1] >= 0).sum())
        return len(used), round(50 * matched / len(bookings)), alike

    tried = islice(product(*([*keys, None] for keys in options.values())), MOST_TRIED)
    best = max(tried, key=merit)
    return {key.name: name for key, name in zip(best, options, strict=True) if key}


def _candidates(data: ChoiceData, bookings: FrameRows, name: str, free: Sequence[str]) -> list[Key]:
    cells, found = bookings.table[name], []
    for column in (column for column in free if not is_ours(column)):
        with suppress(InputError):
            key = Key.of(data.table.rows, column, cells, bookings.source)
            shared = len(np.unique(key.bookings[key.bookings >= 0]))
            covered, inside = shared / (key.offers.max() + 1), key.bookings[~key.untimely] >= 0
            # Small numbers and flags agree by chance.
            telling = cells.dtype.kind not in "fiub" or shared > 50 or _abbreviates(column, name)
            if shared > 1 and inside.mean() > 0.8 and (covered > 0.3 or shared > 50) and telling:
                found.append((inside.mean() + covered, key))
    return [key for _, key in sorted(found, key=lambda pair: -pair[0])[:3]]


def _abbreviates(one: str, other: str) -> bool:
    """Whether a word of either is one of the other's with letters left out, as FLT is."""
    words = (re.findall(r"[^\W\d_]{2,}", name.lower()) for name in (one, other))
    pairs = (sorted(pair, key=len) for pair in product(*words))
    return any(re.match(".*".join(short), long) for short, long in pairs)
