-- Hotel bookings in the layout of Bodea, Ferguson and Garrow (2009), read from `source`:
-- the paper's Table 1 fields and Table 2 features. Nightly_Rate, Total_Revenue and the
-- Purchased_* columns describe the outcome, so none of them becomes a feature.
WITH aligned AS (
    SELECT
        *,
        -- The first rule that matches wins, so "King Suite" is a suite.
        CASE
            WHEN Room_Type ILIKE '%suite%' THEN 'Suite'
            WHEN regexp_matches(Room_Type, '\bking', 'i') THEN 'King'
            WHEN Room_Type ILIKE '%queen%' THEN 'Queen'
            WHEN Room_Type ILIKE '%double%' THEN 'Double'
            WHEN Room_Type ILIKE '%special%' THEN 'Special'
            WHEN Room_Type ILIKE '%standard%' THEN 'Standard'
            WHEN Room_Type ILIKE '%regular%' THEN 'Regular'
            WHEN Room_Type IS NOT NULL THEN 'Other'
        END AS room,
        -- Rate_Code means different things at different hotels; the description does not.
        CASE
            WHEN regexp_matches(Rate_Description, 'discount|less\s+restricted', 'i') THEN 'Rate5'
            WHEN regexp_matches(Rate_Description, 'rack\s+rate\s+combined', 'i') THEN 'Rate3'
            WHEN regexp_matches(Rate_Description, 'accommodations?\s+(combined\s+)?with', 'i')
                THEN 'Rate4'
            WHEN regexp_matches(Rate_Description, 'advanced?[\s-]+purchase', 'i') THEN 'Rate1'
            WHEN regexp_matches(Rate_Description, '\brack\b|unrestricted', 'i') THEN 'Rate2'
            WHEN Rate_Description IS NOT NULL THEN 'Other'
        END AS rate
    FROM source
)
SELECT
    _line,
    -- Booking_ID repeats across hotels. Some exports write ids as 12.0.
    regexp_replace(Hotel_ID, '\.0+$', '') || '/' || regexp_replace(Booking_ID, '\.0+$', '')
        AS _request,
    regexp_replace(Product_ID, '\.0+$', '') AS _alternative,
    Purchased_Product AS _choice,
    -- Where the booked rate was not on offer, the booked room type usually was.
    coalesce(
        lower(regexp_replace(Room_Type, '\s+', ' ', 'g'))
        = lower(regexp_replace(Purchased_Room_Type, '\s+', ' ', 'g')),
        false
    ) AS _candidate,
    CASE WHEN NOT Merge_Indicator THEN 'no offers were recorded for this booking' END AS _set_aside,
    CASE
        WHEN Product_ID IS NULL THEN '"Product_ID" is empty'
        WHEN Arrival_Rate IS NULL THEN '"Arrival_Rate" is empty'
        WHEN Arrival_Rate < 0 THEN '"Arrival_Rate" is negative'
        WHEN Room_Type IS NULL THEN '"Room_Type" is empty'
        WHEN Rate_Description IS NULL THEN '"Rate_Description" is empty'
    END AS _problem,
    CASE
        WHEN room = 'Other' THEN 'the room type "' || Room_Type || '" was counted as Other'
        WHEN rate = 'Other' THEN 'the rate "' || Rate_Description || '" was counted as Other'
    END AS _remark,
    NULL::VARCHAR AS _currency,
    coalesce(lower(Distribution_Channel) = 'synthetic', false) AS _synthetic,
    Arrival_Rate AS price,
    room,
    rate,
    (room = 'Suite')::DOUBLE AS suite,
    (rate IN ('Rate1', 'Rate5'))::DOUBLE AS discount,
    regexp_replace(Hotel_ID, '\.0+$', '') AS hotel,
    Booking_Date::DATE AS booking_date,
    Check_In_Date::DATE AS check_in,
    isodow(Booking_Date)::DOUBLE AS booking_day,
    isodow(Check_In_Date)::DOUBLE AS check_in_day,
    isodow(Check_Out_Date)::DOUBLE AS check_out_day,
    -- -1 marks a booking made on the day of arrival.
    CASE WHEN Advance_Purchase < 0 THEN 0 ELSE Advance_Purchase END AS advance_days,
    Party_Size AS party,
    Length_of_Stay AS nights,
    Number_of_Rooms AS rooms,
    Membership_Status AS membership,
    Income_Level AS income
FROM aligned;
