"""The control function, where sellers charge more for what customers like and we cannot see."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import choices, finish, own_study, start

import ssldcm_pipeline as dcm
from benchmarks.synthetic import priced_to_demand
from ssldcm_pipeline.studies.domains.seller import Seller, World

GIVEN = {"instruments": {"price": ["fuel"]}}


def outcomes(table):
    return choices(table, choice="booked", alternative="offer", outside_option=True)


def test_the_planted_effect_is_recovered_with_intervals_that_cover():
    fits = [
        dcm.Logit("price + quality", **GIVEN).fit(outcomes(priced_to_demand(seed)))
        for seed in range(60)
    ]
    estimates, errors = np.array([(fit.coef_["price"], fit.std_errors_["price"]) for fit in fits]).T
    assert (abs(estimates + 1) < 1.96 * errors).mean() >= 0.88
    assert (
        errors.mean() == pytest.approx(estimates.std(), rel=0.25)
        and abs(estimates.mean() + 1) < 0.04
    )
    assert dcm.Logit("price + quality").fit(outcomes(priced_to_demand(0))).coef_["price"] > -0.5


def test_the_residual_is_held_when_prices_change(tmp_path):
    dcm.Logit("price + quality", **GIVEN).fit(data := outcomes(priced_to_demand(0))).save(
        tmp_path / "m.json"
    )
    model = dcm.load(tmp_path / "m.json")
    bought = model.purchase_probability(data)
    expected = (bought / (bought + (1 - bought) * np.exp(-model.coef_["price"]))).mean()
    after = model.what_if(data, lambda rows: rows.assign(price=rows["price"] + 1))["after"]
    assert 1 - after["no purchase"] == pytest.approx(expected)
    assert not any("follow demand" in note for note in model.price_advice(data, "price").notes)


def test_a_weak_instrument_is_named():
    table = priced_to_demand(0).assign(fuel=lambda t: np.sin(t["product"]))
    with pytest.warns(dcm.ModelWarning, match='instruments of "price" are weak'):
        assert (
            dcm.Logit("price + quality", **GIVEN).fit(outcomes(table)).first_stage_f_["price"] < 10
        )


@pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
def test_with_nests_with_bookings_and_in_a_study(tmp_path):
    table = priced_to_demand(1)
    table.query("booked == 1")[["product"]].to_csv(sold := tmp_path / "sold.csv", index=False)
    table.assign(booked=None).to_csv(tmp_path / "log.csv", index=False)
    settings = {"outside_option": True, "bookings": {"path": str(sold)}, **GIVEN}
    folder = finish(start(own_study(tmp_path / "log.csv", **settings), tmp_path / "out"))
    nested = dcm.NestedLogit("price + quality", nests="I(offer > 1)", **GIVEN).fit(outcomes(table))
    for model in (nested, dcm.load(folder / "model.json")):
        assert abs(model.coef_["price"] + 1) < 3 * model.std_errors_["price"] < 0.6
    assert len(pd.read_csv(folder / "prices.csv")) == len(table)


def test_each_first_stage_has_all_the_instruments():
    random = np.random.default_rng(0)
    one, two, appeal, noise, other = random.normal(size=(5, 15_000))
    price, ads = 3 + 0.6 * (one + two + appeal) + 0.1 * noise, 0.6 * (two + appeal) - 0.4 * one
    table = pd.DataFrame({"price": price, "ads": ads + 0.3 * other, "one": one, "two": two})
    felt = (table["ads"] - price + appeal + random.gumbel(size=len(table))).groupby(
        table.index // 3
    )
    data = choices(table.assign(search=table.index // 3, booked=felt.rank(ascending=False) == 1))
    model = dcm.Logit("price + ads", instruments={"price": ["one"], "ads": ["two"]}).fit(data)
    assert model.coef_[["price", "ads"]].tolist() == pytest.approx([-1, 1], abs=0.15)
    with pytest.raises(dcm.InputError, match="as many as the columns"):
        dcm.Logit("price + ads", instruments={"price": ["one"], "ads": ["one"]}).fit(data)


@pytest.mark.parametrize("roles", [{}, {"product": ["flight", "departs"], "time": "searched"}])
def test_a_price_tests_strength_is_that_of_the_prices_that_were_set(roles):
    log = Seller(World(markets=3, dates=20, days=10, searches=20, test=0.05)).log()
    log = log[["search", "booked", "flight", "departs", "searched", "asked_hour", "price", "arm"]]
    data = choices(log, choice="booked", outside_option=True, **roles)
    model = dcm.Logit("price | flight", instruments={"price": ["arm"]}).fit(data)
    prices = log.drop_duplicates(["flight", "departs", "searched"])
    fit = smf.ols("price ~ arm + C(flight)", prices).fit()
    assert model.first_stage_f_["price"] == pytest.approx(fit.tvalues["arm"] ** 2, rel=0.25)


def test_a_table_of_higher_prices_sells_less():
    model = dcm.Logit("price + quality", **GIVEN).fit(
        data := outcomes(table := priced_to_demand(0))
    )
    expected = model.what_if(data, lambda rows: rows.assign(price=rows["price"] + 1))["after"]
    with pytest.warns(dcm.ModelWarning, match="use what_if"):
        found = model.purchase_probability(outcomes(table.assign(price=table["price"] + 1)))
    assert found.mean() == pytest.approx(1 - expected["no purchase"])


@pytest.mark.filterwarnings("ignore:The weights are whole")
def test_a_weight_counts_in_the_first_stage_as_repeats_do():
    random, search = np.random.default_rng(0), np.arange(900) // 3
    table = pd.DataFrame(
        {"search": search, "cost": random.normal(size=900), "shop": np.arange(900) % 7}
    )
    table["times"] = 1 + 2 * (search % 2)
    table["price"] = table["cost"] * table["times"] + random.normal(size=900)
    table["y"] = (random.gumbel(size=900) - table["price"]).groupby(search).rank() == 3
    copies = [
        table[table["times"] > k].assign(search=lambda t, k=k: t["search"] + 1000 * k)
        for k in range(3)
    ]
    fits = [
        dcm.Logit("price | shop", instruments={"price": ["cost"]}).fit(
            dcm.ChoiceData.from_long(rows, "search", "y", weight=weight)
        )
        for rows, weight in ((table, "times"), (pd.concat(copies), None))
    ]
    np.testing.assert_allclose(fits[0].coef_, fits[1].coef_, rtol=1e-5)
