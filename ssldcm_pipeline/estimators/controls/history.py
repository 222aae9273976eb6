"""Making the controls for a product's history, and noticing where effects per product overshoot."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssldcm_pipeline.choices.chunk import Chunk
from ssldcm_pipeline.choices.controls.history import History
from ssldcm_pipeline.choices.data import ChoiceData, Data
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.choices.levels import Levels
from ssldcm_pipeline.choices.timing import DAYS_LEFT, Timing
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.errors import require
from ssldcm_pipeline.estimators.bookings.outcomes import Demand
from ssldcm_pipeline.estimators.controls.first_stage import FirstStage, other_terms
from ssldcm_pipeline.estimators.controls.ledger import Ledger
from ssldcm_pipeline.estimators.fitting.absorbing import levels_of
from ssldcm_pipeline.models.designs import encoder_for
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.parallel import Parts
from ssldcm_pipeline.reading.names import find_column

REFITS = 4
CLEAR = 4.0
"""Standard errors by which a term must follow yesterday's sales."""


def history_of(estimator: Any, data: ChoiceData, demand: Demand | None) -> History:
    """The expected sales are the model's without these controls, so the two are found in turn."""
    column, timing = estimator.history, data.table.timing
    encoder, source = encoder_for(data, estimator.formula), data.table.rows.source
    require(
        isinstance(column, str) and encoder.terms_with(column),
        f'history is {column!r}. Give the price\'s column in the formula, as in history="price".',
    )
    require(
        timing.product and timing.time,
        f"{source}: history needs each offer's product and time. Name their columns, as in "
        'product=["flight", "departs"], time="searched".',
    )
    ledger, column = Ledger(data, demand), data.table.rows.find(column)
    require(
        ledger.is_exact,
        f"{source}: history needs each booking's product and day, and these are matched more "
        f"coarsely. Match on {', '.join([*timing.product, str(timing.time)])}, or omit history.",
    )
    require(
        len(np.unique(ledger.keys >> 32)) < len(ledger.keys),
        f"{source}: no product is shown on two days, so none has a history. Check that product "
        "does not include the time, or omit history.",
    )
    prices = _unexplained(ledger, encoder, column, levels_of(data.parts, estimator.formula))
    plain, controls = replace(estimator, history=None, instruments=None), list[History]()
    for _ in range(REFITS):
        model = plain.estimate(data, demand, controls=controls)
        records = np.array([ledger.sold, ledger.expected(model.without_controls()), prices], "f4")
        controls = [History(column, ledger.products, str(timing.time), ledger.keys, records)]
    return controls[0]


def _unexplained(
    ledger: Ledger, encoder: Encoder, column: str, factors: list[Levels]
) -> np.ndarray:
    """The price, or its logarithm if the formula has that, less what the rest explains of it."""
    forms = [f for f in encoder.factors if find_column(column, factor(f).columns)]
    price = (
        forms[0] if len(forms) == 1 and factor(forms[0]).name.startswith("log") else f"`{column}`"
    )
    stage = FirstStage(ledger.data.here, other_terms(encoder, [column]), price, factors)
    terms = stage.fitted(coef := np.linalg.lstsq(stage.x, stage.y)[0])

    def residuals(chunk: Chunk) -> np.ndarray:
        return (chunk.numbers(price) - coef @ terms.matrix(chunk) - terms.effect(chunk))[None]

    return ledger.means(residuals)[0]


def is_per_product(parts: Parts[ChoiceData], timing: Timing, levels: Levels) -> bool:
    """Whether each of these levels is within one product."""
    if len(levels) < len(Levels.across(parts, timing.expressions)):
        return False
    return len(Levels.across(parts, [*levels.expressions, *timing.expressions])) == len(levels)


def overshooting(model: Model, data: Data, demand: Demand | None) -> list[str]:
    """Warnings of terms that react to a product's sales, where each product has its own effect."""
    timing, encoder = data.form.timing, model.encoder
    parts = demand.parts_of(data) if isinstance(demand, Demand) else data.parts
    if not (timing.product and timing.time) or not any(
        is_per_product(parts, timing, effect.levels) for effect in encoder.effects
    ):
        return []
    written = [t for t, n in enumerate(encoder.names) if encoder.products[t]]
    terms = encoder.select(t for t in written if encoder.names[t] not in encoder.control_names)
    return [
        f"{name} reacts to a product's earlier sales, and each product has its own fixed effect. "
        "That overshoots: a lucky day raises a price, and the ordinary days after it look like its "
        "effect. Use coarser effects with history= instead."
        for name in reacting(Ledger(data, demand), model, terms)
    ]


def reacting(ledger: Ledger, model: Model, terms: Encoder) -> list[str]:
    """The terms that move after a product has sold more or less than the model expects."""
    follows = np.diff(product := ledger.keys >> 32) == 0
    if not (ledger.is_exact and follows.any()):
        return []
    stage = ledger.keys & 0xFFFFFFFF
    if find_column(DAYS_LEFT, ledger.data.form.rows.columns):
        stage = ledger.means(lambda chunk: chunk.numbers(DAYS_LEFT)[None])[0].round()
    stage = np.unique(stage[1:][follows], return_inverse=True)[1]
    surprise, found = (ledger.sold - ledger.expected(model))[:-1][follows], []
    for name, means in zip(terms.names, ledger.means(terms.matrix), strict=True):
        change = np.diff(means)[follows]
        change -= (np.bincount(stage, change) / np.bincount(stage))[stage]  # not the usual rise
        change[np.abs(change) < 1e-9 * np.abs(means).max()] = 0
        together = np.bincount(product[1:][follows], change * surprise)
        found += [name] * bool(abs(together.sum()) > CLEAR * np.sqrt(together @ together))
    return found
