"""Nested and cross-nested logit: a tree of nests, whose leaves are rows' memberships of them.

A nest's value is W = λ log Σ exp(U / λ) over its children, where a leaf's U is its row's utility
plus the log of its allocation. A child has the conditional probability q = exp((U - W) / λ), and d
is the gradient of log q. The parameters are the terms', then the log of each λ, then the
allocations' logits.

The Hessian of any label is a weighted sum of d d' over the children, plus terms in λ and the
allocations, less the label's own spread over its leaves. Of a ranking, only the first choice
counts.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from ssldcm_pipeline.logit.family import (
    NO_TEACHER,
    PARTIAL,
    Block,
    ClosedFamily,
    Labels,
    Sums,
    Wanted,
)
from ssldcm_pipeline.logit.kernels import (
    TILE_ROWS,
    Floats,
    Ints,
    add_products,
    kernel,
    step,
    utilities,
    widest,
)
from ssldcm_pipeline.logit.lanes import WIDTH, compact, exp, load, store

NONE = -1
"""No membership, no parent but the root, or a λ that is fixed at 1."""


class _Net(NamedTuple):
    nest_of: Ints
    parent: Ints
    which: Ints
    lam: Floats
    log_share: Floats
    share_slope: Floats


@dataclass(frozen=True, eq=False)
class Nested(ClosedFamily):
    """A block's `codes` are layers by rows: each row's memberships, or `NONE`."""

    nest_of: Ints
    """By membership."""
    log_share: Floats
    """By membership: the log of its allocation, where that is fixed."""
    parent: Ints
    """By nest."""
    which: Ints
    """By nest: its λ's place among the parameters that follow the terms."""
    shared: tuple[tuple[Ints, Ints], ...] = ()
    """For each alternative whose allocations are estimated: its memberships, and the places of the
    logits of all but the last."""
    effort = 3

    def evaluate(self, block: Block, labels: Labels, at: Floats, wanted: Wanted) -> Sums:
        x, size = block.matrix, len(at)
        each = np.zeros((len(labels.requests) if wanted.each else 0, size + 1))
        net, target = self._net(at[len(x) :]), self._target(block, labels)
        value, gradient, lower, cross, pull = _accumulate(
            x,
            block.offsets,
            block.codes,
            *labels[:3],
            target,
            at,
            net,
            wanted.gradient,
            wanted.curvature,
            each,
        )
        information = lower[:size, :size] + cross + cross.T
        for members, logits in self.shared:
            share, own = (
                np.exp(net.log_share[members[:-1]]),
                np.ix_(len(x) + logits, len(x) + logits),
            )
            information[own] += pull[members].sum() * (np.diag(share) - np.outer(share, share))
        return Sums(value, gradient, information, each)

    def predict(self, block: Block, requests: Ints, at: Floats) -> tuple[Floats, Floats]:
        logs = self._rows(block, requests, at, False)[0]
        return logs, np.exp(logs)

    def slopes(self, block: Block, requests: Ints, at: Floats) -> tuple[Floats, Floats]:
        logs, slopes = self._rows(block, requests, at, True)
        return np.exp(logs), slopes

    def _rows(
        self, block: Block, requests: Ints, at: Floats, with_slopes: bool
    ) -> tuple[Floats, Floats]:
        x, rows = block.matrix, block.rows_of(requests)
        slopes = np.zeros((rows * with_slopes, len(at)))
        return _by_row(
            x, block.offsets, block.codes, requests, at, self._net(at[len(x) :]), rows, slopes
        ), slopes

    def _net(self, shape: Floats) -> _Net:
        log_share, slope = self.log_share.copy(), np.zeros((len(self.nest_of), len(shape)))
        for members, logits in self.shared:
            log_share[members] = (own := np.append(shape[logits], 0)) - np.logaddexp.reduce(own)
            slope[np.ix_(members, logits)] = np.eye(len(members))[:, :-1] - np.exp(
                log_share[members[:-1]]
            )
        lam = np.exp(np.clip(np.append(shape, 0)[self.which], -30, 30))
        return _Net(self.nest_of, self.parent, self.which, lam, log_share, slope)

    def _target(self, block: Block, labels: Labels) -> Floats:
        """For each row of these requests: its share of the label, or 1 for each candidate."""
        sizes = np.diff(block.offsets)[labels.requests]
        whole = np.array_equal(labels.requests, np.arange(len(block.offsets) - 1))
        rows: np.ndarray | slice = slice(None) if whole else block.rows(labels.requests)
        target = block.share[rows].copy() if len(block.share) else 1.0 * (block.rank[rows] == 1)
        if len(labels.pick):
            target = np.zeros(len(target))
            target[np.cumsum(sizes) - sizes + labels.pick] = 1
        for teacher in np.unique(labels.teacher[labels.teacher != NO_TEACHER]):
            own = labels.teacher == teacher
            logs, taught = self.predict(block, labels.requests[own], labels.teachers[teacher])
            if labels.pseudo_depth:
                starts = np.cumsum(sizes[own]) - sizes[own]
                best = logs == np.repeat(np.maximum.reduceat(logs, starts), sizes[own])
                taught = best / np.repeat(np.add.reduceat(1.0 * best, starts), sizes[own])
            target[np.repeat(own, sizes)] = taught
        return target


