"""Dask on loopback with one and two worker processes: independent fits, and one sharded fit."""

import pickle
import time
from collections.abc import Callable
from typing import Any

import psutil
from distributed import Client, LocalCluster

import ssldcm_pipeline as dcm
from benchmarks import synthetic
from ssldcm_pipeline import parallel

FORMULA = synthetic.formula(12)


class Counting:
    """Passes work on, and adds up what travels besides the resident blocks."""

    def __init__(self, workers: parallel.Workers) -> None:
        self.workers, self.most = workers, (0, 0, 0)

    def run(self, function: Callable[..., Any], tasks: parallel.Tasks) -> list[Any]:
        results = self.workers.run(function, tasks)
        if function.__name__ == "_evaluate" and not len(results[0].each):
            sent, back = (
                sum(len(pickle.dumps(p)) for p in ps) for ps in ([t[1:] for t in tasks], results)
            )
            self.most = max(self.most, (sent, back, len(tasks)))
        return results


def timed(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main() -> None:
    small, large = (
        dcm.ChoiceData.from_long(synthetic.choices(requests, 180, 12), "request", "chosen")
        for requests in (1_000, 28_000)
    )
    fitted = dcm.Logit(FORMULA).fit(small)

    def report(where: str) -> None:
        fitted.bootstrap(small, 4)
        draws = timed(lambda: fitted.bootstrap(small, 100))
        first, again = (timed(lambda: dcm.Logit(FORMULA).fit(large)) for _ in range(2))
        print(
            f"{where}: 100 bootstrap fits {draws:.1f} s; {large.n_rows:,} rows {first:.1f} s, "
            f"again {again:.1f} s"
        )

    report("no cluster")
    for count in (1, 2):
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=count, **options) as local, Client(local) as client:
            with dcm.cluster(local.scheduler_address):
                parallel.remote.set(counting := Counting(parallel.remote.get()))
                report(f"{count} workers")
                held = client.run(lambda: psutil.Process().memory_info().rss / 1e9).values()
            print(f"  GB per worker: {[round(each, 2) for each in held]}")
            print("  a pass: {:,} bytes out, {:,} back, in {} tasks".format(*counting.most))


if __name__ == "__main__":
    main()
