"""Keys, ledgers and searches as real systems write them give the fit of the clean ones."""

import numpy as np
import pandas as pd
import pytest
from helpers import shop

import ssldcm_pipeline as dcm

pytestmark = pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
LOG, SOLD = shop()
MATCH = ["date", "flight"]


def fit(log=LOG, sold=SOLD, roles=(), kind=dcm.BookingsLogit, **settings):
    data = dcm.ChoiceData.from_long(log, "search", outside_option=True, **dict(roles))
    return kind("price", **{"match": MATCH} | settings).fit(data, sold)


def assert_clean(model, words=None):
    np.testing.assert_allclose(model.coef_, fit().coef_, rtol=1e-6)
    assert words in str(model.notes_) if words else not model.notes_


@pytest.mark.parametrize("form", ["{} {}", "{}{:0>4}", "{}-{:0>4} ", "{}/0{}"])
def test_flight_numbers_match_however_they_are_padded(form):
    spelled = [form.format(flight[:2].lower(), flight[2:]) for flight in SOLD["flight"]]
    assert_clean(fit(sold=SOLD.assign(flight=spelled)))


def test_codes_that_the_log_tells_apart_stay_apart():
    names = {"XY6": "XY 041", "XY318": "R 1-23"}
    log, sold = LOG.replace(names), SOLD.replace(names)
    assert_clean(fit(log, sold))
    unsure = pd.DataFrame({"date": SOLD["date"][0], "flight": ["xy-41", "R 12-3", "r01 23"]})
    found = fit(log, pd.concat([sold, unsure])).matches_
    assert (found["matched"], found["unmatched"]) == (len(SOLD) + 1, 2)


def test_the_bookings_own_names_last_through_a_saved_model(tmp_path):
    names = {"date": "DEP_DT", "flight": "FLT_NO"}
    sold = SOLD.rename(columns=names).assign(date="2020-01-01")
    assert_clean(model := fit(sold=sold, match=names))
    model.save(tmp_path / "model.json")
    assert dcm.load(tmp_path / "model.json").match == names
    assert fit(sold=sold, kind=dcm.Auto, match=names).matches_["matched"] == len(SOLD)
    with pytest.raises(dcm.InputError, match=r'no column "FLT".*FLT_NO'):
        fit(sold=sold, match=names | {"flight": "FLT"})


def test_a_default_match_leaves_out_a_price_with_fees_but_not_an_unknown_flight():
    paid = SOLD.merge(LOG.drop_duplicates(MATCH)[[*MATCH, "price"]], "left")
    assert fit(sold=paid, match=None).matches_["columns"] == ["flight", "date", "price"]
    paid.loc[::4, "price"] += 25
    assert_clean(fit(sold=paid, match=None), '"price" was left out of match')
    shared = pd.concat([SOLD, SOLD[::10].assign(flight="ZZ9")])
    assert_clean(fit(sold=shared, match=None), '"flight" is most to blame')


def test_dates_that_are_a_day_off_are_named():
    log, sold = (t[pd.to_datetime(t["date"]).dt.day_of_week.isin([0, 2, 4])] for t in (LOG, SOLD))
    late = sold.assign(date=pd.to_datetime(sold["date"]) + pd.Timedelta(days=1))
    with pytest.raises(dcm.InputError, match=f'"date" a day earlier, {len(sold):,} would match'):
        fit(log, late)
    early = SOLD.assign(date=pd.to_datetime(SOLD["date"]) - pd.Timedelta(days=1))
    assert '"date" a day later' in str(fit(sold=early).notes_)


@pytest.mark.parametrize(
    ("column", "count"), [("n", "n"), ("pax", None), ("amount", None), ("x", None)]
)
def test_cancellations_are_set_aside(column, count):
    undone = SOLD[::12].assign(**{column: -0.8 if column == "amount" else -1})
    ledger = pd.concat([SOLD.assign(**{column: 1}), undone])
    ledger["fare_adjustment"] = np.resize([5, -5, 5, 5, 9], len(ledger))
    assert_clean(fit(sold=ledger, count=count), f'{len(undone)} rows with a negative "{column}"')


def test_rows_of_one_booking_count_once_in_each_cell():
    """Pairs of bookings share a record, as the two ways of a trip do, and some have none."""
    ids = np.arange(len(SOLD)) % (len(SOLD) // 2 + 1)
    sold = SOLD.assign(pnr=[f"P{k}" if k % 9 else [None, "0"][k % 2] for k in ids])
    named = sold[ids % 9 > 0]
    rows = pd.concat([sold, named[::2], named[::3].assign(pnr=named["pnr"].str.lower())])
    assert_clean(model := fit(sold=rows, booking_id="PNR"))
    assert model.matches_["merged"] == len(rows) - len(sold)
    assert 'set booking_id="pnr"' in str(fit(sold=rows).notes_)
    assert_clean(fit(sold=sold))


def searched_again(times=6000):
    """Mostly on the cheap days."""
    level = LOG.groupby("search")["price"].mean() ** -4
    again = np.random.default_rng(1).choice(level.index, times, p=level / level.sum())
    return LOG.set_index("search").loc[again].assign(search=10**6 + np.arange(times).repeat(4))


@pytest.mark.parametrize("kind", ["repeats", "robots"])
def test_searches_that_cannot_book_are_counted_and_set_aside(kind):
    more = searched_again()
    more = more.assign(shopper=-1 - more["search"] % 3) if kind == "robots" else more[:0:-1]
    log, roles = pd.concat([LOG, more]), {"customer": "shopper"}
    assert_clean(model := fit(log, roles=roles), f"drop_{kind}")
    assert model.matches_[kind] == 6000
    kept = fit(log, roles=roles, drop_robots=False, drop_repeats=False)
    np.testing.assert_allclose(kept.coef_, fit(log).coef_, rtol=1e-6)
    assert kept.coef_["price"] > 0.7 * model.coef_["price"]


def test_guests_are_no_robot_and_a_search_at_other_prices_no_repeat():
    guests = LOG.assign(shopper=LOG["shopper"].astype(str).mask(LOG["search"] % 2 == 0, "Guest"))
    for nobody in ("Guest", "-1", "not logged in"):
        assert_clean(fit(guests.replace("Guest", nobody), roles={"customer": "shopper"}))
    pairs = LOG.assign(shopper=1 + LOG["search"] // 2, price=LOG["price"] + LOG["search"] % 2)
    assert fit(pairs, roles={"customer": "shopper"}).matches_["repeats"] == 0


def test_repeats_that_the_bookings_need_are_new_occasions():
    assert_clean(fit(LOG.assign(shopper=LOG["date"]), roles={"customer": "shopper"}))
