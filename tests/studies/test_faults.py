"""Kills, full disks, damage and rival runs: the last good results survive each of them."""

import errno
import os
import shutil
import signal
from pathlib import Path

import pytest
from helpers import cli, finish, offers, spawn, start, write_study

from benchmarks import faults
from ssldcm_pipeline.storage import swapping, writing
from ssldcm_pipeline.studies.results import store

RESULTS = ["metrics.csv", "coefficients.csv", "model.json"]


def results(out):
    return [(out / "own" / name).read_bytes() for name in RESULTS]


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A study published on old data, its new data, and what an undisturbed run makes of that."""
    folder = tmp_path_factory.mktemp("faults")
    study = write_study(folder)
    for seed, out in ((0, "out"), (1, "undisturbed")):
        offers(150, seed, labeled=0.6).to_csv(folder / "offers.csv", index=False)
        finish(start(study, folder / out))
    return folder


@pytest.fixture
def scene(template, tmp_path):
    shutil.copytree(template, tmp_path, dirs_exist_ok=True)
    yield tmp_path / "study.toml", tmp_path / "out"
    assert results(tmp_path / "out") == results(template / "undisturbed")
    assert (tmp_path / "offers.csv").read_bytes() == (template / "offers.csv").read_bytes()
    assert not list((tmp_path / "out/own").rglob(f"{writing.UNFINISHED}*"))


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
@pytest.mark.slow
def test_a_stopped_command_resumes(scene, stop):
    (study, out), before = scene, results(scene[1])
    with spawn(
        "run",
        study,
        "--out",
        out,
        "-v",
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stdout if "baseline at 20%" in line)
        process.send_signal(stop)
        assert "Traceback" not in process.stdout.read() and process.wait() != 0
    assert results(out) == before
    again = cli("run", study, "--out", out, "-v").output
    assert "baseline at 20%" not in again and "wrote the report" in again


@pytest.mark.slow
def test_death_at_every_rename_leaves_whole_files(scene, monkeypatch):
    """Each attempt dies at its first new rename, without cleaning up, so every stage is hit."""
    (study, out), done = scene, set()
    whole = [results(out), results(out.with_name("undisturbed"))]

    class Killed(BaseException):
        pass

    def dying(rename):
        def wrapped(source, target):
            place = f"{target} {source.is_symlink()} {results(out) == whole[0]}"
            dead = out.with_name("as killed").exists()
            if place not in done and place.startswith(str(out)) and not dead:
                done.add(place)
                shutil.copytree(out, out.with_name("as killed"), symlinks=True)
                raise Killed
            return rename(source, target)

        return wrapped

    for name in ("rename", "replace"):
        monkeypatch.setattr(Path, name, dying(getattr(Path, name)))
    while True:
        try:
            finish(start(study, out))
            break
        except Killed:
            shutil.rmtree(out)
            os.rename(out.with_name("as killed"), out)
            assert results(out) in whole and faults.published(out.parent)
    assert len(done) > 20 and len(list((out / "own/history").iterdir())) == 2


@pytest.mark.parametrize("module", [store, swapping], ids=["computing", "publishing"])
def test_a_full_disk(scene, monkeypatch, module):
    (study, out), before = scene, results(scene[1])

    def full(path):
        if "history" not in str(path) and path.name.endswith(("model.json", "results.parquet")):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(module, "flush", full)
        result = cli("run", study, "--out", out)
    assert result.exit_code == 1 and "Free some disk space" in result.output
    assert results(out) == before
    finish(start(study, out))


def test_damaged_intermediate_tables_are_made_again(scene):
    study, out = scene
    run = start(study, out)
    finish(run)
    cut, flipped = (
        run.get("offers").path / "offers.parquet",
        run.get("choices/em", "20").path / "results.parquet",
    )
    cut.write_bytes(cut.read_bytes()[:500])
    flipped.write_bytes(flipped.read_bytes()[::-1])
    (run.get("model").path / "entry.json").write_text("{")
    (out / "own/metrics.csv").write_text("edited")
    finish(again := start(study, out))
    assert not again.get("offers").reused and not again.get("model").reused


@pytest.mark.slow
def test_two_runs_on_one_output_folder(scene):
    study, out = scene
    rivals = [spawn("run", study, "--out", out, "-v") for _ in range(2)]
    printed = "".join(rival.communicate()[0] for rival in rivals)
    assert [rival.returncode for rival in rivals] == [0, 0], printed
    assert printed.count("em at 40%") == 1


@pytest.mark.slow
def test_kills_at_seeded_moments(tmp_path):
    scene = faults.Scene(tmp_path)
    assert {scene.trial(seed) for seed in (2, 9)} - {"finished first"}


def test_publishing_where_links_are_not_allowed(scene, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "A required privilege is not held")

    monkeypatch.setattr(Path, "symlink_to", refuse)
    finish(start(*scene))
