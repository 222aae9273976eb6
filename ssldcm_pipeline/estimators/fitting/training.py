"""One training set, as the solver needs it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np

from ssldcm_pipeline.choices.controls.history import History
from ssldcm_pipeline.choices.data import ChoiceData, Data
from ssldcm_pipeline.choices.encoder import Control, Encoder, Residual
from ssldcm_pipeline.choices.grammar import columns_of, effects_of
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.errors import InputError, require
from ssldcm_pipeline.estimators.fitting.absorbing import (
    block_levels,
    effects_for,
    levels_of,
    projected,
    redundant,
    with_effects,
)
from ssldcm_pipeline.estimators.fitting.condensing import Alike
from ssldcm_pipeline.estimators.fitting.constraints import Constraints, box
from ssldcm_pipeline.estimators.fitting.nesting import identified_nests
from ssldcm_pipeline.estimators.fitting.scaling import (
    apart_from_constant,
    standardising,
    with_shape,
)
from ssldcm_pipeline.estimators.fitting.sharing import Shared
from ssldcm_pipeline.logit.design import Design, Likelihood, Sample
from ssldcm_pipeline.logit.joint import Joint
from ssldcm_pipeline.logit.newton import Ridge, Solution
from ssldcm_pipeline.models.designs import design_for, encoder_for, sample_of
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.nests import Nests, NestsGiven
from ssldcm_pipeline.models.structure import Structure
from ssldcm_pipeline.parallel import Parts
from ssldcm_pipeline.reading.names import header_key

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

    def alike(self, data: Data) -> Alike:
        """What offers must agree on, for the model not to tell them apart."""
        nests = [] if self.nests is None else Nests.parse(self.nests).columns(data)
        controls = [name for c in self.controls for name in (*c.columns, *c.names)]
        days = [c.time for c in self.controls if not isinstance(c, Residual)]
        return Alike(frozenset([*columns_of(self.formula), *nests])).and_in(controls, days)

    @property
    def is_plain(self) -> bool:
        """Whether the formula's terms are all that there is to the utility."""
        return not (self.controls or self.constraints or effects_of(self.formula))


class Tally(NamedTuple):
    """Of the labeled requests that have a weight."""

    requests: int
    rankings: int
    leavers: int
    """Those of which anyone is known to have bought nothing, or to have ranked that."""
    all_left: int


