"""From a formula's text to its terms. Formulaic parses; nothing here or there evaluates."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.errors import InputError

MAX_TERMS = 500
MAX_LENGTH = 20_000

Term = tuple[str, ...]
"""The factors that a term multiplies, each an expression for `transforms`."""


def parse(formula: str) -> list[Term]:
    """The terms in the order written. An intercept cancels within a request, so there is none."""
    return list(_parse(sides(formula)[0]))


def effects_of(formula: str) -> list[Term]:
    """The factors of the fixed effects. Like fixest, it takes a^b for a:b."""
    after = sides(formula)[1]
    return list(_parse(":".join(split(after, "^")))) if after else []


def sides(formula: str) -> tuple[str, str]:
    """What stands before the bar, and after it."""
    if not isinstance(formula, str) or len(formula) > MAX_LENGTH:
        raise InputError(
            f'A formula is text of at most {MAX_LENGTH:,} characters, such as "price + C(room)".'
        )
    before, *after = split(formula, "|") or [""]
    if after[1:] or after == [""]:
        raise InputError(
            f'The formula "{formula[:200]}" can have one bar, and then the fixed effects, as in '
            '"price | flight + day". Instruments are given by instruments=.'
        )
    return (before, after[0]) if after else (formula, "")


def joined(terms: Iterable[Term], effects: Iterable[Term] = ()) -> str:
    """The formula of these."""
    both = (" + ".join(map(":".join, side)) for side in (terms, effects))
    return " | ".join(filter(None, both))


@lru_cache(maxsize=256)
def _parse(formula: str) -> list[Term]:
    parser = DefaultFormulaParser(include_intercept=False)
    try:
        if _most_terms(parser.get_ast(_shallow(formula))) > 20 * MAX_TERMS:
            raise InputError(
                f"The formula expands to more than {MAX_TERMS} terms. List the ones you need."
            )
        parsed = list(parser.get_terms(_shallow(formula)).root)
        terms = [tuple(map(_expression, term.factors)) for term in parsed if str(term) != "1"]
    except (FormulaicError, SyntaxError, RecursionError, AttributeError, KeyError) as error:
        reason = str(error).splitlines()[0] if isinstance(error, FormulaicError) else ""
        raise InputError(
            f'The formula "{formula[:200]}" cannot be read. {reason} Write only the terms, with no '
            'left-hand side, as in "price + C(room) + price:nights".'
        ) from None
    if not terms:
        raise InputError('The formula has no terms. Write it like "price + C(room)".')
    return terms


def quoted(column: str) -> str:
    """A column's name as a formula must spell it."""
    return column if re.fullmatch(r"[^\W\d]\w*(\.[^\W\d]\w*)*", column) else f"`{column}`"


def _expression(factor: Any) -> str:
    return f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr


def _most_terms(node: Any) -> float:
    """An upper bound on an expansion, so that a huge one is refused before it is attempted."""
    if not hasattr(node, "operator"):
        return 1
    sizes = [_most_terms(argument) for argument in node.args]
    tokens = [getattr(argument, "token", None) for argument in node.args]
    if tokens[0] and (
        node.operator.symbol in ("**", "^")
        or (node.operator.symbol in ":*" and tokens[0] == tokens[-1])
    ):
        raise InputError(
            f"In a formula, a power or product of {tokens[0]} with itself is just {tokens[0]}. "
            f"Write its square as I({tokens[0]}**2)."
        )
    if node.operator.symbol in ("**", "^"):
        power = getattr(node.args[1], "token", "")
        return max(sizes[0], 2) ** min(int(power), 64) if power.isdigit() else 1
    if node.operator.symbol == "*":
        return math.prod(size + 1 for size in sizes)
    return math.prod(sizes) if node.operator.symbol == ":" else sum(sizes)


def columns_of(formula: str) -> list[str]:
    """Of the terms and the effects."""
    expressions = [*factors(formula), *(f for term in effects_of(formula) for f in term)]
    return [name for expression in expressions for name in sorted(factor(expression).columns)]


def factors(formula: str) -> list[str]:
    return list(dict.fromkeys(expression for term in parse(formula) for expression in term))


def split(text: str, sign: str) -> list[str]:
    """At each `sign` that is outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (token == "(") - (token == ")")
        parts[-1:] = [parts[-1], ""] if token == sign and not depth else [parts[-1] + token]
    return [part.strip() for part in parts] if text else []


def _shallow(formula: str) -> str:
    """A long sum in brackets of twenty, since the parser recurses once for each term."""
    parts = split(formula, "+")
    plain = next(
        (n for n, part in enumerate(parts) if not part or len(split(part, "-")) > 1), len(parts)
    )
    if plain < 40:
        return formula
    return " + ".join(
        [
            *(f"({' + '.join(parts[n : min(n + 20, plain)])})" for n in range(0, plain, 20)),
            *parts[plain:],
        ]
    )
