"""Tables whose cells have types already: Parquet's many, and other programs' files."""

import re
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.options import Kind
from ssldcm_pipeline.reading.unpacking import as_damage

_SECONDS = {"second": 1, "minute": 60, "min": 60, "hour": 3600, "day": 86400, "night": 86400}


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


def as_parquet(path: Path, name: str, head: bytes, scratch: Path) -> Path | None:
    """The file as Parquet, if it is of one of the typed formats."""
    if head.startswith(b"PAR1"):
        return path
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{name} is an old Excel workbook, or has a password. Save it as xlsx or CSV."
        )
    with as_damage(name, Exception):  # each library has errors of its own
        if head.startswith(b"ARROW1"):
            table = pa.ipc.open_file(path).read_all()
        elif (frame := _other_programs(path, name, head)) is not None:
            table = pa.Table.from_pandas(frame, preserve_index=False)
        else:
            return None
    pq.write_table(table, target := scratch / "typed-cells.parquet")
    return target


def _other_programs(path: Path, name: str, head: bytes) -> pd.DataFrame | None:
    if head.startswith(b"<stata_dta>") or re.match(rb"[f-s][\x01\x02]\x01\x00", head):
        codes = pd.read_stata(path, convert_categoricals=False)
        return _labelled(codes, pd.read_stata(path, order_categoricals=False))
    if head.startswith((b"$FL2", b"$FL3")):
        read = _optional("pyreadstat", name, "an SPSS file").read_sav
        return _labelled(read(str(path))[0], read(str(path), apply_value_formats=True)[0])
    if re.match(rb"RD[XA][23]\n|X\n\x00\x00\x00", head):
        frames = _optional("pyreadr", name, "an R data file").read_r(str(path))
        if len(frames) != 1:
            raise InputError(f"{name} holds {len(frames)} data frames. Save the one with saveRDS.")
        return next(iter(frames.values()))
    return None


def _optional(module: str, name: str, what: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{name} is {what}. To read it: pip install {module}. Or save it as CSV."
        ) from None


def _labelled(codes: pd.DataFrame, labels: pd.DataFrame) -> pd.DataFrame:
    """A column takes its value labels if every value has one, unless it is a flag."""
    named = {
        name: column.astype(object)
        for name, column in labels.select_dtypes("category").items()
        if all(isinstance(value, str) for value in column.dropna().unique())
        and not set(codes[name].dropna()) <= {0, 1}
    }
    return codes.assign(**named)
