"""The code location that `ssldcm ui` and `dagster dev` load. $SSLDCM_OUT is the output folder."""

import os
from pathlib import Path

from ssldcm_pipeline.assets.definitions import definitions
from ssldcm_pipeline.studies.watching import served

_out = Path(os.environ.get("SSLDCM_OUT", "out")).resolve()
# With nobody at hand to read an error, a broken file must not hold up the rest.
_studies = [study.changed(skip_broken_files=True) for study in served(_out)]
defs = definitions(_studies, _out, os.environ.get("SSLDCM_SCHEDULER"))
