"""Solving for effects by conjugate gradients, given only products with their matrix."""

from collections.abc import Callable

import numpy as np

from ssldcm_pipeline.logit.kernels import Floats

MOST_STEPS = 500
RIDGE = 1e-11
"""Of the diagonal. It keeps rounding from moving effects that the data cannot tell apart."""


def conjugate_gradients(
    times: Callable[[Floats], Floats],
    diagonal: Floats,
    wanted: Floats,
    share: float,
    floors: Floats | float = 0.0,
) -> Floats:
    """For each line of `wanted`, the x with `times(x) = wanted`; 0 wherever `diagonal` is.

    A line is done when its squared residual, over the diagonal, is `share` of the first or under
    its floor. SciPy's takes one line at a time, and each product here is a pass over the data.
    """
    inverse = np.divide(1, diagonal, np.zeros_like(diagonal), where=diagonal > 0)
    found, residual = np.zeros_like(wanted), wanted.copy()
    direction = residual * inverse
    size = _dot(residual, direction)
    enough, lines = np.maximum(share * size, floors), np.arange(len(wanted))
    for _ in range(MOST_STEPS):
        if not (going := size > enough[lines]).all():
            lines, size = lines[going], size[going]
            residual, direction = residual[going], direction[going]
        if not len(lines):
            break
        product = times(direction) + RIDGE * diagonal * direction
        # Candidates can make a likelihood convex. Then the step is downhill for the diagonal.
        convex = (curvature := _dot(direction, product)) <= 0
        if convex.any():
            curvature = np.where(convex, _dot(direction, diagonal * direction), curvature)
        length = (size / curvature)[:, None]
        found[lines] += length * direction
        residual -= length * product
        size, before = _dot(residual, scaled := residual * inverse) * ~convex, size
        direction = scaled + (size / before)[:, None] * direction
    return found


def _dot(one: Floats, other: Floats) -> Floats:
    return np.einsum("kl,kl->k", one, other)
