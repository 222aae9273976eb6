"""The error and the warning that users are meant to read."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from numbers import Integral
from typing import Any


class InputError(ValueError):
    """Data or settings that cannot be used. The message gives the place, cause and remedy."""


class ModelWarning(UserWarning):
    """A fit finished, with a reservation that its `notes_` also record."""


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest of `known` to a misspelled name, or lists them."""
    by_lower = {str(other).lower(): other for other in known}
    if close := get_close_matches(name.lower(), by_lower, n=1):
        return f'Did you mean "{by_lower[close[0]]}"?'
    shown = ", ".join(f'"{other}"' for other in list(by_lower.values())[:30])
    return f"Choose from {shown}{', ...' if len(by_lower) > 30 else ''}."


def check_format(version: object, supported: int, what: str) -> None:
    """Refuse a stored format that only a later release can read."""
    if not isinstance(version, int) or isinstance(version, bool) or version < 1:
        raise InputError(f"{what} has no valid format_version. Restore it from a good copy.")
    if version > supported:
        raise InputError(
            f"{what} has format version {version}, and this release of ssldcm reads up to "
            f"version {supported}. Upgrade ssldcm to open it."
        )


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def one_of(name: str, value: object, allowed: Sequence[str]) -> None:
    if value not in allowed:
        raise InputError(f'{name} cannot be "{value}". {nearest(str(value), allowed)}')


def at_least(name: str, value: Any, least: int) -> None:
    whole = isinstance(value, Integral) and int(value) >= least
    require(whole, f"{name} is {value!r}. Give a whole number from {least} up.")


class Unidentified(InputError):
    """These labels cannot give a model, though more of them might."""


class NoAdvice(InputError):
    """Nothing is wrong with the input, but as things stand there is no advice to give."""
