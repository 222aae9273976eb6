"""Each metric against a case worked out here."""

import numpy as np
import pandas as pd
import pytest
from helpers import choices, offers
from scipy import stats

import ssldcm_pipeline as dcm
from ssldcm_pipeline.report.comparison import paired
from ssldcm_pipeline.studies.protocols import metrics


@pytest.mark.parametrize(("weights", "expected"), [([4, 5, 1], 1 / 3), ([5, 3, 2], 0.3)])
def test_rolik_of_the_papers_table_4(weights, expected):
    model = dcm.Logit("price").fit(choices(offers(50)))
    model.coef_[:] = 1.0
    ranked = pd.DataFrame({"search": 1, "price": np.log(weights), "place": [1, 2, 3]})
    assert model.score(choices(ranked, rank="place")) == pytest.approx(np.log(expected))


def test_positions_average_over_ties():
    utility = np.array([3.0, 2, 2, 1, 5, 5, 7, 1, 2])
    chosen = np.array([0, 0, 1, 0, 1, 0, 1, 0, 0], bool)
    found = metrics.positions(utility, chosen, np.array([0, 4, 6, 7, 9]))
    nan = np.nan  # one request has a single alternative, and one has no choice
    np.testing.assert_allclose(found["top1"], [0, 1 / 2, nan, nan])
    np.testing.assert_allclose(found["position_difference"], [1.5 / 3, 0.5, nan, nan])
    np.testing.assert_allclose(found["reciprocal_rank"], [(1 / 2 + 1 / 3) / 2, 3 / 4, nan, nan])


def test_rank_difference_is_kendalls_tau_b():
    one_swap = metrics.rank_difference(
        np.array([3.0, 2, 1]), np.array([2.0, 3, 1]), np.array([0, 3])
    )
    assert one_swap == pytest.approx([1 / 3])
    true, estimated = np.random.default_rng(0).integers(4, size=(2, 30)).astype(float)
    expected = (1 - stats.kendalltau(true, estimated).statistic) / 2
    assert metrics.rank_difference(true, estimated, np.array([0, 30])) == pytest.approx([expected])


def test_mf_and_mh():
    fare, mismatch = np.array([100.0, 100, 200, 300, 300]), np.array([5.0, 4, 3, 0, 8])
    found = metrics.Shortlists(fare, mismatch, np.array([0, 5])).measure(
        np.array([0.0, 0, 1, 0, 0])
    )
    # At 10% the shortlist is both of the cheapest, and the closest; at 30% the third row joins it.
    assert found["mf_10"] == pytest.approx([100 * (200 - 500 / 3) / 200])
    assert found["mh_10"] == pytest.approx([100 * (3 - 3) / 4])
    assert found["mf_30"] == pytest.approx([100 * (200 - 175) / 200])
    tied = metrics.Shortlists(fare, mismatch, np.array([0, 5])).measure(np.array([1.0, 0, 0, 0, 1]))
    assert tied["mh_10"] == pytest.approx([100 * (6.5 - 3) / 4])


def test_the_paired_interval_allows_for_shared_training_data():
    differences = pd.Series([1.0, 2, 3, 4, 5])
    margin = stats.t.ppf(0.975, 4) * np.sqrt(2.5 * (1 / 5 + 1 / 4))
    assert paired(differences) == pytest.approx((3, 3 - margin, 3 + margin))
