"""What a log's labels are, beside matched bookings: a sample of outcomes, or links to bookings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData, Data
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.bookings.matching import (
    Matches,
    by_day,
    default_columns,
    match,
    shared_columns,
)
from ssldcm_pipeline.estimators.bookings.screening import screened, screened_by
from ssldcm_pipeline.estimators.bookings.table import Bookings
from ssldcm_pipeline.estimators.fitting.condensing import Alike, condensed, on_rows_of
from ssldcm_pipeline.logit.cells import NO_CELL, Searches
from ssldcm_pipeline.models.designs import sample_of
from ssldcm_pipeline.parallel import Parts

Source = TypeVar("Source", bound=Data)
SELECTED = 2.6
"""By how many standard errors labeled requests must outbuy the rest to count as selected."""


@dataclass(frozen=True)
class Demand:
    """Matched bookings, and how the labels enter beside them."""

    matches: Matches
    log_share: float
    linking: bool
    """Whether purchases are likelier to be labeled. Then labels only say where bookings came
    from."""
    notes: list[str]
    held_out: np.ndarray | None = None
    """Flags for cells that the fit must not see."""
    parts: Parts[ChoiceData] | None = None
    """The condensed searches, if the cells are on their rows and not on the data's."""

    @classmethod
    def of(
        cls, data: Data, matches: Matches, log_share: float, parts: Parts[ChoiceData] | None = None
    ) -> "Demand":
        weight, labeled, left, unlabeled, fractions = data.parts.sum(_weights)
        bought, booked, notes = labeled - left, matches.counts.sum(), list(matches.notes)
        others = weight / log_share - labeled
        if data.outside and fractions:
            notes.append(
                f"The weights were taken as numbers of searches, {weight:,.0f} in all, and "
                "the share who buy rests on that. If they are only relative, scale them to add up "
                "to the searches that the log stands for."
            )
        linking = data.outside and not (left and unlabeled)
        if linking and left:
            notes.append(
                "Every request without a booking is marked 0, and yet there is a table of "
                f"bookings. The zeros of those {left:,.0f} requests were taken as unknown."
            )
        elif data.outside and not linking and others > 0:
            rate = min((bought + booked) / (labeled + others), 1)
            error = np.sqrt(rate * (1 - rate) * (1 / labeled + 1 / others))
            if linking := bool(bought / labeled - booked / others > SELECTED * error):
                notes.append(
                    f"{bought / labeled:.1%} of the labeled requests bought, against "
                    f"{booked / others:.1%} of the rest, so the labels are no sample of outcomes. "
                    "Their purchases were taken as links. If they are a sample, some bookings are "
                    "missing from the table."
                )
        demand = cls(matches, log_share, bool(linking), notes, parts=parts)
        demand = demand.without_repeats(data) if linking else demand
        room = others + left * linking
        if demand.matches.counts.sum() > room * (1 + 1e-9 + (log_share < 1) * 4 / np.sqrt(weight)):
            raise InputError(
                f"{matches.source}: {booked:,.0f} bookings are more than the {room:,.0f} searches "
                "without a known outcome could make. If the log holds only a share of the "
                "searches, set log_share. Leave out of the table the bookings that the log has as "
                "labels, and count a party as one booking."
            )
        return demand

    def parts_of(self, data: Data) -> Parts[ChoiceData]:
        return self.parts or data.parts

    def condensing(self, data: Data, alike: Alike) -> "Demand":
        """On searches that are condensed, where the cells and `alike` allow it."""
        if self.parts:
            return self
        alike = alike.and_in(self.matches.values, self.matches.by_day)
        parts = data.parts.map(condensed, alike)
        cells = parts.map(on_rows_of, data.parts, self.matches.cells)
        return replace(self, matches=replace(self.matches, cells=cells), parts=parts)

    def without_repeats(self, data: Data) -> "Demand":
        """A reservation system's table has the linked bookings too, and they must count once."""
        counts = self.matches.counts
        links = self.parts_of(data).sum(_links, self.matches.cells, len(counts)).round(9)
        if not links.any() or (counts < links).any():
            return self
        # Were they left out, a link's cell would hold another booking about as often as a booking's
        # cell does. So would all of them, by chance?
        company = counts[counts > 1].sum() / counts.sum()
        if np.count_nonzero(links) * np.log(min(company + 2 / np.sqrt(counts.sum()), 1)) > np.log(
            1e-4
        ):
            return self
        note = (
            f"The table evidently has the {links.sum():,.0f} linked bookings too. Each was "
            "counted once."
        )
        return replace(
            self, matches=replace(self.matches, counts=counts - links), notes=[*self.notes, note]
        )

    def known(self, data: ChoiceData) -> np.ndarray:
        return known(data, self.linking)

    def searches(self, data: Data) -> tuple[Parts[Searches], np.ndarray]:
        """The requests behind the bookings, and each cell's bookings with the linked ones."""
        given = self.matches.cells, self.log_share, self.linking
        searches, counts = self.parts_of(data).map(_searches, *given), self.matches.counts
        linked, shown, total = searches.sum(_by_cell, len(counts))
        counts = (counts + linked.round(9)) * (shown > 0)
        if not data.outside:  # all buy, so the bookings' number says what share of them is here
            searches = searches.map(_scaled, counts.sum() / total)
        if self.held_out is None:
            return searches, counts
        return searches.map(_without, self.held_out), counts * ~self.held_out


