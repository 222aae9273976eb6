"""The fit on matched bookings, its uncertainty, and what speaks against it."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import InputError, require
from ssldcm_pipeline.estimators.bookings.clusters import clustered, column_groups, product_groups
from ssldcm_pipeline.estimators.bookings.matching import described
from ssldcm_pipeline.estimators.bookings.outcomes import Demand, known
from ssldcm_pipeline.estimators.bookings.totals import agreement, few_bookings
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.fitting.training import Training
from ssldcm_pipeline.estimators.fitting.uncertainty import BY_PRODUCT
from ssldcm_pipeline.logit.cells import CellEquations, CellShare, MomentConditions, Noise, Searches
from ssldcm_pipeline.logit.design import Design, Likelihood, Objective
from ssldcm_pipeline.logit.inference import dispersion, generalised_inverse
from ssldcm_pipeline.logit.joint import Joint
from ssldcm_pipeline.logit.newton import ROUGH, Solution, newton
from ssldcm_pipeline.models.designs import sample_of
from ssldcm_pipeline.models.model import Model

FEW_SEARCHES = 20
"""Per cell of a sampled log. Below this, its noise is too large to be corrected for."""


def fit(solver: Solver, demand: Demand, cluster: str | None, like: Model | None) -> Model:
    """A validation fit starts from the full fit that it is `like`, and has no errors."""
    training = solver.training
    data, (searches, counts) = training.source, demand.searches(training.source)
    require(
        counts.any(), f"{demand.matches.source}: every booking is of a labeled request's offers."
    )
    labels = Joint(training.designs.map(_known, training.parts, demand.linking), training.effects)
    within = 9 * np.eye(len(training.names))  # which keeps a step in the log of λ under a half
    within[: len(training.within), : len(training.within)] = training.within
    equations = CellEquations(
        training.designs.map(CellShare, searches, len(counts)), counts, labels, within
    )
    if like is not None:
        near = np.r_[like.coef.reindex(training.encoder.names, fill_value=0), like.shape]
        objective, start = solver.profiled(equations, near)
        return solver.model(newton(objective, training.ridge(like.penalty), start, ROUGH / 10))
    for note in demand.notes:
        training.note(note)
    total, weight, sampled, shown = searches.sum(_extent, training.parts, len(counts))
    start = np.zeros(len(training.names))
    if data.outside:
        start[0] = np.log(counts.sum() / max(total - counts.sum(), 1) / (data.n_rows / len(data)))
    else:
        few_bookings(training, counts.sum(), weight / demand.log_share)
    if training.structure:
        start = training.structure.start(fit(solver.mnl, demand, None, None).parameters)
    per_cell = _searches_per_cell(training, demand, shown, counts)
    with np.errstate(over="ignore", invalid="ignore"):
        objective, start = solver.profiled(equations, start)
        informed = _identified(training, first := objective(start))
        solution = solver.maximise(_starting_with(first, objective), None, 1e-6, start)
    if not solution.converged or (data.outside and counts.sum() >= total):
        raise InputError(
            f"{demand.matches.source}: no tastes make these searches give these bookings. Check "
            "log_share and the matching columns, and that the bookings are of the log's own period "
            f"and channel. {' '.join(training.notes)}"
        )
    noise = _noise(equations, solution)
    if not (data.outside or sampled):
        solution, noise = _sharpened(solver, equations, solution, noise)
    at = solution.at
    assert isinstance(at, MomentConditions)
    model = solver.model(solution, remarks=[described(demand.matches.account)])
    model = model.with_covariance(*_covariance(training, demand, solution, noise, cluster))
    ratio, too_much = dispersion(
        counts, at.expected, noise.by_cell, model.n_parameters or len(start)
    )
    if too_much and not model.covariance_kind.startswith("clustered"):
        training.note(
            f"The bookings vary {ratio:.1f} times as much as the model says, as they do with "
            "robots, groups or a missing term. The errors are too small: set cluster to a matching "
            "column, such as the market or the day."
        )
    _check_gaps(training, demand, counts, at)
    model = replace(model, remarks=[*model.remarks, f"The counts' dispersion is {ratio:.2f}."])
    return model.with_details(
        n_bookings=float(demand.matches.counts.sum()),
        n_links=float(equations.links.sum().round(9)),
        matches=demand.matches.account,
        informed_terms=informed,
        dispersion=ratio,
        searches_per_cell=per_cell,
        agreement=_agreement(training, solution, at),
    )


def _known(design: Design, data: ChoiceData, linking: bool) -> Likelihood:
    return Likelihood(design, sample_of(data).take(known(data, linking)))


def _extent(
    searches: Searches, data: ChoiceData, cells: int
) -> tuple[float, float, int, np.ndarray]:
    """The searches that these stand for, their own weight, how many stand for more or less than
    themselves, and each cell's offers."""
    weight, sizes = searches.sample.weight, np.diff(data.table.offsets)[searches.sample.requests]
    shown = np.bincount(searches.cell + 1, np.repeat(weight, sizes), cells + 1)[1:]
    total, sampled = float(searches.multiple @ weight), int((searches.multiple != 1).sum())
    return total, weight.sum(), sampled, shown


def _noise(equations: CellEquations, solution: Solution) -> Noise:
    assert isinstance(solution.at, MomentConditions)
    return equations.noise(solution.coef, solution.at.expected, solution.at.instruments)


