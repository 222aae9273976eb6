"""The middle of a sandwich: scores, added up by cluster over all the parts of the data."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import level_key
from ssldcm_pipeline.choices.data import NO_GROUPS, ChoiceData
from ssldcm_pipeline.choices.levels import combined
from ssldcm_pipeline.choices.spread.keyed import Keyed, exchanged, keys_of, mixed, text_keys
from ssldcm_pipeline.errors import require
from ssldcm_pipeline.estimators.fitting.training import Training, informing, labels_likelihood
from ssldcm_pipeline.logit.design import Design
from ssldcm_pipeline.logit.effects.family import Effects
from ssldcm_pipeline.logit.inference import (
    clustered_meat,
)
from ssldcm_pipeline.logit.residuals import scores_by_offer
from ssldcm_pipeline.models.designs import sample_of
from ssldcm_pipeline.parallel import Parts

FEW_CLUSTERS = 20


class Clusters(NamedTuple):
    """Each observation's index in `keys`."""

    codes: np.ndarray
    keys: np.ndarray


def meat_by(training: Training, coef: np.ndarray, column: str | None) -> tuple[np.ndarray, int]:
    """By a column, or with None by request. It also returns the number of clusters."""
    parts = training.source.parts
    scores = training.whole_designs.map(_request_scores, parts, training.effects, coef)
    if column is None:
        return scores.sum(_squares), training.tally.requests
    meat, count = _meat(scores.map(_by_group, parts, column))
    require(count > 1, NO_GROUPS.format(training.form.rows.source, column))
    return meat, count


def meat_by_product(training: Training, coef: np.ndarray) -> np.ndarray | None:
    """And by customer or request, whose offers compete (Cameron, Gelbach and Miller, 2011). None if
    there are too few products."""
    parts, customer = training.source.parts, training.form.roles.customer
    products = parts.map(_products)
    if len(np.unique(np.concatenate(products.each(_some_keys)))) < FEW_CLUSTERS:
        return None
    scores = training.whole_designs.map(_offer_scores, parts, training.effects, coef)
    meat, count = _meat(scores.map(_summed, products))
    if customer:
        customers = parts.map(_customers, customer)
        meat += _meat(scores.map(_summed, customers))[0]
        meat -= _meat(scores.map(_summed, customers.map(_crossed, products)))[0]
    else:
        meat += scores.sum(_within_requests, parts, products)
    return meat * count / (count - 1)


def _meat(sums: Parts[Keyed]) -> tuple[np.ndarray, int]:
    """From each part's scores by cluster. It also returns the number of clusters."""
    meat, count = np.zeros(()), 0
    for keys, values in exchanged(sums):
        clusters, distinct = pd.factorize(keys)
        meat, count = meat + clustered_meat(values, clusters), count + len(distinct)
    return meat, count


def _request_scores(
    design: Design, data: ChoiceData, effects: Effects | None, coef: np.ndarray
) -> np.ndarray:
    """Parameters by labeled requests."""
    labels = labels_likelihood(design.under(effects), data)
    return labels.per_request(coef).scores.T * labels.sample.weight


def _offer_scores(
    design: Design, data: ChoiceData, effects: Effects | None, coef: np.ndarray
) -> np.ndarray:
    return scores_by_offer(design.under(effects), sample_of(data).take(informing(data)), coef)


def _squares(scores: np.ndarray) -> np.ndarray:
    return np.einsum("ai,bi->ab", scores, scores)


def _summed(scores: np.ndarray, clusters: Clusters) -> Keyed:
    shown = np.bincount(clusters.codes, minlength=len(clusters.keys)) > 0
    sums = np.array([np.bincount(clusters.codes, line, len(shown)) for line in scores], float)
    return Keyed(clusters.keys[shown], sums[:, shown])


def _groups(labeled: ChoiceData, column: str) -> Clusters:
    codes, values = labeled.named_groups(column, least=0)
    return Clusters(codes, keys_of(values))


def _by_group(scores: np.ndarray, data: ChoiceData, column: str) -> Keyed:
    return _summed(scores, _groups(data.subset(informing(data)), column))


def _customers(data: ChoiceData, column: str) -> Clusters:
    """By offer."""
    found = _groups(labeled := data.subset(informing(data)), column)
    return found._replace(codes=np.repeat(found.codes, labeled.sizes))


def _products(data: ChoiceData) -> Clusters:
    levels, codes = data.table.timing.products(data.table.rows)
    keys = np.zeros(len(levels), np.uint64)
    for texts, own in zip(levels.labels, levels.codes, strict=True):
        keys = mixed(keys, text_keys(list(map(level_key, texts)))[own])
    return Clusters(codes[data.subset(informing(data)).table_rows()], keys)


def _some_keys(clusters: Clusters) -> np.ndarray:
    return clusters.keys[np.flatnonzero(np.bincount(clusters.codes))[:FEW_CLUSTERS]]


def _crossed(one: Clusters, other: Clusters) -> Clusters:
    codes, first = combined([one.codes, other.codes])
    return Clusters(codes, mixed(mixed(one.keys[one.codes[first]]), other.keys[other.codes[first]]))


def _within_requests(scores: np.ndarray, data: ChoiceData, products: Clusters) -> np.ndarray:
    """What clustering by request adds to that by product."""
    sizes = data.sizes[informing(data)]
    if len(request := np.repeat(np.arange(len(sizes)), sizes)) == len(sizes):
        return np.zeros((len(scores),) * 2)
    both = combined([request, products.codes])[0]
    return clustered_meat(scores, request) - clustered_meat(scores, both)
