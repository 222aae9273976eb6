"""The commands, from a data file to predictions and a reproduced study."""

import json
import shutil
import tomllib

import duckdb
import numpy as np
import pandas as pd
import pytest
from helpers import choices, cli, finish, offers, start

import ssldcm_pipeline as dcm

TABLE = offers(200, labeled=0.6).drop(columns=["wanted", "place", "segment"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """An own study, from `init` to its report."""
    folder = tmp_path_factory.mktemp("l'été 2026")
    TABLE.to_csv(folder / "offers.csv", index=False)
    assert cli("init", folder / "offers.csv", "--out", folder / "study.toml").exit_code == 0
    result = cli("run", folder / "study.toml", "--out", folder / "out", "--label-percent", 30)
    assert result.exit_code == 0 and str(folder / "out/offers/report.html") in result.output
    return folder


def test_init_finds_the_columns_and_overwrites_nothing(folder):
    study = tomllib.loads((folder / "study.toml").read_text())
    assert study["columns"] == {
        "request": "search",
        "alternative": "offer",
        "choice": "booked",
        "price": "price",
    }
    assert (study["formula"], study["request_features"]) == (
        "price + quality + C(offer)",
        ["u", "v"],
    )
    assert (
        "exists already"
        in cli("init", folder / "offers.csv", "--out", folder / "study.toml").output
    )


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("reference/game.csv", {"request": "chid", "alternative": "platform", "rank": "ch"}),
        (
            "reference/mode_canada.csv",
            {"request": "case", "alternative": "alt", "choice": "choice", "price": "cost"},
        ),
        ("reference/heating.csv", {"alternative": "alternative", "choice": "depvar"}),
        (
            "reference/electricity.csv",
            {"alternative": "alternative", "choice": "choice", "customer": "id"},
        ),
    ],
)
def test_init_leads_to_a_model_of_each_public_file(real_data, tmp_path, name, columns):
    cli("init", real_data / name, "--out", study := tmp_path / "study.toml")
    assert tomllib.loads(study.read_text())["columns"] == columns
    model = start(study, tmp_path / "out", request_features=[]).get("model").path / "model.json"
    assert dcm.load(model).log_likelihood_ > 0.95 * dcm.load(model).null_log_likelihood_
    assert cli("predict", model, real_data / name, "--out", tmp_path / "p.csv").exit_code == 0
    predicted = pd.read_csv(tmp_path / "p.csv")
    assert predicted["most_likely"].sum() == dcm.load(model).n_requests_


def test_the_output_folder_and_its_catalog(folder):
    names = {path.name for path in (folder / "out/offers").iterdir()}
    assert names >= {
        "report.html",
        "metrics.csv",
        "coefficients.csv",
        "timings.csv",
        "manifest.json",
        "model.json",
    }
    with duckdb.connect(folder / "out/catalog.duckdb", read_only=True) as catalog:
        assert catalog.sql("SELECT count(*) FROM offers_offers").fetchall() == [(len(TABLE),)]
        assert len(catalog.sql("SELECT DISTINCT algorithm FROM offers_metrics").fetchall()) == 9


def test_predictions_follow_the_input_and_need_no_labels(folder, tmp_path):
    new = offers(30, seed=5).sample(frac=1, random_state=0)
    new[["search", "offer", "price", "quality", "u", "v"]].to_csv(
        tmp_path / "new.csv", index=False, sep=";", decimal=","
    )
    model = folder / "out/offers/model.json"
    cli("predict", model, tmp_path / "new.csv", "--out", tmp_path / "predicted.csv")
    predicted = pd.read_csv(tmp_path / "predicted.csv")
    assert (
        predicted[["search", "offer"]].to_numpy().tolist()
        == new[["search", "offer"]].to_numpy().tolist()
    )
    np.testing.assert_allclose(
        predicted["probability"], dcm.load(model).predict_proba(choices(new))
    )
    assert (predicted["most_likely"] == (predicted["rank"] == 1)).all()
    assert (
        "is an input"
        in cli("predict", model, tmp_path / "new.csv", "--out", tmp_path / "new.csv").output
    )


def test_a_hotel_model_predicts_from_a_raw_file(hotel_file, tmp_path):
    run = start("hotel", tmp_path, hotel_file)
    raw = pd.read_csv(hotel_file).iloc[::-1]
    raw.drop(columns=raw.filter(like="Purchased").columns).to_csv(tmp_path / "new.csv", index=False)
    cli(
        "predict",
        model := run.get("model").path / "model.json",
        tmp_path / "new.csv",
        "--out",
        tmp_path / "p.parquet",
    )
    predicted = pd.read_parquet(tmp_path / "p.parquet")["probability"][
        raw["Purchased_Product"].to_numpy() == 1
    ]
    assert np.log(predicted).mean() == pytest.approx(
        dcm.load(model).score(run.value("offers").without_partial_labels())
    )


def test_reproduce_says_what_matches_and_what_differs(folder, tmp_path):
    shutil.copytree(folder, tmp_path / "moved")
    path = tmp_path / "moved/out/offers/manifest.json"
    manifest = json.loads(path.read_text())
    manifest["inputs"][0]["path"], manifest["versions"]["numpy"] = "/gone/offers.csv", "1.0"
    path.write_text(json.dumps(manifest))
    result = cli("reproduce", path)
    assert (
        result.exit_code == 0
        and "results match" in result.output
        and "numpy differs: 1.0" in result.output
    )
    manifest["settings"]["seed"], manifest["fits"] = 1, manifest["fits"][:1]
    path.write_text(json.dumps(manifest))
    assert "results differ: metrics.csv" in cli("reproduce", path).output
    TABLE[:-1].to_csv(tmp_path / "moved/offers.csv", index=False)
    result = cli("reproduce", path)
    assert result.exit_code == 1 and "offers.csv differs" in result.output


@pytest.mark.slow
def test_a_study_on_the_generated_sample_is_marked_and_reproducible(tmp_path):
    published = finish(start("airline", tmp_path, algorithms=["xcl2"], protocols=["dominance"]))
    for name in ("report.html", "model.json", "manifest.json", "SYNTHETIC.txt"):
        assert "synthetic data" in (published / name).read_text().lower()
    assert list(pd.read_parquet(published / "labels.parquet")) == ["request_id", "itinerary_id"]
    assert cli("reproduce", published / "manifest.json").exit_code == 0


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda t: t.drop(columns="Arrival_Rate"), ['no column "Arrival_Rate"', "Add the column"]),
        (
            lambda t: t.astype(object).replace(
                {"Arrival_Rate": {t["Arrival_Rate"][0]: "sold out"}}
            ),
            ["sold out", "line 2", "correct"],
        ),
        (lambda t: t.query("Booking_ID < 9"), ["too few requests for ten batches", "Add more"]),
    ],
)
def test_bad_hotel_input_gets_a_message_and_no_traceback(hotel_file, tmp_path, spoil, words):
    spoil(pd.read_csv(hotel_file)).to_csv(tmp_path / "spoilt.csv", index=False)
    result = cli("run", "hotel", "--data", tmp_path / "spoilt.csv", "--out", tmp_path / "out")
    assert result.exit_code == 1 and "Traceback" not in result.output
    assert all(word in result.output for word in ["spoilt.csv", *words])
