"""What the built-in studies share: fixed input columns, one query that maps them, and a sample."""

import tomllib
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.parquet as pq

from ssldcm_pipeline.choices.outside import is_named
from ssldcm_pipeline.choices.timing import Timing
from ssldcm_pipeline.decisions.resources import CAPACITY
from ssldcm_pipeline.errors import InputError, require
from ssldcm_pipeline.estimators.bookings.ledgers import is_bookkeeping
from ssldcm_pipeline.reading.files import Opened, convert_opened, opening
from ssldcm_pipeline.reading.names import LINE, find_column, number_column
from ssldcm_pipeline.reading.options import Column, Converted, Kind
from ssldcm_pipeline.reading.rows import FrameRows
from ssldcm_pipeline.storage.database import Connection, connect, identifier, parquet, query
from ssldcm_pipeline.studies.controls.allowed import (
    ENOUGH_SALES,
    against_history,
    sales_in,
    with_effects,
)
from ssldcm_pipeline.studies.domains.base import Domain
from ssldcm_pipeline.studies.ingest.inputs import sample_name
from ssldcm_pipeline.studies.ingest.offers import Features
from ssldcm_pipeline.studies.protocols.fitting import demand_of
from ssldcm_pipeline.studies.results.store import Store, fingerprint
from ssldcm_pipeline.studies.results.versions import INGESTION, code_hash
from ssldcm_pipeline.studies.run import Run
from ssldcm_pipeline.studies.settings import Study

PLAIN = "NULL::VARCHAR AS _set_aside, NULL::VARCHAR AS _remark, NULL::VARCHAR[] AS flown_by"
"""What a table lacks of the columns that a vendor's log has."""


def columns(names: str, kind: Kind, required: bool, nullable: bool = True) -> list[Column]:
    return [Column(name, kind, required, nullable) for name in names.split()]


