"""A likelihood over all the parts of the data, wherever they are."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from ssldcm_pipeline.logit.design import Evaluation, Likelihood
from ssldcm_pipeline.logit.effects.family import Effects
from ssldcm_pipeline.logit.kernels import Floats
from ssldcm_pipeline.parallel import Parts


class Size(NamedTuple):
    rows: int
    requests: int
    weight: float


@dataclass(frozen=True)
class Joint:
    """A pass sends each part the coefficients and any effects, and gets its sums back."""

    parts: Parts[Likelihood]
    effects: Effects | None = None

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Joint":
        return cls(Parts([likelihood]), likelihood.design.effects)

    def __call__(self, coef: Floats) -> Evaluation:
        return Evaluation(*self.parts.sum(_evaluate, self.effects, coef))

    @cached_property
    def size(self) -> Size:
        return self.parts.sum(_size)

    def thinned(self, step: int) -> "Joint":
        """One request in so many stands for them all."""
        return Joint(self.parts.map(_thinned, step), self.effects)


def _evaluate(
    part: Likelihood, effects: Effects | None, coef: Floats
) -> tuple[float, Floats, Floats]:
    at = (part.under(effects) if effects else part)(coef)
    return at.value, at.gradient, at.information


def _size(part: Likelihood) -> Size:
    return Size(part.rows, len(part.sample.requests), float(part.sample.weight.sum()))


def _thinned(part: Likelihood, step: int) -> Likelihood:
    few = part.sample.take(slice(None, None, step))
    return Likelihood(part.design, replace(few, weight=step * few.weight))
