"""Segments as a person would describe them: "book late, stay one night"."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.features import feature_values
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.naming import plain, term_names
from ssldcm_pipeline.studies.domains.base import Domain

DISTINCT = 0.3
"""Standard deviations from everyone's mean, for a feature to be mentioned."""
_DAYS = ("Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday")
_COUNTS = ("no", "one", "two", "three", "four", "five", "six")


class Segments(NamedTuple):
    shares: list[float]
    descriptions: list[str]
    profile: dict[str, list[str]]
    """Each feature's typical value in each segment."""


def segments_of(classes: Model, data: ChoiceData, domain: Domain) -> Segments:
    table, encoder = classes.details["segments"], classes.components[0].features
    assert encoder is not None
    everyone = pd.DataFrame(feature_values(data, encoder), columns=encoder.names)
    means = table.iloc[:, 2 : 2 + len(encoder.names)].set_axis(encoder.names, axis=1)
    apart = (means - everyone.mean()) / everyone.std().replace(0, np.inf)
    profile, traits = {}, []
    named = term_names(encoder, domain.words)
    for (name, said), parts in zip(named.items(), encoder.products, strict=True):
        angle = re.fullmatch(r"(sin|cos)\((\w+), (7|24)\)", name)
        if angle and (sine := f"sin{name[3:]}") in means and (cosine := f"cos{name[3:]}") in means:
            if name == sine:
                said = plain(angle[2], domain.words)
                points = zip(means[sine], means[cosine], strict=True)
                profile[said] = [_around(s, c, int(angle[3])) for s, c in points]
                spoken = [f"{said.lower()} around {when}" for when in profile[said]]
                clear = np.hypot(means[sine], means[cosine]) > 0.5
                traits.append((clear * np.hypot(apart[sine], apart[cosine]) / 2, spoken))
        elif parts[0][1] is not None:
            profile[said] = [f"{share:.0%}" for share in means[name]]
            traits.append((apart[name].clip(lower=0), [f"mostly {said.lower()}"] * len(means)))
        else:
            profile[said] = [f"{mean:.3g}" for mean in means[name]]
            spoken = [
                _habit(name, said, mean, z > 0, domain.habits)
                for mean, z in zip(means[name], apart[name], strict=True)
            ]
            traits.append((apart[name].abs(), spoken))
    descriptions = []
    for k in range(len(means)):
        ranked = sorted(((size.iloc[k], words[k]) for size, words in traits), reverse=True)
        distinct = [words for size, words in ranked[:3] if size > DISTINCT]
        descriptions.append(", ".join(distinct) or "like everyone, but for their tastes")
    return Segments(list(table["requests"] / table["requests"].sum()), descriptions, profile)


def _around(sine: float, cosine: float, period: int) -> str:
    if np.hypot(sine, cosine) < 0.2:
        return "any"
    when = round(np.arctan2(sine, cosine) / (2 * np.pi) * period) % period
    return _DAYS[when] if period == 7 else f"{when}:00"


def _habit(
    name: str, said: str, mean: float, more: bool, habits: Mapping[str, tuple[str, str]]
) -> str:
    if name not in habits:
        return f"{'high' if more else 'low'} {said.lower()} ({mean:.3g})"
    text = habits[name][int(more)].format(mean).replace("(s)", "" if round(mean) == 1 else "s")
    return re.sub(r"\b[0-6]\b", lambda digit: _COUNTS[int(digit[0])], text)
