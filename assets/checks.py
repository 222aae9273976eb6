"""The asset checks, by the step that has them."""

from collections.abc import Iterator
from typing import Any

import dagster as dg

from ssldcm_pipeline.studies.ingest import checks
from ssldcm_pipeline.studies.price_plan import forecast_check
from ssldcm_pipeline.studies.run import Run
from ssldcm_pipeline.studies.settings import Study
from ssldcm_pipeline.studies.steps import OFFERS, PRICE_PLAN


def _check_specs(study: Study) -> list[dg.AssetCheckSpec]:
    key = [study.name, OFFERS.name]
    specs = [
        dg.AssetCheckSpec(check.__name__, asset=key, description=check.__doc__, blocking=True)
        for check in checks.BLOCKING
    ]
    return [
        *specs,
        dg.AssetCheckSpec("files_readable", asset=key, description="No file is broken."),
    ]


def _checked(run: Run) -> Iterator[dg.AssetCheckResult]:
    offers = run.get(OFFERS.name)
    for check in checks.BLOCKING:
        count = check(offers)
        yield dg.AssetCheckResult(
            check_name=check.__name__, passed=not count, metadata={"violations": count}
        )
    errors = [file["error"] for file in offers.info["files"] if file["error"]]
    yield dg.AssetCheckResult(
        check_name="files_readable",
        passed=not errors,
        severity=dg.AssetCheckSeverity.WARN,
        metadata={"errors": dg.MetadataValue.text("\n".join(errors))},
    )


def _forecast_specs(study: Study) -> list[dg.AssetCheckSpec]:
    about = "The last plan's forecast for its day is near what then sold."
    return [
        dg.AssetCheckSpec("forecast_held", asset=[study.name, PRICE_PLAN.name], description=about)
    ]


def _forecast_checked(run: Run) -> Iterator[dg.AssetCheckResult]:
    found = forecast_check(run) or {"passed": True, "note": "There is no earlier plan to compare."}
    yield dg.AssetCheckResult(
        check_name="forecast_held",
        passed=found.pop("passed"),
        severity=dg.AssetCheckSeverity.WARN,
        metadata=found,
    )


CHECKS: dict[str, Any] = {
    OFFERS.name: (_check_specs, _checked),
    PRICE_PLAN.name: (_forecast_specs, _forecast_checked),
}
"""Each step's specs for a study, and its results for a run."""