class _Nodes(NamedTuple):
    """One request's nests, each after its parent. Node 0 is the root."""

    slot: Ints
    """By nest: its node, or `NONE`."""
    nest: Ints
    up: Ints
    which: Ints
    lam: Floats
    top: Floats
    total: Floats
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
    """One request's memberships, by row. Their d is in the tile `z`, with the weights `w`."""

    utility: Floats
    """By row."""
    among: Floats
    """By row: the log probability of the label that it is part of."""
    row: Ints
    up: Ints
    member: Ints
    q: Floats
    log_q: Floats
    flow: Floats
    z: Floats
    w: Floats


@kernel
def _room(net: _Net, layers: int, size: int, parameters: int) -> tuple[_Nodes, _Leaves]:
    most, count = min(len(net.parent), 8 * layers * size) + 1, layers * size
    a, i, m = np.zeros((9, most)), np.zeros((3, most), np.int64), np.zeros((3, most, parameters))
    slot = np.full(len(net.parent), NONE)
    nodes = _Nodes(
        slot,
        i[0],
        i[1],
        i[2],
        a[0],
        a[1],
        a[2],
        a[3],
        a[4],
        a[5],
        a[6],
        a[7],
        a[8],
        m[0],
        m[1],
        m[2],
    )
    a, i, columns = (
        np.zeros((5, count + WIDTH)),
        np.zeros((3, count), np.int64),
        TILE_ROWS + 2 * count + most,
    )
    z = np.zeros(((parameters + 2) // 3 * 3, columns))
    return nodes, _Leaves(a[0], a[1], i[0], i[1], i[2], a[2], a[3], a[4], z, np.zeros(columns))


@step
def _grow(
    codes: Ints, start: int, size: int, net: _Net, nodes: _Nodes, leaves: _Leaves
) -> tuple[int, int]:
    """Lay out a request's tree, and return its numbers of leaves and of nodes."""
    count, known = 0, 1
    nodes.lam[0], nodes.which[0] = 1.0, NONE
    for j in range(size):
        before = count
        for layer in range(len(codes)):
            member = codes[layer, start + j]
            if member == NONE:
                continue
            nest = net.nest_of[member]
            while nodes.slot[nest] == NONE:  # its outermost ancestor that is not there yet
                new = nest
                while net.parent[new] != NONE and nodes.slot[net.parent[new]] == NONE:
                    new = net.parent[new]
                nodes.up[known] = 0 if net.parent[new] == NONE else nodes.slot[net.parent[new]]
                nodes.slot[new], nodes.nest[known] = known, new
                nodes.lam[known], nodes.which[known] = net.lam[new], net.which[new]
                known += 1
            leaves.row[count], leaves.up[count], leaves.member[count] = j, nodes.slot[nest], member
            count += 1
        if count == before:  # it stands alone
            leaves.row[count], leaves.up[count], leaves.member[count] = j, 0, NONE
            count += 1
    for n in range(1, known):
        nodes.slot[nodes.nest[n]] = NONE
    return count, known


@step
def _log_add(one: float, other: float) -> float:
    return max(one, other) + math.log1p(math.exp(-abs(one - other))) if one > -np.inf else other


@step
def _probabilities(count: int, known: int, net: _Net, nodes: _Nodes, leaves: _Leaves) -> None:
    for n in range(known):
        nodes.top[n], nodes.total[n] = -np.inf, 0.0
    for e in range(count):
        n, member = uint64(leaves.up[e]), leaves.member[e]
        value = leaves.utility[leaves.row[e]] + (0.0 if member == NONE else net.log_share[member])
        leaves.log_q[e] = value / nodes.lam[n]
        nodes.top[n] = max(nodes.top[n], leaves.log_q[e])
    for e in range(count):
        leaves.q[e] = leaves.log_q[e] - nodes.top[uint64(leaves.up[e])]
    for e in range(0, count, WIDTH):
        store(leaves.q, e, exp(load(leaves.q, e, count - e)))
    for e in range(count):
        nodes.total[uint64(leaves.up[e])] += leaves.q[e]
    for n in range(known):
        nodes.inclusive[n] = nodes.top[n] + math.log(nodes.total[n]) if nodes.total[n] else -np.inf
    for n in range(known - 1, 0, -1):
        up = nodes.up[n]
        nodes.log_q[n] = nodes.inclusive[n] * nodes.lam[n] / nodes.lam[up]
        nodes.inclusive[up] = _log_add(nodes.inclusive[up], nodes.log_q[n])
    for n in range(known):
        nodes.log_q[n] = nodes.log_q[n] - nodes.inclusive[nodes.up[n]] if n else 0.0
        nodes.log_p[n] = nodes.log_p[nodes.up[n]] + nodes.log_q[n] if n else 0.0
        nodes.total[n] = math.exp(nodes.top[n] - nodes.inclusive[n])
    for e in range(count):
        n = uint64(leaves.up[e])
        leaves.q[e] *= nodes.total[n]
        leaves.log_q[e] -= nodes.inclusive[n]


@step
def _slopes(
    x: Floats,
    start: int,
    count: int,
    known: int,
    at: int,
    net: _Net,
    nodes: _Nodes,
    leaves: _Leaves,
) -> None:
    """Every child's d, and every node's path."""
    terms, size, z, slope = x.shape[0], nodes.slope.shape[1], leaves.z, nodes.slope
    for n in range(known):
        nodes.entropy[n] = 0.0
        for t in range(size):
            slope[n, t] = nodes.path[n, t] = 0.0
    for e in range(count):
        n, q, row = uint64(leaves.up[e]), leaves.q[e], start + uint64(leaves.row[e])
        nodes.entropy[n] -= q * leaves.log_q[e]
        for t in range(terms):
            slope[n, t] += q * x[t, row]
        for t in range(terms, size):
            member = leaves.member[e]
            z[t, at + uint64(e)] = own = (
                0.0 if member == NONE else net.share_slope[member, t - terms]
            )
            slope[n, t] += q * own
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
    for e in range(count):
        n, column = uint64(leaves.up[e]), at + uint64(e)
        inverse, row = 1.0 / nodes.lam[n], start + uint64(leaves.row[e])
        for t in range(terms):
            z[t, column] = (x[t, row] - slope[n, t]) * inverse
        for t in range(terms, size):
            z[t, column] = (z[t, column] - slope[n, t]) * inverse
        if nodes.which[n] != NONE:
            z[terms + nodes.which[n], column] -= leaves.log_q[e]


@step
def _label(
    target: Floats, size: int, count: int, partial: bool, nodes: _Nodes, leaves: _Leaves
) -> float:
    """The log-likelihood. Leaves each leaf's share of the label in `flow`."""
    value = -np.inf if partial else 0.0
    for j in range(size):
        leaves.among[j] = -np.inf
    for e in range(count):
        j = leaves.row[e]
        if target[j] > 0:
            leaves.among[j] = _log_add(leaves.among[j], leaves.log_q[e] + nodes.log_p[leaves.up[e]])
    for j in range(size):
        if target[j] > 0:
            value = (
                _log_add(value, leaves.among[j]) if partial else value + target[j] * leaves.among[j]
            )
    for e in range(count):
        j = leaves.row[e]
        leaves.flow[e] = 0.0
        if target[j] > 0:
            own = leaves.log_q[e] + nodes.log_p[leaves.up[e]]
            leaves.flow[e] = target[j] * math.exp(own - (value if partial else leaves.among[j]))
    return value


@step
def _curvature(
    terms: int,
    count: int,
    known: int,
    at: int,
    weight: float,
    nodes: _Nodes,
    leaves: _Leaves,
    cross: Floats,
    pull: Floats,
) -> None:
    """Weight the tile's d, put the nodes' after them, and add the terms in λ to `cross`."""
    size, z, w = len(cross), leaves.z, leaves.w
    for n in range(known):
        nodes.flow[n] = 0.0
    for e in range(count):
        nodes.flow[uint64(leaves.up[e])] += weight * leaves.flow[e]
    for n in range(known - 1, 0, -1):
        nodes.flow[nodes.up[n]] += nodes.flow[n]
    nodes.pull[0] = -nodes.flow[0]
    for n in range(1, known):
        up, q, flow, column = (
            nodes.up[n],
            math.exp(nodes.log_q[n]),
            nodes.flow[n],
            at + uint64(count + n - 1),
        )
        nodes.pull[n] = flow / nodes.lam[up] - flow / nodes.lam[n] + nodes.pull[up] * q
        w[column] = -nodes.pull[up] * nodes.lam[up] * q
        for t in range(size):
            z[t, column] = nodes.d[n, t]
        if nodes.which[n] != NONE:
            own = terms + nodes.which[n]
            cross[own, own] -= nodes.pull[n] * nodes.lam[n] * nodes.entropy[n] / 2
        if nodes.which[up] != NONE:
            _add_cross(terms + nodes.which[up], flow, nodes.log_q[n], z, column, cross)
    for e in range(count):
        n, flow, column = uint64(leaves.up[e]), weight * leaves.flow[e], at + uint64(e)
        w[column] = -nodes.pull[n] * nodes.lam[n] * leaves.q[e]
        if leaves.member[e] != NONE:
            pull[leaves.member[e]] += flow / nodes.lam[n] + nodes.pull[n] * leaves.q[e]
        if flow and nodes.which[n] != NONE:
            _add_cross(terms + nodes.which[n], flow, leaves.log_q[e], z, column, cross)


@step
def _add_cross(own: int, flow: float, log_q: float, z: Floats, column: int, cross: Floats) -> None:
    cross[own, own] += flow * log_q / 2
    for t in range(len(cross)):
        cross[own, t] += flow * z[t, column]


@step
def _label_spread(
    first: int, last: int, at: int, free: int, weight: float, nodes: _Nodes, leaves: _Leaves
) -> int:
    """Not knowing which of these leaves was taken loses information. Returns the next free
    column."""
    z, total, column = leaves.z, 0.0, free
    for e in range(first, last):
        if leaves.flow[e] > 0:
            total += leaves.flow[e]
            leaves.w[column] = -weight * leaves.flow[e]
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
            z[t, c] -= mean / (weight * total)
    return column


@kernel
def _accumulate(
    x: Floats,
    offsets: Ints,
    codes: Ints,
    requests: Ints,
    depths: Ints,
    weights: Floats,
    target: Floats,
    parameters: Floats,
    net: _Net,
    with_gradient: bool,
    with_curvature: bool,
    each: Floats,
) -> tuple[float, Floats, Floats, Floats, Floats]:
    compact()
    size = len(parameters)
    nodes, leaves = _room(net, len(codes), widest(offsets, requests), size)
    lower, cross = np.zeros((len(leaves.z), len(leaves.z))), np.zeros((size, size))
    gradient, score, pull = np.zeros(size), np.zeros(size), np.zeros(len(net.nest_of))
    total, at, done = 0.0, uint64(0), 0
    for i in range(len(requests)):
        start, rows = uint64(offsets[requests[i]]), offsets[requests[i] + 1] - offsets[requests[i]]
        utilities(x, start, uint64(rows), parameters, leaves.utility)
        count, known = _grow(codes, start, uint64(rows), net, nodes, leaves)
        _probabilities(count, known, net, nodes, leaves)
        value = _label(target[done:], rows, count, depths[i] == PARTIAL, nodes, leaves)
        total, done = total + weights[i] * value, done + rows
        score[:] = 0.0
        if with_gradient:
            _slopes(x, start, count, known, at, net, nodes, leaves)
            for e in range(count):
                if leaves.flow[e] > 0:
                    for t in range(size):
                        score[t] += leaves.flow[e] * (
                            leaves.z[t, at + uint64(e)] + nodes.path[leaves.up[e], t]
                        )
            for t in range(size):
                gradient[t] += weights[i] * score[t]
        if len(each):
            for t in range(size):
                each[i, t] = score[t]
            each[i, size] = value
        if with_curvature:
            _curvature(x.shape[0], count, known, at, weights[i], nodes, leaves, cross, pull)
            free, first = int64(at) + count + known - 1, 0
            for e in range(1, count + 1):  # candidates are one label, and otherwise each row is
                if e == count or (depths[i] != PARTIAL and leaves.row[e] != leaves.row[first]):
                    if e > first + 1:
                        free = _label_spread(first, e, at, free, weights[i], nodes, leaves)
                    first = e
            at = uint64(free)
            if at >= TILE_ROWS or i == len(requests) - 1:
                add_products(leaves.z, leaves.w, at, lower)
                at = uint64(0)
    return total, gradient, lower, cross, pull


@kernel
def _by_row(
    x: Floats,
    offsets: Ints,
    codes: Ints,
    requests: Ints,
    parameters: Floats,
    net: _Net,
    rows: int,
    slopes: Floats,
) -> Floats:
    """Each row's log probability, and if `slopes` has room, the gradient of that."""
    nodes, leaves = _room(net, len(codes), widest(offsets, requests), len(parameters))
    logs, done = np.full(rows, -np.inf), 0
    for request in requests:
        start, size = uint64(offsets[request]), offsets[request + 1] - offsets[request]
        utilities(x, start, uint64(size), parameters, leaves.utility)
        count, known = _grow(codes, start, uint64(size), net, nodes, leaves)
        _probabilities(count, known, net, nodes, leaves)
        for e in range(count):
            leaves.flow[e] = leaves.log_q[e] + nodes.log_p[leaves.up[e]]
            logs[done + leaves.row[e]] = _log_add(logs[done + leaves.row[e]], leaves.flow[e])
        if len(slopes):
            _slopes(x, start, count, known, uint64(0), net, nodes, leaves)
            for e in range(count):
                row = done + leaves.row[e]
                share = math.exp(leaves.flow[e] - logs[row]) if count > size else 1.0
                for t in range(len(parameters)):
                    slopes[row, t] += share * (leaves.z[t, e] + nodes.path[leaves.up[e], t])
        done += size
    return logs
