"""Worker processes change no result, and a run outlives them."""

import multiprocessing

import pytest
from helpers import offers, own_study

from ssldcm_pipeline.report.step import start
from ssldcm_pipeline.studies import worker_pool


@pytest.mark.parametrize("killed", [False, True])
def test_a_study_with_workers_has_the_bytes_of_one_without(killed, tmp_path, monkeypatch):
    offers(labeled=0.6).drop(columns="place").to_csv(data := tmp_path / "offers.csv", index=False)
    study = own_study(data, algorithms=["em", "xcl1", "xcl2"], request_features=["u", "v"])
    monkeypatch.setattr(worker_pool, "WORTH_IT", 2)
    monkeypatch.setenv("SSLDCM_THREADS", "2")
    alone, helped = (start(study, tmp_path / name) for name in ("alone", "helped"))
    with worker_pool.background_workers([helped]):
        helped.pending["offers",].result()
        assert helped.find("offers")
        for worker in multiprocessing.active_children() if killed else ():
            worker.kill()
        helped.pending["choices/xcl2", "20"].result()
        assert bool(helped.find("choices/xcl2", "20")) != killed
        found = helped.get("metrics").path
    for name in ("metrics.csv", "coefficients.csv"):
        assert (found / name).read_bytes() == (alone.get("metrics").path / name).read_bytes()
