"""Sets of dozens of rows and up to 19 terms, where the kernels take their wide paths."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from ssldcm_pipeline.logit.design import Design, Likelihood, Sample
from ssldcm_pipeline.logit.families.nested import Nested
from ssldcm_pipeline.logit.family import PARTIAL, Block

SIZES = np.array([97, 1, 8, 16, 17, 24, 25, 33, 3, 300])
OFFSETS = np.r_[0, SIZES.cumsum()]


def terms_of(count):
    """In every other request, most terms are constant, and some equal the first."""
    random = np.random.default_rng(count)
    x = random.normal(size=(count, OFFSETS[-1]))
    constant = (random.random((count, len(SIZES))) < 0.7) & (np.arange(len(SIZES)) % 2 == 1)
    equal = (random.random((count, len(SIZES))) < 0.3) & (np.arange(len(SIZES)) % 4 > 0)
    x = np.where(np.repeat(equal, SIZES, axis=1), x[0], x)
    return 1000 + x * ~np.repeat(constant, SIZES, axis=1), random.normal(0, 0.4, count)


def moments(x, coef, among):
    p = softmax(coef @ x[:, among])
    apart = x[:, among] - (mean := x[:, among] @ p)[:, None]
    return np.array([logsumexp(coef @ x[:, among]), mean, apart * p @ apart.T], object)


def written_out(x, coef, kind):
    """Rows stand from best to worst, and so the first five are the candidates."""
    rows = np.arange(x.shape[1])
    if kind == PARTIAL:
        return (moments(x, coef, rows[:5]) - moments(x, coef, rows)) * [1, 1, -1]
    stages = (
        (np.array([coef @ x[:, k], x[:, k], 0], object) - moments(x, coef, rows[k:])) * [1, 1, -1]
        for k in rows[:kind]
    )
    return sum(stages)


@pytest.mark.parametrize("count", [1, 4, 7, 8, 9, 19])
@pytest.mark.parametrize("kind", [1, 3, 300, PARTIAL])
def test_the_mnl_written_out(count, kind):
    x, coef = terms_of(count)
    place = np.concatenate([np.random.default_rng(size).permutation(size) for size in SIZES])
    rank = (place < 5) * 1 if kind == PARTIAL else (place + 1) * (place < kind)
    block = Block(x, OFFSETS, rank.astype(np.int32), np.zeros(0), False)
    sample = Sample(np.arange(len(SIZES)), np.minimum(SIZES, kind), 1.0 + SIZES % 3)
    expected = sum(
        weight * written_out(x[:, start + np.argsort(place[start:stop])], coef, kind)
        for start, stop, weight in zip(OFFSETS, OFFSETS[1:], sample.weight, strict=False)
    )
    found = Likelihood(Design([block], count), sample)(coef)
    for ours, theirs in zip(vars(found).values(), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-7)


@pytest.mark.parametrize("count", [4, 19])
def test_a_hard_pseudo_ranking_is_the_teachers_order(count):
    x, coef = terms_of(count)
    requests, ones = np.arange(len(SIZES)), np.ones(len(SIZES))
    parts = np.split(coef[::-1] @ x, OFFSETS[1:-1])
    rank = np.concatenate([1 + (-own).argsort(kind="stable").argsort() for own in parts])
    design = Design([Block(x, OFFSETS, rank.astype(np.int32), np.zeros(0), False)], count)
    taught = Sample(requests, 0 * SIZES, ones, 0 * SIZES, coef[None, ::-1], 300)
    found, expected = (Likelihood(design, s)(coef) for s in (taught, Sample(requests, SIZES, ones)))
    np.testing.assert_allclose(found.gradient, expected.gradient)
    np.testing.assert_allclose(found.information, expected.information, atol=1e-8)


@pytest.mark.parametrize("together", [True, False])
def test_nests_whether_or_not_their_rows_stand_together(together):
    x, coef = terms_of(7)
    place = np.concatenate([np.arange(size) for size in SIZES])
    nest = np.minimum(place // 11, 2) if together else place % 3
    block = Block(x - 1000, OFFSETS, (place == 0).astype(np.int32), np.zeros(0), False)
    block.codes = nest[None].astype(np.int32)
    family = Nested(np.arange(3), np.zeros(3), np.full(3, -1), np.zeros(3, int))
    everyone = Sample(np.arange(len(SIZES)), np.ones_like(SIZES), np.ones(len(SIZES)))
    likelihood, at = Likelihood(Design([block], 7, family=family), everyone), np.r_[coef, -0.5]

    def by_hand(at):
        lam, total = np.exp(at[-1]), 0
        for own in np.split(np.arange(len(place)), OFFSETS[1:-1]):
            v = at[:-1] @ block.matrix[:, own] / lam
            inclusive = np.array([logsumexp(v[nest[own] == n]) for n in np.unique(nest[own])])
            total += v[0] + (lam - 1) * inclusive[0] - logsumexp(lam * inclusive)
        return total

    found, steps = likelihood(at), 1e-5 * np.eye(8)
    slopes = [(by_hand(at + h) - by_hand(at - h)) / 2e-5 for h in steps]
    bends = [(likelihood(at - h).gradient - likelihood(at + h).gradient) / 2e-5 for h in steps]
    assert found.value == pytest.approx(by_hand(at))
    np.testing.assert_allclose(found.gradient, slopes, atol=1e-6)
    np.testing.assert_allclose(found.information, bends, atol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_any_mix_of_labels_is_the_sum_of_its_requests(seed):
    """Rankings go eight to a group, beside choices and taught ones, with rows that tie."""
    random = np.random.default_rng(seed)
    sizes, terms = random.integers(1, 40, random.integers(1, 30)), random.integers(1, 18)
    offsets, count = np.r_[0, sizes.cumsum()], len(sizes)
    x = random.integers(2, size=(terms, offsets[-1])) * 1.0
    coef, teachers = random.normal(0, [0.5, 400][seed % 2], terms), random.normal(size=(2, terms))
    depth = np.minimum(random.choice([0, 0, 1, 3, 99, PARTIAL], count), sizes)
    teacher = np.where(depth == 0, random.integers(2, size=count), -1)
    ranks, parts = [], []
    for own, kind, taught in zip(np.split(x, offsets[1:-1], 1), depth, teacher, strict=True):
        order = random.permutation(own.shape[1])
        place = order.argsort()
        ranks.append((place < 5) * 1 if kind == PARTIAL else (place + 1) * (place < kind))
        if taught >= 0:
            order, kind = np.argsort(-(teachers[taught] @ own), kind="stable"), 4
        parts.append(written_out(own[:, order], coef, kind))
    block = Block(x, offsets, np.concatenate(ranks).astype(np.int32), np.zeros(0), False)
    sample = Sample(np.arange(count), depth, random.random(count), teacher, teachers, 4)
    likelihood = Likelihood(Design([block], terms), sample)
    expected = sum(weight * part for weight, part in zip(sample.weight, parts, strict=True))
    for ours, theirs in zip(vars(likelihood(coef)).values(), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(likelihood.values(coef), [p[0] for p in parts], atol=1e-8)
    np.testing.assert_allclose(
        likelihood.per_request(coef).scores, [p[1] for p in parts], atol=1e-8
    )
