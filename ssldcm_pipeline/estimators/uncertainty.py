"""Intervals for coefficients, and the bootstrap of a whole estimation procedure."""

from __future__ import annotations

from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.logit import parallel

if TYPE_CHECKING:
    from ssldcm_pipeline.estimators.base import Estimator


def tails(level: float) -> tuple[float, float]:
    if not 0 < level < 1:
        raise InputError(f"level is {level}. Give a share between 0 and 1, such as 0.95.")
    return (1 - level) / 2, (1 + level) / 2


def critical_value(level: float) -> float:
    return NormalDist().inv_cdf(tails(level)[1])


def coefficient_intervals(model: Estimator, level: float) -> pd.DataFrame:
    """Percentiles of the bootstrap if there is one, and otherwise normal intervals."""
    if hasattr(model, "bootstrap_coef_"):
        return model.bootstrap_coef_.quantile(tails(level)).T.set_axis(["low", "high"], axis=1)
    margin = critical_value(level) * model.std_errors_
    return pd.DataFrame({"low": model.coef_ - margin, "high": model.coef_ + margin})


def clusters_of(data: ChoiceData, column: str) -> np.ndarray:
    """Each request's group, numbered from 0 in the order of the requests."""
    codes, groups = pd.factorize(data.column(column).astype(object))
    firsts = codes[data.offsets[:-1]]
    if len(groups) < 2 or codes.min() < 0 or (codes != np.repeat(firsts, data.sizes)).any():
        raise InputError(
            f'{data.table.rows.source}: "{column}" cannot group the requests. It needs one value '
            "per request, none empty, and at least two different values."
        )
    return firsts


def resample(
    model: Estimator,
    data: ChoiceData,
    draws: int,
    cluster: str | None,
    random_state: int | None,
    bookings: pd.DataFrame | None,
) -> pd.DataFrame:
    """The coefficients from each of `draws` refits."""
    terms = model.coef_.index
    if draws < 2:
        raise InputError(f"A bootstrap of {draws} draws has no spread. Use 200 or more.")
    used_bookings = getattr(model, "n_bookings_", 0) > 0
    if used_bookings and model.coverage == "all":
        raise InputError(
            'With coverage="all" the bookings belong to these very requests, so the two cannot be '
            "resampled. Use the std_errors_ of BookingsLogit."
        )
    if used_bookings != (bookings is not None):
        raise InputError("Give the bootstrap the bookings that the fit had, and only those.")
    groups = np.arange(len(data)) if cluster is None else clusters_of(data, cluster)
    seeds = np.random.default_rng(random_state).integers(2**31, size=draws)
    blank = replace(model)
    tasks = [(data, blank, groups, int(seed), bookings) for seed in seeds]
    return pd.DataFrame(parallel.run(_refit, tasks), columns=terms)


def _refit(
    data: ChoiceData, blank: Any, groups: np.ndarray, seed: int, bookings: Any
) -> np.ndarray:
    random, count = np.random.default_rng(seed), int(groups.max()) + 1
    times = np.bincount(random.integers(count, size=count), minlength=count)[groups]
    drawn = data.take(np.repeat(np.arange(len(data)), times))
    model = replace(blank, random_state=seed)
    if bookings is None:
        return model._fit(drawn).coef_.to_numpy()
    from ssldcm_pipeline.estimators.bookings_table import Bookings

    return model._fit(drawn, Bookings.of(bookings, model).resampled(random)).coef_.to_numpy()
