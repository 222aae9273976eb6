"""What earlier releases stored opens whole. It is synthetic, and never written again."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, choices, cli, finish, start

import ssldcm_pipeline as dcm
from ssldcm_pipeline.studies.watching import served

STORED = sorted((ROOT / "tests/stored").glob("v*"))


@pytest.mark.parametrize("release", STORED, ids=lambda path: path.name)
def test_what_earlier_releases_stored_still_opens(release, tmp_path):
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    data, expected = choices(release / "offers.csv"), pd.read_csv(release / "predictions.csv")
    for name in expected:
        model = dcm.load(release / name)
        found = model.predict_proba(data)[: len(expected)]
        np.testing.assert_allclose(found, expected[name], atol=1e-6)
        assert model.formula in model.summary()
    assert (
        cli(
            "predict",
            release / "out/stored/model.json",
            release / "offers.csv",
            "--out",
            tmp_path / "p.csv",
        ).exit_code
        == 0
    )
    assert "The results" in cli("reproduce", tmp_path / "out/stored/manifest.json").output
    published = finish(start(tmp_path / "study.toml", tmp_path / "out", seed=9))
    assert "Study 1" in (published / "report.html").read_text()


def test_a_newer_format_is_refused_by_name(tmp_path):
    shutil.copytree(STORED[0], tmp_path, dirs_exist_ok=True)
    study, folder = tmp_path / "study.toml", tmp_path / "out/stored"
    for path in (folder / "model.json", folder / "manifest.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    (tmp_path / "newer.toml").write_text(
        study.read_text().replace("version = 1", "version = 99\nnovel = 1")
    )
    for command in (
        ["predict", folder / "model.json", tmp_path / "offers.csv", "--out", tmp_path / "p.csv"],
        ["reproduce", folder / "manifest.json"],
        ["run", study, "--out", tmp_path / "out"],
        ["run", tmp_path / "newer.toml", "--out", tmp_path / "other"],
    ):
        assert "format version 99" in cli(*command).output


def test_a_model_keeps_its_bootstrap(tmp_path):
    dcm.load(STORED[0] / "models/bootstrap.json").save(tmp_path / "again.json")
    model, expected = dcm.load(tmp_path / "again.json"), pd.read_csv(STORED[0] / "bootstrap.csv")
    np.testing.assert_allclose(model.conf_int().join(model.std_errors_), expected.iloc[:, 1:])


@pytest.mark.parametrize("kind", ["hotel", "airline"])
@pytest.mark.parametrize("release", ["v1", "v2-c1d3bb3"])
def test_a_built_in_studys_folder_predicts_is_followed_and_gives_the_same_results(
    release, kind, tmp_path
):
    shutil.copytree(
        stored := ROOT / "tests/stored" / release / "built_in", tmp_path, dirs_exist_ok=True
    )
    folder, before = tmp_path / "out" / kind, stored / "out" / kind
    cli("predict", folder / "model.json", tmp_path / f"{kind}.parquet", "--out", tmp_path / "p.csv")
    expected = pd.read_csv(tmp_path / f"{kind}_predictions.csv")["probability"]
    found = pd.read_csv(tmp_path / "p.csv")["probability"]
    np.testing.assert_allclose(found[: len(expected)], expected, atol=1e-8)

    watch = folder / "watch.json"
    watch.write_text(watch.read_text().replace("/example", tmp_path.as_posix()))
    [study] = [study for study in served(tmp_path / "out") if study.name == kind]
    finish(start(study, tmp_path / "out"))
    for name in ("metrics.csv", "coefficients.csv"):
        pd.testing.assert_frame_equal(
            pd.read_csv(folder / name), pd.read_csv(before / name), rtol=1e-5, atol=1e-7
        )


def test_a_model_of_the_third_format_keeps_its_effects_and_history():
    folder = ROOT / "tests/stored/models-3"
    days = pd.read_csv(folder / "days.csv")
    data = dcm.ChoiceData.from_long(days, ["flight", "day"], outside_option=True)
    found = dcm.load(folder / "model.json").predict_proba(data)
    np.testing.assert_allclose(found, days["predicted"], rtol=1e-6)
