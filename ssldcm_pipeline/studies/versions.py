"""What besides data and settings decides a result: our code, and the libraries under it."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from importlib.resources import files

from ssldcm_pipeline import __version__

LIBRARIES = ("duckdb", "formulaic", "numba", "numpy", "pandas", "pyarrow", "scikit-learn", "scipy")
INGESTION = ("storage", "choices", "sql", "studies")
ESTIMATION = (*INGESTION, "logit", "estimators")
EVERYTHING = (*ESTIMATION, "report")


@cache
def code_hash(packages: tuple[str, ...]) -> str:
    digest = hashlib.sha256()
    for package in packages:
        for file in sorted(files(f"ssldcm_pipeline.{package}").iterdir(), key=lambda f: f.name):
            if file.name.endswith((".py", ".sql", ".toml", ".html", ".css")):
                digest.update(file.name.encode() + file.read_bytes())
    return digest.hexdigest()[:16]


@cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in LIBRARIES}
    return {"ssldcm": __version__, "python": platform.python_version(), **libraries}
