"""Nested, cross-nested, mixed and latent class fits against those that other packages publish."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import ssldcm_pipeline as dcm

pytestmark = pytest.mark.filterwarnings("ignore:With twice the")
POWER = "pf + cl + loc + wk + tod + seas"
ARC = "C(timeperiod) + C(carrier) + C(equipment) + fare_hy + fare_ly + elapsed_time + nb_cnxs"
TRIP = "C(alternative, ref='SM') + time + cost"


def test_heating_and_cooling(real_data):
    table = dcm.ChoiceData.from_wide(real_data / "reference/hc.csv", "depvar").to_frame()
    table["cooling"] = 1 * table["alternative"].isin(["gcc", "ecc", "erc", "hpc"])
    table["room"] = 1 * table["alternative"].isin(["erc", "er"])
    formula = "ich + och + cooling + cooling:(icca + occa + income) + room:income"
    model = dcm.NestedLogit(formula, nests="cooling").fit(
        dcm.ChoiceData.from_long(table, "_request", "depvar")
    )
    assert model.log_likelihood_ == pytest.approx(-178.1247, abs=1e-4)
    assert model.coef_["ich"] == pytest.approx(-0.005549, abs=1e-6)
    assert [*model.lambda_, *model.lambda_std_errors_] == pytest.approx(
        [0.585922, 0.166608], abs=2e-5
    )


@pytest.fixture(scope="module")
def trips(real_data):
    wide = pd.read_csv(real_data / "reference/swissmetro.csv", sep=None, engine="python").query(
        "PURPOSE in (1, 3) and CHOICE > 0"
    )
    wide["CHOICE"] = wide["CHOICE"].map({1: "TRAIN", 2: "SM", 3: "CAR"})
    table = dcm.ChoiceData.from_wide(wide, "CHOICE", available="AV", fill_value=0).to_frame()
    paid = (table["GA"] == 0) | (table["alternative"] == "CAR")
    table = table.assign(time=table["TT"] / 100, cost=table["CO"] * paid / 100)
    return lambda **more: dcm.ChoiceData.from_long(
        table, "_request", "CHOICE", alternative="alternative", **more
    )


def test_swissmetro_nested(trips):
    assert dcm.Logit(TRIP).fit(trips()).log_likelihood_ == pytest.approx(-5331.252, abs=1e-3)
    model = dcm.NestedLogit(TRIP, nests={"existing": ["TRAIN", "CAR"]}).fit(trips())
    [lam], [error] = model.lambda_, model.lambda_std_errors_
    assert model.log_likelihood_ == pytest.approx(-5236.900, abs=1e-3)
    found = [model.coef_["time"], model.std_errors_["time"], 1 / lam, error / lam**2]
    assert found == pytest.approx([-0.898716, 0.056989, 2.053862, 0.117679], rel=5e-4)
    assert "188.70 on 1 df" in model.summary()
    assert model.set_params(covariance="robust").fit(trips()).std_errors_["time"] == pytest.approx(
        0.107108, rel=5e-4
    )


def test_swissmetro_cross_nested(trips):
    model = dcm.NestedLogit(
        TRIP, nests={"existing": ["TRAIN", "CAR"], "public": ["TRAIN", "SM"]}
    ).fit(trips())
    assert model.log_likelihood_ == pytest.approx(-5214.049, abs=1e-3)
    found = [*1 / model.lambda_, *model.allocations_.loc["TRAIN, existing"]]
    assert found == pytest.approx([2.514861, 4.113504, 0.495084, 0.028928], rel=5e-4)


def test_swissmetro_panel(trips):
    model = dcm.MixedLogit(TRIP, random={"time": "normal"}, draws=1500, sampler="halton").fit(
        trips(customer="ID")
    )
    assert model.log_likelihood_ == pytest.approx(-4359.218, abs=0.01)
    assert [model.coef_["time"], *model.sd_] == pytest.approx([-3.229, 3.649], abs=0.01)
    assert [model.std_errors_["time"], *model.sd_std_errors_] == pytest.approx(
        [0.175, 0.168], rel=0.02
    )


@pytest.mark.parametrize(
    ("nests", "fit", "lambdas", "error"),
    [
        ("I(nb_cnxs == 0)", -777730.13, [0.763], 0.0257),
        ("cut(timeperiod, [4, 7]) / I(nb_cnxs == 0)", -777495.43, [0.911, 0.778], None),
        ("window(timeperiod, 2)", -777441.22, [0.782], 0.00795),
    ],
)
def test_itineraries_with_counted_passengers(real_data, nests, fit, lambdas, error):
    data = dcm.ChoiceData.from_long(real_data / "reference/arc.csv", "id_case", counts="choice")
    assert dcm.Logit(ARC).fit(data).log_likelihood_ == pytest.approx(-777770.07, abs=0.01)
    model = dcm.NestedLogit(ARC, nests=nests).fit(data)
    assert model.log_likelihood_ == pytest.approx(fit, abs=0.01)
    assert list(model.lambda_) == pytest.approx(lambdas, abs=1e-3)
    assert error is None or model.lambda_std_errors_.iloc[0] == pytest.approx(error, rel=0.01)


def electricity(real_data, rows=None):
    return dcm.ChoiceData.from_wide(
        pd.read_csv(real_data / "reference/electricity.csv")[:rows], "choice", customer="id"
    )


def test_electricity_mixed(real_data):
    model = dcm.MixedLogit(
        POWER, random=dict.fromkeys(POWER.split(" + "), "normal"), sampler="halton"
    )
    with pytest.warns(dcm.ModelWarning, match="twice the 100 draws"):
        model.set_params(draws=100).fit(electricity(real_data))
    assert model.log_likelihood_ == pytest.approx(-3952.4877, abs=1e-4)
    np.testing.assert_allclose(
        model.coef_, [-0.97339, -0.20556, 2.07572, 1.47565, -9.05254, -9.10376], atol=2e-4
    )
    np.testing.assert_allclose(
        model.sd_, [0.21994, 0.37830, 1.48297, 1.00006, 2.28948, 1.18087], atol=2e-4
    )
    model.set_params(draws=600).fit(electricity(real_data))
    assert model.log_likelihood_ == pytest.approx(-3888.4651, abs=1e-4)
    assert [model.coef_["pf"], model.sd_["pf"]] == pytest.approx([-0.997210, 0.220726], abs=1e-4)
    # The published error is from the outer product of each choice's score; ours is the Hessian's.
    table, z = (
        electricity(real_data).to_frame(),
        model.structure_.family(model.encoder_).standard_draws(0, 361),
    )
    scores = []
    for (_, own), draw in zip(table.groupby("id"), z, strict=True):
        x, y = (
            own[POWER.split(" + ")].to_numpy(float).reshape(-1, 4, 6),
            own["choice"].to_numpy().reshape(-1, 4, 1),
        )
        p = softmax(x @ (model.coef_.to_numpy()[:, None] + model.shape_[:, None] * draw), axis=1)
        each = np.einsum("tjk,tjr->tkr", x, y - p) * softmax(
            np.log((y * p).sum(axis=1)).sum(axis=0)
        )
        scores.append(np.hstack([each.sum(axis=2), (each * draw).sum(axis=2)]))
    assert np.linalg.inv(np.vstack(scores).T @ np.vstack(scores))[0, 0] ** 0.5 == pytest.approx(
        0.036170, rel=1e-3
    )
    assert model.std_errors_["pf"] == pytest.approx(0.036170, rel=0.1)


def test_electricity_latent_classes(real_data):
    """The published fit is a local optimum, which some single starts reach. Several do better."""
    data, blank = electricity(real_data, 750), dcm.LatentClass(POWER, n_classes=2, penalty=0)
    assert blank.fit(data).log_likelihood_ > -791
    fits = [replace(blank, n_starts=1, random_state=seed).fit(data) for seed in range(10)]
    model = min(fits, key=lambda fit: abs(fit.log_likelihood_ + 792.855))
    assert model.log_likelihood_ == pytest.approx(-792.855, abs=1e-3)
    found = pd.concat(
        [model.segment_coef_["pf"], model.segment_std_errors_["pf"]], axis=1
    ).to_numpy()
    np.testing.assert_allclose(
        sorted(found.tolist()), [[-0.8431, 0.0968], [-0.4458, 0.0876]], rtol=2e-3
    )
