"""Figures 10 and 11: how XCL1's and XCL2's clusters grew, with the splits that were dropped."""

from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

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
            text[child] = f"{size:,}\n{labeled:,} labeled"
            level[child] = depth
            parents[child] = split.parents
    across, edges = _layout(level, parents)
    rows = max(level.values()) + 1
    with drawing(chart := Chart(title), (5.0, 0.9 + 0.95 * rows)) as axes:
        axes.set_position((0.02, 0.02, 0.96, 1 - 0.35 / axes.figure.get_figheight()))  # type: ignore[union-attr]
        axes.set(xlim=(0, 1), ylim=(rows - 0.4, -0.5))
        axes.set_axis_off()
        for upper, lower in edges:  # slanted only between rows, where there is no box
            x = [across[upper]] * 2 + [across[lower]] * 2
            y = np.array([0, 0.33, 0.67, 1]) + upper[1]
            axes.plot(x, y, color="#999999", linewidth=1)
        font = {"ha": "center", "va": "center", "size": 7 if len(model.segment_nodes_) > 4 else 9}
        for node, depth in level.items():
            final = node in model.segment_nodes_
            fill = "#dcefe8" if final else "white"
            box = {"boxstyle": "round,pad=0.35", "fc": fill, "ec": "#555555"}
            words = text[node] + (f"\n✕ {fate[node]}" if final and node in fate else "")
            axes.text(across[node, depth], depth, words, font, bbox=box)
    return chart


Spot = tuple[int, int]
"""A cluster in a row. One that is split later keeps a spot in each row until then, for its edge."""


def _layout(
    level: dict[int, int], parents: dict[int, list[int]]
) -> tuple[dict[Spot, float], list[tuple[Spot, Spot]]]:
    """From 0 to 1: each row in the order of the row above, with room for every box."""
    edges = [
        ((p, row - 1), (p if row < level[node] else node, row))
        for node in level
        for p in parents[node]
        for row in range(level[p] + 1, level[node] + 1)
    ]
    edges, across = list(dict.fromkeys(edges)), {(0, 0): 0.5}
    for row in range(1, max(level.values()) + 1):
        above = {
            b: float(np.mean([across[a] for a, same in edges if same == b]))
            for _, b in edges
            if b[1] == row
        }
        spots = sorted(above, key=lambda spot: (above[spot], spot))
        gap, steps = min(0.26, 0.8 / max(len(spots) - 1, 1)), np.arange(len(spots))
        left = isotonic_regression([above[spot] for spot in spots] - gap * steps).x
        left = np.clip(left, 0.1, 0.9 - gap * steps[-1])
        across.update(zip(spots, left + gap * steps, strict=True))
    return across, edges
