"""What `nests=` says, and the tree that it makes of a table's rows."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import Categories, label, level_key, level_order
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.choices.grammar import split
from ssldcm_pipeline.choices.table import Table
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.errors import InputError, nearest, require
from ssldcm_pipeline.logit.design import Design
from ssldcm_pipeline.logit.families.nested import Nested
from ssldcm_pipeline.logit.families.trees import NONE
from ssldcm_pipeline.models.designs import design_for
from ssldcm_pipeline.models.structure import Structure

NestsGiven: TypeAlias = str | Mapping[str, Sequence[Any]]
MOST_LEVELS = 8


@dataclass(frozen=True)
class Nests(Structure):
    key = "nests"

    text: str = ""
    members: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """Named nests, each with its alternatives. There are these or `text`."""
    order: tuple[str, ...] = ()
    """The values that windows slide over."""
    fixed: tuple[str, ...] = ()
    """The λ that stay at 1."""

    def __post_init__(self) -> None:  # JSON gives lists
        vars(self).update(
            members=tuple((n, tuple(a)) for n, a in self.members),
            order=tuple(self.order),
            fixed=tuple(self.fixed),
        )

    @classmethod
    def parse(cls, given: NestsGiven) -> "Nests":
        if isinstance(given, str) and given.strip():
            nests = cls(given)
            for expression in nests.expressions:
                factor(expression)
            return nests
        named = given if isinstance(given, Mapping) else {}
        require(
            named and all(isinstance(listed, list | tuple | set) for listed in named.values()),
            f'nests is {given!r}. Give a column, as in "stops", or lists of alternatives, as in '
            f'{{"rail": ["train", "metro"]}}.',
        )
        members = ((str(n), tuple(sorted(set(map(label, listed))))) for n, listed in named.items())
        return cls(members=tuple(members))

    @classmethod
    def of(cls, given: NestsGiven, table: Table) -> "Nests":
        nests = cls.parse(given)
        known = _levels(table, _alternative(table))[1] if nests.members else []
        for name, listed in nests.members:
            for stranger in (a for a in listed if level_key(a) not in map(level_key, known)):
                raise InputError(
                    f'The nest "{name}" has "{stranger}", which is not an alternative. '
                    f"{nearest(stranger, known)}"
                )
        windows = [levels[0] for levels, width in nests.dimensions if width > 1]
        values = {value for expression in windows for value in _levels(table, expression)[1]}
        return replace(nests, order=tuple(sorted(values, key=level_order)))

    @property
    def dimensions(self) -> list[tuple[list[str], int]]:
        """What is crossed: for each, its levels from the outermost, and the width of its
        windows."""
        found = []
        for part in split(self.text, "+"):
            window = re.fullmatch(r"window\((.+),\s*([1-9]\d?)\s*\)", part)
            levels = [window[1].strip()] if window else split(part, "/")
            require(
                len(levels) <= MOST_LEVELS and not any(n.startswith("window(") for n in levels),
                f'The nests "{part}" cannot be read. A window stands alone, as in "window(period, '
                f'2)", and there can be {MOST_LEVELS} levels.',
            )
            quoted = [f"`{n}`" if re.fullmatch(r"[\w ]+", n) else n for n in levels]
            found.append((quoted, int(window[2]) if window else 1))
        return found

    @property
    def expressions(self) -> list[str]:
        return [expression for levels, _ in self.dimensions for expression in levels]

    @property
    def lambdas(self) -> list[str]:
        by_column = dict.fromkeys(factor(expression).name for expression in self.expressions)
        return [name for name, _ in self.members] or list(by_column)

    @property
    def homes(self) -> dict[str, list[str]]:
        """The named nests of each alternative, under its first spelling."""
        found, spelled = dict[str, list[str]](), dict[str, str]()
        for name, alternatives in self.members:
            for a in alternatives:
                found.setdefault(spelled.setdefault(level_key(a), a), []).append(name)
        return found

    @property
    def names(self) -> list[str]:
        """Of the parameters that follow the terms'."""
        shares = [
            f"allocation[{a}, {name}]" for a, homes in self.homes.items() for name in homes[:-1]
        ]
        return [f"lambda[{name}]" for name in self.lambdas if name not in self.fixed] + shares

    @property
    def study_settings(self) -> dict[str, Any]:
        return {"nests": self.text or {name: list(listed) for name, listed in self.members}}

    def columns(self, data: ChoiceData) -> list[str]:
        expressions = [_alternative(data.table)] if self.members else self.expressions
        return [name for e in expressions for name in sorted(factor(e).columns)]

    def start(self, coef: np.ndarray) -> np.ndarray:
        """At λ = 1 an allocation has no effect, so with those λ starts lower."""
        shape = np.array([name.startswith("lambda") for name in self.names])
        return np.concatenate([coef, -0.2 * shape * (not shape.all())])

    def objection(self, shape: np.ndarray) -> str | None:
        closer = self.natural(shape)[: len(self.lambdas)].min() < 1
        return None if closer else "its nests are no closer substitutes"

    def details(self, table: pd.DataFrame, note: Callable[[str], None]) -> dict[str, Any]:
        lambdas = table[: len(self.lambdas)].set_axis(pd.Index(self.lambdas, name="nest"))
        for name in self.fixed:
            note(
                f'The data cannot identify the λ of "{name}": its nests hold one alternative '
                "each, or one holds them all, or the terms already say as much. It was fixed at 1."
            )
        limits = dict.fromkeys(self.lambdas, 1.0)
        for levels, _ in self.dimensions:
            names = [factor(level).name for level in levels]
            limits |= {inner: min(1, lambdas["coef"][outer]) for outer, inner in pairwise(names)}
        for name, value in lambdas["coef"].items():
            if value > limits[name] + 1e-6:
                note(
                    f'The λ of "{name}" is {value:.3f}, above '
                    f"{'1' if value > 1 else 'that of the nest around it'}. These alternatives are "
                    "then no closer substitutes than others, and the model may not be one of "
                    "maximising utility. Try other nests."
                )
        shares = table[len(lambdas) :].rename(lambda name: name.removeprefix("allocation[")[:-1])
        return {
            "lambda": lambdas["coef"].rename("lambda"),
            "lambda_std_errors": lambdas["std_error"],
            "allocations": shares.rename(columns={"coef": "allocation"}),
        }

    def natural(self, shape: np.ndarray) -> pd.Series:
        """Every λ and estimated allocation, from the parameters."""
        given = dict(zip(self.names, shape, strict=True))
        values = {f"lambda[{n}]": np.exp(given.get(f"lambda[{n}]", 0)) for n in self.lambdas}
        for alternative, homes in self.homes.items():
            if len(homes) > 1:
                names = [f"allocation[{alternative}, {name}]" for name in homes]
                logits = np.array([given.get(name, 0) for name in names])
                values.update(zip(names, np.exp(logits - np.logaddexp.reduce(logits)), strict=True))
        return pd.Series(values)

    def design(self, data: ChoiceData, encoder: Encoder) -> Design:
        plain, table = design_for(data, encoder), data.table

        def build() -> Design:
            family, codes = self.tree(table)
            blocks = []
            for block, (first, last) in zip(plain.blocks, table.blocks, strict=True):
                part = codes[:, table.offsets[first] : table.offsets[last]]
                ends = table.offsets[first + 1 : last + 1] - table.offsets[first]
                part = np.insert(part, ends, NONE, axis=1) if block.outside else part
                blocks.append(replace(block, codes=np.ascontiguousarray(part, np.int32)))
            return replace(plain, blocks=blocks, family=family)

        return table.keep("nested design", (encoder, self), build, most=2)

    def tree(self, table: Table) -> tuple[Nested, np.ndarray]:
        """The family, and the memberships of the table's rows."""
        return self._named_tree(table) if self.members else self._column_tree(table)

    def _index(self, name: str) -> int:
        return self.names.index(name) if name in self.names else NONE

    def _named_tree(self, table: Table) -> tuple[Nested, np.ndarray]:
        (rows, levels), homes = _levels(table, _alternative(table)), self.homes
        layers = np.full((max(map(len, homes.values())), len(levels)), NONE, np.int32)
        nest_of, shared = list[int](), []
        for alternative, nests in homes.items():
            members = len(nest_of) + np.arange(len(nests))
            nest_of += map(self.lambdas.index, nests)
            is_this = [level_key(level) == level_key(alternative) for level in levels]
            layers[: len(nests), is_this] = members[:, None]
            if logits := [self._index(f"allocation[{alternative}, {n}]") for n in nests[:-1]]:
                shared.append((members, np.array(logits)))
        which = np.array([self._index(f"lambda[{name}]") for name in self.lambdas])
        log_share, parent = np.zeros(len(nest_of)), np.full(len(which), NONE)
        family = Nested(np.array(nest_of), log_share, parent, which, tuple(shared))
        return family, layers[:, rows]

    def _column_tree(self, table: Table) -> tuple[Nested, np.ndarray]:
        """Each nest is its own membership, and a row is divided equally among those that it has."""
        parent, which, share, layers = list[int](), list[int](), list[float](), []
        for expressions, width in self.dimensions:
            nest = np.full(table.offsets[-1], NONE, np.int64)
            for expression in expressions:
                rows, levels = _levels(table, expression)
                if width > 1:
                    values = sorted([*self.order, *levels], key=level_order)
                    order = list(dict.fromkeys(map(level_key, values)))
                    index = np.array([order.index(level_key(v)) for v in levels])[rows]
                    above = np.full(len(order) + width - 1, NONE)
                else:
                    index, seen = pd.factorize((nest + 1) * len(levels) + rows)
                    above = seen // len(levels) - 1
                nest = index + len(parent)
                parent += above.tolist()
                which += [self._index(f"lambda[{factor(expression).name}]")] * len(above)
                share += [1 / width / len(self.dimensions)] * len(above)
            layers += [(nest + shift).astype(np.int32) for shift in range(width)]
        family = Nested(np.arange(len(parent)), np.log(share), np.array(parent), np.array(which))
        return family, np.array(layers)


def _alternative(table: Table) -> str:
    require(
        table.roles.alternative,
        "These nests list alternatives, so name their column with alternative=.",
    )
    return f"`{table.roles.alternative}`"


def _levels(table: Table, expression: str) -> tuple[np.ndarray, list[str]]:
    """Each row's index among an expression's values, and those values."""

    def build() -> tuple[np.ndarray, list[str]]:
        parts: list[Categories] = [chunk.categories(expression) for chunk in table.chunks()]
        levels = list({level_key(text): text for part in parts for text in part.labels}.values())
        return np.concatenate([part.positions(levels).astype(np.int32) for part in parts]), levels

    return table.keep("levels", expression, build, most=MOST_LEVELS)
