"""The recommended estimator: the baseline, unless validation supports something better."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.labels import PARTIAL
from ssldcm_pipeline.choices.loading import Source
from ssldcm_pipeline.estimators import prediction
from ssldcm_pipeline.estimators.averaged import Averaged
from ssldcm_pipeline.estimators.base import Estimator, at_least, one_of
from ssldcm_pipeline.estimators.bookings import DISAGREEMENT, BookingsLogit, covered
from ssldcm_pipeline.estimators.bookings_table import Bookings
from ssldcm_pipeline.estimators.latent_class import LatentClass
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.estimators.training import validation_folds

Method = Callable[[np.ndarray], Estimator]
"""Fits without the labels of the requests flagged."""

# Thresholds on the held-out gain, in standard errors.
CONTRADICTED = -1.64
"""More data is its own evidence, so it is used unless validation speaks against it."""
AHEAD = 0.0
"""Averaging weighs the baseline's own prior by evidence already, so it need only be ahead."""
SUPPORTED = 1.0
"""A richer model, or data that fails the test of agreement, must show a gain."""
MATERIAL = 0.001
"""A gain per request below this is not worth a mixture, however sure it is."""


@dataclass(eq=False)
class Auto(Estimator):
    """Cross-validates, on the training labels, each method that the data allows.

    Partial labels and bookings can replace the penalised baseline (`base_` says which did). An
    average over priors, and latent classes of `request_features`, can be blended in.
    `chosen_` maps the methods used to their weights, `members_` holds every fit tried,
    `validation_` the comparisons, and `explanation_` the reasons.
    """

    coverage: Literal["all", "sample"] = "sample"
    count: str | None = None
    request_features: Sequence[str] | None = None
    folds: int = 5

    def fit(self, data: ChoiceData, bookings: Source | None = None) -> Self:
        return self._fit(data, bookings)._warn()

    def _fit(self, data: ChoiceData, bookings: Source | Bookings | None = None) -> Self:
        one_of("coverage", self.coverage, ("all", "sample"))
        at_least("folds", self.folds, 2)
        table = None if bookings is None else Bookings.of(bookings, self)
        if table is not None and self.coverage == "all":
            data = covered(data, table)
        training = self._begin(data, all_informative=table is not None)
        trial = Trial(data, validation_folds(data, self.folds, training.settings.seed))
        shared: dict[str, Any] = {**vars(training.settings), "random_state": training.settings.seed}
        del shared["seed"]

        def logit(labels: ChoiceData) -> Method:
            return lambda hidden: Logit(**shared)._fit(labels.hide_labels(hidden))

        usable = data.without_partial_labels()
        if usable.n_labeled:
            trial.replace_by("baseline", logit(usable))
        if (data.depth == PARTIAL).any() and trial.replace_by("partial", logit(data)):
            usable = data
        if table is not None:
            # Requests that lose their labels here have no booking in the table, so they leave.
            dropped = data.labeled & ~usable.labeled
            blank = BookingsLogit(**shared, coverage=self.coverage, count=self.count)
            blank.solver = "newton"

            def with_bookings(out: np.ndarray) -> Estimator:
                return replace(blank)._fit(
                    data.subset(~(out | dropped)), table, trial.fits.get("bookings")
                )

            trial.replace_by("bookings", with_bookings)
        [self.base_] = trial.weights
        if "bookings" not in trial.weights and (self.penalty, self.solver) == ("auto", "newton"):
            trial.blend_in(
                "averaged", lambda out: Averaged(**shared)._fit(usable.hide_labels(out)), AHEAD
            )
        if self.request_features is not None and len(self.request_features) and usable.n_labeled:
            classes = LatentClass(**shared, request_features=self.request_features)

            def with_classes(out: np.ndarray) -> Estimator:
                count = getattr(trial.fits.get("latent_class"), "n_classes_", None)  # found once
                return replace(classes, n_classes=count)._fit(usable.hide_labels(out))

            trial.blend_in("latent_class", with_classes, SUPPORTED)

        self.chosen_, self.members_ = trial.weights, trial.fits
        self.validation_, self.explanation_ = trial.table(), trial.explanation()
        self.n_bookings_ = 0.0 if table is None else float(table.counts.sum())
        lead = self.members_[max(self.chosen_, key=self.chosen_.__getitem__)]
        for name in ("encoder_", "penalty_", "converged_", "n_iter_"):
            setattr(self, name, getattr(lead, name))
        self.coef_ = sum(weight * self.members_[n].coef_ for n, weight in self.chosen_.items())
        self._set_covariance(np.full((len(self.coef_),) * 2, np.nan), "none")
        for name, member in trial.fits.items():
            for note in member.notes_ if name in self.chosen_ or name == "bookings" else ():
                training.note(note)
        return self._finish(training)

    def _classes(self, data: ChoiceData) -> tuple[np.ndarray, np.ndarray]:
        shares, coefs = zip(*(self.members_[n]._classes(data) for n in self.chosen_), strict=True)
        weighted = [share * self.chosen_[n] for n, share in zip(self.chosen_, shares, strict=True)]
        return np.hstack(weighted), np.vstack(coefs)


