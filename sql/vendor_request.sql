-- Each of the `records`' requests with our columns, worked out where it stands as it was sent.
-- Duffel's offer request repeats what was asked, so it can serve for both.
WITH parts AS (
    SELECT
        _line,
        coalesce(try_cast(record ->> 'request' AS JSON), '{}') AS request,
        coalesce(record -> '$.response.data', record -> '$.data', record -> 'response') AS echo,
        listed(request -> 'originDestinations') AS amadeus,
        listed(request -> '$.OTA_AirLowFareSearchRQ.OriginDestinationInformation') AS sabre,
        listed(coalesce(request -> '$.data.slices', request -> 'slices', echo -> 'slices')) AS duffel
    FROM records
)
SELECT
    _line,
    json_merge_patch(json_object(
        'request_id', if(json_exists(echo, '$.offers'), echo ->> 'id', NULL),
        'requested_arrival_1', replace(sabre[1] ->> 'ArrivalDateTime', 'T00:00:00', ''),
        'requested_arrival_2', replace(sabre[2] ->> 'ArrivalDateTime', 'T00:00:00', ''),
        'requested_departure_1', coalesce(
            request ->> 'departureDate',
            nullif(concat_ws(
                'T', amadeus[1] ->> '$.departureDateTimeRange.date',
                amadeus[1] ->> '$.departureDateTimeRange.time'
            ), ''),
            -- Sabre requires a time, so midnight stands for none.
            replace(sabre[1] ->> 'DepartureDateTime', 'T00:00:00', ''),
            duffel[1] ->> 'departure_date'
        ),
        'requested_departure_2', coalesce(
            request ->> 'returnDate',
            nullif(concat_ws(
                'T', amadeus[2] ->> '$.departureDateTimeRange.date',
                amadeus[2] ->> '$.departureDateTimeRange.time'
            ), ''),
            -- Sabre requires a time, so midnight stands for none.
            replace(sabre[2] ->> 'DepartureDateTime', 'T00:00:00', ''),
            duffel[2] ->> 'departure_date'
        ),
        'cabin', coalesce(
            request ->> 'travelClass', request ->> '$.data.cabin_class', request ->> 'cabin_class',
            echo ->> 'cabin_class',
            request ->> '$.OTA_AirLowFareSearchRQ.TravelPreferences.CabinPref[0].Cabin'
        ),
        'searched_at', left(echo ->> 'created_at', 19)
    ), request)::VARCHAR AS record
FROM parts;
