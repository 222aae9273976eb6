"""Design matrices of ChoiceData, built once and shared by all of its views."""

from collections.abc import Callable

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData, Data
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.choices.grammar import parse
from ssldcm_pipeline.choices.spread.data import OnWorkers
from ssldcm_pipeline.choices.table import Table
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.logit.design import Design, Sample
from ssldcm_pipeline.logit.families.ranking import padded
from ssldcm_pipeline.logit.family import Block
from ssldcm_pipeline.storage.machine import budget
from ssldcm_pipeline.storage.scratch import Scratch


def encoder_for(data: Data, formula: str) -> Encoder:
    table, terms = data.form if isinstance(data, OnWorkers) else table_of(data), parse(formula)
    encoder = table.keep(
        "encoder",
        formula,
        lambda: Encoder.learn(terms, data, outside=table.outside),
        most=4,
    )
    if not encoder.names:
        raise InputError(
            f'{table.rows.source}: every category in "{formula}" has a single level, so there is '
            "nothing to estimate. Add a term that differs between alternatives."
        )
    return encoder


def design_for(data: ChoiceData, encoder: Encoder, extra: Encoder | None = None) -> Design:
    """The encoder's terms, followed by those of `extra` with every gap read as the plain value."""
    table = table_of(data)

    def matrix(first: int, last: int) -> np.ndarray:
        terms = encoder.matrix(chunk := table.chunk(first, last))
        table.ranges.append(chunk.ranges)
        if encoder.offsets or encoder.effects:
            terms = np.vstack([encoder.offset(chunk) + encoder.effect(chunk), terms])
        if extra is None:
            return terms
        return np.vstack([terms, extra.matrix(table.chunk(first, last, plain_gaps=True))])

    n_terms = len(encoder.names) + (len(extra.names) if extra else 0)
    kind = "design" if extra is None else "extended design"
    return table.keep(kind, (encoder, extra), lambda: _build(table, n_terms, matrix, encoder))


def sample_of(data: ChoiceData) -> Sample:
    return Sample(data.requests, data.depth, data.weight)


def table_of(data: ChoiceData) -> Table:
    return checked(data).table


def checked(data: ChoiceData) -> ChoiceData:
    if not isinstance(data, ChoiceData):
        raise InputError(
            f"A model takes ChoiceData, not {type(data).__name__}. Make it with "
            "ChoiceData.from_long(table, request=..., choice=...)."
        )
    return data


def _build(
    table: Table, n_terms: int, matrix: Callable[[int, int], np.ndarray], encoder: Encoder
) -> Design:
    # A quarter, since a study holds a second design and DuckDB's share at the same time.
    wide = n_terms + (padded(n_terms) if table.depth.max() > 1 else 0)
    scratch = Scratch() if 8 * wide * table.offsets[-1] > budget(table.memory) / 4 else None

    def block(first: int, last: int) -> Block:
        start, stop = table.offsets[first], table.offsets[last]
        offsets, rank = table.offsets[first : last + 1] - start, table.rank[start:stop]
        terms = matrix(first, last)
        share = np.zeros(0) if table.share is None else table.share[start:stop]
        if encoder.outside:
            ends, offers = offsets[1:], np.ones(len(rank) + last - first, bool)
            if len(share):
                share = np.insert(
                    share, ends, np.maximum(1 - np.add.reduceat(share, offsets[:-1]), 0)
                )
            rank = np.insert(rank, ends, table.none_rank[first:last])
            offsets = offsets + np.arange(len(offsets))
            offers[offsets[1:] - 1] = False
            terms, given = np.zeros((len(terms), len(rank))), terms
            for row, values in zip(terms, given, strict=True):
                row[offers] = values
        if scratch is not None:
            np.save(path := scratch.path / f"{first}.npy", terms)
        return Block(terms if scratch is None else path, offsets, rank, share, encoder.outside)

    return Design(
        table.each_block(block),
        n_terms,
        scratch,
        offset=1.0 if encoder.offsets or encoder.effects else None,
    )
