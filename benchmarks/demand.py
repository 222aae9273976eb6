"""Demand from matched bookings: the gap that they close, the intervals' coverage, the advice, and
the speed."""

import argparse
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import ssldcm_pipeline as dcm
from benchmarks import gains, public, synthetic

MATCH = ["market", "day", "flight"]


def gaps(splits: int) -> None:
    hotels, camera, expedia = public.hotels(), public.camera(), public.expedia()
    stay = ["room", "rate", "price", "hotel", "check_in"]
    for source, name, match in (
        (camera, "every attribute", camera.product),
        (camera, "all but the price", camera.product[:-1]),
        (expedia, "the hotel's attributes and price", expedia.product),
        (hotels, "room, rate and price", stay[:3]),
        (hotels, "and hotel and check-in date", stay),
        (hotels, "and booking date", [*stay, "booking_date"]),
    ):
        data = dcm.ChoiceData.from_long(
            source.table, "request", "chosen", outside_option=source.outside
        )
        scores = [one_split(source, data, match, seed) for seed in range(splits)]
        print(f"{source.name}, on {name}: {gains.summary(scores, source)}", flush=True)


def one_split(
    source: public.DataSet, data: dcm.ChoiceData, match: list[str], seed: int
) -> pd.DataFrame:
    test, full, hidden = gains.split(source, data, np.random.default_rng(seed))
    sold = source.table[source.table["chosen"] == 1]

    def matched(unknown: np.ndarray) -> dcm.BookingsLogit:
        bookings = sold.loc[sold["request"].isin(full.request_ids[unknown]), match]
        return dcm.BookingsLogit(source.formula, match=match).fit(
            full.hide_labels(unknown), bookings
        )

    fits = {
        gains.FLOOR: dcm.Logit(source.formula, penalty="auto").fit(full.hide_labels(hidden)),
        gains.CEILING: dcm.Logit(source.formula, penalty="auto").fit(full),
        "10% of the labels": matched(hidden),
        "none": matched(np.ones(len(full), bool)),
    }
    return pd.DataFrame(
        {name: gains.by_customer(model, source, test) for name, model in fits.items()}
    )


def planted(seed: int, case: str) -> dcm.BookingsLogit:
    log = synthetic.searches(seed, shock=0.5 * case.startswith("overdispersed"))
    lot = np.random.default_rng([seed, 1]).random(log["search"].max() + 1)[log["search"]]
    known = {"30% linked": (lot < 0.3) & (log["bought"] == 1), "10% of outcomes": lot < 0.1}.get(
        case, lot < 0
    )
    bookings = log.loc[(log["bought"] == 1) & ~known, MATCH]
    share = {"half of the log": 0.5, "a tenth of the log": 0.1}.get(case, 1)
    log = log.assign(booked=log["bought"].where(known))[lot < share]
    data = dcm.ChoiceData.from_long(log, "search", "booked", outside_option=True)
    cluster = "market" if case.endswith("clustered") else None
    return dcm.BookingsLogit(synthetic.DEMAND, log_share=share, match=MATCH, cluster=cluster).fit(
        data, bookings
    )


def coverage(draws: int) -> None:
    truth = synthetic.DEMAND_TRUTH
    for case in (
        "no labels", "30% linked", "10% of outcomes", "half of the log", "a tenth of the log",
        "overdispersed", "overdispersed, clustered",
    ):  # fmt: skip
        fits = [planted(seed, case) for seed in range(draws)]
        covered = np.mean(
            [(abs(fit.coef_ - truth) < 1.96 * fit.std_errors_) for fit in fits], axis=0
        )
        prices = pd.Series([fit.coef_["price"] for fit in fits])
        print(
            f"{case}: covered {(100 * covered).round(1)}; price {prices.mean():.5f} ± "
            f"{prices.std():.5f}; dispersion {np.mean([fit.dispersion_ for fit in fits]):.2f}; "
            f"warned {np.mean([bool(fit.notes_) for fit in fits]):.0%}",
            flush=True,
        )


def prices(draws: int) -> None:
    """Prices advised from unlinked bookings, judged under the true model."""
    earned, covered = [], []
    for seed in range(draws):
        log = synthetic.searches(seed).assign(cost=lambda t: 200 + 20 * t["stops"])
        data = dcm.ChoiceData.from_long(log, "search", outside_option=True)
        model = dcm.BookingsLogit(synthetic.DEMAND).fit(data, log.loc[log["bought"] == 1, MATCH])
        truth = model.around(replace(model.model_, coef=synthetic.DEMAND_TRUTH))
        advised, best = (each.best_prices(data, "price", "cost") for each in (model, truth))
        moved = dcm.ChoiceData.from_long(log.assign(price=advised), "search")
        gain = truth.revenue(moved, "price", "cost").sum() - best.attrs["today"]
        earned.append(gain / best.attrs["gain"])
        covered.append(advised.attrs["low"] < gain < advised.attrs["high"])
    print(
        f"Of the best gain: mean {np.mean(earned):.1%}, least {min(earned):.1%}; covered "
        f"{np.mean(covered):.0%}"
    )
    log = synthetic.searches(0, markets=167).assign(cost=200)
    data = dcm.ChoiceData.from_long(log, "search", "bought", outside_option=True)
    for formula in (synthetic.DEMAND, "log(price) + stops + delay"):
        model, start = dcm.Logit(formula).fit(data), time.perf_counter()
        model.best_prices(data, "price", "cost")
        print(f"{len(data):,} requests, {formula}: {time.perf_counter() - start:.1f} s")


def speed(repeats: int) -> None:
    for markets in (417, 4170):
        log, times = synthetic.searches(0, markets), {}
        bookings = log.loc[log["bought"] == 1, MATCH]
        for name, choice in [("labeled", "bought"), ("matched", None)] * repeats:
            start = time.perf_counter()
            data = dcm.ChoiceData.from_long(log, "search", choice, outside_option=True)
            if choice:
                dcm.Logit(synthetic.DEMAND).fit(data)
            else:
                dcm.BookingsLogit(synthetic.DEMAND).fit(data, bookings)
            times.setdefault(name, []).append(time.perf_counter() - start)
        print(f"{len(log):,} rows:", {name: round(np.median(t), 2) for name, t in times.items()})


def main() -> None:
    parts = {
        "gaps": (gaps, 20),
        "coverage": (coverage, 500),
        "speed": (speed, 3),
        "prices": (prices, 20),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--repeats", type=int)
    given = parser.parse_args()
    warnings.simplefilter("ignore", dcm.ModelWarning)
    parts[given.part][0](given.repeats or parts[given.part][1])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
