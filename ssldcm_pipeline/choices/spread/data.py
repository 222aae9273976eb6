"""What a fit knows of data whose rows are on the workers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from ssldcm_pipeline.choices.table import Table
from ssldcm_pipeline.parallel import Parts
from ssldcm_pipeline.reading.rows import FrameRows


@dataclass(frozen=True, eq=False)
class OnWorkers:
    """It has those members of ChoiceData that need no rows. Each part is an ordinary ChoiceData."""

    parts: Parts[Any]
    form: Table
    """With the columns and their roles, and no rows."""
    n_requests: int
    n_labeled: int
    n_rows: int
    read_here: Callable[[], Any]

    identity = ()

    @cached_property
    def here(self) -> Any:
        """The same data, read by this machine after all."""
        return self.read_here()

    @property
    def outside(self) -> bool:
        return self.form.outside

    def __len__(self) -> int:
        return self.n_requests

    def with_table(self, change: Callable[[Table], Table]) -> "OnWorkers":
        return replace(
            self,
            parts=self.parts.map(_changed, change),
            form=change(self.form),
            read_here=lambda: self.here.with_table(change),
        )


def form_of(table: Table) -> Table:
    rows = FrameRows(table.rows.source, {}, pd.DataFrame(columns=table.rows.columns))
    empty = {n: getattr(table, n)[:0] for n in ("rank", "none_rank", "depth", "weight")}
    return table.changed(rows=rows, ids=pd.Index([]), offsets=table.offsets[:1], **empty)


def _changed(part: Any, change: Callable[[Table], Table]) -> Any:
    return part.with_table(change)
