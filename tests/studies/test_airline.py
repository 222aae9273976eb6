"""Shopping logs, vendors' responses, the dominance rule and the value of time."""

import gzip
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, finish, start, table_of

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.studies.domains import airline_sample

HEADER = (
    "request_id,itinerary_id,searched_at,requested_departure_1,departure_1,fare,booked,currency"
)
CASES = """\
plain,a,2026-03-01,2026-03-15T09:00,2026-03-15T09:30,100,0,USD
plain,b,2026-03-01,2026-03-15T09:00,2026-03-15T07:00,150,1,USD
open,a,2026-03-01,2026-03-14T09:00,2026-03-14T09:00,200,0,USD
open,b,2026-03-01,2026-03-14T09:00,2026-03-14T15:00,100,0,USD
tied,a,2026-03-01,2026-03-29T09:00,2026-03-29T08:00,100,0,USD
tied,b,2026-03-01,2026-03-29T09:00,2026-03-29T10:00,100,0,USD
tied,c,2026-03-01,2026-03-29T09:00,2026-03-29T10:00,120,0,USD
midnight,a,2026-03-01,2026-05-24T23:30,2026-05-24T21:00,100,0,USD
midnight,b,2026-03-01,2026-05-24T23:30,2026-05-25T00:10,100,1,USD
no wish,a,2026-03-01,,2026-03-17T06:00,180,0,USD
no wish,b,2026-03-01,,2026-03-17T22:00,90,0,USD
"""


def logs(folder, **files):
    (folder / "logs").mkdir(exist_ok=True)
    for name, rows in files.items():
        (folder / "logs" / f"{name}.csv").write_text(f"{HEADER}\n{rows}")
    return start("airline", folder / "out", folder / "logs")


def test_the_rule_on_cases_worked_by_hand(tmp_path):
    run = logs(tmp_path, cases=CASES)
    assert dict(table_of(run.get("dominance_labels"), "labels").to_numpy()) == {
        "plain": "a",
        "midnight": "b",
        "no wish": "b",
    }
    assert run.get("dominance_labels").info == {
        "labeled": 3,
        "tied": 1,
        "open": 1,
        "checked": 2,
        "agreed": 1,
    }
    data = run.value("dominance_labels").data
    marked = (
        data.to_frame().astype(str)[data.table.rank == 1].groupby("_request")["_alternative"].sum()
    )
    assert marked["plain"] == "b"  # the real booking outranks the rule
    assert marked["tied"] == "ab" and data.depth[data.request_ids == "tied"] == -1


def test_table_7_features(tmp_path):
    rows = table_of(logs(tmp_path, cases=CASES).get("offers"), "offers").groupby("_request").last()
    assert dict(rows["advance"]) == {
        "open": "rush",
        "plain": "late",
        "no wish": "late",
        "tied": "medium",
        "midnight": "early",
    }
    assert (rows["weekday"]["plain"], rows["weekday"]["no wish"]) == ("weekend", "early week")
    assert rows["departure_gap_1"]["midnight"] == pytest.approx(-40 / 60)
    assert (rows["departure_gap_1"]["plain"], rows["mismatch"]["no wish"]) == (2, 0)


def test_the_rule_agrees_with_pandas_on_round_trips(airline_file, tmp_path):
    log = pd.read_csv(airline_file)
    times = log.filter(like="departure").apply(pd.to_datetime)
    log["h"] = sum(
        (times[f"requested_departure_{n}"] - times[f"departure_{n}"])
        .abs()
        .dt.total_seconds()
        .fillna(0)
        for n in (1, 2)
    )
    lowest = log.groupby("request_id")[["fare", "h"]].transform("min")
    expected = log[(log[["fare", "h"]] == lowest).all(axis=1)].drop_duplicates(
        "request_id", keep=False
    )
    run = start("airline", tmp_path, airline_file)
    found = table_of(run.get("dominance_labels"), "labels").astype({"itinerary_id": int})
    assert dict(found.to_numpy()) == dict(expected[["request_id", "itinerary_id"]].to_numpy())
    stays = table_of(run.get("offers"), "offers").groupby("stay")["stay_days"].agg(["min", "max"])
    assert (stays["max"]["0-3 days"], *stays.loc["4-6 days"], stays["min"]["7+ days"]) == (
        3,
        4,
        6,
        7,
    )


