"""Estimates against published values (R's mlogit, and Greene) and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import FORMULA, choices, offers
from statsmodels.discrete.conditional_models import ConditionalLogit

import ssldcm_pipeline as dcm


def as_printed(value, printed):
    return abs(value - float(printed)) <= 0.51 * 10.0 ** -len(printed.split(".")[1])


def check(model, log_likelihood, **published):
    assert as_printed(model.log_likelihood_, log_likelihood)
    for term, (estimate, *error) in published.items():
        assert as_printed(model.coef_[term], estimate), model.coef_[term]
        assert all(as_printed(model.std_errors_[term], e) for e in error), model.std_errors_[term]


def test_game_rankings(real_data):
    data = dcm.ChoiceData.from_long(real_data / "reference/game.csv", "chid", rank="ch")
    platform = "C(platform, ref='PC')"
    model = dcm.Logit(f"own + {platform} + hours:{platform} + age:{platform}").fit(data)
    hours = {"hours:C(platform)[T.GameBoy]": ("-0.235611", "0.052130")}
    check(model, "-516.552", own=("0.963367", "0.190396"), **hours)


def test_heating_wide(real_data):
    data = dcm.ChoiceData.from_wide(real_data / "reference/heating.csv", "depvar")
    model = dcm.Logit("ic + oc").fit(data)
    check(model, "-1095.237", ic=("-0.00623187", "0.00035277"), oc=("-0.00458008", "0.00032216"))


def test_electricity_wide(real_data):
    data = dcm.ChoiceData.from_wide(real_data / "reference/electricity.csv", "choice")
    check(dcm.Logit("pf + cl + loc + wk + tod + seas").fit(data), "-4958.649")


def test_mode_canada(real_data):
    table = dcm.ChoiceData.from_long(real_data / "reference/mode_canada.csv", "case").to_frame()
    by_bus = table.query("alt == 'bus' and choice == 1")["case"]
    table = table[(table["noalt"] == 4) & (table["alt"] != "bus") & ~table["case"].isin(by_bus)]
    mode = "C(alt, ref='car')"
    model = dcm.Logit(f"cost + freq + {mode} + income:{mode} + I(ivt + ovt):C(alt)")
    model.fit(dcm.ChoiceData.from_long(table, "case", "choice"))
    assert model.n_requests_ == 2769
    check(model, "-1951.344", cost=("-0.02849715", "0.00655909"), freq=("0.07402902", "0.00473270"))


def test_modechoice(tmp_path):
    sm.datasets.modechoice.load_pandas().data.to_csv(tmp_path / "modes.csv", index=False)
    data = dcm.ChoiceData.from_long(tmp_path / "modes.csv", "individual", "choice")
    model = dcm.Logit("gc + ttme + C(mode, ref=4) + hinc:I(mode == 1)").fit(data)
    # The published ttme, -0.0961246, stops short of the optimum in its last digit.
    check(model, "-199.128", gc=("-0.0155015",), ttme=("-0.096125",))
    table = data.to_frame()
    terms = table[["gc", "ttme"]].join(pd.get_dummies(table["mode"], dtype=float).iloc[:, :3])
    terms = terms.assign(air_income=table["hinc"] * (table["mode"] == 1))
    theirs = ConditionalLogit(
        table["choice"].astype(int), terms.to_numpy(), groups=table["individual"]
    )
    exact = theirs.fit(method="newton", tol=1e-12, disp=False).params
    assert model.coef_["ttme"] == pytest.approx(np.asarray(exact)[1], abs=1e-9)


def test_statsmodels_agrees_on_ragged_sets():
    table = offers(150)
    ours = dcm.Logit(FORMULA).fit(choices(table))
    theirs = ConditionalLogit(
        table["booked"].astype(int), table[["price", "quality"]], groups=table["search"]
    ).fit(method="newton", tol=1e-12, disp=False)
    np.testing.assert_allclose(ours.coef_, theirs.params, atol=1e-6)
    np.testing.assert_allclose(ours.std_errors_, theirs.bse, atol=1e-6)
    assert ours.log_likelihood_ == pytest.approx(theirs.llf, abs=1e-6)


@pytest.mark.parametrize("cluster", [None, "customer"])
def test_sandwich_errors_equal_those_of_a_binary_logit(cluster):
    table = offers(600).query("offer < 2").assign(customer=lambda t: t["search"] // 5)
    table = table.assign(booked=table["place"] == table.groupby("search")["place"].transform("min"))
    first, second = (table[table["offer"] == n].set_index("search") for n in (0, 1))
    differences = first[["price", "quality"]] - second[["price", "quality"]]
    groups = {"groups": pd.factorize(first["customer"])[0], "use_correction": False}
    options = {"cov_type": "cluster", "cov_kwds": groups} if cluster else {"cov_type": "HC0"}
    theirs = sm.Logit(first["booked"], differences).fit(disp=False, **options)
    ours = dcm.Logit(FORMULA, covariance="robust", cluster=cluster).fit(choices(table))
    correction = np.sqrt(120 / 119) if cluster else 1
    np.testing.assert_allclose(ours.std_errors_, theirs.bse * correction, rtol=1e-6)


def test_camera_with_none(real_data):
    table = pd.read_csv(real_data / "demand/camera.csv").eval("request = 100 * person + task")
    data = dcm.ChoiceData.from_long(table, "request", "chosen", alternative="alt", outside_option=5)
    model = dcm.Logit(
        "sony + nikon + panasonic + pixels + zoom + video + swivel + wifi + price"
    ).fit(data)
    assert model.log_likelihood_ == pytest.approx(-6503.7465, abs=1e-4)
    assert [model.coef_["price"], model.std_errors_["price"]] == pytest.approx(
        [-1.485553, 0.032467], abs=1e-6
    )


def test_expedia_searches(real_data):
    path = real_data / "demand/expedia_searches.csv.gz"
    data = dcm.ChoiceData.from_long(path, "srch_id", "booking_bool", outside_option=True)
    terms = [*data.to_frame().filter(like="prop_"), "price_usd", "promotion_flag"]
    model = dcm.Logit(" + ".join(terms)).fit(data)
    assert (data.n_requests, data.n_labeled) == (8354, 1671)
    assert model.log_likelihood_ == pytest.approx(-4063.1173, abs=1e-4)
    assert [model.coef_["price_usd"], model.std_errors_["price_usd"]] == pytest.approx(
        [-0.007759, 0.000707], abs=1e-6
    )
