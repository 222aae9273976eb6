-- Duffel's offer requests and lists of offers, with or without `data` around them, from `responses`.
WITH offers AS (
    SELECT
        _line,
        unnest(listed(coalesce(
            response -> '$.data.offers', response -> '$.offers', response -> '$.data', response
        ))) AS raw
    FROM responses
),
typed AS (
    SELECT
        _line,
        json_transform(raw, '{
            "id": "VARCHAR",
            "total_amount": "DOUBLE",
            "total_currency": "VARCHAR",
            "partial": "BOOLEAN",
            "live_mode": "BOOLEAN",
            "owner": {"iata_code": "VARCHAR"},
            "passengers": [{"id": "VARCHAR"}],
            "slices": [{
                "duration": "VARCHAR",
                "segments": [{
                    "departing_at": "VARCHAR",
                    "arriving_at": "VARCHAR",
                    "duration": "VARCHAR",
                    "origin": {"iata_code": "VARCHAR", "time_zone": "VARCHAR"},
                    "destination": {"iata_code": "VARCHAR", "time_zone": "VARCHAR"},
                    "marketing_carrier": {"iata_code": "VARCHAR"},
                    "marketing_carrier_flight_number": "VARCHAR",
                    "stops": [{"id": "VARCHAR"}]
                }]
            }]
        }') AS offer
    FROM offers
    WHERE json_exists(raw, '$.total_amount')
)
SELECT
    _line,
    offer.id AS itinerary_id,
    offer.total_amount AS total,
    len(offer.passengers) AS passengers,
    offer.total_currency AS currency,
    offer."owner".iata_code AS carrier,
    false AS one_way,
    -- One is a step toward a trip, and cannot be bought.
    CASE WHEN offer."partial" THEN 'a partial offer' END AS refusal,
    CASE WHEN NOT offer.live_mode THEN 'offers come from Duffel''s test mode' END AS remark,
    list_transform(offer.slices, lambda way: leg(
        clock(way.segments[1].departing_at),
        clock(way.segments[-1].arriving_at),
        coalesce(
            iso_minutes(way.duration),
            -- The flights' own, and the waits between them, which are by one airport's clock.
            list_reduce(list_transform(way.segments, lambda s, n: iso_minutes(s.duration) + if(
                n = 1,
                0,
                date_diff('minute', clock(way.segments[n - 1].arriving_at), clock(s.departing_at))
            )), lambda so_far, more: so_far + more, 0::DOUBLE),
            try(
                epoch(timezone(
                    way.segments[-1].destination.time_zone, clock(way.segments[-1].arriving_at)
                ))
                - epoch(timezone(
                    way.segments[1].origin.time_zone, clock(way.segments[1].departing_at)
                ))
            ) / 60
        ),
        way.segments[1].origin.iata_code,
        way.segments[-1].destination.iata_code,
        [1 + coalesce(len(s.stops), 0) FOR s IN way.segments],
        [s.marketing_carrier.iata_code FOR s IN way.segments],
        [s.marketing_carrier_flight_number FOR s IN way.segments]
    )) AS legs
FROM typed;
