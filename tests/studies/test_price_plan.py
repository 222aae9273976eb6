"""Each morning's log gives that day's prices, and a test that the plan began is found again."""

import html
import tomllib

import dagster as dg
import numpy as np
import pandas as pd
import pytest
from helpers import cli, finish, start

from benchmarks.plans import Airline
from ssldcm_pipeline.assets.checks import CHECKS
from ssldcm_pipeline.choices.controls.price_test import arms
from ssldcm_pipeline.choices.levels import Levels
from ssldcm_pipeline.reading.rows import FrameRows
from ssldcm_pipeline.studies import watching
from ssldcm_pipeline.studies.domains import airline_managed, hotel_sample
from ssldcm_pipeline.studies.domains.registry import BUILT_IN
from ssldcm_pipeline.studies.domains.seller import START, World
from ssldcm_pipeline.studies.study import load_study

MATCH = ["flight", "departs", "searched"]
WORLD = World(markets=2, dates=40, days=10, seats=90, searches=45, appeal=0, noise=0.05, ladder=0)
STUDY = """
name = "daily"
data = "logs"
formula = "price | flight + days_left"
history = "price"
outside_option = true
protocols = ["choices"]
algorithms = []
label_percents = [50]
[columns]
request = "search"
product = ["flight", "departs"]
time = "searched"
deadline = "departs"
[bookings]
path = "sold"
[capacity]
path = "seats.csv"
"""


def deliver(folder, seller, log, share=1.0):
    for name in ("logs", "sold"):
        (folder / name).mkdir(exist_ok=True)
    log[["search", *MATCH, "price"]].to_csv(folder / f"logs/{seller.day}.csv", index=False)
    sold = log.loc[log["booked"], MATCH].sample(frac=share, random_state=0)
    sold.to_csv(folder / f"sold/{seller.day}.csv", index=False)
    seller.supply()["capacity"].to_csv(folder / "seats.csv", index=False)
    return start(folder / "study.toml", folder / "out")


def page_of(published):
    return html.unescape((published / "report.html").read_text())


def test_each_days_plan_is_published_and_its_forecast_checked(tmp_path, monkeypatch):
    (tmp_path / "study.toml").write_text(STUDY)
    seller, check = Airline(WORLD), CHECKS["price_plan"][1]
    published = finish(run := deliver(tmp_path, seller, seller.log(20)))
    plan = pd.read_csv(published / "price_plan.csv", parse_dates=["departs"])
    assert set(plan["plan_day"]) == {str(START + 20)} and not (published / "prices.csv").exists()
    assert "under the same capacity" in page_of(published).partition("<nav>")[0]
    assert cli("reproduce", published / "manifest.json").exit_code == 0
    assert "note" in next(check(run)).metadata

    for share, passed in ((1.0, True), (0.4, False)):
        finish(run := deliver(tmp_path, seller, seller.sell(), share))
        [result] = check(run)
        assert (result.passed, result.severity) == (passed, dg.AssetCheckSeverity.WARN)
        assert result.metadata["day"].value == str(START + seller.day - 1)
    assert "more than chance explains" in page_of(published)

    monkeypatch.setattr(watching, "QUIET_SECONDS", 0)
    study, out, watch = load_study(tmp_path / "study.toml"), tmp_path / "out", watching.Watch()
    files = [watch.look(study, out) for _ in range(2)][1]
    assert watching.is_published(study, out, files) and not watch.look(study, out)
    seller.supply()["capacity"].assign(capacity=3).to_csv(tmp_path / "seats.csv", index=False)
    assert [bool(watch.look(study, out)) for _ in range(2)] == [False, True]
    assert not watching.is_published(study, out, files)
    finish(run := start(study, out))
    assert (
        run.get("model").reused and pd.read_csv(published / "price_plan.csv")["capacity"].max() == 3
    )


@pytest.mark.parametrize("applied", [True, False])
def test_a_later_study_uses_the_arms_with_no_further_file(tmp_path, applied):
    (tmp_path / "study.toml").write_text(f"{STUDY}[price_test]\nsize = 0.15\nstart = {START + 4}\n")
    seller = Airline(WORLD)
    seller.log(4)
    while seller.day < 30:
        products = FrameRows("", {}, seller.products(seller.on_sale))
        levels, codes = Levels.of(products, ["flight", "departs"])
        arm = arms(0, levels, codes, np.full(len(codes), (START + seller.day).astype(int)))
        prices = seller.own_prices()
        seller.sell(prices * (1 + 0.15 * applied * arm.reshape(prices.shape)))
    published = finish(deliver(tmp_path, seller, seller.log(30)))
    table, page = (
        pd.read_csv(published / "price_effects.csv", index_col="controls"),
        page_of(published),
    )
    assert table["used"].idxmax() == ("instrument" if applied else "history")
    assert ("Its prices were applied" in page) == applied != ("were not all applied" in page)
    assert "of the revenue while it runs" in page and "days at the present rate" in page
    plan = pd.read_csv(published / "price_plan.csv").dropna()
    levels, codes = Levels.of(FrameRows("", {}, plan), ["flight", "departs"])
    assert (
        plan["arm"].tolist()
        == arms(0, levels, codes, np.full(len(plan), (START + 30).astype(int))).tolist()
    )
    if applied:
        assert table["low"]["instrument"] < WORLD.price_effect < table["high"]["instrument"]
        assert "agrees with the history's" in page
        done = cli(
            "predict",
            published / "model.json",
            tmp_path / "logs/30.csv",
            "--out",
            tmp_path / "p.csv",
        )
        assert done.exit_code == 0 and "Warning" not in done.output


