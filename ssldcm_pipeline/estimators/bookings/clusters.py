"""Errors of a matched fit that allow for cells whose bookings move together."""

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.levels import Levels
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.bookings.catalogue import Catalogue
from ssldcm_pipeline.estimators.bookings.outcomes import Demand, known
from ssldcm_pipeline.estimators.fitting.clusters import FEW_CLUSTERS
from ssldcm_pipeline.estimators.fitting.training import Training
from ssldcm_pipeline.logit.cells import MomentConditions
from ssldcm_pipeline.logit.design import Design
from ssldcm_pipeline.logit.effects.family import Effects
from ssldcm_pipeline.logit.residuals import scores_by_offer
from ssldcm_pipeline.models.designs import sample_of
from ssldcm_pipeline.parallel import Parts
from ssldcm_pipeline.reading.names import find_column


def column_groups(training: Training, demand: Demand, cluster: str) -> np.ndarray:
    """By cell."""
    matches = demand.matches
    group = next((key.offers for key in matches.keys if find_column(cluster, [key.name])), None)
    if group is None:
        column = training.form.rows.find(cluster, as_text=True)
        offers = Catalogue(training.parts, training.form.rows.source, [column], ())
        codes = pd.factorize(offers.rows.table[column], use_na_sentinel=False)[0]
        group = per_cell(training.parts, demand, offers.on_rows(codes))
    if group is None or (count := len(np.unique(group))) < 2:
        raise InputError(
            f'"{cluster}" cannot cluster the cells: it needs one value in each, and several in '
            f"all. Name one of the matching columns: {', '.join(matches.account['columns'])}."
        )
    if count < FEW_CLUSTERS:
        training.note(
            f'"{cluster}" makes only {count} clusters, so the errors are themselves uncertain. '
            "Cluster by a column with more values if there is one."
        )
    return group


def product_groups(training: Training, demand: Demand) -> np.ndarray | None:
    """By cell. None if a cell has several products, or there are too few to cluster by."""
    products = Levels.across(training.parts, training.form.timing.expressions)
    group = per_cell(training.parts, demand, training.parts.map(_levels, products))
    return group if group is not None and len(np.unique(group)) >= FEW_CLUSTERS else None


def per_cell(
    parts: Parts[ChoiceData], demand: Demand, codes: Parts[np.ndarray]
) -> np.ndarray | None:
    """From codes on the tables' rows, each cell's, or -1 for no rows. None if one has several."""
    found = parts.each(_of_cells, demand.matches.cells, codes, len(demand.matches.counts))
    if any(own is None for own in found):
        return None
    each = np.array(found)
    return each.max(axis=0) if ((each == each.max(axis=0)) | (each < 0)).all() else None


def clustered(
    training: Training, demand: Demand, at: MomentConditions, group: np.ndarray
) -> np.ndarray:
    """From the `group` of each cell. A known outcome's score is divided among its offers' cells."""
    group, distinct = pd.factorize(group)
    sums = np.column_stack([np.bincount(group, line) for line in at.scores.T])
    given = demand.matches.cells, demand.linking, training.effects, at.coef, group
    sums += training.designs.sum(_label_sums, training.parts, *given)
    sums -= sums.mean(axis=0)
    # The variance of Student's t on G - 1 degrees of freedom, since the intervals are normal ones.
    return sums.T @ sums * len(distinct) / max(len(distinct) - 3, 1)


def _levels(data: ChoiceData, levels: Levels) -> np.ndarray:
    return levels.find(data.table.rows)


def _of_cells(
    data: ChoiceData, cell: np.ndarray, codes: np.ndarray, cells: int
) -> np.ndarray | None:
    found, cell, codes = np.full(cells, -1), cell[rows := data.table_rows()], codes[rows]
    found[cell] = codes
    return found if (found[cell] == codes).all() else None


def _label_sums(
    design: Design,
    data: ChoiceData,
    cell: np.ndarray,
    linking: bool,
    effects: Effects | None,
    coef: np.ndarray,
    group: np.ndarray,
) -> np.ndarray:
    data, design = data.subset(known(data, linking)), design.under(effects)
    scores, rows = scores_by_offer(design, sample_of(data), coef), data.table_rows()
    return np.column_stack([np.bincount(group[cell[rows]], s, group.max() + 1) for s in scores])
