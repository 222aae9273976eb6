"""What has its own seats and price over time, when it was shown, and when it expires."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.levels import Levels, distinct, remembered
from ssldcm_pipeline.errors import InputError, require
from ssldcm_pipeline.reading.ambiguous import as_numbers, as_times
from ssldcm_pipeline.reading.names import find_column
from ssldcm_pipeline.reading.rows import Rows, View

DAYS_LEFT = "days_left"
DAY = 86_400e6


@dataclass(frozen=True)
class Timing:
    product: tuple[str, ...] = ()
    time: str | None = None
    deadline: str | None = None

    @classmethod
    def of(
        cls, product: str | Sequence[str] | None, time: str | None, deadline: str | None
    ) -> Self:
        return cls((product,) if isinstance(product, str) else tuple(product or ()), time, deadline)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(filter(None, [*self.product, self.time, self.deadline])))

    def found_in(self, rows: Rows) -> Self:
        """With the names as the table spells them."""
        time, deadline = (name and rows.find(name, True) for name in (self.time, self.deadline))
        product = tuple(rows.find(name, as_text=True) for name in self.product)
        return replace(self, product=product, time=time, deadline=deadline)

    def products(self, rows: Rows) -> tuple[Levels, np.ndarray]:
        return Levels.of(rows, self.expressions)

    @property
    def expressions(self) -> list[str]:
        """Of the product."""
        return [f"`{name}`" for name in self.product]

    def with_days_left(self, rows: Rows) -> Rows:
        if not (self.time and self.deadline) or find_column(DAYS_LEFT, rows.columns):
            return rows
        (now, dated), (end, also) = (
            days_and_kind(rows, name) for name in (self.time, self.deadline)
        )
        both = f'{rows.source}: "{self.time}" and "{self.deadline}"'
        require(dated == also, f"{both} must both be dates, or both be numbers.")
        require(
            (end < now).mean() <= 0.5,
            f"{both} put most requests after their deadline. The time is when a request was made, "
            "and the deadline when the product expires: check that they are not swapped.",
        )
        return WithColumn(rows.source, rows.problems, rows, DAYS_LEFT, end - now)


def days(rows: Rows, column: str) -> np.ndarray:
    """Each row's whole day: since 1970 for a date, and otherwise the number itself."""
    return days_and_kind(rows, rows.find(column, as_text=True))[0]


def days_and_kind(rows: Rows, column: str) -> tuple[np.ndarray, bool]:
    """As `days`, and whether they are dates."""

    def build() -> tuple[np.ndarray, bool]:
        codes, values = distinct(rows, column)
        numbers = as_numbers(values := values.infer_objects())
        compact = numbers and (np.nanmin(numbers[0], initial=np.inf) > 19e6)  # as 20260304 is
        times = as_times(values) if compact or not numbers else []
        readings = [time / DAY for time in times] or numbers[:1] or [np.full(len(values), np.nan)]
        if (bad := ~(np.abs(readings[0]) < 1e8)[codes]).any():
            raise InputError(
                f'{rows.source}: "{column}" is neither a date nor a number of days in '
                f"{bad.sum():,} rows (first: {rows.locate(int(bad.argmax()))}). Correct those."
            )
        require(
            np.array_equal(readings[0], readings[-1]),
            f'{rows.source}: the dates in "{column}" read as well with the day first as with the '
            "month first. Write them like 2026-03-04.",
        )
        return np.floor(readings[0]).astype(np.int32)[codes], bool(times)

    return remembered(rows, ("days", column), build)


@dataclass(eq=False)
class WithColumn(View):
    """Another table's rows, with a column that was worked out from them."""

    name: str
    values: np.ndarray

    def __len__(self) -> int:
        return len(self.whole)

    @property
    def columns(self) -> list[str]:
        return [*self.whole.columns, self.name]

    def read(self, column: str, start: int, stop: int) -> pd.Series:
        if column != self.name:
            return self.whole.read(column, start, stop)
        return pd.Series(self.values[start:stop], self.whole.index(start, stop), name=column)

    def settle(self, column: str) -> None:
        if column != self.name:
            self.whole.settle(column)

    def index(self, start: int, stop: int) -> pd.Index:
        return self.whole.index(start, stop)

    def is_categorical(self, column: str) -> bool:
        return column != self.name and self.whole.is_categorical(column)

    def in_input_order(self, values: np.ndarray, fill: float) -> pd.Series:
        return self.whole.in_input_order(values, fill)