def test_the_airline_study_reads_capacity_by_flight_and_date(tmp_path):
    airline_managed.write(log := tmp_path / "log.csv", 20_000, bookings=tmp_path / "sold.csv")
    flights = pd.read_csv(log, parse_dates=["departure_1"]).drop_duplicates(
        ["flight", "departure_1"]
    )
    seats = pd.DataFrame(
        {"Flight": flights["flight"], "Departure Date": flights["departure_1"].dt.date}
    )
    seats.assign(Capacity=2).to_csv(tmp_path / "seats.csv", index=False)
    given = {
        "bookings": {"path": str(tmp_path / "sold.csv")},
        "capacity": {"path": str(tmp_path / "seats.csv")},
    }
    plan = pd.read_csv(
        start("airline", tmp_path, log, outside_option=True, **given).get("price_plan").path
        / "price_plan.csv"
    )
    assert len(plan) > 100 and (plan["capacity"] == 2).all() and plan["expected_sales"].max() <= 2


def test_a_trip_takes_each_of_its_flights_and_a_stay_each_of_its_nights():
    trip = {"flights": "XA1+XA2/XA3", "carrier": "XA", "origin": "JFK", "destination": "LAX"}
    times = {
        "departure_1": pd.Timestamp("2026-03-02 09:00"),
        "departure_2": pd.Timestamp("2026-03-06 18:00"),
    }
    taken = BUILT_IN["airline"].resources(pd.DataFrame([trip | times]))
    assert taken["flight"].tolist() == ["XA1", "XA2", "XA3"] and taken["origin"].iloc[2] == "LAX"
    assert taken["departure_date"].dt.day.tolist() == [2, 2, 6]
    stay = {"hotel": "2", "room": "King", "check_in": pd.Timestamp("2026-02-27"), "nights": 3.0}
    assert BUILT_IN["hotel"].resources(pd.DataFrame([stay]))["night"].dt.day.tolist() == [27, 28, 1]


def test_the_hotel_study_plans_its_stays_within_each_nights_rooms(tmp_path):
    random, count = np.random.default_rng(0), 6000
    booked, ahead, nights = (
        random.integers(*span, count).repeat(2) for span in ((0, 20), (0, 8), (1, 4))
    )
    asked, room = START + booked, np.tile([0, 1], count)
    price = random.uniform(90, 200, (28, 20, 2)).round()[booked + ahead, booked, room]
    felt = (0.5 - 0.015 * price + random.gumbel(size=2 * count)).reshape(-1, 2)
    table = hotel_sample.generate(1)[:1].sample(2 * count, replace=True).reset_index(drop=True)
    table = table.drop(columns="Purchased_Room_Type").assign(
        Booking_ID=table.index // 2,
        Product_ID=room,
        Booking_Date=asked,
        Check_In_Date=asked + ahead,
        Check_Out_Date=asked + ahead + nights,
        Advance_Purchase=ahead,
        Length_of_Stay=nights,
        Arrival_Rate=price,
        Room_Type=np.array(["King Room", "Queen Room"])[room],
        Purchased_Product=1
        * (felt == np.maximum(felt.max(axis=1), random.gumbel(size=count))[:, None]).ravel(),
    )
    table.to_csv(tmp_path / "log.csv", index=False)
    rooms = pd.DataFrame({"night": np.repeat(START + np.arange(20, 31), 2), "capacity": 25})
    rooms.assign(Room_Type=["King Room", "Queen Room"] * 11).to_csv(
        tmp_path / "rooms.csv", index=False
    )
    run = start(
        "hotel",
        tmp_path,
        tmp_path / "log.csv",
        outside_option=True,
        capacity={"path": str(tmp_path / "rooms.csv")},
        nests=None,
    )
    plan = pd.read_parquet(run.get("price_plan").path / "price_plan.parquet")
    nights = BUILT_IN["hotel"].resources(plan).join(plan["expected_sales"])
    assert 24.9 < nights.groupby(["room", "night"])["expected_sales"].sum().max() <= 25
    assert set(plan["nights"]) == {1, 2, 3} and plan["bid_price"].max() > 0


def test_init_takes_seats_left_for_the_capacity(tmp_path):
    log = Airline(WORLD).log(12)
    log[["search", *MATCH, "price", "seats_left"]].to_csv(tmp_path / "log.csv", index=False)
    log.loc[log["booked"], MATCH].to_csv(tmp_path / "sold.csv", index=False)
    cli(
        "init",
        tmp_path / "log.csv",
        "--bookings",
        tmp_path / "sold.csv",
        "--out",
        tmp_path / "s.toml",
    )
    assert tomllib.loads((tmp_path / "s.toml").read_text())["capacity"] == {"column": "seats_left"}
    assert start(tmp_path / "s.toml", tmp_path).get("price_plan").info["products"] == 8 * (
        WORLD.days - 1
    )
