"""Untidy logs and ledgers through `init`, `check` and the report."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from helpers import cli, finish, shop, start

import ssldcm_pipeline as dcm
from ssldcm_pipeline.studies.domains.seller import Seller, World

LOG, SOLD = shop()
LOG["route"], SOLD["route"] = (np.where(t["date"] < "2026-04", "A-B", "C-D") for t in (LOG, SOLD))
STUDY = """data = ["log.csv"]
formula = "price"
outside_option = true
protocols = ["sales"]
[columns]
request = "search"
{columns}
[bookings]
path = "sold.csv"
{bookings}
"""


@pytest.fixture
def study(tmp_path):
    def write(log=LOG, sold=SOLD, columns="", bookings=""):
        log.to_csv(tmp_path / "log.csv", index=False)
        sold.to_csv(tmp_path / "sold.csv", index=False)
        (tmp_path / "own.toml").write_text(STUDY.format(columns=columns, bookings=bookings))
        return tmp_path / "own.toml"

    return write


def test_a_clean_log_shows_its_traffic_and_no_warning(study):
    said = cli("check", study()).output
    last, early = SOLD["date"] == LOG["date"].max(), SOLD["route"] == "A-B"
    lines = [line.split() for line in said.splitlines()]
    assert [LOG["date"].max(), "40", f"{last.sum() / 40:.1%}"] in lines
    assert ["A-B", "3,120", f"{early.sum() / 3120:.1%}"] in lines and "Warning" not in said


def test_a_log_that_builds_up_and_runs_down_has_no_outage(study):
    log = Seller(World(markets=2, dates=24, days=12, searches=60)).log()
    match = ["flight", "departs", "searched"]
    path = study(
        log[["search", "price", *match]], log.loc[log["booked"], match], 'time = "searched"'
    )
    said = cli("check", path).output
    assert "Day (7 of 35)" in said and "been out" not in said


def test_an_outage_and_a_robots_day_are_named_but_not_a_closed_sunday(study):
    robot = pd.concat([LOG.query("date == '2026-03-03'")] * 30)
    robot["search"] = 10**6 + np.arange(len(robot)) // 4
    log = pd.concat([LOG, robot]).query("not '2026-02-10' <= date <= '2026-02-11'")
    log, sold = (t[pd.to_datetime(t["date"]).dt.day_of_week < 6] for t in (log, SOLD))
    said = cli("check", study(log, sold)).output
    assert "out on 2026-02-10 to 2026-02-11 (0 searches, for a usual 80). " in said
    assert "Conversion stands out on 2026-03-03 (" in said and "of 1,240" in said


def test_a_study_of_a_ledger_and_robots_gives_the_clean_model(study, tmp_path):
    robot = LOG.query("price < 170").assign(shopper="bot", search=lambda t: t["search"] + 10**6)
    rows = SOLD.assign(pnr=SOLD.index, amount=200).rename(columns={"flight": "FLT"})
    ledger = pd.concat([rows, rows[::3], rows[::20].assign(amount=-200)])
    named = 'match = { date = "date", flight = "FLT" }\nbooking_id = "pnr"'
    path = study(pd.concat([LOG, robot]), ledger, 'customer = "shopper"', named)
    published = finish(start(path, tmp_path / "out"))
    data = dcm.ChoiceData.from_long(LOG, "search", outside_option=True)
    clean = dcm.BookingsLogit("price", match=["date", "flight"]).fit(data, SOLD)
    np.testing.assert_allclose(dcm.load(published / "model.json").coef_, clean.coef_, rtol=1e-4)
    page = (published / "report.html").read_text()
    for words in ("Searches by day", "as robots", "as cancellations", f"{len(SOLD) / 6000:.1%} of"):
        assert words in page


def test_a_studys_default_match_leaves_out_a_price_with_fees(study):
    paid = SOLD.merge(LOG.drop_duplicates(["date", "flight"]), "left").eval("price = price + 9")
    said = cli("check", study(sold=paid[["date", "flight", "price"]])).output
    assert f"{len(SOLD):,} were matched on date, flight." in said and '"price" was left out' in said


def test_init_pairs_columns_by_their_values(study, tmp_path):
    log = Seller(World(markets=2, dates=20, days=8, searches=30)).log()
    log["flight"] = "XY" + (log["flight"] + 1).astype(str)
    sold = log.loc[log["booked"], ["searched", "flight", "departs", "price"]]
    sold = sold.set_axis(["A", "B", "C", "TOTAL"], axis=1).assign(PAX=1 + sold.index % 3)
    sold["B"], sold["TOTAL"] = sold["B"].str.replace("XY", "xy 00"), sold["TOTAL"] + 17.5
    path = study(log[["search", "flight", "departs", "searched", "price"]], sold).with_stem("new")
    cli("init", tmp_path / "log.csv", "--bookings", tmp_path / "sold.csv", "--out", path)
    found = tomllib.loads(path.read_text())
    assert found["bookings"]["match"] == {"searched": "A", "flight": "B", "departs": "C"}
    assert f"Of {len(sold):,} bookings, {len(sold):,} were matched" in cli("check", path).output


def test_the_airline_study_takes_a_ledger_and_customers(tmp_path):
    log, sold, path = (tmp_path / name for name in ("log.csv", "sold.csv", "study.toml"))
    cli("sample", "airline", log, "--requests", 3000, "--outside-option", "--bookings", sold)
    table, rows = pd.read_csv(log).assign(customer_id=lambda t: t["request_id"]), pd.read_csv(sold)
    again = table[table["request_id"].isin(table["request_id"].unique()[:50])]
    again = again.assign(request_id=again["request_id"] + "b", booked=None)
    pd.concat([table, again]).to_csv(log, index=False)
    ledger = rows.rename(columns={"carrier": "MKT_AL"}).assign(pnr=rows.index, amount=100)
    pd.concat([ledger, ledger, ledger[:7].assign(amount=-100)]).to_csv(sold, index=False)
    cli("init", log, "--bookings", sold, "--out", path)
    assert tomllib.loads(path.read_text())["bookings"]["match"]["carrier"] == "MKT_AL"
    assert 'set booking_id="pnr"' in path.read_text()
    path.write_text(path.read_text().replace("# booking_id", "booking_id"))
    said = cli("check", path).output
    for words in (f"Of {len(rows):,} bookings", "50 searches repeat", "7 rows with a negative"):
        assert words in said
