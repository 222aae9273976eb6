"""A study's settings, and what is wrong with them in a user's words."""

import re
from dataclasses import fields
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ssldcm_pipeline.choices.grammar import sides
from ssldcm_pipeline.choices.labels import Roles
from ssldcm_pipeline.choices.loading import request_name
from ssldcm_pipeline.choices.outside import has_outside, is_named
from ssldcm_pipeline.choices.timing import Timing
from ssldcm_pipeline.errors import InputError, nearest
from ssldcm_pipeline.estimators.registry import ALGORITHMS
from ssldcm_pipeline.models.nests import Nests
from ssldcm_pipeline.reading.options import ReadOptions

FORMAT_VERSION = 1
OFFERED = tuple(key for key, algorithm in ALGORITHMS.items() if algorithm.in_studies)
PERCENTS = (10, 20, 30, 40, 50, 60)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Columns(Section):
    request: str | list[str] | None = None
    alternative: str | None = None
    choice: str | None = None
    rank: str | None = None
    candidates: str | None = None
    weight: str | None = None
    available: str | None = None
    customer: str | None = None
    counts: str | None = None
    price: str | None = None
    cost: str | float | None = None
    own: str | None = None
    product: str | list[str] | None = None
    time: str | None = None
    deadline: str | None = None
    market_size: Annotated[float, Field(gt=0)] | str | None = None

    @property
    def timing(self) -> Timing:
        return Timing.of(self.product, self.time, self.deadline)

    @property
    def roles(self) -> dict[str, Any]:
        """Those that group the rows and label them."""
        request = self.request and request_name(self.request)
        return self.model_dump(include={role.name for role in fields(Roles)}) | {"request": request}


class WideTable(Section):
    alternatives: list[str | int] | dict[str, str | int]
    fill_value: float | None = None
    unanswered: str | int | list[str | int] | None = None


class BookingsTable(Section):
    path: str | None = None
    coverage: Literal["all", "sample"] = "sample"
    count: str | None = None
    match: list[str] | dict[str, str] | None = None
    booking_id: str | None = None
    drop_repeats: bool = True
    drop_robots: bool = True
    log_share: float = Field(default=1.0, gt=0, le=1)
    cluster: str | None = None


class CapacityTable(Section):
    path: str | None = None
    column: str | None = None
    uses: str | None = None
    steps: Annotated[float, Field(gt=0)] | list[Annotated[float, Field(gt=0)]] | None = None
    max_change: float = Field(default=0.2, gt=0)


class PriceTestTable(Section):
    size: float = Field(gt=0, lt=1)
    start: Annotated[
        int | str, BeforeValidator(lambda day: day if isinstance(day, int) else str(day))
    ]


class Reading(Section):
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    header_line: int | None = None
    missing: list[str | float] | None = None

    @property
    def options(self) -> ReadOptions:
        return ReadOptions(**self.model_dump())


class Study(Section):
    """docs/studies.md describes each setting."""

    format_version: int = FORMAT_VERSION
    name: str
    kind: Literal["own", "hotel", "airline"] = "own"
    data: list[str] = []
    formula: str
    paper_formula: str | None = None
    outside_option: bool | int | str | None = None
    nests: str | dict[str, list[str | int]] | None = None
    random: dict[str, str] | None = None
    instruments: dict[str, list[str]] | None = None
    history: str | Literal[False] | None = None
    draws: int = Field(200, ge=2)
    request_features: list[str] = []
    protocols: list[str] | None = None
    algorithms: list[str] = list(OFFERED)
    label_percents: list[Annotated[int, Field(ge=1, le=100)]] = Field(list(PERCENTS), min_length=1)
    folds: int = Field(5, ge=2)
    seed: int = Field(0, ge=0)
    penalty: Annotated[float, Field(ge=0)] | Literal["auto"] = "auto"
    pseudo_labels: Literal["soft", "hard"] = "soft"
    solver: Literal["newton", "sgd"] = "newton"
    step_size: float | None = Field(None, gt=0)
    sampling_rate: float | None = Field(None, gt=0, le=1)
    bootstrap: int = Field(0, ge=0)
    choices_rows: int | None = Field(None, ge=1000)
    skip_broken_files: bool = False
    columns: Columns = Columns()
    wide: WideTable | None = None
    bookings: BookingsTable = BookingsTable()
    capacity: CapacityTable = CapacityTable()
    price_test: PriceTestTable | None = None
    reading: Reading = Reading()

    @property
    def wants_matching(self) -> bool:
        given = self.bookings
        controlled = bool(self.history or sides(self.formula)[1])
        matched = given.match is not None or given.log_share < 1
        return has_outside(self.outside_option) or matched or controlled

    @property
    def names_alternatives(self) -> bool:
        return is_named(self.outside_option) or isinstance(self.nests, dict)

    def chosen(self, paper_only: bool = False) -> list[str]:
        """The algorithms. Everything is measured against the baseline, so it is always there."""
        possible = [key for key in OFFERED if ALGORITHMS[key].in_paper or not paper_only]
        asked = {"baseline", *self.algorithms}
        given = {"nests": bool(self.nests), "random": bool(self.random)}
        return [key for key in possible if given.get(str(ALGORITHMS[key].needs), key in asked)]

    def changed(self, **settings: Any) -> "Study":
        """A checked copy with those of `settings` that are not None."""
        given = {name: value for name, value in settings.items() if value is not None}
        return checked(self.model_dump() | given, f"The {self.name} study")


def checked(settings: dict[str, Any], source: str) -> Study:
    try:
        study = Study(**settings)
        study.reading.options  # noqa: B018
    except ValidationError as error:
        worst = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(f"{source}: {_explained(worst)}") from None
    if problem := _contradiction(study):
        raise InputError(f"{source}: {problem}")
    update: dict[str, Any] = {"label_percents": sorted(set(study.label_percents))}
    if study.columns.market_size and not has_outside(study.outside_option):
        update["outside_option"] = True
    return study.model_copy(update=update)


def _explained(problem: Any) -> str:
    *section, key = [part for part in problem["loc"] if isinstance(part, str)]
    tables: dict[str, type[Section]] = {}
    for name, field in Study.model_fields.items():
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, Section):
                tables[name] = kind
    if section and section[0] not in tables:  # the rest names a member of a union
        section, key = [], section[0]
    name = ".".join([*section, key])
    if problem["type"] == "missing":
        return f'the setting "{name}" is missing. Add it.'
    if problem["type"] != "extra_forbidden":
        return f'"{name}" cannot be {problem["input"]!r}. {problem["msg"]}.'
    if section and key in Study.model_fields:
        return f'"{key}" does not belong under [{section[0]}]. Move it above the first table.'
    known = (tables[section[0]] if section else Study).model_fields
    return f'there is no setting "{name}". {nearest(key, known)}'


def _contradiction(study: Study) -> str | None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,59}", study.name) or study.name == "inbox":
        return f'the name "{study.name}" cannot be used. Use letters, digits and underscores.'
    if study.capacity.path and study.capacity.column:
        return "[capacity] has both path and column. Keep one."
    if study.capacity.uses and not study.capacity.path:
        return "[capacity] has uses, which needs path: a table of the resources and their capacity."
    if study.nests:
        Nests.parse(study.nests)
    if unknown := [name for name in study.algorithms if name not in OFFERED]:
        return f'this study has no algorithm "{unknown[0]}". {nearest(unknown[0], OFFERED)}'
    return None
