"""Large logs, from the files to standard errors: on one machine, and on a loopback Dask cluster."""

import argparse
import json
import os
import pickle
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.csv

import ssldcm_pipeline as dcm
from benchmarks import synthetic
from benchmarks.measuring import measure
from ssldcm_pipeline import parallel

FORMULA, PER_FILE = synthetic.formula(12), 31_250
LOG_FORMULAS = {"bookings": synthetic.DEMAND, "effects": "price + delay | flight"}


def write(folder: Path, files: int, case: str = "labels") -> Path:
    """Files of 625,000 rows: labeled choices with 12 terms, or a day's searches."""
    (logs := folder / f"{'choices' if case == 'labels' else 'searches'}-{files}").mkdir(
        exist_ok=True
    )
    for number in range(files if not any(logs.iterdir()) else 0):
        if case == "labels":
            table = synthetic.choices(PER_FILE, 20, 12, number, number * PER_FILE)
            table = table.drop(columns="rank")
        else:
            table = synthetic.searches(number, markets=125, days=1, per_day=625).assign(day=number)
            table["search"] += number * 78_125
            sold = table.loc[table.pop("bought") == 1, ["day", "flight"]]
            (sales := logs.with_suffix(".sold")).mkdir(exist_ok=True)
            sold.value_counts().reset_index().to_parquet(sales / f"{number:03}.parquet")
        table.to_parquet(logs / f"{number:03}.parquet")
    return logs


def fit(source: Any, case: str = "labels") -> Any:
    if case == "labels":
        return dcm.Logit(FORMULA).fit(dcm.ChoiceData.from_long(source, "request", "chosen"))
    data = dcm.ChoiceData.from_long(source, "search", outside_option=True)
    return dcm.BookingsLogit(LOG_FORMULAS[case]).fit(data, Path(source).with_suffix(".sold"))


def in_turns(repeats: int, **works: Callable[[], Any]) -> None:
    """Prints the medians, after one run each to warm up."""
    times: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(repeats + 1):
        for name, work in works.items():
            start = time.perf_counter()
            work()
            times[name].append(time.perf_counter() - start)
    print(", ".join(f"{name} {np.median(own[1:]):.2f} s" for name, own in times.items()))


def reading(folder: Path, repeats: int) -> None:
    def beside_pandas(name: str, path: Path) -> None:
        print(name, end=": ")
        in_turns(repeats, path=lambda: fit(path), pandas=lambda: fit(pd.read_parquet(path)))

    beside_pandas("16 files", logs := write(folder, 16))
    table = pd.read_parquet(logs)
    ids = pd.Series(pd.util.hash_array(np.arange(16 * PER_FILE))).map("{:016x}".format)
    for name, changed in {
        "one file": lambda: table,
        "single precision": lambda: table.astype({f"x{n}": "f4" for n in range(12)}),
        "text ids in no order": lambda: table.assign(request=ids.array.take(table["request"])),
        "shuffled rows": lambda: table.sample(frac=1, random_state=0).reset_index(drop=True),
    }.items():
        changed().to_parquet(path := folder / "one.parquet")
        beside_pandas(name, path)
    table[:2_000_000].round(4).to_csv(text := folder / "one.csv", index=False)
    print("CSV, 2 million rows", end=": ")
    in_turns(repeats, path=lambda: fit(text), pyarrow=lambda: fit(pyarrow.csv.read_csv(text)))


def repeats_of(folder: Path, repeats: int) -> None:
    """25,000 different searches of 8 flights, once and 50 times."""
    sold = {}
    for times in (1, 50):
        log = synthetic.repeated(times, markets=100, per_day=25)
        log.to_parquet(folder / f"{times}.parquet")
        sold[times] = log.query("bought == 1")[["day", "flight"]].value_counts().reset_index()

    def timed(times: int, formula: str, matched: bool) -> Callable[[], Any]:
        def work() -> Any:
            path, choice = folder / f"{times}.parquet", None if matched else "bought"
            data = dcm.ChoiceData.from_long(path, "search", choice, outside_option=True)
            if matched:
                return dcm.BookingsLogit(formula).fit(data, sold[times])
            return dcm.Logit(formula).fit(data)

        return work

    in_turns(repeats, read_parquet=lambda: pd.read_parquet(folder / "50.parquet"))
    for matched in (False, True):
        for formula in LOG_FORMULAS.values():
            print(f"{'bookings' if matched else 'labels'}, {formula}", end=": ")
            in_turns(repeats, distinct=timed(1, formula, matched), all=timed(50, formula, matched))


@contextmanager
def workers(count: int) -> Iterator[str]:
    from distributed import LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=count, **options) as local:
        yield local.scheduler_address


def cluster(folder: Path, repeats: int) -> None:
    """One arrangement at a time, since an idle cluster takes its share of the two cores too."""
    os.environ["SSLDCM_THREADS"] = "2"  # Dask sets OMP_NUM_THREADS to 1 in this process too
    cases, times, found = ("labels", *LOG_FORMULAS), [], {}
    for count in (0, 1, 2) * repeats:
        with workers(count) if count else nullcontext() as address, dcm.cluster(address):
            for case in cases:
                fit(logs := write(folder, 16, case), case)  # a new process is slow to get memory
                start = time.perf_counter()
                model = fit(logs, case)
                times.append((case, count, time.perf_counter() - start))
                found[case, count] = np.r_[model.coef_, model.std_errors_]
    table = pd.DataFrame(times, columns=["case", "workers", "seconds"])
    print(table.pivot_table("seconds", "case", "workers", ["median", "min"]).round(2))
    apart = max(np.abs(found[case, 2] / found[case, 0] - 1).max() for case in cases)
    print(f"Results differ by {apart:.0e} of their size at most.")


def growth(folder: Path, repeats: int) -> None:
    """Each client is a process of its own."""
    for case in ("labels", *LOG_FORMULAS):
        for files in (16, 80):
            with workers(2) as address:
                command = sys.executable, "-m", "benchmarks.logs", "client", "--client"
                for logs in (write(folder, 2, case), write(folder, files, case)):
                    printed = measure(*command, address, logs, case).output
                print(f"{case}, {files * 625_000:,} rows: {printed.splitlines()[-1]}")


def client(address: str, logs: str, case: str) -> None:
    with dcm.cluster(address):
        remote: Any = parallel.remote.get()
        fetch, passes = remote.fetch, []

        def counted(function: Callable[..., Any], tasks: parallel.Tasks) -> list[Any]:
            results = fetch(function, tasks)
            if function.__name__ in ("_evaluate", "sums"):
                sent = [[a for a in task if type(a).__name__ != "_Kept"] for task in tasks]
                passes.append([sum(len(pickle.dumps(p)) for p in ps) for ps in (sent, results)])
            return results

        remote.fetch, start = counted, time.perf_counter()
        fit(Path(logs), case)
        seconds = time.perf_counter() - start
        held = remote.client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    out, back = np.max(passes, axis=0).tolist()
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1000
    found = {"seconds": round(seconds, 1), "client MB": peak, "pass out": out, "pass back": back}
    print(json.dumps(found | {"workers' MB": [kb // 1000 for kb in held.values()]}))


def main() -> None:
    parts = {"reading": reading, "repeats": repeats_of, "cluster": cluster, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[*parts, "client"])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--folder", type=Path, help="Keeps the files for the next time.")
    parser.add_argument("--client", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore", dcm.ModelWarning)
    if given.client:
        return client(*given.client)
    with tempfile.TemporaryDirectory() as folder:
        parts[given.part](given.folder or Path(folder), given.repeats)


if __name__ == "__main__":
    main()
