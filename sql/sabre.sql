-- Sabre Bargain Finder Max responses in OTA JSON, read from `responses`.
WITH offers AS (
    SELECT
        _line,
        unnest(listed(response -> '$.OTA_AirLowFareSearchRS.PricedItineraries.PricedItinerary'))
            AS raw
    FROM responses
    WHERE json_exists(response, '$.OTA_AirLowFareSearchRS')
),
typed AS (
    SELECT
        *,
        -- Later entries are other fares for the same flights.
        listed(raw -> '$.AirItineraryPricingInfo')[1] AS pricing,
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
    raw ->> '$.SequenceNumber' AS itinerary_id,
    try_cast(pricing ->> '$.ItinTotalFare.TotalFare.Amount' AS DOUBLE) AS total,
    list_sum([
        try_cast(kind ->> '$.PassengerTypeQuantity.Quantity' AS INTEGER)
        FOR kind IN listed(pricing -> '$.PTC_FareBreakdowns.PTC_FareBreakdown')
    ]) AS passengers,
    pricing ->> '$.ItinTotalFare.TotalFare.CurrencyCode' AS currency,
    raw ->> '$.TPA_Extensions.ValidatingCarrier.Code' AS carrier,
    false AS one_way,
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
