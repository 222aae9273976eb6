"""A study of the user's own columns."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ssldcm_pipeline.choices.data import loaded
from ssldcm_pipeline.choices.encoder import PURCHASE
from ssldcm_pipeline.choices.grammar import columns_of, factors
from ssldcm_pipeline.choices.grouping import group_files
from ssldcm_pipeline.choices.labels import Roles
from ssldcm_pipeline.choices.loading import joined, load_rows, role_columns, with_request
from ssldcm_pipeline.choices.outside import is_implied
from ssldcm_pipeline.choices.timing import DAYS_LEFT
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.choices.wide import Wide, choice_column, to_long
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.bookings.ledgers import renamed
from ssldcm_pipeline.models.nests import Nests
from ssldcm_pipeline.reading.files import Opened, convert_opened, opening
from ssldcm_pipeline.reading.names import BOTH, LINE, find_column, header_key, number_column
from ssldcm_pipeline.reading.options import Column, Converted
from ssldcm_pipeline.reading.rows import FrameRows
from ssldcm_pipeline.reading.tables.file_rows import ParquetRows
from ssldcm_pipeline.storage.database import Connection, identifier, parquet
from ssldcm_pipeline.studies.domains.base import Domain
from ssldcm_pipeline.studies.ingest.inputs import Inputs
from ssldcm_pipeline.studies.protocols.choices import ChoicesProtocol
from ssldcm_pipeline.studies.protocols.sales import SalesProtocol
from ssldcm_pipeline.studies.results.store import Store
from ssldcm_pipeline.studies.settings import Study


class Own(Domain):
    name = "own"
    protocols = (ChoicesProtocol(), SalesProtocol())

    def staging(self, study: Study) -> Any:
        return [super().staging(study), study.formula, columns_used(study), _carried(study)]

    def settled(self, inputs: Inputs) -> Study:
        """Matching columns must be staged, so the default ones are found from the headers."""
        study = inputs.study
        if not (inputs.bookings and study.wants_matching) or study.bookings.match:
            return study
        offered = [*columns_used(study), *["alternative"] * bool(study.wide)]
        for source in inputs.files[:3]:
            with (
                suppress(InputError),
                opening(source.path, _wanted(study), study.reading.options) as file,
            ):
                offered += file.names
        roles = [
            name for role, name in study.columns.roles.items() if name and role != "alternative"
        ]
        roles += filter(None, [study.bookings.booking_id])
        with opening(inputs.bookings[0].path, offered) as file:
            shared = [
                name
                for name in file.names
                if not find_column(name, [*roles, study.bookings.count or "count"])
            ]
        match = [found for name in shared if (found := find_column(name, offered))]
        return study.changed(bookings=study.bookings.model_dump() | {"match": match})

    def price(self, study: Study) -> str | None:
        named = (find_column(name, columns_of(study.formula)) for name in ("price", "fare"))
        return study.columns.price or next(filter(None, [study.history or None, *named]), None)

    def wanted(self, study: Study) -> list[str]:
        return _wanted(study)

    def stage(
        self, study: Study, file: Opened, db: Connection, labeled: bool
    ) -> tuple[str, Converted]:
        return _stage(study, file, file.scratch / "typed.parquet")

    def read_bookings(self, study: Study, path: Path) -> tuple[FrameRows, list[str]]:
        reading = study.reading.model_dump(include={"decimal", "date_order", "missing"})
        rows, notes = load_rows(path, **reading)
        return renamed(rows, study.bookings.match), notes

    def sample(self, study: Study, store: Store) -> tuple[Study, Path]:
        raise InputError(
            f"The {study.name} study has no data. Set data in its file, or pass --data."
        )

    def ids(self, study: Study) -> tuple[str, str | None]:
        columns = study.columns
        return columns.roles["request"] or "request", columns.alternative or (
            "alternative" if study.wide else None
        )

    def check(self, study: Study, source: str) -> None:
        super().check(study, source)
        if not (study.columns.request or study.wide):
            raise InputError(
                f"{source}: [columns] needs request, the column that says which rows belong to one "
                "search."
            )


def _wanted(study: Study) -> list[str]:
    return [
        *(part for name in study.columns.roles.values() if name for part in name.split(BOTH)),
        *columns_used(study),
        *_carried(study),
    ]


def _carried(study: Study) -> list[str]:
    """Columns that go into the offers without being in the model."""
    columns, bookings = study.columns, study.bookings
    cost = columns.cost if isinstance(columns.cost, str) else None
    own = columns_of(columns.own) if columns.own and "(" in columns.own else [columns.own]
    return [
        *filter(None, [columns.price, cost, *own, bookings.cluster]),
        *(bookings.match or []),
        *columns.timing.columns,
        *filter(None, [study.capacity.column]),
        *([columns.market_size] if isinstance(columns.market_size, str) else []),
    ]


def columns_used(study: Study) -> list[str]:
    """The columns that the formula and the request features name."""
    used = columns_of(study.formula) + _of_nests(study)
    used += [name for names in (study.instruments or {}).values() for name in names]
    for name in study.random or {}:
        if not (re.search(r"\[.*\]", name) or name == PURCHASE):  # as the summary names a term
            used += columns_of(name) if set(name) & set("(`:*+") else [name]
    for feature in study.request_features:
        plain = not set(feature) & set("(`:*+")
        used += [feature] if plain else columns_of(feature)
    return _distinct(used)


def _of_nests(study: Study) -> list[str]:
    expressions = Nests.parse(study.nests).expressions if study.nests else ()
    return [name for expression in expressions for name in sorted(factor(expression).columns)]


def _stage(study: Study, file: Opened, typed: Path) -> tuple[str, Converted]:
    named, used = study.columns.roles, columns_used(study)
    kept, timing = _distinct([*used, *_carried(study)]), study.columns.timing
    if timing.time and timing.deadline and not find_column(DAYS_LEFT, file.names):
        kept = [name for name in kept if not find_column(name, [DAYS_LEFT])]
    if study.wide:
        named["request"] = named["request"] or "_request"
        named["alternative"] = named["alternative"] or "alternative"
        converted = _stacked(study, file, typed, Roles(**named), kept)
    else:
        columns = [
            *role_columns(Roles(**named)),
            *map(Column, kept),
            Column("currency", "text", False),
        ]
        first = {header_key(column.name): column for column in reversed(columns)}
        converted = convert_opened(file, typed, list(first.values())[::-1])
    rows = ParquetRows(file.name, converted.problems, typed, converted.rows)
    rows = rows if study.wide else joined(rows, named["request"])
    # Grouping refuses bad labels, in the user's own names.
    table = group_files(rows, Roles(**named), outside=is_implied(study.outside_option))
    data = loaded(table, (), study.outside_option, study.columns.market_size, timing)
    table, notes = data.table, list(data.notes)
    in_formula, of_nests = columns_of(study.formula), _of_nests(study)
    for chunk in table.chunks():
        for expression in factors(study.formula):
            chunk.values(expression)
        for name in used:
            if not find_column(name, [*in_formula, *of_nests]):
                chunk.categories(f"`{name}`")

    def column(name: str | None, kind: str) -> str:
        return f"{identifier(rows.find(name, as_text=True)) if name else 'NULL'}::{kind}"

    offered = f"coalesce({column(named['available'], 'BOOLEAN')}, {not named['available']})"
    choice = column(named["choice"], "BOOLEAN")
    if table.names_choice:
        said = column(
            named["choice"],
            "INTEGER::VARCHAR" if converted.kinds[named["choice"]] == "flag" else "VARCHAR",
        )
        choice = f"nullif(lower({said}), 'na') = lower({column(named['alternative'], 'VARCHAR')})"
    selected = [
        f"{LINE}",
        f"{column(named['request'], 'VARCHAR')} AS _request",
        f"{column(named['alternative'], 'VARCHAR')} AS _alternative",
        f"{choice} AS _choice",
        f"{column(named['counts'], 'DOUBLE')} AS _counts",
        f"coalesce({column(named['candidates'], 'BOOLEAN')}, false) AS _candidate",
        f"{column(named['rank'], 'DOUBLE')} AS _rank",
        f"coalesce({column(named['weight'], 'DOUBLE')}, 1) AS _weight",
        f"{column(study.columns.customer, 'VARCHAR')} AS _customer",
        f"if({offered}, NULL, 'not available') AS _set_aside",
        "NULL::VARCHAR AS _problem, NULL::VARCHAR AS _remark, false AS _synthetic",
        f"upper({column(find_column('currency', rows.columns), 'VARCHAR')}) AS _currency",
        *(f"{identifier(rows.find(name, as_text=True))} AS {identifier(name)}" for name in kept),
    ]
    for name in kept:
        if (beside := number_column(rows.find(name, as_text=True))) in rows.columns:
            selected.append(f"{identifier(beside)} AS {identifier(number_column(name))}")
    return f"SELECT {', '.join(selected)} FROM {parquet(rows.path)}", replace(
        converted, notes=converted.notes + notes
    )


def _stacked(study: Study, file: Opened, typed: Path, roles: Roles, used: list[str]) -> Converted:
    """Write a wide file in long form."""
    assert study.wide and roles.alternative
    ids = role_columns(Roles(roles.request, customer=roles.customer))
    ids = [column for column in ids if study.columns.request or column.name != roles.request]
    converted = convert_opened(file, typed, [*ids, *choice_column(roles.choice)], others=True)
    table = pq.ParquetFile(typed).read().to_pandas()
    if not study.columns.request:
        # Line 2 of another file is another request, unless the whole file came twice.
        content = table.drop(columns=LINE).dropna(axis=1, how="all")
        digest = int(pd.util.hash_pandas_object(content).sum()) % 16**8
        table[roles.request] = f"{digest:08x}:" + table[LINE].astype(str)
    wide = with_request(FrameRows(file.name, converted.problems, table), roles.request)
    long, notes = to_long(
        wide, roles, Wide(**study.wide.model_dump(), outside=study.outside_option)
    )
    named = [part for name in study.columns.roles.values() if name for part in name.split(BOTH)]
    kept = _distinct([LINE, roles.request, roles.alternative, *named, *used])
    kept = [long.find(name, as_text=True) for name in kept]
    frame = long.table[kept + [name for name in map(number_column, kept) if name in long.table]]
    mixed = [name for name, column in frame.items() if column.dtype in (object, "category")]
    frame = frame.astype(dict.fromkeys(mixed, str))
    pq.write_table(pa.Table.from_pandas(frame, preserve_index=False), typed)
    return replace(
        converted, rows=len(frame), problems=long.problems, notes=converted.notes + notes
    )


def _distinct(names: Iterable[str]) -> list[str]:
    first: dict[str, str] = {}
    for name in names:
        first.setdefault(header_key(name), name)
    return list(first.values())
