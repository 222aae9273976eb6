-- Sets aside the rows of `staged` that repeat another of their file. A labeled copy is kept.
SELECT * REPLACE (
    CASE
        WHEN _set_aside IS NOT NULL THEN _set_aside
        WHEN row_number() OVER (
            PARTITION BY _file, _request, _alternative, _content, _set_aside
            ORDER BY _choice DESC, _candidate DESC, _line
        ) > 1 THEN 'delivered twice'
    END AS _set_aside
)
FROM staged;
