"""A logit that also learns from bookings that cannot be joined to their requests."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData, Data
from ssldcm_pipeline.choices.encoder import Control
from ssldcm_pipeline.choices.grammar import effects_of
from ssldcm_pipeline.choices.loading import Source
from ssldcm_pipeline.choices.table import Table
from ssldcm_pipeline.errors import InputError, one_of, require
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.bookings import demand, totals
from ssldcm_pipeline.estimators.bookings.ledgers import Match
from ssldcm_pipeline.estimators.bookings.outcomes import Demand, demand_in
from ssldcm_pipeline.estimators.bookings.table import Bookings
from ssldcm_pipeline.estimators.controls.instruments import Instruments, two_stages
from ssldcm_pipeline.estimators.fitting.condensing import Alike
from ssldcm_pipeline.estimators.fitting.diagnosis import diagnose
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.fitting.training import Training
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.nests import NestsGiven


@dataclass(eq=False)
class WithBookings(Estimator):
    """With an outside option, `match` or `log_share`, each booking is tied to the offers that agree
    with it on the `match` columns. `log_share` is the share of the searches behind the bookings
    that the log holds, and `cluster` a matching column for clustered errors.

    Otherwise every request is taken to buy, and the bookings' totals are fitted. `coverage` is then
    "all" if they are the unlabeled requests' own, one each, or "sample" if they are a random sample
    from the same population. Either way, `count` names a column of counts, and rows that share a
    `booking_id` are one booking.

    `match` can map the offers' columns to the bookings'. If the data names its customers, a matched
    fit counts their repeats of a search once and sets robots aside, unless `drop_repeats` or
    `drop_robots` is false.

    `instruments` and `history` are as in `Logit`. A history needs a match by product and day.
    """

    coverage: Literal["all", "sample"] = "sample"
    count: str | None = None
    _: KW_ONLY
    match: Match | None = None
    log_share: float = 1.0
    cluster: str | None = None
    nests: NestsGiven | None = None
    instruments: Instruments | None = None
    history: str | None = None
    booking_id: str | None = None
    drop_repeats: bool = True
    drop_robots: bool = True

    _takes_effects = True

    @property
    def _learns_nests(self) -> bool:
        """Totals say nothing of where sales go, so nests need the bookings matched."""
        return self.nests is not None

    def fit(self, data: ChoiceData, bookings: Source | None = None) -> Self:
        """`bookings` is a DataFrame or file, without those that the data has as labels."""
        return self._keep(self.estimate(data, bookings))

    def prepared(
        self, data: Data, bookings: Source | Bookings | Demand, alike: Alike | None = None
    ) -> tuple[Any, Bookings | Demand]:
        """The data and the bookings as a fit takes them. Several fits can share the result, unless
        it is condensed by what one of them finds `alike`."""
        one_of("coverage", self.coverage, ("all", "sample"))
        require(
            isinstance(self.log_share, Real) and 0 < self.log_share <= 1,
            f"log_share is {self.log_share!r}. Give a share above 0 and at most 1, such as 0.1.",
        )
        if isinstance(bookings, Demand):
            return data, bookings
        table = Bookings.of(bookings, self.get_params())
        if (
            data.outside
            or self.match is not None
            or self.log_share < 1
            or self._learns_nests
            or self.instruments
            or self.history
            or effects_of(self.formula)
        ):
            if data.form.weight_unit != 1:  # bookings are on the user's scale
                data = data.with_table(partial(Table.in_units_of, unit=1.0))
            return demand_in(data, table, self.get_params(), alike)
        require(
            self.cluster is None, "cluster is for matched bookings. Set match, or leave it out."
        )
        data, table = data.here, table.once()
        if self.coverage == "all" and not np.isclose(
            table.counts.sum(), data.weight[~data.labeled].sum()
        ):
            table = replace(table, counts=table.counts / data.table.weight_unit)
        return totals.covered(data, table) if self.coverage == "all" else data, table


@dataclass(eq=False)
class BookingsLogit(WithBookings):
    """`informed_terms_` are the terms that the bookings speak to, and `agreement_` holds the test
    of whether they and the labels fit one model. Matched bookings also give `matches_`, which
    accounts for each of them, and `dispersion_`."""

    _over_parts = True

    def estimate(
        self,
        data: ChoiceData,
        bookings: Source | Bookings | Demand | None = None,
        like: Model | None = None,
        *,
        controls: Sequence[Control] = (),
    ) -> Model:
        require(self.solver == "newton", 'BookingsLogit needs solver="newton".')
        if bookings is None:
            raise InputError("BookingsLogit needs its bookings: call fit(data, bookings=table).")
        source = self._source(data, controls := like.encoder.controls if like else controls)
        if self.history or self.instruments:  # these are made from every search
            source, table = self.prepared(source, bookings)
            controls = self._with_history(source.here, table, controls)
            if self._lacks_residuals(controls):
                return two_stages(self, source.here, table, controls)
            bookings = table
        settings, timing = self._settings(source, True, controls), source.form.timing
        alike = settings.alike(source).and_in([*timing.product, *filter(None, [self.cluster])])
        alike = alike.and_in((), filter(None, [timing.time, timing.deadline]))
        source, table = self.prepared(source, bookings, alike)
        table = table.condensing(source, alike) if isinstance(table, Demand) else table
        parts = table.parts if isinstance(table, Demand) else None
        solver = Solver(Training(source, settings, True, parts))
        diagnose(solver.training)
        if isinstance(table, Demand):
            model = demand.fit(solver, table, self.cluster, like)
        else:
            for note in table.notes:
                solver.training.note(note)
            model = totals.fit(solver, table, self.coverage == "sample", like)
        return model if like else self._finish(solver, model, table)