class Trial:
    """Methods challenge the current choice in turn, on out-of-fold log-likelihoods."""

    def __init__(self, data: ChoiceData, fold: np.ndarray) -> None:
        self.data, self.fold, self.weight = data, fold, data.weight[fold >= 0]
        self.can_validate = len(np.unique(data.requests[fold >= 0])) >= 10
        self.fits: dict[str, Estimator] = {}
        self.weights: dict[str, float] = {}
        self.rows: dict[str, tuple[float, float, str]] = {}
        self.current: Callable[[], np.ndarray]

    def replace_by(self, name: str, method: Method) -> bool:
        self.fits[name] = fit = method(np.zeros(len(self.data), bool))
        agrees = getattr(fit, "agreement_", {}).get("p_value", 1) >= DISAGREEMENT
        held_out = self._lazy_held_out(method)
        if not self.weights:
            taken, row = True, (np.nan, np.nan, "the starting point")
        elif not self.can_validate:
            taken, row = agrees, (np.nan, np.nan, "too few labels to validate")
        else:
            gain, error = self._gain(held_out())
            taken = gain > (CONTRADICTED if agrees else SUPPORTED) * error
            why = "more data, which validation " + (
                "does not contradict" if taken else "contradicts"
            )
            if not agrees:
                why = f"it disagrees with the labels, {'yet' if taken else 'with no clear'} gains"
            row = gain, error, why
        self.rows[name] = row
        if taken:
            self.weights, self.current = {name: 1.0}, held_out
        return taken

    def blend_in(self, name: str, method: Method, needed: float) -> None:
        if not self.can_validate:
            self.rows[name] = np.nan, np.nan, "too few labels to validate"
            return
        self.fits[name] = fit = method(np.zeros(len(self.data), bool))
        if getattr(fit, "n_classes_", 0) == 1:
            self.rows[name] = np.nan, np.nan, "the labels support one class only"
            return
        held_out, current = self._lazy_held_out(method)(), self.current()
        blends = {1.0: held_out, 0.5: np.logaddexp(held_out, current) - np.log(2)}
        share = max(blends, key=lambda share: self._gain(blends[share])[0])
        gain, error = self._gain(blends[share])
        taken = gain > max(needed * error, MATERIAL)
        self.rows[name] = gain, error, "it gains in validation" if taken else "no clear gain"
        if taken:
            kept = {other: w * (1 - share) for other, w in self.weights.items() if share < 1}
            self.weights, self.current = kept | {name: share}, lambda: blends[share]

    def _lazy_held_out(self, method: Method) -> Callable[[], np.ndarray]:
        @cache
        def held_out() -> np.ndarray:
            each = np.zeros(len(self.data))
            for test in (self.fold == k for k in range(self.fold.max() + 1)):
                each[test] = prediction.log_likelihoods(method(test), self.data.subset(test))
            return each[self.fold >= 0]

        return held_out

    def _gain(self, held_out: np.ndarray) -> tuple[float, float]:
        """The mean gain per request over the current choice, and its standard error."""
        gains, share = held_out - self.current(), self.weight / self.weight.sum()
        mean = float((share * gains).sum())
        return mean, float(np.sqrt(((share * (gains - mean)) ** 2).sum()))

    def table(self) -> pd.DataFrame:
        table = pd.DataFrame.from_dict(self.rows, "index", columns=["gain", "std_error", "reason"])
        table.insert(0, "weight", [self.weights.get(name, 0.0) for name in self.rows])
        return table.rename_axis("method")

    def explanation(self) -> str:
        chosen = " and ".join(f"{name} ({weight:.0%})" for name, weight in self.weights.items())
        reasons = [
            f"{name}: {why}"
            + (f" ({gain:+.4f} ± {error:.4f} per held-out request)." if gain == gain else ".")
            for name, (gain, error, why) in list(self.rows.items())[1:]
        ]
        return " ".join(
            [f"Auto chose {chosen}.", *(reasons or ["The data allows no other method."])]
        )
