"""Mixed logit by simulation. A customer's requests share their draws, and lie together in a block.

A random term's coefficient is b + Σ L z, or plus or minus the exp of that. The parameters are every
term's b, then the entries of L. Draws are the innermost axis of every loop, so that it vectorises,
and a customer's likelihood is kept in logs.

In willingness-to-pay space those are *tastes*, in money, and a term's coefficient is its taste
times minus the price's.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssldcm_pipeline.logit.compiling import kernel, step
from ssldcm_pipeline.logit.families import draws as sampling
from ssldcm_pipeline.logit.family import PARTIAL, Block, Family, Labels, Sums, Wanted
from ssldcm_pipeline.logit.kernels import Floats, Ints, exp_below_zero, widest

SIGNS = {"normal": 0, "lognormal": 1, "-lognormal": -1, "uniform": 0, "triangular": 0}
"""What multiplies the exp, or 0 where there is none."""


class _Layout(NamedTuple):
    random: Ints
    """The terms whose coefficients are worked out for each draw."""
    sign: Floats
    """By term."""
    term: Ints
    """By parameter."""
    draw: Ints
    """By entry of L: the z that it multiplies."""
    price: int
    in_money: Ints
    """The terms whose tastes are in units of `price`."""


@dataclass(frozen=True, eq=False)
class Mixed(Family):
    """A block's `codes` number the customer of each request."""

    random: tuple[int, ...]
    distributions: tuple[str, ...]
    entries: tuple[tuple[int, int], ...]
    """Of L, as indices in `random`."""
    draws: int
    sampler: str
    seed: int
    keep_draws: bool = False
    price: int = 0
    in_money: tuple[int, ...] = ()

    @property
    def effort(self) -> int:  # type: ignore[override]
        return self.draws

    def standard_draws(self, first: int, count: int) -> Floats:
        if not self.random:
            return np.zeros((count, 0, 1))
        points = sampling.uniforms(
            self.sampler, first, count, len(self.random), self.draws, self.seed
        )
        return sampling.standardised(points, self.distributions)

    def coefficients(self, at: Floats, z: Floats) -> Floats:
        """Draws by terms: the coefficients of a customer whose standard draws are `z`."""
        tastes, coefs = np.empty((2, len(at) - len(self.entries), z.shape[1]))
        _coefficients(at, z, self._layout(at), tastes, coefs)
        return coefs.T

    def evaluate(self, block: Block, labels: Labels, at: Floats, wanted: Wanted) -> Sums:
        """In `each`, a customer's values stand on their first request."""
        assert block.codes is not None
        first = int(block.codes[0])
        if (z := block.kept.get(key := (self.draws, self.sampler, self.seed))) is None:
            z = self.standard_draws(first, int(block.codes[-1]) + 1 - first)
            block.kept |= {key: z} if self.keep_draws else {}
        each = np.zeros((len(labels.requests) if wanted.each else 0, len(at) + 1))
        data = block.matrix, block.offsets, block.rank, block.codes - first
        value, gradient, lower = _accumulate(
            *data, labels, at, z, self._layout(at), wanted.gradient, wanted.curvature, each
        )
        return Sums(value, gradient, lower, each)

    def _layout(self, at: Floats) -> _Layout:
        terms, random = len(at) - len(self.entries), np.array(self.random, int)
        sign, (rows, columns) = np.zeros(terms), np.array(self.entries, int).reshape(-1, 2).T.copy()
        sign[random] = [SIGNS[name] for name in self.distributions]
        varying = np.array(list(dict.fromkeys([*self.random, *self.in_money])), int)
        term = np.concatenate([np.arange(terms), random[rows]])
        return _Layout(varying, sign, term, columns, self.price, np.array(self.in_money, int))


class _Work(NamedTuple):
    """One customer's values. The last axis of each but the first two is the draw."""

    rows: Ints
    apart: Floats
    """Rows by terms: each row less the chosen one."""
    tastes: Floats
    coefs: Floats
    odds: Floats
    top: Floats
    total: Floats
    log_likelihood: Floats
    product: Floats
    """Of denominators whose log is still to be taken from that."""
    mean: Floats
    score: Floats
    information: Floats
    chain: Floats
    """By parameter: the derivative of its term's coefficient."""


@kernel
def _coefficients(at: Floats, z: Floats, layout: _Layout, tastes: Floats, coefs: Floats) -> None:
    """With nothing in money, the two can be one array."""
    terms, draws = coefs.shape
    for t in range(terms):
        for r in range(draws):
            coefs[t, r] = at[t]
    for entry in range(len(layout.draw)):
        t, k, size = layout.term[terms + entry], layout.draw[entry], at[terms + entry]
        for r in range(draws):
            coefs[t, r] += size * z[k, r]
    for t in range(terms):
        if layout.sign[t]:
            for r in range(draws):
                coefs[t, r] = layout.sign[t] * math.exp(min(coefs[t, r], 100.0))
    if len(layout.in_money):
        for r in range(draws):
            tastes[layout.price, r] = coefs[layout.price, r]
    for t in layout.in_money:
        for r in range(draws):
            tastes[t, r] = coefs[t, r]
            coefs[t, r] *= -coefs[layout.price, r]


