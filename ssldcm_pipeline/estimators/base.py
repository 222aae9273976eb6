"""What every estimator is: settings, and a procedure that makes a Model."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, fields, replace
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ssldcm_pipeline import display
from ssldcm_pipeline.choices.controls.history import History
from ssldcm_pipeline.choices.data import ChoiceData, Data
from ssldcm_pipeline.choices.encoder import Control, Residual
from ssldcm_pipeline.choices.grammar import effects_of
from ssldcm_pipeline.decisions import calibration
from ssldcm_pipeline.decisions.advice import LEFTOVER
from ssldcm_pipeline.errors import InputError, at_least, nearest, one_of, require
from ssldcm_pipeline.estimators.bootstrap import bootstrapped
from ssldcm_pipeline.estimators.controls.history import history_of, overshooting
from ssldcm_pipeline.estimators.controls.instruments import two_stages
from ssldcm_pipeline.estimators.fitting.condensing import condensed
from ssldcm_pipeline.estimators.fitting.constraints import Constraints
from ssldcm_pipeline.estimators.fitting.describing import described
from ssldcm_pipeline.estimators.fitting.diagnosis import diagnose
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.fitting.training import Penalty, Settings, Training
from ssldcm_pipeline.estimators.post_estimation import PostEstimation, warn
from ssldcm_pipeline.models import customers, files
from ssldcm_pipeline.models.designs import checked
from ssldcm_pipeline.models.model import Model


class NotFitted(InputError, AttributeError):
    """A result was asked of a model before `fit`."""


@dataclass(eq=False)
class Estimator(PostEstimation):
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

    _takes_effects = False
    """Whether it takes fixed effects, and a history."""
    _over_parts = False
    """Whether it needs only sums over requests, which can be on workers, or condensed."""

    def fit(self, data: ChoiceData) -> Self:
        return self._keep(self.estimate(data))

    def bootstrap(
        self,
        data: ChoiceData,
        draws: int = 200,
        *,
        cluster: str | None = None,
        random_state: int | None = 0,
        bookings: pd.DataFrame | None = None,
        progress: bool = False,
    ) -> Self:
        """Repeat the whole procedure on resampled requests, or `cluster`s, for intervals."""
        with display.progress() if progress and not display.is_showing() else nullcontext():
            self.model_ = bootstrapped(
                self.model_, self, data, draws, cluster, random_state, bookings
            )
        return self

    def with_purchase_share(self, share: float, data: ChoiceData) -> Self:
        """A copy with an outside option, set so that this share of `data`'s requests would buy."""
        return self.around(calibration.with_purchase_share(self.model_, share, data))

    def given(self, earlier: ChoiceData) -> Self:
        """A copy whose predictions and advice use each known customer's `earlier` choices."""
        return self.around(customers.knowing(self.model_, earlier))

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
        """`coef_` is the model's `coef`, and so on for its other fields and its details."""
        if name.endswith("_") and not name.startswith("_"):
            if (model := vars(self).get("model_")) is None:
                raise NotFitted(
                    f"This {type(self).__name__} is not fitted yet. Call fit(data) first."
                )
            if name in _results(model):
                return _results(model)[name]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if "model_" in vars(self) and name.endswith("_") and name[:-1] in files.FITTED:
            name, value = "model_", replace(self.model_, **{name[:-1]: value})
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(_results(self.model_) if "model_" in vars(self) else ())]

    # What follows serves the package and is not part of the interface.

    @classmethod
    def around(cls, model: Model) -> Self:
        """The fitted estimator that made `model`."""
        estimator = cls(**model.settings)
        estimator.model_ = model
        return estimator

    def estimate(
        self, data: ChoiceData, bookings: Any = None, *, controls: Sequence[Control] = ()
    ) -> Model:
        """The procedure. It changes nothing here, and leaves its reservations in the model's
        `notes`, since threads cannot catch warnings safely."""
        controls = self._with_history(data, None, controls)
        if self._lacks_residuals(controls):
            return two_stages(self, data, None, controls)
        solver = self._begin(self._source(data, controls), controls=controls)
        diagnose(solver.training)
        return self._finish(solver, self._procedure(solver))

    def predictor(self, data: ChoiceData, controls: Sequence[Control] = ()) -> Model:
        """For validation: a model that predicts as `estimate`'s does and has its notes, but says
        nothing of its fit."""
        if vars(self).get("instruments") or vars(self).get("history"):
            return self.estimate(data, controls=controls)
        diagnose(training := (solver := self._begin(checked(data))).training)
        model = self._procedure(solver).with_shape_details(training.note)
        return replace(model, notes=training.notes)

    def _source(self, data: ChoiceData, controls: Sequence[Control]) -> Data:
        """Controls are made from rows that are here."""
        plain = not (controls or vars(self).get("history") or vars(self).get("instruments"))
        sums = self._over_parts and self.solver == "newton"
        return checked(data).for_fit() if sums and plain else checked(data)

    def _procedure(self, solver: Solver) -> Model:
        raise NotImplementedError

    def _with_history(
        self, data: ChoiceData, demand: Any, controls: Sequence[Control]
    ) -> Sequence[Control]:
        """Making it takes several fits, so those who have made one pass it on."""
        if not vars(self).get("history") or any(isinstance(c, History) for c in controls):
            return controls
        self._require_effects()
        return [history_of(self, data, demand), *controls]

    def _lacks_residuals(self, controls: Sequence[Control]) -> bool:
        given = any(isinstance(control, Residual) for control in controls)
        return bool(vars(self).get("instruments")) and not given

    def _require_effects(self) -> None:
        require(
            self._takes_effects,
            f"{type(self).__name__} takes no fixed effects and no history: use Logit, NestedLogit, "
            "BookingsLogit or Auto, or put a category with few levels in the formula as C(name).",
        )
        require(self.solver == "newton", 'Fixed effects and history need solver="newton".')

    def _begin(
        self,
        data: Data,
        all_informative: bool = False,
        nested: bool = True,
        controls: Sequence[Control] = (),
    ) -> Solver:
        settings, parts = self._settings(data, nested, controls), data.parts
        if self._over_parts and self.solver == "newton" and not all_informative:
            parts = parts.map(condensed, settings.alike(data))
        return Solver(Training(data, settings, all_informative, parts))

    def _settings(self, data: Data, nested: bool, controls: Sequence[Control]) -> Settings:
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
        nests = vars(self).get("nests") if nested else None
        require(self.solver == "newton" or nests is None, 'Nests need solver="newton".')
        if self.random_state is not None:
            at_least("random_state", self.random_state, 0)
        seed = int(np.random.default_rng(self.random_state).integers(2**31))
        if effects_of(self.formula):
            self._require_effects()
        # Shares do not say how much evidence they are, which is what would set the penalty.
        penalty = 0.0 if self.penalty == "auto" and data.form.market_size == 1 else self.penalty
        given = self.formula, penalty, self.solver, self.step_size, self.sampling_rate
        at_least("n_starts", starts := vars(self).get("n_starts", 1), 1)
        constraints = self._constraints(data)
        require(
            self.solver == "newton" or not constraints, 'fixed and bounds need solver="newton".'
        )
        return Settings(*given, seed, nests, controls, constraints, starts)

    def _constraints(self, data: Data) -> Constraints:
        return Constraints.of(vars(self).get("fixed"), vars(self).get("bounds"))

    def _finish(self, solver: Solver, model: Model, demand: Any = None) -> Model:
        for note in overshooting(model, solver.training.source, demand):
            solver.training.note(note)
        if solver.training.history and not vars(self).get("instruments"):
            model = replace(model, remarks=[*model.remarks, LEFTOVER])
        model = described(solver, model)
        return replace(model, estimator=type(self).__name__, settings=self.get_params())

    def _keep(self, model: Model) -> Self:
        self.model_ = model
        warn(model.notes, 4)
        return self


def _results(model: Model) -> dict[str, Any]:
    known = {name: getattr(model, name) for name in files.FITTED} | model.details
    return {f"{name}_": value for name, value in known.items() if value is not None}
