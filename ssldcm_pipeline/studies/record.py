"""The record of what made a study's results, and running it again from that record."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ssldcm_pipeline.errors import InputError, check_format, require
from ssldcm_pipeline.reading.sources import Source, sha256
from ssldcm_pipeline.storage.scratch import Scratch
from ssldcm_pipeline.storage.writing import read_json
from ssldcm_pipeline.studies import tables
from ssldcm_pipeline.studies.domains.registry import domain_of
from ssldcm_pipeline.studies.ingest.inputs import Inputs
from ssldcm_pipeline.studies.results.manifest import FORMAT_VERSION
from ssldcm_pipeline.studies.results.versions import ESTIMATION, code_hash, versions
from ssldcm_pipeline.studies.run import Run
from ssldcm_pipeline.studies.steps import gather, steps_of
from ssldcm_pipeline.studies.study import parse_study


def results_of(run: Run) -> dict[str, Path]:
    """The files that the same inputs, settings and versions give byte for byte."""
    listed = [("metrics", f"{name}.csv") for name in ("metrics", "coefficients", "variants")]
    listed += [("model", "model.json"), *domain_of(run.study).published]
    for step in (
        name for name in ("price_effects", "decisions", "price_plan") if name in run.steps
    ):
        listed += [(step, path.name) for path in sorted(run.get(step).path.glob("*.csv"))]
    return {name: run.get(step).path / name for step, name in listed}


def warnings_of(run: Run) -> list[str]:
    """About the data and the final model. Those about single folds are in the report."""
    return run.inputs.notes + [
        note for step in ("offers", "features", "model") for note in run.get(step).info["notes"]
    ]


def describe(run: Run) -> dict[str, Any]:
    inputs, gathered = run.inputs, run.get("metrics")

    def listed(source: Source) -> dict[str, str]:
        nearby = os.path.relpath(source.path, inputs.folder)
        return {
            "name": source.name,
            "sha256": source.sha256,
            "path": str(source.path),
            "relative": nearby,
        }

    booked = [listed(source) for source in inputs.bookings]
    whole = [s.name for s in steps_of(run.study) if not s.partitions and "/" not in s.name]
    entries = [run.get(name) for name in whole]
    return {
        "format_version": FORMAT_VERSION,
        "fingerprint": run.key("model"),
        "synthetic": bool(run.get("offers").info["synthetic"]),
        "generated": inputs.generated,
        "seed": run.study.seed,
        "inputs": [listed(source) for source in inputs.files],
        "bookings": booked[0] if len(booked) == 1 else booked or None,
        "capacity": [listed(source) for source in inputs.capacity],
        "inputs_digest": inputs.digest,
        "settings": run.study.model_dump(),
        "versions": _versions(),
        "fits": [" ".join(str(fit[key]) for key in tables.FIT) for fit in gathered.info["fits"]],
        "results": {name: sha256(path) for name, path in results_of(run).items()},
        "tables": {
            path.stem: path.relative_to(inputs.folder).as_posix()
            for entry in entries
            for path in sorted(entry.path.glob("*.parquet"))
        },
        "warnings": warnings_of(run),
    }


def _versions() -> dict[str, str]:
    return {"code": code_hash(ESTIMATION), **versions()}


def reproduce(path: Path) -> tuple[bool, list[str]]:
    """Run the study again from nothing. Returns whether the results match, and the findings."""
    manifest = read_json(path := path / "manifest.json" if path.is_dir() else path)
    version = manifest.get("format_version") if isinstance(manifest, dict) else None
    check_format(version, FORMAT_VERSION, str(path))
    require("results" in manifest, f"{path} is not a study's manifest. Pass its manifest.json.")
    with Scratch() as out:
        try:
            inputs = _inputs(manifest, path, out)
            recorded = [*manifest["inputs"], *_booked(manifest), *manifest.get("capacity", [])]
            fits = [(f"{p}/{a}", percent) for p, a, percent in map(str.split, manifest["fits"])]
            findings = [
                f"The version of {name} differs: {then} then, {_versions().get(name)} now."
                for name, then in manifest["versions"].items()
                if _versions().get(name, then) != then
            ]
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is damaged ({error}). Restore it from a good copy.") from None
        if changed := list(_changed(recorded, inputs.sources)):
            return False, [*changed, *findings, "The study was not run, since its inputs differ."]
        run = Run(inputs, steps_of(inputs.study))
        for name, percent in fits:
            run.get(name, *[percent] * bool(run.steps[name].partitions))
        now = {name: sha256(file) for name, file in results_of(run).items()}
    different = [name for name, then in manifest["results"].items() if now.get(name) != then]
    if different:
        return False, [*findings, f"The results differ: {', '.join(different)}."]
    return True, [*findings, f"The results match, byte for byte: {', '.join(manifest['results'])}."]


def _booked(manifest: dict[str, Any]) -> list[dict[str, str]]:
    listed = manifest["bookings"] or []
    return [listed] if isinstance(listed, dict) else listed


def _inputs(manifest: dict[str, Any], path: Path, out: Path) -> Inputs:
    study = parse_study({"outside_option": False} | manifest["settings"], str(path))
    home = path.parent.resolve()
    home = home.parent.parent if home.parent.name == "history" else home

    def found(listed: dict[str, str]) -> Source:
        """Where it was, or where it is if it was moved along with the output folder."""
        paths = [Path(listed["path"]), home / listed["relative"]]
        there = [Source.of(each, listed["name"]) for each in paths if each.is_file()]
        missing = Source(listed["name"], paths[0], "")
        return max([*there, missing], key=lambda source: source.sha256 == listed["sha256"])

    if manifest["generated"]:
        if "/store/sample-" in Path(study.bookings.path or "").as_posix():
            study = study.changed(bookings=study.bookings.model_dump() | {"path": None})
        return gather(study, out)
    bookings = [found(listed) for listed in _booked(manifest)]
    capacity = [found(listed) for listed in manifest.get("capacity", [])]
    return Inputs(study, out, list(map(found, manifest["inputs"])), bookings, capacity=capacity)


def _changed(recorded: list[dict[str, str]], sources: list[Source]) -> Iterator[str]:
    for listed, source in zip(recorded, sources, strict=False):
        if source.sha256 != listed["sha256"]:
            state = "differs from the one recorded" if source.sha256 else "is missing"
            yield f"The input {listed['path']} {state}."
