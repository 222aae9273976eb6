-- What the vendors' queries share. Each of those gives one row per offer, with `_line`,
-- `itinerary_id`, `total` for all `passengers`, `currency`, `carrier`, `one_way` for half of a trip,
-- and `legs`, a list of what leg() makes. It may add the `direction` of a half (1 or 2), an `alias`
-- that a booking can name it by, a `refusal` if it was not on offer, and a `remark`.

-- XML turned into JSON has an object where a list of one is due.
CREATE MACRO listed(value) AS CASE json_type(value)
    WHEN 'ARRAY' THEN json_extract(value, '$[*]')
    WHEN 'OBJECT' THEN [value::JSON]
    ELSE []::JSON[]
END;

CREATE MACRO is_set(value) AS coalesce(value::VARCHAR NOT IN ('null', 'false'), false);

CREATE MACRO iso_part(text, pattern) AS ('0' || regexp_extract(text, pattern, 1))::DOUBLE;

-- An ISO 8601 duration, such as PT2H10M or P0Y0M1DT30M.
CREATE MACRO iso_minutes(text) AS CASE WHEN regexp_matches(text, '^P.*\d') THEN
    1440 * iso_part(text, '(\d+)D') + 60 * iso_part(text, '([\d.]+)H')
    + iso_part(text, 'T(?:.*?H)?([\d.]+)M') + iso_part(text, '([\d.]+)S') / 60
END;

-- A time as the clock showed it, whatever offset follows.
CREATE MACRO clock(text) AS try_cast(left(text, 19) AS TIMESTAMP);

-- The minutes by which a time such as 09:00:00-03:30 is ahead of UTC.
CREATE MACRO ahead(text) AS CASE WHEN ends_with(text, 'Z') THEN 0 ELSE
    try_cast(regexp_extract(text, '([+-])\d\d:?\d\d$', 1) || '1' AS INTEGER)
    * (60 * iso_part(text, '[+-](\d\d):?\d\d$') + iso_part(text, '[+-]\d\d:?(\d\d)$'))
END;

-- Local times cannot be subtracted across zones, so durations come from the vendor.
-- `landings` has, for each flight, one more than its stops on the same aircraft.
CREATE MACRO leg(leaves, lands, minutes, origin, destination, landings, carriers, numbers) AS {
    'leaves': leaves,
    'lands': lands,
    'minutes': minutes::DOUBLE,
    'origin': origin,
    'destination': destination,
    'stops': list_sum(landings)::DOUBLE - 1,
    'carriers': carriers,
    'flight': carriers[1] || numbers[1],
    'flights': array_to_string([pair[1] || pair[2] FOR pair IN list_zip(carriers, numbers)], '+')
};
