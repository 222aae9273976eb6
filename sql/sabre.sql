-- Sabre Bargain Finder Max responses in OTA JSON, with or without their wrapper, from `responses`.
WITH bodies AS (
    SELECT
        _line,
        coalesce(response -> 'OTA_AirLowFareSearchRS', response) AS body,
        body -> 'PricedItineraries' AS whole
    FROM responses
    WHERE list_has_any(json_keys(response), ['OTA_AirLowFareSearchRS', 'PricedItineraries'])
),
halves AS (
    SELECT _line, unnest(listed(body -> '$.OneWayItineraries.SimpleOneWayItineraries')) AS half
    FROM bodies
),
offers AS (
    SELECT
        _line,
        NULL::INTEGER AS direction,
        unnest(listed(if(json_type(whole) = 'ARRAY', whole, whole -> 'PricedItinerary'))) AS raw
    FROM bodies
    UNION ALL
    SELECT _line, try_cast(half ->> 'RPH' AS INTEGER), unnest(listed(half -> 'PricedItinerary'))
    FROM halves
),
typed AS (
    SELECT
        *,
        -- The entries are fares for the same flights, and the first that has a price counts.
        list_filter(listed(raw -> '$.AirItineraryPricingInfo'), lambda priced:
            json_exists(priced, '$.ItinTotalFare.TotalFare.Amount')
        )[1] AS pricing,
        list_transform(
            listed(raw -> '$.AirItinerary.OriginDestinationOptions.OriginDestinationOption'),
            lambda way: {
                'minutes': try_cast(way ->> 'ElapsedTime' AS DOUBLE),
                'flights': json_transform(to_json(listed(way -> 'FlightSegment')), '[{
                    "DepartureDateTime": "VARCHAR",
                    "ArrivalDateTime": "VARCHAR",
                    "DepartureTimeZone": {"GMTOffset": "DOUBLE"},
                    "ArrivalTimeZone": {"GMTOffset": "DOUBLE"},
                    "DepartureAirport": {"LocationCode": "VARCHAR"},
                    "ArrivalAirport": {"LocationCode": "VARCHAR"},
                    "MarketingAirline": {"Code": "VARCHAR"},
                    "FlightNumber": "VARCHAR",
                    "StopQuantity": "INTEGER"
                }]')
            }
        ) AS ways
    FROM offers
)
SELECT
    _line,
    concat(direction || '.') || (raw ->> '$.SequenceNumber') AS itinerary_id,
    try_cast(pricing ->> '$.ItinTotalFare.TotalFare.Amount' AS DOUBLE) AS total,
    list_sum([
        try_cast(kind ->> '$.PassengerTypeQuantity.Quantity' AS INTEGER)
        FOR kind IN listed(pricing -> '$.PTC_FareBreakdowns.PTC_FareBreakdown')
    ]) AS passengers,
    pricing ->> '$.ItinTotalFare.TotalFare.CurrencyCode' AS currency,
    nullif(raw ->> '$.TPA_Extensions.ValidatingCarrier.Code', '') AS carrier,
    direction IS NOT NULL AS one_way,
    direction,
    list_transform(ways, lambda way: leg(
        clock(way.flights[1].DepartureDateTime),
        clock(way.flights[-1].ArrivalDateTime),
        -- Without ElapsedTime, the zones' offsets make the local times comparable.
        coalesce(
            way.minutes,
            date_diff(
                'minute',
                clock(way.flights[1].DepartureDateTime),
                clock(way.flights[-1].ArrivalDateTime)
            ) + 60 * (
                way.flights[1].DepartureTimeZone.GMTOffset
                - way.flights[-1].ArrivalTimeZone.GMTOffset
            )
        ),
        way.flights[1].DepartureAirport.LocationCode,
        way.flights[-1].ArrivalAirport.LocationCode,
        [1 + coalesce(s.StopQuantity, 0) FOR s IN way.flights],
        [s.MarketingAirline.Code FOR s IN way.flights],
        [s.FlightNumber FOR s IN way.flights]
    )) AS legs
FROM typed;
