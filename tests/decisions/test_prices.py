"""Prices against closed forms and a general optimiser, and assortments against enumeration."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, choices, cli, offers
from scipy import optimize
from scipy.special import lambertw

import ssldcm_pipeline as dcm
from benchmarks import synthetic
from ssldcm_pipeline.models.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
FOUR = pd.DataFrame(
    {
        "search": 1,
        "a": [1, 2, 0.5, 1.5],
        "cost": [0.5, 1, 0.2, 0.8],
        "price": 2.0,
        "offer": range(4),
    }
)
TABLE = offers(600).assign(
    cost=lambda t: 2 + t["offer"] % 3 / 2,
    mine=lambda t: t["offer"] != 1,
    kind=lambda t: t["offer"] % 2,
    booked=lambda t: 1 * t["booked"],
)
OPEN = TABLE.query("offer > 0")
FEW = OPEN.query("search < 8")


def demand(table, **more):
    return choices(table, choice="booked", alternative="offer", outside_option=True, **more)


def planted(estimator, parameters):
    """The estimator's model of TABLE, with these parameters and small errors."""
    fitted = estimator.fit(demand(OPEN.assign(a=OPEN["quality"]))).model_
    made = Model.of(
        fitted.encoder,
        np.array(parameters, float),
        structure=fitted.structure,
        settings=fitted.settings,
    )
    return estimator.around(made.with_covariance(1e-4 * np.eye(len(parameters)), "classical"))


@pytest.mark.parametrize(
    ("estimator", "shape", "markup"),
    [
        (dcm.Logit("a + price"), [], 2.619703),
        (
            dcm.NestedLogit("a + price", nests={"x": [0, 1], "y": [2, 3]}),
            np.log([0.5, 0.8]),
            2.474684,
        ),
    ],
)
def test_the_closed_forms(estimator, shape, markup):
    estimator.fit(choices(TABLE.assign(a=TABLE["quality"]), choice="booked", alternative="offer"))
    model = estimator.with_purchase_share(0.5, data := choices(FOUR, alternative="offer"))
    model.coef_[:], model.shape_ = [0, 1, -0.8], np.array(shape)
    best = model.best_prices(data, "price", cost="cost", max_change=None)
    np.testing.assert_allclose(best - FOUR["cost"], markup, atol=1e-6)
    profit = model.revenue(
        choices(FOUR.assign(price=best), alternative="offer"), "price", cost="cost"
    )
    assert profit[1] == pytest.approx(markup - 1.25, abs=1e-6) and best.attrs["is_global"]
    assert len(shape) or markup == pytest.approx(
        (1 + lambertw(np.exp(FOUR["a"] - 0.8 * FOUR["cost"] - 1).sum()).real) / 0.8
    )


MODELS = {
    "mnl": (dcm.Logit("price + quality + kind:price"), [4, -1, 0.6, -0.1]),
    "log": (dcm.Logit("log(price) + quality"), [6, -4, 0.6]),
    "gap": (dcm.Logit("price + abs(gap(price))"), [4, -1, -0.05]),
    "nested": (dcm.NestedLogit(FORMULA, nests="kind"), [4, -1, 0.6, -0.7]),
    "crossed": (dcm.NestedLogit(FORMULA, nests="window(offer, 2)"), [4, -1, 0.6, -0.7]),
    "mixed": (dcm.MixedLogit(FORMULA, random={"price": "-lognormal"}, draws=16), [4, 0, 0.6, 0.3]),
}


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return planted(*MODELS[request.param])


def test_prices_are_those_of_a_general_optimiser(model):
    rows = OPEN[OPEN.groupby("search")["offer"].transform("size") == 4][:4]
    best = model.best_prices(demand(rows), "price", "cost", "mine", max_change=0.15)

    def loss(prices):
        return -(model.predict_proba(demand(rows.assign(price=prices))) * (prices - rows["cost"]))[
            rows["mine"]
        ].sum()

    bounds = [
        (p * (1 - 0.15 * own), p * (1 + 0.15 * own))
        for p, own in zip(rows["price"], rows["mine"], strict=True)
    ]
    found = optimize.minimize(loss, rows["price"], method="SLSQP", bounds=bounds, tol=1e-12)
    np.testing.assert_allclose(best, found.x, atol=2e-3)
    assert loss(best) <= found.fun + 1e-9 and best.attrs["gain"] == pytest.approx(
        loss(rows["price"]) - loss(best)
    )
    assert best.attrs["low"] < best.attrs["gain"] < best.attrs["high"]


def test_offers_can_share_one_change():
    model, data = planted(*MODELS["nested"]), demand(OPEN)
    ratio = (model.best_prices(data, "price", "cost", by="kind") / OPEN["price"]).groupby(
        OPEN["kind"]
    )

    def loss(ratios):
        return -model.revenue(
            demand(OPEN.assign(price=OPEN["price"] * ratios[OPEN["kind"]])), "price", "cost"
        ).sum()

    assert ratio.std().max() < 1e-12
    np.testing.assert_allclose(
        ratio.mean(), optimize.minimize(loss, [1, 1], bounds=[(0.8, 1.2)] * 2).x, atol=1e-4
    )


