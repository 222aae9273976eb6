"""One training set, and the two fits that every method is made of: on labels, and pooled."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any, Literal

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Control
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.nesting import identified_nests, with_lambdas
from ssldcm_pipeline.estimators.sharing import Found, Shared
from ssldcm_pipeline.logit.design import Likelihood, Objective, Sample
from ssldcm_pipeline.logit.family import NO_TEACHER
from ssldcm_pipeline.logit.inference import classical_covariance, is_well_apart
from ssldcm_pipeline.logit.newton import (
    ROUGH,
    Ridge,
    Solution,
    newton,
    newton_by_evidence,
    profiled,
)
from ssldcm_pipeline.logit.sgd import grid_search, sgd
from ssldcm_pipeline.models.designs import design_for, encoder_for, sample_of
from ssldcm_pipeline.models.model import Model, null_log_likelihood
from ssldcm_pipeline.models.nests import Nests, NestsGiven
from ssldcm_pipeline.reading.names import header_key

Penalty = float | Literal["auto"]
EXACT = 1e-10
"""The tolerance of a fit on real labels. Clusters and pseudo-labels are fitted to `ROUGH`."""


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


class Training:
    """Requests are addressed by their places in `data`. Reservations collect in `notes`."""

    def __init__(
        self,
        data: ChoiceData,
        settings: Settings,
        all_informative: bool = False,
        roughly: bool = False,
    ) -> None:
        """`all_informative` says that the unlabeled requests inform the fit too, and `roughly` that
        the terms' scales cannot move its result."""
        self.data, self.settings, self.notes = data, settings, list[str]()
        self._inflation, self.all_informative = 1.0, all_informative
        self.sgd_settings: tuple[float, float] | None = None
        self.encoder = encoder_for(data, settings.formula).with_controls(settings.controls)
        self.design, self.sample = design_for(data, self.encoder), sample_of(data)
        self._plain = replace(self.design, offset=0.0) if self.design.offset else self.design
        self.names = list(self.encoder.names)
        self.nests: Nests | None = None
        self._counts = data.labeled & (self.sample.weight > 0)
        self.labeled = np.flatnonzero(self._counts)
        self.unlabeled = np.flatnonzero(~data.labeled)
        if not (len(self.labeled) or (all_informative and len(data))):
            raise InputError(
                f"{data.table.rows.source}: none of the {len(data):,} requests has a label. Name a "
                "choice, rank or candidates column that marks some, or give BookingsLogit a table "
                "of bookings."
            )
        alike = settings.formula, settings.penalty, all_informative
        shares = settings.solver == "newton" and not settings.controls
        self.shared = Shared(data, alike if shares else None, data.requests, data.depth)
        informative = self.sample if all_informative else self.sample.take(self.labeled)
        constant = np.array([not parts for parts in self.encoder.products])
        self.free = constant if constant.any() else None
        self._standardise(informative, roughly)
        self.origins = None
        if self.free is not None and (level := self.spread[self.free][0]).any():
            self.origins = np.outer(self.free, level * ~self.free / level[self.free])
        if settings.nests is not None:
            self._nest(settings.nests)

    def _standardise(self, sample: Sample, roughly: bool) -> None:
        """What an eighth of the requests identify, all of them do. That saves a pass, and on any
        doubt `maximise` makes it after all."""
        self._rough = roughly and self.free is None and len(sample.requests) > 400 * len(self.names)
        if self._rough:
            self.spread = self.spread_of(sample.take(slice(None, None, 8)))
            self._rough = is_well_apart(self.spread)
        if not self._rough:
            self.spread = self.spread_of(sample)
        variance = self._variance(self.spread)
        if not variance.all():
            variance = np.where(variance > 0, variance, self._variance(self.spread_of(self.sample)))
        self.scale = np.sqrt(np.where(variance > 0, variance, 1.0))

    def _nest(self, given: NestsGiven) -> None:
        """The ridge pulls the log of each λ to 0, as it does a term."""
        self.unnested = plain = copy(self)
        plain.settings, plain.notes = replace(self.settings, nests=None), []
        self.nests = identified_nests(self.data, self.encoder, given, self.ridge(0))
        self.design, more = self.nests.design(self.data, self.encoder), len(self.nests.names)
        self.names = self.names + self.nests.names
        self.origins = self.ridge(0).widened(len(self.scale) + more)
        self.scale = np.pad(self.scale, (0, more), constant_values=1)
        self.free = None if self.free is None else np.pad(self.free, (0, more))

    def from_mnl(self, coef: np.ndarray) -> np.ndarray:
        """A start. At λ = 1 an allocation has no effect, so with those λ starts lower."""
        shape = np.array([name.startswith("lambda") for name in self.names[len(coef) :]])
        return np.concatenate([coef, -0.2 * shape * (not shape.all())])

    def _variance(self, spread: np.ndarray) -> np.ndarray:
        """Apart from what the constant explains, so that a term's origin changes no penalty."""
        variance = np.diag(spread).copy()
        if self.free is not None:
            apart = np.diag(profiled(spread, variance, self.free)[0])
            variance[~self.free] = np.where(apart > 1e-13 * variance[~self.free], apart, 0)
        return variance

    def ridge(self, weight: float) -> Ridge:
        return Ridge(
            weight,
            self.scale,
            free=self.free,
            reach=1.5 if self.nests else np.inf,
            origins=self.origins,
        )

    def spread_of(self, sample: Sample) -> np.ndarray:
        """The terms' covariance within requests, which is what identifies them."""
        formula = None if self.settings.controls else self.settings.formula
        return Shared(self.data, formula).once(partial(self._spread, sample), sample.requests)

    def _spread(self, sample: Sample) -> np.ndarray:
        at_zero = Likelihood(self._plain, sample.without_labels())(np.zeros(self.design.n_terms))
        if not np.isfinite(at_zero.information).all():
            raise InputError(
                f"{self.named(~np.isfinite(np.diag(at_zero.information)))} has values too large "
                "to square. Rescale the column, or correct its extreme values."
            )
        return at_zero.information / sample.weight.sum()

    def labeled_among(self, places: np.ndarray) -> np.ndarray:
        return places[self._counts[places]]

    def named(self, terms: np.ndarray | list[int]) -> str:
        names = [
            self.names[t] for t in (terms if isinstance(terms, list) else np.flatnonzero(terms))
        ]
        return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def _once(self, find: Callable[[], Found], *given: Any) -> Found:
        """As `Shared.once`, with whatever was noted on the way."""

        def noting() -> tuple[Found, list[str]]:
            earlier, self.notes = self.notes, []
            try:
                return find(), self.notes
            finally:
                self.notes = earlier

        found, notes = self.shared.once(noting, self.nests, *given)
        for text in notes:
            self.note(text)
        return found

    def model(self, solution: Solution, **more: Any) -> Model:
        progress = {"converged": solution.converged, "n_iter": solution.iterations}
        known = {"penalty": solution.ridge.weight, "structure": self.nests} | progress | more
        return Model.of(self.encoder, solution.coef, **known)

    def described(self, model: Model) -> Model:
        """The model, with how it fits these labels and what was noted on the way."""
        labeled, roles = self.data.take(self.labeled), self.data.table.roles
        if self.sgd_settings:
            model = model.with_details(
                step_size=self.sgd_settings[0], sampling_rate=self.sgd_settings[1]
            )
        if isinstance(model.structure, Nests):
            model = with_lambdas(model, self.note)
        unknown = vars(self).get("baseline") if model.covariance_kind == "none" else None
        fit, terms = model.log_likelihood, len(model.coef)
        if fit is None:
            fit = model.score(labeled) * float(labeled.weight.sum()) if len(labeled) else 0.0
        return replace(
            model,
            log_likelihood=fit * self.data.table.weight_unit,
            null_log_likelihood=null_log_likelihood(labeled) * self.data.table.weight_unit,
            weight_unit=self.data.table.weight_unit,
            n_requests=len(self.data),
            n_labeled=len(labeled),
            n_choosers=float(labeled.weight.sum()) if roles.counts else None,
            input={role: getattr(roles, role) for role in ("request", "alternative", "available")}
            | {"outside_option": self.data.table.none_name},
            notes=self.notes,
            ranges=self.ranges,
            rough_covariance=model.rough_covariance
            if unknown is None
            else classical_covariance(unknown)[:terms, :terms],
        )

    @cached_property
    def ranges(self) -> dict[str, list[float]]:
        seen = sorted(pair for block in list(self.data.table.ranges) for pair in block.items())
        ends = {
            name: [end for _, pair in own for end in pair]
            for name, own in groupby(seen, lambda pair: pair[0])
        }
        used = {header_key(name) for f in self.encoder.factors for name in factor(f).columns}
        return {
            name: [min(own), max(own)] for name, own in ends.items() if header_key(name) in used
        }

    @cached_property
    def baseline(self) -> Solution:
        """The fit on real labels alone."""
        return self.fit_labels(self.labeled, None, EXACT)

    def fit_labels(
        self, places: np.ndarray, near: Solution | None, tolerance: float = ROUGH
    ) -> Solution:
        start = self.from_mnl(self.unnested.baseline.coef) if self.nests and near is None else None

        def fit() -> Solution:
            likelihood = Likelihood(self.design, self.sample.take(places))
            return self._by_solver(likelihood, self.maximise(likelihood, near, tolerance, start))

        begin = (near.coef, near.ridge.weight) if near else ()
        return self._once(fit, "labels", places, tolerance, *begin)

    def maximise(
        self,
        objective: Objective,
        near: Solution | None,
        tolerance: float,
        start: np.ndarray | None = None,
    ) -> Solution:
        """Newton under the penalty asked for, or the automatic one if no maximum exists."""
        if start is None:
            start = np.zeros(len(self.scale)) if near is None else near.coef
        if self.settings.penalty != "auto":
            ridge = self.ridge(float(self.settings.penalty))
            first = start if near else self._head_start(objective, ridge, start)
            solution = newton(objective, ridge, first, tolerance)
            if self._rough and not (solution.converged and _is_level(solution)):
                self._standardise(self.sample.take(self.labeled), False)
                return self.maximise(objective, near, tolerance, start)
            if solution.escape is None:
                return self._checked(solution)
            terms = self.named(np.abs(solution.escape) > 0.05 * np.abs(solution.escape).max())
            why = f"Separation: {terms} can predict some labels perfectly"
            if np.abs(solution.escape).argmax() >= len(self.encoder.names):
                why = f"These nests do not fit: {terms} runs to the edge of its range"
            self.note(
                f'{why}, so no maximum likelihood estimate exists. The fit used penalty="auto" '
                "instead."
            )
        ridge = self.ridge(near.ridge.weight if near and near.ridge.weight else 1.0)
        start = start if near else self._head_start(objective, ridge, start)
        return self._checked(newton_by_evidence(objective, ridge, start, tolerance))

    def fit_pooled(
        self,
        places: np.ndarray,
        teachers: np.ndarray,
        teacher: np.ndarray | int,
        hard: bool,
        near: Solution,
        warm: bool = False,
    ) -> Solution:
        """Fit real labels and pseudo-labels together, under the ridge of `near`.

        Each unlabeled request among `places` is labeled by row `teacher` of `teachers`. `warm`
        says that `near` is such a fit already.
        """
        likelihood = partial(self._pooled, places, teachers, teacher, hard)
        if self.sgd_settings:
            return sgd(likelihood(), near.ridge, *self.sgd_settings, self.settings.seed)
        if warm:
            return self._checked(newton(likelihood(), near.ridge, near.coef, ROUGH))
        # Hard labels inflate the coefficients, and by about as much as they did the last time.
        start = near.coef * self._inflation if hard else near.coef

        def fit() -> Solution:
            pooled = likelihood()
            first = self._head_start(pooled, near.ridge, start) if hard else start
            return self._checked(newton(pooled, near.ridge, first, ROUGH))

        given = places, teachers, teacher, hard, start, near.ridge.weight
        solution = self._once(fit, "pooled", *given)
        if hard:
            before, after = (
                float(np.linalg.norm(f.ridge.standardised(f.coef))) for f in (near, solution)
            )
            self._inflation = float(np.clip(after / max(before, 1e-9), 1, 10))
        return solution

    def _pooled(
        self, places: np.ndarray, teachers: np.ndarray, teacher: np.ndarray | int, hard: bool
    ) -> Likelihood:
        sample = self.sample.take(places)
        if hard:
            # Left tied, distinct rows would be ranked by their order in the input.
            nudge = 1e-9 * np.sin(np.arange(1, len(self.scale) + 1)) / self.scale
            teachers = teachers + nudge
        teacher = np.where(sample.depth == 0, teacher, NO_TEACHER)
        depth = self._pseudo_depth if hard else 0
        sample = replace(sample, teacher=teacher, teachers=teachers, pseudo_depth=depth)
        return Likelihood(self.design, sample)

    @cached_property
    def _pseudo_depth(self) -> int:
        """Hard pseudo-labels rank as many rows as the real labels do."""
        every = self.data.sizes + self.data.outside
        depth, sizes = self.data.depth[self.labeled], every[self.labeled]
        complete = depth.max() > 1 and (depth >= sizes - 1).all()
        return int(every.max() if complete else max(depth.max(), 1))

    def _head_start(self, objective: Objective, ridge: Ridge, start: np.ndarray) -> np.ndarray:
        """On large data, take Newton's first and longest steps on an eighth of the requests."""
        if not isinstance(objective, Likelihood) or objective.rows < 40_000:
            return start
        few = objective.sample.take(slice(None, None, 8))
        if len(few.requests) < 10 * len(start):
            return start
        coarse = Likelihood(self.design, replace(few, weight=8 * few.weight))
        ridge = replace(ridge, weight=ridge.weight or 1.0)  # a part can be separable
        return newton(coarse, ridge, self._head_start(coarse, ridge, start), 8.0).coef

    def _by_solver(self, likelihood: Likelihood, exact: Solution) -> Solution:
        """SGD takes its penalty, and the check for separation, from the exact fit."""
        if self.settings.solver == "newton":
            return exact
        if self.sgd_settings is None:  # searched once, on the first fit
            given = self.settings
            self.sgd_settings = grid_search(
                likelihood, exact.ridge, given.step_size, given.sampling_rate, given.seed
            )
        solution = sgd(likelihood, exact.ridge, *self.sgd_settings, self.settings.seed)
        if not solution.converged:
            self.note('SGD stopped at its iteration cap. solver="newton" reaches the optimum.')
        return solution

    def _checked(self, solution: Solution) -> Solution:
        if not solution.converged:
            sizes = np.abs(solution.ridge.standardised(solution.coef))
            self.note(
                f"No convergence after {solution.iterations} iterations; the largest effects are "
                f"{self.named(sizes >= 0.5 * sizes.max())}. Raise the penalty or drop those terms."
            )
        return solution


def _is_level(solution: Solution) -> bool:
    """Whether the scales suit all the requests. In a part, a term can vary by rounding alone."""
    sizes = np.diag(curvature := solution.ridge.curvature(solution.at.information))
    return sizes.max() < 1e3 * sizes.min() and is_well_apart(curvature)


def validation_folds(data: ChoiceData, folds: int, seed: int) -> np.ndarray:
    """A fold for each request with an exact label, and -1 for the rest.

    A customer's requests stay together, as do the copies of one that a bootstrap makes.
    """
    fold, exact = np.full(len(data), -1), (data.depth > 0) & (data.weight > 0)
    unit = data.groups(customer) if (customer := data.table.roles.customer) else data.requests
    distinct, copy_of = np.unique(unit[exact], return_inverse=True)
    fold[exact] = (np.random.default_rng(seed).permutation(len(distinct)) % folds)[copy_of]
    return fold
