"""What `nests=` says, and the tree that it makes of a table's rows."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import logit

from ssldcm_pipeline.choices.categories import label, level_key, level_order
from ssldcm_pipeline.choices.data import ChoiceData, Data
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.choices.grammar import split
from ssldcm_pipeline.choices.table import Table
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.errors import nearest, require
from ssldcm_pipeline.logit.design import Design
from ssldcm_pipeline.logit.families.nested import Nested
from ssldcm_pipeline.logit.families.trees import NONE
from ssldcm_pipeline.models.designs import design_for
from ssldcm_pipeline.models.structure import Range, Structure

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
    within: tuple[tuple[str, str], ...] = ()
    """Each named nest that lies in another, and that other."""

    def __post_init__(self) -> None:  # JSON gives lists
        vars(self).update(
            members=tuple((n, tuple(a)) for n, a in self.members),
            order=tuple(self.order),
            fixed=tuple(self.fixed),
            within=tuple(map(tuple, self.within)),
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
    def of(cls, given: NestsGiven, data: Data) -> "Nests":
        def values(expression: str) -> list[str]:
            return data.parts.sum(_values, expression)

        nests = cls.parse(given)
        nests = nests.resolved(values(_alternative(data.form))) if nests.members else nests
        windows = [levels[0] for levels, width in nests.dimensions if width > 1]
        found = {value for expression in windows for value in values(expression)}
        return replace(nests, order=tuple(sorted(found, key=level_order)))

    def resolved(self, alternatives: list[str]) -> "Nests":
        """A member that is no alternative may be another nest."""
        keys, around, members = set(map(level_key, alternatives)), dict[str, str](), []
        for name, listed in self.members:
            for inner in (a for a in listed if level_key(a) not in keys):
                require(
                    inner in self.lambdas,
                    f'The nest "{name}" has "{inner}", which is not an alternative or a nest. '
                    f"{nearest(inner, [*alternatives, *self.lambdas])}",
                )
                require(
                    around.setdefault(inner, name) == name,
                    f'The nest "{inner}" is in both "{around[inner]}" and "{name}". Choose one.',
                )
            members.append((name, tuple(a for a in listed if level_key(a) in keys)))
        for inner, outer in around.items():
            for _ in range(MOST_LEVELS - 3):
                outer = around.get(outer, outer)
            require(
                outer not in around,
                f'The nest "{inner}" lies within itself, or over {MOST_LEVELS - 1} deep. List only '
                "smaller nests in a nest.",
            )
        require(any(listed for _, listed in members), "The nests are empty. List alternatives.")
        return replace(self, members=tuple(members), within=tuple(around.items()))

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
        named = {
            name: [*listed, *(inner for inner, outer in self.within if outer == name)]
            for name, listed in self.members
        }
        return {"nests": self.text or named}

    def columns(self, data: Data) -> list[str]:
        expressions = [_alternative(data.form)] if self.members else self.expressions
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
        around = dict(self.within)
        for levels, _ in self.dimensions:
            around |= {factor(inner).name: factor(outer).name for outer, inner in pairwise(levels)}
        limits = dict.fromkeys(self.lambdas, 1.0)
        limits |= {inner: min(1, lambdas["coef"][outer]) for inner, outer in around.items()}
        for name, value in lambdas["coef"].items():
            if value > limits[name] + 1e-6:
                note(
                    f'The λ of "{name}" is {value:.3f}, above '
                    f"{'1' if value > 1 else 'that of the nest around it'}. These alternatives are "
                    "then no closer substitutes than others, and the model may not be one of "
                    'maximising utility. Try other nests, or bounds={"lambda": (0, 1)}.'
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

    def limited(self, name: str, low: float, high: float) -> dict[str, Range]:
        if name.startswith("lambda"):
            require(high > 0, f"{name} is above 0, so it cannot be held to {high:g}.")
            ends = np.log(low) if low > 0 else -np.inf, np.log(high)
            return {name: ends} if name in self.names else {}
        [(alternative, homes)] = [
            (a, homes) for a, homes in self.homes.items() if name.startswith(f"allocation[{a}, ")
        ]
        require(
            len(homes) == 2 and low < 1 and high > 0,
            f"{name} cannot be held so. An allocation takes a value between 0 and 1, of an "
            "alternative that is in two nests. For 0, leave it out of the nest.",
        )
        low, high = logit(np.clip([low, high], 0, 1))
        first = f"allocation[{alternative}, {homes[0]}]"
        return {first: (low, high) if name == first else (-high, -low)}

    def design(self, data: ChoiceData, encoder: Encoder) -> Design:
        plain, table = design_for(data, encoder), data.table

        def build() -> Design:
            family, codes = (_named_tree if self.members else _column_tree)(self, table)
            blocks = []
            for block, (first, last) in zip(plain.blocks, table.blocks, strict=True):
                part = codes[:, table.offsets[first] : table.offsets[last]]
                ends = table.offsets[first + 1 : last + 1] - table.offsets[first]
                part = np.insert(part, ends, NONE, axis=1) if block.outside else part
                blocks.append(replace(block, codes=np.ascontiguousarray(part, np.int32)))
            return replace(plain, blocks=blocks, family=family)

        return table.keep("nested design", (encoder, self), build, most=2)


def _index(nests: Nests, name: str) -> int:
    return nests.names.index(name) if name in nests.names else NONE


def _named_tree(nests: Nests, table: Table) -> tuple[Nested, np.ndarray]:
    """The family, and the memberships of the table's rows."""
    (rows, levels), homes, names = _levels(table, _alternative(table)), nests.homes, nests.lambdas
    around = dict(nests.within)
    parent = [names.index(around[name]) if name in around else NONE for name in names]
    # A node holds nests or rows. So the rows beside a nest get one more, with the same λ as theirs.
    outers = list(dict.fromkeys(around.values()))
    parent += map(names.index, outers)
    holder = {name: index for index, name in enumerate([*names, *outers])}
    layers = np.full((max(map(len, homes.values())), len(levels)), NONE, np.int32)
    nest_of, shared = list[int](), []
    for alternative, own in homes.items():
        members = len(nest_of) + np.arange(len(own))
        nest_of += [holder[name] for name in own]
        is_this = [level_key(level) == level_key(alternative) for level in levels]
        layers[: len(own), is_this] = members[:, None]
        if logits := [_index(nests, f"allocation[{alternative}, {n}]") for n in own[:-1]]:
            shared.append((members, np.array(logits)))
    which = np.array([_index(nests, f"lambda[{name}]") for name in (*names, *outers)])
    log_share = np.zeros(len(nest_of))
    family = Nested(np.array(nest_of), log_share, np.array(parent), which, tuple(shared))
    return family, layers[:, rows]


