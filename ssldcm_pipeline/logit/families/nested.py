"""Nested and cross-nested logit, as a family. trees.py has the method and the passes."""

from dataclasses import dataclass

import numpy as np

from ssldcm_pipeline.logit.families.trees import NONE, Net, accumulate, by_row
from ssldcm_pipeline.logit.family import (
    NO_TEACHER,
    Block,
    ClosedFamily,
    Labels,
    Sums,
    Wanted,
)
from ssldcm_pipeline.logit.kernels import (
    Floats,
    Ints,
)


@dataclass(frozen=True, eq=False)
class Nested(ClosedFamily):
    """A block's `codes` are layers by rows: each row's memberships, and then `NONE`."""

    nest_of: Ints
    """By membership."""
    log_share: Floats
    """By membership: the log of its allocation, where that is fixed."""
    parent: Ints
    """By nest."""
    which: Ints
    """By nest: its λ's index among the parameters that follow the terms."""
    shared: tuple[tuple[Ints, Ints], ...] = ()
    """For each alternative whose allocations are estimated: its memberships, and the indices of the
    logits of all but the last."""
    effort = 3

    def evaluate(self, block: Block, labels: Labels, at: Floats, wanted: Wanted) -> Sums:
        x, size = block.matrix, len(at)
        each = np.zeros((len(labels.requests) if wanted.each else 0, size + 1))
        net, target = self._net(at[len(x) :]), self._target(block, labels)
        value, gradient, lower, cross, pull = accumulate(
            x, block.offsets, block.codes, labels, target, at, net, *wanted[:2], each
        )
        information = lower[:size, :size] + cross + cross.T
        for members, logits in self.shared:
            share = np.exp(net.log_share[members[:-1]])
            index = np.ix_(len(x) + logits, len(x) + logits)
            information[index] += pull[members].sum() * (np.diag(share) - np.outer(share, share))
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
        net = self._net(at[len(x) :])
        return by_row(x, block.offsets, block.codes, requests, at, net, rows, slopes), slopes

    def _net(self, shape: Floats) -> Net:
        log_share, which = np.append(self.log_share, 0), np.append(self.which, NONE)
        slope = np.zeros((len(log_share) if self.shared else 0, len(shape)))
        for members, logits in self.shared:
            values = np.append(shape[logits], 0)
            log_share[members] = values - np.logaddexp.reduce(values)
            share = np.exp(log_share[members[:-1]])
            slope[np.ix_(members, logits)] = np.eye(len(members))[:, :-1] - share
        lam = np.exp(np.clip(np.append(shape, 0)[which], -30, 30))
        nest_of, parent = np.append(self.nest_of, len(self.parent)), np.append(self.parent, NONE)
        return Net(nest_of, parent, which, lam, log_share, slope)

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
            pupils = labels.teacher == teacher
            logs, taught = self.predict(block, labels.requests[pupils], labels.teachers[teacher])
            if labels.pseudo_depth:
                starts = np.cumsum(sizes[pupils]) - sizes[pupils]
                best = logs == np.repeat(np.maximum.reduceat(logs, starts), sizes[pupils])
                taught = best / np.repeat(np.add.reduceat(1.0 * best, starts), sizes[pupils])
            target[np.repeat(pupils, sizes)] = taught
        return target
