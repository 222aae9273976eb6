"""The searches to come: how many will show each product each day, and what they will be like.

Their number is the log's usual curve by days left, times the product's pace so far. They are like
the product's latest searches, with the clock moved on and each offer at its latest price.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData, whole
from ssldcm_pipeline.choices.labels import Roles
from ssldcm_pipeline.choices.levels import combined, distinct
from ssldcm_pipeline.choices.table import Table
from ssldcm_pipeline.choices.timing import DAYS_LEFT, days, days_and_kind
from ssldcm_pipeline.decisions.planning.levels import shrunk_ratios
from ssldcm_pipeline.errors import require
from ssldcm_pipeline.reading.names import find_column, number_column
from ssldcm_pipeline.reading.rows import FrameRows

MISSED = 10.0
"""A product that so many searches should have shown, and none did, is no longer on sale."""
MOST_ROWS, MOST_EXAMPLES = 400_000, 40
"""Each product's searches are represented by as many as these allow, and at least by one."""


class Shelf:
    """A log's products. Arrays are by product, but for `product`, `day` and `left` by row."""

    def __init__(self, data: ChoiceData, price: str) -> None:
        table, self.data, self.rows = data.table, data, data.table_rows()
        require(
            table.timing.product
            and table.timing.time
            and find_column(DAYS_LEFT, table.rows.columns),
            f"{table.rows.source}: a plan needs each offer's product, time and deadline. Name "
            'them, as in product=["flight", "departs"], time="searched", deadline="departs".',
        )
        self.levels, codes = table.timing.products(table.rows)
        self.product, self.day = (
            codes[self.rows],
            days(table.rows, str(table.timing.time))[self.rows],
        )
        self.left = self.numbers(DAYS_LEFT).round().astype(int)
        self.today, count = int(self.day.max()), len(self.levels)
        self.first, self.last = np.full(count, self.today + 1), np.full(count, self.day.min() - 1)
        np.minimum.at(self.first, self.product, self.day)
        np.maximum.at(self.last, self.product, self.day)
        latest = np.flatnonzero(self.day == self.last[self.product])
        self.row = np.zeros(count, int)
        """One of its last day's."""
        self.row[self.product[latest]] = latest
        self.shown, self.deadline = self.first <= self.last, (self.day + self.left)[self.row]
        self.weight = np.repeat(data.weight * table.weight_unit, data.sizes)
        shown = np.bincount(self.product[latest], minlength=count)
        prices = np.bincount(self.product[latest], self.numbers(price)[latest], count)
        self.price = prices / np.maximum(shown, 1)
        # The products that have expired show whether the deadline's own day is a day of sale.
        over = (self.shown & (self.deadline <= self.today))[self.product]
        self.closing = int(np.clip(self.left[over].min(), 0, None)) if over.any() else 0
        self.horizon = self.shown * np.maximum(self.deadline - self.closing - self.today, 0)
        """The days that it has still to be sold on."""
        self._fit_curve()

    def numbers(self, column: str) -> np.ndarray:
        chunks = self.data.table.chunks()
        return np.concatenate([chunk.numbers(f"`{column}`") for chunk in chunks])[self.rows]

    def describe(self, rows: np.ndarray) -> pd.DataFrame:
        """The product's columns on these rows."""
        table = self.data.table.rows
        coded = {name: distinct(table, name) for name in self.data.table.timing.product}
        return pd.DataFrame({n: v.array.take(c[self.rows[rows]]) for n, (c, v) in coded.items()})

    def _fit_curve(self) -> None:
        """A day with no search counts too, up to a product's last, or if that is recent, today."""
        left = np.maximum(self.deadline[self.product] - self.day, 0)
        searches, by_left = (
            np.bincount(self.product, self.weight, len(self.last)),
            np.bincount(left, self.weight),
        )
        high = np.clip(self.deadline - self.first, -1, len(by_left) - 1)
        end = np.where(self.shown, np.maximum(self.deadline - self.last, 0), high + 1)
        now = np.clip(self.deadline - self.today, np.minimum(self.closing, end), end)
        self.pace, low = np.ones(len(searches)), now
        for _ in range(20):
            starts, ends = (np.bincount(at, self.pace, len(by_left) + 1) for at in (low, high + 1))
            exposed = np.cumsum(starts - ends)[:-1]
            known = np.flatnonzero(exposed > 1e-9)
            self.curve = np.interp(np.arange(len(by_left)), known, by_left[known] / exposed[known])
            total = np.r_[0, np.cumsum(self.curve)]
            usual = searches / np.maximum(total[high + 1] - total[end], 1e-300)
            self.gone = np.minimum(usual, self.pace) * (total[end] - total[now]) > MISSED
            low = np.where(self.gone, end, now)
            self.pace = shrunk_ratios(searches, total[high + 1] - total[low])

    def searches(self, product: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        left = self.deadline[product] - self.today - ahead
        return self.pace[product] * self.curve[np.clip(left, 0, len(self.curve) - 1)]

    def time_of(self, day: np.ndarray) -> np.ndarray:
        table = self.data.table
        dated = days_and_kind(table.rows, str(table.timing.time))[1]
        return day.astype("datetime64[D]").astype("datetime64[s]") if dated else day


@dataclass(frozen=True)
class Forecast:
    data: ChoiceData
    source: np.ndarray
    """Per row: the log's row that it is like."""
    product: np.ndarray
    ahead: np.ndarray
    """Per row: in days, from 1."""
    exposure: np.ndarray
    """Per row: the log of what its product's searches need beyond the weights of its requests."""

    @cached_property
    def product_day(self) -> np.ndarray:
        return combined([self.product, self.ahead])[0]


def forecast(shelf: Shelf, on_sale: np.ndarray, price: str, columns: Sequence[str]) -> Forecast:
    """With these `columns` of the log."""
    data, table = shelf.data, shelf.data.table
    names = [table.rows.find(name, as_text=True) for name in columns]
    names += sorted(set(map(number_column, names)) & set(table.rows.columns))
    moving = [price, str(table.timing.time), table.rows.find(DAYS_LEFT)]
    names = [name for name in dict.fromkeys(names) if name not in (*moving, number_column(price))]
    codes = {name: distinct(table.rows, name)[0][shelf.rows] for name in names}
    by_left = _by_days_left(shelf, codes)
    rows, sizes, weight = _examples(
        shelf, on_sale, [c for n, c in codes.items() if n not in by_left]
    )

    starts = np.cumsum(sizes) - sizes
    longest = np.maximum.reduceat(shelf.horizon[shelf.product[rows]], starts)
    example = np.repeat(np.arange(len(sizes)), longest)
    request = np.repeat(np.arange(len(example)), sizes[example])
    source, ahead = (
        rows[starts[example][request] + _counted(sizes[example])],
        1 + _counted(longest)[request],
    )
    kept = ahead <= shelf.horizon[shelf.product[source]]
    request, source, ahead = request[kept], source[kept], ahead[kept]
    product, offsets = shelf.product[source], np.r_[0, np.cumsum(np.bincount(request))]

    cell, wanted, weight = (
        combined([product, ahead])[0],
        shelf.searches(product, ahead),
        weight[example],
    )
    for turn in range(4):  # searches that show different sets of products are weighted to fit all
        short = wanted / (np.bincount(cell, weight[request])[cell] + 1e-300)
        if turn < 3:
            weight = weight * np.add.reduceat(short, offsets[:-1]) / np.diff(offsets)

    left = shelf.deadline[product] - shelf.today - ahead
    frame: dict[str, object] = {"_request": request, price: shelf.price[product]}
    frame |= {moving[1]: shelf.time_of(shelf.today + ahead), moving[2]: left}
    for name, own in codes.items():
        found = (
            by_left[name][np.minimum(left, len(by_left[name]) - 1)]
            if name in by_left
            else own[source]
        )
        frame[name] = _values(distinct(table.rows, name)[1], found)
    coded = [name for name in names if not table.rows.is_categorical(name)]
    coming = FrameRows("The searches to come", {}, pd.DataFrame(frame, copy=False), coded=coded)
    made = Table(coming, Roles("_request"), pd.RangeIndex(len(example)), offsets, table.memory)
    alternative = table.roles.alternative if table.roles.alternative in names else None
    made = made.changed(weight=weight, outside=data.outside, roles=Roles("_request", alternative))
    return Forecast(whole(made), source, product, ahead, np.log(short + 1e-300))


def _counted(sizes: np.ndarray) -> np.ndarray:
    """From 0, for each size."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def _values(values: pd.Series, codes: np.ndarray) -> object:
    if values.dtype.kind in "OU" and values.notna().all():
        return pd.Categorical.from_codes(codes, pd.Index(values))
    return values.array.take(codes)


def _by_days_left(shelf: Shelf, codes: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The columns that the days left settle, such as a band of advance purchase, with their code
    for each. One that is the same throughout each product belongs to that."""
    left, found = np.maximum(shelf.left, 0), {}
    seen = np.flatnonzero(np.bincount(left))
    nearest = seen[np.minimum(np.searchsorted(seen, np.arange(seen[-1] + 1)), len(seen) - 1)]
    for name, own in codes.items():
        lookup = np.zeros(seen[-1] + 1, own.dtype)
        lookup[left] = own
        if (lookup[left] == own).all() and (own != own[shelf.row][shelf.product]).any():
            found[name] = lookup[nearest]
    return found


def _examples(
    shelf: Shelf, on_sale: np.ndarray, codes: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The latest searches of each product, with equal ones as one: their rows on sale, how many
    those are, and their weights."""
    data, request = shelf.data, np.repeat(np.arange(len(shelf.data)), shelf.data.sizes)
    live = on_sale[shelf.product] & (shelf.weight > 0)
    rows = np.flatnonzero(live)
    most = np.clip(MOST_ROWS // shelf.horizon[on_sale].sum(), 1, MOST_EXAMPLES)
    # Ids often follow the hour or the kind of customer, so a day's searches are taken at random.
    luck = np.random.default_rng(0).random(len(data))[request[rows]]
    rows = rows[np.argsort(luck - shelf.day[rows], kind="stable")]
    recent = pd.Series(rows).groupby(shelf.product[rows]).cumcount().to_numpy() < most
    taken = np.bincount(request[rows[recent]], minlength=len(data)) > 0
    rows = np.flatnonzero(live & taken[request])
    _, starts, sizes = np.unique(request[rows], return_index=True, return_counts=True)
    kinds = pd.util.hash_array(combined([c[rows] for c in (shelf.product, *codes)])[0])
    _, first, same = np.unique(
        np.add.reduceat(kinds, starts), return_index=True, return_inverse=True
    )
    rows_kept = rows[np.repeat(starts[first], sizes[first]) + _counted(sizes[first])]
    return rows_kept, sizes[first], np.bincount(same, shelf.weight[rows[starts]])
