"""What every estimator is: settings, `fit`, and the questions that a fitted model answers."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Integral, Real
from os import PathLike
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import InputError, ModelWarning, nearest
from ssldcm_pipeline.estimators import effects, prediction, uncertainty
from ssldcm_pipeline.estimators.designs import table_of
from ssldcm_pipeline.estimators.summary import Summary, summarise
from ssldcm_pipeline.estimators.training import Penalty, Settings, Training
from ssldcm_pipeline.logit.newton import Solution


class NotFitted(InputError, AttributeError):
    """A result was asked of a model before `fit`."""


@dataclass(eq=False)
class Estimator:
    """Follows scikit-learn's conventions without importing it, which takes longer than a fit.

    `penalty` is a ridge weight on standardised terms, or "auto" to choose it by evidence.
    `solver="sgd"` is the paper's; a `step_size` or `sampling_rate` left as None is searched for.
    """

    formula: str
    _: KW_ONLY
    penalty: Penalty = "auto"
    solver: Literal["newton", "sgd"] = "newton"
    step_size: float | None = None
    sampling_rate: float | None = None
    random_state: int | None = 0

    def fit(self, data: ChoiceData) -> Self:
        return self._fit(data)._warn()

    def predict_proba(self, data: ChoiceData) -> pd.Series:
        """Each row's probability of being chosen, in the input's order."""
        probabilities = prediction.probabilities(self, data)
        return data.in_input_order(probabilities, 0.0).rename("probability")

    def predict(self, data: ChoiceData) -> pd.DataFrame:
        """Each row's probability, its rank from 1, and whether it is the most likely choice."""
        return prediction.table(self, data)

    def score(self, data: ChoiceData) -> float:
        """The mean log-likelihood per labeled request."""
        table_of(data)
        labeled = data.subset(data.labeled)
        require(len(labeled) > 0, "A score needs labeled requests, and this data has none.")
        return float(np.average(prediction.log_likelihoods(self, labeled), weights=labeled.weight))

    @property
    def std_errors_(self) -> pd.Series:
        """NaN for a method with no valid formula for them, until `bootstrap` is called."""
        variances = np.diag(self.covariance_)
        return pd.Series(np.sqrt(np.maximum(variances, 0)), self.coef_.index, name="std_error")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        return uncertainty.coefficient_intervals(self, level)

    def bootstrap(
        self,
        data: ChoiceData,
        draws: int = 200,
        *,
        cluster: str | None = None,
        random_state: int | None = 0,
        bookings: pd.DataFrame | None = None,
    ) -> Self:
        """Repeat the whole procedure on resampled requests, or `cluster`s, for intervals."""
        self.bootstrap_coef_ = uncertainty.resample(
            self, data, draws, cluster, random_state, bookings
        )
        self._set_covariance(self.bootstrap_coef_.cov().to_numpy(), f"bootstrap, {draws} draws")
        return self

    def summary(self) -> Summary:
        return summarise(self)

    def willingness_to_pay(
        self,
        price: str,
        attributes: Sequence[str] | None = None,
        *,
        data: ChoiceData | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The rise in `price` that offsets one more unit of each term or column, with intervals.

        Where a column enters several terms, its marginal utility is averaged over `data`.
        """
        return effects.willingness_to_pay(self, price, attributes, data, level)

    def shares(self, data: ChoiceData, by: str | None = None) -> pd.Series:
        """The predicted share of each value of `by`, which defaults to the alternative."""
        return effects.shares(self, data, by)

    def what_if(
        self,
        data: ChoiceData,
        change: Callable[[pd.DataFrame], pd.DataFrame],
        by: str | None = None,
    ) -> pd.DataFrame:
        """Shares before and after `change`, which edits or removes rows of `data.to_frame()`."""
        return effects.what_if(self, data, change, by)

    def elasticities(self, data: ChoiceData, column: str, by: str | None = None) -> pd.DataFrame:
        """The % change in each row's share when `column` rises 1% for the table column's offers."""
        return effects.elasticities(self, data, column, by)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as versioned JSON, for `load`."""
        from ssldcm_pipeline.estimators.persistence import save

        save(self, path)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **params: Any) -> Self:
        for name, value in params.items():
            known = self.get_params()
            require(name in known, f'There is no setting "{name}". {nearest(name, known)}')
            setattr(self, name, value)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=False))

    def __getattr__(self, name: str) -> Any:
        if name.endswith("_") and not name.startswith("_") and "coef_" not in vars(self):
            raise NotFitted(f"This {type(self).__name__} is not fitted yet. Call fit(data) first.")
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    # What a method implements, and the steps around it.

    def _estimate(self, training: Training) -> None:
        """Fit, and pass the result to `_adopt`."""
        raise NotImplementedError

    def _classes(self, data: ChoiceData) -> tuple[np.ndarray, np.ndarray]:
        """The model as a mixture: each request's class shares, and each class's coefficients."""
        return np.ones((len(data), 1)), self.coef_.to_numpy()[None]

    def _fit(self, data: ChoiceData) -> Self:
        """As `fit`, with reservations in `notes_` alone: threads cannot catch warnings safely."""
        training = self._begin(data)
        training.diagnose()
        self._estimate(training)
        return self._finish(training)

    def _begin(self, data: ChoiceData, all_informative: bool = False) -> Training:
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        require(
            self.penalty == "auto"
            or (isinstance(self.penalty, Real) and 0 <= float(self.penalty) < np.inf),
            f'penalty is {self.penalty!r}. Give a number from 0 up, or "auto".',
        )
        one_of("solver", self.solver, ("newton", "sgd"))
        require(self.step_size is None or self.step_size > 0, "step_size must be above 0.")
        require(
            self.sampling_rate is None or 0 < self.sampling_rate <= 1,
            "sampling_rate must be above 0 and at most 1.",
        )
        if self.random_state is not None:
            at_least("random_state", self.random_state, 0)
        seed = int(np.random.default_rng(self.random_state).integers(2**31))
        settings = Settings(
            self.formula, self.penalty, self.solver, self.step_size, self.sampling_rate, seed
        )
        return Training(data, settings, all_informative)

    def _adopt(self, training: Training, solution: Solution) -> None:
        self.encoder_ = training.encoder
        terms = pd.Index(training.encoder.names, name="term")
        self.coef_ = pd.Series(solution.coef, terms, name="coef")
        self.penalty_, self.converged_ = solution.ridge.weight, solution.converged
        self.n_iter_ = solution.iterations
        self._set_covariance(np.full((len(terms), len(terms)), np.nan), "none")

    def _set_covariance(self, matrix: np.ndarray, kind: str) -> None:
        self.covariance_ = pd.DataFrame(matrix, self.coef_.index, self.coef_.index)
        self.covariance_kind_ = kind

    def _finish(self, training: Training) -> Self:
        data, roles = training.data, training.data.table.roles
        labeled = data.take(training.labeled)
        if "log_likelihood_" not in vars(self):
            each = prediction.log_likelihoods(self, labeled)
            self.log_likelihood_ = float((each * labeled.weight).sum())
        self.null_log_likelihood_ = prediction.null_log_likelihood(labeled)
        self.n_requests_, self.n_labeled_ = len(data), len(labeled)
        self.input_ = {
            role: getattr(roles, role) for role in ("request", "alternative", "available")
        }
        if hasattr(training, "sgd_settings"):
            self.step_size_, self.sampling_rate_ = training.sgd_settings
        self.notes_ = training.notes
        return self

    def _warn(self) -> Self:
        for note in self.notes_:
            warnings.warn(note, ModelWarning, stacklevel=3)
        return self


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def one_of(name: str, value: object, allowed: Sequence[str]) -> None:
    require(value in allowed, f'{name} cannot be "{value}". {nearest(str(value), allowed)}')


def at_least(name: str, value: Any, least: int) -> None:
    whole = isinstance(value, Integral) and int(value) >= least
    require(whole, f"{name} is {value!r}. Give a whole number from {least} up.")
