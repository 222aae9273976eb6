"""The encoder: what a formula's columns are for given data, and their values on any data."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from math import prod
from typing import Any, TypeAlias

import numpy as np

from ssldcm_pipeline.choices.categories import Categories, label, level_key, level_order
from ssldcm_pipeline.choices.chunk import Chunk
from ssldcm_pipeline.choices.controls.history import History
from ssldcm_pipeline.choices.controls.price_test import PriceTest
from ssldcm_pipeline.choices.data import ChoiceData, Data
from ssldcm_pipeline.choices.effects import Effect
from ssldcm_pipeline.choices.grammar import MAX_TERMS, Term, parse
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.errors import InputError, nearest, require
from ssldcm_pipeline.reading.names import find_column, header_key

PURCHASE = "purchase"
"""The product of no factors: 1 on every offer, against 0 for buying nothing."""
Chunks = Callable[[], Iterable[Chunk]]
Product = tuple[tuple[str, str | None], ...]
"""One column: its factors, each with the level that it indicates, or None for a number."""


@dataclass(frozen=True)
class Encoder:
    names: tuple[str, ...]
    products: tuple[Product, ...]
    levels: tuple[tuple[str, tuple[str, ...]], ...]
    """Each categorical factor with its levels, the reference first."""
    controls: tuple["Control", ...] = ()
    """What makes the last terms. A table that has a column named as one of those keeps it, which
    holds it fixed when prices change."""
    offsets: tuple[str, ...] = ()
    """Expressions whose coefficient is fixed at 1."""
    lenient: bool = False
    """Whether a category that was not seen counts as the reference."""
    effects: tuple[Effect, ...] = ()
    muted: bool = False
    """Whether the controls are all 0."""

    @classmethod
    def learn(
        cls, terms: Sequence[Term], data: Data, full: bool = False, outside: bool = False
    ) -> "Encoder":
        """Find the levels. Unless `full`, leave out the reference levels that are redundant.

        With an `outside` option the first term is the constant, and nothing cancels.
        """
        offsets = tuple(
            term[0] for term in terms if len(term) == 1 and term[0].startswith("offset(")
        )
        terms = [term for term in terms if term[0] not in offsets or len(term) > 1]
        require(
            not any("offset(" in f for term in terms for f in term),
            "An offset() stands alone in a formula. Put any product inside it.",
        )
        levels = _find_levels(list(dict.fromkeys(f for term in terms for f in term)), data)
        identity = partial(_identity, same_gaps=not outside)
        spanned = {identity(term) for term in terms}

        def redundant(rest: Sequence[str]) -> bool:
            """Whether the model has this product already, or it cancels within every request."""
            return not full and (
                identity(rest) in spanned
                or all(not outside and all(data.parts.each(_is_constant, f)) for f in rest)
            )

        columns: dict[str, Product] = {PURCHASE: ()} if outside else {}
        for term in terms:
            options, reduced = [], False
            for expression in term:
                name = factor(expression).name
                if expression not in levels:
                    options.append([(name, (expression, None))])
                    continue
                drop = redundant([other for other in term if other != expression])
                reduced |= drop
                mark = ("S." if factor(expression).summed else "T.") * drop
                options.append(
                    [(f"{name}[{mark}{v}]", (expression, v)) for v in levels[expression][drop:]]  # type: ignore[misc]
                )
            if len(columns) + prod(map(len, options)) > MAX_TERMS:
                raise InputError(
                    f"The formula has more than {MAX_TERMS} terms once its categories are "
                    "expanded. Put a category with many levels after a bar, as in "
                    '"price | market", or group its rare levels.'
                )
            combinations = list(product(*options))
            numeric = [expression for expression in term if expression not in levels]
            if len(numeric) < len(term) and not reduced:  # these columns add up to `numeric`
                combinations = combinations[redundant(numeric) :]
                spanned.add(identity(numeric))
            for parts in combinations:
                columns[":".join(name for name, _ in parts)] = tuple(part for _, part in parts)
        if outside and columns[PURCHASE]:
            raise InputError(f'"{PURCHASE}" is the outside option\'s constant. Rename that column.')
        return cls(tuple(columns), tuple(columns.values()), tuple(levels.items()), (), offsets)

    @property
    def outside(self) -> bool:
        return () in self.products

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(f for parts in self.products for f, _ in parts))

    @property
    def control_names(self) -> list[str]:
        """Of the terms that are controls."""
        return [name for control in self.controls for name in control.names if name in self.names]

    @property
    def columns(self) -> list[str]:
        """All that a table needs."""
        plain = [f for f in self.factors if f.strip("`") not in self.control_names]
        names = [name for f in (*plain, *self.offsets) for name in sorted(factor(f).columns)]
        names += [name for effect in self.effects for name in effect.levels.columns]
        names += [name for control in self.controls for name in control.columns if not self.muted]
        return list(dict.fromkeys(names))

    def with_controls(self, controls: Sequence["Control"]) -> "Encoder":
        names = tuple(name for control in controls for name in control.names)
        products = tuple(((f"`{name}`", None),) for name in names)
        return replace(
            self,
            names=self.names + names,
            products=self.products + products,
            controls=tuple(controls),
        )

    def encode(self, chunk: Chunk, expression: str) -> np.ndarray:
        name = expression.strip("`")
        for control in self.controls:
            if name in control.names and self.muted:
                return np.zeros(chunk.size)
            if name in control.names and name not in chunk.rows.columns:
                if name not in chunk.controls:
                    chunk.controls |= zip(control.names, control.values(chunk, self), strict=True)
                return chunk.controls[name]
        return _encode(chunk, expression, dict(self.levels).get(expression), self.lenient)

    def matrix(self, chunk: Chunk, known: Mapping[str, np.ndarray] = {}) -> np.ndarray:
        """The values on these rows, terms by rows. Some factors may be `known` already."""
        levels = dict(self.levels)
        values = dict(known)
        matrix = np.empty((len(self.names), chunk.size))
        for row, name, parts in zip(matrix, self.names, self.products, strict=True):
            if not parts:
                row[:] = 1
            for index, (expression, level) in enumerate(parts):
                if expression not in values:  # not before, so that it is still in the cache
                    values[expression] = self.encode(chunk, expression)
                value = values[expression]
                if level is not None:
                    reference = (
                        (value == 0) * 1.0 if f"{factor(expression).name}[S." in name else None
                    )
                    value = value == levels[expression].index(level)
                    value = value if reference is None else value - reference
                if index:
                    row *= value
                else:
                    row[:] = value
        return matrix

    def offset(self, chunk: Chunk) -> np.ndarray | int:
        return sum(map(chunk.numbers, self.offsets))

    def effect(self, chunk: Chunk) -> np.ndarray | int:
        """The sum of each row's fixed effects."""
        return sum(effect.values(chunk) for effect in self.effects)

    def columns_of(self, term: int) -> frozenset[str]:
        return frozenset().union(*(factor(f).columns for f, _ in self.products[term]))

    def terms_with(self, column: str) -> list[int]:
        return [t for t in range(len(self.names)) if find_column(column, self.columns_of(t))]

    def terms_named(self, name: str) -> list[int]:
        """As the summary names one, or as a formula writes some: "room" is all of its levels."""
        if exact := find_column(name, self.names):
            return [self.names.index(exact)]
        written = [_identity([f for f, _ in parts], True) for parts in self.products]
        for same in (str, header_key):
            try:
                wanted = [set(map(same, _identity(term, True))) for term in parse(name)]
            except InputError:
                wanted = [{same(name)}]
            if found := [t for t, own in enumerate(written) if set(map(same, own)) in wanted]:
                return found
        return []

    def joined(self, other: "Encoder") -> "Encoder":
        """With the other's terms after these, less any that both have."""
        other = other.select(t for t, name in enumerate(other.names) if name not in self.names)
        return replace(
            self,
            names=self.names + other.names,
            products=self.products + other.products,
            levels=tuple((dict(other.levels) | dict(self.levels)).items()),
        )

    def select(self, terms: Iterable[int]) -> "Encoder":
        terms = list(terms)
        names = tuple(self.names[term] for term in terms)
        return replace(self, names=names, products=tuple(self.products[term] for term in terms))

    def to_json(self) -> dict[str, Any]:
        terms = {n: [list(p) for p in ps] for n, ps in zip(self.names, self.products, strict=True)}
        return {
            "terms": terms,
            "levels": {name: list(values) for name, values in self.levels},
            "controls": [control.to_json() for control in self.controls],
            "offsets": self.offsets,
            "effects": [effect.to_json() for effect in self.effects],
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Encoder":
        products = tuple(tuple((f, level) for f, level in ps) for ps in stored["terms"].values())
        for expression, level in (part for parts in products for part in parts):
            factor(expression)
            if level is not None:
                stored["levels"][expression].index(level)
        levels = tuple((name, tuple(values)) for name, values in stored["levels"].items())
        controls = tuple(
            Residual.from_json(c)
            if isinstance(c, list)
            else (PriceTest if "price_test" in c else History).from_json(c)
            for c in stored.get("controls", [])
        )
        effects = tuple(map(Effect.from_json, stored.get("effects", [])))
        offsets = tuple(stored.get("offsets", ()))
        return cls(tuple(stored["terms"]), products, levels, controls, offsets, effects=effects)


@dataclass(frozen=True)
class Residual:
    """The part of a column that its instruments and the other terms leave unexplained."""

    column: str
    first_stage: Encoder
    """It takes the values of any earlier controls from the model's encoder."""
    coef: tuple[float, ...]
    mean: float = 0.0
    """Over the table that it was fitted on."""

    @property
    def names(self) -> tuple[str, ...]:
        return (f"residual({self.column})",)

    @property
    def columns(self) -> list[str]:
        return [name for name in self.first_stage.columns if not name.startswith("history(")]

    def values(self, chunk: Chunk, encoder: Encoder) -> np.ndarray:
        stage = self.first_stage
        earlier = [f for f in stage.factors if f.strip("`") in encoder.control_names]
        terms = stage.matrix(chunk, {f: encoder.encode(chunk, f) for f in earlier})
        explained = np.einsum("t,tr->r", self.coef, terms) + stage.effect(chunk)
        return (chunk.numbers(f"`{self.column}`") - explained)[None]

    def to_json(self) -> list[Any]:
        return [self.column, self.first_stage.to_json(), self.coef, self.mean]

    @classmethod
    def from_json(cls, stored: list[Any]) -> "Residual":
        column, first_stage, coef, *mean = stored
        return cls(column, Encoder.from_json(first_stage), tuple(coef), *mean)


Control: TypeAlias = Residual | History | PriceTest
"""Terms that stand in for what the seller knew. Each kind has `names` and their `values`."""


def _identity(expressions: Iterable[str], same_gaps: bool) -> frozenset[str]:
    """What a product multiplies. C(x) is x, and so is gap(x) up to a constant."""
    names = (factor(expression).name for expression in expressions)
    return frozenset(
        n[4:-1] if same_gaps and n.startswith("gap(") else _without_c(n) for n in names
    )


def _without_c(name: str) -> str:
    return name[2:-1] if name.startswith("C(") else name


def is_constant(expression: str, chunks: Chunks) -> bool:
    for chunk in chunks():
        values = chunk.values(expression)
        if isinstance(values, Categories):
            values = values.positions(values.labels)
        if chunk.varying_rows(values).any():
            return False
    return True


def _is_constant(part: ChoiceData, expression: str) -> bool:
    return is_constant(expression, part.table.chunks)


def _find_levels(expressions: list[str], data: Data) -> dict[str, tuple[str, ...]]:
    found = data.parts.each(_spellings, expressions, False)
    expressions = [e for e in expressions if any(e in own for own in found)]
    if any(len(own) < len(expressions) for own in found):  # text in some files, numbers in others
        found = data.parts.each(_spellings, expressions, True)
    return {e: _ordered(e, sum((own[e] for own in found), Counter())) for e in expressions}


def _spellings(part: ChoiceData, expressions: list[str], as_text: bool) -> dict[str, Counter[str]]:
    """Of those that are categories."""
    spellings: dict[str, Counter[str]] = {expression: Counter() for expression in expressions}
    for chunk in part.table.chunks():
        for expression in list(spellings):
            values = chunk.categories(expression) if as_text else chunk.values(expression)
            if not isinstance(values, Categories):
                del spellings[expression]
                continue
            spellings[expression].update(values.counts())
            if len(spellings[expression]) > 2 * MAX_TERMS:
                raise InputError(
                    f"{chunk.rows.source}: {factor(expression).name} has more than {MAX_TERMS} "
                    "categories. If it is a request's id, leave it out. Otherwise put it after a "
                    'bar for fixed effects, as in "price | market", or group its values.'
                )
        if not spellings:
            break
    return spellings


def _ordered(expression: str, spellings: Counter[str]) -> tuple[str, ...]:
    """Each level in its commonest spelling, the reference first."""
    by_key: dict[str, str] = {}
    for spelling in sorted(spellings, key=lambda text: (-spellings[text], text)):
        by_key.setdefault(level_key(spelling), spelling)
    levels = sorted(by_key.values(), key=level_order)
    if (reference := factor(expression).reference) is not None:
        if level_key(reference) not in by_key:
            raise InputError(
                f'{factor(expression).name} has no level "{reference}" to be its reference. '
                + nearest(label(reference), levels)
            )
        levels.sort(key=lambda level: level != by_key[level_key(reference)])
    return tuple(levels)


def _encode(
    chunk: Chunk, expression: str, levels: Sequence[str] | None, lenient: bool
) -> np.ndarray:
    """A factor's numbers, or each row's index among its levels."""
    name, source = factor(expression).name, chunk.rows.source
    if levels is None:
        return chunk.numbers(expression)
    values = chunk.categories(expression)
    positions = values.positions(levels)
    if lenient:
        return np.maximum(positions, 0)
    if (unseen := np.flatnonzero(positions < 0)).size:
        first = values.labels[values.codes[unseen[0]]]
        raise InputError(
            f'{source}: {name} has the category "{first}", which was not seen in training (first: '
            f"{chunk.rows.locate(int(chunk.offsets[0] + unseen[0]))}). "
            f"{nearest(first, levels)} Map it to a known category, fit the model on data that has "
            'it, or predict with unseen="reference".'
        )
    return positions
