"""What customers' own choices say of their tastes and their class."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import softmax

from ssldcm_pipeline.choices.categories import label
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import InputError, require
from ssldcm_pipeline.models.designs import table_of
from ssldcm_pipeline.models.model import Model


def conditional_means(model: Model, data: ChoiceData) -> pd.DataFrame:
    require(table_of(data) and data.n_labeled, "Conditional means need labeled requests.")
    ids, terms = _ids(labeled := data.subset(data.labeled)), model.coef.index
    total, mean = np.full(len(ids), -1e300), np.zeros((len(ids), len(terms)))
    for prior, own, coef in model.by_customer(labeled, draws=2**11):
        tastes = model.structure.tastes(model.encoder, coef[: len(terms)])
        total = np.logaddexp(total, prior + own)
        mean += np.exp(prior + own - total)[:, None] * (tastes - mean)
    return pd.DataFrame(mean, ids, terms)


def class_probabilities(model: Model, data: ChoiceData) -> pd.DataFrame:
    """Of a blend, those of the member that has the classes."""
    if not (parts := [part for part in model.mixture if part.has_classes]):
        raise InputError(
            "This model has no latent classes. Fit LatentClass, or use conditional_means for the "
            "tastes in a mixed logit."
        )
    require(
        table_of(data).share is None or not data.n_labeled,
        "Each of a count's choosers can be of another class. Read the table without counts.",
    )
    own = replace(model, mixture=parts, known=model.known if parts == model.mixture else None)
    joint = np.column_stack([prior + fit for prior, fit, _ in own.by_customer(data)])
    return pd.DataFrame(softmax(joint, axis=1), _ids(data)).rename_axis(columns="segment")


def knowing(model: Model, earlier: ChoiceData) -> Model:
    require(
        model.structure.is_simulated or model.mixture,
        "In this model all customers have the same tastes, so their earlier choices change "
        "nothing. Fit MixedLogit or LatentClass.",
    )
    require(
        table_of(earlier).roles.customer and earlier.n_labeled,
        "Earlier choices need to say whose they are. Read them with a choice and customer=.",
    )
    labeled, model = earlier.subset(earlier.labeled), replace(model, known=None)
    logs = np.column_stack([own for _, own, _ in model.by_customer(labeled)])
    logs -= logs.max(axis=1, keepdims=True)
    return replace(model, known=pd.DataFrame(logs, _ids(labeled).map(label)).rename(columns=str))


def _ids(data: ChoiceData) -> pd.Index:
    """Of the customers, or of the requests if there are none."""
    if column := data.table.roles.customer:
        return pd.Index(pd.unique(data.column(column, per_request=True)), name=column)
    return pd.Index(data.request_ids, name=column)
