"""Batches, bundles and worker processes change the time, and nothing else."""

import pandas as pd
import pytest
from helpers import finish, offers, own_study, start, table_of

from ssldcm_pipeline.studies import worker_pool
from ssldcm_pipeline.studies.ingest import batching, staging


def spread(table, by, folder, suffix="csv"):
    folder.mkdir()
    for number, (_, part) in enumerate(table.groupby(by)):
        getattr(part, f"to_{suffix}")(folder / f"{number:03}.{suffix}", index=False)
    return folder


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_batch_gives_what_single_files_give(airline_file, tmp_path, monkeypatch, suffix):
    log = pd.read_csv(airline_file).groupby("request_id").head(4).head(4 * 14)
    logs = spread(log, "request_id", tmp_path / "logs", suffix)
    (logs / f"013b.{suffix}").write_bytes((logs / f"013.{suffix}").read_bytes())
    (logs / "broken.csv").write_text("request_id\n1\n")
    alone, ingest = [], staging.ingest
    monkeypatch.setattr(staging, "ingest", lambda *a: alone.append(a[2].name) or ingest(*a))
    together = start("airline", tmp_path / "a", logs, skip_broken_files=True).get("offers")
    assert "broken.csv" in alone and len(alone) < 10
    monkeypatch.setattr(batching, "FEWEST", 99)
    singly = start("airline", tmp_path / "b", logs, skip_broken_files=True).get("offers")
    assert together.info == singly.info
    for name in ("offers", "set_aside"):
        pd.testing.assert_frame_equal(table_of(together, name), table_of(singly, name))


def test_a_new_file_opens_only_its_own_bundle(tmp_path):
    logs = spread(offers(300), "search", tmp_path / "logs")
    (logs / "150.csv").rename(tmp_path / "late.csv")
    start(own_study(logs), tmp_path / "out").get("offers")
    (tmp_path / "late.csv").rename(logs / "150.csv")
    run = start(own_study(logs), tmp_path / "out")
    assert run.get("offers").info["requests"] == 300
    opened = [name for name in run.store.opened if name.startswith("files-")]
    assert len(opened) == len(run.inputs.bundles["150.csv"]) < 200


def test_worker_processes_change_no_byte(tmp_path, monkeypatch):
    monkeypatch.setenv("SSLDCM_THREADS", "2")
    monkeypatch.setattr(worker_pool, "WORTH_IT", 2)
    offers(150).to_csv(tmp_path / "offers.csv", index=False)
    study = own_study(tmp_path / "offers.csv", label_percents=[20, 60])
    with worker_pool.background_workers([run := start(study, tmp_path / "shared")]):
        assert ("choices/em", "60") in run.pending
        run.pending["choices/em", "60"].result()
        assert run.find("choices/em", "60")
        shared = finish(run)
    alone = finish(start(study, tmp_path / "alone"))
    for name in ("metrics.csv", "model.json"):
        assert (shared / name).read_bytes() == (alone / name).read_bytes()
