"""Every algorithm, once. Study files, Auto, assets, the report and `load` read this table."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from os import PathLike
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Literal

from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.models import files
from ssldcm_pipeline.models.model import Model

Evidence = Literal["request_features", "candidates", "bookings", "hidden labels", "nests", "random"]


@dataclass(frozen=True)
class Algorithm:
    path: str
    """The estimator's module here and its class. It is named, not imported, since Auto takes its
    members from this table."""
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

    @property
    def estimator(self) -> type[Estimator]:
        return resolve_name(f"{__package__}.{self.path}")

    def sees(self, evidence: Evidence) -> bool:
        return evidence in (self.needs, *self.uses)

    def build(self, **settings: Any) -> Estimator:
        """The estimator, with those of `settings` that it has."""
        known = {setting.name for setting in fields(self.estimator)}
        given = {name: value for name, value in settings.items() if name in known}
        return self.estimator(**given | dict(self.settings))


ALGORITHMS = {
    "baseline": Algorithm(
        "logit:Logit", "Baseline", "The penalised logit on real labels alone.", "#555555", "o",
        in_paper=True,
    ),
    "em": Algorithm(
        "paper.em:EM", "EM", "Labels a share of the unlabeled requests, refits, and repeats.",
        "#0072b2", "s", settings={"beta": (0.05, 0.1)}, in_paper=True,
    ),
    "cl": Algorithm(
        "paper.cluster_label:ClusterLabel", "CL",
        "k-means clusters, each labeled by its own logit.", "#e69f00", "^",
        needs="request_features", in_paper=True,
    ),
    "xcl1": Algorithm(
        "paper.xcl:XCL1", "XCL1", "Clusters that split in two while the BIC rises.", "#009e73", "D",
        needs="request_features", in_paper=True,
    ),
    "xcl2": Algorithm(
        "paper.xcl:XCL2", "XCL2", "XCL1, with pairs of clusters also split in three.", "#cc79a7",
        "v", needs="request_features", extends="xcl1", in_paper=True,
    ),
    "partial": Algorithm(
        "logit:Logit", "Partial labels", "The baseline, plus requests with candidates.", "#56b4e9",
        "P", needs="candidates",
    ),
    "latent_class": Algorithm(
        "latent.estimator:LatentClass", "Latent classes",
        "A mixture of logits over request features.", "#8c564b", "X", needs="request_features",
    ),
    "nested": Algorithm(
        "nested:NestedLogit", "Nested logit", "Offers in one nest are closer substitutes.",
        "#882255", "h", settings={"solver": "newton"}, needs="nests",
    ),
    "mixed": Algorithm(
        "mixed:MixedLogit", "Mixed logit", "Tastes vary between customers.", "#44aa99", "p",
        settings={"solver": "newton"}, needs="random",
    ),
    "bookings": Algorithm(
        "bookings.estimator:BookingsLogit", "Bookings",
        "Also learns from bookings that have no request id.", "#d55e00", "*",
        settings={"solver": "newton"}, needs="bookings",
    ),
    "auto": Algorithm(
        "auto.estimator:Auto", "Auto", "The baseline, unless validation supports something better.",
        "#332288", "o", uses=("request_features", "candidates", "bookings", "nests", "random"),
    ),
    "averaged": Algorithm(
        "auto.averaged:Averaged", "Averaged logit", "Averages over priors and uncertainty.",
        "#117733", "o", in_studies=False,
    ),
    "ceiling": Algorithm(
        "logit:Logit", "All labels", "The baseline with no label hidden.", "#999999", "_",
        needs="hidden labels",
    ),
}  # fmt: skip


def load(path: str | PathLike[str]) -> Estimator:
    """Read a model that `save` or a study wrote."""
    model = files.load(Path(path))
    try:
        return around(model)
    except (KeyError, TypeError) as error:
        raise files.damaged(path, error) from None


def around(model: Model) -> Estimator:
    """The fitted estimator that made `model`."""
    by_class = {known.path.partition(":")[2]: known for known in ALGORITHMS.values()}
    return by_class[model.estimator].estimator.around(model)
