"""How often 95% intervals cover planted truth, and how often planted classes are found."""

import argparse
import warnings

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import ssldcm_pipeline as dcm

FORMULA = "price + quality + price:nights"
TRUTH = np.array([-1.0, 0.6, 0.1])
CLASSES = np.array([[-1.8, 0.3, 0.0], [-0.6, 1.2, 0.1]])


def draw(
    random: np.random.Generator, requests: int, tastes: np.ndarray = TRUTH[None]
) -> pd.DataFrame:
    request = np.repeat(np.arange(requests), random.integers(2, 12, requests))
    segment = random.integers(len(tastes), size=requests)
    table = pd.DataFrame(
        {
            "request": request,
            "price": random.normal(3, 0.7, requests)[request] + random.normal(size=len(request)),
            "quality": random.integers(3, size=len(request)),
            "nights": random.poisson(2, requests)[request],
            "lead": random.normal(5 * segment, 1)[request],
        }
    )
    terms = np.column_stack([table["price"], table["quality"], table["price"] * table["nights"]])
    felt = (terms * tastes[segment[request]]).sum(axis=1) + random.gumbel(size=len(request))
    table["rank"] = pd.Series(-felt).groupby(request).rank()
    return table.assign(chosen=table["rank"] == 1)


def one_draw(seed: int) -> dict[str, list[bool]]:
    random = np.random.default_rng(seed)
    table, others = draw(random, 1000), draw(random, 500).query("chosen")
    full = dcm.ChoiceData.from_long(table, "request", "chosen")
    scarce, own = full.hide_labels(np.arange(1000) >= 100), table.query("chosen and request >= 100")
    exact, sampled = (dcm.BookingsLogit(FORMULA, penalty=0, coverage=c) for c in ("all", "sample"))
    makers = {
        "Logit": lambda: dcm.Logit(FORMULA).fit(full),
        "Logit, robust": lambda: dcm.Logit(FORMULA, covariance="robust").fit(full),
        "Logit, rankings": lambda: dcm.Logit(FORMULA).fit(
            dcm.ChoiceData.from_long(table, "request", rank="rank")
        ),
        "Bookings, all": lambda: exact.fit(scarce, own),
        "Bookings, all, product columns": lambda: exact.fit(scarce, own[["price", "quality"]]),
        "Bookings, independent sample": lambda: sampled.fit(scarce, others),
        "Bookings, half of the log's own": lambda: sampled.fit(
            scarce, own.sample(frac=0.5, random_state=random)
        ),
        'Bookings, sample, penalty="auto"': lambda: dcm.BookingsLogit(FORMULA).fit(scarce, others),
    }
    paid = -TRUTH[1] / (TRUTH[0] + TRUTH[2] * table.groupby("request")["nights"].first().mean())
    covered = {}
    for name, make in makers.items():
        model = make()
        bounds = pd.concat(
            [model.conf_int(), model.willingness_to_pay("price", ["quality"], data=full)]
        )
        inside = (bounds["low"] <= [*TRUTH, paid]) & (bounds["high"] >= [*TRUTH, paid])
        covered[name] = [*inside, getattr(model, "agreement_", {"p_value": 1})["p_value"] < 0.01]
    return covered


def classes(draws: int) -> None:
    counts, errors = [], []
    for seed in range(draws):
        data = dcm.ChoiceData.from_long(
            draw(np.random.default_rng(seed), 3000, CLASSES), "request", "chosen"
        )
        model = dcm.LatentClass(FORMULA, request_features=["lead", "nights"], random_state=seed)
        counts.append(model.fit(data.hide_labels(np.arange(3000) >= 600)).n_classes_)
        if counts[-1] == 2:
            errors.append(
                model.segment_coef_.iloc[model.segments_["mean lead"].argsort()] - CLASSES
            )
    print(f"Two planted classes found in {counts.count(2)} of {draws} draws;", end=" ")
    print(f"root mean square error of their coefficients {np.sqrt(np.mean(np.square(errors))):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore", dcm.ModelWarning)
    results = [one_draw(seed) for seed in range(draws)]
    rates = {name: 100 * np.mean([r[name] for r in results], axis=0) for name in results[0]}
    print(
        pd.DataFrame(rates, [*FORMULA.split(" + "), "willingness to pay", "false alarms"])
        .T.round(1)
        .to_string()
    )
    classes(draws // 20)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
