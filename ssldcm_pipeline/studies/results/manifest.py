"""Reading the record that a study leaves in its output folder."""

from pathlib import Path
from typing import Any

from ssldcm_pipeline.errors import InputError, check_format
from ssldcm_pipeline.storage.writing import read_json

FORMAT_VERSION = 1
"""Of the output folder, as its manifests record it."""


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The manifest of the last successful run, unless there is none or it is damaged."""
    try:
        manifest = read_json(folder / "manifest.json")
    except InputError:
        return None
    if not isinstance(manifest, dict) or "format_version" not in manifest:
        return None
    check_format(manifest["format_version"], FORMAT_VERSION, f"The output folder {folder}")
    return manifest
