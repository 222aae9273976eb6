"""Vendors' responses and untidy logs, through `ssldcm check`. The values are worked by hand."""

import json

import pandas as pd
import pytest
from helpers import cli

ASKED = {"searched_at": "2026-04-01T12:00:00", "requested_departure_1": "2026-05-04T09:00"}


def flight(leaves, route="OSL-BCN", carrier="SK", duration="PT3H30M"):
    origin, destination = route.split("-")
    segment = {
        "departure": {"iataCode": origin, "at": leaves},
        "arrival": {"iataCode": destination, "at": leaves},
        "carrierCode": carrier,
        "number": "7",
        "numberOfStops": 0,
    }
    return {"duration": duration, "segments": [segment]}


def offer(name, total, *flights, **more):
    price = {"currency": "EUR", "total": str(total), "grandTotal": str(total)}
    flights = flights or [flight("2026-05-04T11:00:00")]
    return {"id": name, "itineraries": flights, "price": price} | more


def line(*offers, name="r", **asked):
    return {"request": {"request_id": name} | ASKED | asked, "response": {"data": offers}}


@pytest.fixture
def checked(tmp_path):
    def check(*lines, path=None):
        if path is None:
            (path := tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, lines)))
        result = cli("check", "airline", "--data", path, "--out", tmp_path / "offers.parquet")
        assert result.exit_code == 0, result.output
        return pd.read_parquet(tmp_path / "offers.parquet"), result.output

    return check


def test_a_date_alone_asks_for_no_time(checked):
    late = offer("b", 80, flight("2026-05-04T21:00:00"))
    rows, _ = checked(
        line(offer("a", 90), late, name="timed"),
        line(offer("a", 90), late, name="dated", requested_departure_1="2026-05-04"),
    )
    assert rows.groupby("_request")["mismatch"].agg(list).to_dict() == {
        "timed": [2, 12],
        "dated": [0, 0],
    }


def test_halves_make_one_trip(checked):
    out, back = flight("2026-05-04T09:00:00"), flight("2026-05-08T18:00:00", "BCN-OSL")
    halves = offer("o", 70, out, oneWay=True), offer("b", 55, back, oneWay=True)
    rows, _ = checked(
        line(offer("w", 140, out, back), *halves, requested_departure_2="2026-05-08T17:00")
    )
    assert sorted(rows["fare"]) == [125, 140] and set(rows["elapsed_hours"]) == {7}


def test_fares_are_per_traveller(checked):
    party = [{"travelerId": k, "travelerType": "ADULT"} for k in "12"]
    rows, _ = checked(line(offer("a", 250, travelerPricings=party)))
    assert (rows["fare"].item(), rows["passengers"].item()) == (125, 2)


def test_one_odd_response_costs_only_itself(checked):
    odd = line(name="odd") | {"response": {"flights": [1]}}
    rows, said = checked(line(offer("a", 90), offer("b", 1) | {"price": {}}), odd)
    assert list(rows["fare"]) == [90] and said.count("Set aside") == 2


def test_a_request_as_it_was_sent(checked):
    sent = {
        "originLocationCode": "OSL",
        "destinationLocationCode": "BCN",
        "departureDate": "2026-05-04",
        "adults": 1,
    }
    rows, said = checked({"request": sent, "response": [offer("a", 90), offer("b", 95)]})
    assert set(rows["_request"]) == {"log.jsonl:1"} and "searched_at" in said


def test_sabre_grouped(checked):
    def schedule(number, leaves, lands, **more):
        departure = {"airport": "OSL", "time": f"{leaves}:00+02:00"}
        arrival = {"airport": "BCN", "time": f"{lands}:00+02:00"}
        carrier = {"marketing": "SK", "marketingFlightNumber": number, "operating": "SK"}
        found = {"id": number, "departure": departure, "arrival": arrival, "carrier": carrier}
        return found | {"stopCount": 0} | more

    def itinerary(number, total):
        fare = {
            "validatingCarrierCode": "SK",
            "totalFare": {"totalPrice": total, "currency": "EUR"},
        }
        return {"id": number, "legs": [{"ref": number}], "pricingInformation": [{"fare": fare}]}

    group = {
        "groupDescription": {"legDescriptions": [{"departureDate": "2026-05-04"}]},
        "itineraries": [itinerary(2, 99.5), itinerary(1, 140)],
    }
    grouped = {
        "scheduleDescs": [schedule(5, "06:00", "08:00"), schedule(6, "10:00", "13:00")],
        "legDescs": [
            {"id": 1, "elapsedTime": 180, "schedules": [{"ref": 6}]},
            {"id": 2, "elapsedTime": 420, "schedules": [{"ref": 5}, {"ref": 6}]},
        ],
        "itineraryGroups": [group],
    }
    rows, _ = checked(line() | {"response": {"groupedItineraryResponse": grouped}})
    found = rows.sort_values("fare")[["fare", "elapsed_hours", "stops", "departure_gap_1"]]
    assert found.to_numpy().tolist() == [[99.5, 7, 1, 3], [140, 3, 0, -1]]


def test_duffel(checked, real_data):
    path = real_data / "airline/duffel_offer_request.json"
    listed = json.loads(path.read_text())["data"]["offers"]
    for rows, _ in (checked(path=path), checked(line() | {"response": {"data": listed}})):
        paid = [float(each["total_amount"]) for each in listed]
        assert list(rows["fare"] * rows["passengers"]) == pytest.approx(paid)
        leaves = [each["slices"][0]["segments"][0]["departing_at"] for each in listed]
        assert list(rows["departure_1"]) == list(pd.to_datetime(leaves))


def test_folders_that_other_tools_wrote(checked, airline_file, tmp_path):
    log = pd.read_csv(airline_file)
    log.to_parquet(folder := tmp_path / "table", partition_cols=["cabin"])
    (folder / "_temporary").mkdir()
    log.assign(request_id=log["request_id"] + "x").to_parquet(folder / "_temporary/part.parquet")
    (folder / "notes.docx").write_text("")
    (rows, said), (plain, _) = checked(path=folder), checked(path=airline_file)
    assert rows["cabin"].value_counts().to_dict() == plain["cabin"].value_counts().to_dict()
    assert "notes.docx" in said


def test_check_fails_on_unusable_data(airline_file, tmp_path):
    pd.read_csv(airline_file).assign(stops=-99).to_csv(tmp_path / "a.csv", index=False)
    result = cli("check", "airline", "--data", tmp_path / "a.csv")
    assert result.exit_code == 1 and '"stops" is negative' in result.output
