"""ChoiceData: requests, their alternatives, and whatever is known of the choices."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssldcm_pipeline.choices.grouping import group_frame
from ssldcm_pipeline.choices.labels import Roles
from ssldcm_pipeline.choices.loading import (
    Source,
    load_rows,
    load_table,
    request_name,
    role_columns,
    with_request,
)
from ssldcm_pipeline.choices.outside import (
    Outside,
    has_outside,
    is_implied,
    is_named,
    with_market_size,
    without_none_rows,
)
from ssldcm_pipeline.choices.spread.data import OnWorkers
from ssldcm_pipeline.choices.spread.reading import Reading, on_workers
from ssldcm_pipeline.choices.table import Table
from ssldcm_pipeline.choices.timing import Timing
from ssldcm_pipeline.choices.wide import Wide, choice_column, to_long
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.logit.family import PARTIAL
from ssldcm_pipeline.parallel import Parts
from ssldcm_pipeline.reading.names import is_ours, number_column
from ssldcm_pipeline.reading.options import ReadOptions
from ssldcm_pipeline.reading.rows import FrameRows, together

NO_GROUPS = (
    '{}: "{}" cannot group the requests. It needs one value per request, none empty, and at least '
    "two different values."
)


@dataclass(frozen=True, eq=False, repr=False)
class ChoiceData:
    """Ragged choice sets. Make one with `from_long` or `from_wide`.

    `subset` and `hide_labels` give views that share the rows and the design matrix.
    """

    table: Table
    requests: np.ndarray
    """This view's requests, as ascending indices in the table. A bootstrap repeats some."""
    depth: np.ndarray
    notes: tuple[str, ...] = ()
    """How the reader understood a file that was not plain."""
    copy: np.ndarray | None = None
    """In a bootstrap's sample: which copy of its request each one is."""

    @classmethod
    def from_long(
        cls,
        source: Source,
        request: str | Sequence[str],
        choice: str | None = None,
        *,
        rank: str | None = None,
        candidates: str | None = None,
        alternative: str | None = None,
        weight: str | None = None,
        available: str | None = None,
        counts: str | None = None,
        customer: str | None = None,
        outside_option: Outside = False,
        market_size: str | float | None = None,
        product: str | Sequence[str] | None = None,
        time: str | None = None,
        deadline: str | None = None,
        memory: int | str | None = None,
        **reading: Any,
    ) -> "ChoiceData":
        """Read a DataFrame or file with one row per alternative.

        `choice` flags the chosen row, `rank` numbers rows from 1 (blanks rank below the rest), and
        `candidates` flags rows of which one was chosen. A request with none of these is unlabeled.
        `counts` says instead how many chose each row. With `outside_option=True`, a request whose
        choice cells are all 0 bought nothing; any other value names the alternative for that.
        `market_size`, a number or column, is how many could have bought; the rest did not.
        `product` has the columns of what has its own seats and price over time, `time` is when the
        request was made, and `deadline` when the product expires. Those two give `days_left`.
        Data larger than `memory` (such as "4GB") is kept on disk. `reading` settles what a file
        leaves open: encoding, delimiter, decimal, date_order, sheet, header_line, missing.
        """
        roles = Roles(
            request_name(request),
            alternative,
            choice,
            rank,
            candidates,
            weight,
            available,
            counts,
            customer,
        )
        outside = is_implied(outside_option) or market_size is not None
        timing, options = Timing.of(product, time, deadline), ReadOptions.of(reading)
        finish = partial(
            loaded, outside_option=outside_option, market_size=market_size, timing=timing
        )

        def read_here() -> ChoiceData:
            return finish(*load_table(source, roles, timing, memory, outside, options))

        if counts or market_size is not None or is_named(outside_option):  # these need all the rows
            return read_here()
        how = Reading(roles, options, memory, outside, partial(finish, notes=()))
        remote, notes = on_workers(source, how, read_here)
        if remote:
            return _Elsewhere.of(remote, notes)
        return replace(data := read_here(), notes=(*data.notes, *notes))

    @classmethod
    def from_wide(
        cls,
        source: Source,
        choice: str | None = None,
        *,
        alternatives: Sequence[object] | Mapping[Any, object] | None = None,
        request: str | Sequence[str] | None = None,
        rank: str | None = None,
        candidates: str | None = None,
        alternative: str = "alternative",
        weight: str | None = None,
        available: str | None = None,
        counts: str | None = None,
        customer: str | None = None,
        outside_option: Outside = False,
        market_size: str | float | None = None,
        product: str | Sequence[str] | None = None,
        time: str | None = None,
        deadline: str | None = None,
        fill_value: float | None = None,
        unanswered: object = None,
        memory: int | str | None = None,
        **reading: Any,
    ) -> "ChoiceData":
        """Read one row per request, with columns such as `price_bus`, `price.car` or `price2`.

        Those become one column, `price`, and the new column `alternative` tells the rows apart.
        `choice` is a column that names the chosen alternative, or the stem of one flag for each;
        `rank`, `candidates` and `available` are stems. `alternatives` is a list, or maps the
        choice's codes to the names in the columns. `unanswered` is the choice's code for no answer.
        `fill_value` stands in where an alternative has no column for an attribute.
        """
        request = request_name(request) if request else None
        typed = [*(role_columns(Roles(request)) if request else []), *choice_column(choice)]
        rows, notes = load_rows(source, *typed, **reading)
        if request is None:
            request = "_request"
            rows = replace(rows, table=rows.table.assign(_request=np.arange(len(rows.table))))
        if market_size is not None and not has_outside(outside_option):
            outside_option = True
        layout = Wide(alternatives, fill_value, unanswered, outside_option)
        roles = Roles(
            request, alternative, choice, rank, candidates, weight, available, counts, customer
        )
        rows, more = to_long(with_request(rows, request), roles, layout)
        table = group_frame(rows, roles, memory, is_implied(outside_option))
        timing = Timing.of(product, time, deadline)
        return loaded(table, notes + more, outside_option, market_size, timing)

    @property
    def request_ids(self) -> pd.Index:
        return self.table.ids[self.requests]

    @property
    def labeled(self) -> np.ndarray:
        """Per request, in the order of `request_ids`: whether it has a label or candidates."""
        return self.depth != 0

    @property
    def n_requests(self) -> int:
        return len(self.requests)

    @property
    def n_labeled(self) -> int:
        return int(self.labeled.sum())

    @property
    def n_rows(self) -> int:
        return int(self.offsets[-1])

    def subset(self, requests: ArrayLike) -> "ChoiceData":
        """The requests flagged by a mask over `request_ids`."""
        return self.take(np.flatnonzero(self._mask(requests)))

    def hide_labels(self, requests: ArrayLike) -> "ChoiceData":
        """The same data, without the labels of the requests flagged by a mask."""
        return replace(self, depth=np.where(self._mask(requests), 0, self.depth))

    def to_frame(self) -> pd.DataFrame:
        """The available alternatives, one per row, grouped by request."""
        frame = self.whole_frame()
        return frame.drop(columns=list(filter(is_ours, frame)))

    def __len__(self) -> int:
        return self.n_requests

    def __repr__(self) -> str:
        return (
            f"ChoiceData({self.n_requests:,} requests, {self.n_labeled:,} labeled, "
            f"{self.n_rows:,} rows)"
        )

    # What follows serves the estimators and is not part of the interface.

    def for_fit(self) -> "Data":
        """For a fit that is written over `parts`: the workers' data, while they hold it."""
        return self

    @property
    def parts(self) -> "Parts[ChoiceData]":
        return Parts([self])

    @property
    def here(self) -> "ChoiceData":
        return self

    @property
    def form(self) -> Table:
        """For the columns and their roles."""
        return self.table

    @property
    def identity(self) -> tuple[np.ndarray, ...]:
        """What tells this view of the table from others."""
        return self.requests, self.depth

    def with_table(self, change: Callable[[Table], Table]) -> "ChoiceData":
        return replace(self, table=change(self.table))

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.table.offsets[self.requests + 1] - self.table.offsets[self.requests]

    @cached_property
    def offsets(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @property
    def weight(self) -> np.ndarray:
        return self.table.weight[self.requests]

    @property
    def outside(self) -> bool:
        return self.table.outside

    @property
    def left(self) -> np.ndarray:
        """Per request: the share of its choosers who are known to have bought nothing."""
        if self.table.share is None or not self.outside:
            return (self.table.none_rank[self.requests] == 1) * (self.depth > 0) * 1.0
        return (self.depth > 0) * np.maximum(1 - self.totals(self.chosen()), 0).round(12)

    def chosen(self) -> np.ndarray:
        """Per row: the share of its request's choosers who are known to have taken it first."""
        rows, table = self.table_rows(), self.table
        marks = table.rank[rows] == 1 if table.share is None else table.share[rows]
        return marks * np.repeat(1.0 * (self.depth > 0), self.sizes)

    def whole_frame(self) -> pd.DataFrame:
        """As `to_frame`, with the columns that the reader added."""
        return self.table.rows.frame(0, int(self.table.offsets[-1])).take(self.table_rows())

    def totals(self, per_row: np.ndarray) -> np.ndarray:
        return np.add.reduceat(per_row, self.offsets[:-1], dtype=float)

    def timed(self, timing: Timing) -> "ChoiceData":
        if (timing := timing.found_in(self.table.rows)) == self.table.timing:
            return self
        rows = timing.with_days_left(self.table.rows)
        return replace(self, table=self.table.changed(rows=rows, timing=timing))

    def among_buyers(self) -> "ChoiceData":
        """With no outside option, and so without the labels that involve it."""
        if not self.outside:
            return self
        table = self.table.changed(outside=False, none_rank=0 * self.table.none_rank)
        involved = (self.left > 0) | (self.table.none_rank[self.requests] > 0)
        return replace(self, table=table).hide_labels(involved)

    def in_memory(self, columns: Sequence[str] = ()) -> "ChoiceData":
        """A table in memory of just this view's requests and labels, with all columns or some."""
        source, indices = self.table, self.table_rows()
        kept = [
            source.rows.find(name, as_text=True) for name in columns
        ] or source.rows.all_columns()
        kept = list(dict.fromkeys([*kept, *filter(None, vars(source.roles).values())]))
        kept += sorted(set(map(number_column, kept)) & set(source.rows.columns) - set(kept))
        frame = pd.DataFrame({name: self.coded(name) for name in kept})
        # Parquet's dictionaries arrive as categoricals, which would read as the user's choice.
        coded = [name for name in kept if not source.rows.is_categorical(name)]
        table = source.changed(
            rows=FrameRows(source.rows.source, source.rows.problems, frame, coded=coded),
            ids=self.request_ids,
            offsets=self.offsets,
            rank=source.rank[indices],
            share=None if source.share is None else source.share[indices],
            none_rank=source.none_rank[self.requests],
            depth=self.depth,
            weight=self.weight,
        )
        return ChoiceData(table, np.arange(len(self)), self.depth, self.notes)

    def thinned(self, most_rows: int) -> "ChoiceData":
        """A seeded random part of the requests, with about this many rows."""
        share = most_rows / self.n_rows
        if share >= 1:
            return self
        return self.take(
            np.sort(
                np.random.default_rng(0).choice(len(self), max(int(share * len(self)), 1), False)
            )
        )

    def take(self, indices: np.ndarray) -> "ChoiceData":
        copy = None if self.copy is None else self.copy[indices]
        return replace(self, requests=self.requests[indices], depth=self.depth[indices], copy=copy)

    def without_partial_labels(self) -> "ChoiceData":
        return self.hide_labels(self.depth == PARTIAL)

    def table_rows(self) -> np.ndarray:
        """For each of this view's rows, its index in the table."""
        if not (shift := self.table.offsets[self.requests] - self.offsets[:-1]).any():
            return np.arange(self.n_rows)
        return np.repeat(shift, self.sizes) + np.arange(self.n_rows)

    def column(self, name: str, per_request: bool = False) -> pd.Series:
        """A column's values on this view's rows, or on the first row of each request."""
        return self.table.rows.plain(self.coded(name, per_request))

    def coded(self, name: str, per_request: bool = False) -> pd.Series:
        """As `column`, but text that is stored as a dictionary stays one."""
        rows, offsets = self.table.rows, self.table.offsets
        column = rows.find(name, as_text=True)
        wanted = offsets[self.requests] if per_request else self.table_rows()

        def part(first: int, last: int) -> pd.Series:
            start, stop = int(offsets[first]), int(offsets[last])
            low, high = np.searchsorted(wanted, [start, stop])
            return rows.read(column, start, stop).take(wanted[low:high] - start)

        return together(self.table.each_block(part)).reset_index(drop=True)

    def groups(self, column: str, least: int = 2) -> np.ndarray:
        """Each request's group, numbered from 0 in the order of the requests."""
        return self.named_groups(column, least)[0]

    def named_groups(self, column: str, least: int = 2) -> tuple[np.ndarray, pd.Index]:
        """As `groups`, and the value of each."""
        codes, groups = pd.factorize(self.coded(column))
        firsts, empty = codes[self.offsets[:-1]], codes.min(initial=0) < 0
        if len(groups) < least or empty or (codes != np.repeat(firsts, self.sizes)).any():
            raise InputError(NO_GROUPS.format(self.table.rows.source, column))
        return firsts, pd.Index(np.asarray(groups)).infer_objects()

    def in_input_order(self, values: np.ndarray, unavailable: float) -> pd.Series:
        rows = self.table.rows
        if self.n_requests == len(self.table.ids):
            return rows.in_input_order(values, unavailable)
        everywhere = np.full(self.table.offsets[-1], np.inf)
        everywhere[self.table_rows()] = values
        restored = rows.in_input_order(everywhere, np.inf)
        return restored[restored.to_numpy() != np.inf]

    def _mask(self, requests: ArrayLike) -> np.ndarray:
        mask = np.asarray(requests)
        if mask.dtype != bool or mask.shape != self.requests.shape:
            raise InputError(
                f"Pass one true or false for each of the {self.n_requests:,} requests, such as "
                "data.request_ids.isin(...)."
            )
        return mask


Data: TypeAlias = ChoiceData | OnWorkers


class _Elsewhere(ChoiceData):
    """Data that a cluster's workers have read. Whatever needs its rows here reads them then."""

    remote: OnWorkers | None = None

    @classmethod
    def of(cls, remote: OnWorkers, notes: Sequence[str]) -> ChoiceData:
        vars(data := object.__new__(cls)).update(remote=remote, notes=tuple(notes))
        return data

    def __getattr__(self, name: str) -> Any:
        if self.remote is None or name not in ("table", "requests", "depth"):
            raise AttributeError(f"ChoiceData has no attribute {name!r}")
        return getattr(self.remote.here, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return ChoiceData, (self.table, self.requests, self.depth, self.notes, self.copy)

    def for_fit(self) -> Data:
        workers = self.remote and self.remote.parts.workers
        return self.remote if self.remote and workers and workers.is_open else self

    @property
    def n_requests(self) -> int:
        return self.remote.n_requests if self.remote else super().n_requests

    @property
    def n_labeled(self) -> int:
        return self.remote.n_labeled if self.remote else super().n_labeled

    @property
    def n_rows(self) -> int:
        return self.remote.n_rows if self.remote else super().n_rows


def whole(table: Table, notes: Sequence[str] = ()) -> ChoiceData:
    return ChoiceData(table, np.arange(len(table.ids)), table.depth, tuple(notes))


def loaded(
    table: Table,
    notes: Sequence[str],
    outside_option: Outside,
    market_size: str | float | None,
    timing: Timing,
) -> ChoiceData:
    """A table that has just been grouped, with what else is said of it."""
    table, more = without_none_rows(table, outside_option)
    table = with_market_size(table, market_size)
    return whole(table, [*notes, *more]).timed(timing)
