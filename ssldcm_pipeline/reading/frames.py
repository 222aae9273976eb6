"""Tables that are in memory already, through the same rules as files."""

from collections.abc import Collection, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.names import number_column
from ssldcm_pipeline.reading.options import Column, ReadOptions, as_list
from ssldcm_pipeline.reading.profile import Profile
from ssldcm_pipeline.reading.raw_rows import is_footer
from ssldcm_pipeline.reading.rows import FrameRows, as_arrow

NAME = "The DataFrame"


def as_frame(source: Any) -> pd.DataFrame | None:
    """None for what must be read."""
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, str | PathLike) or hasattr(source, "read"):
        return None
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):
        source = source.collect()
    dtype = getattr(source, "dtype", None)
    try:
        if hasattr(source, "__arrow_c_stream__"):
            return pa.table(source).to_pandas()
        if isinstance(source, Mapping | list) or getattr(dtype, "names", None):
            return pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise InputError(f"This {type(source).__name__} is not a table ({error}).") from None
    raise InputError(
        f"A {type(source).__name__} cannot be read. Pass a table with named columns, or a file."
    )


def frame_rows(
    frame: pd.DataFrame, options: ReadOptions, ids: Collection[str] = ()
) -> tuple[FrameRows, list[str]]:
    if (repeated := frame.columns[frame.columns.duplicated()]).size:
        raise InputError(f'{NAME} has two columns named "{repeated[0]}". Rename one.')
    frame = frame.rename(columns=str)
    notes = options.unused(NAME, "encoding", "delimiter", "sheet", "header_line", "date_order")
    levels = [name for name in frame.index.names if name is not None and str(name) not in frame]
    frame = frame.assign(**{str(name): frame.index.get_level_values(name) for name in levels})
    first = frame.iloc[-1, 0] if len(frame) > 2 else None
    if isinstance(first, str) and is_footer([first], 1) and (frame.iloc[:, 0] == first).sum() == 1:
        frame = frame[:-1]
        notes.append(f'{NAME}: its last row, "{first}", was left out as totals.')
    if options.missing is not None:
        frame = frame.mask(frame.isin([*options.missing_numbers, *as_list(options.missing)]))
    for name, kind in frame.dtypes.items():
        if kind.kind in "OU" and name not in ids and number_column(name) not in frame:
            frame = frame.assign(**_numbers_beside(frame[name], options.decimal))
    return FrameRows(NAME, {}, frame), notes


def _numbers_beside(cells: pd.Series, decimal: str | None) -> dict[str, np.ndarray]:
    """Nothing, unless this is text with a decimal comma."""
    text = cells.astype(str)
    if decimal != "," and not text.str.contains(",", regex=False).any():
        return {}
    if cells.dtype == object:  # a true number among text has a point
        text = text.where([isinstance(cell, str) for cell in cells])
    profile = Profile(Column(name := str(cells.name)), name, ReadOptions(decimal=decimal))
    profile.add(array := as_arrow(text), str)
    profile.find_kind()
    profile.settle_style(name, None, ",")
    if (profile.reads_as, profile.style) != ("number", ","):
        return {}
    return {number_column(name): profile.convert(array, "number").to_numpy(False)}


def read_alike(changed: pd.DataFrame, original: pd.DataFrame) -> pd.DataFrame:
    """A user's edit of some rows, whose text reads as it did in those."""
    for name in [name for name in changed if number_column(str(name)) in original]:
        known = original.dropna(subset=name).drop_duplicates(name).set_index(name)
        beside, cells = number_column(name), changed[name].astype(object)
        new = _numbers_beside(cells, ",").get(beside, np.nan)
        values = np.where(cells.isin(known.index), cells.map(known[beside]), new)
        changed = changed.assign(**{beside: values.astype(float)})
    return changed
