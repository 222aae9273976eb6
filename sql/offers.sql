-- The study's table: the `staged` rows of the requests that count, in an order that does not
-- depend on how the files were sorted or split.
SELECT
    deliveries.id AS _request,
    staged.* EXCLUDE (
        _request, _set_aside, _problem, _remark, _currency, _synthetic, _content, _source
    ) REPLACE (_source AS _file)
FROM staged
JOIN deliveries USING (_file, _request)
WHERE _set_aside IS NULL AND deliveries.reason IS NULL
ORDER BY
    deliveries.place, length(_alternative), _alternative,
    if(_alternative IS NULL, _content, 0), _choice, _rank, _candidate;
