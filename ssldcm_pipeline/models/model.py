"""A fitted model: a mixture of one or more logits, with what is known of its uncertainty."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial, reduce
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import Categories
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.errors import InputError, one_of
from ssldcm_pipeline.logit.design import Design, Likelihood
from ssldcm_pipeline.logit.family import PARTIAL
from ssldcm_pipeline.models.designs import sample_of, table_of
from ssldcm_pipeline.models.mixture import Component
from ssldcm_pipeline.models.random_coefficients import customers_of
from ssldcm_pipeline.models.structure import Structure


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A value: `dataclasses.replace` gives a changed copy."""

    encoder: Encoder
    coef: pd.Series
    """In a mixture, the mean."""
    structure: Structure = field(default_factory=Structure)
    shape: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """The structure's own parameters, as the solver has them."""
    joint_covariance: np.ndarray | None = None
    """Of the coefficients and `shape`."""
    mixture: list[Component] = field(default_factory=list)
    covariance: pd.DataFrame
    covariance_kind: str = "none"
    rough_covariance: np.ndarray | None = None
    """Where it has none of its own: that of a plain logit on the same evidence, for advice."""
    ranges: dict[str, list[float]] = field(default_factory=dict)
    """The least and greatest value of each numeric column in training."""
    bootstrap_coef: pd.DataFrame | None = None
    fixed_names: list[str] = field(default_factory=list)
    on_bound: list[str] = field(default_factory=list)
    """These and the fixed ones have no variance."""
    known: pd.DataFrame | None = None
    """Customers by classes: the log-likelihood of their earlier choices, less its greatest. The
    index has the name of their column."""

    penalty: float = 0.0
    converged: bool = True
    n_iter: int = 0
    is_mle: bool = False
    """Whether it maximises the plain likelihood, as information criteria assume."""
    n_parameters: int | None = None
    """If there are more than `parameters`."""
    is_panel: bool = False
    """Whether a customer keeps one class for all of their requests."""
    log_likelihood: float | None = None
    null_log_likelihood: float = 0.0
    weight_unit: float = 1.0
    """The log-likelihoods are on the user's scale of weights, whose mean is this."""
    n_requests: int = 0
    n_labeled: int = 0
    n_choosers: float | None = None
    """Where the choices are counted."""
    input: dict[str, Any] = field(default_factory=dict)
    """How to read a file to predict on."""
    notes: list[str] = field(default_factory=list)
    """Reservations."""
    assumed: str = ""
    """What any advice from it rests on, beyond the data."""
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
            encoder=encoder,
            coef=pd.Series(coef[: len(terms)], terms, name="coef"),
            shape=np.asarray(coef[len(terms) :]),
            covariance=unknown,
            **more,
        )

    def with_covariance(self, matrix: np.ndarray, kind: str) -> "Model":
        terms, joint = self.coef.index, matrix if len(matrix) > len(self.coef) else None
        table = pd.DataFrame(matrix[: len(terms), : len(terms)], terms, terms)
        return replace(self, covariance=table, joint_covariance=joint, covariance_kind=kind)

    def taking(self, unseen: str) -> "Model":
        """With "reference", a category that training lacked counts as the reference level."""
        one_of("unseen", unseen, ("error", "reference"))
        if unseen == "error":
            return self
        mixture = [
            replace(c, features=c.features and replace(c.features, lenient=True))
            for c in self.mixture
        ]
        return replace(self, encoder=replace(self.encoder, lenient=True), mixture=mixture)

    def without_controls(self) -> "Model":
        """It expects of each product what is usual for its terms and effects."""
        return replace(self, encoder=replace(self.encoder, muted=True))

    def with_rough_errors(self) -> "Model":
        if self.covariance_kind != "none" or self.rough_covariance is None:
            return self
        return self.with_covariance(self.rough_covariance, "of the plain logit")

    def with_details(self, **details: Any) -> "Model":
        return replace(self, details=self.details | details)

    @property
    def is_constrained(self) -> bool:
        return bool(self.fixed_names or self.on_bound)

    @property
    def n_estimated(self) -> int:
        return (self.n_parameters or len(self.parameters)) - len(self.fixed_names)

    @property
    def components(self) -> list[Component]:
        return self.mixture or [Component(self.parameters[None], structure=self.structure)]

    @property
    def parameters(self) -> np.ndarray:
        return np.concatenate([self.coef.to_numpy(), self.shape])

    @property
    def parameter_covariance(self) -> np.ndarray:
        if self.joint_covariance is not None:
            return self.joint_covariance
        unknown = np.nan if self.covariance_kind == "none" else 0
        return np.pad(self.covariance.to_numpy(), (0, len(self.shape)), constant_values=unknown)

    def delta(self, function: Callable[[np.ndarray], Any]) -> tuple[np.ndarray, np.ndarray]:
        """A function of the parameters, and its covariance by the delta method."""
        at, covariance = self.parameters, self.parameter_covariance
        steps = 1e-4 * np.nan_to_num(np.sqrt(np.abs(np.diag(covariance)))).clip(1e-9, 1)
        slopes = np.array(
            [np.subtract(function(at + h), function(at - h)) for h in np.diag(steps)]
        ).T / (2 * steps)
        return np.asarray(function(at)), slopes @ covariance @ slopes.T

    def mean_coef(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean coefficients over customers, and their covariance."""
        if self.structure.is_simulated:
            return self.delta(partial(self.structure.means, self.encoder))
        return self.coef.to_numpy(), self.covariance.to_numpy()

    def shape_table(self) -> pd.DataFrame:
        """λ and allocations, or standard deviations and correlations, with their errors."""
        if not (structure := self.structure):
            return pd.DataFrame(columns=["coef", "std_error"], dtype=float)
        natural = cache(lambda shape: structure.natural(np.array(shape)).to_numpy())
        value, covariance = self.delta(lambda at: natural(tuple(at[len(self.coef) :])))
        names = structure.natural(self.shape).index
        errors = self._where_estimated(pd.Series(np.sqrt(np.abs(np.diag(covariance))), names))
        return pd.DataFrame({"coef": value, "std_error": errors}, names)

    def _where_estimated(self, errors: pd.Series) -> pd.Series:
        return errors.mask(
            errors.index.isin(self.fixed_names) | (self.is_constrained & (errors == 0))
        )

    def with_shape_details(self, note: Callable[[str], None] = lambda text: None) -> "Model":
        """With what the structure makes of its parameters, under the present covariance."""
        if not self.structure:
            return self
        return self.with_details(**self.structure.details(self.shape_table(), note))

    @property
    def std_errors(self) -> pd.Series:
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        return self._where_estimated(pd.Series(errors, self.coef.index, name="std_error"))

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
        for design, share, coef in self.classes(data):
            total += np.repeat(share, data.sizes) * self._offers(
                data, design.predict(data.requests, coef)[1]
            )
        return total

    def preferences(self, data: ChoiceData) -> np.ndarray:
        """Per row, a value that orders its request's rows even where probabilities round to 0."""
        (design, _, coef), *others = self.classes(data)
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
        if labeled.table.share is not None:  # each chooser can be of another class
            p, chosen = self.probabilities(labeled), labeled.chosen()
            left = labeled.left * np.log(np.maximum(1 - labeled.totals(p), 1e-300))
            return labeled.totals(chosen * np.log(np.maximum(p, 1e-300))) + left
        return reduce(
            np.logaddexp, (np.log(share) + own for share, own, _ in self._by_class(labeled))
        )

    def by_customer(
        self, data: ChoiceData, draws: int | None = None
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """For each class: the log of its share of each customer, the log-likelihood of their
        choices in it, and its parameters."""
        requests = np.bincount(customer := customers_of(data))
        for share, own, coef in self._by_class(data, draws):
            prior = np.log(np.bincount(customer, share) / requests)
            yield prior, np.bincount(customer, np.where(data.labeled, own, 0)), coef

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
        if self.known is None:
            fit = self.structure.fit_to(labeled, self.encoder, self.parameters)
            if fit is not None:
                return fit / float(labeled.weight.sum())
        if (self.is_panel or self.structure.is_simulated) and labeled.table.roles.customer:
            firsts = np.unique(customers_of(labeled), return_index=True)[1]
            each = reduce(
                np.logaddexp, (prior + own for prior, own, _ in self.by_customer(labeled))
            )
            return float(each @ labeled.weight[firsts] / labeled.weight.sum())
        return float(np.average(self.log_likelihoods(labeled), weights=labeled.weight))

    def _offers(self, data: ChoiceData, values: np.ndarray) -> np.ndarray:
        """A design's rows, less those of the outside option."""
        if not self.encoder.outside:
            return values
        return np.delete(values, data.offsets[1:] + np.arange(len(data)))

    def classes(
        self, data: ChoiceData, draws: int | None = None
    ) -> Iterator[tuple[Design, np.ndarray, np.ndarray]]:
        """Each class's design, its share of each request, and its parameters."""
        if self.known is None:
            yield from self._before_choices(data, draws)
            return
        ids = Categories.of(data.column(str(self.known.index.name), per_request=True))
        rows, logs = ids.positions(list(self.known.index)), self.known.to_numpy().T

        def weighed() -> Iterator[tuple[Design, np.ndarray, np.ndarray]]:
            for (design, share, coef), own in zip(self._before_choices(data), logs, strict=True):
                yield design, np.maximum(share, 1e-300) * np.exp(np.append(own, 0)[rows]), coef

        total = sum(share for _, share, _ in weighed())
        yield from ((design, share / total, coef) for design, share, coef in weighed())

    def _before_choices(
        self, data: ChoiceData, draws: int | None = None
    ) -> Iterator[tuple[Design, np.ndarray, np.ndarray]]:
        for component in (part.classes(self.encoder, draws) for part in self.components):
            design = component.structure.design(data, self.encoder)
            for share, coef in zip(component.shares(data).T, component.coefs, strict=True):
                yield design, share, coef

    def _by_class(
        self, labeled: ChoiceData, draws: int | None = None
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Each class's shares of the requests, their log-likelihoods in it, and its parameters."""
        likelihood = cache(lambda design: Likelihood(design, sample_of(labeled)))
        for design, share, coef in self.classes(labeled, draws):
            yield np.maximum(share, 1e-300), likelihood(design).values(coef), coef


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
