"""Dagster's home: mending it, ending dead runs, and living in a team's deployment instead."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import dagster as dg
import pytest
from helpers import ROOT, offers, own_study, start, write_study

from ssldcm_pipeline.assets import liveness, study_definitions
from ssldcm_pipeline.assets.executing import materialize
from ssldcm_pipeline.assets.home import open_home


def test_a_spoiled_home_is_mended_and_keeps_what_it_has(tmp_path):
    with open_home(tmp_path) as instance:
        instance.add_run(dg.DagsterRun("kept", status=dg.DagsterRunStatus.SUCCESS))
    home = tmp_path / ".dagster"
    with closing(sqlite3.connect(home / "history/runs/index.db")) as db:
        db.execute("DROP TABLE dynamic_partitions")
    (home / "schedules/schedules.db").write_text("half a page")
    (home / "dagster.yaml").write_text("run_queue:\n  max_concurrent_runs: 2")
    with open_home(tmp_path) as instance:
        instance.add_dynamic_partitions("files", ["a"])
        assert instance.get_dynamic_partitions("files") == ["a"]
        assert [run.job_name for run in instance.get_runs()] == ["kept"]
        assert instance.all_instigator_state() == []
        assert instance.get_settings("retention")["sensor"]["purge_after_days"]["skipped"] == 1
    assert "max_concurrent_runs: 6" not in (home / "dagster.yaml").read_text()


def test_only_a_run_whose_process_is_gone_is_ended(tmp_path):
    tags = {"alive": liveness.sign_of_life(tmp_path), "dead": {liveness.TAG: "gone"}, "new": {}}
    with open_home(tmp_path) as instance:
        for name, own in tags.items():
            instance.add_run(dg.DagsterRun(name, tags=own, status=dg.DagsterRunStatus.STARTED))
    with open_home(tmp_path) as instance:
        states = {run.job_name: run.status.name for run in instance.get_runs()}
    assert states == {"alive": "STARTED", "dead": "FAILURE", "new": "STARTED"}


def test_a_large_delivery_is_one_partition(tmp_path):
    for number, part in offers(60).groupby("search"):
        part.to_csv(tmp_path / f"{number:02}.csv", index=False)
    study = own_study(tmp_path / "*.csv", algorithms=[])
    materialize(start(study, tmp_path / "out"))
    offers(5, seed=1).eval("search = search + 99").to_csv(tmp_path / "60.csv", index=False)
    materialize(run := start(study, tmp_path / "out"))
    with open_home(tmp_path / "out") as instance:
        assert instance.get_dynamic_partitions("own_files") == ["00.csv … 59.csv", "60.csv"]
    assert run.get("offers").info["requests"] == 65


def test_merging_leaves_a_teams_executor_and_loggers(tmp_path):
    offers(60).to_csv(tmp_path / "offers.csv", index=False)
    study = write_study(tmp_path, more="algorithms = []\nlabel_percents = [50]")
    loggers, executor = {"theirs": dg.json_console_logger}, dg.multiprocess_executor
    team = dg.Definitions([dg.AssetSpec("sales")], executor=executor, loggers=loggers)
    defs = dg.Definitions.merge(team, study_definitions(study, out=tmp_path / "out"))
    assert defs.executor is executor and defs.loggers == loggers
    job = defs.resolve_job_def("own_study")
    assert job.execute_in_process(partition_key="50").success
    assert (tmp_path / "out/own/report.html").exists()


def test_a_clone_without_symlinks(tmp_path):
    for name in ("ssldcm_pipeline", "assets", "sql"):
        shutil.copytree(ROOT / name, tmp_path / name, symlinks=True)
    for name in ("assets", "sql"):
        (tmp_path / "ssldcm_pipeline" / name).unlink()
        (tmp_path / "ssldcm_pipeline" / name).write_text(f"../{name}")
    code = """if True:
        import importlib.util, ssldcm_pipeline.sql
        print(ssldcm_pipeline.sql.__file__, importlib.util.find_spec("ssldcm_pipeline.assets"))"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert str(tmp_path / "sql") in printed and str(tmp_path / "assets") in printed


@pytest.mark.parametrize(
    "own",
    [
        "concurrency:\n  runs:\n    max_concurrent_runs: 3\n",
        "run_coordinator:\n  module: dagster\n  class: QueuedRunCoordinator\n"
        "  config:\n    max_concurrent_runs: 3\n",
    ],
)
def test_a_users_own_limit_on_runs_replaces_ours(tmp_path, own):
    open_home(tmp_path).dispose()
    with (tmp_path / ".dagster" / "dagster.yaml").open("a") as settings:
        settings.write(own)
    for _ in range(2):
        with open_home(tmp_path) as instance:
            assert instance.get_concurrency_config().run_queue_config.max_concurrent_runs == 3
