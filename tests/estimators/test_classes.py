"""Latent classes whose membership is a logit of the request's features."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, choices, offers
from scipy.special import expit, logsumexp
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import ssldcm_pipeline as dcm

TASTES = np.array([[-2, 0], [-0.3, 2]])
FEATURES = ["income", "member"]


def planted(people=400):
    """About 30% are of the second class, more often the richer. Being a member says nothing."""
    table, random = offers(10 * people), np.random.default_rng(1)
    person, income = table["search"] % people, random.normal(size=people)
    second = random.random(people) < expit(income - 1)
    felt = (table[["price", "quality"]] * TASTES[1 * second[person]]).sum(axis=1)
    felt += random.gumbel(size=len(table))
    return table.assign(
        person=person,
        income=50 + 10 * income[person],
        member=random.integers(2, size=people)[person],
        second=second[person],
        booked=felt == felt.groupby(table["search"]).transform("max"),
    )


TABLE = planted()
DATA = choices(TABLE, choice="booked", customer="person")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("classes") / "model.json"
    dcm.LatentClass(FORMULA, request_features=FEATURES, n_starts=3).fit(DATA).save(path)
    return dcm.load(path)


def test_sizes_tastes_and_membership_are_recovered(model):
    assert model.n_classes_ == 2
    assert model.segments_["share"][1] == pytest.approx(TABLE["second"].mean(), abs=0.02)
    assert (abs(model.segment_coef_ - TASTES) < 3 * model.segment_std_errors_).all(axis=None)
    off = abs(model.membership_coef_.loc[1] - [-6, 0.1, 0])
    assert (off < 3 * model.membership_std_errors_.loc[1]).all()
    assert model.score(DATA) * len(DATA) == pytest.approx(model.log_likelihood_)


def test_an_unrelated_flag_does_not_hide_the_classes():
    model = dcm.LatentClass(FORMULA, n_classes=2, request_features=["member"], n_starts=2).fit(DATA)
    np.testing.assert_allclose(model.segment_coef_, TASTES, atol=0.2)


def test_class_probabilities_use_the_choices_that_there_are(model):
    people = TABLE.groupby("person").first()
    found = model.class_probabilities(DATA)
    assert found.index.name == "person" and ((found[1] > 0.5) == people["second"]).mean() > 0.97
    prior = expit(
        people[FEATURES] @ model.membership_coef_.loc[1][1:] + model.membership_coef_.iloc[1, 0]
    )
    np.testing.assert_allclose(
        model.class_probabilities(choices(TABLE, customer="person"))[1], prior
    )
    assert len(model.class_probabilities(choices(TABLE))) == 4000
    with pytest.raises(dcm.InputError, match="no latent classes"):
        dcm.Logit(FORMULA).fit(DATA).class_probabilities(DATA)


def test_willingness_to_pay_is_given_by_class_and_as_their_mean(model):
    paid = model.willingness_to_pay("price").loc["quality"]
    for k, truth in enumerate([0, 2 / 0.3]):
        assert abs(paid[f"class {k}"] - truth) < 3 * paid[f"class {k} std_error"]
    assert [paid["p10"], paid["p90"]] == [paid["class 0"], paid["class 1"]]
    assert 1 < paid["low"] < TABLE["second"].mean() * 2 / 0.3 < paid["high"] < 4


def test_with_no_penalty_it_is_the_maximum_likelihood_fit_and_has_its_errors():
    """`u` varies between a customer's requests, whose shares are then averaged."""
    table = planted(80)
    data = choices(table, choice="booked", customer="person")
    model = dcm.LatentClass(FORMULA, request_features=["income", "u"], n_classes=2, penalty=0).fit(
        data
    )
    requests, x = table.groupby("search").first(), table[["price", "quality"]].to_numpy()

    def likelihood(at):
        odds = pd.DataFrame(np.exp(x @ at[:4].reshape(2, 2).T))
        logs = np.log(odds / odds.groupby(table["search"]).transform("sum"))
        each = logs[table["booked"]].groupby(table["person"]).sum()
        second = (
            expit(at[4] + requests[["income", "u"]] @ at[5:]).groupby(requests["person"]).mean()
        )
        return logsumexp(each + np.log(np.c_[1 - second, second]), axis=1).sum()

    at = np.r_[model.segment_coef_.to_numpy().ravel(), model.membership_coef_.loc[1]]
    assert model.log_likelihood_ == pytest.approx(likelihood(at))
    assert abs(approx_fprime(at, likelihood, centered=True)).max() < 1e-3
    errors = np.r_[
        model.segment_std_errors_.to_numpy().ravel(), model.membership_std_errors_.loc[1]
    ]
    expected = np.sqrt(np.diag(np.linalg.inv(-approx_hess(at, likelihood))))
    np.testing.assert_allclose(errors, expected, rtol=2e-3)
