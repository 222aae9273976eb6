"""Fixed and bounded parameters, against offsets, SciPy's optimiser and a published fit."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, choices, nested, offers, panel
from scipy.optimize import minimize
from scipy.special import logsumexp

import ssldcm_pipeline as dcm
from benchmarks import synthetic

ON_BOUND = "ended on its bound"


@pytest.mark.parametrize("effects", ["", " | offer"])
@pytest.mark.parametrize("penalty", [0, 3.0, "auto"])
def test_a_fixed_coefficient_is_an_offset(effects, penalty):
    data = choices(offers())
    held = dcm.Logit(FORMULA + effects, fixed={"price": -0.7}, penalty=penalty).fit(data)
    plain = dcm.Logit("offset(-0.7 * price) + quality" + effects, penalty=penalty).fit(data)
    assert held.coef_["price"] == -0.7 and np.isnan(held.std_errors_["price"])
    found, expected = held.summary(), plain.summary()
    pd.testing.assert_series_equal(
        found.table.loc["quality"], expected.table.loc["quality"], rtol=1e-4
    )
    assert found.statistics.get("AIC") == pytest.approx(expected.statistics.get("AIC"))


@pytest.mark.filterwarnings(f"ignore:.*{ON_BOUND}")
@pytest.mark.parametrize("seed", range(8))
def test_bounds_give_the_optimum_that_scipy_finds(seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(300, 3, 3)) @ random.normal(size=(3, 3)) + 2
    x = np.concatenate([np.insert(x, 0, 1, axis=2), np.zeros((300, 1, 4))], axis=1)
    chosen = (x @ [-1, 0.5, -0.5, 0.2] + random.gumbel(size=(300, 4))).argmax(axis=1)
    table = pd.DataFrame(x[:, :3, 1:].reshape(-1, 3), columns=list("abc"))
    table = table.assign(search=table.index // 3, booked=np.eye(4)[chosen][:, :3].ravel())
    names = ["purchase", *"abc"]
    ends = [
        [(None, None), (low, None), (None, low), (low, low + 0.3)][random.integers(4)]
        for low in random.normal(0, 0.5, 4)
    ]
    model = dcm.Logit("a + b + c", bounds=dict(zip(names, ends, strict=True)))
    model.fit(choices(table, choice="booked", outside_option=True))
    best = minimize(
        lambda b: (logsumexp(x @ b, axis=1) - (x @ b)[np.arange(300), chosen]).sum(),
        np.zeros(4),
        bounds=ends,
        tol=1e-13,
    )
    assert model.converged_ and model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-5)
    held = [
        any(end is not None and abs(b - end) < 1e-9 for end in e)
        for b, e in zip(best.x, ends, strict=True)
    ]
    assert list(model.std_errors_.isna()) == held


def test_fixing_one_of_a_full_set_of_constants_identifies_the_rest():
    table = offers().assign(odd=lambda t: t["offer"] % 2, even=lambda t: 1 - t["offer"] % 2)
    held = dcm.Logit("price + odd + even", fixed={"even": 0}).fit(choices(table))
    plain = dcm.Logit("price + odd").fit(choices(table))
    np.testing.assert_allclose(held.coef_[:2], plain.coef_)


def test_a_lambda_can_be_fixed_or_bounded_and_the_model_is_stored(tmp_path):
    data = choices(nested())
    known = dcm.NestedLogit(FORMULA, nests="kind", fixed={"lambda[kind]": 0.5}).fit(data)
    assert known.lambda_["kind"] == pytest.approx(0.5) and not hasattr(known, "test_against_mnl_")
    assert (abs(known.coef_ - [-1, 0.6]) < 3 * known.std_errors_).all()
    data = choices(nested(800, lam=1.8))
    with pytest.warns(dcm.ModelWarning, match=rf"lambda\[kind\] {ON_BOUND}"):
        model = dcm.NestedLogit(FORMULA, nests="kind", bounds={"lambda": (0, 1)}).fit(data)
    model.save(tmp_path / "model.json")
    table = dcm.load(tmp_path / "model.json").summary().table
    pd.testing.assert_frame_equal(
        table[:2], dcm.Logit(FORMULA).fit(data).summary().table, rtol=1e-5
    )
    assert table["coef"].iloc[2] == 1 and table.iloc[2, 1:].isna().all()


def test_several_starts_keep_the_best():
    data = choices(nested(600))
    one, several = (dcm.NestedLogit(FORMULA, nests="kind", n_starts=n).fit(data) for n in (1, 4))
    np.testing.assert_allclose(several.lambda_, one.lambda_, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:With twice the")
def test_a_spread_can_be_fixed_or_bounded():
    table, _ = panel(lambda random, n: random.normal([-1, 0.5], [0.3, 0.8], (n, 2)))
    data = choices(table, choice="booked", customer="person")
    blank = dcm.MixedLogit(FORMULA, random={"price": "normal", "quality": "normal"}, draws=64)
    model = blank.set_params(fixed={"sd(price)": 0.3}).fit(data)
    assert model.sd_["price"] == 0.3 and np.isnan(model.sd_std_errors_["price"])
    assert abs(model.sd_["quality"] - 0.8) < 3 * model.sd_std_errors_["quality"]
    with pytest.warns(dcm.ModelWarning, match=rf"sd\[quality\] {ON_BOUND}"):
        assert blank.set_params(fixed=None, bounds={"sd": (0, 0.5)}).fit(data).sd_["quality"] == 0.5
    none = blank.set_params(fixed={"sd": 0}, bounds=None, correlated=True).fit(data)
    np.testing.assert_allclose(none.coef_, dcm.Logit(FORMULA).fit(data).coef_, rtol=1e-6)


def test_advice_says_that_a_price_effect_was_fixed_and_refuses_one_on_its_bound():
    data = choices(synthetic.searches(0, markets=10), choice="bought", outside_option=True)
    found = dcm.Logit("price + stops", fixed={"price": -0.01}).fit(data).price_advice(data, "price")
    assert any("price was fixed" in note for note in found.notes) and found.gain > 0
    with pytest.warns(dcm.ModelWarning, match=ON_BOUND):
        model = dcm.Logit("price + stops", bounds={"price": (None, -5)}).fit(data)
    assert model.willingness_to_pay("price")[["low", "high"]].isna().all(axis=None)
    with pytest.raises(dcm.InputError, match="from the bound"):
        model.best_prices(data, "price")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"fixed": {"prise": 1}}, 'Did you mean "price"'),
        ({"fixed": {"sd(price)": 1}}, "no parameter"),
        ({"fixed": {"price": "low"}}, "Give a number"),
        ({"fixed": {"lambda": 0}}, "above 0"),
        ({"bounds": {"price": (1, 0)}}, "the least and the greatest"),
        ({"bounds": [0, 1]}, "by name"),
        ({"n_starts": 0}, "from 1 up"),
    ],
)
def test_mistakes_are_named(given, words):
    with pytest.raises(dcm.InputError, match=words):
        dcm.NestedLogit(FORMULA, nests="kind", **given).fit(choices(nested(200)))


def test_bierlaires_cross_nested_model_of_the_boeing_survey(real_data):
    """The figures are Biogeme's, from his course on discrete choice."""
    survey = pd.read_csv(real_data / "airline/boeing_survey.csv")
    table = dcm.ChoiceData.from_wide(survey, "BestAlternative").to_frame()
    minds = table["q11_DepartureOrArrivalIsImportant"]
    table["delay"] = (minds == 1) * (table["DepartureTimeMins"] - table["q12_IdealDepTime"]) + (
        minds == 2
    ) * (table["ArrivalTimeMins"] - table["q13_IdealArrTime"])
    formula = (
        "sqrt(TripTimeHours) + sqrt(Fare):C(q02_TripPurpose) + log(Legroom) + C(alternative)"
        " + maximum(delay / 60, 0) + minimum(delay / 60, 0)"
    )
    data = dcm.ChoiceData.from_long(table, "_request", "BestAlternative", alternative="alternative")
    nests = {"same": [1, 2], "stop": [2, 3]}
    with pytest.warns(dcm.ModelWarning, match=rf"lambda\[same\] {ON_BOUND}"):
        model = dcm.NestedLogit(formula, nests=nests, bounds={"lambda": (0, 1)}).fit(data)
    assert model.log_likelihood_ == pytest.approx(-2219.47, abs=0.005)
    found = [*1 / model.lambda_, model.allocations_["allocation"]["2, stop"], model.coef_.iloc[0]]
    assert found == pytest.approx([1, 1.858849, 0.753577, -1.300948], rel=2e-3)
    model.set_params(fixed={"lambda[same]": 1, "allocation[2, stop]": 0.753577}).fit(data)
    assert model.log_likelihood_ == pytest.approx(-2219.47, abs=0.005)
