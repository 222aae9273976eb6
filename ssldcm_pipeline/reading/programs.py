"""Other programs' files as Parquet, with what they say of their columns beyond the cells."""

import re
import warnings
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.unpacking import as_damage

_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook, or has a password",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"\x89HDF\r\n": "an HDF5 file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"SQLite format 3\x00": "an SQLite database",
    rb".{8}DUCK.\x00": "a DuckDB database",
    rb"\x00\x01\x00\x00Standard (Jet|ACE)": "an Access database",
    rb"ORC[\x00-\x1f]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"FEA1\x00": "a Feather file of version 1",
    rb"\xff\xff\xff\xff": "an Arrow stream",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x93NUMPY": "a NumPy array",
    rb"%PDF-": "a PDF document",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive",
    rb".{257}ustar": "a tar archive",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|(?i:!doctype|html))": "an XML or HTML document",
}
_R_UNITS = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}


@dataclass
class Typed:
    path: Path
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    """Stata's and SPSS's, by column and code. The cells hold the codes."""
    factors: dict[str, list[str]] = field(default_factory=dict)
    """R's, with their levels."""
    notes: list[str] = field(default_factory=list)


def as_parquet(path: Path, name: str, head: bytes, scratch: Path) -> Typed | None:
    """None if it is of no typed format."""
    if head.startswith(b"PAR1"):
        return Typed(path)
    for magic, what in _NOT_READ.items():
        if re.match(magic, head, re.DOTALL):
            unpack, save = "Unpack it, and pass the folder", "Save it as CSV, xlsx or Parquet"
            raise InputError(f"{name} is {what}. {unpack if 'archive' in what else save}.")
    found = Typed(scratch / "typed-cells.parquet")
    with as_damage(name, Exception):  # each library has errors of its own
        if head.startswith(b"ARROW1"):
            table = _storable(pa.ipc.open_file(path).read_all())
        elif (frame := _frame(path, name, head, found)) is not None:
            table = pa.Table.from_pandas(frame, preserve_index=False)
        else:
            return None
        pq.write_table(table, found.path)
    return found


def _storable(table: pa.Table) -> pa.Table:
    """Parquet has no dictionaries of string views, which polars writes."""
    for number, column in enumerate(table.columns):
        if pa.types.is_dictionary(column.type) and pa.types.is_string_view(column.type.value_type):
            parts = [part.dictionary.cast(pa.string()).take(part.indices) for part in column.chunks]
            column = pa.chunked_array(parts, pa.string())
        elif pa.types.is_nested(column.type):  # it may hold one, and is refused if it is used
            column = pa.nulls(len(column), pa.list_(pa.null()))
        table = table.set_column(number, table.column_names[number], column)
    return table


def _frame(path: Path, name: str, head: bytes, found: Typed) -> pd.DataFrame | None:
    if head.startswith(b"<stata_dta>") or re.match(rb"[f-s][\x01\x02]\x01\x00", head):
        with pd.io.stata.StataReader(path, convert_categoricals=False) as reader:
            frame, sets = reader.read(), reader.value_labels()
            # pandas has no public way to tell which column has which set of labels.
            owners = zip(frame.columns, reader._lbllist, strict=True)
        found.labels = {column: sets[own] for column, own in owners if own in sets}
        return frame
    if head.startswith((b"$FL2", b"$FL3")):
        frame, about = _optional("pyreadstat", name, "an SPSS file").read_sav(str(path))
        for column, labels in about.variable_value_labels.items():
            if pd.api.types.is_numeric_dtype(frame[column]):
                found.labels[column] = labels
            else:
                frame[column] = frame[column].replace(labels)
        return frame
    if re.match(rb"RD[XA][23]\n|X\n\x00\x00\x00", head):
        frames = _optional("pyreadr", name, "an R data file").read_r(str(path))
        if len(frames) != 1:
            raise InputError(f"{name} holds {len(frames)} data frames. Save the one with saveRDS.")
        [(key, frame)] = frames.items()
        for column, cells in frame.select_dtypes("category").items():
            found.factors[column] = list(map(str, cells.cat.categories))
        if re.search(rb"POSIXct|difftime", path.read_bytes()):
            _mend_r_times(frame, path, name, key, found.notes)
        return frame
    return None


def _mend_r_times(
    frame: pd.DataFrame, path: Path, name: str, key: str | None, notes: list[str]
) -> None:
    """pyreadr drops a time's zone and a duration's unit. rdata has them, but is far slower."""
    try:
        import rdata
    except ImportError:
        notes.append(
            f"{name}: its times were read in UTC, and its durations without their units. To keep "
            "both: pip install rdata."
        )
        return
    keep: Any = dict.fromkeys(["POSIXct", "difftime"], lambda _, attributes: dict(attributes))
    keep |= dict.fromkeys(["data.frame", "factor", "ordered"], lambda value, _: value)
    with warnings.catch_warnings(action="ignore"):  # about classes that need no mending
        read = rdata.conversion.convert(rdata.parser.parse_file(path, extension=""), keep)
    for column, said in (read[key] if key else read).items():
        if not isinstance(said, dict) or column not in frame:
            continue
        if "units" in said:
            frame[column] = pd.to_timedelta(frame[column], _R_UNITS[said["units"][0]])
        elif zone := str(said.get("tzone", [""])[0]):
            clock = frame[column].dt.tz_localize("UTC").dt.tz_convert(zone)
            frame[column] = clock.dt.tz_localize(None)
        else:
            notes.append(
                f'{name}: "{column}" has no time zone, and was read in UTC. R shows it in the '
                "computer's zone: to keep that clock, set its tzone before saving."
            )


def _optional(module: str, name: str, what: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{name} is {what}. To read it: pip install {module}. Or save it as CSV."
        ) from None
