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
popularity AS (
    SELECT _alternative, count(DISTINCT _request) / (SELECT count(DISTINCT _request) FROM requests) AS share
    FROM staged
    GROUP BY _alternative
),
offers AS (
    SELECT
        _request,
        count(_alternative) > 0 AS named,
        count(DISTINCT _alternative) < count(DISTINCT _content) AND named AS clash,
        count(DISTINCT (_file, _content)) > count(DISTINCT _content) AS overlap,
        count(DISTINCT _content) AS different,
        -- How often a request of chance would have these alternatives too.
        avg(coalesce(share, 0)) AS usual
    FROM staged
    SEMI JOIN copies USING (_request)
    LEFT JOIN popularity USING (_alternative)
    WHERE _set_aside IS NULL
    GROUP BY _request
)
SELECT
    _request,
    list(_file ORDER BY _file) AS files,
    count(label) AS labels,
    any_value(usual) AS usual,
    bool_or(last_line - _line >= size) AS is_scattered,
    any_value(usual) * min(size) AS repeats_expected,
    count(DISTINCT label) <= 1 AND NOT any_value(clash) AND any_value(named OR NOT overlap) AS fits,
    -- The files share hardly any other id. And one ends in it and another begins with it, or one has
    -- all of it.
    bool_and(in_file <= 2) AND (
        bool_and(is_first OR is_last) AND bool_or(is_first) AND bool_or(is_last)
        AND bool_or(NOT is_first OR (named AND NOT is_last))
        OR bool_or(named AND size = different)
    ) AS is_cut
FROM copies JOIN offers USING (_request)
GROUP BY _request;
