"""The kernels and solvers, against finite differences and likelihoods written out by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, choices, offers
from scipy.special import logsumexp

import ssldcm_pipeline as dcm
from ssldcm_pipeline import parallel
from ssldcm_pipeline.choices import table as tables
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.models.designs import design_for, encoder_for, sample_of

WIDE = "price + quality + u:price + v:quality + price:quality"
AT = np.array([-0.7, 0.4, 0.2, -0.1, 0.05])
LABELS = {
    "choice": {"choice": "booked"},
    "ranking": {"rank": "place"},
    "top two": {"rank": "top"},
    "candidates": {"candidates": "maybe"},
}


def labeled_table():
    table = offers(60)
    return table.assign(
        top=table["place"].where(table["place"] <= 2),
        maybe=table["booked"] | (table["offer"] == 0),
        weight=1 + table["search"] % 3,
    )


def likelihood(data, **changes):
    design = design_for(data, encoder_for(data, WIDE))
    return Likelihood(design, replace(sample_of(data), **changes))


def assert_derivatives(function):
    at, steps = function(AT), 1e-5 * np.eye(len(AT))
    slopes = [(function(AT + h).value - function(AT - h).value) / 2e-5 for h in steps]
    bends = [(function(AT - h).gradient - function(AT + h).gradient) / 2e-5 for h in steps]
    np.testing.assert_allclose(at.gradient, slopes, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(at.information, bends, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("roles", LABELS.values(), ids=LABELS)
def test_derivatives(roles):
    data = choices(labeled_table(), weight="weight", **roles)
    assert_derivatives(likelihood(data.subset(data.labeled)))


@pytest.mark.parametrize("depth", [0, 1, 99], ids=["soft", "hard choice", "hard ranking"])
def test_derivatives_with_pseudo_labels(depth):
    data = choices(labeled_table(), weight="weight")
    teaching = {"teacher": np.zeros(60, int), "teachers": -AT[None], "pseudo_depth": depth}
    assert_derivatives(likelihood(data, **teaching))


@pytest.mark.parametrize("ranks", ["place", "top"])
def test_ranking_equals_the_exploded_mnl(ranks):
    table = labeled_table()
    stages = pd.concat(
        table[table["place"] >= stage].assign(
            search=lambda t, s=stage: t["search"] * 10 + s,
            booked=lambda t, s=stage: t["place"] == s,
        )
        for stage in range(1, int(table[ranks].max()) + 1)
    )
    ranked = dcm.Logit(WIDE).fit(choices(table, rank=ranks))
    exploded = dcm.Logit(WIDE).fit(choices(stages))
    assert ranked.log_likelihood_ == pytest.approx(exploded.log_likelihood_)
    np.testing.assert_allclose(ranked.coef_, exploded.coef_, rtol=1e-7)
    np.testing.assert_allclose(ranked.std_errors_, exploded.std_errors_, rtol=1e-5)


def test_candidates_have_the_summed_probability():
    table = labeled_table()
    model = dcm.Logit(FORMULA).fit(choices(table, candidates="maybe"))
    utility = table[["price", "quality"]] @ model.coef_
    among, overall = (
        u.groupby(table["search"]).agg(logsumexp) for u in (utility[table["maybe"]], utility)
    )
    assert model.log_likelihood_ == pytest.approx((among - overall).sum())


@pytest.mark.parametrize("roles", LABELS.values(), ids=LABELS)
def test_huge_utilities_stay_finite(roles):
    at = likelihood(choices(labeled_table(), **roles))(AT * 1e6)
    assert np.isfinite([at.value, *at.gradient, *at.information.ravel()]).all()


def test_a_weight_is_a_count_of_copies():
    table = labeled_table()
    copies = pd.concat(
        table[table["weight"] > n].assign(search=lambda t, n=n: t["search"] + 100 * n)
        for n in range(3)
    )
    weighted = dcm.Logit(FORMULA).fit(choices(table, choice="booked", weight="weight"))
    repeated = dcm.Logit(FORMULA).fit(choices(copies))
    np.testing.assert_allclose(weighted.summary().table, repeated.summary().table, rtol=1e-5)


def test_the_ridge_is_on_standardised_terms():
    table = offers(80)
    model = dcm.Logit(FORMULA, penalty=7.0).fit(data := choices(table))
    terms = table[["price", "quality"]]
    variance = terms.groupby(table["search"]).var(ddof=0).mean()
    gradient = (table["booked"] - model.predict_proba(data)) @ terms
    np.testing.assert_allclose(gradient, 7.0 * variance * model.coef_, rtol=1e-6)


def test_the_automatic_penalty_follows_the_signal():
    strong, weak = (
        dcm.Logit(WIDE, penalty="auto").fit(choices(offers(200, tastes=[tastes]))).penalty_
        for tastes in ([-3, 2], [0, 0])
    )
    assert strong < 2 and weak > 50


@pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
def test_sgd_approaches_newton_and_reports_its_grid_search():
    data = choices(offers(500))
    exact, found = dcm.Logit(FORMULA).fit(data), dcm.Logit(FORMULA, solver="sgd").fit(data)
    assert exact.log_likelihood_ - 0.05 < found.log_likelihood_ <= exact.log_likelihood_
    assert found.step_size_ in range(1, 41) and found.sampling_rate_ in (0.2, 0.4, 0.6, 0.8)


@pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
@pytest.mark.parametrize("order", ["search", "price"])
def test_threads_and_streaming_from_disk_change_no_bit(monkeypatch, tmp_path, order):
    monkeypatch.setattr(tables, "BLOCK_ROWS", 200)
    monkeypatch.setattr(parallel, "WORTH_SPREADING", 0)
    offers(500, labeled=0.4).sort_values(order).to_parquet(path := tmp_path / "offers.parquet")
    fits = []
    for threads, memory in (("1", None), ("3", None), ("2", "10kB")):
        monkeypatch.setenv("SSLDCM_THREADS", threads)
        data = dcm.ChoiceData.from_long(path, "search", "booked", memory=memory)
        model = dcm.XCL2(WIDE, request_features=["u", "v"], pseudo_labels="hard").fit(data)
        fits.append([*model.coef_, *model.predict_proba(data)])
    assert not isinstance(design_for(data, model.encoder_).blocks[0].stored, np.ndarray)
    assert fits[0] == fits[1] == fits[2]
