"""EM, CL, XCL1 and XCL2 on planted tastes."""

import numpy as np
import pytest
from helpers import FORMULA, choices, offers

import ssldcm_pipeline as dcm

SEGMENTING = [dcm.ClusterLabel, dcm.XCL1, dcm.XCL2]
FEATURES = {"request_features": ["u", "v"]}
FOUR = {
    "tastes": [[-2, 2], [2, 2], [-2, -2], [2, -2]],
    "centres": [[-9, -9], [-9, 9], [9, -9], [9, 9]],
}


def test_soft_em_is_the_labeled_only_fit():
    data = choices(offers(labeled=0.2))
    baseline = dcm.Logit(FORMULA, penalty="auto").fit(data)
    np.testing.assert_allclose(dcm.EM(FORMULA).fit(data).coef_, baseline.coef_, rtol=1e-7)


def test_one_round_of_hard_em_worked_by_hand():
    table = offers(labeled=0.3)
    first = dcm.Logit(FORMULA).fit(data := choices(table))
    unlabeled = ~table.groupby("search")["booked"].transform("any")
    guessed = table.assign(
        booked=table["booked"] | (first.predict(data)["most_likely"] & unlabeled)
    )
    second = dcm.Logit(FORMULA).fit(choices(guessed))
    with pytest.warns(dcm.ModelWarning, match="cap of 1"):
        em = dcm.EM(FORMULA, penalty=0, pseudo_labels="hard", beta=1, max_iter=1).fit(data)
    np.testing.assert_allclose(em.coef_, (first.coef_ + second.coef_) / 2, rtol=1e-3)


def test_hard_cl_on_rankings_worked_by_hand():
    table = offers(600, tastes=[[-1, 0.5], [0.5, 1]], centres=[[-9, -9], [9, 9]])
    table["rank"] = table["place"].where(table["search"] % 3 == 0)
    guessed = table["rank"].copy()
    for _, rows in table.groupby("segment"):
        own = choices(rows, rank="rank")
        guessed = guessed.fillna(dcm.Logit(FORMULA).fit(own).predict(own)["rank"].astype(float))
    pooled = dcm.Logit(FORMULA).fit(choices(table.assign(rank=guessed), rank="rank"))
    model = dcm.ClusterLabel(FORMULA, penalty=1e-9, pseudo_labels="hard", n_clusters=2, **FEATURES)
    np.testing.assert_allclose(
        model.fit(choices(table, rank="rank")).coef_, pooled.coef_, atol=2e-3
    )


@pytest.mark.parametrize("method", [dcm.XCL1, dcm.XCL2])
@pytest.mark.parametrize("roles", [{"choice": "booked"}, {"rank": "rank"}], ids=["mnl", "rol"])
def test_xcl_recovers_planted_segments(method, roles):
    table = offers(3000, labeled=0.6, **FOUR)
    table["rank"] = table["place"].where(table.groupby("search")["booked"].transform("any"))
    model = method(FORMULA, **FEATURES).fit(choices(table, **roles))
    assert model.n_clusters_ == 4 and model.segments_["requests"].sum() == 3000
    for tastes, centre in zip(*FOUR.values(), strict=True):
        nearest = (model.centroids_ - centre).abs().sum(axis=1).idxmin()
        np.testing.assert_allclose(model.segment_coef_.loc[nearest], tastes, atol=0.45)
    judged = model.splits_[model.splits_["reason"].str.startswith("BIC")]
    assert set(judged["kept"]) == {True, False}
    assert ((judged["bic_after"] > judged["bic_before"]) == judged["kept"]).all()


def test_xcl2_finds_a_middle_segment_that_xcl1_cuts_in_half():
    """Each half of the middle has too few labels to stand alone, but together they have enough."""
    table = offers(1500)
    spot = np.select([table["search"] < 675, table["search"] < 1350], [-10, 10], 0)
    middle = offers(1500, tastes=[[2, -2]])["booked"]
    table["booked"] = table["booked"].where(spot != 0, middle)
    table["u"] = np.where(spot == 0, np.where(table["search"] % 2, 2, -2), spot)
    settings = {"request_features": ["u"], "min_labels": 100}
    one, two = (method(FORMULA, **settings).fit(choices(table)) for method in (dcm.XCL1, dcm.XCL2))
    assert (one.n_clusters_, two.n_clusters_) == (2, 3)
    assert two.splits_.query("kept")["parents"].map(len).max() == 2
    found = two.segment_coef_.loc[two.centroids_["u"].abs().idxmin()]
    np.testing.assert_allclose(found, [2, -2], atol=0.6)


def test_xcl_never_passes_its_limit():
    model = dcm.XCL2(FORMULA, max_clusters=3, **FEATURES).fit(choices(offers(800, **FOUR)))
    assert model.n_clusters_ == 3


@pytest.mark.parametrize("method", SEGMENTING)
def test_identical_request_features_give_one_cluster_and_say_so(method):
    with pytest.warns(dcm.ModelWarning, match="one cluster"):
        model = method(FORMULA, **FEATURES).fit(choices(offers(labeled=0.5).assign(u=1.0, v=2.0)))
    assert model.n_clusters_ == 1


def test_pseudo_labels_get_no_naive_errors_but_a_bootstrap():
    data = choices(offers(600, labeled=0.2))
    model = dcm.EM(FORMULA).fit(data)
    assert model.std_errors_.isna().all() and "std_error" not in model.summary()
    honest = dcm.Logit(FORMULA).fit(data).std_errors_
    np.testing.assert_allclose(model.bootstrap(data, 100).std_errors_, honest, rtol=0.3)
