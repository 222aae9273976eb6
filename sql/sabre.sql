-- Sabre Bargain Finder Max responses in OTA JSON, read from `responses`: one row per itinerary.
WITH offers AS (
    SELECT
        _line,
        unnest(json_extract(
            response, '$.OTA_AirLowFareSearchRS.PricedItineraries.PricedItinerary[*]'
        )) AS raw
    FROM responses
    WHERE json_exists(response, '$.OTA_AirLowFareSearchRS')
),
typed AS (
    SELECT
        _line,
        raw ->> '$.SequenceNumber' AS itinerary_id,
        raw ->> '$.TPA_Extensions.ValidatingCarrier.Code' AS validating_carrier,
        -- For all passengers, with taxes. Later entries are other fares for the same flights.
        coalesce(
            raw -> '$.AirItineraryPricingInfo[0].ItinTotalFare.TotalFare',
            raw -> '$.AirItineraryPricingInfo.ItinTotalFare.TotalFare'
        ) AS total,
        json_transform(raw -> '$.AirItinerary.OriginDestinationOptions.OriginDestinationOption', '[{
            "ElapsedTime": "DOUBLE",
            "FlightSegment": [{
                "DepartureDateTime": "TIMESTAMP",
                "ArrivalDateTime": "TIMESTAMP",
                "DepartureTimeZone": {"GMTOffset": "DOUBLE"},
                "ArrivalTimeZone": {"GMTOffset": "DOUBLE"},
                "DepartureAirport": {"LocationCode": "VARCHAR"},
                "ArrivalAirport": {"LocationCode": "VARCHAR"},
                "MarketingAirline": {"Code": "VARCHAR"},
                "StopQuantity": "INTEGER"
            }]
        }]') AS legs,
        -- Without ElapsedTime, the zones' offsets make the local times comparable.
        list_transform(legs, lambda leg: coalesce(
            leg.ElapsedTime,
            date_diff(
                'minute',
                leg.FlightSegment[1].DepartureDateTime,
                leg.FlightSegment[-1].ArrivalDateTime
            ) + 60 * (
                leg.FlightSegment[1].DepartureTimeZone.GMTOffset
                - leg.FlightSegment[-1].ArrivalTimeZone.GMTOffset
            )
        )) AS minutes
    FROM offers
)
SELECT
    _line,
    itinerary_id,
    len(legs) AS legs,
    legs[1].FlightSegment[1].DepartureDateTime AS departure_1,
    legs[1].FlightSegment[-1].ArrivalDateTime AS arrival_1,
    legs[2].FlightSegment[1].DepartureDateTime AS departure_2,
    legs[2].FlightSegment[-1].ArrivalDateTime AS arrival_2,
    CASE WHEN list_count(minutes) = len(legs) THEN list_sum(minutes) END AS elapsed_minutes,
    try_cast(total ->> 'Amount' AS DOUBLE) AS fare,
    total ->> 'CurrencyCode' AS currency,
    legs[1].FlightSegment[1].DepartureAirport.LocationCode AS origin,
    legs[1].FlightSegment[-1].ArrivalAirport.LocationCode AS destination,
    coalesce(validating_carrier, legs[1].FlightSegment[1].MarketingAirline.Code) AS carrier,
    -- Connections, and stops on the same aircraft.
    list_sum(list_transform(legs, lambda leg:
        list_sum(list_transform(leg.FlightSegment, lambda s: 1 + coalesce(s.StopQuantity, 0))) - 1
    ))::DOUBLE AS stops
FROM typed;
