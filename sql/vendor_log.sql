-- Joins `requests` to the `itineraries` that the vendors' files map, as one shopping log.
-- A response without itineraries keeps one row, so that every line is accounted for.
WITH outcomes AS (
    SELECT
        _line,
        CASE
            WHEN list_has_any(json_keys(response), ['errors', 'error', 'errorCode'])
                OR json_exists(response, '$.OTA_AirLowFareSearchRS.Errors')
                THEN 'the vendor returned an error'
            WHEN coalesce(len(json_keys(response)), 0) = 0
                OR list_has_any(json_keys(response), ['data', 'meta', 'OTA_AirLowFareSearchRS'])
                THEN 'the response has no itineraries'
            ELSE 'the response is neither Amadeus Flight Offers nor Sabre OTA JSON'
        END AS outcome
    FROM responses
    ANTI JOIN itineraries USING (_line)
)
SELECT
    requests.* EXCLUDE (origin, destination, booked_itinerary_id),
    itineraries.* EXCLUDE (_line, legs, origin, destination),
    coalesce(requests.origin, itineraries.origin) AS origin,
    coalesce(requests.destination, itineraries.destination) AS destination,
    NULL::VARCHAR AS flight,
    itinerary_id = booked_itinerary_id AS booked,
    CASE WHEN NOT bool_or(booked) OVER (PARTITION BY _line)
        THEN 'booked_itinerary_id names no itinerary of its response and was ignored'
    END AS _remark,
    CASE WHEN legs > 2 THEN 'a multi-city itinerary' ELSE outcome END AS _set_aside
FROM requests
LEFT JOIN itineraries USING (_line)
LEFT JOIN outcomes USING (_line);
