-- Sabre's grouped itinerary responses, read from `responses`. Itineraries refer to legs, and legs to
-- schedules. A schedule has no date: it leaves departureDateAdjustment days after its leg's date,
-- and lands dateAdjustment days after it left.
WITH parsed AS (
    SELECT
        _line,
        json_transform(coalesce(response -> '$.groupedItineraryResponse', response), '{
            "scheduleDescs": [{
                "id": "INTEGER",
                "stopCount": "INTEGER",
                "elapsedTime": "DOUBLE",
                "hiddenStops": [{"airport": "VARCHAR"}],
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
                "groupDescription": {
                    "itineraryType": "VARCHAR", "legDescriptions": [{"departureDate": "VARCHAR"}]
                },
                "itineraries": [{
                    "id": "VARCHAR",
                    "failed": "JSON",
                    "originDestinationInformationRef": "INTEGER",
                    "legs": [{"ref": "INTEGER", "departureDate": "VARCHAR"}],
                    "pricingInformation": [{"soldOut": "JSON", "fare": {
                        "validatingCarrierCode": "VARCHAR",
                        "totalFare": {"totalPrice": "DOUBLE", "currency": "VARCHAR"},
                        "passengerInfoList": [{
                            "passengerInfo": {"passengerNumber": "INTEGER"},
                            "passengerNotAvailableInfo": "JSON"
                        }]
                    }}]
                }]
            }]
        }') AS body
    FROM responses
    WHERE list_has_any(json_keys(response), ['groupedItineraryResponse', 'itineraryGroups'])
),
described AS (
    SELECT
        _line,
        unnest(body.itineraryGroups) AS "group",
        if(len(body.itineraryGroups) > 1, generate_subscripts(body.itineraryGroups, 1) || '.', '')
            AS prefix,
        list_transform(body.legDescs, lambda way, n: {
            'id': coalesce(way.id, n),
            'minutes': way.elapsedTime,
            'days': [coalesce(s.departureDateAdjustment, 0) FOR s IN way.schedules],
            'flights': list_transform(way.schedules, lambda s:
                list_filter(body.scheduleDescs, lambda known: known.id = s."ref")[1]
            )
        }) AS known
    FROM parsed
),
offers AS (
    SELECT
        _line,
        prefix,
        known,
        "group".groupDescription.legDescriptions AS dates,
        "group".groupDescription.itineraryType AS kind,
        unnest("group".itineraries) AS offer
    FROM described
),
resolved AS (
    SELECT
        *,
        -- The entries are fares for the same flights, and the first that can be bought counts.
        list_filter(offer.pricingInformation, lambda priced:
            NOT is_set(priced.soldOut) AND priced.fare.totalFare.totalPrice IS NOT NULL
        )[1].fare AS fare,
        -- Branded one-way fares come as halves too, and say so by their reference.
        len(offer.legs) = 1
        AND (kind = 'oneWay' OR offer.originDestinationInformationRef IS NOT NULL) AS one_way,
        if(len(offer.legs) = 1, offer.originDestinationInformationRef, NULL) AS direction,
        list_transform(offer.legs, lambda used, n: {
            'day': try_cast(left(coalesce(
                used.departureDate,
                dates[if(len(offer.legs) = 1, offer.originDestinationInformationRef, n)].departureDate,
                dates[n].departureDate
            ), 10) AS DATE),
            'way': list_filter(known, lambda way: way.id = used."ref")[1]
        }) AS dated
    FROM offers
),
timed AS (
    SELECT
        *,
        list_transform(dated, lambda one: {
            'leaves': one.day + one.way.days[1]
                + try_cast(left(one.way.flights[1].departure."time", 5) AS TIME),
            'lands': one.day + one.way.days[-1]
                + coalesce(one.way.flights[-1].arrival.dateAdjustment, 0)
                + try_cast(left(one.way.flights[-1].arrival."time", 5) AS TIME),
            'minutes': one.way.minutes,
            'flights': one.way.flights
        }) AS ways
    FROM resolved
)
SELECT
    _line,
    prefix || offer.id AS itinerary_id,
    if(count(*) OVER (PARTITION BY _line, offer.id) = 1, offer.id, NULL) AS alias,
    fare.totalFare.totalPrice AS total,
    list_sum([
        if(is_set(p.passengerNotAvailableInfo), 0, coalesce(p.passengerInfo.passengerNumber, 1))
        FOR p IN fare.passengerInfoList
    ]) AS passengers,
    fare.totalFare.currency AS currency,
    nullif(nullif(fare.validatingCarrierCode, ''), '**') AS carrier,
    one_way,
    direction,
    CASE
        WHEN kind IN ('soldOut', 'departed', 'legMissed') OR is_set(offer.failed)
            OR (fare IS NULL AND list_bool_or([is_set(p.soldOut) FOR p IN offer.pricingInformation]))
            THEN 'not available'
    END AS refusal,
    list_transform(ways, lambda way: leg(
        way.leaves,
        way.lands,
        coalesce(
            way.minutes,
            date_diff('minute', way.leaves, way.lands)
            + ahead(way.flights[1].departure."time") - ahead(way.flights[-1].arrival."time"),
            if(len(way.flights) = 1, way.flights[1].elapsedTime, NULL)
        ),
        way.flights[1].departure.airport,
        way.flights[-1].arrival.airport,
        [1 + coalesce(greatest(s.stopCount, len(s.hiddenStops)), 0) FOR s IN way.flights],
        [s.carrier.marketing FOR s IN way.flights],
        [s.carrier.marketingFlightNumber FOR s IN way.flights]
    )) AS legs
FROM timed;
