"""Fixed effects against dummies, against Poisson fits of real sales, and through a model's life."""

import numpy as np
import pandas as pd
import pytest

import ssldcm_pipeline as dcm
from benchmarks.price_effects import fit_flights
from ssldcm_pipeline.choices import table as tables
from ssldcm_pipeline.studies.domains.seller import Seller, World

pytestmark = pytest.mark.filterwarnings("ignore:The λ")
MATCH = ["flight", "departs", "searched"]
WORLD = World(markets=3, dates=6, days=6, seats=400, searches=25, appeal=-0.5, noise=0.2)
LOG = Seller(WORLD).log().assign(wing=lambda t: t["flight"] % 2)
LOG["x"] = np.random.default_rng(0).normal(size=len(LOG))[LOG.groupby(MATCH).ngroup()]
BUYERS = LOG[LOG.groupby("search")["booked"].transform("any")]
SOLD, SOME = LOG.loc[LOG["booked"], MATCH], LOG["search"] % 3 == 0
FORMULA = "price + x | flight + days_left"


def read(table=LOG, choice="booked", **more):
    roles = {"time": "searched", "deadline": "departs", "outside_option": True} | more
    return dcm.ChoiceData.from_long(table, "search", choice, **roles)


def among_buyers(table=BUYERS, choice="booked", **more):
    return read(table, choice, outside_option=False, **more)


def partly(known):
    return read(LOG.assign(known=LOG["booked"].astype(float).where(known)), "known")


def ranked():
    felt = LOG["price"] / 100 - np.random.default_rng(1).gumbel(size=len(LOG))
    rank = felt.groupby(LOG["search"]).rank()
    return among_buyers(LOG.assign(rank=rank.where(rank <= 2)), None, rank="rank")


def counted():
    days = LOG.groupby([*MATCH, "market", "price", "x", "wing"], as_index=False)["booked"].sum()
    days["search"] = days.groupby(["market", "departs", "searched"]).ngroup()
    return read(days, None, counts="booked", market_size=60)


LINKED = SOME & LOG.groupby("search")["booked"].transform("any")
MATCHED = {"match": MATCH, "penalty": 0}
CASES = {
    "choices": (dcm.Logit, {}, read, []),
    "robust, with an offset": (dcm.Logit, {"covariance": "robust"}, read, []),
    "by product": (dcm.Logit, {}, lambda: read(product=MATCH[:2]), []),
    "buyers": (dcm.Logit, {}, among_buyers, []),
    "rankings": (dcm.Logit, {}, ranked, []),
    "candidates": (
        dcm.Logit,
        {},
        lambda: among_buyers(BUYERS.eval("c = booked or x > 0.8"), None, candidates="c"),
        [],
    ),
    "counts": (dcm.Logit, {}, counted, []),
    "nested": (dcm.NestedLogit, {"nests": "wing"}, read, []),
    "nested buyers": (dcm.NestedLogit, {"nests": "wing"}, among_buyers, []),
    "bookings": (dcm.BookingsLogit, MATCHED, lambda: read(choice=None), [SOLD]),
    "nested bookings": (
        dcm.BookingsLogit,
        MATCHED | {"nests": "wing"},
        lambda: read(choice=None),
        [SOLD],
    ),
    "links": (dcm.BookingsLogit, MATCHED, lambda: partly(LINKED), [SOLD[~SOME[SOLD.index]]]),
    "outcomes": (dcm.BookingsLogit, MATCHED, lambda: partly(SOME), [SOLD[~SOME[SOLD.index]]]),
    "buyers' bookings": (dcm.BookingsLogit, MATCHED, lambda: among_buyers(choice=None), [SOLD]),
}


