"""Fixed effects in a fit: their design, the terms that they absorb, and what is said of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.effects import Effect
from ssldcm_pipeline.choices.grammar import effects_of
from ssldcm_pipeline.choices.levels import Levels
from ssldcm_pipeline.logit.design import Design
from ssldcm_pipeline.logit.effects.family import Effects
from ssldcm_pipeline.logit.effects.profile import Fitted, Profile
from ssldcm_pipeline.logit.family import BlockLevels
from ssldcm_pipeline.logit.joint import Joint
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.parallel import Parts

ABSORBED = 1e-8
"""The share of a term's variance that the effects and earlier terms must leave."""
INFLATED = 0.1
"""The rough bias from too many effects that brings a warning."""


def levels_of(parts: Parts[ChoiceData], formula: str) -> list[Levels]:
    return [Levels.across(parts, term) for term in effects_of(formula)]


def effects_for(factors: Sequence[Levels], slopes: np.ndarray, outside: bool) -> Effects:
    """`slopes` is a first guess at how the effects follow each parameter, or has no levels."""
    bounds = np.cumsum([0, *map(len, factors)])
    return Effects(bounds, np.pad(slopes, [(1, 0), (0, bounds[-1] + 1 - slopes.shape[1])]), outside)


def block_levels(data: ChoiceData, factors: Sequence[Levels]) -> list[BlockLevels]:
    table, bounds = data.table, np.cumsum([0, *map(len, factors)])

    def levels(first: int, last: int) -> BlockLevels:
        start, stop = table.offsets[first], table.offsets[last]
        offers = np.ones(stop - start + (last - first) * table.outside, bool)
        if table.outside:
            offers[table.offsets[first + 1 : last + 1] - start + np.arange(last - first)] = False
        codes = np.full((len(factors), len(offers)), bounds[-1], np.int32)
        for line, factor, bound in zip(codes, factors, bounds, strict=False):
            line[offers] = factor.find(table.rows, start, stop) + bound
        local, ids = pd.factorize(codes.ravel(), size_hint=2**12)
        return BlockLevels(local.astype(np.int32).reshape(codes.shape), ids)

    return table.keep("levels of", tuple(factors), lambda: table.each_block(levels))


def with_effects(design: Design, coded: list[BlockLevels], effects: Effects) -> Design:
    blocks = [replace(b, levels=found) for b, found in zip(design.blocks, coded, strict=True)]
    return replace(design, blocks=blocks, effects=effects)


def projected(at_random: Joint, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """The terms' covariance within requests and levels, and the effects' slopes that give it."""
    assert at_random.effects
    Profile(at_random).project(zero := np.zeros(terms))
    return at_random(zero).information / at_random.size.weight, at_random.effects.table[1:]


def redundant(covariance: np.ndarray, variance: np.ndarray, order: Sequence[int]) -> list[int]:
    """The terms of which those earlier in `order` leave next to nothing of this `variance`."""
    left, found = covariance.copy(), []
    for term in order:
        if left[term, term] <= ABSORBED * variance[term] or not variance[term]:
            found.append(term)
        else:
            left -= np.outer(left[term], left[term] / left[term, term])
    return found


def attached(
    model: Model, factors: Sequence[Levels], fitted: Fitted, note: Callable[[str], None]
) -> Model:
    effects, remarks, start, count = [], [], 0, 0
    for levels, mean in zip(factors, fitted.means, strict=True):
        span = slice(start, start := start + len(levels))
        free, shown = fitted.free[span], fitted.shown[span]
        effects.append(Effect(levels, free, np.where(shown, fitted.shrunk[span], np.nan), mean))
        count += np.isfinite(free).sum() - 1
        remarks.append(f"Fixed effects for {levels.name}: {shown.sum():,} levels.")
        if (endless := shown & np.isnan(free)).any():
            remarks[-1] += (
                f" {endless.sum():,} of them never sold, or always did, and so were left out of "
                f"the fit (first: {levels.described(int(endless.argmax()))})."
            )
    if fitted.bias > INFLATED:
        note(
            "The fixed effects have few choices each, which makes a logit's coefficients too "
            "large by more than their intervals allow. Use coarser levels, or MixedLogit."
        )
    return replace(
        model,
        encoder=replace(model.encoder, effects=tuple(effects)),
        remarks=[*model.remarks, *remarks],
        n_parameters=len(model.parameters) + int(count),
    )
