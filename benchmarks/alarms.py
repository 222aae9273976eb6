"""How often the report's paired comparisons are wrong, on synthetic data with a known truth.

A comparison's truth is the fold models' mean gain on 20,000 fresh requests.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import ssldcm_pipeline as dcm
from benchmarks import synthetic
from ssldcm_pipeline.report.comparison import paired
from ssldcm_pipeline.studies.protocols.choices import Folds

PLAIN = synthetic.formula(4)
CASES = {
    "equally good: each adds its own useless term": ((f"{PLAIN} + a", 30), (f"{PLAIN} + b", 30)),
    "a useless term against none": ((f"{PLAIN} + a", 30), (PLAIN, 30)),
    "all labels against 10%": ((PLAIN, 100), (PLAIN, 10)),
}


def draw(requests: int, seed: int) -> dcm.ChoiceData:
    table = synthetic.choices(requests, 5, 4, seed)
    table[["a", "b"]] = np.random.default_rng([seed, 1]).normal(size=(len(table), 2))
    return dcm.ChoiceData.from_long(table, "request", "chosen")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=400)
    fresh, rows = draw(20_000, 10**6), []
    warnings.simplefilter("ignore", dcm.ModelWarning)
    for seed in range(parser.parse_args().draws):
        folds = Folds.deal(data := draw(1000, seed), 5, seed, False, None)
        scores = {}
        for formula, percent in sorted({fit for pair in CASES.values() for fit in pair}):
            each, true = np.zeros(len(data)), 0.0
            for test, hidden in (folds.split(fold, percent) for fold in range(5)):
                model = dcm.Logit(formula, penalty="auto").estimate(data.hide_labels(hidden | test))
                each[test], true = (
                    model.log_likelihoods(data.subset(test)),
                    true + model.score(fresh) / 5,
                )
            scores[formula, percent] = pd.Series(each).rename_axis("unit"), true
        for case, (one, other) in CASES.items():
            found, true = (
                paired(scores[one][0] - scores[other][0]),
                scores[one][1] - scores[other][1],
            )
            rows.append(
                (case, found.sign != 0, found.sign * true < 0, found.low < true < found.high)
            )
    table = pd.DataFrame(rows, columns=["case", "called clear", "in the wrong direction", "covers"])
    print((100 * table.groupby("case").mean()).round(1).to_string())


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
