"""From label columns to the two arrays that the likelihood reads, with their checks.

`rank` has a value per row: its place from 1, 1 for each candidate, and otherwise 0. `depth` has a
value per request: how many rows are ranked, `PARTIAL` for candidates, or 0 if it is unlabeled.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from ssldcm_pipeline.choices.categories import Categories, level_key
from ssldcm_pipeline.choices.chunk import Chunk
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.logit.family import PARTIAL
from ssldcm_pipeline.reading import spellings
from ssldcm_pipeline.reading.rows import Rows

_EMPTY = -1e300


@dataclass(frozen=True)
class Roles:
    """The columns that say which rows belong together, and what is known about the choice."""

    request: str
    alternative: str | None = None
    choice: str | None = None
    rank: str | None = None
    candidates: str | None = None
    weight: str | None = None
    available: str | None = None
    counts: str | None = None
    customer: str | None = None


def flags(rows: Rows, column: str, start: int, stop: int) -> np.ndarray:
    """A yes/no column; an empty cell is a no."""
    return _answers(rows, column, start, stop) == 1


def _answers(rows: Rows, column: str, start: int, stop: int) -> np.ndarray:
    """1, 0, or `_EMPTY`."""
    series = rows.read(column, start, stop)
    whole = isinstance(series.dtype, np.dtype) and series.dtype.kind in "biu"
    if whole and (values := series.to_numpy()).min(initial=0) >= 0 and values.max(initial=0) <= 1:
        return values
    if pd.api.types.is_numeric_dtype(series):
        values = series.to_numpy(float, na_value=_EMPTY)
    else:
        words = Categories.of(series)
        values = np.append(_meanings(words), _EMPTY)[words.codes]
    bad = (values != 0) & (values != 1) & (values != _EMPTY)
    _reject(
        rows,
        series,
        start,
        bad,
        "0 or 1, yes or no, true or false. A column that names the chosen alternative needs "
        "alternative=, and one of how many chose is counts=",
    )
    return values


def _meanings(words: Categories) -> np.ndarray:
    return spellings.flags(pa.array(list(map(level_key, words.labels)), pa.string()))


def names_choice(
    rows: Rows, roles: Roles, start: int, stop: int, chunk: Chunk | None = None
) -> bool:
    """Whether the choice column holds the chosen alternative on all of a request's rows."""
    if not (roles.choice and roles.alternative):
        return False
    said = Categories.of(rows.read(roles.choice, start, stop))
    flagged = not np.isnan(_meanings(said)).any()
    if chunk is None or chunk.varying_rows(said.positions(said.labels)).any():
        return chunk is None and not flagged
    ones = said.matches(1) & (said.codes >= 0) & chunk.repeat(np.diff(chunk.offsets) > 1)
    return not flagged or bool(ones.any())


def _numbers(rows: Rows, column: str, start: int, stop: int) -> tuple[pd.Series, np.ndarray]:
    series, values = rows.read(column, start, stop), rows.numbers(column, start, stop)
    if values is None and (values := rows.codes(column, start, stop)) is None:
        _reject(rows, series, start, series.notna().to_numpy(), "a number")
    return series, np.full(len(series), np.nan) if values is None else values


def _reject(rows: Rows, series: pd.Series, start: int, bad: np.ndarray, wanted: str) -> None:
    if bad.any():
        first = int(bad.argmax())
        raise InputError(
            f'{rows.source}: "{series.name}" has {bad.sum():,} unusable values (first: '
            f'"{series.iloc[first]}", {rows.locate(start + first)}). Each must be {wanted}.'
        )


