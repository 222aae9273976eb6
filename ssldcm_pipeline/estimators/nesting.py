"""What any estimator with nests does before and after its fit."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.logit.newton import Ridge, profiled
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.nests import Nests, NestsGiven

GLANCE = 20_000
"""The rows that usually show a λ to be identified."""


def identified_nests(data: ChoiceData, encoder: Encoder, given: NestsGiven, ridge: Ridge) -> Nests:
    """The nests, with each λ fixed that has no effect on this table beyond what others have."""

    def build() -> Nests:
        nests, everyone = Nests.of(given, data.table), np.arange(len(data.table.ids))
        for requests in (everyone[:: 1 + data.table.offsets[-1] // GLANCE], everyone):
            if not (idle := _idle(nests, data, encoder, requests, ridge)):
                return nests
        return replace(nests, fixed=idle)

    return data.table.keep("nests", (encoder, Nests.parse(given)), build)


def _idle(
    nests: Nests, data: ChoiceData, encoder: Encoder, requests: np.ndarray, ridge: Ridge
) -> tuple[str, ...]:
    design, terms, count = nests.design(data, encoder), len(ridge.scale), len(nests.names)
    at = np.concatenate(
        [ridge.basis @ (0.3 * np.sin(np.arange(1, terms + 1))), np.full(count, -0.3)]
    )
    information = np.zeros((len(at),) * 2)
    for block, local, _ in design.split(requests):
        probability, slopes = design.closed.slopes(block, local, at)
        slopes[:, :terms] = slopes[:, :terms] @ ridge.basis
        information += slopes.T * probability @ slopes
    idle = []
    for place, name in enumerate(nests.lambdas, terms):
        upto, earlier = information[: place + 1, : place + 1], np.arange(place + 1) < place
        if profiled(upto, upto[0], earlier)[0][0, 0] <= 1e-9 * upto[-1, -1] + 1e-18 * len(requests):
            idle.append(name)
    return tuple(idle)


def with_lambdas(model: Model, note: Callable[[str], None]) -> Model:
    """The model with `lambda`, `allocations` and their errors among its details."""
    nests = model.structure
    assert isinstance(nests, Nests)
    table = model.shape_table()
    lambdas = table[: len(nests.lambdas)].set_axis(pd.Index(nests.lambdas, name="nest"))
    for name in nests.fixed:
        note(
            f'The data cannot identify the λ of "{name}": its nests hold one alternative each, or '
            "one holds them all, or the terms already say as much. It was fixed at 1."
        )
    limits = dict.fromkeys(nests.lambdas, 1.0)
    for levels, _ in nests.dimensions:
        names = [factor(level).name for level in levels]
        limits |= {inner: min(1, lambdas["coef"][outer]) for outer, inner in pairwise(names)}
    for name, value in lambdas["coef"].items():
        if value > limits[name] + 1e-6:
            note(
                f'The λ of "{name}" is {value:.3f}, above '
                f"{'1' if value > 1 else 'that of the nest around it'}. These alternatives are "
                "then no closer substitutes than others, and the model may not be one of "
                "maximising utility. Try other nests."
            )
    shares = table[len(lambdas) :].rename(lambda name: name.removeprefix("allocation[")[:-1])
    details = {
        "lambda": lambdas["coef"].rename("lambda"),
        "lambda_std_errors": lambdas["std_error"],
    }
    return model.with_details(**details, allocations=shares.rename(columns={"coef": "allocation"}))
