"""Nests, random tastes and classes on planted truths, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, choices, cli, finish, nested, own_study, panel, start

import ssldcm_pipeline as dcm
from benchmarks import synthetic
from ssldcm_pipeline import parallel
from ssldcm_pipeline.choices import table as tables
from ssldcm_pipeline.models import random_coefficients

pytestmark = pytest.mark.filterwarnings("ignore:With twice the")


def by_person(table, **more):
    return choices(table, choice="booked", customer="person", **more)


def assert_near(model, expected):
    table = model.summary().table
    assert (abs(table["coef"] - expected) < 3 * table["std_error"]).all() and table[
        "std_error"
    ].max() < 0.15


def test_nests_are_recovered_and_change_where_customers_go():
    model = dcm.NestedLogit(FORMULA, nests="kind").fit(
        data := choices(nested(), choice="booked", alternative="offer")
    )
    assert_near(model, [-1, 0.6, 0.5])
    assert model.test_against_mnl_["p_value"] < 1e-10
    cross = model.elasticities(data, "price")["3"]
    assert cross["1"] > 1.5 * cross["0"]
    errors = model.lambda_std_errors_
    np.testing.assert_allclose(model.bootstrap(data, 40).lambda_std_errors_, errors, rtol=0.4)


def test_soft_em_under_nests_is_the_nested_fit_and_auto_takes_it():
    data = choices(nested(1500))
    data = data.hide_labels(data.request_ids % 2 == 0)
    plain = dcm.NestedLogit(FORMULA, nests="kind", penalty="auto").fit(data)
    np.testing.assert_allclose(
        dcm.EM(FORMULA, nests="kind").fit(data).lambda_, plain.lambda_, rtol=1e-5
    )
    assert "nested" in dcm.Auto(FORMULA, nests="kind").fit(data).chosen_
    assert "nested" not in dcm.Auto(FORMULA, nests="kind").fit(choices(nested(800, lam=1))).chosen_


def test_nests_are_learned_from_bookings_alone():
    log = synthetic.searches(0, markets=40, lam=0.6)
    data, sold = choices(log, outside_option=True), log.query("bought == 1")[["day", "flight"]]
    model = dcm.Auto(synthetic.DEMAND, nests="stops").fit(data, sold)
    assert model.chosen_ == {"nested": 1}
    table = model.summary().table
    assert (abs(table["coef"] - [*synthetic.DEMAND_TRUTH, 0.6]) < 3 * table["std_error"]).all()
    assert model.members_["nested"].lambda_std_errors_["stops"] < 0.08


@pytest.mark.parametrize(
    ("nests", "words"),
    [
        ("offer", 'identify the λ of "offer"'),
        ("I(price > -99)", "identify the λ"),
        ({"a": [0, 2], "solo": [1]}, 'λ of "solo"'),
    ],
)
def test_a_lambda_that_cannot_be_identified_is_named(nests, words):
    with pytest.warns(dcm.ModelWarning, match=words):
        model = dcm.NestedLogit(FORMULA, nests=nests).fit(
            choices(nested(500), choice="booked", alternative="offer")
        )
    assert model.lambda_.iloc[-1] == 1


def test_other_mistakes_are_named():
    data = choices(nested(800, lam=1.8), choice="booked", alternative="offer")
    with pytest.warns(dcm.ModelWarning, match='λ of "kind" is 1.*above 1'):
        dcm.NestedLogit(FORMULA, nests="kind").fit(data)
    for attempt, words in (
        (lambda: dcm.NestedLogit(FORMULA, nests={"a": [0, "tram"]}).fit(data), '"a" has "tram"'),
        (
            lambda: dcm.MixedLogit(FORMULA, random={"prise": "normal"}).fit(data),
            'Did you mean "price"',
        ),
        (
            lambda: dcm.MixedLogit(FORMULA, random={"price": "normal"}).fit(data, bookings=[1]),
            "unlinked bookings",
        ),
    ):
        with pytest.raises(dcm.InputError, match=words):
            attempt()


SPREADS = {
    "normal": lambda random, n: 0.5 + 0.8 * random.normal(size=n),
    "lognormal": lambda random, n: np.exp(0.5 + 0.8 * random.normal(size=n)),
    "-lognormal": lambda random, n: -np.exp(0.5 + 0.8 * random.normal(size=n)),
    "uniform": lambda random, n: 0.5 + 0.8 * random.uniform(-1, 1, n),
    "triangular": lambda random, n: 0.5 + 0.8 * random.triangular(-1, 0, 1, n),
}


@pytest.mark.parametrize("distribution", SPREADS)
def test_each_distribution_is_recovered(distribution):
    table, _ = panel(lambda random, n: np.c_[[-1] * n, SPREADS[distribution](random, n)])
    model = dcm.MixedLogit(FORMULA, random={"quality": distribution}, draws=128).fit(
        by_person(table)
    )
    assert_near(model, [-1, 0.5, 0.8])


def test_correlation_the_spread_of_values_and_each_customers_tastes():
    table, own = panel(
        lambda random, n: random.multivariate_normal([-2, 1], [[0.36, 0.36], [0.36, 1]], n), 600
    )
    model = dcm.MixedLogit(
        FORMULA, random=dict.fromkeys(["price", "quality"], "normal"), correlated=True, draws=128
    )
    assert_near(model.fit(data := by_person(table)), [-2, 1, 0.6, 1, 0.6])
    assert model.score(data) * 6000 == pytest.approx(model.log_likelihood_)
    paid = model.willingness_to_pay("price").loc["quality", ["p10", "median", "p90"]]
    np.testing.assert_allclose(paid, np.quantile(-own[:, 1] / own[:, 0], [0.1, 0.5, 0.9]), atol=0.2)
    assert np.corrcoef(model.conditional_means(data)["quality"].sort_index(), own[:, 1])[0, 1] > 0.8


def test_classes_are_found_from_choices_alone():
    table, own = panel(
        lambda random, n: np.array([[-2, 0], [-0.3, 1.5]])[1 * (random.random(n) < 0.3)]
    )
    model = dcm.LatentClass(FORMULA).fit(data := by_person(table))
    assert model.n_classes_ == 2 and model.score(data) * 3000 == pytest.approx(
        model.log_likelihood_
    )
    assert (
        abs(model.segment_coef_ - np.array([[-2, 0], [-0.3, 1.5]])) < 3 * model.segment_std_errors_
    ).all(axis=None)
    assert model.segments_["share"][1] == pytest.approx((own[:, 1] > 0).mean(), abs=0.03)


@pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
@pytest.mark.parametrize(
    "model",
    [
        dcm.NestedLogit(FORMULA, nests="I(offer > 1)", covariance="robust"),
        dcm.MixedLogit(FORMULA, random={"price": "normal"}, draws=64),
        dcm.LatentClass(FORMULA, n_classes=2, n_starts=1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_blocks_disk_and_threads_change_nothing(model, tmp_path, monkeypatch):
    panel(lambda random, n: random.normal([-1, 0.5], 0.8, (n, 2)), 60)[0].to_parquet(
        path := tmp_path / "t.parquet"
    )
    whole = model.fit(by_person(path)).summary().table
    for module, name, value in (
        (tables, "BLOCK_ROWS", 300),
        (random_coefficients, "BLOCK_DRAWS", 9000),
        (random_coefficients, "KEPT_DRAWS", 0),
        (parallel, "WORTH_SPREADING", 0),
    ):
        monkeypatch.setattr(module, name, value)
    fits = []
    for threads, memory in (("1", None), ("3", "1kB")):
        monkeypatch.setenv("SSLDCM_THREADS", threads)
        fits.append(model.fit(by_person(path, memory=memory)).summary().table)
    pd.testing.assert_frame_equal(*fits, check_exact=True)
    pd.testing.assert_frame_equal(fits[0], whole, rtol=1e-5)


def test_a_study_with_nests_and_random_terms(tmp_path):
    (table := nested(900).assign(person=lambda t: t["search"] // 3)).to_csv(
        path := tmp_path / "offers.csv", index=False
    )
    columns = {
        "request": "search",
        "alternative": "offer",
        "choice": "booked",
        "customer": "person",
    }
    families = {
        "nests": {"even": [0, 2, 4, 6], "odd": [1, 3, 5]},
        "random": {"quality": "normal"},
        "draws": 32,
    }
    folder = finish(
        start(own_study(path, columns=columns, algorithms=[], **families), tmp_path / "out")
    )
    assert set(pd.read_csv(folder / "metrics.csv")["algorithm"]) == {"baseline", "nested", "mixed"}
    model = dcm.load(folder / "model.json")
    assert "nested" in model.chosen_ and "mixed" in model.validation_.index
    cli("predict", folder / "model.json", path, "--out", tmp_path / "p.csv")
    expected = model.predict_proba(choices(table, alternative="offer"))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv")["probability"], expected)
