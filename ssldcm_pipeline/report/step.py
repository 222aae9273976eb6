"""A study's last step: writing the report, and publishing it with the other results."""

import logging
import math
from dataclasses import replace
from pathlib import Path

from ssldcm_pipeline.storage.writing import write_json
from ssldcm_pipeline.studies import record, tables
from ssldcm_pipeline.studies.results import publishing
from ssldcm_pipeline.studies.results.publishing import SYNTHETIC
from ssldcm_pipeline.studies.results.versions import EVERYTHING
from ssldcm_pipeline.studies.run import Info, Run, Step
from ssldcm_pipeline.studies.settings import Study
from ssldcm_pipeline.studies.steps import gather, steps_of


def _earlier(run: Run) -> list[Path]:
    return publishing.earlier_studies(run.inputs.folder, run.key("model"))


def _write(run: Run, folder: Path) -> Info:
    from ssldcm_pipeline.report.page import render  # a backfill's runs need not load matplotlib

    page, findings = render(run, _earlier(run))
    (folder / "report.html").write_text(page, encoding="utf-8")
    write_json(folder / "manifest.json", record.describe(run) | {"findings": findings})
    (folder / SYNTHETIC).write_text("Every result here comes from synthetic data.\n")
    return {}


def publish(run: Run) -> Path:
    """Returns the report's path."""
    place = run.inputs.folder, run.inputs.started, run.key("model")
    with run.store.lock("publish"):
        if publishing.overtaken(*place):
            logging.getLogger("ssldcm").warning("A run on newer inputs has published already.")
        else:
            page, gathered = run.get("report").path, run.get("metrics").path
            files = {f"{name}.csv": gathered / f"{name}.csv" for name in tables.PUBLISHED}
            last = [SYNTHETIC] * run.get("offers").info["synthetic"] + [
                "report.html",
                "manifest.json",
            ]
            publishing.install(files | record.results_of(run) | {n: page / n for n in last}, *place)
            needed = [(run.key("files", s.name), s.path.parent.name) for s in run.inputs.files]
            run.store.prune(set(run.store.opened).union(*needed))
    return run.inputs.folder / "report.html"


REPORT = Step(
    "report",
    "The report. Publishes it with the study's other files, and renews the catalog.",
    "wrote the report",
    _write,
    outside=lambda run: [record.describe(run), [path.name for path in _earlier(run)]],
    code=EVERYTHING,
    group="results",
    deliver=publish,
)


def all_steps(study: Study) -> list[Step]:
    steps = steps_of(study)
    needed = {name for step in steps for name in step.needs}
    return [*steps, replace(REPORT, needs=tuple(s.name for s in steps if s.name not in needed))]


def start(study: Study, out: Path, most_bytes: float = math.inf) -> Run:
    """A run on the study's files as they are now."""
    inputs = gather(study, out, most_bytes)
    return Run(inputs, all_steps(inputs.study))
