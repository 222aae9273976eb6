import os
from pathlib import Path

import pytest
from helpers import ROOT

from ssldcm_pipeline.studies.domains import airline_sample, hotel_sample

PUBLIC_DATA = Path(os.environ.get("SSLDCM_TEST_DATA", ROOT.parent / "shared" / "data"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Where the public data is there, a test on it must run."""
    report = yield
    if report.skipped and PUBLIC_DATA.is_dir() and "real_data" in item.fixturenames:
        report.outcome, report.longrepr = "failed", f"Skipped on public data: {report.longrepr}"
    return report


def pytest_collection_modifyitems(items):
    """The daemon takes longest, so it starts first and the rest run beside it."""
    items.sort(key=lambda item: item.path.name != "test_daemon.py")


@pytest.fixture(scope="session")
def real_data():
    if not PUBLIC_DATA.is_dir():
        pytest.skip("set SSLDCM_TEST_DATA to the folder of public data sets")
    return PUBLIC_DATA.resolve()


@pytest.fixture(scope="session")
def hotel_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("samples") / "hotel.csv"
    hotel_sample.write(path, 200)
    return path


@pytest.fixture(scope="session")
def airline_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("samples") / "log.csv"
    airline_sample.write(path, 150)
    return path


@pytest.fixture(scope="module")
def workers():
    """A client of a real Dask cluster of two worker processes, on loopback."""
    from distributed import Client, LocalCluster

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, **settings) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client
