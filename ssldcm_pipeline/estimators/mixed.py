"""The mixed logit: coefficients that vary between customers, by simulated likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData, Data
from ssldcm_pipeline.choices.encoder import Control, Encoder
from ssldcm_pipeline.errors import at_least, one_of, require
from ssldcm_pipeline.estimators.fitting import simulating
from ssldcm_pipeline.estimators.fitting.constraints import Constraints, box
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.fitting.training import Training
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.estimators.nested import against_mnl, holds_mnl
from ssldcm_pipeline.logit.families.draws import SAMPLERS
from ssldcm_pipeline.logit.families.mixed import SIGNS
from ssldcm_pipeline.logit.inference import classical_covariance, sandwich_covariance
from ssldcm_pipeline.models.designs import encoder_for
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.random_coefficients import RandomCoefficients
from ssldcm_pipeline.models.structure import Range

NOISY = 0.5
"""The simulation error, in standard errors, that makes a 95% interval one of 92%."""
NOT_WITH_BOOKINGS = "Random coefficients cannot be learned from unlinked bookings."


@dataclass(eq=False, kw_only=True)
class MixedLogit(Logit):
    """`random` gives terms a distribution; one that the formula lacks has a mean of 0. If the data
    names a customer, it is a panel. With `wtp`, the price's term, all else is in money.

    `coef_` and `sd_` are each distribution's parameters: for a lognormal, those of its log, and for
    a uniform or triangular, its centre and half its width. `tastes_` describes the coefficients.
    The best of `n_starts` fits is kept, and `simulation_errors_` is how far other draws move it.
    """

    random: Mapping[str, str] | None = None
    correlated: bool = False
    draws: int = 500
    sampler: Literal["sobol", "halton"] = "sobol"
    wtp: str | None = None
    n_starts: int = 3

    _takes_effects = _over_parts = False

    def fit(self, data: ChoiceData, bookings: None = None) -> Self:
        require(bookings is None, NOT_WITH_BOOKINGS)
        return self._keep(self.estimate(data))

    def predictor(self, data: ChoiceData, controls: Sequence[Control] = ()) -> Model:
        return Logit.predictor(replace(self, n_starts=1), data, controls)

    def _constraints(self, data: Data) -> Constraints:
        """Those of the MNL that it starts from, where a parameter means the same there."""
        require(
            isinstance(self.random or {}, Mapping) and (self.random or self.wtp),
            'Name the terms that vary between customers, as in random={"time": "normal"}.',
        )
        encoder = encoder_for(data, self.formula)
        added = [name for name in self.random or {} if not encoder.terms_named(name)]
        for name in added:
            require(
                not SIGNS.get((self.random or {})[name]),
                f'"{name}" is not in the formula, so its mean is 0, which no lognormal has. Add it '
                'to the formula, or make it "normal".',
            )
        components = Constraints(components=tuple(added))
        structure, ranges = self._structure(components.widened(encoder, data), components)
        spread = zip(structure.terms, structure.distributions, strict=True)
        logged = [name for name, distribution in spread if SIGNS[distribution]]
        in_money = [n for n in ranges if self.wtp and n != structure.wtp and ranges[n] != (0, 0)]
        return components.only(ranges, (n for n in encoder.names if n not in (*logged, *in_money)))

    def _structure(
        self, encoder: Encoder, plain: Constraints
    ) -> tuple[RandomCoefficients, dict[str, Range]]:
        at_least("draws", self.draws, 2)
        one_of("sampler", self.sampler, SAMPLERS)
        structure = replace(
            RandomCoefficients.of(self.random or {}, self.wtp, encoder),
            correlated=bool(self.correlated),
            draws=int(self.draws),
            sampler=self.sampler,
        )
        given = replace(Constraints.of(self.fixed, self.bounds), components=plain.components)
        return structure, given.ranges(encoder, structure)

    def _procedure(self, solver: Solver) -> Model:
        training, encoder = solver.training, solver.training.encoder
        one_of("covariance", self.covariance, ("classical", "robust"))
        require(self.solver == "newton", 'MixedLogit needs solver="newton".')
        structure, ranges = self._structure(encoder, solver.settings.constraints)
        structure = replace(structure, seed=solver.settings.seed)
        labeled = training.data.take(training.labeled)
        likelihood, order = structure.likelihood(labeled, encoder)
        bounds = box(ranges, encoder, structure)
        solution, rivals = simulating.maximised(solver, structure, likelihood, bounds)
        value, mle = solution.at.value, solution.ridge.weight == 0
        remarks = [
            f'"{name}" is not in the formula, so it is an error component, with a mean of 0.'
            for name in solver.settings.constraints.components
        ]
        remarks += [f"All but {structure.wtp} are in its units."] * bool(self.wtp)
        model = training.model(
            solution, structure=structure, log_likelihood=value, is_mle=mle, remarks=remarks
        )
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
        model = _described(model.with_covariance(covariance, kind), structure)
        model = self._with_noise(training, model, simulating.noise(likelihood, solution, rivals))
        alike = all(name in training.ranges for name in ranges if name in encoder.names)
        if mle and alike and holds_mnl(model, solution.ridge):
            return against_mnl(model, solver.baseline.at.value)
        return model

    def _with_noise(self, training: Training, model: Model, noise: simulating.Noise) -> Model:
        errors, simulated = (
            pd.concat([each.std_errors, each.shape_table()["std_error"]])
            for each in (model, model.with_covariance(noise.covariance, "of the draws"))
        )
        share = (simulated / errors).fillna(0)
        if abs(noise.moved) > simulating.MATTERS or share.max() > NOISY:
            training.note(
                f"With twice the {self.draws:,} draws the log-likelihood moves by "
                f"{noise.moved:+.1f}, and other draws move {share.idxmax()} by {share.max():.1f} "
                "of its standard error, so simulation error matters here. Raise draws until it "
                "does not."
            )
        return model.with_details(simulation_errors=simulated.rename("simulation_error"))


def _described(model: Model, structure: RandomCoefficients) -> Model:
    table, terms = model.shape_table(), pd.Index(structure.terms, name="term")
    correlation, (rows, columns) = np.eye(len(terms)), structure.places
    entries = np.where(rows == columns, 1, table["coef"])
    correlation[rows, columns] = correlation[columns, rows] = entries
    own = replace(structure, wtp=None)  # whose coefficients are these tastes
    population = own.population(model.encoder, model.parameters, 2**12)
    drawn = pd.DataFrame(population, columns=model.coef.index)[terms]
    means = pd.Series(own.means(model.encoder, model.parameters), model.coef.index)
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
