"""Whole studies from the command line, on synthetic files: time and peak memory.

With no names, the cases that take minutes; the large ones take up to half an hour each.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import synthetic
from benchmarks.measuring import SSLDCM, measure

PAPER = 'kind = "hotel"\nprotocols = ["ranked"]\n'
LARGE_FIT = """import sys, ssldcm_pipeline as dcm
data = dcm.ChoiceData.from_long(sys.argv[1], "request", "chosen")
print(data, dcm.Logit(sys.argv[2]).fit(data).coef_.round(3).tolist())"""


def study(folder: Path, kind: str, requests: int, settings: str = "", memory: str = "") -> str:
    data, target = folder / "data.csv", kind
    measure(*SSLDCM, "sample", kind, data, "--requests", requests)
    if settings:
        (folder / "study.toml").write_text(settings)
        target = str(folder / "study.toml")
    command = [*SSLDCM, "run", target, "--data", data, "--out", folder / "out"]
    return str(measure(*command, environment={"SSLDCM_MEMORY": memory}))


def large_fit(folder: Path) -> str:
    import pyarrow as pa
    import pyarrow.parquet as pq

    path, writer = folder / "rows.parquet", None
    for part in range(50):
        table = pa.Table.from_pandas(
            synthetic.choices(5_000, 200, 12, part, 5_000 * part).drop(columns="rank")
        )
        writer = writer or pq.ParquetWriter(path, table.schema)
        writer.write_table(table, 100_000)
    writer.close()
    cost = measure(
        sys.executable,
        "-c",
        LARGE_FIT,
        path,
        synthetic.formula(12),
        environment={"SSLDCM_MEMORY": "1GB"},
    )
    return f"{cost}; {cost.output.strip()}"


CASES = {
    "samples": lambda folder: measure(*SSLDCM, "run", "--out", folder),
    "hotel-sample": lambda folder: measure(*SSLDCM, "run", "hotel", "--out", folder),
    "hotel-paper": lambda folder: study(folder, "hotel", 3_140, PAPER),
    "hotel": lambda folder: study(folder, "hotel", 3_140),
    "airline": lambda folder: study(folder, "airline", 11_000),
    "hotel-paper-10x": lambda folder: study(folder, "hotel", 31_400, PAPER),
    "airline-10x": lambda folder: study(folder, "airline", 111_000, memory="3GB"),
    "fit-50m": large_fit,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    for name in parser.parse_args().names or list(CASES)[:5]:
        with tempfile.TemporaryDirectory() as folder:
            print(f"{name}: {CASES[name](Path(folder))}", flush=True)


if __name__ == "__main__":
    main()
