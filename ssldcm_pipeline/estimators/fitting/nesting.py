"""Which λ the data can identify."""

from dataclasses import replace

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.estimators.fitting.constraints import Constraints
from ssldcm_pipeline.logit.newton import Ridge, profiled
from ssldcm_pipeline.models.nests import Nests, NestsGiven

GLANCE = 20_000
"""The rows that usually show a λ to be identified."""


def identified_nests(
    data: ChoiceData, encoder: Encoder, given: NestsGiven, ridge: Ridge, constraints: Constraints
) -> Nests:
    """The nests, with each λ fixed that has no effect on this table beyond what others have."""

    def build() -> Nests:
        nests, everyone = Nests.of(given, data.table), np.arange(len(data.table.ids))
        ranges = constraints.ranges(encoder, nests)
        known = [name for name, (low, high) in ranges.items() if low == high]
        estimated = ~np.isin([*encoder.names, *nests.names], known)
        for requests in (everyone[:: 1 + data.table.offsets[-1] // GLANCE], everyone):
            if not (idle := _idle(nests, data, encoder, requests, ridge, estimated)):
                return nests
        return replace(nests, fixed=idle)

    return data.table.keep("nests", (encoder, Nests.parse(given), constraints), build)


def _idle(
    nests: Nests,
    data: ChoiceData,
    encoder: Encoder,
    requests: np.ndarray,
    ridge: Ridge,
    estimated: np.ndarray,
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
        if not estimated[index]:
            continue
        some = np.flatnonzero(estimated[: index + 1])
        upto, earlier = information[np.ix_(some, some)], some < index
        if profiled(upto, upto[0], earlier)[0][0, 0] <= 1e-9 * upto[-1, -1] + 1e-18 * len(requests):
            idle.append(name)
    return tuple(idle)
