"""The passes of the nested logit: a tree of nests, whose leaves are rows' memberships of them.

A nest's value is W = λ log Σ exp(U / λ) over its children, where a leaf's U is its row's utility
plus the log of its allocation. A child has the conditional probability q = exp((U - W) / λ), and d
is the gradient of log q. The parameters are the terms', then the log of each λ, then the
allocations' logits.

The Hessian of any label is a weighted sum of d d' over the children, plus terms in λ and the
allocations, less the label's covariance over its leaves. Of a ranking, only the first choice
counts.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import int64, uint64

from ssldcm_pipeline.logit.compiling import kernel, step
from ssldcm_pipeline.logit.family import PARTIAL, Labels
from ssldcm_pipeline.logit.kernels import (
    TILE_ROWS,
    Floats,
    Ints,
    add_products,
    aligned,
    deviations,
    softmax,
    utilities,
    widest,
)
from ssldcm_pipeline.logit.simd import WIDTH, compact, load, same, store, total

NONE = -1
"""No membership, no parent but the root, or a λ that is fixed at 1."""


class Net(NamedTuple):
    """The last membership and the last nest, whose λ is 1, are for rows that stand alone."""

    nest_of: Ints
    parent: Ints
    which: Ints
    lam: Floats
    log_share: Floats
    share_slope: Floats
    """By membership, of its `log_share`. Empty unless allocations are estimated."""


class _Nodes(NamedTuple):
    """One request's nests, each after its parent. Node 0 is the root."""

    slot: Ints
    """By nest: its node, or `NONE`."""
    nest: Ints
    up: Ints
    which: Ints
    first: Ints
    """Its leaves are those from here to `last`. A node holds leaves or nests, never both."""
    last: Ints
    lam: Floats
    inclusive: Floats
    """W / λ."""
    log_q: Floats
    log_p: Floats
    entropy: Floats
    flow: Floats
    """The share of the label that passes through."""
    pull: Floats
    """The weight of W's Hessian in the label's."""
    slope: Floats
    """Of W."""
    d: Floats
    path: Floats
    """The sum of d from the root."""


class _Leaves(NamedTuple):
    """One request's memberships, node by node. Their d is in the tile `z`, with the weights `w`."""

    utility: Floats
    """By row."""
    among: Floats
    """By row: the log probability of the label that it is part of."""
    found: Ints
    """The row, node and membership of each, in the order of the rows."""
    row: Ints
    up: Ints
    member: Ints
    marked: Ints
    """Those that the label is on, in the order of their rows."""
    value: Floats
    """U / λ."""
    q: Floats
    log_q: Floats
    flow: Floats
    """By index in `marked`: its share of the label."""
    terms: Floats
    shares: Floats
    """With `terms`: the gradient of each one's U."""
    z: Floats
    w: Floats


