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
            "owner": {"iata_code": "VARCHAR"},
            "passengers": [{"id": "VARCHAR"}],
            "slices": [{
                "duration": "VARCHAR",
                "segments": [{
                    "departing_at": "VARCHAR",
                    "arriving_at": "VARCHAR",
                    "origin": {"iata_code": "VARCHAR"},
                    "destination": {"iata_code": "VARCHAR"},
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
    list_transform(offer.slices, lambda way: leg(
        clock(way.segments[1].departing_at),
        clock(way.segments[-1].arriving_at),
        iso_minutes(way.duration),
        way.segments[1].origin.iata_code,
        way.segments[-1].destination.iata_code,
        [1 + coalesce(len(s.stops), 0) FOR s IN way.segments],
        [s.marketing_carrier.iata_code FOR s IN way.segments],
        [s.marketing_carrier_flight_number FOR s IN way.segments]
    )) AS legs
FROM typed;