class Training:
    """Only `notes`, the reservations, change.

    The baseline and matched bookings are fitted on `parts`, wherever those are. Other methods
    address requests by their indices in `data`, for which all the rows must be here.
    """

    def __init__(
        self,
        source: Data,
        settings: Settings,
        all_informative: bool = False,
        parts: Parts[ChoiceData] | None = None,
    ) -> None:
        """`all_informative` says that the unlabeled requests inform the fit too. `parts` are the
        source's, and can be condensed."""
        self.source, self.settings, self.all_informative = source, settings, all_informative
        self.form, self.parts = source.form, parts or source.parts
        self.notes: list[str] = []
        encoder = settings.constraints.widened(encoder_for(source, settings.formula), source)
        self.encoder = encoder.with_controls(settings.controls)
        self.names, self.tally = list(self.encoder.names), source.parts.sum(_tally)
        if not (self.tally.requests or (all_informative and len(source))):
            raise InputError(
                f"{self.form.rows.source}: none of the {len(source):,} requests has a label. Name "
                "a choice, rank or candidates column that marks some, or give BookingsLogit a "
                "table of bookings."
            )
        self._level = self.parts.map(_level_design, self.encoder)
        self.within = self._within(all_informative)
        self.factors = levels_of(self.parts, settings.formula)
        """Of the fixed effects."""
        self._coded = self.parts.map(block_levels, self.factors) if self.factors else None
        self.history = next((c for c in settings.controls if isinstance(c, History)), None)
        slopes = self._absorb() if self.factors or self.history else np.zeros((0, 0))
        self.scaling = standardising(self.within, self._constant, partial(self._within, True))
        if self.history:  # shrinking the controls would bring back the bias that they remove
            free = self._constant | np.isin(self.names, self.history.names)
            free[self.encoder.terms_with(self.history.column)] = True
            self.scaling = replace(self.scaling, free=free)
        self.structure = Structure()
        if settings.nests is not None:
            self.structure = identified_nests(
                source, self.parts, self.encoder, settings.nests, self.scaling, settings.constraints
            )
            self.scaling = with_shape(self.scaling, len(self.structure.names))
        self.ranges = settings.constraints.ranges(self.encoder, self.structure)
        self._bounds = box(self.ranges, self.encoder, self.structure)
        self.names += self.structure.names
        slopes = np.pad(slopes, [(0, len(self.structure.names)), (0, 0)])
        self.effects = effects_for(self.factors, slopes, source.outside) if self.factors else None
        self.designs = self._designs(self.parts, self._coded)

    def _designs(self, parts: Parts[ChoiceData], coded: Parts[Any] | None) -> Parts[Design]:
        designs = parts.map(self.structure.design, self.encoder)
        return designs.map(with_effects, coded, self.effects) if coded else designs

    @cached_property
    def whole_designs(self) -> Parts[Design]:
        """Of the source's own parts, for whatever is done request by request."""
        parts = self.source.parts
        if self.parts is parts or (not parts.workers and self.parts.only is parts.only):
            return self.designs
        return self._designs(parts, self._coded and parts.map(block_levels, self.factors))

    @cached_property
    def on_labels(self) -> Joint:
        return Joint(self.designs.map(labels_likelihood, self.parts), self.effects)

    @cached_property
    def column_ranges(self) -> dict[str, list[float]]:
        """The least and greatest value of each numeric column of the formula."""
        used = {header_key(name) for f in self.encoder.factors for name in factor(f).columns}
        found = _widest(self.parts.each(_ranges, self._level, self.designs))
        return {name: ends for name, ends in found.items() if header_key(name) in used}

    @property
    def data(self) -> ChoiceData:
        return self.source.here

    @property
    def design(self) -> Design:
        return self.whole_designs.only

    @cached_property
    def sample(self) -> Sample:
        return sample_of(self.data)

    @cached_property
    def _counts(self) -> np.ndarray:
        return informing(self.data)

    @cached_property
    def labeled(self) -> np.ndarray:
        return np.flatnonzero(self._counts)

    @cached_property
    def unlabeled(self) -> np.ndarray:
        return np.flatnonzero(~self.data.labeled)

    @property
    def _constant(self) -> np.ndarray:
        return np.array([not parts for parts in self.encoder.products])

    def _absorb(self) -> np.ndarray:
        """Leave out the terms that the effects absorb, and the controls that add nothing. Returns
        the effects' slopes in the rest."""
        table, encoder, raw = self.form, self.encoder, self.within
        within, slopes = raw, np.zeros((len(raw), 0))
        if self._coded:
            effects = effects_for(self.factors, slopes, encoder.outside)
            designs = self._level.map(with_effects, self._coded, effects)
            at_random = designs.map(_at_random, self.parts, self.all_informative)
            within, slopes = projected(Joint(at_random, effects), len(raw))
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
        if self.encoder != encoder:
            self._level = self.parts.map(_level_design, self.encoder)
        return slopes[kept]

    @cached_property
    def labels(self) -> Sample:
        return self.sample.take(self.labeled)

    def ridge(self, weight: float) -> Ridge:
        return replace(self.scaling, weight=weight).bounded(self._bounds)

    def within_of(self, sample: Sample) -> np.ndarray:
        """The terms' covariance within these requests, which is what identifies them."""
        at_random = Likelihood(_level_design(self.data, self.encoder), sample.without_labels())
        return self._covariance(Joint.of(at_random))

    def _within(self, everyone: bool) -> np.ndarray:
        def find() -> np.ndarray:
            return self._covariance(Joint(self._level.map(_at_random, self.parts, everyone)))

        formula = self.settings.formula if self.settings.is_plain else None
        return Shared(self.source, formula).once(find, everyone, *self.source.identity)

    def _covariance(self, at_random: Joint) -> np.ndarray:
        information = at_random(np.zeros(len(self.encoder.names))).information
        if not np.isfinite(information).all():
            raise InputError(
                f"{self.named(~np.isfinite(np.diag(information)))} has values too large "
                "to square. Rescale the column, or correct its extreme values."
            )
        return information / at_random.size.weight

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


def informing(data: ChoiceData) -> np.ndarray:
    """Flags for the requests whose labels count."""
    return data.labeled & (data.weight > 0)


def labels_likelihood(design: Design, data: ChoiceData) -> Likelihood:
    return Likelihood(design, sample_of(data).take(informing(data)))


def _level_design(data: ChoiceData, encoder: Encoder) -> Design:
    """One in which all rows are equally likely at 0."""
    design = design_for(data, encoder)
    return replace(design, offset=0.0) if design.offset else design


def _at_random(design: Design, data: ChoiceData, everyone: bool) -> Likelihood:
    sample = sample_of(data).take(slice(None) if everyone else informing(data))
    return Likelihood(design, sample.without_labels())


def _tally(data: ChoiceData) -> Tally:
    data = data.subset(informing(data))
    left = data.left if data.outside and len(data) else np.zeros(len(data))
    leavers = (left > 0) | (data.table.none_rank[data.requests] > 0)
    flags = data.depth > 1, leavers, (left == 1) & (data.depth == 1)
    return Tally(len(data), *(int(each.sum()) for each in flags))


def _ranges(data: ChoiceData, *made: Design) -> dict[str, list[float]]:
    """They are noted as designs are `made`."""
    return _widest(list(data.table.ranges))


def _widest(ranges: Sequence[Mapping[str, Sequence[float]]]) -> dict[str, list[float]]:
    ends: dict[str, list[float]] = {}
    for name, pair in (item for own in ranges for item in own.items()):
        ends.setdefault(name, []).extend(pair)
    return {name: [min(ends[name]), max(ends[name])] for name in sorted(ends)}


def validation_folds(data: ChoiceData, folds: int, seed: int) -> np.ndarray:
    """A fold for each request with an exact label, and -1 for the rest.

    A customer's requests stay together, as do the copies of one that a bootstrap makes.
    """
    fold, exact = np.full(len(data), -1), (data.depth > 0) & (data.weight > 0)
    unit = data.groups(customer) if (customer := data.table.roles.customer) else data.requests
    distinct, copy_of = np.unique(unit[exact], return_inverse=True)
    fold[exact] = (np.random.default_rng(seed).permutation(len(distinct)) % folds)[copy_of]
    return fold
