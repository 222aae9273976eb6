"""Every way in which a column could be read, for matching it to another table's."""

import numpy as np
import pandas as pd
import pyarrow as pa

from ssldcm_pipeline.reading import spellings


def as_times(values: pd.Series) -> list[np.ndarray]:
    """In microseconds since 1970."""
    if values.dtype.kind == "M":
        clock = values.dt.tz_localize(None).astype("datetime64[us]")
        return [np.where(clock.isna(), np.nan, clock.to_numpy().astype(np.int64))]
    text = _text(values)
    if not _nearly_whole(spellings.times(text[:50]), text[:50]):  # words are slow to try as times
        return []
    return _nearly_whole(spellings.times(text), text)


def as_numbers(values: pd.Series) -> list[np.ndarray]:
    if pd.api.types.is_numeric_dtype(values):
        return [values.to_numpy(float, na_value=np.nan)]
    if values.dtype.kind == "M":
        return []
    return _nearly_whole(spellings.numbers(text := _text(values)).by_mark, text)


def _text(values: pd.Series) -> pa.Array:
    cells = ["" if pd.isna(value) else " ".join(str(value).split()) for value in values]
    return spellings.without_point_zero(pa.array(cells, pa.string()))


def _nearly_whole(readings: dict[str, np.ndarray], text: pa.Array) -> list[np.ndarray]:
    """Those that read nearly every value. The rest become infinite, and empty cells stay NaN."""
    filled = ~spellings.among(text, [""])
    unread = [np.isnan(values) & filled for values in readings.values()]
    fewest = min(bad.sum() for bad in unread)
    return [
        np.where(bad, np.inf, values)
        for values, bad in zip(readings.values(), unread, strict=True)
        if bad.sum() == fewest < 0.1 * filled.sum()
    ]
