"""Every algorithm, once. Study files, assets, the report and `load` all read this table."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from ssldcm_pipeline.estimators.auto.averaged import Averaged
from ssldcm_pipeline.estimators.auto.estimator import Auto
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.bookings.estimator import BookingsLogit
from ssldcm_pipeline.estimators.latent_class import LatentClass
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.estimators.mixed import MixedLogit
from ssldcm_pipeline.estimators.nested import NestedLogit
from ssldcm_pipeline.estimators.paper.cluster_label import ClusterLabel
from ssldcm_pipeline.estimators.paper.em import EM
from ssldcm_pipeline.estimators.paper.xcl import XCL1, XCL2
from ssldcm_pipeline.models import files

Evidence = Literal["request_features", "candidates", "bookings", "hidden labels", "nests", "random"]


@dataclass(frozen=True)
class Algorithm:
    estimator: type[Estimator]
    name: str
    about: str
    colour: str
    marker: str
    _: KW_ONLY
    settings: Mapping[str, Any] = field(default_factory=dict)
    needs: Evidence | None = None
    """What it cannot do without."""
    uses: tuple[Evidence, ...] = ()
    """What else it is given, beyond exact labels."""
    extends: str | None = None
    """An algorithm whose work it begins by repeating."""
    in_paper: bool = False
    in_studies: bool = True

    def sees(self, evidence: Evidence) -> bool:
        return evidence in (self.needs, *self.uses)

    def build(self, **settings: Any) -> Estimator:
        """The estimator, with those of `settings` that it has."""
        known = {setting.name for setting in fields(self.estimator)}
        given = {name: value for name, value in settings.items() if name in known}
        return self.estimator(**given | dict(self.settings))


ALGORITHMS = {
    "baseline": Algorithm(
        Logit, "Baseline", "The penalised logit on real labels alone.", "#555555", "o",
        in_paper=True,
    ),
    "em": Algorithm(
        EM, "EM", "Labels a share of the unlabeled requests, refits, and repeats.", "#0072b2", "s",
        settings={"beta": (0.05, 0.1)}, in_paper=True,
    ),
    "cl": Algorithm(
        ClusterLabel, "CL", "k-means clusters, each labeled by its own logit.", "#e69f00", "^",
        needs="request_features", in_paper=True,
    ),
    "xcl1": Algorithm(
        XCL1, "XCL1", "Clusters that split in two while the BIC rises.", "#009e73", "D",
        needs="request_features", in_paper=True,
    ),
    "xcl2": Algorithm(
        XCL2, "XCL2", "XCL1, with pairs of clusters also split in three.", "#cc79a7", "v",
        needs="request_features", extends="xcl1", in_paper=True,
    ),
    "partial": Algorithm(
        Logit, "Partial labels", "The baseline, plus requests with candidates.", "#56b4e9", "P",
        needs="candidates",
    ),
    "latent_class": Algorithm(
        LatentClass, "Latent classes", "A mixture of logits over request features.", "#8c564b", "X",
        needs="request_features",
    ),
    "nested": Algorithm(
        NestedLogit, "Nested logit", "Offers in one nest are closer substitutes.", "#882255", "h",
        settings={"solver": "newton"}, needs="nests",
    ),
    "mixed": Algorithm(
        MixedLogit, "Mixed logit", "Tastes vary between customers.", "#44aa99", "p",
        settings={"solver": "newton"}, needs="random",
    ),
    "bookings": Algorithm(
        BookingsLogit, "Bookings", "Also learns from bookings that have no request id.", "#d55e00",
        "*", settings={"solver": "newton"}, needs="bookings",
    ),
    "auto": Algorithm(
        Auto, "Auto", "The baseline, unless validation supports something better.", "#332288", "o",
        uses=("request_features", "candidates", "bookings", "nests", "random"),
    ),
    "averaged": Algorithm(
        Averaged, "Averaged logit", "Averages over priors and uncertainty.", "#117733", "o",
        in_studies=False,
    ),
    "ceiling": Algorithm(
        Logit, "All labels", "The baseline with no label hidden.", "#999999", "_",
        needs="hidden labels",
    ),
}  # fmt: skip


def load(path: str | PathLike[str]) -> Estimator:
    """Read a model that `save` or a study wrote."""
    model = files.load(Path(path))
    kinds = {algorithm.estimator.__name__: algorithm.estimator for algorithm in ALGORITHMS.values()}
    try:
        return kinds[model.estimator].around(model)
    except (KeyError, TypeError) as error:
        raise files.damaged(path, error) from None
