-- A shopping log, read from `source`: the paper's Table 7 features and its mismatch H.
-- Times are local and carry their dates, so a difference is right across midnight.
-- A requested date with no time is no wish for any hour.
WITH gaps AS NOT MATERIALIZED (
    SELECT
        *,
        regexp_replace(lower(cabin), '\s+', ' ', 'g') AS said,
        if(timed_departure_1, epoch_ms(requested_departure_1) - epoch_ms(departure_1), NULL) AS d1,
        if(timed_departure_2, epoch_ms(requested_departure_2) - epoch_ms(departure_2), NULL) AS d2,
        if(timed_arrival_1, epoch_ms(requested_arrival_1) - epoch_ms(arrival_1), NULL) AS a1,
        if(timed_arrival_2, epoch_ms(requested_arrival_2) - epoch_ms(arrival_2), NULL) AS a2,
        round((requested_elapsed_minutes - elapsed_minutes) * 60000) AS e
    FROM source
),
requests AS (
    SELECT
        request_id,
        -- A term counts only where every itinerary has it, or those without would look best.
        count(d1) = count(*) AS has_d1,
        count(d2) = count(*) AS has_d2,
        count(a1) = count(*) AS has_a1,
        count(a2) = count(*) AS has_a2,
        count(e) = count(*) AS has_e,
        min(searched_at) AS searched,
        bool_or(timed_departure_1 IS FALSE AND requested_departure_1 IS NOT NULL) AS any_hour_1,
        bool_or(timed_departure_2 IS FALSE AND requested_departure_2 IS NOT NULL) AS any_hour_2,
        coalesce(min(requested_departure_1), min(departure_1)) AS leaves,
        coalesce(min(requested_departure_2), min(departure_2)) AS comes_back,
        -- The cabin is the traveller's preference. A mix of cabins shows that there was none.
        CASE WHEN min(said) = max(said) THEN min(said) END AS asked
    FROM gaps
    WHERE _set_aside IS NULL
    GROUP BY request_id
),
described AS (
    SELECT
        *,
        date_diff('day', leaves::DATE, comes_back::DATE) AS stay_days,
        if(searched IS NULL, NULL, greatest(date_diff('day', searched::DATE, leaves::DATE), 0))
            AS advance_days,
        CASE
            WHEN stay_days IS NULL THEN 'one way'
            WHEN stay_days < 4 THEN '0-3 days'
            WHEN stay_days < 7 THEN '4-6 days'
            ELSE '7+ days'
        END AS stay,
        CASE
            WHEN isodow(leaves) <= 3 THEN 'early week'
            WHEN isodow(leaves) <= 5 THEN 'late week'
            ELSE 'weekend'
        END AS weekday,
        CASE
            WHEN advance_days < 14 THEN 'rush'
            WHEN advance_days < 28 THEN 'late'
            WHEN advance_days < 84 THEN 'medium'
            WHEN advance_days >= 84 THEN 'early'
        END AS advance,
        CASE
            WHEN asked IS NULL OR regexp_matches(asked, '^(any|none|no[ _-]*pref)')
                THEN 'no preference'
            WHEN regexp_matches(asked, 'business|first|^[cjfp]$') THEN 'business'
            WHEN regexp_matches(asked, 'discount|basic|saver') THEN 'discounted economy'
            WHEN regexp_matches(asked, 'economy|coach|^[ysw]$') THEN 'economy'
            ELSE asked
        END AS preference,
        isodow(leaves)::DOUBLE AS departure_day,
        if(any_hour_1, 12, hour(leaves) + minute(leaves) / 60) AS requested_hour_1,
        if(any_hour_2, 12, coalesce(hour(comes_back) + minute(comes_back) / 60, 12))
            AS requested_hour_2
    FROM requests
)
SELECT
    _line,
    request_id AS _request,
    itinerary_id AS _alternative,
    booked AS _choice,
    customer_id AS _customer,
    coalesce(
        upper(carrier) = upper(booked_carrier) OR list_contains(flown_by, upper(booked_carrier)),
        false
    ) AS _candidate,
    _set_aside,
    CASE
        WHEN itinerary_id IS NULL THEN '"itinerary_id" is empty'
        WHEN departure_1 IS NULL THEN '"departure_1" is empty or unreadable'
        WHEN fare IS NULL OR NOT isfinite(fare) THEN '"fare" is empty or unreadable'
        WHEN fare < 0 THEN '"fare" is negative'
        WHEN stops < 0 THEN '"stops" is negative (a code for unknown? see missing)'
        WHEN elapsed_minutes < 0 THEN '"elapsed_minutes" is negative (a code for unknown? see missing)'
    END AS _problem,
    _remark,
    upper(currency) AS _currency,
    starts_with(request_id, 'synthetic-') AS _synthetic,
    fare,
    -- In hours, and positive where the flight leaves before the requested time.
    if(has_d1, d1, 0) / 3600000 AS departure_gap_1,
    if(has_d2, d2, 0) / 3600000 AS departure_gap_2,
    -- Whole milliseconds are added before dividing, so that equal sums compare as equal.
    (
        if(has_d1, abs(d1), 0) + if(has_d2, abs(d2), 0) + if(has_a1, abs(a1), 0)
        + if(has_a2, abs(a2), 0) + if(has_e, abs(e), 0)
    ) / 3600000 AS mismatch,
    elapsed_minutes / 60 AS elapsed_hours,
    stops,
    passengers,
    carrier,
    origin,
    destination,
    upper(origin || '-' || destination) AS market,
    flight,
    flights,
    seats_left,
    searched_at,
    searched_at::DATE AS booking_date,
    departure_1::DATE AS departure_date,
    departure_1,
    departure_2,
    hour(departure_1) + minute(departure_1) / 60 AS departure_hour,
    hour(departure_2) + minute(departure_2) / 60 AS return_hour,
    stay,
    weekday,
    advance,
    preference AS cabin,
    coalesce(stay_days, 0)::DOUBLE AS stay_days,
    advance_days::DOUBLE AS advance_days,
    departure_day,
    requested_hour_1,
    requested_hour_2
FROM gaps
LEFT JOIN described USING (request_id);
