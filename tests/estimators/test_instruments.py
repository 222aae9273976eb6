"""The control function, where sellers charge more for what customers like and we cannot see."""

import numpy as np
import pandas as pd
import pytest
from helpers import choices, finish, own_study, start

import ssldcm_pipeline as dcm
from benchmarks.synthetic import priced_to_demand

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
