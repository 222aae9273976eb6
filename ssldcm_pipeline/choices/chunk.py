"""The values of a formula's expressions on some whole requests."""

import ast
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import Categories
from ssldcm_pipeline.choices.transforms import FUNCTIONS, OPERATORS, called, factor
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.rows import Rows

Value = np.ndarray | Categories | float | str


@dataclass
class Chunk:
    """Whole requests of a table, on which factors are evaluated once each."""

    rows: Rows
    offsets: np.ndarray
    """Where each request starts in `rows`, and where the last ends."""
    plain_gaps: bool = False
    """Read gap(x) as x, which differs only by a constant within each request."""
    shift: Mapping[str, float | np.ndarray] = field(default_factory=dict)
    """Amounts to add to columns, for derivatives."""
    lenient: bool = False
    """Leave empty cells as NaN, for fill()."""
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Of each numeric column that has been read."""
    controls: dict[str, np.ndarray] = field(default_factory=dict)
    """The values of those that have been worked out."""
    _known: dict[str, Value] = field(default_factory=dict)

    @cached_property
    def starts(self) -> np.ndarray:
        return self.offsets[:-1] - self.offsets[0]

    @property
    def size(self) -> int:
        return int(self.offsets[-1] - self.offsets[0])

    @property
    def span(self) -> tuple[int, int]:
        return int(self.offsets[0]), int(self.offsets[-1])

    def repeat(self, per_request: np.ndarray) -> np.ndarray:
        return np.repeat(per_request, np.diff(self.offsets), axis=-1)

    def varying_rows(self, values: np.ndarray) -> np.ndarray:
        """Flags for the rows that differ from the first of their request."""
        return values != self.repeat(values[self.starts])

    def values(self, expression: str) -> np.ndarray | Categories:
        if expression not in self._known:
            parsed = factor(expression)
            with np.errstate(all="ignore"):
                value = self.evaluate(parsed.tree)
            if not isinstance(value, Categories):
                value = np.broadcast_to(self._number(value, parsed.tree), self.size)
                if not isinstance(parsed.tree, ast.Name):
                    self._require(np.isfinite(value), f"{parsed.name} is not a finite number")
            self._known[expression] = value
        return self._known[expression]  # type: ignore[return-value]

    def numbers(self, expression: str) -> np.ndarray:
        return np.asarray(self._number(self.values(expression), factor(expression).tree))

    def categories(self, expression: str) -> Categories:
        return self.as_categories(factor(expression).tree)

    def evaluate(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value=int() | float() | str() as value):
                return value if isinstance(value, str) else float(value)
            case ast.Name():
                return self._column(node.id, categorical=False)
            case ast.UnaryOp():
                return self._apply(OPERATORS[type(node.op)], node.operand)
            case ast.BinOp():
                return self._apply(OPERATORS[type(node.op)], node.left, node.right)
            case ast.Compare(left=left, ops=[comparison], comparators=[right]):
                if isinstance(comparison, ast.Eq | ast.NotEq) and isinstance(right, ast.Constant):
                    equal = self.as_categories(left).matches(right.value)
                    if (
                        not isinstance(right.value, str)
                        and (codes := self._codes(left)) is not None
                    ):
                        equal = codes == right.value
                    return (equal == isinstance(comparison, ast.Eq)).astype(float)
                return self._apply(OPERATORS[type(comparison)], left, right)
        assert isinstance(node, ast.Call)
        match called(node), node.args:
            case "C", [values, *_]:
                return self.as_categories(values)
            case "fill", [values, filler]:
                return self._filled(values, self.evaluate(filler))
            case "cut", [values, ast.List(elts=edges)]:
                cuts = sorted({float(self._apply(np.mean, edge)) for edge in edges})
                return Categories.from_cuts(self._apply(np.positive, values), cuts)
            case "gap", [values]:
                plain = np.broadcast_to(self._apply(np.positive, values), self.size)
                if self.plain_gaps:
                    return plain
                # From the first row, so that equal values give a gap of exactly 0.
                relative = plain - self.repeat(plain[self.starts])
                means = np.add.reduceat(relative, self.starts) / np.diff(self.offsets)
                return relative - self.repeat(means)
            case "sin" | "cos" as name, [values, ast.Constant() as period]:
                angles = np.broadcast_to(self._apply(np.positive, values), self.size)
                each = not self.varying_rows(angles).any()  # as a request feature is
                angles = angles[self.starts] if each else angles
                found = FUNCTIONS[name][1](angles, self._apply(np.positive, period))
                return self.repeat(found) if each else found
        return self._apply(FUNCTIONS[called(node)][1], *node.args)

    def _filled(self, node: ast.expr, value: Value) -> Value:
        """`node`, with `value` wherever it is empty."""
        lenient = replace(self, _known={}, lenient=True)
        if isinstance(value, str):
            found = lenient.as_categories(node)
            return Categories(
                np.where(found.codes < 0, len(found.labels), found.codes), [*found.labels, value]
            )
        numbers = lenient.as_number(node)
        return np.where(np.isnan(numbers), self._number(value, node), numbers)

    def _apply(self, function: Callable[..., Any], *nodes: ast.expr) -> np.ndarray:
        return np.asarray(function(*map(self.as_number, nodes)), float)

    def as_number(self, node: ast.expr) -> np.ndarray | float:
        return self._number(self.evaluate(node), node)

    def _codes(self, node: ast.expr) -> np.ndarray | None:
        """Of a column that has value labels."""
        if not isinstance(node, ast.Name):
            return None
        column = self.rows.find(node.id, as_text=True)
        if (codes := self.rows.codes(column, *self.span)) is None:
            return None
        return (
            self._checked(codes, column) if self.rows.numbers(column, *self.span) is None else None
        )

    def _number(self, value: Value, node: ast.expr) -> np.ndarray | float:
        if isinstance(value, Categories | str):
            if (codes := self._codes(node)) is not None:
                return codes
            raise InputError(
                f"{self.rows.source}: the formula needs numbers, and {ast.unparse(node)} is text. "
                'Use it as a category, or compare it, as in I(room == "Suite").'
            )
        return value

    def as_categories(self, node: ast.expr) -> Categories:
        value = self._column(node.id, True) if isinstance(node, ast.Name) else self.evaluate(node)
        if isinstance(value, Categories):
            return value
        return Categories.of(pd.Series(np.broadcast_to(value, self.size)))

    def _column(self, name: str, categorical: bool) -> np.ndarray | Categories:
        column = self.rows.find(name, as_text=categorical)
        # A user's categorical is one, even of numbers, unless fill() gives it a number.
        categorical = categorical or (self.rows.is_categorical(column) and not self.lenient)
        if not categorical and (numbers := self.rows.numbers(column, *self.span)) is not None:
            return self._checked(numbers, column)
        series = self.rows.read(column, *self.span).infer_objects()
        if series.dtype.kind in "mM":
            raise InputError(
                f'{self.rows.source}: "{column}" holds dates or times. Add a column with what '
                "matters about them as a number or category, such as the hour or the weekday."
            )
        if pd.api.types.is_numeric_dtype(series):
            return self._checked(series.to_numpy(float, na_value=np.nan), column)
        categories = Categories.of(series)
        self._require((categories.codes >= 0) | self.lenient, f'"{column}" is empty or infinite')
        return categories

    def _checked(self, numbers: np.ndarray, column: str) -> np.ndarray:
        ends = float(numbers.min()), float(numbers.max())
        if math.isfinite(ends[0]) and math.isfinite(ends[1]):
            self.ranges[column] = ends
        else:
            fine = np.isfinite(numbers) | (self.lenient & np.isnan(numbers))
            self._require(fine, f'"{column}" is empty or infinite')
        return numbers + self.shift[column] if column in self.shift else numbers

    def _require(self, fine: np.ndarray, problem: str) -> None:
        if not fine.all():
            bad = np.flatnonzero(~fine)
            raise InputError(
                f"{self.rows.source}: {problem} in {len(bad):,} or more rows (first: "
                f"{self.rows.locate(int(self.offsets[0] + bad[0]))}). Correct or remove those "
                "rows, give empty cells a value with fill(), or leave the term out."
            )