def known(data: ChoiceData, linking: bool) -> np.ndarray:
    """Flags for the requests that enter by their own likelihood."""
    return data.labeled & (data.weight > 0) & (not linking)


def demand_in(
    data: Source, bookings: Bookings, settings: Mapping[str, Any], alike: Alike | None = None
) -> tuple[Source, Demand]:
    """The searches that could book, and their bookings, under an estimator's `settings`. Given what
    the model finds `alike`, the searches are condensed before they are matched."""
    columns, notes, parts = settings.get("match"), list[str](), None
    columns = [columns] if isinstance(columns, str) else list(columns or [])
    if alike is not None:
        compared = [*columns, *shared_columns(data, bookings)]
        alike = alike.and_in(compared, by_day(data, bookings, compared))
    account, more = {"robots": 0, "repeats": 0}, list[str]()
    if screened_by(data.form, settings):
        if not columns:
            columns, notes = default_columns(data, bookings)
        kept, account, more = screened(data.here, columns, settings, bookings.once().counts.sum())
        data = cast(Source, kept)
    if alike is not None:
        parts = data.parts.map(condensed, alike)
    if not columns:
        columns, notes = default_columns(data, bookings, parts=parts)
    found = match(data, bookings, columns, parts=parts)
    found = replace(found, account=found.account | account, notes=[*notes, *more, *found.notes])
    return data, Demand.of(data, found, settings.get("log_share", 1.0), parts)


def _weights(data: ChoiceData) -> tuple[float, float, float, int, int]:
    """Of all requests, the labeled ones and those that left. Then how many are unlabeled, and how
    many weights are fractions."""
    weight = data.weight
    unlabeled, fractions = len(data) - data.n_labeled, int((weight != weight.round()).sum())
    return weight.sum(), weight[data.depth > 0].sum(), weight @ data.left, unlabeled, fractions


def _links(data: ChoiceData, cell: np.ndarray, cells: int) -> np.ndarray:
    data = data.subset(data.depth > 0)
    sold = data.chosen() * np.repeat(data.weight, data.sizes)
    return np.bincount(cell[data.table_rows()], sold, cells)


def _searches(data: ChoiceData, cell: np.ndarray, log_share: float, linking: bool) -> Searches:
    multiple = (1 / log_share - known(data, linking)) * (data.weight > 0)
    behind = data.subset(multiple > 0)
    linked = behind.chosen() * np.repeat(behind.weight * linking, behind.sizes)
    return Searches(sample_of(behind), multiple[multiple > 0], cell[behind.table_rows()], linked)


def _by_cell(searches: Searches, cells: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The links and the offers. Then how many searches these stand for in all."""
    links, shown = (np.bincount(searches.cell, each, cells) for each in (searches.linked, None))
    return links, shown, float(searches.multiple @ searches.sample.weight)


def _scaled(searches: Searches, factor: float) -> Searches:
    multiple = searches.multiple * factor
    return searches._replace(multiple=np.where(np.isclose(multiple, 1), 1, multiple))


def _without(searches: Searches, cells: np.ndarray) -> Searches:
    hidden = cells[searches.cell]
    cell = np.where(hidden, NO_CELL, searches.cell)
    return searches._replace(cell=cell, linked=searches.linked * ~hidden)
