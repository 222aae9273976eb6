"""How much of the gap to a fully labeled fit each kind of information closes, on real choices.

Each split holds out 30% of the customers and keeps 10% of the training labels. Bookings are
simulated by unlinking the other training choices from their requests.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import ssldcm_pipeline as dcm
from benchmarks import public
from ssldcm_pipeline.report.comparison import ratio

TEST_SHARE, LABEL_SHARE = 0.3, 0.1
FLOOR, CEILING = "Baseline", "All labels"


def split(
    source: public.DataSet, data: dcm.ChoiceData, random: np.random.Generator
) -> tuple[dcm.ChoiceData, dcm.ChoiceData, np.ndarray]:
    """The test requests, the training ones, and flags for those whose labels are hidden."""
    customer = source.table.groupby("request", sort=False)[source.customer].first()[
        data.request_ids
    ]
    tested = random.choice(customer.unique(), round(TEST_SHARE * customer.nunique()), replace=False)
    in_test = customer.isin(tested).to_numpy()
    full = data.subset(~in_test)
    return data.subset(in_test), full, random.permutation(len(full)) >= LABEL_SHARE * len(full)


def one_split(source: public.DataSet, data: dcm.ChoiceData, seed: int) -> pd.DataFrame:
    random, formula = np.random.default_rng(seed), source.formula
    test, full, hidden = split(source, data, random)
    scarce, booked = (
        full.hide_labels(hidden),
        source.table.query("chosen == 1").set_index("request"),
    )
    bookings = booked.loc[full.request_ids[hidden]].reset_index(drop=True).drop(columns="chosen")
    half = bookings.sample(frac=0.5, random_state=random)
    segments = {"request_features": source.request_features, "random_state": seed}
    fits = {
        FLOOR: dcm.Logit(formula, penalty="auto").fit(scarce),
        CEILING: dcm.Logit(formula, penalty="auto").fit(full),
        "Bookings, all columns": dcm.BookingsLogit(formula, coverage="all").fit(scarce, bookings),
        "Bookings, product attributes": dcm.BookingsLogit(formula, coverage="all").fit(
            scarce, bookings[source.product]
        ),
        "A random half of the bookings": dcm.BookingsLogit(formula).fit(scarce, half),
        "Auto, with that half": dcm.Auto(formula, **segments).fit(scarce, half),
        "Auto, no bookings": dcm.Auto(formula, **segments).fit(scarce),
        "EM, hard": dcm.EM(formula, pseudo_labels="hard", random_state=seed).fit(scarce),
    }
    if source.request_features:
        fits["LatentClass"] = dcm.LatentClass(formula, **segments).fit(scarce)
        for kind in ("soft", "hard"):
            fits[f"CL, {kind}"] = dcm.ClusterLabel(formula, pseudo_labels=kind, **segments).fit(
                scarce
            )
    return pd.DataFrame({name: by_customer(model, source, test) for name, model in fits.items()})


def by_customer(model: Any, source: public.DataSet, test: dcm.ChoiceData) -> pd.Series:
    """Each held-out customer's log-likelihood."""
    customer = source.table.groupby("request")[source.customer].first()[test.request_ids]
    return pd.Series(model.model_.log_likelihoods(test)).groupby(customer.to_numpy()).sum()


def summary(splits: list[pd.DataFrame], source: public.DataSet) -> dict[str, str]:
    """Each customer's mean over the splits that held them out is one unit of the comparison."""
    scores = pd.concat(splits).groupby(level=0).mean().rename_axis("unit")
    gains, requests = scores.sub(scores[FLOOR], axis=0), source.table["request"].nunique()
    customers = source.table[source.customer].nunique()
    found = {name: f"{scores[name].mean() * customers / requests:.3f}" for name in (FLOOR, CEILING)}
    for name in scores.columns.drop([FLOOR, CEILING]):
        share = ratio(gains[name], gains[CEILING])
        found[name] = "{:.0%} ({:.0%} to {:.0%})".format(*share) if share else "no gap"
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=10)
    splits, columns = parser.parse_args().splits, {}
    warnings.simplefilter("ignore", dcm.ModelWarning)
    for source in (load() for load in public.ALL):
        data = dcm.ChoiceData.from_long(source.table, "request", "chosen")
        scores = [one_split(source, data, seed) for seed in range(splits)]
        columns[f"{source.name} ({len(data):,})"] = summary(scores, source)
    print(pd.DataFrame(columns).fillna("").to_string())


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
