"""Cluster-and-label (the paper's section 2.3)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssldcm_pipeline.errors import at_least
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.fitting.training import Training
from ssldcm_pipeline.estimators.paper.pseudo_labeling import PseudoLabeling
from ssldcm_pipeline.estimators.segments import FeatureSpace
from ssldcm_pipeline.logit.clustering import k_means
from ssldcm_pipeline.logit.newton import Solution
from ssldcm_pipeline.models.model import Model


@dataclass(eq=False, kw_only=True)
class Clustering(PseudoLabeling):
    """Each cluster's own logit labels its unlabeled requests; the result is one pooled logit.

    A cluster needs more than `min_labels` (m) labeled requests; the default is the number of terms,
    and at least 10. The clusters stay in `segments_`, `segment_coef_`, `centroids_` and `labels_`.
    """

    request_features: Sequence[str] | None = None
    min_labels: int | None = None

    def _enough(self, training: Training, members: np.ndarray, parts: int = 1) -> bool:
        least = max(10, len(training.names)) if self.min_labels is None else self.min_labels
        at_least("min_labels", least, 0)
        return len(training.labeled_among(members)) >= parts * (least + 1)


def with_segments(
    model: Model, space: FeatureSpace, cluster: np.ndarray, coefs: np.ndarray
) -> Model:
    tables = space.describe(np.eye(len(coefs))[cluster], coefs)
    centroids = tables["segments"].iloc[:, 2:].set_axis(space.encoder.names, axis=1)
    return model.with_details(n_clusters=len(coefs), labels=cluster, centroids=centroids, **tables)


def fit_cluster(solver: Solver, members: np.ndarray) -> Solution:
    """A cluster's logit on its real labels."""
    return solver.fit_labels(solver.training.labeled_among(members), solver.baseline)


@dataclass(eq=False, kw_only=True)
class ClusterLabel(Clustering):
    """k-means with `n_clusters` (K) clusters; given several, it picks one by validation."""

    n_clusters: int | Sequence[int] = (2, 3, 4, 5, 6)

    def _procedure(self, solver: Solver) -> Model:
        training = solver.training
        space = FeatureSpace(solver, self.request_features)
        segments: dict[int, tuple[np.ndarray, np.ndarray]] = {}

        def fit(part: Solver, count: int, near: Solution | None) -> Solution:
            at_least("n_clusters", count, 1)
            cluster = space.shared(k_means, count, training.settings.seed)
            if cluster is None:
                cluster = np.zeros(len(space.points), np.int16)
            clusters = (np.flatnonzero(cluster == k) for k in range(cluster.max() + 1))
            teachers = np.array([self._teacher(part, members).coef for members in clusters])
            segments.setdefault(count, (cluster, teachers))
            start = part.baseline if near is None else replace(part.baseline, coef=near.coef)
            everyone = np.arange(len(cluster))
            return part.fit_pooled(everyone, teachers, cluster, self._hard, start, near is not None)

        count, model = self._choose(solver, "n_clusters", fit)
        cluster, teachers = segments[count]
        if len(teachers) < count:
            training.note(
                f"The request features take fewer than {count} values, so CL used one cluster."
            )
        elif not all(self._enough(training, np.flatnonzero(cluster == k)) for k in range(count)):
            training.note(
                "Some of CL's clusters have too few labels for a model of their own. The fit on "
                "all labels gave them their pseudo-labels."
            )
        return with_segments(model, space, cluster, teachers)

    def _teacher(self, solver: Solver, members: np.ndarray) -> Solution:
        enough = self._enough(solver.training, members)
        return fit_cluster(solver, members) if enough else solver.baseline