@pytest.mark.parametrize("case", CASES)
def test_effects_equal_dummies(case):
    estimator, settings, load, bookings = CASES[case]
    data, terms = load(), "price + x" + " + offset(x * price / 500)" * ("offset" in case)
    # Among buyers, only the differences within a market show.
    within = " + ".join(f"I(flight == {flight})" for flight in range(12) if flight % 4)
    dummies = "C(flight) + C(days_left)" if data.outside else within
    found, expected = (
        estimator(formula, **settings).fit(data, *bookings)
        for formula in (f"{terms} | flight + days_left", f"{terms} + {dummies}")
    )
    table = found.summary().table.drop("purchase", errors="ignore")[["coef", "std_error"]]
    np.testing.assert_allclose(
        table, expected.summary().table.loc[table.index, table.columns], 1e-4
    )
    if case == "choices":
        flights = found.fixed_effects_["flight"]
        np.testing.assert_allclose(
            flights[1:] - flights[0], expected.coef_.filter(like="flight"), 1e-4
        )
        assert found.summary().statistics["AIC"] == pytest.approx(
            expected.summary().statistics["AIC"]
        )


@pytest.mark.parametrize(
    ("effects", "estimate", "error"),
    [
        ("route", 0.19461, 0.0096),
        ("route:day + route:dow", -0.60156, 0.0127),
        ("route^day + route^flight_inferred", -1.01259, 0.0174),
    ],
)
def test_real_flights_give_the_poisson_fits_of_pyfixest(real_data, effects, estimate, error):
    model = fit_flights(pd.read_csv(real_data / "demand/flight_days.csv.gz"), effects)
    assert model.coef_["log(fare)"] == pytest.approx(estimate, abs=1e-5)
    assert model.std_errors_["log(fare)"] == pytest.approx(error, abs=6e-5)


def test_levels_with_no_finite_effect_are_counted_and_change_nothing():
    extra = LOG[LOG["search"] % 40 == 0].assign(search=lambda t: -1 - t["search"])
    never = extra.assign(flight=100 + extra["flight"] % 4, booked=False)
    always = extra.drop_duplicates("search")[:3].assign(flight=200, booked=True)
    model = dcm.Logit(FORMULA).fit(
        data := read(pd.concat([LOG, never, always.eval("search = search * 10**9 - 7")]))
    )
    plain = dcm.Logit(FORMULA).fit(read())
    np.testing.assert_allclose(model.summary().table[1:], plain.summary().table[1:], 1e-4)
    assert "5 of them never sold" in model.summary() and len(model.fixed_effects_["flight"]) == 12
    assert 0 < model.predict_proba(data).min() <= model.predict_proba(data).max() < 0.99


def test_shrunk_effects_predict_better_than_free_ones():
    log = LOG.assign(part=np.random.default_rng(0).integers(400, size=len(LOG)))
    fold = log["search"] % 2 == 0
    model = dcm.Logit("price | flight + part").fit(read(log[fold]))
    free = model.fixed_effects_["part"]
    plain = dcm.Logit("price | flight").fit(read(log[fold]))
    assert (
        free.std() > 0.3 and model.score(read(log[~fold])) > plain.score(read(log[~fold])) - 0.005
    )


def test_an_absorbed_term_is_named():
    with pytest.warns(dcm.ModelWarning, match="absorb hour"):
        model = dcm.Logit("price + hour | flight").fit(read())
    np.testing.assert_allclose(model.coef_, dcm.Logit("price | flight").fit(read()).coef_)
    with pytest.raises(dcm.InputError, match="absorb price"):
        dcm.Logit("price | flight:departs:searched").fit(read())


def test_a_saved_model_predicts_and_advises_on_other_spellings_and_new_levels(tmp_path):
    named = LOG.assign(flight="XY " + LOG["flight"].astype(str))
    fitted = dcm.Logit("price | flight:departs").fit(data := read(named))
    fitted.save(tmp_path / "model.json")
    model, expected = dcm.load(tmp_path / "model.json"), fitted.predict_proba(data)
    named.assign(flight=named["flight"].str.lower()).to_csv(tmp_path / "log.csv", index=False)
    for other in (tmp_path / "log.csv", named.assign(departs=named["departs"].astype(str))):
        np.testing.assert_allclose(model.predict_proba(read(other)), expected)
    assert model.fixed_effects_["flight:departs"].index.names == ["flight", "departs"]
    assert expected.sum() == pytest.approx(LOG["booked"].sum(), rel=0.01)

    dearer = read(named.assign(price=1.1 * named["price"]))
    sold = model.predict_proba(dearer).sum()
    assert model.price_curve(data, "price", [0.1])["bookings"].iloc[0] == pytest.approx(sold)
    after = model.what_if(data, lambda t: t.assign(price=1.1 * t["price"]), "flight")["after"]
    assert (1 - after["no purchase"]) * len(data) == pytest.approx(sold)
    best = model.price_advice(data, "price")
    earned = model.revenue(read(named.assign(price=best.table["best_price"])), "price").sum()
    assert earned == pytest.approx(best.today + best.gain)
    with pytest.warns(dcm.ModelWarning, match="did not see"):
        assert model.predict_proba(read(named.assign(flight="new", price=200))).nunique() == 1