@dataclass
class LabelReader:
    """Reads the labels and weights of one chunk, whose requests have these `ids`."""

    chunk: Chunk
    ids: pd.Index
    roles: Roles
    outside: bool = False
    """Whether a request can end in no purchase, without a row that says so."""
    named: bool = False
    """Whether other chunks show that the choice names an alternative."""

    def __post_init__(self) -> None:
        self.span = self.chunk.rows, int(self.chunk.offsets[0]), int(self.chunk.offsets[-1])
        self.sizes = np.diff(self.chunk.offsets)

    def labels(self) -> tuple[np.ndarray, np.ndarray]:
        """`rank` and `depth`. A ranking outranks a choice, and a choice outranks candidates."""
        rank, depth = np.zeros(self.chunk.size, np.int32), np.zeros(len(self.ids), np.int32)
        for column, read in (
            (self.roles.candidates, self._candidates),
            (self.roles.choice, self._choice),
            (self.roles.rank, self._ranks),
        ):
            if column is not None:
                new_rank, new_depth = read(column)
                np.copyto(
                    rank, new_rank, where=new_depth.all() or self.chunk.repeat(new_depth != 0)
                )
                np.copyto(depth, new_depth, where=new_depth != 0)
        return rank, depth

    def bought_nothing(self, depth: np.ndarray) -> np.ndarray:
        """Per request that has no other label: whether all of its choice cells say no."""
        if not (self.outside and (column := self.roles.choice or self.roles.counts)):
            return np.zeros(len(self.ids), bool)
        if self.names_choice:
            said = Categories.of(self.span[0].read(column, *self.span[1:]))
            return ((said.positions(["0", "none"]) >= 0) & (said.codes >= 0))[self.chunk.starts] & (
                depth == 0
            )
        read = _answers if self.roles.choice else lambda *where: _numbers(*where)[1]
        zeros = self._count(read(self.span[0], column, *self.span[1:]) == 0) * (depth == 0)
        self._refuse(
            (zeros > 0) & (zeros < self.sizes),
            f'both zeros and empty cells in "{column}", and no purchase',
            "Give a request 0 on every row if it bought nothing, or leave them all empty if that "
            "is unknown.",
        )
        return zeros > 0

    def counts(self) -> np.ndarray:
        assert self.roles.counts
        rows, start, stop = self.span
        series, values = _numbers(rows, self.roles.counts, start, stop)
        _reject(rows, series, start, np.isinf(values) | (values < 0), "0 or more, or empty")
        return np.nan_to_num(values)

    def weights(self) -> np.ndarray:
        if self.roles.weight is None:
            return np.ones(len(self.ids))
        rows, start, stop = self.span
        series, values = _numbers(rows, self.roles.weight, start, stop)
        _reject(rows, series, start, ~(np.isfinite(values) & (values >= 0)), "0 or more")
        self._refuse(
            self._count(self.chunk.varying_rows(values)) > 0,
            f'more than one weight in "{self.roles.weight}"',
            "Give all the rows of a request the same weight.",
        )
        return values[self.chunk.starts]

    def check_alternatives(self) -> None:
        if self.roles.alternative is None:
            return
        rows, start, stop = self.span
        codes, _ = pd.factorize(series := rows.read(self.roles.alternative, start, stop))
        _reject(rows, series, start, codes < 0, "the name or id of an alternative")
        self._refuse(
            self._repeats(codes, np.ones(len(codes), bool)),
            f'the same "{self.roles.alternative}" on two rows',
            lambda: (
                self._finer(codes == codes[0])
                or "Remove the repeated rows, or name a column that tells alternatives apart."
            ),
        )

    def _choice(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        chosen = (
            self._named(column)
            if self.names_choice
            else flags(self.span[0], column, *self.span[1:])
        )
        self._refuse(
            (count := self._count(chosen)) > 1,
            f'more than one row marked in "{column}"',
            lambda: (
                self._finer(chosen)
                or "Mark one row per request, or pass that column as candidates."
            ),
        )
        return chosen, count

    @cached_property
    def names_choice(self) -> bool:
        return self.named or names_choice(self.span[0], self.roles, *self.span[1:], self.chunk)

    def _named(self, column: str) -> np.ndarray:
        rows, start, stop = self.span
        said, offered = (
            Categories.of(rows.read(c, start, stop)) for c in (column, str(self.roles.alternative))
        )
        blank = (said.codes < 0) | (
            said.positions([word for word in spellings.EMPTY if word != "none"]) >= 0
        )
        named = (said.positions(offered.labels) == offered.positions(offered.labels)) & (
            said.codes >= 0
        )
        nothing = self.outside & (said.positions(["0", "none"]) >= 0)
        self._refuse(
            (self._count(named) == 0) & ~(blank | nothing)[self.chunk.starts],
            f'a "{column}" that is not one of its available "{self.roles.alternative}"',
            "Name one that was on offer, or leave it empty.",
        )
        return named

    def _finer(self, marked: np.ndarray) -> str | None:
        """A column that would split the requests so that each has one of the marks."""
        rows, start, stop = self.span
        request = self.chunk.repeat(np.arange(len(self.ids)))
        for name in [n for n in rows.columns if n not in vars(self.roles).values() and n[0] != "_"][
            :50
        ]:
            parts = pd.Series(marked).groupby(
                [request, pd.factorize(rows.read(name, start, stop))[0]]
            )
            if parts.sum().max() == 1 and parts.sum().mean() > 0.5 and parts.size().min() > 1:
                both = [*self.roles.request.split(" & "), name]
                return (
                    f'Each has one per value of "{name}", so the request is probably both '
                    f"columns: request={json.dumps(both)}."
                )
        return None

    def _candidates(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        marked = flags(self.span[0], column, *self.span[1:])
        count = self._count(marked)
        informative = np.where(count < self.sizes + self.outside, PARTIAL, 0)
        return marked, np.where(count <= 1, count, informative).astype(np.int32)

    def _ranks(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        rows, start, stop = self.span
        series, values = _numbers(rows, column, start, stop)
        ranked = ~np.isnan(values)
        whole = (values >= 1) & (values < 2**31) & (values == np.floor(values))
        _reject(rows, series, start, ranked & ~whole, "a whole number from 1 (the best), or empty")
        rank = np.where(ranked, values, 0).astype(np.int32)
        self._refuse(
            self._repeats(rank, ranked),
            f'tied ranks in "{column}"',
            "Give each row its own rank, and leave empty those that share the last place.",
        )
        depth = self._count(ranked)
        last = np.maximum.reduceat(rank, self.chunk.starts)
        self._refuse(
            (last == self.sizes) & (depth < self.sizes),
            f'a last place in "{column}" and unranked rows, as in a best-worst task',
            "Unranked rows count as worse than all ranked ones, so the worst would pass for a "
            "runner-up. Keep only the top ranks.",
        )
        if (last > depth).any():  # close the gaps
            request = self.chunk.repeat(np.arange(len(depth)))
            rank = pd.Series(values).groupby(request).rank().fillna(0).to_numpy(np.int32)
        return rank, depth

    def _count(self, marked: np.ndarray) -> np.ndarray:
        return np.add.reduceat(marked, self.chunk.starts, dtype=np.int32)

    def _repeats(self, codes: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Per request: whether a code occurs twice."""
        keys = np.sort((self.chunk.repeat(np.arange(len(self.ids)) << 32) + codes)[among])
        repeated = keys[1:][keys[1:] == keys[:-1]] >> 32
        return np.bincount(repeated, minlength=len(self.ids)) > 0

    def _refuse(self, bad: np.ndarray, problem: str, remedy: str | Callable[[], str]) -> None:
        if bad.any():
            rows, first = self.chunk.rows, int(bad.argmax())
            count = f"{bad.sum():,} requests have" if bad.sum() > 1 else "1 request has"
            raise InputError(
                f"{rows.source}: {count} {problem} (first: {self.ids[first]}, "
                f"{rows.locate(int(self.chunk.offsets[first]))}). "
                f"{remedy if isinstance(remedy, str) else remedy()}"
            )
