"""Whole studies from the command line: time and peak memory, beside an earlier release.

With no names, the cases that take minutes; the large ones take up to half an hour each.
"""

import argparse
import io
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import public, synthetic
from benchmarks.measuring import SSLDCM, measure

RELEASED = '["baseline", "em", "cl", "xcl1", "xcl2", "partial", "latent_class", "bookings", "auto", "ceiling"]'  # noqa: E501
HOTEL = f'kind = "hotel"\nalgorithms = {RELEASED}\n'
LARGE_FIT = """import sys, ssldcm_pipeline as dcm
data = dcm.ChoiceData.from_long(sys.argv[1], "request", "chosen")
print(data, dcm.Logit(sys.argv[2]).fit(data).coef_.round(3).tolist())"""
ONE_FIT = """import sys, timeit, pandas as pd, ssldcm_pipeline as dcm
table = pd.read_parquet(sys.argv[1])
fit = lambda: dcm.Logit(sys.argv[2]).fit(dcm.ChoiceData.from_long(table, "request", "chosen"))
print(f"best of 7 fits: {min(timeit.repeat(fit, number=1, repeat=7)):.3f} s")"""
Commands = dict[str, list[object]]
"""What to time, in order. Each release gets an empty working folder."""


def run(folder: Path, settings: str, data: Path) -> list[object]:
    (folder / "study.toml").write_text(settings)
    return [*SSLDCM, "run", folder / "study.toml", "--data", data]


def study(folder: Path, kind: str, requests: int, settings: str = "") -> Commands:
    measure(*SSLDCM, "sample", kind, folder / "data.csv", "--requests", requests)
    text = f'kind = "{kind}"\nalgorithms = {RELEASED}\n{settings}'
    return {"": run(folder, text, folder / "data.csv")}


def in_files(folder: Path, count: int, requests: int) -> Commands:
    """One log whole, in many files, and then with one file more."""
    table = synthetic.choices(requests, 10, 3).drop(columns="rank").round(3)
    table.to_csv(folder / "whole.csv", index=False)
    (folder / "parts").mkdir()
    for number, part in table.groupby(table["request"] * (count + 1) // requests):
        part.to_csv(folder / ("parts" if number else "") / f"{number:05}.csv", index=False)
    settings = f'name = "log"\nformula = "{synthetic.formula(3)}"\nalgorithms = ["em"]\n'
    settings += '[columns]\nrequest = "request"\nchoice = "chosen"\n'
    parts = run(folder, settings, folder / "parts")
    time.sleep(2)  # digests are kept only of files that are at rest
    return {
        "one file": [*run(folder, settings, folder / "whole.csv"), "--out", "whole"],
        f"{count} files": parts,
        "one more": [*parts, "--data", folder / "00000.csv"],
    }


def one_fit(folder: Path) -> Commands:
    synthetic.choices(11_000, 180, 12).drop(columns="rank").to_parquet(folder / "rows.parquet")
    return {"": [sys.executable, "-c", ONE_FIT, folder / "rows.parquet", synthetic.formula(12)]}


def large_fit(folder: Path, shuffled: bool) -> Commands:
    _write_large(path := folder / "rows.parquet", shuffled)
    command = [sys.executable, "-c", LARGE_FIT, path, synthetic.formula(12)]
    return {"": ["env", "SSLDCM_MEMORY=1GB", *command]}


def _write_large(path: Path, shuffled: bool) -> None:
    """Unsorted, each request has 4 rows in every fiftieth of the file, in random places."""
    writer = None
    parts = (
        synthetic.choices(5_000, 200, 12, part, 5_000 * part).drop(columns="rank")
        for part in range(50)
    )
    if shuffled:
        whole, random = pd.concat(parts), np.random.default_rng(0)
        parts = (whole.iloc[random.permutation(10**6) * 50 + k] for k in range(50))
    for part in parts:
        table = pa.Table.from_pandas(part, preserve_index=False)
        writer = writer or pq.ParquetWriter(path, table.schema)
        writer.write_table(table, 100_000)
    writer.close()


CASES: dict[str, Callable[[Path], Commands]] = {
    "samples": lambda folder: {"": [*SSLDCM, "run"]},
    "hotel-real": lambda folder: {"": run(folder, HOTEL, public.folder() / "hotel")},
    "hotel-paper": lambda folder: study(folder, "hotel", 3_140, 'protocols = ["ranked"]'),
    "airline": lambda folder: study(folder, "airline", 11_000),
    "files": lambda folder: in_files(folder, 300, 6_000),
    "logit": one_fit,
    "files-year": lambda folder: in_files(folder, 8_760, 27_000),
    "fit-50m": lambda folder: large_fit(folder, False),
    "fit-50m-unsorted": lambda folder: large_fit(folder, True),
}


def checkout(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit], capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def warm_up(code: Path) -> None:
    """Compile a release's source and kernels, as a user's first run does."""
    measure(sys.executable, "-m", "compileall", "-q", "ssldcm_pipeline", "assets", folder=code)
    with tempfile.TemporaryDirectory() as scratch:
        command = *SSLDCM, "run", "--label-percent", 10
        measure(*command, environment={"PYTHONPATH": str(code)}, folder=Path(scratch))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--beside", metavar="COMMIT", help="Time this release too, as 8f23f31.")
    parser.add_argument("--repeats", type=int, default=1, help="The releases take turns.")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as old:
        releases = {"now": Path(__file__).resolve().parents[1]}
        releases |= {given.beside: checkout(given.beside, Path(old))} if given.beside else {}
        for code in releases.values():
            warm_up(code)
        for name in given.names or list(CASES)[:6]:
            with tempfile.TemporaryDirectory() as scratch:
                commands = CASES[name](Path(scratch))
                for turn, (release, code) in product(range(given.repeats), releases.items()):
                    (place := Path(scratch, f"{release}-{turn}")).mkdir()
                    for label, command in commands.items():
                        settings = {"PYTHONPATH": str(code)}
                        cost = measure(*command, environment=settings, folder=place)
                        said = cost.output.strip() if "-c" in command else ""
                        print(f"{name} {label} ({release}): {cost} {said}", flush=True)


if __name__ == "__main__":
    main()
