"""Whether nests help the paper's four methods, on the real hotel files with 10% of the labels."""

import argparse
import warnings

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import ssldcm_pipeline as dcm
from benchmarks import gains, public
from ssldcm_pipeline.estimators.registry import ALGORITHMS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=20)
    splits, source, scores = parser.parse_args().splits, public.hotels(), []
    warnings.simplefilter("ignore", dcm.ModelWarning)
    data = dcm.ChoiceData.from_long(source.table, "request", "chosen")
    for seed in range(splits):
        test, full, hidden = gains.split(source, data, np.random.default_rng(seed))
        shared = {
            "formula": source.formula,
            "request_features": source.request_features,
            "penalty": "auto",
            "random_state": seed,
        }
        for nests in (None, "room", "rate"):
            plain = "nested" if nests else "baseline"
            methods = [
                ("all labels", plain, "", full),
                ("labels alone", plain, "", full.hide_labels(hidden)),
            ]
            methods += [
                (f"{key}, {kind}", key, kind, full.hide_labels(hidden))
                for kind in ("soft", "hard")
                for key in ("em", "cl", "xcl1", "xcl2")
            ]
            for name, key, kind, training in methods:
                model = (
                    ALGORITHMS[key].build(**shared, nests=nests, pseudo_labels=kind).fit(training)
                )
                scores.append((name, seed, nests or "MNL", model.score(test)))
    table = pd.DataFrame(scores).set_index([0, 1, 2])[3].unstack()
    lead = table.drop(columns="MNL").sub(table["MNL"], axis=0).groupby(level=0)
    margin = 2.09 * lead.std() * np.sqrt(1 / splits + gains.TEST_SHARE / (1 - gains.TEST_SHARE))
    print(
        table["MNL"]
        .groupby(level=0)
        .mean()
        .to_frame()
        .join([lead.mean(), margin.add_suffix(" ±")])
        .round(3)
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
