"""Figures 10 and 11: how XCL1's and XCL2's clusters grew, with the splits that were dropped."""

from collections import defaultdict
from typing import Any

from ssldcm_pipeline.report.figures import Chart, drawing

_FATES = {"BIC did not rise": "lower BIC", "identical request features": "no spread"}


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
    rows, across = defaultdict(list), {0: 0.5}
    for node, depth in level.items():
        rows[depth].append(node)
    for depth in sorted(rows)[1:]:
        ordered = sorted(rows[depth], key=lambda node: min(across.get(p, 0) for p in parents[node]))
        across |= {node: (place + 0.5) / len(ordered) for place, node in enumerate(ordered)}
    with drawing(chart := Chart(title), (4.6, 0.9 + 0.95 * len(rows))) as axes:
        axes.set_position((0.02, 0.02, 0.96, 1 - 0.35 / axes.figure.get_figheight()))  # type: ignore[union-attr]
        axes.set(xlim=(0, 1), ylim=(len(rows) - 0.4, -0.5))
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
            axes.text(across[node], depth, words, ha="center", va="center", fontsize=7.5, bbox=box)
    return chart
