-- The ids under which several files have different rows, and what shows whether those are pieces of
-- one request, or different requests. It reads `staged` and `requests`.
WITH placed AS (
    SELECT
        *,
        _line = min(_line) OVER (PARTITION BY _file) AS is_first,
        last_line = max(last_line) OVER (PARTITION BY _file) AS is_last,
        min(content) OVER (PARTITION BY _request) <> max(content) OVER (PARTITION BY _request)
            AS is_shared
    FROM requests
),
copies AS (
    SELECT *, count(*) OVER (PARTITION BY _file) AS in_file FROM placed WHERE is_shared
),
everywhere AS (
    SELECT _alternative FROM staged GROUP BY ALL HAVING min(_file) <> max(_file)
),
offers AS (
    SELECT
        _request,
        count(_alternative) > 0 AS named,
        count(DISTINCT _alternative) < count(DISTINCT _content) AND named AS clash,
        count(DISTINCT (_file, _content)) > count(DISTINCT _content) AS overlap,
        avg(coalesce(_alternative IN (FROM everywhere), false)::INTEGER) AS usual
    FROM staged SEMI JOIN copies USING (_request)
    WHERE _set_aside IS NULL
    GROUP BY _request
)
SELECT
    _request,
    list(_file ORDER BY _file) AS files,
    count(label) AS labels,
    any_value(usual) AS usual,
    count(DISTINCT label) <= 1 AND NOT any_value(clash) AND any_value(named OR NOT overlap) AS fits,
    -- One file ends in it and another begins with it, and they share no ids but those at their ends.
    bool_and((is_first OR is_last) AND in_file <= 2)
        AND bool_or(is_last AND NOT is_first) AND bool_or(is_first) AS is_cut
FROM copies JOIN offers USING (_request)
GROUP BY _request;
