-- Whether the `staged` rows that count already stand as offers.sql would put them, with their ids.
SELECT
    NOT EXISTS (FROM deliveries WHERE reason IS NOT NULL OR shares_id)
    AND NOT EXISTS (
        SELECT 1
        FROM (
            SELECT _request, _alternative, lag(_request) OVER () AS r, lag(_alternative) OVER () AS a
            FROM staged
            WHERE _set_aside IS NULL
        )
        WHERE NOT coalesce(
            if(
                _request = r,
                length(_alternative) > length(a)
                    OR length(_alternative) = length(a) AND _alternative > a,
                length(_request) > length(r) OR length(_request) = length(r) AND _request > r
            ),
            r IS NULL
        )
        LIMIT 1
    );
