"""The recommended estimator: the baseline, unless validation supports something better."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Control
from ssldcm_pipeline.choices.loading import Source
from ssldcm_pipeline.errors import InputError, Unidentified, at_least, require
from ssldcm_pipeline.estimators.auto.trial import AHEAD, SUPPORTED, Trial
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.bookings.estimator import BookingsLogit, WithBookings
from ssldcm_pipeline.estimators.bookings.outcomes import Demand
from ssldcm_pipeline.estimators.bookings.table import Bookings
from ssldcm_pipeline.estimators.bookings.validation import CellFolds
from ssldcm_pipeline.estimators.controls.history import history_of
from ssldcm_pipeline.estimators.fitting.training import validation_folds
from ssldcm_pipeline.estimators.fitting.uncertainty import BY_PRODUCT
from ssldcm_pipeline.estimators.registry import ALGORITHMS, around
from ssldcm_pipeline.logit.cells import deviance
from ssldcm_pipeline.logit.family import PARTIAL
from ssldcm_pipeline.models.designs import checked
from ssldcm_pipeline.models.model import Model


@dataclass(eq=False)
class Auto(WithBookings):
    """Cross-validates, on the training labels, each method that the data allows.

    Partial labels and bookings can replace the penalised baseline (`base_` says which did). An
    average over priors, latent classes of `request_features`, `nests` and `random` terms can be
    blended in. `chosen_` maps the methods used to their weights, `members_` holds every fit tried,
    `validation_` the comparisons, and `explanation_` the reasons. Fixed effects, `history` and
    `instruments` are in every method tried, since predicting well is no test of them.
    """

    request_features: Sequence[str] | None = None
    folds: int = 5
    random: Mapping[str, str] | None = field(default=None, kw_only=True)
    draws: int = field(default=200, kw_only=True)

    _learns_nests = False  # it can try them on the labels

    @property
    def members_(self) -> dict[str, Estimator]:
        return {name: around(model) for name, model in self.model_.details["members"].items()}

    def estimate(
        self,
        data: ChoiceData,
        bookings: Source | Bookings | Demand | None = None,
        *,
        controls: Sequence[Control] = (),
    ) -> Model:
        at_least("folds", self.folds, 2)
        data, table = (data, None) if bookings is None else self.prepared(checked(data), bookings)
        solver = self._begin(checked(data), all_informative=table is not None, nested=False)
        seed, member = solver.settings.seed, self._members(solver.settings.seed)
        demand = table if isinstance(table, Demand) else None
        if self.history and not controls:  # all members share it, and none is tried without it
            controls = [history_of(member("bookings" if demand else "partial"), data, demand)]
        controlled = bool(controls or solver.training.factors)
        without = partial(_without, controls)
        # Links are all purchases, so they can neither fit a model alone nor judge one.
        sample = (
            data.hide_labels(data.labeled) if isinstance(table, Demand) and table.linking else data
        )
        trial = Trial(sample, validation_folds(sample, self.folds, seed), can_mix=not controlled)
        usable = sample.without_partial_labels()
        if usable.n_labeled:
            # With too few purchases to fit alone, the labels can still join something else.
            others = table is not None or (sample.depth == PARTIAL).any()
            with suppress(*[InputError if controlled else Unidentified] * bool(others)):
                trial.replace_by("baseline", partial(without, member("baseline"), usable))
        with_candidates = partial(without, member("partial"), data)
        if (sample.depth == PARTIAL).any() and trial.replace_by("partial", with_candidates):
            usable = data
        if table is not None:
            # Requests that lose their labels here have no booking in the table, so they leave.
            dropped = sample.labeled & ~usable.labeled
            blank = member("bookings")

            def with_bookings(out: np.ndarray) -> Model:
                seen, like = data.subset(~(out | dropped)), trial.fits.get("bookings")
                return blank.estimate(seen, table, like, controls=controls)

            trial.replace_by("bookings", with_bookings)
            if self.nests is not None and isinstance(table, Demand) and "bookings" in trial.weights:
                self._try_nested_demand(trial, data.subset(~dropped), table, blank, controls)
        [base] = trial.weights
        informed = base in ("bookings", "nested")
        # A posterior, a class and a spread all take the choosers for independent.
        clustered = trial.fits[base].covariance_kind in ("clustered by request", BY_PRODUCT)
        plain = not (self.instruments or controlled)
        if (
            plain
            and not (informed or clustered)
            and (self.penalty, self.solver) == ("auto", "newton")
        ):
            trial.blend_in("averaged", partial(without, member("averaged"), usable), AHEAD)
        segmented = self.request_features is not None and len(self.request_features)
        if segmented and usable.n_labeled and plain:
            classes = member("latent_class")

            def with_classes(out: np.ndarray) -> Model:
                found = trial.fits.get("latent_class")  # their number is found once
                count = found.details["n_classes"] if found else None
                return without(replace(classes, n_classes=count), usable, out)

            trial.blend_in("latent_class", with_classes, SUPPORTED)

        if not (informed and self.instruments):  # a blend's members must share their first stage
            for key, given in (("nested", self.nests is not None), ("mixed", self.random)):
                if given and key == "mixed" and controlled:
                    trial.rows[key] = np.nan, np.nan, "it takes no fixed effects or history"
                elif given and key not in trial.rows:
                    trial.blend_in(key, partial(without, member(key), usable), SUPPORTED)
        for name, fit in trial.fits.items():
            for note in fit.notes if name in trial.weights or name == "bookings" else ():
                solver.training.note(note)
        model = trial.blend().with_details(base=base, n_bookings=0.0)
        lead = trial.fits[next(iter(trial.weights)) if len(trial.weights) == 1 else base]
        rough = lead.parameter_covariance if model.structure else lead.mean_coef()[1]
        model = replace(
            model, rough_covariance=lead.rough_covariance if np.isnan(rough).any() else rough
        )
        if booked := trial.fits.get(base if informed else "bookings"):
            kept = {
                n: v
                for n, v in booked.details.items()
                if n in ("n_bookings", "matches", "dispersion")
            }
            model = model.with_details(**kept)
            if (
                "matches" in kept and informed and list(trial.weights) == [base]
            ):  # there is no bootstrap
                model = replace(model, remarks=[*model.remarks, *booked.remarks])
                model = model.with_covariance(booked.parameter_covariance, booked.covariance_kind)
        if (controlled or clustered) and len(trial.weights) == 1 and not informed:
            model = replace(model, remarks=[*model.remarks, *lead.remarks])
            model = model.with_covariance(lead.parameter_covariance, lead.covariance_kind)
        return self._finish(solver, model)

    def predictor(self, data: ChoiceData, controls: Sequence[Control] = ()) -> Model:
        return self.estimate(data, controls=controls)

    def _try_nested_demand(
        self,
        trial: Trial,
        data: ChoiceData,
        demand: Demand,
        plain: BookingsLogit,
        controls: Sequence[Control],
    ) -> None:
        """There may be no labels to validate on, so the test is on held-out cells."""
        folds = CellFolds(data, demand, self.folds, plain.random_state or 0)
        nested = replace(plain, nests=self.nests)
        try:
            require(folds.enough, "")
            fit = nested.estimate(data, demand, controls=controls)
        except InputError:
            trial.rows["nested"] = np.nan, np.nan, "the bookings cannot tell its λ"
            return
        shape = fit.shape_table()
        if (controls or fit.encoder.effects) and not (shape["coef"] + shape["std_error"] < 1).any():
            # Each fold would have to find the effects again, which is long for a foregone result.
            trial.rows["nested"] = np.nan, np.nan, "its nests are not clearly closer substitutes"
            return
        losses = [
            deviance(folds.sold, folds.predicted(*pair))
            for pair in ((plain, trial.fits["bookings"]), (nested, fit))
        ]
        trial.replace_on("nested", fit, (losses[0] - losses[1]) / 2, folds.sold.sum())

    def _members(self, seed: int) -> Callable[[str], Any]:
        """Makes the registry's algorithms, with these settings but for evidence they do not use."""

        def member(key: str) -> Estimator:
            known = ALGORITHMS[key]
            unused = {"nests": "nests", "cluster": "bookings"}
            settings = self.get_params() | {"random_state": seed}
            settings |= {} if known.needs == "random" else {"covariance": "auto"}
            return known.build(**settings | {n: None for n in unused if known.needs != unused[n]})

        return member


def _without(
    controls: Sequence[Control], estimator: Estimator, data: ChoiceData, hidden: np.ndarray
) -> Model:
    fit = estimator.predictor if hidden.any() else estimator.estimate
    return fit(data.hide_labels(hidden), controls=controls)
