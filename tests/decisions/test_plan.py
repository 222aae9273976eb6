"""The plan, from a log up to today."""

import numpy as np
import pandas as pd
import pytest

import ssldcm_pipeline as dcm
from ssldcm_pipeline.studies.domains.seller import Seller, World

pytestmark = pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
MATCH, WORLD, TODAY = (
    ["flight", "departs", "searched"],
    World(markets=2, dates=30, days=12, seats=50, searches=120, noise=0.1),
    22,
)
ROLES = {"product": MATCH[:2], "time": "searched", "deadline": "departs", "outside_option": True}
LOG = Seller(WORLD).log(TODAY)
SOLD = LOG.loc[LOG["booked"], MATCH]
SEATS = (
    LOG.groupby(MATCH[:2], as_index=False)["booked"].sum().query("departs > @LOG.searched.max()")
)
SEATS = SEATS.assign(capacity=WORLD.seats - SEATS.pop("booked")).reset_index(drop=True)
SEATS.loc[5, "capacity"] = 0


def read(table=LOG, **more):
    return dcm.ChoiceData.from_long(table, "search", **ROLES | more)


@pytest.fixture(scope="module")
def model():
    return dcm.BookingsLogit("price | flight + days_left", match=MATCH, history="price").fit(
        read(), SOLD
    )


@pytest.fixture(scope="module")
def plan(model):
    return model.price_plan(read(), "price", SEATS, SOLD)


@pytest.mark.parametrize("seats", [5, 40, 200, 1000])
def test_the_closed_form_of_gallego_and_van_ryzin(seats):
    """Each day 100 exp(-p) are sold, and 10 days are left."""
    days = pd.DataFrame({"day": range(20), "end": 29, "flight": 1, "price": np.linspace(1, 3, 20)})
    days["sales"] = 100 * np.exp(-days["price"])
    roles = {"counts": "sales", "market_size": 1e9, "product": "flight", "time": "day"}
    data = dcm.ChoiceData.from_long(days, "day", deadline="end", **roles)
    left = pd.DataFrame({"flight": [1], "capacity": [seats]})
    [found] = (
        dcm.Logit("price").fit(data).price_plan(data, "price", left, max_change=None).itertuples()
    )
    price = max(1, np.log(1000 / seats))
    expected = price, price - 1, min(seats, 1000 / np.e)
    assert (found.best_price, found.bid_price, found.expected_sales) == pytest.approx(
        expected, abs=1e-4
    )


def test_a_row_for_each_product_on_sale_within_its_capacity(plan):
    assert list(plan) == [
        *MATCH[:2],
        "price",
        "best_price",
        "bid_price",
        "capacity",
        "expected_sales",
        "at_bound",
    ]
    assert len(plan) == (WORLD.days - 1) * 8 and (plan["expected_sales"] <= plan["capacity"]).all()
    spare, full = plan["expected_sales"] < 0.98 * plan["capacity"], plan["capacity"] == 0
    assert spare.any() and full.any() and (plan["bid_price"][spare] == 0).all()
    assert plan["best_price"].isna().tolist() == full.tolist() and (plan["bid_price"] > 0).any()
    latest = LOG.groupby(MATCH[:2])["price"].last()[pd.MultiIndex.from_frame(plan[MATCH[:2]])]
    np.testing.assert_allclose(plan["price"], latest)
    assert 0 < plan.attrs["low"] <= plan.attrs["gain"] <= plan.attrs["high"] < plan.attrs["today"]


