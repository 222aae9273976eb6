"""What Sabre's and Duffel's specifications allow, with the values worked by hand."""

import json

import pandas as pd
import pytest
from helpers import cli

OUT, BACK = "2026-05-04", "2026-05-08"
ASKED = {"request_id": "r", "searched_at": "2026-04-01T12:00", "requested_departure_1": OUT}


@pytest.fixture
def offered(tmp_path):
    def read(*responses, **asked):
        lines = [r if "data" in r else {"request": ASKED | asked, "response": r} for r in responses]
        (path := tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, lines)))
        result = cli("check", "airline", "--data", path, "--out", tmp_path / "offers.parquet")
        assert result.exit_code == 0, result.output
        return pd.read_parquet(tmp_path / "offers.parquet").sort_values("fare"), result.output

    return read


def priced(total, **more):
    return {"fare": {"totalFare": {"totalPrice": total, "currency": "USD"}} | more}


def trip(number, legs, *pricings, **more):
    legs = [leg if isinstance(leg, dict) else {"ref": leg} for leg in legs]
    return {"id": number, "legs": legs, "pricingInformation": pricings} | more


def group(*trips, kind=None):
    dates = [{"departureDate": day} for day in (OUT, BACK)]
    return {
        "groupDescription": {"legDescriptions": dates, "itineraryType": kind},
        "itineraries": trips,
    }


def grouped(*groups, severity="Info"):
    """There in 4.5 hours with a stop, and back in 3. No leg has an id or a duration."""
    times = [
        ("JFK", "08:00:00-04:00", "YYT", "14:00:00-02:30"),
        ("YYT", "18:00:00Z", "JFK", "17:00:00-04:00"),
    ]
    schedules = [
        {
            "id": number,
            "departure": {"airport": origin, "time": leaves},
            "arrival": {"airport": destination, "time": lands},
            "carrier": {"marketing": "AC", "marketingFlightNumber": number},
            "hiddenStops": [{"airport": "YHZ"}] * (number == 1),
        }
        for number, (origin, leaves, destination, lands) in enumerate(times, 1)
    ]
    body = {"messages": [{"severity": severity}], "itineraryGroups": groups}
    legs = [{"schedules": [{"ref": number}]} for number in (1, 2)]
    return {"groupedItineraryResponse": body | {"scheduleDescs": schedules, "legDescs": legs}}


def test_sabres_optional_fields_and_a_legs_own_date(offered):
    later = {"ref": 2, "departureDate": "2026-05-09T00:00:00.000Z"}
    party = [
        {"passengerInfo": {"passengerNumber": 2}},
        {"passengerNotAvailableInfo": {"reason": "x"}},
    ]
    pricing = priced(300, validatingCarrierCode="", passengerInfoList=party)
    [row] = offered(grouped(group(trip(1, [1, later], pricing))))[0].itertuples()
    assert (row.fare, row.elapsed_hours, row.stops, row.carrier) == (150, 7.5, 1, "AC")
    assert row.departure_2 == pd.Timestamp("2026-05-09 18:00")


def test_sabres_halves_are_paired_and_what_cannot_be_bought_is_not_offered(offered):
    gone = {"soldOut": {"status": "F"}}
    halves = [trip(k + 1, [k], priced(30 * k), originDestinationInformationRef=k) for k in (1, 2)]
    whole = (
        trip(1, [1, 2], gone, priced(140)),
        trip(4, [1, 2], gone),
        trip(5, [1, 2], priced(9), failed={}),
    )
    kinds = "soldOut", "departed", "legMissed"
    others = [group(trip(6 + k, [1, 2], priced(k)), kind=kind) for k, kind in enumerate(kinds)]
    response = grouped(group(*whole), group(*halves, kind="oneWay"), *others)
    rows, said = offered(response, booked_itinerary_id="2+3")
    assert rows[["fare", "_choice"]].to_numpy().tolist() == [[90, True], [140, False]]
    assert set(rows["departure_2"].astype(str)) == {f"{BACK} 18:00:00"}
    assert "5 rows, not available" in said


def test_sabres_error_is_one(offered):
    good = grouped(group(trip(1, [1], priced(9))))
    assert "vendor returned an error" in offered(good, grouped(severity="Error"))[1]


def itinerary(number, total, day=OUT):
    segment = {"DepartureDateTime": f"{day}T09:00:00", "ArrivalDateTime": f"{day}T11:00:00"}
    ways = {"OriginDestinationOption": [{"ElapsedTime": 120, "FlightSegment": [segment]}]}
    return {
        "SequenceNumber": number,
        "AirItinerary": {"OriginDestinationOptions": ways},
        "AirItineraryPricingInfo": [{}, {"ItinTotalFare": {"TotalFare": {"Amount": total}}}],
    }


def test_sabres_ota_form_without_its_wrapper_and_in_halves(offered):
    listed = [itinerary(1, 80), itinerary(2, 95)]
    for whole in (listed, {"PricedItinerary": listed}):
        assert offered({"PricedItineraries": whole})[0]["fare"].tolist() == [80, 95]
    halves = [
        {"RPH": "1", "PricedItinerary": listed},
        {"RPH": "2", "PricedItinerary": itinerary(1, 5, BACK)},
    ]
    body = {"OneWayItineraries": {"SimpleOneWayItineraries": halves}}
    assert offered({"OTA_AirLowFareSearchRS": body})[0]["fare"].tolist() == [85, 100]


def segment(leaves, lands, duration=None):
    return {
        "departing_at": f"{OUT}T{leaves}:00",
        "arriving_at": f"{OUT}T{lands}:00",
        "duration": duration,
        "origin": {"iata_code": "LHR", "time_zone": "Europe/London"},
        "destination": {"iata_code": "JFK", "time_zone": "America/New_York"},
    }


def test_duffels_partial_offers_null_durations_and_own_id(offered):
    ways = [
        [segment("09:00", "12:00")],
        [segment("09:00", "11:00", "PT1H"), segment("11:30", "14:00", "PT8H30M")],
        [segment("10:00", "13:00")],
    ]
    offers = [
        {"id": k, "total_amount": f"{k + 1}", "slices": [{"segments": way}], "partial": k == 2}
        for k, way in enumerate(ways)
    ]
    line = {"data": {"id": "orq_1", "slices": [{"departure_date": OUT}], "offers": offers}}
    rows, said = offered(line, line)
    assert rows[["_request", "elapsed_hours"]].to_numpy().tolist() == [["orq_1", 8], ["orq_1", 10]]
    assert "a partial offer" in said
