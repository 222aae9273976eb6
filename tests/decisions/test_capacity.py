"""Prices under capacity, against a closed form and against a general optimiser."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import ssldcm_pipeline as dcm

pytestmark = pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
USES = pd.DataFrame({"trip": list("abccdde"), "leg": [0, 1, 0, 1, 1, 2, 2]})
"""Three legs in a row, and two connections."""


def offers(count, seed):
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"search": np.arange(5 * count) // 5, "trip": list("abcde") * count})
    table = table.assign(
        price=random.uniform(1, 4, len(table)), quality=random.normal(size=len(table))
    )
    return table.assign(stops=table["trip"].isin(["c", "d"]), person=table["search"] // 10), random


def fitted(family):
    table, random = offers(3000, 0)
    taste = np.exp(0.3 * random.normal(size=300))[table["person"]]
    shared = random.normal(size=(3000, 2))[table["search"], 1 * table["stops"]]
    felt = table["quality"] - taste * table["price"] + 1.5 * shared + random.gumbel(size=len(table))
    best = np.maximum(felt.groupby(table["search"]).max(), random.gumbel(size=3000))
    table["booked"] = felt == best[table["search"]].to_numpy()
    data = dcm.ChoiceData.from_long(
        table, "search", "booked", customer="person", outside_option=True
    )
    return {
        "logit": dcm.Logit("price + quality"),
        "nested": dcm.NestedLogit("price + quality", nests="stops"),
        "mixed": dcm.MixedLogit("price + quality", random={"price": "-lognormal"}, draws=16),
    }[family].fit(data)


def coming(table):
    return dcm.ChoiceData.from_long(table.assign(n=100), "search", weight="n", outside_option=True)


@pytest.mark.parametrize("family", ["logit", "nested", "mixed"])
def test_a_network_earns_what_a_general_optimiser_does(family):
    model, table = fitted(family), offers(2, 1)[0]
    takes = pd.crosstab(USES["leg"], USES["trip"])[table["trip"]].to_numpy()

    def sales(prices):
        return 100 * model.predict_proba(coming(table.assign(price=prices))).to_numpy()

    for left in ([10, 15, 500], [20, 8, 12]):
        capacity = pd.DataFrame({"leg": range(3), "capacity": left})
        found = model.price_advice(coming(table), "price", None, None, None, 9, capacity, USES)
        prices, sold = found.table["best_price"].to_numpy(), found.table["expected_sales"]
        within = {"type": "ineq", "fun": lambda p, left=left: left - takes @ sales(p)}
        best = minimize(
            lambda p: -p @ sales(p), 1.1 * prices, method="SLSQP", constraints=within, tol=1e-8
        )
        assert prices @ sold == pytest.approx(-best.fun, rel=1e-5) == found.today + found.gain
        np.testing.assert_allclose(sold, sales(prices), rtol=1e-4)
        assert (takes @ sold <= left).all() and found.low <= found.gain <= found.high
        spare = (takes @ sold < 0.99 * np.array(left)) @ takes == takes.sum(axis=0)
        assert (found.table["bid_price"] == 0).tolist() == spare.tolist()


def test_sales_stay_within_capacity_and_beat_todays_whatever_the_bounds():
    model = fitted("nested")
    for seed in range(12):
        table, random = offers(6, seed)
        capacity = pd.DataFrame(
            {"leg": range(3), "capacity": random.choice([0, 5, 40, 90, 900], 3)}
        )
        bound, by = random.choice([0.05, 0.2, 1]), [None, "trip"][seed % 2]
        found = model.price_advice(coming(table), "price", None, None, by, bound, capacity, USES)
        sold = found.table["expected_sales"].groupby(table["trip"]).sum()
        assert (
            sold[USES["trip"]].groupby(USES["leg"].to_numpy()).sum() <= capacity["capacity"]
        ).all()
        assert (abs(found.table["best_price"] / table["price"] - 1) <= bound + 1e-9).all()
        assert found.gain >= -1e-3 * found.today and "not quite settled" not in str(found.notes)


def test_ample_capacity_changes_nothing_and_none_brings_a_warning():
    model, data = fitted("logit"), coming(offers(20, 2)[0].assign(price=4.0))
    free = model.price_advice(data, "price")
    ample = model.price_advice(
        data, "price", capacity=USES.assign(capacity=1e6)[["trip", "capacity"]]
    )
    np.testing.assert_allclose(ample.table["best_price"], free.table["best_price"], rtol=1e-5)
    assert ample.gain == pytest.approx(free.gain) and not ample.table["bid_price"].any()
    assert "unlimited supply" in str(free.notes) and "unlimited supply" not in str(ample.notes)
