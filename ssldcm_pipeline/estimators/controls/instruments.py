"""A control function: the two stages that correct for prices which follow demand."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Control, Encoder, Residual
from ssldcm_pipeline.choices.levels import combined, distinct
from ssldcm_pipeline.choices.timing import days
from ssldcm_pipeline.errors import require
from ssldcm_pipeline.estimators.controls.first_stage import FirstStage, other_terms
from ssldcm_pipeline.estimators.fitting.absorbing import levels_of
from ssldcm_pipeline.models.designs import encoder_for
from ssldcm_pipeline.models.facing import residual_moments
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.reading.names import is_ours

Instruments: TypeAlias = Mapping[str, Sequence[str]]
WEAK = 10.0
"""The first stage's F under which the correction is unreliable."""


def two_stages(
    estimator: Any, data: ChoiceData, bookings: Any, earlier: Sequence[Control]
) -> Model:
    """The first stage's uncertainty is carried through by refitting with its coefficients moved."""
    stages = _first_stages(data, estimator.formula, estimator.instruments, earlier)
    residuals = [control for control, *_ in stages]
    model = estimator.estimate(data, bookings, controls=[*earlier, *residuals])
    again, covariance = replace(estimator, penalty=model.penalty), model.parameter_covariance
    for control, uncertainty, _ in stages:
        # A term that is in both stages is simply traded against the residual.
        names, slope = control.first_stage.names, np.zeros((len(covariance), len(control.coef)))
        for term, name in enumerate(names):
            if name in model.coef and not (model.structure.is_simulated or model.is_constrained):
                slope[model.encoder.names.index(name), term] = model.coef[control.names[0]]
            elif control.first_stage.products[term] or model.encoder.outside:
                step = 0.2 * np.sqrt(uncertainty[term, term]) + 1e-12
                coef = tuple(control.coef + step * (np.array(names) == name))
                moved = [replace(c, coef=coef) if c is control else c for c in residuals]
                refit = again.estimate(data, bookings, controls=[*earlier, *moved])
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


def _first_stages(
    data: ChoiceData, formula: str, given: Instruments, earlier: Sequence[Control]
) -> list[tuple[Residual, np.ndarray, float]]:
    """For each column: its control, the covariance of its coefficients, and the instruments' F.
    Each has all the instruments, since one that it lacked would stay in its residual."""
    from statsmodels.regression.linear_model import OLS

    rows, encoder = data.table.rows, encoder_for(data, formula).with_controls(earlier)
    names, instruments = _instruments(data, encoder, given)
    others, count = other_terms(encoder, list(given)), len(instruments.names)
    terms = replace(
        others,
        names=instruments.names + others.names[1:],
        products=instruments.products + others.products[1:],
        levels=instruments.levels + others.levels,
    )
    factors = levels_of(data.parts, formula)
    weighted = bool(data.table.roles.weight and not data.table.roles.counts)
    stages = [FirstStage(data, terms, f"`{rows.find(c)}`", factors, weighted) for c in given]
    x, prices = stages[0].x, np.column_stack([stage.y for stage in stages])
    require(
        len(given) < count
        and stages[0].terms.names[:count] == instruments.names
        and np.ptp(x[:, 1:count], axis=0).all(),
        f"The instruments ({', '.join(names)}) must be as many as the columns that they move, and "
        "each must vary, also within the levels of any fixed effects. Name others.",
    )
    groups = _price_settings(stages[0].sample, names, [rows.find(column) for column in given])

    def fit(y: np.ndarray) -> Any:
        return OLS(y, x).fit(cov_type="cluster", cov_kwds={"groups": groups})

    fits, found = list(map(fit, prices.T)), []
    for index, (column, stage, own) in enumerate(zip(given, stages, fits, strict=True)):
        tested = own
        if rest := [k for k in range(len(fits)) if k != index]:
            # Sanderson and Windmeijer (2016): what the instruments move beyond the other columns.
            explained = np.column_stack(
                [*(fits[k].fittedvalues for k in rest), x[:, :1], x[:, count:]]
            )
            shared = np.linalg.lstsq(explained, stage.y)[0][: len(rest)]
            tested = fit(stage.y - prices[:, rest] @ shared)
        effect, covariance = tested.params[1:count], tested.cov_params()[1:count, 1:count]
        strength = float(effect @ np.linalg.pinv(covariance) @ effect) / (count - len(given))
        fitted = replace(stage.fitted(own.params), controls=())
        control = Residual(rows.find(column), fitted, tuple(own.params.tolist()))
        mean = residual_moments(control, encoder, data.table)[0]
        found.append((replace(control, mean=mean), own.cov_params(), strength))
    return found


def _instruments(
    data: ChoiceData, encoder: Encoder, given: Instruments
) -> tuple[list[str], Encoder]:
    """Their columns, and their terms after a constant."""
    require(
        isinstance(given, Mapping) and all(given.values()),
        'Give instruments by the column that they move, as in {"price": ["fuel_cost"]}.',
    )
    for column in given:
        require(
            encoder.terms_with(column), f'"{column}" has instruments, but is not in the formula.'
        )
    listed = [n for names in given.values() for n in ([names] if isinstance(names, str) else names)]
    names = list(dict.fromkeys(data.table.rows.find(name, True) for name in listed))
    for name in names:
        require(
            not encoder.terms_with(name),
            f'"{name}" is in the formula, so it cannot be an instrument: one must move the price, '
            "and nothing else that customers care about.",
        )
    return names, Encoder.learn([(f"`{n}`",) for n in names], data, outside=True)


def _price_settings(sample: ChoiceData, instruments: list[str], prices: list[str]) -> np.ndarray:
    """A price is set once for all the searches that show it, so those rows are one observation."""
    table, rows = sample.table, sample.table_rows()

    def codes(names: Sequence[str]) -> list[np.ndarray]:
        return [distinct(table.rows, name)[0][rows] for name in names]

    if len((same := combined(codes(instruments)))[1]) >= 50:
        return same[0]
    if (timing := table.timing).product and timing.time:
        day = days(table.rows, timing.time)[rows]
        return combined([timing.products(table.rows)[1][rows], day - day.min()])[0]
    # The arms of a test are few. So find the coarsest columns that settle both arm and price.
    settled = combined(codes([*instruments, *prices]))[0]
    barred = [*instruments, *prices, table.roles.choice, table.roles.counts, table.roles.rank]
    columns = codes(
        [name for name in table.rows.columns if name not in barred and not is_ours(name)]
    )
    columns = [0 * rows, *sorted(columns, key=np.max)[:30]]
    for index in range(len(columns) - 1, 0, -1):
        group, first = combined(fewer := columns[:index] + columns[index + 1 :])
        if len(first) >= 50 and (settled == settled[first][group]).all():
            columns = fewer
    return combined(columns)[0]
