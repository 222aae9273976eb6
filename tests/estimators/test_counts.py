"""Sales and shares with no log, and errors on counts that share demand shocks."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import ssldcm_pipeline as dcm

SIZE = 20_000


def markets(seed, shock=0.5):
    """80 markets of 6 products, whose utility is 0.5 - price and a shock."""
    random = np.random.default_rng(seed)
    market, product = np.divmod(np.arange(480), 6)
    price = random.uniform(1, 3, 480)
    odds = np.exp(0.5 - price + shock * random.normal(size=480)).reshape(80, 6)
    share = odds / (1 + odds.sum(axis=1, keepdims=True))
    sold = random.multinomial(SIZE, np.c_[share, 1 - share.sum(axis=1)])[:, :6]
    table = pd.DataFrame({"market": market, "product": product.astype(str), "price": price})
    return table.assign(share=share.ravel(), sold=sold.ravel(), wing=product % 2)


def with_leavers(table):
    rest = (SIZE - table.groupby("market")["sold"].sum()).reset_index().assign(product="none")
    roles = {"counts": "sold", "alternative": "product", "outside_option": "none"}
    return dcm.ChoiceData.from_long(pd.concat([table, rest], ignore_index=True), "market", **roles)


def sized(table, size=SIZE):
    return dcm.ChoiceData.from_long(table, "market", counts="sold", market_size=size)


def test_a_market_size_stands_for_the_rows_of_those_who_left():
    table = markets(0, shock=0)
    expected = dcm.Logit("price").fit(with_leavers(table))
    assert not expected.notes_ and expected.covariance_kind_ == "classical"
    for data in (sized(table), sized(table.assign(size=SIZE), "size")):
        np.testing.assert_allclose(dcm.Logit("price").fit(data).coef_, expected.coef_)
    with pytest.raises(dcm.InputError, match="sold more than their market_size"):
        sized(table, 100)
    with pytest.raises(dcm.InputError, match="same on all the rows"):
        sized(table.assign(size=SIZE + table.index), "size")


@pytest.mark.parametrize("estimator", [dcm.Logit, dcm.Auto])
def test_shares_give_their_utilities(estimator):
    data = dcm.ChoiceData.from_long(markets(0, 0), "market", counts="share", outside_option=True)
    assert estimator("price").fit(data).coef_.tolist() == pytest.approx([0.5, -1], abs=1e-6)


def test_a_large_market_gives_statsmodels_poisson_regression():
    table = markets(1).assign(sold=lambda t: t["sold"] // 500)
    model = dcm.Logit("price").fit(sized(table, 1e9))
    poisson = sm.GLM(table["sold"], sm.add_constant(table["price"]), sm.families.Poisson())
    fit = poisson.fit(cov_type="cluster", cov_kwds={"groups": table["market"]})
    assert model.coef_["price"] == pytest.approx(fit.params["price"], rel=1e-6)
    assert model.std_errors_["price"] == pytest.approx(fit.bse["price"], rel=2e-3)


def test_errors_match_the_spread_over_samples_or_the_fit_says_that_they_do_not():
    with pytest.warns(dcm.ModelWarning, match="errors are too small: set cluster"):
        dcm.Logit("price").fit(with_leavers(markets(0)))
    for estimator, read in (
        (dcm.Logit("price"), sized),
        (dcm.Logit("price", covariance="robust"), with_leavers),
        (dcm.Auto("price"), with_leavers),
    ):
        fits = (estimator.fit(read(markets(seed))) for seed in range(40))
        found, errors = np.array([(fit.coef_["price"], fit.std_errors_["price"]) for fit in fits]).T
        assert errors.mean() == pytest.approx(found.std(), rel=0.3)


@pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
@pytest.mark.parametrize("cluster", [None, "market"])
def test_shocks_prove_no_nests(cluster):
    model = dcm.NestedLogit("price", nests="wing", cluster=cluster)
    tests = [model.fit(with_leavers(markets(seed))).test_against_mnl_ for seed in range(10)]
    assert sum(test["p_value"] < 0.01 for test in tests) <= 1


def test_tuna(real_data):
    roles = {"counts": "units", "market_size": "customers"}
    data = dcm.ChoiceData.from_long(real_data / "demand/tuna.csv", "week", **roles)
    model = dcm.Logit("log(price) + display | brand").fit(data)
    assert model.coef_["log(price)"] == pytest.approx(-4.844, abs=1e-3)
    assert model.std_errors_["log(price)"] == pytest.approx(0.26, abs=0.01)
