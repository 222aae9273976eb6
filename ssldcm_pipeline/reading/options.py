"""What a caller asks of the reader, and what it gets back."""

import codecs
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ssldcm_pipeline.errors import InputError, nearest

Kind = Literal["auto", "id", "text", "number", "flag", "time", "choice", "clock"]
"""A "choice" is a flag or else an id. A "clock" is whether a time has more than its date."""
_OF_THE_DATA: tuple[str, ...] = (
    "weight",
    "available",
    "alternative",
    "candidates",
    "customer",
    "outside_option",
)
_OF_THE_DATA += ("market_size", "product", "time", "deadline")


def as_list(given: object) -> list[Any]:
    """A setting that may be None, one value or several."""
    return [] if given is None else np.atleast_1d(np.array(given, object)).tolist()


@dataclass(frozen=True)
class ReadOptions:
    """Settles what a file leaves open. Whatever is None is worked out from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    header_line: int | None = None
    missing: Sequence[str | float] | str | float | None = None
    """Values that mean "unknown", in any column but an id."""

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "ReadOptions":
        known = [option.name for option in fields(cls)]
        for name in given.keys() - known:
            raise InputError(
                f'There is no setting "{name}". {nearest(name, [*known, *_OF_THE_DATA])}'
            )
        return cls(**given)

    @cached_property
    def missing_cells(self) -> list[str]:
        """In lower case, with each number in its usual spellings."""
        given = (str(value).strip().lower() for value in as_list(self.missing))
        cells = [re.sub(r"^(-?\d+)\.0+$", r"\1", cell) for cell in given]
        whole = [cell for cell in cells if re.fullmatch(r"-?\d+", cell)]
        return cells + [cell + tail for cell in whole for tail in (".0", ".00", ",0", ",00")]

    @cached_property
    def missing_numbers(self) -> list[float]:
        return [float(cell) for cell in self.missing_cells if re.fullmatch(r"-?\d+(\.\d+)?", cell)]

    def unused(self, source: str, *names: str) -> list[str]:
        """Notes on those of these settings that were given, though they do not apply."""
        return [
            f"{source}: the setting {n} does not apply, and was not used."
            for n in names
            if getattr(self, n)
        ]

    def __post_init__(self) -> None:
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(
                f'There is no encoding "{self.encoding}". Use a name such as "cp1252".'
            ) from None
        for fine, remedy in (
            (self.delimiter is None or len(self.delimiter) == 1, "delimiter is one character"),
            (self.decimal in (None, ".", ","), 'decimal is "." or ","'),
            (self.date_order in (None, "dmy", "mdy"), 'date_order is "dmy" or "mdy"'),
            (self.header_line is None or self.header_line >= 1, "header_line counts from 1"),
        ):
            if not fine:
                raise InputError(f"The setting {remedy}.")


@dataclass(frozen=True)
class Column:
    """A column to read. One that is not `required` and is absent comes back empty."""

    name: str
    kind: Kind = "auto"
    required: bool = True
    nullable: bool = True
    source: str | None = None
    """Its name in the file, if that is another."""


@dataclass
class Converted:
    rows: int
    kinds: dict[str, Kind]
    """The columns that the file has, and how each was read."""
    notes: list[str] = field(default_factory=list)
    problems: dict[str, str] = field(default_factory=dict)
    """Errors about "auto" columns that stayed text, to raise if they are used as anything else."""
    names: list[str] = field(default_factory=list)
    """All of the file's columns."""
    currency: str | None = None
    """That of the signs on its numbers."""
