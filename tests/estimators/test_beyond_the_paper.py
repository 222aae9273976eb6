"""BookingsLogit, LatentClass and Auto on planted tastes."""

import numpy as np
import pytest
from helpers import FORMULA, TRUTH, choices, offers, unmatched

import ssldcm_pipeline as dcm
from ssldcm_pipeline.logit import priors
from ssldcm_pipeline.logit.design import Evaluation

TWO = {"tastes": [[-2, 0.3], [-0.3, 1.5]], "centres": [[-4, -4], [4, 4]]}


@pytest.mark.parametrize("labeled", [0.1, 0.0])
def test_all_the_bookings_give_the_fully_labeled_fit(labeled):
    table, formula = offers(labeled=labeled), "gap(price) + quality + u:gap(price)"
    full = dcm.Logit(formula).fit(choices(table, choice="wanted"))
    model = dcm.BookingsLogit(formula, penalty=0, coverage="all").fit(
        choices(table), unmatched(table)
    )
    np.testing.assert_allclose(model.coef_, full.coef_, atol=1e-6)
    np.testing.assert_allclose(model.std_errors_, full.std_errors_, rtol=1e-4)


def test_bookings_inform_only_the_terms_they_have_columns_for():
    table = offers(1000, labeled=0.1)
    alone = dcm.Logit(FORMULA).fit(data := choices(table)).std_errors_
    model = dcm.BookingsLogit(FORMULA, coverage="all").fit(data, unmatched(table)[["price"]])
    assert model.informed_terms_ == ["price"]
    assert model.std_errors_["price"] < 0.6 * alone["price"]
    assert model.std_errors_["quality"] > 0.8 * alone["quality"]


def test_counted_bookings_equal_listed_ones():
    table = offers(labeled=0.1).round({"price": 0, "quality": 0})
    listed = unmatched(table)[["price", "quality"]]
    fits = [
        dcm.BookingsLogit(FORMULA).fit(choices(table), b)
        for b in (listed, listed.value_counts().reset_index())
    ]
    np.testing.assert_allclose(fits[0].coef_, fits[1].coef_)


def test_a_sample_from_the_population_recovers_the_truth():
    bookings = unmatched(offers(4000, seed=1, labeled=0))
    model = dcm.BookingsLogit(FORMULA).fit(choices(offers(4000, labeled=0)), bookings)
    assert (np.abs(model.coef_ - TRUTH) < 3 * model.std_errors_).all()
    assert (model.std_errors_ < 0.06).all()


def test_bookings_from_another_channel_are_noticed_and_auto_leaves_them():
    data, other = (
        choices(offers(1000, labeled=0.4)),
        unmatched(offers(1500, 1, [[0.3, -0.5]], labeled=0)),
    )
    with pytest.warns(dcm.ModelWarning, match="disagree"):
        assert dcm.BookingsLogit(FORMULA).fit(data, other).agreement_["p_value"] < 1e-6
    with pytest.warns(dcm.ModelWarning, match="disagree"):
        assert "bookings" not in dcm.Auto(FORMULA).fit(data, other).chosen_


def test_full_coverage_needs_one_booking_per_unlabeled_request():
    table = offers(labeled=0.1)
    with pytest.raises(dcm.InputError, match='coverage="sample"'):
        dcm.BookingsLogit(FORMULA, coverage="all").fit(choices(table), unmatched(table)[:50])


def test_latent_classes_recover_their_number_sizes_and_tastes():
    table = offers(3000, labeled=0.5, **TWO)
    model = dcm.LatentClass(FORMULA, request_features=["u", "v"]).fit(choices(table))
    order = model.segments_["mean u"].argsort()
    assert model.n_classes_ == 2
    np.testing.assert_allclose(model.segment_coef_.iloc[order], TWO["tastes"], atol=0.25)
    planted = table.groupby("segment")["search"].nunique()
    np.testing.assert_allclose(model.segments_["requests"].iloc[order], planted, atol=2)


def test_clusters_with_the_same_tastes_are_one_class():
    table = offers(1500, tastes=[TRUTH, TRUTH], centres=TWO["centres"], labeled=0.3)
    model = dcm.Auto(FORMULA, request_features=["u", "v"]).fit(choices(table))
    assert model.members_["latent_class"].n_classes_ == 1 and "latent_class" not in model.chosen_


def test_auto_takes_segments_that_predict_better_and_says_why():
    training, test = choices(offers(1500, labeled=0.2, **TWO)), choices(offers(1500, seed=1, **TWO))
    model = dcm.Auto(FORMULA, request_features=["u", "v"]).fit(training)
    assert "latent_class" in model.chosen_ and "gains in validation" in model.explanation_
    assert model.score(test) > dcm.Logit(FORMULA, penalty="auto").fit(training).score(test) + 0.05


def test_auto_uses_bookings_and_candidates():
    table = offers(800, labeled=0.05)
    assert (
        "bookings"
        in dcm.Auto(FORMULA, coverage="all").fit(choices(table), unmatched(table)).chosen_
    )
    table["maybe"] = (
        table["offer"] % 2
        == table["offer"].where(table["wanted"]).groupby(table["search"]).transform("max") % 2
    )
    model = dcm.Auto(FORMULA).fit(choices(table, choice="booked", candidates="maybe"))
    assert model.base_ == "partial"
    np.testing.assert_allclose(model.coef_, TRUTH, atol=0.2)


def test_averaging_over_priors_equals_numerical_integration():
    """One term with a normal likelihood: the posterior can be summed on a grid."""

    def likelihood(coef):
        return Evaluation(-10 * (coef[0] - 0.4) ** 2, 20 * (0.4 - coef), np.array([[20.0]]))

    mean, covariance = priors.average(likelihood, np.zeros(1), np.eye(1), np.array([False]))
    grid = np.linspace(-3, 3, 60_001)
    prior = sum(np.sqrt(weight) * np.exp(-weight * grid**2 / 2) for weight in priors.WEIGHTS)
    posterior = prior * np.exp(-10 * (grid - 0.4) ** 2)
    assert mean[0] == pytest.approx(np.average(grid, weights=posterior), rel=1e-4)
    assert covariance[0, 0] == pytest.approx(np.cov(grid, aweights=posterior, ddof=0), rel=1e-4)


def test_bookings_that_no_choices_could_give_are_refused():
    table = offers(300, labeled=0)
    net_of_tax = unmatched(table).assign(price=lambda booked: 0.7 * booked["price"])
    with pytest.raises(dcm.InputError, match="same units"):
        dcm.Auto(FORMULA, coverage="all").fit(choices(table), net_of_tax)
