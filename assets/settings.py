"""A study's run settings, as a typed resource that hands its assets the run."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import dagster as dg
from pydantic import Field, PrivateAttr
from threadpoolctl import threadpool_limits

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.logit.distributed import cluster
from ssldcm_pipeline.report.step import start
from ssldcm_pipeline.studies.run import Run
from ssldcm_pipeline.studies.settings import Study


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
    _run: Run | None = PrivateAttr(None)

    @classmethod
    def of(cls, study: Study, out: Path, scheduler: str | None = None) -> "Settings":
        return cls(
            out=str(out),
            bookings=study.bookings.path,
            coverage=study.bookings.coverage,
            match=study.bookings.match,
            log_share=study.bookings.log_share,
            outside_option=option if isinstance(option := study.outside_option, bool) else None,
            scheduler=scheduler,
            **study.model_dump(include={"data", "seed", "solver", "skip_broken_files"}),
        )

    @contextmanager
    def yield_for_execution(self, context: dg.InitResourceContext) -> Iterator["Settings"]:
        # Our own threads do the spreading; BLAS's would only fight them.
        with cluster(self.scheduler), threadpool_limits(1):
            yield self

    def run(self, study: Study) -> Run:
        """One look at the files serves all the assets of a Dagster run."""
        if self._run is None:
            bookings = {
                "path": self.bookings,
                "coverage": self.coverage,
                "match": self.match,
                "log_share": self.log_share,
            }
            changed = study.changed(
                data=self.data,
                seed=self.seed,
                solver=self.solver,
                skip_broken_files=self.skip_broken_files,
                outside_option=self.outside_option,
                bookings=study.bookings.model_dump() | bookings,
            )
            self._run = start(changed, Path(self.out))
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