@pytest.mark.parametrize("name", ["log.parquet", "log.jsonl", "log.csv.gz", "log.jsonl.gz"])
def test_every_format_gives_the_same_offers(name, tmp_path):
    tables = []
    for file in ("log.csv", name):
        airline_sample.write(tmp_path / file, 15)
        entry = start("airline", tmp_path / "out", tmp_path / file).get("offers")
        tables.append(table_of(entry, "offers").drop(columns=["_file", "_line"]))
    pd.testing.assert_frame_equal(*tables)


def test_deliveries_count_once_and_shared_ids_stay_apart(tmp_path):
    plain = "".join(CASES.splitlines(keepends=True)[:2])
    run = logs(
        tmp_path,
        a=CASES + plain,
        b=plain.replace(",1,USD", ",0,USD"),
        c=plain.replace("150", "151"),
    )
    table, set_aside = (table_of(run.get("offers"), name) for name in ("offers", "set_aside"))
    assert sorted(set(table["_request"]) - {"open", "tied", "midnight", "no wish"}) == [
        "plain [a.csv]",
        "plain [c.csv]",
    ]
    assert (
        list(set_aside["file"] + set_aside["reason"])
        == ["a.csvdelivered twice"] * 2 + ["b.csvdelivered twice"] * 2
    )


def test_a_broken_log_and_mixed_currencies_are_named_and_block_nothing(tmp_path):
    mixed = CASES.replace("150,1,USD", "150,1,EUR")
    run = logs(tmp_path, good=mixed, broken=CASES.replace("120", "call us"))
    page = (finish(run) / "report.html").read_text()
    assert "mixed currencies (EUR and USD) (first: request plain" in page
    assert "broken.csv" in page and "call us" in page and "line 8" in page
    assert run.get("offers").info["requests"] == 4
    assert "call us" in (tmp_path / "logs/broken.csv").read_text()


def test_with_no_sound_log_the_error_is_the_logs_own(tmp_path):
    with pytest.raises(InputError, match=r'only.csv: "fare" is negative.*line 2'):
        logs(tmp_path, only=CASES.replace("100", "-100")).get("offers")


def test_adding_a_log_ingests_only_that_log(tmp_path):
    logs(tmp_path, first=CASES).get("offers")
    run = logs(tmp_path, second=CASES.replace("2026-03-01", "2026-02-01"))
    assert [run.get("files", source.name).reused for source in run.inputs.files] == [True, False]


