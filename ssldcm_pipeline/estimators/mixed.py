"""The mixed logit: coefficients that vary between customers, by simulated likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import at_least, one_of, require
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.estimators.nested import against_mnl
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.families.draws import SAMPLERS
from ssldcm_pipeline.logit.families.mixed import SIGNS
from ssldcm_pipeline.logit.inference import classical_covariance, sandwich_covariance
from ssldcm_pipeline.logit.newton import Ridge, Solution, newton, newton_by_evidence
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.random_coefficients import RandomCoefficients

FIRST_DRAWS = 64
"""Newton's first and longest steps are taken with these."""
MATTERS = 2.0
"""A change in the log-likelihood that could decide a test."""
NOT_WITH_BOOKINGS = "Random coefficients cannot be learned from unlinked bookings."


@dataclass(eq=False, kw_only=True)
class MixedLogit(Logit):
    """`random` gives terms a distribution. If the data names a customer, it is a panel.

    `coef_` and `sd_` are each distribution's parameters: for a lognormal, those of its log, and for
    a uniform or triangular, its centre and half its width. `tastes_` describes the coefficients.
    """

    random: Mapping[str, str] | None = None
    correlated: bool = False
    draws: int = 500
    sampler: Literal["sobol", "halton"] = "sobol"

    _takes_effects = False

    def fit(self, data: ChoiceData, bookings: None = None) -> Self:
        require(bookings is None, NOT_WITH_BOOKINGS)
        return self._keep(self.estimate(data))

    def _procedure(self, solver: Solver) -> Model:
        training = solver.training
        at_least("draws", self.draws, 2)
        one_of("sampler", self.sampler, SAMPLERS)
        one_of("covariance", self.covariance, ("classical", "robust"))
        require(self.solver == "newton", 'MixedLogit needs solver="newton".')
        structure = replace(
            RandomCoefficients.of(self.random, training.encoder),
            correlated=bool(self.correlated),
            draws=int(self.draws),
            sampler=self.sampler,
            seed=training.settings.seed,
        )
        labeled = training.data.take(training.labeled)
        likelihood, order = structure.likelihood(labeled, training.encoder)
        solution = self._maximise(solver, structure, likelihood)
        value, mle = solution.at.value, solution.ridge.weight == 0
        model = training.model(solution, structure=structure, log_likelihood=value, is_mle=mle)
        covariance, kind = classical_covariance(solution), "classical" if mle else "posterior"
        if self.covariance == "robust" or self.cluster:
            sample = likelihood.sample
            scores = likelihood.per_request(solution.coef).scores * sample.weight[:, None]
            clusters = None
            if self.cluster:
                clusters = labeled.groups(self.cluster)[order][sample.requests]
            elif labeled.table.share is not None:
                scores /= np.sqrt(sample.weight)[:, None]
            covariance = sandwich_covariance(covariance, scores, clusters)
            kind = f"clustered by {self.cluster}" if self.cluster else "robust"
        if not solution.converged:
            training.note(
                "The mixed logit did not converge. Make fewer terms random, or set a penalty."
            )
        doubled = _with_draws(likelihood, 2 * structure.draws)(solution.coef, False, False)
        if abs(moved := doubled.value - value) > MATTERS:
            training.note(
                f"With twice the {self.draws:,} draws the log-likelihood moves by {moved:+.1f}, "
                "so simulation error matters here. Raise draws until it does not."
            )
        model = _described(model.with_covariance(covariance, kind), structure)
        return against_mnl(model, solver.baseline.at.value) if mle else model

    def _maximise(
        self, solver: Solver, structure: RandomCoefficients, likelihood: Likelihood
    ) -> Solution:
        ridge, start = _beginning(solver, structure)
        solve = newton_by_evidence if self.penalty == "auto" else newton
        if structure.draws > 2 * FIRST_DRAWS:
            start = newton(_with_draws(likelihood, FIRST_DRAWS), ridge, start, 0.5).coef
        solution = solve(likelihood, ridge, _upright(start, structure), 1e-7)
        if (upright := _upright(solution.coef, structure)) is not solution.coef:
            solution = newton(likelihood, solution.ridge, upright, 1e-7)
        return solution


def _beginning(solver: Solver, structure: RandomCoefficients) -> tuple[Ridge, np.ndarray]:
    """The ridge, and a start near the MNL. A lognormal's parameters have no units, and no ridge."""
    training, scaling = solver.training, solver.training.scaling
    mnl, random = solver.baseline, list(structure.family(training.encoder).random)
    start, scale = mnl.coef.copy(), scaling.scale.copy()
    origins = mnl.ridge.widened(len(start) + len(structure.entries))
    free = np.zeros(len(start), bool) if scaling.free is None else scaling.free.copy()
    for term, distribution in zip(random, structure.distributions, strict=True):
        if sign := SIGNS[distribution]:
            if sign * start[term] <= 0:
                training.note(
                    f'"{training.names[term]}" has the other sign in a plain logit than '
                    f'"{distribution}" allows. A cost needs "-lognormal".'
                )
            start[term] = np.log(max(sign * start[term], 0.01 / scale[term]))
            scale[term], free[term] = 1, True
            if origins is not None:
                origins[term] = origins[:, term] = 0
    rows, columns = np.array(structure.entries).T
    sd_scale = scale[random][rows]
    scale, free = np.r_[scale, sd_scale], np.pad(free, (0, len(rows)))
    ridge = Ridge(mnl.ridge.weight, scale, free=free, reach=1.0, origins=origins)
    return ridge, np.r_[start, 0.5 * (rows == columns) / sd_scale]


def _upright(at: np.ndarray, structure: RandomCoefficients) -> np.ndarray:
    """With positive sds. Draws are not quite symmetric, so each sign has its own optimum."""
    terms, columns = len(at) - len(structure.entries), np.array(structure.entries)[:, 1]
    signs = np.where(at[terms:][columns] < 0, -1, 1)
    return at if (signs > 0).all() else np.r_[at[:terms], at[terms:] * signs]


def _with_draws(likelihood: Likelihood, draws: int) -> Likelihood:
    family: Any = likelihood.design.family
    family = replace(family, draws=draws, keep_draws=family.keep_draws and draws < family.draws)
    return Likelihood(replace(likelihood.design, family=family), likelihood.sample)


def _described(model: Model, structure: RandomCoefficients) -> Model:
    table, terms = model.shape_table(), pd.Index(structure.terms, name="term")
    correlation, (rows, columns) = np.eye(len(terms)), np.array(structure.entries).T
    entries = np.where(rows == columns, 1, table["coef"])
    correlation[rows, columns] = correlation[columns, rows] = entries
    population = structure.population(model.encoder, model.parameters, 2**12)
    drawn = pd.DataFrame(population, columns=model.coef.index)[terms]
    means = pd.Series(structure.means(model.encoder, model.parameters), model.coef.index)
    described = {
        "mean": means[terms],
        "p10": drawn.quantile(0.1),
        "median": drawn.median(),
        "p90": drawn.quantile(0.9),
        "share above 0": (drawn > 0).mean(),
    }
    return model.with_details(
        sd=table["coef"][: len(terms)].set_axis(terms).rename("sd"),
        sd_std_errors=table["std_error"][: len(terms)].set_axis(terms),
        correlation=pd.DataFrame(correlation, terms, terms),
        tastes=pd.DataFrame(described).T,
    )
