"""What a caller asks of the reader, and what it gets back."""

import codecs
from dataclasses import dataclass, field
from typing import Literal

from ssldcm_pipeline.errors import InputError

Kind = Literal["auto", "id", "text", "number", "flag", "time"]


@dataclass(frozen=True)
class ReadOptions:
    """Settles what a file leaves open. Whatever is None is worked out from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    header_line: int | None = None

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


@dataclass
class Converted:
    rows: int
    kinds: dict[str, Kind]
    """The columns that the file has, and how each was read."""
    notes: list[str] = field(default_factory=list)
    problems: dict[str, str] = field(default_factory=dict)
    """Errors about "auto" columns that stayed text, to raise if they are used as anything else."""
    fast: bool = False
