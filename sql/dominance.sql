-- The paper's rule (3.2.1), on `offers`: the itineraries that have both the lowest fare and the
-- lowest mismatch H of their request. One alone is a label; several are tied candidates.
WITH lowest AS (
    SELECT
        _request, min(fare) AS fare, min(mismatch) AS mismatch,
        bool_or(_choice IS TRUE) AS has_booking
    FROM offers
    GROUP BY _request
)
SELECT
    _request AS request_id,
    _alternative AS itinerary_id,
    file_row_number AS row,
    count(*) OVER (PARTITION BY _request) AS dominant,
    has_booking,
    _choice AS booked
FROM offers
JOIN lowest USING (_request, fare, mismatch)
ORDER BY row;
