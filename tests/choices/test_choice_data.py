"""Reading choices, formulas, and the diagnoses that come before a fit."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, choices, offers

import ssldcm_pipeline as dcm
from ssldcm_pipeline.logit import newton
from ssldcm_pipeline.models.designs import design_for, encoder_for

TABLE = offers(120)


def test_ids_stay_text(tmp_path):
    (path := tmp_path / "ids.csv").write_text("search,booked\n007,1\n7,0\n0,0\n007,0\n7,1\n0,0\n")
    data = choices(path)
    assert dict(zip(data.request_ids, data.labeled, strict=True)) == {
        "0": False,
        "7": True,
        "007": True,
    }


def test_wide_with_availability_equals_long():
    wide = TABLE.assign(av=1).pivot(
        index="search", columns="offer", values=["price", "quality", "av"]
    )
    wide.columns = [f"{name}_{offer}" for name, offer in wide.columns]
    wide["pick"] = TABLE[TABLE["booked"]].set_index("search")["offer"]
    data = dcm.ChoiceData.from_wide(wide, "pick", alternatives=range(7), available="av")
    model = dcm.Logit(FORMULA).fit(data)
    np.testing.assert_allclose(model.coef_, dcm.Logit(FORMULA).fit(choices(TABLE)).coef_)
    assert (model.predict_proba(data) > 0).sum() == len(TABLE)


def test_transforms_by_hand():
    table = pd.DataFrame({"search": [1, 1, 1, 2, 2], "x": [1.0, 2, 6, 4, 8], "r": list("abcab")})
    data = choices(table, alternative="r")
    encoder = encoder_for(data, "gap(x) + log(x) + cut(x, [2, 6]) + I(r == 'B'):x")
    expected = [
        [-2, -1, 3, -2, 2],
        np.log(table["x"]),
        [0, 1, 0, 1, 0],
        [0, 0, 1, 0, 1],
        [0, 2, 0, 0, 8],
    ]
    np.testing.assert_allclose(design_for(data, encoder).blocks[0].matrix, expected)


def test_a_request_with_one_alternative_adds_nothing():
    more = pd.concat([TABLE, TABLE[:1].assign(search=999, booked=True)])
    np.testing.assert_allclose(*(dcm.Logit(FORMULA).fit(choices(t)).coef_ for t in (TABLE, more)))


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        ({}, "price + u", "u: constant within every labeled request"),
        ({"cents": TABLE["price"] * 100}, "price + quality + cents", "price, cents are collinear"),
        ({}, "prize", 'no column "prize". Did you mean "price"'),
        ({"booked": False}, FORMULA, "none of the 120 requests has a label"),
        ({"booked": True}, FORMULA, "120 requests have more than one row marked"),
        ({"price": TABLE["price"].mask(TABLE.index == 9)}, FORMULA, '"price" is empty.*row 9'),
        ({"price": TABLE["price"].mask(TABLE.index == 9, np.inf)}, FORMULA, "infinite.*row 9"),
        ({}, "log(quality)", r"log\(quality\) is not a finite number"),
        ({"id": [f"r{n}" for n in TABLE.index]}, "price + id", "more than 500"),
        ({}, "(price + quality + u + v + offer)**40", "more than 500 terms"),
        ({}, "__import__('os')", "not a transform"),
        ({}, "price + price**2", r"I\(price\*\*2\)"),
        ({}, "booked ~ price", "no left-hand side"),
    ],
)
def test_problems_are_named(change, formula, message):
    with pytest.raises(dcm.InputError, match=message):
        dcm.Logit(formula).fit(choices(TABLE.assign(**change)))


def test_too_many_alternatives_are_refused():
    with pytest.raises(dcm.InputError, match="limit is 50,000"):
        choices(pd.DataFrame({"search": np.zeros(50_001), "booked": 0}))


def test_separation_falls_back_to_the_automatic_penalty():
    cheapest = TABLE["price"] == TABLE.groupby("search")["price"].transform("min")
    with pytest.warns(dcm.ModelWarning, match="Separation: price"):
        model = dcm.Logit(FORMULA).fit(choices(TABLE.assign(booked=cheapest)))
    assert model.penalty_ > 0 and model.converged_ and "Separation" in model.summary()


def test_no_convergence_is_reported(monkeypatch):
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 1)
    with pytest.warns(dcm.ModelWarning, match="No convergence.*price"):
        assert not dcm.Logit(FORMULA).fit(choices(TABLE)).converged_


def test_an_unseen_category_is_named():
    table = TABLE.assign(room=np.where(TABLE["offer"] % 2, "King", "Queen"))
    model = dcm.Logit("price + C(room)").fit(choices(table))
    with pytest.raises(dcm.InputError, match='"Kings", which was not seen'):
        model.predict_proba(choices(table.replace("King", "Kings")))


@pytest.mark.parametrize("formula", ["price + meal", "price + I(meal == 'yes')", "price + C(meal)"])
def test_yes_and_no_mean_the_same_in_a_file_and_a_dataframe(tmp_path, formula):
    table = TABLE.assign(meal=np.where(TABLE["offer"] % 2, "yes", "no"))
    table.to_csv(path := tmp_path / "offers.csv", index=False)
    expected = dcm.Logit("price + meal").fit(choices(TABLE.assign(meal=TABLE["offer"] % 2)))
    for training, new in ((table, path), (path, table)):
        model = dcm.Logit(formula).fit(choices(training))
        assert model.score(choices(new)) == pytest.approx(expected.log_likelihood_ / 120)


@pytest.mark.parametrize("method", ["predict_proba", "predict", "score", "shares"])
def test_a_dataframe_in_place_of_choice_data(method):
    with pytest.raises(dcm.InputError, match="takes ChoiceData"):
        getattr(dcm.Logit(FORMULA).fit(choices(TABLE)), method)(TABLE)
