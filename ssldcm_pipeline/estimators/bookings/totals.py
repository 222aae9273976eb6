"""The fit on the totals of bookings, for data in which every request buys."""

from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import InputError, require
from ssldcm_pipeline.estimators.bookings.table import Bookings
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.fitting.training import Training
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.family import PARTIAL
from ssldcm_pipeline.logit.inference import classical_covariance, generalised_inverse
from ssldcm_pipeline.logit.moments import BookingsObjective, Match
from ssldcm_pipeline.logit.newton import ROUGH, Solution, newton
from ssldcm_pipeline.models.designs import design_for
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.reading.names import find_column, header_key

DISAGREEMENT = 0.01
"""The p-value under which bookings and labels are said to disagree."""
FAR_FEWER = 0.35
"""Bookings per unlabeled request, under which most requests may have bought nothing."""
IF_FEW_BUY = "If most searches book nothing, set outside_option, and match the bookings to offers."


def fit(solver: Solver, table: Bookings, sampled: bool, like: Model | None) -> Model:
    """A validation fit starts from the full fit that it is `like`, and skips the tests."""
    training = solver.training
    data = training.data
    known = table.statistics(data, training.encoder, sampled)
    behind = training.unlabeled if len(training.unlabeled) else training.labeled
    objective = BookingsObjective(
        Likelihood(training.design, training.labels),
        Likelihood(
            design_for(data, training.encoder, known.extra),
            training.sample.take(behind).without_labels(),
        ),
        known.rows,
        known.totals,
        float(table.counts.sum()),
        sampled,
    )
    if like is not None:
        return training.model(
            newton(objective, training.ridge(like.penalty), like.coef.to_numpy(), ROUGH)
        )
    rank = _check_identified(training, objective)
    few_bookings(training, objective.count, training.sample.weight[training.unlabeled].sum())
    _check_columns(training, table, data.take(behind), sampled)
    with np.errstate(over="ignore", invalid="ignore"):  # totals out of reach drive it far
        solution = solver.maximise(objective, None, 1e-8)
    if not (solution.converged or len(training.labeled)):
        raise InputError(
            f"{table.rows.source}: no choices among these offers add up to these bookings. Check "
            f"that both use the same units, currency and taxes, and the same period. {IF_FEW_BUY}"
        )
    informed = [training.encoder.names[term] for term in known.informed]
    model = training.model(solution, remarks=[f"Bookings informed: {', '.join(informed)}."])
    model = model.with_details(
        n_bookings=objective.count,
        informed_terms=informed,
        agreement=_test_agreement(training, objective, solution, rank),
    )
    return model.with_covariance(
        classical_covariance(solution), "posterior" if model.penalty else "classical"
    )


def few_bookings(training: Training, bookings: float, requests: float) -> None:
    if bookings < FAR_FEWER * requests:
        training.note(
            f"There are {bookings:,.0f} bookings for {requests:,.0f} unlabeled requests, and this "
            "fit takes every request to end in one. That is right only if the bookings are a "
            "random sample of them all; otherwise its effects can be several times too large. "
            f"{IF_FEW_BUY}"
        )


def _check_columns(training: Training, table: Bookings, behind: ChoiceData, sampled: bool) -> None:
    """Point out a column that is misnamed, or whose values no choice among the offers could
    give."""
    encoder, rows = training.encoder, table.rows
    used = sorted(set().union(*map(encoder.columns_of, range(len(encoder.names)))))
    spare = [name for name in rows.columns if not find_column(name, behind.table.rows.columns)]
    for name in used:
        if (column := find_column(name, rows.columns)) is None:
            for like in [
                other for other in spare if header_key(other).startswith(header_key(name))
            ][:1] or get_close_matches(name, spare, 1, 0.8):
                training.note(
                    f'{rows.source}: "{like}" was not used, since the formula calls for "{name}". '
                    "If they are the same, rename it."
                )
            continue
        booked, offered = rows.table[column], behind.coded(name)
        if booked.dtype.kind not in "fiu" or offered.dtype.kind not in "fiu":
            continue
        values, mean = offered.to_numpy(float), np.average(booked, weights=table.counts)
        ends = [edge.reduceat(values, behind.offsets[:-1]) for edge in (np.minimum, np.maximum)]
        low, high = (np.average(end, weights=behind.weight) for end in ends)
        slack = (
            sampled * 4 * max(map(np.std, ends)) * np.sqrt(1 / table.counts.sum() + 1 / len(behind))
        )
        slack += 1e-9 * abs(mean)
        levels, times = np.unique(values.astype(np.float32), return_counts=True)
        recurring = not sampled or (times == 1).sum() < 0.1 * len(values)
        unseen = np.average(~np.isin(booked.to_numpy(np.float32), levels), weights=table.counts)
        if not low - slack <= mean <= high + slack:
            problem = f"its mean is {mean:.4g}, and choices could give from {low:.4g} to {high:.4g}"
        elif recurring and unseen > 0.5:
            problem = f"{unseen:.0%} of its values are on no offer"
        else:
            continue
        training.note(
            f'{rows.source}: no choice among the offers gives these bookings\' "{column}": '
            f"{problem}. Check its units, currency and taxes. {IF_FEW_BUY}"
        )


def _check_identified(training: Training, objective: BookingsObjective) -> int:
    """Name the terms that neither source pins down, and return how many they do."""
    information = objective(np.zeros(len(training.names))).information
    inverse, rank = generalised_inverse(information)
    if (loose := np.diag(inverse @ information) < 1 - 1e-6).any():
        problem = (
            f"Neither the labels nor the bookings identify {training.named(loose)}. Give the "
            "bookings the columns of those terms, label some requests, or drop the terms."
        )
        require(training.settings.penalty != 0, problem)
        training.note(f"{problem} Meanwhile the penalty settles the estimate.")
    return rank


def _test_agreement(
    training: Training, objective: BookingsObjective, joint: Solution, rank: int
) -> dict[str, float]:
    """How much better the two sources fit apart than together: chi-squared if they agree."""
    assert isinstance(joint.at, Match)
    weak = training.ridge(1e-3)  # the ridge's own pull is no sign of disagreement
    together = newton(objective, weak, joint.coef, 1e-3, joint.at)
    apart = newton(objective.labels, replace(weak, centre=together.coef), together.coef, 1e-3)
    statistic = max(2 * (apart.at.value - together.at.value), 0.0)
    freedom = generalised_inverse(joint.at.labels.information)[1] + joint.at.n_moments - rank
    return agreement(training, statistic, freedom)


def agreement(training: Training, statistic: float, freedom: int) -> dict[str, float]:
    from scipy.special import chdtrc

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
