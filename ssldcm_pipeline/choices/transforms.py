"""The expressions that a formula may hold.

Formulas travel in model files, so they are interpreted from this closed list and never executed.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ssldcm_pipeline.errors import InputError, nearest

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or, ast.Invert: np.logical_not,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "I": (1, np.positive), "offset": (1, np.positive), "abs": (1, np.abs), "log": (1, np.log),
    "log1p": (1, np.log1p),    "exp": (1, np.exp), "sqrt": (1, np.sqrt), "minimum": (2, np.minimum),
    "maximum": (2, np.maximum),
    "sin": (2, lambda x, period: np.sin(2 * np.pi * x / period)),
    "cos": (2, lambda x, period: np.cos(2 * np.pi * x / period)),
}  # fmt: skip
TRANSFORMS = ("C", "cut", "fill", "gap", *FUNCTIONS)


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
    summed: bool = False
    """Whether a category's effects are to add up to zero."""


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
    reference, shown, summed = None, tree, False
    if isinstance(tree, ast.Call) and called(tree) == "C":
        reference = tree.args[1].value if len(tree.args) > 1 else None  # type: ignore[attr-defined]
        summed = len(tree.args) > 2
        shown = ast.Call(tree.func, tree.args[:1], [])
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = {id(call.func) for call in calls}
    used = {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in functions}
    gaps = [call for call in calls if called(call) == "gap"]
    return Factor(
        tree,
        ast.unparse(shown),
        frozenset(used),
        reference,
        bool(gaps),
        gaps in ([], [tree]),
        summed,
    )


def called(call: ast.Call) -> str:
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
        case ast.BinOp() if type(node.op) in OPERATORS:
            return ast.BinOp(check(node.left), node.op, check(node.right))
        case ast.UnaryOp() if type(node.op) in OPERATORS:
            return ast.UnaryOp(node.op, check(node.operand))
        case ast.Compare(ops=[comparison]) if type(comparison) in OPERATORS:
            return ast.Compare(check(node.left), node.ops, [check(node.comparators[0])])
        case ast.Call():
            name, arguments = called(node), [*node.args, *(k.value for k in node.keywords)]
            if name not in TRANSFORMS:
                raise InputError(
                    f'"{name[:80]}" in the formula is not a transform. {nearest(name, TRANSFORMS)} '
                    "Compute anything else as a column of the data."
                )
            summed = [a for a in arguments[1:] if name == "C" and _is_sum(a, node)]
            if summed:
                rest = [_reference(a) for a in arguments[1:] if a not in summed] or [
                    ast.Constant(None)
                ]
                if len(rest) == 1 and isinstance(rest[0], ast.Constant):
                    return ast.Call(
                        ast.Name(name), [check(arguments[0]), rest[0], ast.Constant("sum")], []
                    )
            coding = any(keyword.arg == "coding" for keyword in node.keywords)
            match "" if coding else name, arguments:
                case "fill", [values, value]:
                    return ast.Call(ast.Name(name), [check(values), check(value)], [])
                case "C", [values, level] if isinstance(level := _reference(level), ast.Constant):
                    return ast.Call(ast.Name(name), [check(values), level], [])
                case "cut", [values, ast.List(elts=[_, *_] as edges)]:
                    listed = ast.List([check(edge) for edge in edges])
                    return ast.Call(ast.Name(name), [check(values), listed], [])
                case _ if (
                    name not in ("cut", "fill") and len(arguments) == FUNCTIONS.get(name, (1,))[0]
                ):
                    return ast.Call(ast.Name(name), [check(value) for value in arguments], [])
    raise InputError(
        f'The formula cannot hold "{expression[:200]}". It allows columns, numbers, arithmetic, '
        f"comparisons and the transforms {', '.join(TRANSFORMS)}, each with its own arguments."
    )


def _is_sum(argument: ast.expr, call: ast.Call) -> bool:
    """`coding="sum"`, also as formulaic and patsy spell it."""
    named = any(k.arg == "coding" and k.value is argument for k in call.keywords)
    return ast.unparse(argument).removesuffix("()") in (
        ("'sum'",) if named else ("Sum", "contr.sum")
    )


def _reference(node: ast.expr) -> ast.expr:
    """The level in `ref="a"`, also as formulaic and patsy spell it."""
    if isinstance(node, ast.Call) and called(node) in ("contr.treatment", "Treatment"):
        return next(iter([*node.args, *(keyword.value for keyword in node.keywords)]), node)
    return node
