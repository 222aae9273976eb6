"""Running tasks on a dask.distributed cluster, with their data resident on the workers."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4
from weakref import WeakKeyDictionary

from ssldcm_pipeline import parallel
from ssldcm_pipeline.dask_cluster.worker import Call, Held, Slot, perform, stamps
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.parallel import Result, Tasks

ATTEMPTS = 5
AT_ONCE = 8
"""So many blocks are sent together."""


@contextmanager
def cluster(address: str | None, timeout: float = 5.0) -> Iterator[None]:
    """Within this block, fits use the Dask scheduler at `address`; with None they stay local.
    Parquet files that are opened within it are read by the workers, if they all see them."""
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


class _Kept(NamedTuple):
    """A result on a worker, and then all that it was made from. Each task depends on them all, so
    Dask knows what moving it would cost, and can make again what a lost worker had."""

    futures: tuple[Any, ...]


class _Lost(Exception):
    pass


class _DaskWorkers:
    def __init__(self, client: Any, address: str, patience: float) -> None:
        self.client, self.address, self.patience = client, address, patience
        self.sent: WeakKeyDictionary[Any, tuple[str, Any]] = WeakKeyDictionary()
        """The worker and the future of each task's lasting data."""

    @property
    def is_open(self) -> bool:
        return bool(self.client.status == "running")

    def seeing(self, paths: Sequence[Path]) -> int:
        with self._connected():
            self._workers()
            seen = self.client.run(stamps, paths)
        return len(seen) * (list(seen.values()) == [stamps(paths)] * len(seen))

    def keep(self, function: Callable[..., Any], tasks: Tasks) -> list[Any]:
        with self._connected():
            workers = [] if _needs(tasks[:1]) else self._workers()
            homes = [workers[n % len(workers)] if workers else None for n in range(len(tasks))]
            return [
                _Kept((self._submit(function, [task], home, keep=True), *_needs([task])))
                for task, home in zip(tasks, homes, strict=True)
            ]

    def fetch(self, function: Callable[..., Result], tasks: Tasks) -> list[Result]:
        with self._connected():
            try:
                results = self._results([self._submit(function, [task]) for task in tasks])
            except _Lost:
                raise self._dying() from None
        return [result for [result] in results]

    def run(self, function: Callable[..., Result], tasks: Tasks) -> list[Result]:
        """Blocks make one task for each worker. Fits that share their data make one each. Dask
        cannot make sent data again, so we resend what a lost worker had."""
        shared = len({id(task[0]) for task in tasks}) < len(tasks)
        for _ in range(ATTEMPTS):
            with self._connected(), suppress(_Lost):
                self._send([task[0] for task in tasks])
                batches: dict[Any, list[int]] = defaultdict(list)
                for number, (data, *_) in enumerate(tasks):
                    batches[number if shared else self.sent[data][0]].append(number)
                own = [(_Kept((self.sent[data][1],)), *rest) for data, *rest in tasks]
                futures = [
                    self._submit(function, [own[n] for n in batch], among_others=shared)
                    for batch in batches.values()
                ]
                results: dict[int, Result] = {}
                for batch, found in zip(batches.values(), self._results(futures), strict=True):
                    results.update(zip(batch, found, strict=True))
                return [results[number] for number in range(len(tasks))]
            logging.getLogger(__name__).warning("A worker was lost; its data is sent again.")
            with self._connected():
                alive = self._workers()
            for data, (home, future) in list(self.sent.items()):
                if home not in alive or future.status != "finished":
                    del self.sent[data]
        raise self._dying()

    def _send(self, lasting: list[Any]) -> None:
        """Each worker gets an equal run of what is new."""
        new = [data for data in dict.fromkeys(lasting) if data not in self.sent]
        workers = self._workers() if new else []
        for number, home in enumerate(workers):
            own = new[len(new) * number // len(workers) : len(new) * (number + 1) // len(workers)]
            for some in (own[first : first + AT_ONCE] for first in range(0, len(own), AT_ONCE)):
                try:  # without hashing, two studies never release each other's data
                    futures = self.client.scatter([*map(Held, some)], workers=[home], hash=False)
                except (OSError, CancelledError) as error:
                    self._workers()
                    raise _Lost from error
                self.sent.update({data: (home, f) for data, f in zip(some, futures, strict=True)})

    def _submit(
        self, function: Callable[..., Any], tasks: Tasks, home: str | None = None, **how: bool
    ) -> Any:
        needs = _needs(tasks)
        slots = {future.key: Slot(number) for number, future in enumerate(needs)}
        plain = [[slots[a.futures[0].key] if isinstance(a, _Kept) else a for a in t] for t in tasks]
        where = {"workers": [home], "allow_other_workers": True} if home else {}
        key = f"{getattr(function, '__name__', 'task').strip('_<>')}-{uuid4().hex}"
        return self.client.submit(perform, Call(function, plain, **how), *needs, key=key, **where)

    def _results(self, futures: list[Any]) -> list[Any]:
        from distributed import KilledWorker, wait

        while True:
            try:
                with self.client.as_current():
                    wait(futures, timeout=self.patience / 6)
                outcomes = self.client.gather(futures)
                break
            except TimeoutError:
                self._workers()
            except (CancelledError, KilledWorker) as error:
                self._workers()
                raise _Lost from error
        for outcome in outcomes:
            if outcome.error:
                raise _OwnError(outcome.error)
        return [outcome.value for outcome in outcomes]

    def _workers(self) -> list[str]:
        until = time.monotonic() + self.patience
        while self.is_open and not (found := self.client.nthreads()):
            if time.monotonic() > until:
                raise InputError(
                    f"The scheduler at {self.address} has no workers. "
                    f"Start some with `dask worker {self.address}`."
                )
            time.sleep(0.1)
        if not self.is_open:
            raise ConnectionError
        return sorted(found)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except _OwnError as own:
            raise own.args[0] from None
        except Exception as error:
            if self.is_open and not isinstance(error, OSError):
                raise
            raise InputError(
                f"The connection to the Dask scheduler at {self.address} was lost. See its log, "
                "start it again, and run once more. A study resumes after its last finished step."
            ) from error

    def _dying(self) -> InputError:
        return InputError(
            f"The cluster at {self.address} lost its workers several times in a row. See their "
            "logs: they may be short of memory, or have another version of ssldcm."
        )


class _OwnError(Exception):
    """Around a task's own error, such as a full disk, which is no fault of the cluster."""


def _needs(tasks: Tasks) -> list[Any]:
    kept = (given for task in tasks for given in task if isinstance(given, _Kept))
    return list({future.key: future for each in kept for future in each.futures}.values())
