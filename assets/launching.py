"""Which runs make up a study. The command line, the sensor and the schedule all ask here."""

from collections.abc import Sequence
from typing import Any

import dagster as dg

from ssldcm_pipeline.assets.graph import file_partitions, files_of, key_for
from ssldcm_pipeline.assets.settings import resource_key
from ssldcm_pipeline.studies.run import Run
from ssldcm_pipeline.studies.settings import Study

FEW = 4
"""More new files than this share one run, since starting a run takes longer than most files."""
MANY = 24
"""More than this share one partition too, since Dagster takes longer to record a small file than
we take to read it."""


def job_names(study: Study) -> tuple[str, str]:
    return f"{study.name}_ingest", f"{study.name}_study"


def requests(
    run: Run, instance: dg.DagsterInstance, config: dict[str, Any], few: int = FEW
) -> list[dg.RunRequest]:
    """Runs for the files not yet ingested, and one for the rest with every label percentage.

    They may run side by side: whichever needs a file first ingests it, and the other waits.
    """
    study, names = run.study, [source.name for source in run.inputs.files]
    partitions = str(file_partitions(study).name)
    known = instance.get_dynamic_partitions(partitions)
    covered = {key: files_of(key, run.inputs.by_name) for key in known}
    listed = set[str]().union(*covered.values())
    new = [name for name in names if name not in listed or not run.is_kept("files", name)]
    new = new if len(new) <= MANY else [key_for(new)]
    # A run covers a range of partitions, so those to ingest together must be the last.
    for key in known:
        if not covered[key] or (len(new) > few and key in new):
            instance.delete_dynamic_partition(partitions, key)
    instance.add_dynamic_partitions(partitions, new)
    spans = [[key] for key in new] if len(new) <= few else [new]
    ingest, whole = job_names(study)
    by_percent = any(s.partitions and s.partitions.by == "percent" for s in run.steps.values())
    percents = [str(percent) for percent in study.label_percents if by_percent]
    run_config = {"resources": {resource_key(study): {"config": config}}}
    return [
        dg.RunRequest(job_name=job, run_config=run_config, tags=_covering(keys))
        for job, keys in [*((ingest, span) for span in spans), (whole, percents)]
    ]


def _covering(keys: Sequence[str]) -> dict[str, str]:
    if len(keys) < 2:
        return {"dagster/partition": keys[0]} if keys else {}
    return {
        "dagster/asset_partition_range_start": keys[0],
        "dagster/asset_partition_range_end": keys[-1],
    }
