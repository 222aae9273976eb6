"""Which λ the data can identify."""

from dataclasses import replace

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.logit.newton import Ridge, profiled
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
    for index, name in enumerate(nests.lambdas, terms):
        upto, earlier = information[: index + 1, : index + 1], np.arange(index + 1) < index
        if profiled(upto, upto[0], earlier)[0][0, 0] <= 1e-9 * upto[-1, -1] + 1e-18 * len(requests):
            idle.append(name)
    return tuple(idle)