@step
def _add_scaled(out: Floats, scale: float, values: Floats) -> None:
    if scale:
        for r in range(len(out)):
            out[r] += scale * values[r]


@step
def _shares(x: Floats, chosen: int, count: int, at: Floats, layout: _Layout, work: _Work) -> None:
    """The probabilities of `work.rows` in a set of those and the chosen row."""
    top, total, draws = work.top, work.total, len(work.top)
    for r in range(draws):
        top[r] = 0.0
    for j in range(count):
        odds, fixed = work.odds[j], 0.0
        for t in range(len(x)):
            work.apart[j, t] = x[t, work.rows[j]] - x[t, chosen]
            fixed += at[t] * work.apart[j, t]
        for t in layout.random:
            fixed -= at[t] * work.apart[j, t]
        for r in range(draws):
            odds[r] = fixed
        for t in layout.random:
            _add_scaled(odds, work.apart[j, t], work.coefs[t])
        for r in range(draws):
            top[r] = odds[r] if odds[r] > top[r] else top[r]
    for r in range(draws):
        total[r] = exp_below_zero(-top[r])
    for j in range(count):
        odds = work.odds[j]
        for r in range(draws):
            odds[r] = exp_below_zero(odds[r] - top[r])
            total[r] += odds[r]
    for r in range(draws):
        total[r] = 1.0 / total[r]
    for j in range(count):
        odds = work.odds[j]
        for r in range(draws):
            odds[r] *= total[r]


