"""A logit that also learns from bookings that cannot be joined to their requests."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.loading import Source
from ssldcm_pipeline.errors import InputError, one_of, require
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.bookings.table import Bookings
from ssldcm_pipeline.estimators.training import Training
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.family import PARTIAL
from ssldcm_pipeline.logit.inference import classical_covariance, generalised_inverse
from ssldcm_pipeline.logit.moments import BookingsObjective, Match
from ssldcm_pipeline.logit.newton import ROUGH, Ridge, Solution, newton
from ssldcm_pipeline.models.designs import design_for
from ssldcm_pipeline.models.model import Model

DISAGREEMENT = 0.01
"""The p-value under which bookings and labels are said to disagree."""


@dataclass(eq=False)
class BookingsLogit(Estimator):
    """`coverage` is "all" if the bookings are those of the unlabeled requests, one each, or
    "sample" if they are a random sample from the same population. `count` names a column of counts.

    `informed_terms_` are the terms that the bookings have the columns for. `agreement_` holds the
    test of whether labels, requests and bookings fit one model.
    """

    coverage: Literal["all", "sample"] = "sample"
    count: str | None = None

    def fit(self, data: ChoiceData, bookings: Source | None = None) -> Self:
        """`bookings` is a DataFrame or file with whichever of the formula's columns are known."""
        return self._keep(self.estimate(data, bookings))

    def estimate(
        self,
        data: ChoiceData,
        bookings: Source | Bookings | None = None,
        like: Model | None = None,
    ) -> Model:
        """A validation fit starts from the full fit that it is `like`, and skips the tests."""
        one_of("coverage", self.coverage, ("all", "sample"))
        require(self.solver == "newton", 'BookingsLogit needs solver="newton".')
        if bookings is None:
            raise InputError("BookingsLogit needs its bookings: call fit(data, bookings=table).")
        table = Bookings.of(bookings, self.formula, self.count)
        if self.coverage == "all":
            data = covered(data, table)
        training = self._begin(data, all_informative=True)
        training.diagnose()
        known = table.statistics(data, training.encoder, self.coverage == "sample")
        behind = training.unlabeled if len(training.unlabeled) else training.labeled
        objective = BookingsObjective(
            Likelihood(training.design, training.sample.take(training.labeled)),
            Likelihood(
                design_for(data, training.encoder, known.extra),
                training.sample.take(behind).without_labels(),
            ),
            known.rows,
            known.totals,
            float(table.counts.sum()),
            self.coverage == "sample",
        )
        if like is not None:
            ridge = Ridge(like.penalty, training.scale)
            return training.model(newton(objective, ridge, like.coef.to_numpy(), ROUGH))
        rank = self._check_identified(training, objective)
        with np.errstate(over="ignore", invalid="ignore"):  # totals out of reach drive it far
            solution = training.maximise(objective, None, 1e-8)
        if not (solution.converged or len(training.labeled)):
            raise InputError(
                f"{table.rows.source}: no choices among these offers add up to these bookings. "
                "Check that both use the same units, currency and taxes, and the same period."
            )
        informed = [training.encoder.names[term] for term in known.informed]
        model = training.model(solution, remarks=[f"Bookings informed: {', '.join(informed)}."])
        model = model.with_details(
            n_bookings=objective.count,
            informed_terms=informed,
            agreement=self._test_agreement(training, objective, solution, rank),
        )
        kind = "posterior" if model.penalty else "classical"
        return self._finish(training, model.with_covariance(classical_covariance(solution), kind))

    def _check_identified(self, training: Training, objective: BookingsObjective) -> int:
        """Name the terms that neither source pins down, and return how many they do."""
        information = objective(np.zeros(len(training.scale))).information
        inverse, rank = generalised_inverse(information)
        if (loose := np.diag(inverse @ information) < 1 - 1e-6).any():
            problem = (
                f"Neither the labels nor the bookings identify {training.named(loose)}. Give the "
                "bookings the columns of those terms, label some requests, or drop the terms."
            )
            require(self.penalty != 0, problem)
            training.note(f"{problem} Meanwhile the penalty settles the estimate.")
        return rank

    def _test_agreement(
        self, training: Training, objective: BookingsObjective, joint: Solution, rank: int
    ) -> dict[str, float]:
        """How much better the two sources fit apart than together: chi-squared if they agree."""
        from scipy.special import chdtrc

        assert isinstance(joint.at, Match)
        weak = Ridge(1e-3, training.scale)  # the ridge's own pull is no sign of disagreement
        together = newton(objective, weak, joint.coef, 1e-3, joint.at)
        apart = newton(objective.labels, replace(weak, centre=together.coef), together.coef, 1e-3)
        statistic = max(2 * (apart.at.value - together.at.value), 0.0)
        freedom = generalised_inverse(joint.at.labels.information)[1] + joint.at.n_moments - rank
        p_value = float(chdtrc(freedom, statistic)) if freedom > 0 else 1.0
        if p_value < DISAGREEMENT:
            other = "labeled requests" if len(training.labeled) else "offers"
            training.note(
                f"The bookings and the {other} disagree (chi-squared {statistic:.1f} on "
                f"{freedom} degrees of freedom, p = {p_value:.1g}). Check that they come from the "
                "same period and channel, in the same units."
            )
        return {"statistic": statistic, "df": max(freedom, 0), "p_value": p_value}


def covered(data: ChoiceData, bookings: Bookings) -> ChoiceData:
    """The data with exactly one unlabeled request per booking.

    If the count says that the bookings include those of partly labeled requests, their candidates
    are dropped: the same choice must not count twice.
    """
    count, unlabeled = bookings.counts.sum(), data.weight[~data.labeled].sum()
    if np.isclose(count, unlabeled, rtol=1e-9):
        return data
    if np.isclose(count, unlabeled + data.weight[data.depth == PARTIAL].sum(), rtol=1e-9):
        return data.without_partial_labels()
    raise InputError(
        f"{bookings.rows.source}: there are {count:,.0f} bookings for {unlabeled:,.0f} unlabeled "
        'requests, and coverage="all" needs one for each. Use coverage="sample" instead.'
    )
