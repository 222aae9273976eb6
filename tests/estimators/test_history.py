"""A product's history as a control, and the roles that it rests on."""

import numpy as np
import pandas as pd
import pytest

import ssldcm_pipeline as dcm
from benchmarks.price_effects import MATCH, weighted
from ssldcm_pipeline.decisions.effects import held_frame
from ssldcm_pipeline.studies.domains.seller import Seller, World

pytestmark = pytest.mark.filterwarnings("ignore:The weights are whole")
WORLD = World(markets=6, dates=40, days=20, searches=90)
FORMULA = "price | flight + days_left"
ROLES = {"product": MATCH[:2], "time": "searched", "deadline": "departs", "outside_option": True}


@pytest.fixture(scope="module")
def managed():
    log = Seller(WORLD).log()
    return weighted(log), log.loc[log["booked"], MATCH]


@pytest.fixture(scope="module")
def small():
    log = Seller(World(markets=2, dates=10, days=8, searches=40, seats=25, noise=0.1)).log()
    data = dcm.ChoiceData.from_long(log, "search", "booked", **ROLES)
    return log, data, dcm.Logit(FORMULA, history="price").fit(data)


def test_it_finds_the_price_effect_that_effects_miss_from_both_sides(managed):
    def share(formula, **settings):
        model = dcm.BookingsLogit(formula, match=MATCH, **settings).fit(*managed)
        return model.coef_["price"] / WORLD.price_effect

    assert share(FORMULA) < 0.5 and share(FORMULA, history="price") == pytest.approx(1, abs=0.2)
    with pytest.warns(dcm.ModelWarning, match="price reacts to a product's earlier sales"):
        assert share("price | flight:departs + days_left") > 1.25


def test_effects_per_product_bring_no_warning_where_prices_do_not_react():
    log = Seller(World(markets=4, dates=20, days=20, reacts=0, noise=0.1)).log()
    model = dcm.BookingsLogit("price | flight:departs + days_left", match=MATCH)
    model.fit(weighted(log), log.loc[log["booked"], MATCH])
    assert not any("reacts" in note for note in model.notes_)


def test_the_controls_are_those_of_strictly_earlier_days(small):
    _, data, model = small
    rows = held_frame(model.model_, data).query("flight == 1 and departs == departs.min()")
    found = rows.drop_duplicates("searched").set_index("searched")
    [history] = model.encoder_.controls
    product = history.products.find(data.table.rows)[data.to_frame().index.get_loc(rows.index[0])]
    sold, expected, price = history.records[:, history.keys >> 32 == product].astype(float)
    np.testing.assert_array_equal(sold, rows.groupby("searched")["booked"].sum())
    for day in range(1, len(found)):
        weights = 0.8 ** np.arange(day)[::-1]
        ratio = (5 + weights @ sold[:day]) / (5 + weights @ expected[:day])
        assert found["history(bookings, 0.8)"].iloc[day] == pytest.approx(np.log(ratio))
        assert found["history(price, 1)"].iloc[day] == pytest.approx(price[:day].mean())
        assert found["history(price, 0)"].iloc[day] == pytest.approx(price[day - 1])
    opening = [price[0]] + [0] * (len(found) - 1)
    assert found["history(opening price)"].tolist() == pytest.approx(opening)


def test_they_are_held_when_prices_change_and_after_loading(small, tmp_path):
    log, data, fitted = small
    fitted.save(tmp_path / "model.json")
    model = dcm.load(tmp_path / "model.json")
    before = model.predict_proba(data)
    np.testing.assert_allclose(before, fitted.predict_proba(data))
    dearer = dcm.ChoiceData.from_long(log.assign(price=log["price"] + 10), "search", **ROLES)
    after = model.predict_proba(dearer)
    odds = [p / (1 - p.groupby(log["search"]).transform("sum")) for p in (before, after)]
    np.testing.assert_allclose(np.log(odds[1] / odds[0]), 10 * model.coef_["price"])
    assert any("outside the interval" in n for n in model.price_advice(data, "price").notes)
    with pytest.raises(dcm.InputError, match='time="searched" and deadline="departs"'):
        model.predict(dcm.ChoiceData.from_long(log, "search"))


def test_labels_bookings_and_auto_agree(small):
    log, _, labeled = small
    data, sold = dcm.ChoiceData.from_long(log, "search", **ROLES), log.loc[log["booked"], MATCH]
    for estimator in (dcm.BookingsLogit, dcm.Auto):
        model = estimator(FORMULA, match=MATCH, history="price", penalty=0).fit(data, sold)
        np.testing.assert_allclose(
            model.coef_, labeled.coef_, atol=0.02 * labeled.std_errors_.min(), rtol=0.02
        )
        assert model.covariance_kind_ == labeled.covariance_kind_ == "clustered by product"


def test_it_is_refused_with_the_reason(small):
    log, data, _ = small
    unlabeled, sold = dcm.ChoiceData.from_long(log, "search", **ROLES), log[log["booked"]]
    with pytest.raises(dcm.InputError, match="Match on flight, departs, searched"):
        dcm.BookingsLogit("price", match=MATCH[:2], history="price").fit(unlabeled, sold[MATCH[:2]])
    steady = log.assign(price=log.groupby(MATCH[:2])["price"].transform("first"))
    for table, roles, column, words in (
        (log, {"outside_option": True}, "price", "needs each offer's product and time"),
        (log, ROLES, "fare", "history is 'fare'"),
        (log, ROLES | {"product": MATCH}, "price", "no product is shown on two days"),
        (steady, ROLES, "price", "no product's price changes"),
    ):
        data = dcm.ChoiceData.from_long(table, "search", "booked", **roles)
        with pytest.raises(dcm.InputError, match=words):
            dcm.Logit("price", history=column).fit(data)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%b %d, %Y 23:10"])
def test_days_left_from_dates_as_text_or_numbers(form):
    times = pd.DataFrame({"t": ["2026-01-30", "2026-02-27"], "d": "2026-03-02"}).astype("M8[s]")
    table = times.apply(lambda column: column.dt.strftime(form)).assign(search=[1, 2])
    table = table.astype(int) if form == "%Y%m%d" else table
    data = dcm.ChoiceData.from_long(table, "search", time="t", deadline="d")
    assert data.to_frame()["days_left"].tolist() == [31, 3]
    own = dcm.ChoiceData.from_long(table.assign(days_left=7), "search", time="t", deadline="d")
    assert own.to_frame()["days_left"].tolist() == [7, 7]
    with pytest.raises(dcm.InputError, match="not swapped"):
        dcm.ChoiceData.from_long(table, "search", time="d", deadline="t")
