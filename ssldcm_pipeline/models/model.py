"""A fitted model: a mixture of one or more logits, with what is known of its uncertainty."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.logit.design import Design, Likelihood
from ssldcm_pipeline.logit.family import PARTIAL
from ssldcm_pipeline.models.designs import design_for, sample_of, table_of
from ssldcm_pipeline.models.mixture import Component


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A value: `dataclasses.replace` gives a changed copy."""

    encoder: Encoder
    coef: pd.Series
    """In a mixture, the mean."""
    mixture: list[Component] = field(default_factory=list)
    covariance: pd.DataFrame
    covariance_kind: str = "none"
    bootstrap_coef: pd.DataFrame | None = None

    penalty: float = 0.0
    converged: bool = True
    n_iter: int = 0
    is_mle: bool = False
    """Whether it maximises the plain likelihood, as information criteria assume."""
    log_likelihood: float | None = None
    null_log_likelihood: float = 0.0
    n_requests: int = 0
    n_labeled: int = 0
    n_choosers: float | None = None
    """Where the choices are counted."""
    input: dict[str, Any] = field(default_factory=dict)
    """How to read a file to predict on."""
    notes: list[str] = field(default_factory=list)
    """Reservations."""
    remarks: list[str] = field(default_factory=list)
    """Further sentences for the summary."""

    # Kept for whoever made the model. Nothing here acts on them.
    estimator: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, encoder: Encoder, coef: np.ndarray, **more: Any) -> "Model":
        terms = pd.Index(encoder.names, name="term")
        unknown = pd.DataFrame(np.full((len(terms),) * 2, np.nan), terms, terms)
        return cls(
            encoder=encoder, coef=pd.Series(coef, terms, name="coef"), covariance=unknown, **more
        )

    def with_covariance(self, matrix: np.ndarray, kind: str) -> "Model":
        table = pd.DataFrame(matrix, self.covariance.index, self.covariance.index)
        return replace(self, covariance=table, covariance_kind=kind)

    def with_details(self, **details: Any) -> "Model":
        return replace(self, details=self.details | details)

    @property
    def components(self) -> list[Component]:
        return self.mixture or [Component(self.coef.to_numpy()[None])]

    @property
    def std_errors(self) -> pd.Series:
        variances = np.diag(self.covariance)
        return pd.Series(np.sqrt(np.maximum(variances, 0)), self.coef.index, name="std_error")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Percentiles of the bootstrap if there is one, and otherwise normal intervals."""
        if self.bootstrap_coef is not None:
            return self.bootstrap_coef.quantile(tails(level)).T.set_axis(["low", "high"], axis=1)
        margin = critical_value(level) * self.std_errors
        return pd.DataFrame({"low": self.coef - margin, "high": self.coef + margin})

    def probabilities(self, data: ChoiceData) -> np.ndarray:
        """One per row of `data`, grouped by request."""
        table_of(data)
        total = np.zeros(data.n_rows)
        for design, share, coef in self._classes(data):
            total += np.repeat(share, data.sizes) * self._offers(
                data, design.predict(data.requests, coef)[1]
            )
        return total

    def preferences(self, data: ChoiceData) -> np.ndarray:
        """Per row, a value that orders its request's rows even where probabilities round to 0."""
        (design, _, coef), *others = self._classes(data)
        if others:
            return self.probabilities(data)
        return self._offers(data, design.predict(data.requests, coef)[0])

    def log_likelihoods(self, labeled: ChoiceData) -> np.ndarray:
        """One per request."""
        if (
            labeled.outside
            and not self.encoder.outside
            and labeled.among_buyers().n_labeled < labeled.n_labeled
        ):
            raise InputError(
                "Some of these requests bought nothing, and the model has no outside option. Fit "
                "it on data that has outside_option, or score it on the buyers alone."
            )
        with np.errstate(divide="ignore"):
            joint = [
                np.log(share) + Likelihood(design, sample_of(labeled)).values(coef)
                for design, share, coef in self._classes(labeled)
            ]
        return np.logaddexp.reduce(joint, axis=0)

    def predict_proba(self, data: ChoiceData) -> pd.Series:
        probabilities = self.probabilities(data)
        return data.in_input_order(probabilities, 0.0).rename("probability")

    def purchase_probability(self, data: ChoiceData) -> pd.Series:
        if not self.encoder.outside:
            raise InputError(
                "This model takes every request to end in a purchase. Fit it on data that has "
                "outside_option=True, or assume a share with with_purchase_share."
            )
        probabilities = self.probabilities(data)
        bought = data.totals(probabilities)
        return pd.Series(
            bought, data.request_ids.rename(data.table.roles.request), name="purchase_probability"
        )

    def predict(self, data: ChoiceData) -> pd.DataFrame:
        """Tied rows share a rank; of several best rows, the first in the input is most likely."""
        preferences = pd.Series(self.preferences(data))
        by_request = preferences.groupby(np.repeat(range(len(data)), data.sizes))
        rank = by_request.rank(method="min", ascending=False).to_numpy()
        best = np.zeros(data.n_rows)
        best[by_request.idxmax().to_numpy()] = 1
        predicted = self.predict_proba(data).to_frame()
        predicted["rank"] = data.in_input_order(rank, np.nan).astype("Int64").array
        predicted["most_likely"] = data.in_input_order(best, 0.0).to_numpy() == 1
        if self.encoder.outside:
            bought = np.repeat(self.purchase_probability(data).to_numpy(), data.sizes)
            predicted["purchase_probability"] = data.in_input_order(bought, np.nan).array
        return predicted

    def score(self, data: ChoiceData) -> float:
        table_of(data)
        if not len(labeled := data.subset(data.labeled)):
            raise InputError("A score needs labeled requests, and this data has none.")
        return float(np.average(self.log_likelihoods(labeled), weights=labeled.weight))

    def _offers(self, data: ChoiceData, values: np.ndarray) -> np.ndarray:
        """A design's rows, less those of the outside option."""
        if not self.encoder.outside:
            return values
        return np.delete(values, data.offsets[1:] + np.arange(len(data)))

    def _classes(self, data: ChoiceData) -> Iterator[tuple[Design, np.ndarray, np.ndarray]]:
        """Each class's design, its share of each request, and its coefficients."""
        design = design_for(data, self.encoder)
        for component in self.components:
            for share, coef in zip(component.shares(data).T, component.coefs, strict=True):
                yield design, share, coef


def null_log_likelihood(labeled: ChoiceData) -> float:
    """With all alternatives equally likely."""
    if not len(labeled):
        return 0.0
    sizes, depth = labeled.sizes + labeled.outside, labeled.depth
    log_factorial = np.concatenate([[0], np.cumsum(np.log(np.arange(1, sizes.max() + 1)))])
    each = log_factorial[sizes - np.maximum(depth, 0)] - log_factorial[sizes]
    if len(partial := labeled.subset(depth == PARTIAL)):
        marked = np.add.reduceat(partial.table.rank[partial.table_rows()], partial.offsets[:-1])
        each[depth == PARTIAL] = np.log(
            (marked + partial.table.none_rank[partial.requests]) / sizes[depth == PARTIAL]
        )
    return float((each * labeled.weight).sum())


def tails(level: float) -> tuple[float, float]:
    if not 0 < level < 1:
        raise InputError(f"level is {level}. Give a share between 0 and 1, such as 0.95.")
    return (1 - level) / 2, (1 + level) / 2


def critical_value(level: float) -> float:
    return NormalDist().inv_cdf(tails(level)[1])
