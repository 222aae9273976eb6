"""What the data cannot tell a model, said before it is fitted."""

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData, whole
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.errors import InputError, Unidentified
from ssldcm_pipeline.estimators.fitting.training import Training
from ssldcm_pipeline.logit.inference import collinear_groups
from ssldcm_pipeline.reading import spellings

FAR = 1e5
"""A term whose mean is more standard deviations from 0 loses its variance to rounding."""


def diagnose(training: Training) -> None:
    """Name the terms that the data cannot identify: an error, unless a penalty holds them."""
    if training.form.outside:
        _diagnose_demand(training)
    if training.structure and training.tally.rankings:
        training.note(
            "A nested logit has no likelihood for a ranking, so only first choices were used."
        )
    _diagnose_inputs(training)
    known = [name for name, (low, high) in training.ranges.items() if low == high]
    estimated = ~np.isin(training.encoder.names, known)
    components = np.zeros(len(estimated), bool)
    for name in training.settings.constraints.components:
        components[training.encoder.terms_named(name)] = True
    within = training.within * np.outer(estimated, estimated)
    problems = [
        f"The terms {training.named(group)} are collinear within requests. Drop one of them."
        for group in collinear_groups(within)
    ]
    if (constant := (estimated | components) & (np.diag(training.within) == 0)).any():
        problems.append(
            f"{training.named(constant)}: constant within every labeled request, so the labels say "
            "nothing about it. Drop it, or interact it with something that differs between "
            "alternatives."
        )
    if problems and training.settings.penalty == 0:
        raise InputError(f"{training.form.rows.source}: {' '.join(problems)}")
    for problem in problems:
        training.note(f"{problem} Meanwhile the penalty alone settles the estimate.")


def _diagnose_demand(training: Training) -> None:
    table, encoder, tally = training.form, training.encoder, training.tally
    if not (training.all_informative or tally.leavers):
        raise Unidentified(
            f"{table.rows.source}: every labeled request bought, so nothing says how many "
            "leave. Mark the requests that bought nothing with 0 on every row, or give "
            "BookingsLogit or Auto the table of bookings."
        )
    if not training.all_informative and tally.all_left == tally.requests:
        raise Unidentified(
            f"{table.rows.source}: no labeled request bought anything. If the purchases are "
            "in a table of bookings, give that to BookingsLogit or Auto."
        )
    if table.share is not None and _nobody_left_beside_buyers(training):
        training.note(
            "The counts include nobody who left a request that others bought from, so the share "
            "who buy may be too high. Give market_size, or count them on a row that outside_option "
            "names."
        )
    if training.scaling.origins is not None:
        means = training.scaling.origins[0]
        for term in np.flatnonzero(np.abs(means) > FAR * training.scaling.scale):
            name = training.names[term]
            raise InputError(
                f"{table.rows.source}: {name} is about {means[term]:,.0f} and varies by only "
                f"{training.scaling.scale[term]:.3g}, too little to tell from the constant. "
                f"Subtract its level, as in I({name} - {means[term]:.0f})."
            )
    used = [factor(f) for parts in encoder.products for f, _ in parts]
    levels = set().union(*(f.columns for f in used if not f.has_gap))
    for column in sorted(set().union(*(f.columns for f in used)) - levels):
        training.note(
            f"gap({column}) hides the level of {column}, so raising it on every offer loses no "
            f"purchase in this model. For demand, use {column} or log({column})."
        )


def _nobody_left_beside_buyers(training: Training) -> bool:
    data = training.data.take(training.labeled)
    if data.table.roles.weight or data.table.market_size or not len(data):
        return False
    return bool(np.isin(data.left, (0, 1)).all() and data.weight.max() > 1)


def _diagnose_inputs(training: Training) -> None:
    table = training.form
    count = len(table.ids) or len(training.source)
    if table.repeats > 1.25:
        training.note(
            f"The weights are whole numbers, so they count as repeats: {count:,} "
            f"requests as {count * table.repeats:,.0f}, with errors as small as that "
            "many would give. If they are survey weights, divide them by their mean."
        )
    for column, ends in training.column_ranges.items():
        if not any(map(spellings.is_code, ends)):
            continue
        for code in [c for c in training.source.parts.each(_code, column) if c is not None][:1]:
            training.note(
                f'"{column}" has the value {code:g}, which stands apart and was taken as a '
                f"number. If it means unknown, pass missing=[{code:g}], and drop those rows or "
                f"use fill({column}, ...)."
            )


def _code(data: ChoiceData, column: str) -> float | None:
    def find() -> list[float | None]:
        values = whole(data.table).thinned(10**6).column(column).dropna()
        return [spellings.missing_code(values.to_numpy(float)) if len(values) else None]

    return data.table.keep("code", column, find, 99)[0]
