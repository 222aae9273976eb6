"""Probabilities and likelihoods of a fitted model, which is a mixture of one or more logits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.labels import PARTIAL
from ssldcm_pipeline.estimators.designs import design_for, sample_of
from ssldcm_pipeline.logit.design import Likelihood

if TYPE_CHECKING:
    from ssldcm_pipeline.estimators.base import Estimator


def probabilities(model: Estimator, data: ChoiceData) -> np.ndarray:
    """One per row of `data`, grouped by request."""
    design, (shares, coefs) = design_for(data, model.encoder_), model._classes(data)
    total = np.zeros(data.n_rows)
    for share, coef in zip(shares.T, coefs, strict=True):
        total += np.repeat(share, data.sizes) * design.predict(data.requests, coef)[1]
    return total


def preferences(model: Estimator, data: ChoiceData) -> np.ndarray:
    """Per row, a value that orders its request's rows even where probabilities round to 0."""
    design, (_, coefs) = design_for(data, model.encoder_), model._classes(data)
    if len(coefs) > 1:
        return probabilities(model, data)
    return design.predict(data.requests, coefs[0])[0]


def log_likelihoods(model: Estimator, labeled: ChoiceData) -> np.ndarray:
    """One per request."""
    likelihood = Likelihood(design_for(labeled, model.encoder_), sample_of(labeled))
    shares, coefs = model._classes(labeled)
    by_class = [likelihood.values(coef) for coef in coefs]
    with np.errstate(divide="ignore"):
        return np.logaddexp.reduce(np.log(shares.T) + by_class, axis=0)


def null_log_likelihood(labeled: ChoiceData) -> float:
    """With all alternatives equally likely."""
    if not len(labeled):
        return 0.0
    sizes, depth = labeled.sizes, labeled.depth
    log_factorial = np.concatenate([[0], np.cumsum(np.log(np.arange(1, sizes.max() + 1)))])
    each = log_factorial[sizes - np.maximum(depth, 0)] - log_factorial[sizes]
    if len(partial := labeled.subset(depth == PARTIAL)):
        marked = np.add.reduceat(partial.table.rank[partial.table_rows()], partial.offsets[:-1])
        each[depth == PARTIAL] = np.log(marked / partial.sizes)
    return float((each * labeled.weight).sum())


def table(model: Estimator, data: ChoiceData) -> pd.DataFrame:
    """Tied rows share a rank; of several best rows, the first in the input is the most likely."""
    by_request = pd.Series(preferences(model, data)).groupby(
        np.repeat(range(len(data)), data.sizes)
    )
    rank = by_request.rank(method="min", ascending=False).to_numpy()
    best = np.zeros(data.n_rows)
    best[by_request.idxmax().to_numpy()] = 1
    predicted = model.predict_proba(data).to_frame()
    predicted["rank"] = data.in_input_order(rank, np.nan).astype("Int64").array
    predicted["most_likely"] = data.in_input_order(best, 0.0).to_numpy() == 1
    return predicted
