"""The lineage graph, the checks, the sensor and the schedule, without a daemon."""

import os
import shutil
from functools import partial
from graphlib import TopologicalSorter

import dagster as dg
import pytest
from helpers import PAPER, finish, offers, own_study, start

from ssldcm_pipeline.assets import automation
from ssldcm_pipeline.assets.definitions import definitions
from ssldcm_pipeline.assets.executing import materialize
from ssldcm_pipeline.assets.home import open_home
from ssldcm_pipeline.reading import sources
from ssldcm_pipeline.report.step import all_steps
from ssldcm_pipeline.studies import watching
from ssldcm_pipeline.studies.ingest import checks
from ssldcm_pipeline.studies.settings import OFFERED
from ssldcm_pipeline.studies.study import load_study


def test_the_lineage_graph(tmp_path):
    defs = definitions([load_study("hotel"), load_study("airline")], tmp_path)
    dg.Definitions.validate_loadable(defs)
    graph = defs.resolve_asset_graph()
    nodes = {key.to_user_string(): graph.get(key) for key in graph.get_all_asset_keys()}
    shared = [
        "files",
        "offers",
        "bookings",
        "sales/bookings",
        "price_effects",
        "decisions",
        "price_plan",
        "features",
        "folds",
        "model",
        "metrics",
        "report",
        *(f"choices/{a}" for a in OFFERED if a != "mixed"),
    ]
    hotel = [*shared, "ranks", *(f"ranked/{name}" for name in PAPER)]
    airline = [
        *shared,
        "dominance_labels",
        "value_of_time",
        *(f"dominance/{name}" for name in PAPER),
    ]
    assert set(nodes) == {f"hotel/{name}" for name in hotel} | {
        f"airline/{name}" for name in airline
    }
    assert all(node.description and node.group_name != "default" for node in nodes.values())
    assert nodes["hotel/ranked/em"].partitions_def.get_partition_keys() == [
        "10",
        "20",
        "30",
        "40",
        "50",
        "60",
    ]
    assert [name for name, node in nodes.items() if not node.child_keys and "hotel" in name] == [
        "hotel/report"
    ]


def test_an_asset_depends_on_just_the_steps_in_its_fingerprint(tmp_path):
    graph = definitions([study := load_study("airline")], tmp_path).resolve_asset_graph()
    for each in all_steps(study):
        parents = graph.get(dg.AssetKey(["airline", *each.name.split("/")])).parent_keys
        assert {"/".join(key.path[1:]) for key in parents} == set(each.needs)
    users = graph.get(dg.AssetKey(["airline", "bookings"])).child_keys
    assert {key.path[-1] for key in users} >= {"model", "auto", "bookings"}


def test_each_partition_has_its_own_metadata(tmp_path):
    for seed in range(5):
        offers(30, seed).to_csv(tmp_path / f"log {seed}.csv", index=False)
    (tmp_path / "log 5.csv").write_text("search,offer\n1,2\n")
    study = own_study(tmp_path / "*.csv", label_percents=[20, 60], skip_broken_files=True)
    materialize(start(study, tmp_path / "out"))
    with open_home(tmp_path / "out") as instance:

        def shown(*key):
            records = instance.fetch_materializations(dg.AssetKey(["own", *key]), 9).records
            return {r.partition_key: r.asset_materialization.metadata for r in records}

        fits, files = shown("choices", "em"), shown("files")
        assert fits["20"]["log_likelihood"].value != fits["60"]["log_likelihood"].value
        assert len(files) == 6 and 'no column "booked"' in files["log 5.csv"]["error"].value
        assert shown("report")[None]["report"].value.endswith("report.html")


def test_a_failed_check_blocks_the_models(tmp_path, monkeypatch):
    offers(30).to_csv(tmp_path / "offers.csv", index=False)
    study = own_study(tmp_path / "offers.csv")
    entry = start(study, tmp_path / "out").get("offers")
    assert [check(entry) for check in checks.BLOCKING] == [0, 0, 0]
    entry.info["files"][0]["rows"] += 3
    assert checks.rows_accounted_for(entry) == 3
    monkeypatch.setattr(checks, "_count", lambda *_: 1)
    with pytest.raises(Exception, match="blocking asset check"):
        materialize(start(study, tmp_path / "out"))
    assert not list((tmp_path / "out/own/store").glob("model-*"))


