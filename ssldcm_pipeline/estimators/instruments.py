"""A control function: the two stages that correct for prices which follow demand."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Control, Encoder
from ssldcm_pipeline.errors import InputError, require
from ssldcm_pipeline.models.designs import encoder_for
from ssldcm_pipeline.models.model import Model

Instruments: TypeAlias = Mapping[str, Sequence[str]]
WEAK = 10.0
"""The first stage's F under which the correction is unreliable."""
MOST_ROWS = 1_000_000
"""Of the first stage. Its uncertainty is that of the rows that it has."""


def two_stages(estimator: Any, data: ChoiceData, bookings: Any) -> Model:
    """The first stage's uncertainty is carried through by refitting with its coefficients moved."""
    given, encoder = estimator.instruments, encoder_for(data, estimator.formula)
    require(
        isinstance(given, Mapping) and all(given.values()),
        'Give instruments by the column that they move, as in {"price": ["fuel_cost"]}.',
    )
    listed = {column: [own] if isinstance(own, str) else list(own) for column, own in given.items()}
    some = data.thinned(MOST_ROWS).in_memory()
    stages = [_first_stage(some, encoder, column, listed) for column in listed]
    controls = [control for control, *_ in stages]
    model = estimator.estimate(data, bookings, controls=controls)
    again, covariance = replace(estimator, penalty=model.penalty), model.parameter_covariance
    for index, (control, uncertainty, _) in enumerate(stages):
        # A term that is in both stages is simply traded against the residual.
        names, slope = control.first_stage.names, np.zeros((len(covariance), len(control.coef)))
        for term, name in enumerate(names):
            if name in encoder.names and not model.structure.is_simulated:
                slope[encoder.names.index(name), term] = model.coef[control.name]
            elif control.first_stage.products[term] or encoder.outside:
                step = 0.2 * np.sqrt(uncertainty[term, term]) + 1e-12
                moved = replace(
                    control, coef=tuple(control.coef + step * (np.array(names) == name))
                )
                refit = again.estimate(
                    data, bookings, controls=[*controls[:index], moved, *controls[index + 1 :]]
                )
                slope[:, term] = (refit.parameters - model.parameters) / step
        covariance = covariance + slope @ uncertainty @ slope.T
    strength = pd.Series({c.column: f for c, _, f in stages}, name="F")
    weak = [
        f'The instruments of "{column}" are weak (F = {f:.1f}, under {WEAK:.0f}), so its effect '
        "and its interval cannot be trusted. Find one that moves it more, such as a cost or a "
        "price test."
        for column, f in strength[~(strength >= WEAK)].items()
    ]
    remarks = [f'The first stage of "{column}" has F = {f:.1f}.' for column, f in strength.items()]
    model = model.with_covariance(covariance, f"{model.covariance_kind}, two stages")
    model = replace(model, notes=[*model.notes, *weak], remarks=[*model.remarks, *remarks])
    return model.with_shape_details().with_details(first_stage_f=strength)


def _first_stage(
    data: ChoiceData, encoder: Encoder, column: str, listed: Instruments
) -> tuple[Control, np.ndarray, float]:
    """The control, the covariance of its coefficients, and the instruments' F."""
    from statsmodels.regression.linear_model import OLS

    chunk, rows = data.table.chunk(0, len(data)), data.table.rows
    require(encoder.terms_with(column), f'"{column}" has instruments, but is not in the formula.')
    for name in listed[column]:
        require(
            not encoder.terms_with(name),
            f'"{name}" is in the formula, so it cannot be an instrument: one must move the price, '
            "and nothing else that customers care about.",
        )
    own = Encoder.learn(
        [(f"`{rows.find(name, True)}`",) for name in listed[column]],
        lambda: [chunk],
        outside=True,
    )
    moved = {term for name in listed for term in encoder.terms_with(name)}
    others = encoder.select(
        t for t, parts in enumerate(encoder.products) if parts and t not in moved
    )
    both = Encoder(
        own.names + others.names, own.products + others.products, own.levels + others.levels
    )
    x, y, count = both.matrix(chunk).T, chunk.numbers(f"`{column}`"), len(own.names)
    # A price is set once for all the searches that show it, so those rows are one observation.
    shown = pd.DataFrame(x[:, 1:count])
    shown = shown if len(shown.drop_duplicates()) >= 50 else shown.assign(price=y)
    groups = shown.groupby(list(shown)).ngroup().to_numpy()
    if count < 2 or not np.ptp(x[:, 1:count], axis=0).all():
        raise InputError(
            f'An instrument of "{column}" has one value throughout. Name one that varies.'
        )
    fit = OLS(y, x).fit(cov_type="cluster", cov_kwds={"groups": groups})
    covariance, effect = fit.cov_params(), fit.params[1:count]
    strength = float(effect @ np.linalg.pinv(covariance[1:count, 1:count]) @ effect) / (count - 1)
    return Control(rows.find(column), both, tuple(fit.params.tolist())), covariance, strength
