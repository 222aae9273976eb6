"""What besides data and settings decides a result: our code, and the libraries under it."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

from ssldcm_pipeline import __version__

LIBRARIES = ("duckdb", "formulaic", "numba", "numpy", "pandas", "pyarrow", "scikit-learn", "scipy")
INGESTION = ("storage", "reading", "choices", "sql", "studies")
ESTIMATION = (*INGESTION, "logit", "models", "decisions", "estimators")
EVERYTHING = (*ESTIMATION, "report")


@cache
def code_hash(packages: tuple[str, ...]) -> str:
    digest = hashlib.sha256()
    for package in packages:
        folder = Path(str(files(f"ssldcm_pipeline.{package}")))
        for file in sorted(folder.rglob("*")):
            if file.suffix in (".py", ".sql", ".toml", ".html", ".css"):
                digest.update(file.name.encode() + file.read_bytes())
    return digest.hexdigest()[:16]


@cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in LIBRARIES}
    return {"ssldcm": __version__, "python": platform.python_version(), **libraries}
