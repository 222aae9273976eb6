"""Progress on a terminal. Long loops report through `steps`, which does nothing unless asked."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_shown: ContextVar[Any] = ContextVar("shown", default=None)


@contextmanager
def progress() -> Iterator[None]:
    """Within this block, bootstraps, fits and price searches show how far they are."""
    from rich import progress as bars
    from rich.console import Console

    columns = "{task.description}", bars.BarColumn(), bars.MofNCompleteColumn()
    with bars.Progress(*columns, bars.TimeRemainingColumn(), console=Console(stderr=True)) as shown:
        token = _shown.set(shown)
        try:
            yield
        finally:
            _shown.reset(token)


@contextmanager
def steps(what: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Gives a function to call after each step. Only the outermost loop is shown."""
    if (shown := _shown.get()) is None:
        yield lambda count=1: None
        return
    bar, token = shown.add_task(what, total=total), _shown.set(None)
    try:
        yield lambda count=1: shown.advance(bar, count)
    finally:
        _shown.reset(token)
        if total is None:
            shown.remove_task(bar)


def is_showing() -> bool:
    return _shown.get() is not None
