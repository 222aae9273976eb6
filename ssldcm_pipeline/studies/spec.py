"""A study's settings, and the TOML file that holds them."""

import re
import tomllib
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ssldcm_pipeline.errors import InputError, check_format, nearest
from ssldcm_pipeline.storage.options import ReadOptions
from ssldcm_pipeline.storage.unpacking import read_text

FORMAT_VERSION = 1
BUILT_IN = ("hotel", "airline")
PAPER = ("baseline", "em", "cl", "xcl1", "xcl2")
ALGORITHMS = (*PAPER, "partial", "latent_class", "bookings", "auto", "ceiling")
RANKED_PERCENTS = (10, 20, 30, 40, 50, 60)
_PROTOCOLS = {"hotel": ("ranked", "choices"), "airline": ("dominance", "choices")}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Columns(Section):
    request: str | None = None
    alternative: str | None = None
    choice: str | None = None
    rank: str | None = None
    candidates: str | None = None
    weight: str | None = None
    available: str | None = None
    customer: str | None = None


class Wide(Section):
    alternatives: list[str | int]
    fill_value: float | None = None


class BookingsTable(Section):
    path: str | None = None
    coverage: Literal["all", "sample"] = "sample"
    count: str | None = None


class Reading(Section):
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    header_line: int | None = None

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
    request_features: list[str] = []
    protocols: list[str] | None = None
    algorithms: list[str] = list(ALGORITHMS)
    label_percents: list[Annotated[int, Field(ge=1, le=100)]] = Field(
        list(RANKED_PERCENTS), min_length=1
    )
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
    wide: Wide | None = None
    bookings: BookingsTable = BookingsTable()
    reading: Reading = Reading()

    @property
    def active_protocols(self) -> tuple[str, ...]:
        possible = _PROTOCOLS.get(self.kind, ("choices",))
        return tuple(name for name in possible if name in (self.protocols or possible))

    def algorithms_of(self, protocol: str) -> list[str]:
        """Everything is measured against the baseline, so it is always there."""
        possible = ALGORITHMS if protocol == "choices" else PAPER
        return [name for name in possible if name in ("baseline", *self.algorithms)]

    def changed(self, **settings: Any) -> "Study":
        """A checked copy with those of `settings` that are not None."""
        given = {name: value for name, value in settings.items() if value is not None}
        return parse_study(self.model_dump() | given, f"The {self.name} study")


def load_study(name_or_path: str | Path) -> Study:
    """A built-in study by name, or a study file. Its paths are relative to its folder."""
    if name_or_path in BUILT_IN:
        return parse_study({"kind": name_or_path}, str(name_or_path))
    path = Path(name_or_path)
    if not path.is_file():
        hint = "" if path.suffix else f" {nearest(path.name, BUILT_IN)}"
        raise InputError(
            f'There is no study "{path}".{hint} `ssldcm init DATA` writes a study file.'
        )
    try:
        settings = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not a valid study file: {error}. Correct that line; a Windows path needs "
            "single quotes. To start from a data file, use `ssldcm init`."
        ) from None
    if settings.get("kind") not in BUILT_IN:
        settings.setdefault("name", name_for(path))
    study, folder = parse_study(settings, str(path)), path.resolve().parent
    bookings = study.bookings.path and str(folder / Path(study.bookings.path).expanduser())
    return study.changed(
        data=[str(folder / Path(entry).expanduser()) for entry in study.data],
        bookings=study.bookings.model_dump() | {"path": bookings},
    )


def name_for(path: Path) -> str:
    """A name that suits both a folder and a Dagster asset."""
    name = re.sub(r"[^a-z0-9]+", "_", path.name.split(".")[0].lower())[:40].strip("_")
    usable = name[:1].isalpha() and name not in (*BUILT_IN, "inbox")
    return name if usable else f"study_{name}".strip("_")


def built_in(kind: str) -> dict[str, Any]:
    text = files("ssldcm_pipeline.studies").joinpath(f"{kind}.toml").read_text(encoding="utf-8")
    return {"name": kind} | tomllib.loads(text)


def parse_study(settings: dict[str, Any], source: str) -> Study:
    check_format(settings.get("format_version", 1), FORMAT_VERSION, source)
    if settings.get("kind") in BUILT_IN:
        settings = built_in(settings["kind"]) | settings
    if isinstance(settings.get("data"), str):
        settings = settings | {"data": [settings["data"]]}
    try:
        study = Study(**settings)
        study.reading.options  # noqa: B018
    except ValidationError as error:
        worst = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(f"{source}: {_explained(worst)}") from None
    if problem := _contradiction(study):
        raise InputError(f"{source}: {problem}")
    return study.model_copy(update={"label_percents": sorted(set(study.label_percents))})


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
    for kind, given, known in (
        ("algorithm", study.algorithms, ALGORITHMS),
        ("protocol", study.protocols or [], _PROTOCOLS.get(study.kind, ("choices",))),
    ):
        if unknown := [name for name in given if name not in known]:
            return f'this study has no {kind} "{unknown[0]}". {nearest(unknown[0], known)}'
    if study.kind == "own" and not (study.columns.request or study.wide):
        return "[columns] needs request, the column that says which rows belong to one search."
    if "ranked" in study.active_protocols and set(study.label_percents) - set(RANKED_PERCENTS):
        return "the ranked protocol labels whole batches. Use label percentages of 10, 20 ... 60."
    return None
