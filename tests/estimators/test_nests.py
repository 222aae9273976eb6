"""Nests within nests and empty cells, against a tree worked out here; and shocks on counts."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, choices, cli, finish, own_study, start

import ssldcm_pipeline as dcm

TREE = (0.8, [(0.4, [0, 1]), 2]), 3, 4
"""Nests are a λ and their members."""
NAMED = {"outer": [2, "inner"], "inner": [0, 1]}


def probabilities(utility, members=TREE, lam=1.0):
    """Requests by offers, and the node's value."""
    parts = [
        (np.eye(5)[[m] * len(utility)], utility[:, m])
        if isinstance(m, int)
        else probabilities(utility, m[1], m[0])
        for m in members
    ]
    odds = [np.exp(value / lam) for _, value in parts]
    found = sum(p * own[:, None] for (p, _), own in zip(parts, odds, strict=True))
    return found / sum(odds)[:, None], lam * np.log(sum(odds))


def planted(requests=4000):
    random = np.random.default_rng(0)
    x = random.normal(size=(requests, 5, 2))
    chosen = (np.log(probabilities(x @ [-1, 0.6])[0]) + random.gumbel(size=(requests, 5))).argmax(1)
    table = pd.DataFrame(x.reshape(-1, 2), columns=["price", "quality"])
    table["search"], table["offer"] = np.divmod(table.index, 5)
    return table.assign(
        booked=np.eye(5)[chosen].ravel(),
        outer=table["offer"].map(dict.fromkeys([0, 1, 2], "x")),
        inner=table["offer"].map({0: 7, 1: 7}),
    )


@pytest.mark.parametrize("nests", [NAMED, "outer / inner"], ids=["by name", "empty cells"])
def test_a_nest_can_hold_a_nest_and_an_offer(nests, tmp_path):
    data = choices(table := planted(), choice="booked", alternative="offer")
    dcm.NestedLogit(FORMULA, nests=nests).fit(data).save(tmp_path / "model.json")
    fit = (model := dcm.load(tmp_path / "model.json")).summary().table
    assert (abs(fit["coef"] - [-1, 0.6, 0.8, 0.4]) < 3 * fit["std_error"]).all()
    x, booked = table[["price", "quality"]].to_numpy().reshape(-1, 5, 2), table["booked"]

    def by_row(at):
        return probabilities(x @ at[:2], ((at[2], [(at[3], [0, 1]), 2]), 3, 4))[0].ravel()

    at, steps = fit["coef"].to_numpy(), 1e-4 * np.eye(4)
    np.testing.assert_allclose(model.predict_proba(data), by_row(at), rtol=1e-9)
    hessian = [
        [
            sum(
                i * j * booked @ np.log(by_row(at + i * a + j * b))
                for i in (1, -1)
                for j in (1, -1)
            )
            for b in steps
        ]
        for a in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-8)))
    np.testing.assert_allclose(fit["std_error"], errors, rtol=1e-3)

    table.to_csv(tmp_path / "offers.csv", index=False)
    cli("predict", tmp_path / "model.json", tmp_path / "offers.csv", "--out", tmp_path / "p.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv")["probability"], by_row(at))


@pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
@pytest.mark.parametrize("nests", ["inner", "outer + inner", "window(inner, 2)", "inner / outer"])
def test_an_empty_cell_is_a_nest_of_its_own(nests):
    table = planted(300)
    own = 100 + 10 * table["offer"]
    filled = table.assign(inner=table["inner"].fillna(own), outer=table["outer"].fillna(own))
    model = dcm.NestedLogit(FORMULA, nests=nests, fixed={"lambda": 0.5}).fit(choices(table))
    found = model.predict_proba(choices(table))
    assert found.groupby(table["search"]).sum().to_numpy() == pytest.approx(1)
    if "window" not in nests:  # which would join the made-up values to their neighbours
        np.testing.assert_allclose(found, model.predict_proba(choices(filled)))
    odds = (found / np.exp(table[["price", "quality"]] @ model.coef_)).to_numpy().reshape(-1, 5)
    np.testing.assert_allclose(odds[:, 3], odds[:, 4])


def test_a_study_takes_empty_nest_cells_and_an_error_component(tmp_path):
    table = planted(600).assign(pair=lambda t: 1 * (t["offer"] < 2))
    table.to_csv(path := tmp_path / "offers.csv", index=False)
    study = own_study(path, algorithms=[], nests="outer", random={"pair": "normal"}, draws=16)
    model = dcm.load(finish(start(study, tmp_path / "out")) / "model.json")
    assert model.members_["nested"].lambda_["outer"] < 0.9
    assert (
        model.members_["mixed"].fixed_names_ == list(model.members_["mixed"].sd_.index) == ["pair"]
    )


@pytest.mark.parametrize(
    ("nests", "words"),
    [
        ({"a": [0, "b"], "b": [1, "a"]}, "within itself"),
        ({"a": [0, "c"], "b": [1, "c"], "c": [2, 3]}, 'in both "a" and "b"'),
        ({"a": [0, "iner"], "inner": [2, 3]}, 'Did you mean "inner"'),
    ],
)
def test_a_tree_that_is_none_is_refused(nests, words):
    with pytest.raises(dcm.InputError, match=words):
        dcm.NestedLogit(FORMULA, nests=nests).fit(
            choices(planted(50), choice="booked", alternative="offer")
        )


@pytest.mark.parametrize("shock", [0, 0.1, 0.8])
@pytest.mark.parametrize("size", [1, 5000])
def test_counts_with_large_shocks_get_a_note_on_lambda(shock, size):
    table, random = planted(200), np.random.default_rng(1)
    utility = table[["price", "quality"]] @ [-1, 0.6] - 2 + shock * random.normal(size=1000)
    p, value = probabilities(utility.to_numpy().reshape(-1, 5), ((0.5, [0, 1, 2]), 3, 4))
    shares = (p / (1 + np.exp(-value))[:, None]).ravel()
    table["sold"] = shares if size == 1 else random.poisson(size * shares)
    data = choices(table, counts="sold", market_size=size)
    notes = dcm.NestedLogit(FORMULA, nests="outer").estimate(data).notes
    assert any("biases λ" in note for note in notes) == (shock > 0.5)
