"""The outside option and counts, against the same data written out row by row."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, choices, offers

import ssldcm_pipeline as dcm

# Offer 0 plays buying nothing: it has no attributes, and the rest have a constant.
TABLE = offers(400).assign(buy=lambda t: 1.0 * (t["offer"] > 0), booked=lambda t: 1 * t["booked"])
TABLE[["price", "quality", "u"]] = TABLE[["price", "quality", "u"]].mul(TABLE["buy"], axis=0)
TABLE["maybe"] = TABLE["booked"] | (TABLE["offer"] == TABLE["search"] % 3)
TABLE["n"] = (TABLE.index * 7) % 4
OFFERS = TABLE[TABLE["offer"] > 0]
BLANKED = TABLE.assign(price=TABLE["price"].where(TABLE["offer"] > 0))
DEMAND = f"{FORMULA} + u"


def assert_same(fit, expected):
    np.testing.assert_allclose(fit.coef_, expected.coef_, rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors_, expected.std_errors_, rtol=1e-4)
    assert fit.log_likelihood_ == pytest.approx(expected.log_likelihood_)
    assert fit.null_log_likelihood_ == pytest.approx(expected.null_log_likelihood_)


@pytest.mark.parametrize("memory", [None, "1kB"])
@pytest.mark.parametrize(
    "roles",
    [{"choice": "booked"}, {"rank": "place"}, {"candidates": "maybe"}, {"counts": "n"}],
    ids=str,
)
def test_a_named_row_is_a_row_of_zeros(roles, memory, tmp_path):
    BLANKED.to_parquet(path := tmp_path / "offers.parquet")
    data = choices(path, alternative="offer", outside_option=0, memory=memory, **roles)
    model, expected = (
        dcm.Logit(DEMAND).fit(data),
        dcm.Logit(f"buy + {DEMAND}").fit(plain := choices(TABLE, **roles)),
    )
    assert_same(model, expected)
    np.testing.assert_allclose(
        model.predict_proba(data), expected.predict_proba(plain) * TABLE["buy"], atol=1e-7
    )


def test_zeros_bought_nothing_and_empty_cells_are_unknown():
    known = OFFERS.assign(booked=OFFERS["booked"].where(OFFERS["search"] < 300))
    model = dcm.Logit(DEMAND).fit(data := choices(known, choice="booked", outside_option=True))
    expected = dcm.Logit(f"buy + {DEMAND}").fit(plain := choices(TABLE.query("search < 300")))
    assert_same(model, expected)
    assert model.score(data) == pytest.approx(expected.score(plain)) and data.n_labeled == 300
    by_request = model.predict_proba(data).groupby(known["search"]).sum()
    np.testing.assert_allclose(model.purchase_probability(data), by_request)
    with pytest.raises(dcm.InputError, match="both zeros and empty cells"):
        choices(
            known.assign(booked=np.where(known.index % 2, 0, np.nan)),
            choice="booked",
            outside_option=True,
        )


@pytest.mark.parametrize(
    ("none", "option"), [("none", True), (0, True), ("stay home", "Stay Home")]
)
def test_a_wide_choice_can_be_nothing(none, option):
    wide = pd.DataFrame(
        {
            "price_a": [1, 2, 3, 1, 2],
            "price_b": [2, 1, 3, 3, 2],
            "pick": ["a", "b", none, "b", None],
        }
    )
    data = dcm.ChoiceData.from_wide(wide, "pick", outside_option=option)
    assert (data.n_rows, data.n_labeled, list(data.left)) == (10, 4, [0, 0, 1, 0, 0])


@pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
@pytest.mark.parametrize("method", [dcm.Logit, dcm.EM, dcm.Auto])
def test_the_constant_is_never_penalised_and_a_terms_origin_is_nothing(method):
    fits = [
        method(FORMULA, penalty=200).fit(
            data := choices(table, choice="booked", outside_option=True)
        )
        for table in (OFFERS.assign(price=OFFERS["price"] + 100), OFFERS)
    ]
    assert fits[1].purchase_probability(data).sum() == pytest.approx(OFFERS["booked"].sum())
    np.testing.assert_allclose(*(fit.coef_.drop("purchase") for fit in fits), rtol=1e-5)


@pytest.mark.parametrize("covariance", ["classical", "robust"])
def test_counts_equal_one_request_for_each_chooser(covariance):
    chosen = TABLE.loc[TABLE.index.repeat(TABLE["n"]), ["search", "offer"]].reset_index(drop=True)
    each = chosen.reset_index().merge(TABLE, on="search", suffixes=("_taken", ""))
    each = each.assign(search=each["index"], booked=each["offer"] == each["offer_taken"])
    fits = [
        dcm.Logit(FORMULA, covariance=covariance).fit(d)
        for d in (choices(TABLE, counts="n"), choices(each))
    ]
    assert_same(*fits)
    assert fits[0].summary().statistics["BIC"] == pytest.approx(fits[1].summary().statistics["BIC"])


def test_effects_count_those_who_leave():
    data = choices(OFFERS, choice="booked", alternative="offer", outside_option=True)
    model, left = dcm.Logit(FORMULA).fit(data), 1 - OFFERS["booked"].sum() / 400
    assert model.shares(data)["no purchase"] == pytest.approx(left)
    gone = model.what_if(data, lambda rows: rows[rows["offer"] > 1])
    assert gone["after"].sum() == pytest.approx(1) and gone.loc["no purchase", "change"] > 0.1
    p, first = model.predict_proba(data), OFFERS["offer"] == 1
    leaving = (1 - p.groupby(OFFERS["search"]).transform("sum"))[first]
    slope = -model.coef_["price"] * (OFFERS["price"] * p)[first] @ leaving
    assert model.elasticities(data, "price").loc["no purchase", "1"] == pytest.approx(
        slope / (400 * left)
    )


def test_labels_that_cannot_give_demand_are_named():
    buyers = OFFERS[OFFERS.groupby("search")["booked"].transform("any")]
    with pytest.raises(dcm.InputError, match="every labeled request bought"):
        dcm.Logit(FORMULA).fit(choices(buyers, choice="booked", outside_option=True))
    with pytest.warns(dcm.ModelWarning, match="hides the level of price"):
        dcm.Logit("gap(price)").fit(choices(OFFERS, choice="booked", outside_option=True))
