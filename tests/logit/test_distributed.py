"""A real Dask cluster of two worker processes, on loopback."""

import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import (
    FORMULA,
    choices,
    cli,
    finish,
    free_port,
    offers,
    own_study,
    start,
    wait_for,
    write_study,
)

import ssldcm_pipeline as dcm
from benchmarks.synthetic import DEMAND, searches
from ssldcm_pipeline import parallel
from ssldcm_pipeline.choices import table as tables
from ssldcm_pipeline.logit import newton
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.models.designs import design_for, encoder_for, sample_of


def tasks_done(client):
    return list(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_two_studies_share_the_cluster_and_equal_local_ones(workers, tmp_path):
    offers(200, labeled=0.5).to_csv(tmp_path / "offers.csv", index=False)
    study = own_study(
        tmp_path / "offers.csv", request_features=["u", "v"], algorithms=["xcl2", "bookings"]
    )

    def metrics(seed, address):
        with dcm.cluster(address):
            return (
                finish(start(study, tmp_path / f"{seed}-{bool(address)}", seed=seed))
                / "metrics.csv"
            ).read_bytes()

    before = sum(tasks_done(workers))
    with ThreadPoolExecutor(2) as pool:
        shared = list(pool.map(metrics, (0, 1), [workers.scheduler.address] * 2))
    assert shared == [metrics(0, None), metrics(1, None)]
    assert sum(tasks_done(workers)) == before + 2 * (3 * 3 + 2)  # the fits, the file and the table


def test_the_flag_reaches_the_assets(workers, tmp_path):
    offers(60).to_csv(tmp_path / "offers.csv", index=False)
    before, run = (
        sum(tasks_done(workers)),
        ("run", write_study(tmp_path), "--out", tmp_path / "out"),
    )
    refused = cli(*run, "--scheduler", f"tcp://127.0.0.1:{free_port()}")
    assert refused.exit_code == 1 and "No Dask scheduler answers" in refused.output
    assert cli(*run, "--scheduler", workers.scheduler.address).exit_code == 0
    assert sum(tasks_done(workers)) > before


def test_matched_bookings_on_the_cluster_equal_local_ones(workers, monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_ROWS", 20_000)
    log = searches(0, markets=10)
    data, sold = choices(log, outside_option=True), log.query("bought == 1")[["day", "flight"]]
    before, local = sum(tasks_done(workers)), dcm.BookingsLogit(DEMAND).fit(data, sold)
    with dcm.cluster(workers.scheduler.address):
        assert dcm.BookingsLogit(DEMAND).fit(data, sold).summary() == local.summary()
    assert sum(tasks_done(workers)) > before


@pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
def test_each_family_on_the_cluster_equals_its_local_fit(workers, monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_ROWS", 8000)
    data = choices(offers(3500))
    for model in (
        dcm.NestedLogit(FORMULA, nests="I(offer > 1)"),
        dcm.MixedLogit(FORMULA, random={"price": "normal"}, draws=64),
    ):
        before, local = sum(tasks_done(workers)), model.fit(data).summary()
        with dcm.cluster(workers.scheduler.address):
            assert model.fit(data).summary() == local
        assert sum(tasks_done(workers)) > before


def test_a_sharded_fit_survives_the_death_of_a_worker(workers, monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_ROWS", 8000)
    data = choices(offers(11_000))
    local, ascent, killed = dcm.Logit(FORMULA).fit(data), newton._ascent, []

    def step_and_kill(*arguments):
        holders = [worker for worker, keys in workers.has_what().items() if keys]
        if holders and not killed:
            killed.append(workers.run(os.getpid)[holders[0]])
            os.kill(killed[0], signal.SIGKILL)
        return ascent(*arguments)

    monkeypatch.setattr(newton, "_ascent", step_and_kill)
    with dcm.cluster(workers.scheduler.address):
        spread = dcm.Logit(FORMULA).fit(data)
    assert killed and [*spread.coef_, *spread.std_errors_] == [*local.coef_, *local.std_errors_]


def test_a_tasks_own_error_is_not_a_lost_worker(workers, tmp_path):
    workers.wait_for_workers(2)
    before = sum(tasks_done(workers))
    with dcm.cluster(workers.scheduler.address), pytest.raises(FileNotFoundError):
        parallel.run(
            lambda _, path: path.stat(), [(frozenset(n), tmp_path / "no" / n) for n in "ab"]
        )
    assert sum(tasks_done(workers)) == before + 2


def test_fixed_effects_on_the_cluster_equal_local_ones(workers, monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_ROWS", 25_000)
    log = searches(0, markets=10)
    sold = log.query("bought == 1")[["day", "flight"]]

    def fits():
        yield dcm.Logit("price | flight").fit(choices(log, choice="bought", outside_option=True))
        yield dcm.BookingsLogit("price | flight").fit(choices(log, outside_option=True), sold)

    before, local = sum(tasks_done(workers)), [fit.summary() for fit in fits()]
    with dcm.cluster(workers.scheduler.address):
        assert [fit.summary() for fit in fits()] == local
    assert sum(tasks_done(workers)) > before


def test_a_pass_over_sent_blocks_is_one_task_for_each_worker_and_dask_knows_their_size(
    workers, monkeypatch
):
    monkeypatch.setattr(tables, "BLOCK_ROWS", 8000)
    data = choices(offers(11_000))
    design = design_for(data, encoder_for(data, FORMULA))
    likelihood, at = Likelihood(design, sample_of(data)), np.full(design.n_terms, 0.01)
    workers.wait_for_workers(2)
    local, before = likelihood(at), sum(tasks_done(workers))
    with dcm.cluster(workers.scheduler.address):
        assert likelihood(at).value == local.value and len(design.blocks) > 4
        held = sum(workers.nbytes(summary=False).values())
    assert sum(tasks_done(workers)) == before + 2
    assert 1 <= held / sum(block.matrix.nbytes for block in design.blocks) < 1.5


def test_a_lost_scheduler_gets_a_clear_error(tmp_path):
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    command = "scheduler", "--host", "127.0.0.1", "--port", str(port), "--no-dashboard"
    command += "--dashboard-address", "127.0.0.1:0"
    scheduler = subprocess.Popen(
        [sys.executable, "-m", "dask", *command], stderr=subprocess.DEVNULL
    )
    try:
        wait_for(lambda: socket.socket().connect_ex(("127.0.0.1", port)) == 0, "the scheduler")
        with dcm.cluster(address, timeout=1), pytest.raises(dcm.InputError, match="was lost"):
            scheduler.kill()
            dcm.Logit(FORMULA).fit(data := choices(offers(50))).bootstrap(data, 4)
    finally:
        scheduler.kill()
        scheduler.wait()
