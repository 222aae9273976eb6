"""Choosing and blending methods by their held-out log-likelihoods."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.estimators.bookings.totals import DISAGREEMENT
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.structure import Structure

Method = Callable[[np.ndarray], Model]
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


class Trial:
    """Methods challenge the current choice in turn, on out-of-fold log-likelihoods."""

    def __init__(self, data: ChoiceData, fold: np.ndarray, can_mix: bool = True) -> None:
        """Fits that each have their own effects or controls cannot be mixed."""
        self.can_mix = can_mix
        self.data, self.fold, self.weight = data, fold, data.weight[fold >= 0]
        self.can_validate = len(np.unique(data.requests[fold >= 0])) >= 10
        if data.outside:
            left = data.left[fold >= 0]
            self.can_validate &= min((left > 0).sum(), (left < 1).sum()) >= 10
        self.fits: dict[str, Model] = {}
        self.weights: dict[str, float] = {}
        self.rows: dict[str, tuple[float, float, str]] = {}
        self.current: Callable[[], np.ndarray]

    def replace_by(self, name: str, method: Method) -> bool:
        self.fits[name] = fit = method(np.zeros(len(self.data), bool))
        agrees = fit.details.get("agreement", {}).get("p_value", 1) >= DISAGREEMENT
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

    def replace_on(self, name: str, fit: Model, gains: np.ndarray, count: float) -> None:
        """By `gains` that were measured elsewhere, over `count` bookings."""
        gain, error = gains.sum() / count, gains.std() * np.sqrt(len(gains)) / count
        taken = gain > max(SUPPORTED * error, MATERIAL)
        self.fits[name] = fit
        self.rows[name] = gain, error, "it gains on held-out cells" if taken else "no clear gain"
        if taken:
            self.weights = {name: 1.0}

    def blend_in(self, name: str, method: Method, needed: float) -> None:
        if not self.can_validate:
            self.rows[name] = np.nan, np.nan, "too few labels to validate"
            return
        self.fits[name] = fit = method(np.zeros(len(self.data), bool))
        if fit.details.get("n_classes") == 1:
            self.rows[name] = np.nan, np.nan, "the labels support one class only"
            return
        if objection := fit.structure.objection(fit.shape):
            self.rows[name] = np.nan, np.nan, objection
            return
        held_out, current = self._lazy_held_out(method)(), self.current()
        blends = {1.0: held_out, 0.5: np.logaddexp(held_out, current) - np.log(2)}
        alike = all(self.fits[other].encoder.names == fit.encoder.names for other in self.weights)
        shares = blends if self.can_mix and alike else [1.0]
        share = max(shares, key=lambda share: self._gain(blends[share])[0])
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
                each[test] = method(test).log_likelihoods(self.data.subset(test))
            return each[self.fold >= 0]

        return held_out

    def _gain(self, held_out: np.ndarray) -> tuple[float, float]:
        """The mean gain per request over the current choice, and its standard error."""
        gains, share = held_out - self.current(), self.weight / self.weight.sum()
        mean = float((share * gains).sum())
        return mean, float(np.sqrt(((share * (gains - mean)) ** 2).sum()))

    def blend(self) -> Model:
        """The chosen fits as one mixture, with the record of the trial."""
        chosen = [(self.fits[name], weight) for name, weight in self.weights.items()]
        lead = max(chosen, key=lambda pair: pair[1])[0]
        alone = len(chosen) == 1 and not lead.mixture
        return Model.of(
            lead.encoder,
            lead.parameters
            if alone
            else np.sum([w * fit.mean_coef()[0] for fit, w in chosen], axis=0),
            structure=lead.structure if alone else Structure(),
            mixture=[
                replace(c, weight=w * c.weight)
                for fit, w in chosen
                for c in fit.components
                if not alone
            ],
            penalty=lead.penalty,
            fixed_names=lead.fixed_names,
            converged=lead.converged,
            n_iter=lead.n_iter,
            n_parameters=lead.n_parameters if lead.encoder.effects else None,
            remarks=[explanation := self._explanation()],
        ).with_details(
            chosen=self.weights,
            members=self.fits,
            validation=self._table(),
            explanation=explanation,
        )

    def _table(self) -> pd.DataFrame:
        table = pd.DataFrame.from_dict(self.rows, "index", columns=["gain", "std_error", "reason"])
        table.insert(0, "weight", [self.weights.get(name, 0.0) for name in self.rows])
        return table.rename_axis("method")

    def _explanation(self) -> str:
        chosen = " and ".join(f"{name} ({weight:.0%})" for name, weight in self.weights.items())
        reasons = [
            f"{name}: {why}"
            + (f" ({gain:+.4f} ± {error:.4f} per held-out request)." if gain == gain else ".")
            for name, (gain, error, why) in list(self.rows.items())[1:]
        ]
        return " ".join(
            [f"Auto chose {chosen}.", *(reasons or ["The data allows no other method."])]
        )
