-- One row per request of each file in the `staged` table: what identifies it, and why it is unusable.
SELECT
    _request,
    _file,
    min(_line) AS _line,
    max(_line) AS last_line,
    count(*) AS size,
    -- Sums of row hashes, so that the order of the rows does not matter.
    sum(_content)::VARCHAR AS content,
    sum(
        if(_choice OR _rank IS NOT NULL OR _counts > 0, hash(_content, _rank, _counts), NULL)
    )::VARCHAR AS label,
    count(_choice) > 0 AS answered,
    bool_or(_candidate) AS has_candidates,
    min(_currency) AS currency,
    bool_or(_synthetic) AS synthetic,
    count(_alternative) > count(DISTINCT _alternative) AS repeats,
    CASE
        WHEN min(_currency) <> max(_currency)
            THEN 'mixed currencies (' || min(_currency) || ' and ' || max(_currency) || ')'
        WHEN repeats THEN 'different rows share one alternative id'
        WHEN count(*) FILTER (_choice) > 1 THEN 'more than one row is marked as booked'
    END AS reason
FROM staged
WHERE _set_aside IS NULL
GROUP BY _file, _request;
