"""One training set, as the solver needs it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from ssldcm_pipeline.choices.controls.history import History
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Control
from ssldcm_pipeline.choices.grammar import effects_of
from ssldcm_pipeline.errors import InputError, require
from ssldcm_pipeline.estimators.fitting.absorbing import (
    levels_of,
    projected,
    redundant,
    with_effects,
)
from ssldcm_pipeline.estimators.fitting.constraints import Constraints, box
from ssldcm_pipeline.estimators.fitting.nesting import identified_nests
from ssldcm_pipeline.estimators.fitting.scaling import (
    apart_from_constant,
    standardising,
    with_shape,
)
from ssldcm_pipeline.estimators.fitting.sharing import Shared
from ssldcm_pipeline.logit.design import Design, Likelihood, Sample
from ssldcm_pipeline.logit.newton import Ridge, Solution
from ssldcm_pipeline.models.designs import design_for, encoder_for, sample_of
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.nests import NestsGiven
from ssldcm_pipeline.models.structure import Structure

Penalty = float | Literal["auto"]


@dataclass(frozen=True)
class Settings:
    formula: str
    penalty: Penalty
    solver: str
    step_size: float | None
    sampling_rate: float | None
    seed: int
    nests: NestsGiven | None = None
    controls: Sequence[Control] = ()
    constraints: Constraints = field(default_factory=Constraints)
    starts: int = 1

    @property
    def is_plain(self) -> bool:
        """Whether the formula's terms are all that there is to the utility."""
        return not (self.controls or self.constraints or effects_of(self.formula))


