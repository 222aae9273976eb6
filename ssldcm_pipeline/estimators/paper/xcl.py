"""XCL1 and XCL2 (the paper's sections 2.4 and 2.5): clusters that split while the BIC rises."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.errors import at_least
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.paper.cluster_label import Clustering, fit_cluster, with_segments
from ssldcm_pipeline.estimators.segments import FeatureSpace
from ssldcm_pipeline.logit.clustering import k_means
from ssldcm_pipeline.logit.newton import Solution
from ssldcm_pipeline.models.model import Model


@dataclass(eq=False)
class Cluster:
    tree: "Tree"
    number: int
    members: np.ndarray

    @property
    def points(self) -> np.ndarray:
        return self.tree.space.points[self.members]

    @cached_property
    def teacher(self) -> Solution:
        return fit_cluster(self.tree.space.solver, self.members)

    @cached_property
    def log_likelihood(self) -> float:
        """Of the real and pseudo-labels, after a refit on both."""
        solver, coef = self.tree.space.solver, self.teacher.coef
        return solver.fit_pooled(self.members, coef[None], 0, self.tree.hard, self.teacher).at.value


class Tree:
    """The current clusters (R_C), and a record of every split tried."""

    def __init__(self, space: FeatureSpace, hard: bool, enough: Callable[..., bool]) -> None:
        self.space, self.training, self.hard, self.enough = space, space.training, hard, enough
        self.random = np.random.default_rng(self.training.settings.seed)
        self.splits: list[dict[str, Any]] = []
        self._seen: dict[bytes, Cluster] = {}
        self.clusters = [self._cluster(np.arange(len(space.points)))]

    def _cluster(self, members: np.ndarray) -> Cluster:
        """k-means often finds the same part again, and then it need not be fitted again."""
        return self._seen.setdefault(members.tobytes(), Cluster(self, len(self._seen), members))

    def bic(self, clusters: Sequence[Cluster]) -> float:
        """Log-likelihood less a penalty, so greater is better."""
        requests = sum(self.training.sample.weight[c.members].sum() for c in clusters)
        penalty = len(clusters) * len(self.training.scaling.scale) / 2 * np.log(requests)
        return float(sum(cluster.log_likelihood for cluster in clusters) - penalty)

    def seed(self) -> int:
        return int(self.random.integers(2**31))

    def partition(
        self, parents: Sequence[Cluster], start: int | np.ndarray, seed: int
    ) -> list[np.ndarray]:
        members = np.sort(np.concatenate([parent.members for parent in parents]))
        given = self.space.points[members], start, seed
        part = self.space.solver.shared.once(partial(k_means, *given), "k-means", *given)
        return [] if part is None else [members[part == k] for k in range(part.max() + 1)]

    def viable(self, parts: list[np.ndarray]) -> bool:
        return len(parts) > 1 and all(self.enough(self.training, part) for part in parts)

    def try_split(
        self, parents: list[Cluster], parts: list[np.ndarray], first: bool = False
    ) -> bool:
        """Replace `parents` by `parts` if each has enough labels and the BIC rises."""
        children, before, after = [self._cluster(part) for part in parts], np.nan, np.nan
        if not self.viable(parts):
            kept, reason = False, "too few labels" if parts else "identical request features"
        else:
            before, after = self.bic(parents), self.bic(children)
            kept = first or after > before
            reason = "first split" if first else "BIC rose" if kept else "BIC did not rise"
        self.splits.append(
            {
                "parents": [parent.number for parent in parents],
                "children": [child.number for child in children],
                "requests": [len(part) for part in parts],
                "labeled": [int(self.training.data.labeled[part].sum()) for part in parts],
                "bic_before": before,
                "bic_after": after,
                "kept": kept,
                "reason": reason,
            }
        )
        if kept:
            self.clusters = [c for c in self.clusters if c not in parents] + children
        return kept


@dataclass(eq=False, kw_only=True)
class XCL1(Clustering):
    """Start from two clusters, and split each in two while that raises the BIC.

    `max_clusters` is K_max. A split gets `max_tries` (IterNumMax) random directions to leave enough
    labels on both sides. `splits_` lists every split tried, with its BICs and its fate.
    """

    max_clusters: int = 6
    max_tries: int = 5

    def _procedure(self, solver: Solver) -> Model:
        training = solver.training
        at_least("max_clusters", self.max_clusters, 2)
        at_least("max_tries", self.max_tries, 1)
        tree = Tree(FeatureSpace(solver, self.request_features), self._hard, self._enough)
        if self._split_in_two(tree, tree.clusters[0], first=True):
            self._grow(tree)
        else:
            training.note(
                f"{type(self).__name__} used one cluster: its first split failed "
                f"({tree.splits[-1]['reason']})."
            )
        cluster = np.zeros(len(training.data), np.int16)
        for number, leaf in enumerate(tree.clusters):
            cluster[leaf.members] = number
        teachers = np.array([leaf.teacher.coef for leaf in tree.clusters])
        everyone = np.arange(len(cluster))
        pooled = solver.fit_pooled(everyone, teachers, cluster, self._hard, solver.baseline)
        return with_segments(training.model(pooled), tree.space, cluster, teachers).with_details(
            splits=pd.DataFrame(tree.splits),
            segment_nodes=[leaf.number for leaf in tree.clusters],
        )

    def _grow(self, tree: Tree) -> None:
        """Algorithm 1: rounds over the clusters, until a round changes nothing."""
        grew = True
        while grew:
            grew = False
            for cluster in list(tree.clusters):
                if len(tree.clusters) < self.max_clusters:
                    grew |= self._split_in_two(tree, cluster)

    def _split_in_two(self, tree: Tree, cluster: Cluster, first: bool = False) -> bool:
        centroid = cluster.points.mean(axis=0)
        radius = np.linalg.norm(cluster.points - centroid, axis=1).mean()
        hopeless = not self._enough(tree.training, cluster.members, parts=2)
        for left in reversed(range(self.max_tries)):
            direction = tree.random.uniform(-1, 1, len(centroid))
            offset = radius * direction / np.linalg.norm(direction)
            start = 2 if first else np.array([centroid + offset, centroid - offset])
            seed = tree.seed()
            if hopeless and left:  # only the last try is recorded
                continue
            if tree.viable(parts := tree.partition([cluster], start, seed)):
                break
        return tree.try_split([cluster], parts, first)


@dataclass(eq=False, kw_only=True)
class XCL2(XCL1):
    """XCL1, and when that stalls, split a pair of clusters in three around their midpoint."""

    def _grow(self, tree: Tree) -> None:
        """Algorithm 2."""
        super()._grow(tree)
        while len(tree.clusters) < self.max_clusters and self._split_a_pair(tree):
            super()._grow(tree)

    def _split_a_pair(self, tree: Tree) -> bool:
        pairs = list(combinations(tree.clusters, 2))
        for pair in (list(pairs[i]) for i in tree.random.permutation(len(pairs))):
            one, other = (cluster.points.mean(axis=0) for cluster in pair)
            parts = tree.partition(pair, np.array([one, other, (one + other) / 2]), tree.seed())
            if len(parts) != 2 and tree.try_split(pair, parts):
                return True
        return False
