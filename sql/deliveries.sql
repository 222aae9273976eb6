-- Decides, over the `requests` of all files, which copy of each counts and under which id.
WITH copies AS (
    SELECT
        *,
        -- The same offers under the same id are one request, unless their labels conflict.
        coalesce(label, min(label) OVER (PARTITION BY _request, content)) AS outcome
    FROM requests
),
judged AS (
    SELECT * REPLACE (
        CASE
            WHEN reason IS NOT NULL THEN reason
            WHEN row_number() OVER (
                PARTITION BY _request, content, outcome, reason
                ORDER BY label IS NULL, NOT has_candidates, NOT answered, _file
            ) > 1 THEN 'delivered twice'
        END AS reason
    )
    FROM copies
),
named AS (
    SELECT
        *,
        count(*) FILTER (reason IS NULL) OVER (PARTITION BY _request) > 1 AS shares_id,
        if(shares_id, _request || ' [' || _file || ']', _request) AS id
    FROM judged
)
SELECT *, row_number() OVER (ORDER BY length(id), id, _file)::INTEGER AS place
FROM named;