def _column_tree(nests: Nests, table: Table) -> tuple[Nested, np.ndarray]:
    """Each nest is its own membership, and a row is divided equally among those that it has.
    Empty cells make a nest with the λ of the one around it, which is to stand alone there."""
    parent, which, share, layers = list[int](), list[int](), list[float](), []
    for expressions, width in nests.dimensions:
        nest = np.full(table.offsets[-1], NONE, np.int64)
        for expression in expressions:
            rows, levels = _levels(table, expression)
            if width > 1:
                values = sorted([*nests.order, *levels], key=level_order)
                order = list(dict.fromkeys(map(level_key, values)))
                windows = len(order) + width - 1
                index = np.array([*(order.index(level_key(v)) for v in levels), windows])[rows]
                above = np.full(windows + width * (rows.min() < 0), NONE)
                empty = np.arange(len(above)) >= windows
            else:
                index, seen = pd.factorize((nest + 1) * (len(levels) + 1) + rows + 1)
                above, empty = seen // (len(levels) + 1) - 1, seen % (len(levels) + 1) == 0
            nest, own = index + len(parent), _index(nests, f"lambda[{factor(expression).name}]")
            parent += above.tolist()
            which += np.where(empty, np.array([*which, NONE])[above], own).tolist()
            share += [1 / width / len(nests.dimensions)] * len(above)
        layers += [(nest + shift).astype(np.int32) for shift in range(width)]
    family = Nested(np.arange(len(parent)), np.log(share), np.array(parent), np.array(which))
    return family, np.array(layers)


def _alternative(table: Table) -> str:
    require(
        table.roles.alternative,
        "These nests list alternatives, so name their column with alternative=.",
    )
    return f"`{table.roles.alternative}`"


def _values(part: ChoiceData, expression: str) -> list[str]:
    return _levels(part.table, expression)[1]


def _levels(table: Table, expression: str) -> tuple[np.ndarray, list[str]]:
    """Each row's index among an expression's values, or -1 for an empty cell, and those values."""

    def build() -> tuple[np.ndarray, list[str]]:
        is_column = isinstance(factor(expression).tree, ast.Name)
        parts = [chunk.categories(expression) for chunk in table.chunks(lenient=is_column)]
        texts = (text for part in parts for text in part.labels if text)
        levels = list({level_key(text): text for text in texts}.values())
        return np.concatenate([part.positions(levels).astype(np.int32) for part in parts]), levels

    return table.keep("levels", expression, build, most=MOST_LEVELS)
