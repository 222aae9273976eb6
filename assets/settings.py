"""A study's run settings, as a typed resource that hands its assets the run."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Literal

import dagster as dg
from pydantic import Field, PrivateAttr
from threadpoolctl import threadpool_limits

from ssldcm_pipeline.assets.liveness import is_ours, sign_of_life
from ssldcm_pipeline.dask_cluster.client import cluster
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.report.step import start
from ssldcm_pipeline.storage.writing import read_json
from ssldcm_pipeline.studies.results.store import fingerprint
from ssldcm_pipeline.studies.run import Run
from ssldcm_pipeline.studies.settings import Study

under_way: ContextVar[Run | None] = ContextVar("under_way", default=None)
"""The command line's run, which its jobs share."""


class Settings(dg.ConfigurableResource):
    """What one run may change about its study."""

    out: str = Field(description="The output folder.")
    data: list[str] = Field(
        description="Files, folders or globs. If empty: the inbox, or else a synthetic sample."
    )
    seed: int = Field(description="Decides the folds and every other random draw.")
    bookings: str | None = Field(
        None, description="A file or folder of bookings with no request ids."
    )
    coverage: Literal["all", "sample"] = Field(
        "sample", description="Whether those are all the unlabeled requests' bookings."
    )
    outside_option: bool | None = Field(None, description="Whether a search can book nothing.")
    match: list[str] | None = Field(None, description="The columns that tie a booking to offers.")
    log_share: float = Field(1.0, description="The share of the searches that the log holds.")
    solver: Literal["newton", "sgd"] = Field("newton", description="sgd is the paper's solver.")
    skip_broken_files: bool = Field(
        True, description="Set a broken file aside instead of stopping."
    )
    scheduler: str | None = Field(
        None, description="A Dask scheduler's address, to fit on a cluster."
    )
    listing: str | None = Field(
        None, description="A JSON list of files, in place of data that would be too long to show."
    )
    _run: Run | None = PrivateAttr(None)

    @classmethod
    def of(cls, study: Study, out: Path, scheduler: str | None = None) -> "Settings":
        return cls(
            out=str(out),
            bookings=study.bookings.path,
            coverage=study.bookings.coverage,
            match=None if study.bookings.match is None else list(study.bookings.match),
            log_share=study.bookings.log_share,
            outside_option=option if isinstance(option := study.outside_option, bool) else None,
            scheduler=scheduler,
            **study.model_dump(include={"data", "seed", "solver", "skip_broken_files"}),
        )

    @contextmanager
    def yield_for_execution(self, context: dg.InitResourceContext) -> Iterator["Settings"]:
        if context.instance and context.run and is_ours(context.instance, Path(self.out)):
            context.instance.add_run_tags(context.run.run_id, sign_of_life(Path(self.out)))
        # Our own threads do the spreading; BLAS's would only fight them.
        with cluster(self.scheduler), threadpool_limits(1):
            yield self

    def config_for(self, run: Run, data: list[str]) -> dict[str, Any]:
        """For a run on these files. Dagster keeps and checks each run's config, so many files
        are listed in the store instead."""
        config = self.model_dump(exclude_none=True)
        if len(data) <= 50:
            return config | {"data": data}

        def write(folder: Path) -> dict[str, Any]:
            (folder / "files.json").write_text(json.dumps(data))
            return {}

        entry = run.store.get(f"listing-{fingerprint(data)}", write, "listed the files")
        return config | {"listing": str(entry.path / "files.json")}

    def run(self, study: Study) -> Run:
        """One look at the files serves all the assets of a Dagster run."""
        if self._run is None:
            named = study.bookings.match  # it may map the offers' columns to the bookings'
            match: Any = self.match
            if match and isinstance(named, dict):
                match = {name: named.get(name, name) for name in match}
            bookings = {
                "path": self.bookings,
                "coverage": self.coverage,
                "match": match,
                "log_share": self.log_share,
            }
            changed = study.changed(
                data=read_json(Path(self.listing)) if self.listing else self.data,
                seed=self.seed,
                solver=self.solver,
                skip_broken_files=self.skip_broken_files,
                outside_option=self.outside_option,
                bookings=study.bookings.model_dump() | bookings,
            )
            self._run = under_way.get() or start(changed, Path(self.out))
        return self._run


def resource_key(study: Study) -> str:
    return f"{study.name}_settings"


@contextmanager
def running(context: dg.AssetExecutionContext, study: Study) -> Iterator[Run]:
    """The study's run. Bad input fails the step with its message as the description."""
    try:
        yield getattr(context.resources, resource_key(study)).run(study)
    except InputError as error:
        raise dg.Failure(str(error), allow_retries=False) from error