@kernel
def _room(net: Net, layers: int, size: int, terms: int, parameters: int) -> tuple[_Nodes, _Leaves]:
    most, count = min(len(net.parent), 8 * layers * size) + 1, layers * size
    a, i, m = np.zeros((7, most)), np.zeros((5, most), np.int64), np.zeros((3, most, parameters))
    nodes = _Nodes(
        np.full(len(net.parent), NONE), i[0], i[1], i[2], i[3], i[4],
        a[0], a[1], a[2], a[3], a[4], a[5], a[6], m[0], m[1], m[2],
    )  # fmt: skip
    a, i, columns = aligned(6, count), np.zeros((4, count), np.int64), TILE_ROWS + 2 * count + most
    u, z = aligned(parameters, count), aligned((parameters + 3) // 4 * 4, columns)
    return nodes, _Leaves(
        a[0], a[1], np.zeros((count, 3), np.int64), i[0], i[1], i[2], i[3],
        a[2], a[3], a[4], a[5], u[:terms], u[terms:], z, aligned(1, columns)[0],
    )  # fmt: skip


@step
def _add_node(nest: int, known: int, net: Net, nodes: _Nodes) -> int:
    """Add a nest and its ancestors, the outermost first. Returns the number of nodes."""
    while nodes.slot[nest] == NONE:
        new = nest
        while net.parent[new] != NONE and nodes.slot[net.parent[new]] == NONE:
            new = net.parent[new]
        nodes.up[known] = 0 if net.parent[new] == NONE else nodes.slot[net.parent[new]]
        nodes.slot[new], nodes.nest[known], nodes.last[known] = known, new, 0
        nodes.lam[known], nodes.which[known] = net.lam[new], net.which[new]
        known += 1
    return known


@step
def _grow(
    codes: Ints, start: int, size: int, net: Net, nodes: _Nodes, leaves: _Leaves
) -> tuple[Any, Any]:
    """Lay out a request's tree, and return its numbers of leaves and of nodes."""
    count, known, found, layers = uint64(0), int64(1), leaves.found, uint64(len(codes))
    nodes.lam[0], nodes.which[0], nodes.last[0] = 1.0, NONE, 0
    for j in range(size):
        for layer in range(layers):
            member = int64(codes[layer, start + j])
            if member == NONE and layer:  # the first layer is empty only if all are
                continue
            nest = uint64(net.nest_of[member])
            if nodes.slot[nest] == NONE:
                known = _add_node(int64(nest), known, net, nodes)
            node = uint64(nodes.slot[nest])
            found[count, 0], found[count, 1], found[count, 2] = j, node, member
            nodes.last[node] += 1
            count += uint64(1)
    placed = 0
    for n in range(1, known):
        nodes.first[n], placed, nodes.last[n] = placed, placed + nodes.last[n], placed
        nodes.slot[nodes.nest[n]] = NONE
    return int64(count), known


@step
def _sort(count: int, target: Floats, net: Net, nodes: _Nodes, leaves: _Leaves) -> tuple[int, bool]:
    """Put each node's leaves together. Returns how many are marked, and whether any has moved."""
    marked, moved = 0, False
    for k in range(uint64(count)):
        row, n, member = uint64(leaves.found[k, 0]), uint64(leaves.found[k, 1]), leaves.found[k, 2]
        e = uint64(nodes.last[n])
        nodes.last[n] += 1
        leaves.row[e], leaves.up[e], leaves.member[e] = row, n, member
        leaves.value[e] = (leaves.utility[row] + net.log_share[member]) / nodes.lam[n]
        moved |= e != row
        if target[row] > 0:
            leaves.marked[marked], marked = e, marked + 1
    return marked, moved


@step
def _log_add(one: float, other: float) -> float:
    return max(one, other) + math.log1p(math.exp(-abs(one - other))) if one > -np.inf else other


@step
def _probabilities(known: int, nodes: _Nodes, leaves: _Leaves) -> None:
    for n in range(known):
        at, last = nodes.first[n], nodes.last[n]
        nodes.inclusive[n], entropy = -np.inf, same(0.0)
        if last > at:
            nodes.inclusive[n] = softmax(leaves.value[at:], uint64(last - at), leaves.q[at:])
        for e in range(at, last, WIDTH):
            log_q = load(leaves.value, e, last - e) - nodes.inclusive[n]
            store(leaves.log_q, e, log_q)
            entropy += load(leaves.q, e, last - e) * log_q
        nodes.entropy[n] = -total(entropy)
    for n in range(known - 1, 0, -1):
        up = nodes.up[n]
        nodes.log_q[n] = nodes.inclusive[n] * nodes.lam[n] / nodes.lam[up]
        nodes.inclusive[up] = _log_add(nodes.inclusive[up], nodes.log_q[n])
    for n in range(known):
        nodes.log_q[n] = nodes.log_q[n] - nodes.inclusive[nodes.up[n]] if n else 0.0
        nodes.log_p[n] = nodes.log_p[nodes.up[n]] + nodes.log_q[n] if n else 0.0


@step
def _leaf_slopes(
    x: Floats, start: int, count: int, moved: bool, known: int, at: int,
    net: Net, nodes: _Nodes, leaves: _Leaves,
) -> None:  # fmt: skip
    """Within a nest, the leaves are an MNL of their own."""
    terms, size, z = x.shape[0], nodes.slope.shape[1], leaves.z
    for t in range(uint64(terms * moved)):
        for e in range(uint64(count)):
            leaves.terms[t, e] = x[t, start + uint64(leaves.row[e])]
    for e in range(count if len(net.share_slope) else 0):
        for t in range(size - terms):
            leaves.shares[t, e] = net.share_slope[leaves.member[e], t]
    source, origin = (leaves.terms, uint64(0)) if moved else (x, start)
    for n in range(known):
        first, rows, slope = nodes.first[n], nodes.last[n] - nodes.first[n], nodes.slope[n]
        for t in range(size):
            slope[t] = 0.0
        if not rows:
            continue
        q, column, unit = leaves.q[first:], at + uint64(first), 1.0 / nodes.lam[n]
        deviations(source, origin + uint64(first), uint64(rows), q, z, column, slope, unit)
        if len(net.share_slope):
            rest = z[terms:], column, slope[terms:], unit
            deviations(leaves.shares, uint64(first), uint64(rows), q, *rest)
        for t in range(size - terms):
            index, kept = (terms + t) * z.shape[1] + int64(column), rows * len(net.share_slope[:1])
            for j in range(0, rows, WIDTH):
                d = load(z, index + j, kept - j)
                if t == nodes.which[n]:
                    d = d - (load(leaves.log_q, first + j, rows - j) + nodes.entropy[n])
                store(z, index + j, d)


@step
def _node_slopes(terms: int, known: int, nodes: _Nodes) -> None:
    """Every node's d and path."""
    size, slope = nodes.slope.shape[1], nodes.slope
    for n in range(known - 1, 0, -1):
        up, q = nodes.up[n], math.exp(nodes.log_q[n])
        if nodes.which[n] != NONE:
            slope[n, terms + nodes.which[n]] += nodes.lam[n] * nodes.entropy[n]
        nodes.entropy[up] -= q * nodes.log_q[n]
        for t in range(size):
            slope[up, t] += q * slope[n, t]
    for n in range(1, known):
        up = nodes.up[n]
        for t in range(size):
            nodes.d[n, t] = (slope[n, t] - slope[up, t]) / nodes.lam[up]
        if nodes.which[up] != NONE:
            nodes.d[n, terms + nodes.which[up]] -= nodes.log_q[n]
        for t in range(size):
            nodes.path[n, t] = nodes.path[up, t] + nodes.d[n, t]


@step
def _label(target: Floats, marked: Ints, partial: bool, nodes: _Nodes, leaves: _Leaves) -> float:
    """The log-likelihood. Leaves each marked leaf's share of the label in `flow`."""
    value = -np.inf if partial else 0.0
    for k, e in enumerate(marked):
        j = leaves.row[e]
        leaves.flow[k] = leaves.log_q[e] + nodes.log_p[leaves.up[e]]
        earlier = leaves.among[j] if k and leaves.row[marked[k - 1]] == j else -np.inf
        leaves.among[j] = log_p = _log_add(earlier, leaves.flow[k])
        if k == len(marked) - 1 or leaves.row[marked[k + 1]] != j:
            value = _log_add(value, log_p) if partial else value + target[j] * log_p
    for k, e in enumerate(marked):
        part = leaves.flow[k] - (value if partial else leaves.among[leaves.row[e]])
        leaves.flow[k] = target[leaves.row[e]] * (math.exp(part) if part else 1.0)
    return value


@step
def _curvature(
    terms: int, count: int, known: int, marked: Ints, at: int, weight: float,
    nodes: _Nodes, leaves: _Leaves, cross: Floats,
) -> None:  # fmt: skip
    """Weight the tile's d, put the nodes' after them, and add the terms in λ to `cross`."""
    size, z, w = len(cross), leaves.z, leaves.w
    for n in range(known):
        nodes.flow[n] = 0.0
    for k, e in enumerate(marked):
        n, flow = leaves.up[e], weight * leaves.flow[k]
        nodes.flow[n] += flow
        if nodes.which[n] != NONE:
            _add_cross(terms + nodes.which[n], flow, leaves.log_q[e], z, at + uint64(e), cross)
    for n in range(known - 1, 0, -1):
        nodes.flow[nodes.up[n]] += nodes.flow[n]
    nodes.pull[0] = -nodes.flow[0]
    for n in range(1, known):
        up, flow, last = nodes.up[n], nodes.flow[n], nodes.last[n]
        nodes.pull[n] = flow / nodes.lam[up] - flow / nodes.lam[n]
        nodes.pull[n] += nodes.pull[up] * math.exp(nodes.log_q[n])
        for e in range(nodes.first[n], last, WIDTH):
            store(w, int64(at) + e, load(leaves.q, e, last - e) * (-nodes.pull[n] * nodes.lam[n]))
    for n in range(1, known):
        up, column = nodes.up[n], at + uint64(count + n - 1)
        w[column] = -nodes.pull[up] * nodes.lam[up] * math.exp(nodes.log_q[n])
        for t in range(size):
            z[t, column] = nodes.d[n, t]
        if nodes.which[n] != NONE:
            index = terms + nodes.which[n]
            cross[index, index] -= nodes.pull[n] * nodes.lam[n] * nodes.entropy[n] / 2
        if nodes.which[up] != NONE:
            _add_cross(terms + nodes.which[up], nodes.flow[n], nodes.log_q[n], z, column, cross)


@step
def _add_cross(
    index: int, flow: float, log_q: float, z: Floats, column: int, cross: Floats
) -> None:
    cross[index, index] += flow * log_q / 2
    for t in range(len(cross)):
        cross[index, t] += flow * z[t, column]


@step
def _label_covariance(
    first: int, last: int, at: int, free: int, weight: float, nodes: _Nodes, leaves: _Leaves
) -> int:
    """Not knowing which of these marked leaves was taken loses information. Returns the next free
    column."""
    z, summed, column = leaves.z, 0.0, free
    for k in range(first, last):
        if leaves.flow[k] > 0:
            e, summed = leaves.marked[k], summed + leaves.flow[k]
            leaves.w[column] = -weight * leaves.flow[k]
            for t in range(nodes.path.shape[1]):
                z[t, column] = z[t, at + uint64(e)] + nodes.path[leaves.up[e], t]
            column += 1
    if column <= free + 1 or weight == 0:
        return free
    for t in range(nodes.path.shape[1]):
        mean = 0.0
        for c in range(free, column):
            mean -= leaves.w[c] * z[t, c]
        for c in range(free, column):
            z[t, c] -= mean / (weight * summed)
    return column


@kernel
def accumulate(
    x: Floats, offsets: Ints, codes: Ints, labels: Labels, target: Floats, parameters: Floats,
    net: Net, with_gradient: bool, with_curvature: bool, each: Floats,
) -> tuple[float, Floats, Floats, Floats, Floats]:  # fmt: skip
    """The last result is by membership: the weight of its allocation's Hessian."""
    compact()
    size, requests, depths, weights = len(parameters), labels.requests, labels.depth, labels.weight
    nodes, leaves = _room(net, len(codes), widest(offsets, requests), len(x), size)
    lower, cross = np.zeros((len(leaves.z), len(leaves.z))), np.zeros((size, size))
    gradient, score, pull = np.zeros(size), np.zeros(size), np.zeros(len(net.nest_of))
    summed, at, done = 0.0, uint64(0), 0
    for i in range(len(requests)):
        start, rows = uint64(offsets[requests[i]]), offsets[requests[i] + 1] - offsets[requests[i]]
        utilities(x, start, uint64(rows), parameters, leaves.utility)
        shares, done = target[done:], done + rows
        count, known = _grow(codes, start, uint64(rows), net, nodes, leaves)
        labeled, moved = _sort(count, shares, net, nodes, leaves)
        marked = leaves.marked[:labeled]
        _probabilities(known, nodes, leaves)
        value = _label(shares, marked, depths[i] == PARTIAL, nodes, leaves)
        summed += weights[i] * value
        score[:] = 0.0
        if with_gradient:
            _leaf_slopes(x, start, count, moved, known, at, net, nodes, leaves)
            _node_slopes(len(x), known, nodes)
            for k in range(labeled):
                column, n = at + uint64(marked[k]), leaves.up[marked[k]]
                for t in range(size):
                    score[t] += leaves.flow[k] * (leaves.z[t, column] + nodes.path[n, t])
            for t in range(size):
                gradient[t] += weights[i] * score[t]
        if len(each):
            for t in range(size):
                each[i, t] = score[t]
            each[i, size] = value
        if with_curvature:
            _curvature(len(x), count, known, marked, at, weights[i], nodes, leaves, cross)
            if len(net.share_slope):
                for e in range(count):
                    pull[leaves.member[e]] += nodes.pull[leaves.up[e]] * leaves.q[e]
                for k in range(labeled):
                    e = marked[k]
                    pull[leaves.member[e]] += weights[i] * leaves.flow[k] / nodes.lam[leaves.up[e]]
            free, first = int64(at) + count + known - 1, 0
            for k in range(1, labeled + 1):  # candidates are one label, and otherwise each row is
                if k == labeled or (
                    depths[i] != PARTIAL and leaves.row[marked[k]] != leaves.row[marked[first]]
                ):
                    if k > first + 1:
                        free = _label_covariance(first, k, at, free, weights[i], nodes, leaves)
                    first = k
            at = uint64(free)
            if at >= TILE_ROWS or i == len(requests) - 1:
                add_products(leaves.z, leaves.w, at, lower)
                at = uint64(0)
    return summed, gradient, lower, cross, pull


@kernel
def by_row(
    x: Floats, offsets: Ints, codes: Ints, requests: Ints, parameters: Floats, net: Net,
    rows: int, slopes: Floats,
) -> Floats:  # fmt: skip
    """Each row's log probability, and if `slopes` has room, the gradient of that."""
    most = widest(offsets, requests)
    nodes, leaves = _room(net, len(codes), most, len(x), len(parameters))
    logs, done, unmarked = np.full(rows, -np.inf), 0, np.zeros(most)
    for request in requests:
        start, size = uint64(offsets[request]), offsets[request + 1] - offsets[request]
        utilities(x, start, uint64(size), parameters, leaves.utility)
        count, known = _grow(codes, start, uint64(size), net, nodes, leaves)
        moved = _sort(count, unmarked, net, nodes, leaves)[1]
        _probabilities(known, nodes, leaves)
        for e in range(count):
            leaves.flow[e] = leaves.log_q[e] + nodes.log_p[leaves.up[e]]
            logs[done + leaves.row[e]] = _log_add(logs[done + leaves.row[e]], leaves.flow[e])
        if len(slopes):
            _leaf_slopes(x, start, count, moved, known, uint64(0), net, nodes, leaves)
            _node_slopes(len(x), known, nodes)
            for e in range(count):
                row = done + leaves.row[e]
                share = math.exp(leaves.flow[e] - logs[row]) if count > size else 1.0
                for t in range(len(parameters)):
                    slopes[row, t] += share * (leaves.z[t, e] + nodes.path[leaves.up[e], t])
        done += size
    return logs
