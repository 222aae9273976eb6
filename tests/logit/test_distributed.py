"""A real Dask cluster of two worker processes, on loopback."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster
from helpers import FORMULA, choices, cli, finish, free_port, offers, own_study, start, write_study

import ssldcm_pipeline as dcm
from benchmarks.synthetic import DEMAND, searches
from ssldcm_pipeline import parallel
from ssldcm_pipeline.choices import table as tables
from ssldcm_pipeline.logit import newton


@pytest.fixture(scope="module")
def workers():
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**settings) as local, Client(local, set_as_default=False) as client:
        yield client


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
    assert sum(tasks_done(workers)) == before + 2 * 3 * 3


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
