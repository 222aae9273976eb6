"""The mixed logit's money, error components, simulation error and known customers."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, choices, offers, panel

import ssldcm_pipeline as dcm
from ssldcm_pipeline.models.designs import encoder_for
from ssldcm_pipeline.models.random_coefficients import RandomCoefficients

pytestmark = pytest.mark.filterwarnings("ignore:With twice the")
BOTH = {"price": "-lognormal", "quality": "normal"}


def by_person(table, **more):
    return choices(table, choice="booked", customer="person", **more)


def in_money(random, n, scale=0.5):
    """Quality is worth 0.8 ± 0.5."""
    price = -np.exp(0.2 + scale * random.normal(size=n))
    return np.c_[price, -price * random.normal(0.8, 0.5, n)]


@pytest.mark.parametrize("given", [{}, {"random": BOTH, "fixed": {"sd": 0}}], ids=["none", "0"])
def test_money_with_no_spread_gives_the_plain_logits_ratios(given):
    table, formula = offers(800), FORMULA + " + u:quality + offset(0.1 * offer)"
    table["booked"] &= table["v"] > -0.5
    data = choices(table, choice="booked", outside_option=True)
    plain, model = (
        dcm.Logit(formula).fit(data),
        dcm.MixedLogit(formula, wtp="price", **given).fit(data),
    )
    paid = plain.willingness_to_pay("price")
    np.testing.assert_allclose(model.coef_[paid.index], paid["value"], rtol=1e-6)
    np.testing.assert_allclose(model.std_errors_[paid.index], paid["std_error"], rtol=1e-4)
    np.testing.assert_allclose(model.willingness_to_pay("price")["value"], paid["value"], rtol=1e-6)
    np.testing.assert_allclose(model.predict_proba(data), plain.predict_proba(data), rtol=1e-5)


@pytest.mark.parametrize("scale", [0, 0.5])
def test_values_in_money_are_recovered(scale, tmp_path):
    table, own = panel(lambda random, n: in_money(random, n, scale), 500)
    random = BOTH if scale else {"quality": "normal"}
    model = dcm.MixedLogit(FORMULA, random=random, wtp="price", draws=128).fit(
        data := by_person(table)
    )
    model.save(tmp_path / "model.json")
    fit = (model := dcm.load(tmp_path / "model.json")).summary().table
    truth = [0.2, 0.8, 0.5, 0.5] if scale else [-np.exp(0.2), 0.8, 0.5]
    assert (abs(fit["coef"] - truth) < 3 * fit["std_error"]).all() and fit["std_error"].max() < 0.06
    paid = model.willingness_to_pay("price").loc["quality", ["value", "p10", "p90"]]
    np.testing.assert_allclose(paid, [0.8, 0.16, 1.44], atol=0.12)
    found = model.conditional_means(data)["quality"].sort_index()
    assert np.corrcoef(found, -own[:, 1] / own[:, 0])[0, 1] > 0.7
    assert found.mean() == pytest.approx(0.8, abs=0.1)
    assert model.with_purchase_share(0.4, data).purchase_probability(data).mean() == pytest.approx(
        0.4
    )


def test_the_derivatives_and_means_in_money_are_those_of_its_values():
    table = panel(in_money, 20)[0]
    data = choices(table, rank="place", customer="person")
    encoder = encoder_for(data, "u:quality + price + quality + v:price + offset(0.1 * offer)")
    spreads = ("lognormal", "-lognormal", "normal")
    structure = RandomCoefficients(encoder.names[:3], spreads, True, 16, wtp="price")
    likelihood = structure.likelihood(data, encoder)[0]
    at = np.random.default_rng(0).normal(0, 0.3, 10)
    pairs = [(likelihood(at + h), likelihood(at - h)) for h in 1e-5 * np.eye(10)]
    slope = [(up.value - down.value) / 2e-5 for up, down in pairs]
    np.testing.assert_allclose(likelihood(at).gradient, slope, rtol=1e-5)
    bend = [(down.gradient - up.gradient) / 2e-5 for up, down in pairs]
    np.testing.assert_allclose(likelihood(at).information, bend, rtol=1e-4, atol=1e-5)
    drawn = structure.population(encoder, at, 2**16).mean(axis=0)
    np.testing.assert_allclose(structure.means(encoder, at), drawn, rtol=2e-3)


def test_an_error_component_has_a_mean_of_zero_beside_all_constants():
    table, random = offers(3000), np.random.default_rng(3)
    table = table.assign(person=table["search"] % 300, pair=1 * (table["offer"] < 2))
    felt = -table["price"] + 1.5 * random.normal(size=300)[table["person"]] * table["pair"]
    felt += random.gumbel(size=len(table))
    table["booked"] = felt == felt.groupby(table["search"]).transform("max")
    model = dcm.MixedLogit("price + C(offer)", random={"pair": "normal"}, draws=64)
    assert model.fit(by_person(table)).coef_["pair"] == 0 and "error component" in model.summary()
    assert abs(model.sd_["pair"] - 1.5) < 3 * model.sd_std_errors_["pair"] < 0.4
    assert model.test_against_mnl_["df"] == 1


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("C(odd):quality", ["quality:C(odd)[0]", "quality:C(odd)[1]"]),
        ("quality:C(odd)[1]", ["quality:C(odd)[1]"]),
        ("C(odd, ref=1)", ["C(odd)[T.0]"]),
        ("Odd", ["C(odd)[T.0]"]),
        ("price", ["gap(price)"]),
    ],
)
def test_a_random_term_is_named_as_the_formula_or_the_summary_does(name, terms):
    data = choices(offers(200).assign(odd=lambda t: t["offer"] % 2))
    model = dcm.MixedLogit(
        "gap(price) + quality:C(odd) + C(odd, ref=1)", random={name: "normal"}, draws=8
    )
    assert list(model.estimate(data).details["sd"].index) == terms


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"random": {"price": "normal"}, "wtp": "price"}, "sets the scale"),
        ({"wtp": "prise"}, 'Did you mean "price"'),
        ({"random": {"u": "lognormal"}}, "its mean is 0"),
        ({"random": {"u": "normal"}}, "constant within every"),
        ({"random": BOTH, "correlated": True, "fixed": {"sd(quality)": 1}}, "correlated=False"),
        ({"random": BOTH, "fixed": {"sd(quality)": -1}}, "under 0"),
    ],
)
def test_mistakes_are_named(given, words):
    with pytest.raises(dcm.InputError, match=words):
        dcm.MixedLogit(FORMULA, **given).fit(choices(offers(50)))


def test_the_simulation_error_is_the_spread_over_seeds():
    data = by_person(panel(lambda random, n: random.normal([-1, 0.5], 0.8, (n, 2)), 100)[0])
    given = {"random": {"price": "normal", "quality": "normal"}, "draws": 32, "n_starts": 1}
    fits = [dcm.MixedLogit(FORMULA, random_state=s, **given).estimate(data) for s in range(30)]
    said = np.mean([fit.details["simulation_errors"] ** 2 for fit in fits], axis=0) ** 0.5
    ratio = said / np.std([fit.parameters for fit in fits], axis=0)
    assert (ratio > 0.7).all() and (ratio < 1.8).all()


def test_long_panels_get_a_warning_until_there_are_enough_draws():
    table, random = offers(3000), np.random.default_rng(4)
    own = random.normal([-1, 0.5], 2, (30, 2))[table["search"] % 30]
    felt = (table[["price", "quality"]] * own).sum(axis=1) + random.gumbel(size=len(table))
    table["booked"] = felt == felt.groupby(table["search"]).transform("max")
    data = by_person(table.assign(person=table["search"] % 30))
    blank = dcm.MixedLogit(FORMULA, random={"price": "normal", "quality": "normal"})
    one, several = (blank.set_params(draws=100, n_starts=n).estimate(data) for n in (1, 6))
    assert several.log_likelihood >= one.log_likelihood
    assert all("of its standard error" in fit.notes[0] for fit in (one, several))
    assert not blank.set_params(draws=8192, n_starts=1).estimate(data).notes


@pytest.mark.parametrize(
    "blank",
    [
        dcm.MixedLogit(FORMULA, random={"quality": "normal"}, draws=64),
        dcm.LatentClass(FORMULA, n_classes=2, n_starts=2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_earlier_choices_sharpen_a_known_customers_predictions(blank, tmp_path):
    table, _ = panel(lambda random, n: np.c_[[-1] * n, random.choice([-1, 1.5], n)], 200)
    data = by_person(table)
    earlier, later = (data.subset((data.request_ids < 1600) == flag) for flag in (True, False))
    blank.fit(earlier).given(earlier).save(tmp_path / "known.json")
    known = dcm.load(tmp_path / "known.json")
    assert known.score(later) > blank.score(later) + 0.05

    # Bayes's rule: the chance of one more choice is a ratio of two panels' likelihoods.
    def joint(last):
        own = data.subset((data.request_ids % 200 == 7) & (data.request_ids < last))
        return np.logaddexp.reduce([a + b for a, b, _ in blank.model_.by_customer(own)]).item()

    new = table.query("search == 1607")
    found = known.predict_proba(choices(new))[new["booked"]].item()
    assert found == pytest.approx(np.exp(joint(1800) - joint(1600)))
    stranger = choices(new.assign(person=-5))
    pd.testing.assert_series_equal(known.predict_proba(stranger), blank.predict_proba(stranger))
    with pytest.raises(dcm.InputError, match="same tastes"):
        dcm.Logit(FORMULA).fit(earlier).given(earlier)
