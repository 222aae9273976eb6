-- Amadeus Flight Offers Search responses, read from `responses`: one row per offer.
WITH offers AS (
    SELECT _line, unnest(json_extract(response, '$.data[*]')) AS raw
    FROM responses
    WHERE json_exists(response, '$.data')
),
typed AS (
    SELECT
        _line,
        json_transform(raw, '{
            "id": "VARCHAR",
            "validatingAirlineCodes": ["VARCHAR"],
            "price": {"currency": "VARCHAR", "total": "DOUBLE", "grandTotal": "DOUBLE"},
            "itineraries": [{
                "duration": "VARCHAR",
                "segments": [{
                    "departure": {"iataCode": "VARCHAR", "at": "TIMESTAMP"},
                    "arrival": {"iataCode": "VARCHAR", "at": "TIMESTAMP"},
                    "carrierCode": "VARCHAR",
                    "numberOfStops": "INTEGER"
                }]
            }]
        }') AS offer
    FROM offers
),
timed AS (
    SELECT
        *,
        offer.itineraries AS legs,
        -- Local times cannot be subtracted across zones, so durations come from the vendor.
        list_transform(legs, lambda leg: regexp_extract(
            leg.duration, '^P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?', ['days', 'hours', 'minutes']
        )) AS spans
    FROM typed
)
SELECT
    _line,
    offer.id AS itinerary_id,
    len(legs) AS legs,
    legs[1].segments[1].departure."at" AS departure_1,
    legs[1].segments[-1].arrival."at" AS arrival_1,
    legs[2].segments[1].departure."at" AS departure_2,
    legs[2].segments[-1].arrival."at" AS arrival_2,
    CASE WHEN list_count(list_transform(legs, lambda leg: leg.duration)) = len(legs) THEN
        list_sum(list_transform(spans, lambda span:
            ('0' || span.days)::DOUBLE * 1440 + ('0' || span.hours)::DOUBLE * 60
            + ('0' || span.minutes)::DOUBLE
        ))
    END AS elapsed_minutes,
    -- grandTotal adds fees and selected services to the total of fare and taxes.
    coalesce(offer.price.grandTotal, offer.price.total) AS fare,
    offer.price.currency AS currency,
    legs[1].segments[1].departure.iataCode AS origin,
    legs[1].segments[-1].arrival.iataCode AS destination,
    coalesce(offer.validatingAirlineCodes[1], legs[1].segments[1].carrierCode) AS carrier,
    -- Connections, and stops on the same aircraft.
    list_sum(list_transform(legs, lambda leg:
        list_sum(list_transform(leg.segments, lambda s: 1 + coalesce(s.numberOfStops, 0))) - 1
    ))::DOUBLE AS stops
FROM timed;