@pytest.mark.parametrize(("own", "size"), [(None, None), ("mine", 2)])
@pytest.mark.parametrize("name", ["mnl", "nested", "crossed", "mixed"])
def test_assortments_are_those_of_enumeration(name, own, size):
    model, subsets = planted(*MODELS[name]), []
    for _, rows in FEW.groupby("search"):
        mine = rows.index[rows[own]] if own else rows.index
        for chosen in (c for k in range(1, (size or 9) + 1) for c in combinations(mine, k)):
            subsets.append(
                rows.drop(mine.difference(chosen)).assign(of=rows["search"], search=len(subsets))
            )
    every = pd.concat(subsets, ignore_index=True)
    best = (
        model.revenue(demand(every), "price", "cost", own)
        .groupby(every.groupby("search")["of"].first())
        .max()
    )
    offered = model.best_assortment(demand(FEW), "price", "cost", own, size)
    earned = model.revenue(demand(FEW[offered]), "price", "cost", own)
    np.testing.assert_allclose(earned[best.index], best, rtol=1e-9)
    assert offered.attrs["is_global"] and not offered.all()


def test_the_curve_and_its_interval():
    model = dcm.Logit(FORMULA).fit(data := demand(OPEN))
    dearer = demand(OPEN.assign(price=OPEN["price"] * 1.1))
    curve = model.price_curve(data, "price", changes=[0, 0.1]).loc[0.1]
    assert curve["revenue"] == pytest.approx(model.revenue(dearer, "price").sum())
    totals = []
    for coef in np.random.default_rng(0).multivariate_normal(model.coef_, model.covariance_, 300):
        model.coef_[:] = coef
        totals.append(model.predict_proba(dearer).sum())
    assert (curve["bookings_high"] - curve["bookings"]) / 1.96 == pytest.approx(
        np.std(totals), rel=0.12
    )


def test_advice_that_the_data_cannot_carry_is_refused_or_flagged():
    buyers = dcm.Logit("gap(price) + quality").fit(data := choices(TABLE))
    with pytest.raises(dcm.InputError, match="with_purchase_share"):
        buyers.best_prices(data, "price")
    assumed = buyers.with_purchase_share(0.7, data)
    assert assumed.purchase_probability(data).mean() == pytest.approx(0.7)
    advice = assumed.price_advice(data, "price", "cost", max_change=0.05)
    assert (
        advice.table["at_bound"].any()
        and sum("follow demand" in note for note in advice.notes) == 1
    )
    assert (
        assumed.price_advice(choices(TABLE.assign(price=TABLE["price"] + 9)), "price")
        .table["outside_seen"]
        .any()
    )
    for column, words in (
        (10 - OPEN["price"], "is positive"),
        (5 + np.cos(OPEN.index), "positive|could be zero"),
    ):
        with pytest.raises(dcm.InputError, match=words):
            dcm.Logit(FORMULA).fit(odd := demand(OPEN.assign(price=column))).best_prices(
                odd, "price"
            )
    with pytest.raises(dcm.InputError, match="without end"):
        planted(dcm.Logit("log(price)"), [0, -0.5]).best_prices(
            demand(FEW), "price", max_change=None
        )


def test_the_command(tmp_path):
    (model := dcm.Auto(FORMULA).fit(demand(OPEN))).save(tmp_path / "model.json")
    FEW.to_csv(tmp_path / "new.csv", index=False)
    result = cli(
        "prices",
        tmp_path / "model.json",
        tmp_path / "new.csv",
        "--out",
        tmp_path / "p.csv",
        "--cost",
        "cost",
        "--own",
        "mine",
    )
    assert "expected gain" in result.output
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "p.csv")["best_price"],
        model.best_prices(demand(FEW), "price", "cost", "mine"),
        rtol=1e-5,
    )


def test_every_decision_checks_the_price_and_takes_any_kind_of_cost():
    log = synthetic.searches(0, markets=10).assign(mine=lambda t: t["stops"] == 0, cost=20.0)
    log = log.assign(ln=np.log(log["price"]), known=log["cost"].where(log["mine"]))
    data = choices(log, choice="bought", outside_option=True)
    blind, model = (dcm.Logit(formula).fit(data) for formula in ("ln", "price"))
    for decide in (blind.price_curve, blind.best_prices, blind.price_plan):
        with pytest.raises(dcm.InputError, match=r'no term with "price".*log\(price\)'):
            decide(data, "price")
    assert blind.revenue(data, "price").sum() > 0
    for decide in (model.revenue, model.best_prices, model.best_assortment):
        expected = decide(data, "price", "cost", "mine")
        for cost in (20, "known"):
            np.testing.assert_allclose(decide(data, "price", cost, "mine"), expected)
        for cost, words in (("known", "of your own offers"), ([20], "one number"), (np.nan, "one")):
            with pytest.raises(dcm.InputError, match=words):
                decide(data, "price", cost)
