-- Every `staged` row that is not among the offers, with the reason.
SELECT
    staged._source AS file,
    staged._line AS line,
    staged._request AS request,
    coalesce(staged._set_aside, refused.reason) AS reason
FROM staged
LEFT JOIN (FROM deliveries WHERE reason IS NOT NULL) AS refused USING (_file, _request)
WHERE staged._set_aside IS NOT NULL OR refused.reason IS NOT NULL
ORDER BY ALL;