def test_from_disk_and_in_many_blocks(tmp_path, monkeypatch):
    LOG.to_parquet(tmp_path / "log.parquet")
    fit = dcm.BookingsLogit(FORMULA, match=MATCH, history="price").fit
    expected = fit(read(choice=None, product=MATCH[:2]), SOLD).summary().table
    monkeypatch.setattr(tables, "BLOCK_ROWS", 3000)
    data = read(tmp_path / "log.parquet", None, product=MATCH[:2], memory="100KB")
    np.testing.assert_allclose(fit(data, SOLD).summary().table, expected, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("bookings", [None, SOLD])
def test_auto_keeps_the_effects_in_whatever_it_chooses(bookings):
    data = read(choice="booked" if bookings is None else None)
    settings = {"nests": "wing", "random": {"x": "normal"}, "request_features": ["asked_hour"]}
    model = dcm.Auto(FORMULA, folds=2, match=MATCH, **settings).fit(data, bookings)
    assert all(len(member.fixed_effects_) == 2 for member in (model, *model.members_.values()))
    exact = dcm.Logit(FORMULA).fit(read())
    assert abs(model.coef_["price"] - exact.coef_["price"]) < model.std_errors_["price"] < 0.002


@pytest.mark.parametrize(
    "estimator",
    [
        dcm.EM(FORMULA),
        dcm.ClusterLabel(FORMULA, request_features=["asked_hour"]),
        dcm.LatentClass(FORMULA),
        dcm.MixedLogit(FORMULA, random={"x": "normal"}),
        dcm.MixedLogit("price", random={"price": "normal"}, history="price"),
    ],
)
def test_the_other_estimators_say_that_they_cannot(estimator):
    with pytest.raises(dcm.InputError, match=f"{type(estimator).__name__} takes no fixed effects"):
        estimator.fit(read())


def test_a_bar_inside_brackets_keeps_its_meaning():
    model = dcm.Logit("price + I((x > 1) | (x < 0)) | flight").fit(read())
    assert len(model.coef_) == 3 and list(model.fixed_effects_) == ["flight"]
    for formula, words in (("price | a | b", "one bar"), ("price | flihgt", "Did you mean")):
        with pytest.raises(dcm.InputError, match=words):
            dcm.Logit(formula).fit(read())
    with pytest.raises(dcm.InputError, match=r'"flight" is empty in 1 rows \(first: row 5\)'):
        dcm.Logit(FORMULA).fit(read(LOG.assign(flight=LOG["flight"].mask(LOG.index == 5))))


@pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
def test_it_converges_where_most_levels_are_seen_once():
    random, rows = np.random.default_rng(0), 100_000
    table = pd.DataFrame(
        {"search": np.arange(rows) // 4, "level": random.integers(rows, size=rows)}
    )
    table["price"] = random.normal(2, 0.5, rows)
    felt = (random.gumbel(size=rows) - table["price"].to_numpy() - 1).reshape(-1, 4)
    best = np.maximum(felt.max(axis=1), random.gumbel(size=len(felt)))
    table["booked"] = (felt == best[:, None]).ravel()
    data = dcm.ChoiceData.from_long(table, "search", "booked", outside_option=True)
    model = dcm.Logit("price | level").fit(data)
    assert model.converged_ and "too large" in str(model.notes_)