@step
def _add_set(
    count: int, sign: float, with_gradient: bool, with_curvature: bool, work: _Work
) -> None:
    """Add `sign` times the chosen row's log probability in the set, and its derivatives."""
    terms, draws = work.mean.shape
    _add_scaled(work.log_likelihood, -sign, work.top)
    for r in range(draws):
        work.product[r] *= work.total[r] if sign > 0 else 1.0 / work.total[r]
    for t in range(terms if with_gradient else 0):
        mean = work.mean[t]
        for r in range(draws):
            mean[r] = 0.0
        for j in range(count):
            _add_scaled(mean, work.apart[j, t], work.odds[j])
        _add_scaled(work.score[t], -sign, mean)
        for u in range(t + 1 if with_curvature else 0):
            entry, other = work.information[t * (t + 1) // 2 + u], work.mean[u]
            for r in range(draws):
                entry[r] -= sign * mean[r] * other[r]
            for j in range(count):
                _add_scaled(entry, sign * work.apart[j, t] * work.apart[j, u], work.odds[j])


@step
def _take_logs(work: _Work) -> None:
    for r in range(len(work.product)):
        work.log_likelihood[r] += math.log(work.product[r])
        work.product[r] = 1.0


@step
def _rivals(
    rank: Ints, start: int, stop: int, stage: int, chosen: int, only_marked: bool, rows: Ints
) -> int:
    """List the rows that are still to be had at a stage of a ranking, but for the chosen one."""
    count = 0
    for row in range(start, stop):
        if row != chosen and (rank[row] >= stage or (rank[row] == 0 and not only_marked)):
            rows[count] = row
            count += 1
    return count


@step
def _posterior(work: _Work) -> float:
    """Leave each draw's posterior weight in `total`, and return the customer's log-likelihood."""
    _take_logs(work)
    draws, best, total = len(work.total), work.log_likelihood[0], 0.0
    for r in range(draws):
        best = max(best, work.log_likelihood[r])
    for r in range(draws):
        work.total[r] = exp_below_zero(work.log_likelihood[r] - best)
        total += work.total[r]
    for r in range(draws):
        work.total[r] /= total
    return best + math.log(total / draws)


@step
def _pair(t: int, u: int) -> int:
    return max(t, u) * (max(t, u) + 1) // 2 + min(t, u)


@step
def _by_tastes(layout: _Layout, with_curvature: bool, work: _Work) -> None:
    """Turn each draw's score and information from the coefficients' into the tastes'."""
    (terms, draws), price, tastes = work.mean.shape, layout.price, work.tastes
    information, score, along = work.information, work.score, work.mean
    if with_curvature:
        # The price's taste moves its own coefficient by 1, and each other by minus its taste.
        for t in range(terms):
            for r in range(draws):
                along[t, r] = information[_pair(t, price), r]
            for u in layout.in_money:
                for r in range(draws):
                    along[t, r] -= tastes[u, r] * information[_pair(t, u), r]
        for t in range(terms):
            for r in range(draws):
                information[_pair(t, price), r] = along[t, r]
        for t in layout.in_money:
            for r in range(draws):
                information[_pair(price, price), r] -= tastes[t, r] * along[t, r]
            for u in range(terms):
                for r in range(draws):
                    information[_pair(t, u), r] *= -tastes[price, r]
            for r in range(draws):
                information[_pair(t, t), r] *= -tastes[price, r]
                information[_pair(t, price), r] += score[t, r]
    for t in layout.in_money:
        for r in range(draws):
            score[price, r] -= tastes[t, r] * score[t, r]
            score[t, r] *= -tastes[price, r]


@step
def _derivatives(
    z: Floats,
    layout: _Layout,
    weight: float,
    with_curvature: bool,
    work: _Work,
    score: Floats,
    lower: Floats,
) -> None:
    (terms, draws), posterior = work.mean.shape, work.total
    if len(layout.in_money):
        _by_tastes(layout, with_curvature, work)
    for a in range(len(score)):
        t, chain, total = layout.term[a], work.chain[a], 0.0
        for r in range(draws):
            chain[r] = 1.0 if a < terms else z[layout.draw[a - terms], r]
        if layout.sign[t]:
            for r in range(draws):
                chain[r] *= work.tastes[t, r]
        for r in range(draws):
            total += posterior[r] * chain[r] * work.score[t, r]
        score[a] = total
        for b in range(a + 1 if with_curvature else 0):
            u, other, total = layout.term[b], work.chain[b], 0.0
            entry = work.information[_pair(t, u)]
            first, second = work.score[t], work.score[u]
            for r in range(draws):
                total += posterior[r] * chain[r] * other[r] * (entry[r] - first[r] * second[r])
            if t == u and layout.sign[t]:  # the exp bends too
                for r in range(draws):
                    inner = 1.0 if b < terms else z[layout.draw[b - terms], r]
                    total -= posterior[r] * first[r] * chain[r] * inner
            lower[a, b] += weight * (total + score[a] * score[b])


@kernel
def _accumulate(
    x: Floats,
    offsets: Ints,
    rank: Ints,
    customer: Ints,
    labels: Labels,
    at: Floats,
    z: Floats,
    layout: _Layout,
    with_gradient: bool,
    with_curvature: bool,
    each: Floats,
) -> tuple[float, Floats, Floats]:
    requests, depths, weights, pick = labels.requests, labels.depth, labels.weight, labels.pick
    terms, size, draws, most = len(x), len(at), z.shape[2], widest(offsets, requests)
    a, b = np.zeros((4, terms, draws)), np.zeros((4, draws))
    tastes = a[3] if len(layout.in_money) else a[0]
    pairs = np.zeros((terms * (terms + 1) // 2 * with_curvature, draws))
    work = _Work(
        np.zeros(most, np.int64), np.zeros((most, terms)), tastes, a[0], np.zeros((most, draws)),
        b[0], b[1], b[2], b[3], a[1], a[2], pairs, np.zeros((size, draws)),
    )  # fmt: skip
    total, gradient, score, lower = 0.0, np.zeros(size), np.zeros(size), np.zeros((size, size))
    first, room = 0, 0.0
    for i in range(len(requests)):
        who, start, stop = customer[requests[i]], offsets[requests[i]], offsets[requests[i] + 1]
        if i == first:
            _coefficients(at, z[who], layout, work.tastes, work.coefs)
            work.log_likelihood[:], work.product[:], work.score[:], pairs[:] = 0.0, 1.0, 0.0, 0.0
        for stage in range(1, 2 if len(pick) else max(depths[i], 1) + 1):
            chosen = start + pick[i] if len(pick) else start
            while not len(pick) and rank[chosen] != stage:
                chosen += 1
            # Candidates are as likely as the first of them, over its share of them.
            for among_candidates in range(1 + (depths[i] == PARTIAL)):
                count = _rivals(rank, start, stop, stage, chosen, among_candidates == 1, work.rows)
                _shares(x, chosen, count, at, layout, work)
                _add_set(count, 1.0 - 2 * among_candidates, with_gradient, with_curvature, work)
                if (room := room + math.log(count + 1)) > 600:
                    _take_logs(work)
                    room = 0.0
        if len(pick) or i + 1 == len(requests) or customer[requests[i + 1]] != who:
            value = _posterior(work)
            if with_gradient:
                _derivatives(z[who], layout, weights[first], with_curvature, work, score, lower)
            total += weights[first] * value
            _add_scaled(gradient, weights[first], score)
            if len(each):
                _add_scaled(each[first, :size], 1.0, score)
                each[first, size] = value
            first, room = i + 1, 0.0
    return total, gradient, lower
