-- Amadeus Flight Offers Search responses, or just their `data`, read from `responses`.
WITH offers AS (
    SELECT
        _line,
        unnest(if(
            json_type(response) = 'ARRAY', listed(response), json_extract(response, '$.data[*]')
        )) AS raw
    FROM responses
),
typed AS (
    SELECT
        _line,
        json_transform(raw, '{
            "id": "VARCHAR",
            "oneWay": "BOOLEAN",
            "validatingAirlineCodes": ["VARCHAR"],
            "travelerPricings": [{"travelerId": "VARCHAR"}],
            "price": {"currency": "VARCHAR", "total": "DOUBLE", "grandTotal": "DOUBLE"},
            "itineraries": [{
                "duration": "VARCHAR",
                "segments": [{
                    "departure": {"iataCode": "VARCHAR", "at": "VARCHAR"},
                    "arrival": {"iataCode": "VARCHAR", "at": "VARCHAR"},
                    "carrierCode": "VARCHAR",
                    "number": "VARCHAR",
                    "numberOfStops": "INTEGER"
                }]
            }]
        }') AS offer
    FROM offers
    WHERE json_exists(raw, '$.itineraries')
)
SELECT
    _line,
    offer.id AS itinerary_id,
    -- grandTotal adds fees and selected services to the total of fare and taxes.
    coalesce(offer.price.grandTotal, offer.price.total) AS total,
    len(offer.travelerPricings) AS passengers,
    offer.price.currency AS currency,
    offer.validatingAirlineCodes[1] AS carrier,
    offer.oneWay AS one_way,
    list_transform(offer.itineraries, lambda way: leg(
        clock(way.segments[1].departure."at"),
        clock(way.segments[-1].arrival."at"),
        iso_minutes(way.duration),
        way.segments[1].departure.iataCode,
        way.segments[-1].arrival.iataCode,
        [1 + coalesce(s.numberOfStops, 0) FOR s IN way.segments],
        [s.carrierCode FOR s IN way.segments],
        [s.number FOR s IN way.segments]
    )) AS legs
FROM typed;
