"""What a log's labels are, beside matched bookings: a sample of outcomes, or links to bookings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.bookings.matching import Matches, default_columns, match
from ssldcm_pipeline.estimators.bookings.screening import screened
from ssldcm_pipeline.estimators.bookings.table import Bookings
from ssldcm_pipeline.logit.cells import NO_CELL, Searches
from ssldcm_pipeline.models.designs import sample_of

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

    @classmethod
    def of(cls, data: ChoiceData, matches: Matches, log_share: float) -> "Demand":
        weight, known = data.weight, data.depth > 0
        labeled, left = weight[known].sum(), weight @ data.left
        bought, booked, notes = labeled - left, matches.counts.sum(), list(matches.notes)
        others = weight.sum() / log_share - labeled
        if data.outside and (weight != weight.round()).any():
            notes.append(
                f"The weights were taken as numbers of searches, {weight.sum():,.0f} in all, and "
                "the share who buy rests on that. If they are only relative, scale them to add up "
                "to the searches that the log stands for."
            )
        linking = data.outside and (not left or data.labeled.all())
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
        demand = cls(matches, log_share, bool(linking), notes)
        demand = demand.without_repeats(data) if linking else demand
        room = others + left * linking
        if demand.matches.counts.sum() > room * (
            1 + 1e-9 + (log_share < 1) * 4 / np.sqrt(weight.sum())
        ):
            raise InputError(
                f"{matches.source}: {booked:,.0f} bookings are more than the {room:,.0f} searches "
                "without a known outcome could make. If the log holds only a share of the "
                "searches, set log_share. Leave out of the table the bookings that the log has as "
                "labels, and count a party as one booking."
            )
        return demand

    def without_repeats(self, data: ChoiceData) -> "Demand":
        """A reservation system's table has the linked bookings too, and they must count once."""
        counts, cell = self.matches.counts, self.matches.cell[data.table_rows()]
        links = np.bincount(cell, data.chosen() * np.repeat(data.weight, data.sizes), len(counts))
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
        """Flags for the requests that enter by their own likelihood."""
        return data.labeled & (data.weight > 0) & (not self.linking)

    def searches(self, data: ChoiceData) -> tuple[Searches, np.ndarray]:
        """The requests behind the bookings, and each cell's bookings with the linked ones."""
        multiple = (1 / self.log_share - self.known(data)) * (data.weight > 0)
        behind, multiple = data.subset(multiple > 0), multiple[multiple > 0]
        cell, cells = self.matches.cell[behind.table_rows()], len(self.matches.counts)
        linked = behind.chosen() * np.repeat(behind.weight * self.linking, behind.sizes)
        counts = self.matches.counts + np.bincount(cell, linked, cells)
        counts *= np.bincount(cell, minlength=cells) > 0
        if not data.outside:  # all buy, so the bookings' number says what share of them is here
            multiple = multiple * counts.sum() / (multiple @ behind.weight)
            multiple[np.isclose(multiple, 1)] = 1
        if self.held_out is not None:
            linked, counts = linked * ~self.held_out[cell], counts * ~self.held_out
            cell = np.where(self.held_out[cell], NO_CELL, cell)
        return Searches(sample_of(behind), multiple, cell, linked), counts


def demand_in(
    data: ChoiceData, bookings: Bookings, settings: Mapping[str, Any]
) -> tuple[ChoiceData, Demand]:
    """The searches that could book, and their bookings, under an estimator's `settings`."""
    columns, notes = settings.get("match"), list[str]()
    if not columns:
        columns, notes = default_columns(data, bookings)
    columns = [columns] if isinstance(columns, str) else list(columns)
    data, account, more = screened(data, columns, settings, bookings.once().counts.sum())
    found = match(data, bookings, columns)
    found = replace(found, account=found.account | account, notes=[*notes, *more, *found.notes])
    return data, Demand.of(data, found, settings.get("log_share", 1.0))
