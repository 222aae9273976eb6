"""The bootstrap of a whole estimation procedure."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline import display, parallel
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.bookings.table import Bookings
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.storage.machine import thread_count


def bootstrapped(
    model: Model,
    estimator: Any,
    data: ChoiceData,
    draws: int,
    cluster: str | None,
    random_state: int | None,
    bookings: Any,
) -> Model:
    """`model`, with its uncertainty from `draws` refits by the `estimator` that made it."""
    if draws < 2:
        raise InputError(f"A bootstrap of {draws} draws has no spread. Use 200 or more.")
    used_bookings = model.details.get("n_bookings", 0) > 0
    if "matches" in model.details:
        raise InputError(
            "Matched bookings belong to these very searches, so the two cannot be resampled. Use "
            "the std_errors_ of BookingsLogit, with cluster= for a matching column."
        )
    if used_bookings and estimator.coverage == "all":
        raise InputError(
            'With coverage="all" the bookings belong to these very requests, so the two cannot be '
            "resampled. Use the std_errors_ of BookingsLogit."
        )
    if used_bookings != (bookings is not None):
        raise InputError("Give the bootstrap the bookings that the fit had, and only those.")
    table = Bookings.of(bookings, estimator.get_params()).once() if used_bookings else None
    cluster = cluster or data.table.roles.customer
    groups = np.arange(len(data)) if cluster is None else data.groups(cluster)
    seeds = np.random.default_rng(random_state).integers(2**31, size=draws).tolist()
    tasks = [(data, replace(estimator, random_state=seed), groups, table) for seed in seeds]
    fits, at_once = [], 4 * thread_count() if display.is_showing() else draws
    with display.steps("Bootstrap", draws) as done:
        for first in range(0, draws, at_once):
            fits += parallel.run(_refit, batch := tasks[first : first + at_once])
            done(len(batch))
    refits = pd.DataFrame([fit.coef.to_numpy() for fit in fits], columns=model.coef.index)
    alike = all(fit.structure and len(fit.shape) == len(model.shape) for fit in fits)
    drawn = pd.DataFrame([fit.parameters for fit in fits]) if alike else refits
    model = model.with_covariance(drawn.cov().to_numpy(), f"bootstrap, {draws} draws")
    return replace(model, bootstrap_coef=refits).with_shape_details()


def _refit(
    data: ChoiceData, estimator: Any, groups: np.ndarray, bookings: Bookings | None
) -> Model:
    random, count = np.random.default_rng(estimator.random_state), int(groups.max()) + 1
    times = np.bincount(random.integers(count, size=count), minlength=count)[groups]
    drawn = data.take(np.repeat(np.arange(len(data)), times))
    drawn = replace(drawn, copy=np.arange(len(drawn)) - np.repeat(np.cumsum(times) - times, times))
    return estimator.estimate(drawn, bookings and bookings.resampled(random))