@pytest.fixture
def watched(tmp_path):
    (logs := tmp_path / "logs").mkdir()
    study = own_study(logs)

    def drop(name, seed, age=60):
        offers(40, seed).to_csv(logs / name, index=False)
        os.utime(logs / name, (moment := (logs / name).stat().st_mtime - age, moment))

    with dg.instance_for_test() as instance:
        yield study, definitions([study], tmp_path / "out"), instance, drop


def test_the_sensor_follows_new_changed_restored_and_removed_files(watched, tmp_path):
    _, defs, instance, drop = watched
    cursor = None

    def tick():
        nonlocal cursor
        context = dg.build_sensor_context(instance=instance, cursor=cursor, definitions=defs)
        result = defs.resolve_sensor_def("own_files_changed").evaluate_tick(context)
        cursor = result.cursor
        assert len(cursor) == 21  # however many files there are
        return [
            (request.job_name, request.tags.get("dagster/partition"))
            for request in result.run_requests
        ]

    ingest, study = ("own_ingest", "a.csv"), ("own_study", "20")
    for seed in (0, 1, 0):
        drop("a.csv", seed)
        assert [tick(), tick(), tick()] == [[], [ingest, study], []]
    drop("b.csv", 2)
    assert tick() == [] and ("own_ingest", "b.csv") in tick()
    (tmp_path / "logs/a.csv").unlink()
    assert study in tick() and instance.get_dynamic_partitions("own_files") == ["b.csv"]


def test_the_sensor_and_the_schedule_follow_a_folder_of_bookings(watched, tmp_path):
    study, _, _, drop = watched
    (sold := tmp_path / "sold").mkdir()
    study, watch, out = (
        study.changed(bookings={"path": str(sold)}),
        watching.Watch(),
        tmp_path / "out",
    )
    drop("a.csv", 0)
    drop("../sold/monday.csv", 1)
    assert watch.look(study, out) is None and (files := watch.look(study, out))
    finish(start(study, out, algorithms=[]))
    assert watching.is_published(study, out, files) and watch.look(study, out) is None
    drop("../sold/tuesday.csv", 2)
    assert watch.look(study, out) is None and watch.look(study, out) == files
    assert not watching.is_published(study, out, files)


def test_a_file_that_is_still_being_written_is_waited_for(watched, tmp_path, monkeypatch):
    study, _, _, drop = watched
    monkeypatch.setattr(watching, "QUIET_SECONDS", 3600)
    watch, out = watching.Watch(), tmp_path / "out"
    drop("whole.csv", 0, age=7200)
    drop("growing.csv", 1)
    assert watch.look(study, out) is None and list(watch.look(study, out)) == ["whole.csv"]
    drop("whole.csv", 2)
    assert watch.look(study, out) is None and watch.look(study, out) is None


def test_the_schedule_runs_only_what_has_not_succeeded(watched, tmp_path):
    study, defs, instance, drop = watched

    def due():
        context = dg.build_schedule_context(instance=instance)
        return len(defs.resolve_schedule_def("own_daily").evaluate_tick(context).run_requests)

    assert due() == 0
    drop("a.csv", 0)
    assert (due(), due()) == (1, 1)  # a run that failed leaves it due
    finish(start(study, tmp_path / "out"))
    assert due() == 0
    shutil.copy2(tmp_path / "logs/a.csv", tmp_path / "logs/b.csv")
    assert due() == 1


def test_a_tick_reads_no_large_file(watched, monkeypatch):
    _, defs, instance, drop = watched
    drop("a.csv", 0)
    for module in (automation, watching):
        monkeypatch.setattr(module, "TICK_BYTES", 100)
    monkeypatch.setattr(sources, "sha256", lambda path: pytest.fail(f"{path} was read"))
    sensor = defs.resolve_sensor_def("own_files_changed")
    context = partial(dg.build_sensor_context, instance=instance, definitions=defs)
    result = sensor.evaluate_tick(context(cursor=sensor.evaluate_tick(context()).cursor))
    assert [request.job_name for request in result.run_requests] == ["own_ingest", "own_study"]


@pytest.mark.parametrize("name", ["hotel", "airline"])
def test_no_groups_of_assets_depend_on_each_other(tmp_path, name):
    specs = definitions([load_study(name)], tmp_path).resolve_all_asset_specs()
    group, order = {spec.key: spec.group_name for spec in specs}, TopologicalSorter()
    for spec in specs:
        order.add(spec.group_name, *{group[d.asset_key] for d in spec.deps} - {spec.group_name})
    assert next(order.static_order()) == f"{name}_data"
