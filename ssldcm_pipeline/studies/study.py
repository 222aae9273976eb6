"""The study file."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ssldcm_pipeline.errors import InputError, check_format, nearest
from ssldcm_pipeline.reading.unpacking import read_text
from ssldcm_pipeline.studies.domains.registry import BUILT_IN, domain_of
from ssldcm_pipeline.studies.settings import FORMAT_VERSION, Study, checked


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
    if str(settings.get("kind")) not in BUILT_IN:
        settings.setdefault("name", name_for(path))
    study, folder = parse_study(settings, str(path)), path.resolve().parent

    def located(section: Any, *keys: str) -> dict[str, Any]:
        given = section.model_dump()
        return given | {k: str(folder / Path(given[k]).expanduser()) for k in keys if given[k]}

    return study.changed(
        data=[str(folder / Path(entry).expanduser()) for entry in study.data],
        bookings=located(study.bookings, "path"),
        capacity=located(study.capacity, "path", "uses"),
    )


def name_for(path: Path) -> str:
    """A name that suits both a folder and a Dagster asset."""
    name = re.sub(r"[^a-z0-9]+", "_", path.name.split(".")[0].lower())[:40].strip("_")
    usable = name[:1].isalpha() and name not in (*BUILT_IN, "inbox")
    return name if usable else f"study_{name}".strip("_")


def parse_study(settings: dict[str, Any], source: str) -> Study:
    check_format(settings.get("format_version", 1), FORMAT_VERSION, source)
    if built_in := BUILT_IN.get(str(settings.get("kind"))):
        if "nested" not in settings.get("algorithms", ["nested"]):
            settings = {"nests": None} | settings
        settings = {
            n: v for n, v in built_in.defaults.items() if n in Study.model_fields
        } | settings
    if isinstance(settings.get("data"), str):
        settings = settings | {"data": [settings["data"]]}
    study = checked(settings, source)
    domain_of(study).check(study, source)
    return study