def vendor_offers(folder, *responses):
    asked = {"searched_at": "2018-09-01T10:00:00", "requested_departure_1": "2018-10-01T11:00:00"}
    lines = (
        json.dumps({"request": asked | {"request_id": n}, "response": r})
        for n, r in enumerate(responses)
    )
    (folder / "vendor.jsonl.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    entry = start("airline", folder / "out", folder / "vendor.jsonl.gz").get("offers")
    return table_of(entry, "offers"), table_of(entry, "set_aside")


def test_amadeus_totals_zones_and_failures(tmp_path):
    def flight(leaves, lands, stops=0):
        return {"departure": {"at": leaves}, "arrival": {"at": lands}, "numberOfStops": stops}

    flights = [
        flight("2018-10-01T23:00:00", "2018-10-02T09:00:00", 1),
        flight("2018-10-02T12:00:00", "2018-10-03T06:30:00"),
    ]
    offer = {"id": "1", "itineraries": [{"duration": "P1DT30M", "segments": flights}]}
    priced = [
        offer | {"price": {"total": "90.00", "grandTotal": "95.50"}},
        offer | {"id": "2", "price": {"total": "80"}},
    ]
    failures = [
        {"errors": [{"status": 500}]},
        {"data": []},
        None,
        {"errorCode": "ERR.2SG"},
        {"flights": 1},
    ]
    table, set_aside = vendor_offers(tmp_path, {"data": priced}, *failures)
    assert list(table["fare"]) == [95.5, 80]
    assert table.loc[0, ["elapsed_hours", "stops", "departure_gap_1", "stay"]].tolist() == [
        24.5,
        2,
        -12,
        "one way",
    ]
    assert list(set_aside["line"]) == [2, 3, 4, 5, 6]
    assert [reason.split()[-1] for reason in set_aside["reason"]] == [
        "error",
        "itineraries",
        "itineraries",
        "error",
        "JSON",
    ]


def test_the_vendors_own_samples(real_data, tmp_path):
    names = "amadeus_round_trip", "amadeus_search", "sabre_ota_response"
    responses = [json.loads((real_data / f"airline/{name}.json").read_text()) for name in names]
    table, _ = vendor_offers(tmp_path, *responses)
    amadeus = table.query("_request != '2'")
    offers = [offer for response in responses[:2] for offer in response["data"]]
    assert list(amadeus["fare"]) == [
        float(offer["price"].get("grandTotal", offer["price"]["total"]))
        / len(offer["travelerPricings"])
        for offer in offers
    ]
    hours = [
        sum(pd.Timedelta(leg["duration"]).total_seconds() / 3600 for leg in o["itineraries"])
        for o in offers
    ]
    np.testing.assert_allclose(amadeus["elapsed_hours"], hours)
    sabre = table.query("_request == '2'")
    priced = responses[2]["OTA_AirLowFareSearchRS"]["PricedItineraries"]["PricedItinerary"]
    assert list(sabre["fare"]) == [
        p["AirItineraryPricingInfo"][0]["ItinTotalFare"]["TotalFare"]["Amount"] for p in priced
    ]
    trips = [
        p["AirItinerary"]["OriginDestinationOptions"]["OriginDestinationOption"] for p in priced
    ]
    assert list(sabre["departure_2"]) == [
        pd.Timestamp(legs[1]["FlightSegment"][0]["DepartureDateTime"]) for legs in trips
    ]
    minutes = [sum(leg.pop("ElapsedTime") for leg in legs) for legs in trips]
    np.testing.assert_allclose(sabre["elapsed_hours"] * 60, minutes)
    from_zones, _ = vendor_offers(tmp_path, responses[2])
    np.testing.assert_allclose(from_zones["elapsed_hours"] * 60, minutes)


def test_bookings_recover_the_value_of_time_that_the_rule_cannot(tmp_path):
    airline_sample.write(tmp_path / "log.parquet", 700, bookings=tmp_path / "bookings.csv")
    bookings = {"path": str(tmp_path / "bookings.csv"), "coverage": "all"}
    run = start(
        "airline", tmp_path / "out", tmp_path / "log.parquet", bookings=bookings, algorithms=[]
    )
    values = table_of(run.get("value_of_time"), "value_of_time")
    assert run.get("dominance_labels").info["labeled"] / 700 == pytest.approx(1 / 11, abs=0.03)
    np.testing.assert_allclose(values.query("identified")["value"], [40, 25], rtol=0.2)
    by_rule = values.query("source == 'rule' and gaps == 'absolute' and leg == 1")
    assert by_rule["value"].max() > 2 * by_rule["value"].min() and not by_rule["identified"].any()


def test_the_boeing_example(real_data, tmp_path):
    survey = real_data / "airline/boeing_survey.csv"
    subprocess.run([sys.executable, ROOT / "examples/boeing.py", survey, tmp_path], check=True)
    run = start("airline", tmp_path / "out", tmp_path / "log.csv")
    rule = run.get("dominance_labels").info
    assert (
        run.get("offers").info["requests"] == (pd.read_csv(survey)["q12_IdealDepTime"] >= 0).sum()
    )
    assert rule["agreed"] / rule["checked"] == pytest.approx(0.74, abs=0.005)


def test_a_few_bookings_do_not_displace_the_rule(airline_file, tmp_path):
    pd.read_csv(airline_file, nrows=1).to_csv(tmp_path / "one.csv", index=False)
    run = start(
        "airline", tmp_path / "out", airline_file, bookings={"path": str(tmp_path / "one.csv")}
    )
    assert any("rests on the dominance rule" in note for note in run.get("model").info["notes"])


def test_a_known_carrier_gives_candidates_even_in_a_second_delivery(tmp_path):
    log = (
        pd.read_csv(io.StringIO(f"{HEADER}\n{CASES}"))
        .query("request_id == 'tied'")
        .assign(carrier=list("XXY"))
    )
    log.to_csv(tmp_path / "1.csv", index=False)
    log.assign(booked_carrier="x").to_csv(tmp_path / "2.csv", index=False)
    entry = start("airline", tmp_path / "out", tmp_path / "*.csv").get("offers")
    assert list(table_of(entry, "offers")["_candidate"]) == [True, True, False]


def test_a_log_with_nothing_to_learn_from(tmp_path):
    with pytest.raises(InputError, match="nothing to learn from"):
        finish(logs(tmp_path, log="".join(CASES.splitlines(keepends=True)[2:4])))
