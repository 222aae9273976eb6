"""One set of choices, laid out in many ways, and the terms that formulas can hold."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, choices, offers

import ssldcm_pipeline as dcm
from ssldcm_pipeline import ChoiceData

MODES = ["bus", "car", "rail"]


def journeys():
    table = offers(900, seed=3).groupby("search").filter(lambda rows: len(rows) == 3)
    return table.assign(mode=np.array(MODES)[table["offer"]]).reset_index(drop=True)


LONG = journeys()
TAKEN = LONG[LONG["booked"]].set_index("search")["mode"]


def best(data, formula=FORMULA):
    return dcm.Logit(formula, penalty=0).fit(data).log_likelihood_


SAME = pytest.approx(best(choices(LONG)))


def spread(name="{0}_{1}"):
    table = LONG.pivot(index="search", columns="mode", values=["price", "quality"])
    return table.set_axis([name.format(*pair) for pair in table], axis=1).assign(taken=TAKEN)


def test_a_request_of_several_columns():
    split = LONG.assign(day=LONG["search"] // 30, slot=LONG["search"] % 30)
    assert best(ChoiceData.from_long(split, ["day", "slot"], "booked")) == SAME


def test_a_choice_that_names_the_alternative():
    named = LONG.assign(taken=LONG["search"].map(TAKEN))
    assert best(choices(named, choice="taken", alternative="mode")) == SAME


@pytest.mark.parametrize("name", ["{0}_{1}", "{1}_{0}", "{1}.{0}"])
def test_the_alternative_first_or_last(name):
    assert best(ChoiceData.from_wide(spread(name), "taken")) == SAME


def test_codes_with_names_and_a_code_for_no_answer():
    coded = spread().assign(taken=TAKEN.map(MODES.index) + 1)
    coded = pd.concat([coded, coded.head(7).assign(taken=9)], ignore_index=True)
    names = dict(enumerate(MODES, 1))
    data = ChoiceData.from_wide(coded, "taken", alternatives=names, unanswered=9)
    assert len(data) - data.n_labeled == 7 and best(data) == SAME
    with pytest.raises(dcm.InputError, match="9"):
        ChoiceData.from_wide(coded, "taken", alternatives=names)


def test_availability_for_only_some():
    has_car = (TAKEN == "car") | (TAKEN.index % 2 == 0)
    data = ChoiceData.from_wide(spread().assign(open_car=has_car), "taken", available="open")
    offered = LONG[(LONG["mode"] != "car") | LONG["search"].map(has_car)]
    assert best(data) == pytest.approx(best(choices(offered)))


def test_no_column_per_alternative_gives_the_shares():
    data = ChoiceData.from_wide(TAKEN.to_frame().assign(age=40), "mode")
    counts = TAKEN.value_counts()
    assert best(data, "C(alternative)") == pytest.approx(counts @ np.log(counts / counts.sum()))


def test_no_keyword_is_ignored():
    with pytest.raises(dcm.InputError, match="avaliable"):
        ChoiceData.from_wide(spread(), "taken", avaliable="open")


def test_an_offset_at_the_estimate_leaves_the_maximum_where_it_is():
    for family in (dcm.Logit, lambda f, **more: dcm.NestedLogit(f, nests="public", **more)):
        table = LONG.assign(public=LONG["mode"] != "car")
        free = family(FORMULA, penalty=0).fit(choices(table))
        data = choices(table.assign(fixed=free.coef_["quality"] * table["quality"]))
        held = family("price + offset(fixed)", penalty=0).fit(data)
        assert held.coef_.to_dict() == pytest.approx({"price": free.coef_["price"]}, abs=1e-4)
        assert held.score(data) == pytest.approx(free.score(choices(table)))


def test_sum_coding_centres_the_shares():
    model = dcm.Logit('C(mode, coding="sum")', penalty=0).fit(choices(LONG))
    logs = np.log(TAKEN.value_counts())
    for term, value in model.coef_.items():
        [mode] = [mode for mode in MODES if mode in term]
        assert value == pytest.approx(logs[mode] - logs.mean(), abs=1e-6)


def test_a_new_category_on_request():
    model = dcm.Logit("price + C(mode)").fit(choices(LONG))
    renamed = choices(LONG.replace({"mode": {"bus": "tram"}}))
    with pytest.raises(dcm.InputError, match="tram"):
        model.predict_proba(renamed)
    as_bus = model.predict_proba(renamed, unseen="reference")
    pd.testing.assert_series_equal(as_bus, model.predict_proba(choices(LONG)))


def test_a_formula_at_the_limit_of_terms():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(len(LONG), 499))).add_prefix("x")
    data = choices(table.join(LONG[["search", "booked"]]))
    assert len(dcm.Logit(" + ".join(table), penalty=5.0).fit(data).coef_) == 499
