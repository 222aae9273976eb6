"""The Dagster layer, generated from the steps."""

from ssldcm_pipeline.assets.definitions import study_definitions

__all__ = ["study_definitions"]
