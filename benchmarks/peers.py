"""The same model by ssldcm, xlogit and larch, each after a warm-up fit in a process of its own."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import ssldcm_pipeline as dcm
from benchmarks import public, synthetic
from benchmarks.measuring import measure
from ssldcm_pipeline.models.designs import design_for, encoder_for


def ragged(source: public.DataSet, formula: str) -> pd.DataFrame:
    """Real data with its terms as plain columns, so that every package gets the same matrix."""
    data = dcm.ChoiceData.from_long(source.table, "request", "chosen")
    matrix = np.hstack(
        [block.matrix for block in design_for(data, encoder_for(data, formula)).blocks]
    )
    table = (
        pd.DataFrame(matrix.T)
        .add_prefix("x")
        .assign(request=np.repeat(np.arange(len(data)), data.sizes))
    )
    return table.assign(alternative=table.groupby("request").cumcount() + 1, chosen=data.table.rank)


def padded(table: pd.DataFrame) -> pd.DataFrame:
    """The peers need equal sets. The padding is done here, outside their time."""
    keys = ["request", "alternative"]
    full = pd.MultiIndex.from_product([table[key].unique() for key in keys], names=keys)
    if len(full) == len(table):
        return table
    return table.assign(offered=1).set_index(keys).reindex(full, fill_value=0).reset_index()


def electricity() -> pd.DataFrame:
    source = public.electricity()
    return ragged(source, source.formula).assign(person=source.table["id"].to_numpy())


HOTEL = "gap(price) + C(room) + suite:nights + discount + membership:gap(price)"
CASES = {
    "synthetic": (lambda: synthetic.choices(11_000, 180, 12), "xlogit", "larch"),
    "hotels": (lambda: ragged(public.hotels(), HOTEL), "xlogit", "larch"),
    "canada": (lambda: ragged(canada := public.mode_canada(), canada.formula), "xlogit", "larch"),
    "nested": (lambda: synthetic.nested_choices(11_000, 180, 12, 6, 0.6), "larch", "torchdcm"),
    "mixed": (electricity, "xlogit"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default=".peers/bin/python", help="has xlogit and larch")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--without", default="", help="A peer to leave out.")
    given = parser.parse_args()
    peers = given.python
    for case in given.names or CASES:
        table, rivals = CASES[case][0](), CASES[case][1:]
        terms, results = table.filter(regex="^x").shape[1], {}
        print(f"{case}: {len(table):,} rows, {terms} terms, {8e-6 * terms * len(table):.0f} MB")
        for package in ("ssldcm", *(name for name in rivals if name != given.without)):
            with tempfile.TemporaryDirectory() as folder:
                (table if package == "ssldcm" else padded(table)).to_parquet(
                    path := Path(folder, "t.parquet")
                )
                python, script = (
                    sys.executable if package == "ssldcm" else peers,
                    Path(__file__).with_name("one_fit.py"),
                )
                printed = measure(python, "-P", script, package, path, 3).output
            found = results[package] = json.loads(printed.splitlines()[-1])
            ours = results["ssldcm"]
            apart = np.max(np.abs(np.subtract(found["coef"], ours["coef"])) / ours["errors"])
            same = abs(found["log_likelihood"] - ours["log_likelihood"]) < 0.01
            seconds, megabytes = found["seconds"], found["extra_bytes"] / 1e6
            print(
                f"  {package:7}{seconds:8.3f} s {seconds / ours['seconds']:5.1f}x "
                f"+{megabytes:.0f} MB, {'the same' if same else 'ANOTHER'} optimum "
                f"({found['log_likelihood']:.3f}, within {apart:.3f} standard errors)"
            )


if __name__ == "__main__":
    main()