def test_the_forecast_follows_each_products_sales(model):
    """Prices are held, in the plan and in what then happens, and seats are ample."""
    seller = Seller(World(**vars(WORLD) | {"seats": 10_000, "reacts": 0}), 0)
    log = seller.log(TODAY)
    data, sold = read(log), log.loc[log["booked"], MATCH]
    plans = [model.price_plan(data, "price", bookings=b, max_change=1e-9) for b in (sold, None)]
    first = seller.on_sale[0]
    held = np.full(seller.sold.shape, 200.0)
    flight, date = plans[0]["flight"], (plans[0]["departs"] - log["departs"].min()).dt.days
    held[flight // 4, date, flight % 4], before = plans[0]["price"], seller.sold.copy()
    while seller.on_sale[0] < first + WORLD.days:
        seller.sell(held[:, seller.on_sale])
    later = (seller.sold - before)[flight // 4, date, flight % 4]
    updated, usual = (np.sqrt(((p["expected_sales"] - later) ** 2).mean()) for p in plans)
    assert plans[0]["expected_sales"].sum() == pytest.approx(later.sum(), rel=0.06)
    assert updated < usual and "No sales were given" in str(plans[1].attrs["notes"])


def test_labels_a_saved_model_and_the_logs_own_column_give_the_same(model, plan, tmp_path):
    model.save(tmp_path / "model.json")
    full = (LOG[MATCH[:2]] == SEATS.loc[5, MATCH[:2]]).all(axis=1)
    log = LOG.assign(left=(LOG["seats_left"] - LOG["booked"]).mask(full, 0))
    found = dcm.load(tmp_path / "model.json").price_plan(
        read(log, choice="booked"), "price", "left"
    )
    pd.testing.assert_frame_equal(found, plan, rtol=1e-4)


def test_capacity_as_another_system_writes_it(model, plan, tmp_path):
    written = SEATS.assign(departs=SEATS["departs"].dt.strftime("%d.%m.%Y"), aircraft="A320")
    written.rename(columns=str.upper)[::-1].to_csv(tmp_path / "seats.csv", sep=";", index=False)
    pd.testing.assert_frame_equal(
        model.price_plan(read(), "price", tmp_path / "seats.csv", SOLD), plan
    )

    odd = SEATS[SEATS["departs"] == SEATS["departs"].max()].assign(capacity=[-2, None, *[9] * 6])
    found = model.price_plan(read(), "price", pd.concat([odd, odd[:1].assign(flight=99)]), SOLD)
    for words in ("negative", "are empty", '"flight" is most to blame', "taken to have no limit"):
        assert words in str(found.attrs["notes"])
    assert found.query("departs == departs.max()")["capacity"].tolist() == [0, np.inf, *[9] * 6]
    for table, words in (
        (SEATS.assign(flight="XY"), "match nothing"),
        (SEATS.rename(columns={"capacity": "seats"}), 'no column "capacity"'),
        (pd.concat([SEATS, SEATS[:1].assign(capacity=77)]), "different capacities"),
        (SEATS.assign(capacity="many"), "must hold numbers"),
        ("seats_lfet", "a table, a file or a column"),
    ):
        with pytest.raises(dcm.InputError, match=words):
            model.price_plan(read(), "price", table, SOLD)


def test_flights_that_share_a_resource_share_its_bid_price(model):
    uses = SEATS[MATCH[:2]].assign(leg=SEATS["flight"] // 2, date=SEATS["departs"])
    legs = uses[["leg", "date"]].drop_duplicates().assign(capacity=12)
    found = model.price_plan(read(), "price", legs, SOLD, uses, max_change=5)
    by_leg = found.groupby([found["flight"] // 2, "departs"])
    assert by_leg["expected_sales"].sum().max() <= 12 and found["bid_price"].max() > 50
    assert (by_leg["bid_price"].max() - by_leg["bid_price"].min()).max() < 1e-9


def test_a_party_takes_its_seats(model, plan):
    found = model.price_plan(
        read(), "price", SEATS.eval("capacity = 2 * capacity"), SOLD.assign(passengers=2)
    )
    np.testing.assert_allclose(found["best_price"], plan["best_price"], rtol=1e-4)
    np.testing.assert_allclose(found["expected_sales"], 2 * plan["expected_sales"], rtol=1e-4)


@pytest.mark.parametrize("steps", [10, list(range(99, 700, 20))])
def test_prices_keep_to_their_steps(model, plan, steps):
    found = model.price_plan(read(), "price", SEATS, SOLD, steps=steps)
    assert found["best_price"].dropna().isin(range(0, 999, 10) if steps == 10 else steps).all()
    assert (found["best_price"] - plan["best_price"]).abs().max() <= 20
    assert (found["expected_sales"] <= found["capacity"]).all()


def test_a_tests_arms_depend_on_the_seed_product_and_day_alone(model, plan):
    found = model.price_plan(read(), "price", SEATS, SOLD, test=0.05)
    np.testing.assert_allclose(found["test_price"], plan["best_price"] * (1 + 0.05 * found["arm"]))
    assert found["arm"].value_counts().between(15, 45).tolist() == [True] * 3
    some = LOG.query("market == 1").astype({"flight": str, "departs": str})[::-1]
    other = model.price_plan(read(some), "price", SEATS, SOLD.query("flight > 3"), test=0.05)
    both = found.merge(other.astype(found[MATCH[:2]].dtypes), on=MATCH[:2])
    assert len(both) == len(found) / 2 and both["arm_x"].equals(both["arm_y"])
    # Tests under way rest on these.
    assert found.sort_values(MATCH[:2])["arm"][-8:-2].tolist() == [-1, 0, 0, 1, 1, 0]


@pytest.mark.parametrize(
    "estimator",
    [
        dcm.NestedLogit("price + C(flight)", nests="I(hour > 12)"),
        dcm.MixedLogit("price + C(flight)", random={"price": "normal"}, draws=8),
        dcm.LatentClass(
            "price + I(abs(hour - asked_hour))", n_classes=2, request_features=["asked_hour"]
        ),
    ],
)
def test_other_families_plan_beside_rivals(estimator):
    log = Seller(World(markets=1, dates=9, days=6, seats=15, knows=0, reacts=0, noise=0.3)).log(9)
    data = read(log.eval("mine = flight < 2"), choice="booked")
    found = estimator.fit(data).price_plan(data, "price", "seats_left", own="mine")
    assert set(found["flight"]) == {0, 1} and (found["expected_sales"] <= found["capacity"]).all()
    assert found.attrs["gain"] > 0 and found["bid_price"].max() > 0


def test_it_says_what_it_lacks(model):
    with pytest.raises(dcm.InputError, match="needs each offer's product, time and deadline"):
        model.price_plan(read(product=None), "price")
    with pytest.raises(dcm.InputError, match="none of your products is on sale"):
        model.price_plan(read(Seller(World(markets=2, dates=2, days=3)).log()), "price")
    with pytest.raises(dcm.InputError, match="steps is"):
        model.price_plan(read(), "price", steps=[0, 10])
