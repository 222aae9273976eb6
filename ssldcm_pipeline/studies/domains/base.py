"""What a kind of study can make its own."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.loading import load_rows
from ssldcm_pipeline.choices.timing import DAYS_LEFT
from ssldcm_pipeline.errors import InputError, nearest
from ssldcm_pipeline.estimators.bookings.ledgers import PARTY
from ssldcm_pipeline.reading.files import Opened
from ssldcm_pipeline.reading.options import Converted
from ssldcm_pipeline.reading.rows import FrameRows
from ssldcm_pipeline.storage.database import Connection
from ssldcm_pipeline.studies.controls.roles import services
from ssldcm_pipeline.studies.ingest.inputs import Inputs
from ssldcm_pipeline.studies.ingest.offers import Features
from ssldcm_pipeline.studies.protocols.fitting import Protocol
from ssldcm_pipeline.studies.results.store import Store
from ssldcm_pipeline.studies.run import Run, Step
from ssldcm_pipeline.studies.settings import Study

LAYOUT = {"kind", "columns", "wide", "reading", "outside_option"}
"""The settings that say how to read a study's files."""


class Evidence(NamedTuple):
    """What the final model is fitted on."""

    data: ChoiceData
    coverage: str
    caveat: str | None = None
    """Why its labels are not all real choices."""


class Domain(ABC):
    """`wanted` and `stage` make it a `staging.Layout`."""

    name: str
    protocols: tuple[Protocol, ...]
    steps: tuple[Step, ...] = ()
    """Sources of labels beyond the files."""
    published: tuple[tuple[str, str], ...] = ()
    """Steps, and the files of theirs that go to the output folder."""

    roles: ClassVar[Mapping[str, str]] = {}
    """Of its fixed input columns."""
    words: ClassVar[Mapping[str, str]] = {}
    """Plain names for its columns, factors and levels."""
    habits: ClassVar[Mapping[str, tuple[str, str]]] = {}
    """For a request feature: what customers with less of it do, and those with more."""

    planned_by: tuple[str, ...] = ()
    """Columns that tell the products of a plan apart, beyond those of the fit."""
    units: str | None = None
    """The column of how many times a sale pays the price."""
    party: tuple[str, ...] = PARTY

    @property
    def defaults(self) -> dict[str, Any]:
        return {}

    @abstractmethod
    def wanted(self, study: Study) -> list[str]: ...

    @abstractmethod
    def stage(
        self, study: Study, file: Opened, db: Connection, labeled: bool
    ) -> tuple[str, Converted]: ...

    @abstractmethod
    def read_bookings(self, study: Study, path: Path) -> tuple[FrameRows, list[str]]:
        """The bookings with the columns that the formula uses, and the reader's notes."""

    @abstractmethod
    def sample(self, study: Study, store: Store) -> tuple[Study, Path]:
        """A synthetic file for a study with no data, and the study as it must be to run on it."""

    @abstractmethod
    def ids(self, study: Study) -> tuple[str, str | None]:
        """What predictions call the request and the alternative."""

    def staging(self, study: Study) -> Any:
        """Whatever of the settings decides how a file is staged."""
        return study.model_dump(include=LAYOUT)

    def settled(self, inputs: Inputs) -> Study:
        """The study, with what only a look at its files can decide."""
        return inputs.study

    def match(
        self, study: Study, offered: Sequence[str], booked: Sequence[str]
    ) -> list[str] | None:
        """Given the columns of both tables, those to match on. None is for fitting the totals."""
        return None if study.bookings.match is None else list(study.bookings.match)

    def time(self, study: Study) -> str | None:
        """The offers' column of when a request was made."""
        return study.columns.time

    def price(self, study: Study) -> str | None:
        return study.columns.price

    def controlled(self, run: Run, features: Features) -> Features:
        """With the roles and controls that the domain knows to use."""
        return features

    def services(self, run: Run, data: ChoiceData) -> tuple[list[list[str]], str | None]:
        """Candidates for fixed effects, the finest first, and the column of the time left."""
        timing = data.table.timing
        return services(data), DAYS_LEFT if timing.deadline else timing.time

    def capacity(self, run: Run, products: pd.DataFrame) -> tuple[FrameRows, FrameRows | None]:
        """The tables of what is left, and of what each of these `products` uses."""
        reading = run.study.reading.model_dump(include={"decimal", "date_order", "missing"})
        left, *uses = (load_rows(source.path, **reading)[0] for source in run.inputs.capacity)
        return left, next(iter(uses), None)

    def truth(self, run: Run) -> dict[str, float]:
        """The coefficients that a synthetic sample was made with, if they are this model's."""
        return {}

    def evidence(self, run: Run) -> Evidence:
        return Evidence(run.value("offers"), run.study.bookings.coverage)

    def protocols_of(self, study: Study) -> list[Protocol]:
        return [each for each in self.protocols if each.name in (study.protocols or [each.name])]

    def check(self, study: Study, source: str) -> None:
        known = [protocol.name for protocol in self.protocols]
        for name in set(study.protocols or known) - set(known):
            raise InputError(
                f'{source}: this study has no protocol "{name}". {nearest(name, known)}'
            )
        for protocol in self.protocols_of(study):
            if problem := protocol.objection(study):
                raise InputError(f"{source}: {problem}")
