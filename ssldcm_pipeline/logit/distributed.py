"""Running tasks on a dask.distributed cluster, with their data resident on the workers."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

from ssldcm_pipeline import parallel
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.parallel import Result, Tasks

ATTEMPTS = 5


@contextmanager
def cluster(address: str | None, timeout: float = 5.0) -> Iterator[None]:
    """Within this block, fits use the Dask scheduler at `address`; with None they stay local."""
    if not address:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'A scheduler needs the dask extra. Install it with: pip install ".[dask]"'
        ) from None
    try:
        client = Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "correct the address, or leave the scheduler out to run on this machine."
        ) from None
    with client:
        token = parallel.remote.set(_DaskWorkers(client, address, patience=6 * timeout))
        try:
            yield
        finally:
            parallel.remote.reset(token)


def _attempt(function: Callable[..., Result], *arguments: Any) -> Result | OSError:
    """A task's own OSError comes back as a value, since a raised one looks like a lost worker."""
    try:
        return parallel.in_line(function, *arguments)
    except OSError as error:
        return error


class _DaskWorkers:
    """Sends each task's data once. Dask cannot rebuild sent data, so we resend what is lost."""

    def __init__(self, client: Any, address: str, patience: float) -> None:
        self.client, self.address, self.patience = client, address, patience
        self.resident: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    def run(self, function: Callable[..., Result], tasks: Tasks) -> list[Result]:
        from distributed import KilledWorker

        for _ in range(ATTEMPTS):
            try:
                futures = [
                    self.client.submit(_attempt, function, self._send(data), *rest, pure=False)
                    for data, *rest in tasks
                ]
                outcomes = [future.result() for future in futures]
            except (CancelledError, KilledWorker, OSError) as error:
                logging.getLogger(__name__).warning("A worker was lost (%r); resending.", error)
                self.resident.clear()
            else:
                for outcome in outcomes:
                    if isinstance(outcome, OSError):
                        raise outcome
                return outcomes
        raise InputError(
            f"The cluster at {self.address} lost its workers {ATTEMPTS} times in a row. See their "
            "logs: they may be short of memory, or have another version of ssldcm."
        )

    def _send(self, data: Any) -> Any:
        if data not in self.resident:
            try:
                self.client.wait_for_workers(1, timeout=self.patience)
            except TimeoutError:
                raise InputError(
                    f"The scheduler at {self.address} has no workers. "
                    f"Start some with `dask worker {self.address}`."
                ) from None
            # Without hashing, keys are unique: two studies never release each other's data.
            [self.resident[data]] = self.client.scatter([data], hash=False)
        return self.resident[data]
