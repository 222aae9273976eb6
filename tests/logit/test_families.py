"""Nested and mixed logit against finite differences, and against formulas written out in full."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, choices, offers
from scipy import stats
from scipy.special import logsumexp

from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.families import draws
from ssldcm_pipeline.models.designs import design_for, encoder_for, sample_of
from ssldcm_pipeline.models.nests import Nests
from ssldcm_pipeline.models.random_coefficients import RandomCoefficients

TABLE = offers(40).assign(
    a=lambda t: t["offer"] % 2, b=lambda t: t["offer"] // 2, person=lambda t: t["search"] % 7,
    maybe=lambda t: t["booked"] | (t["offer"] == 0), n=lambda t: t.index % 3,
    w=lambda t: 1 + t["search"] % 7,
)  # fmt: skip
LABELS = [{"choice": "booked"}, {"candidates": "maybe"}, {"counts": "n"}, {"rank": "place"}]
NESTS = ["a", "a / b", "a + b", "window(b, 2)", {"x": [0, 1, 2], "y": [1, 2, 3], "z": [2, 5]}]
BETA = np.array([-0.7, 0.4])


def assert_derivatives(function, at):
    found, steps = function(at), 1e-5 * np.eye(len(at))
    ups, downs = [function(at + h) for h in steps], [function(at - h) for h in steps]
    slopes = [(up.value - down.value) / 2e-5 for up, down in zip(ups, downs, strict=True)]
    bends = [(down.gradient - up.gradient) / 2e-5 for up, down in zip(ups, downs, strict=True)]
    np.testing.assert_allclose(found.gradient, slopes, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(found.information, bends, rtol=1e-6, atol=1e-5)


def nested(given, **roles):
    data = choices(TABLE, alternative="offer", weight="w", **roles)
    nests, encoder = Nests.of(given, data), encoder_for(data, FORMULA)
    at = np.r_[[0.3] * data.outside, BETA, np.linspace(-0.3, -0.9, len(nests.names))]
    return data.subset(data.labeled), nests.design(data, encoder), at


@pytest.mark.parametrize("roles", [*LABELS[:3], {"choice": "booked", "outside_option": 6}], ids=str)
@pytest.mark.parametrize("given", NESTS, ids=str)
def test_nested_derivatives(given, roles):
    data, design, at = nested(given, **roles)
    assert_derivatives(Likelihood(design, sample_of(data)), at)
    block, requests = design.blocks[0], np.arange(40)
    logs = [
        design.closed.predict(block, requests, at + h)[0]
        for h in np.r_[np.eye(len(at)), -np.eye(len(at))] * 1e-6
    ]
    expected = np.subtract(*np.split(np.array(logs), 2)).T / 2e-6
    np.testing.assert_allclose(design.closed.slopes(block, requests, at)[1], expected, atol=1e-6)


@pytest.mark.parametrize("depth", [0, 1], ids=["soft", "hard"])
def test_nested_derivatives_with_pseudo_labels(depth):
    data, design, at = nested("a + b", choice="booked")
    taught = replace(
        sample_of(data), teacher=np.arange(40) % 2 - 1, teachers=-at[None], pseudo_depth=depth
    )
    assert_derivatives(Likelihood(design, taught), at)


def test_cross_nested_probabilities_written_out():
    data, design, at = nested("a + b", choice="booked")
    expected, utility = 0, TABLE[["price", "quality"]] @ BETA
    parts = [
        (TABLE[c], (0.5 * np.exp(utility)) ** (1 / lam), lam)
        for c, lam in zip("ab", np.exp(at[2:]), strict=True)
    ]
    whole = sum(
        (y.groupby([TABLE["search"], nest]).sum() ** lam).groupby("search").sum()
        for nest, y, lam in parts
    )
    for nest, y, lam in parts:
        expected += (
            y
            * y.groupby([TABLE["search"], nest]).transform("sum") ** (lam - 1)
            / TABLE["search"].map(whole)
        )
    np.testing.assert_allclose(design.predict(data.requests, at)[1], expected)


@pytest.mark.parametrize("given", NESTS, ids=str)
def test_lambdas_of_one_are_the_mnl_and_tiny_ones_stay_finite(given):
    data, design, at = nested(given, choice="booked")
    plain = Likelihood(design_for(data, encoder_for(data, FORMULA)), sample_of(data))(BETA)
    likelihood, shape = Likelihood(design, sample_of(data)), len(at) - 2
    assert likelihood(np.pad(BETA, (0, shape))).value == pytest.approx(plain.value)
    assert np.isfinite(likelihood(np.r_[100 * BETA, [-9] * shape]).information).all()


def mixed(distributions, table=TABLE, correlated=False, count=32, **roles):
    data = choices(table, **roles)
    tastes = RandomCoefficients(("price", "quality"), distributions, correlated, count, "halton")
    likelihood = tastes.likelihood(data.subset(data.labeled), encoder_for(data, FORMULA))[0]
    return data, likelihood, np.r_[BETA, np.linspace(0.8, 0.3, len(tastes.names))]


@pytest.mark.parametrize("roles", [*LABELS, {"choice": "booked", "customer": "person"}], ids=str)
@pytest.mark.parametrize(
    "distributions",
    [("-lognormal", "normal"), ("uniform", "triangular"), ("normal", "lognormal")],
    ids=str,
)
def test_mixed_derivatives(distributions, roles):
    assert_derivatives(*mixed(distributions, correlated=True, weight="w", **roles)[1:])


@pytest.mark.parametrize("roles", LABELS, ids=str)
def test_spreads_of_zero_are_the_mnl(roles):
    data, likelihood, _ = mixed(("normal", "uniform"), **roles)
    plain = Likelihood(
        design_for(data, encoder_for(data, FORMULA)), sample_of(data.subset(data.labeled))
    )
    assert likelihood(np.r_[BETA, 0, 0]).value == pytest.approx(plain(BETA).value)


def test_a_panel_of_thousands_of_choices_written_out():
    table = offers(4000).assign(person=lambda t: t["search"] % 2)
    _, likelihood, at = mixed(("normal", "normal"), table, choice="booked", customer="person")
    points = stats.qmc.Halton(2, scramble=False).random(164)[100:]
    expected = 0
    for (_, own), z in zip(
        table.groupby("person"), np.split(stats.norm.ppf(points), 2), strict=True
    ):
        utility = pd.DataFrame(
            own[["price", "quality"]].to_numpy() @ (at[:2] + at[2:] * z).T, own.index
        )
        each = (
            utility[own["booked"]].sum()
            - np.log(np.exp(utility).groupby(own["search"]).sum()).sum()
        )
        expected += logsumexp(each) - np.log(32)
    assert likelihood(at).value == pytest.approx(expected, rel=1e-10) and expected < -3000


@pytest.mark.parametrize("sampler", draws.SAMPLERS)
def test_a_customers_draws_do_not_depend_on_the_block(sampler):
    whole = draws.uniforms(sampler, 0, 9, 3, 64, 1)
    np.testing.assert_array_equal(draws.uniforms(sampler, 4, 5, 3, 64, 1), whole[4:])
    assert np.abs(whole.mean(axis=2) - 0.5).max() < 0.03