class BuiltIn(Domain):
    """`<name>.toml` has its settings, and `sql/<name>.sql` makes its features."""

    inputs: Sequence[Column]
    request: str
    """An input that tells requests apart."""
    choice: str
    sources: Mapping[str, str]
    """The inputs behind each feature; of those joined by "|", any one will do."""
    price_column: str
    matching: Sequence[str]
    """The features that tie a booking to offers, as far as both tables have them."""
    timing: Timing
    """Of the product's features, those count that the offers have."""

    @property
    def defaults(self) -> dict[str, Any]:
        text = files(__package__).joinpath(f"{self.name}.toml").read_text(encoding="utf-8")
        return {"name": self.name} | tomllib.loads(text)

    @abstractmethod
    def write_sample(self, path: Path, **options: Any) -> None: ...

    def price(self, study: Study) -> str | None:
        return self.price_column

    def time(self, study: Study) -> str | None:
        return self.timing.time

    def match(
        self, study: Study, offered: Sequence[str], booked: Sequence[str]
    ) -> list[str] | None:
        if study.bookings.match:  # by the name of a feature, or of the input behind one
            features = {needs: name for name, needs in reversed(list(self.sources.items()))}
            return [
                find_column(n, self.sources) or features.get(find_column(n, features) or "", n)
                for n in study.bookings.match
            ]
        shared = [name for name in self.matching if name in offered and name in booked]
        # Totals can say nothing about a price that the bookings do not have.
        priceless = len(shared) > 2 and self.price_column not in booked
        return shared if study.wants_matching or priceless else None

    def controlled(self, run: Run, features: Features) -> Features:
        """Demand gets every control that the data allows, unless the user wrote the formula."""
        study, data, filled = run.study, run.value("offers"), run.get("offers").info["filled"]
        demand, price, timing = demand_of(run, data), self.price_column, self.timing
        asked = study.history or study.price_test or study.capacity.path or study.capacity.column
        if not (asked or (data.outside and sales_in(data, demand) >= ENOUGH_SALES)):
            return features
        timing = replace(timing, product=tuple(name for name in timing.product if name in filled))
        with suppress(InputError):  # a vendor's log may not say when it was made
            data = data.timed(timing)
            features = replace(features, roles=(list(timing.product), timing.time, timing.deadline))
        if study.formula != self.defaults["formula"] or not data.outside:
            return features
        automatic = study.history is None and not against_history(data, demand, price)
        history = price if automatic else features.history
        formula, absorbed = with_effects(
            data, demand, features.formula, price, *self.services(run, data), bool(history)
        )
        return replace(features, full_formula=formula, history=history, absorbed=absorbed)

    @abstractmethod
    def resources(self, products: pd.DataFrame) -> pd.DataFrame:
        """A row for each that a product takes, under the product's index. The columns are named as
        the features that a table of capacity may have."""

    def capacity(self, run: Run, products: pd.DataFrame) -> tuple[FrameRows, FrameRows | None]:
        """The table is read as one of bookings is, and what products use is worked out."""
        if run.study.capacity.uses:
            return super().capacity(run, products)
        counted = run.study.changed(bookings={"count": CAPACITY})
        left, taken = (
            self.read_bookings(counted, run.inputs.capacity[0].path)[0],
            self.resources(products),
        )
        known = [name for name in taken if name in left.columns]
        require(
            known,
            f"{left.source}: no column says what a capacity is of. Give it some of: "
            f"{', '.join(taken)}.",
        )
        names = {name: f"{name} of the resource" for name in known}
        table = left.table[[*known, CAPACITY, LINE]].rename(columns=names)
        product = [name for name in (*self.timing.product, *self.planned_by) if name in products]
        uses = products[product].join(taken[known].dropna().rename(columns=names), how="inner")
        return replace(left, table=table), FrameRows("The offers' resources", {}, uses)

    def check(self, study: Study, source: str) -> None:
        super().check(study, source)
        require(
            not is_named(study.outside_option), f"{source}: here outside_option is true or false."
        )
        require(
            not (study.columns.timing.columns or study.columns.market_size),
            f"{source}: this study knows its own product, time and deadline, and has no "
            "market_size. Take those out of [columns].",
        )

    def recognises(self, file: Opened) -> bool:
        return all(find_column(c.name, file.names) for c in self.inputs if c.required)

    def wanted(self, study: Study) -> list[str]:
        return [column.name for column in self.inputs if not column.source]

    def stage(
        self, study: Study, file: Opened, db: Connection, labeled: bool
    ) -> tuple[str, Converted]:
        typed = file.scratch / "typed.parquet"
        asked = [
            c if labeled or c.name != self.choice else replace(c, required=False)
            for c in self.inputs
        ]
        converted = convert_opened(file, typed, asked)
        db.execute(f"CREATE VIEW source AS SELECT *, {PLAIN} FROM {parquet(typed)}")
        return query(self.name), converted

    def sample(self, study: Study, store: Store) -> tuple[Study, Path]:
        def build(folder: Path) -> dict[str, Any]:
            self._write_default_sample(study, folder / sample_name(study))
            return {}

        entry = store.get(
            f"sample-{fingerprint(study.outside_option, code_hash(INGESTION))}",
            build,
            "generated a synthetic sample",
        )
        return study, entry.path / sample_name(study)

    def _write_default_sample(self, study: Study, path: Path) -> None:
        self.write_sample(path)

    def read_bookings(self, study: Study, path: Path) -> tuple[FrameRows, list[str]]:
        """They can have any of the input columns, or of the features by name."""
        inputs, needs, count = self.inputs, self.sources, study.bookings.count or "count"
        ids, mapped = list(filter(None, [study.bookings.booking_id])), study.bookings.match
        direct = [
            name
            for name in (*needs, count, *ids)
            if not find_column(name, [c.name for c in inputs])
        ]
        asked = [replace(column, required=False, nullable=True) for column in inputs]
        asked += [
            Column(name, "id" if name in ids else "auto", name in (study.bookings.count, *ids))
            for name in direct
        ]
        if isinstance(mapped, dict):
            mapped = {ours: theirs for ours, theirs in mapped.items() if ours != theirs}
            asked = [
                replace(column, source=mapped[name], required=True)
                if (name := find_column(column.name, mapped))
                else column
                for column in asked
            ]
        options = replace(
            study.reading.options, encoding=None, delimiter=None, sheet=None, header_line=None
        )
        wanted = [column.source or column.name for column in asked]
        with opening(path, wanted, options) as file, connect() as db:
            typed = file.scratch / "typed.parquet"
            # What tells cancellations and repeated rows from bookings comes along.
            known = [*wanted, *needs]
            more = [n for n in file.names if is_bookkeeping(n) and not find_column(n, known)]
            direct, asked = [*direct, *more], [*asked, *map(Column, more)]
            converted = convert_opened(file, typed, asked)
            own_id = f"REPLACE ({LINE}::VARCHAR AS {self.request})"  # each booking is a request
            listed = ", ".join(identifier(column.name) for column in inputs)
            db.execute(
                f"""CREATE VIEW source AS SELECT * {own_id}, {PLAIN}
                FROM (SELECT {listed}, {LINE} FROM {parquet(typed)})"""
            )
            has = set(converted.kinds)
            selected = {
                name: f"staged.{name}"
                for name, needed in needs.items()
                if name != needed or name not in direct
                if all(has & set(either.split("|")) for either in needed.split())
            } | {name: f"given.{identifier(name)}" for name in direct if name in has}
            if ids and ids[0] not in direct:
                selected[ids[0]] = f"given.{identifier(str(find_column(ids[0], wanted)))}"
            beside = set(map(number_column, direct)) & set(pq.read_schema(typed).names)
            selected |= {name: f"given.{identifier(name)}" for name in sorted(beside)}
            listed = "".join(f", {value} AS {identifier(name)}" for name, value in selected.items())
            table = db.sql(
                f"""SELECT {LINE} {listed} FROM ({query(self.name)}) AS staged
                JOIN {parquet(typed)} AS given USING ({LINE}) ORDER BY {LINE}"""
            ).df()
        return FrameRows(path.name, converted.problems, table), converted.notes
