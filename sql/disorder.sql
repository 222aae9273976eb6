-- The rows of one file's `staged` table that keep it from being in the order of offers.sql, with
-- nothing set aside and no alternative twice. It relies on the rows' order in the file.
WITH neighbours AS (
    SELECT
        _set_aside,
        _request AS r,
        _alternative AS a,
        lag(r) OVER () AS last_r,
        lag(a) OVER () AS last_a
    FROM staged
)
FROM neighbours
WHERE _set_aside IS NOT NULL OR r IS NULL OR a IS NULL OR if(
    r = last_r,
    length(a) < length(last_a) OR (length(a) = length(last_a) AND a <= last_a),
    length(r) < length(last_r) OR (length(r) = length(last_r) AND r < last_r)
);
