"""Figures 10 and 11: how XCL1's and XCL2's clusters grew, with the splits that were dropped."""

from itertools import groupby, pairwise
from typing import Any

from ssldcm_pipeline.report.figures import Chart, drawing

_FATES = {
    "BIC did not rise": "lower BIC",
    "identical request features": "no spread",
    "too few labels": "few labels",
}


def cluster_tree(model: Any, title: str) -> Chart:
    """A row per generation. A split of a pair of clusters has two parents."""
    text = {0: f"{model.n_requests_:,}\n{model.n_labeled_:,} labeled"}
    level, parents, fate = {0: 0}, {0: list[int]()}, {}
    for split in model.splits_.itertuples():
        if not split.kept:
            if len(split.parents) == 1:
                fate[split.parents[0]] = _FATES.get(split.reason, split.reason)
            continue
        depth = 1 + max(level[parent] for parent in split.parents)
        for child, size, labeled in zip(split.children, split.requests, split.labeled, strict=True):
            text[child], level[child], parents[child] = (
                f"{size:,}\n{labeled:,} labeled",
                depth,
                split.parents,
            )
    across, rows = _places(level, parents), max(level.values()) + 1
    with drawing(chart := Chart(title), (5.0, 0.9 + 0.95 * rows)) as axes:
        axes.set_position((0.02, 0.02, 0.96, 1 - 0.35 / axes.figure.get_figheight()))  # type: ignore[union-attr]
        axes.set(xlim=(0, 1), ylim=(rows - 0.4, -0.5))
        axes.set_axis_off()
        for node, depth in level.items():
            final = node in model.segment_nodes_
            for parent in parents[node]:
                axes.plot([across[parent], across[node]], [level[parent], depth], color="#999999")
            box = {
                "boxstyle": "round,pad=0.35",
                "fc": "#dcefe8" if final else "white",
                "ec": "#555555",
            }
            words = text[node] + (f"\n✕ {fate[node]}" if final and node in fate else "")
            axes.text(
                across[node],
                depth,
                words,
                ha="center",
                va="center",
                fontsize=7 if len(model.segment_nodes_) > 4 else 9,
                bbox=box,
            )
    return chart


def _places(level: dict[int, int], parents: dict[int, list[int]]) -> dict[int, float]:
    """From 0 to 1: the final clusters evenly spaced, and each parent over its children."""
    order = [0]
    for sources, group in groupby(list(parents)[1:], key=parents.__getitem__):
        at = min(map(order.index, sources)) + 1
        order[at:at] = group
    split = {parent for sources in parents.values() for parent in sources}
    leaves = [node for node in order if node not in split]
    across = {node: (place + 0.5) / len(leaves) for place, node in enumerate(leaves)}
    for node in sorted(split, key=level.__getitem__, reverse=True):
        below = [across[child] for child in parents if node in parents[child]]
        across[node] = sum(below) / len(below)
    for depth in set(level.values()):  # the two parents of one split would sit on each other
        row = sorted((node for node in order if level[node] == depth), key=across.__getitem__)
        for left, right in pairwise(row):
            across[right] = max(across[right], across[left] + 1 / max(len(leaves), 5))
        excess = max(across[row[-1]] - 0.92, 0)
        across |= {node: across[node] - excess for node in row}
    return across
