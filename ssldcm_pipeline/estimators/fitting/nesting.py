"""Which λ the data can identify."""

from dataclasses import replace

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData, Data
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.estimators.fitting.constraints import Constraints
from ssldcm_pipeline.logit.newton import Ridge, profiled
from ssldcm_pipeline.models.nests import Nests, NestsGiven
from ssldcm_pipeline.parallel import Parts

GLANCE = 20_000
"""The rows that usually show a λ to be identified."""


def identified_nests(
    data: Data,
    parts: Parts[ChoiceData],
    encoder: Encoder,
    given: NestsGiven,
    ridge: Ridge,
    constraints: Constraints,
) -> Nests:
    """The nests, with each λ fixed that has no effect on this table beyond what others have."""

    def build() -> Nests:
        nests = Nests.of(given, data)
        ranges = constraints.ranges(encoder, nests)
        known = [name for name, (low, high) in ranges.items() if low == high]
        estimated = ~np.isin([*encoder.names, *nests.names], known)
        for rows in (GLANCE, np.inf):
            found = parts.sum(_information, nests, encoder, ridge, rows)
            if not (idle := _idle(nests, *found, estimated)):
                return nests
        return replace(nests, fixed=idle)

    return data.form.keep("nests", (encoder, Nests.parse(given), constraints), build)


def _information(
    data: ChoiceData, nests: Nests, encoder: Encoder, ridge: Ridge, rows: float
) -> tuple[np.ndarray, int]:
    """That of about so many rows, at some ordinary parameters, and the number of their requests."""
    requests = np.arange(0, len(data.table.ids), 1 + int(data.table.offsets[-1] // rows))
    design, terms, count = nests.design(data, encoder), len(ridge.scale), len(nests.names)
    at = np.concatenate(
        [ridge.basis @ (0.3 * np.sin(np.arange(1, terms + 1))), np.full(count, -0.3)]
    )
    information = np.zeros((len(at),) * 2)
    for block, local, _ in design.split(requests):
        probability, slopes = design.closed.slopes(block, local, at)
        slopes[:, :terms] = slopes[:, :terms] @ ridge.basis
        information += slopes.T * probability @ slopes
    return information, len(requests)


def _idle(
    nests: Nests, information: np.ndarray, requests: int, estimated: np.ndarray
) -> tuple[str, ...]:
    idle, terms = [], len(information) - len(nests.names)
    for index, name in enumerate(nests.lambdas, terms):
        if not estimated[index]:
            continue
        some = np.flatnonzero(estimated[: index + 1])
        upto, earlier = information[np.ix_(some, some)], some < index
        if profiled(upto, upto[0], earlier)[0][0, 0] <= 1e-9 * upto[-1, -1] + 1e-18 * requests:
            idle.append(name)
    return tuple(idle)
