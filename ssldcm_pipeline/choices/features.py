"""Request features: one point per request, in which segments are sought."""

from collections.abc import Sequence

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.choices.grammar import Term, parse
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.names import find_column


def feature_encoder(data: ChoiceData, features: Sequence[str] | None) -> Encoder:
    """Each feature is a column's name or a term of a formula."""
    if isinstance(features, str) or features is None or not len(features):
        raise InputError(
            "Segments are found from columns that describe the request. List them, as in "
            'request_features=["nights", "C(weekday)"].'
        )
    table, terms = data.table, list[Term]()
    for feature in features:
        terms += [(f"`{feature}`",)] if find_column(feature, table.rows.columns) else parse(feature)
    return table.keep(
        "feature encoder", tuple(terms), lambda: Encoder.learn(terms, data, full=True)
    )


def feature_values(data: ChoiceData, encoder: Encoder) -> np.ndarray:
    """Requests by features."""

    def build() -> np.ndarray:
        parts = []
        for chunk in data.table.chunks():
            matrix = encoder.matrix(chunk)
            for name, values in zip(encoder.names, matrix, strict=True):
                if (varying := chunk.varying_rows(values)).any():
                    place = chunk.rows.locate(int(chunk.offsets[0] + varying.argmax()))
                    raise InputError(
                        f"{chunk.rows.source}: the request feature {name} varies within a "
                        f"request (first: {place}). List only columns that describe the request."
                    )
            parts.append(matrix[:, chunk.starts].T)
        return np.ascontiguousarray(np.concatenate(parts))

    return data.table.keep("features", encoder, build)[data.requests]


def feature_scale(values: np.ndarray, encoder: Encoder) -> np.ndarray:
    """Divisors that give each source column unit variance in all.

    The indicators of one category, or the sine and cosine of one angle, share a divisor. Otherwise
    a rare level would stand far from everything, and a category would count once per level.
    """
    variance = np.where(np.ptp(values, axis=0) > 0, values.var(axis=0), 0.0)
    sources = [encoder.columns_of(term) for term in range(len(variance))]
    shared = np.array([variance[[s == own for s in sources]].sum() for own in sources])
    return np.sqrt(np.where(shared > 0, shared, 1.0))
