"""The terms' scales, on which a penalty treats them alike and the solver works."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssldcm_pipeline.logit.newton import Ridge, profiled


def standardising(
    within: np.ndarray, constant: np.ndarray, of_all: Callable[[], np.ndarray]
) -> Ridge:
    """A ridge of no weight, from the terms' covariance `within` the requests that inform the fit.
    A term that never varies there takes its scale from that `of_all` of them."""
    free, origins = constant if constant.any() else None, None
    if not (variance := apart_from_constant(within, free)).all():
        variance = np.where(variance > 0, variance, apart_from_constant(of_all(), free))
    if free is not None and (level := within[free][0]).any():
        origins = np.outer(free, level * ~free / level[free])
    return Ridge(0.0, np.sqrt(np.where(variance > 0, variance, 1.0)), free=free, origins=origins)


def with_shape(ridge: Ridge, count: int) -> Ridge:
    """For `count` more parameters that have no units, such as the log of a λ. It pulls them to 0,
    as it does a term."""
    return replace(
        ridge,
        scale=np.pad(ridge.scale, (0, count), constant_values=1),
        free=None if ridge.free is None else np.pad(ridge.free, (0, count)),
        reach=1.5,
        origins=ridge.widened(len(ridge.scale) + count),
    )


def apart_from_constant(within: np.ndarray, free: np.ndarray | None) -> np.ndarray:
    """Apart from what the constant explains, so that a term's origin changes no penalty."""
    variance = np.diag(within).copy()
    if free is not None:
        apart = np.diag(profiled(within, variance, free)[0])
        variance[~free] = np.where(apart > 1e-13 * variance[~free], apart, 0)
    return variance
