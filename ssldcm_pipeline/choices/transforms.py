"""The expressions that a formula may hold, and their values on a stretch of rows.

Formulas travel in model files, so they are interpreted from this closed list and never executed.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import Categories, level_key
from ssldcm_pipeline.errors import InputError, nearest
from ssldcm_pipeline.reading.rows import Rows

Value = np.ndarray | Categories | float | str

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or, ast.Invert: np.logical_not,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "I": (1, np.positive), "abs": (1, np.abs), "log": (1, np.log), "log1p": (1, np.log1p),
    "exp": (1, np.exp), "sqrt": (1, np.sqrt), "minimum": (2, np.minimum),
    "maximum": (2, np.maximum),
    "sin": (2, lambda x, period: np.sin(2 * np.pi * x / period)),
    "cos": (2, lambda x, period: np.cos(2 * np.pi * x / period)),
}  # fmt: skip
TRANSFORMS = ("C", "cut", "gap", *_FUNCTIONS)


@dataclass(frozen=True)
class Factor:
    """One parsed expression. Columns appear in its tree as `ast.Name`."""

    tree: ast.expr
    name: str
    columns: frozenset[str]
    reference: object = None
    has_gap: bool = False
    linear_in_gap: bool = True
    """False where a gap goes through a further transform, so the plain value cannot stand in."""


@lru_cache(maxsize=4096)
def factor(expression: str) -> Factor:
    names: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        names[alias := f"_quoted_{len(names)}"] = match[0][1:-1]
        return alias

    try:
        source = re.sub(r"""`[^`]*`|'[^']*'|"[^"]*\"""", hide, expression)
        tree = _checked(ast.parse(source.strip(), mode="eval").body, names, expression)
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(f'The formula cannot be read at "{expression[:200]}".') from None
    reference, shown = None, tree
    if isinstance(tree, ast.Call) and _called(tree) == "C":
        reference = tree.args[1].value if len(tree.args) > 1 else None  # type: ignore[attr-defined]
        shown = ast.Call(tree.func, tree.args[:1], [])
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = {id(call.func) for call in calls}
    used = {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in functions}
    gaps = [call for call in calls if _called(call) == "gap"]
    return Factor(
        tree, ast.unparse(shown), frozenset(used), reference, bool(gaps), gaps in ([], [tree])
    )


def _called(call: ast.Call) -> str:
    return ast.unparse(call.func).removeprefix("np.")


def _checked(node: ast.expr, names: Mapping[str, str], expression: str) -> ast.expr:
    """A copy of the tree in a normal form, or an error if it goes beyond the list."""

    def check(child: ast.expr) -> ast.expr:
        return _checked(child, names, expression)

    match node:
        case ast.Constant(value=int() | float() | str()):
            return node
        case ast.Name() | ast.Attribute() if re.fullmatch(r"[\w.]+", text := ast.unparse(node)):
            return ast.Name(names.get(text, text))
        case ast.BinOp() if type(node.op) in _OPERATORS:
            return ast.BinOp(check(node.left), node.op, check(node.right))
        case ast.UnaryOp() if type(node.op) in _OPERATORS:
            return ast.UnaryOp(node.op, check(node.operand))
        case ast.Compare(ops=[comparison]) if type(comparison) in _OPERATORS:
            return ast.Compare(check(node.left), node.ops, [check(node.comparators[0])])
        case ast.Call():
            name, arguments = _called(node), [*node.args, *(k.value for k in node.keywords)]
            if name not in TRANSFORMS:
                raise InputError(
                    f'"{name[:80]}" in the formula is not a transform. {nearest(name, TRANSFORMS)} '
                    "Compute anything else as a column of the data."
                )
            match name, arguments:
                case "C", [values, level] if isinstance(level := _reference(level), ast.Constant):
                    return ast.Call(ast.Name(name), [check(values), level], [])
                case "cut", [values, ast.List(elts=[_, *_] as edges)]:
                    listed = ast.List([check(edge) for edge in edges])
                    return ast.Call(ast.Name(name), [check(values), listed], [])
                case _ if name != "cut" and len(arguments) == _FUNCTIONS.get(name, (1,))[0]:
                    return ast.Call(ast.Name(name), [check(value) for value in arguments], [])
    raise InputError(
        f'The formula cannot hold "{expression[:200]}". It allows columns, numbers, arithmetic, '
        f"comparisons and the transforms {', '.join(TRANSFORMS)}, each with its own arguments."
    )


def _reference(node: ast.expr) -> ast.expr:
    """The level in `ref="a"`, also as formulaic and patsy spell it."""
    if isinstance(node, ast.Call) and _called(node) in ("contr.treatment", "Treatment"):
        return next(iter([*node.args, *(keyword.value for keyword in node.keywords)]), node)
    return node


@dataclass
class Stretch:
    """Whole requests of a table, on which factors are evaluated once each."""

    rows: Rows
    offsets: np.ndarray
    """Where each request starts in `rows`, and where the last ends."""
    plain_gaps: bool = False
    """Read gap(x) as x, which differs only by a constant within each request."""
    shift: Mapping[str, float | np.ndarray] = field(default_factory=dict)
    """Amounts to add to columns, for derivatives."""
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Of each numeric column that has been read."""
    _known: dict[str, Value] = field(default_factory=dict)

    @cached_property
    def starts(self) -> np.ndarray:
        return self.offsets[:-1] - self.offsets[0]

    @property
    def size(self) -> int:
        return int(self.offsets[-1] - self.offsets[0])

    def spread(self, per_request: np.ndarray) -> np.ndarray:
        return np.repeat(per_request, np.diff(self.offsets), axis=-1)

    def varying_rows(self, values: np.ndarray) -> np.ndarray:
        """Flags for the rows that differ from the first of their request."""
        return values != self.spread(values[self.starts])

    def values(self, expression: str) -> np.ndarray | Categories:
        if expression not in self._known:
            parsed = factor(expression)
            with np.errstate(all="ignore"):
                value = self._evaluate(parsed.tree)
            if not isinstance(value, Categories):
                value = np.broadcast_to(self._number(value, parsed.tree), self.size)
                if not isinstance(parsed.tree, ast.Name):
                    self._require(np.isfinite(value), f"{parsed.name} is not a finite number")
            self._known[expression] = value
        return self._known[expression]  # type: ignore[return-value]

    def numbers(self, expression: str) -> np.ndarray:
        return np.asarray(self._number(self.values(expression), factor(expression).tree))

    def categories(self, expression: str) -> Categories:
        return self._categories(factor(expression).tree)

    def _evaluate(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value=int() | float() | str() as value):
                return value if isinstance(value, str) else float(value)
            case ast.Name():
                return self._column(node.id, categorical=False)
            case ast.UnaryOp():
                return self._apply(_OPERATORS[type(node.op)], node.operand)
            case ast.BinOp():
                return self._apply(_OPERATORS[type(node.op)], node.left, node.right)
            case ast.Compare(left=left, ops=[comparison], comparators=[right]):
                if isinstance(comparison, ast.Eq | ast.NotEq) and isinstance(right, ast.Constant):
                    equal = self._categories(left).matches(right.value)
                    return (equal == isinstance(comparison, ast.Eq)).astype(float)
                return self._apply(_OPERATORS[type(comparison)], left, right)
        assert isinstance(node, ast.Call)
        match _called(node), node.args:
            case "C", [values, *_]:
                return self._categories(values)
            case "cut", [values, ast.List(elts=edges)]:
                cuts = sorted({float(self._apply(np.mean, edge)) for edge in edges})
                return Categories.from_cuts(self._apply(np.positive, values), cuts)
            case "gap", [values]:
                plain = np.broadcast_to(self._apply(np.positive, values), self.size)
                if self.plain_gaps:
                    return plain
                # From the first row, so that equal values give a gap of exactly 0.
                relative = plain - self.spread(plain[self.starts])
                means = np.add.reduceat(relative, self.starts) / np.diff(self.offsets)
                return relative - self.spread(means)
        return self._apply(_FUNCTIONS[_called(node)][1], *node.args)

    def _apply(self, function: Callable[..., Any], *nodes: ast.expr) -> np.ndarray:
        return np.asarray(function(*(self._number(self._evaluate(n), n) for n in nodes)), float)

    def _number(self, value: Value, node: ast.expr) -> np.ndarray | float:
        if isinstance(value, Categories | str):
            raise InputError(
                f"{self.rows.source}: the formula needs numbers, and {ast.unparse(node)} is text. "
                'Use it as a category, or compare it, as in I(room == "Suite").'
            )
        return value

    def _categories(self, node: ast.expr) -> Categories:
        value = self._column(node.id, True) if isinstance(node, ast.Name) else self._evaluate(node)
        if isinstance(value, Categories):
            return value
        return Categories.of(pd.Series(np.broadcast_to(value, self.size)))

    def _column(self, name: str, categorical: bool) -> np.ndarray | Categories:
        column = self.rows.find(name, as_text=categorical)
        series = self.rows.read(column, int(self.offsets[0]), int(self.offsets[-1]))
        missing = f'"{column}" is empty or infinite'
        if series.dtype.kind in "mM":
            raise InputError(
                f'{self.rows.source}: "{column}" holds dates or times. Add a column with what '
                "matters about them as a number or category, such as the hour or the weekday."
            )
        if series.dtype == object:
            series = series.infer_objects()
        if pd.api.types.is_numeric_dtype(series):
            numbers = series.to_numpy(float, na_value=np.nan)
            self.ranges[column] = float(numbers.min()), float(numbers.max())
            if not np.isfinite(self.ranges[column]).all():
                self._require(np.isfinite(numbers), missing)
            return numbers + self.shift[column] if column in self.shift else numbers
        categories = Categories.of(series)
        self._require(categories.codes >= 0, missing)
        if categorical or self.rows.is_categorical(column):
            return categories
        return self._numbers_written_as_text(categories, column)

    def _numbers_written_as_text(self, text: Categories, column: str) -> np.ndarray | Categories:
        """One stray word among prices must not turn the price into a category."""
        keys = [level_key(word) for word in text.labels]
        cells = keys if set(keys) == {"0", "1"} else text.labels  # yes and no, as in a file
        numbers = pd.to_numeric(pd.Series(cells), errors="coerce").to_numpy(float)[text.codes]
        if np.isfinite(numbers).mean() <= 0.5:
            return text
        problem = f'"{column}" is not a number (write C({column}) if it is a category)'
        self._require(np.isfinite(numbers), problem)
        return numbers + self.shift.get(column, 0.0)

    def _require(self, fine: np.ndarray, problem: str) -> None:
        if not fine.all():
            bad = np.flatnonzero(~fine)
            raise InputError(
                f"{self.rows.source}: {problem} in {len(bad):,} or more rows (first: "
                f"{self.rows.place(int(self.offsets[0] + bad[0]))}). "
                "Correct or remove those rows, or leave the term out."
            )