def _sharpened(
    solver: Solver, equations: CellEquations, solution: Solution, noise: Noise
) -> tuple[Solution, Noise]:
    """Where every booking is here, the terms' levels can stay in the instruments. That gives the
    fully labeled fit if the cells determine the terms, and may give no root if they are coarse."""
    levelled = copy(equations)
    levelled.complete = True
    with np.errstate(over="ignore", invalid="ignore"):
        objective, start = solver.profiled(levelled, solution.coef)
        other = newton(objective, solution.ridge, start, 1e-9, most=15)

    def size(fit: tuple[Any, Noise]) -> float:
        meat = fit[1].variance + fit[0].at.labels.information
        return np.linalg.slogdet(_sandwich(fit[0], meat))[1]

    if other.converged and size(sharper := (other, _noise(levelled, other))) < size(
        (solution, noise)
    ):
        return sharper
    if solver.training.factors:  # their effects go back to the first fit's
        solver.profiled(equations, solution.coef)[0](solution.coef)
    return solution, noise


def _sandwich(solution: Solution, meat: np.ndarray) -> np.ndarray:
    assert isinstance(solution.at, MomentConditions)
    ridge, prior = solution.ridge, np.diag(solution.ridge.weights)
    bread = ridge.basis @ np.linalg.pinv(ridge.curvature(solution.at.jacobian) + prior)
    return bread @ (ridge.curvature(meat) + prior) @ bread.T


def _starting_with(first: Any, objective: Objective) -> Objective:
    return lambda coef: first if np.array_equal(coef, first.coef) else objective(coef)


def _identified(training: Training, at: Any) -> list[str]:
    """Name the terms that the cells and labels leave open, and return the rest."""
    standardised = training.scaling.curvature
    size = np.sqrt(np.maximum(np.diag(standardised(at.term_covariance)), 1e-300))
    values, vectors = np.linalg.eigh(standardised(at.information) / np.outer(size, size))
    loose = (
        np.abs(vectors[:, np.abs(values) < 1e-11 * at.expected.sum()]).max(axis=1, initial=0) > 1e-3
    )
    if loose.any():
        problem = (
            f"The cells cannot identify {training.named(loose)}: every cell has the same mix of "
            "them, or they move together. Match on more columns, link some bookings, or drop the "
            "terms."
        )
        require(training.settings.penalty != 0, problem)
        training.note(f"{problem} Meanwhile the penalty settles the estimate.")
    return [name for name, open_ in zip(training.names, loose, strict=False) if not open_]


def _searches_per_cell(
    training: Training, demand: Demand, shown: np.ndarray, counts: np.ndarray
) -> float:
    """The median over the bookings."""
    typical = float(np.quantile(shown, 0.5, weights=counts, method="inverted_cdf"))
    if demand.log_share < 1 and typical < FEW_SEARCHES:
        training.note(
            f"The log is a sample with only {typical:.0f} searches in a typical cell, which biases "
            "the effects and makes the intervals too narrow. Match on fewer or coarser columns, "
            f"until cells have {FEW_SEARCHES} or more, or use the whole log."
        )
    excess = np.maximum(counts - shown, 0).sum()
    if demand.log_share == 1 and excess > 0.02 * counts.sum():
        training.note(
            f"{excess:,.0f} bookings are beyond what their cells' searches could make. The log may "
            "be a sample (set log_share), or the table may have bookings of other channels."
        )
    return typical


def _check_gaps(
    training: Training, demand: Demand, counts: np.ndarray, at: MomentConditions
) -> None:
    """Days or markets that the log has and the table lacks would pass for days when nobody buys."""
    for key in demand.matches.keys:
        value = key.offers
        sold, expected = np.bincount(value, counts), np.bincount(value, at.expected)
        empty = (sold == 0) & (expected > 12 + np.log(len(sold)))
        # Or too many are empty together, of those that would rarely be so by chance.
        busy = expected > 3
        chance = np.exp(-expected[busy]).sum()
        if not empty.any() and (sold[busy] == 0).sum() > max(8 + 4 * chance, busy.sum() / 4):
            empty = busy & (sold == 0)
        if empty.any():
            first = demand.matches.values[key.name].iloc[(value == empty.argmax()).argmax()]
            training.note(
                f'{empty.sum():,} values of "{key.name}" have no booking where '
                f"{expected[empty].sum():,.0f} are expected (first: "
                f"{first}). If the table of bookings does not "
                "cover them, take their searches out of the log."
            )


def _agreement(training: Training, solution: Solution, at: MomentConditions) -> dict[str, float]:
    """A score test of whether the known outcomes pull away from the joint fit."""
    own = at.labels.information
    shared = own @ generalised_inverse(at.information)[0]
    precision, freedom = generalised_inverse(own - shared @ own) if own.any() else (own, 0)
    pull = at.labels.gradient - shared @ at.gradient
    return agreement(training, float(pull @ precision @ pull), freedom)


def _covariance(
    training: Training, demand: Demand, solution: Solution, noise: Noise, cluster: str | None
) -> tuple[np.ndarray, str]:
    at, ridge = solution.at, solution.ridge
    assert isinstance(at, MomentConditions)
    meat = noise.variance + at.labels.information
    kind = "posterior" if ridge.weight else "classical"
    if cluster is not None:
        meat = clustered(training, demand, at, column_groups(training, demand, cluster))
        kind = f"clustered by {cluster}"
    elif training.form.timing.product and (group := product_groups(training, demand)) is not None:
        meat, kind = clustered(training, demand, at, group), BY_PRODUCT
    return _sandwich(solution, meat), kind
