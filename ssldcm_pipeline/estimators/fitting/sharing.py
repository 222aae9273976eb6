"""Work that several estimators do alike on one training set, such as its baseline fit.

Only a study shares it, and there each fit is still charged the time that it would take alone.
"""

import hashlib
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ssldcm_pipeline.choices.data import Data

Found = TypeVar("Found")
MOST_SETS = 256


@dataclass
class Clock:
    start: float

    def seconds(self) -> float:
        return time.perf_counter() - self.start


_clock: ContextVar[Clock | None] = ContextVar("clock", default=None)


@contextmanager
def sharing() -> Iterator[Clock]:
    token = _clock.set(clock := Clock(time.perf_counter()))
    try:
        yield clock
    finally:
        _clock.reset(token)


class Shared:
    """What is known of a table under some settings, and of any requests and labels `given`. The
    settings None share nothing."""

    def __init__(self, data: Data, settings: Hashable | None, *given: np.ndarray) -> None:
        self.known: dict[Hashable, tuple[Any, float]] | None = None
        if settings is not None and _clock.get():
            key = _key(settings, *given)
            self.known = data.form.keep("shared", key, dict, MOST_SETS)

    def once(self, find: Callable[[], Found], *given: Any) -> Found:
        """`given` is all else that decides the result, which nobody may change."""
        if self.known is None or (clock := _clock.get()) is None:
            return find()
        if (key := _key(*given)) in self.known:
            clock.start -= self.known[key][1]
        else:
            before = clock.seconds()
            self.known[key] = find(), clock.seconds() - before
        return self.known[key][0]

    def noting(self, notes: list[str], find: Callable[[], Found], *given: Any) -> Found:
        """As `once`, and whatever `find` adds to `notes` is added for each who asks."""
        earlier, notes[:] = notes[:], []
        try:
            found, notes[:] = self.once(lambda: (find(), notes[:]), *given)
        finally:
            notes[:] = dict.fromkeys([*earlier, *notes])
        return found


def _key(*given: Any) -> Hashable:
    return tuple(
        (g.dtype, g.shape, hashlib.sha1(g.tobytes(), usedforsecurity=False).digest())
        if isinstance(g, np.ndarray)
        else g
        for g in given
    )
