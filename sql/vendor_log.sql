-- Joins `requests` to the `itineraries` that the vendors' files map, as one shopping log.
-- A response without itineraries keeps one row, so that every line is accounted for.
WITH outcomes AS (
    SELECT
        _line,
        CASE
            WHEN list_has_any(json_keys(response), ['errors', 'error', 'errorCode'])
                OR json_exists(response, '$.OTA_AirLowFareSearchRS.Errors')
                OR list_contains(
                    response ->> '$.groupedItineraryResponse.messages[*].severity', 'Error'
                )
                THEN 'the vendor returned an error'
            WHEN coalesce(json_array_length(coalesce(response -> 'data', response)), 0) = 0 AND (
                coalesce(len(json_keys(response)), 0) = 0 OR list_has_any(
                    json_keys(response),
                    [
                        'data', 'meta', 'OTA_AirLowFareSearchRS', 'PricedItineraries',
                        'groupedItineraryResponse'
                    ]
                )
            ) THEN 'the response has no itineraries'
            ELSE 'the response is not Amadeus, Sabre or Duffel JSON'
        END AS outcome
    FROM responses
    ANTI JOIN itineraries USING (_line)
),
directed AS (
    SELECT
        itineraries.*,
        one_way AND len(legs) = 1 AND (
            coalesce(requested_departure_2, requested_arrival_2) IS NOT NULL
            OR max(greatest(len(legs), direction)) OVER response > 1
        ) AS is_half,
        -- The way back leaves later, or from where the first flight of all is bound.
        coalesce(
            direction = 2,
            legs[1].leaves::DATE > min(legs[1].leaves::DATE) OVER response + 1
            OR legs[1].origin = arg_min(legs[1].destination, legs[1].leaves) OVER response
        ) AS is_back,
        max(direction) OVER response > 2 AND is_half AS is_part
    FROM itineraries
    JOIN requests USING (_line)
    WINDOW response AS (PARTITION BY _line)
    QUALIFY refusal IS NULL
),
paired AS (
    SELECT
        there._line,
        there.itinerary_id || '+' || back.itinerary_id AS itinerary_id,
        there.alias || '+' || back.alias AS alias,
        there.total + back.total AS total,
        there.passengers,
        there.currency,
        there.carrier,
        there.legs || back.legs AS legs,
        false AS is_half
    FROM directed AS there
    JOIN directed AS back ON there._line = back._line AND there.legs[1].lands < back.legs[1].leaves
    WHERE there.is_half AND back.is_half AND back.is_back AND NOT there.is_back
        AND there.is_part IS NOT TRUE AND there.currency IS NOT DISTINCT FROM back.currency
),
trips AS (
    FROM directed WHERE is_half IS NOT TRUE OR _line NOT IN (SELECT _line FROM paired)
    UNION ALL BY NAME
    FROM paired
    UNION ALL BY NAME
    FROM itineraries WHERE refusal IS NOT NULL
)
SELECT
    requests.* EXCLUDE (origin, destination, booked_itinerary_id),
    itinerary_id,
    legs[1].leaves AS departure_1,
    legs[1].lands AS arrival_1,
    legs[2].leaves AS departure_2,
    legs[2].lands AS arrival_2,
    if(len(legs) = 1, legs[1].minutes, legs[1].minutes + legs[2].minutes) AS elapsed_minutes,
    legs[1].stops + coalesce(legs[2].stops, 0) AS stops,
    greatest(passengers, 1)::DOUBLE AS passengers,
    total / greatest(passengers, 1) AS fare,
    currency,
    coalesce(carrier, legs[1].carriers[1]) AS carrier,
    flatten([way.carriers FOR way IN legs]) AS flown_by,
    legs[1].flight AS flight,
    array_to_string([way.flights FOR way IN legs], '/') AS flights,
    NULL::DOUBLE AS seats_left,
    coalesce(requests.origin, legs[1].origin) AS origin,
    coalesce(requests.destination, legs[1].destination) AS destination,
    itinerary_id = booked_itinerary_id OR coalesce(alias = booked_itinerary_id, false) AS booked,
    CASE
        WHEN NOT bool_or(if(refusal IS NULL, booked, NULL)) OVER (PARTITION BY _line)
            THEN 'booked_itinerary_id names no itinerary of its response and was ignored'
        ELSE remark
    END AS _remark,
    CASE
        WHEN outcome IS NOT NULL THEN outcome
        WHEN refusal IS NOT NULL THEN refusal
        WHEN len(legs) > 2 OR is_part THEN 'a multi-city itinerary'
        WHEN is_half THEN 'half of a round trip, with no other half'
        WHEN legs[1].leaves IS NULL OR itinerary_id IS NULL THEN 'an offer with no flight or no id'
        WHEN total IS NULL OR NOT isfinite(total) OR total < 0 THEN 'an offer with no price'
    END AS _set_aside
FROM requests
LEFT JOIN trips USING (_line)
LEFT JOIN outcomes USING (_line);