class Training:
    """Requests are addressed by their indices in `data`. Only `notes`, the reservations, change."""

    def __init__(self, data: ChoiceData, settings: Settings, all_informative: bool = False) -> None:
        """`all_informative` says that the unlabeled requests inform the fit too."""
        self.data, self.settings, self.all_informative = data, settings, all_informative
        self.notes: list[str] = []
        encoder = settings.constraints.widened(encoder_for(data, settings.formula), data)
        self.encoder = encoder.with_controls(settings.controls)
        self.sample, self.names = sample_of(data), list(self.encoder.names)
        self._counts = data.labeled & (self.sample.weight > 0)
        self.labeled = np.flatnonzero(self._counts)
        self.unlabeled = np.flatnonzero(~data.labeled)
        if not (len(self.labeled) or (all_informative and len(data))):
            raise InputError(
                f"{data.table.rows.source}: none of the {len(data):,} requests has a label. Name a "
                "choice, rank or candidates column that marks some, or give BookingsLogit a table "
                "of bookings."
            )
        self.within = self.within_of(self.sample if all_informative else self.labels)
        self.factors = levels_of(data.table, settings.formula)
        """Of the fixed effects."""
        self.history = next((c for c in settings.controls if isinstance(c, History)), None)
        slopes = self._absorb() if self.factors or self.history else np.zeros((0, 0))
        self.scaling = standardising(
            self.within, self._constant, partial(self.within_of, self.sample)
        )
        if self.history:  # shrinking the controls would bring back the bias that they remove
            free = self._constant | np.isin(self.names, self.history.names)
            free[self.encoder.terms_with(self.history.column)] = True
            self.scaling = replace(self.scaling, free=free)
        self.structure = Structure()
        if settings.nests is not None:
            self.structure = identified_nests(
                data, self.encoder, settings.nests, self.scaling, settings.constraints
            )
            self.scaling = with_shape(self.scaling, len(self.structure.names))
        self.ranges = settings.constraints.ranges(self.encoder, self.structure)
        self._bounds = box(self.ranges, self.encoder, self.structure)
        self.design = self.structure.design(data, self.encoder)
        self.names += self.structure.names
        if self.factors:
            slopes = np.pad(slopes, [(0, len(self.structure.names)), (0, 0)])
            self.design = with_effects(self.design, data.table, self.factors, slopes)

    @property
    def _constant(self) -> np.ndarray:
        return np.array([not parts for parts in self.encoder.products])

    def _absorb(self) -> np.ndarray:
        """Leave out the terms that the effects absorb, and the controls that add nothing. Returns
        the effects' slopes in the rest."""
        table, encoder, raw = self.data.table, self.encoder, self.within
        within, slopes = raw, np.zeros((len(raw), 0))
        if self.factors:
            sample = self.sample if self.all_informative else self.labels
            within, slopes = projected(self._level_design(), table, self.factors, sample)
        variance = apart_from_constant(raw, self._constant if encoder.outside else None)
        written = list(range(len(raw) - len(encoder.control_names)))
        faulty = redundant(raw, variance, written)  # with no effects too, as `diagnose` will say
        absorbed = redundant(within, variance, written := [t for t in written if t not in faulty])
        written = [term for term in written if term not in absorbed]
        if absorbed:
            problem = (
                f"The fixed effects absorb {self.named(absorbed)}: within their levels nothing is "
                "left to estimate from."
            )
            require(
                written[encoder.outside :], f"{table.rows.source}: {problem} Use coarser effects."
            )
            self.note(f"{problem} The model has that in the effects, with no coefficient.")
        priced = encoder.terms_with(self.history.column) if self.history else []
        controls = range(len(raw) - len(encoder.control_names), len(raw))
        order = sorted([*written, *controls], key=priced.__contains__)
        idle = redundant(within, variance, order)
        if lost := [term for term in priced if term in idle]:
            raise InputError(
                f"{table.rows.source}: the history says all about {self.named(lost)}, as it does "
                "if no product's price changes while it is on sale. Leave history out."
            )
        kept = [term for term in range(len(raw)) if term not in (*absorbed, *idle)]
        self.encoder, self.within = encoder.select(kept), within[np.ix_(kept, kept)]
        self.names = list(self.encoder.names)
        return slopes[kept]

    @cached_property
    def labels(self) -> Sample:
        return self.sample.take(self.labeled)

    def ridge(self, weight: float) -> Ridge:
        return replace(self.scaling, weight=weight).bounded(self._bounds)

    def within_of(self, sample: Sample) -> np.ndarray:
        """The terms' covariance within requests, which is what identifies them."""
        formula = self.settings.formula if self.settings.is_plain else None
        return Shared(self.data, formula).once(partial(self._within, sample), sample.requests)

    def _level_design(self) -> Design:
        """One in which all rows are equally likely at 0."""
        design = design_for(self.data, self.encoder)
        return replace(design, offset=0.0) if design.offset else design

    def _within(self, sample: Sample) -> np.ndarray:
        design = self._level_design()
        at_zero = Likelihood(design, sample.without_labels())(np.zeros(design.n_terms))
        if not np.isfinite(at_zero.information).all():
            raise InputError(
                f"{self.named(~np.isfinite(np.diag(at_zero.information)))} has values too large "
                "to square. Rescale the column, or correct its extreme values."
            )
        return at_zero.information / sample.weight.sum()

    def labeled_among(self, indices: np.ndarray) -> np.ndarray:
        return indices[self._counts[indices]]

    def named(self, terms: np.ndarray | list[int]) -> str:
        names = [
            self.names[t] for t in (terms if isinstance(terms, list) else np.flatnonzero(terms))
        ]
        return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def model(self, solution: Solution, **more: Any) -> Model:
        progress = {"converged": solution.converged, "n_iter": solution.iterations}
        known = {"penalty": solution.ridge.weight, "structure": self.structure} | progress | more
        model = Model.of(self.encoder, solution.coef, **known)
        if (bounds := solution.ridge.bounds) is None:
            return model
        names = np.array([*self.encoder.names, *model.structure.names])
        fixed = bounds[0] == bounds[1]
        on_bound = names[~solution.ridge.inside(solution.coef) & ~fixed].tolist()
        for name in on_bound:
            self.note(
                f"{name} ended on its bound, so it has no standard error, and the other errors "
                "take it as known."
            )
        return replace(model, fixed_names=names[fixed].tolist(), on_bound=on_bound)


def validation_folds(data: ChoiceData, folds: int, seed: int) -> np.ndarray:
    """A fold for each request with an exact label, and -1 for the rest.

    A customer's requests stay together, as do the copies of one that a bootstrap makes.
    """
    fold, exact = np.full(len(data), -1), (data.depth > 0) & (data.weight > 0)
    unit = data.groups(customer) if (customer := data.table.roles.customer) else data.requests
    distinct, copy_of = np.unique(unit[exact], return_inverse=True)
    fold[exact] = (np.random.default_rng(seed).permutation(len(distinct)) % folds)[copy_of]
    return fold
