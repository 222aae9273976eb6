"""What `fixed=` and `bounds=` say, by the names in the summary, and as the solver takes it."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from ssldcm_pipeline.choices.data import Data
from ssldcm_pipeline.choices.encoder import Encoder
from ssldcm_pipeline.choices.grammar import parse, quoted
from ssldcm_pipeline.errors import InputError, nearest, require
from ssldcm_pipeline.models.structure import Range, Structure
from ssldcm_pipeline.reading.names import find_column, header_key

Fixed: TypeAlias = Mapping[str, float]
Bounds: TypeAlias = Mapping[str, Sequence[float | None]]


@dataclass(frozen=True)
class Constraints:
    given: tuple[tuple[str, Range], ...] = ()
    components: tuple[str, ...] = ()
    """Terms beyond the formula's, whose coefficient is fixed at 0."""

    def __bool__(self) -> bool:
        return bool(self.given or self.components)

    @classmethod
    def of(cls, fixed: Fixed | None, bounds: Bounds | None) -> "Constraints":
        require(
            all(each is None or isinstance(each, Mapping) for each in (fixed, bounds)),
            'Give these by name, as in fixed={"price": -0.01} and bounds={"lambda": (0, 1)}.',
        )
        given = [(str(name), _range(name, ends)) for name, ends in (bounds or {}).items()]
        for name, value in (fixed or {}).items():
            require(
                isinstance(value, Real) and math.isfinite(value),
                f'"{name}" cannot be fixed at {value!r}. Give a number.',
            )
            given.append((str(name), (float(value), float(value))))
        return cls(tuple(given))

    def widened(self, encoder: Encoder, data: Data) -> Encoder:
        """With the `components`. They are coded apart, so that they change no other term."""
        for name in self.components:
            terms = parse(quoted(name) if find_column(name, data.form.rows.columns) else name)
            encoder = encoder.joined(Encoder.learn(terms, data, outside=data.outside))
        return encoder

    def ranges(self, encoder: Encoder, structure: Structure) -> dict[str, Range]:
        """By parameter. A name for one outranks a name for many."""
        shape = list(structure.natural(np.zeros(len(structure.names))).index)
        named = [(_meant(name, encoder, shape), ends) for name, ends in self.given]
        named += [(_meant(name, encoder, []), (0.0, 0.0)) for name in self.components]
        named.sort(key=lambda pair: (pair[1][0] == pair[1][1], -len(pair[0])))
        return {name: ends for names, ends in named for name in names}

    def only(self, ranges: Mapping[str, Range], names: Iterable[str]) -> "Constraints":
        """For a simpler model, in which only these parameters mean the same."""
        return Constraints(tuple((n, ranges[n]) for n in names if n in ranges), self.components)


def box(ranges: Mapping[str, Range], encoder: Encoder, structure: Structure) -> np.ndarray | None:
    """The solver's bounds."""
    if not ranges:
        return None
    found = dict.fromkeys([*encoder.names, *structure.names], (-np.inf, np.inf))
    for name, ends in ranges.items():
        found |= {name: ends} if name in encoder.names else structure.limited(name, *ends)
    return np.array(list(found.values())).T


def _range(name: str, ends: Any) -> Range:
    problem = (
        f'The bounds of "{name}" cannot be {ends!r}. Give the least and the greatest value, with '
        "None for no limit, as in (0, None)."
    )
    require(isinstance(ends, list | tuple) and len(ends) == 2, problem)
    require(all(end is None or isinstance(end, Real) for end in ends), problem)
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    require(low <= high and low < math.inf and high > -math.inf, problem)
    return low, high


def _meant(name: str, encoder: Encoder, shape: list[str]) -> list[str]:
    """ "sd" is every spread, and "sd(room)" or "sd[room]" that of each of the room's terms."""
    found = [encoder.names[term] for term in encoder.terms_named(name)]
    if not found and (call := re.fullmatch(r"(\w+)(?:[(\[](.*)[)\]])?", name.strip())):
        kind, inner = call[1].replace("λ", "lambda"), call[2]
        found = [own for own in shape if own.startswith(f"{kind}[")]
        if inner is not None:
            terms = [encoder.names[term] for term in encoder.terms_named(inner)]
            found = [
                own
                for own in found
                if (about := own[len(kind) + 1 : -1]) in terms
                or header_key(about) == header_key(inner)
            ]
    if not found:
        raise InputError(
            f'The model has no parameter "{name}" to fix or bound. '
            f"{nearest(name, [*encoder.names, *shape])}"
        )
    return found
