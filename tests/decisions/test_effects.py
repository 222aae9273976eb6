"""Willingness to pay, elasticities and what-ifs, against the logit's textbook formulas."""

import numpy as np
import pytest
from helpers import FORMULA, choices, offers

import ssldcm_pipeline as dcm

TABLE = offers(500)
DATA = choices(TABLE, choice="booked", alternative="offer")


@pytest.fixture(scope="module")
def model():
    return dcm.Logit(FORMULA).fit(DATA)


def test_willingness_to_pay_has_fiellers_interval(model):
    paid = model.willingness_to_pay("price").loc["quality"]
    assert paid["value"] == pytest.approx(-model.coef_["quality"] / model.coef_["price"])
    for end in (paid["low"], paid["high"]):
        contrast = np.array([end, 1])
        z = contrast @ model.coef_ / np.sqrt(contrast @ model.covariance_ @ contrast)
        assert abs(z) == pytest.approx(1.959964)


def test_a_price_in_several_terms_is_averaged_over_the_requests():
    model = dcm.Logit("gap(price) + quality + u:gap(price)").fit(DATA)
    price, quality, shift = model.coef_
    mean = TABLE.groupby("search")["u"].first().mean()
    paid = model.willingness_to_pay("price", ["quality"], data=DATA)["value"].item()
    assert paid == pytest.approx(-quality / (price + shift * mean))


def test_own_and_cross_elasticities(model):
    wide = TABLE.assign(p=model.predict_proba(DATA)).pivot(index="search", columns="offer")
    p, pull = wide["p"], model.coef_["price"] * wide["price"][0]
    found = model.elasticities(DATA, "price")["0"]
    assert found["0"] == pytest.approx((p[0] * (1 - p[0]) * pull).sum() / p[0].sum())
    assert found["1"] == pytest.approx(-(p[1] * p[0] * pull).sum() / p[1].sum())


def test_removing_an_offer_spreads_its_share_in_proportion(model):
    p = TABLE.assign(p=model.predict_proba(DATA)).pivot(index="search", columns="offer")["p"]
    shares = model.what_if(DATA, lambda offers: offers[offers["offer"] != 0])
    assert shares.loc["0", "after"] == 0
    assert shares.loc["1", "after"] == pytest.approx((p[1] / (1 - p[0])).mean())
