"""Giving a model of buyers an outside option, by assuming how many buy."""

from dataclasses import replace
from functools import partial

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import PURCHASE, Encoder, is_constant
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.errors import require
from ssldcm_pipeline.models.designs import design_for
from ssldcm_pipeline.models.model import Model


def with_purchase_share(model: Model, share: float, data: ChoiceData) -> Model:
    from scipy.optimize import approx_fprime, brentq

    require(0 < share < 1, f"The share who buy is {share}. Give one between 0 and 1, such as 0.7.")
    require(not model.encoder.outside, "This model has an outside option already, from its data.")
    some, rough = data.thinned(200_000).in_memory(), model.with_rough_errors()
    encoder = _with_levels(model.encoder, some)

    def with_constant(constant: float) -> Model:
        mixture = [part.with_constant(constant) for part in model.mixture]
        made = Model.of(encoder, np.r_[constant, model.parameters])
        return replace(
            model, encoder=encoder, coef=made.coef, covariance=made.covariance, mixture=mixture
        )

    def excess(constant: float) -> float:
        return (
            np.average(with_constant(constant).purchase_probability(some), weights=some.weight)
            - share
        )

    terms = np.hstack([block.matrix for block in design_for(some, encoder).blocks])[
        -len(model.coef) :
    ]
    reach = (
        40
        + np.abs(
            encoder.offset(whole := some.table.chunk(0, len(some))) + encoder.effect(whole)
        ).max()
        + max(np.abs(at[: len(terms)] @ terms).max() for *_, at in model.classes(some))
    )
    while excess(-reach) * excess(reach) > 0 and reach < 1e12:  # a constant can be in money
        reach *= 100
    assumed = with_constant(brentq(excess, -reach, reach, xtol=1e-10))
    # The constant moves with the other coefficients, so that the share stays as assumed.
    sold = assumed.probabilities(some)
    pull = sold * np.repeat(some.weight * (1 - some.totals(sold)), some.sizes)
    offers = np.delete(terms, some.offsets[1:] + np.arange(len(some)), axis=1)
    means = partial(assumed.structure.means, encoder)
    slope = np.r_[pull.sum(), offers @ pull] @ approx_fprime(assumed.parameters, means, 1e-7)
    follow = np.vstack([-slope[1:] / slope[0], np.eye(len(model.parameters))])
    assumed = assumed.with_covariance(
        follow @ rough.parameter_covariance @ follow.T, rough.covariance_kind
    )
    note = (
        f"That {share:.0%} of the requests buy is assumed, not estimated, and advice rests on it."
    )
    return replace(
        assumed,
        bootstrap_coef=None,
        rough_covariance=None,
        notes=[*model.notes, note],
        assumed=note,
    )


def _with_levels(encoder: Encoder, data: ChoiceData) -> Encoder:
    """Where nothing else changes, a gap from the request's mean becomes one from the overall mean.
    Otherwise raising every price would lose nobody."""
    whole, levels = data.table.chunk(0, len(data), plain_gaps=True), {}
    for expression in encoder.factors:
        parsed = factor(expression)
        partners = {
            f for parts in encoder.products if (expression, None) in parts for f, _ in parts
        } - {expression}
        if (
            parsed.has_gap
            and parsed.linear_in_gap
            and all(is_constant(f, lambda: [whole]) for f in partners)
        ):
            inner = expression.strip()[expression.strip().index("(") :]
            levels[expression] = f"I({inner} - {float(whole.numbers(expression).mean())!r})"
    products = tuple(
        tuple((levels.get(f, f), level) for f, level in parts) for parts in encoder.products
    )
    return replace(encoder, names=(PURCHASE, *encoder.names), products=((), *products))
