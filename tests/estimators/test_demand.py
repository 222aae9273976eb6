"""Matched bookings, on planted demand and against the fit that knows every outcome."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, choices, offers, unmatched

import ssldcm_pipeline as dcm
from benchmarks.synthetic import DEMAND, DEMAND_TRUTH, searches
from ssldcm_pipeline.choices import table as tables

pytestmark = pytest.mark.filterwarnings("error::ssldcm_pipeline.ModelWarning")
LOG, MATCH = searches(0, markets=25), ["market", "day", "flight"]
SOLD = LOG.loc[LOG["bought"] == 1, MATCH]
SOME = LOG["search"] % 4 == 0


def log(table=LOG, choice=None, **more):
    return dcm.ChoiceData.from_long(table, "search", choice, outside_option=True, **more)


def fit(data=None, bookings=SOLD, formula=DEMAND, **settings):
    return dcm.BookingsLogit(formula, **{"penalty": 0} | settings).fit(data or log(), bookings)


def assert_recovered(model):
    assert (abs(model.coef_ - DEMAND_TRUTH) < 3 * model.std_errors_).all()
    assert model.std_errors_["price"] < 0.0012


def labeled(known):
    return log(LOG.assign(booked=LOG["bought"].where(known)), "booked")


def test_demand_is_recovered_from_no_labels():
    assert_recovered(model := fit())
    assert model.matches_["matched"] == len(SOLD) and 0.85 < model.dispersion_ < 1.15
    assert model.purchase_probability(log()).sum() == pytest.approx(len(SOLD))


@pytest.mark.parametrize("known", [SOME, SOME & False], ids=["some labels", "none"])
def test_cells_that_determine_every_term_give_the_labeled_fit(known):
    full = dcm.Logit("price + stops").fit(log(choice="bought"))
    model = fit(
        labeled(known), LOG.loc[(LOG["bought"] == 1) & ~known, ["price", "stops"]], "price + stops"
    )
    np.testing.assert_allclose(model.coef_, full.coef_, rtol=1e-5)
    np.testing.assert_allclose(model.std_errors_, full.std_errors_, rtol=1e-3)


def test_so_do_they_where_every_search_buys():
    table = offers(600, labeled=0.1).round({"price": 0, "quality": 0})
    full = dcm.Logit(FORMULA).fit(choices(table, choice="wanted"))
    model = fit(choices(table), unmatched(table), FORMULA, match=["price", "quality"])
    np.testing.assert_allclose(model.summary().table, full.summary().table, rtol=1e-3, atol=1e-9)


def test_links_sharpen_what_varies_within_cells_and_all_of_them_are_the_labeled_fit():
    linked = SOME & (LOG["bought"] == 1)
    assert_recovered(model := fit(labeled(linked), SOLD[~linked[SOLD.index]]))
    assert (
        model.n_links_ == linked.sum()
        and model.std_errors_["delay"] < 0.9 * fit().std_errors_["delay"]
    )
    nearly = fit(labeled((LOG["bought"] == 1) & (LOG.index != SOLD.index[0])), SOLD[:1])
    full = dcm.Logit(DEMAND).fit(log(choice="bought"))
    np.testing.assert_allclose(
        [*nearly.coef_, *nearly.std_errors_], [*full.coef_, *full.std_errors_], rtol=0.01
    )


def test_labels_that_favour_purchases_are_taken_as_links():
    linked = SOME & (LOG["bought"] == 1)
    expected, others = (
        fit(labeled(linked), rest := SOLD[~linked[SOLD.index]]),
        LOG["search"] % 40 == 0,
    )
    for data, bookings, words in (
        (log(LOG.assign(booked=1 * linked), "booked"), rest, "were taken as unknown"),
        (labeled(linked | others), rest, "no sample of outcomes"),
    ):
        with pytest.warns(dcm.ModelWarning, match=words):
            np.testing.assert_allclose(fit(data, bookings).coef_, expected.coef_)


def test_linked_bookings_that_are_in_the_table_too_count_once():
    linked = SOME & (LOG["bought"] == 1)
    with pytest.warns(dcm.ModelWarning, match="counted once"):
        model = fit(labeled(linked))
    np.testing.assert_allclose(model.coef_, fit(labeled(linked), SOLD[~linked[SOLD.index]]).coef_)


def test_a_sampled_log():
    assert_recovered(fit(log(LOG[LOG["search"] % 2 == 0]), log_share=0.5))
    tenth = log(LOG[LOG["search"] % 10 == 0])
    with pytest.warns(dcm.ModelWarning, match="searches in a typical cell"):
        fit(tenth, log_share=0.1)
    with pytest.raises(dcm.InputError, match="log_share"):
        fit(tenth, pd.concat([SOLD] * 3))


def test_overdispersion_is_reported_and_clustering_widens_the_errors():
    table = searches(0, markets=25, shock=1.0)
    bookings = table.loc[table["bought"] == 1, MATCH]
    with pytest.warns(dcm.ModelWarning, match="set cluster"):
        plain = fit(log(table), bookings)
    with pytest.warns(dcm.ModelWarning, match="only 10 clusters"):
        fit(log(table), bookings, cluster="day")
    clustered = fit(log(table), bookings, cluster="market")
    assert plain.dispersion_ > 1.5 and clustered.std_errors_["stops"] > plain.std_errors_["stops"]


def test_terms_that_every_cell_shares_are_named():
    table = LOG.assign(side=np.where(LOG["search"] % 2, 1, -1))
    table = pd.concat([table, table.assign(search=table["search"] + 10**6, side=-table["side"])])
    with pytest.raises(dcm.InputError, match="cannot identify side"):
        fit(log(table), formula="price + side")


DAYS = pd.Timestamp("2026-03-08") + pd.to_timedelta(LOG["day"], "D")
DATED = LOG.assign(day=DAYS, market="Market " + LOG["market"].astype(str))
BOOKED = DATED.loc[SOLD.index, MATCH]


@pytest.mark.parametrize(
    "respell",
    [
        lambda t: t.assign(market=" " + t["market"].str.upper().str.replace(" ", "  ")),
        lambda t: t.assign(flight=t["flight"].map("{:.1f}".format)).rename(columns=str.title),
        lambda t: t.assign(flight=t["flight"].map("{:04}".format)),
        lambda t: t.assign(day=t["day"].dt.strftime("%d/%m/%Y")),
        lambda t: t.assign(day=t["day"].dt.strftime("%b %d, %Y 10:15")),
        lambda t: t.assign(day=t["day"].dt.strftime("%Y%m%d").astype(int)),
        lambda t: t.assign(day=t["day"].dt.date).value_counts().reset_index(),
    ],
)
def test_matching_is_as_forgiving_as_reading(respell):
    np.testing.assert_allclose(fit(log(DATED), respell(BOOKED)).coef_, fit().coef_)


def test_every_booking_is_accounted_for():
    later, elsewhere = (
        BOOKED[:7].assign(day=pd.Timestamp("2026-09-01")),
        BOOKED[:5].assign(market="Oslo"),
    )
    found = fit(
        log(DATED), pd.concat([BOOKED, later, elsewhere, BOOKED[:3].assign(flight=9999)])
    ).matches_
    assert [found[k] for k in ("matched", "outside", "unmatched")] == [len(BOOKED), 12, 3]
    assert (found["outside_by"], found["blame"]) == ("day", "flight") and "9999" in found[
        "examples"
    ][0]
    with pytest.warns(dcm.ModelWarning, match='"flight" is most to blame'):
        fit(bookings=SOLD.assign(flight=SOLD["flight"].where(SOLD.index % 5 > 0, -1)))
    with pytest.raises(dcm.InputError, match='"price" is most to blame'):
        fit(bookings=SOLD.assign(price=LOG["price"] + 0.5), match=["day", "flight", "price"])


@pytest.mark.filterwarnings("ignore:The bookings vary")
def test_days_that_the_bookings_do_not_cover_are_noticed():
    with pytest.warns(dcm.ModelWarning, match='2 values of "day" have no booking'):
        fit(bookings=SOLD.query("day < 8"))


def test_disk_and_threads_change_no_bit(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_ROWS", 30_000)
    LOG.to_parquet(tmp_path / "log.parquet")
    fits = []
    for threads, memory in (("1", None), ("3", "100kB")):
        monkeypatch.setenv("SSLDCM_THREADS", threads)
        fits.append(fit(log(tmp_path / "log.parquet", memory=memory)).summary().table)
    pd.testing.assert_frame_equal(*fits, check_exact=True)


@pytest.mark.parametrize(
    "known", [SOME, SOME & (LOG["bought"] == 1), SOME & False], ids=["outcomes", "links", "none"]
)
def test_auto_takes_the_bookings(known, tmp_path):
    dcm.Auto(DEMAND).fit(labeled(known), SOLD[~known[SOLD.index]]).save(tmp_path / "model.json")
    model = dcm.load(tmp_path / "model.json")
    assert model.chosen_ == {"bookings": 1} and "were matched on" in model.summary()
    assert_recovered(model)


@pytest.mark.parametrize("share", [0, 0.3])
def test_the_fit_on_totals_warns_where_it_would_mislead(share):
    table = offers(1500, labeled=share)
    warnings.filterwarnings("ignore", "The bookings and the")
    with pytest.warns(dcm.ModelWarning, match="bookings for .* unlabeled requests.*outside_option"):
        dcm.BookingsLogit(FORMULA).fit(choices(table), unmatched(table)[:100])
    net = unmatched(table).assign(price=lambda t: 0.97 * t["price"])
    with pytest.warns(dcm.ModelWarning, match="Check its units.*outside_option"):
        dcm.BookingsLogit(FORMULA, coverage="all").fit(choices(table), net)


@pytest.mark.parametrize(
    "model",
    [
        dcm.Logit("price + stops + year"),
        dcm.Logit("price + stops + year", penalty="auto", covariance="robust"),
        dcm.NestedLogit("price + stops + year", nests="stops"),
        dcm.MixedLogit("price + stops + year", random={"stops": "normal"}, draws=50),
        dcm.BookingsLogit("price + stops + year", match=["day", "flight"]),
        dcm.BookingsLogit("price + stops + year", match=["day", "flight"], cluster="flight"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_terms_origin_moves_only_the_constant(model):
    warnings.filterwarnings("ignore", "With twice the 50 draws")
    log, found = searches(0, markets=12, lam=0.6), []
    sold = log.loc[log["bought"] == 1, ["day", "flight"]]
    matched = isinstance(model, dcm.BookingsLogit)
    for origin in (0, 2025):
        table = log.assign(year=origin + (log["day"] > 7))
        data = dcm.ChoiceData.from_long(
            table, "search", None if matched else "bought", outside_option=True
        )
        model.fit(data, *[sold] * matched)
        constant = model.coef_["purchase"] + origin * model.coef_["year"]
        found.append([constant, *model.coef_[1:], *model.std_errors_[1:], len(model.notes_)])
    np.testing.assert_allclose(*found, rtol=1e-4)


def test_a_term_too_far_from_zero_is_refused():
    log = searches(0, markets=4).eval("date = 20260100 + 9 * day")
    data = dcm.ChoiceData.from_long(log, "search", "bought", outside_option=True)
    with pytest.raises(dcm.InputError, match=r"as in I\(date - 202601"):
        dcm.Logit("price + date", penalty="auto").fit(data)


def test_bookings_of_half_the_period_and_relative_weights_are_noticed():
    log = searches(0, markets=4, days=100, per_day=25).assign(weight=1.5)
    sold = log.loc[(log["bought"] == 1) & (log["day"] < 50), ["day", "flight"]]
    data = dcm.ChoiceData.from_long(log, "search", weight="weight", outside_option=True)
    notes = " ".join(dcm.BookingsLogit("price + stops").estimate(data, sold).notes)
    assert 'values of "day" have no booking' in notes and "15,000 in all" in notes
