"""Semi-supervised discrete choice models. These names are the whole public interface."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ssldcm_pipeline.choices.data import ChoiceData
    from ssldcm_pipeline.dask_cluster.client import cluster
    from ssldcm_pipeline.display import progress
    from ssldcm_pipeline.errors import InputError, ModelWarning
    from ssldcm_pipeline.estimators.auto.estimator import Auto
    from ssldcm_pipeline.estimators.bookings.estimator import BookingsLogit
    from ssldcm_pipeline.estimators.latent.estimator import LatentClass
    from ssldcm_pipeline.estimators.logit import Logit
    from ssldcm_pipeline.estimators.mixed import MixedLogit
    from ssldcm_pipeline.estimators.nested import NestedLogit
    from ssldcm_pipeline.estimators.paper.cluster_label import ClusterLabel
    from ssldcm_pipeline.estimators.paper.em import EM
    from ssldcm_pipeline.estimators.paper.xcl import XCL1, XCL2
    from ssldcm_pipeline.estimators.registry import load

__version__ = "0.1.0"
__all__ = [
    "EM", "XCL1", "XCL2", "Auto", "BookingsLogit", "ChoiceData", "ClusterLabel", "InputError",
    "LatentClass", "Logit", "MixedLogit", "ModelWarning", "NestedLogit", "cluster", "load",
    "progress",
]  # fmt: skip

# A clone without symlinks has text files in place of assets/ and sql/, which lie one folder up.
if (Path(__file__).parent / "sql").is_file():
    __path__.append(str(Path(__file__).parent.parent))

# Each name loads on first use, so that `ssldcm --help` need not wait for pandas and Numba.
_MODULES = {
    "Auto": "estimators.auto.estimator",
    "BookingsLogit": "estimators.bookings.estimator",
    "ChoiceData": "choices.data",
    "ClusterLabel": "estimators.paper.cluster_label",
    "EM": "estimators.paper.em",
    "InputError": "errors",
    "LatentClass": "estimators.latent.estimator",
    "Logit": "estimators.logit",
    "MixedLogit": "estimators.mixed",
    "ModelWarning": "errors",
    "NestedLogit": "estimators.nested",
    "XCL1": "estimators.paper.xcl",
    "XCL2": "estimators.paper.xcl",
    "cluster": "dask_cluster.client",
    "progress": "display",
    "load": "estimators.registry",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
