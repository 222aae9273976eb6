"""What `ssldcm init` guesses, and what it leaves to the user."""

import tomllib

import pytest
from helpers import cli, offers

TABLE = offers(300)[["search", "offer", "price", "quality", "booked"]].round(2)


@pytest.fixture
def guess(tmp_path):
    def run(source):
        if not hasattr(source, "is_file"):
            source.to_csv(tmp_path / "data.csv", index=False)
            source = tmp_path / "data.csv"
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
