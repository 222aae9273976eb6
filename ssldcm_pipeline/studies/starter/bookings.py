"""Proposing the columns on which a table of bookings matches a log."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.loading import load_rows
from ssldcm_pipeline.errors import require
from ssldcm_pipeline.estimators.bookings.ledgers import renamed
from ssldcm_pipeline.estimators.bookings.matching import MANY, described, match, shared_columns
from ssldcm_pipeline.estimators.bookings.outcomes import Demand
from ssldcm_pipeline.estimators.bookings.table import Bookings
from ssldcm_pipeline.reading.sources import Source, require_files
from ssldcm_pipeline.storage.scratch import Scratch
from ssldcm_pipeline.storage.writing import read_table
from ssldcm_pipeline.studies.domains.fixed import BuiltIn
from ssldcm_pipeline.studies.ingest import staging
from ssldcm_pipeline.studies.ingest.bookings import merge
from ssldcm_pipeline.studies.starter.pairing import by_values
from ssldcm_pipeline.studies.study import parse_study


@dataclass
class Proposal:
    match: list[str] = field(default_factory=list)
    names: dict[str, str] = field(default_factory=dict)
    """The bookings' own, for those of `match` that they call something else."""
    outside: bool = False
    remarks: list[str] = field(default_factory=list)
    bookings: Bookings | None = None

    def demand(self, data: ChoiceData) -> Demand | None:
        if self.bookings is None:
            return None
        return Demand(match(data, self.bookings, self.match, strict=False), 1.0, True, [])


def propose(
    log: Path,
    bookings: Path,
    reading: dict[str, Any],
    built_in: BuiltIn | None,
    data: ChoiceData | None,
) -> Proposal:
    """The columns that share their name or values, less any that keep bookings from matching."""
    sources = [Source.of(path, name) for name, path in require_files([str(bookings)]).items()]
    if built_in:
        study = parse_study(
            {"kind": built_in.name, "outside_option": True, "reading": reading}, log.name
        )
        scratch = Scratch()
        staging.stage_file(
            built_in, study, log, log.name, staged := scratch.path / "staged.parquet"
        )
        table = read_table(staged).query("_set_aside.isna()").dropna(axis=1, how="all")
        data = ChoiceData.from_long(table, "_request", "_choice" if "_choice" in table else None)
        rows = merge(sources, partial(built_in.read_bookings, study))[0]
        columns = built_in.match(study, list(table), rows.columns) or []
        free = [name for name in built_in.matching if name in table and name not in columns]
        given, known = merge(sources, load_rows)[0], [*built_in.wanted(study), *built_in.sources]
        names = by_values(data, given, free, known)
        rows = replace(
            rows, table=rows.table.assign(**{n: given.table[c] for n, c in names.items()})
        )
    else:
        assert data is not None
        rows, known = merge(sources, load_rows)[0], data.table.rows.columns
        columns = shared_columns(data, Bookings.of(rows, {"formula": "_"}))
        roles = [name for role, name in vars(data.table.roles).items() if role != "alternative"]
        names = by_values(data, rows, [n for n in known if n not in (*columns, *roles)], known)
        rows = renamed(rows, names)
    booked, columns, remarks = Bookings.of(rows, {"formula": "_"}), [*columns, *names], []
    require(
        columns,
        f"{bookings.name} shares no column with {log.name}. Give both the columns that say what "
        "was bought, under the same names.",
    )
    while True:
        account = (found := match(data, booked, columns, strict=False)).account
        if (
            len(columns) == 1
            or account["shift"]
            or account["unmatched"] <= MANY * account["matched"] > 0
        ):
            break
        columns.remove(culprit := account["blame"] or account["outside_by"])
        remarks.append(
            f'"{culprit}" is left out of match: with it, only {account["matched"]:,.0f} bookings '
            "matched."
        )
    outside = account["matched"] + data.n_labeled < 0.9 * len(data)
    remarks += [described(account), *found.notes]
    names = {ours: theirs for ours, theirs in names.items() if ours in columns}
    return Proposal(columns, names, bool(outside), remarks, booked)
