"""Cells that have types already: Parquet's many, as the few that the reader knows."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssldcm_pipeline.reading.options import Kind

_SECONDS = {"second": 1, "minute": 60, "min": 60, "hour": 3600, "day": 86400, "night": 86400}
_SCALES = 10 ** np.clip(np.floor((150 - np.arange(256)) * np.log10(2)), 0, 22)
"""By a single-precision exponent: the finest power of ten that its numbers can all tell apart."""


class Unreadable(Exception):
    """The message is the type's name."""


def plain_array(array: pa.Array, name: str, is_id: bool) -> tuple[pa.Array, str | None]:
    """As flags, numbers, times or text, with any remark on how."""
    kind, types = array.type, pa.types
    if types.is_dictionary(kind):
        if types.is_string(kind.value_type):
            return array, None
        return plain_array(array.dictionary_decode(), name, is_id)
    if isinstance(kind, pa.UuidType):
        return pa.array([value and str(value) for value in array.to_pylist()], pa.string()), None
    if isinstance(kind, pa.BaseExtensionType):
        return plain_array(array.storage, name, is_id)
    if types.is_duration(kind):
        units = [unit for unit in _SECONDS if re.search(rf"{unit}s?(\b|_|$)", name.lower())]
        seconds = pc.divide(array.cast(pa.duration("us"), safe=False).cast(pa.int64()), 1e6)
        if units:
            return pc.divide(seconds, _SECONDS[units[0]]), None
        return pc.divide(seconds, 60), "holds durations, read in minutes."
    if types.is_decimal(kind):
        return array.cast(pa.string()) if is_id else array.cast(pa.float64(), safe=False), None
    if types.is_float16(kind):
        return array.cast(pa.float32()), None
    if types.is_fixed_size_binary(kind) and is_id:
        return pa.array([value and value.hex() for value in array.to_pylist()], pa.string()), None
    if types.is_nested(kind) or types.is_fixed_size_binary(kind) or types.is_interval(kind):
        raise Unreadable(kind)
    if types.is_time(kind) or not types.is_primitive(kind) or types.is_null(kind):
        try:
            return array.cast(pa.string()), None
        except pa.ArrowException:
            raise Unreadable(kind) from None
    return array, None


def native_kind(array: pa.Array) -> Kind | None:
    """The kind of a plain array that is not text."""
    kind, types = array.type, pa.types
    if types.is_boolean(kind):
        return "flag"
    if types.is_timestamp(kind) or types.is_date(kind):
        return "time"
    return "number" if types.is_integer(kind) or types.is_floating(kind) else None


def as_decimals(singles: pa.Array) -> pa.Array:
    """Single-precision numbers as the decimals that were stored: 0.1, not 0.10000000149."""
    given = singles.to_numpy(False)
    found = np.empty(len(given))
    for start in range(0, len(given), 2**14):  # which stays in the cache
        some, out = given[start : start + 2**14], found[start : start + 2**14]
        scale = _SCALES.take((some.view(np.uint32) >> 23).astype(np.uint8))
        np.divide(np.rint(some * scale), scale, out)
        out[:] = np.where(out.astype(np.float32) == some, out, some)
    return pa.array(found, from_pandas=bool(singles.null_count))
