-- Sabre's grouped itinerary responses, read from `responses`. Itineraries refer to legs, and legs to
-- schedules. A schedule has no date: it leaves departureDateAdjustment days after its leg's date,
-- and lands dateAdjustment days after it left.
WITH parsed AS (
    SELECT
        _line,
        json_transform(response -> '$.groupedItineraryResponse', '{
            "scheduleDescs": [{
                "id": "INTEGER",
                "stopCount": "INTEGER",
                "departure": {"airport": "VARCHAR", "time": "VARCHAR"},
                "arrival": {"airport": "VARCHAR", "time": "VARCHAR", "dateAdjustment": "INTEGER"},
                "carrier": {"marketing": "VARCHAR", "marketingFlightNumber": "VARCHAR"}
            }],
            "legDescs": [{
                "id": "INTEGER",
                "elapsedTime": "DOUBLE",
                "schedules": [{"ref": "INTEGER", "departureDateAdjustment": "INTEGER"}]
            }],
            "itineraryGroups": [{
                "groupDescription": {"legDescriptions": [{"departureDate": "DATE"}]},
                "itineraries": [{
                    "id": "VARCHAR",
                    "legs": [{"ref": "INTEGER"}],
                    "pricingInformation": [{"fare": {
                        "validatingCarrierCode": "VARCHAR",
                        "totalFare": {"totalPrice": "DOUBLE", "currency": "VARCHAR"},
                        "passengerInfoList": [{"passengerInfo": {"passengerNumber": "INTEGER"}}]
                    }}]
                }]
            }]
        }') AS body
    FROM responses
    WHERE json_exists(response, '$.groupedItineraryResponse')
),
described AS (
    SELECT
        _line,
        unnest(body.itineraryGroups) AS "group",
        if(len(body.itineraryGroups) > 1, generate_subscripts(body.itineraryGroups, 1) || '.', '')
            AS prefix,
        list_transform(body.legDescs, lambda way: {
            'id': way.id,
            'minutes': way.elapsedTime,
            'days': [coalesce(s.departureDateAdjustment, 0) FOR s IN way.schedules],
            'flights': list_transform(way.schedules, lambda s:
                list_filter(body.scheduleDescs, lambda known: known.id = s."ref")[1]
            )
        }) AS known
    FROM parsed
),
offers AS (
    SELECT _line, prefix, known, "group".groupDescription.legDescriptions AS dates,
        unnest("group".itineraries) AS offer
    FROM described
),
resolved AS (
    SELECT
        *,
        -- Later entries are other fares for the same flights.
        offer.pricingInformation[1].fare AS fare,
        [list_filter(known, lambda way: way.id = used."ref")[1] FOR used IN offer.legs] AS ways
    FROM offers
)
SELECT
    _line,
    prefix || offer.id AS itinerary_id,
    fare.totalFare.totalPrice AS total,
    list_sum([coalesce(p.passengerInfo.passengerNumber, 1) FOR p IN fare.passengerInfoList])
        AS passengers,
    fare.totalFare.currency AS currency,
    fare.validatingCarrierCode AS carrier,
    false AS one_way,
    list_transform(ways, lambda way, n: leg(
        dates[n].departureDate + way.days[1]
        + try_cast(left(way.flights[1].departure."time", 5) AS TIME),
        dates[n].departureDate + way.days[-1] + coalesce(way.flights[-1].arrival.dateAdjustment, 0)
        + try_cast(left(way.flights[-1].arrival."time", 5) AS TIME),
        way.minutes,
        way.flights[1].departure.airport,
        way.flights[-1].arrival.airport,
        [1 + coalesce(s.stopCount, 0) FOR s IN way.flights],
        [s.carrier.marketing FOR s IN way.flights],
        [s.carrier.marketingFlightNumber FOR s IN way.flights]
    )) AS legs
FROM resolved;
