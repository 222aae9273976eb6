"""What `ssldcm init` guesses, and what it leaves to the user."""

import tomllib

import numpy as np
import pytest
from helpers import cli, offers

TABLE = offers(300)[["search", "offer", "price", "quality", "booked"]].round(2)


@pytest.fixture
def guess(tmp_path):
    def run(source):
        if not hasattr(source, "is_file"):
            source.to_csv(tmp_path / "data.csv", index=False)
            source = tmp_path / "data.csv"
        (tmp_path / "study.toml").unlink(missing_ok=True)
        assert cli("init", source, "--out", tmp_path / "study.toml").exit_code == 0
        return tomllib.loads((tmp_path / "study.toml").read_text())

    return run


def test_what_follows_from_the_choice_is_no_term(guess):
    paid = (TABLE["price"] * TABLE["booked"]).round(2)
    study = guess(TABLE.assign(paid=paid, row=range(len(TABLE))))
    assert (
        study["formula"] == "price + quality + C(offer)" and study["columns"]["choice"] == "booked"
    )


def test_of_two_likely_choices_the_user_picks(guess, tmp_path):
    cheapest = TABLE["price"].groupby(TABLE["search"]).rank(method="first") == 1
    study = guess(TABLE.rename(columns={"booked": "a"}).assign(b=cheapest))
    assert study["columns"].get("choice") not in ("a", "b")
    assert cli("check", tmp_path / "study.toml").exit_code == 1


@pytest.mark.parametrize(
    ("name", "choice", "is_wide"),
    [("swissmetro", "CHOICE", True), ("heating", "depvar", True), ("mode_canada", "choice", False)],
)
def test_public_files(guess, real_data, tmp_path, name, choice, is_wide):
    study = guess(real_data / "reference" / f"{name}.csv")
    assert (study["columns"]["choice"], "wide" in study) == (choice, is_wide)
    assert cli("check", tmp_path / "study.toml").exit_code == 0


def test_a_counter_is_neither_the_choice_nor_a_feature(guess):
    wide = TABLE.pivot(index="search", columns="offer", values="price").dropna(axis=1)
    wide = wide.set_axis([f"price{k + 1}" for k in range(wide.shape[1])], axis=1)
    cheap = (wide - np.random.default_rng(0).gumbel(size=wide.shape)).to_numpy().argmin(axis=1)
    task = np.arange(len(wide)) % max(wide.shape[1], 3) + 1
    study = guess(wide.assign(choice_task=task, answer=[f"alt{k + 1}" for k in cheap]))
    assert study["columns"]["choice"] == "answer" and not study["request_features"]
    panel = wide.assign(id=np.arange(len(wide)) // 2, choice_set=np.arange(len(wide)) % 2 + 1)
    study = guess(panel.assign(chosen=cheap + 1).sample(frac=1, random_state=0))
    assert study["columns"]["choice"] == "chosen" and not study["request_features"]


def test_ids_and_outcomes_are_left_out_with_their_reasons(guess, tmp_path):
    random, search = np.random.default_rng(0), TABLE["search"].factorize()[0]
    taken = TABLE["offer"].where(TABLE["booked"] > 0).groupby(search).transform("first")
    riders = np.where(taken == TABLE["offer"][0], random.integers(2, 5, 300)[search], 1)
    table = TABLE.assign(
        hhid=random.integers(1e6, size=300)[search],
        record=7 * search + search % 5,
        riders=riders,
        spend=(TABLE["price"] * TABLE["booked"]).groupby(search).transform("sum") + 0.5,
        total=(TABLE["price"] + 3).where(TABLE["booked"] > 0),
        seconds=40 * TABLE["booked"] + random.uniform(1, 30, len(TABLE)),
        income=random.normal(50, 9, 300)[search],
    )
    study, text = guess(table), (tmp_path / "study.toml").read_text()
    assert (study["formula"], study["request_features"]) == (
        "price + quality + C(offer)",
        ["income"],
    )
    for words in (
        '"hhid": looks like an id',
        '"record": rises from',
        '"spend": repeats the chosen',
        '"riders": all but tells',
        '"total": is set only on the chosen',
        '"seconds": singles out',
    ):
        assert words in text
